"""The paper's figures 2 to 10, drawn from the archives."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xletkf import plots
from xletkf.experiments import drifting
from xletkf.experiments.reproduction.claims import Archives, bounded, time_tracked, true_forcing
from xletkf.experiments.reproduction.resampling import capped
from xletkf.experiments.reproduction.studies import RADIUS, SURFACES

_VARIABLES = ("state", "forcing")


@dataclasses.dataclass(frozen=True)
class Figure:
    """A caption, and HoloViews panels by name."""

    caption: str
    panels: Mapping[str, Any]


def figures(archives: Archives) -> dict[int, Figure]:
    """Each figure by its number in the paper."""
    drawn = {
        2: _ensemble_size(archives["figure2"]),
        3: _calibration(archives["figure3"]),
        4: _final_estimates(archives["figure4"]),
        7: _drift(archives["figure7"]),
    }
    for name, (_, _, setting, _) in SURFACES.items():
        drawn[int(name.removeprefix("figure"))] = _skill(archives, name, setting)
    return dict(sorted(drawn.items()))


def baselines(archives: Archives, name: str) -> xr.DataArray:
    """Each run's forcing RMSE at the best radius, and unlocalized in three ways."""
    errors = capped(archives[name].forcing_rmse)
    best = errors.mean("realization").argmin(RADIUS)
    fields = capped(archives[f"{name}_field"].forcing_rmse)
    ways = {
        "best radius": errors.isel({RADIUS: best}, drop=True).drop_vars(RADIUS, errors="ignore"),
        "one number (paper)": errors.isel({RADIUS: -1}, drop=True),
        "independent field": fields.sel(first_forcing="independent", drop=True),
        "smooth field": fields.sel(first_forcing="smooth", drop=True),
    }
    return xr.concat(list(ways.values()), "way").assign_coords(way=list(ways))


def _mean(values: xr.DataArray) -> xr.DataArray:
    return values.mean("realization", keep_attrs=True)


def _with_bars(values: xr.DataArray, x: str, **options: Any) -> Any:
    standard_error = values.std("realization", ddof=1) / values.sizes["realization"] ** 0.5
    return plots.curves(_mean(values), x, error=standard_error, **options)


def _ensemble_size(archive: xr.Dataset) -> Figure:
    return Figure(
        "The ETKF without inflation, estimating one global forcing. Bars are standard errors.",
        {"state": _with_bars(capped(archive.state_rmse), "members")},
    )


def _calibration(archive: xr.Dataset) -> Figure:
    panels = {
        name: plots.contours(_mean(capped(archive[f"{name}_rmse"])), log=True, title=name)
        for name in _VARIABLES
    }
    return Figure("RMSE over the state's radius and the inflation of the covariance.", panels)


def _final_estimates(archive: xr.Dataset) -> Figure:
    truth = true_forcing(archive)
    final = _mean(bounded(archive.forcing_final.mean("member"), truth))
    plot = plots.curves(final.assign_attrs(long_name="forcing"), "site", truth=truth)
    return Figure("The mean of the final estimates of the forcing.", {"forcing": plot})


def _drift(archive: xr.Dataset) -> Figure:
    shown = archive.forcing_at_site_1.sel({RADIUS: [1, 6, 8, 10, 20]})
    truth = drifting(cycles=1).setup().truth.forcing.isel(time=0, site=1)
    truth = float(truth) + drifting.drift * (archive.time - float(truth.time))
    series = _mean(bounded(shown, truth)).assign_attrs(shown.attrs)
    small = capped(archive.forcing_rmse).sel({RADIUS: slice(5)})
    return Figure(
        "A drifting forcing: its mean estimate at one site, the time until its RMSE exceeds 3 "
        "(or the run ends), and its RMSE for small radii. Bars are standard errors. A run that "
        "has blown up counts as 10 above the truth, which bends the first plot's last two lines.",
        {
            "series": plots.curves(series, "time", truth=truth),
            "time": _with_bars(time_tracked(archive), RADIUS),
            "forcing": _with_bars(small, RADIUS),
        },
    )


def _skill(archives: Archives, name: str, setting: str) -> Figure:
    archive = archives[name]
    unlocalized = {RADIUS: archive[RADIUS].values[-1]}
    panels = {
        each: plots.skill(_mean(capped(archive[f"{each}_rmse"])), unlocalized, title=each)
        for each in _VARIABLES
    }
    errors = _mean(baselines(archives, name)).assign_attrs(long_name="forcing RMSE")
    panels["baselines"] = plots.curves(errors, setting, log=True, title="unlocalized baselines")
    return Figure(
        f"Skill over the forcing's radius and {setting}, against the paper's baseline, whose RMSE "
        "is in the side panels. The last plot adds two baselines that can represent a field.",
        panels,
    )
