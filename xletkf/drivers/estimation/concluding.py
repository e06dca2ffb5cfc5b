"""A parameter's best estimate and error bar, from the filter's history.

Each way to combine the analyses is also applied to the passive members. The one that leaves them
the least error is taken, and that error is the error bar.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xletkf.drivers.estimation import constants
from xletkf.drivers.estimation.prior import best_shares
from xletkf.drivers.estimation.variables import Followed

# The stretches of a record, as shares of it.
_EDGES = (0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
# The variance of a step over that of the filter, which sets the smoother's memory.
_STEPS = (np.inf, *np.geomspace(1, 1e-3, 7))


class Estimate(NamedTuple):
    """As `[cycle, column]`, or for a constant `[column]`."""

    mean: np.ndarray
    variance: np.ndarray
    lag: int = 0  # about how many later analyses revise each


def _variance(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("p,...pj->...j", weights, np.square(errors))


def best_constant(parameter: Followed, means: np.ndarray, weights: np.ndarray) -> Estimate:
    """A weighted mean of the first guess, of stretches of the analyses, and of the last one.

    Under an exact gain the last has all the weight. The noise of a sampled gain cancels in a mean
    (Polyak and Juditsky 1992). The weights are not negative, and add up to 1 (Breiman 1996).
    """
    edges = np.unique((np.array(_EDGES) * len(means)).astype(int))
    stretches = [*map(slice, edges[:-1], edges[1:]), slice(-1, None)]
    errors = [parameter.errors[each, 1:].mean(axis=0, dtype=float) for each in stretches]
    errors.insert(0, parameter.errors[0, 1:] - parameter.increments[0, 1:])
    variances = _variance(np.array(errors), weights)
    # Where the error lies is measured at every point, and how much is left of it at the sample.
    shape = np.minimum(variances[0], variances[-1])
    scaled = np.array(errors)[..., shape > 0] / np.sqrt(shape[shape > 0] * (shape > 0).sum())
    products = np.einsum("p,apj,bpj->pab", weights, scaled, scaled)
    whole, nothing = products.sum(axis=0), np.zeros(len(errors))
    shares = best_shares(whole, nothing)
    # Fitted weights gain a little by chance, so each member tests those that the others give.
    tests = np.array(
        [(own := best_shares(whole - each, nothing)) @ each @ own for each in products]
    )
    gains = products[:, -1, -1] - tests
    left = tests.sum()
    if gains.sum() <= constants.STANDARD_ERRORS * np.sqrt(len(gains) * gains.var()):
        shares, left = np.eye(len(shares))[-1], whole[-1, -1]
    parts = [parameter.first[0], *(means[each].mean(axis=0, dtype=float) for each in stretches)]
    return Estimate(
        shares @ np.array(parts), left * np.minimum(parameter.first[2], parameter.last[2])
    )


def best_path(
    parameter: Followed, means: np.ndarray, spreads: np.ndarray, weights: np.ndarray, smooths: bool
) -> Estimate:
    """The smoother of Rauch, Tung and Striebel (1965) for a random walk, at each point."""
    from scipy.ndimage import uniform_filter1d

    filtered, errors = np.square(parameter.errors[:, 0], dtype=float), parameter.errors[:, 1:]
    live, candidates = filtered.min(axis=0) > 0, []
    for step in _STEPS if smooths else _STEPS[:1]:
        gains, later = filtered / (filtered + step * filtered.mean()), np.zeros(errors.shape)
        for cycle in reversed(range(len(errors) - 1)):
            later[cycle] = gains[cycle] * (later[cycle + 1] + parameter.increments[cycle + 1, 1:])
        candidates.append((_variance(errors + later, weights), step))
    variance, step = min(candidates, key=lambda each: each[0].sum())
    shares = (variance[:, live] / filtered[:, live]).sum(axis=1) / max(live.sum(), 1)
    shares = uniform_filter1d(shares, 1 + 2 * (len(shares) // 10), mode="reflect")
    mean, unit = np.array(means), np.where(parameter.first[1] > 0, parameter.first[1], 1)
    for cycle in reversed(range(len(mean) - 1)):
        own = np.square(spreads[cycle]) / unit
        mean[cycle] += own / (own + step * filtered.mean()) * (mean[cycle + 1] - mean[cycle])
    return Estimate(mean, shares[:, None] * np.square(spreads), round(1 / step))
