"""Whole runs, against DART's files and the scores that DAPPER and the paper lead one to expect."""

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl

DART_RING = xl.Ring("location", period=1.0)


@pytest.fixture
def dart_members(reference):
    state = xr.load_dataset(reference / "dart/filter_input.nc", decode_times=False).state
    return state.isel(time=0, member=slice(20), drop=True)


def test_darts_first_forecast(reference, dart_members):
    table = pd.read_csv(reference / "dart/first_forecast.csv")
    forecast = xl.Lorenz96(dt=0.05)(dart_members, 0, 0.05)
    obs = xl.observations(table[["location"]].assign(value=0.0), error_variance=1)
    theirs = table.drop(columns="location").to_numpy()
    for member in range(20):  # two equal members predict exactly what the one does
        twins = forecast.isel(member=[member, member]).drop_vars("member", errors="ignore")
        with pytest.warns(xl.XletkfWarning, match="no spread"):
            _, report = xl.analyze(twins, obs, xl.LETKF(), geometry=DART_RING, return_report=True)
        np.testing.assert_allclose(-report.innovation, theirs[:, member], rtol=0, atol=1e-12)


def test_darts_observations_cycled(reference, dart_members):
    obs = xl.read_observations(reference / "dart/observations.csv", value="value")
    method = xl.LETKF(xl.GaspariCohn(half_width=0.2), 1.1)
    run = xl.assimilate(xl.Lorenz96(dt=0.05), dart_members, obs, method, geometry=DART_RING)
    stations, truth = (obs[name].values.reshape(240, 40) for name in ("location", "truth"))
    estimate = [
        np.interp(at, run.location, mean, period=1)
        for at, mean in zip(stations, run.state_mean.values, strict=True)
    ]
    assert np.sqrt(np.mean((estimate - truth)[120:] ** 2)) <= 0.30


@pytest.mark.parametrize(
    ("members", "method", "published"),
    [
        (7, xl.LETKF(xl.GaspariCohn(half_width=7.28), 1.04**2), 0.22),
        (24, xl.LETKF(inflation=1.013**2), 0.18),
    ],
)
def test_dappers_standard_benchmark(members, method, published):
    rng, cycles = np.random.default_rng(0), 2400

    def step(x, steps=1):
        return oracle.runge_kutta(lambda x: oracle.lorenz96_rate(x, 8), x, 0.05, steps)

    states = [step(rng.normal(size=40), 200)]
    for _ in range(cycles):
        states.append(step(states[-1]))
    truth = xr.DataArray(states[1:], {"time": 0.05 * np.arange(1, cycles + 1)}, ("time", "site"))
    obs = xl.observations(truth + rng.normal(size=truth.shape), error_variance=1)
    first = xr.DataArray(states[0] + rng.normal(0, 0.03, (members, 40)), dims=("member", "site"))
    run = xl.assimilate(xl.Lorenz96(dt=0.05), first, obs, method, truth=truth, rotate=True)
    assert float(run.state_rmse[400:].mean()) == pytest.approx(published, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_first_experiment(seed):
    local, baseline = (
        xl.experiments.spatial(parameter_radius=radius).run(seed).isel(time=slice(500, None))
        for radius in (5, 20)
    )
    assert local.forcing_rmse.mean() <= 0.3
    assert local.state_rmse.mean() <= 0.15
    assert local.forcing_rmse.mean().letkf.skill(baseline.forcing_rmse.mean()) >= 0.75
