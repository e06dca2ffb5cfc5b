"""Cycling on the paper's ring."""

import os
import subprocess
import tempfile
import time
import venv
from pathlib import Path

import numpy as np
import oracle
import xarray as xr
from speed_tools import REPEATS, agree, median_of, show

import xletkf as xl

DAPPER = "dapper==1.7.1"
# The members are chaotic, so rounding errors grow: results are compared over the first cycles.
COMPARED = slice(200)


def paper(options):
    experiment = xl.experiments.spatial(cycles=options.cycles)
    model, ensemble, observations, method, _ = experiment.setup()
    sites, values = (observations[n].values.reshape(options.cycles, -1) for n in ("site", "value"))
    settings = experiment.error_variance, (8, 5), experiment.inflation, experiment.cycle_length

    def baseline():
        state, forcing, analyses = ensemble.state.values, ensemble.forcing.values, []
        for where, seen in zip(sites, values, strict=True):
            state, forcing = oracle.lorenz96_cycle(state, forcing, where, seen, *settings)
            analyses.append(forcing)
        return analyses

    ours, run = median_of(lambda: xl.assimilate(model, ensemble, observations, method, threads=1))
    theirs, expected = median_of(baseline)
    difference = agree(run.forcing_mean.values[COMPARED], np.mean(expected[COMPARED], axis=1))
    show("paper's cycle", ours / options.cycles, "NumPy", theirs / options.cycles, difference)


def state_only(options):
    experiment = xl.experiments.spatial(cycles=options.cycles, amplitude=0, cycle_length=0.05)
    given, sites = experiment.setup(), np.arange(0, 40, 2)
    seen = given.truth.state[:, sites]
    seen = seen + np.random.default_rng(0).normal(0, 0.05**0.5, seen.shape)
    observations, ensemble = xl.observations(seen, error_variance=0.05), given.ensemble.state
    model, method = xl.Lorenz96(dt=0.05), xl.LETKF(xl.Window(8), inflation=1.05)
    ours, run = median_of(lambda: xl.assimilate(model, ensemble, observations, method, threads=1))
    with tempfile.TemporaryDirectory() as folder:
        problem, answer = Path(folder, "problem.npz"), Path(folder, "answer.npz")
        truth = np.vstack([ensemble.mean("member"), given.truth.state])
        np.savez(
            problem,
            ensemble=ensemble,
            sites=sites,
            values=seen,
            truth=truth,
            variance=0.05,
            radius=8,
            inflation=1.05,
            repeats=1 + REPEATS,
        )
        script = Path(__file__).with_name("speed_dapper.py")
        python = options.dapper or _install_dapper(folder)
        environment = {**os.environ, "HOME": folder, "MPLBACKEND": "agg"}
        subprocess.run(
            [python, script, problem, answer],
            check=True,
            env=environment,
            stdout=subprocess.DEVNULL,
        )
        theirs = dict(np.load(answer))
    difference = agree(run.state_mean.values[COMPARED], theirs["mean"][COMPARED])
    peer = f"DAPPER {theirs['version']}"
    show(
        "state-only cycle",
        ours / options.cycles,
        peer,
        np.median(theirs["seconds"][1:]) / options.cycles,
        difference,
    )


def _install_dapper(folder):
    print(f"Installing {DAPPER} in an environment of its own; --dapper PYTHON reuses one.")
    venv.create(Path(folder, "dapper"), with_pip=True)
    python = Path(folder, "dapper", "bin", "python")
    subprocess.run([python, "-m", "pip", "install", "--quiet", DAPPER], check=True)
    return python


def outside_the_model(cycles):
    """The CPU time of a cycle with a Python model, less the model's own, and the run."""
    _, ensemble, observations, method, _ = xl.experiments.spatial(cycles=cycles).setup()
    inside = []

    def step(members: xr.Dataset, start, end):
        began = time.process_time()
        forcing, state = members.forcing.values, members.state
        values = oracle.runge_kutta(
            lambda x: oracle.lorenz96_rate(x, forcing), state.values, end - start
        )
        result = members.assign(state=state.copy(data=values))
        inside.append(time.process_time() - began)
        return result

    costs = []
    for _ in range(1 + REPEATS):
        inside.clear()
        began = time.process_time()
        run = xl.assimilate(step, ensemble, observations, method, threads=1)
        costs.append((time.process_time() - began - sum(inside)) / cycles)
    return np.median(costs[1:]), run


def python_model(options):
    seconds, run = outside_the_model(options.cycles)
    compiled = xl.experiments.spatial(cycles=options.cycles).run()
    difference = agree(run.forcing_mean.values[COMPARED], compiled.forcing_mean.values[COMPARED])
    print(
        f"Python model: {seconds * 1e6:.0f} µs per cycle outside the model, "
        f"both updates included; differs by {difference:.0e}"
    )
