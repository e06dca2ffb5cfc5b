"""Which filter and which grid each variable has, and which variables share their transforms."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.fields import Fields, check_decoded
from xletkf.errors import suggest, warn
from xletkf.filters import LETKF, Method
from xletkf.geometry import Geometries, Geometry, Grid, grid_of
from xletkf.kernels.layout import (
    NEUTRAL_TREATMENT,
    NO_TAPER,
    RADIUS,
    SITE_SIZE,
    VERTICAL,
    VERTICAL_RADIUS,
    WINDOW,
)
from xletkf.labels import coordinate_of, require_same_labels
from xletkf.localization import Localization

GEOMETRY_HINT = (
    "Pass geometry=Ring(dim), Cartesian((x, y)) or Sphere(lat, lon), or a mapping with one for "
    "each variable."
)


@dataclass(frozen=True, eq=False)
class Group:
    """Variables whose points weigh the observations alike."""

    names: tuple[Hashable, ...]
    grid: Grid | None  # None if nothing is localized horizontally
    tapers: tuple[int, int]
    observed: tuple[str, ...] | None
    inputs: dict[int, xr.Variable]  # the height and the radii, by their place in a site
    sizes: dict[Hashable, int]  # the dimensions along which the transform changes

    def sites(self, sizes: dict[Hashable, int], region: Mapping[Hashable, slice]) -> np.ndarray:
        """The kernels' `[SITE_SIZE, point]` table for a region of the grid with these sizes."""

        def spread_out(variable: xr.Variable) -> np.ndarray:
            part = variable.isel(region, missing_dims="ignore") if region else variable
            missing = {dim: 1 for dim in sizes if dim not in part.dims}
            return part.set_dims({**missing, **part.sizes}).transpose(*sizes).values

        table = np.zeros((SITE_SIZE, *sizes.values()))
        if self.grid is not None:
            axes = self.grid.geometry._embed([spread_out(each) for each in self.grid.coordinates])
            for index, axis in enumerate(axes):
                table[index] = axis
        for index, variable in self.inputs.items():
            table[index] = spread_out(variable)
        return table.reshape(SITE_SIZE, -1)


@dataclass(frozen=True, eq=False)
class Plan:
    """A method, checked against an ensemble."""

    fields: Fields
    filters: dict[Hashable, LETKF]
    treatments: dict[Hashable, dict[str, float]]  # for each variable that has a filter
    grids: dict[Hashable, Grid | None]  # for each variable with members
    groups: list[Group]
    vertical: list[str]  # the coordinates that are localized vertically

    def treatment(self, name: Hashable) -> dict[str, float]:
        return self.treatments.get(name, NEUTRAL_TREATMENT)

    def adapts(self, name: Hashable) -> bool:
        return self.treatment(name)["adaptive_std"] > 0


def make_plan(fields: Fields, method: Method, geometry: Geometries, observed: set[str]) -> Plan:
    """Resolve the user's settings. `observed` names the variables that are interpolated."""
    filters = _filters_by_name(fields, method)
    dataset = _with_positions(fields, geometry)
    needed = [name for name in fields.names if name in filters or name in observed]
    arrays = {name: dataset[name] for name in needed}
    localized = {name for name, each in filters.items() if each.localization is not None}
    grids = {
        name: grid_of(array, geometry) if name in localized | observed else None
        for name, array in arrays.items()
    }
    _check_one_space([grid for grid in grids.values() if grid is not None])
    for name in localized:
        if grids[name] is None:
            _check_global(fields, name, any(grids.values()) and isinstance(method, LETKF))
    groups: list[Group] = []
    for name, each in filters.items():
        _join(groups, _group_of(arrays[name], each, grids[name], fields.member_dim))
    treatments = {name: each._treatment() for name, each in filters.items()}
    return Plan(fields, filters, treatments, grids, groups, _vertical_names(dataset, filters))


def _filters_by_name(fields: Fields, method: Method) -> dict[Hashable, LETKF]:
    variables = fields.dataset.variables
    if isinstance(method, LETKF):
        method = dict.fromkeys(
            (n for n in fields.names if variables[n].dtype.kind in "iuf"), method
        )
    if not isinstance(method, Mapping) or not all(isinstance(f, LETKF) for f in method.values()):
        raise ValueError(
            f"The method must be an LETKF, or a mapping from variables to them, not {method!r}."
        )
    if not method:
        raise ValueError("There is nothing to analyse: no variable with members has a filter.")
    for name in method:
        if name not in fields.dataset.data_vars:
            raise ValueError(
                f"The method has a filter for the unknown variable {name!r}. "
                + suggest(name, fields.names)
            )
        if name not in fields.names:
            raise ValueError(
                f"{name!r} has a filter but no {fields.member_dim!r} dimension. "
                "To estimate it, give each member its own value."
            )
        check_decoded(name, variables[name])
    return {name: method[name] for name in fields.names if name in method}


