"""A twin experiment on a small model, in one of six conditions, with the rivals of `xl.estimate`.

The truth is a draw of the prior, as are the 24 members. `limit` is an iterated extended Kalman
smoother that is told the true prior and noise.
"""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag

import xletkf as xl

MEMBERS = 24
# Cycles; whether the truth has other physics, or a random forcing; stated over real errors.
CONDITIONS = {
    "perfect": (100, False, False, 1.0),
    "long": (300, False, False, 1.0),
    "wrong physics": (100, True, False, 1.0),
    "state noise": (100, False, True, 1.0),
    "errors halved": (100, False, False, 0.5),
    "errors doubled": (100, False, False, 2.0),
}


@dataclasses.dataclass
class World:
    """A model on flat arrays `[member, point]`, with all that is true of it."""

    step: object  # (values, cycle, wrong) -> the variables that change
    coords: dict
    priors: dict  # name: (mean, root of the covariance); one point means a global number
    parameters: list
    gauges: dict  # name: (points, error)
    shocks: dict  # name: the root of the covariance of the random forcing, if the condition has it
    radius: float | None = None  # a user's guess
    period: float | None = None
    walks: dict = dataclasses.field(default_factory=dict)  # name: (std, length, root) of a step

    def dims(self, name):
        return tuple(self.coords) if len(self.priors[name][1]) > 1 else ()

    def shaped(self, name, values, along):
        shape = [len(self.coords[dim]) for dim in self.dims(name)]
        return (along, *self.dims(name)), values.reshape(len(values), *shape)

    def draw(self, rng, count):
        return {
            name: mean + rng.normal(size=(count, len(factor))) @ factor.T
            for name, (mean, factor) in self.priors.items()
        }


class Twin:
    """A truth, its observations, and the model as `xl.estimate` takes it."""

    def __init__(self, world, seed, condition):
        cycles, wrong, shocked, stated = CONDITIONS[condition]
        self.world, self.parameters, rng = world, world.parameters, np.random.default_rng([seed, 1])
        self.noise = {name: each[2] for name, each in world.walks.items()}
        self.noise |= world.shocks if shocked else {}
        now, path = world.draw(rng, 1), []
        for cycle in range(cycles):
            now = now | world.step(now, cycle, wrong)
            now |= {n: now[n] + each @ rng.normal(size=len(each)) for n, each in self.noise.items()}
            path.append(now)
        path = {name: np.concatenate([each[name] for each in path]) for name in now}
        times, tables, self.seen = np.arange(1.0, cycles + 1), [], {}
        mesh = np.meshgrid(*world.coords.values(), indexing="ij")
        for name, (points, error) in world.gauges.items():
            self.seen[name] = path[name][:, points] + rng.normal(0, error, (cycles, len(points)))
            table = {"time": times.repeat(len(points)), "value": self.seen[name].ravel()}
            for dim, places in zip(world.coords, mesh, strict=True):
                table[dim] = np.tile(places.ravel()[points], cycles)
            tables.append(pd.DataFrame(table).assign(variable=name, error_std=stated * error))
        self.observations = xl.observations(pd.concat(tables, ignore_index=True))
        self.truth = xr.Dataset(
            {name: world.shaped(name, each, "time") for name, each in path.items()},
            {"time": times, **world.coords},
        )
        self.seed, self.ensemble = seed, self.drawn(seed, MEMBERS)
        plane = xl.Cartesian(tuple(world.coords), period=world.period) if world.coords else None
        self.options = {"geometry": plane}

    def drawn(self, seed, count):
        world = self.world
        members = world.draw(np.random.default_rng([seed, 2]), count).items()
        return xr.Dataset({n: world.shaped(n, each, "member") for n, each in members}, world.coords)

    def model(self, members, start, end):
        given = {name: members.variables[name].values for name in self.world.priors}
        flat = {name: each.reshape(len(each), -1) for name, each in given.items()}
        moved = self.world.step(flat, round(float(start)), False)
        new = {name: each.reshape(given[name].shape) for name, each in moved.items()}
        return members.copy(deep=False, data=given | new)

    def by_hand(self, reach, inflates):
        """One pass. A constant gets no inflation, and a parameter that varies its true drift."""
        world, method = self.world, {}
        for name in world.priors:
            inflation = xl.AdaptiveInflation(0.1) if inflates else 1.0
            if name in world.parameters:
                inflation = xl.Drift(*world.walks[name][:2]) if name in world.walks else 1.0
            taper = xl.GaspariCohn(reach * world.radius) if world.dims(name) else None
            method[name] = xl.LETKF(taper, inflation)
        smoothing = {"lag": 15, "smooth": list(world.walks)} if world.walks else {}
        given = self.model, self.ensemble, self.observations, method
        run = xl.assimilate(*given, **self.options, **smoothing)
        return {
            name: (run[f"{name}_smoothed_mean"], run[f"{name}_smoothed_spread"])
            if name in world.walks
            else (run[f"{name}_mean"][-1].values, run[f"{name}_spread"][-1].values)
            for name in world.parameters
        }

    def limit(self):
        world = self.world
        sizes = [len(factor) for _, factor in world.priors.values()]
        pieces = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        spans = dict(zip(world.priors, pieces, strict=True))
        first = np.concatenate([mean + np.zeros(len(f)) for mean, f in world.priors.values()])
        prior = block_diag(*(factor @ factor.T for _, factor in world.priors.values()))
        roots = (self.noise.get(name, np.zeros((len(at), 1))) for name, at in spans.items())
        noise = block_diag(*(each @ each.T for each in roots))
        seen = np.concatenate([spans[name][each[0]] for name, each in world.gauges.items()])
        errors = np.concatenate([np.full(len(at), error**2) for at, error in world.gauges.values()])
        nudges, about = np.diag(1e-5 * np.sqrt(np.diag(prior))), None
        for _ in range(3):
            mean, covariance, steps = first, prior, []
            for cycle, values in enumerate(np.hstack(list(self.seen.values()))):
                centre = mean if about is None else about[cycle]
                now = {n: np.vstack([centre, centre + nudges])[:, at] for n, at in spans.items()}
                moved = np.hstack(list((now | world.step(now, cycle, False)).values()))
                slope = (moved[1:] - moved[0]).T / np.diag(nudges)
                ahead, cross = moved[0] + slope @ (mean - centre), slope @ covariance
                wide = cross @ slope.T + noise
                weigh = np.linalg.inv(wide[np.ix_(seen, seen)] + np.diag(errors))
                pull, gain = weigh @ (values - ahead[seen]), wide[:, seen] @ weigh
                steps.append((mean, covariance, slope, gain, pull))
                mean, covariance = ahead + wide[:, seen] @ pull, wide - gain @ wide[seen]
                covariance = (covariance + covariance.T) / 2
            about, adjoint = [mean], np.zeros(len(mean))
            for before, narrow, slope, gain, pull in reversed(steps):  # Bryson and Frazier
                adjoint[seen] += pull - gain.T @ adjoint
                adjoint = slope.T @ adjoint
                about.insert(0, before + narrow @ adjoint)
        path = np.array(about[1:])
        return {n: (world.shaped(n, path[:, spans[n]], "time")[1], np.nan) for n in self.parameters}
