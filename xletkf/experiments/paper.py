"""The experiments of Bellsky, Berwald and Mitchell. They differ in what the truth does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.core.errors import check_count, check_number
from xletkf.experiments.settings import refusing_unknown_settings, setting, settings_from_json
from xletkf.experiments.twin import Experiment, Nature
from xletkf.models import Lorenz96, TwoScaleLorenz96
from xletkf.models.lorenz96 import brownian_kicks


@refusing_unknown_settings
@dataclass(frozen=True, kw_only=True)
class spatial(Experiment):
    """Experiment 1: the forcing is `mean_forcing + amplitude * sin(2 pi wavenumber i / sites)`.

    Examples:
        >>> run = spatial(parameter_radius=5, cycles=300).run(seed=0)
        >>> bool(run.forcing_rmse[-1] < 0.5)
        True
    """


@refusing_unknown_settings
@dataclass(frozen=True, kw_only=True)
class drifting(Experiment):
    """Experiment 2: the forcing of `spatial` also rises by `drift` in each unit of time."""

    drift: float = setting(0.2, "the true forcing's rise per unit of time, nu")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("drift", self.drift)

    def _nature(self, random: np.random.Generator) -> Nature:
        return Nature(Lorenz96(dt=self.dt), self.cycle_length, drift=self.drift)

    def _true_forcing(self, states: xr.Dataset) -> np.ndarray:
        return self._forcing_field() + self.drift * self.times[:, None]


@dataclass(frozen=True, kw_only=True)
class _MissingPhysics(Experiment):
    sites: int = setting(16, "sites on the ring")
    observations: int = setting(8, "sites observed in each cycle")
    state_radius: float = setting(3, "localization radius of the state")


@refusing_unknown_settings
@dataclass(frozen=True, kw_only=True)
class two_scale(_MissingPhysics):
    """Experiment 3a: the truth is a `TwoScaleLorenz96`, and its forcing includes the fast term."""

    h: float = setting(1.0, "strength of the coupling to the fast variables")
    c: float = setting(10.0, "how much faster they are")
    b: float = setting(10.0, "how much smaller they are")
    fast_per_site: int = setting(8, "fast variables at each site, M")
    truth_dt: float = setting(0.0025, "longest Runge-Kutta step of the truth")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("h", self.h)
        for name in ("c", "b", "truth_dt"):
            check_number(name, getattr(self, name), positive=True)
        check_count("fast_per_site", self.fast_per_site, minimum=1)

    def _first_truth(self, random: np.random.Generator) -> xr.Dataset:
        slow = super()._first_truth(random)
        fast = random.standard_normal((self.sites, self.fast_per_site)) / self.b
        return slow.assign(fast=(("site", "fast_site"), fast))

    def _nature(self, random: np.random.Generator) -> Nature:
        model = TwoScaleLorenz96(self.truth_dt, h=self.h, c=self.c, b=self.b)
        return Nature(model, self.cycle_length)

    def _true_forcing(self, states: xr.Dataset) -> np.ndarray:
        fast = states.variables["fast"].values.sum(axis=2)
        return self._forcing_field() - self.h * self.c / self.b * fast


@refusing_unknown_settings
@dataclass(frozen=True, kw_only=True)
class stochastic(_MissingPhysics):
    """Experiment 3b: the truth is a `StochasticLorenz96`. Its forcing leaves the noise out."""

    sigma: float = setting(0.5, "strength of the truth's noise")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("sigma", self.sigma, minimum=0)

    def _nature(self, random: np.random.Generator) -> Nature:
        kicks = brownian_kicks(
            random, self.sigma, self.cycles, self.cycle_length, self.dt, self.sites
        )
        return Nature(Lorenz96(dt=self.dt), self.cycle_length, noise=kicks)


BY_NAME: dict[str, type[Experiment]] = {
    kind.__name__: kind for kind in (spatial, drifting, two_scale, stochastic)
}


def repeat(run: xr.Dataset) -> xr.Dataset:
    """Run an experiment again from the attributes of its run, or of the file that it was saved in.

    Examples:
        >>> run = stochastic(cycles=10).run(seed=3)
        >>> repeat(run).identical(run)
        True
    """
    attrs = getattr(run, "attrs", {})
    if attrs.get("experiment") not in BY_NAME or "realization" not in attrs:
        raise ValueError(
            "Only a single run of one of xletkf.experiments can be repeated from its attributes."
        )
    experiment = BY_NAME[attrs["experiment"]](**settings_from_json(attrs["settings"]))
    marks = {"ensembles": "state_ensemble", "observations": "innovation"}
    keep = [name for name, mark in marks.items() if mark in run.variables]
    return experiment.run(int(attrs["seed"]), int(attrs["realization"]), keep=keep)
