"""Read dates and times as naive UTC, and refuse those that could mean two things."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.times.counts import ZONES, counts_time, decoded
from xletkf.obs.bulk import as_text, distinct_cells
from xletkf.obs.dates import ZONE, read_dates
from xletkf.obs.numerals import where

SERIAL_ORIGINS = {"excel": "1899-12-30", "excel1904": "1904-01-01"}

_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+])(\d{1,2}):?(\d\d)?", re.I)
_LAST_ZONE = rf"(?i)(?:\d|[ap]m) ?({ZONE})(?: \d{{4}})?$"


@dataclass(frozen=True)
class TimeStyle:
    """What the user has said about a table's dates."""

    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None


def to_times(
    cells: pd.Series, style: TimeStyle, declared: str = "", zones: pd.Series | None = None
) -> pd.Series:
    """Naive UTC times from cells that are all present.

    Args:
        cells: The text.
        style: What the user has said.
        declared: The column's header, which may name a zone.
        zones: The zone of each row that states none itself.
    """
    distinct, codes = _distinct(cells)
    if style.time_format and style.time_format not in SERIAL_ORIGINS:
        local, stated = _by_pattern(as_text(distinct), style.time_format)
    else:
        local, stated = read_dates(distinct, style.dayfirst)
    if (unread := np.isnat(local)).any():
        first = as_text(distinct.iloc[[unread.argmax()]])
        raise ValueError(
            f"{where(first, first.index[0])}, which is not a date in the form of "
            "the other rows, or in any known one. Write it like 2024-01-31 06:00, or give "
            "time_format=."
        )
    if zones is None:
        times = to_utc(pd.Series(local, distinct.index), style, declared, stated)
        return pd.Series(times.to_numpy()[codes], cells.index, copy=False)
    stated = pd.Categorical(
        np.where(stated[codes] == "", zones.reindex(cells.index), stated[codes])
    )
    return to_utc(pd.Series(local[codes], cells.index), style, declared, stated)


def _distinct(cells: pd.Series) -> tuple[pd.Series, np.ndarray | slice]:
    """The cells without repeats, if enough of them repeat, and where each has gone."""
    # Rows at uneven steps, so that no period of the table hides its repeats.
    sample = cells.iloc[np.unique((np.linspace(0, 1, 3000) ** 2 * len(cells)).astype(int))[:-1]]
    if as_text(sample).duplicated().sum() < 30:
        return cells, slice(None)
    codes, firsts = distinct_cells(cells)
    return cells.iloc[firsts], codes


def to_utc(
    times: pd.Series, style: TimeStyle, declared: str = "", zones: pd.Categorical | None = None
) -> pd.Series:
    """Naive UTC from clock times, each in its own zone, or the user's, or the header's."""
    default = style.timezone or zone_in_header(declared)
    if zones is None:
        return _from_zone(times, default) if default else times
    known = ~np.isnat(times.to_numpy())
    own = {name: known & (zones.codes == code) for code, name in enumerate(zones.categories)}
    own = {name: rows for name, rows in own.items() if rows.any()}
    if "" in own and default is None and not all(map(_is_utc, own)):
        raise ValueError(
            f"The time on {times.index.name or 'row'} {times.index[own[''].argmax()]} is without "
            "a time zone, but other rows have one. Give timezone= for the rows that have none."
        )
    result = times.to_numpy(copy=True)
    for name, rows in own.items():
        if not _is_utc(zone := name if is_zone(name) else default or name):
            result[rows] = _from_zone(times[rows], zone, name)
    return pd.Series(result, times.index, copy=False)


def from_counts(counts: xr.Variable) -> xr.Variable:
    """Dates if the units are CF's `hours since ...`, and otherwise the numbers."""
    units = str(counts.attrs.get("units", ""))
    if not counts_time(units):
        return counts
    dates = decoded(counts)
    if dates.dtype.kind in "fiu":
        raise ValueError(
            f"The times cannot be read as {units!r}. Correct that with units=, or give a code "
            "among them with missing=."
        )
    if dates.dtype.kind == "O":  # A model's calendar has no NaT, and would give its origin.
        dates = np.where(np.isnan(counts.values), np.nan, dates)
    attrs = {key: each for key, each in counts.attrs.items() if key not in ("units", "calendar")}
    return xr.Variable(counts.dims, dates, attrs)


