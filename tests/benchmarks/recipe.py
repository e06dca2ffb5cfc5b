"""Compare `xl.tune`'s recipe with the paper's method, and the inflation schemes with each other.

python tests/benchmarks/recipe.py [PART ...] [--store FOLDER]
"""

import argparse
import dataclasses
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xletkf as xl

EXPERIMENTS = {
    "spatial": xl.experiments.spatial(),
    "drifting": xl.experiments.drifting(),
    "two_scale": xl.experiments.two_scale(),
    "stochastic": xl.experiments.stochastic(),
    "spatial, amplitude 4": xl.experiments.spatial(amplitude=4),
    "spatial, 10 observations": xl.experiments.spatial(observations=10),
}
FOUR = list(EXPERIMENTS)[:4]
HALF_WIDTHS = [1.25, 1.77, 2.5, 3.54, 5.0, 7.07, 10.0, 14.1, 20.0]
SETTLED = {"time": slice(500, None)}


def errors_of(run):
    settled = run.isel(SETTLED)
    return {
        "state": float(settled.state_rmse.mean()),
        "forcing": float(settled.forcing_rmse.mean()),
        "worst_forcing": float(settled.forcing_rmse.max()),
        "worst_state": float(np.convolve(settled.state_rmse, np.full(20, 1 / 20), "valid").max()),
        "warned": bool(run.lost.any()),
    }


def paper_run(experiment, radius, seed, realization):
    settings = dataclasses.replace(EXPERIMENTS[experiment], parameter_radius=radius)
    return errors_of(settings.run(seed, realization))


def recipe_run(experiment, seed, realization):
    model, ensemble, obs, _, truth = EXPERIMENTS[experiment].setup(seed, realization)
    tuned = xl.tune(model, ensemble, obs, parameters="forcing")
    result = errors_of(xl.assimilate(model, ensemble, obs, tuned.method, truth=truth))
    result["trials"] = tuned.scores.sizes["trial"]
    if experiment == "spatial":
        others = []
        for half_width in HALF_WIDTHS:
            other = dataclasses.replace(
                tuned.method["forcing"], localization=xl.GaspariCohn(half_width)
            )
            run = xl.assimilate(
                model, ensemble, obs, tuned.method | {"forcing": other}, truth=truth
            )
            others.append(errors_of(run)["forcing"])
        result["at_radius"] = xr.DataArray(others, {"half_width": HALF_WIDTHS})
    return result


def window_run(experiment, seed, realization):
    """The radius that `tune` picks for the paper's own filter."""
    settings = EXPERIMENTS[experiment]
    model, ensemble, obs, *_ = settings.setup(seed, realization)
    tuned = xl.tune(
        *(model, ensemble, obs),
        parameters="forcing",
        localization=xl.Window,
        state_radius=settings.state_radius,
        parameter_radius=range(1, 21),
        inflation=settings.inflation,
        parameter_inflation=settings.inflation,
    )
    return {"radius": tuned.method["forcing"].localization.radius}


def sweep(options, function, name, **grid):
    store = options.store and Path(options.store, f"{function.__name__} {name}")
    result = xl.sweep(
        function,
        {"experiment": [name], **grid},
        realizations=options.realizations,
        seed=options.seed,
        store=store,
        chunks={"realization": 1},
    )
    return result.isel(experiment=0, drop=True).compute()


