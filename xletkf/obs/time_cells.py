"""Make one time for each row from the columns that hold it, and from what names its zone."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.times.counts import counts_time, states_zone
from xletkf.obs import bulk, dates, names, times
from xletkf.obs.columns import Columns

DAY_OF_YEAR = "doy|day_of_year|dayofyear|jday|julian_day"
_NUMBER = r"[-+]?[\d ]*([.,]\d*|(,\d{3})+\.\d*)?([eEdD][-+]?\d+)?"
_ZONE_IN_TITLE = re.compile(
    r"^.*(time.?zone|local (standard )?time|\bLST\b|(UTC|GMT) ?[-+] ?0?[1-9]).*$", re.I | re.M
)
_ZONE = r"UTC.*|GMT.*|Z|[A-Z]{1,3}[SDE]T|[A-Z][a-z]+/[\w/]+|[-+]\d\d:\d\d"
_ZONE_COLUMN = re.compile(
    r"(.*_)?((utc|gmt|tz|time|zone)_?(offset|diff)|offset_(from_)?(utc|gmt))(_.*)?"
)
# The zone column of the USGS has the American meanings of these.
_AMERICAN = {"AST": "-04", "CST": "-06", "CDT": "-05", "MST": "-07", "PST": "-08"}


def from_one_column(table: Columns, name: str) -> xr.Variable:
    """Dates of any type or form, or plain numbers."""
    declared, sample, style = table.units[name], table.sample(name), table.style
    if name not in table.text and name not in table.numeric:
        moments = table.cells[name]
        if pd.api.types.infer_dtype(moments, skipna=True) in ("datetime", "date"):
            moments = pd.to_datetime(moments, utc=not style.from_file)
        if isinstance(moments.dtype, pd.DatetimeTZDtype):
            return xr.Variable("obs", moments.dt.tz_convert("UTC").dt.tz_localize(None))
        if style.from_file and moments.dtype.kind == "M":
            return _in_utc(table, moments.to_numpy(), [name])
        return xr.Variable("obs", moments.to_numpy())
    counted = counts_time(declared)
    if len(sample) and (name in table.text or style.from_file) and not counted:
        if style.dates.time_format in times.SERIAL_ORIGINS:
            written = sample.str.fullmatch(_NUMBER).mean() < 0.5
        else:
            written = bool(style.dates.time_format) or dates.are_dates(sample)
        if written or sample.str.fullmatch(_NUMBER).mean() < 0.5:
            if name in table.text and not table.codes[name].words:
                with contextlib.suppress(ValueError):  # Most tables lack no time.
                    return _parsed(table, table.text[name], [name])
            return _parsed(table, table.strings(name), [name])
        if style.dates.time_format or re.search("date|datum", names.fold(name)):
            return _in_utc(table, _serials(table, name), [name])
    counts = xr.Variable("obs", table.numbers(name), {"units": declared} if declared else {})
    if counted:
        moments = times.from_counts(counts)
        local = moments.dtype.kind == "M" and not states_zone(declared)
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


def from_columns(table: Columns, chosen: list[str]) -> xr.Variable:
    """A day in one column or in its parts, and then a clock in one column or in its parts."""
    pattern = table.style.dates.time_format
    if pattern and table.style.time and pattern not in times.SERIAL_ORIGINS:
        return _parsed(table, _joined([table.strings(name) for name in chosen], " "), chosen)
    first, count = chosen[0], 1
    raw = [table.cells[name].to_numpy() for name in chosen if bulk.is_raw(table.cells[name])]
    if len(raw) == len(chosen) == 2 and not table.style.missing:
        both = np.strings.add(np.strings.add(raw[0], b" "), raw[1])
        if table.sample(chosen[1]).str.contains(":").all():
            with contextlib.suppress(ValueError):  # In a long table, mostly a date and a clock.
                return _parsed(table, pd.Series(both, table.rows, both.dtype, "time"), chosen)
    if table.sample(first).str.fullmatch(r"\d\d(\d\d)?").all():
        count = 2 if re.fullmatch(DAY_OF_YEAR, names.fold(chosen[1])) else 3
        days = _days_from_parts(table, chosen[:count])
    elif table.sample(first).str.fullmatch(r"\d{5}").all():
        days = _serials(table, first)
    else:
        days = None
    clock = chosen[count:]
    packed = any(names.fold(name).startswith(("hhmm", "hrmn")) for name in clock)
    if not packed and all(table.sample(n).str.fullmatch(r"\d\d?([.,]\d*)?").all() for n in clock):
        if days is None and not pattern:
            cells = _written_days(table, first)
            local, _ = dates.read_dates(cells, table.style.dates.dayfirst)
            if (local == local.astype("datetime64[D]")).all():
                days = pd.Series(local, cells.index).reindex(table.rows).to_numpy()
        if days is not None and (elapsed := _since_midnight(table, clock)) is not None:
            return _in_utc(table, days + elapsed, chosen)
    if days is None:
        written = _written_days(table, first)
    else:
        written = pd.Series(days, table.rows).dropna().dt.strftime("%Y-%m-%d").astype(object)
    clocks = [table.strings(name) for name in clock]
    if len(clocks[0]) and "".join(clocks[0]).isdigit():  # 6 is an hour, but 30 beside 600 is 00:30.
        width = max(
            *map(len, clocks[0]), {"hhmm": 4, "hrmn": 4, "hhmmss": 6}.get(names.fold(clock[0]), 0)
        )
        clocks = [clocks[0].str.zfill(width + width % 2), *(c.str.zfill(2) for c in clocks[1:])]
    return _parsed(table, _joined([written, _joined(clocks, ":")], " "), chosen)


def _parsed(table: Columns, cells: pd.Series, chosen: Sequence[str]) -> xr.Variable:
    parsed = times.to_times(cells, table.style.dates, header_zone(table, chosen), row_zones(table))
    return xr.Variable("obs", parsed.reindex(table.rows).to_numpy())


def _in_utc(table: Columns, local: np.ndarray, chosen: Sequence[str]) -> xr.Variable:
    zones = None if (column := row_zones(table)) is None else pd.Categorical(column)
    moments = pd.Series(local, table.rows)
    return xr.Variable(
        "obs", times.to_utc(moments, table.style.dates, header_zone(table, chosen), zones)
    )


def _written_days(table: Columns, name: str) -> pd.Series:
    cells = table.strings(name)
    if table.sample(name).str.contains(":").any():
        return cells.str.replace(r"[T ]00:00(:00)?$", "", regex=True)
    return cells


def _joined(columns: list[pd.Series], separator: str) -> pd.Series:
    table = pd.concat(columns, axis=1, join="inner")
    cells = map(separator.join, zip(*(each.to_numpy() for _, each in table.items()), strict=True))
    return pd.Series(list(cells), table.index, object, "time")


def _days_from_parts(table: Columns, chosen: list[str]) -> np.ndarray:
    parts = np.array([_part(table, name) for name in chosen], np.float64)
    present = ~np.isnan(parts).any(0)
    year, *rest = whole = np.where(present, parts.clip(-1, 1e5), 1).astype(np.int64)
    year = np.where(year < 100, dates.full_year(year), year)
    if re.fullmatch(DAY_OF_YEAR, names.fold(chosen[1])):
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


def _part(table: Columns, name: str) -> np.ndarray:
    if name in table.text and name not in table.numeric:
        return dates.month_numbers(table.filled(name)).reindex(table.rows).to_numpy(np.float64)
    return table.numbers(name)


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


def row_zones(table: Columns) -> pd.Series | None:
    """A column that gives each row's zone, by its name or by its offset in hours."""
    if not (name := _zone_column(table)):
        return None
    codes, distinct = pd.factorize(table.strings(name).reindex(table.rows, fill_value=""))
    known = _AMERICAN if names.fold(name) == "tz_cd" else {}
    for zone in distinct:
        if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", zone):
            hours, minutes = divmod(round(abs(float(zone)) * 60), 60)
            known = known | {zone: f"{'-' if zone[0] == '-' else '+'}{hours:02}:{minutes:02}"}
    return pd.Series(np.array([known.get(z, z) for z in distinct], object)[codes], table.rows)


def header_zone(table: Columns, chosen: Sequence[str]) -> str:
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
        unused = (n for n in table.cells if _ZONE_COLUMN.fullmatch(names.fold(n)))
        hint = hint or next(
            (
                f"{n} {table.sample(n).iloc[0]}".replace("UTC", "utc")
                for n in unused
                if table.sample(n).str.contains("[1-9]").any()
            ),
            "",
        )
        zoned = table.sample(chosen[-1]).str.contains(rf"(?i):\d\d ?(?:{dates.ZONE})$").any()
        if hint and not zoned and not re.search(r"\b(UTC|GMT)\b(?! ?[-+] ?0?[1-9])", hint):
            warn(f"The times were taken as UTC, but the file says {hint[:80]!r}. Give timezone=.")
    return max(stated, key=len, default="")


def _zone_column(table: Columns) -> str | None:
    """`zone` may as well hold a region, so it must hold zones of time."""
    named = (n for n in table.text if {"zone", "tz", "timezone"} & {*names.fold(n).split("_")})
    return names.find_role("timezone", table.cells) or next(
        (n for n in named if len(cells := table.sample(n)) and cells.str.fullmatch(_ZONE).all()),
        None,
    )
