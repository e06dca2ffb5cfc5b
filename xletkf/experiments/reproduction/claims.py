"""The paper's ten claims, each put as checks on the archives."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.diagnostics.metrics import skill
from xletkf.experiments.reproduction.resampling import (
    ERROR_CEILING,
    mean_errors,
    means,
    with_interval,
)
from xletkf.experiments.reproduction.studies import RADIUS
from xletkf.experiments.reproduction.verdicts import Check, Claim

Archives = Mapping[str, xr.Dataset]

# An error counts as among the best up to this multiple of the smallest.
_NEAR_BEST = 1.25


def judge(archives: Archives) -> list[Claim]:
    """The ten claims in order."""
    return [
        _ensemble_size(archives["figure2"]),
        _calibration(archives["figure3"], fixed_settings(archives["figure5"])["inflation"]),
        _final_estimates(archives["figure4"]),
        _band_of_divergence(archives["figure5"]),
        _cure_of_the_band(archives),
        _observation_count(archives["figure6"]),
        _drift(archives["figure7"]),
        Claim(
            "Figs. 8, 9: gamma > 0 for every c and h; the forcing is best for r_p in 3..6; errors "
            "grow with c and h.",
            [
                *_missing_physics(archives["figure8"], "c", 3, 6),
                *_missing_physics(archives["figure9"], "h", 3, 6),
            ],
        ),
        Claim(
            "Fig. 10: gamma > 0 for r_p < 8; the forcing is best for r_p in 2..5; errors grow "
            "with sigma.",
            _missing_physics(archives["figure10"], "sigma", 2, 5),
        ),
        _cost(archives["cost"]),
    ]


def fixed_settings(archive: xr.Dataset) -> dict[str, Any]:
    return json.loads(archive.attrs["settings"])


def true_forcing(archive: xr.Dataset) -> xr.DataArray:
    fixed = fixed_settings(archive)
    phase = 2 * np.pi * fixed["wavenumber"] * archive.site / fixed["sites"]
    return fixed["mean_forcing"] + fixed["amplitude"] * np.sin(phase)


def bounded(forcing: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    """Estimates that can be averaged: no further from the truth than the ceiling on errors."""
    return forcing.clip(truth - ERROR_CEILING, truth + ERROR_CEILING)


def time_tracked(archive: xr.Dataset) -> xr.DataArray:
    """The time to divergence, or the run's length where it never came."""
    return archive.time_to_divergence.clip(max=float(archive.time[-1]))


def _share_diverged(archive: xr.Dataset) -> xr.DataArray:
    """By the paper's criterion: the forcing's RMSE exceeds 3 at some time."""
    return means(archive.time_to_divergence < np.inf)


def _along(values: xr.DataArray, dim: str) -> str:
    labels = ", ".join(f"{label:g}" for label in values[dim].values)
    return f"for {'r_p' if dim == RADIUS else dim} = {labels}: {with_interval(values)}"


def _ensemble_size(archive: xr.Dataset) -> Claim:
    error = mean_errors(archive.state_rmse)
    best, ratio = error.idxmin("members"), error.sel(members=20) / error.min("members")
    return Claim(
        "Fig. 2: the ETKF without inflation, estimating a global F, is best at k = 20.",
        [
            Check(
                "The state's RMSE is least at k = 20",
                best == 20,
                f"least at k = {with_interval(best)}",
            ),
            Check(
                f"At k = 20 it is at most {_NEAR_BEST} times the least",
                ratio <= _NEAR_BEST,
                f"{with_interval(error.sel(members=20))} against "
                f"{with_interval(error.min('members'))}",
            ),
        ],
    )


def _calibration(archive: xr.Dataset, inflation: float) -> Claim:
    def check(name: str) -> Check:
        error = mean_errors(archive[f"{name}_rmse"])
        chosen = error.sel(state_radius=8, inflation=inflation)
        least = error.min(["state_radius", "inflation"])
        return Check(
            f"The {name}'s RMSE there is at most {_NEAR_BEST} times the least on the grid",
            chosen <= _NEAR_BEST * least,
            f"{with_interval(chosen)} against {with_interval(least)}",
        )

    return Claim(
        "Fig. 3: inflation 1.05 and r_z = 8 lie in the best region for state and parameter.",
        [check("state"), check("forcing")],
    )


