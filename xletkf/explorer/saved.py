"""Browsers for a finished run, fit or sweep. Only what is on show is read from disk."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import panel as pn
import xarray as xr

from xletkf import plots
from xletkf.explorer import page
from xletkf.reducing import run_variables, spatial_dims

_NOTHING = "(nothing)"


def browser(data: xr.Dataset) -> pn.Column:
    """The page that suits the data."""
    if _settings(data) and _scores(data):
        kind, (controls, view) = "A sweep", _sweep_browser(data)
    elif run_variables(data) and data.sizes.get("time"):
        kind, (controls, view) = "A run", _run_browser(data)
    elif run_variables(data) and "misfit" in data:
        kind, (controls, view) = "A fit", _fit_browser(data)
    else:
        raise ValueError(
            "These data are neither a run, with means and spreads over time, nor a fit, nor a "
            "sweep, with scores over settings. Draw other fields with xl.plots."
        )
    return page.frame(data.attrs.get("title") or kind, controls, view, page.attributes(data.attrs))


def _following(widgets: list[Any], draw: Callable[[], list[Any]]) -> pn.FlexBox:
    """A box that is filled anew when a widget changes."""
    box = pn.FlexBox(*draw(), sizing_mode="stretch_width")
    for widget in widgets:
        widget.param.watch(lambda _: box.param.update(objects=draw()), "value")
    return box


def _menus(data: xr.Dataset, dims: list[Hashable], start: int = 0) -> dict[Hashable, Any]:
    return {dim: page.position(dim, data[dim].values, start) for dim in dims}


def _run_browser(run: xr.Dataset) -> tuple[list[Any], pn.FlexBox]:
    variable = page.choice("variable", run_variables(run))
    cycles = run.sizes["time"]
    cycle: Any = pn.widgets.IntSlider(
        label="cycle", start=1, end=max(cycles, 2), value=cycles, width=page.SIDEBAR
    )
    cycle.visible = cycles > 1
    menus = _menus(run, _undrawn_dims(run))

    def chosen() -> xr.Dataset:
        return run.isel({dim: menu.value for dim, menu in menus.items()})

    def estimate() -> Any:
        return _estimate(chosen(), variable.value, cycle.value - 1)

    def move_in_time(_: Any) -> None:
        box[0] = estimate()

    box = _following(
        [variable, *menus.values()], lambda: [estimate(), *_histories(chosen(), variable.value)]
    )
    cycle.param.watch(move_in_time, "value_throttled")
    return [variable, cycle, *menus.values()], box


def _fit_browser(fit: xr.Dataset) -> tuple[list[Any], pn.FlexBox]:
    variable, menus = page.choice("variable", run_variables(fit)), _menus(fit, _undrawn_dims(fit))

    def draw() -> list[Any]:
        chosen = fit.isel({dim: menu.value for dim, menu in menus.items()})
        return [
            page.attempt(plots.estimate, chosen, variable.value, title=variable.value),
            page.attempt(plots.misfit, fit, title="Misfit"),
        ]

    controls = [variable, *menus.values()]
    return controls, _following(controls, draw)


def _undrawn_dims(run: xr.Dataset) -> list[Hashable]:
    """Those to choose one label of: all but time and the last two of space."""
    means = [run[f"{name}_mean"] for name in run_variables(run)]
    drawn = {"time", *(dim for mean in means for dim in spatial_dims(mean)[-2:])}
    return list({dim: None for mean in means for dim in mean.dims if dim not in drawn})


def _estimate(run: xr.Dataset, variable: str, cycle: int) -> Any:
    heading = variable
    if spatial_dims(run[f"{variable}_mean"]):
        run = run.isel(time=cycle)
        time = run["time"].values
        heading = f"{variable} at time {f'{time:g}' if time.dtype.kind == 'f' else time}"
    return page.attempt(plots.estimate, run, variable, title=heading)


def _histories(run: xr.Dataset, variable: str) -> list[Any]:
    mean, panes = run[f"{variable}_mean"], []
    if len(spatial_dims(mean)) == 1:
        panes.append(page.attempt(plots.space_time, mean, title=f"{variable}: analysis mean"))
    panes.append(page.attempt(plots.errors, run, variable, title=f"{variable}: error and spread"))
    if "innovation_ratio" in run:
        panes.append(page.attempt(plots.innovations, run, title="Innovations"))
    return panes


def _settings(sweep: xr.Dataset) -> list[Hashable]:
    return [dim for dim in sweep.dims if "swept" in sweep[dim].attrs]


def _scores(sweep: xr.Dataset) -> list[Hashable]:
    """The variables with one number for each run."""
    settings = set(_settings(sweep))
    return [
        name
        for name, values in sweep.items()
        if values.dtype.kind in "biuf" and set(values.dims) - {"realization"} == settings
    ]


def _sweep_browser(sweep: xr.Dataset) -> tuple[list[Any], pn.FlexBox]:
    scores = sweep[_scores(sweep)].compute()
    settings = _settings(sweep)
    names = list(scores)
    score = page.choice(
        "score", names, names.index("forcing_rmse") if "forcing_rmse" in names else 0
    )
    average = page.choice("over realizations", ["mean", "median"])
    across = page.choice("across", settings)
    against = page.choice("against", [*settings, _NOTHING], start=1)
    menus = _menus(scores, settings)
    average.visible, against.visible = "realization" in scores.dims, len(settings) > 1

    def draw() -> list[Any]:
        for dim, menu in menus.items():
            menu.visible = dim not in (across.value, against.value)
        chosen = scores.isel({dim: menu.value for dim, menu in menus.items() if menu.visible})
        values = chosen[score.value].astype(float)
        if "realization" in values.dims:
            values = getattr(values, average.value)("realization", skipna=False, keep_attrs=True)
        return [page.markup(_census(chosen)), *_sweep_plots(values, across.value)]

    controls = [score, average, across, against, *menus.values()]
    return controls, _following(controls, draw)


def _census(scores: xr.Dataset) -> str:
    if "diverged" not in scores:
        return ""
    diverged = scores["diverged"]
    return page.paragraph(f"{int(diverged.sum())} of these {diverged.size} runs diverged.")


def _sweep_plots(values: xr.DataArray, across: str) -> list[Any]:
    is_error = str(values.name).endswith("rmse")
    log = is_error and bool((values > 0).all())
    panes = [page.attempt(plots.curves, values, across, log=log)]
    if values.ndim == 2 and all(values[dim].dtype.kind in "iuf" for dim in values.dims):
        panes.append(page.attempt(plots.contours, values, across, log=log))
        if is_error:
            largest = values[across].max().item()
            title = f"Skill against {across.replace('_', ' ')} = {largest:g}"
            panes.append(page.attempt(plots.skill, values, {across: largest}, title=title))
    return panes
