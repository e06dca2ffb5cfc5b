import dask
import numpy as np
import pytest
import xarray as xr
import xskillscore
from hypothesis import given
from hypothesis import strategies as st
from test_metrics import forbid_computing, random_field

import xletkf as xl
from xletkf import diagnostics


@given(st.integers(0, 999), st.integers(2, 12), st.permutations(["member", "time", "x"]))
def test_crps_and_ranks_equal_xskillscore(seed, members, order):
    ensemble = random_field(seed, member=members, time=4, x=9).transpose(*order)
    truth = random_field(seed + 1, time=4, x=9)
    expected = xskillscore.crps_ensemble(truth, ensemble, dim="x")
    np.testing.assert_allclose(diagnostics.crps(ensemble, truth), expected)
    counts = xskillscore.rank_histogram(truth, ensemble, random_for_tied=False)
    np.testing.assert_allclose(diagnostics.rank_histogram(ensemble, truth), counts / truth.size)


def test_fair_crps_of_three_gaussian_members_is_that_of_the_distribution():
    ensemble, truth = random_field(0, member=3, x=100_000), random_field(1, x=100_000)
    assert diagnostics.crps(ensemble, truth, fair=True) == pytest.approx(np.pi**-0.5, rel=0.01)
    assert diagnostics.crps(ensemble, truth) == pytest.approx(4 / 3 * np.pi**-0.5, rel=0.01)


def test_crps_of_a_blown_up_ensemble_is_infinite_and_never_skipped():
    ensemble = xr.DataArray([[0, 0], [2, np.inf]], dims=("member", "x"))
    assert diagnostics.crps(ensemble, 1, skipna=True) == np.inf


def test_ties_are_shared_among_ranks():
    rain = xr.DataArray([0.0, 0.0, 3.0], dims="member")
    np.testing.assert_allclose(diagnostics.rank_histogram(rain, 0), [1 / 3, 1 / 3, 1 / 3, 0])


@pytest.mark.parametrize("score", [diagnostics.crps, diagnostics.rank_histogram])
def test_gaps_weights_and_laziness(score):
    ensemble, truth = random_field(0, member=4, x=5), random_field(1, x=5)
    ensemble[2, 0], truth[1] = np.nan, np.nan
    assert score(ensemble, truth).isnull().all()
    weights = xr.DataArray([1, 1, 2, 1, 0], dims="x")
    repeated = [each.isel(x=[2, 2, 3]).drop_vars("x") for each in (ensemble, truth)]
    with dask.config.set(scheduler=forbid_computing):
        lazy = score(ensemble.chunk(2), truth, weights=weights, skipna=True)
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), score(*repeated))
    with pytest.raises(ValueError, match="x"):
        score(ensemble, truth.assign_coords(x=truth.x + 1))


def run_with_error_of(factor):
    spread = np.exp(0.5 * random_field(0, time=500, site=200))
    truth = random_field(1, time=500, site=200)
    mean = truth + factor * spread * random_field(2, time=500, site=200)
    return xr.Dataset({"t_mean": mean, "t_spread": spread.T, "t_truth": truth})


@pytest.mark.parametrize("factor", [1, 3])
def test_spread_error_finds_the_factor_in_every_bin(factor):
    run = run_with_error_of(factor)
    run.t_truth[0] = np.nan
    table = diagnostics.spread_error(run, "t", bins=5)
    np.testing.assert_allclose(table.rmse / table.spread, factor, rtol=0.03)
    assert (table.spread.diff("bin") > 0).all()
    assert (table["count"].sum(), table.attrs["left_out"]) == (499 * 200, 200)


def test_spread_error_needs_a_truth():
    with pytest.raises(ValueError, match="innovation_consistency"):
        diagnostics.spread_error(run_with_error_of(1).drop_vars("t_truth"), "t")


def kalman_report(background=3.0, noise=1.0, assumed=1.0, count=200_000, seed=0):
    """Many independent scalar Kalman updates."""
    innovation = np.random.default_rng(seed).normal(scale=(background + noise) ** 0.5, size=count)
    columns = {
        "innovation": innovation,
        "residual": innovation * assumed / (assumed + background),
        "predicted_std": np.full(count, background**0.5),
        "error_variance": np.full(count, assumed),
        "used": np.full(count, True),
    }
    return xr.Dataset({name: ("obs", values) for name, values in columns.items()})


@pytest.mark.parametrize(
    ("assumed", "ratio", "noise"), [(1, 1, 1), (0.2, 1.25, 0.25), (5, 0.5, 2.5)]
)
def test_innovation_statistics_equal_their_closed_forms(assumed, ratio, noise):
    report = kalman_report(assumed=assumed)
    consistency, found = diagnostics.innovation_consistency(report), diagnostics.desroziers(report)
    assert consistency.ratio == pytest.approx(ratio, rel=0.01)
    assert consistency.bias == pytest.approx(0, abs=0.01)
    assert found.error_variance == pytest.approx(noise, rel=0.01)
    assert found.background_variance == pytest.approx(4 - noise, rel=0.01)
    assert found.assumed_error_variance == pytest.approx(assumed)
    assert found.assumed_background_variance == pytest.approx(3)


