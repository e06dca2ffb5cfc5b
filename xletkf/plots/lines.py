"""Lines, one for each label of a second dimension."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.core.labels import require_same_labels
from xletkf.plots import axes, style

_MOST_MARKERS = 30
_MOST_LEGEND_ROWS = 10


def curves(
    data: xr.DataArray,
    x: str | None = None,
    *,
    error: xr.DataArray | None = None,
    truth: xr.DataArray | None = None,
    log: bool = False,
    title: str = "",
) -> hv.Overlay:
    """A line, or one line for each label of a second dimension.

    Infinite values leave a gap, and a cross at the top of the plot (the bottom if negative).

    Args:
        data: One or two dimensions.
        x: The dimension that runs across. By default the longer one.
        error: Half the length of the error bars, labelled like `data`.
        truth: Drawn as a dashed line along `x`.
        log: Use a logarithmic vertical axis.
        title: Drawn above the plot.

    Examples:
        >>> rmse = xr.DataArray([[3, 2, 1], [4, 3, 2]], {"members": [20, 50], "radius": [1, 2, 4]})
        >>> [line.label for line in curves(rmse) if isinstance(line, hv.Curve)]
        ['members = 20', 'members = 50']
    """
    data = axes.with_dims(data, 1, 2)
    across = x or max(reversed(data.dims), key=data.sizes.__getitem__)
    by = axes.other_dim(data, across)
    if error is not None:
        require_same_labels(data, error, "the data and their error bars")
        error = error.compute()
    layers = []
    for selection, label, color in _series(data, by):
        bars = None if error is None else error.isel(selection, missing_dims="ignore")
        layers += _one_series(data.isel(selection), bars, label, color, log)
        layers += _infinite_marks(data.isel(selection), data, color, log)
    if truth is not None:
        dashes = curve(axes.with_dims(truth, 1), "truth", like=data, log=log)
        layers.append(style.line(dashes, style.INK, dashed=True))
    scale: Any = {"yaxis": "bare"} if np.isinf(data).all() else {}  # no number would mean anything
    return style.overlay(layers, title, logy=log, show_grid=True, padding=0.05, **scale)


def curve(data: xr.DataArray, label: str, like: xr.DataArray, log: bool = False) -> hv.Curve:
    """A one-dimensional array as a curve, on the vertical axis of `like`."""
    data = axes.in_order(data, *data.dims)
    across = axes.positions(data, data.dims[0])
    points = (across.values, axes.drawable(data, log))
    x, y = axes.dimensions(across, like)
    if log and np.isfinite(points[1]).any():
        y = y.clone(soft_range=axes.log_range(data))
    return hv.Curve(points, x, y, label=label)


def _series(data: xr.DataArray, by: Hashable | None) -> list[tuple[dict[Any, int], str, Any]]:
    """The selection, legend entry and colour of each line. Of many lines only some are named."""
    if by is None:
        return [({}, "", style.in_turn(style.PALETTE))]
    count = data.sizes[by]
    colors = style.palette(count)
    named = set(np.linspace(0, count - 1, _MOST_LEGEND_ROWS).round())
    return [
        ({by: i}, _legend_entry(data[by][i]) if i in named else "", colors[i]) for i in range(count)
    ]


def _legend_entry(label: xr.DataArray) -> str:
    if label.dtype.kind in "OU":
        return style.plainer(label.item())
    value = axes.label_text(label.values[()])
    return style.plainer(f"{str(label.name).replace('_', ' ')} = {value}")


def _one_series(
    data: xr.DataArray, error: xr.DataArray | None, label: str, color: Any, log: bool
) -> list[Any]:
    path = curve(data, label, like=data, log=log)
    layers = [style.line(path, color)]
    if data.size <= _MOST_MARKERS:
        markers = hv.Scatter(path.data, path.kdims, path.vdims, label=label)
        layers.append(style.styled(style.dots(markers, color), {"tools": ["hover"]}, {}))
    if error is not None:
        halves = axes.drawable(axes.in_order(error.broadcast_like(data), *data.dims))
        columns = (path.dimension_values(0), path.dimension_values(1), halves)
        bars = hv.ErrorBars(columns, path.kdims, [*path.vdims, "error bar"])
        layers.append(
            style.styled(
                bars,
                {"line_color": color, "lower_head": None, "upper_head": None},
                {"edgecolor": color},
            )
        )
    return layers


def _infinite_marks(series: xr.DataArray, data: xr.DataArray, color: Any, log: bool) -> list[Any]:
    infinite = np.isinf(series.values)
    if not infinite.any():
        return []
    low, high = axes.finite_range(data.where(data > 0) if log else data)
    # Clear of the finite values, so that a cross is not read as one of them.
    room = (high / low) ** 0.12 if log else 0.12 * (high - low)
    low, high = (low / room, high * room) if log else (low - room, high + room)
    across = axes.positions(series, series.dims[0])
    points = (across.values[infinite], np.where(series.values[infinite] > 0, high, low))
    label = "never diverged" if data.name == "time_to_divergence" else "infinite"
    marks = hv.Scatter(points, *axes.dimensions(across, data), label=label)
    return [
        style.styled(
            style.dots(marks, color, size=10), {"marker": "x", "line_width": 2}, {"marker": "X"}
        )
    ]
