"""Does a parameter move faster than its filter expects?

The increments of a filter with the right model are uncorrelated in time. If the parameter runs
ahead they persist, and if the filter chases noise they undo each other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from xletkf.drivers.estimation.choices import Behaviour
from xletkf.drivers.estimation.evidence import Trace

_SAMPLED_POINTS, _LONGEST = 500, 64
# A record that holds this many of the filter's memories can be averaged over.
SETTLED = 10.0


@dataclass(frozen=True)
class Persistence:
    """The variance of the sum of h increments, over the sum of their variances."""

    ratio: float
    error: float
    rough: float  # the same for the differences between neighbours
    rough_error: float

    def exceeds(self, level: float) -> bool:
        both = (self.ratio, self.error), (self.rough, self.rough_error)
        return any(ratio > level and ratio - 2.5 * error > 1 for ratio, error in both)

    def rescaled(self, behaviour: Behaviour, trace: Trace) -> Behaviour:
        """Roughen the drift if small scales lag the most, and smooth it if they lag the least."""
        gap, length, points = self.rough - self.ratio, behaviour.length, trace.points
        if gap > 0 and self.rough - 2 * self.rough_error > 1:
            length = length / 2 if length > points.spacing else 0.0
        elif gap < -max(0.1 * self.ratio, 2 * self.rough_error):
            length = min(max(2 * length, 0.7 * points.spacing), max(points.widest / 2, length))
        return replace(behaviour, length=length)


def _ratios(steps: np.ndarray, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance ratios, and their standard errors if the steps are uncorrelated."""
    lags = np.arange(1, horizons[-1])
    products = [np.einsum("tj,tj->t", steps[lag:], steps[:-lag]) for lag in lags]
    weights = 2 * np.maximum(1 - lags / horizons[:, None], 0) / max(np.vdot(steps, steps), 1e-300)
    sums, squares = np.array([(each.sum(), each @ each) for each in products]).T
    return 1 + weights @ sums, np.sqrt(weights**2 @ squares)


def _sample(count: int) -> slice:
    return slice(None, None, max(math.ceil(count / _SAMPLED_POINTS), 1))


def persistence(trace: Trace, first: int, last: int) -> Persistence:
    """The strongest, over horizons from four cycles to the filter's memory."""
    if last - first < 12:
        return Persistence(1.0, math.inf, 1.0, math.inf)

    def steps(points: slice | np.ndarray) -> np.ndarray:
        variance = trace.variance[first:last, points]
        return trace.shift[first:last, points] / np.sqrt(np.where(variance > 0, variance, 1))

    memory = 1.5 / max(trace.rates(first, last)[0], 1e-9)
    longest = max(min(memory, (last - first) / 3, _LONGEST), 4)
    horizons = np.unique(np.geomspace(4, longest, 5).round().astype(int))
    ratios, errors = _ratios(steps(_sample(trace.shift.shape[1])), horizons)
    at = np.argmax(ratios - errors)
    ours, theirs = (each[_sample(len(each))] for each in trace.neighbours)
    rough = _ratios(steps(ours) - steps(theirs), horizons[[at]]) if len(ours) else None
    rough_ratio, rough_error = (ratios[at], math.inf) if rough is None else np.ravel(rough)
    return Persistence(*map(float, (ratios[at], errors[at], rough_ratio, rough_error)))


def burn_in(trace: Trace, start: int) -> tuple[int, float]:
    """The cycle by which the first ensemble is forgotten, and how many memories follow it."""
    cycles = len(trace.shift)
    gain = max(trace.rates(start + (cycles - start) // 3, cycles)[0], 1e-9)
    first = start + int(min(max(4 / gain, (cycles - start) / 10), (cycles - start) / 3))
    return first, gain * (cycles - first)


def wanders(trace: Trace, start: int) -> bool:
    """Whether the estimate moves further than the filter's own noise would take it."""
    first, memories = burn_in(trace, start)
    sample = _sample(trace.shift.shape[1])
    scale = trace.first[:, sample].std(axis=0)
    path = (trace.mean[:, sample] + trace.shift[:, sample]) / scale
    # The model itself may change what the user calls a parameter.
    if len(path) > 1 and np.median(np.abs(trace.mean[1:, sample] / scale - path[:-1])) > 1e-3:
        return True
    path, noise = path[first:], 2 * np.mean(trace.variance[first:, sample] / scale**2)
    if len(path) < 8:
        return False

    def moved(lag: float) -> float:
        return float(np.mean((path[math.ceil(lag) :] - path[: -math.ceil(lag)]) ** 2))

    furthest = max(moved(len(path) * share) for share in (0.5, 0.35, 0.25, 0.18, 0.12))
    if memories >= SETTLED and furthest > 3 * moved(2 * len(path) / memories):
        return True
    return bool(furthest > 6 * noise)
