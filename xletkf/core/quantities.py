"""What kind of quantity a variable holds: a category, a direction, or a vector's component."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

_CATEGORY_MARKS = ("flag_values", "flag_masks", "flag_meanings")
_CATEGORY_STANDARD_NAMES = re.compile(r".*(_binary_mask|_flag|_type|_classification)|land_cover")
# WRF stores these as real numbers, and does not mark them.
_CATEGORY_NAMES = ("LU_INDEX", "LANDMASK", "LAKEMASK", "XLAND", "SNOWC")

_DIRECTION_STANDARD_NAMES = re.compile(r".*_(from|to)_direction.*|direction_of_.*")
_DIRECTION_NAMES = re.compile(r"(wind|wave|current)_?(from_|to_)?dir(ection)?|wdir", re.I)
_DIRECTION_WORDS = re.compile(r"direction|\b(dir|wd|mwd|dd)\b", re.I)

_EARTH_COMPONENT = re.compile(r"(\w+_)?(?<!grid_)(east|north)ward_\w+")
_GRID_COMPONENT = re.compile(r"(\w+_)?((x|y)|grid_(east|north)ward)_(wind|velocity|stress)")
_COMPONENT_NAMES = re.compile(
    r"([uv])(10m?|100|bar|vel|wnd|comp|oce|_ice|[abnos]|os)?|vo(?:zo|me)crt([xy])", re.I
)
_SPEED_UNITS = re.compile(r"c?m(et(er|re)s?)?\W*s(econd|ec)?(\W*-1)?", re.I)
_GRID_RELATIVE_DIMS = ("west_east", "xi_")  # WRF and ROMS


def _standard_name(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("standard_name", "")).strip()


def is_category(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Whether the values are flags or classes, which have no mean."""
    return (
        any(mark in attrs for mark in _CATEGORY_MARKS)
        or name in _CATEGORY_NAMES
        or bool(_CATEGORY_STANDARD_NAMES.fullmatch(_standard_name(attrs)))
    )


def period_of(name: Hashable, attrs: Mapping[Any, Any]) -> float:
    """A full turn in the units of a direction, and 0 for any other quantity."""
    units, standard_name = str(attrs.get("units", "")).lower(), _standard_name(attrs)
    described = f"{name} {attrs.get('long_name', '')}"
    if "spread" in f"{standard_name} {described}".lower():
        return 0.0
    if (
        _DIRECTION_STANDARD_NAMES.fullmatch(standard_name or str(name))
        or _DIRECTION_NAMES.fullmatch(str(name))
        or (units.startswith(("deg", "rad", "°")) and _DIRECTION_WORDS.search(described))
    ):
        return 2 * math.pi if units.startswith("rad") else 360.0
    return 0.0


def nearest_turn(values: np.ndarray, centre: np.ndarray, period: float) -> np.ndarray:
    """The same directions, within half a turn of `centre`."""
    return values - period * np.rint((values - centre) / period)


def unwrapped(values: np.ndarray, period: float) -> np.ndarray:
    """The directions `values[member, ...]` in one piece, with their mean in the first turn."""
    with np.errstate(invalid="ignore"):
        centre = np.angle(np.exp(2j * np.pi / period * values).sum(axis=0)) * period / (2 * np.pi)
        values = nearest_turn(values, centre, period)
        return values - period * np.floor(values.mean(axis=0) / period)


def component_of(name: Hashable, variable: xr.Variable, surely: bool = False) -> str | None:
    """Which way a vector's component points: "east", "north", or along the grid's "x" or "y".

    A name such as `u` counts if the units are a speed's, or if it is `surely` a component.
    """
    standard_name = _standard_name(variable.attrs)
    if found := _GRID_COMPONENT.fullmatch(standard_name):
        return found[3] or {"east": "x", "north": "y"}[found[4]]
    if found := _EARTH_COMPONENT.fullmatch(standard_name):
        return found[2]
    known = (
        surely
        or _SPEED_UNITS.fullmatch(str(variable.attrs.get("units", "")))
        or any(str(dim).startswith(_GRID_RELATIVE_DIMS) for dim in variable.dims)
    )
    if known and (found := _COMPONENT_NAMES.fullmatch(str(name))):
        return {"u": "x", "v": "y"}[found[1].lower()] if found[1] else found[3].lower()
    return None


def partner_of(name: Hashable, variables: Mapping[Any, xr.Variable]) -> Hashable | None:
    """The other component of the same vector."""
    other = {"east": "north", "north": "east", "x": "y", "y": "x"}
    ours = variables[name]
    way = other[component_of(name, ours, surely=True) or "x"]

    def family(text: str) -> str:
        return re.sub(r"^[uv](o(zo|me))?|[xy]$|east|north|(?<![a-z])[uvxy](?![a-z])", "", text)

    alike = [
        key
        for key, each in variables.items()
        if component_of(key, each, surely=True) == way
        and each.ndim == ours.ndim
        and family(_standard_name(each.attrs)) == family(_standard_name(ours.attrs))
    ]
    named = [key for key in alike if family(str(key).lower()) == family(str(name).lower())]
    found = named or (alike if _standard_name(ours.attrs) else [])
    return found[0] if len(found) == 1 else None
