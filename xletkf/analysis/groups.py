"""Which variables weigh the observations alike, and so share their transforms."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Domain
from xletkf.analysis.filters import LETKF, Filter
from xletkf.analysis.localization import Localization
from xletkf.core.geometry import Grid
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.labels import require_same_labels
from xletkf.core.units import convert
from xletkf.kernels.layout import NO_TAPER, RADIUS, SITE_SIZE, VERTICAL, VERTICAL_RADIUS, WINDOW

# For each coordinate that is localized vertically: whether it is a pressure, height or depth, and
# its units.
Vertical = dict[str, tuple[str | None, Any]]


@dataclass(frozen=True, eq=False)
class Group:
    """Variables whose points weigh the observations alike."""

    names: tuple[Hashable, ...]
    grid: Grid | None  # None if nothing is localized horizontally
    tapers: tuple[int, int]
    observed: tuple[str, ...] | None
    radii: dict[str, float]  # for the observations of some variables
    inputs: dict[int, xr.Variable]  # the height and the radii, by their place in a site
    sizes: dict[Hashable, int]  # the dimensions along which the transform changes
    curves: tuple[np.ndarray | None, ...] = (None, None)  # the tables of users' tapers
    spacing: tuple[float, ...] = ()  # of a lattice of transforms: horizontal, then any vertical
    static_weight: float = 0.0
    own: Filter | None = None  # a user's, in place of the LETKF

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


def _widened(length: Any, localization: Localization, extent: float) -> np.ndarray:
    values = np.asarray(length, float)
    if localization._taper == WINDOW:  # rounding must not push a point on the edge out
        return values * (1 + 1e-12) + 1e-13 * extent
    return values


def _radius(
    localization: Localization, domain: Domain, name: Hashable, extent: float
) -> xr.Variable:
    length: Any = localization._length
    if isinstance(length, xr.DataArray):
        data = domain.fields.dataset[name]
        if not set(length.dims) <= set(data.dims):
            raise ValueError(
                f"The radius varies along {length.dims}, but {name!r} has only {data.dims}."
            )
        require_same_labels(data, length, f"{name!r} and its radius")
    return xr.Variable(getattr(length, "dims", ()), _widened(length, localization, extent))


def _heights(domain: Domain, name: Hashable, label: str, vertical: Vertical) -> xr.Variable | None:
    """A variable's vertical coordinate, averaged over the members. A surface field has none."""
    member_dim = domain.fields.member_dim
    height = domain.variable(name) if label == name else domain.metadata.coordinate(name, label)
    if height is not None and label not in domain.derived:
        kind, units = kind_of_level(label, height), height.attrs.get("units")
    elif levels := domain.levels(name, label):
        height, kind, units = levels.field(domain.fields.dataset), levels.kind, levels.units
    else:
        return None
    if height.dtype.kind in "iuf" and member_dim in height.dims:
        height = height.astype(float).mean(member_dim, skipna=False)
    height = height.squeeze([dim for dim in height.dims if dim not in domain.variable(name).dims])
    height = height.compute()
    if height.dtype.kind not in "iuf" or (height.ndim < 2 and not np.isfinite(height).all()):
        raise ValueError(f"The vertical coordinate {label!r} must hold finite numbers.")
    if vertical.setdefault(label, (kind, units))[1] != units and units and vertical[label][1]:
        height = height.copy(data=convert(height.values, units, vertical[label][1]))
    return height.fillna(0)  # on land


def group_of(
    domain: Domain, name: Hashable, chosen: LETKF, grid: Grid | None, vertical: Vertical
) -> Group:
    """A variable's group, as yet by itself. Its vertical coordinate is noted in `vertical`."""
    tapers, inputs, radii = [NO_TAPER, NO_TAPER], {}, {}
    if chosen.localization is None or grid is None:
        grid = None
    else:
        extents = [np.abs(each.values).max() for each in grid.coordinates]
        extent, tapers[0] = max(*extents, grid.geometry._sphere_radius), chosen.localization._taper
        inputs[RADIUS] = _radius(chosen.localization, domain, name, extent)
        for kind, length in (chosen.radii or {}).items():
            radii[kind] = float(_widened(length, chosen.localization, extent))
    for label, localization in (chosen.vertical or {}).items():
        if (height := _heights(domain, name, label, vertical)) is not None:
            inputs[VERTICAL], tapers[1] = height, localization._taper
            inputs[VERTICAL_RADIUS] = _radius(
                localization, domain, name, np.abs(height.values).max()
            )
    varying = {dim for each in inputs.values() for dim in each.dims}.union(
        grid.sizes if grid else ()
    )
    if domain.fields.member_dim in varying:
        raise ValueError(f"The positions and radii of {name!r} must not vary with the member.")
    sizes = {dim: size for dim, size in domain.variable(name).sizes.items() if dim in varying}
    observed = None if chosen.observed is None else tuple(sorted(chosen.observed))
    localizations = chosen.localization, next(iter((chosen.vertical or {}).values()), None)
    curves = tuple(
        getattr(each, "_curve", None) if on else None
        for each, on in zip(localizations, tapers, strict=True)
    )
    # A field without levels has no vertical spacing.
    spacings = np.ravel(chosen.coarse if chosen.coarse and grid else []).astype(float).tolist()
    spacing = tuple(spacings[: 1 + (VERTICAL in inputs)])
    return Group(
        *((name,), grid, (tapers[0], tapers[1]), observed, radii, inputs, sizes, curves, spacing),
        static_weight=float(chosen.static_weight or 0),
        own=chosen if isinstance(chosen, Filter) else None,
    )


def join(groups: list[Group], new: Group) -> None:
    """Add a variable to the group that weighs observations as it does, or start one."""

    def key(group: Group) -> tuple[Any, ...]:
        geometry = group.grid and group.grid.geometry
        curves = [None if each is None else each.tobytes() for each in group.curves]
        return (
            group.tapers,
            curves,
            group.observed,
            group.radii,
            group.sizes,
            group.spacing,
            group.static_weight,
            id(group.own),
            geometry,
        )

    for index, group in enumerate(groups):
        if key(group) == key(new) and all(v.equals(new.inputs[i]) for i, v in group.inputs.items()):
            groups[index] = replace(group, names=group.names + new.names)
            return
    groups.append(new)
