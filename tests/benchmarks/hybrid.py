"""A 2-D parameter from 6 members, with and without 60 static states.

    python tests/benchmarks/hybrid.py [{tracer,ocean} [SEEDS [{parameter,both}]]]
    python tests/benchmarks/hybrid.py britain

The static states are further draws of the prior, which the model has run for a while. Both filters
are searched over the same settings, and each is scored at those with the least mean error. The
filter that is searched is the parameter's alone, or serves both variables. `ocean` needs pyqg-jax.
"""

import itertools
import os
import runpy
import sys
import warnings
from pathlib import Path

import estimation_problems
import numpy as np
import pandas as pd
import xarray as xr

import xletkf as xl

MEMBERS, STATES = 6, 60
HALF_WIDTHS = {"tracer": (5, 10, 20), "ocean": (15, 30, 60)}
RELAXATIONS, WEIGHTS = (0, 0.5, 0.9), (0, 0.05, 0.3)
STATE_HALF_WIDTHS = {"tracer": 10, "ocean": 15}


def tracer(seed, members):
    """The source of a pollutant, which is a draw of the prior, from 60 stations over 48 hours."""
    case = runpy.run_path(str(Path(__file__).parents[2] / "examples/hidden_source.py"))
    model, grid, where = case["transport"], case["empty_grid"](), {"geometry": case["SQUARE"]}
    prior = {"mean": 0.2, "std": 0.5, "length_scale": 10, "seed": seed}
    source = xl.smooth_ensemble(grid, members=members + 1, **prior, **where)
    states = xr.Dataset({"concentration": 0 * source, "source": source})
    truth = [states.isel(member=-1, drop=True)]
    for hour in range(48):
        truth.append(model(truth[-1], hour, hour + 1))
    truth = xr.concat(truth[1:], "time").assign_coords(time=np.arange(1.0, 49))
    table = case["measure"](truth, seed)
    obs = xl.observations(table, value="concentration", variable="concentration", error_std=0.1)
    first = states.isel(member=slice(members))
    return estimation_problems.Problem(model, first, obs, "source", source[-1], options=where)


def errors(name, seed, serves):
    problem = (tracer if name == "tracer" else estimation_problems.ocean)(seed, MEMBERS + STATES)
    first, static = (problem.ensemble.isel(member=s) for s in np.s_[:MEMBERS, MEMBERS:])
    step = float(problem.observations.time.min())
    for cycle in range(12):
        static = problem.model(static, cycle * step, (cycle + 1) * step)
    (state,) = set(first) - {problem.parameter}
    scale, own = np.log if problem.is_logged else np.asarray, {}
    if problem.is_logged:
        own = {"bounds": (0, None), "start_after": 15}
    for width, relaxation, weight in itertools.product(HALF_WIDTHS[name], RELAXATIONS, WEIGHTS):
        taper, scheme = xl.GaspariCohn(width), xl.RelaxToPriorSpread(relaxation)
        method = {
            state: xl.LETKF(xl.GaspariCohn(STATE_HALF_WIDTHS[name]), xl.RelaxToPriorSpread(0.5)),
            problem.parameter: xl.LETKF(taper, scheme, static=static, static_weight=weight, **own),
        }
        if serves == "both":
            method[state] = xl.LETKF(taper, scheme, static=static, static_weight=weight)
        try:
            run = xl.assimilate(
                problem.model, first, problem.observations, method, **problem.options
            )
            estimate = scale(run[f"{problem.parameter}_final"].values).mean(axis=0)
            error = np.sqrt(np.mean((estimate - scale(problem.truth.values)) ** 2))
        except xl.BlowUpError:
            error = np.inf
        yield seed, width, relaxation, weight, error


def linear_error():
    """The largest distance of a hybrid's mean from the Kalman formula's."""
    random, weight = np.random.default_rng(0), 0.3
    first, static = (
        xr.DataArray(random.normal(size=(count, 40)), dims=("member", "site"))
        for count in (MEMBERS, STATES)
    )
    at, values, mean = np.arange(0, 40, 2), random.normal(size=20), first.values.mean(axis=0)
    obs = xl.observations(pd.DataFrame({"site": at, "value": values}), error_variance=1)
    p = (1 - weight) * np.cov(first.T) + weight * np.cov(static.T)
    exact = mean + p[:, at] @ np.linalg.solve(p[np.ix_(at, at)] + np.eye(20), values - mean[at])
    found = xl.analyze(first, obs, xl.LETKF(static=static, static_weight=weight))
    return float(abs(found.mean("member") - exact).max())


def britain():
    """One analysis of ERA5's temperature, from 3% of its points and the same hour of other days."""
    path = Path(os.environ["XLETKF_REFERENCE_DATA"], "era5/uk_t2m.nc")
    air = xr.load_dataset(path).t2m.reset_coords(drop=True).drop_vars("time")
    truth, days, static = air[600], air[456:577:24].rename(time="member"), air[:480:8]
    seen = np.random.default_rng(0).random(truth.shape) < 0.03
    obs, taper = xl.observations(truth.where(seen), error_std=0.3), xl.GaspariCohn(150)
    print(f"The day before: {float(days[-1:].letkf.rmse(truth)):.2f} K")
    for first, weight in ((days[-1:], 1), (days, 0), (days, 0.5)):
        found = xl.analyze(first, obs, xl.LETKF(taper, static=static, static_weight=weight))
        print(f"{len(first)} members, weight {weight}: {float(found.letkf.rmse(truth)):.2f} K")


def main(name="tracer", seeds="5", serves="parameter"):
    print(f"The hybrid's mean is within {linear_error():.1e} of the Kalman formula's.")
    if name == "britain":
        britain()
        return
    warnings.simplefilter("ignore", xl.DivergenceWarning)
    rows = [row for seed in range(int(seeds)) for row in errors(name, seed, serves)]
    settings = ["half_width", "relaxation", "weight"]
    table = pd.DataFrame(rows, columns=["seed", *settings, "rmse"]).set_index([*settings, "seed"])
    by_seed = table.rmse.unstack("seed")
    mean = by_seed.mean(axis=1)
    print(mean.unstack("weight").round(3))
    plain, hybrid = (
        mean[(mean.index.get_level_values("weight") > 0) == on].idxmin() for on in (0, 1)
    )
    print(by_seed.loc[[plain, hybrid]].round(3))
    ratio = mean[hybrid] / mean[plain]
    print(f"Hybrid over plain: {mean[hybrid]:.3f} / {mean[plain]:.3f} = {ratio:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
