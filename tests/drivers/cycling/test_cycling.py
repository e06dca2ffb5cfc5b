"""`assimilate`: the loops, the clock, continuation and failure."""

import brute_force as brute
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

EVERY_SCHEME = {
    "state": xl.LETKF(
        xl.GaspariCohn(4), [1.02, xl.AdaptiveInflation(0.2), xl.RelaxToPriorSpread(0.3)]
    ),
    "forcing": xl.LETKF(
        xl.Window(3),
        [xl.AdditiveNoise(0.01), xl.SpreadFloor(0.02), xl.RelaxToPriorPerturbations(0.2)],
        bounds=(0, None),
    ),
}


@pytest.fixture(scope="module")
def twin():
    return xl.experiments.spatial(cycles=12, members=10).setup(seed=1)


def shift(ensemble, start, end):
    return ensemble.roll(site=1)


def ring_and_observations(times):
    ensemble = brute.random_ensemble({"site": np.arange(8)})
    when = np.repeat(np.asarray(times), 3)
    return ensemble, brute.observe(site=np.arange(len(when)) * 1.7 % 8, time=when)


def test_the_papers_cycle_equals_the_oracle(twin):
    run = xl.assimilate(*twin[:4], truth=twin.truth, keep="ensembles")
    state, forcing = twin.ensemble.state.values, twin.ensemble.forcing.values
    for time, obs in twin.observations.groupby("time"):
        seen = obs.site.values, obs.value.values
        state, forcing = oracle.lorenz96_cycle(state, forcing, *seen, 0.05, (8, 5), 1.1025)
        now = run.sel(time=time)
        np.testing.assert_allclose(now.state_ensemble, state, 0, 1e-9)
        np.testing.assert_allclose(now.forcing_mean, forcing.mean(0), 0, 1e-9)
        np.testing.assert_allclose(now.forcing_spread, forcing.std(0, ddof=1), 0, 1e-9)
        error = np.sqrt(np.mean((forcing.mean(0) - twin.truth.forcing.values) ** 2))
        assert now.forcing_rmse == pytest.approx(error)
    xr.testing.assert_allclose(run.forcing_mean.letkf.rmse(twin.truth.forcing), run.forcing_rmse)


@pytest.mark.parametrize("schemes", [False, True])
@pytest.mark.parametrize("every", [1, 3])
def test_the_compiled_loop_and_the_python_loop_give_the_same_bits(twin, schemes, every):
    given = twin.ensemble, twin.observations, EVERY_SCHEME if schemes else twin.method
    options = {"keep": "ensembles", "times": twin.truth.time[every - 1 :: every]}
    in_python = xl.assimilate(lambda *call: twin.model(*call), *given, **options)
    xr.testing.assert_equal(xl.assimilate(twin.model, *given, **options), in_python)


def test_the_inputs_are_untouched_and_their_order_is_of_no_account(twin):
    ensemble, obs = twin.ensemble.copy(deep=True), twin.observations.copy(deep=True)
    run = xl.assimilate(twin.model, ensemble, obs, twin.method)
    xr.testing.assert_identical(ensemble, twin.ensemble)
    xr.testing.assert_identical(obs, twin.observations)
    shuffled = obs.isel(obs=np.random.default_rng(0).permutation(obs.sizes["obs"]))
    again = xl.assimilate(twin.model, ensemble.transpose(), shuffled, twin.method)
    xr.testing.assert_allclose(again.transpose("time", "member", "site"), run, rtol=0, atol=1e-9)


@settings(max_examples=12)
@given(cut=st.integers(1, 11), rotate=st.booleans(), from_file=st.booleans())
def test_a_continued_run_equals_the_unbroken_one(twin, tmp_path_factory, cut, rotate, from_file):
    obs, options = twin.observations, {"rotate": rotate, "seed": 5, "truth": twin.truth}
    whole = xl.assimilate(twin.model, twin.ensemble, obs, EVERY_SCHEME, **options)
    early, late = obs.isel(obs=slice(20 * cut)), obs.isel(obs=slice(20 * cut, None))
    first = xl.assimilate(twin.model, twin.ensemble, early, EVERY_SCHEME, **options)
    if from_file:
        xl.save(first, path := tmp_path_factory.mktemp("runs") / "first.nc")
        first = xl.load(path)
    second = xl.assimilate(twin.model, first, late, EVERY_SCHEME, **options)
    xr.testing.assert_equal(second, whole.isel(time=slice(cut, None)))


