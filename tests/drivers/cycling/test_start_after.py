"""`start_after`, and the warning of no spread."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

METHOD = {
    "state": xl.LETKF(xl.GaspariCohn(4), [1.1, xl.AdaptiveInflation(0.2)]),
    "forcing": xl.LETKF(xl.GaspariCohn(4), [1.05, xl.SpreadFloor(2)]),
}
pytestmark = pytest.mark.filterwarnings("ignore::xletkf.DivergenceWarning")


@pytest.fixture(scope="module")
def twin():
    return xl.experiments.spatial(cycles=8, members=10).setup(seed=1)


def at_sites(ensemble, obs):
    return ensemble.state.values[:, obs.site.values.astype(int)]


@settings(max_examples=12)
@given(
    late=st.sampled_from(list(METHOD)),
    wait=st.integers(1, 7),
    operator=st.sampled_from([None, at_sites]),
)
def test_it_equals_a_run_without_the_filter_continued_with_it(twin, late, wait, operator):
    obs, cut = twin.observations, 20 * wait
    method = METHOD | {late: replace(METHOD[late], start_after=wait)}
    run = xl.assimilate(twin.model, twin.ensemble, obs, method, operator=operator)
    others = {name: each for name, each in METHOD.items() if name != late}
    first = xl.assimilate(
        twin.model, twin.ensemble, obs.isel(obs=slice(cut)), others, operator=operator
    )
    second = xl.assimilate(
        twin.model, first, obs.isel(obs=slice(cut, None)), METHOD, operator=operator
    )
    xr.testing.assert_equal(run.isel(time=slice(wait, None)), second)
    xr.testing.assert_equal(run.forcing_spread[:wait], first.forcing_spread)


def test_the_count_goes_on_through_continued_runs(twin):
    method = METHOD | {"forcing": replace(METHOD["forcing"], start_after=5)}
    run = twin.ensemble
    for first in range(0, 160, 40):
        run = xl.assimilate(
            twin.model, run, twin.observations.isel(obs=slice(first, first + 40)), method
        )
    whole = xl.assimilate(twin.model, twin.ensemble, twin.observations, method)
    xr.testing.assert_equal(run.forcing_final, whole.forcing_final)


def test_while_every_filter_waits_the_ensemble_runs_free(twin):
    run = xl.assimilate(*twin[:3], xl.LETKF(xl.Window(3), 1.5, start_after=3), keep="ensembles")
    free = twin.ensemble
    for cycle in range(3):
        free = twin.model(free, 0.05 * cycle, 0.05 * (cycle + 1))
    np.testing.assert_allclose(run.state_ensemble[2], free.state, rtol=1e-12)
    assert run.observation_count.values.tolist() == [0] * 3 + [20] * 5


def test_a_filter_may_wait_beyond_the_run(twin):
    method = METHOD | {"forcing": replace(METHOD["forcing"], start_after=8)}
    run = xl.assimilate(*twin[:3], method)
    np.testing.assert_array_equal(run.forcing_final, twin.ensemble.forcing)


def test_only_a_variable_that_never_gains_spread_is_warned_of(twin):
    def equal(name):
        return twin.ensemble.assign({name: twin.ensemble[name] * 0 + twin.ensemble[name].values[0]})

    run = xl.assimilate(twin.model, equal("state"), twin.observations, METHOD)
    assert run.state_spread[0].min() > 0
    with pytest.warns(xl.XletkfWarning, match="'forcing' has no spread"):
        xl.assimilate(twin.model, equal("forcing"), twin.observations, METHOD)
