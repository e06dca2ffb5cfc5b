"""Finding dimensions and coordinates, and comparing labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TypeVar

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

DEFAULT_NAME = "state"  # of a DataArray that has none
HIDDEN = "xletkf_hidden"  # marks a model's own state, which is carried and never analysed
LATITUDE_NAMES = ("lat", "latitude")
LONGITUDE_NAMES = ("lon", "long", "longitude")


def find_member_dim(data: xr.DataArray | xr.Dataset, member_dim: str | None = None) -> str:
    """The ensemble dimension: `member_dim`, or `member`, or CF's `realization`."""
    if member_dim is not None:
        if member_dim not in data.dims:
            raise ValueError(
                f"member_dim={member_dim!r} is not a dimension. {suggest(member_dim, data.dims)}"
            )
        return member_dim
    if "member" in data.dims:
        return "member"
    for coordinate in data.coords.variables.values():
        if coordinate.ndim == 1 and coordinate.attrs.get("standard_name") == "realization":
            return str(coordinate.dims[0])
    raise ValueError(
        f"The ensemble has no 'member' dimension; its dimensions are {list(data.dims)}. "
        "Rename the ensemble dimension, or pass member_dim=."
    )


def member_dim_if_any(data: xr.DataArray | xr.Dataset, member_dim: str | None = None) -> str | None:
    """The ensemble dimension, or None for a single estimate."""
    try:
        return find_member_dim(data, member_dim)
    except ValueError:
        if member_dim is not None:
            raise
        return None


def dims_of_one_member(dataset: xr.Dataset, name: Hashable) -> list[Hashable]:
    """The dimensions along which a variable varies within one member, or one lone state."""
    member_dim = member_dim_if_any(dataset)
    sizes = dataset.variables[name].sizes
    return [dim for dim, size in sizes.items() if dim != member_dim and size > 1]


def require_same_labels(
    first: xr.DataArray | xr.Dataset, second: xr.DataArray | xr.Dataset, what: str
) -> None:
    """Refuse two objects whose shared dimensions differ in length, labels or order."""
    for dim in (dim for dim in first.dims if dim in second.dims):
        if first.sizes[dim] != second.sizes[dim]:
            difference = f"{first.sizes[dim]} entries against {second.sizes[dim]}"
        elif dim in first.coords and dim in second.coords:
            ours, theirs = (each.coords.variables[dim].values for each in (first, second))
            if np.array_equal(ours, theirs):
                continue
            at = int(np.argmax(ours.astype(object) != theirs.astype(object)))
            difference = f"{ours[at]} against {theirs[at]} at position {at}"
        else:
            continue
        raise ValueError(
            f"The labels of {what} do not match along {dim!r}: {difference}. "
            "Select or assign the same labels, in the same order."
        )


def match_name(name: Hashable, names: Iterable[Hashable]) -> Hashable | None:
    """The entry of `names` that means `name`: itself, in another case, or lat for latitude."""
    names = list(names)
    if name in names:
        return name
    lowered = str(name).lower()
    spellings = next((s for s in (LATITUDE_NAMES, LONGITUDE_NAMES) if lowered in s), (lowered,))
    return next((each for each in names if str(each).lower() in spellings), None)


def declared(variable: xr.Variable, key: str) -> str:
    """A CF attribute that names other variables, which xarray may have moved to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def coordinate_of(data: xr.DataArray, name: Hashable) -> xr.Variable:
    """A coordinate of the data. A dimension without one counts from zero."""
    if name in data.coords:
        return data.coords.variables[name].to_base_variable()
    return xr.Variable((name,), np.arange(data.sizes[name]))
