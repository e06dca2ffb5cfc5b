"""Error, spread and skill. The `.letkf` accessor documents them and is their public face."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import check_number, suggest
from xletkf.core.labels import member_dim_if_any, require_same_labels
from xletkf.core.reducing import (
    Dims,
    as_field,
    as_scored,
    average,
    chosen_dims,
    described,
    ensemble_dim,
    matching_truth,
    spatial_dims,
)


def rmse(
    estimate: xr.DataArray,
    truth: xr.DataArray | float,
    dim: Dims = None,
    *,
    weights: xr.DataArray | None = None,
    skipna: bool = False,
    member_dim: str | None = None,
) -> xr.DataArray:
    """The root-mean-square error of an estimate, or of an ensemble's mean."""
    field = as_scored("The estimate", estimate, weights, skipna)
    member = member_dim_if_any(field, member_dim)
    truth = matching_truth(field, truth, member)
    mean = field if member is None else field.mean(member, skipna=False)
    squares = (mean - truth) ** 2
    dims = chosen_dims(squares, dim, spatial_dims(squares))
    result = average(squares, dims, weights, skipna) ** 0.5
    return described(result, "rmse", "root-mean-square error", field.attrs.get("units"))


def spread(
    ensemble: xr.DataArray,
    dim: Dims = None,
    *,
    weights: xr.DataArray | None = None,
    skipna: bool = False,
    member_dim: str | None = None,
) -> xr.DataArray:
    """The root of the mean ensemble variance."""
    field = as_scored("The ensemble", ensemble, weights, skipna)
    variance = field.var(ensemble_dim(field, member_dim), ddof=1, skipna=False)
    dims = chosen_dims(variance, dim, spatial_dims(variance))
    result = average(variance, dims, weights, skipna) ** 0.5
    return described(result, "spread", "ensemble spread", field.attrs.get("units"))


def reference_error(
    error: xr.DataArray, reference: Mapping[str, Any] | xr.DataArray | float
) -> xr.DataArray:
    """RMSE_0: a selection from `error`, or an array with the same labels."""
    if not isinstance(reference, Mapping):
        baseline = as_field("The reference", reference)
        require_same_labels(error, baseline, "the errors and the reference")
        return baseline
    if not reference:
        raise ValueError("The reference is empty; name one, such as {'parameter_radius': 20}.")
    for dim, label in reference.items():
        if dim not in error.dims:
            raise ValueError(f"The errors have no dimension {dim!r}. {suggest(dim, error.dims)}")
        error = _select_one(error, dim, label)
    return error


def _select_one(error: xr.DataArray, dim: Hashable, label: Any) -> xr.DataArray:
    labels = error[dim].values
    found = np.flatnonzero(labels == label) if np.ndim(label) == 0 else np.array([])
    if found.size != 1:
        raise ValueError(
            f"The reference {dim}={label!r} must match exactly one of the labels "
            f"{np.array2string(labels, separator=', ', threshold=30)}."
        )
    return error.isel({dim: found[0]}, drop=True)


def skill(error: xr.DataArray, reference: Mapping[str, Any] | xr.DataArray | float) -> xr.DataArray:
    """The share of the reference's error that is removed."""
    error = as_field("The error", error)
    baseline = reference_error(error, reference)
    baseline = baseline.where(np.isfinite(baseline) & (baseline > 0))
    gamma = ((baseline - error) / baseline).transpose(*error.dims, ...)
    return described(gamma, "skill", "skill improvement", "1")


def time_to_divergence(
    error: xr.DataArray, threshold: float = 3.0, dim: str = "time", *, skipna: bool = False
) -> xr.DataArray:
    """The first time at which the error is above `threshold`; infinite if there is none."""
    check_number("threshold", threshold)
    error = as_field("The error", error)
    chosen_dims(error, dim, ())
    if error.sizes[dim] == 0:
        raise ValueError(f"The errors hold no {dim!r} at all, so nothing can be said of them.")
    times = _numeric_times(error[dim])
    diverged = error > threshold if skipna else ~(error <= threshold)
    first = xr.where(diverged, times, np.inf).min(dim, skipna=False)
    return described(first, "time_to_divergence", "time to divergence", times.attrs.get("units"))


def _numeric_times(times: xr.DataArray) -> xr.DataArray:
    """Dates become days since the first, because no date can stand for "never"."""
    if times.dtype.kind in "iuf":
        return times.astype(np.float64)
    if times.dtype.kind in "SU":
        raise ValueError(f"The labels of {times.name!r} are text; times are numbers or dates.")
    elapsed = np.asarray(times.values - times.values.min(), dtype="timedelta64[us]")
    days = times.copy(data=elapsed / np.timedelta64(1, "D"))
    days.attrs = {"units": "days"}
    return days
