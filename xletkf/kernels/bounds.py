"""The two ways to keep bounds: mapping a variable to the whole line, and confining it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xletkf.kernels.jit import entry, inline, inner
from xletkf.kernels.lanes import Lanes, Stack, splat, stack, where
from xletkf.kernels.layout import Batch, Scratch

# Beyond these, exp() leaves a logit no way back, and a logarithm no variance that is finite.
_LOGIT_LIMIT, _LOG_LIMIT = 600.0, 300.0
# A bound so many times larger than a value would round away six of its digits.
_FAR = 1e6
# A confined member keeps this share of its distance to a bound, so the ensemble cannot collapse.
_KEPT = 0.01
# A confined mean ends at most this share of their range beyond the members and observations.
_OVERSHOOT = 0.5


@inline
def is_mapped(adjustment: Any) -> bool:
    bounded = adjustment.lower > -math.inf or adjustment.upper < math.inf
    return bounded and adjustment.confined == 0.0


@inline
def bounds_at(bounds: np.ndarray, column: int, adjustment: Any) -> tuple[float, float]:
    """A column's own bounds if there is a table of them, and else its variable's."""
    if len(bounds):
        return bounds[column, 0], bounds[column, 1]
    return adjustment.lower, adjustment.upper


@inline
def _to_unbounded(value: float, lower: float, upper: float, far: bool) -> float:
    """log(value - lower) - log(upper - value), leaving out an infinite bound's term.

    Between `far` bounds it is measured from its value at zero. No analysis sees that shift.
    """
    if far:
        return math.log1p(-value / lower) - math.log1p(-value / upper)
    above = math.log(value - lower) if lower > -math.inf else 0.0
    return above - (math.log(upper - value) if upper < math.inf else 0.0)


@inline
def _to_bounded(value: float, lower: float, upper: float, far: bool) -> float:
    """The inverse of `_to_unbounded`. The result is strictly inside the bounds."""
    if not math.isfinite(value):
        return math.nan
    limit = _LOGIT_LIMIT if upper - lower < math.inf else _LOG_LIMIT
    value = min(max(value, -limit), limit)
    if far:
        result = math.expm1(value) / (math.exp(value) / upper - 1.0 / lower)
    elif upper == math.inf:
        result = lower + math.exp(value)
    elif lower == -math.inf:
        result = upper - math.exp(-value)
    else:
        result = lower + (upper - lower) / (1.0 + math.exp(-value))
        if value > 0.0 and -lower > _FAR * abs(result):
            result = upper - (upper - lower) / (1.0 + math.exp(value))
    return min(max(result, np.nextafter(lower, math.inf)), np.nextafter(upper, -math.inf))


@inner
def map_column(
    new: np.ndarray, j: int, old: np.ndarray, source: int, lower: float, upper: float, inward: bool
) -> None:
    """Take `new[:, j]` to the whole line, or back (inward). `old[:, source]` is the background."""
    if lower == -math.inf and upper == math.inf:
        return
    far = lower < 0.0 < upper
    for i in range(old.shape[0] if far else 0):
        far = far and _FAR * abs(old[i, source]) < min(-lower, upper)
    for i in range(new.shape[0]):
        if inward:
            new[i, j] = _to_bounded(new[i, j], lower, upper, far)
        else:
            new[i, j] = _to_unbounded(new[i, j], lower, upper, far)


@entry
def map_columns(new: np.ndarray, old: np.ndarray, bounds: np.ndarray, inward: bool) -> None:
    """Apply `map_column` to a matrix, in place."""
    for j in range(new.shape[1]):
        map_column(new, j, old, j, bounds[j, 0], bounds[j, 1], inward)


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
def confine(new: np.ndarray, old: np.ndarray, bounds: np.ndarray) -> None:
    """Apply `confine_column` to a matrix, in place."""
    for j in range(new.shape[1]):
        confine_column(new, j, old, j, bounds[j, 0], bounds[j, 1])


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
