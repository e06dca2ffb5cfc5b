"""Find the columns in which a table keeps its times."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.times import counts_time
from xletkf.obs import dates, names, times
from xletkf.obs.columns import Columns
from xletkf.obs.time_cells import DAY_OF_YEAR, from_columns, from_one_column

# From the year down. Each column plays one part, so the first mm is a month and the next a minute.
_PARTS = (
    "year|yyyy|yy|yr",
    "month|mm|mo|mon",
    "day|dd|dy|da",
    "hour|hh|hr",
    "minute|mm|mn|mi|min",
    "second|ss|sec",
)
_HAS_CLOCK = r"[ T](?!00:00(?::00)?$)\d\d?:\d\d|^\d{10}"


def find_time(table: Columns, values: Collection[str]) -> tuple[xr.Variable | None, list[str]]:
    """The time of each row, if the table has any, and the columns that are about time."""
    known = [name for name in table.cells if name not in values]
    if table.style.time is False:
        return None, []
    if table.style.time:
        chosen = [names.find(name, known, "time") for name in table.style.time]
    elif not (chosen := _by_name(table, known)):
        chosen = [name for name in known if _holds_dates(table, name)]
        in_utc = [name for name in chosen if {"utc", "gmt"} & {*names.fold(name).split("_")}]
        if len(chosen := in_utc or chosen) != 1:
            if table.style.from_file:
                warn_of_unused([*chosen, *(n for n in known if _looks_like_time(table, n))])
            return None, chosen
    if len(chosen) == 1 and table.style.from_file and not table.style.time:
        chosen += _clock_beside(table, chosen[0], known)
    time = from_one_column(table, chosen[0]) if len(chosen) == 1 else from_columns(table, chosen)
    if table.style.from_file and not table.style.time and time.dtype.kind in "fiu":
        others = [name for name in known if name not in chosen]
        if dated := [n for n in others if names.fold(n) == "date" or _holds_dates(table, n)]:
            warn(
                f"The times are the numbers in {chosen[0]!r}, without {dated[0]!r}. Join them with "
                f"time={[dated[0], chosen[0]]}, or choose one, as in time={chosen[0]!r}."
            )
    return time, chosen


def warn_of_unused(suspects: Sequence[str]) -> None:
    """Name what looks like a time, where none was found."""
    if suspects := list(dict.fromkeys(suspects)):
        warn(
            f"The observations have no time, though {', '.join(map(repr, suspects[:6]))} may hold "
            f"it. Choose with time={suspects[0]!r} or a list of parts, or confirm with time=False."
        )


def _by_name(table: Columns, known: list[str]) -> list[str]:
    column, date = names.find_role("time", known), names.match("date", known)
    clock = [column] if column and column != date and _is_clock(table, column) else []
    if date and column == date and table.sample(date).str.contains(_HAS_CLOCK).any():
        return [date]
    if date and (clock or column == date):
        return [date, *(clock or _parts(known, _PARTS[3:]))]
    if column and not clock:
        return [column]
    days = _parts(known, _PARTS[:3])
    if len(days) < 3 and len(days := _parts(known, (_PARTS[0], DAY_OF_YEAR))) < 2:
        dated = [name for name in known if clock and name != column and _holds_dates(table, name)]
        return [*(dated if len(dated) == 1 else []), *clock]
    others = [name for name in known if name not in days]
    return days + (clock or _parts(others, _PARTS[3:]) or _packed_clock(table, others))


def _packed_clock(table: Columns, known: list[str]) -> list[str]:
    named = [n for n in known if re.fullmatch("hms|hm|hhmm(ss)?|hrmn|hr_?min", names.fold(n))]
    return [name for name in named if _is_clock(table, name)][:1]


def _parts(known: list[str], patterns: Sequence[str]) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        left = (name for name in known if name not in found)
        if not (name := next((n for n in left if re.fullmatch(pattern, names.fold(n))), None)):
            break
        found.append(name)
    return found


def _clock_beside(table: Columns, date: str, known: list[str]) -> list[str]:
    """A column of days does not make midnight of observations whose hour stands elsewhere."""
    sample = table.sample(date)
    if sample.str.contains(r":|\d{10}").any() or not _holds_dates(table, date):
        return []
    others = [name for name in known if name != date]
    twin = names.match(names.fold(date).replace("date", "time"), others)
    if twin and _is_clock(table, twin):
        return [twin]
    clocks = [n for n in others if len(s := table.sample(n)) and s.str.match(r"\d\d?:\d\d").all()]
    clocks = clocks or _packed_clock(table, others)
    if len(clocks) == 1 or (not clocks and (clocks := _parts(others, _PARTS[3:]))):
        return clocks
    if unused := clocks or [
        n
        for n in others
        if _looks_like_time(table, n, r"hhmm\w*|hms|hours?|utc|gmt|clock|uhr|heure|hora|tijd")
    ]:
        warn(
            f"The times are the days in {date!r}, without {unused[0]!r}. Join them with "
            f"time={[date, unused[0]]}, or confirm with time={date!r}."
        )
    return []


def _looks_like_time(table: Columns, name: str, words: str = "") -> bool:
    if words:
        return re.fullmatch(rf"(.*_)?({words}|time|zeit)(_.*)?", names.fold(name)) is not None
    written = table.sample(name).str.fullmatch(r"\d{4}-\d\d(-\d\d.*)?|.*\d:\d\d.*")
    parts = "|".join((*_PARTS[:1], "month|day|hour", DAY_OF_YEAR))
    named = names.looks_like_time(name) or re.fullmatch(parts, names.fold(name))
    return bool(named or (len(written) and written.mean() > 0.5))


def _holds_dates(table: Columns, name: str) -> bool:
    if table.cells[name].dtype.kind == "M":
        return True
    if not table.style.from_file or names.is_identifier(name):
        return False
    if counts_time(table.units[name]):
        return True
    if pattern := table.style.dates.time_format:
        if pattern in times.SERIAL_ORIGINS:
            return names.looks_like_time(name)
        read = pd.to_datetime(table.sample(name), format=pattern, errors="coerce", utc=True)
        return len(read) > 0 and bool(read.notna().all())
    return dates.are_dates(table.sample(name))


def _is_clock(table: Columns, name: str) -> bool:
    return bool(table.sample(name).str.fullmatch(r"\d{1,6}Z?|\d{1,2}:\d\d.*").all())
