"""Four small models that were written before `xl.estimate` was designed, and run only after.

Each is a function of a seed and a condition. The truth is a draw of the prior, as are the 24
members. `limit` is an iterated extended Kalman smoother that is told the true prior and noise.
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


def root(places, std, length, period=None):
    """Of a covariance that is Gaussian in the distance, with a twentieth of white noise."""
    gaps = places[:, None] - places
    if period:
        gaps = period / np.pi * np.sin(np.pi * gaps / period)
    smooth = np.exp(-0.5 * (gaps**2).sum(axis=2) / length**2)
    return std * np.linalg.cholesky(0.95 * smooth + 0.05 * np.eye(len(places)))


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
        members = world.draw(np.random.default_rng([seed, 2]), MEMBERS)
        self.ensemble = xr.Dataset(
            {name: world.shaped(name, each, "member") for name, each in members.items()},
            world.coords,
        )
        plane = xl.Cartesian(tuple(world.coords), period=world.period) if world.coords else None
        self.options = {"geometry": plane}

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


def plate():
    """Two lamps heat a plate of unknown conductivity. Wrong: it cools faster."""
    y, x = np.mgrid[:9, :9].astype(float)
    places, lamps = np.c_[y.ravel(), x.ravel()], [(2, 2), (6, 5)]

    def step(now, cycle, wrong):
        heat, k = now["heat"].reshape(-1, 9, 9).copy(), np.exp(now["ln_k"]).reshape(-1, 9, 9)
        glow = sum(
            (1 + np.sin(cycle / (2 + n))) * np.exp(-((y - a) ** 2 + (x - b) ** 2) / 4)
            for n, (a, b) in enumerate(lamps)
        )
        down, across = (k[:, 1:] + k[:, :-1]) / 2, (k[:, :, 1:] + k[:, :, :-1]) / 2
        down, across = (0.24 * np.tanh(each / 4) for each in (down, across))
        for _ in range(6):
            south, east = down * np.diff(heat, axis=1), across * np.diff(heat, axis=2)
            heat += np.diff(south, axis=1, prepend=0, append=0)
            heat += np.diff(east, axis=2, prepend=0, append=0)
            heat += glow / 3 - 0.02 * (1 + 0.15 * wrong) * heat
        return {"heat": heat.reshape(-1, 81)}

    priors = {"heat": (4.0, root(places, 1, 3)), "ln_k": (0.0, root(places, 0.5, 2.5))}
    gauges = {"heat": (np.sort(np.random.default_rng(3).choice(81, 16, replace=False)), 0.25)}
    coords = {"y": y[:, 0], "x": x[0]}
    return World(step, coords, priors, ["ln_k"], gauges, {"heat": root(places, 0.08, 1.5)}, 3)


def epidemic():
    """Towns along a road, whose contact rates wander. Wrong: people recover a tenth sooner."""
    places = np.arange(30.0)[:, None]

    def step(now, cycle, wrong):
        ill = 1 / (1 + np.exp(-now["ill"]))
        padded = np.pad(ill, ((0, 0), (1, 1)), mode="edge")
        met = 0.8 * ill + 0.1 * (padded[:, 2:] + padded[:, :-2]) + 0.002
        caught = (1 - ill) * -np.expm1(-0.45 * np.exp(now["contact"]) * met)
        ill = (ill * (1 - 0.3 * (1 + 0.1 * wrong)) + caught).clip(1e-9, 1 - 1e-9)
        return {"ill": np.log(ill / (1 - ill))}

    priors = {"ill": (-1.5, root(places, 0.5, 3)), "contact": (0.0, root(places, 0.2, 4))}
    gauges, shocks = {"ill": (np.arange(0, 30, 2), 0.25)}, {"ill": root(places, 0.07, 2)}
    walks = {"contact": (0.015, 4, root(places, 0.015, 4))}
    return World(step, {"x": places[:, 0]}, priors, ["contact"], gauges, shocks, 5, None, walks)


def flame():
    """The chaos of Kuramoto and Sivashinsky, with a field of growth rates. Wrong: a draught."""
    places, waves = np.arange(48.0)[:, None], 2 * np.pi * np.fft.rfftfreq(48)

    def step(now, cycle, wrong):
        front, linear = now["front"], waves**2 - waves**4 - 0.05j * wrong * waves
        for _ in range(10):
            carried = -0.5j * waves * np.fft.rfft(front**2) * (waves < 2.1)
            grown = np.fft.rfft(
                front * (1 + 0.1 * (now["growth"] - now["growth"].mean(1)[:, None]))
            )
            spectrum = np.exp(0.1 * linear) * (grown + 0.1 * carried)
            front = np.fft.irfft(spectrum * (waves > 0)).clip(-10, 10)
        return {"front": front}

    priors = {"front": (np.sin(np.pi * places[:, 0] / 4.8), root(places, 0.5, 2, 48))}
    priors["growth"] = (0.0, root(places, 0.04, 5, 48))
    gauges, shocks = {"front": (np.arange(0, 48, 2), 0.2)}, {"front": root(places, 0.04, 1.5, 48)}
    return World(step, {"x": places[:, 0]}, priors, ["growth"], gauges, shocks, 8, 48)


def lake():
    """Algae and nutrients in a box, with three global rates. Wrong: a tenth more inflow."""

    def step(now, cycle, wrong):
        algae, food = np.exp(now["algae"]), np.abs(now["food"]) / 1000
        light, inflow = 1 + 0.6 * np.sin(cycle / 6), 0.1 * (1 + 0.1 * wrong)
        for _ in range(4):
            rate = 0.5 * light * np.exp(now["uptake"]) / (0.5 * np.exp(now["half"]) + food) / 4
            food = (food + inflow / 4 * (2 + np.cos(cycle / 2.3))) / (1 + 0.025 + rate * algae)
            algae = algae * (1 + rate * food) / (1 + 0.05 * np.exp(now["loss"]))
        return {"algae": np.log(algae), "food": 1000 * food}

    stds = {"algae": 0.3, "food": 80, "uptake": 0.3, "half": 0.4, "loss": 0.3}
    priors = {name: (400.0 * (name == "food"), np.eye(1) * std) for name, std in stds.items()}
    gauges = {"algae": ([0], 0.1), "food": ([0], 40)}
    return World(step, {}, priors, ["uptake", "half", "loss"], gauges, {"algae": 0.03 * np.eye(1)})


WORLDS = {each.__name__: each for each in (plate, epidemic, flame, lake)}
