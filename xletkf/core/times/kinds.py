"""Times as users give them: numbers, datetime64, timedelta64 or cftime."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd


def as_times(values: Any) -> np.ndarray:
    """An array of times. Python's and pandas' dates and durations become NumPy's."""
    times = np.asarray(values)
    first = times.flat[0] if times.size else None
    if times.dtype.kind == "O" and isinstance(first, datetime.datetime):
        dates = pd.to_datetime(times.ravel(), utc=True).tz_localize(None)
        return dates.to_numpy().reshape(times.shape)
    if times.dtype.kind == "O" and isinstance(first, datetime.timedelta):
        return pd.to_timedelta(times.ravel()).to_numpy().reshape(times.shape)
    return times


def kind_of(times: np.ndarray) -> str:
    """A description that is equal for times that can be compared."""
    kinds = {"i": "numbers", "u": "numbers", "f": "numbers", "M": "dates", "m": "durations"}
    if times.dtype.kind in kinds:
        return kinds[times.dtype.kind]
    if times.size and hasattr(times.flat[0], "calendar"):
        return f"cftime dates in the {times.flat[0].calendar} calendar"
    raise ValueError(
        f"Times must be numbers, datetime64, timedelta64 or cftime dates, not {times.flat[0]!r}. "
        "Convert text with pandas.to_datetime."
    )


def elapsed(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """`later - earlier` as floats: in seconds, unless the times are numbers."""
    if later.dtype.kind in "iuf":
        return np.asarray(later, float) - np.asarray(earlier, float)
    difference = np.asarray(later - earlier)
    if difference.dtype.kind == "O":
        difference = difference.astype("timedelta64[us]")
    return np.asarray(difference / np.timedelta64(1, "s"))


def as_numbers(times: np.ndarray) -> np.ndarray:
    """Times as floats: the numbers themselves, or seconds since the start of 1970."""
    if times.dtype.kind in "iuf" or not times.size:
        return times.astype(float)
    if times.dtype.kind == "O":
        midnight = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
        return elapsed(times, times.flat[0].replace(year=1970, month=1, day=1, **midnight))
    return elapsed(times, np.zeros((), times.dtype))


def rounding(times: np.ndarray) -> float:
    """How far apart two of these times may be and still be one, as 3 * 0.05 and 0.15 are."""
    if times.dtype.kind != "f":
        return 0.0
    largest = np.abs(times).max(initial=0)
    # A float32 is within one step of its float64 twin, and its neighbours stay apart.
    return max(1e-12 * float(largest), 0.9 * float(np.spacing(largest)))
