"""What every score shares: its inputs, which dimensions it averages over, and how."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest, warn
from xletkf.core.labels import find_member_dim, require_same_labels

Dims: TypeAlias = str | Iterable[Hashable] | None


def as_field(name: str, value: object) -> xr.DataArray:
    """A DataArray or a number, in double precision."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return xr.DataArray(float(value))
    if isinstance(value, xr.Dataset):
        raise ValueError(
            f"{name} is a Dataset; pass one of its variables: {', '.join(map(str, value))}."
        )
    if not isinstance(value, xr.DataArray):
        raise ValueError(
            f"{name} must be a DataArray or a number, not {type(value).__name__}: "
            "without labels it cannot be matched. Wrap it in xarray.DataArray."
        )
    if value.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}.")
    return value.astype(np.float64, copy=False)


def as_scored(name: str, value: object, weights: object, skipna: bool) -> xr.DataArray:
    """A field to score. Taken out of its run, a variable knows that it has land, but not where."""
    field = as_field(name, value)
    mask = mask_name(field)
    if mask and weights is None and not skipna and set(spatial_dims(field)) - {"member"}:
        warn(f"{name} has land, which this score counts too. Pass weights=run.{mask}.")
    return field


def mask_name(data: xr.DataArray) -> str | None:
    """The variable of its run that holds the land of these data."""
    names = str(data.attrs.get("ancillary_variables", "")).split()
    own = (name for name in names if str(data.name).startswith(name.removesuffix("mask")))
    return next((name for name in own if name.endswith("_mask")), None)


def ensemble_dim(ensemble: xr.DataArray, member_dim: str | None = None) -> str:
    """The dimension of an ensemble that is large enough to have a spread."""
    member = find_member_dim(ensemble, member_dim)
    if ensemble.sizes[member] < 2:
        raise ValueError(
            f"A spread needs at least two members, but {member!r} has {ensemble.sizes[member]}."
        )
    return member


def is_time(data: xr.DataArray, dim: Hashable) -> bool:
    """Whether a dimension is time, by its name, its CF attributes or its labels."""
    attrs = data[dim].attrs
    return (
        dim == "time"
        or (dim == "cycle" and "time" in data[dim].coords)  # an archive that plain xarray opened
        or attrs.get("axis") == "T"
        or attrs.get("standard_name") == "time"
        or data[dim].dtype.kind in "mM"
        or isinstance(data.indexes.get(dim), xr.CFTimeIndex)
    )


def spatial_dims(data: xr.DataArray) -> list[Hashable]:
    """`site` if it is there, else all but time, `realization` and the settings of a sweep."""
    if "site" in data.dims:
        return ["site"]
    return [
        dim
        for dim in data.dims
        if dim != "realization" and not is_time(data, dim) and "swept" not in data[dim].attrs
    ]


def chosen_dims(data: xr.DataArray, dim: Dims, default: Iterable[Hashable]) -> list[Hashable]:
    """The dimensions that `dim=` names, checked."""
    if dim is None:
        return list(default)
    dims: list[Hashable] = [dim] if isinstance(dim, str) else list(dim)
    for name in dims:
        if name not in data.dims:
            raise ValueError(
                f"There is no dimension {name!r} to reduce. {suggest(name, data.dims)}"
            )
    return dims


def matching_truth(estimate: xr.DataArray, truth: object, member: str | None) -> xr.DataArray:
    """The truth, refused unless subtracting it pairs like with like."""
    field = as_field("The truth", truth)
    if member is not None:
        if member in field.dims:
            raise ValueError(f"The truth has the ensemble dimension {member!r}; select one member.")
        field = field.drop_vars(member, errors="ignore")
    ours = set(spatial_dims(estimate)) - {member, *field.dims}
    theirs = set(spatial_dims(field)) - set(estimate.dims)
    if ours and theirs:
        raise ValueError(
            f"The estimate lies along {sorted(map(str, ours))} but the truth along "
            f"{sorted(map(str, theirs))}. Rename or interpolate one to match the other."
        )
    for dim in field.dims:
        if dim in estimate.coords and dim not in estimate.dims:
            raise ValueError(
                f"The estimate is at one {dim!r} but the truth has {field.sizes[dim]}. "
                f"Select the same one: truth.sel({dim}=estimate.{dim})."
            )
    require_same_labels(estimate, field, "the estimate and the truth")
    _require_same_positions(estimate, field)
    return field


