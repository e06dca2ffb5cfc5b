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
from xletkf.experiments.settings import Settings
from xletkf.kernels import lorenz96
from xletkf.kernels.ode import System, integrate, new_system, trajectory
from xletkf.models import Lorenz96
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


class Simulation(NamedTuple):
    """A truth."""

    start: np.ndarray  # [site], at time 0
    state: np.ndarray  # [cycle, site]
    forcing: np.ndarray  # [cycle, site] or [site]


@dataclass(frozen=True, kw_only=True)
class Experiment(Settings):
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

    def _simulate(self, random: np.random.Generator) -> Simulation:
        system = self._settled_system(random)
        return Simulation(system.flat.copy(), self._follow(system), self._forcing_field())

    def _settled_system(self, random: np.random.Generator) -> System:
        state = random.standard_normal((1, self.sites))
        parameters = np.append(self._forcing_field(), 0.0)[None]
        system = new_system(
            lorenz96.compiled(lorenz96.one_scale).address, self.dt, state, parameters
        )
        integrate(system, 0.0, SETTLING_TIME)
        return system

    def _follow(self, system: System, kicks: np.ndarray | None = None) -> np.ndarray:
        """The system's state at each analysis."""
        states = np.empty((self.cycles, system.flat.size))
        kicks = np.zeros((self.cycles, 0, 0)) if kicks is None else kicks
        trajectory(system, 0.0, float(self.cycle_length), kicks, states)
        finite = np.isfinite(states).all(axis=1)
        if not finite.all():
            time = self.times[finite.argmin()]
            raise BlowUpError(f"The truth itself blew up by time {time}. Shorten its step.", time)
        return states

    def _observe(self, states: np.ndarray, seed: int, realization: int) -> xr.Dataset:
        """A smaller network is part of a larger one, and sees the same errors."""
        draws = self.cycles if self.network == "random" else 1
        lots = generator(seed, realization, "network").random((draws, self.sites))
        sites = np.sort(np.argsort(lots, axis=1)[:, : self.observations], axis=1)
        sites = np.repeat(sites, self.cycles // draws, axis=0)
        errors = generator(seed, realization, "observation errors").standard_normal(states.shape)
        values = np.take_along_axis(states + np.sqrt(self.error_variance) * errors, sites, axis=1)
        return xr.Dataset(
            {
                "value": ("obs", values.ravel(), _ONE),
                "error_variance": ("obs", np.full(values.size, float(self.error_variance)), _ONE),
            },
            {
                "time": ("obs", np.repeat(self.times, self.observations), _TIME),
                "site": ("obs", sites.ravel(), _ONE),
                "variable": ("obs", np.full(values.size, "state")),
            },
        )


@functools.lru_cache(maxsize=4)
def _world(
    experiment: Experiment, seed: int, realization: int
) -> tuple[np.ndarray, xr.Dataset, xr.Dataset]:
    """The true start, the observations and the truth, which runs that differ in filter share."""
    start, state, forcing = experiment._simulate(generator(seed, realization, "truth"))
    truth = xr.Dataset(
        {
            "state": (("time", "site"), state, _ONE),
            "forcing": (("time", "site")[-forcing.ndim :], forcing, _ONE),
        },
        {
            "time": ("time", experiment.times, _TIME),
            "site": ("site", np.arange(experiment.sites), _ONE),
        },
    )
    return start, experiment._observe(state, seed, realization), truth
