"""Read dates and times as naive UTC, and refuse those that could mean two things."""

from __future__ import annotations

import datetime
import re
import warnings
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xletkf.observing.numerals import where

# Only abbreviations with one meaning: CST, IST and BST each have several.
_OFFSETS = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_OFFSETS |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_OFFSETS |= {"EST": -5, "EDT": -4, "MDT": -6, "PDT": -7, "HST": -10, "NZST": 12, "NZDT": 13}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d{1,2}):?(\d\d)?", re.I)
_ZONED = re.compile(
    r"(.*(?::\d\d(?:[.,]\d+)?|[T ]\d\d(?:\d\d){0,2}(?=[-+Zz]| UTC))(?:\s*[AaPp]\.?[Mm]\.?)?)\s*"
    r"((?:UTC|GMT)?\s*[-+]\d[\d:]*|[Zz]|utc|(?![AP]M$)[A-Z]{2,5}|[A-Z][a-z]+/[\w/]+)"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?:[T_,\s]+(.*))?")
_CLOCK = re.compile(r"(\d{1,2})(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?", re.I)
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)[T_ ]?(\d\d(?::?\d\d){0,2})?")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)


@dataclass(frozen=True)
class TimeStyle:
    """What the user has said about a table's dates."""

    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None


def are_compact_dates(cells: pd.Series) -> bool:
    """Whether whole numbers such as 2024013106 are all dates."""
    distinct = cells.drop_duplicates()
    if distinct.empty or not all(_COMPACT.fullmatch(cell) for cell in distinct):
        return False
    return bool(_in_order(distinct, "ymd").notna().all())


def to_times(cells: pd.Series, style: TimeStyle, declared: str = "") -> pd.Series:
    """Naive UTC times from cells that are all present. `declared` is from the column's header."""
    distinct = cells.drop_duplicates()
    if style.time_format and "%z" in style.time_format:
        times = pd.to_datetime(distinct, format=style.time_format, utc=True, errors="coerce")
        times = _all_read(times, distinct).dt.tz_localize(None)
    else:
        stated = style.time_format or ""
        split = [None if stated.endswith(("Z", "UTC")) else _ZONED.fullmatch(c) for c in distinct]
        local = distinct.copy()
        local[:] = [each[1] if each else cell for each, cell in zip(split, distinct, strict=True)]
        own = "Z" if stated.endswith(("Z", "UTC")) else ""
        zones = pd.Series([each[2] if each else own for each in split], distinct.index)
        times = _all_read(_local_times(local, style), distinct)
        times = _to_utc(times, zones, style.timezone or _zone_in_header(declared), distinct)
    return pd.Series(times.to_numpy()[pd.Index(distinct).get_indexer(cells)], cells.index)


def from_zone(times: pd.Series, zone: str) -> pd.Series:
    """Naive UTC times from the clock times of a zone."""
    aware = times.dt.tz_localize(_zone(zone), ambiguous="NaT", nonexistent="NaT")
    unclear = times[aware.isna() & times.notna()]
    if len(unclear):
        raise ValueError(
            f"{unclear.iloc[0]} occurs twice or never in {zone}, as the clocks change then. Write "
            "the times with their offset, such as +01:00."
        )
    return aware.dt.tz_convert("UTC").dt.tz_localize(None)


def _zone(name: str) -> datetime.tzinfo:
    if name.upper() in _OFFSETS:
        return datetime.timezone(datetime.timedelta(hours=_OFFSETS[name.upper()]))
    try:
        if offset := _OFFSET.fullmatch(name):
            shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return datetime.timezone(-shift if offset[1] == "-" else shift)
        if "/" in name:
            return zoneinfo.ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        pass
    raise ValueError(
        f"The time zone {name!r} is unknown or has several meanings. Give timezone= as a name "
        "such as 'America/Chicago' or an offset such as '-06:00'."
    )


def _is_zone(name: str) -> bool:
    try:
        _zone(name)
    except ValueError:
        return False
    return True


def _zone_in_header(declared: str) -> str | None:
    """What stands in a header's brackets may be a zone, a date pattern, or both."""
    for word in (declared, *declared.replace(",", " ").split()):
        if _is_zone(word) or re.fullmatch(r"(?i:local|lt)|[A-Z]{1,3}[SD]T", word):
            return word
    return None


