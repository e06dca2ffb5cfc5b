"""The radius, by cross-validation: the passive members test the gain that the others form."""

from __future__ import annotations

import numpy as np

from xletkf.drivers.estimation import constants

# A taper reaches fewer than this many times as many observations as its weights add up to.
_REACH = 10


def octaves(spacing: float, widest: float) -> np.ndarray:
    """Radii in steps of 2, from a grid's spacing to its whole extent."""
    steps = max(int(np.log2(widest / max(spacing, 1e-4 * widest))), 0)
    return widest / 2.0 ** np.arange(steps, -1, -1)


def _gaspari_cohn(ratio: np.ndarray) -> np.ndarray:
    near, far = ratio.clip(0, 1), ratio.clip(1, 2)
    near = 1 + near**2 * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    return np.where(ratio < 1, near, (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far))


def widest_radius(radii: np.ndarray, gaps: np.ndarray, most: float) -> float:
    """At which the observations' weights add up to `most`.

    A gain can use about as many as it has members (Kirchgessner et al. 2014). Passive members
    overlook that limit where the truth has patterns that all members lack.
    """
    gaps = np.sort(gaps, axis=1)[:, : int(_REACH * most)]
    sums = [np.median(_gaspari_cohn(gaps / each).sum(axis=1)) for each in radii]
    return float(np.exp(np.interp(most, sums, np.log(radii), right=np.inf)))


def errors_left(
    radii: np.ndarray,
    gaps: np.ndarray,
    most: float,
    anomalies: np.ndarray,
    errors: np.ndarray,
    predicted: np.ndarray,
    misses: np.ndarray,
) -> np.ndarray:
    """For each radius, the mean logarithm of the share of error variance that an analysis leaves.

    Args:
        radii: Half-widths, in rising order.
        gaps: The distances `[column, obs]`.
        most: As for `widest_radius`. Radii well beyond that one are not tried.
        anomalies: `[column, member]`, a root of the covariance that forms the gain.
        errors: `[column, sample]`, a root of that of the forecast's errors.
        predicted: As `anomalies`, for the observations in units of their errors.
        misses: As `errors`, likewise.
    """
    order = np.argsort(gaps, axis=1, kind="stable")[:, : int(_REACH * most)]
    gaps, before = np.take_along_axis(gaps, order, axis=1), np.square(errors).sum(axis=1)
    left = np.full(len(radii), np.inf)
    for n, radius in enumerate(radii):
        reached = (gaps < 2 * radius).sum(axis=1)
        near = order[:, : reached.max()]
        root = np.sqrt(_gaspari_cohn(gaps[:, : reached.max()] / radius))
        if n and np.median(np.square(root).sum(axis=1)) > 2 * most:
            break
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
    if (tried := int(np.isfinite(left).all(axis=0).sum())) > 1:
        from scipy.interpolate import CubicSpline

        steps = np.arange(2 * tried - 1) / 2
        left = CubicSpline(steps[::2], left[:, :tried], axis=1)(steps)  # Half octaves too.
        radii = radii[0] * 2**steps
    best = radii[::-1][left.sum(axis=0)[::-1].argmin()]
    found = [constants.WIDENING * best]
    for own in left[:parameters]:
        harmless = radii[own <= max(own.min(), 0)].max()
        found.append(
            min(found[0], harmless) if harmless < radii[np.isfinite(own)][-1] else found[0]
        )
    return [float(each) for each in found]
