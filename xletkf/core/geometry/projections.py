"""Rotated and projected grids, as their CF `grid_mapping` describes them."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import XletkfWarning, warn
from xletkf.core.geometry.angles import role_of
from xletkf.core.geometry.conventions import MAPPED_AXES
from xletkf.core.geometry.corners import Corners, along_axis
from xletkf.core.geometry.grid import Grid
from xletkf.core.geometry.indexed import indexed_grid
from xletkf.core.geometry.metadata import Metadata, Variables
from xletkf.core.geometry.sphere import EARTH_RADIUS_KM, Sphere, bilinear, unit_vector
from xletkf.core.labels import declared
from xletkf.core.units import convert, convertible

_ROTATED = "rotated_latitude_longitude"
# Each mapping of CF's Appendix F uses one name of a group, and files use them all.
_LONGITUDES = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)
_SCALES = ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian")
_CONES = ("albers_conical_equal_area", "lambert_conformal_conic")
_FALSE = ("false_easting", "false_northing")
_DEFINITIONS = re.compile(r"proj4_?(params|text|string)?|epsg(_code)?|wkt", re.I)
_FIGURE = {"earth_radius", "semi_major_axis", "reference_ellipsoid_name", "horizontal_datum_name"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_HALF_AROUND_M = 2e7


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
    label, fitting, x, y = _mapping_of(metadata, name)
    if not label:
        return None
    if label not in variables:
        if axes is None and x and y:
            raise ValueError(
                f"The grid_mapping of {name!r} names {label!r}, which is absent. Keep that "
                "variable in the ensemble, or pass grid= or geometry=."
            )
        return None
    attrs = variables[label].attrs
    if axes is None and (indexed := indexed_grid(label, variables, fitting)):
        return indexed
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


def _mapping_of(
    metadata: Metadata, name: Hashable
) -> tuple[str, Variables, str | None, str | None]:
    """The mapping's name, the variable's coordinates of one dimension, and its x and y of those."""
    variables, said = metadata.beside(name), declared(metadata.variables[name], "grid_mapping")
    # The long form lists a mapping for each pair of coordinates: "crs: x y wgs84: lat lon".
    listed = {
        label: own.split() for label, own in re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", said)
    }
    projected = [key for key, own in listed.items() if not any(map(role_of, own))]
    label = next(iter([*projected, *listed, *said.split()]), "")
    fitting = {k: v for k, v in variables.items() if v.ndim == 1 and metadata.fits(v, name)}
    own = {key: fitting[key] for key in listed.get(label, ()) if key in fitting} or fitting
    x, y = (_axis(own, *MAPPED_AXES[each], axis=each.upper()) for each in "xy")
    return label, fitting, x, y


def check_mapping(metadata: Metadata, name: Hashable, grid: Grid) -> None:
    """Warn if a variable's mapping puts its points elsewhere than its latitudes and longitudes."""
    label, fitting, x, y = _mapping_of(metadata, name)
    attrs = metadata.beside(name)[label].attrs if label in metadata.beside(name) else {}
    if not (x and y and attrs) or attrs.get("grid_mapping_name") == "latitude_longitude":
        return
    dims = (fitting[y].dims[0], fitting[x].dims[0])
    key = ("checked", label, grid.geometry, dims)
    if (
        key in metadata.cache
        or len({*dims}) < 2
        or any({*c.dims} != {*dims} for c in grid.coordinates)
    ):
        return
    metadata.cache[key] = True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XletkfWarning)
            to_earth, across, up = _transformer(label, attrs, fitting[x], fitting[y])
    except ValueError:
        return  # The latitudes and longitudes serve without it.
    some = {dim: np.linspace(0, grid.sizes[dim] - 1, 7).astype(int) for dim in dims}
    lon, lat = to_earth.transform(
        *np.meshgrid(across.values[some[dims[1]]], up.values[some[dims[0]]])
    )
    said = (each.isel(some).transpose(*dims).values for each in grid.coordinates)
    with np.errstate(invalid="ignore"):
        ours, theirs = np.array(unit_vector(lat, lon)), np.array(unit_vector(*said))
    gaps = np.linalg.norm(ours - theirs, axis=0) * EARTH_RADIUS_KM
    known = np.isfinite(gaps) & (
        True if grid.unplaced is None else ~grid.unplaced.isel(some).transpose(*dims).values
    )
    if not known.any():
        return
    # Files often leave out the figure of the Earth, which is worth half a percent of a distance.
    per_unit = np.radians(EARTH_RADIUS_KM) if attrs.get("grid_mapping_name") == _ROTATED else 1e-3
    cell = per_unit * max(np.abs(np.diff(each.values)).max() for each in (across, up))
    reach = per_unit * max(np.abs(each.values).max() for each in (across, up))
    stated = per_unit > 1 or attrs.keys() & {*_FIGURE, "crs_wkt"}
    if (gap := np.median(gaps[known])) > max(cell, 0.5, 0 if stated else 0.005 * reach):
        warn(
            f"The grid_mapping {label!r} puts the points of {name!r} {gap:.3g} km from where "
            f"{' and '.join(grid.geometry._names)} do, which were used. One is wrong: check "
            f"the units of {x} and {y}, the false easting and northing, and the Earth's radius."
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
        crs = _crs(label, attrs, x, y)
        to_earth = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The grid_mapping {label!r} cannot be read: it lacks or misstates {error}. Add the "
            "true latitudes and longitudes, or pass geometry=."
        ) from None

    def in_own_units(axis: xr.Variable) -> xr.Variable:
        values, units = axis.values.astype(float), str(axis.attrs.get("units", ""))
        if crs.is_projected and (units or _is_angle_of_view(axis, attrs)):
            values = values * _metres_in(axis, attrs) / crs.axis_info[0].unit_conversion_factor
        elif units.startswith("rad"):
            values = np.degrees(values)
        return xr.Variable(axis.dims, values)

    return to_earth, in_own_units(x), in_own_units(y)


