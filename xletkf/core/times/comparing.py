"""Compare times of any calendar, and notice those that were meant for another analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from xletkf.core.errors import warn
from xletkf.core.times.kinds import as_numbers, as_times, elapsed, kind_of, rounding

_DAY = 86400.0  # longer than any window of observations around an analysis


def _are_dates(times: np.ndarray) -> bool:
    return times.dtype.kind == "M" or hasattr(times.flat[0], "calendar")


def _by_their_digits(dates: np.ndarray) -> np.ndarray:
    """Seconds since 1970, were each date's year, month, day and hour read on our calendar."""
    if dates.dtype.kind == "M":
        return as_numbers(dates)
    months = np.array([12 * (d.year - 1970) + d.month - 1 for d in dates], "datetime64[M]")
    rest = [_DAY * (d.day - 1) + 3600 * d.hour + 60 * d.minute + d.second for d in dates]
    return as_numbers(months.astype("datetime64[s]")) + rest


def _span(groups: Sequence[np.ndarray]) -> float | None:
    """From the earliest to the latest, or None if they have no common scale."""
    if len({kind_of(each) for each in groups}) == 1:
        return float(np.ptp(np.concatenate([elapsed(each, groups[0][:1]) for each in groups])))
    if all(map(_are_dates, groups)):
        return float(np.ptp(np.concatenate([_by_their_digits(each) for each in groups])))
    return None


def are_one_time(first: np.ndarray, second: np.ndarray, slack: float = 0.0) -> bool:
    """Whether they are equal but for rounding. One date in two calendars is one time."""
    span = _span([first, second])
    return span is not None and span <= max(slack, 1e-3 * _are_dates(first))


def warn_of_other_times(taken: np.ndarray, valid: Any, remedy: str) -> None:
    """A table of many cycles, or yesterday's table, is easily passed by mistake.

    Dates may lie within a day of each other and of `valid`, the background's time if it has one.
    Numbers have no known scale, so they must all be equal.
    """
    taken = as_times(taken[~pd.isnull(taken)])
    if not taken.size or not (taken.dtype.kind in "iufm" or _are_dates(taken)):
        return
    ends = taken[[taken.argmin(), taken.argmax()]]
    own = as_times([] if valid is None or pd.isnull(valid) else [valid])
    numbers = kind_of(taken) == "numbers"
    span = _span([ends, own]) if own.size and not numbers else None
    if (span or _span([ends]) or 0) > (rounding(taken) if numbers else _DAY):
        at = f" at {shown(own[0])}" if own.size else ""
        warn(
            f"The observations are from {shown(ends[0])} to {shown(ends[1])}, but all are "
            f"compared with the one background{at}. {remedy}"
        )


def within(times: np.ndarray, edge: Any, later: bool, closed: bool) -> np.ndarray:
    """Which times lie on one side of a window's edge. One on the edge is in if it is `closed`."""
    known, inside = ~pd.isnull(times), np.zeros(len(times), bool)
    beyond = elapsed(times[known], np.array([edge])) * (1 if later else -1)
    slack = rounding(times[known])
    inside[known] = beyond >= -slack if closed else beyond > slack
    return inside


def shown(time: Any) -> str:
    """A time as people write it."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, "s")).replace("T", " ")
    return str(time)