def _final_estimates(archive: xr.Dataset) -> Claim:
    truth = true_forcing(archive)
    final = means(bounded(archive.forcing_final.mean("member"), truth))
    miss = ((final.sel({RADIUS: 5}) - truth) ** 2).mean("site") ** 0.5
    flat = final.sel({RADIUS: 20})
    level, relief = flat.mean("site"), flat.max("site") - flat.min("site")
    share = _share_diverged(archive).sel({RADIUS: 15})
    return Claim(
        "Fig. 4: at r_p = 5 the mean final estimate lies on F(i); at 20 only the mean of F is "
        "found; at 15 the filter diverges.",
        [
            Check(
                "At r_p = 5 the mean estimate is within 0.1 RMS of F(i)",
                miss < 0.1,
                f"RMS distance {with_interval(miss, 2)}; resampling adds noise to a distance",
            ),
            Check(
                "At r_p = 20 it is flat, and within 0.5 of the mean of F",
                (relief < 0.1) & (abs(level - truth.mean()) < 0.5),
                f"level {with_interval(level)}, range over sites {with_interval(relief.round(6))}",
            ),
            Check(
                "At r_p = 15 most runs diverge: their forcing's RMSE passes 3",
                share > 0.5,
                f"share diverged {with_interval(share)}",
            ),
        ],
    )


def _skill(errors: xr.DataArray) -> xr.DataArray:
    """Gamma of the localized radii, against the last."""
    error = mean_errors(errors)
    return skill(error, error.isel({RADIUS: -1}, drop=True)).isel({RADIUS: slice(-1)})


def _band(archive: xr.Dataset) -> xr.Dataset:
    """The large radii at which the forcing is worse than unlocalized; NaN where there are none."""
    gamma = _skill(archive.forcing_rmse).sel({RADIUS: slice(8, None)})
    radii = gamma[RADIUS].where(gamma < 0)
    exists = radii.notnull().any(RADIUS)
    return xr.Dataset(
        {
            "exists": exists,
            "worst": gamma.idxmin(RADIUS).where(exists),
            "edge": radii.fillna(np.inf).min(RADIUS).where(exists),
            "count": radii.count(RADIUS),
            "gamma": gamma.min(RADIUS),
        }
    )


def _band_of_divergence(archive: xr.Dataset) -> Claim:
    band = _band(archive)
    usual, weak, strong = (band.sel(amplitude=alpha) for alpha in (2, 1, 4))
    return Claim(
        "Fig. 5: a band of divergence near r_p = 14 widens and moves to smaller r_p as alpha "
        "grows.",
        [
            Check(
                "At alpha = 2 there is a band: radii from 8 up at which the forcing has gamma < 0",
                usual.exists,
                f"least gamma {with_interval(usual.gamma, 2)}",
            ),
            Check(
                "It is worst between r_p = 12 and 16",
                abs(usual.worst - 14) <= 2,
                f"worst at r_p = {with_interval(usual.worst)}",
            ),
            Check(
                "It is wider and starts at a smaller r_p at alpha = 4 than at alpha = 1",
                (strong["count"] > weak["count"]) & ~(strong.edge >= weak.edge),
                f"first radius in the band {_along(band.edge, 'amplitude')}",
            ),
        ],
    )


