"""Pages for a run, a fit, an analysis, forecasts and scores. Only what is on show is read."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import panel as pn
import xarray as xr
from bokeh.models import CustomJSTickFormatter

from xletkf import plots
from xletkf.core.reducing import at_sea, run_parts, run_variables, spatial_dims
from xletkf.explorer import page
from xletkf.plots import axes, fits, maps, observed

_BEST, _OWN = "the best (smoothed)", "the filter's own"
_MOST_ROWS, _MOST_NAMED = 1000, 5
_COLUMNS = ("variable", "time", "value", "innovation", "misfit", "status")


def estimated(data: xr.Dataset) -> list[str]:
    """The model's own variables, with the parameters that were learnt first."""
    names = run_variables(data)
    stages = {f"{name}_{stage}" for name in names for stage in ("smoothed", "background", "prior")}
    return sorted((n for n in names if n not in stages), key=lambda n: f"{n}_learnt" not in data)


class FieldBrowser:
    """The controls and the plots of anything that has means and spreads."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data, self.is_fit = data, "misfit" in data
        self.variable = page.choice("variable", estimated(data))
        self.kind = page.choice("estimate", [_BEST, _OWN])
        self._levels = {name: _levels(data[f"{name}_mean"]) for name in estimated(data)}
        dims = {dim: None for dims in self._levels.values() for dim in dims}
        self.menus = {dim: page.position(dim, data[dim].values) for dim in dims}
        self.cycle = _slider(data["time"] if "time" in data.dims else xr.DataArray([0]))
        self.controls = [self.variable, self.kind, self.cycle, *self.menus.values()]
        self.body: list[Any] = [page.following(self.controls, self._now)]
        if self.is_fit:
            self._add_fit()
        elif "time" in data.dims:
            self.body.append(page.following([self.variable, *self.menus.values()], self._histories))

    def _chosen(self) -> tuple[xr.Dataset, str]:
        """The data at the chosen levels, and the variable."""
        variable = self.variable.value
        levels = {dim: self.menus[dim].value for dim in self._levels[variable]}
        for dim, menu in self.menus.items():
            menu.visible = dim in levels and len(menu.options) > 1
        self.kind.visible = f"{variable}_smoothed_mean" in self.data
        return self.data.isel(levels), variable

    def _now(self) -> list[Any]:
        data, variable = self._chosen()
        spatial = bool(spatial_dims(data[f"{variable}_mean"]))
        self.cycle.visible = spatial and data.sizes.get("time", 0) > 1
        rows, said = observed.table(data), [variable]
        if spatial and "time" in data.dims:
            rows = observed.of_last_cycle(data.isel(time=slice(self.cycle.value)))
            data = data.isel(time=self.cycle.value - 1)
            said.append(f"{axes.caption(data['time'])} {axes.label_text(data['time'].values[()])}")
        for dim in self._levels[variable]:
            index = self.menus[dim].value
            said.append(f"{dim} {axes.label_text(self.data[dim].values[index])}")
            if "obs" in rows.dims and dim != "init":
                rows = observed.near_level(rows, self.data[dim], index)
        smoothed = self.kind.value == _BEST
        shown = {"observations": rows, "smoothed": smoothed}
        if self.is_fit and not spatial:
            panes = page.attempt(plots.histograms, data, variable)
        else:
            panes = page.attempt(plots.estimate, data, variable, **shown)
        if spatial:
            further = _further(data, variable, smoothed)
            for title, values in further.items():
                panes += page.attempt(_field, values, title, diverging=title != "learnt")
        notes = [page.heading(", ".join(said)), *_remarks(data, variable)]
        if self.is_fit:
            return [page.markup("".join(notes)), *panes]
        if "misfit" not in rows:
            if "innovation_ratio" in data:
                notes.append(page.paragraph(_NO_OBSERVATIONS))
            return [page.markup("".join(notes)), *panes]
        rows = observed.of_variable(rows, variable, data)[0]
        notes.append(page.paragraph(_counted(rows)))
        ground = run_parts(data, variable)["mean"] if spatial else None
        return [page.markup("".join(notes)), *panes, *misfits(rows, ground, "Innovations")]

    def _histories(self) -> list[Any]:
        data, variable = self._chosen()
        mean, panes = run_parts(data, variable, smoothed=True)["mean"], []
        if len(spatial_dims(mean)) == 1 and not maps.is_mesh(mean[0]) and mean.sizes["time"] > 1:
            panes += page.attempt(plots.space_time, page.thinned(mean), title="Over time")
        if (
            data[f"{variable}_mean"].size
            and not run_parts(data, variable)["mean"][-1].isnull().all()
        ):
            title = "Error and spread" if f"{variable}_truth" in data else "Spread"
            panes += page.attempt(plots.errors, data, variable, title=title)
        if "innovation_ratio" in data:
            panes += page.attempt(plots.innovations, data, title="Innovations of all variables")
        return panes

    def _add_fit(self) -> None:
        fit, rows = self.data, observed.table(self.data)
        panes = []
        if "misfit" in rows:
            grounds = (run_parts(fit, name)["mean"] for name in estimated(fit))
            ground = next((each for each in grounds if each.ndim), None)
            panes += [
                page.markup(page.heading("The fit to the data") + page.paragraph(_counted(rows)))
            ]
            panes += misfits(rows, ground, "Residuals")
            panes += page.attempt(plots.simulated, fit, title="Simulated against observed")
        panes += page.attempt(plots.misfit, fit, title="Misfit")
        self.body.append(page.grid(*panes))
        if "predicted" in fit and "time" in rows:
            self._add_menu("station", _stations(rows).index, plots.series)
        if "predicted" in fit and (forecasts := fits.forecasts(rows)):
            self._add_menu("forecast", forecasts, plots.histograms)

    def _add_menu(self, label: str, names: Any, draw: Any) -> None:
        menu = page.choice(label, names)
        box = page.following([menu], lambda: page.attempt(draw, self.data, menu.value))
        self.body += [menu, box]


_NO_OBSERVATIONS = (
    'This run has not kept its observations. To see them, run it with keep="observations".'
)


def _levels(mean: xr.DataArray) -> list[Hashable]:
    return [dim for dim in mean.dims if dim != "time" and dim not in maps.drawn_dims(mean)]


def _slider(times: xr.DataArray) -> Any:
    """Counts the cycles, and says the time of each."""
    lead = axes.caption(times) == "lead"
    texts = [axes.label_text(time) for time in times.values]
    code = "return texts[tick - 1]" if lead else "return `${tick}, time ${texts[tick - 1]}`"
    return pn.widgets.IntSlider(
        label="lead" if lead else "cycle",
        start=1,
        end=max(times.size, 2),
        value=times.size,
        format=CustomJSTickFormatter(args={"texts": texts}, code=code),
        width=page.SIDEBAR,
    )


def _further(data: xr.Dataset, variable: str, smoothed: bool) -> dict[str, xr.DataArray]:
    """The fields that go beside the estimate, by their titles."""
    parts, found = run_parts(data, variable, smoothed), {}
    like = axes.named(parts["mean"], variable)
    if "truth" in parts and (parts["mean"].ndim == 2 or maps.is_mesh(parts["mean"])):
        found["estimate minus truth"] = (parts["mean"] - parts["truth"]).rename("error")
    for name in ("increment", "learnt"):
        if f"{variable}_{name}" in data:
            found[name] = at_sea(data[f"{variable}_{name}"], data, variable).rename(name)
    share = {"long_name": "share of variance removed"}
    return {
        title: each.drop_attrs(deep=False).assign_attrs(share if title == "learnt" else like.attrs)
        for title, each in found.items()
    }


def _field(values: xr.DataArray, title: str, diverging: bool) -> Any:
    values = axes.with_dims(values, 1, 2)
    if values.ndim == 1 and not maps.is_mesh(values):
        return plots.curves(values, title=title)
    return plots.field(
        values, diverging=diverging, limits=None if diverging else (0, 1), title=title
    )


def _remarks(data: xr.Dataset, variable: str) -> list[str]:
    said = []
    if f"{variable}_mask" in data and not data[f"{variable}_mask"].any():
        said.append("All of this level is land.")
    best = data.get(f"{variable}_smoothed_mean")
    if best is not None and "behaviour" in best.attrs:
        said.append(f"Its behaviour: {best.attrs['behaviour']}.")
    if f"{variable}_learnt" in data:
        share = float(at_sea(data[f"{variable}_learnt"], data, variable).mean())
        said += [f"The observations removed {share:.0%} of its first variance."] * (share == share)
    return [page.paragraph(" ".join(said))] if said else []


def _stations(rows: xr.Dataset) -> pd.Series:
    """Each station's RMS misfit, the worst first."""
    squares = pd.Series(rows["misfit"].values ** 2).groupby(observed.names(rows)).mean()
    return (squares**0.5).sort_values(ascending=False)


