"""What is done to a variable's members outside the kernels: rounding, mixing and wrapping."""

from __future__ import annotations

import numpy as np

from xletkf.analysis.census import Treatment
from xletkf.kernels.bounds import confine, map_bounds
from xletkf.quantities import unwrapped


def has_bounds(treatment: Treatment) -> bool:
    return (treatment["lower"], treatment["upper"]) != (-np.inf, np.inf)


def is_mapped(treatment: Treatment) -> bool:
    """Whether a variable is analysed as its logarithm or logit."""
    return has_bounds(treatment) and not treatment["confined"]


def narrow(values: np.ndarray, dtype: np.dtype, treatment: Treatment) -> np.ndarray:
    """Round to the variable's own type. What is inside the bounds does not land on one."""
    rounded = values.astype(dtype, copy=False)
    if dtype == np.float64 or not has_bounds(treatment):
        return rounded
    lower, upper = dtype.type(treatment["lower"]), dtype.type(treatment["upper"])
    inside = (values > treatment["lower"]) & (values < treatment["upper"]) & (values != rounded)
    within = np.clip(rounded, np.nextafter(lower, upper), np.nextafter(upper, lower))
    return np.where(inside, within, rounded)


def wrapped(values: np.ndarray, treatment: Treatment) -> np.ndarray:
    """Directions within one turn from 0, and any other quantity as it is."""
    return values % treatment["period"] if treatment["period"] else values


def mix_members(
    values: np.ndarray,
    mixing: float | np.ndarray,
    treatment: Treatment,
    frozen: np.ndarray | bool = False,
) -> np.ndarray:
    """Multiply the anomalies of `values[member, column]` by a number or a matrix, within bounds."""
    before = np.array(values, np.float64, order="C")
    mixed = unwrapped(before, treatment["period"]) if treatment["period"] else before.copy()
    bounds = treatment["lower"], treatment["upper"]
    if is_mapped(treatment):
        map_bounds(mixed, *bounds, False)
    with np.errstate(invalid="ignore"):
        mean = mixed.mean(axis=0)
        if isinstance(mixing, np.ndarray):
            # Not by BLAS, whose rounding differs between columns: equal columns must stay equal.
            mixed = mean + sum(map(np.multiply.outer, mixing.T, mixed - mean))
        else:
            mixed = mean + mixing * (mixed - mean)
    if is_mapped(treatment):
        map_bounds(mixed, *bounds, True)
    elif has_bounds(treatment):
        confine(mixed, before, *bounds)
    return np.where(frozen | ~np.isfinite(mean) | (before == before[0]).all(axis=0), before, mixed)
