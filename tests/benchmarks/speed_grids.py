"""Grids with and without levels: beside PDAF, beside each other, and beside the machine's limits.

The peer is the offline program of PDAF's tutorial, changed to do one analysis. In its working
folder it reads `shape.txt` (nx, ny, levels) and the raw float64 files `ens.bin` [member, level, x,
y] and `obs.bin` [x, y], where -1000 is no observation. It writes `ana.bin`, and prints
ANALYSIS_SECONDS with the CPU time of the analysis alone.
"""

import contextlib
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from speed_tools import REPEATS, agree, median_of, medians_in_turns, show

import xletkf as xl
from xletkf.cli import main

ERROR, PLANE = 0.5, xl.Cartesian(("x", "y"))
CASES = {
    "flat": {"side": 160, "levels": 1},
    "30 levels": {},
    "100 members": {"side": 80, "levels": 1, "members": 100, "half_width": 15},
}


class Grid:
    """A square with an observation in every few of its columns, in the first level or in any."""

    def __init__(
        self, side=120, levels=30, members=40, half_width=9, aloft=False, smooth=0, every=10
    ):
        random, self.half_width = np.random.default_rng(0), half_width
        values = random.standard_normal((members, levels, side, side))
        if smooth:
            values = gaussian_filter(values, (0, smooth / 3, smooth, smooth))
            values /= values.std()
        axes = {"level": np.arange(levels), "x": np.arange(side), "y": np.arange(side)}
        self.ensemble = xr.DataArray(values, axes, ("member", *axes), "u")
        chosen = random.choice(side**2, round(side**2 / every), replace=False)
        self.x, self.y = np.divmod(chosen, side)
        self.level = random.integers(levels if aloft else 1, size=len(self.x))
        self.seen = random.standard_normal(len(self.x))
        self.table = pd.DataFrame(
            {"x": self.x, "y": self.y, "level": self.level, "value": self.seen}
        )
        self.observations = xl.observations(self.table, error_std=ERROR)

    def method(self, vertical=None, **settings):
        tapers = vertical and {"level": xl.GaspariCohn(vertical)}
        return xl.LETKF(xl.GaspariCohn(self.half_width), vertical=tapers, **settings)

    def analyze(self, ensemble=None, **settings):
        given = self.ensemble if ensemble is None else ensemble
        method = self.method(**settings)
        return xl.analyze(given, self.observations, method, geometry=PLANE, threads=1).values

    def weights(self, x, y):
        return oracle.gaspari_cohn(np.hypot(self.x - x, self.y - y), self.half_width)

    def difference(self, analysis, vertical=None):
        """From the oracle, at some random points."""
        values, found = self.ensemble.values, []
        for z, x, y in np.random.default_rng(1).integers(values.shape[1:], size=(20, 3)):
            weights = self.weights(x, y)
            if vertical:
                weights *= oracle.gaspari_cohn(abs(self.level - z), vertical)
            near = weights > 0
            given = values[:, self.level, self.x, self.y][:, near], self.seen[near], ERROR**2
            expected = oracle.local_analysis(values[:, z, x, y, None], *given, weights[None, near])
            found.append(agree(analysis[:, z, x, y], expected[:, 0]))
        return max(found)

    def local_observations(self):
        points = np.random.default_rng(1).integers(self.ensemble.sizes["x"], size=(500, 2))
        return np.mean([np.count_nonzero(self.weights(*each)) for each in points])


def _pdaf(program, grid):
    """The CPU time of its LESTKF, and the mean of its analysis."""
    members, levels, side, _ = grid.ensemble.shape
    seen = np.full((side, side), -1000.0)
    seen[grid.x, grid.y] = grid.seen
    reach = 2 * grid.half_width
    options = f"-filtertype 7 -dim_ens {members} -locweight 2 -cradius {reach} -sradius {reach}"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shape.txt").write_text(f"{side} {side} {levels}\n")
        grid.ensemble.values.tofile(Path(folder, "ens.bin"))
        seen.tofile(Path(folder, "obs.bin"))
        words = [Path(program).resolve(), *options.split(), "-screen", "0"]
        said = subprocess.check_output(words, cwd=folder, text=True)
        analysis = np.fromfile(Path(folder, "ana.bin")).reshape(grid.ensemble.shape)
    return float(re.search(r"ANALYSIS_SECONDS\s+(\S+)", said)[1]), analysis.mean(axis=0)


def pdaf(options):
    if not (options.pdaf and Path(options.pdaf).is_file()):
        print("PDAF: skipped, as --pdaf names no program")
        return
    for name, sizes in CASES.items():
        grid = Grid(**sizes)
        times = []
        for _ in range(REPEATS):  # Taking turns spreads a slow minute over both.
            (ours, analysis), (theirs, mean) = median_of(grid.analyze), _pdaf(options.pdaf, grid)
            times.append((ours, theirs))
        ours, theirs = np.median(times, axis=0)
        exact = f"from the oracle by {grid.difference(analysis):.0e}"
        show(name, ours, "PDAF", theirs, agree(analysis.mean(axis=0), mean), exact)


