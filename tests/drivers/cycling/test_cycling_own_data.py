"""`assimilate` on a user's grid, with masks, operators and observations between the analyses."""

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr
from brute_force import assert_close, observe, random_ensemble

import xletkf as xl

GLOBE = {"lat": np.linspace(90, -90, 7), "lon": np.arange(0.0, 360, 30)}
LOCALIZATION = xl.GaspariCohn(half_width=3000)
METHOD = xl.LETKF(LOCALIZATION, 1.2)


def drift(ensemble, start, end):
    for _ in range(round(end - start)):
        ensemble = ensemble + 0.3 * np.sin(ensemble.roll(lon=1).fillna(0))
    return ensemble


@pytest.fixture
def obs():
    rng = np.random.default_rng(0)
    places = {"lat": rng.uniform(-90, 25, 36), "lon": rng.uniform(-180, 180, 36)}
    return observe(time=rng.permutation(np.arange(36) % 6 + 1), **places)


def by_hand(ensemble, obs, times, operator):
    """Each analysis, and each observation's innovation, of a 4D-LETKF."""
    analyses, predicted, start = [], np.zeros((6, obs.sizes["obs"])), 0
    for end in times:
        for now in range(start + 1, end + 1):
            ensemble, rows = drift(ensemble, now - 1, now), obs.time.values == now
            inflated = ensemble.copy(data=oracle.inflate(ensemble.values.astype(float), 1.2))
            predicted[:, rows] = operator(inflated, obs.isel(obs=rows))
        rows = (obs.time.values > start) & (obs.time.values <= end)
        used = obs.isel(obs=rows)
        weights = brute.taper(LOCALIZATION, brute.sphere_distance(ensemble, used))
        analysis = brute.analysis(ensemble, predicted[:, rows], used, weights, 1.2)
        ensemble, start = analysis.astype(ensemble.dtype), end
        analyses.append(ensemble)
    return np.stack(analyses), obs.value.values - predicted.mean(axis=0)


def linear(ensemble, obs):
    return brute.interpolated(ensemble, obs, {"lon": 360})


def squared(ensemble, obs):
    return linear(ensemble, obs) ** 2


@pytest.mark.filterwarnings("ignore::xletkf.DivergenceWarning")
@pytest.mark.parametrize("times", [None, [2, 6]])
@pytest.mark.parametrize(("operator", "dtype"), [(None, "f8"), (None, "f4"), (squared, "f8")])
def test_a_masked_globe_cycles_as_by_hand(obs, times, operator, dtype):
    ensemble = random_ensemble(GLOBE).where(lambda u: (u.lat != 60) | (u.lon > 90)).astype(dtype)
    obs = obs.assign_coords(number=("obs", np.arange(36)))
    keep = ["ensembles", "observations"]
    run = xl.assimilate(drift, ensemble, obs, METHOD, times=times, operator=operator, keep=keep)
    analyses, innovations = by_hand(ensemble, obs, times or range(1, 7), operator or linear)
    tolerance = 1e-9 if dtype == "f8" else 1e-5
    np.testing.assert_allclose(run.u_ensemble, analyses, atol=tolerance)
    np.testing.assert_allclose(run.u_mean, analyses.mean(axis=1), atol=tolerance)
    np.testing.assert_allclose(run.innovation, innovations[run.obs_number], atol=tolerance)
    assert run.u_final.dtype == dtype
    assert int(run.observation_count.sum()) == 36


def test_one_cycle_reports_as_analyze_does():
    ensemble = random_ensemble(GLOBE).where(lambda u: u.lat != 60)
    obs = observe(time=1, lat=[0, 50, np.nan, -20, 10, -70], lon=[5, 5, 5, 200, 100, -30])
    obs.value.values[[3, 4]] = 50, np.nan
    run = xl.assimilate(drift, ensemble, obs, METHOD, outlier_threshold=4, keep="observations")
    analysis, report = xl.analyze(
        drift(ensemble, 0, 1), obs, METHOD, outlier_threshold=4, return_report=True
    )
    assert_close(run.u_final.reset_coords(drop=True), analysis)
    assert run.status.values.tolist() == [
        "used",
        "masked",
        "no_position",
        "outlier",
        "missing",
        "used",
    ]
    for name in ("innovation", "residual", "used"):
        np.testing.assert_allclose(run[name], report[name], atol=1e-9)


def test_a_lazy_ensemble_starts_a_run(obs):
    ensemble, first = random_ensemble(GLOBE), obs.isel(obs=obs.time.values == 1)
    runs = [xl.assimilate(drift, each, first, METHOD) for each in (ensemble, ensemble.chunk(lat=3))]
    xr.testing.assert_identical(*runs)
