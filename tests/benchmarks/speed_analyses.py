"""One large analysis."""

import functools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from speed_tools import agree, in_turns, median_of, show

import xletkf as xl

MEMBERS, LOCAL_OBSERVATIONS, POINTS_PER_OBSERVATION = 40, 100, 10
RADIUS = np.sqrt(LOCAL_OBSERVATIONS * POINTS_PER_OBSERVATION / np.pi)


class Problem:
    """A periodic square, observed at random grid points of its first level."""

    def __init__(self, points, levels=1, variance=1.0):
        random, self.side = np.random.default_rng(0), round(points**0.5)
        self.values = random.standard_normal((MEMBERS, levels, self.side**2))
        self.where = random.choice(self.side**2, points // POINTS_PER_OBSERVATION, replace=False)
        self.seen, self.variance = random.standard_normal(len(self.where)), variance
        y, x = np.divmod(self.where, self.side)
        table = pd.DataFrame({"x": x, "y": y, "level": 0, "value": self.seen})
        self.observations = xl.observations(table, error_variance=variance, value="value")
        shaped = self.values.reshape(MEMBERS, levels, self.side, self.side)
        self.ensemble = xr.DataArray(shaped, dims=("member", "level", "y", "x"))

    def analyze(self, threads=1):
        geometry = xl.Cartesian(("x", "y"), period=self.side)
        method = xl.LETKF(xl.GaspariCohn(half_width=RADIUS / 2))
        analysis = xl.analyze(
            self.ensemble, self.observations, method, geometry=geometry, threads=threads
        )
        return analysis.values.reshape(self.values.shape)

    def baseline(self, transforms=oracle.eigh_transforms, points=None):
        """Batched NumPy on each point's own observations, in blocks that stay in the cache."""
        grid = np.column_stack(np.divmod(np.arange(points or self.side**2), self.side))
        tree = KDTree(np.column_stack(np.divmod(self.where, self.side)), boxsize=self.side)
        predicted = self.values[:, 0, self.where].T
        innovations = self.seen - predicted.mean(axis=1)
        anomalies = predicted - predicted.mean(axis=1, keepdims=True)
        analysis = np.empty((*self.values.shape[:2], len(grid)))
        for start in range(0, len(grid), 128):
            part = slice(start, min(start + 128, len(grid)))
            most = tree.query_ball_point(grid[part], RADIUS, return_length=True).max()
            distance, near = tree.query(grid[part], most)
            precisions = oracle.gaspari_cohn(distance, RADIUS / 2) / self.variance
            matrices = transforms(anomalies[near], innovations[near], precisions)
            analysis[..., part] = oracle.apply_transforms(self.values[..., part], matrices)
        return analysis


def _compare(name, options, levels=1, variance=1.0):
    problem = Problem(options.points, levels, variance)
    ours, analysis = median_of(problem.analyze)
    theirs, expected = median_of(problem.baseline)
    if variance < 1e-4:  # eigh itself is no longer accurate
        expected = problem.baseline(oracle.svd_transforms, min(options.points, 2000))
    difference = agree(analysis[..., : expected.shape[-1]], expected)
    tracemalloc.start()
    problem.analyze()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    memory = (
        f"peak {peak / 2**20:.0f} MiB beside an ensemble of {problem.values.nbytes / 2**20:.0f}"
    )
    show(name, ours, "NumPy", theirs, difference, memory)


large = functools.partial(_compare, "large analysis")
levels = functools.partial(_compare, "30 levels", levels=30)
stiff = functools.partial(_compare, "error variance 1e-8", variance=1e-8)


def threads(options):
    problem = Problem(4 * options.points)
    one, two = in_turns(5, problem.analyze, (1, 2))
    assert np.array_equal(problem.analyze(1), problem.analyze(2))
    matrix = np.random.default_rng(0).standard_normal((1000, 1000))

    def products(workers):
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(np.dot, [matrix] * 16, [matrix] * 16))

    limit = np.divide(*in_turns(5, products, (1, 2)))
    print(
        f"two threads: {one / two:.2f} times one ({one:.2f} s against {two:.2f} s), "
        f"with the same bits; independent matrix products gain {limit:.2f} times"
    )
