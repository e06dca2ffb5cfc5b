"""`lag=`, against the exact Kalman smoother and DAPPER's score."""

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl

CYCLES, MEMBERS = 8, 9


def python(model):
    """The same model, but not in the compiled loop."""
    return lambda *arguments: model(*arguments)


@pytest.fixture(scope="module")
def twin():
    return xl.experiments.spatial(cycles=12).setup(seed=3)


def rauch_tung_striebel(first, matrix, seen, values, variance):
    """Every time's mean and spread given all the observations, from the first members' moments."""
    mean, covariance, steps = first.mean(axis=0), np.cov(first.T), []
    for row in values:
        ahead, doubt = matrix @ mean, matrix @ covariance @ matrix.T
        gain = doubt @ seen.T @ np.linalg.inv(seen @ doubt @ seen.T + variance * np.eye(len(row)))
        mean, covariance = ahead + gain @ (row - seen @ ahead), doubt - gain @ seen @ doubt
        steps.append((mean, covariance, ahead, doubt))
    smoothed = [(mean, covariance)]
    for (mean, covariance, *_), (*_, ahead, doubt) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        gain, (later, theirs) = covariance @ matrix.T @ np.linalg.inv(doubt), smoothed[0]
        smoothed.insert(
            0, (mean + gain @ (later - ahead), covariance + gain @ (theirs - doubt) @ gain.T)
        )
    return np.array([(mean, np.sqrt(np.diag(covariance))) for mean, covariance in smoothed])


@pytest.mark.parametrize(("lag", "rotate"), [(0, False), (3, False), (3, True), (99, False)])
def test_it_is_the_kalman_smoother_on_a_linear_problem(lag, rotate):
    rng = np.random.default_rng(0)
    matrix = 1.05 * np.linalg.qr(rng.normal(size=(5, 5)))[0]
    first, values = rng.normal(size=(MEMBERS, 5)), rng.normal(size=(CYCLES, 2))
    seen = xr.DataArray(values, {"time": np.arange(1.0, CYCLES + 1), "site": [0, 3]})
    run = xl.assimilate(
        lambda members, *_: members.copy(data=members.values @ matrix.T),
        xr.DataArray(first, {"site": range(5)}, ("member", "site")),
        xl.observations(seen, error_variance=0.3),
        xl.LETKF(),
        lag=lag,
        rotate=rotate,
    )
    for cycle in range(CYCLES):
        exact = rauch_tung_striebel(
            first, matrix, np.eye(5)[[0, 3]], values[: cycle + lag + 1], 0.3
        )
        ours = run.state_smoothed_mean[cycle], run.state_smoothed_spread[cycle]
        np.testing.assert_allclose(ours, exact[cycle], rtol=0, atol=1e-10)


def test_dappers_raanes2016():
    """DAPPER's EnKS scores 0.34 filtered and 0.21 smoothed."""
    rng, cycles = np.random.default_rng(0), 1000
    times, start = 0.15 * np.arange(1, cycles + 1), rng.normal(size=40)
    start = oracle.runge_kutta(lambda x: oracle.lorenz96_rate(x, 8), start, 0.05, 200)
    model, states = xl.Lorenz96(dt=0.01), [xr.DataArray(start, dims="site")]
    for _ in times:
        states.append(model(states[-1], 0, 0.15))
    truth = xr.DataArray(np.array(states[1:]), {"time": times}, ("time", "site"))
    obs = xl.observations(truth + rng.normal(size=truth.shape), error_variance=1)
    first = xr.DataArray(start + rng.normal(0, 0.1, (25, 40)), dims=("member", "site"))
    run = xl.assimilate(model, first, obs, xl.LETKF(inflation=1.08**2), truth=truth, lag=12)
    scores = run[["state_rmse", "state_smoothed_rmse"]].isel(time=slice(100, None)).mean()
    assert scores.state_rmse == pytest.approx(0.34, abs=0.03)
    assert scores.state_smoothed_rmse == pytest.approx(0.21, abs=0.03)


