"""Plots of one variable of a run."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.analysis.quality_control import looks_like_land
from xletkf.core.reducing import run_parts, spatial_dims
from xletkf.plots import axes, maps, style
from xletkf.plots.fields import field
from xletkf.plots.lines import curve

_ROW_WIDTH, _MARGINS = 1090, 135  # pixels; a map's margins hold its axis and its colour bar


def _named(parts: xr.Dataset, name: str) -> xr.DataArray:
    """An array that only names an axis, in the variable's units."""
    return xr.DataArray(name=name, attrs={"units": parts["mean"].attrs.get("units", "")})


def estimate(
    run: xr.Dataset,
    variable: str = "state",
    *,
    x: str | None = None,
    y: str | None = None,
    title: str = "",
    observations: xr.Dataset | None = None,
) -> hv.Overlay | hv.Layout:
    """The analysis mean with two spreads on either side, against the truth if there is one.

    A field is shown at the run's last time, and a global parameter over time. Select to see
    something else: `run.sel(time=5)` is another time, and `run.sel(site=0)` one site over time.
    A field in two dimensions gives maps of the truth, the mean and the spread. A global parameter
    of a fit gives a histogram of its members.

    Args:
        run: From `xl.assimilate`, `xl.calibrate` or an experiment.
        variable: Which of its variables to show.
        x: For maps, as in `field`.
        y: For maps, as in `field`.
        title: Drawn above the plot.
        observations: Drawn as dots on the map of the spread. By default those that the run kept.

    Examples:
        >>> import xletkf as xl
        >>> plot = estimate(xl.experiments.spatial(cycles=10).run(), "forcing")
        >>> [layer.label for layer in plot]
        ['± 2 spreads', 'estimate', 'truth']
    """
    parts = run_parts(run, variable).drop_vars("rmse", errors="ignore")
    if parts.sizes.get("time") and spatial_dims(parts["mean"]):
        parts = parts.isel(time=-1)
    if "misfit" in run and parts["mean"].size == 1 and f"{variable}_final" in run:
        members = run[f"{variable}_final"].values.ravel()
        return _histogram(members, _named(parts, variable), title)
    if "truth" in parts:  # a global estimate of a field is drawn flat
        (parts,) = xr.broadcast(parts)
    mean = axes.with_dims(parts["mean"], 1, 2)
    parts = parts.squeeze([dim for dim in parts.dims if dim not in mean.dims]).compute()
    like = _named(parts, variable)
    if mean.ndim == 2 or (x and y) or _is_mesh(mean):
        return _maps(
            parts, like, title, x=x, y=y, observations=run if observations is None else observations
        )
    return _profile(parts, like, title)


def _is_mesh(data: xr.DataArray) -> bool:
    """Whether points in a row fill a plane. A transect does not."""
    names = maps.map_axes(data)
    return names is not None and not all(_is_monotonic(data[name].values) for name in names)


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) >= 0).all() or (np.diff(values) <= 0).all())


def _profile(parts: xr.Dataset, like: xr.DataArray, title: str) -> hv.Overlay:
    mean = curve(parts["mean"], "estimate", like)
    across, centre = mean.dimension_values(0), mean.dimension_values(1)
    reach = 2 * curve(parts["spread"], "", like).dimension_values(1)
    columns = (across, centre - reach, centre + reach)
    area = hv.Area(columns, mean.kdims, [*mean.vdims, "upper edge"], label="± 2 spreads")
    layers = [style.band(area, style.BLUE), style.line(mean, style.BLUE)]
    if "truth" in parts:
        layers.append(style.line(curve(parts["truth"], "truth", like), style.INK, dashed=True))
    return style.overlay(layers, title, show_grid=True, padding=(0, 0.08))


def _histogram(members: np.ndarray, like: xr.DataArray, title: str) -> hv.Overlay:
    counts, edges = np.histogram(members[np.isfinite(members)], "sqrt")
    across, up = axes.dimensions(like, xr.DataArray(name="members"))
    bars = style.bars(hv.Histogram((edges, counts), kdims=across, vdims=up))
    return style.overlay([bars], title, padding=(0.05, (0, 0.08)))


def _maps(parts: xr.Dataset, like: xr.DataArray, title: str, **options: Any) -> hv.Layout:
    # Where the members agree and hold 0 or a fill value, the model computes nothing.
    mean, spread = parts["mean"], parts["spread"]
    land = (spread == 0) & mean.copy(data=looks_like_land(mean.values))
    parts = parts if land.all() else parts.where(~land)
    compared = [part for part in ("truth", "mean") if part in parts]
    size = (_ROW_WIDTH // (len(compared) + 1) - _MARGINS, style.MAP_HEIGHT)

    def draw(part: str, heading: str, name: Any, **more: Any) -> Any:
        data = parts[part].drop_attrs(deep=False).rename(name).assign_attrs(like.attrs)
        return field(data, title=heading, size=size, **options | more)

    limits = axes.finite_range(*(parts[part] for part in compared))
    prefix = f"{title}: " if title else ""
    headings = {
        "truth": f"{prefix}truth",
        "mean": "estimate" if "truth" in parts else f"{prefix}estimate",
    }
    panels = [
        draw(part, headings[part], like.name, limits=limits, observations=None) for part in compared
    ]
    return style.side_by_side([*panels, draw("spread", "spread", "spread")], fig_size=90)


def errors(
    run: xr.Dataset, variable: str = "state", *, log: bool = True, title: str = ""
) -> hv.Overlay:
    """The RMSE, if there is a truth, and the spread over time. A healthy filter has them close.

    Args:
        run: From `xl.assimilate` or an experiment.
        variable: Which of its variables to show.
        log: Use a logarithmic vertical axis.
        title: Drawn above the plot.

    Examples:
        >>> import xletkf as xl
        >>> [line.label for line in errors(xl.experiments.spatial(cycles=10).run(), "forcing")]
        ['RMSE', 'spread']
    """
    parts = run_parts(run, variable)
    variance = parts["spread"] ** 2
    series = {"spread": variance.mean(spatial_dims(variance)) ** 0.5}
    if "rmse" in parts:
        series = {"RMSE": parts["rmse"]} | series
    like = _named(parts, f"{variable} error")
    log = log and any(bool((values > 0).any()) for values in series.values())
    colors = {"RMSE": style.VERMILION, "spread": style.BLUE}
    layers = [
        style.line(curve(axes.with_dims(values, 1), label, like, log), colors[label], width=1.5)
        for label, values in series.items()
    ]
    return style.overlay(layers, title, logy=log, show_grid=True, padding=(0, 0.05))
