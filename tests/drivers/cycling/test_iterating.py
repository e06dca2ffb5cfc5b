"""`iterations=`, against the plain filter where the model is linear, and else the oracle."""

import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

RANDOM = np.random.default_rng(0)
SITES, MIXING = [0, 2, 3, 6, 7], RANDOM.normal(0, 0.35, (10, 10))
FIRST = xr.DataArray(RANDOM.normal(2, 1, (6, 10)), dims=("member", "site"), name="state")


def observed(times, error_std=0.5):
    values = np.random.default_rng(1).normal(2, 1, (len(times), len(SITES)))
    array = xr.DataArray(values, {"time": times, "site": SITES})
    return xl.observations(array, error_std=error_std, variable="state")


def mixing(ensemble, start, end):
    return ensemble.copy(data=ensemble.values @ MIXING + end)


def fading(ensemble, start, end):
    return ensemble.copy(data=ensemble.values * np.linspace(0.5, 1.2, 10) + 1)


def assert_changes_nothing(model, ensemble, obs, method, **options):
    plain = xl.assimilate(model, ensemble, obs, method, **options)
    run = xl.assimilate(model, ensemble, obs, method, iterations=8, **options)
    xr.testing.assert_allclose(run[list(plain.data_vars)], plain, rtol=1e-9, atol=1e-9)
    assert run.iterations.max() == 2
    return run


@settings(max_examples=8)
@given(st.sampled_from([None, 0, 1, 3]), st.floats(1, 1.3), st.booleans(), st.booleans())
def test_nothing_changes_with_a_linear_model(lag, inflation, rotate, windows):
    obs, keep = observed([1, 2, 3, 4, 5, 6]), ["observations", "background"]
    obs["value"][10:15] = np.nan
    options = {"lag": lag, "rotate": rotate, "times": [2, 3, 6] if windows else None, "keep": keep}
    run = assert_changes_nothing(mixing, FIRST, obs, xl.LETKF(inflation=inflation), **options)
    if not (lag or rotate or windows):
        assert run.model_runs.values.tolist() == [2, 2, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (xl.LETKF(xl.GaspariCohn(2), 1.1), {"lag": 2}),
        (xl.LETKF(xl.Window(FIRST.site % 3 + 1), xl.RelaxToPriorSpread(0.5)), {}),
        (xl.LETKF(xl.Window(3)), {"errors": xl.CorrelatedErrors(length_scale=2)}),
        (xl.LETKF(xl.Window(3)), {"withhold": np.arange(15) % 4 == 0, "outlier_threshold": 1.5}),
        (xl.LETKF(xl.Window(3), 1.1), {"operator": lambda x, obs: 2 * x[:, obs.site.variable]}),
        (
            xl.LETKF(xl.Window(3)),
            {"footprint": xr.DataArray(np.eye(10)[SITES * 3], dims=("obs", "site"))},
        ),
    ],
)
def test_nor_does_anything_with_localization_if_the_sites_are_independent(method, options):
    assert_changes_nothing(
        fading, FIRST, observed([1, 2, 3]), method, keep="observations", **options
    )


def test_nor_on_a_globe_with_land_levels_and_dates():
    coords = {"depth": [0.0, 100.0], "lat": [-20.0, 0.0, 20.0], "lon": np.arange(0.0, 360, 90)}
    days, wet = pd.date_range("2020", periods=3), xr.DataArray([0, 1, 1], dims="lat")
    noise = np.random.default_rng(2).normal(size=(5, 2, 3, 4))
    first = xr.DataArray(noise, coords | {"time": days[0]}, ("member", *coords)).where(wet)
    table = {"lat": [0, 20, 0], "lon": [0, 90, 270], "depth": [0, 100, 100], "value": 1.0}
    obs = xl.observations(pd.DataFrame(table).assign(time=days[[1, 1, 2]]), error_std=0.5)
    method = xl.LETKF(xl.GaspariCohn(8000), vertical={"depth": xl.GaspariCohn(90)})
    assert_changes_nothing(lambda x, *_: 0.9 * x, first, obs, method, mask=wet)


@pytest.mark.parametrize(("half_width", "lag"), [(None, 1), (3, 1), (3, 2)])
def test_a_nonlinear_model_follows_the_oracle(half_width, lag):
    def cycles(states, count):
        return oracle.runge_kutta(lambda x: oracle.lorenz96_rate(x, 8), states, 0.05, 4 * count)

    truth = xl.simulate(xl.Lorenz96(), FIRST[0], [0.2, 0.4, 0.6])
    obs = xl.observe(truth, pd.DataFrame({"site": SITES}), error_std=1)
    method = xl.LETKF(half_width and xl.GaspariCohn(half_width), 1.1)
    run = xl.assimilate(xl.Lorenz96(), FIRST, obs, method, iterations=4, lag=lag, keep="ensembles")
    weights = oracle.gaspari_cohn(oracle.ring_distance(range(10), SITES, 10), half_width or np.inf)
    start = FIRST.values
    assert run.iterations.max() > 2
    for cycle, values in enumerate(obs.value.values.reshape(3, -1)):
        length = min(cycle + 1, lag)
        start = oracle.iterated_start(
            *(start, lambda x, n=length: cycles(x, n), SITES, values, 1, weights),
            int(run.iterations[cycle]),
            1.1,
        )
        np.testing.assert_allclose(run.state_ensemble[cycle], cycles(start, length), atol=1e-8)
        assert run.model_runs[cycle] == 1 + length * run.iterations[cycle]
        start = cycles(start, 1) if length == lag else start


