"""Eight small models of different kinds, for `estimation_conditions.py`."""

import numpy as np
from estimation_twins import World


def root(places, std, length, period=None):
    """Of a covariance that is Gaussian in the distance, with a twentieth of white noise."""
    gaps = places[:, None] - places
    if period:
        gaps = period / np.pi * np.sin(np.pi * gaps / period)
    smooth = np.exp(-0.5 * (gaps**2).sum(axis=2) / length**2)
    return std * np.linalg.cholesky(0.95 * smooth + 0.05 * np.eye(len(places)))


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


def highway():
    """Traffic with queues, on a road whose capacity is known best at its ends. Wrong: haste."""
    places = np.arange(36.0)[:, None]

    def step(now, cycle, wrong):
        cars, speed = now["cars"].clip(0, 1), 0.6 * np.exp(now["capacity"]).clip(0.3, 2.5)
        speed, arriving = speed * (1 + 0.05 * wrong), 0.085 + 0.04 * np.sin(cycle / 4)
        for _ in range(4):
            sent, taken = (speed * n * (1 - n) for n in (cars.clip(0, 0.5), cars.clip(0.5, 1)))
            flow = np.minimum(
                np.pad(sent, ((0, 0), (1, 0)), constant_values=arriving),
                np.pad(taken, ((0, 0), (0, 1)), constant_values=1),
            )
            cars = cars - 0.6 * np.diff(flow)
        return {"cars": cars}

    doubt = 0.3 + np.sin(np.pi * places / 35)
    priors = {
        "cars": (0.2, root(places, 0.04, 4)),
        "capacity": (0.0, doubt * root(places, 0.12, 3)),
    }
    gauges, shocks = {"cars": (np.arange(1, 36, 3), 0.03)}, {"cars": root(places, 0.008, 2)}
    return World(step, {"x": places[:, 0]}, priors, ["capacity"], gauges, shocks, 6)


def cable():
    """A shaken cable on springs of unknown stiffness. Wrong: a third more damping."""
    places = np.arange(32.0)[:, None]

    def step(now, cycle, wrong):
        sag, speed, springs = now["sag"], now["speed"], 0.15 * np.exp(now["springs"])
        for time in cycle + np.arange(6) / 6:
            shaken = np.sin(0.9 * time + places[:, 0] / 5) + np.cos(0.37 * time - places[:, 0] / 8)
            pull = np.diff(sag, 2, prepend=0, append=0) - springs * sag + 0.1 * shaken
            speed = speed + (pull - 0.09 * (1 + wrong / 3) * speed) / 3
            sag = sag + speed / 3
        return {"sag": sag, "speed": speed}

    priors = {"sag": (0.0, root(places, 0.4, 4)), "speed": (0.0, root(places, 0.2, 4))}
    priors["springs"] = (0.0, root(places, 0.3, 3))
    gauges, shocks = {"sag": (np.arange(2, 32, 4), 0.2)}, {"sag": root(places, 0.05, 2)}
    return World(step, {"x": places[:, 0]}, priors, ["springs"], gauges, shocks, 8)


def meadow():
    """Grass whose growth wanders, and is alike along the rows. Wrong: a tenth more grazing."""
    y, x = np.mgrid[:8, :8].astype(float)
    places = np.c_[y.ravel(), x.ravel()]

    def step(now, cycle, wrong):
        grass = np.exp(now["grass"]).reshape(-1, 8, 8)
        edged = np.pad(grass, ((0, 0), (1, 1), (1, 1)), mode="edge")
        around = edged[:, 2:, 1:-1] + edged[:, :-2, 1:-1] + edged[:, 1:-1, 2:] + edged[:, 1:-1, :-2]
        grass = (0.8 * grass + 0.05 * around).reshape(-1, 64)
        growth = 0.5 * np.exp(now["growth"]) * (1 + 0.5 * np.sin(cycle / 3))
        return {"grass": np.log(grass * (1 + growth) / (1 + 0.2 * (1 + 0.1 * wrong) + 0.3 * grass))}

    rows = places * [1, 0.4]
    priors = {"grass": (0.0, root(places, 0.3, 2)), "growth": (0.0, root(rows, 0.25, 1.8))}
    gauges = {"grass": (np.sort(np.random.default_rng(5).choice(64, 20, replace=False)), 0.15)}
    shocks, walks = (
        {"grass": root(places, 0.04, 1.5)},
        {"growth": (0.02, 2.5, root(rows, 0.02, 1.8))},
    )
    coords = {"y": y[:, 0], "x": x[0]}
    return World(step, coords, priors, ["growth"], gauges, shocks, 3, None, walks)


def house():
    """A heated room and its wall, with three global numbers. Wrong: the sun gives a fifth more."""

    def step(now, cycle, wrong):
        room, wall, outside = now["room"], now["wall"], 5 + 4 * np.sin(cycle / 3.8)
        sun, stove = (1 + 0.2 * wrong) * max(np.sin(cycle / 3.8 + 0.7), 0), cycle % 11 < 5
        for _ in range(4):
            passed = 0.3 * np.exp(now["contact"]) * (room - wall)
            heat = (
                3 * np.exp(now["stove"]) * stove
                + sun
                - 0.1 * np.exp(now["leak"]) * (room - outside)
            )
            room, wall = room + (heat - passed) / 4, wall + (passed - 0.05 * (wall - outside)) / 16
        return {"room": room, "wall": wall}

    stds = {"room": 2, "wall": 2, "contact": 0.4, "stove": 0.3, "leak": 0.4}
    priors = {name: (16.0 * (std == 2), np.eye(1) * std) for name, std in stds.items()}
    gauges, shocks = {"room": ([0], 0.5)}, {"room": 0.2 * np.eye(1)}
    return World(step, {}, priors, ["contact", "stove", "leak"], gauges, shocks)


# `estimate` was designed with the first four in view. It met the others only when it was finished.
WORLDS = {each.__name__: each for each in (plate, epidemic, flame, lake)}
HELD_OUT = {each.__name__: each for each in (highway, cable, meadow, house)}
