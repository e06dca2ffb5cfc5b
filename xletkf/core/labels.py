"""Finding dimensions and coordinates, and comparing labels."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.times.kinds import as_times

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


def in_order_of(given: Any, owners: Mapping[Hashable, xr.Dataset | xr.DataArray], what: str) -> Any:
    """The plain array of a DataArray, DataFrame or Series, in the order of its owners' labels.

    `owners` has, for each axis in turn, a dimension and the object to which its entries belong.
    Labels in another order are aligned, and other labels are refused. What has none, or is of
    the wrong shape, is left as it is.
    """
    if isinstance(given, xr.DataArray):
        given = given.transpose(*owners)
        along = [_labels_along(given, dim) for dim in given.dims]
        values = given.data
    elif isinstance(given, pd.DataFrame | pd.Series):
        along = [_labels_of_index(index) for index in given.axes]
        values = given.to_numpy(float, na_value=np.nan)
    else:
        return given
    if values.ndim == len(owners):
        for axis, ((dim, owner), labels) in enumerate(zip(owners.items(), along, strict=True)):
            if values.shape[axis] == owner.sizes[dim]:
                values = values[(slice(None),) * axis + (_order(owner, dim, labels, what),)]
    return values


def places_along(data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """0, 1, 2, ... along `obs`, with a dimension's labels, for `in_order_of` to sort."""
    labels = {name: ("obs", each) for name, each in _labels_along(data, dim).items()}
    return xr.DataArray(np.arange(data.sizes[dim]), labels, "obs")


def _labels_along(data: xr.Dataset | xr.DataArray, dim: Hashable) -> dict[Hashable, np.ndarray]:
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    return {name: each.values for name, each in variables.items() if each.dims == (dim,)}


def _labels_of_index(index: pd.Index) -> dict[Hashable, np.ndarray]:
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return {}
    return {name: index.get_level_values(n).to_numpy() for n, name in enumerate(index.names)}


def _comparable(labels: np.ndarray) -> np.ndarray:
    """Dates as naive UTC, and floats at the precision that any file keeps."""
    labels = as_times(labels)
    if labels.dtype.kind in "Mm":
        return labels.astype(f"{labels.dtype.kind}8[us]")
    with np.errstate(over="ignore"):
        return labels.astype(np.float32) if labels.dtype.kind == "f" else labels


def _order(owner: Any, dim: Hashable, labels: dict[Hashable, np.ndarray], what: str) -> Any:
    """Where each of the owner's entries is among those with these labels."""
    if not labels:
        return slice(None)
    known, pairs = _labels_along(owner, dim), {}
    for name, theirs in labels.items():
        if (own := name if name in known else _meant(known, dim, theirs)) is not None:
            pairs[own] = _comparable(known[own]), _comparable(theirs)
    if all(pd.Index(ours).equals(pd.Index(theirs)) for ours, theirs in pairs.values()):
        return slice(None)
    ours, theirs = (pd.MultiIndex.from_arrays(side) for side in zip(*pairs.values(), strict=True))
    order = theirs.get_indexer(ours) if theirs.is_unique and ours.is_unique else None
    if order is not None and (order >= 0).all():
        return order
    if dim not in pairs and not all(set(a) == set(b) for a, b in pairs.values()):
        # Other coordinates, such as those of the nearest cells, need not be meant as labels.
        texts = [name for name, (each, _) in pairs.items() if each.dtype.kind in "OSU"]
        if not texts:
            return slice(None)
        if len(texts) < len(pairs):
            return _order(owner, dim, {name: pairs[name][1] for name in texts}, what)
    at = int(np.argmax(ours != theirs) if order is None else np.argmin(order))
    raise ValueError(
        f"The labels of {what} do not match along {dim!r}: {', '.join(map(repr, pairs))} is "
        f"{', '.join(map(str, ours[at]))} against {', '.join(map(str, theirs[at]))} at position "
        f"{at}. Select or assign the same labels, in the same order."
    )


def _meant(known: dict[Hashable, np.ndarray], dim: Hashable, labels: np.ndarray) -> Hashable | None:
    """The column that labels without its name stand for. Numbers can only be the index."""
    theirs = pd.Index(_comparable(labels))
    numeric = labels.dtype.kind in "iuf"
    index = dim if dim in known and (known[dim].dtype.kind in "iuf") == numeric else None
    shared = {name: theirs.isin(_comparable(each)).sum() for name, each in known.items()}
    best = max(shared, key=lambda name: (shared[name], name == dim), default=None)
    return best if shared.get(best) and not numeric else index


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
