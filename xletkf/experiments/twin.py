"""A twin experiment: simulate a truth, observe it, and filter the observations."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.analysis.filters import LETKF
from xletkf.core.errors import BlowUpError
from xletkf.core.randomness import generator
from xletkf.drivers.cycling import assimilate
from xletkf.drivers.cycling.watch import unannounced
from xletkf.drivers.forecasting import observe, simulate
from xletkf.experiments.settings import TwinSettings
from xletkf.models import CompiledModel, Lorenz96
from xletkf.models.base import Inputs, constant
from xletkf.models.priors import smooth_ensemble

# The truth runs for this long before time 0, to reach the attractor.
SETTLING_TIME = 10.0
_ONE = {"units": "1"}
_TIME = {"long_name": "model time", **_ONE}


class Setup(NamedTuple):
    """The arguments with which an experiment calls `assimilate`."""

    model: Lorenz96
    ensemble: xr.Dataset
    observations: xr.Dataset
    method: dict[str, LETKF]
    truth: xr.Dataset


@dataclass(frozen=True, eq=False)
class Nature(CompiledModel):
    """A truth's model. Its time counts cycles, so that all have one length to the last bit."""

    model: Lorenz96
    cycle_length: float
    drift: float = 0.0  # of the forcing
    noise: np.ndarray | None = None  # [cycle, step, site]
    time_unit = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "dt", self.model.dt)

    def _address(self, state: np.ndarray, parameters: np.ndarray) -> int:
        return self.model._address(state, parameters)

    def _inputs(self, dataset: xr.Dataset) -> Inputs:
        state, parameters = self.model._inputs(dataset)
        return Inputs(state, [parameters[0], constant(self.drift)] if self.drift else parameters)

    def _clock(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return start * float(self.cycle_length), (end - start) * float(self.cycle_length)

    def _kicks(self, first: int, last: int) -> np.ndarray:
        return super()._kicks(first, last) if self.noise is None else self.noise[first:last]


@dataclass(frozen=True, kw_only=True)
class Experiment(TwinSettings):
    """The base of the four experiments. The filter's model is always the plain Lorenz-96.

    The members start one unit of noise away from the true state, and their forcings one unit
    away from `mean_forcing`. The seed and the realization alone decide the truth, the
    observations and that noise, so every filter setting meets the same ones.
    """

    def setup(self, seed: int = 0, realization: int = 0) -> Setup:
        """The model, first ensemble, observations, method and truth, to use as you like."""
        shared = self._shared_setup(seed, realization)
        return shared._replace(
            observations=shared.observations.copy(deep=True), truth=shared.truth.copy(deep=True)
        )

    def run(
        self,
        seed: int = 0,
        realization: int = 0,
        *,
        keep: str | Iterable[str] = (),
        progress: bool = False,
    ) -> xr.Dataset:
        """The run, with `keep` and `progress` as in `assimilate`, and the settings as attributes.

        A lost filter is an ordinary result here: it shows in the errors and in `lost`, and gives
        no warning.
        """
        model, ensemble, observations, method, truth = self._shared_setup(seed, realization)
        attrs = {
            "title": f"Twin experiment: {type(self).__name__}",
            "experiment": type(self).__name__,
            "settings": self._as_json(),
            "seed": seed,
            "realization": realization,
            "spin_up": self.spin_up_cycles,
        }
        try:
            with unannounced():
                run = assimilate(
                    model,
                    ensemble,
                    observations,
                    method,
                    truth=truth,
                    keep=keep,
                    seed=seed,
                    progress=progress,
                )
        except BlowUpError as error:
            error.run.attrs.update(attrs)
            raise
        run.attrs.update(attrs)
        return run

    def _shared_setup(self, seed: int, realization: int) -> Setup:
        fields = dataclasses.fields(self)
        neutral: Any = {
            each.name: each.default for each in fields if each.name in self.FILTER_SETTINGS
        }
        start, observations, truth = _world(dataclasses.replace(self, **neutral), seed, realization)
        noise = generator(seed, realization, "first state").standard_normal(
            (self.members, self.sites)
        )
        variables = {
            "state": (("member", "site"), start + noise, _ONE),
            "forcing": (*self._first_forcing(seed, realization), _ONE),
        }
        ensemble = xr.Dataset(variables, {"site": truth.variables["site"].copy()})
        return Setup(Lorenz96(dt=self.dt), ensemble, observations, self._method(), truth)

    def _first_forcing(self, seed: int, realization: int) -> tuple[tuple[str, ...], np.ndarray]:
        random = generator(seed, realization, "first forcing")
        if self.first_forcing == "global":
            return ("member",), self.mean_forcing + random.standard_normal(self.members)
        if self.first_forcing == "uniform":
            noise = np.repeat(random.standard_normal((self.members, 1)), self.sites, axis=1)
        elif self.first_forcing == "independent":
            noise = random.standard_normal((self.members, self.sites))
        else:
            ring, key = xr.DataArray(np.zeros(self.sites), dims="site"), int(random.integers(2**62))
            noise = smooth_ensemble(
                ring, members=self.members, mean=0, std=1, length_scale=self.sites / 8, seed=key
            ).values
        return ("member", "site"), self.mean_forcing + noise

    def _forcing_field(self) -> np.ndarray:
        phase = 2 * np.pi * self.wavenumber * np.arange(self.sites) / self.sites
        return self.mean_forcing + self.amplitude * np.sin(phase)

    def _first_truth(self, random: np.random.Generator) -> xr.Dataset:
        state, forcing = random.standard_normal(self.sites), self._forcing_field()
        return xr.Dataset({"state": ("site", state), "forcing": ("site", forcing)})

    def _nature(self, random: np.random.Generator) -> Nature:
        return Nature(Lorenz96(dt=self.dt), self.cycle_length)

    def _true_forcing(self, states: xr.Dataset) -> np.ndarray:
        """Over `[site]` or `[cycle, site]`."""
        return self._forcing_field()

    def _simulate(self, random: np.random.Generator) -> tuple[np.ndarray, xr.Dataset]:
        """The true state at time 0, and the truth at each analysis."""
        first, nature = self._first_truth(random), self._nature(random)
        start = nature.model(first, 0.0, SETTLING_TIME)
        try:
            if not np.isfinite(start.variables["state"].values).all():
                raise BlowUpError("It did so while it settled.", 1)
            states = simulate(nature, start, np.arange(1, self.cycles + 1), mask=False)
        except BlowUpError as error:
            time = self.times[error.time - 1]
            message = f"The truth itself blew up by time {time}. Shorten its step."
            raise BlowUpError(message, time) from None
        forcing = self._true_forcing(states)
        variables = {
            "state": (("time", "site"), states.variables["state"].values, _ONE),
            "forcing": (("time", "site")[-forcing.ndim :], forcing, _ONE),
        }
        coords = {"time": ("time", self.times, _TIME), "site": ("site", range(self.sites), _ONE)}
        return start.variables["state"].values, xr.Dataset(variables, coords)

    def _observe(self, truth: xr.Dataset, seed: int, realization: int) -> xr.Dataset:
        """A smaller network is part of a larger one, and sees the same errors."""
        draws = self.cycles if self.network == "random" else 1
        lots = generator(seed, realization, "network").random((draws, self.sites))
        sites = np.sort(np.argsort(lots, axis=1)[:, : self.observations], axis=1)
        variances = np.full(self.sites, float(self.error_variance))
        everywhere = xr.Dataset(
            {"error_variance": ("obs", variances, _ONE)},
            {"site": ("obs", np.arange(self.sites), _ONE)},
        )
        observations = observe(truth["state"], everywhere, seed=seed, realization=realization)
        rows = (self.sites * np.arange(self.cycles)[:, None] + sites).ravel()
        taken = {n: ("obs", x.values[rows], x.attrs) for n, x in observations.variables.items()}
        coords = {name: taken.pop(name) for name in ("time", "site", "variable")}
        return xr.Dataset(taken, coords)


@functools.lru_cache(maxsize=4)
def _world(
    experiment: Experiment, seed: int, realization: int
) -> tuple[np.ndarray, xr.Dataset, xr.Dataset]:
    """The true start, the observations and the truth, which runs that differ in filter share."""
    start, truth = experiment._simulate(generator(seed, realization, "truth"))
    return start, experiment._observe(truth, seed, realization), truth