def _with_positions(fields: Fields, geometry: Geometries) -> xr.Dataset:
    """The Dataset, with positions that were saved as data turned into coordinates."""
    if isinstance(geometry, Mapping):
        for name in geometry.keys() - set(fields.names):
            raise ValueError(
                f"There is a geometry for the unknown variable {name!r}. "
                + suggest(name, fields.names)
            )
    given = geometry.values() if isinstance(geometry, Mapping) else [geometry]
    names = {name for each in given if isinstance(each, Geometry) for name in each._names}
    for name in names - set(fields.dataset.variables) - set(fields.dataset.dims):
        if not any(each._sphere_radius for each in given if each is not None):
            known = [*fields.dataset.dims, *fields.dataset.coords]
            raise ValueError(
                f"The ensemble lacks the geometry's coordinate {name!r}. "
                + suggest(name, set(known))
            )
    positions = [name for name in fields.dataset.data_vars if name in names - set(fields.names)]
    return fields.dataset.set_coords(positions) if positions else fields.dataset


def _check_one_space(grids: list[Grid]) -> None:
    for grid in grids[1:]:
        same_kind = grid.geometry._sphere_radius == grids[0].geometry._sphere_radius
        same_axes = len(grid.coordinates) == len(grids[0].coordinates)
        if not (same_kind and same_axes and np.allclose(grid.periods, grids[0].periods)):
            raise ValueError(
                f"{grids[0].geometry} and {grid.geometry} are not one space: grids may differ, "
                f"but not in kind or period (here {grids[0].periods} and {grid.periods})."
            )


def _check_global(fields: Fields, name: Hashable, may_be_global: bool) -> None:
    """A localized variable with no grid is a global parameter, or else a mistake."""
    dims = [dim for dim, size in fields.sizes_of(name).items() if size > 1]
    if dims and not may_be_global:
        raise ValueError(f"The geometry of {name!r}, along {dims}, is unknown. {GEOMETRY_HINT}")
    if dims:
        warn(
            f"{name!r}, along {dims}, has no position, so it sees every observation. "
            f"If that is meant, give it a filter with no localization. If not: {GEOMETRY_HINT}"
        )


def _vertical_names(dataset: xr.Dataset, filters: dict[Hashable, LETKF]) -> list[str]:
    names = sorted({name for each in filters.values() for name in each.vertical or ()})
    known = {*dataset.coords, *dataset.dims}
    for name in set(names) - known:
        raise ValueError(
            f"The vertical coordinate {name!r} is not a coordinate of the ensemble. "
            + suggest(name, sorted(known, key=str))
        )
    return names


def _radius(localization: Localization, data: xr.DataArray, extent: float) -> xr.Variable:
    length: Any = localization._length
    if isinstance(length, xr.DataArray):
        if not set(length.dims) <= set(data.dims):
            raise ValueError(
                f"The radius varies along {length.dims}, but {data.name!r} has only {data.dims}."
            )
        require_same_labels(data, length, f"{data.name!r} and its radius")
    values = np.asarray(length, float)
    if localization._taper == WINDOW:  # rounding must not push a point on the edge out
        values = values * (1 + 1e-12) + 1e-13 * extent
    return xr.Variable(getattr(length, "dims", ()), values)


def _group_of(data: xr.DataArray, chosen: LETKF, grid: Grid | None, member_dim: str) -> Group:
    tapers, inputs = [NO_TAPER, NO_TAPER], {}
    if chosen.localization is None or grid is None:
        grid = None
    else:
        extents = [np.abs(each.values).max() for each in grid.coordinates]
        tapers[0] = chosen.localization._taper
        inputs[RADIUS] = _radius(
            chosen.localization, data, max(*extents, grid.geometry._sphere_radius)
        )
    for name, localization in (chosen.vertical or {}).items():
        if name in data.coords or name in data.dims:  # a surface field has no height
            inputs[VERTICAL] = height = coordinate_of(data, name).compute()
            if height.dtype.kind not in "iuf" or not np.isfinite(height.values).all():
                raise ValueError(f"The vertical coordinate {name!r} must hold finite numbers.")
            tapers[1] = localization._taper
            inputs[VERTICAL_RADIUS] = _radius(localization, data, np.abs(height.values).max())
    varying = {dim for each in inputs.values() for dim in each.dims} | set(
        grid.sizes if grid else ()
    )
    if member_dim in varying:
        raise ValueError(f"The positions and radii of {data.name!r} must not vary with the member.")
    sizes = {dim: size for dim, size in data.sizes.items() if dim in varying}
    observed = None if chosen.observed is None else tuple(sorted(chosen.observed))
    return Group((data.name,), grid, (tapers[0], tapers[1]), observed, inputs, sizes)


def _join(groups: list[Group], new: Group) -> None:
    """Add a variable to the group that weighs observations as it does, or start one."""

    def key(group: Group) -> tuple[Any, ...]:
        return group.tapers, group.observed, group.sizes, group.grid and group.grid.geometry

    for index, group in enumerate(groups):
        if key(group) == key(new) and all(v.equals(new.inputs[i]) for i, v in group.inputs.items()):
            groups[index] = replace(group, names=group.names + new.names)
            return
    groups.append(new)