def _require_same_positions(estimate: xr.DataArray, truth: xr.DataArray) -> None:
    """Stations and curvilinear grids are labelled by coordinates that xarray does not compare."""
    for name in set(estimate.coords) & set(truth.coords) - set(estimate.dims):
        ours, theirs = estimate.coords.variables[name], truth.coords.variables[name]
        comparable = ours.ndim and theirs.ndim and ours.chunks is None and theirs.chunks is None
        if comparable and not ours.broadcast_equals(theirs):
            raise ValueError(
                f"The coordinate {name!r} differs between the estimate and the truth. "
                "Put both on the same points, or drop it if it does not matter."
            )


def checked_weights(data: xr.DataArray, weights: object) -> xr.DataArray:
    """Weights that fit the data. Lazy weights are not computed to be checked."""
    field = as_field("weights", weights)
    foreign = sorted(map(str, set(field.dims) - set(data.dims)))
    if foreign:
        raise ValueError(f"The weights lie along {foreign}, which the data do not have.")
    require_same_labels(data, field, "the data and the weights")
    if field.chunks is None and not (np.isfinite(field) & (field >= 0)).all():
        raise ValueError("weights must be finite and not negative; give 0 to leave a point out.")
    return field


def average(
    data: xr.DataArray, dims: list[Hashable], weights: xr.DataArray | None, skipna: bool
) -> xr.DataArray:
    """The mean over `dims`. A point of weight zero is left out, whatever it holds."""
    if weights is None:
        return data.mean(dims, skipna=skipna) if dims else data
    weights = checked_weights(data, weights)
    return data.where(weights > 0, 0.0).weighted(weights).mean(dims, skipna=skipna)


def described(result: xr.DataArray, name: str, long_name: str, units: object) -> xr.DataArray:
    """The result under its own name, with none of its inputs' attributes."""
    result = result.copy(deep=False).rename(name)
    result.attrs = {"long_name": long_name} | ({} if units is None else {"units": units})
    result.encoding = {}
    return result


def run_variables(run: xr.Dataset) -> list[str]:
    """The names of the variables that a run estimated."""
    stems = [str(name).removesuffix("_mean") for name in run if str(name).endswith("_mean")]
    return [stem for stem in stems if f"{stem}_spread" in run]


def run_parts(run: xr.Dataset, variable: str, smoothed: bool = False) -> xr.Dataset:
    """A variable's mean, spread and, where the run has them, truth and RMSE. Land is NaN.

    With `smoothed`, they are the smoother's if the run has those.
    """
    if not isinstance(run, xr.Dataset):
        raise ValueError(f"This needs a run, which is a Dataset, not {type(run).__name__}.")
    if variable not in run_variables(run):
        raise ValueError(
            f"The run did not estimate {variable!r}. {suggest(variable, run_variables(run))}"
        )
    stem = f"{variable}_smoothed" if smoothed and f"{variable}_smoothed_mean" in run else variable
    owner = variable.removesuffix("_smoothed")
    names = {part: f"{stem}_{part}" for part in ("mean", "spread", "rmse")}
    names["truth"] = f"{owner}_truth"
    parts = {part: run[name] for part, name in names.items() if name in run}
    return xr.Dataset(
        {part: each if part == "rmse" else at_sea(each, run, owner) for part, each in parts.items()}
    )


def at_sea(data: xr.DataArray, run: xr.Dataset, variable: str) -> xr.DataArray:
    """The data with NaN on the land that the run stored for a variable."""
    mask = run.get(f"{variable}_mask")
    return data if mask is None else data.where(mask.astype(bool))