def _cure_of_the_band(archives: Archives) -> Claim:
    small, large = _band(archives["figure5"]), _band(archives["figure5_members"])
    small = small.sel(amplitude=large.amplitude)
    first = small.worst.sel(amplitude=2, drop=True).expand_dims(wavenumber=[1])
    worst = xr.concat([first, _band(archives["figure5_wavenumber"]).worst], "wavenumber")
    return Claim(
        "That band goes away with k = 50, and depends little on beta.",
        [
            Check(
                "There is a band with k = 20 and none with k = 50",
                small.exists.any("amplitude") & ~large.exists.any("amplitude"),
                f"least gamma with k = 20 {_along(small.gamma, 'amplitude')}; with k = 50: "
                f"{with_interval(large.gamma)}",
            ),
            Check(
                "Every beta has a band, and its worst radius moves by at most 2",
                (abs(worst - worst.sel(wavenumber=1)) <= 2).all("wavenumber"),
                f"worst radius {_along(worst, 'wavenumber')}",
            ),
        ],
    )


def _observation_count(archive: xr.Dataset) -> Claim:
    error = mean_errors(archive.forcing_rmse)
    usable = error[RADIUS].where(error <= 2 * error.min(RADIUS)).max(RADIUS)

    def check(what: str, radius: xr.DataArray) -> Check:
        return Check(
            f"{what} is smaller with the fewest observations than with the most",
            radius.isel(observations=0) < radius.isel(observations=-1),
            _along(radius, "observations"),
        )

    return Claim(
        "Fig. 6: fewer observations need a smaller r_p.",
        [
            check("The best radius for the forcing", error.idxmin(RADIUS)),
            check("The largest radius within twice the least error", usable),
        ],
    )


def _drift(archive: xr.Dataset) -> Claim:
    share = _share_diverged(archive).sel({RADIUS: slice(5)})
    time = means(time_tracked(archive)).round(9)
    large = time.sel({RADIUS: slice(6, None)})
    best = mean_errors(archive.forcing_rmse).idxmin(RADIUS)
    return Claim(
        "Fig. 7: r_p <= 5 tracks the drift; larger radii diverge sooner; the best is r_p = 2.",
        [
            Check(
                "At each r_p <= 5 most runs keep the forcing's RMSE below 3 to the end",
                (share < 0.5).all(RADIUS),
                f"share that does not, {_along(share, RADIUS)}",
            ),
            Check(
                "Each larger radius diverges sooner on average than any of those",
                large.max(RADIUS) < time.sel({RADIUS: slice(5)}).min(RADIUS),
                f"mean time {_along(time.sel({RADIUS: slice(5, None)}), RADIUS)}",
            ),
            Check(
                "The forcing's RMSE is least at r_p = 2",
                best == 2,
                f"least at r_p = {with_interval(best)}",
            ),
        ],
    )


def _missing_physics(archive: xr.Dataset, dim: str, low: int, high: int) -> list[Check]:
    both = archive[["state_rmse", "forcing_rmse"]].to_dataarray("score")
    gamma = _skill(both).min(["score", RADIUS, dim])
    error = mean_errors(both)
    best = error.sel(score="forcing_rmse").idxmin(RADIUS)
    least = error.min(RADIUS)
    return [
        Check(
            f"gamma > 0 for state and forcing at every {dim} and r_p < 8",
            gamma > 0,
            f"least gamma {with_interval(gamma, 2)}",
        ),
        Check(
            f"The best radius for the forcing is in {low}..{high} for at least half the values "
            f"of {dim}",
            ((best >= low) & (best <= high)).mean(dim) >= 0.5,
            _along(best, dim),
        ),
        Check(
            f"The least errors of state and forcing rise with each step in {dim}",
            (least.diff(dim) > 0).all(["score", dim]),
            f"forcing {_along(least.sel(score='forcing_rmse').isel({dim: [0, -1]}), dim)}",
        ),
    ]


def _cost(archive: xr.Dataset) -> Claim:
    ratios = means(archive.separate) / means(archive.simultaneous)
    return Claim(
        "For a parameter field, separate estimation costs 1.5 times simultaneous estimation.",
        [
            Check(
                f"With r_z = 8 and r_p = {ratio[RADIUS].item()} the ratio of processor times is "
                "within 0.2 of 1.5",
                abs(ratio - 1.5) <= 0.2,
                f"ratio {with_interval(ratio)}",
            )
            for ratio in ratios.transpose(RADIUS, ...)
        ],
    )
