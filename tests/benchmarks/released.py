"""This tree beside the last release, on one thread: python tests/benchmarks/released.py [CASE ...].

Each side runs in a process of its own, from its own copy of the package and with its own compiled
kernels. Both use the libraries of this Python. The sides take turns, and their median CPU times
count.
"""

import argparse
import compileall
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
import speed_cycles
import speed_grids
import xarray as xr
from speed_tools import median_of

import xletkf as xl

RELEASE, ROOT = "3be8455", Path(__file__).parents[2]


def timed(function):
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def command():
    """The whole process of `xletkf run spatial`. As the first case it finds an empty cache."""
    code = "from xletkf.cli import main; main('run spatial -o run.nc'.split())"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, capture_output=True)
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return used.ru_utime + used.ru_stime, xl.load(Path(folder, "run.nc")).state_final.values


def paper():
    """The paper's 1,500 cycles: the median of 15 runs."""
    given = xl.experiments.spatial().setup()
    runs = [timed(lambda: xl.assimilate(*given[:4], threads=1)) for _ in range(16)]
    return np.median([seconds for seconds, _ in runs[1:]]), runs[0][1].state_mean.values


def python_model():
    seconds, run = speed_cycles.outside_the_model(1500)
    return seconds, run.state_final.values


def members():
    """400 members and 1,000 local observations, for each point."""
    seconds, analysis = median_of(speed_grids.many_members().analyze)
    return seconds / analysis[0].size, analysis


def levels(vertical=None):
    """The grid of 30 levels, observed in all of them."""
    grid = speed_grids.Grid(aloft=True)
    seconds, analysis = median_of(lambda: grid.analyze(vertical=vertical))
    return seconds, analysis[::13, ::7]


def global_model(vertical=None):
    """90 by 180 columns, 30 levels, four float32 variables, 40 members, 200,000 observations."""
    rng, count = np.random.default_rng(0), 200_000
    axes = {"level": np.arange(30.0), "lat": np.arange(-89.0, 90, 2), "lon": np.arange(0.0, 360, 2)}
    dims, shape = ("member", *axes), (40, *map(len, axes.values()))
    ensemble = xr.Dataset({name: (dims, rng.standard_normal(shape, "f4")) for name in "uvtq"}, axes)
    table = {
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(0, 360, count),
        "level": rng.uniform(0, 29, count),
        "variable": rng.choice(list("uvtq"), count),
        "value": rng.normal(size=count),
    }
    obs = xl.observations(pd.DataFrame(table), error_std=1)
    method = xl.LETKF(xl.GaspariCohn(300), vertical=vertical)
    xl.analyze(ensemble.isel(lat=slice(12)), obs, method, return_report=True)  # loads the kernels
    seconds, analysis = timed(lambda: xl.analyze(ensemble, obs, method, threads=1))
    return seconds, analysis.t.values[::13, ::7]


def vertical():
    """The same with a vertical half-width of 3 levels."""
    return global_model({"level": xl.GaspariCohn(3)})


def coarse():
    """A million smooth points, exactly and with coarse transforms."""
    side, rng = 1000, np.random.default_rng(0)
    grid = xr.DataArray(0.0, {"y": np.arange(side), "x": np.arange(side)}, ("y", "x"))
    plane = xl.Cartesian(("x", "y"))
    draws = xl.smooth_ensemble(
        grid, members=41, mean=0, std=1, length_scale=12, seed=0, geometry=plane
    )
    ensemble, truth = draws[1:], draws[0].drop_vars("member", errors="ignore")
    y, x = rng.integers(side, size=(2, side**2 // 10))
    table = pd.DataFrame({"x": x, "y": y, "value": truth.values[y, x] + rng.normal(size=len(x))})
    obs, found = xl.observations(table, error_std=1), {}
    for spacing in (None, 5, 7):
        method = xl.LETKF(xl.GaspariCohn(9), coarse=spacing)
        near = obs.isel(obs=(x < 150) & (y < 150))
        xl.analyze(ensemble[:, :150, :150], near, method, geometry=plane)  # loads the kernels
        seconds, analysis = timed(
            lambda m=method: xl.analyze(ensemble, obs, m, geometry=plane, threads=1)
        )
        found[spacing] = seconds, float(analysis.letkf.rmse(truth))
        speed, error = np.divide(found[None], found[spacing])
        print(
            f"coarse={spacing}: {seconds:.2f} s, {speed:.2f} times as fast, RMSE x {1 / error:.4f}"
        )


CASES = {
    "first_command": command,
    "command": command,
    "paper": paper,
    "python_model": python_model,
    "members": members,
    "levels": levels,
    "levels_vertical": lambda: levels(3),
    "global_model": global_model,
    "global_vertical": vertical,
}


def compare(cases):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        packed = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "xletkf"])
        (folder / "released").mkdir()
        subprocess.run(["tar", "-x", "-C", folder / "released"], input=packed, check=True)
        shutil.copytree(ROOT / "xletkf", folder / "now/xletkf")
        compileall.compile_dir(folder, quiet=1)  # as an installer does
        for case in cases:
            results = []
            for side in ("now", "released") * (1 if case == "first_command" else 3):
                own = {"PYTHONPATH": str(folder / side), "NUMBA_CACHE_DIR": f"{folder}/{side}.nb"}
                words = [sys.executable, __file__, case, "--save", folder / "result.npz"]
                subprocess.run(words, env=os.environ | own, check=True)
                results.append(dict(np.load(folder / "result.npz")))
            now, then = np.median(np.reshape([each["arr_0"] for each in results], (-1, 2)), axis=0)
            ours, theirs = (each["arr_1"] for each in results[:2])
            print(
                f"{case}: {then / now:.2f} times as fast ({now:.3g} s against {then:.3g} s), "
                f"differs by {np.abs(ours - theirs).max():.0e}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)} or coarse")
    parser.add_argument("--save", help=argparse.SUPPRESS)
    options = parser.parse_args()
    chosen = options.cases or [*CASES, "coarse"]
    if options.save:
        np.savez(options.save, *CASES[chosen[0]]())
    else:
        compare([case for case in CASES if case in chosen])
        if "coarse" in chosen:
            coarse()
