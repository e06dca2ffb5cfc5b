"""Where a variable lies: the one home of that question.

A geometry that the user names comes first. Then come the variable's `coordinates`, its
`grid_mapping`, the attributes of other variables, and last their names.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest, warn
from xletkf.core.geometry import angles, conventions
from xletkf.core.geometry.conventions import POINT_OF_DIM, POINT_OF_POSITION, POSITION_WORD, letter
from xletkf.core.geometry.grid import Geometry, Grid
from xletkf.core.geometry.meshes import Mesh
from xletkf.core.geometry.metadata import Metadata, Variables
from xletkf.core.geometry.projections import check_mapping, mapped_grid
from xletkf.core.geometry.ring import Ring
from xletkf.core.geometry.sphere import Sphere
from xletkf.core.labels import declared, match_name
from xletkf.core.quantities import component_of

Geometries = Geometry | Mapping[str, Geometry] | None


def grid_of(data: xr.DataArray, geometry: Geometries) -> Grid | None:
    """An array's grid, or None if it has none of the geometry's coordinates."""
    chosen = geometry.get(str(data.name)) if isinstance(geometry, Mapping) else geometry
    return locate(*Metadata.of(data), chosen)


def locate(
    metadata: Metadata, name: Hashable, geometry: Geometry | None, geographic: bool = True
) -> Grid | None:
    """A variable's grid, or None if it has no position.

    Unless it is to be `geographic`, only coordinates are searched and nothing is converted: the
    observations then give their positions along the variable's own dimensions.
    """
    if not isinstance(geometry, Geometry | None):
        raise ValueError(
            f"geometry must be a Ring, a Cartesian, a Sphere or another Geometry, not {geometry!r}."
        )
    if geometry is None:
        own = _on_earth(metadata, name, geographic)
        return own or (
            locate(metadata, name, Ring()) if "site" in metadata.sizes_of(name) else None
        )
    found: dict[str, Any] = {label: metadata.coordinate(name, label) for label in geometry._names}
    lacking = [label for label, each in found.items() if each is None]
    if not lacking:
        grid = _named(metadata, name, geometry, found, geographic)
        return grid if grid.sizes else None
    if isinstance(geometry, Sphere) and (own := _on_earth(metadata, name, geographic)):
        return own  # a staggered or coarser grid
    if len(lacking) == len(found):
        return None
    raise ValueError(
        f"{name!r} lacks the coordinate {lacking[0]!r} of {geometry}. For variables on "
        "different grids, pass a geometry for each: geometry={name: ..., ...}."
    )


def require_names(metadata: Metadata, geometry: Geometry) -> None:
    """Refuse a geometry whose coordinates are nowhere. `Sphere()` stands for any on the Earth."""
    known = {*metadata.beside(), *metadata.dataset.dims}
    for label in geometry._names:
        if label not in known and not (isinstance(geometry, Sphere) and _is_plain(label)):
            raise ValueError(
                f"The ensemble lacks the geometry's coordinate {label!r}. "
                f"{suggest(label, sorted(map(str, known)))} If it is in another file, pass grid=."
            )


def point_of(name: Hashable, variable: xr.Variable) -> str:
    """Which of a cell's staggered points a variable lies on: "t", "u" or "v"."""
    told = [letter(POINT_OF_POSITION, each) for each in declared(variable, "coordinates").split()]
    told += [letter(POINT_OF_DIM, dim) for dim in variable.dims]
    letters = set(filter(None, told))
    if len(letters) == 1:
        return letters.pop()
    return {"x": "u", "y": "v"}.get(component_of(name, variable, surely=True) or "", "t")


def _is_plain(label: str) -> bool:
    return match_name(label, ("lat", "lon")) is not None