def test_observations_that_a_run_has_used_cannot_continue_it(twin):
    run = xl.assimilate(*twin[:4])
    with pytest.raises(ValueError, match="at or before the end of the run"):
        xl.assimilate(twin.model, run, twin.observations.isel(obs=[-1]), twin.method)


CLOCKS = {
    "numbers": np.array([1.0, 1.5, 1.75, 4.0]),
    "integers": np.array([0, 2, 3, 10]),
    "datetime64": pd.to_datetime(["2024-02-27", "2024-02-28", "2024-02-29", "2024-03-09"]).values,
    "cftime": xr.date_range("2000-02-28", periods=9, calendar="360_day").values[[0, 1, 2, 8]],
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_irregular_times_of_every_kind_drive_the_model(clock, tmp_path):
    (start, *times), calls = CLOCKS[clock], []
    ensemble, obs = ring_and_observations(times)

    def model(members, begin, end):
        calls.append((begin, end))
        assert members.time == begin
        return shift(members, begin, end)

    method = xl.LETKF(xl.Window(2), 1.1)
    run = xl.assimilate(model, ensemble.assign_coords(time=start), obs, method)
    assert calls == list(zip([start, *times], times, strict=False))
    np.testing.assert_array_equal(run.time, times)
    for cycle in range(3):
        batch = obs.isel(obs=slice(3 * cycle, 3 * cycle + 3)).drop_vars("time")
        ensemble = xl.analyze(ensemble.roll(site=1), batch, method)
    xl.save(run, tmp_path / "run.nc")
    final = xl.load(tmp_path / "run.nc").letkf.final_ensemble()
    assert final.time == times[-1]
    brute.assert_close(final.drop_vars("time"), ensemble, 1e-12)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_compiled_model_runs_on_dates(twin, calendar):
    dates = xr.date_range("2001-01-01", periods=13, freq="6h", calendar=calendar).values
    obs = twin.observations.assign_coords(time=("obs", np.repeat(dates[1:], 20)))
    ensemble = twin.ensemble.assign_coords(time=dates[0])
    run = xl.assimilate(xl.Lorenz96(time_unit="5D"), ensemble, obs, twin.method)
    np.testing.assert_allclose(run.state_mean, xl.assimilate(*twin[:4]).state_mean, 0, 1e-9)
    with pytest.raises(ValueError, match="time_unit"):
        xl.assimilate(twin.model, ensemble, obs, twin.method)


def test_a_cycle_without_observations_is_a_forecast_without_inflation():
    ensemble = brute.random_ensemble({"site": np.arange(4)}, name=None)
    seen = [[1, np.nan, np.nan, 2], [np.nan] * 4, [0, 1, 2, 3]]
    measured = xr.DataArray(seen, {"time": [1, 2, 3]}, ("time", "site"))
    obs = xl.observations(measured, error_variance=1)
    run = xl.assimilate(shift, ensemble, obs, xl.LETKF(inflation=2), keep="ensembles")
    assert run.observation_count.values.tolist() == [2, 0, 4]
    np.testing.assert_array_equal(run.state_ensemble[1], run.state_ensemble[0].roll(site=1))


def test_observations_between_analyses_meet_the_forecast_of_their_own_time():
    ensemble, obs = ring_and_observations([1, 2, 3])
    run = xl.assimilate(shift, ensemble, obs, xl.LETKF(xl.Window(2)), times=[3])
    predicted = np.hstack(
        [
            brute.interpolated(ensemble.roll(site=time), batch, {"site": 8})
            for time, batch in obs.groupby("time")
        ]
    )
    near = brute.gap(ensemble, obs, "site", 8) <= 2
    np.testing.assert_allclose(
        run.u_final, brute.analysis(ensemble.roll(site=3), predicted, obs, near)
    )


def test_nan_observations_are_dropped_and_counted(twin):
    spoilt = twin.observations.copy(deep=True)
    spoilt.value[[3, 50]] = np.nan
    with pytest.warns(xl.XletkfWarning, match="2 of 240 observations were left out: 2 are NaN"):
        run = xl.assimilate(twin.model, twin.ensemble, spoilt, twin.method)
    clean = xl.assimilate(twin.model, twin.ensemble, spoilt.dropna("obs"), twin.method)
    xr.testing.assert_allclose(run, clean, rtol=0, atol=1e-10)
    assert run.attrs["left_out_missing"] == 2


def test_the_rotation_keeps_the_mean_and_the_covariance():
    ensemble, obs = ring_and_observations([1])
    plain, turned = (
        xl.assimilate(shift, ensemble, obs, xl.LETKF(xl.Window(2)), rotate=rotate).u_final.values
        for rotate in (False, True)
    )
    np.testing.assert_allclose(turned.mean(0), plain.mean(0), 0, 1e-12)
    np.testing.assert_allclose(np.cov(turned.T), np.cov(plain.T), 0, 1e-12)
    assert abs(turned - plain).max() > 0.1


@pytest.mark.parametrize("failure", [np.nan, np.inf, OverflowError])
def test_a_model_that_blows_up_keeps_the_cycles_before(failure):
    ensemble, obs = ring_and_observations([1, 2, 3, 4])

    def fragile(members, start, end):
        if end == 3 and failure is OverflowError:
            raise OverflowError
        return members + failure if end == 3 else shift(members, start, end)

    with pytest.raises(xl.BlowUpError, match="blew up at time 3") as caught:
        xl.assimilate(fragile, ensemble, obs, xl.LETKF())
    assert caught.value.time == 3
    xr.testing.assert_equal(
        caught.value.run, xl.assimilate(shift, ensemble, obs.isel(obs=slice(6)), xl.LETKF())
    )


def test_the_compiled_loop_stops_at_a_blow_up_too(twin):
    obs = twin.observations.assign_coords(time=twin.observations.time.where(lambda t: t < 0.22, 9))
    with pytest.raises(xl.BlowUpError) as caught:
        xl.assimilate(xl.Lorenz96(dt=0.5), twin.ensemble, obs, twin.method)
    assert (caught.value.time, caught.value.run.sizes["time"]) == (9, 4)
    assert np.isfinite(caught.value.run.state_final).all()


def test_a_lost_filter_says_so_without_a_truth():
    healthy = xl.experiments.spatial(cycles=400).setup()
    assert not xl.assimilate(*healthy[:4]).lost[100:].any()
    with pytest.warns(xl.DivergenceWarning, match="lost the truth"):
        run = xl.assimilate(*healthy[:3], xl.LETKF(), truth=healthy.truth)
    assert run.lost[-1]
    assert run.state_rmse[-50:].mean() > 2


@pytest.mark.parametrize(
    ("argument", "change", "cause"),
    [
        ("ensemble", lambda e: e.isel(member=[0]), "member"),
        ("ensemble", lambda e: e.isel(member=0), "no 'member' dimension"),
        ("ensemble", lambda e: e.assign_coords(time=0.2), "60 observations are before the start"),
        ("ensemble", lambda e: e.expand_dims(time=[0, 1]), "several times"),
        ("observations", lambda o: o.assign(error_variance=0 * o.value), "positive"),
        ("observations", lambda o: o.drop_vars("time"), "no 'time'"),
        ("method", lambda m: {"forcng": m["forcing"]}, "Did you mean 'forcing'"),
        ("truth", lambda t: t.assign_coords(site=t.site + 1), "labels.*'site'"),
        ("truth", lambda t: t.isel(time=slice(5)), "lacks 7 of the analysis times"),
        ("model", lambda _: "lorenz", "must be a function"),
        ("model", lambda _: lambda e, *_: e.isel(site=slice(1, None)), "changed the shape"),
        ("model", lambda _: lambda e, *_: e.state.values, "not as a ndarray"),
        ("model", lambda _: lambda e, *_: e[["state"]], "left out 'forcing'"),
        ("model", lambda _: lambda e, *_: e.roll(site=1, roll_coords=True), "labels"),
        ("keep", lambda _: "ensemble", "Did you mean 'ensembles'"),
        ("times", lambda _: [0.3, 0.1], "rises"),
    ],
)
def test_bad_input_names_its_cause(twin, argument, change, cause):
    arguments = twin._asdict()
    with pytest.raises(ValueError, match=cause):
        xl.assimilate(**arguments | {argument: change(arguments.get(argument))})
