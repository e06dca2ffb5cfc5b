"""What was simulated beside what was observed, mostly for a fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.reducing import run_parts, run_variables, spatial_dims
from xletkf.plots import axes, maps, observed, style
from xletkf.plots.fields import field

_MOST_PANELS = 12
_STAGES = {"prior": style.GREY, "posterior": style.BLUE}


def series(
    fit: xr.Dataset,
    stations: str | Iterable[str] | None = None,
    *,
    by: str | None = None,
    x: str = "time",
    title: str = "",
) -> hv.Overlay | hv.Layout:
    """Each station's observations, with the 90% bands of the prior's and the posterior's runs.

    Args:
        fit: From `xl.calibrate`.
        stations: Which to show, one panel each. By default all; of over 12, the worst fitted.
        by: The observations' column that names them. By default `station`, `name`, `well`,
            `site` or `id`, or else their position.
        x: The column that runs across.
        title: Drawn before each station's name.
    """
    rows, members = observed.with_misfits(fit), _simulated(fit)
    if x not in rows:
        raise ValueError(f"The observations have no column {x!r}. {suggest(x, list(rows))}")
    names = observed.names(rows, by)
    worst = pd.Series(rows["misfit"].values ** 2).groupby(names, sort=False).mean()
    shown = worst.index[worst.index.isin(worst.fillna(0).nlargest(_MOST_PANELS).index)]
    panels = []
    for name in _chosen(stations, worst.index, "station", shown):
        index = np.flatnonzero((names == name) & rows[x].notnull().values)
        index = index[np.argsort(rows[x].values[index], kind="stable")]
        own = rows.isel(obs=index)
        across = axes.positions(own.set_coords(x).swap_dims(obs=x)["value"], x)
        across = across.assign_attrs(long_name=axes.caption(across).removeprefix("obs "))
        labels, layers = axes.dimensions(across, _quantity(own)), []
        for stage, values in members.items():
            low, middle, high = _interval(values[:, index])
            columns, edges = (across.values, low, high), [labels[1], "upper edge"]
            area = hv.Area(columns, labels[0], edges, label=f"{stage}, 90%")
            layers.append(style.band(area, _STAGES[stage]))
            if index.size == 1:  # a band has no width
                span = hv.Curve((across.values[[0, 0]], [*low, *high]), *labels)
                layers.append(style.line(span, _STAGES[stage], width=5))
        layers.append(style.line(hv.Curve((across.values, middle), *labels), style.BLUE))
        fates = np.where(observed.kinds(own) == "far off", "observed", observed.kinds(own))
        for fate in pd.unique(fates[own["value"].notnull().values]):
            points = across.values[fates == fate], own["value"].values[fates == fate]
            dots = hv.Scatter(points, *labels, label=style.OBSERVATIONS[fate][0])
            layers.append(style.observations(dots, fate))
        heading = f"{title}: {name}" if title else name
        panels.append(style.overlay(layers, heading, show_grid=True, padding=0.05))
    return style.panels(panels)


def histograms(
    fit: xr.Dataset, names: str | Iterable[str] | None = None, *, by: str | None = None
) -> hv.Overlay | hv.Layout:
    """The prior's and the posterior's members, for each scalar parameter and each forecast.

    A forecast is an observation that has no value or was withheld. It goes by its station's name,
    and by its time too if the station has several.

    Args:
        fit: From `xl.calibrate`.
        names: Which to show. By default the first 12.
        by: The column that names the forecasts, as in `series`.
    """
    found: dict[str, Any] = {}
    for name in run_variables(fit):
        if fit[f"{name}_mean"].size == 1 and f"{name}_final" in fit:
            stages = {"prior": f"{name}_prior", "posterior": f"{name}_final"}
            members = {
                stage: fit[each].values.ravel() for stage, each in stages.items() if each in fit
            }
            truth = float(fit[f"{name}_truth"].squeeze()) if f"{name}_truth" in fit else np.nan
            found[name] = (members, axes.named(fit[f"{name}_mean"], name), truth, "truth")
    if "predicted" in fit:
        rows, runs = observed.table(fit), _simulated(fit)
        for name, index in forecasts(rows, by).items():
            members = {stage: values[:, index] for stage, values in runs.items()}
            like = _quantity(rows.isel(obs=[index]))
            found[name] = (members, like, float(rows["value"][index]), "withheld")
    if not found:
        raise ValueError("This fit has neither a scalar parameter nor a forecast.")
    shown = _chosen(names, found, "scalar or forecast", list(found)[:_MOST_PANELS])
    return style.panels([_histogram(name, *found[name]) for name in shown])


def forecasts(rows: xr.Dataset, by: str | None = None) -> dict[str, int]:
    """The name and the row of each forecast. Those without a value come first."""
    valueless = rows["value"].isnull().values
    withheld = ~valueless & (rows["status"].values == "withheld")
    index = np.concatenate([np.flatnonzero(valueless), np.flatnonzero(withheld)])
    names = pd.Series(observed.names(rows, by)[index], dtype=object)
    for column in ("time", None):
        if column is None or column in rows:
            more = index if column is None else rows[column].values[index]
            longer = [
                f"{name}, {axes.label_text(each)}" for name, each in zip(names, more, strict=True)
            ]
            names = names.mask(names.duplicated(keep=False), pd.Series(longer, dtype=object))
    return dict(zip(names, index.tolist(), strict=True))


def _histogram(
    title: str, members: dict[str, np.ndarray], like: xr.DataArray, known: float, mark: str
) -> hv.Overlay:
    """Each stage has its own bins, since a posterior may fit into one of the prior's."""
    labels, layers = axes.dimensions(like, xr.DataArray(name="density")), []
    for stage, values in members.items():
        if np.isfinite(values).any():
            heights, edges = np.histogram(values[np.isfinite(values)], "sqrt", density=True)
            bars = hv.Histogram((edges, heights), kdims=labels[0], vdims=labels[1], label=stage)
            layers.append(style.bars(bars, _STAGES[stage]))
    if not layers:
        raise ValueError(f"No member has a value for {title!r}.")
    if np.isfinite(known):
        top = max(layer.range(1)[1] for layer in layers)
        upright = hv.Curve(([known, known], [0, top]), *labels, label=mark)
        layers.append(style.line(upright, style.INK, dashed=True))
    heading = "" if title == like.name else title
    return style.overlay(layers, heading, padding=(0.05, (0, 0.08)))


