"""The radius, by cross-validation: the passive members test the gain that the others form."""

from __future__ import annotations

import numpy as np

from xletkf.drivers.estimation import constants

# A radius that reaches more observations than this is not tried: the analysis would be too slow.
_NEAREST = 1000


def ladder(spacing: float, widest: float) -> list[float]:
    """Radii to three digits in steps of sqrt(2), from a grid's spacing to its whole extent."""
    steps = max(int(2 * np.log2(widest / max(spacing, 1e-4 * widest))), 0)
    return [float(f"{widest * 2 ** (-step / 2):.3g}") for step in range(steps, -1, -1)]


def _gaspari_cohn(ratio: np.ndarray) -> np.ndarray:
    near, far = ratio.clip(0, 1), ratio.clip(1, 2)
    near = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return np.where(ratio < 1, near, (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far))


def errors_left(
    radii: np.ndarray,
    gaps: np.ndarray,
    anomalies: np.ndarray,
    errors: np.ndarray,
    predicted: np.ndarray,
    misses: np.ndarray,
) -> np.ndarray:
    """For each radius, the mean logarithm of the share of error variance that an analysis leaves.

    Args:
        radii: Half-widths, in rising order.
        gaps: The distances `[column, obs]`.
        anomalies: `[column, member]`, a root of the covariance that forms the gain.
        errors: `[column, sample]`, a root of that of the forecast's errors.
        predicted: As `anomalies`, for the observations in units of their errors.
        misses: As `errors`, likewise.
    """
    order = np.argsort(gaps, axis=1, kind="stable")[:, : _NEAREST + 1]
    gaps, before = np.take_along_axis(gaps, order, axis=1), np.square(errors).sum(axis=1)
    left = np.full(len(radii), np.inf)
    for n, radius in enumerate(radii):
        reached = (gaps < 2 * radius).sum(axis=1)
        if n and np.median(reached) > _NEAREST:
            break
        near = order[:, : reached.max()]
        root = np.sqrt(_gaspari_cohn(gaps[:, : reached.max()] / radius))
        y = predicted[near] * root[:, :, None]
        if y.shape[1] < y.shape[2]:
            gain = np.linalg.solve(np.eye(y.shape[1]) + y @ y.mT, y @ anomalies[:, :, None])
        else:
            gain = y @ np.linalg.solve(np.eye(y.shape[2]) + y.mT @ y, anomalies[:, :, None])
        gain = gain.mT * root[:, None]
        after = np.square(errors - (gain @ misses[near])[:, 0]).sum(axis=1)
        after += np.square(gain).sum(axis=(1, 2))
        left[n] = np.log(after[before > 0] / before[before > 0]).sum() / len(before)
    return left


def best_radii(radii: np.ndarray, left: np.ndarray, parameters: int) -> list[float]:
    """One for all, and one for each parameter, from `left[variable, radius]` with those first.

    One radius keeps the variables in step. But chance swamps a parameter's weak correlations
    sooner than the state's, so its own stops short of any that would raise its error.
    """
    best = radii[::-1][left.sum(axis=0)[::-1].argmin()]
    found = [constants.WIDENING * best]
    for own in left[:parameters]:
        harmless = radii[own <= max(own.min(), 0)].max()
        found.append(
            min(found[0], harmless) if harmless < radii[np.isfinite(own)][-1] else found[0]
        )
    return [float(each) for each in found]
