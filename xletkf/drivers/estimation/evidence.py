"""What each analysis does to a parameter, and how much of that is sampling error.

A *decoy* is the parameter with its members shuffled. It takes the same noise and the same
transforms, but the model never sees it. So whatever variance it loses, it loses by chance.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import is_mapped
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.drivers.cycling.ensembles import Callback
from xletkf.drivers.cycling.in_matrix import InMatrix
from xletkf.drivers.cycling.points import Points
from xletkf.drivers.cycling.smoother import Copies
from xletkf.kernels.bounds import map_bounds

Update = Callable[..., None]
_DECOYS = 3
_SERIES = ("mean", "variance", "shift", "removed", "spurious")
# The likelihood is Student's with this many degrees of freedom, so no one observation rules it.
_FREEDOM = 25.0


def surprise(squared: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The negative log-likelihood of innovations. Both arguments are in error variances."""
    return 0.5 * (np.log(variance) + (_FREEDOM + 1) * np.log1p(squared / variance / _FREEDOM))


@dataclass(frozen=True, eq=False)
class Trace:
    """One parameter through one pass, in the units in which it is analysed.

    The series are `[cycle, point]`, over the columns that have a spread.
    """

    name: str
    points: Points
    adjustment: InflationAndBounds
    live: np.ndarray  # [column], whether it is one of the points
    first: np.ndarray  # [member, point], the first ensemble
    mean: np.ndarray  # before the analysis
    variance: np.ndarray  # likewise
    shift: np.ndarray  # of the mean, by the analysis
    removed: np.ndarray  # the share of the variance that the analysis took
    spurious: np.ndarray  # the same for the decoys

    def rates(self, first: int, last: int) -> tuple[float, float]:
        """The shares of the variance that a cycle removes by knowledge, and by chance."""
        chance = float(self.spurious[first:last].mean(dtype=float))
        return float(self.removed[first:last].mean(dtype=float)) - chance, chance

    @functools.cached_property
    def knows_nothing(self) -> bool:
        """Whether it lost neither much more variance than its decoys, nor more time after time."""
        lost, chance = (
            np.einsum("tj,tj->j", self.variance, shares) @ (1 / self.first.var(axis=0))
            for shares in (self.removed, self.spurious)
        )
        excess = self.removed.mean(axis=1) - self.spurious.mean(axis=1)
        steady = np.cumsum(excess) > 2.7 * np.sqrt(np.cumsum(excess**2)) + 1e-9
        return bool(lost <= 1.25 * chance + 1e-9 and not steady.any())

    def learnt(self) -> np.ndarray:
        """The share of each point's variance that knowledge would remove, if none came back."""
        gains = np.maximum(self.removed.sum(axis=0) - self.spurious.sum(axis=0), 0)
        return -np.expm1(-gains) * (not self.knows_nothing)

    def first_spread(self, template: xr.Variable) -> float | xr.Variable:
        """One number, unless the points differ by more than their sampling error explains."""
        spread = self.first.std(axis=0, ddof=1)
        fixed = np.isfinite(template.values).ravel() & ~self.live
        if not fixed.any() and np.log(spread).std() < 2 / math.sqrt(2 * (len(self.first) - 1)):
            return float(np.sqrt(np.mean(spread**2)))
        values = np.zeros(len(self.live))
        values[self.live] = spread
        return xr.Variable(template.dims, values.reshape(template.shape))

    @property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of points that lie next to each other."""
        number, other = np.cumsum(self.live) - 1, self.points.neighbour
        paired = self.live & self.live[other] & (other != np.arange(len(other)))
        return number[paired], number[other[paired]]

    def first_length(self) -> float:
        """The length scale of the first ensemble."""
        ours, theirs = self.neighbours
        scaled = (self.first - self.first.mean(axis=0)) / self.first.std(axis=0)
        products = (scaled[:, ours] * scaled[:, theirs]).mean(axis=0)
        return self._length(float(np.median(products))) if len(ours) else 0.0

    def length_of_change(self, first: int) -> float:
        """That of what the estimate does in half of the cycles from one on."""
        path = self.mean[first :: max((len(self.mean) - first) // 20, 1)] / self.first.std(axis=0)
        half, (ours, theirs) = len(path) // 2, self.neighbours
        if not (half and len(ours)):
            return 0.0
        change = path[half:] - path[:-half]
        gaps = np.mean((change[:, ours] - change[:, theirs]) ** 2)
        return self._length(1 - gaps / max(2 * np.mean(change**2), 1e-300))

    def _length(self, correlation: float) -> float:
        """The scale of the Gaussian that has this correlation between neighbours."""
        if correlation > 1 - 1e-9:
            return math.inf
        return (
            self.points.spacing / math.sqrt(-2 * math.log(correlation)) if correlation > 0.2 else 0
        )


class Evidence:
    """Watches a pass.

    Attributes:
        traces: One for each parameter.
        surprise: For each cycle, the innovations' mean negative log-likelihood, or NaN.
    """

    def __init__(self, work: InMatrix, names: Sequence[str]) -> None:
        self.work, history, columns = work, work.cycles.history, work.state
        self.copies = copies = Copies(columns, names, 1 + _DECOYS)
        self.surprise = history.series("surprise", ())
        self.traces: dict[str, Trace] = {}
        # A checkpoint has already replaced the workspace's ensemble, so the first is kept.
        first = history.carry("first parameters", self._analysed())
        for name in names:
            part, frozen = first[:, copies.spans[name]], columns.frozen[columns.spans[name]]
            live = (np.ptp(part, axis=0) > 0) & ~frozen
            if not live.any():
                raise ValueError(
                    f"{name!r} has no spread, so it cannot learn. Perturb its members."
                )
            points = Points.of(columns.sizes[name], work.cycles.plan.grids[name])
            series = (history.series(f"{key} {len(self.traces)}", (live.sum(),)) for key in _SERIES)
            adjustment = work.cycles.plan.adjustment(name)
            self.traces[name] = Trace(name, points, adjustment, live, part[:, live], *series)
        copies[0][...] = first
        for decoy in range(1, copies.count):
            copies[decoy][...] = first[
                np.random.default_rng([work.cycles.keys[0], decoy]).permutation(len(first))
            ]
        history.carry("decoys", copies.ensemble.values)

    def _analysed(self) -> np.ndarray:
        values = np.ascontiguousarray(self.work.ensemble.values[:, self.copies.source])
        for name, span in self.copies.spans.items():
            if is_mapped(adjustment := self.work.cycles.plan.adjustment(name)):
                part = np.ascontiguousarray(values[:, span])
                map_bounds(part, adjustment["lower"], adjustment["upper"], False)
                values[:, span] = part
        return values

    def look(self, cycle: int, update: Update | None) -> None:
        """Record a cycle before its analysis. There is no `update` if it has no observations."""
        work, now = self.work, self._analysed()
        own = slice(*work.cycles.schedule.edges[cycle : cycle + 2])
        error, seen = (
            work.cycles.observed.variance[own],
            np.isfinite(work.cycles.observed.innovation[own]),
        )
        squared, spread = (
            work.cycles.observed.innovation[own] ** 2,
            work.cycles.observed.predicted_std[own] ** 2,
        )
        scores = surprise((squared / error)[seen], 1 + (spread / error)[seen])
        self.surprise[cycle] = scores.mean() if len(scores) else np.nan

        members = len(now)
        stack = self.copies.ensemble.values.reshape(members, self.copies.count, -1)
        orders = (
            np.random.default_rng(work.cycles.keys[cycle])
            .random((members, _DECOYS))
            .argsort(axis=0)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            stack[:, 1:] += (now - stack[:, 0])[orders]
            stack[:, 0] = now
            mean = stack.mean(axis=0)
            stack -= mean
            before = np.einsum("icj,icj->cj", stack, stack)
            stack *= np.sqrt(np.where(before > 0, before[0] / before, 1))
            if update is not None and not work.cycles.waiting(cycle) & self.traces.keys():
                update(self.copies.ensemble, self.copies.tiles(work.tiles(), bounded=False))
            shift = stack.mean(axis=0)
            after = np.einsum("icj,icj->cj", stack, stack) - members * shift**2
            removed = np.where(before[0] > 0, 1 - after / before[0], 0)
        rows = mean[0], before[0] / (members - 1), shift[0], removed[0], removed[1:].mean(axis=0)
        for name, trace in self.traces.items():
            for key, row in zip(_SERIES, rows, strict=True):
                getattr(trace, key)[cycle] = row[self.copies.spans[name]][trace.live]


class Watching(Callback):
    """Makes a watcher once the run has begun."""

    def __init__(self, make: Callable[[InMatrix], Any]) -> None:
        self.make = make

    def start(self, cycles: Any, store: Any) -> None:
        self.watcher = self.make(store)

    def before_analysis(self, cycle: int, innovations: Innovations) -> None:
        self.watcher.look(cycle, innovations.update if innovations.used else None)
