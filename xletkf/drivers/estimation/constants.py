"""The best estimate of a parameter that does not change, and its honest variance."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xletkf.analysis.adjusting import has_bounds, is_mapped
from xletkf.drivers.estimation.evidence import Trace
from xletkf.drivers.estimation.persistence import SETTLED, burn_in
from xletkf.drivers.estimation.radii import ladder
from xletkf.kernels.bounds import map_bounds

# The average must promise less than this share of the last analysis's error variance.
_WORTH_AVERAGING = 0.5


class Constant(NamedTuple):
    """For each point, in the units in which the parameter is analysed."""

    mean: np.ndarray
    variance: np.ndarray
    width: float = 0.0  # over which it was smoothed in space


def best_constant(trace: Trace, start: int) -> Constant:
    """The average of the analyses after the burn-in; or the last, if that is about as good."""
    prior = trace.first.var(axis=0, ddof=1)
    if trace.knows_nothing:
        return Constant(trace.first.mean(axis=0), prior)
    cycles, (first, memories) = len(trace.shift), burn_in(trace, start)
    last, expected = (_error_variance(trace, begin) for begin in (cycles - 1, first))
    left = np.mean(expected / np.maximum(last, 1e-300))
    if memories < SETTLED and (cycles - first < 2 or left > _WORTH_AVERAGING):
        own = trace.variance[-1] * (1 - trace.removed[-1])
        return Constant(trace.mean[-1] + trace.shift[-1], np.minimum(np.maximum(last, own), prior))
    edges = np.linspace(first, cycles, int(np.clip(memories / SETTLED, 2, 8)) + 1).astype(int)
    stretches = [slice(*edges[n : n + 2]) for n in range(len(edges) - 1)]
    means = [trace.mean[each].mean(axis=0) + trace.shift[each].mean(axis=0) for each in stretches]
    pooled = _pooled(trace, np.array(means), np.minimum(expected, prior))
    # Errors that the filter has not forgotten are in every stretch, and no scatter shows them.
    unseen = max(1 - (memories / SETTLED) ** 2, 0) * (np.minimum(last, prior) - pooled.variance)
    return pooled._replace(variance=pooled.variance + np.maximum(unseen, 0))


def _error_variance(trace: Trace, first: int) -> np.ndarray:
    """That of the average of the analyses from cycle `first` on.

    An analysis shrinks the error only by the share g of the variance that it removed by
    knowledge. The rest of its increment, of variance (removed - g^2) * variance, is new error.
    """
    cycles, weight, total = len(trace.shift), 0.0, np.zeros(trace.shift.shape[1])
    for cycle in reversed(range(cycles)):
        gain = trace.removed[cycle] - trace.spurious[cycle]
        weight += (cycle >= first) / (cycles - first)
        total += weight**2 * trace.variance[cycle] * np.maximum(trace.removed[cycle] - gain**2, 0)
        weight = np.minimum(weight * (1 - gain), 1)
    return total + weight**2 * trace.first.var(axis=0, ddof=1)


def _pooled(trace: Trace, means: np.ndarray, expected: np.ndarray) -> Constant:
    """Combine the means of stretches, whose errors are independent, and smooth them in space.

    Their scatter shows the noise that a smoothing leaves, and what it takes from all of them
    alike shows its bias. The width with the least sum is kept.
    """
    count, units = len(means), np.sqrt(expected)

    def noise(fields: np.ndarray) -> float:
        return float(np.mean((fields / units).var(axis=0, ddof=1)) / count)

    def power(fields: np.ndarray) -> float:
        return float(np.mean((fields.mean(axis=0) / units) ** 2))

    plain, tried = max(noise(means), 1e-12), list(_smoothings(trace, means))
    # Stretches share their slowest errors, so their scatter may fall short of what is expected.
    short = float(np.clip(1 / plain, 1, 2))
    shared = min([short, *(power(means - s) / max(noise(means - s), 1e-12) for _, s in tried)])
    best, least = Constant(means.mean(axis=0), expected * max(plain, 1)), short * plain
    for width, smoothed in tried:
        bias = max(power(means - smoothed) - max(shared, 1) * noise(means - smoothed), 0)
        if (error := short * noise(smoothed) + bias) < least:
            least, best = error, Constant(smoothed.mean(axis=0), expected * error, width)
    return best


def _smoothings(trace: Trace, fields: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Gaussian smoothing, applied again to what it leaves, so that long waves keep their height."""
    points = trace.points
    for width in ladder(points.spacing / 2, points.widest / 2)[:10] if points.widest else ():
        knots, rest = points.knot_weights(width)[trace.live], fields.T
        total = knots @ (knots.T @ np.ones((len(rest), 1)))
        for _ in range(3):
            rest = rest - knots @ (knots.T @ rest) / total
        yield width, fields - rest.T


def in_own_units(constant: Constant, trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread, for a parameter that may be analysed as a logarithm or a logit."""
    adjustment, spread = trace.adjustment, np.sqrt(constant.variance)
    bounds = adjustment["lower"], adjustment["upper"]
    if not is_mapped(adjustment):
        return np.clip(constant.mean, *bounds) if has_bounds(adjustment) else constant.mean, spread
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    values, weights = constant.mean + nodes[:, None] * spread, weights / weights.sum()
    map_bounds(values, *bounds, True)
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)
