"""Make one time for each row from whichever columns a table keeps it in."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.errors import warn
from xletkf.observing import dates, names, times
from xletkf.observing.columns import Columns

# From the year down. Each column plays one part, so the first mm is a month and the next a minute.
_PARTS = (
    "year|yyyy|yy|yr",
    "month|mm|mo|mon",
    "day|dd|dy|da",
    "hour|hh|hr",
    "minute|mm|mn|mi|min",
    "second|ss|sec",
)
_DAY_OF_YEAR = "doy|day_of_year|dayofyear|jday|julian_day"
_NUMBER = r"[-+]?[\d ]*([.,]\d*|(,\d{3})+\.\d*)?([eEdD][-+]?\d+)?"
_ZONE_IN_TITLE = re.compile(
    r"^.*(time.?zone|local (standard )?time|\bLST\b|(UTC|GMT) ?[-+] ?0?[1-9]).*$", re.I | re.M
)
_ZONE = r"UTC.*|GMT.*|Z|[A-Z]{1,3}[SDE]T|[A-Z][a-z]+/[\w/]+|[-+]\d\d:\d\d"
# The zone column of the USGS has the American meanings of these.
_AMERICAN = {"AST": "-04", "CST": "-06", "CDT": "-05", "MST": "-07", "PST": "-08"}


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
    time = _single(table, chosen[0]) if len(chosen) == 1 else _combined(table, chosen)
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
    if date and (clock or column == date):
        return [date, *(clock or _parts(known, _PARTS[3:]))]
    if column and not clock:
        return [column]
    days = _parts(known, _PARTS[:3])
    if len(days) < 3 and len(days := _parts(known, (_PARTS[0], _DAY_OF_YEAR))) < 2:
        dated = [name for name in known if clock and name != column and _holds_dates(table, name)]
        return [*(dated if len(dated) == 1 else []), *clock]
    return days + (clock or _parts([name for name in known if name not in days], _PARTS[3:]))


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
    sample = _sample(table, date)
    if sample.str.contains(r":|\d{10}").any() or not _holds_dates(table, date):
        return []
    others = [name for name in known if name != date]
    twin = names.match(names.fold(date).replace("date", "time"), others)
    if twin and _is_clock(table, twin):
        return [twin]
    clocks = [n for n in others if len(s := _sample(table, n)) and s.str.match(r"\d\d?:\d\d").all()]
    if len(clocks) == 1 or (not clocks and (clocks := _parts(others, _PARTS[3:]))):
        return clocks
    if unused := clocks or [n for n in others if _looks_like_time(table, n, r"hhmm|hours?|utc")]:
        warn(
            f"The times are the days in {date!r}, without {unused[0]!r}. Join them with "
            f"time={[date, unused[0]]}, or confirm with time={date!r}."
        )
    return []


def _looks_like_time(table: Columns, name: str, words: str = "") -> bool:
    if words:
        return re.fullmatch(rf"(.*_)?({words}|time|zeit)(_.*)?", names.fold(name)) is not None
    written = _sample(table, name).str.fullmatch(r"\d{4}-\d\d(-\d\d.*)?|.*\d:\d\d.*")
    parts = "|".join((*_PARTS[:1], "month|day|hour", _DAY_OF_YEAR))
    named = names.looks_like_time(name) or re.fullmatch(parts, names.fold(name))
    return bool(named or (len(written) and written.mean() > 0.5))


def _holds_dates(table: Columns, name: str) -> bool:
    if table.cells[name].dtype.kind == "M":
        return True
    if not table.style.from_file or names.is_identifier(name):
        return False
    if " since " in table.units[name]:
        return True
    if pattern := table.style.dates.time_format:
        if pattern in times.SERIAL_ORIGINS:
            return names.looks_like_time(name)
        read = pd.to_datetime(_sample(table, name), format=pattern, errors="coerce", utc=True)
        return len(read) > 0 and bool(read.notna().all())
    return dates.are_dates(_sample(table, name))


def _strings(table: Columns, name: str, step: int = 1) -> pd.Series:
    """The cells that are present, as text."""
    if name in table.text:
        return table.filled(name)
    cells = table.cells[name].iloc[::step].dropna()
    codes, distinct = pd.factorize(cells)
    whole = cells.dtype.kind == "f" and ((distinct % 1 == 0) & (abs(distinct) < 1e18)).all()
    text = (distinct.astype(np.int64) if whole else distinct).astype(str).to_numpy(object)
    return pd.Series(text[codes], cells.index, object, name)


def _sample(table: Columns, name: str) -> pd.Series:
    return (
        table.sample(name)
        if name in table.text
        else _strings(table, name, len(table.rows) // 200 + 1)
    )


def _is_clock(table: Columns, name: str) -> bool:
    return bool(_sample(table, name).str.fullmatch(r"\d{1,6}Z?|\d{1,2}:\d\d.*").all())


def _zone_column(table: Columns) -> str | None:
    """`zone` may as well hold a region, so it must hold zones of time."""
    named = (n for n in table.text if {"zone", "tz", "timezone"} & {*names.fold(n).split("_")})
    return names.find_role("timezone", table.cells) or next(
        (n for n in named if len(cells := table.sample(n)) and cells.str.fullmatch(_ZONE).all()),
        None,
    )


def _zones(table: Columns) -> pd.Series | None:
    """A column that gives each row's zone, by its name or by its offset in hours."""
    if not (name := _zone_column(table)):
        return None
    codes, distinct = pd.factorize(_strings(table, name).reindex(table.rows, fill_value=""))
    known = _AMERICAN if names.fold(name) == "tz_cd" else {}
    for zone in distinct:
        if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", zone):
            hours, minutes = divmod(round(abs(float(zone)) * 60), 60)
            known = known | {zone: f"{'-' if zone[0] == '-' else '+'}{hours:02}:{minutes:02}"}
    return pd.Series(np.array([known.get(z, z) for z in distinct], object)[codes], table.rows)


