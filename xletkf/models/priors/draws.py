"""Members that are uniform, independent or smooth in space."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import check_count, check_number, suggest
from xletkf.core.geometry import Geometry, Grid, grid_of
from xletkf.core.labels import coordinate_of, require_same_labels
from xletkf.core.randomness import generator
from xletkf.models.priors.spectra import Space, random_fields

_SMOOTHNESS = {"gaussian": math.inf, "exponential": 0.5, "matern": 1.5}


def uniform_ensemble(
    template: xr.DataArray,
    *,
    members: int,
    mean: float | xr.DataArray,
    std: float | xr.DataArray,
    seed: int,
    mask: xr.DataArray | None = None,
) -> xr.DataArray:
    """Members that each lie one normal deviate from the mean, the same everywhere in space.

    This is the paper's first forcing. Only a localized filter can give it a shape.

    Args:
        template: A field with the wanted dimensions and coordinates. Its values are not used,
            and a member dimension is replaced.
        members: How many to draw. One is enough for a truth.
        mean: A number, or a field on some of the template's dimensions.
        std: The standard deviation, likewise.
        seed: Keys the draw. Give each variable its own, or their members will be correlated.
        mask: True where the field exists. The members are NaN elsewhere.

    Examples:
        >>> ring = xr.DataArray(np.zeros(40), dims="site")
        >>> forcing = uniform_ensemble(ring, members=20, mean=8, std=1, seed=0)
        >>> forcing.shape, float(forcing.diff("site").max())
        ((20, 40), 0.0)
    """
    field = _one_field(template, members)
    noise = generator(seed, 0, "uniform ensemble").standard_normal(members)
    return _scaled(field, xr.Variable("member", noise), mean, std, mask)


def independent_ensemble(
    template: xr.DataArray,
    *,
    members: int,
    mean: float | xr.DataArray,
    std: float | xr.DataArray,
    seed: int,
    mask: xr.DataArray | None = None,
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
    return _scaled(field, xr.Variable(("member", *dims), noise), mean, std, mask)


def smooth_ensemble(
    template: xr.DataArray,
    *,
    members: int,
    mean: float | xr.DataArray,
    std: float | xr.DataArray,
    length_scale: float | Mapping[str, float],
    seed: int,
    geometry: Geometry | None = None,
    correlation: str = "gaussian",
    smoothness: float | None = None,
    angle: float = 0.0,
    vertical: Mapping[str, float] | None = None,
    mask: xr.DataArray | None = None,
) -> xr.DataArray:
    """Members that are smooth random fields. The other arguments are those of `uniform_ensemble`.

    With r the distance in length scales, and s = sqrt(2 nu) r, two points have the correlation

        gaussian      exp(-r**2 / 2)
        exponential   exp(-r)
        matern        2**(1 - nu) / gamma(nu) * s**nu * K_nu(s)

    It is wrapped round a periodic domain. On the sphere the distance is the chord. Along a
    dimension that neither the geometry nor `vertical` has, the deviate is constant.

    Args:
        length_scale: In the units of the geometry. In flat space, a mapping gives each of its
            coordinates a scale of its own.
        geometry: As in `analyze`.
        correlation: "gaussian", "exponential" or "matern".
        smoothness: Matern's nu, by default 1.5.
        angle: Turns the axes of the length scales by this many degrees, from the geometry's
            first coordinate towards its second.
        vertical: One more coordinate and its length scale, as `{"depth": 2.0}`.

    Examples:
        >>> ring = xr.DataArray(np.zeros(40), dims="site")
        >>> forcing = smooth_ensemble(ring, members=200, mean=8, std=1, length_scale=5, seed=0)
        >>> round(float(xr.corr(forcing[:, 0], forcing[:, 39])), 1)
        1.0
    """
    field = _one_field(template, members)
    nu = _smoothness(correlation, smoothness)
    grid = grid_of(field, geometry)
    if grid is None:
        raise ValueError(
            f"The geometry of the template, along {list(field.dims)}, is unknown. Pass geometry=."
        )
    heights, count = _heights(field, vertical), len(grid.coordinates)
    axes = len(grid.geometry._embed([np.zeros(1)] * count))
    scales = _scales(grid, length_scale, axes)
    stretch = _rotation(grid, angle, axes) / scales[:, None]

    def place(coordinates: list[np.ndarray]) -> np.ndarray:
        embedded = np.stack(grid.geometry._embed(coordinates[:count]))
        return np.vstack([stretch @ embedded, *coordinates[count:]])

    periods = np.append(grid.periods[:axes] / scales, np.zeros(len(heights)))
    space = Space([*grid.coordinates, *heights], place, periods)
    noise = random_fields(generator(seed, 0, "smooth ensemble"), space, members, nu)
    return _scaled(field, noise, mean, std, mask)


def _smoothness(correlation: str, smoothness: float | None) -> float:
    name = str(correlation).lower().replace("\N{LATIN SMALL LETTER E WITH ACUTE}", "e")
    if name not in _SMOOTHNESS:
        raise ValueError(f"There is no correlation {correlation!r}. {suggest(name, _SMOOTHNESS)}")
    if smoothness is None:
        return _SMOOTHNESS[name]
    if name != "matern":
        raise ValueError("smoothness is a setting of correlation='matern' only.")
    check_number("smoothness", smoothness, positive=True)
    return float(smoothness)


def _scales(grid: Grid, length_scale: float | Mapping[str, float], axes: int) -> np.ndarray:
    """The length scale along each axis of the embedding."""
    if not isinstance(length_scale, Mapping):
        check_number("length_scale", length_scale, positive=True)
        return np.full(axes, float(length_scale))
    names = grid.geometry._names
    if axes != len(names):
        raise ValueError(f"On {grid.geometry} there is one length_scale for all directions.")
    if set(length_scale) != set(names):
        raise ValueError(
            f"length_scale is given along {list(length_scale)}, but the geometry has "
            f"{list(names)}. Give one for each of these, and any other as vertical=."
        )
    for name in names:
        check_number(f"The length_scale along {name!r}", length_scale[name], positive=True)
    return np.array([length_scale[name] for name in names], float)


def _rotation(grid: Grid, angle: float, axes: int) -> np.ndarray:
    check_number("angle", angle)
    rotation = np.eye(axes)
    if angle:
        if axes != len(grid.coordinates) or axes < 2 or any(grid.periods[:2]):
            raise ValueError(f"An angle needs two flat axes with no period, not {grid.geometry}.")
        cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        rotation[:2, :2] = [[cosine, sine], [-sine, cosine]]
    return rotation


def _heights(field: xr.DataArray, vertical: Mapping[str, float] | None) -> list[xr.Variable]:
    """The vertical coordinate, if there is one, in units of its length scale."""
    if vertical is None:
        return []
    if not isinstance(vertical, Mapping) or len(vertical) != 1:
        raise ValueError(
            "vertical must map one coordinate to its length scale, as in {'depth': 2.0}, "
            f"but it is {vertical!r}."
        )
    ((name, scale),) = vertical.items()
    check_number("The vertical length scale", scale, positive=True)
    if name not in field.coords and name not in field.dims:
        known = sorted({*field.coords, *field.dims}, key=str)
        raise ValueError(f"The template has no coordinate {name!r}. {suggest(name, known)}")
    height = coordinate_of(field, name)
    if height.dtype.kind not in "iuf" or not np.isfinite(height.values).all():
        raise ValueError(f"The vertical coordinate {name!r} must hold finite numbers.")
    return [height.astype(float) / scale]


def _one_field(template: xr.DataArray, members: int) -> xr.DataArray:
    check_count("members", members, minimum=1)
    if not isinstance(template, xr.DataArray):
        raise ValueError(f"The template must be a DataArray, not {type(template).__name__}.")
    return template.isel(member=0, drop=True, missing_dims="ignore")


def _scaled(
    field: xr.DataArray, noise: xr.Variable, mean: Any, std: Any, mask: xr.DataArray | None
) -> xr.DataArray:
    if not isinstance(mask, xr.DataArray | None):
        raise ValueError(f"mask must be a DataArray, not {type(mask).__name__}.")
    for name, given in (("mean", mean), ("std", std), ("mask", 1 if mask is None else mask)):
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
    if mask is not None:
        values = values.where(mask.variable.fillna(0) != 0)
    full = values.set_dims({"member": noise.sizes["member"], **field.sizes})
    return xr.DataArray(full.values.copy(), coords=field.coords, dims=full.dims)
