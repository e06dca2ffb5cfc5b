"""Static inverse problems, for the tests and the benchmark."""

from dataclasses import dataclass

import numba
import numpy as np
import pandas as pd
import scipy.io
import scipy.linalg
import xarray as xr
from scipy.spatial.distance import cdist

import xletkf as xl


@dataclass
class Boreholes:
    """Radar travel times between two boreholes at Arrenaes (Looms et al. 2010).

    The rays are straight, so the problem is linear and its posterior is known.
    """

    CELL, MEAN, VARIANCE, LENGTH, ERROR = 0.25, 7.0035, 0.7728, 2.0, 0.8
    PLANE = xl.Cartesian(("x", "depth"))

    rays: xr.DataArray  # the path length in each cell
    times: np.ndarray
    fold: np.ndarray
    shared_errors: np.ndarray

    @classmethod
    def read(cls, file):
        survey = scipy.io.loadmat(file)
        start, end = survey["S"].astype(float), survey["R"].astype(float)
        edges = np.arange(0.5, 12.6, cls.CELL), np.arange(0, 5.1, cls.CELL)
        along = np.linspace(0.0005, 0.9995, 1000)[:, None]
        lengths = [
            np.histogram2d(*(a + along * (b - a)).T[::-1], edges)[0] * np.linalg.norm(b - a) / 1000
            for a, b in zip(start, end, strict=True)
        ]
        depth, x = (each[1:] - cls.CELL / 2 for each in edges)
        rays = xr.DataArray(np.array(lengths), {"depth": depth, "x": x}, ("obs", "depth", "x"))
        # A ray that was shot twice is held out both times.
        shots, shot = np.unique(np.hstack([start, end]), axis=0, return_inverse=True)
        fold = np.random.default_rng(0).permutation(len(shots))[shot.ravel()] % 5
        return cls(rays, survey["d_obs"].ravel(), fold, survey["Ct"])

    def only(self, rows):
        errors = self.shared_errors[np.ix_(rows, rows)]
        return Boreholes(self.rays[rows], self.times[rows], self.fold[rows], errors)

    @property
    def observations(self):
        return xl.observations(pd.DataFrame({"value": self.times}), error_std=self.ERROR)

    @property
    def matrix(self):
        return self.rays.values.reshape(len(self.times), -1)

    @property
    def distances(self):
        """Between the cells."""
        cells = np.stack(np.meshgrid(self.rays.depth, self.rays.x, indexing="ij"), -1)
        return cdist(cells.reshape(-1, 2), cells.reshape(-1, 2))

    def prior(self, members, seed):
        return xl.smooth_ensemble(
            self.rays[0],
            members=members,
            mean=self.MEAN,
            std=self.VARIANCE**0.5,
            length_scale=self.LENGTH,
            correlation="exponential",
            geometry=self.PLANE,
            seed=seed,
        ).rename("slowness")

    def forward(self, slowness):
        return xr.dot(slowness, self.rays, dim=["depth", "x"], optimize=True)

    def rmse(self, slowness):
        return float(np.sqrt(np.mean((self.matrix @ np.ravel(slowness) - self.times) ** 2)))

    def exact(self):
        """The posterior's mean, and its spread over all cells."""
        prior = self.VARIANCE * np.exp(-self.distances / self.LENGTH)
        errors = self.ERROR**2 * np.eye(len(self.times))
        mean, covariance = kalman(
            np.full(len(prior), self.MEAN), prior, self.matrix, self.times, errors
        )
        return mean, np.sqrt(covariance.diagonal().mean())


def kalman(mean, covariance, operator, values, errors):
    gain = np.linalg.solve(operator @ covariance @ operator.T + errors, operator @ covariance).T
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance


_INLAND = np.pad(np.ones((22, 22)), 1).ravel()


@numba.njit(fastmath=True)
def _flow(head, east, north, recharge, seconds):
    """The Dupuit equation with upwind thickness, as in Landlab's GroundwaterDupuitPercolator.

    The 24 by 24 cells are in one row. `east` and `north` are the conductivities to the next cell.
    """
    storage, (eastward, northward) = 0.1 * 50.0**2, np.zeros((2, 576))
    while seconds > 0:
        fastest = np.int64(0)  # positive floats are ordered as their bits, which vectorizes
        for at in range(552):
            along = east[at] * max(head[at], head[at + 1])
            across = north[at] * max(head[at], head[at + 24])
            eastward[at] = along * (head[at] - head[at + 1])
            northward[at] = across * (head[at] - head[at + 24])
            fastest = max(fastest, np.float64(max(along, across)).view(np.int64))
        step = min(seconds, 0.2 * storage / np.int64(fastest).view(np.float64))
        for at in range(528):
            inflow = eastward[at + 23] - eastward[at + 24] + northward[at] - northward[at + 24]
            rise = step / storage * (inflow + recharge[at + 24] * 50.0**2)
            head[at + 24] = max(head[at + 24] + _INLAND[at + 24] * rise, 0.0)
        seconds -= step
    head[:24], head[-24:] = head[24:48], head[-48:-24]


