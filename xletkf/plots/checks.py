"""Plots of the diagnostics, each with a dashed line where a reliable ensemble would be."""

from __future__ import annotations

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.plots import axes, style
from xletkf.plots.lines import curve

_TURNS = style.in_turn(style.PALETTE, each=2)  # each plot has its line, and the dashed one


def rank_histogram(frequencies: xr.DataArray, *, title: str = "") -> hv.Overlay:
    """The result of `xl.diagnostics.rank_histogram`, as bars.

    Examples:
        >>> bars, flat = rank_histogram(xr.DataArray([0.4, 0.2, 0.4], {"rank": [1, 2, 3]}))
        >>> bars.edges.tolist()
        [0.5, 1.5, 2.5, 3.5]
    """
    if getattr(frequencies, "dims", None) is None or "rank" not in frequencies.dims:
        raise ValueError("Pass the result of xl.diagnostics.rank_histogram(ensemble, truth).")
    frequencies = axes.with_dims(frequencies, 1)
    if frequencies.isnull().any():
        raise ValueError("The frequencies are NaN; compute them with skipna=True.")
    edges = np.arange(frequencies.size + 1) + 0.5
    labels = hv.Dimension("rank", label="rank of the truth"), *axes.dimensions(frequencies)
    bars = style.bars(
        hv.Histogram((edges, frequencies.values), kdims=labels[0], vdims=labels[1]),
        style.in_turn(style.PALETTE),
    )
    flat = hv.Curve((edges[[0, -1]], [1 / frequencies.size] * 2), *labels)
    layers = [bars, style.line(flat, style.INK, dashed=True)]
    return style.overlay(layers, title, padding=(0.01, (0, 0.08)))


def spread_error(table: xr.Dataset, *, title: str = "") -> hv.Overlay:
    """The result of `xl.diagnostics.spread_error`. Above the diagonal the spread is too small.

    Examples:
        >>> table = xr.Dataset({"spread": ("bin", [1.0, 2.0]), "rmse": ("bin", [1.5, 2.5])})
        >>> spread_error(table).Scatter.I.array().tolist()
        [[1.0, 1.5], [2.0, 2.5]]
    """
    if not isinstance(table, xr.Dataset) or not {"spread", "rmse"} <= set(table):
        raise ValueError("Pass the result of xl.diagnostics.spread_error(run, variable).")
    spread, rmse = axes.with_dims(table["spread"], 1), axes.with_dims(table["rmse"], 1)
    labels = axes.dimensions(spread, rmse)
    limits = (0, 1.08 * axes.finite_range(spread, rmse)[1])
    layers = [
        style.line(hv.Curve((limits, limits), *labels), style.INK, dashed=True),
        style.line(hv.Curve((spread.values, rmse.values), *labels), _TURNS),
        style.dots(hv.Scatter((spread.values, rmse.values), *labels), style.in_turn(style.PALETTE)),
    ]
    return style.overlay(layers, title, style.HEIGHT, xlim=limits, ylim=limits, show_grid=True)


def innovations(run: xr.Dataset, *, title: str = "") -> hv.Overlay:
    """A run's innovation ratio over time, and the cycles at which the filter says it is lost.

    Examples:
        >>> import xletkf as xl
        >>> [layer.label for layer in innovations(xl.experiments.spatial(cycles=10).run())]
        ['innovations', 'consistent']
    """
    if not isinstance(run, xr.Dataset) or "innovation_ratio" not in run:
        raise ValueError("Pass a run, which has the variable `innovation_ratio`.")
    ratio = axes.with_dims(run["innovation_ratio"], 1).assign_attrs(long_name="innovation ratio")
    ones = xr.ones_like(ratio)
    if ratio.notnull().any():  # a cycle with no observation is no break in the line
        ratio = ratio.dropna(ratio.dims[0])
    layers = [
        style.line(curve(ratio, "innovations", ratio, log=True), _TURNS, width=1),
        style.line(curve(ones, "consistent", ratio), style.INK, dashed=True),
    ]
    if "lost" in run and run["lost"].any():
        lost = curve(ratio.where(run["lost"]), "lost", ratio, log=True)
        layers.append(style.dots(hv.Scatter(lost), style.VERMILION, size=4))
    return style.overlay(layers, title, logy=True, show_grid=True, padding=(0, 0.05))


def misfit(fit: xr.Dataset, *, title: str = "") -> hv.Overlay:
    """A fit's misfit at each iteration, and the level of the observations' errors.

    Examples:
        >>> fit = xr.Dataset({"misfit": ("iteration", [9.0, 2.5, 1.1])})
        >>> [layer.label for layer in misfit(fit) if isinstance(layer, hv.Curve)]
        ['members', 'noise level']
    """
    if not isinstance(fit, xr.Dataset) or "misfit" not in fit:
        raise ValueError("Pass a fit from xl.calibrate, which has the variable `misfit`.")
    values = axes.with_dims(fit["misfit"], 1).assign_attrs(long_name="misfit in errors")
    kept = fit["accepted"].values if "accepted" in fit else np.ones(values.size, bool)
    path = curve(values[kept], "members", values, log=True)
    layers = [
        style.line(path, _TURNS),
        style.dots(hv.Scatter(path.data, path.kdims, path.vdims), style.in_turn(style.PALETTE)),
        style.line(curve(xr.ones_like(values), "noise level", values), style.INK, dashed=True),
    ]
    if not kept.all():
        undone = curve(values[~kept], "step shortened", values, log=True)
        layers.append(style.dots(hv.Scatter(undone), style.VERMILION))
    ticks = values[values.dims[0]].values[:: -(-values.size // 10)].tolist()
    return style.overlay(layers, title, logy=True, show_grid=True, padding=0.05, xticks=ticks)
