"""The compiled models, against NumPy and their orders of convergence."""

import numba
import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl


def ring(sites=12, seed=0):
    return xr.DataArray(np.random.default_rng(seed).normal(2, 3, sites), dims="site")


def two_scales(sites=6, fast=4):
    values = np.random.default_rng(1).normal(0, 0.2, (sites, fast))
    return xr.Dataset({"state": ring(sites), "fast": (("site", "fast_site"), values)})


def orders(errors):
    """From the errors of steps that halve."""
    return -np.diff(np.log2(errors))


@given(sites=st.integers(4, 41), members=st.integers(1, 19), steps=st.integers(1, 3))
def test_lorenz96_equals_numpy(sites, members, steps):
    rng, dims = np.random.default_rng(sites), ("member", "site")
    state, forcing = rng.normal(2, 3, (2, members, sites))
    ensemble = xr.Dataset({"state": (dims, state), "forcing": (dims, forcing)}).transpose()
    found = xl.Lorenz96(dt=0.05)(ensemble, 1, 1 + 0.05 * steps)
    expected = oracle.runge_kutta(lambda x: oracle.lorenz96_rate(x, forcing), state, 0.05, steps)
    np.testing.assert_allclose(found.state.T, expected, 0, 1e-12)
    xr.testing.assert_identical(found.forcing, ensemble.forcing)


def test_the_two_scale_model_equals_numpy():
    start, (h, c, b) = two_scales(), (0.7, 6.0, 9.0)

    def rate(both):
        x, y = both[:6], both[6:]
        slow = oracle.lorenz96_rate(x, 8 - h * c / b * y.reshape(6, 4).sum(axis=1))
        advection = c * b * np.roll(y, -1) * (np.roll(y, 1) - np.roll(y, -2))
        return np.append(slow, advection - c * y + h * c / b * np.repeat(x, 4))

    found = xl.TwoScaleLorenz96(h=h, c=c, b=b)(start, 0, 0.05)
    expected = oracle.runge_kutta(rate, np.append(start.state, start.fast), 0.0025, 20)
    np.testing.assert_allclose(np.append(found.state, found.fast), expected, 0, 1e-12)


@pytest.mark.parametrize(
    ("kind", "start", "dt"),
    [
        (xl.Lorenz96, xr.Dataset({"state": ring()}), 0.01),
        (xl.TwoScaleLorenz96, two_scales(), 0.002),
    ],
)
def test_runge_kutta_has_order_four(kind, start, dt):
    exact = kind(dt=dt / 64)(start, 0, 20 * dt)
    ends = [kind(dt=dt / n)(start, 0, 20 * dt) for n in (1, 2, 4)]
    errors = [abs(each - exact).to_dataarray().max() for each in ends]
    np.testing.assert_allclose(orders(errors), 4, atol=0.2)


def test_the_stochastic_model_has_strong_order_one(monkeypatch):
    start = xr.concat([ring(seed=seed) for seed in range(100)], "member")
    path = 0.5 * np.sqrt(0.2 / 1024) * np.random.default_rng(0).normal(size=(1024, start.size))

    def solve(steps):
        kicks = path.reshape(1, steps, -1, start.size).sum(axis=2)
        monkeypatch.setattr("xletkf.models.lorenz96.brownian_kicks", lambda *_: kicks)
        return xl.StochasticLorenz96(dt=0.2 / steps)(start, 0, 0.2)

    errors = [np.sqrt(((solve(steps) - solve(1024)) ** 2).mean()) for steps in (8, 16, 32)]
    np.testing.assert_allclose(orders(errors), 1, atol=0.1)


def test_the_noise_is_independent_with_variance_sigma_squared_t():
    start = ring(8).expand_dims(member=20_000)
    noise = xl.StochasticLorenz96(sigma=2, dt=0.00025)(start, 0, 0.001).values
    np.testing.assert_allclose(np.cov(noise.T) / 0.004, np.eye(8), atol=0.04)
    quiet = xl.StochasticLorenz96(sigma=0)(ring(), 0, 0.2)
    xr.testing.assert_allclose(quiet, xl.Lorenz96()(ring(), 0, 0.2))


@numba.njit
def own_lorenz96(time, x, forcing):
    n = len(x)
    rate = np.empty(n)
    for i in range(n):
        rate[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + forcing[i]
    return rate


def test_a_users_tendency_gets_the_compiled_loop(monkeypatch):
    given = xl.experiments.spatial(cycles=20).setup()
    monkeypatch.delattr("xletkf.drivers.cycling.loops.Loop.cycle")
    run = xl.assimilate(xl.ODE(own_lorenz96, 0.05, parameters="forcing"), *given[1:4])
    xr.testing.assert_allclose(run, xl.assimilate(*given[:4]), rtol=0, atol=1e-9)


def test_an_ode_sees_the_time_and_joins_its_variables():
    def driven(time, state, parameters):
        return np.array([state[1], np.cos(time)])

    start = xr.Dataset({"x": -np.cos(1.0), "v": np.sin(1.0)})
    found = xl.ODE(driven, 0.01, state=["x", "v"])(start, 1, 3)
    assert [found.x, found.v] == pytest.approx([-np.cos(3), np.sin(3)], abs=1e-9)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xl.Lorenz96(dt=0), "dt must be positive"),
        (lambda: xl.Lorenz96()(ring(3), 0, 1), "at least 4"),
        (lambda: xl.Lorenz96()(ring(), 1, 0), "only forward"),
        (lambda: xl.Lorenz96()(ring().values, 0, 1), "DataArray or a Dataset"),
        (lambda: xl.Lorenz96(forcing=ring(5))(ring(), 0, 1), "site"),
        (lambda: xl.TwoScaleLorenz96()(ring(), 0, 1), "needs a variable 'fast'"),
        (lambda: xl.StochasticLorenz96(sigma=-1), "sigma must not be negative"),
        (lambda: xl.ODE(lambda t, x, p: x[1:], 0.1)(ring(), 0, 1), "must return shape"),
        (lambda: xl.ODE(lambda t, x, p: x * p[0], 0.1)(ring(), 0, 1), "0 of parameters"),
        (lambda: xl.ODE(own_lorenz96, 0.1, parameters="F")(ring(), 0, 1), "needs 'F'"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
