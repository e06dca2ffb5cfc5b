"""The functions that made the stores in tests/data. An edit here makes those stores another's."""

import numpy as np

import xletkf as xl

SCHEMES = (xl.AdaptiveInflation(0.2), xl.SpreadFloor(0.1))
METHOD = {"state": xl.LETKF(xl.GaspariCohn(3), 1.1), "forcing": xl.LETKF(xl.Window(2), SCHEMES)}
PLACES = [xl.Lorenz96(), xl.Ring(), xl.Sphere(), xl.experiments.drifting()]
WEIGHTS = np.arange(3.0)


def weighted(a):
    return a * WEIGHTS.sum()


def plain(a):
    return {"y": weighted(a) + len(METHOD) + len(PLACES)}


def decay(time, state, parameters):
    return -state


MODEL = xl.ODE(decay, dt=0.25)


def with_a_model(a):
    return {"y": a * MODEL.dt}
