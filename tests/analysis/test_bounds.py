"""Bounds on a variable that is observed, or has members on them."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

RING = {"site": np.arange(20)}
SHAPES = {
    "half dry": lambda z: (2 * z).clip(0),
    "log-normal": lambda z: np.exp(1.5 * z),
    "ice": lambda z: (0.5 + 0.7 * z).clip(0, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.*observations of 'state'")
def test_it_is_as_accurate_as_no_bounds_and_as_clipping(shape, seed):
    grid = xr.DataArray(0.0, {"lat": np.arange(30.0, 60), "lon": np.arange(30.0)}, ("lat", "lon"))
    draws = SHAPES[shape](
        xl.smooth_ensemble(grid, members=31, mean=0, std=1, length_scale=300, seed=seed)
    )
    ensemble, truth, bounds = draws[1:], draws[0], (0, 1 if shape == "ice" else None)
    noise = np.random.default_rng(seed).normal(0, 0.2, (10, 10))
    obs = xl.observations(
        truth[::3, ::3].drop_vars("member", errors="ignore") + noise, error_std=0.2
    )
    free, bounded = (
        xl.analyze(ensemble, obs, xl.LETKF(xl.GaspariCohn(300), bounds=each))
        for each in (None, bounds)
    )
    errors = [float(each.letkf.rmse(truth)) for each in (bounded, free, free.clip(*bounds))]
    assert errors[0] <= 1.1 * min(errors[1:])


@given(
    shape=st.sampled_from(list(SHAPES)),
    value=st.floats(0, 30),
    variance=st.sampled_from([1e-10, 1e-2, 1e2]),
    faint=st.booleans(),
    dtype=st.sampled_from(["f4", "f8"]),
    seed=st.integers(0, 99),
)
def test_it_stays_within_the_bounds_and_near_the_data(shape, value, variance, faint, dtype, seed):
    ensemble = SHAPES[shape](brute.random_ensemble(RING, 12, seed)).astype(dtype)
    if faint:  # the only rain at the gauge is one member's drizzle
        ensemble[:, 5] = [1e-3] + [0] * 11
    obs = brute.observe(site=[5]).assign(value=("obs", [value]), error_variance=("obs", [variance]))
    upper = 1 if shape == "ice" else np.inf
    found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(4), bounds=(0, upper)))
    assert ((found >= 0) & (found <= upper)).all()
    assert (found.mean("member") <= 1.501 * np.maximum(ensemble.max("member"), value)).all()
    assert ((found > 0) | (ensemble == 0)).all()


@pytest.mark.parametrize("inflation", [1.0, 2.0])
def test_an_observation_of_the_mean_adds_no_rain(inflation):
    rain = SHAPES["half dry"](brute.random_ensemble(RING, 12))
    obs = brute.observe(site=[5]).assign(value=("obs", [rain[:, 5].mean()]))
    found = xl.analyze(rain, obs, xl.LETKF(xl.Window(4), inflation, bounds=(0, None)))
    assert found.min() >= 0
    assert (found != rain).any()
    brute.assert_close(found.mean("member"), rain.mean("member"))


def test_far_from_its_bounds_it_is_the_plain_filter():
    humidity, obs = 50 + brute.random_ensemble(RING, 12), brute.observe(site=[2, 5.5, 11])
    obs["value"] += 50
    found, plain = (
        xl.analyze(humidity, obs, xl.LETKF(xl.Window(4), bounds=b)) for b in ((0, 100), None)
    )
    brute.assert_close(found, plain)


@pytest.mark.parametrize("lazy", [False, True])
def test_unobserved_rain_with_dry_members_and_a_trace_below_zero(lazy):
    state = brute.random_ensemble(RING, 12)
    data = xr.Dataset({"u": state, "rain": state.clip(0).where(state > -1, -1e-12)})
    obs, method = (
        brute.observe(site=[2, 5.5, 11]),
        {"rain": xl.LETKF(xl.Window(4), bounds=(0, None))},
    )
    found = xl.analyze(data.chunk(site=7) if lazy else data, obs, method).rain
    free = xl.analyze(data, obs, {"rain": xl.LETKF(xl.Window(4))}).rain.mean("member")
    assert found.min() >= 0
    brute.assert_close(found.mean("member").compute().where(free > 0.01), free.where(free > 0.01))


def test_a_run_whose_model_dries_members_out():
    rain = SHAPES["half dry"](brute.random_ensemble(RING, 12))
    obs = brute.observe(site=np.arange(6.0) * 3, time=np.arange(6) + 1).assign(
        value=("obs", [0.5] * 6)
    )
    method = xl.LETKF(xl.Window(3), 1.1, bounds=(0, None))

    def model(ensemble, *_):
        return (ensemble - 0.05).clip(0)

    run = xl.assimilate(model, rain, obs, method)
    for row in range(6):
        rain = xl.analyze(model(rain), obs.isel(obs=[row]), method)
    np.testing.assert_allclose(run.u_final, rain, atol=1e-9)
