"""Recognise a latitude or a longitude, and read it in degrees."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.geometry.conventions import MAPPED_AXES, POSITION_NAMES, RADIAN_NAMES

_UNITS = {
    "latitude": re.compile(r"degrees?[_ ]?n(orth)?", re.I),
    "longitude": re.compile(r"degrees?[_ ]?e(ast)?", re.I),
}
# Models write one pair of numbers in the blocks of land that they do not compute.
_BLANKS, _MOST_TWINS = (0.0, -1.0), 8


def is_rotated(name: Hashable, variable: xr.Variable) -> bool:
    """Whether it is an axis of a rotated grid, whose degrees are not the Earth's."""
    standard_name = variable.attrs.get("standard_name")
    return any(
        standard_name == standard[0] or (standard_name is None and name in usual[:2])
        for standard, usual in MAPPED_AXES.values()
    )


def declared_role(name: Hashable, variable: xr.Variable) -> str | None:
    """Latitude or longitude, if the attributes say so."""
    if not variable.attrs or is_rotated(name, variable):
        return None
    from cf_xarray.criteria import coordinate_criteria

    for role, units in _UNITS.items():
        marks = coordinate_criteria[role]
        if units.fullmatch(str(variable.attrs.get("units"))) or any(
            str(variable.attrs.get(key)) in marks[key] for key in marks if key != "long_name"
        ):
            return role
    return None


def role_of(name: Hashable, variable: xr.Variable | None = None) -> str | None:
    """Latitude or longitude, by the attributes or else by the name."""
    if variable is not None:
        if variable.dtype.kind not in "iuf" or is_rotated(name, variable):
            return None
        if role := declared_role(name, variable):
            return role
    return next((role for role, own in POSITION_NAMES.items() if own.fullmatch(str(name))), None)


def says_radians(variable: xr.Variable) -> bool:
    return str(variable.attrs.get("units", "")).lower().startswith("rad")


def in_degrees(
    names: tuple[str, str], lat: xr.Variable, lon: xr.Variable
) -> tuple[xr.Variable, xr.Variable, bool]:
    """Both in degrees, with NaN where a point has no position; and whether they were radians."""
    values = [np.array(each.values, float) for each in (lat, lon)]
    if lat.dims == lon.dims:
        blank = ~(np.abs(values[0]) < 999) | ~(np.abs(values[1]) < 999)
        for code in _BLANKS:
            twins = (values[0] == code) & (values[1] == code)
            blank |= twins & (twins.sum() > _MOST_TWINS)
        if blank.all():
            raise collapsed(names)
        values[0][blank] = values[1][blank] = np.nan
    radians = [says_radians(each) for each in (lat, lon)]
    if not any(
        str(each.attrs.get("units", "")).lower()[:3] in ("deg", "rad") for each in (lat, lon)
    ):
        radians = [_look_like_radians(names, *values)] * 2
    lat, lon = (
        xr.Variable(each.dims, np.degrees(numbers) if convert else numbers)
        for each, numbers, convert in zip((lat, lon), values, radians, strict=True)
    )
    return lat, lon, any(radians)


def _look_like_radians(names: tuple[str, str], lat: np.ndarray, lon: np.ndarray) -> bool:
    lat, lon = lat[np.isfinite(lat)], lon[np.isfinite(lon)]
    if not (lat.size and lon.size) or np.abs(lat).max() > 1.5708 or np.abs(lon).max() > 6.2832:
        return False
    if RADIAN_NAMES.fullmatch(names[0]):
        return True
    whole_globe = bool(np.ptp(lat) > 2.4 and np.ptp(lon) > 5)
    if whole_globe:
        warn(
            f"{names[0]!r} and {names[1]!r} have no units, and span the globe if they are radians, "
            "so they are read as radians. Set their units to settle it."
        )
    return whole_globe


def collapsed(names: tuple[str, ...]) -> ValueError:
    return ValueError(
        f"The positions {names[0]!r} and {names[1]!r} are missing or collapsed: they do not tell "
        "the grid's points apart. Take them from the model's grid file with grid=."
    )
