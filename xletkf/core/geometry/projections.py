"""Rotated and projected grids, as their CF `grid_mapping` describes them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.geometry.conventions import MAPPED_AXES
from xletkf.core.geometry.corners import Corners, along_axis
from xletkf.core.geometry.grid import Grid
from xletkf.core.geometry.metadata import Metadata, Variables
from xletkf.core.geometry.sphere import Sphere, bilinear
from xletkf.core.labels import declared
from xletkf.core.units import convert

_ROTATED = "rotated_latitude_longitude"


@dataclass(frozen=True, eq=False)
class Projection:
    """Interpolates in the axes in which the grid is regular."""

    to_earth: Any  # a pyproj.Transformer
    x: xr.Variable
    y: xr.Variable
    rotated: bool

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Corners:
        x, y = self.to_earth.transform(lon.tolist(), lat.tolist(), direction="INVERSE")
        # What a projection cannot show lies outside, and is not a missing position.
        x, y = (np.where(np.isinf(each), 1e30, each) for each in (x, y))
        if self.rotated:
            return bilinear(self.y, self.x, y, x)
        rows = along_axis(self.y.dims[0], self.y.values, y)
        return rows * along_axis(self.x.dims[0], self.x.values, x)


def mapped_grid(metadata: Metadata, name: Hashable, axes: tuple[str, str] | None) -> Grid | None:
    """The grid that a variable's mapping gives, if it needs one. `axes` claim to be geographic."""
    variables = metadata.beside(name)
    label = (declared(metadata.variables[name], "grid_mapping").split() or [""])[0].rstrip(":")
    if not label:
        return None
    fitting = {k: v for k, v in variables.items() if v.ndim == 1 and metadata.fits(v, name)}
    x, y = (_axis(fitting, *MAPPED_AXES[each], axis=each.upper()) for each in "xy")
    if label not in variables:
        if axes is None and x and y:
            raise ValueError(
                f"The grid_mapping of {name!r} names {label!r}, which is absent. Keep that "
                "variable in the ensemble, or pass grid= or geometry=."
            )
        return None
    attrs = variables[label].attrs
    rotated = attrs.get("grid_mapping_name") == _ROTATED
    if axes is not None and (not x or not y or {x, y} == set(axes)):
        if rotated:
            raise ValueError(
                f"{name!r} has the rotated pole {label!r}, but its axes {' and '.join(axes)} claim "
                "to be geographic. Give them the standard names grid_latitude and grid_longitude, "
                "or remove the grid_mapping."
            )
        return None
    if not x or not y or (axes is not None and not rotated):
        return None
    to_earth, *native = _transformer(label, attrs, fitting[x], fitting[y])
    across, along = xr.broadcast(*map(xr.DataArray, native[::-1]))
    lon, lat = to_earth.transform(along.values, across.values)
    lat, lon = (xr.Variable(across.dims, np.where(np.isinf(v), np.nan, v)) for v in (lat, lon))
    if lat.isnull().all():
        raise ValueError(f"The grid_mapping {label!r} puts no point of {name!r} on the Earth.")
    regular = native[0].dims != native[1].dims
    return replace(
        Grid.of(Sphere(f"{y} by {label}", f"{x} by {label}"), [lat, lon], gaps=True),
        interpolator=Projection(to_earth, native[0], native[1], rotated) if regular else None,
        origin=f"{y}, {x}, converted by its grid_mapping {label}",
    )


def _axis(
    variables: Variables, standard: tuple[str, ...], usual: tuple[str, ...], axis: str
) -> str | None:
    found = [key for key, v in variables.items() if v.attrs.get("standard_name") in standard]
    found += [key for key, each in variables.items() if each.attrs.get("axis") == axis]
    return next(iter([*found, *(key for key in usual if key in variables)]), None)


def _transformer(
    label: str, attrs: dict[Any, Any], x: xr.Variable, y: xr.Variable
) -> tuple[Any, xr.Variable, xr.Variable]:
    """The way to longitude and latitude, and the axes in the units that it takes."""
    import pyproj

    try:
        crs = pyproj.CRS.from_cf(dict(attrs))
        to_earth = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The grid_mapping {label!r} cannot be read: it lacks or misstates {error}. Add the "
            "true latitudes and longitudes, or pass geometry=."
        ) from None

    def in_own_units(axis: xr.Variable) -> xr.Variable:
        values, units = axis.values.astype(float), str(axis.attrs.get("units", ""))
        if units.startswith("rad"):  # a satellite's angles of view, or a rotated grid's
            values *= float(attrs.get("perspective_point_height", 180 / np.pi))
        elif units and crs.is_projected:
            values = convert(values, units, "m") / crs.axis_info[0].unit_conversion_factor
        return xr.Variable(axis.dims, values)

    return to_earth, in_own_units(x), in_own_units(y)
