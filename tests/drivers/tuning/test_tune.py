"""`tune` chooses well without a truth, and shows its reasons."""

import threading

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl
from xletkf.drivers.tuning.search import Axis, search


@pytest.fixture(scope="module")
def twin():
    return xl.experiments.spatial(cycles=450).setup(seed=11)


def settled_error(twin, method):
    run = xl.assimilate(*twin[:3], method, truth=twin.truth)
    return float(run.forcing_rmse[150:].mean())


def test_the_recipe_beats_the_papers_filter(twin):
    tuned = xl.tune(*twin[:3], parameters="forcing")
    assert settled_error(twin, tuned.method) < 0.5 * settled_error(twin, twin.method)
    chosen = tuned.scores.isel(trial=tuned.scores.chosen).squeeze()
    assert tuned.method["forcing"].localization == xl.GaspariCohn(chosen.parameter_radius.item())
    assert "SpreadFloor" in repr(tuned)


def test_a_score_is_the_forecasts_miss_and_no_scheduler_changes_it(twin):
    fixed = {"state_radius": 8, "inflation": 1.1025, "parameter_inflation": 1.1025}
    options = {"parameters": "forcing", "parameter_radius": [0, 5, 20], "localization": xl.Window}
    tuned = xl.tune(*twin[:3], **fixed, **options)
    assert tuned.method == twin.method
    run = xl.assimilate(*twin[:4], keep="observations")
    misses = np.sqrt((run.innovation.values.reshape(450, 20) ** 2).mean(axis=1) / 0.05)
    assert tuned.scores.forecast_error[0] == pytest.approx(misses[150:].mean())
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_identical(xl.tune(*twin[:3], **fixed, **options).scores, tuned.scores)


@pytest.mark.filterwarnings("ignore:The scores are flat")
def test_a_users_model_stays_in_the_callers_thread_unless_they_ask():
    twin, threads = xl.experiments.spatial(cycles=6).setup(), set()

    def model(*arguments):
        threads.add(threading.get_ident())
        return twin.model(*arguments)

    options = {"state_radius": [3, 4, 5], "inflation": 1.1, "rotate": True}
    in_turn = xl.tune(model, *twin[1:3], **options)
    assert threads == {threading.get_ident()}
    at_once = xl.tune(model, *twin[1:3], **options, parallel=True)
    assert len(threads) > 1
    xr.testing.assert_identical(in_turn.scores, at_once.scores)


def test_bounds_are_kept_and_a_global_parameter_gets_no_radius():
    twin = xl.experiments.spatial(cycles=150, amplitude=0, first_forcing="global").setup()
    base = {"forcing": xl.LETKF(bounds=(0, None))}
    method = xl.tune(*twin[:3], parameters="forcing", base=base).method
    assert (method["forcing"].bounds, method["forcing"].localization) == ((0, None), None)
    assert xl.assimilate(*twin[:3], method).forcing_mean[-1] == pytest.approx(8, abs=0.15)


def test_it_says_when_the_best_candidate_is_the_last(twin):
    fixed = {"parameters": "forcing", "state_radius": 6, "parameter_inflation": 1.1}
    with pytest.warns(xl.EstimationWarning, match="parameter_radius, 2, lies at the edge"):
        xl.tune(*twin[:3], **fixed, inflation=1.1, parameter_radius=[0.5, 1, 2])


def test_it_says_when_nothing_works(twin):
    with pytest.warns(xl.DivergenceWarning, match="Even with the best settings"):
        xl.tune(
            twin.model, twin.ensemble.state[:3], twin.observations, state_radius=50, inflation=1
        )
    with pytest.raises(xl.BlowUpError, match="blew up in all"):
        xl.tune(lambda members, *_: members * np.inf, *twin[1:3])


@given(best=st.tuples(st.integers(0, 8), st.integers(0, 4)))
def test_the_search_finds_the_bottom_of_a_bowl_and_tries_nothing_twice(best):
    tried = []

    def evaluate(points):
        tried.extend(points)
        return [np.full(5, 1.0 + np.square(np.subtract(point, best)).sum()) for point in points]

    axes = [Axis(range(9), start=4, reach=1), Axis(range(5), start=0, prefers_low=True)]
    assert search(axes, evaluate)[0] == best
    assert len(tried) == len(set(tried))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parameters": "forcng"}, "Did you mean 'forcing'"),
        ({"state_radius": []}, "empty"),
        ({"state_radius": [2, 4, -1]}, "must be positive"),
        ({"localization": xl.Window(3)}, "the class Window"),
        ({"spin_up": 450}, "nothing to score"),
    ],
)
def test_bad_input_is_refused_before_any_run(twin, options, cause):
    with pytest.raises(ValueError, match=cause):
        xl.tune(lambda *_: pytest.fail("The model ran."), *twin[1:3], **options)