def _named(
    metadata: Metadata, name: Hashable, geometry: Geometry, found: Variables, geographic: bool
) -> Grid:
    coordinates = []
    for label, each in found.items():
        if (same := metadata.shared(each)) is None:
            raise ValueError(f"The position {label!r} must not vary with the member.")
        coordinates.append(same)
    if not isinstance(geometry, Sphere):
        return Grid.of(geometry, coordinates)
    if geographic and any(itertools.starmap(angles.is_rotated, found.items())):
        return _mapped(metadata, name) or _refuse_rotated(name, geometry._names)
    return _on_sphere(metadata, name, (geometry.lat, geometry.lon), "as named")


def _on_earth(metadata: Metadata, name: Hashable, geographic: bool) -> Grid | None:
    variable, variables = metadata.variables[name], metadata.beside(name)
    searched = variables if geographic else metadata.dataset.coords.variables
    roles = {
        key: role
        for key, each in searched.items()
        if each.ndim and key != name and metadata.fits(each, name)
        if (role := angles.role_of(key, each)) and metadata.shared(each) is not None
    }
    listed = declared(variable, "coordinates").split()
    pair = _best_pair(metadata, name, {key: roles[key] for key in listed if key in roles})
    reason = "by its coordinates attribute"
    if pair is None or _are_axes(variables, pair):
        pair, reason = _best_pair(metadata, name, roles), ""
    if geographic and (pair is None or _are_axes(variables, pair)):
        if mapped := _mapped(metadata, name, pair):
            return mapped
        _check_axes(metadata, name, pair, [key for key in listed if key not in variables])
    if pair is None:
        return _on_faces(metadata, name) if geographic else None
    if not reason:
        marked = angles.declared_role(pair[0], variables[pair[0]])
        reason = "by their attributes" if marked else "by their names"
    grid = _on_sphere(metadata, name, pair, reason)
    if geographic and declared(variable, "grid_mapping"):
        check_mapping(metadata, name, grid)
    return grid


def _are_axes(variables: Variables, pair: tuple[str, str]) -> bool:
    lat, lon = (variables[key].squeeze().dims for key in pair)
    return len(lat) <= 1 and len(lon) <= 1 and not set(lat) & set(lon)


def _best_pair(metadata: Metadata, name: Hashable, roles: dict[Any, str]) -> tuple[str, str] | None:
    variables = metadata.beside(name)
    lats, lons = ([key for key in roles if roles[key] == r] for r in ("latitude", "longitude"))
    pairs = list(itertools.product(lats, lons))
    if len(pairs) < 2:
        return pairs[0] if pairs else None
    point = point_of(name, metadata.variables[name])

    def merit(pair: tuple[str, str]) -> tuple[Any, ...]:
        lat, lon = ({*variables[key].squeeze().dims} - {metadata.member_dim} for key in pair)
        theirs = letter(POINT_OF_POSITION, pair[0])
        # NEMO's mesh has positions for every point, of which the centres serve by default.
        by_point = theirs == point != "t" or -(pair[0].startswith("gphi") and theirs != point)
        return (
            len(lat | lon),
            min(len(lat), len(lon)),
            len({POSITION_WORD.sub("", key).lower() for key in pair}) == 1,
            by_point,
            sum(angles.declared_role(key, variables[key]) is not None for key in pair),
        )

    best = max(map(merit, pairs))
    first, *rivals = (pair for pair in pairs if merit(pair) == best)
    for rival in rivals:
        for ours, theirs in zip(first, rival, strict=True):
            if (abs((variables[ours] - variables[theirs] + 180) % 360 - 180) > 1e-4).any():
                raise ValueError(
                    f"{name!r} could lie at {', '.join(first)} or at {', '.join(rival)}. Name one "
                    "pair in its coordinates attribute, or pass geometry=Sphere(lat, lon)."
                )
    return first