def simulated(fit: xr.Dataset, *, title: str = "") -> hv.Overlay | hv.Layout:
    """The members' mean against each observed value, with a panel for each variable or group.

    Args:
        fit: From `xl.calibrate`. For a report, or a run that kept its observations, it shows the
            background.
        title: Drawn above the plot.
    """
    rows, panels = observed.with_misfits(fit), []
    groups = rows.get("variable", rows.get("group", xr.zeros_like(rows["misfit"]))).values
    for group in pd.unique(groups[rows["innovation"].notnull().values])[:_MOST_PANELS]:
        own = rows.isel(obs=groups == group)
        like, pair = _quantity(own), (own["value"], own["value"] - own["innovation"])
        sides = ("observed", "simulated" if "misfit" in fit else "background")
        labels = axes.dimensions(
            *(axes.named(like, f"{side} {axes.caption(like)}") for side in sides)
        )
        low, high = axes.finite_range(*(each.where(pair[1].notnull()) for each in pair))
        margin = max(0.05 * (high - low), float(np.nanmin(own["error_variance"])) ** 0.5)
        limits = (low - margin, high + margin)
        layers = [style.line(hv.Curve((limits, limits), *labels), style.INK, dashed=True, width=1)]
        layers += observed.markers(own, np.transpose(pair), labels, hv.Scatter)
        frame: Any = {"xlim": limits, "ylim": limits, "show_grid": True}
        panels.append(style.overlay(layers, title, style.HEIGHT, **frame))
    if not panels:
        raise ValueError("No observation has both a value and a simulated one.")
    return style.panels(panels)


def residuals(fit: xr.Dataset, variable: str | None = None, *, title: str = "") -> hv.Overlay:
    """Observed minus simulated, in errors, at each observation's place.

    On a map, the colour of a place is the mean over its observations, and the dot grows with their
    RMS. Along a line, or without positions, each observation has its own dot.

    Args:
        fit: From `xl.calibrate`. For a report, or a run that kept its observations, it shows the
            innovations over the size that the filter expected.
        variable: The field whose map, with its land, lies beneath. By default the first.
        title: Drawn above the plot.
    """
    rows = observed.with_misfits(fit)
    fields = [name for name in run_variables(fit) if spatial_dims(fit[f"{name}_mean"])]
    variable, ground = variable or next(iter(fields), None), None
    if variable is not None:
        rows = observed.of_variable(rows, variable, fit)[0]
        ground = run_parts(fit, variable)["mean"]
        ground = ground.isel(time=-1) if "time" in ground.dims else ground
    return misfit_map(rows, ground, title)


