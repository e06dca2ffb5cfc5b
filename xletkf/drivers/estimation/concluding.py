"""A parameter's best estimate and error bar, from the filter's history.

Each way to combine the analyses is also applied to the passive members. The one that leaves them
the least error is taken, and that error is the error bar.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xletkf.drivers.estimation.variables import Followed

# Where an average may begin, as shares of the record.
_STARTS = (1.0, 0.9, 0.75, 0.5, 0.25, 0.1)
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
    """The last analysis, or the mean of the last ones, in which the gain's noise cancels.

    See Polyak and Juditsky (1992).
    """
    starts = [min(int(share * len(means)), len(means) - 1) for share in _STARTS]
    errors = [parameter.errors[start:, 1:].mean(axis=0, dtype=float) for start in starts]
    variances = _variance(np.array(errors), weights)
    live = variances[0] > 0
    shares = (variances[:, live] / variances[0, live]).mean(axis=1) if live.any() else np.ones(1)
    variance = parameter.last[2] * shares.min()
    return Estimate(np.mean(means[starts[shares.argmin()] :], axis=0, dtype=float), variance)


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