def _is_angle_of_view(axis: xr.Variable, attrs: dict[Any, Any]) -> bool:
    units = str(axis.attrs.get("units", ""))
    marked = "angular" in str(axis.attrs.get("standard_name")) and not units
    return "perspective_point_height" in attrs and (marked or convertible(units, "rad"))


def _metres_in(axis: xr.Variable, attrs: dict[Any, Any]) -> float:
    """In one unit of an axis. A satellite's angles count times its height."""
    units = str(axis.attrs.get("units", ""))
    if _is_angle_of_view(axis, attrs):
        return float(
            convert(float(np.ravel(attrs["perspective_point_height"])[0]), units or "rad", "rad")
        )
    return float(convert(1.0, units or "m", "m"))


def _crs(label: str, attrs: dict[Any, Any], x: xr.Variable, y: xr.Variable) -> Any:
    import pyproj

    if attrs.keys() & {"crs_wkt", "spatial_ref"}:
        return pyproj.CRS.from_cf(dict(attrs))
    defined = _defined_otherwise(attrs)
    if defined and not attrs.keys() & {*_LONGITUDES, "grid_north_pole_longitude"}:
        return defined
    terms = _as_cf_means(attrs)
    if defined and defined.ellipsoid and not terms.keys() & _FIGURE:
        terms["semi_major_axis"] = defined.ellipsoid.semi_major_metre
        terms["semi_minor_axis"] = defined.ellipsoid.semi_minor_metre
    if terms.get("grid_mapping_name") != _ROTATED and terms.keys() & set(_FALSE):
        terms |= _false_origin(label, terms, x, y)
    if terms["grid_mapping_name"] == "lambert_cylindrical_equal_area" and _SCALES[0] in terms:
        # With a scale factor pyproj forgets the figure of the Earth, so it gets the parallel.
        earth = pyproj.CRS.from_cf(terms | {"grid_mapping_name": "latitude_longitude"}).get_geod()
        squared = terms.pop(_SCALES[0]) ** 2
        sine = np.sqrt((1 - squared) / (1 - squared * earth.es))  # type: ignore[union-attr]
        terms["standard_parallel"] = float(np.degrees(np.arcsin(sine)))
    crs = pyproj.CRS.from_cf(terms)
    if crs.is_projected and _LONGITUDES[0] not in terms:
        warn(f"The grid_mapping {label!r} has no {_LONGITUDES[0]}, so 0 was taken. Add it.")
    return crs


