"""First ensembles for a parameter or a state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from xletkf.errors import check_count, check_number
from xletkf.geometry import Geometry, Grid, grid_of
from xletkf.labels import require_same_labels
from xletkf.randomness import generator

# The correlation of a sum of this many random waves is right to about 0.02.
_WAVES = 1024
_POINTS_AT_ONCE = 2048


def uniform_ensemble(
    template: xr.DataArray,
    *,
    members: int,
    mean: float | xr.DataArray,
    std: float | xr.DataArray,
    seed: int,
) -> xr.DataArray:
    """Members that each lie one normal deviate from the mean, the same everywhere in space.

    This is the paper's first forcing. Only a localized filter can give it a shape.

    Args:
        template: A field with the wanted dimensions and coordinates. Its values are not used,
            and a member dimension is replaced.
        members: How many to draw.
        mean: A number, or a field on some of the template's dimensions.
        std: The standard deviation, likewise.
        seed: Keys the draw. Give each variable its own, or their members will be correlated.

    Examples:
        >>> ring = xr.DataArray(np.zeros(40), dims="site")
        >>> forcing = uniform_ensemble(ring, members=20, mean=8, std=1, seed=0)
        >>> forcing.shape, float(forcing.diff("site").max())
        ((20, 40), 0.0)
    """
    field = _one_field(template, members)
    noise = generator(seed, 0, "uniform ensemble").standard_normal(members)
    return _scaled(field, xr.Variable("member", noise), mean, std)


def independent_ensemble(
    template: xr.DataArray,
    *,
    members: int,
    mean: float | xr.DataArray,
    std: float | xr.DataArray,
    seed: int,
) -> xr.DataArray:
    """Members with a normal deviate of their own at each point. See `uniform_ensemble`.

    Examples:
        >>> ring = xr.DataArray(np.zeros(1000), dims="site")
        >>> members = independent_ensemble(ring, members=100, mean=8, std=2, seed=0)
        >>> round(float(members.std()), 1)
        2.0
    """
    field = _one_field(template, members)
    dims = sorted(field.dims, key=str)
    shape = (members, *(field.sizes[dim] for dim in dims))
    noise = generator(seed, 0, "independent ensemble").standard_normal(shape)
    return _scaled(field, xr.Variable(("member", *dims), noise), mean, std)


def smooth_ensemble(
    template: xr.DataArray,
    *,
    members: int,
    mean: float | xr.DataArray,
    std: float | xr.DataArray,
    length_scale: float,
    seed: int,
    geometry: Geometry | None = None,
) -> xr.DataArray:
    """Members that are smooth random fields. The other arguments are those of `uniform_ensemble`.

    Points a distance d apart have the correlation `exp(-d**2 / (2 * length_scale**2))`, wrapped
    round a periodic domain. On the sphere d is the chord. Along a dimension that the geometry
    does not have, such as height, the deviate is constant.

    Args:
        length_scale: In the units of the geometry.
        geometry: As in `analyze`.

    Examples:
        >>> ring = xr.DataArray(np.zeros(40), dims="site")
        >>> forcing = smooth_ensemble(ring, members=200, mean=8, std=1, length_scale=5, seed=0)
        >>> round(float(xr.corr(forcing[:, 0], forcing[:, 39])), 1)
        1.0
    """
    field = _one_field(template, members)
    check_number("length_scale", length_scale, positive=True)
    grid = grid_of(field, geometry)
    if grid is None:
        raise ValueError(
            f"The geometry of the template, along {list(field.dims)}, is unknown. Pass geometry=."
        )
    random = generator(seed, 0, "smooth ensemble")
    points = np.stack(grid.geometry._embed(grid.flat_coordinates()), axis=1)
    waves = _wavenumbers(random, grid, points.shape[1], length_scale)
    amplitudes = random.standard_normal((members, 2, _WAVES)) / math.sqrt(_WAVES)
    noise = np.empty((members, len(points)))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        phase = waves @ points[part].T
        noise[:, part] = amplitudes[:, 0] @ np.cos(phase) + amplitudes[:, 1] @ np.sin(phase)
    shaped = noise.reshape(members, *grid.sizes.values())
    return _scaled(field, xr.Variable(("member", *grid.sizes), shaped), mean, std)


def _wavenumbers(random: np.random.Generator, grid: Grid, axes: int, scale: float) -> np.ndarray:
    """Draws from the correlation's spectrum, in which a period allows only whole waves."""
    waves = random.standard_normal((_WAVES, axes)) / scale
    for axis in np.flatnonzero(grid.periods):
        lowest = 2 * np.pi / grid.periods[axis]
        if lowest * scale < 0.01:  # so many waves fit that rounding changes nothing
            waves[:, axis] = lowest * np.rint(waves[:, axis] / lowest)
        else:
            allowed = lowest * np.arange(-600, 601)
            power = np.exp(-0.5 * (allowed * scale) ** 2)
            waves[:, axis] = random.choice(allowed, _WAVES, p=power / power.sum())
    return waves


def _one_field(template: xr.DataArray, members: int) -> xr.DataArray:
    check_count("members", members, minimum=2)
    if not isinstance(template, xr.DataArray):
        raise ValueError(f"The template must be a DataArray, not {type(template).__name__}.")
    return template.isel(member=0, drop=True, missing_dims="ignore")


def _scaled(field: xr.DataArray, noise: xr.Variable, mean: Any, std: Any) -> xr.DataArray:
    for name, given in (("mean", mean), ("std", std)):
        if not isinstance(given, xr.DataArray):
            check_number(name, given)
        elif not set(given.dims) <= set(field.dims):
            raise ValueError(
                f"{name} lies along {given.dims}, but the template along {field.dims}."
            )
        else:
            require_same_labels(field, given, f"the template and {name}")
    if np.any(np.asarray(std) < 0):
        raise ValueError("std must not be negative.")
    values = noise * getattr(std, "variable", std) + getattr(mean, "variable", mean)
    full = values.set_dims({"member": noise.sizes["member"], **field.sizes})
    return xr.DataArray(full.values.copy(), coords=field.coords, dims=full.dims)
