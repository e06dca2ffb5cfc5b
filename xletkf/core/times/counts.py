"""Dates from numbers and their units, such as "hours since 2020-01-01 6"."""

from __future__ import annotations

import datetime
import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.times.kinds import as_times
from xletkf.core.units import convert, convertible

# Hours east of Greenwich. Only abbreviations with one meaning: CST, IST and BST each have several.
ZONES: dict[str, float] = {
    name: hours
    for hours, names in {
        **{-10: "HST", -9: "AKST", -8: "AKDT", -7: "PDT", -6: "MDT", -5: "EST", -4: "EDT"},
        **{0: "Z UT UTC GMT WET", 1: "WEST CET MET MEZ", 2: "CEST MEST MESZ EET SAST", 3: "EEST"},
        **{8: "AWST HKT SGT", 9: "JST KST", 10: "AEST", 11: "AEDT", 12: "NZST", 13: "NZDT"},
    }.items()
    for name in names.split()
}

_SINCE = re.compile(r"\s*(.+?)(?:\s*@|\s+(?:since|after|from|ref)(?![a-z]))\s*(.*)", re.I | re.S)
# The grammar of UDUNITS. Models also write slashes, an underscore before the clock, and remarks.
_ORIGIN = re.compile(
    r"(?:(?P<twice>[\d-]{10}) (?=(?P=twice)))?"  # 3Di
    r"(?:(?P<y>[-+]?\d{1,7})[-/](?P<m>\d\d?)(?:[-/](?P<d>\d\d?))?(?!\d)"
    r"|(?P<Y>\d{4}|\d{1,3}(?!\d))(?:(?P<M>\d\d?)(?P<D>\d\d?)?)?)"
    r"(?:[T_\s]*(?:(?P<clock>\d\d?:\d\d?(?::\d\d?(?:\.\d*)?)?)|(?P<packed>\d{1,6}(?:\.\d*)?)))?"
    r"\s*(?:\(?(?P<zone>[a-z]+)\)?)?\s*(?:(?P<sign>[-+]|(?<=\s))(?P<h>\d\d??):?(?P<min>\d\d)?)?"
    r"\s*(?:[!#].*)?[\s\0]*",
    re.I | re.S,
)
_STEPS = {86400: "days", 3600: "hours", 60: "minutes", 1: "seconds", 1e-3: "milliseconds"}
_STEPS |= {1e-6: "microseconds", 1e-9: "nanoseconds"}
_CALENDARS = {
    **dict.fromkeys(("", "gregorian", "utc", "tai"), "standard"),
    **dict.fromkeys(("no_leap", "365_day", "365_days", "365d", "365"), "noleap"),
    **dict.fromkeys(("366_day", "366_days", "366"), "all_leap"),
    **dict.fromkeys(("thirty_day_months", "360_days", "360d", "360"), "360_day"),
}
_DAYS_IN_YEAR = {"noleap": 365, "all_leap": 366, "360_day": 360}
_DIGITS = "day as %Y%m%d.%f"  # ICON, ECHAM and CDO


def counts_time(units: object) -> bool:
    """Whether numbers in these units are dates."""
    text = str(units)
    found = _SINCE.fullmatch(text)
    return (
        text.strip() == _DIGITS
        or " since " in text.lower()
        or bool(found and convertible(found[1], "s") and _ORIGIN.fullmatch(found[2]))
    )


def states_zone(units: str) -> bool:
    """Whether the origin of these units names its time zone."""
    origin = (found := _SINCE.fullmatch(units)) and _ORIGIN.fullmatch(found[2])
    return bool(origin and (origin["zone"] or origin["h"]))


def decoded(variable: xr.Variable) -> np.ndarray:
    """The times in a variable: dates if its units allow, and else what it holds."""
    values, attrs = as_times(variable.values), variable.attrs
    if values.dtype.kind not in "iuf" or not counts_time(units := str(attrs.get("units"))):
        return values
    calendar = str(attrs.get("calendar", attrs.get("calendar_type", ""))).strip().lower()
    calendar = _CALENDARS.get(calendar, calendar)
    try:
        if units.strip() == _DIGITS:
            return _from_digits(values.astype(float), calendar)
        return _from_origin(values.astype(float), units, calendar)
    except (ValueError, OverflowError):
        return values


def _from_origin(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """The libraries stop in silence at what they do not know, so they are given only the day."""
    found = _SINCE.fullmatch(units)
    origin = found and _ORIGIN.fullmatch(found[2])
    if not found or not origin:
        raise ValueError(units)
    year, month, day = (int(origin[key] or origin[key.upper()] or 1) for key in "ymd")
    step = _seconds_in(found[1], calendar)
    if step not in _STEPS:
        counts, step = counts * step, 1
    since = f"{_STEPS[step]} since {'-' * (year < 0)}{abs(year):04}-{month:02}-{day:02}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # xarray remarks on each date that needs cftime
        plain = xr.Dataset({"t": ("n", counts.ravel(), {"units": since, "calendar": calendar})})
        dates = xr.decode_cf(plain, decode_timedelta=False)["t"].values.reshape(counts.shape)
    later = _after_midnight(origin)
    return np.asarray(dates + (np.timedelta64(later) if dates.dtype.kind == "M" else later))


def _seconds_in(step: str, calendar: str) -> float:
    """To UDUNITS a month is 30.44 days, which no writer means. Only even calendars settle it."""
    word = step.lower().removesuffix("s")
    if word in ("year", "yr", "a") and calendar in _DAYS_IN_YEAR:
        return 86400.0 * _DAYS_IN_YEAR[calendar]
    if word == "month" and calendar == "360_day":
        return 86400.0 * 30
    if word in ("year", "yr", "a", "month"):
        raise ValueError(step)
    return float(convert(1, step, "s"))


def _after_midnight(origin: re.Match[str]) -> datetime.timedelta:
    clock = (origin["clock"] or "0").split(":")
    if origin["packed"]:
        digits, _, fraction = origin["packed"].partition(".")
        clock = re.findall("..", digits.zfill(len(digits) + len(digits) % 2))
        clock[-1] += f".{fraction}0"
    hours, minutes, seconds = map(float, [*clock, "0", "0"][:3])
    east = ZONES.get((origin["zone"] or "Z").upper())
    if east is None or hours > 24 or minutes > 59 or seconds >= 61:
        raise ValueError(origin[0])
    offset = int(origin["h"] or 0) + int(origin["min"] or 0) / 60
    east += -offset if origin["sign"] == "-" else offset
    return datetime.timedelta(hours=hours - east, minutes=minutes, seconds=seconds)


def _from_digits(numbers: np.ndarray, calendar: str) -> np.ndarray:
    """19790531.75 is 18:00. The fraction has no digits to spare for less than a second."""
    days, dates = np.floor(numbers), {}
    for day in np.unique(days[np.isfinite(days)]):
        seconds = ((numbers[days == day] - day) * 86400).round()
        dates[day] = _from_origin(seconds, f"s since {int(day):08}", calendar)
    kinds: Any = [each.dtype for each in dates.values()]
    result = np.full(numbers.shape, None, np.result_type(*kinds))
    for day, each in dates.items():
        result[days == day] = each
    return result
