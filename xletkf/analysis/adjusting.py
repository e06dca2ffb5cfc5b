"""What is done to a variable's members outside the kernels: rounding, mixing and wrapping."""

from __future__ import annotations

from typing import Any

import numpy as np

from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.core.quantities import unwrapped
from xletkf.kernels.bounds import confine, map_columns
from xletkf.kernels.layout import NO_ADJUSTMENT


def has_bounds(adjustment: InflationAndBounds) -> bool:
    return bool(np.isfinite(adjustment["lower"]).any() or np.isfinite(adjustment["upper"]).any())


def is_mapped(adjustment: InflationAndBounds) -> bool:
    """Whether a variable is analysed as its logarithm or logit."""
    return not adjustment["confined"] and has_bounds(adjustment)


def at_columns(adjustment: InflationAndBounds, columns: Any) -> InflationAndBounds:
    """The adjustment of some of a variable's columns."""
    if not np.ndim(adjustment["lower"]):
        return adjustment
    return adjustment | {side: adjustment[side][columns] for side in ("lower", "upper")}


def with_bounds(
    adjustment: InflationAndBounds, lower: Any, upper: Any, shape: Any
) -> InflationAndBounds:
    """The adjustment of a chunk of this shape, given its part of the bounds."""
    if not np.ndim(adjustment["lower"]):
        return adjustment
    lower, upper = (np.broadcast_to(each, shape).ravel() for each in (lower, upper))
    return adjustment | {"lower": lower, "upper": upper}


def on_bounds(values: np.ndarray, adjustment: InflationAndBounds, frozen: Any = False) -> Any:
    """For each member of `values[member, column]`, whether it is on a bound or beyond."""
    return (
        ((values <= adjustment["lower"]) | (values >= adjustment["upper"])) & ~np.asarray(frozen)
    ).any(axis=1)


def only_bounds(adjustments: np.ndarray) -> np.ndarray:
    """The kernels' records without any inflation."""
    plain = adjustments.copy()
    for key in NO_ADJUSTMENT.keys() - {"lower", "upper", "confined", "kind"}:
        plain[key] = NO_ADJUSTMENT[key]
    return plain


def bounds_table(adjustment: InflationAndBounds, columns: int) -> np.ndarray:
    """The kernels' `[column, side]`."""
    table = np.empty((columns, 2))
    table[:, 0], table[:, 1] = adjustment["lower"], adjustment["upper"]
    return table


def _applied(kernel: Any, values: Any, like: Any, adjustment: Any, *more: bool) -> np.ndarray:
    values = np.array(values, np.float64, order="C")
    if has_bounds(adjustment):
        like = np.require(like, np.float64, ["C", "W"])
        kernel(values, like, bounds_table(adjustment, values.shape[1]), *more)
    return values


def to_unbounded(values: np.ndarray, adjustment: InflationAndBounds, like: np.ndarray) -> Any:
    """The logarithm or logit of `values[member, column]`, as a new array.

    `like` is the background or the prior, whose size says how to keep the most digits.
    """
    return _applied(map_columns, values, like, adjustment, False)


def to_bounded(values: np.ndarray, adjustment: InflationAndBounds, like: np.ndarray) -> Any:
    """The inverse of `to_unbounded`, for the same `like`."""
    return _applied(map_columns, values, like, adjustment, True)


def confined(values: np.ndarray, before: np.ndarray, adjustment: InflationAndBounds) -> Any:
    """Members that were `before`, clipped in a way that keeps their mean and some spread."""
    return _applied(confine, values, before, adjustment)


def narrow(values: np.ndarray, dtype: np.dtype, adjustment: InflationAndBounds) -> np.ndarray:
    """Round to the variable's own type. What is inside the bounds does not land on one."""
    if dtype == np.float64 or not has_bounds(adjustment):
        return values.astype(dtype, copy=False)
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype, copy=False)
        lower, upper = (np.asarray(adjustment[side]).astype(dtype) for side in ("lower", "upper"))
    inside = (values > adjustment["lower"]) & (values < adjustment["upper"]) & (values != rounded)
    within = np.clip(rounded, np.nextafter(lower, upper), np.nextafter(upper, lower))
    return np.where(inside, within, rounded)


def wrapped(values: np.ndarray, adjustment: InflationAndBounds) -> np.ndarray:
    """Directions within one turn from 0, and any other quantity as it is."""
    return values % adjustment["period"] if adjustment["period"] else values


def mix_members(
    values: np.ndarray,
    mixing: float | np.ndarray,
    adjustment: InflationAndBounds,
    frozen: np.ndarray | bool = False,
) -> np.ndarray:
    """Multiply the anomalies of `values[member, column]` by a number or a matrix, within bounds."""
    before = np.array(values, np.float64, order="C")
    if adjustment.get("chooses") and on_bounds(before, adjustment, frozen).any():
        adjustment = adjustment | {"confined": 1.0}
    mixed = unwrapped(before, adjustment["period"]) if adjustment["period"] else before.copy()
    if is_mapped(adjustment):
        mixed = to_unbounded(mixed, adjustment, before)
    with np.errstate(invalid="ignore"):
        mean = mixed.mean(axis=0)
        if isinstance(mixing, np.ndarray):
            # Not by BLAS, whose rounding differs between columns: equal columns must stay equal.
            mixed = mean + sum(map(np.multiply.outer, mixing.T, mixed - mean))
        else:
            mixed = mean + mixing * (mixed - mean)
    if is_mapped(adjustment):
        mixed = to_bounded(mixed, adjustment, before)
    elif has_bounds(adjustment):
        mixed = confined(mixed, before, adjustment)
    return np.where(frozen | ~np.isfinite(mean) | (before == before[0]).all(axis=0), before, mixed)