def _counted(rows: xr.Dataset) -> str:
    if not rows.sizes["obs"]:
        return "No observations here."
    far = int((np.abs(rows["misfit"]) > observed.FAR).sum())
    text = f"Observations: {rows.sizes['obs']}. Over {observed.FAR} errors off: {far}."
    worst = _stations(rows)[:_MOST_NAMED]
    named = [f"{name} ({rms:.1f})" for name, rms in worst[worst > observed.FAR].items() if name]
    text += f" The worst, in RMS: {'; '.join(named)}." * bool(named)
    odd = pd.unique(observed.names(rows)[observed.kinds(rows) == "conflict"])
    more = f" and {odd.size - _MOST_NAMED} more" * (odd.size > _MOST_NAMED)
    return text + f" In conflict with the prior: {'; '.join(odd[:_MOST_NAMED])}{more}." * bool(
        odd.size
    )


def misfits(rows: xr.Dataset, ground: xr.DataArray | None, title: str) -> list[Any]:
    """Each observation's misfit at its place, and in a table with the worst first."""
    if not rows.sizes["obs"]:
        return []
    order = np.argsort(-np.abs(np.nan_to_num(rows["misfit"].values)), kind="stable")
    worst = rows.isel(obs=order[:_MOST_ROWS])
    columns = {"where": observed.names(worst)} | {
        n: worst[n].values for n in _COLUMNS if n in worst
    }
    note = f"The worst {_MOST_ROWS} of {order.size}. " * (order.size > _MOST_ROWS)
    note += f"The misfit is the {axes.caption(rows['misfit'])}. Click a heading to sort."
    compared = bool(rows["misfit"].notnull().any())
    picture = page.attempt(fits.misfit_map, rows, ground, title) if compared else []
    return [*picture, page.table(columns, note)]