def _header(table: Columns, chosen: Sequence[str]) -> str:
    """What the columns' headers say of a zone. One that only the title names is asked about."""
    words = [each for name in chosen for each in (table.units[name], *re.split(r"[_ ,]", name))]
    for name in chosen:
        words += re.findall(r"(?i)(?:UTC|GMT) ?[-+]\d[\d:]*", name)
    zones = list(filter(None, map(times.zone_in_header, words)))
    stated = [
        zone for zone in zones if times.is_zone(zone) or zone in " ".join(table.units.values())
    ]
    if not (stated or table.style.dates.timezone or _zone_column(table)):
        title = _ZONE_IN_TITLE.search(table.style.preamble)
        hint = zones[0] if zones else title[0].strip() if title else ""
        zoned = _sample(table, chosen[-1]).str.contains(rf"(?i):\d\d ?(?:{dates.ZONE})$").any()
        if hint and not zoned and not re.search(r"\b(UTC|GMT)\b(?! ?[-+] ?0?[1-9])", hint):
            warn(f"The times were taken as UTC, but the file says {hint[:80]!r}. Give timezone=.")
    return max(stated, key=len, default="")


def _parsed(table: Columns, cells: pd.Series, chosen: Sequence[str]) -> xr.Variable:
    parsed = times.to_times(cells, table.style.dates, _header(table, chosen), _zones(table))
    return xr.Variable("obs", parsed.reindex(table.rows).to_numpy())


def _in_utc(table: Columns, local: np.ndarray, chosen: Sequence[str]) -> xr.Variable:
    zones = None if (column := _zones(table)) is None else pd.Categorical(column)
    moments = pd.Series(local, table.rows)
    return xr.Variable(
        "obs", times.to_utc(moments, table.style.dates, _header(table, chosen), zones)
    )


