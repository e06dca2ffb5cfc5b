"""Browsers for a finished run, fit or sweep. Only what is on show is read from disk."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import panel as pn
import xarray as xr

from xletkf import plots
from xletkf.core.reducing import run_variables, spatial_dims
from xletkf.explorer import page
from xletkf.plots.maps import drawn_dims, horizontal_names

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
    box = page.grid(*draw())
    for widget in widgets:
        widget.param.watch(lambda _: box.param.update(objects=draw()), "value")
    return box


def _menus(data: xr.Dataset, dims: list[Hashable], start: int = 0) -> dict[Hashable, Any]:
    return {dim: page.position(dim, data[dim].values, start) for dim in dims}


class _Selection:
    """Menus for a variable, and for one label of each of its dimensions that is not drawn."""

    def __init__(self, run: xr.Dataset) -> None:
        self.run, self.variable = run, page.choice("variable", run_variables(run))
        self._levels = {name: _levels(run[f"{name}_mean"]) for name in run_variables(run)}
        self._menus = _menus(
            run, list({dim: None for dims in self._levels.values() for dim in dims})
        )
        self.widgets = [self.variable, *self._menus.values()]

    def chosen(self) -> tuple[xr.Dataset, str]:
        """The run at the chosen levels, and the variable."""
        levels = self._levels[self.variable.value]
        for dim, menu in self._menus.items():
            menu.visible = dim in levels and len(menu.options) > 1
        return self.run.isel({dim: self._menus[dim].value for dim in levels}), self.variable.value


def _levels(mean: xr.DataArray) -> list[Hashable]:
    return [dim for dim in mean.dims if dim != "time" and dim not in drawn_dims(mean)]


def _run_browser(run: xr.Dataset) -> tuple[list[Any], pn.FlexBox]:
    selection, cycles = _Selection(run), run.sizes["time"]
    cycle: Any = pn.widgets.IntSlider(
        label="cycle", start=1, end=max(cycles, 2), value=cycles, width=page.SIDEBAR
    )
    cycle.visible = cycles > 1

    def estimate() -> Any:
        return _estimate(*selection.chosen(), cycle.value - 1)

    def move_in_time(_: Any) -> None:
        box[0] = estimate()

    box = _following(selection.widgets, lambda: [estimate(), *_histories(*selection.chosen())])
    cycle.param.watch(move_in_time, "value_throttled")
    return [selection.variable, cycle, *selection.widgets[1:]], box


def _fit_browser(fit: xr.Dataset) -> tuple[list[Any], pn.FlexBox]:
    selection = _Selection(fit)

    def draw() -> list[Any]:
        return [
            page.attempt(plots.estimate, *selection.chosen(), title=selection.variable.value),
            page.attempt(plots.misfit, fit, title="Misfit"),
        ]

    return selection.widgets, _following(selection.widgets, draw)


def _estimate(run: xr.Dataset, variable: str, cycle: int) -> Any:
    heading = variable
    if spatial_dims(run[f"{variable}_mean"]):
        run = run.isel(time=cycle)
        heading = f"{variable} at time {page.label_text(run['time'].values[()])}"
    return page.attempt(plots.estimate, run, variable, title=heading)


def _histories(run: xr.Dataset, variable: str) -> list[Any]:
    mean, panes = run[f"{variable}_mean"], []
    if len(spatial_dims(mean)) == 1 and horizontal_names(mean) is None:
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
