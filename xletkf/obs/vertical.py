"""Give vertical positions the names that an analysis looks for: pressure, height and depth."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.units import convert, convertible, same_units
from xletkf.obs import names

ROLES = {"pressure": "Pa", "height": "m", "depth": "m"}
_STANDARD_NAMES = {
    **dict.fromkeys(("air_pressure", "sea_water_pressure"), "pressure"),
    **{"sea_water_pressure_due_to_sea_water": "pressure", "depth": "depth"},
    **dict.fromkeys(("altitude", "height_above_mean_sea_level", "geopotential_height"), "height"),
}
_WORDS = {"pressure": "pressure", "height": "height", "altitude": "height", "alt": "height"}
_WORDS |= {"depth": "depth", "deph": "depth", "hght": "height", "plev": "pressure"}
_NAME = re.compile(rf"({'|'.join(_WORDS)})(?:_(m|km|cm|ft|pa|hpa|mb|mbar|dbar))?")

_HEIGHT_NAME = re.compile(
    r"((gps|geo|baro|sensor|sample|obs|measurement|g|gg)_?)?"
    r"(heights?|alt(itude)?s?|depths?|levels|tiefe|h(ö|oe)he|profondeur|profundidad)"
    r"(_(agl|asl|msl|amsl|gps|above.*|below.*|m|ft|km))*|z_(agl|m)"
)
_HEIGHT_TITLE = re.compile(r"(geopotential )?(height|altitude|depth)( (above|below) .*)?", re.I)


def looks_like_height(name: object, variable: xr.Variable) -> bool:
    """Whether a name or a long name speaks of a vertical position, be it from an unknown zero."""
    units = str(variable.attrs.get("units") or "m")
    named = _HEIGHT_NAME.fullmatch(names.fold(name)) or _HEIGHT_TITLE.fullmatch(
        str(variable.attrs.get("long_name"))
    )
    return bool(named) and variable.dtype.kind in "fiu" and convertible(units.split()[0], "m")


def role_of(name: object, variable: xr.Variable) -> tuple[str, str] | None:
    """Which vertical position a variable is, by its declarations or else its name; its units."""
    attrs = variable.attrs
    if variable.dtype.kind not in "fiu":
        return None
    named = _NAME.fullmatch(names.fold(name))
    units = str(attrs.get("units") or (named and named[2]) or "")
    standard, direction = str(attrs.get("standard_name")), str(attrs.get("positive")).lower()
    role = _STANDARD_NAMES.get(standard)
    if standard in ("air_pressure", "geopotential_height") and not (named or "axis" in attrs):
        role = "pressure" if direction == "down" else None  # As often measured as a position.
    if not role and standard != "height":  # CF's height is above the ground.
        if units and (same_units(units, "dbar") or "axis" in attrs) and convertible(units, "Pa"):
            role = "pressure"
        elif direction in ("up", "down") and units and convertible(units, "m"):
            role = "depth" if direction == "down" else "height"
        elif named:
            role = _WORDS[named[1]]
    return (role, units) if role and (not units or convertible(units, ROLES[role])) else None


def with_vertical_names(rows: xr.Dataset) -> xr.Dataset:
    """Add each vertical position under its role's name, if only one coordinate has that role."""
    found = {name: role_of(name, each) for name, each in rows.coords.variables.items()}
    for role in ROLES:
        own = [(name, each[1]) for name, each in found.items() if each and each[0] == role]
        if role not in rows.coords and len(own) == 1:
            source, units = rows.coords.variables[own[0][0]], own[0][1]
            attrs = {key: each for key, each in source.attrs.items() if key != "positive"}
            # A "depth" that is counted upward, or an "altitude" downward, is the other's negative.
            flipped = str(source.attrs.get("positive")).lower() == {"depth": "up"}.get(role, "down")
            values = -source.values if flipped and role != "pressure" else source.values
            rows = rows.assign_coords({role: ("obs", values, attrs | {"units": units})})
            if role == "depth" and "positive" in source.attrs:
                rows["depth"].attrs["positive"] = "down"
    rows = _with_depths_downward(rows)
    if "pressure" in rows.coords and "depth" not in rows.coords and _in_water(rows["pressure"]):
        latitude = next((n for n in rows.coords if names.hemispheres(str(n)) == "NS"), None)
        dbar = convert(rows["pressure"].values, rows["pressure"].attrs["units"], "dbar")
        depth = sea_depth(dbar, 45 if latitude is None else np.nan_to_num(rows[latitude], nan=45))
        rows = rows.assign_coords(depth=("obs", depth, {"units": "m", "positive": "down"}))
    return rows


def _with_depths_downward(rows: xr.Dataset) -> xr.Dataset:
    depth = rows.coords.variables.get("depth")
    if depth is None or str(depth.attrs.get("positive")).lower() != "down":
        return rows
    if depth.dtype.kind not in "fi" or (depth.values > 0).any() or not (depth.values < 0).any():
        return rows
    warn(
        f"The depths say positive='down', but they run from {np.nanmin(depth):g} to "
        f"{np.nanmax(depth):g}. Their sizes were taken. Correct the attribute to confirm that."
    )
    return rows.assign_coords(depth=depth.copy(data=np.abs(depth.values)))


def _in_water(pressure: xr.DataArray) -> bool:
    units, standard = str(pressure.attrs.get("units", "")), str(pressure.attrs.get("standard_name"))
    return same_units(units, "dbar") or ("sea_water" in standard and convertible(units, "dbar"))


def sea_depth(dbar: np.ndarray, latitude: np.ndarray | float) -> np.ndarray:
    """Metres below the surface of the standard ocean, by UNESCO's formula of 1983.

    Examples:
        >>> sea_depth(np.array([10000.0]), 30).round(3)
        array([9712.653])
    """
    x = np.sin(np.radians(latitude)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * x) * x) + 1.092e-6 * dbar
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], dbar) / gravity