def report(data: xr.Dataset) -> tuple[list[Any], list[Any]]:
    """The innovations of an analysis, without its fields."""
    rows = observed.table(data)
    names = (
        rows["variable"].values.astype(str)
        if "variable" in rows
        else np.full(rows.sizes["obs"], "all")
    )
    variable = page.choice("variable", np.unique(names).tolist() or ["all"])

    def draw() -> list[Any]:
        own = rows.isel(obs=names == variable.value)
        against = page.attempt(plots.simulated, data.isel(obs=names == variable.value))
        return [
            page.markup(page.paragraph(_counted(own))),
            *misfits(own, None, "Innovations"),
            *against,
        ]

    return [variable], [page.following([variable], draw)]


def scored(data: xr.Dataset) -> list[str]:
    """The variables of a result of `verify`."""
    return [str(name).removesuffix("_bias") for name in data if str(name).endswith("_bias")]


def scores(data: xr.Dataset) -> tuple[list[Any], list[Any]]:
    """Error, spread and the other scores along the lead or the time, or along what there is."""
    variable = page.choice("variable", scored(data))
    along = [dim for dim in ("lead", "time", *data.dims) if dim in data.dims][:1]
    menus = {dim: page.position(dim, data[dim].values) for dim in data.dims if dim not in along}

    def draw() -> list[Any]:
        chosen, name = data.isel({dim: menu.value for dim, menu in menus.items()}), variable.value
        found = [each for each in ("skill", "bias", "crps") if f"{name}_{each}" in data]
        if not along:
            values = {each: [chosen[f"{name}_{each}"].item()] for each in ("rmse", *found)}
            return [page.table(values, name)]
        panes = page.attempt(plots.errors, chosen, name, log=False, title="Error and spread")
        for each in found:
            panes += page.attempt(plots.curves, chosen[f"{name}_{each}"], title=each)
        return panes

    controls = [variable, *menus.values()]
    return controls, [page.following(controls, draw)]
