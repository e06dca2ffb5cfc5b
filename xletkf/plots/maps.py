"""What makes a field a map: its horizontal axes, their proportions, and the observations on it."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xletkf.core.geometry.angles import role_of, says_radians
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.labels import match_name
from xletkf.core.reducing import is_time, spatial_dims

ACROSS = ("x", "lon", "long", "longitude", "easting")
_MOST_OBLONG = 5.0  # beyond this it is a section, which is stretched


def _coordinate(data: xr.DataArray | xr.Dataset, role: str, along: set[Hashable]) -> Hashable:
    variables = data.coords.variables
    fitting = (name for name, each in variables.items() if each.ndim and set(each.dims) <= along)
    found = (name for name in fitting if role_of(name, variables[name]) == role)
    return max(found, key=lambda name: variables[name].ndim, default=None)  # not a nominal axis


def horizontal_names(data: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The coordinates that run east and north, if the data have such."""
    along = set(spatial_dims(data))
    x, y = (_coordinate(data, role, along) for role in ("longitude", "latitude"))
    if x is None or y is None:
        named = [name for name in (*data.coords, *data.dims) if data[name].ndim]
        x, y = (match_name(name, named) for name in "xy")
    return None if x is None or y is None else (x, y)


def drawn_dims(data: xr.DataArray) -> list[Hashable]:
    """The one or two dimensions of space that a plot shows. The others are levels."""
    dims, names = spatial_dims(data), horizontal_names(data)
    if names is not None:
        return [dim for dim in dims if any(dim in data[name].dims for name in names)][-2:]
    flat = [dim for dim in dims if not kind_of_level(dim, data[dim].variable)]
    return (flat if len(flat) > 1 else dims)[-2:]


def map_axes(data: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The horizontal coordinates, unless they leave out a dimension or would tear the mesh."""
    names = horizontal_names(data)
    if names is None or {dim for name in names for dim in data[name].dims} != set(data.dims):
        return None
    across, up = (data[name].values for name in names)
    if across.ndim == up.ndim == 2:
        if not (np.isfinite(across).all() and np.isfinite(up).all()):
            return None
        steps = (np.abs(np.diff(across, axis=axis)).max(initial=0) for axis in (0, 1))
        if role_of(names[0], data[names[0]].variable) and max(steps) > 180:
            return None
    return names


def aspect(data: xr.DataArray, x: Hashable, y: Hashable) -> float | None:
    """The width of a map over its height, or None if its axes do not measure the same."""
    across, up = data[x], data[y]
    if any(name in data.dims and is_time(data, name) for name in (x, y)):
        return None
    if not {across.dtype.kind, up.dtype.kind} <= set("iuf"):
        return None
    units = [each.attrs.get("units") for each in (across, up)]
    if (role_of(x, across.variable), role_of(y, up.variable)) == ("longitude", "latitude"):
        middle = float(up.min() + up.max()) / 2
        shrinking = math.cos(middle if says_radians(up.variable) else math.radians(middle))
    elif units[0] == units[1] and (units[0] or str(x).lower() in ACROSS):
        shrinking = 1.0
    else:
        return None
    width, height = (_extent(each, data.ndim) for each in (across, up))
    ratio = shrinking * width / height if height else 0.0
    return ratio if 1 / _MOST_OBLONG <= ratio <= _MOST_OBLONG else None


def _extent(coordinate: xr.DataArray, dims: int) -> float:
    """From edge to edge."""
    cells = coordinate.size / (coordinate.size - 1 or 1) if coordinate.ndim < dims else 1
    return float(coordinate.max() - coordinate.min()) * cells


def is_mesh(data: xr.DataArray) -> bool:
    """Whether points in a row fill a plane. A transect does not."""
    steps = (np.diff(data[name].values) for name in map_axes(data) or ())
    return not all((each >= 0).all() or (each <= 0).all() for each in steps)


def frame(ratio: float | None, width: int, height: int) -> tuple[int, int]:
    """The largest frame of these proportions that fits."""
    if ratio is None:
        return width, height
    return round(min(width, height * ratio)), round(min(height, width / ratio))