def paper_sweep(options, name):
    return sweep(options, paper_run, name, radius=range(1, EXPERIMENTS[name].sites // 2 + 1))


def recipe(options):
    print("experiment | r_p | forcing: paper, recipe, ratio | state: the same | diverged | trials")
    ratios = {"forcing": [], "state": []}
    for name in EXPERIMENTS:
        ours, paper = sweep(options, recipe_run, name), paper_sweep(options, name)
        best = paper.sel(radius=paper.forcing.mean("realization").idxmin())
        cells = []
        for variable, found in ratios.items():
            before, after = float(best[variable].mean()), float(ours[variable].mean())
            found.append(after / before)
            cells.append(f"{before:.3f} {after:.3f} {after / before:.2f}")
        diverged = int(((ours.worst_forcing > 3) | ours.warned | ours.diverged).sum())
        print(name, int(best.radius), *cells, diverged, int(ours.trials.median()), sep=" | ")
    for variable, found in ratios.items():
        print(
            f"geometric mean of the first four {variable} ratios: {np.prod(found[:4]) ** 0.25:.2f}"
        )


def radius(options):
    ours, paper = sweep(options, recipe_run, "spatial"), paper_sweep(options, "spatial")
    picked = paper.forcing.sel(radius=sweep(options, window_run, "spatial").radius)
    cases = {"recipe": (ours.forcing, ours.at_radius), "paper's filter": (picked, paper.forcing)}
    for name, (chosen, by_radius) in cases.items():
        (dim,) = set(by_radius.dims) - {"realization"}
        means = by_radius.mean("realization")
        print(
            f"{name}: forcing RMSE {chosen.mean():.4f} at the picked radius, "
            f"{chosen.mean() / means.min():.3f} times that at the best ({means.idxmin():g}), and "
            f"{chosen.mean() / by_radius.min(dim).mean():.3f} times each realization's own best"
        )


def warning(options):
    sweeps = [
        paper_sweep(options, name).stack(run=[...]).drop_vars(["run", "radius", "realization"])
        for name in EXPERIMENTS
    ]
    runs = xr.concat(sweeps, "run")
    finished, diverged = np.isfinite(runs.forcing), runs.worst_forcing > 3
    print(f"{int((~finished).sum())} of {runs.sizes['run']} runs blew up, which raises an error")
    kinds = {
        "diverged (forcing RMSE above 3)": diverged,
        "healthy (not diverged, state RMSE under 1)": ~diverged & (runs.worst_state < 1),
        "in between": ~diverged & (runs.worst_state >= 1),
        "not diverged": ~diverged,
    }
    for name, members in kinds.items():
        warned = runs.warned[members & finished]
        print(f"{name}: warned in {int(warned.sum())} of {warned.size}, {warned.mean():.1%}")


def schemes(options):
    """Each scheme at the best of a few strengths, chosen with the truth."""
    both = {
        "factor": [1.01, 1.03, 1.1, 1.3, 1.7],
        "RelaxToPriorPerturbations": [*map(xl.RelaxToPriorPerturbations, (0.1, 0.3, 0.6, 0.9))],
        "RelaxToPriorSpread": [*map(xl.RelaxToPriorSpread, (0.1, 0.3, 0.6, 0.9, 1.0))],
        "AdditiveNoise": [*map(xl.AdditiveNoise, (0.001, 0.01, 0.03, 0.1, 0.2))],
        "SpreadFloor": [*map(xl.SpreadFloor, (0.02, 0.05, 0.15, 0.25, 0.5))],
        "AdaptiveInflation": [xl.AdaptiveInflation(std, 4) for std in (0.01, 0.04, 0.16)],
    }
    print("variable | scheme", *FOUR, sep=" | ")
    for variable, setting in (("state", "inflation"), ("forcing", "parameter_inflation")):
        for scheme, strengths in both.items():
            cells = []
            for name in FOUR:
                half_width = EXPERIMENTS[name].sites / 8 + 1
                experiment = dataclasses.replace(
                    EXPERIMENTS[name],
                    taper="gaspari_cohn",
                    state_radius=half_width,
                    parameter_radius=half_width,
                    inflation=xl.AdaptiveInflation(0.16, 4),
                    parameter_inflation=xl.SpreadFloor(0.5 if name == "drifting" else 0.03),
                )
                store = options.store and Path(options.store, f"{variable} {scheme} {name}")
                realizations = max(options.realizations // 10, 1)
                runs = xl.sweep(
                    experiment,
                    {setting: strengths},
                    realizations=realizations,
                    seed=options.seed,
                    store=store,
                )
                cells.append(f"{runs[f'{variable}_rmse'].mean('realization').min().compute():.3f}")
            print(variable, scheme, *cells, sep=" | ", flush=True)


PARTS = {part.__name__: part for part in (recipe, radius, warning, schemes)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--store", help="a folder that keeps finished runs, so that a call resumes")
    parser.add_argument("--realizations", type=int, default=50)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    warnings.simplefilter("ignore", xl.DivergenceWarning)
    for name in options.parts or PARTS:
        PARTS[name](options)


if __name__ == "__main__":
    main()
