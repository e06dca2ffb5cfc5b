"""Fields in two dimensions."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.labels import require_same_labels
from xletkf.core.reducing import is_time
from xletkf.plots import axes, maps, observed, style


def field(
    data: xr.DataArray,
    x: str | None = None,
    y: str | None = None,
    *,
    limits: tuple[float, float] | None = None,
    diverging: bool = False,
    title: str = "",
    mask: xr.DataArray | None = None,
    observations: xr.Dataset | None = None,
    size: tuple[int, int] | None = None,
) -> hv.Element | hv.Overlay:
    """A map of a field on an even, uneven or curvilinear grid, or at scattered points.

    Axes in the same units, or longitude and latitude, are drawn to scale. NaN is grey.

    Args:
        data: Two dimensions, or one with the coordinates `x` and `y` along it.
        x: The coordinate that runs across. By default x or longitude, else the last dimension.
        y: The coordinate that runs up.
        limits: The ends of the colour bar. By default those of the data.
        diverging: Centre the colours on zero, as for an error.
        title: Drawn above the plot.
        mask: False on land, which is then grey and has no part in the colour bar.
        observations: Drawn as dots; if the field has a time, only those of that time.
        size: The greatest width and height of the frame, in pixels.

    Examples:
        >>> field(xr.DataArray([[1, 2, 3], [4, 5, 6]], {"y": [0, 1], "x": [0, 1, 5]}))
        :QuadMesh   [x,y]   (value)
    """
    if mask is not None:
        require_same_labels(data, mask, "the field and its mask")
        data = data.where(mask > 0)
    data = axes.with_dims(data, 1, 2)
    across, up = (x, y) if x or y else maps.map_axes(data) or (None, None)
    if data.ndim == 2 or not (across and up):
        data = axes.with_dims(data, 2)
        across, up = _axis_names(data, across, up)
    low, high = limits or axes.finite_range(data)
    if diverging and limits is None:
        low, high = -max(-low, high), max(-low, high)
    data = data.copy(data=np.nan_to_num(data.values, nan=np.nan, neginf=low, posinf=high))
    element = (_points if data.ndim == 1 else _mesh)(data, across, up)
    cmap = f"{style.DIVERGING}_r" if diverging else style.SEQUENTIAL
    element = style.coloured(element, cmap, (low, high), clipping_colors={"NaN": style.MISSING})
    ratio = maps.aspect(data, across, up)
    frame = maps.frame(ratio, *size or (style.WIDTH, style.MAP_HEIGHT if ratio else style.HEIGHT))
    downward = kind_of_level(up, data[up].variable) in ("depth", "pressure")
    element = style.framed(element, title, *frame, invert_yaxis=downward)
    scale = {}
    if ratio:
        width, height = (np.ptp(element.range(side)) for side in (0, 1))
        scale = {"data_aspect": float(width / height / ratio)}
    element = style.styled(element, {"tools": ["hover"]}, scale)
    if observations is None:
        return element
    dots = observed.on_map(_now(observations, data), data, across, up, element.kdims)
    if not dots:
        return element
    dots = [style.styled(style.framed(e, title, *frame), {}, {}, apply_ranges=False) for e in dots]
    # Programs reach the first dots as `.Points.I`, whatever the legend calls them.
    first = ("Points", "II" if isinstance(element, hv.Points) else "I")
    paths = hv.Overlay([element, *dots]).keys()
    paths[1] = first
    return style.legend_beneath(hv.Overlay(list(zip(paths, [element, *dots], strict=True))))


def _now(observations: xr.Dataset, data: xr.DataArray) -> xr.Dataset:
    """Those of the map's time, if it has one. A run knows which belong to which cycle."""
    rows = observed.table(observations)
    if "time" not in rows or "time" not in data.coords or data["time"].size != 1:
        return rows
    now = data["time"].values.ravel()[0]
    if "obs_time" in observations.variables and "time" in observations.dims:
        return observed.of_last_cycle(observations.sel(time=slice(None, now)))
    return rows.isel(obs=rows["time"].values == now)


def space_time(
    data: xr.DataArray,
    *,
    limits: tuple[float, float] | None = None,
    diverging: bool = False,
    title: str = "",
) -> hv.Element:
    """A space-time (Hovmöller) diagram, with time running across. The options are `field`'s.

    Examples:
        >>> space_time(xr.DataArray([[1, 2, 3], [4, 5, 6]], dims=("time", "site"), name="state"))
        :Image   [time,site]   (state)
    """
    data = axes.with_dims(data, 2)
    time = next((dim for dim in data.dims if is_time(data, dim)), None)
    if time is None:
        raise ValueError(f"None of {list(data.dims)} is time; xl.plots.field draws any two.")
    return field(data, str(time), limits=limits, diverging=diverging, title=title)


def _axis_names(data: xr.DataArray, x: Any, y: Any) -> tuple[Hashable, Hashable]:
    if x is None and y is None:
        x = next((dim for dim in data.dims if str(dim).lower() in maps.ACROSS), data.dims[1])
    return x or axes.other_dim(data, y), y or axes.other_dim(data, x)


def _points(data: xr.DataArray, x: Hashable, y: Hashable) -> hv.Points:
    across, up = axes.positions(data, x), axes.positions(data, y)
    *plane, values = axes.dimensions(across, up, data)
    points = hv.Points((across.values, up.values, data.values), plane, values)
    return style.dots(points, hv.dim(values.name), size=float(np.clip(250 / data.size**0.5, 2, 8)))


def _mesh(data: xr.DataArray, x: Hashable, y: Hashable) -> hv.Element:
    data = axes.in_order(data, *data.dims)
    across, up = axes.positions(data, x), axes.positions(data, y)
    if 1 in data.shape or {*across.dims, *up.dims} != set(data.dims):
        raise ValueError(f"{x!r} and {y!r} do not span a plane; xl.plots.curves draws a line.")
    if "U" in (across.dtype.kind, up.dtype.kind):
        raise ValueError(f"{x!r} or {y!r} holds names, not places; use xl.plots.curves.")
    *plane, values = axes.dimensions(across, up, data)
    if across.ndim == up.ndim == 1:
        grid = (across.values, up.values, data.transpose(*up.dims, *across.dims).values)
        kind = hv.Image if _is_even(across.values) and _is_even(up.values) else hv.QuadMesh
        return kind(grid, plane, values)
    spread_out = (each.variable.set_dims(data.sizes).values for each in (across, up, data))
    return hv.QuadMesh(tuple(spread_out), plane, values)


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values).astype(np.float64)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-4, atol=0))
