"""`verify`, against xskillscore and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl

RANDOM = np.random.default_rng(0)
SITES = {"site": np.arange(6), "half": ("site", list("aaabbb"))}
TRUTH = xr.DataArray(
    RANDOM.normal(size=(7, 6)), {"time": np.arange(7) / 10, **SITES}, ("time", "site")
)
FORECASTS = xr.DataArray(
    RANDOM.normal(size=(3, 2, 5, 6)),
    {"init": [0.0, 0.2, 0.4], "lead": [0.1, 0.2], **SITES},
    ("init", "lead", "member", "site"),
    "v",
)
VALID = TRUTH.sel(time=FORECASTS.init + FORECASTS.lead, method="nearest").drop_vars("time")
ERRORS = FORECASTS.mean("member") - VALID


def rms(values, dims):
    return (values**2).mean(dims) ** 0.5


def test_the_scores_are_those_of_xskillscore():
    import xskillscore as xs

    weights, over = xr.DataArray([1.0, 2, 0, 1, 3, 1], dims="site"), ["init", "site"]
    scores = xl.verify(FORECASTS, TRUTH, weights=weights)
    mean, full = FORECASTS.mean("member"), weights.broadcast_like(VALID.isel(lead=0, drop=True))
    np.testing.assert_allclose(scores.v_rmse, xs.rmse(mean, VALID, over, full))
    np.testing.assert_allclose(scores.v_bias, xs.me(mean, VALID, over, full))
    theirs = xs.crps_ensemble(VALID, FORECASTS, dim=over, weights=full)
    np.testing.assert_allclose(scores.v_crps, theirs)
    variance = FORECASTS.var("member", ddof=1).weighted(weights).mean(over)
    np.testing.assert_allclose(scores.v_spread, variance**0.5)
    assert scores.v_count.values.tolist() == [15, 15]
    assert scores.v_rmse.dims == ("lead",)


def test_exact_observations_everywhere_score_as_the_truth_does():
    obs = xl.observations(TRUTH, error_std=1, variable="v")
    for by in (None, "init", ["lead", "half"], []):
        ours = xl.verify(FORECASTS, obs, by=by, reference=TRUTH.rename("v") + 2)
        xr.testing.assert_allclose(ours, xl.verify(FORECASTS, TRUTH, by=by, reference=TRUTH + 2))
    np.testing.assert_allclose(ours.v_skill, 1 - rms(ERRORS, ...) / 2)


def test_by_any_coordinate_or_labels_and_lazily():
    scores = xl.verify(FORECASTS, TRUTH, by=["half", "lead"])
    np.testing.assert_allclose(scores.v_rmse.sel(half="b"), rms(ERRORS[..., 3:], ["init", "site"]))
    odd = xl.verify(FORECASTS, TRUTH, by=(FORECASTS.site % 2).rename("odd"))
    np.testing.assert_allclose(odd.v_bias.sel(odd=1), ERRORS[..., 1::2].mean())
    lazy = xl.verify(FORECASTS.chunk(init=1), TRUTH.chunk(time=2))
    assert lazy.v_crps.chunks
    xr.testing.assert_allclose(lazy.compute(), xl.verify(FORECASTS, TRUTH))
    one = xl.verify(FORECASTS.isel(init=1, lead=1), TRUTH)
    np.testing.assert_allclose(one.v_rmse, rms(ERRORS[1, 1], "site"))


def test_land_and_times_without_a_truth_are_left_out_but_a_failed_member_shows():
    scores = xl.verify(FORECASTS, TRUTH[:6], mask=TRUTH.site > 0)
    assert scores.v_count.values.tolist() == [15, 10]
    np.testing.assert_allclose(scores.v_rmse[1], rms(ERRORS[:2, 1, 1:], ...))
    recorded = FORECASTS.assign_coords(v_mask=TRUTH.site > 0)
    xr.testing.assert_equal(xl.verify(recorded, TRUTH[:6]), scores)
    failed = FORECASTS.copy()
    failed[0, 1, 0, 0] = np.nan
    assert xl.verify(failed, TRUTH).v_rmse.isnull().values.tolist() == [False, True]
    assert xl.verify(failed, TRUTH, by="half").v_rmse.isnull().values.tolist() == [True, False]


def test_dates_and_directions():
    hours = pd.to_timedelta([6], "h")
    wind = xr.DataArray(
        [[[350.0, 10.0]]], {"init": pd.to_datetime(["2020"]), "lead": hours, "member": [0, 1]}
    )
    truth = xr.DataArray([355.0], {"time": pd.to_datetime(["2020-01-01 06:00"])})
    scores = xl.verify(wind.rename("wind_from_direction"), truth).isel(lead=0)
    assert scores.wind_from_direction_bias == pytest.approx(5)
    assert scores.wind_from_direction_spread == pytest.approx(200**0.5)


def test_a_run_scores_as_it_scored_itself():
    experiment = xl.experiments.spatial(cycles=4)
    truth, run = experiment.setup().truth, experiment.run()
    for each in (run, experiment.run(keep="ensembles")):
        scores = xl.verify(each, truth)
        np.testing.assert_allclose(scores.forcing_rmse, run.forcing_rmse)
        np.testing.assert_allclose(scores.state_spread, rms(run.state_spread, "site"))
    assert "state_crps" in scores
    assert not xl.verify(run, experiment.run(keep=["ensembles", "observations"])).state_rmse.any()


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (TRUTH.assign_coords(time=TRUTH.time + 9), {}, "share no time"),
        (TRUTH[:, ::-1], {}, "do not match along 'site'"),
        (TRUTH.expand_dims(member=2), {}, "select one member"),
        (TRUTH.to_dataset(name="w"), {}, "none of the states'"),
        (TRUTH.expand_dims(level=2), {}, "truth lies along 'level'"),
        (TRUTH, {"reference": FORECASTS[1:]}, "the states and the reference"),
        (TRUTH, {"by": "laed"}, "lead"),
        (TRUTH, {"operator": len}, "operator= needs observations"),
        (TRUTH, {"weights": xr.DataArray([1.0], dims="x")}, "weights lie along"),
    ],
)
def test_what_does_not_fit_is_refused(truth, options, message):
    with pytest.raises(ValueError, match=message):
        xl.verify(FORECASTS, truth, **options)
