"""Where the observations are, in the ensemble's terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.plan import Plan
from xletkf.analysis.table import check_units, lacking, numbers
from xletkf.core.errors import warn
from xletkf.core.geometry.angles import role_of, says_radians
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.labels import match_name
from xletkf.core.units import convert, convertible
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed

# An ocean profile has a depth and a pressure, and a sounding a pressure and a height.
_PREFERENCE = ("depth", "pressure", "height")


def _merged(columns: Sequence[np.ndarray]) -> np.ndarray | None:
    """Rows from different grids or files may spell one coordinate differently."""
    merged = None
    for values in columns:
        merged = values if merged is None else np.where(np.isnan(merged), values, merged)
    return merged


def place(
    observations: xr.Dataset, plan: Plan, observed: Observed, needs_position: np.ndarray
) -> list[np.ndarray]:
    """Fill in the kernels' positions, and return the geometry's own coordinates."""
    grids = [grid for grid in plan.grids.values() if grid is not None]
    coordinates = []
    for axis, ours in enumerate(grids[0].coordinates if grids else ()):
        spellings = [name for grid in grids for name in grid.geometry._spellings(axis)]
        names = [match_name(each, observations.variables) for each in spellings]
        if grids[0].geometry._sphere_radius and not any(names):
            role = ("latitude", "longitude")[axis]
            names = [n for n, each in observations.variables.items() if role_of(n, each) == role][
                :1
            ]
        columns = []
        for name in filter(None, dict.fromkeys(names)):
            theirs, values = observations.variables[name], numbers(observations, name)
            check_units(repr(name), theirs.attrs.get("units"), ours.attrs.get("units"))
            radians = grids[0].geometry._sphere_radius and says_radians(theirs)
            columns.append(np.degrees(values) if radians else values)
        found = _merged(columns)
        if found is None and (needs_position.any() or not needs_position.size):
            raise lacking(observations, spellings[0])
        found = np.full(len(needs_position), np.nan) if found is None else found
        coordinates.append(np.where(np.isinf(found), np.nan, found))
    for axis, values in enumerate(grids[0].geometry._embed(coordinates) if grids else ()):
        observed.position[:, axis] = values
        if (unknown := np.isnan(values)).any():
            observed.position[unknown, 0] = np.nan
            observed.status[unknown & needs_position & (observed.status == layout.USED)] = (
                layout.NO_POSITION
            )
    if plan.vertical:
        observed.position[:, layout.VERTICAL] = _height(
            observations, plan, bool(needs_position.any())
        )
    return coordinates


def vertical_labels(observations: xr.Dataset) -> list[Any]:
    """The observations' depths, pressures and heights."""
    kinds = {
        name: kind_of_level(name) or kind_of_level(name, each)
        for name, each in observations.variables.items()
        if name not in ("value", "error_variance") and each.dtype.kind in "iuf"
    }
    return [name for kind in _PREFERENCE for name in kinds if kinds[name] == kind]


def level_of(observations: xr.Dataset, label: Hashable, units: Any) -> np.ndarray:
    """A vertical position in the ensemble's units. Without any, it is taken to be in them."""
    attrs, values = observations.variables[label].attrs, numbers(observations, label)
    upward = str(attrs.get("positive")).lower() == "up"
    if upward and (kind_of_level(label), kind_of_level(label, observations.variables[label])) == (
        "depth",
        "height",
    ):
        values = -values
    theirs = attrs.get("units")
    if theirs and units and convertible(str(theirs), str(units)):
        return convert(values, str(theirs), str(units))
    check_units(repr(label), theirs, units)
    return values


def _height(observations: xr.Dataset, plan: Plan, needed: bool) -> np.ndarray | float:
    """An observation has one height, under each name that staggered grids have for it."""
    first, *others = (_localized_level(observations, n, *each) for n, each in plan.vertical.items())
    names = list(plan.vertical)
    if first is None and not needed:
        return np.nan
    if first is None and not others:
        raise lacking(observations, names[0])
    if first is None or any(
        each is None or not np.array_equal(each, first, equal_nan=True) for each in others
    ):
        raise ValueError(
            f"The filters localize along {names}, so the observations need the same "
            "height under each of these names. If they are one scale, copy it with assign_coords; "
            "if not, use one vertical coordinate for all variables."
        )
    for label in vertical_labels(observations):
        if count := np.count_nonzero(np.isnan(first) & ~np.isnan(numbers(observations, label))):
            warn(
                f"{count} observations have a {label!r} but no {names[0]!r}, along which the "
                "filters localize, so they reach all levels. Give them one."
            )
            break
    return first


def _localized_level(
    observations: xr.Dataset, label: str, kind: str | None, units: Any
) -> np.ndarray | None:
    if (same := match_name(label, observations.variables)) is not None:
        values = level_of(observations, same, units)
        # The ensemble's "depth" may count upward.
        return -np.abs(values) if (kind_of_level(same), kind) == ("depth", "height") else values
    columns = []
    for name in vertical_labels(observations) if kind else ():
        theirs = kind_of_level(name) or kind_of_level(name, observations.variables[name])
        if (theirs == "pressure") == (kind == "pressure"):
            columns.append(level_of(observations, name, units) * (1 if theirs == kind else -1))
    return _merged(columns)