def test_variables_are_never_mixed_and_unused_rows_never_count():
    wind = kalman_report(300, 100, 100, count=50_000)
    report = xr.concat([kalman_report(), wind], "obs").assign_coords(
        obs_variable=("obs", ["t"] * 200_000 + ["u"] * 50_000),
        obs_time=("obs", np.arange(250_000) // 125_000),
    )
    report.innovation[0], report.used[0] = 1e9, False
    np.testing.assert_allclose(diagnostics.desroziers(report).error_variance, [1, 100], rtol=0.02)
    counts = diagnostics.innovation_consistency(report, by="time")["count"]
    assert counts.sel(variable=["t", "u"]).values.tolist() == [[124_999, 75_000], [0, 50_000]]


def test_rows_without_a_label_are_reported():
    report = kalman_report(count=3).assign_coords(station=("obs", [1, np.nan, 1]))
    with pytest.warns(xl.XletkfWarning, match="1 observations with no station"):
        assert diagnostics.desroziers(report, by="station")["count"].values.tolist() == [2]


@pytest.mark.parametrize(
    ("change", "by", "message"),
    [
        (lambda report: report.drop_vars("innovation"), (), "return_report=True"),
        (lambda report: report.assign(used=~report.used), (), "No observation was used"),
        (lambda report: report.expand_dims(realization=2), (), "select one run"),
        (lambda report: report.assign_coords(station=report.obs), "staton", "mean 'station'"),
    ],
)
def test_a_report_that_cannot_be_judged_is_refused(change, by, message):
    with pytest.raises(ValueError, match=message):
        diagnostics.desroziers(change(kalman_report(count=3)), by)


def dimension_by_covariance(values, distances, radius):
    """From the eigenvalues of each window's covariance, for values[member, point]."""
    usable = np.isfinite(values).all(axis=0)
    result = np.full(len(distances), np.nan)
    for point in np.flatnonzero(usable):
        covariance = np.atleast_2d(np.cov(values[:, usable & (distances[point] <= radius)].T))
        variances = np.linalg.eigvalsh(covariance).clip(0)
        result[point] = np.sqrt(variances).sum() ** 2 / variances.sum()
    return result


def around(positions, period):
    apart = abs(positions[:, None] - positions)
    return np.minimum(apart, period - apart)


@given(st.integers(2, 8), st.integers(1, 12), st.integers(0, 8))
def test_ensemble_dimension_on_a_ring(members, sites, radius):
    ensemble = random_field(member=members, site=sites)
    expected = dimension_by_covariance(ensemble.values, around(np.arange(sites), sites), radius)
    np.testing.assert_allclose(diagnostics.ensemble_dimension(ensemble, radius), expected, 1e-6)


def test_ensemble_dimension_in_a_masked_channel_lazily(monkeypatch):
    monkeypatch.setattr("xletkf.diagnostics.dimension._VALUES_PER_BLOCK", 500)
    ensemble = random_field(time=2, member=6, y=4, x=7).assign_coords(y=[-3, 0, 1, 2.5])
    ensemble[1, 2, 1, 3] = np.nan
    y, x = (each.values.ravel() for each in xr.broadcast(ensemble.y, ensemble.x))
    distances = np.hypot(around(x, 7), y[:, None] - y)
    channel = xl.Cartesian(("x", "y"), period={"x": 7})
    with dask.config.set(scheduler=forbid_computing):
        found = diagnostics.ensemble_dimension(ensemble.chunk(1), 2, geometry=channel)
    expected = [
        dimension_by_covariance(now.reshape(6, -1), distances, 2) for now in ensemble.values
    ]
    np.testing.assert_allclose(found.values.reshape(2, -1), expected, 1e-6)


@pytest.mark.parametrize("radius", [0, 4000, 30_000])
def test_ensemble_dimension_on_scattered_points_of_the_sphere(radius):
    lat, lon = np.random.default_rng(0).uniform([-90, -180], [90, 360], (60, 2)).T
    ensemble = random_field(member=5, cell=60).assign_coords(lat=("cell", lat), lon=("cell", lon))
    phi, lam = np.radians(lat), np.radians(lon)
    haversine = np.sin((phi[:, None] - phi) / 2) ** 2
    haversine += np.outer(np.cos(phi), np.cos(phi)) * np.sin((lam[:, None] - lam) / 2) ** 2
    distances = 2 * 6371 * np.arcsin(np.sqrt(haversine))
    expected = dimension_by_covariance(ensemble.values, distances, radius)
    np.testing.assert_allclose(diagnostics.ensemble_dimension(ensemble, radius), expected, 1e-6)


def test_ensemble_dimension_of_equal_orthogonal_patterns_is_their_number():
    ensemble = xr.DataArray(np.eye(5), dims=("member", "site"))
    np.testing.assert_allclose(diagnostics.ensemble_dimension(ensemble, 2), 4)
    assert (diagnostics.ensemble_dimension(0 * ensemble, 2) == 0).all()
    with pytest.raises(ValueError, match="geometry="):
        diagnostics.ensemble_dimension(ensemble.rename(site="x"), 2)


def test_a_real_analysis_reveals_an_observation_error_that_was_stated_wrongly():
    ensemble, truth = 2 * random_field(0, member=200, site=5000), 2 * random_field(1, site=5000)
    measured = truth + random_field(2, site=5000)
    variance = 0.1
    for _ in range(3):
        obs = xl.observations(measured, error_variance=variance)
        _, report = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(0)), return_report=True)
        found = diagnostics.desroziers(report)
        # With a background variance of 4 and innovations of variance 5:
        assert found.error_variance == pytest.approx(5 * variance / (variance + 4), rel=0.06)
        variance = float(found.error_variance)


def test_a_healthy_run_is_consistent():
    run = xl.experiments.spatial().run(keep=["observations"])
    assert diagnostics.innovation_consistency(run, "time").ratio[500:].mean() == pytest.approx(
        1, abs=0.1
    )
    by_cycle = diagnostics.innovation_consistency(run, "time").ratio
    np.testing.assert_allclose(by_cycle, run.innovation_ratio)
    assert diagnostics.desroziers(run).error_variance == pytest.approx(0.05, rel=0.1)