def _to_utc(times: pd.Series, zones: pd.Series, default: str | None, cells: pd.Series) -> pd.Series:
    bare = zones == ""
    shifted = zones[~bare & ~zones.str.fullmatch(r"(?i)Z|UTC?|GMT|[-+]0[0:]*")]
    if default is None and bare.any() and len(shifted):
        raise ValueError(
            f"{where(cells, bare.idxmax())} without a time zone, but other rows have one. Give "
            "timezone= for the rows that have none."
        )
    result = times.copy()
    for zone, group in times.groupby(zones):
        name = zone if _is_zone(str(zone)) else default or zone
        if name:
            result[group.index] = from_zone(group, str(name))
    return result


def _all_read(times: pd.Series, cells: pd.Series) -> pd.Series:
    if times.isna().any():
        raise ValueError(
            f"{where(cells, times.isna().idxmax())}, which is not a date in the form of the other "
            "rows, or in any known one. Write it like 2024-01-31 06:00, or give time_format=."
        )
    return times


def _local_times(cells: pd.Series, style: TimeStyle) -> pd.Series:
    """Clock times, with NaT for what cannot be read."""
    if style.time_format:
        return pd.to_datetime(cells, format=style.time_format, errors="coerce")
    times = pd.Series(np.datetime64("NaT", "us"), cells.index)
    iso = cells.str.fullmatch(r"\d{4}-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3]):\d\d(?::\d\d(?:\.\d+)?)?)?")
    worded = cells.str.contains(_MONTH_NAME)
    year_first = cells.str.match(r"\d{4}") & ~iso & ~worded
    year_last = ~(iso | worded | year_first)
    for chosen, read in (
        (iso, lambda some: pd.to_datetime(some, format="ISO8601", errors="coerce")),
        (worded, _with_month_names),
        (year_first, lambda some: _in_order(some, "ymd")),
        (year_last, lambda some: _in_only_order(some, style.dayfirst)),
    ):
        if chosen.any():
            times[chosen] = read(cells[chosen]).dt.as_unit("us")
    return times


def _with_month_names(cells: pd.Series) -> pd.Series:
    # Without a day and a year the parser would fill in its own.
    dates = cells.str.replace(r"\d+:[\d:.]+", "", regex=True)
    complete = dates.str.count(r"\d+") >= 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(cells.where(complete), format="mixed", errors="coerce", utc=True)
    return times.dt.tz_localize(None)


def _in_only_order(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates such as 13/01/2024, provided that one order of day and month fits them all."""
    orders = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}[dayfirst]
    readings = [_in_order(cells, order) for order in orders]
    complete = [each for each in readings if each.notna().all()]
    if not complete:
        return max(readings, key=lambda each: each.count())
    for other in complete[1:]:
        if not other.equals(complete[0]):
            label = (other != complete[0]).idxmax()
            raise ValueError(
                f"{where(cells, label)}, an ambiguous date: it could be "
                f"{complete[0][label]:%d %B %Y} or {other[label]:%d %B %Y}. Give dayfirst=True, "
                "dayfirst=False or time_format=."
            )
    return complete[0]


def _in_order(cells: pd.Series, order: str) -> pd.Series:
    times = np.array([_one_time(cell, order) for cell in cells], dtype="datetime64[us]")
    return pd.Series(times, cells.index)


def _one_time(cell: str, order: str) -> datetime.datetime | None:
    if match := _COMPACT.fullmatch(cell):
        *date, clock = match.groups()
    elif match := _NUMERIC_DATE.fullmatch(cell):
        *date, clock = match.group(1, 3, 4, 5)
    else:
        return None
    year, month, day = (date[order.index(part)] for part in "ymd")
    since_midnight = _clock(clock or "0")
    if len(year) not in (2, 4) or len(day) > 2 or since_midnight is None:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # As in POSIX.
    try:
        return datetime.datetime(century + int(year), int(month), int(day)) + since_midnight
    except (ValueError, OverflowError):
        return None


def _clock(text: str) -> datetime.timedelta | None:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    hour, minute = int(match[1]), int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    if match[4]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match[4].lower() == "p")
    elapsed = datetime.timedelta(hours=hour, minutes=minute, seconds=second)
    return elapsed if minute < 60 and second < 61 and elapsed <= datetime.timedelta(1) else None
