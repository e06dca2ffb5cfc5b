"""The tendencies of the Lorenz-96 models, with the signature `ode.TENDENCY`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numba import carray

from xletkf.kernels.jit import Kernel, callback, inline
from xletkf.kernels.ode import TENDENCY


@inline
def _slow_rate(x: np.ndarray, forcing: np.ndarray, rise: float, n: int, rate: np.ndarray) -> None:
    """dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F[i] + rise, on a ring of n sites."""
    rate[0] = (x[1] - x[n - 2]) * x[n - 1] - x[0] + (forcing[0] + rise)
    rate[1] = (x[2] - x[n - 1]) * x[0] - x[1] + (forcing[1] + rise)
    for i in range(n - 3):
        rate[i + 2] = (x[i + 3] - x[i]) * x[i + 1] - x[i + 2] + (forcing[i + 2] + rise)
    rate[n - 1] = (x[0] - x[n - 3]) * x[n - 2] - x[n - 1] + (forcing[n - 1] + rise)


def one_scale(
    time: float, state: Any, parameters: Any, rate: Any, members: int, size: int, count: int
) -> None:
    """The parameters are the forcing at each site, then its drift per unit of time."""
    x, rates = carray(state, (members, size)), carray(rate, (members, size))
    given = carray(parameters, (members, count))
    for m in range(members):
        _slow_rate(x[m], given[m], given[m, size] * time, size, rates[m])


def two_scale(
    time: float, state: Any, parameters: Any, rate: Any, members: int, size: int, count: int
) -> None:
    """The state is the slow ring x, then the fast ring y. The parameters are F, then h, c, b.

    dx[i]/dt gains -(h c / b) times the sum of the y that belong to site i, and
    dy[j]/dt = c b (y[j-1] - y[j+2]) y[j+1] - c y[j] + (h c / b) x[site of j].
    """
    states, rates = carray(state, (members, size)), carray(rate, (members, size))
    given, sites = carray(parameters, (members, count)), count - 3
    n = size - sites
    per_site = n // sites
    for m in range(members):
        x, y, dx, dy = states[m], states[m][sites:], rates[m], rates[m][sites:]
        h, c, b = given[m, sites], given[m, sites + 1], given[m, sites + 2]
        _slow_rate(x, given[m], 0.0, sites, dx)
        for j in range(n - 3):
            dy[j + 1] = c * (b * (y[j] - y[j + 3]) * y[j + 2] - y[j + 1])
        for j in (0, n - 2, n - 1):
            dy[j] = c * (b * (y[(j - 1) % n] - y[(j + 2) % n]) * y[(j + 1) % n] - y[j])
        coupling = h * c / b
        for i in range(sites):
            summed = 0.0
            for j in range(i * per_site, (i + 1) * per_site):
                summed += y[j]
                dy[j] += coupling * x[i]
            dx[i] -= coupling * summed


@functools.cache
def compiled(tendency: Kernel) -> Any:
    """One of the tendencies above, compiled at its first use."""
    return callback(tendency, TENDENCY, cache=True)
