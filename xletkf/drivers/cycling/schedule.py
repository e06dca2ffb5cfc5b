"""When the model stops, when the filter analyses, and which observations belong to each stop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.table import column
from xletkf.core.errors import warn
from xletkf.core.times import as_times, elapsed, kind_of, rounding


@dataclass(frozen=True, eq=False)
class Schedule:
    """A run's times. Each cycle has one or more stops, and its analysis is at the last."""

    start: np.ndarray  # one time, with no dimension
    stops: np.ndarray  # [stop]
    first_stop: np.ndarray  # [cycle + 1]
    first_obs: np.ndarray  # [stop + 1], into the observations once they are in `order`
    order: np.ndarray | None  # what sorts the observations by time; None if they are sorted
    dated: int  # how many observations have a time; those without come last

    @property
    def times(self) -> np.ndarray:
        """The times of the analyses."""
        return self.stops[self.first_stop[1:] - 1]

    @property
    def edges(self) -> np.ndarray:
        """Where each cycle's observations begin, and where the last cycle's end."""
        return self.first_obs[self.first_stop]

    @property
    def departures(self) -> np.ndarray:
        """The time from which the model runs to each stop."""
        return np.concatenate([self.start[None], self.stops[:-1]])


def make_schedule(
    start: np.ndarray | None, observations: xr.Dataset, times: Any, continuing: bool
) -> Schedule:
    """Analyses at `times`, or else whenever something is observed."""
    if "time" not in observations.variables:
        raise ValueError("The observations have no 'time'. Give them one, or use analyze.")
    taken = as_times(column(observations, "time"))
    known = ~pd.isnull(taken)
    chosen = None if times is None else np.atleast_1d(as_times(times))
    if not known.any() and (chosen is None or not chosen.size):
        raise ValueError("No observation has a time, so there is no cycle to run.")
    taken = taken[known] if known.any() else np.asarray(chosen)[:0]
    start = _checked_start(start, taken, chosen)
    slack = max(rounding(each) for each in (start, taken, start if chosen is None else chosen))
    offsets = elapsed(taken, start)
    _check_not_early(offsets, slack, start, taken, continuing)
    order = None
    if not known.all() or (offsets[1:] < offsets[:-1]).any():
        by_time = np.argsort(offsets, kind="stable")
        order = np.concatenate([np.flatnonzero(known)[by_time], np.flatnonzero(~known)])
        taken, offsets = taken[by_time], offsets[by_time]
    firsts = np.flatnonzero(np.diff(offsets, prepend=-np.inf) > slack)
    if chosen is None:
        stops, first_stop = taken[firsts], np.arange(len(firsts) + 1)
        first_obs = np.append(firsts, len(taken))
    else:
        stops, first_stop, first_obs = _windows(start, chosen, taken[firsts], offsets, slack)
    if abs(elapsed(stops[:1], start)[0]) <= slack:
        start = stops[:1].reshape(())
    return Schedule(start, stops, first_stop, first_obs, order, len(taken))


def _checked_start(
    start: np.ndarray | None, taken: np.ndarray, chosen: np.ndarray | None
) -> np.ndarray:
    kind = kind_of(taken)
    if chosen is not None and chosen.size and kind_of(chosen) != kind:
        raise ValueError(f"times holds {kind_of(chosen)}, but the observations have {kind}.")
    if start is None:
        if kind not in ("numbers", "durations"):
            raise ValueError(
                f"The observations' times are {kind}, so the ensemble needs a start. "
                "Give it one with ensemble.assign_coords(time=...)."
            )
        return np.zeros((), taken.dtype)
    if kind_of(start) != kind or pd.isnull(start):
        raise ValueError(
            f"The ensemble's time is {start} ({kind_of(start)}), but the observations have {kind}. "
            "Set the start with ensemble.assign_coords(time=...)."
        )
    return start


def _check_not_early(
    offsets: np.ndarray, slack: float, start: np.ndarray, taken: np.ndarray, continuing: bool
) -> None:
    if not np.isfinite(offsets).all():
        raise ValueError("The observations' times must be finite.")
    early = offsets <= slack if continuing else offsets < -slack
    if early.any():
        when = (
            "at or before the end of the run that is continued"
            if continuing
            else "before the start"
        )
        raise ValueError(
            f"{early.sum()} observations are {when}, time {start}; the first is at "
            f"{taken[offsets.argmin()]}. Leave them out, or start from an earlier ensemble."
        )


def _windows(
    start: np.ndarray, chosen: np.ndarray, distinct: np.ndarray, offsets: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stop at each analysis, and at each observation on the way to it."""
    ends = elapsed(chosen, start) if chosen.ndim == 1 and chosen.size else np.full(1, np.nan)
    if not (np.isfinite(ends).all() and ends[0] >= -slack and (np.diff(ends) > slack).all()):
        raise ValueError(f"times must be a list that rises, from the start ({start}) or later.")
    observed = elapsed(distinct, start)
    following = np.append(ends, -np.inf)[np.searchsorted(ends, observed - slack)]
    between = following - observed > slack
    places = np.concatenate([ends, observed[between]])
    order = np.argsort(places)
    first_stop = np.append(0, np.flatnonzero(order < len(ends)) + 1)
    first_obs = np.append(0, np.searchsorted(offsets, places[order] + slack, side="right"))
    if first_obs[-1] < len(offsets):
        warn(
            f"{len(offsets) - first_obs[-1]} observations come after the last analysis, at "
            f"{chosen[-1]}, and were left out."
        )
    stops = np.concatenate([chosen, distinct[between]]) if between.any() else chosen
    return stops[order], first_stop, first_obs
