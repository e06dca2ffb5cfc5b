"""Which geometry a variable has."""

from __future__ import annotations

import re
from collections.abc import Mapping

import xarray as xr

from xletkf.geometry.grid import Geometry, Grid
from xletkf.geometry.ring import Ring
from xletkf.geometry.sphere import Sphere
from xletkf.labels import LATITUDE_NAMES, LONGITUDE_NAMES

Geometries = Geometry | Mapping[str, Geometry] | None


def _find(data: xr.DataArray, names: tuple[str, ...], direction: str) -> str | None:
    """The coordinate that CF's attributes, or else its name, mark as latitude or longitude."""
    varying = {str(name): each for name, each in data.coords.variables.items() if each.ndim}
    for name, coordinate in varying.items():
        units = str(coordinate.attrs.get("units", "")).lower()
        if coordinate.attrs.get("standard_name") == names[-1]:
            return name
        if re.fullmatch(f"degrees?_?({direction}|{direction[0]})", units):
            return name
    return next((name for name in varying if name.lower() in names), None)


def _infer(data: xr.DataArray) -> Geometry | None:
    lat, lon = _find(data, LATITUDE_NAMES, "north"), _find(data, LONGITUDE_NAMES, "east")
    if lat and lon:
        return Sphere(lat, lon)
    return Ring() if "site" in data.dims else None


def grid_of(data: xr.DataArray, geometry: Geometries) -> Grid | None:
    """A variable's grid, or None if it has none of the geometry's coordinates."""
    chosen = geometry.get(str(data.name)) if isinstance(geometry, Mapping) else geometry
    if not isinstance(chosen, Geometry | None):
        raise ValueError(f"geometry must be a Ring, a Cartesian or a Sphere, not {chosen!r}.")
    if chosen is None:
        chosen = _infer(data)
        return None if chosen is None else Grid.on(data, chosen)
    lacking = [name for name in chosen._names if name not in data.coords and name not in data.dims]
    if not lacking:
        grid = Grid.on(data, chosen)
        return grid if grid.sizes else None
    own = _infer(data)
    if isinstance(chosen, Sphere) and isinstance(own, Sphere):  # a staggered or coarser grid
        return Grid.on(data, own)
    if len(lacking) == len(chosen._names):
        return None
    raise ValueError(
        f"{data.name!r} lacks the coordinate {lacking[0]!r} of {chosen}. For variables on "
        "different grids, pass a geometry for each: geometry={name: ..., ...}."
    )