def _defined_otherwise(attrs: dict[Any, Any]) -> Any:
    """The first EPSG code or PROJ string that can be read. Models leave others blank."""
    import pyproj

    for each in (each for key, each in attrs.items() if _DEFINITIONS.fullmatch(str(key))):
        with contextlib.suppress(pyproj.exceptions.ProjError):
            return pyproj.CRS.from_user_input(str(each))
    return None


def _as_cf_means(attrs: dict[Any, Any]) -> dict[str, Any]:
    """The attributes, completed wherever pyproj would read them otherwise than Appendix F."""
    terms: dict[str, Any] = {}
    for key, each in attrs.items():
        if isinstance(each, str) and re.fullmatch(rf"(?:[\s,]*{_NUMBER}(?![\d.]))+\s*", each):
            each = each if key.endswith("name") else list(map(float, re.findall(_NUMBER, each)))
        terms[key] = each.strip() if isinstance(each, str) else np.squeeze(each).tolist()
    name = terms["grid_mapping_name"] = str(terms["grid_mapping_name"]).lower()
    for group in (_LONGITUDES[::-1] if name == "polar_stereographic" else _LONGITUDES, _SCALES):
        if given := [terms[key] for key in group if key in terms]:
            terms = dict.fromkeys(group, given[0]) | terms
    parallels, origin = (
        np.ravel(terms.get("standard_parallel", [])),
        "latitude_of_projection_origin",
    )
    if len(parallels) == 1 and name in _CONES:  # A tangent cone may have its origin elsewhere.
        terms = {origin: parallels[0]} | terms | {"standard_parallel": [parallels[0]] * 2}
    elif len(parallels) and name not in _CONES:
        pole = terms.get(origin, parallels[0]) if name == "polar_stereographic" else 1
        terms["standard_parallel"] = float(np.copysign(parallels[0], pole or parallels[0]))
        if terms["standard_parallel"]:  # It settles the scale.
            terms = {key: each for key, each in terms.items() if key not in _SCALES}
    if "sweep_angle_axis" in terms:
        terms["sweep_angle_axis"] = terms["sweep_angle_axis"].lower()
    if not (terms.get("inverse_flattening") or terms.get("semi_minor_axis")):  # a sphere
        terms.pop("inverse_flattening", None)
        if "semi_major_axis" in terms:
            terms.setdefault("earth_radius", terms.pop("semi_major_axis"))
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if 6300 < terms.get(key, 0) < 6400:  # THREDDS used to write km
            terms[key] *= 1000
    if terms.keys() & _FIGURE and "prime_meridian_name" not in terms:
        terms.setdefault("longitude_of_prime_meridian", 0.0)  # To look Greenwich up takes 0.25 s.
    return terms


def _false_origin(
    label: str, terms: dict[str, Any], x: xr.Variable, y: xr.Variable
) -> dict[str, float]:
    """In metres. CF gives it in the units of the axes."""
    given = np.array([terms.get(key, 0.0) for key in _FALSE])
    scales = np.array([_metres_in(axis, terms) for axis in (x, y)])
    middle = np.array([np.nanmean(axis.values) for axis in (x, y)])
    if (np.abs((middle - given) * scales) > _HALF_AROUND_M).any() and (scales > 1).all():
        warn(
            f"The false easting and northing of {label!r} were read as metres: in the axes' units, "
            "in which CF has them, they would put the grid off the Earth. Convert them."
        )
        scales = np.ones(2)
    return dict(zip(_FALSE, (given * scales).tolist(), strict=True))