def test_it_keeps_to_a_truth_that_the_filter_loses():
    model, times = xl.Lorenz96(), 0.6 * np.arange(1, 61)
    start = model(xr.DataArray(np.random.default_rng(0).normal(size=40), dims="site"), 0, 20)
    truth = xl.simulate(model, start, times)
    obs = xl.observe(truth, xr.Dataset(coords={"site": range(40)}), error_std=1)
    first = xl.independent_ensemble(start, members=25, mean=start, std=0.5, seed=0)
    options = {"method": xl.LETKF(inflation=1.44), "truth": truth, "rotate": True}
    assert xl.assimilate(model, first, obs, iterations=10, **options).state_rmse.mean() < 0.55
    assert xl.assimilate(model, first, obs, **options).state_rmse.mean() > 1


def growing(member, start, end):
    """Its hidden state counts the steps, and must not count the reruns."""
    steps = member.attrs.get("steps", 0)
    assert steps == start
    state = member.state + np.sin(member.rate * member.state)
    return member.assign(state=state).assign_attrs(steps=steps + 1)


PARAMETERS = xr.Dataset({"state": FIRST[:4], "rate": ("member", [0.5, 0.8, 1.0, 1.3])})
METHOD = {"state": xl.LETKF(xl.Window(3)), "rate": xl.LETKF(None, xl.Drift(0.01), bounds=(0, 2))}


@pytest.mark.parametrize("lag", [None, 2])
def test_hidden_state_is_restored_and_a_checkpoint_gives_the_same_bits(tmp_path, lag, monkeypatch):
    calls, advance, stop = [], xl.PerMember._advance, [np.inf]

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(xl.PerMember, "_advance", counted)
    arguments = xl.PerMember(growing), PARAMETERS, observed([1, 2, 3], 2), METHOD
    options = {"iterations": 2, "lag": lag}
    whole = xl.assimilate(*arguments, **options)
    assert whole.model_runs.sum() == len(calls)
    assert whole.rate_mean[0] != PARAMETERS.rate.mean()
    stop[0] = 2 * len(calls) - 1
    with pytest.raises(KeyboardInterrupt):
        xl.assimilate(*arguments, **options, checkpoint=tmp_path)
    xr.testing.assert_identical(xl.assimilate(*arguments, **options, checkpoint=tmp_path), whole)
    with pytest.raises(ValueError, match="iterations"):
        xl.assimilate(*arguments, iterations=3, lag=lag, checkpoint=tmp_path)


def test_one_iteration_is_the_plain_filter():
    arguments = xl.Lorenz96(), FIRST, observed([0.2, 0.4], 2), xl.LETKF(xl.Window(2))
    run = xl.assimilate(*arguments, iterations=1)
    xr.testing.assert_equal(run.state_final, xl.assimilate(*arguments).state_final)
    assert run.model_runs.values.tolist() == [1, 1]


def test_a_rerun_that_blows_up_gives_way_to_the_plain_analysis():
    def failing(ensemble, start, end):
        calls.append(end)
        return mixing(ensemble, start, end).where((ensemble.member > 0) | (len(calls) != 4))

    arguments, calls = (FIRST, observed([1, 2, 3]), xl.LETKF()), []
    with pytest.warns(xl.XletkfWarning, match="in 1 a member failed in a rerun"):
        run = xl.assimilate(failing, *arguments, iterations=3, lag=2)
    assert run.iterations.values.tolist() == [2, 1, 2]
    xr.testing.assert_allclose(run.state_final, xl.assimilate(mixing, *arguments).state_final)


def test_an_error_in_a_rerun_is_raised_unless_members_may_fail():
    def raising(member, start, end):
        calls.append(end)
        return 1 / 0 if len(calls) == 7 else member

    arguments, calls = (xl.PerMember(raising), FIRST, observed([1]), xl.LETKF()), []
    with pytest.raises(ZeroDivisionError, match="in a rerun for cycle 1"):
        xl.assimilate(*arguments, iterations=3)
    calls.clear()
    with pytest.warns(xl.XletkfWarning, match="failed in a rerun"):
        xl.assimilate(*arguments, iterations=3, on_failure="replace")


def test_so_does_an_iteration_that_cannot_reach_the_errors():
    def carrying(ensemble, start, end):
        return ensemble.roll(site=5)

    arguments = carrying, FIRST, observed([1], error_std=0.1), xl.LETKF(xl.Window(1))
    with pytest.warns(xl.XletkfWarning, match="in 1 of 1 cycles"):
        run = xl.assimilate(*arguments, iterations=5)
    xr.testing.assert_equal(run.state_final, xl.assimilate(*arguments).state_final)


class Idle(xl.Filter):
    def update(self, members, predicted, observed, random):
        return members


@pytest.mark.parametrize(
    ("method", "iterations"),
    [
        (xl.LETKF(), 0),
        (xl.LETKF(xl.ByCorrelation()), 2),
        (xl.LETKF(static=FIRST, static_weight=0.5), 2),
        (Idle(), 2),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(method, iterations):
    with pytest.raises(ValueError, match="iterations"):
        xl.assimilate(mixing, FIRST, observed([1]), method, iterations=iterations)


def test_estimate_iterates_with_its_passive_members():
    experiment = xl.experiments.spatial(cycles=30, sites=12, observations=12, cycle_length=0.2)
    model, ensemble, obs, _, truth = experiment.setup()
    with warnings.catch_warnings(action="ignore"):  # The record is short.
        run = xl.estimate(model, ensemble, obs, parameters="forcing", iterations=3, truth=truth)
    assert run.iterations.max() > 1
    assert run.forcing_rmse[-1] < run.forcing_rmse[0] / 2
