"""Measure `xl.estimate`, with its defaults, against `xl.tune` and against settings picked by hand.

python tests/benchmarks/estimation.py [PROBLEM ...] [--seeds 50] [--first 0] [--passes 4]

groundwater and speedy need the extra "models", and ocean needs pyqg-jax. britain reads
era5/uk_t2m.nc in the folder XLETKF_REFERENCE_DATA.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from estimation_problems import PROBLEMS

import xletkf as xl


def measure(problem, mean, spread=None):
    """The RMSE, and how often the 90% interval holds the truth, over the last two thirds."""
    if problem.truth is None:
        return problem.score(mean.isel(time=-1, missing_dims="ignore")), np.nan
    truth = problem.truth
    missed = np.log(mean / truth) if problem.is_logged else mean - truth
    space = [dim for dim in missed.dims if dim != "time"]
    errors = np.sqrt((missed**2).weighted(xr.DataArray(problem.weights)).mean(space))
    late = {"time": slice(errors.sizes["time"] // 3, None)} if errors.ndim else {}
    held = np.nan
    if spread is not None:
        held = (abs(mean - truth) <= 1.645 * spread).where(missed.notnull()).isel(late).mean()
    return float(errors.isel(late).mean()), float(held)


def rival(problem):
    """The error of `tune`'s filter; or by hand, of the last analysis, which knows the most."""
    given = problem.model, problem.ensemble, problem.observations
    method = problem.by_hand or xl.tune(*given, parameters=problem.parameter).method
    mean = xl.assimilate(*given, method, **problem.options)[f"{problem.parameter}_mean"]
    return measure(problem, mean.isel(time=-1, drop=True) if problem.by_hand else mean)[0]


def trial(problem, passes, compares):
    name, started = problem.parameter, time.process_time()
    given = problem.model, problem.ensemble, problem.observations
    run = xl.estimate(*given, parameters=name, passes=passes, base=problem.base, **problem.options)
    mean, seconds = run[f"{name}_smoothed_mean"], time.process_time() - started
    error, held = measure(problem, mean, run[f"{name}_smoothed_spread"])
    return {
        "prior": measure(problem, problem.ensemble[name].mean("member"))[0],
        "rival": rival(problem) if compares else np.nan,
        "estimate": error,
        "held": held,
        "varies": mean.behaviour == "varies",
        "lost": bool(run.lost.any()) or error > 3,
        "passes": len(run.passes.splitlines()),
        "seconds": seconds,
    }, run


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--passes", type=int, default=4)
    parser.add_argument("--alone", action="store_true", help="leave out the rival")
    options = parser.parse_args()
    warnings.simplefilter("ignore", xl.XletkfWarning)
    for name in options.problems or PROBLEMS:
        rows = []
        for seed in range(options.first, options.first + options.seeds):
            row, run = trial(PROBLEMS[name](seed), options.passes, not options.alone)
            rows.append(row)
            figures = (f"{key} {value:.4g}" for key, value in row.items())
            print(" ", name, seed, *figures, run.method, run.passes.splitlines(), flush=True)
        means = pd.DataFrame(rows).mean()
        means["ratio"] = means["estimate"] / means["rival"]
        print(name, *(f"{key} {value:.4g}" for key, value in means.items()), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