def test_both_loops_give_the_same_bits_and_the_filter_is_unchanged(twin):
    method = twin.method | {"forcing": xl.LETKF(xl.Window(5), xl.Drift(0.1, 3), start_after=2)}
    run = xl.assimilate(*twin[:3], method, lag=4)
    xr.testing.assert_equal(run, xl.assimilate(python(twin.model), *twin[1:3], method, lag=4))
    plain = xl.assimilate(*twin[:3], method)
    xr.testing.assert_equal(run[list(plain)], plain)
    only = xl.assimilate(*twin[:3], method, lag=4, smooth="forcing")
    xr.testing.assert_equal(only, run.drop_vars(["state_smoothed_mean", "state_smoothed_spread"]))


@pytest.mark.parametrize("axes", [("lat", "lon"), ("y", "x")])
def test_a_constants_past_is_its_later_analysis_on_a_grid_with_land_levels_and_bounds(axes):
    rng = np.random.default_rng(1)
    coords = {"level": [1.0, 2.0], axes[0]: np.arange(5.0), axes[1]: np.arange(7.0)}
    first = xr.DataArray(rng.normal(size=(MEMBERS, 2, 5, 7)), coords, ("member", *coords))
    ensemble = xr.Dataset(
        {"seen": first, "share": 1 / (1 + np.exp(first[:, 0].drop_vars("level")))}
    )
    wet = xr.DataArray(np.arange(35).reshape(5, 7) > 2, {axis: coords[axis] for axis in axes})
    table = pd.DataFrame({name: rng.uniform(1, min(max(at), 4), 30) for name, at in coords.items()})
    table = table.assign(time=np.repeat(np.arange(1.0, 7), 5), value=rng.normal(size=30))
    taper = xl.GaspariCohn(200 if "lat" in axes else 2)
    run = xl.assimilate(
        lambda members, *_: members,
        ensemble,
        xl.observations(table, variable="seen", error_std=0.5),
        {
            "seen": xl.LETKF(taper, vertical={"level": xl.GaspariCohn(0.7)}),
            "share": xl.LETKF(taper, bounds=(0, 1)),
        },
        geometry=None if "lat" in axes else xl.Cartesian(("x", "y")),
        mask=wet,
        lag=2,
    )
    assert (run.share_mean[0] != run.share_mean[-1]).any()
    for name in ("seen_mean", "seen_spread", "share_mean", "share_spread"):
        smoothed = run[name.replace("_", "_smoothed_")]
        np.testing.assert_allclose(smoothed, run[name][[2, 3, 4, 5, 5, 5]], rtol=0, atol=1e-12)


def test_a_stopped_run_keeps_its_smoothing_and_resumes_to_the_same_bits(twin, tmp_path):
    stops = {twin.truth.time.values[7]}

    def model(members, start, end):
        if end in stops:
            raise OSError(stops.pop())
        return twin.model(members, start, end)

    with pytest.raises(OSError, match=r"0\.4") as stopped:
        xl.assimilate(model, *twin[1:4], lag=3, checkpoint=tmp_path)
    early = twin.observations.isel(obs=slice(7 * 20))
    short = xl.assimilate(*twin[:2], early, twin.method, lag=3)
    xr.testing.assert_equal(stopped.value.run, short)
    with pytest.warns(xl.XletkfWarning):  # the model has changed, as it no longer stops
        resumed = xl.assimilate(model, *twin[1:4], lag=3, checkpoint=tmp_path)
    xr.testing.assert_equal(resumed, xl.assimilate(*twin[:4], lag=3))


def test_a_replaced_member_gets_the_past_that_goes_with_it(twin):
    def model(members, start, end):
        members = twin.model(members, start, end)
        if end == twin.truth.time[5]:
            members.state[4] = np.nan
        return members

    method = twin.method | {"forcing": xl.LETKF(xl.Window(5))}
    with pytest.warns(xl.XletkfWarning, match="replaced"):
        run = xl.assimilate(model, *twin[1:3], method, lag=4, on_failure="replace")
    np.testing.assert_allclose(run.forcing_smoothed_mean[:-4], run.forcing_mean[4:], atol=1e-10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lag": -1}, "at least 0"),
        ({"lag": 0.5}, "whole number"),
        ({"smooth": "state"}, "needs a lag"),
        ({"lag": 2, "smooth": "forcng"}, "Did you mean 'forcing'"),
    ],
)
def test_bad_input_is_refused(twin, options, cause):
    with pytest.raises(ValueError, match=cause):
        xl.assimilate(*twin[:4], **options)
