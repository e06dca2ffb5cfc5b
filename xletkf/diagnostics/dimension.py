"""How many directions an ensemble spans around each point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xletkf.core.errors import check_number
from xletkf.core.geometry import Geometries, Grid, grid_of
from xletkf.core.geometry.trees import periodic_tree
from xletkf.core.reducing import as_field, described, ensemble_dim

_VALUES_PER_BLOCK = 2**21


def ensemble_dimension(
    ensemble: xr.DataArray,
    radius: float,
    *,
    geometry: Geometries = None,
    member_dim: str | None = None,
) -> xr.DataArray:
    """The local ensemble dimension, or E-dimension, around each point.

        E = (sum s_i)**2 / sum s_i**2

    where s are the singular values of the anomalies at the points within `radius`. It is 1 where
    all members vary in one pattern and at most k - 1 for k members. Near that limit the ensemble
    is too small for the radius. Masked points are left out and stay masked; no spread gives 0.

    Args:
        ensemble: One variable. Dimensions that the geometry does not use, such as time or level,
            are treated one label at a time, and may stay chunked.
        radius: In the units of the geometry, as for `Window`.
        geometry: As for `xl.analyze`.
        member_dim: As for `xl.analyze`.

    Examples:
        >>> uniform = xr.DataArray([[7.0] * 4, [8.0] * 4, [9.5] * 4], dims=("member", "site"))
        >>> ensemble_dimension(uniform, radius=1).round(6).values.tolist()
        [1.0, 1.0, 1.0, 1.0]
    """
    check_number("radius", radius, minimum=0)
    field = as_field("The ensemble", ensemble)
    member = ensemble_dim(field, member_dim)
    grid = grid_of(field, geometry)
    if grid is None:
        raise ValueError(
            f"No positions were found among {list(field.dims)}. Pass geometry= with this "
            "variable's coordinates, such as xl.Cartesian(('x', 'y'))."
        )
    space = list(grid.sizes)
    whole = field if field.chunks is None else field.chunk(dict.fromkeys([*space, member], -1))
    result = xr.apply_ufunc(
        _dimensions,
        whole,
        input_core_dims=[[*space, member]],
        output_core_dims=[space],
        kwargs={"grid": grid, "radius": radius},
        dask="parallelized",
        output_dtypes=[np.float64],
    )
    result = result.transpose(*(dim for dim in field.dims if dim != member))
    return described(result, "ensemble_dimension", "ensemble dimension", "1")


def _dimensions(values: np.ndarray, grid: Grid, radius: float) -> np.ndarray:
    """From [..., space..., member] to [..., space...]."""
    members, points = values.shape[-1], int(np.prod(list(grid.sizes.values())))
    fields = values.reshape(-1, points, members)
    usable = np.isfinite(fields).all(axis=-1)
    anomalies = np.zeros((len(fields), points + 1, members))  # the last row pads short windows
    np.copyto(anomalies[:, :-1], fields, where=usable[..., None])
    anomalies -= anomalies.mean(axis=-1, keepdims=True)
    result = np.empty(usable.shape)
    for block, windows in _windows(grid, radius, _VALUES_PER_BLOCK // members):
        for each, found in zip(anomalies, result, strict=True):
            singular = np.linalg.svd(each[windows], compute_uv=False)
            power = (singular**2).sum(axis=-1)
            found[block] = singular.sum(axis=-1) ** 2 / np.where(power > 0, power, 1.0)
    return np.where(usable, result, np.nan).reshape(values.shape[:-1])


def _windows(grid: Grid, radius: float, most: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of points with their neighbours as [point, neighbour], about `most` in a block."""
    places = np.stack(grid.geometry._embed(grid.flat_coordinates()), axis=1)
    tree = periodic_tree(places, grid.periods[: places.shape[1]])
    places = tree.data  # wrapped into the domain
    if earth := grid.geometry._sphere_radius:
        radius = 2 * earth * np.sin(min(radius / earth, np.pi) / 2)  # the chord
    radius = radius * (1 + 1e-9) + 1e-12 * np.abs(places).max()  # rounding keeps the edge inside
    counts = tree.query_ball_point(places, radius, return_length=True)
    size = max(1, most // counts.max())
    for start in range(0, len(places), size):
        block = slice(start, start + size)
        filled = np.arange(counts[block].max()) < counts[block, None]
        windows = np.full(filled.shape, len(places))
        windows[filled] = np.concatenate(tree.query_ball_point(places[block], radius))
        yield block, windows