def from_serials(days: np.ndarray, system: str) -> np.ndarray:
    """A spreadsheet's dates. Its digits rarely suffice for more than whole seconds."""
    if (np.abs(days) > 3e6).any():
        raise ValueError(f"{np.nanmax(np.abs(days)):g} is not a spreadsheet's date.")
    seconds = np.round(days * 86400, 3)
    if len(pd.unique(seconds.round())) == len(pd.unique(seconds)):
        seconds = seconds.round()
    elapsed = (seconds * 1e3).round().astype("timedelta64[ms]")
    return np.datetime64(SERIAL_ORIGINS[system], "us") + elapsed


def is_zone(name: str) -> bool:
    """Whether a name or an offset means one zone."""
    try:
        _zone(name)
    except ValueError:
        return False
    return True


def zone_in_header(declared: str) -> str | None:
    """What stands in a header's brackets may be a zone, a date pattern, or both."""
    for word in (declared, *declared.replace(",", " ").split()):
        if is_zone(word) or re.fullmatch(r"(?i:local|lt)|[A-Z]{1,3}[SD]T(/[A-Z]+)?", word):
            return word
        # MET/CET is one zone in two languages, but CET/CEST changes with the season.
        if offsets := {ZONES.get(each) for each in word.split("/")} - {None}:
            alike = len(offsets) == 1 and all(each in ZONES for each in word.split("/"))
            return word.split("/")[0] if alike else word
    return None


def _is_utc(zone: str) -> bool:
    return re.fullmatch(r"(?i)(Z|UTC?|GMT)? ?([-+]0[0:]*)?", zone) is not None


def _from_zone(times: pd.Series, zone: str, abbreviation: str = "") -> pd.Series:
    # CDT and CST tell apart the two hours that a zone repeats in autumn.
    season = re.fullmatch(r"[ACMP]([DS])T", abbreviation)
    summer = np.full(len(times), season[1] == "D") if season else "NaT"
    aware = times.dt.tz_localize(_zone(zone), ambiguous=summer, nonexistent="NaT")
    unclear = times[aware.isna() & times.notna()]
    if len(unclear):
        raise ValueError(
            f"{unclear.iloc[0]} occurs twice or never in {zone}, as the clocks change then. Write "
            "the times with their offset, such as +01:00."
        )
    return aware.dt.tz_convert("UTC").dt.tz_localize(None)


def _zone(name: str) -> datetime.tzinfo:
    if name.upper() in ZONES:
        return datetime.timezone(datetime.timedelta(hours=ZONES[name.upper()]))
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


def _by_pattern(cells: pd.Series, pattern: str) -> tuple[np.ndarray, pd.Categorical]:
    """Clock times by a `strptime` pattern, after which a zone may follow, and their zones."""

    def read(some: pd.Series, form: str) -> np.ndarray:
        times = pd.to_datetime(some, format=form, utc=True, errors="coerce")
        return times.dt.tz_localize(None).to_numpy("datetime64[us]", copy=True)

    stated = "%z" in pattern or re.search(r"(?<!%)(Z|UTC)$", pattern)
    zones = np.full(len(cells), "Z" if stated else "", object)
    local = read(cells, pattern.replace("%Z", "\0"))
    unread = np.flatnonzero(np.isnat(local))
    found = cells.iloc[unread].astype(object).str.extract(_LAST_ZONE)[0].to_numpy(object)
    for zone in pd.Series(found).dropna().unique()[:100]:
        rows = unread[found == zone]
        own = cells.iloc[rows].str.replace(rf" ?{re.escape(zone)}(?=( \d{{4}})?$)", "", regex=True)
        local[rows], zones[rows] = read(own, re.sub(" ?%Z", "", pattern)), zone
    return local, pd.Categorical(zones)