def _combined(table: Columns, chosen: list[str]) -> xr.Variable:
    """A day in one column or in its parts, and then a clock in one column or in its parts."""
    pattern = table.style.dates.time_format
    if pattern and table.style.time and pattern not in times.SERIAL_ORIGINS:
        return _parsed(table, _joined([_strings(table, name) for name in chosen], " "), chosen)
    first, count = chosen[0], 1
    if _sample(table, first).str.fullmatch(r"\d\d(\d\d)?").all():
        count = 2 if re.fullmatch(_DAY_OF_YEAR, names.fold(chosen[1])) else 3
        days = _days_from_parts(table, chosen[:count])
    elif _sample(table, first).str.fullmatch(r"\d{5}").all():
        days = _serials(table, first)
    else:
        days = None
    clock = chosen[count:]
    if all(_sample(table, name).str.fullmatch(r"\d\d?([.,]\d*)?").all() for name in clock):
        if days is None and not pattern:
            local, _ = dates.read_dates(
                cells := _written_days(table, first), table.style.dates.dayfirst
            )
            if not np.isnat(local).any():
                days = pd.Series(local, cells.index).reindex(table.rows).to_numpy()
        if days is not None and (elapsed := _since_midnight(table, clock)) is not None:
            return _in_utc(table, days + elapsed, chosen)
    if days is None:
        written = _written_days(table, first)
    else:
        written = pd.Series(days, table.rows).dropna().dt.strftime("%Y-%m-%d").astype(object)
    clocks = [_strings(table, name) for name in clock]
    if len(clocks[0]) and "".join(clocks[0]).isdigit():  # 6 is an hour, but 30 beside 600 is 00:30.
        width = max(map(len, clocks[0]))
        clocks = [clocks[0].str.zfill(width + width % 2), *(c.str.zfill(2) for c in clocks[1:])]
    return _parsed(table, _joined([written, _joined(clocks, ":")], " "), chosen)


def _written_days(table: Columns, name: str) -> pd.Series:
    cells = _strings(table, name)
    if _sample(table, name).str.contains(":").any():
        return cells.str.replace(r"[T ]00:00(:00)?$", "", regex=True)
    return cells


def _joined(columns: list[pd.Series], separator: str) -> pd.Series:
    table = pd.concat(columns, axis=1, join="inner")
    cells = map(separator.join, zip(*(each.to_numpy() for _, each in table.items()), strict=True))
    return pd.Series(list(cells), table.index, object, "time")


def _days_from_parts(table: Columns, chosen: list[str]) -> np.ndarray:
    parts = np.array([table.numbers(name) for name in chosen], np.float64)
    present = ~np.isnan(parts).any(0)
    year, *rest = whole = np.where(present, parts.clip(-1, 1e5), 1).astype(np.int64)
    year = np.where(year < 100, dates.full_year(year), year)
    if re.fullmatch(_DAY_OF_YEAR, names.fold(chosen[1])):
        days = dates.from_parts(year, 1, 1) + (rest[0] - 1).astype("timedelta64[D]")
        wrong = np.isnat(days) | (days.astype("datetime64[Y]").astype(int) + 1970 != year)
        days = days + ((parts[1] % 1) * 86400).round().astype("timedelta64[s]")
    else:
        days = dates.from_parts(year, rest[0], rest[1] if len(rest) > 1 else 1)
        wrong = np.isnat(days) | (whole != parts).any(0)
    if (wrong := wrong & present).any():
        at = int(wrong.argmax())
        raise ValueError(
            f"{', '.join(chosen)} are {parts[:, at].tolist()} on {table.rows.name or 'row'} "
            f"{table.rows[at]}, which is not a date. Correct it, or choose others with time=."
        )
    return np.where(present, days, np.datetime64("NaT", "us"))