def _check_axes(
    metadata: Metadata, name: Hashable, pair: tuple[str, str] | None, absent: list[str]
) -> None:
    """Axes in degrees may be nominal, and stand in for true positions that are not at hand."""
    absent = [key for key in absent if angles.role_of(key) and not _is_plain(key)]
    if absent and (pair is not None or "site" not in metadata.sizes_of(name)):
        instead = (
            f" If {' and '.join(pair)} are true, pass geometry=Sphere(lat, lon)." if pair else ""
        )
        raise ValueError(
            f"{name!r} lies at {' and '.join(absent)}, its coordinates attribute says, but they "
            f"are absent. Take them from the model's grid file with grid=.{instead}"
        )
    variables = metadata.beside(name)
    if pair is None:
        axes = [dim for dim in metadata.sizes_of(name) if dim in variables]
        if len(rotated := [dim for dim in axes if angles.is_rotated(dim, variables[dim])]) == 2:
            _refuse_rotated(name, rotated)
        return
    dims = {dim for key in pair for dim in variables[key].dims}
    for key, each in variables.items():
        if dims & set(each.dims) and angles.role_of(key, each) == "latitude":
            true = metadata.shared(each)
            if true is not None and true.squeeze().ndim > 1 and "b" not in str(key).lower():
                warn(
                    f"{name!r} is placed by the axes {' and '.join(pair)}, but {key!r} suggests "
                    "that they are nominal. Pass its true positions with grid=, or confirm the "
                    "axes with geometry=Sphere(lat, lon)."
                )
                return


def _refuse_rotated(name: Hashable, axes: Any) -> Grid:
    raise ValueError(
        f"{name!r} lies on the rotated axes {' and '.join(map(str, axes))}, but no grid_mapping "
        "says where their pole is. Add the mapping, or the true latitudes and longitudes."
    )


def _mapped(metadata: Metadata, name: Hashable, axes: tuple[str, str] | None = None) -> Grid | None:
    key = ("mapped", declared(metadata.variables[name], "grid_mapping"), *metadata.sizes_of(name))
    if key not in metadata.cache:
        metadata.cache[key] = mapped_grid(metadata, name, axes)
    return metadata.cache[key]


def _on_sphere(metadata: Metadata, name: Hashable, pair: tuple[str, str], reason: str) -> Grid:
    given: list[Any] = [metadata.coordinate(name, key) for key in pair]
    given = [metadata.shared(each) for each in given]
    lat, lon = (each.squeeze() if each.ndim > 1 else each for each in given)
    key = ("sphere", pair, lat.dims, lon.dims)
    if key not in metadata.cache:
        for label, each in zip(pair, (lat, lon), strict=True):
            if each.dtype.kind not in "iuf":
                raise ValueError(f"The coordinate {label!r} must hold finite numbers.")
        lat, lon, radians = angles.in_degrees(pair, lat, lon)
        grid = Grid.of(Sphere(*pair), [lat, lon], gaps=lat.dims == lon.dims)
        flat = [not np.ptp(each.values) for each in grid.coordinates]
        if lat.dims == lon.dims and lat.size > 3 and (all if lat.ndim == 1 else any)(flat):
            raise angles.collapsed(pair)
        mesh = Mesh.around(metadata.beside(name), grid)
        metadata.cache[key] = replace(grid, interpolator=mesh), radians
    grid, radians = metadata.cache[key]
    return replace(grid, origin=f"{', '.join(pair)}{' in radians' * radians}, {reason}")


def _on_faces(metadata: Metadata, name: Hashable) -> Grid | None:
    """A UGRID mesh need not give the centres of its faces."""
    variables = metadata.beside(name)
    for topology in variables.values():
        faces = variables.get(topology.attrs.get("face_node_connectivity"))
        nodes = [variables.get(key) for key in declared(topology, "node_coordinates").split()]
        if faces is not None and len(nodes) == 2 and set(faces.dims) & set(metadata.sizes_of(name)):
            lon, lat = nodes
            if lon is not None and lat is not None and angles.declared_role("", lat) == "latitude":
                return Mesh.centres(faces, metadata.sizes_of(name), lat.values, lon.values)
    return None


def x_dim(grid: Grid) -> Hashable:
    """The dimension along which a grid's x axis runs."""
    named = [dim for dim in grid.sizes if conventions.X_DIMS.fullmatch(str(dim))]
    return named[0] if len(named) == 1 else grid.coordinates[0].dims[-1]