def limits(_):
    """The shares of dgemm's rate, and of the rate at which memory is copied, in a whole call."""
    matrix, source = np.random.default_rng(0).standard_normal((1500, 1500)), np.ones(2**25)
    other, target = matrix.T.copy(), source.copy()
    arithmetic = 2 * 1500**3 / median_of(lambda: matrix @ other)[0]
    bandwidth = 2 * source.nbytes / median_of(lambda: np.copyto(target, source))[0]
    print(f"dgemm: {arithmetic / 1e9:.0f} GFLOP/s; copying: {bandwidth / 1e9:.0f} GB/s")
    for name, sizes in CASES.items():
        grid = Grid(**sizes)
        (k, levels, side, _), p = grid.ensemble.shape, grid.local_observations()
        # Half of Z'Z, its tridiagonal form, and a product for each level and for the mean.
        useful = side**2 * (p * k * (k + 3) + 4 * k**3 / 3 + 2 * k**2 * (levels + 2))
        seconds, copy = medians_in_turns(grid.analyze, grid.ensemble.values.copy)
        moved = 2 * grid.ensemble.nbytes
        print(
            f"{name}: {useful / seconds / arithmetic:.0%} of dgemm's rate, "
            f"{moved / seconds / bandwidth:.1%} of the bandwidth; "
            f"a new copy of the ensemble takes {copy / seconds:.0%} of the time"
        )


def _ratio(name, first, second, *notes):
    mine, base = medians_in_turns(first, second)
    print(f"{name}: {mine / base:.2f} ({mine:.3f} s against {base:.3f} s)", *notes, flush=True)


def vertical(_):
    for name, settings in {
        "observed in the first level": {},
        "observed in all levels": {"aloft": True},
        "observed in all levels, smooth members": {"aloft": True, "smooth": 6},
    }.items():
        grid = Grid(**settings)
        exact = f"differs by {grid.difference(grid.analyze(vertical=3), 3):.0e}"
        title = f"a vertical half-width of 3 over none, {name}"
        _ratio(title, lambda grid=grid: grid.analyze(vertical=3), grid.analyze, exact)


def single(_):
    grid = Grid()
    narrow = grid.ensemble.astype("f4")
    _ratio("float32 over float64", lambda: grid.analyze(narrow), grid.analyze)


def many_members(smooth=0):
    return Grid(side=32, levels=1, members=400, half_width=24, smooth=smooth, every=1.024)


def members(_):
    for name, smooth in {"independent points": 0, "smooth members": 3}.items():
        grid = many_members(smooth)
        seconds, analysis = median_of(grid.analyze)
        print(
            f"400 members, {grid.local_observations():.0f} local observations, {name}: "
            f"{seconds / 32**2 * 1e3:.2f} ms a point; differs by {grid.difference(analysis):.0e}"
        )


def _repeated(grid, cycles):
    return pd.concat([grid.table.assign(time=1.0 + cycle) for cycle in range(cycles)])


def cycle(_):
    """From one call of a model that does nothing to the next."""
    grid, calls = Grid(), []

    def model(ensemble, start, end):
        calls.append(time.process_time())
        return ensemble

    observations = xl.observations(_repeated(grid, 7), error_std=ERROR)
    first = grid.ensemble.assign_coords(time=0.0)
    xl.assimilate(model, first, observations, grid.method(), geometry=PLANE, threads=1)
    each, once = np.median(np.diff(calls)[1:]), median_of(grid.analyze)[0]
    print(f"a cycle of assimilate over analyze: {each / once:.2f} ({each:.3f} s, {once:.3f} s)")


_SETTINGS = """
members = "first*.nc"
model = {command = "cp {input} {output}"}
observations = {file = "observations.csv", error_std = 0.5}
geometry = {cartesian = ["x", "y"]}
filter = {u = {radius = 9, taper = "gaspari_cohn"}}
"""


def cycle_in_files(_):
    """Each further cycle of the command, in this process: the model's own time is not counted."""
    grid, seconds = Grid(), []
    for cycles in (1, 1, 4):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for member, field in enumerate(grid.ensemble):
                field.to_netcdf(f"first{member:02}.nc")
            _repeated(grid, cycles).rename(columns={"value": "u"}).to_csv(
                "observations.csv", index=False
            )
            Path("run.toml").write_text(_SETTINGS)
            began = time.process_time()
            assert main(["cycle", "run.toml"]) == 0
            seconds.append(time.process_time() - began)
    each, once = (seconds[2] - seconds[1]) / 3, median_of(grid.analyze)[0]
    print(f"a cycle of xletkf cycle over analyze: {each / once:.2f} ({each:.3f} s, {once:.3f} s)")


def coarse_levels(_):
    """The error is that of the mean against a further member, which is observed."""
    grid = Grid(members=41, aloft=True, smooth=6)
    truth, grid.ensemble = grid.ensemble[0].values, grid.ensemble[1:]
    table = grid.table.assign(value=truth[grid.level, grid.x, grid.y] + ERROR * grid.seen)
    grid.observations, found = xl.observations(table, error_std=ERROR), {}
    for spacing in (None, (3, 1), (4.5, 1.5), (6, 2)):
        seconds, analysis = median_of(lambda s=spacing: grid.analyze(vertical=3, coarse=s))
        found[spacing] = seconds, np.sqrt(np.mean((analysis.mean(axis=0) - truth) ** 2))
        speed, error = np.divide(found[None], found[spacing])
        print(
            f"coarse={spacing}: {seconds:.2f} s, {speed:.2f} times as fast, RMSE x {1 / error:.4f}"
        )
