"""An experiment that is run again whenever a slider moves."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import holoviews as hv
import panel as pn
import xarray as xr

from xletkf import plots
from xletkf.core.errors import BlowUpError
from xletkf.experiments import Experiment
from xletkf.experiments.paper import BY_NAME
from xletkf.explorer import page

_EXPERIMENTS = {
    "spatial": "The true forcing is a sine round a Lorenz-96 ring. Only the state is observed.",
    "drifting": "The true forcing is a sine round the ring, and it rises steadily with time.",
    "two_scale": "The truth has fast variables that the model lacks. The forcing takes them up.",
    "stochastic": "The truth is driven by noise that the model lacks.",
}
_HINTS = {
    "state_radius": "Sites within which observations update the state",
    "parameter_radius": "The same for the forcing; at the right end it is one global number",
    "inflation": "Widens the ensemble's covariance in each cycle",
    "members": "The size of the ensemble",
    "observations": "Sites that are observed in each cycle",
    "seed": "Another truth, noise and first ensemble",
}
_ADVICE = "Try more members or observations, a smaller state radius, or inflation near 1.1."


def playground(experiment: Experiment | None) -> pn.Column:
    """The page for one experiment, or for a choice of the built-in ones."""
    controls, body = pn.Column(margin=0), pn.Column(sizing_mode="stretch_width")

    def show(chosen: Experiment) -> None:
        with body.param.update(loading=True), controls.param.update(loading=True):
            view = LiveView(chosen)
            about = _EXPERIMENTS.get(type(chosen).__name__, "")
            hinted = ((each, page.hint(_HINTS[name])) for name, each in view.sliders.items())
            controls[:] = [part for pair in hinted for part in pair]
            body[:] = [page.markup(page.paragraph(about)), view.summary, view.plots]

    menus = []
    if experiment is None:
        menus = [page.choice("experiment", BY_NAME)]
        menus[0].param.watch(lambda event: show(BY_NAME[event.new]()), "value")
        experiment = BY_NAME[menus[0].value]()
    show(experiment)
    return page.frame("Recover a hidden forcing", [*menus, controls], body)


class LiveView:
    """Sliders, and plots whose data are replaced in place, which is faster than redrawing."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self.sliders = _sliders(experiment)
        self.summary = page.markup()
        self._runs = hv.streams.Pipe(data=self._run())
        if self._runs.data is None:
            raise ValueError("This experiment blows up in its first cycles; try a smaller dt.")
        self.plots = page.grid(*map(self._pane, _DRAWINGS))
        for slider in self.sliders.values():
            slider.param.watch(self._update, "value_throttled")

    def _pane(self, draw: Callable[[xr.Dataset], Any]) -> pn.pane.HoloViews:
        def redraw(data: xr.Dataset) -> Any:
            return page.stretched(draw(data).map(_rescaling, hv.Element))

        return page.plot_panes(hv.DynamicMap(redraw, streams=[self._runs]))[0]

    def _update(self, *_: Any) -> None:
        with self.plots.param.update(loading=True), pn.io.hold():
            run = self._run()
            self.plots.visible = run is not None
            if run is not None:
                self._runs.send(run)

    def _run(self) -> xr.Dataset | None:
        """Run with the sliders' values and say how it went. None if there is nothing to draw."""
        settings = {name: slider.value for name, slider in self.sliders.items()}
        seed = settings.pop("seed")
        try:
            experiment = dataclasses.replace(self._experiment, **settings)
            run = experiment.run(seed=seed)
        except BlowUpError as error:  # Its own advice is about settings that have no slider.
            said = f"The ensemble blew up at time {error.time:g}. {_ADVICE}"
            self.summary.object = page.paragraph(said, alert=True)
            return (
                error.run if error.run is not None and error.run.sizes.get("time", 0) > 1 else None
            )
        except ValueError as error:
            self.summary.object = page.paragraph(error, alert=True)
            return None
        self.summary.object = _verdict(run, experiment.spin_up_cycles)
        return run


def _rescaling(element: hv.Element) -> hv.Element:
    return element.opts(framewise=True, backend="bokeh")


def _sliders(experiment: Experiment) -> dict[str, Any]:
    """One for each setting that is a plain number. The range always holds the starting value."""
    half = experiment.sites // 2
    ranges = {
        "state_radius": (0, half, 1),
        "parameter_radius": (0, half, 1),
        "inflation": (1.0, 1.3, 0.01),
        "members": (2, 50, 1),
        "observations": (1, experiment.sites, 1),
        "seed": (0, 20, 1),
    }
    sliders = {}
    for name, (low, high, step) in ranges.items():
        value: Any = 0 if name == "seed" else getattr(experiment, name)
        if isinstance(value, numbers.Real):
            whole = isinstance(step, int) and value == int(value)  # type: ignore[call-overload]
            kind: Any = pn.widgets.IntSlider if whole else pn.widgets.FloatSlider
            value = int(value) if whole else value  # type: ignore[call-overload]
            sliders[name] = kind(
                label=name.replace("_", " "),
                start=min(low, value),
                end=max(high, value),
                step=step,
                value=value,
                width=page.SIDEBAR,
            )
    return sliders


def _verdict(run: xr.Dataset, spin_up: int) -> str:
    settled = run.isel(time=slice(spin_up, None))
    scores = (f"{name} {float(settled[f'{name}_rmse'].mean()):.3f}" for name in _VARIABLES)
    text = f"RMSE after spin-up: {', '.join(scores)}."
    lost = int(settled["lost"].sum())
    if lost:
        text += f" The filter reports being lost in {lost} of {settled.sizes['time']} cycles."
        text += f" {_ADVICE}"
    return page.paragraph(text, alert=lost > 0)


def _forcing_error(run: xr.Dataset) -> Any:
    thinned = page.thinned(run)
    error = thinned["forcing_mean"] - thinned["forcing_truth"]
    error = error.assign_attrs(long_name="error")
    return plots.space_time(error, diverging=True, title="Forcing: estimate minus truth")


_VARIABLES = ("forcing", "state")
_DRAWINGS: tuple[Callable[[xr.Dataset], Any], ...] = (
    lambda run: plots.estimate(run, "forcing", title="Forcing at the end"),
    _forcing_error,
    lambda run: plots.errors(run, "forcing", title="Forcing: error and spread"),
    lambda run: plots.errors(run, "state", title="State: error and spread"),
)
