"""`iterations=` beside the plain filter and DAPPER's iEnKS, on the same data.

python tests/benchmarks/iteration.py [CASE ...] [--dapper PYTHON] [--seeds N]

Lorenz-96 has 40 sites, each observed with variance 1. An error is the analysis RMSE, averaged over
the last four fifths of 300 cycles. Inflation is a factor on the covariance.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from speed_cycles import _install_dapper
from speed_tools import median_of
from threadpoolctl import threadpool_limits

import xletkf as xl

CYCLES, SCORED, MODEL = 300, slice(60, None), xl.Lorenz96()
RING = xr.DataArray(np.zeros(40), {"site": np.arange(40)})


class Case(NamedTuple):
    steps: int  # of 0.05 between analyses
    members: int
    iterations: int
    lag: int
    inflation: float
    half_width: float | None = None
    unknown_forcing: bool = False


CASES = {
    "0.6": Case(12, 25, 10, 1, 1.44),
    "0.2": Case(4, 20, 4, 4, 1.06),
    "localized": Case(8, 10, 10, 1, 1.25, half_width=7),
    "forcing": Case(8, 40, 4, 1, 1.15, unknown_forcing=True),
}


def twin(case, seed):
    """The first ensemble, the observations and the truth."""
    forcing = 8 + 2 * np.sin(2 * np.pi * RING.site / 40) * case.unknown_forcing
    noise = np.random.default_rng(seed).normal(size=40)
    start = MODEL(xr.Dataset({"state": RING + noise, "forcing": forcing}), 0, 20)
    truth = xl.simulate(MODEL, start, 0.05 * case.steps * np.arange(1, CYCLES + 1))
    obs = xl.observe(truth.state, xr.Dataset(coords=RING.coords), error_std=1, seed=seed)
    prior = {"members": case.members, "std": 1, "seed": seed}
    ensemble = xr.Dataset({"state": xl.independent_ensemble(RING, mean=start.state, **prior)})
    if case.unknown_forcing:
        ensemble["forcing"] = xl.smooth_ensemble(RING, mean=8, length_scale=5, **prior)
    return ensemble, obs, truth[list(ensemble)]


def errors(run):
    return [
        float(run[name][SCORED].mean()) for name in ("state_rmse", "forcing_rmse") if name in run
    ]


def ours(case, ensemble, obs, truth):
    taper = case.half_width and xl.GaspariCohn(case.half_width)
    method = {"state": xl.LETKF(taper, case.inflation)}
    if case.unknown_forcing:
        method["forcing"] = xl.LETKF(taper, case.inflation)
    lag = case.lag if case.lag > 1 else None
    options = {"iterations": case.iterations, "lag": lag, "rotate": True, "threads": 1}
    return xl.assimilate(MODEL, ensemble, obs, method, truth=truth, **options)


def best_plain(ensemble, obs, truth):
    """Of the plain filters in a grid, the one with the least error of the state."""
    found = []
    for half_width in (2, 3, 5, 7, 10):
        for inflation in (1.05, 1.1, 1.2, 1.4):
            method = {name: xl.LETKF(xl.GaspariCohn(half_width), inflation) for name in ensemble}
            if "forcing" in method:
                method["forcing"] = xl.LETKF(xl.GaspariCohn(half_width), 1.02)
            try:
                found.append(
                    errors(xl.assimilate(MODEL, ensemble, obs, method, truth=truth, rotate=True))
                )
            except xl.BlowUpError:
                continue
    return min(found)


def theirs(case, ensemble, obs, truth, python, folder, tolerance=0.0):
    """DAPPER's errors and seconds."""
    problem, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
    members = np.hstack([each.values for each in ensemble.values()])
    settings = {name: getattr(case, name) for name in ("steps", "lag", "iterations", "inflation")}
    values = obs.value.values.reshape(CYCLES, -1)
    np.savez(problem, ensemble=members, values=values, tolerance=tolerance, **settings)
    environment = {**os.environ, "HOME": folder, "MPLBACKEND": "agg", "OMP_NUM_THREADS": "1"}
    command = [python, Path(__file__).with_name("iteration_dapper.py"), problem, answer]
    subprocess.run(command, check=True, env=environment, stdout=subprocess.DEVNULL)
    found = np.load(answer)
    gaps = found["mean"] - np.hstack([each.values for each in truth.values()])
    rmse = np.sqrt((gaps[SCORED].reshape(-1, len(ensemble), 40) ** 2).mean(axis=2)).mean(axis=0)
    return rmse, float(found["seconds"])


def shown(found):
    """The mean over the seeds of the state's and the forcing's error, and each seed's."""
    parts = [f"{each.mean():.3f} {each.round(2).tolist()}" for each in np.transpose(found)]
    return ", forcing ".join(parts)


def scores(name, seeds, python, folder):
    case = CASES[name]
    twins = [twin(case, seed) for seed in range(seeds)]
    runs = [ours(case, *each) for each in twins]
    cost = np.mean([run.model_runs.mean() for run in runs])
    print(f"{name}: iterated {shown([errors(run) for run in runs])}; {cost:.1f} runs a cycle")
    print(f"{name}: best plain filter {shown([best_plain(*each) for each in twins])}", flush=True)
    if case.half_width is None:  # DAPPER has no localized one.
        found = [theirs(case, *each, python, folder)[0] for each in twins]
        print(f"{name}: DAPPER {shown(found)}", flush=True)


def timing(python, folder):
    case = CASES["0.6"]
    given = twin(case, 0)
    seconds, _ = median_of(lambda: ours(case, *given))
    for what, tolerance in (("its default of no early end", 0.0), ("its advised wtol", 1e-5)):
        other = theirs(case, *given, python, folder, tolerance)[1]
        print(
            f"time: {other / seconds:.1f} times DAPPER with {what} ({seconds:.2f} s, {other:.2f} s)"
        )


def linear():
    ensemble, obs, _ = twin(CASES["0.2"], 0)
    turn, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))

    def model(members, start, end):
        return members.copy(data=members.values @ turn)

    plain, iterated = (
        xl.assimilate(model, ensemble.state, obs, xl.LETKF(inflation=1.05), iterations=n, lag=2)
        for n in (None, 10)
    )
    change = float(abs(iterated.state_final - plain.state_final).max())
    print(f"linear: iteration changes the last ensemble by {change:.0e}")


def main():
    known = [*CASES, "time", "linear", "hybrid"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(known)}")
    parser.add_argument("--dapper", metavar="PYTHON", help="an interpreter that has DAPPER")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", xl.DivergenceWarning)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        python = options.dapper or _install_dapper(folder)
        for name in options.cases or known:
            if name == "time":
                timing(python, folder)
            elif name == "linear":
                linear()
            elif name == "hybrid":
                import hybrid

                hybrid.main()
            else:
                scores(name, options.seeds, python, folder)


if __name__ == "__main__":
    main()
