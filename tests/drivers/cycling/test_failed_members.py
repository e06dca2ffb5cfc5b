"""A member that fails is named, or drawn again from the others."""

import numpy as np
import ponds
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl
from xletkf.models.members.failures import Redraw

replacing = pytest.mark.filterwarnings("ignore:.*failed member.*replaced")


def run(model, **options):
    return xl.assimilate(model, *ponds.problem(), ponds.METHOD, **options)


@pytest.mark.parametrize(
    ("failure", "kind", "told"),
    [
        (np.nan, xl.BlowUpError, "time 3.0, in cycle 3: member 14 has nan in 'depth'"),
        (-1e200, xl.BlowUpError, "time 3.0, in cycle 3: member 14 has -1e.200 in 'depth'"),
        (OverflowError("steep"), xl.BlowUpError, "time 3.0.*member 14 raised OverflowError: steep"),
        (KeyError("rain"), KeyError, "time 3.0, in cycle 3: member 14 raised KeyError: 'rain'"),
        (KeyboardInterrupt(), KeyboardInterrupt, "stopped at time 3.0"),
    ],
)
def test_a_failure_is_named_keeps_its_type_and_loses_no_cycle(failure, kind, told):
    with pytest.raises(kind, match=told) as caught:
        run(ponds.failing({(14, 3): failure}))
    ensemble, obs = ponds.problem()
    shorter = xl.assimilate(ponds.failing({}), ensemble, obs.isel(obs=obs.time < 3), ponds.METHOD)
    xr.testing.assert_identical(caught.value.run, shorter)


def test_an_error_of_the_operator_after_the_analysis_undoes_that_cycle():
    calls = []

    def operator(ensemble, obs):
        calls.append(1)
        if len(calls) == 6:
            raise RuntimeError("no table")
        return ensemble.depth.values[:, ::2]

    with pytest.raises(RuntimeError, match="no table") as caught:
        run(ponds.failing({}), operator=operator, keep="observations")
    kept = caught.value.run
    assert (kept.sizes["time"], set(kept.steps_final.values)) == (2, {2})
    np.testing.assert_allclose(kept.depth_final.mean("member"), kept.depth_mean[-1])
    np.testing.assert_array_equal(kept.innovation.notnull(), kept.obs_time < 3)


def test_replacements_are_recorded_and_repeat_with_the_seed(tmp_path):
    model = ponds.failing({(11, 2): np.inf, (14, 2): OSError("node down"), (11, 5): np.nan})
    with pytest.warns(xl.XletkfWarning, match="3 failed members were replaced"):
        first, again, other = (run(model, on_failure="replace", seed=s) for s in (1, 1, 2))
    assert np.argwhere(first.replaced.values).tolist() == [[1, 1], [1, 4], [4, 1]]
    assert first.failures.splitlines() == [
        "at time 2.0, member 11 has inf in 'depth'",
        "at time 2.0, member 14 raised OSError: node down",
        "at time 5.0, member 11 has nan in 'depth'",
    ]
    assert np.isfinite(first.depth_final).all()
    assert (first.drainage_final > 0).all()
    assert (first.steps_final == 6).all()
    xr.testing.assert_identical(first, again)
    assert not first.depth_final.equals(other.depth_final)
    xl.save(first.drop_vars("attribute_generator"), tmp_path / "run.nc")
    assert xl.load(tmp_path / "run.nc").replaced.equals(first.replaced.reset_coords(drop=True))


@replacing
def test_how_a_member_fails_makes_no_difference_to_the_others_or_to_its_successor():
    by_nan, by_error = (
        run(ponds.failing({(10, 2): how}), on_failure="replace") for how in (np.nan, OSError())
    )
    xr.testing.assert_equal(by_nan, by_error)


def test_too_many_failures_stop_the_run():
    three = {(label, 2): np.nan for label in (10, 11, 12)}
    with pytest.warns(xl.XletkfWarning, match="3 failed members"):
        run(ponds.failing(three), on_failure="replace")
    with pytest.raises(xl.BlowUpError, match="more than the 3 of 6 members") as caught:
        run(ponds.failing(three | {(15, 2): np.nan}), on_failure="replace")
    assert caught.value.run.sizes["time"] == 1
    with pytest.raises(xl.BlowUpError, match=r"max_failed=0\.2"):
        run(ponds.failing(three), on_failure="replace", max_failed=0.2)
    with pytest.raises(ValueError, match="Did you mean 'replace'"):
        run(ponds.failing({}), on_failure="replaced")


@replacing
def test_a_member_that_is_replaced_within_a_window_gets_the_past_of_its_sources():
    """Nothing moves, so observing early or late must then be the same."""
    ensemble, obs = ponds.problem(cycles=2)

    def model(members, start, end):
        return members.where((members.member != 12) | (end != 2))

    options = {"times": [2.0], "on_failure": "replace"}
    late = obs.assign_coords(time=obs.time * 0 + 2)
    runs = [xl.assimilate(model, ensemble, each, xl.LETKF(), **options) for each in (obs, late)]
    xr.testing.assert_allclose(*runs, rtol=1e-12)


@replacing
def test_the_compiled_loop_names_and_replaces_as_the_python_loop_does():
    twin = xl.experiments.spatial(cycles=8, members=10).setup(seed=1)
    ensemble = twin.ensemble.copy(deep=True)
    ensemble.state[3] *= 1e12
    given = ensemble, twin.observations, twin.method
    with pytest.raises(xl.BlowUpError, match=r"cycle 1: member 3 has \S+ in 'state'"):
        xl.assimilate(twin.model, *given)
    compiled = xl.assimilate(twin.model, *given, on_failure="replace")
    in_python = xl.assimilate(lambda *call: twin.model(*call), *given, on_failure="replace")
    xr.testing.assert_equal(compiled, in_python)
    assert compiled.replaced.sum() == 1


def test_redrawn_members_have_the_survivors_mean_and_covariance():
    rng = np.random.default_rng(0)
    survivors = rng.normal(size=(5, 3)) @ rng.normal(size=(3, 3)) + 7
    values = np.vstack([survivors, np.full((400, 3), np.nan)])
    drawn = []
    for _ in range(25):
        Redraw.draw(np.arange(405) >= 5, rng).mix(values)
        drawn.append(values[5:].copy())
    drawn = np.vstack(drawn)
    np.testing.assert_array_equal(values[:5], survivors)
    np.testing.assert_allclose(drawn.mean(0), survivors.mean(0), atol=0.05)
    # A donor has 4/5 of the covariance that five members estimate.
    np.testing.assert_allclose(np.cov(drawn.T), 0.9 * np.cov(survivors.T), atol=0.05, rtol=0.05)


@given(st.lists(st.booleans(), min_size=3, max_size=9).filter(lambda f: f.count(False) > 1))
def test_a_redraw_keeps_what_all_the_survivors_share(failed):
    rng, failed = np.random.default_rng(0), np.array(failed)
    free = rng.normal(size=len(failed))
    values = np.stack([free, 1 - free, 0 * free + 0.1, np.nan * free], axis=1)
    values[failed] = np.inf
    Redraw.draw(failed, rng).mix(values)
    np.testing.assert_allclose(values[:, 0] + values[:, 1], 1)
    assert (values[:, 2] == 0.1).all()
    assert np.isnan(values[:, 3]).all()
