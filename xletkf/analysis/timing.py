"""Notice observations that were meant for another time than the one analysed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from xletkf.errors import warn
from xletkf.times import as_times, elapsed, kind_of, rounding

_DAY = 86400.0  # longer than any window of observations around an analysis


def warn_of_other_times(taken: np.ndarray, valid: Any, remedy: str) -> None:
    """A table of many cycles, or yesterday's table, is easily passed by mistake.

    Dates may lie within a day of each other and of `valid`, the background's time if it has one.
    Numbers have no known scale, so they must all be equal.
    """
    taken = as_times(taken[~pd.isnull(taken)])
    if not taken.size or not _are_times(taken):
        return
    ends = times = taken[[taken.argmin(), taken.argmax()]]
    own = as_times([] if valid is None or pd.isnull(valid) else [valid])
    if kind_of(taken) == "numbers":
        allowed = rounding(taken)
    else:
        allowed = _DAY
        if own.size and _are_times(own) and kind_of(own) == kind_of(taken):
            times = np.concatenate([ends, own])
    if np.ptp(elapsed(times, times[:1])) > allowed:
        at = f" at {_shown(own[0])}" if own.size else ""
        warn(
            f"The observations are from {_shown(ends[0])} to {_shown(ends[1])}, but all are "
            f"compared with the one background{at}. {remedy}"
        )


def _are_times(values: np.ndarray) -> bool:
    return values.dtype.kind in "iufmM" or hasattr(values[0], "calendar")


def _shown(time: Any) -> str:
    return str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time)
