"""The sweeps behind the paper's figures."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import BlowUpError
from xletkf.experiments import Experiment, drifting, spatial, stochastic, two_scale

RADIUS = "parameter_radius"
_RADII = (1, 3, 5, 8, 10, 12, 14, 16, 18, 19, 20)
_SMALL_RING_RADII = tuple(range(1, 9))
_QUICK_CYCLES, _QUICK_REALIZATIONS = 240, 3

SURFACES = {
    "figure5": (spatial, _RADII, "amplitude", (0.5, 1, 2, 3, 4)),
    "figure6": (spatial, _RADII, "observations", (5, 10, 20, 30, 40)),
    "figure8": (two_scale, _SMALL_RING_RADII, "c", (1, 2, 4, 6, 8, 10)),
    "figure9": (two_scale, _SMALL_RING_RADII, "h", (0, 0.2, 0.4, 0.6, 0.8, 1)),
    "figure10": (stochastic, _SMALL_RING_RADII, "sigma", (0.05, 0.1, 0.25, 0.5, 0.75, 1)),
}
"""The figures of skill over the radius and one more setting. The last radius is the baseline."""


@dataclasses.dataclass(frozen=True)
class Study:
    """The arguments of one sweep."""

    experiment: Any
    grid: Mapping[str, Sequence[Any]]
    realizations: int = 50
    keep: tuple[str, ...] = ()


def studies(quick: bool = False, **reading: Any) -> dict[str, Study]:
    """Each study by the name of its archive. `reading` replaces defaults in all experiments."""
    common = {"cycles": _QUICK_CYCLES, **reading} if quick else reading
    field = functools.partial(spatial, **common)
    one_number = functools.partial(field, amplitude=0, first_forcing="global")
    found = {
        "figure2": Study(
            one_number(state_radius=20, inflation=1.0),
            {"members": (5, 10, 15, 20, 25, 30, 40, 50)},
        ),
        "figure3": Study(
            one_number(),
            {
                "state_radius": (2, 4, 8, 12, 16, 20),
                "inflation": (1.0, 1.02, 1.05, 1.1025, 1.21),
            },
        ),
        "figure4": Study(field(), {RADIUS: (5, 15, 20)}, keep=("forcing_final",)),
        "figure5_members": Study(
            field(members=50), {RADIUS: (5, 12, 15, 17, 19, 20), "amplitude": (2, 4)}
        ),
        "figure5_wavenumber": Study(field(), {RADIUS: _RADII[4:], "wavenumber": (2, 4)}),
        "figure7": Study(
            functools.partial(follow_one_site, experiment=drifting(**common)),
            {RADIUS: (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20)},
            realizations=100,
            keep=("forcing_at_site_1",),
        ),
        "cost": Study(functools.partial(time_both_methods, experiment=field()), {RADIUS: (5, 7)}),
    }
    for name, (kind, radii, setting, values) in SURFACES.items():
        found[name] = Study(kind(**common), {RADIUS: radii, setting: values})
        found[f"{name}_field"] = Study(
            kind(parameter_radius=radii[-1], **common),
            {"first_forcing": ("independent", "smooth"), setting: values},
        )
    fewer = {"realizations": _QUICK_REALIZATIONS} if quick else {}
    return {name: dataclasses.replace(study, **fewer) for name, study in found.items()}  # type: ignore[arg-type]


def follow_one_site(
    parameter_radius: float, seed: int, realization: int, experiment: Experiment
) -> xr.Dataset:
    """A run with the forcing at site 1 apart, since keeping all sites would take 500 MB."""

    def with_site(run: xr.Dataset) -> xr.Dataset:
        series = run.forcing_mean.isel(site=1, drop=True).astype(np.float32)
        return run.assign(forcing_at_site_1=series.assign_attrs(long_name="forcing at site 1"))

    chosen = dataclasses.replace(experiment, parameter_radius=parameter_radius)
    try:
        return with_site(chosen.run(seed, realization))
    except BlowUpError as error:
        if error.run is not None:
            error.run = with_site(error.run)
        raise


def time_both_methods(
    parameter_radius: float, seed: int, realization: int, experiment: Experiment
) -> dict[str, xr.DataArray]:
    """The processor time of a run with two filters, and of one with the state's filter for both."""
    radii = {"separate": parameter_radius, "simultaneous": experiment.state_radius}
    experiment.setup(seed, realization)  # The truth is cached, and so timed in neither.
    dataclasses.replace(experiment, cycles=3).run()  # Nor is compiling.
    seconds = {}
    for method, radius in radii.items():
        start = time.thread_time()
        dataclasses.replace(experiment, parameter_radius=radius).run(seed, realization)
        attrs = {"long_name": f"processor time of {method} estimation", "units": "s"}
        seconds[method] = xr.DataArray(time.thread_time() - start, attrs=attrs)
    return seconds