def misfit_map(rows: xr.Dataset, ground: xr.DataArray | None, title: str = "") -> hv.Overlay:
    """The picture of `residuals`, for any choice of observations."""
    rows = rows.isel(obs=np.isfinite(rows["misfit"].values))
    if not rows.sizes["obs"]:
        raise ValueError("None of these observations was compared with the model.")
    coordinates, sea = [rows[name] for name in observed.position_columns(rows)], None
    if ground is not None and (drawn := maps.drawn_dims(ground)):
        wet = ground.notnull().any([dim for dim in ground.dims if dim not in drawn])
        own = [wet[name] for name in maps.map_axes(wet) or drawn[::-1]]
        if all(observed.placed(rows, each) is not None for each in own):
            coordinates, sea = own, xr.zeros_like(wet, float).where(wet)
    places: list[Any] = [observed.placed(rows, each) for each in coordinates]
    if len(places) < 2 or not np.isfinite(places).all(axis=0).any():
        lined = len(places) == 1 and np.isfinite(places).any()
        across = coordinates[0] if lined else xr.DataArray(name="observation")
        labels = axes.dimensions(across, rows["misfit"])
        along = places[0] if lined else np.arange(rows.sizes["obs"])
        zero = hv.Curve(([np.nanmin(along), np.nanmax(along)], [0, 0]), *labels)
        layers = [style.line(zero, style.INK, dashed=True, width=1)]
        layers += observed.markers(rows, np.transpose([along, rows["misfit"]]), labels, hv.Scatter)
        return style.overlay(layers, title, show_grid=True, padding=0.05)
    frame = pd.DataFrame({"x": places[0], "y": places[1], "misfit": rows["misfit"].values})
    frame = frame.assign(square=frame["misfit"] ** 2, station=observed.names(rows))
    each = frame.groupby(["x", "y"], as_index=False).agg(
        misfit=("misfit", "mean"), square=("square", "mean"), station=("station", "first")
    )
    each = each.sort_values("square")  # the worst on top
    coords = {c.name: ("place", each[n], c.attrs) for c, n in zip(coordinates, "xy", strict=True)}
    values = xr.DataArray(each["misfit"].values, coords, "place", "misfit", rows["misfit"].attrs)
    reach = max(observed.FAR, float(np.abs(values).max()))
    x, y = map(str, coords)
    dots = field(values, x, y, limits=(-reach, reach), diverging=True, title=title)
    dots = dots.add_dimension("RMS", 1, each["square"].values ** 0.5, vdim=True)
    dots = dots.add_dimension("station", 2, each["station"].values, vdim=True)
    dots = style.outlined(dots, 6 + 8 * (hv.dim("RMS") / reach).clip(0, 1))
    if sea is None:
        return hv.Overlay([style.styled(dots, {}, {}, padding=0.05)])
    beneath = field(sea.drop_attrs(deep=False), x, y, title=title)
    beneath = style.styled(beneath, {"tools": []}, {}, cmap=["#ffffff"] * 2, colorbar=False)
    return hv.Overlay([beneath, dots])


def _simulated(fit: xr.Dataset) -> dict[str, np.ndarray]:
    """`[member, obs]` of the prior and of the posterior."""
    if not isinstance(fit, xr.Dataset) or "predicted" not in fit:
        raise ValueError("This needs a fit that holds `predicted`. Run xl.calibrate again.")
    runs = fit["predicted"].transpose("iteration", ..., "obs")
    last = fit.attrs.get("posterior_iteration", np.flatnonzero(fit["accepted"].values)[-1])
    return {"prior": runs[0].values, "posterior": runs[int(last)].values}


def _interval(members: np.ndarray) -> np.ndarray:
    """The lower end, the mean and the upper end, by the quantiles that the fit itself reports."""
    found, ran = np.full((3, members.shape[1]), np.nan), np.isfinite(members).any(axis=0)
    if ran.any():
        found[::2, ran] = np.nanquantile(members[:, ran], [0.05, 0.95], axis=0, method="weibull")
        found[1, ran] = np.nanmean(members[:, ran], axis=0)
    return found


def _quantity(rows: xr.Dataset) -> xr.DataArray:
    """What some observations measure."""
    kinds = rows.get("variable", rows.get("group"))
    names: Any = [] if kinds is None else np.unique(kinds.values.astype(str))
    like = axes.named(rows["value"], (len(names) == 1 and names[0]) or "value")
    if "units" in rows and (units := np.unique(rows["units"].values.astype(str))).size == 1:
        like.attrs["units"] = units[0]
    return like


def _chosen(asked: Any, known: Iterable[str], what: str, default: Iterable[str]) -> list[str]:
    if asked is None:
        return list(default)
    names, known = [asked] if isinstance(asked, str) else list(asked), list(known)
    for name in names or [""]:
        if name not in known:
            raise ValueError(f"There is no {what} {name!r}. {suggest(name, known)}")
    return names