class Aquifer:
    """A twin experiment: ln conductivity between two rivers, from the heads in 40 wells."""

    MEAN, ERROR, PLANE = np.log(1e-4), 0.05, xl.Cartesian(("x", "y"))
    AXIS, DAYS = 50.0 * np.arange(24), 4.0 * np.arange(1, 16)

    def __init__(self, seed, std=1.0, surveys=15, members=30):
        self.std, self.surveys = std, surveys
        grid = xr.DataArray(np.zeros((24, 24)), {"y": self.AXIS, "x": self.AXIS})
        field = {"mean": self.MEAN, "std": std, "length_scale": 150, "geometry": self.PLANE}
        self.prior = xl.smooth_ensemble(grid, members=members, seed=seed, **field).rename("lnk")
        self.truth = xl.smooth_ensemble(grid, members=1, seed=1000 + seed, **field)
        random = np.random.default_rng(seed)
        x, y = random.uniform(50, 1100, (2, 40))
        self.hats = [np.maximum(1 - np.abs(each[:, None] - self.AXIS) / 50, 0) for each in (y, x)]
        heads = self.forward(self.truth)[0]
        table = {"x": np.tile(x, surveys), "y": np.tile(y, surveys)}
        table["head"] = heads + random.normal(0, self.ERROR, heads.shape)
        self.observations = xl.observations(pd.DataFrame(table), value="head", error_std=self.ERROR)

    def recharge(self, day):
        """Rain, and two pairs of pumps that take turns."""
        rate = np.full((24, 24), 1e-8 * (1 + np.sin(day / 8)))
        rate[[6, 17], [6, 17] if day // 20 % 2 == 0 else [17, 6]] -= 4e-3 / 50**2
        return rate

    def heads(self, lnk):
        # The explicit scheme would crawl through ground that is far outside the prior.
        lnk = lnk.clip(self.MEAN - 4 * self.std, self.MEAN + 4 * self.std)
        east, north = np.zeros((2, 24, 24))  # the edges in the north and south are closed
        east[1:-1, :-1] = np.exp((lnk[1:-1, 1:] + lnk[1:-1, :-1]) / 2)
        north[1:-2, 1:-1] = np.exp((lnk[2:-1, 1:-1] + lnk[1:-2, 1:-1]) / 2)
        head = np.tile(22 - 4 * self.AXIS / self.AXIS[-1], (24, 1))
        for day in self.DAYS:
            _flow(*map(np.ravel, (head, east, north, self.recharge(day - 4))), 4 * 86400.0)
            yield (self.hats[0] @ head * self.hats[1]).sum(axis=1)

    def forward(self, lnk):
        return np.array(
            [np.ravel(list(self.heads(each))[-self.surveys :]) for each in np.asarray(lnk)]
        )

    def scores(self, members):
        """The RMSE of ln K, the misfit in errors, and how often 90% intervals hold the truth."""
        members, truth = np.asarray(members), self.truth.values[0]
        low, high = np.quantile(members, [0.05, 0.95], axis=0, method="weibull")
        misfit = (self.forward(members) - self.observations.value.values) / self.ERROR
        rms = (np.sqrt(np.mean(each**2)) for each in (members.mean(axis=0) - truth, misfit))
        return *rms, np.mean((low < truth) & (truth < high))


class Valley:
    """The aquifer of examples/valley, as a twin experiment that needs no MODFLOW.

    Its finite differences are MODFLOW 6's. Day 30 ends a steady state, which is followed by a year
    with observations and a year in which three new wells pump.
    """

    PLANE, BOUNDS = xl.Cartesian(("x", "y")), {"recharge": (0, None), "storage": (0, None)}
    GRID = xr.DataArray(
        np.ones((40, 20), bool), {"y": np.arange(9875.0, 0, -250), "x": np.arange(125.0, 5000, 250)}
    )
    GRID[9:18, 4:8] = False  # rock
    DAYS = 30.0 * np.arange(1, 26)
    SEASON = np.r_[0, np.sin(np.pi * np.arange(24) / 6)]
    RAIN = 1.2e-4 * (1 + 0.9 * SEASON)
    # Rows, columns, and for water bodies their levels and conductance.
    RIVER = np.arange(40), np.full(40, 15), 20 - 0.1 * np.arange(40), 150.0
    OUTLET = np.full(10, 39), np.arange(5, 15), np.full(10, 16.0), 100.0
    OLD_PUMPS, NEW_PUMPS = (
        ((8, 10, 19, 25, 28, 33), (16, 12, 13, 9, 5, 11)),
        ((21, 23, 23), (5, 3, 7)),
    )
    WELLS = (
        (2, 3, 6, 13, 13, 17, 20, 26, 26, 31, 33, 36, 22),
        (3, 10, 18, 1, 10, 17, 9, 2, 12, 7, 18, 3, 5),  # The last lies between the new pumps.
    )
    FORECASTS = pd.DataFrame({"station": ["field", "river"], "time": 750.0, "since": [390, np.nan]})

    def __init__(self, seed):
        self.seed, self.truth = seed, self.draw(1, 1000 + seed)
        exact, (rows, columns) = self.forward(self.truth)[0], self.WELLS
        table = {
            "station": [f"p{n}" for n in range(12)] * 12 + ["river"],
            "time": [*np.repeat(self.DAYS[1:13], 12), self.DAYS[12]],
            "x": [*np.tile(self.GRID.x[list(columns[:12])], 12), np.nan],
            "y": [*np.tile(self.GRID.y[list(rows[:12])], 12), np.nan],
            "error_std": [0.1] * 144 + [150.0],
        }
        noise = np.random.default_rng([seed, 2]).normal(0, table["error_std"])
        self.table, self.future = pd.DataFrame(table | {"value": exact[:-2] + noise}), exact[-2:]

    @classmethod
    def draw(cls, members, seed):
        field = {"mean": 2.0, "std": 0.8, "length_scale": 1200, "correlation": "exponential"}
        where = {"geometry": cls.PLANE, "mask": cls.GRID}
        lnk = xl.smooth_ensemble(0.0 * cls.GRID, members=members, seed=seed, **field, **where)
        normal = xr.DataArray(np.random.default_rng([seed, 1]).normal(size=(2, members)))
        rain, storage = normal.rename(dim_1="member")
        return xr.Dataset(
            {"lnk": lnk, "recharge": np.exp(0.2 * rain), "storage": 0.02 * np.exp(0.5 * storage)}
        )

    @classmethod
    def pumping(cls, period):
        rates = np.zeros((40, 20))
        rates[cls.OLD_PUMPS] = -250 * (1 - 0.8 * cls.SEASON[period])
        rates[cls.NEW_PUMPS] = -300 * (period > 12)
        return rates

    @classmethod
    def heads(cls, lnk, recharge, storage):
        """`[period, row, column]`."""
        active, (leak, fed) = cls.GRID.values, np.zeros((2, 40, 20))
        for rows, columns, level, conductance in (cls.RIVER, cls.OUTLET):
            leak[rows, columns], fed[rows, columns] = conductance, conductance * level
        slow = np.where(active, 1 / (30 * np.exp(lnk)), np.inf)
        east = np.pad(2 / (slow[:, 1:] + slow[:, :-1]), ((0, 0), (0, 1))).ravel()
        south = np.pad(2 / (slow[1:] + slow[:-1]), ((0, 1), (0, 0))).ravel()
        bands, capacity, heads = np.zeros((21, 800)), storage * 250**2 / 30, [np.zeros(800)]
        bands[1], bands[20] = -east, -south
        bands[0] = east + np.roll(east, 1) + south + np.roll(south, 20) + (leak + ~active).ravel()
        for period, rain in enumerate(cls.RAIN):
            if period < 2:
                bands[0] += period * capacity
                factor = scipy.linalg.cholesky_banded(bands, lower=True), True
            inflow = (fed + cls.pumping(period) + recharge * rain * 250**2 * active).ravel()
            heads.append(scipy.linalg.cho_solve_banded(factor, inflow + capacity * heads[-1]))
        return np.reshape(heads[1:], (25, 40, 20))

    @classmethod
    def forward(cls, ensemble):
        """The observations, and then the forecasts. The river's flow is that into the aquifer."""
        predicted, (rows, columns, level, conductance) = [], cls.RIVER
        for member in zip(*(ensemble[n].values for n in ("lnk", *cls.BOUNDS)), strict=True):
            heads = cls.heads(*member)
            wells, river = heads[:, *cls.WELLS], conductance * (level - heads[:, rows, columns])
            history = np.append(wells[1:13, :12], river[12].sum())
            predicted.append([*history, wells[24, 12] - wells[12, 12], river[24].sum()])
        return np.array(predicted)

    def calibrate(self, prior, table=None, **keywords):
        observations = xl.observations(self.table if table is None else table, value="value")
        settings = {"geometry": self.PLANE, "bounds": self.BOUNDS, "forecasts": self.FORECASTS}
        settings |= {"run_final": True, "seed": self.seed}
        return xl.calibrate(self.forward, prior, observations, **settings | keywords)

    def scores(self, members):
        """The RMSE and the coverage of ln K, the misfit, and whether each forecast holds."""

        def holds(values, truth):
            low, high = np.quantile(values, [0.05, 0.95], axis=0, method="weibull")
            return (low <= truth) & (truth <= high)

        lnk, truth = (each.lnk.values[:, self.GRID.values] for each in (members, self.truth))
        predicted = self.forward(members)
        misfit = (predicted[:, :-2] - self.table.value.values) / self.table.error_std.values
        rmse, misfit = (np.sqrt(np.mean(each**2)) for each in (lnk.mean(axis=0) - truth, misfit))
        return rmse, holds(lnk, truth).mean(), misfit, *holds(predicted[:, -2:], self.future)
