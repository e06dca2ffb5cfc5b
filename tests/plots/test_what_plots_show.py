"""The numbers behind the pictures of runs and fits."""

import holoviews as hv
import numpy as np
import pytest
import xarray as xr
from made_up import made_up_fit, made_up_ocean, made_up_run, made_up_scores

from xletkf import XletkfWarning, diagnostics, plots


def layers(plot):
    return {each.label: each for each in plot.traverse(specs=[hv.Element])}


def dots(plot):
    return {each.label: each.array()[:, :2].tolist() for each in plot.traverse(specs=[hv.Points])}


def test_the_best_estimate_is_drawn_unless_the_filters_is_asked_for():
    run = made_up_run(site=range(5))
    run = run.assign(t_smoothed_mean=run.t_mean + 1, t_smoothed_spread=run.t_spread / 2)
    best, own = (layers(plots.estimate(run, "t", smoothed=each)) for each in (True, False))
    np.testing.assert_allclose(best["estimate"]["t"], run.t_mean[-1] + 1)
    np.testing.assert_allclose(
        best["± 2 spreads"]["upper edge"], (run.t_mean + 1 + run.t_spread)[-1]
    )
    np.testing.assert_allclose(best["truth"]["t"], run.t_truth[-1])
    np.testing.assert_allclose(own["estimate"]["t"], run.t_mean[-1])
    error = layers(plots.errors(run, "t"))["smoothed RMSE"]
    np.testing.assert_allclose(error.dimension_values(1), run.time + 1)


def test_a_shower_that_all_members_miss_is_no_land():
    run = made_up_run(y=range(3), x=range(3))
    run["t_mean"][:, 0, 0] = run["t_spread"][:, 0, 0] = 0
    run["t_truth"][:, 0, 0] = 9
    truth, mean, _ = plots.estimate(run, "t")
    assert (truth[0, 0], mean[0, 0]) == (9, 0)


def test_error_and_spread_are_those_of_the_selected_sea():
    level = made_up_ocean().isel(depth=1)
    wet = level.t_mask.values
    drawn = layers(plots.errors(level.assign(t_rmse=("time", np.ones(4))), "t"))
    for label, values in {"RMSE": level.t_mean - level.t_truth, "spread": level.t_spread}.items():
        expected = np.sqrt((values.values[:, wet] ** 2).mean(axis=1))
        np.testing.assert_allclose(drawn[label].dimension_values(1), expected)
    assert diagnostics.spread_error(level, "t")["count"].sum() == 4 * wet.sum()


def test_a_level_that_is_all_land_is_all_grey():
    maps = plots.estimate(made_up_ocean().isel(depth=2), "t").traverse(specs=[hv.Image])
    assert [np.isnan(each.dimension_values(2)).all() for each in maps] == [True] * 3


@pytest.mark.parametrize("times", [slice(None), -1, [0, 3]])
def test_a_map_has_the_observations_since_the_last_cycle_also_across_the_seam(times):
    assert dots(plots.estimate(made_up_ocean().isel(depth=0, time=times), "t")) == {
        "observations (all levels)": [[-3, 10], [220, 30]],
        "over 3 errors off": [[200, 20]],
        "withheld": [[260, -40]],
    }


@pytest.mark.parametrize("times", [slice(2), 1, slice(3), 2])
def test_a_cycle_without_observations_has_no_dots(times):
    assert dots(plots.estimate(made_up_ocean().isel(depth=0, time=times), "t")) == {}


def test_runs_are_compared_by_lead_however_they_are_gathered():
    scores = made_up_scores()
    joined = xr.concat(list(scores.values()), "run").assign_coords(run=list(scores))
    for plot in plots.errors(scores, "t"), plots.errors(joined, "t"):
        free = layers(plot)["the free run: RMSE"]
        assert free.kdims[0].label == "lead (days)"
        np.testing.assert_allclose(free.array(), np.c_[np.arange(1, 11) / 2, joined.t_rmse[1]])


def test_runs_side_by_side_share_their_colours():
    run = made_up_run(y=range(3), x=range(3))
    panels = plots.estimate({"cold": run, "warm": run.assign(t_mean=run.t_mean + 9)}, "t")
    options = [each.opts.get(backend="bokeh").kwargs for each in panels]
    assert [each["title"] for each in options] == ["truth", "cold: estimate", "warm: estimate"]
    assert {each["clim"] for each in options} == {
        (run.t_truth[-1].min().item(), run.t_mean[-1].max().item() + 9)
    }


def test_a_stations_series_has_the_bands_of_its_own_rows():
    fit = made_up_fit().isel(obs=np.random.default_rng(0).permutation(16))
    drawn, own = layers(plots.series(fit, "well 1")), made_up_fit().isel(obs=slice(5, 10))
    for stage, members in zip(("prior", "posterior"), own.predicted.values, strict=True):
        expected = np.quantile(members, 0.95, axis=0, method="weibull")
        np.testing.assert_allclose(drawn[f"{stage}, 90%"]["upper edge"], expected)
    np.testing.assert_allclose(drawn["observations"].dimension_values(1), own.value)


def test_histograms_span_the_members_of_a_scalar_and_of_a_forecast():
    fit = made_up_fit()
    scalar, forecast = map(layers, plots.histograms(fit))
    for bars, members in [
        (scalar["prior"], fit.recharge_prior),
        (forecast["posterior"], fit.predicted[1, :, 15]),
    ]:
        assert bars.edges[[0, -1]].tolist() == [members.min(), members.max()]


def test_a_corrupted_well_stands_out_on_a_map_on_a_line_and_against_the_diagonal():
    fit = made_up_fit()
    worst = plots.residuals(fit).Points.I.dframe().iloc[-1]
    assert (worst.station, worst.x, worst.y) == ("well 1", 401200, 5401000)
    assert worst.misfit == pytest.approx(20, abs=0.5)
    on_a_line = layers(plots.residuals(fit.isel(y=1, drop=True).drop_vars("obs_y")))
    assert on_a_line["over 3 errors off"]["x"].tolist() == [401200] * 5
    far = layers(plots.simulated(fit))["over 3 errors off"].array()
    np.testing.assert_allclose(far[:, 0] - far[:, 1], 2, atol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.series(made_up_fit(), "wel 1"), "Did you mean 'well 1'"),
        (lambda: plots.series(made_up_fit(), by="stations"), "Did you mean 'station'"),
        (lambda: plots.series(made_up_fit().drop_vars("predicted")), "holds `predicted`"),
        (lambda: plots.residuals(made_up_run(x=[0, 1])), 'keep="observations"'),
        (lambda: plots.errors(made_up_scores(), "tt"), "Did you mean 't'"),
    ],
)
def test_what_is_not_there_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_score_leaves_out_the_land_of_a_run_or_says_that_it_cannot():
    run = made_up_ocean()
    run["t_mean"].attrs["ancillary_variables"] = "t_mask"
    wet = run.t_mask.transpose(*run.t_mean.dims[1:]).values
    expected = np.sqrt(((run.t_mean - run.t_truth).values[:, wet] ** 2).mean(axis=1))
    np.testing.assert_allclose(run.letkf.rmse(xr.Dataset({"t_mean": run.t_truth})).t_mean, expected)
    np.testing.assert_allclose(run.t_mean.letkf.rmse(run.t_truth, weights=run.t_mask), expected)
    with pytest.warns(XletkfWarning, match="weights=run.t_mask"):
        run.t_mean.letkf.rmse(run.t_truth)
