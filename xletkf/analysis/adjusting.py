"""What is done to a variable's members outside the kernels: rounding, mixing and wrapping."""

from __future__ import annotations

import numpy as np

from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.core.quantities import unwrapped
from xletkf.kernels.bounds import confine, map_bounds


def has_bounds(adjustment: InflationAndBounds) -> bool:
    return (adjustment["lower"], adjustment["upper"]) != (-np.inf, np.inf)


def is_mapped(adjustment: InflationAndBounds) -> bool:
    """Whether a variable is analysed as its logarithm or logit."""
    return has_bounds(adjustment) and not adjustment["confined"]


def narrow(values: np.ndarray, dtype: np.dtype, adjustment: InflationAndBounds) -> np.ndarray:
    """Round to the variable's own type. What is inside the bounds does not land on one."""
    rounded = values.astype(dtype, copy=False)
    if dtype == np.float64 or not has_bounds(adjustment):
        return rounded
    lower, upper = dtype.type(adjustment["lower"]), dtype.type(adjustment["upper"])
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
    mixed = unwrapped(before, adjustment["period"]) if adjustment["period"] else before.copy()
    bounds = adjustment["lower"], adjustment["upper"]
    if is_mapped(adjustment):
        map_bounds(mixed, *bounds, False)
    with np.errstate(invalid="ignore"):
        mean = mixed.mean(axis=0)
        if isinstance(mixing, np.ndarray):
            # Not by BLAS, whose rounding differs between columns: equal columns must stay equal.
            mixed = mean + sum(map(np.multiply.outer, mixing.T, mixed - mean))
        else:
            mixed = mean + mixing * (mixed - mean)
    if is_mapped(adjustment):
        map_bounds(mixed, *bounds, True)
    elif has_bounds(adjustment):
        confine(mixed, before, *bounds)
    return np.where(frozen | ~np.isfinite(mean) | (before == before[0]).all(axis=0), before, mixed)
