"""Inflation schemes: what happens to a row after its transform."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from xletkf.kernels.householder import dot
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import WIDTH, Lanes, Stack, lane, splat, sqrt, where, with_lane
from xletkf.kernels.layout import Ensemble

# Adaptive inflation adds at most this many times the variance that the analysis removed, so it
# stops where observations tell nothing.
_MOST_RESTORED = 10.0


class InnovationSums(NamedTuple):
    """Sums over a point's local observations, each weighted by its localization."""

    count: Lanes  # of 1
    misfit: Lanes  # of innovation^2 / error variance
    trace: Lanes  # of predicted variance / error variance


@inline
def _scramble(bits: Any) -> Any:
    """The SplitMix64 mixing function."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def keyed_normal(key: Any, identity: int, member: int) -> float:
    """A standard normal number that depends only on the arguments (Box and Muller)."""
    first = _scramble(_scramble(np.uint64(key) ^ np.uint64(identity)) + np.uint64(member))
    radius = (float(first >> np.uint64(11)) + 1.0) * 2.0**-53
    angle = float(_scramble(first) >> np.uint64(11)) * 2.0**-53
    return math.sqrt(-2.0 * math.log(radius)) * math.cos(2.0 * math.pi * angle)


@inline
def _add_noise(x: Stack, std: Lanes, ensemble: Ensemble, columns: np.ndarray, key: int) -> None:
    """Add independent noise that leaves the mean where it is."""
    members, drift = ensemble.values.shape[0], splat(0.0)
    for i in range(members):
        noise = splat(0.0)
        for point in range(WIDTH):
            noise = with_lane(noise, point, keyed_normal(key, ensemble.identity[columns[point]], i))
        x[i] += std * noise
        drift += std * noise
    for i in range(members):
        x[i] -= drift / float(members)


@inline
def _adapt(
    adjustment: Any, totals: InnovationSums, state: np.ndarray, columns: np.ndarray
) -> Lanes:
    """Update the adaptive factor rho by a scalar Kalman step (after Miyoshi 2011).

    The innovations suggest rho (misfit - count) / trace, with variance
    2 / count * (rho (trace + count) / trace)^2, against a fixed prior variance.
    """
    rho, (count, misfit, trace) = splat(0.0), totals
    for point in range(WIDTH):
        rho = with_lane(rho, point, state[columns[point]])
    prior, expected = adjustment.adaptive_std * adjustment.adaptive_std, count + trace
    doubt = prior * trace * trace * count + 2.0 * rho * rho * expected * expected
    step = where(doubt > 0.0, prior * rho * trace * count * (misfit - expected) / doubt, 0.0)
    rho = min(max(rho + step, 1.0), adjustment.adaptive_maximum)
    for point in range(WIDTH):
        state[columns[point]] = lane(rho, point)
    return rho


@inline
def _rescale(x: Stack, members: int, variance: Lanes, target: Lanes) -> None:
    scale = where(variance > 0.0, sqrt(target / variance), 1.0)
    for i in range(members):
        x[i] *= scale


@inline
def has_schemes(adjustment: Any) -> bool:
    relaxed = adjustment.relax_perturbations + adjustment.relax_spread
    return relaxed + adjustment.adaptive_std + adjustment.noise + adjustment.floor > 0.0


@inner
def restore_spread(
    x: Stack,
    background: Stack,
    adjustment: Any,
    totals: InnovationSums,
    ensemble: Ensemble,
    columns: np.ndarray,
    key: int,
) -> None:
    """Apply a variable's schemes to its analysis anomalies x, in their documented order."""
    members = ensemble.values.shape[0]
    per_member = 1.0 / (members - 1)
    before = dot(background, background, members) * per_member
    removed = max(before - dot(x, x, members) * per_member, 0.0)
    for i in range(members):
        x[i] += adjustment.relax_perturbations * (background[i] - x[i])
    variance = dot(x, x, members) * per_member
    spread = sqrt(variance) + adjustment.relax_spread * (sqrt(before) - sqrt(variance))
    target = spread * spread
    if adjustment.adaptive_std > 0.0:
        rho = _adapt(adjustment, totals, ensemble.adaptive, columns)
        target += min((rho - 1.0) * target, _MOST_RESTORED * removed)
    if adjustment.noise > 0.0:
        _rescale(x, members, variance, target)
        _add_noise(x, adjustment.noise * sqrt(min(totals.count, 1.0)), ensemble, columns, key)
        variance = target = dot(x, x, members) * per_member
    _rescale(x, members, variance, max(target, adjustment.floor * adjustment.floor))
