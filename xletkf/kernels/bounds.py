"""The two ways to keep bounds: mapping a variable to the whole line, and confining it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xletkf.kernels.jit import entry, inline, inner
from xletkf.kernels.lanes import Lanes, Stack, splat, stack, where
from xletkf.kernels.layout import Batch, Scratch

# exp() of more than this is so near a bound, or infinity, that the way back is lost.
_LOGIT_LIMIT, _LOG_LIMIT = 30.0, 80.0
# A confined member keeps this share of its distance to a bound, so the ensemble cannot collapse.
_KEPT = 0.01
# A confined mean ends at most this share of their range beyond the members and observations.
_OVERSHOOT = 0.5


@inline
def is_mapped(adjustment: Any) -> bool:
    bounded = adjustment.lower > -math.inf or adjustment.upper < math.inf
    return bounded and adjustment.confined == 0.0


@inner
def to_unbounded(value: float, lower: float, upper: float) -> float:
    """log(value - lower) - log(upper - value), leaving out an infinite bound's term."""
    above = math.log(value - lower) if lower > -math.inf else 0.0
    return above - (math.log(upper - value) if upper < math.inf else 0.0)


@inner
def to_bounded(value: float, lower: float, upper: float) -> float:
    """The inverse of `to_unbounded`. The result is strictly inside the bounds."""
    if not math.isfinite(value):
        return math.nan
    if upper == math.inf:
        result = lower + math.exp(min(max(value, -_LOG_LIMIT), _LOG_LIMIT))
    elif lower == -math.inf:
        result = upper - math.exp(min(max(-value, -_LOG_LIMIT), _LOG_LIMIT))
    else:
        odds = math.exp(min(max(-value, -_LOGIT_LIMIT), _LOGIT_LIMIT))
        result = lower + (upper - lower) / (1.0 + odds)
    return min(max(result, np.nextafter(lower, math.inf)), np.nextafter(upper, -math.inf))


@entry
def map_bounds(values: np.ndarray, lower: float, upper: float, inward: bool) -> None:
    """Apply `to_bounded` (inward) or `to_unbounded` to a matrix, in place."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            if inward:
                values[i, j] = to_bounded(values[i, j], lower, upper)
            else:
                values[i, j] = to_unbounded(values[i, j], lower, upper)


@inline
def _limits(before: float, lower: float, upper: float) -> tuple[float, float]:
    inside = min(max(before, lower), upper)
    low = lower + _KEPT * (inside - lower) if lower > -math.inf else lower
    return low, upper - _KEPT * (upper - inside) if upper < math.inf else upper


@inner
def confine_column(
    new: np.ndarray, j: int, old: np.ndarray, source: int, lower: float, upper: float
) -> None:
    """Clip `new[:, j]`, and shrink it toward the bound until it has its mean again, if it can.

    Clipping alone would add rain wherever some members are dry.
    """
    members = new.shape[0]
    gained = above = below = 0.0
    for i in range(members):
        low, high = _limits(old[i, source], lower, upper)
        clipped = min(max(new[i, j], low), high)
        gained += clipped - new[i, j]
        above, below = above + (clipped - low), below + (high - clipped)
    if not math.isfinite(gained):
        return
    for i in range(members):
        low, high = _limits(old[i, source], lower, upper)
        value = min(max(new[i, j], low), high)
        if gained > 0.0 and above > 0.0:
            value -= (value - low) * min(gained / above, 1.0)
        elif gained < 0.0 and below > 0.0:
            value += (high - value) * min(-gained / below, 1.0)
        new[i, j] = min(max(value, low), high)


@entry
def confine(new: np.ndarray, old: np.ndarray, lower: float, upper: float) -> None:
    """Apply `confine_column` to a matrix, in place."""
    for j in range(new.shape[1]):
        confine_column(new, j, old, j, lower, upper)


@inner
def limit_shift(
    shift: Lanes,
    mean: Lanes,
    anomalies: Stack,
    members: int,
    kind: float,
    batch: Batch,
    scratch: Scratch,
    found: int,
) -> Lanes:
    """Keep a mean near the range of its members and of the nearby observations of its variable.

    One wet member among dry ones would otherwise be scaled up without end.
    """
    least = most = splat(0.0)
    for i in range(members):
        least, most = min(least, anomalies[i]), max(most, anomalies[i])
    weights = stack(scratch.weights)
    for n in range(found):
        if batch.kind[scratch.local[n]] == kind:
            seen = where(weights[n] > 0.0, batch.value[scratch.local[n]] - mean, 0.0)
            least, most = min(least, seen), max(most, seen)
    margin = _OVERSHOOT * (most - least)
    return where(
        shift > most + margin, most + margin, where(shift < least - margin, least - margin, shift)
    )
