"""Plots of one variable of a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.reducing import run_parts, spatial_dims
from xletkf.plots import axes, maps, observed, style
from xletkf.plots.fields import field
from xletkf.plots.lines import curve

_ROW_WIDTH, _MARGINS = 1090, 135  # pixels; a map's margins hold its axis and its colour bar
_TOO_OBLONG_FOR_A_ROW = 2
_ERROR_COLOURS = (style.VERMILION, style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.SKY)


def estimate(
    run: xr.Dataset | Mapping[str, xr.Dataset],
    variable: str = "state",
    *,
    x: str | None = None,
    y: str | None = None,
    title: str = "",
    observations: xr.Dataset | None = None,
    smoothed: bool = True,
) -> hv.Overlay | hv.Layout:
    """The best estimate with two spreads on either side, against the truth if there is one.

    A field is shown at the run's last time, and a global parameter over time. Select to see
    something else: `run.sel(time=5)` is another time, and `run.sel(site=0)` one site over time.
    A field in two dimensions gives maps of the truth, the mean and the spread. A global parameter
    of a fit gives a histogram of its members.

    Args:
        run: From `xl.assimilate`, `xl.estimate`, `xl.calibrate` or an experiment; or a mapping
            from names to several, which are compared.
        variable: Which of its variables to show.
        x: For maps, as in `field`.
        y: For maps, as in `field`.
        title: Drawn above the plot.
        observations: Drawn as dots, on a line or on the map of the spread. By default those of
            the cycle and the variable, if the run kept them.
        smoothed: Show `v_smoothed_mean` where the run has it. False shows the filter's analysis.

    Examples:
        >>> import xletkf as xl
        >>> plot = estimate(xl.experiments.spatial(cycles=10).run(), "forcing")
        >>> [layer.label for layer in plot]
        ['± 2 spreads', 'estimate', 'truth']
    """
    runs = axes.by_name(run)
    shown = {name: _shown(each, variable, smoothed) for name, each in runs.items()}
    first, parts = next(iter(runs.values())), next(iter(shown.values()))
    mean, like = parts["mean"], axes.named(parts["mean"], variable)
    if mean.ndim == 0:
        return _histograms(
            {name: each[f"{variable}_final"] for name, each in runs.items()}, like, title
        )
    if observations is not None:
        rows = observed.table(observations)
    else:
        rows = observed.table(first) if "time" in mean.dims else observed.of_last_cycle(first)
    rows, others = observed.of_variable(rows, variable, first)
    if mean.ndim == 2 or (x and y) or maps.is_mesh(mean):
        dots = rows.drop_vars("time", errors="ignore").assign_attrs(measured=others)
        return _maps(shown, like, title, dots, x=x, y=y)
    # What a fit or a lone parameter is compared with may be anything, unless it says so.
    same = not others and ("variable" in rows or "misfit" not in first)
    return _profiles(shown, like, title, rows if same and len(runs) == 1 else xr.Dataset())


def _histograms(members: dict[str, xr.DataArray], like: xr.DataArray, title: str) -> hv.Overlay:
    layers, (across, up) = [], axes.dimensions(like, xr.DataArray(name="members"))
    for name, each in members.items():
        counts, edges = np.histogram(each.values[np.isfinite(each.values)], "sqrt")
        bars = hv.Histogram((edges, counts), kdims=across, vdims=up, label=name.removesuffix(": "))
        layers.append(style.bars(bars, style.in_turn(style.PALETTE)))
    return style.overlay(layers, title, padding=(0.05, (0, 0.08)))


def _shown(run: xr.Dataset, variable: str, smoothed: bool) -> xr.Dataset:
    parts = run_parts(run, variable, smoothed).drop_vars("rmse", errors="ignore")
    if parts.sizes.get("time") and spatial_dims(parts["mean"]):
        parts = parts.isel(time=-1)
    if "misfit" in run and parts["mean"].size == 1 and f"{variable}_final" in run:
        return parts[["mean"]].squeeze()
    if "truth" in parts:  # a global estimate of a field is drawn flat
        (parts,) = xr.broadcast(parts)
    mean = axes.with_dims(parts["mean"], 1, 2)
    return parts.squeeze([dim for dim in parts.dims if dim not in mean.dims]).compute()


def _profiles(
    shown: dict[str, xr.Dataset], like: xr.DataArray, title: str, rows: xr.Dataset
) -> hv.Overlay:
    truths = [parts["truth"] for parts in shown.values() if "truth" in parts][:1]
    lines = style.in_turn(style.PALETTE, each=1 + len(truths) if len(shown) == 1 else 1)
    layers = []
    for name, parts in shown.items():
        mean = curve(parts["mean"], name.removesuffix(": ") or "estimate", like)
        across, centre = mean.dimension_values(0), mean.dimension_values(1)
        reach = 2 * curve(parts["spread"], "", like).dimension_values(1)
        columns, label = (across, centre - reach, centre + reach), "" if name else "± 2 spreads"
        area = hv.Area(columns, mean.kdims, [*mean.vdims, "upper edge"], label=label)
        layers += [style.band(area, style.in_turn(style.PALETTE)), style.line(mean, lines)]
    layers += [style.line(curve(each, "truth", like), style.INK, dashed=True) for each in truths]
    (dim,), coords = parts["mean"].dims, parts["mean"].coords
    if "value" in rows and dim != "time":
        along = observed.placed(rows, parts[dim])
        elsewhere = (observed.column_for(rows, coords[n]) for n in coords if n not in (dim, "time"))
        if along is not None and not any(elsewhere):  # A section passes most observations by.
            points = np.transpose([along, rows["value"].values])
            layers += observed.markers(rows, points, mean.dimensions(), hv.Scatter)
    return style.overlay(layers, title, show_grid=True, padding=(0, 0.08))


def _maps(
    shown: dict[str, xr.Dataset], like: xr.DataArray, title: str, rows: xr.Dataset, **options: Any
) -> hv.Layout:
    compared = dict([("truth", parts["truth"]) for parts in shown.values() if "truth" in parts][:1])
    compared |= {f"{name}estimate": parts["mean"] for name, parts in shown.items()}
    mean = next(iter(compared.values()))
    plane = maps.map_axes(mean)
    oblong = plane is not None and (maps.aspect(mean, *plane) or 0) > _TOO_OBLONG_FOR_A_ROW
    count = len(compared) + ("" in shown)
    columns = 1 if oblong else 2 if count == 4 else min(count, 3)
    size = (min(_ROW_WIDTH // columns - _MARGINS, 600), style.MAP_HEIGHT)

    def draw(data: xr.DataArray, heading: str, name: Any, **more: Any) -> Any:
        data = data.drop_attrs(deep=False).rename(name).assign_attrs(like.attrs)
        heading = f"{title}: {heading}" if title and not panels else heading
        return field(data, title=heading, size=size, **options | more)

    panels: list[Any] = []
    limits = axes.finite_range(*compared.values())
    for heading, data in compared.items():
        panels.append(draw(data, heading, like.name, limits=limits))
    if "" in shown:
        panels.append(draw(shown[""]["spread"], "spread", "spread", observations=rows))
    return style.side_by_side(panels, fig_size=170 if oblong else 100).cols(columns)


def errors(
    run: xr.Dataset | Mapping[str, xr.Dataset],
    variable: str = "state",
    *,
    log: bool = True,
    title: str = "",
) -> hv.Overlay:
    """The RMSE, if there is a truth, and the spread. A healthy filter has them close.

    Both are over the same points: those that are selected, without land.

    Args:
        run: A run, which is drawn over time, or scores from `xl.verify`, as by lead. Of a mapping
            from names to several, each gets a colour, and its spread is dashed.
        variable: Which of its variables to show.
        log: Use a logarithmic vertical axis.
        title: Drawn above the plot.

    Examples:
        >>> import xletkf as xl
        >>> [line.label for line in errors(xl.experiments.spatial(cycles=10).run(), "forcing")]
        ['RMSE', 'spread']
    """
    found = {name: _error_series(each, variable) for name, each in axes.by_name(run).items()}
    if "" in found and (first := next(iter(found[""].values()))).ndim == 2:  # runs, concatenated
        by = next((dim for dim in first.dims if dim not in ("lead", "time")), first.dims[0])
        found = {
            f"{style.plainer(axes.label_text(label))}: ": {
                kind: values.isel({by: index}) for kind, values in found[""].items()
            }
            for index, label in enumerate(first[by].values)
        }
    every = [values for series in found.values() for values in series.values()]
    like = axes.named(every[0], f"{variable} error")
    log = log and any(bool((values > 0).any()) for values in every)
    palette, layers = style.palette(len(found)), []
    for index, (name, series) in enumerate(found.items()):
        if name and len(series) > 2:  # Of several runs, only the best estimate of each.
            best = [kind for kind in series if kind.startswith("smoothed")]
            series = {kind: series[kind] for kind in best or list(series)[:2]}
        for kind, values in series.items():
            path = curve(axes.with_dims(values, 1), name + kind, like, log)
            own = style.in_turn(_ERROR_COLOURS["RMSE" not in series :])
            if kind == "reference RMSE":
                layers.append(style.line(path, style.INK, dashed=True, width=1.5))
            else:
                dashed = bool(name) and kind.endswith("spread")
                layers.append(
                    style.line(path, palette[index] if name else own, dashed=dashed, width=1.5)
                )
            if values.size == 1:
                layers.append(style.dots(hv.Scatter(path), palette[index] if name else own))
    return style.overlay(layers, title, logy=log, show_grid=True, padding=(0, 0.05))


def _error_series(run: xr.Dataset, variable: str) -> dict[str, xr.DataArray]:
    if isinstance(run, xr.Dataset) and not any(str(name).endswith("_mean") for name in run):
        kinds = {"RMSE": "rmse", "spread": "spread", "reference RMSE": "reference_rmse"}
        if f"{variable}_rmse" not in run:
            known = [str(name).removesuffix("_rmse") for name in run if str(name).endswith("_rmse")]
            raise ValueError(f"There is no score of {variable!r}. {suggest(variable, known)}")
        names = {kind: f"{variable}_{suffix}" for kind, suffix in kinds.items()}
        return {kind: axes.with_dims(run[n], 1, 2) for kind, n in names.items() if n in run}
    series = {}
    for prefix in ("", "smoothed ")[
        : 1 + (f"{variable}_smoothed_mean" in getattr(run, "variables", ()))
    ]:
        parts = run_parts(run, variable, smoothed=bool(prefix))
        squares = {"spread": parts["spread"] ** 2}
        if "truth" in parts:
            wrong = (parts["mean"] - parts["truth"]) ** 2
            judged = wrong.notnull() | wrong.isnull().all(spatial_dims(wrong))
            squares = {"RMSE": wrong, "spread": squares["spread"].where(judged)}
        elif "rmse" in parts:
            squares = {"RMSE": parts["rmse"] ** 2} | squares
        for kind, square in squares.items():
            root = (square.mean(spatial_dims(square)) ** 0.5).compute()
            series[prefix + kind] = root.assign_attrs(parts["mean"].attrs)
    return series
