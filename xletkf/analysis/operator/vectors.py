"""Observations of a vector's component, where east is not the same way at all their corners."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xletkf.analysis.operator.building import OperatorBuilder
from xletkf.analysis.operator.interpolation import Interpolator
from xletkf.analysis.table import column
from xletkf.core.errors import warn
from xletkf.core.geometry import Grid
from xletkf.core.geometry.positions import x_dim
from xletkf.core.geometry.sphere import unit_vector
from xletkf.core.quantities import component_of, partner_of
from xletkf.kernels import layout

FRAMES = ("earth", "grid")
# In degrees: a smaller turn is not worth a second component, and a larger one cannot do without.
_HARMLESS, _MOST_ALONE = 2.0, 10.0


def interpolators_of(
    builder: OperatorBuilder, name: Hashable, rows: np.ndarray
) -> list[Interpolator]:
    """A variable's operators, turned to the observations' east and north if it is a component."""
    domain, interpolators = builder.domain, builder.interpolators(name, rows)
    grid, frames = domain.grid(name), _frames(builder.observations)
    if grid is None or not grid.geometry._sphere_radius:
        return interpolators
    way = component_of(name, domain.variable(name), surely=bool((frames[rows] == "earth").any()))
    if way is None:
        return interpolators
    if grid.is_rectilinear:  # Past a pole, on the opposite meridian, the components change sign.
        turns = [np.sign(np.cos(_angles(builder, grid, each, False))) for each in interpolators]
        return [
            p if (t > 0).all() else replace(p, turn=t)
            for p, t in zip(interpolators, turns, strict=True)
        ]
    along_grid = way in "xy" and len(grid.sizes) > 1
    largest = np.zeros(len(frames))
    for interpolator in (interpolator for interpolator in interpolators if len(interpolator.rows)):
        angles = np.degrees(np.abs(_angles(builder, grid, interpolator, along_grid)))
        used = interpolator.corners.weight.reshape(*angles.shape, -1).any(axis=-1)
        largest[interpolator.rows] = np.where(used, angles, 0).max(axis=1)
    partner = partner_of(name, {key: domain.variable(key) for key in [*domain.fields.names, name]})
    turned = largest > (_HARMLESS if along_grid or partner else _MOST_ALONE)
    if along_grid:
        if count := np.count_nonzero(turned & (frames == "")):
            warn(
                f"{name!r} points along the grid, which is turned from east and north at {count} "
                "of its observations. They are compared with it as they are. To have the model's "
                "vectors rotated, give them the coordinate frame='earth'; or confirm with 'grid'."
            )
        turned = (frames == "earth") & (largest > (0 if partner else _HARMLESS))
    if not (chosen := rows[turned[rows]]).size:
        return interpolators
    interpolators = builder.interpolators(name, rows[~turned[rows]])
    if partner is not None and domain.grid(partner) is not None:
        return interpolators + _rotated(
            builder, (name, partner), chosen, way in ("x", "east"), along_grid
        )
    if along_grid:
        raise ValueError(f"{name!r} cannot be rotated: the ensemble lacks its other component.")
    builder.observed.status[chosen] = layout.OUTSIDE
    warn(
        f"{len(chosen)} observations of {name!r} lie too near a pole to be interpolated without "
        "the vector's other component. Add it to the ensemble."
    )
    return interpolators


def _frames(observations: xr.Dataset) -> np.ndarray:
    """Whether each observation is relative to the "earth" or the "grid", or does not say."""
    own = component_of("", observations.variables["value"])
    frames = np.full(observations.sizes["obs"], "" if own is None else FRAMES[own in "xy"], "U5")
    if "frame" in observations.variables:
        given = np.char.lower(column(observations, "frame").astype(str))
        frames = np.where(np.isin(given, FRAMES), given, frames)
    return frames


def _rotated(
    builder: OperatorBuilder,
    pair: tuple[Hashable, Hashable],
    rows: np.ndarray,
    first: bool,
    along_grid: bool,
) -> list[Interpolator]:
    """The shares of the observed component, the `first` or the second, and of the other."""
    interpolators = []
    for name, share in zip(pair, (np.cos, np.sin), strict=True):
        grid = builder.domain.grid(name)
        assert grid is not None
        for interpolator in builder.interpolators(name, rows):
            angles = _angles(builder, grid, interpolator, along_grid)
            interpolators.append(replace(interpolator, turn=share(-angles if first else angles)))
    return interpolators


def _angles(
    builder: OperatorBuilder, grid: Grid, interpolator: Interpolator, along_grid: bool
) -> np.ndarray:
    """`[row, corner]`: anticlockwise from an observation's east to the first axis at a corner."""
    layers = interpolator.corners.weight.shape[1] // interpolator.horizontal
    index = {dim: interpolator.corners.index[dim][:, ::layers] for dim in grid.sizes}

    def at(index: dict[Hashable, np.ndarray]) -> list[np.ndarray]:
        return [each.values[tuple(index[dim] for dim in each.dims)] for each in grid.coordinates]

    if along_grid:
        dim = x_dim(grid)
        after, before = (
            np.array(
                unit_vector(*at(index | {dim: (index[dim] + step).clip(0, grid.sizes[dim] - 1)}))
            )
            for step in (1, -1)
        )
        axis = after - before
    else:
        axis = np.array(unit_vector(0 * at(index)[1], at(index)[1] + 90))
    lat, lon = (each[interpolator.rows, None] for each in builder.coordinates)
    east, north = unit_vector(0 * lat, lon + 90), unit_vector(lat + 90, lon)
    return np.arctan2(*((axis * np.array(each)).sum(axis=0) for each in (north, east)))
