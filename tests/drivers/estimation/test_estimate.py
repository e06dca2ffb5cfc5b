"""`estimate` learns its settings without a truth, and says what it cannot learn."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl
from xletkf.drivers.estimation.doubts import doubt_choice
from xletkf.drivers.estimation.learning import spin_up

pytestmark = pytest.mark.filterwarnings("ignore:The scores are flat:xletkf.XletkfWarning")


@pytest.fixture(scope="module")
def short():
    return xl.experiments.spatial(cycles=40).setup(seed=5)


@pytest.mark.parametrize(("name", "behaviour"), [("spatial", "constant"), ("drifting", "varies")])
def test_it_tells_a_constant_from_a_drift_and_beats_the_papers_filter(name, behaviour):
    twin = getattr(xl.experiments, name)(cycles=600).setup(seed=7)
    run = xl.estimate(*twin[:3], parameters="forcing", truth=twin.truth).isel(time=slice(200, None))
    paper = xl.assimilate(*twin[:4], truth=twin.truth).isel(time=slice(200, None))
    assert run.forcing_smoothed_mean.behaviour == behaviour
    assert run.forcing_smoothed_rmse.mean() < 0.4 * paper.forcing_rmse.mean()
    # One smooth field is too few samples for a share of intervals, which the benchmark measures.
    assert 0.4 < run.forcing_smoothed_rmse.mean() / run.forcing_smoothed_spread.mean() < 1.4
    missed = np.sqrt(((run.forcing_smoothed_mean - run.forcing_truth) ** 2).mean("site"))
    np.testing.assert_allclose(run.forcing_smoothed_rmse, missed)


def test_a_constant_in_a_short_record_is_far_better_than_the_last_analysis():
    twin = xl.experiments.spatial(cycles=250).setup(seed=11)
    last = xl.estimate(*twin[:3], parameters="forcing", truth=twin.truth).isel(time=-1)
    assert last.forcing_smoothed_rmse < 0.5 * last.forcing_rmse
    assert last.forcing_smoothed_rmse < last.forcing_smoothed_spread.mean()


@pytest.mark.parametrize("passes", [1, 2, 4])
def test_the_model_runs_no_more_often_than_allowed(short, passes):
    calls = []

    def model(members, start, end):
        calls.append(members.sizes["member"])
        return short.model(members, start, end)

    run = xl.estimate(model, *short[1:3], parameters="forcing", passes=passes)
    assert sum(calls) == len(run.passes.splitlines()) * 40 * 20 <= passes * 40 * 20
    assert abs(run.forcing_smoothed_mean[-1] - short.truth.forcing).mean() < 0.5


def test_the_learnt_method_is_saved_with_the_run_and_repeats_it(short, tmp_path):
    base = {"forcing": xl.LETKF(bounds=(0, None), observed=["state"])}
    ensemble = short.ensemble.copy()
    ensemble["forcing"] = 8 + (ensemble.forcing - 8) * (ensemble.site > 2)  # three sites are known
    run = xl.estimate(short.model, ensemble, short.observations, parameters="forcing", base=base)
    xl.save(run, tmp_path / "run.nc")
    method = xl.learnt_method(xl.load(tmp_path / "run.nc"))
    assert method["forcing"].bounds == (0, None)
    again = xl.assimilate(short.model, ensemble, short.observations, method)
    xr.testing.assert_equal(again, run[list(again)])
    np.testing.assert_allclose(run.forcing_smoothed_mean[:, :3], 8)
    np.testing.assert_allclose(run.forcing_smoothed_mean[-1], run.forcing_mean[-1], rtol=0.02)


def test_a_linear_regression_gets_its_exact_mean_and_spread():
    """Two global parameters of very different sizes, and a state that only shows them."""
    rng, cycles = np.random.default_rng(0), 6
    first, weights = rng.normal(size=(400, 2)) * [1, 1e3], rng.normal(size=(cycles, 2)) / [1, 1e3]
    values = weights @ [0.7, -400] + rng.normal(0, 0.5, cycles)
    run = xl.estimate(
        lambda members, _, end: members.assign(y=("member", members.k.values @ weights[end - 1])),
        xr.Dataset({"y": ("member", np.zeros(400)), "k": (("member", "term"), first)}),
        xl.observations(
            pd.DataFrame({"time": np.arange(1, cycles + 1), "value": values}),
            variable="y",
            error_std=0.5,
        ),
        parameters="k",
        passes=1,
    )
    precision = np.linalg.inv(np.cov(first.T))
    covariance = np.linalg.inv(precision + weights.T @ weights / 0.25)
    mean = covariance @ (precision @ first.mean(axis=0) + weights.T @ values / 0.25)
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((run.k_smoothed_mean - mean) / spread, 0, atol=0.1)
    np.testing.assert_allclose(run.k_smoothed_spread / spread, 1, rtol=0.15)


def test_a_parameter_that_the_model_ignores_keeps_its_prior_and_is_named():
    twin = xl.experiments.spatial(cycles=150).setup(seed=1)
    idle = xl.smooth_ensemble(twin.truth.forcing, members=20, mean=1, std=2, length_scale=3, seed=0)
    ensemble, names = twin.ensemble.assign(idle=idle), ["forcing", "idle"]
    with pytest.warns(xl.EstimationWarning, match="'idle' has learnt nothing:"):
        run = xl.estimate(twin.model, ensemble, twin.observations, parameters=names, passes=2)
    np.testing.assert_allclose(run.idle_smoothed_mean[0], idle.mean("member"))
    np.testing.assert_allclose(run.idle_smoothed_spread[-1], idle.std("member", ddof=1))
    assert run.idle_learnt.max() < 0.01 < 0.8 < run.forcing_learnt.min()
    with pytest.warns(xl.EstimationWarning, match="'idle' has learnt nothing:"):
        xl.tune(
            *(twin.model, ensemble, twin.observations),
            parameters=names,
            **{"state_radius": 6, "parameter_radius": 6, "parameter_inflation": 1.1},
        )


@pytest.mark.filterwarnings("ignore:The checkpoint .* another model")  # it counts its calls
def test_it_resumes_in_the_middle_of_learning_to_the_same_bits(short, tmp_path):
    calls = iter(range(10**6))

    def model(members, start, end):
        if next(calls) in (25, 60):
            raise KeyboardInterrupt
        return short.model(members, start, end)

    def call():
        return xl.estimate(model, *short[1:3], parameters="forcing", passes=2, checkpoint=tmp_path)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            call()
    xr.testing.assert_equal(call(), xl.estimate(*short[:3], parameters="forcing", passes=2))
    assert next(calls) == 82


def test_the_spin_up_ends_where_the_scores_level_off():
    assert spin_up(np.r_[np.linspace(3, 1, 10), np.ones(20)]) == 9
    assert spin_up(np.ones(30)) == 0


def test_flat_scores_and_a_choice_at_the_edge_are_doubted():
    noise = np.random.default_rng(0).normal(size=40)
    with pytest.warns(xl.EstimationWarning, match="flat in the radius"):
        doubt_choice("radius", [1, 2, 4], np.array([noise, noise[::-1], np.roll(noise, 3)]), 1)
    with pytest.warns(xl.EstimationWarning, match="radius, 4, lies at the edge"):
        doubt_choice("radius", [1, 2, 4], noise + np.array([[3], [2], [1]]), 2)
    doubt_choice("radius", [1, 2, 4], noise + np.array([[3], [2], [3]]), 1)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"parameters": "forcng"}, ValueError, "Did you mean 'forcing'"),
        ({"parameters": []}, ValueError, "at least one parameter"),
        ({"passes": 0}, ValueError, "at least 1"),
        ({"geometri": None}, TypeError, "Did you mean 'geometry'"),
        ({"parameters": "fixed"}, ValueError, "'fixed' has no spread"),
    ],
)
def test_bad_input_is_refused_before_the_model_runs(short, options, error, cause):
    given = short.ensemble.assign(fixed=0 * short.ensemble.state), short.observations
    with pytest.raises(error, match=cause):
        xl.estimate(
            lambda *_: pytest.fail("It ran."), *given, **{"parameters": "forcing"} | options
        )