def _since_midnight(table: Columns, clock: list[str]) -> np.ndarray | None:
    """From hours, minutes and seconds, or part of a day; None for others, such as 1830."""
    parts = [table.numbers(name).astype(np.float64) for name in clock]
    if any(
        ((n < 0) | (n > top)).any() for n, top in zip(parts, (24, 59.999, 60.999), strict=False)
    ):
        return None
    if len(parts) == 1 and (parts[0] % 1 > 0).any() and not names.fold(clock[0]).startswith("h"):
        return (parts[0] * 86400).round().astype("m8[s]") if _are_between(parts[0], 0, 1) else None
    seconds = sum((n * 60.0 ** (2 - i) for i, n in enumerate(parts)), np.zeros(len(table.rows)))
    return (seconds * 1e6).round().astype("timedelta64[us]")


def _serials(table: Columns, name: str) -> np.ndarray:
    system, days = table.style.dates.time_format, table.numbers(name).astype(np.float64)
    if system not in times.SERIAL_ORIGINS:
        if not _are_between(days, 10_000, 80_000):
            raise ValueError(
                f"{name!r} has {days[~np.isnan(days)][0]:g}, a number and not a date. Say what "
                f"is counted, as in units={{{name!r}: 'days since 1899-12-30'}}, or give "
                "time_format=."
            )
        warn(
            f"{name!r} was read as a spreadsheet's dates, days since 1899-12-30. Confirm with "
            "time_format='excel', or give 'excel1904', or say what else is counted with units=."
        )
    return times.from_serials(days, system if system in times.SERIAL_ORIGINS else "excel")


def _are_between(numbers: np.ndarray, low: float, high: float) -> bool:
    return not ((numbers < low) | (numbers > high)).any()


def _single(table: Columns, name: str) -> xr.Variable:
    declared, sample, style = table.units[name], _sample(table, name), table.style
    if name not in table.text and name not in table.numeric:
        moments = table.cells[name]
        if pd.api.types.infer_dtype(moments, skipna=True) in ("datetime", "date"):
            moments = pd.to_datetime(moments, utc=not style.from_file)
        if isinstance(moments.dtype, pd.DatetimeTZDtype):
            return xr.Variable("obs", moments.dt.tz_convert("UTC").dt.tz_localize(None))
        if style.from_file and moments.dtype.kind == "M":
            return _in_utc(table, moments.to_numpy(), [name])
        return xr.Variable("obs", moments.to_numpy())
    counted = " since " in declared.lower()
    if len(sample) and (name in table.text or style.from_file) and not counted:
        if style.dates.time_format in times.SERIAL_ORIGINS:
            written = sample.str.fullmatch(_NUMBER).mean() < 0.5
        else:
            written = bool(style.dates.time_format) or dates.are_dates(sample)
        if written or sample.str.fullmatch(_NUMBER).mean() < 0.5:
            if name in table.text and not table.codes[name].words:
                with contextlib.suppress(ValueError):  # Most tables lack no time.
                    return _parsed(table, table.text[name], [name])
            return _parsed(table, _strings(table, name), [name])
        if style.dates.time_format or re.search("date|datum", names.fold(name)):
            return _in_utc(table, _serials(table, name), [name])
    counts = xr.Variable("obs", table.numbers(name), {"units": declared} if declared else {})
    if counted:
        moments = times.from_counts(counts)
        local = moments.dtype.kind == "M" and not re.search(r"[A-Z]$|:\d\d ?[-+]\d", declared)
        return _in_utc(table, moments.values, [name]) if local else moments
    for low, high, origin in (
        (3e4, 6e4, "days since 1899-12-30"),
        (3e8, 3e9, "seconds since 1970-01-01"),
        (3e11, 3e12, "milliseconds since 1970-01-01"),
    ):
        if (
            style.from_file
            and len(sample)
            and not declared
            and _are_between(counts.data, low, high)
        ):
            warn(
                f"The times in {name!r} were kept as numbers, but they look like {origin}. Say "
                f"what they count, as in units={{{name!r}: {origin!r}}}."
            )
    return counts
