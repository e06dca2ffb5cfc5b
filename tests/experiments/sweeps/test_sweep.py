import dataclasses
import functools
import itertools
import json
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from cf_checker import assert_strictly_cf
from hypothesis import given, settings
from hypothesis import strategies as st
from sweep_functions import draws
from threadpoolctl import threadpool_info, threadpool_limits

import xletkf as xl

SHORT = xl.experiments.spatial(cycles=30, spin_up=10)
GRID = {"parameter_radius": [2, 5, 20], "amplitude": [1, 2.5]}


def test_a_sweep_holds_what_the_bare_runs_give():
    swept = xl.sweep(SHORT, GRID, realizations=2, seed=7).compute()
    assert swept.state_rmse.dims == ("parameter_radius", "amplitude", "realization")
    for radius, amplitude, realization in itertools.product(*GRID.values(), range(2)):
        run = dataclasses.replace(SHORT, parameter_radius=radius, amplitude=amplitude).run(
            7, realization
        )
        point = swept.sel(parameter_radius=radius, amplitude=amplitude, realization=realization)
        for name in ("state_rmse", "forcing_rmse", "forecast_error"):
            assert point[name] == run[name].values[10:].mean()


@pytest.mark.parametrize("name", ["spatial", "drifting", "two_scale", "stochastic"])
def test_every_built_in_experiment_can_be_swept_and_archived(name, tmp_path):
    kind = getattr(xl.experiments, name)
    lazy = xl.sweep(kind, {"cycles": [12], "parameter_radius": range(1, 3)}, realizations=1)
    xl.save(lazy, tmp_path / "sweep.nc")
    loaded = xl.load(tmp_path / "sweep.nc")
    xr.testing.assert_equal(loaded, lazy)
    assert np.isfinite(loaded.forcing_rmse).all()
    assert loaded.attrs["experiment"] == name
    assert json.loads(loaded.attrs["settings"])["members"] == 20
    assert_strictly_cf(tmp_path / "sweep.nc")


def test_nothing_runs_until_asked_and_a_slice_runs_only_its_chunks(monkeypatch):
    ran, run = [], xl.experiments.spatial.run

    def counting(self, *args, **kwargs):
        ran.append(self.parameter_radius)
        return run(self, *args, **kwargs)

    monkeypatch.setattr(xl.experiments.spatial, "run", counting)
    lazy = xl.sweep(SHORT, GRID, realizations=2, chunks={"parameter_radius": 1})
    assert not ran
    lazy.sel(parameter_radius=5).compute()
    assert ran == [5] * 4


def test_a_hundred_thousand_runs_make_a_small_graph():
    grid = {"parameter_radius": range(1, 21), "amplitude": range(1, 6)}
    lazy = xl.sweep(SHORT, grid, realizations=1000)
    assert lazy.state_rmse.size == 100_000
    assert len(lazy.state_rmse.data.dask) < 5000


@functools.cache
def in_one_piece():
    chunks = {"parameter_radius": 3, "amplitude": 2, "realization": 3}
    lazy = xl.sweep(SHORT, GRID, realizations=3, keep="forcing_mean", chunks=chunks)
    return lazy.compute(scheduler="synchronous")


@settings(max_examples=8)
@given(st.tuples(*[st.integers(1, 4)] * 3), st.integers(1, 3), st.integers(1, 3))
def test_chunks_workers_and_realizations_change_no_bit(sizes, realizations, workers):
    chunks = dict(zip([*GRID, "realization"], sizes, strict=True))
    lazy = xl.sweep(SHORT, GRID, realizations=realizations, keep="forcing_mean", chunks=chunks)
    expected = in_one_piece().isel(realization=slice(realizations))
    xr.testing.assert_identical(lazy.compute(num_workers=workers), expected)


def test_kept_series_and_ensembles_are_the_runs_own(tmp_path):
    lazy = xl.sweep(SHORT, {"state_radius": [4, 8]}, realizations=2, keep=["series", "ensembles"])
    xl.save(lazy, tmp_path / "kept.nc")
    point = xl.load(tmp_path / "kept.nc").sel(state_radius=8, realization=1, drop=True)
    run = SHORT.run(0, 1, keep=["ensembles"])
    for name in ("state_mean", "forcing_truth", "forcing_ensemble", "lost"):
        xr.testing.assert_equal(point[name], run[name])
    xr.testing.assert_equal(point.state_rmse_series, run.state_rmse)
    assert_strictly_cf(tmp_path / "kept.nc")


def test_values_that_are_not_numbers_are_labelled_as_text(tmp_path):
    scheme = xl.RelaxToPriorSpread(0.5)
    grid = {"taper": ["window", "gaspari_cohn"], "parameter_inflation": [None, 1.2, scheme]}
    xl.save(xl.sweep(SHORT, grid, realizations=1), tmp_path / "text.nc")
    swept = xl.load(tmp_path / "text.nc")
    assert swept.parameter_inflation.values.tolist() == ["None", "1.2", repr(scheme)]
    run = dataclasses.replace(SHORT, taper="gaspari_cohn", parameter_inflation=scheme).run()
    point = swept.sel(taper="gaspari_cohn", parameter_inflation=repr(scheme), realization=0)
    assert point.forcing_rmse == run.forcing_rmse.values[10:].mean()
    assert_strictly_cf(tmp_path / "text.nc")


def unobserved(inflation):
    """With one observation a cycle, strong inflation makes the ensemble grow without limit."""
    return dataclasses.replace(SHORT, cycles=60, observations=1, inflation=inflation)


@pytest.mark.parametrize("order", [[1.0, 3.0], [3.0, 1.0]])
def test_a_blow_up_is_flagged_and_spoils_the_mean_openly(order):
    with pytest.raises(xl.BlowUpError) as caught:
        unobserved(3.0).run()
    before = caught.value.run
    swept = xl.sweep(unobserved, {"inflation": order}, realizations=1, keep="series").compute()
    blown = swept.sel(inflation=3.0, realization=0, drop=True)
    assert blown.diverged
    assert 0 < blown.time_to_divergence <= caught.value.time
    assert np.isfinite(swept.state_rmse.sel(inflation=1.0))
    assert swept.state_rmse.mean() == swept.forcing_rmse.mean() == np.inf
    xr.testing.assert_equal(blown.state_mean.sel(time=before.time), before.state_mean)
    assert np.isinf(blown.state_mean.sel(time=slice(caught.value.time, None))).all()


def test_a_variable_that_the_function_adds_is_infinite_after_a_blow_up():
    def with_extra(inflation):
        run = unobserved(inflation).run()
        return run.assign(extra=run.state_mean.mean("site"))

    swept = xl.sweep(with_extra, {"inflation": [1.0, 3.0]}, realizations=1, keep="extra")
    assert np.isinf(swept.extra).mean(["time", "realization"]).values.tolist() == [0, 1]


def test_divergence_without_a_blow_up_agrees_with_the_metric():
    experiment = xl.experiments.drifting(cycles=300, drift=1.0)
    lazy = xl.sweep(
        experiment, {"parameter_inflation": [1.0, 1.1]}, realizations=2, keep="forcing_rmse"
    )
    swept = lazy.compute()
    expected = swept.forcing_rmse_series.letkf.time_to_divergence()
    xr.testing.assert_equal(swept.time_to_divergence, expected)
    assert np.isfinite(swept.forcing_rmse).all()
    assert np.isfinite(expected.sel(parameter_inflation=1.0)).all()
    assert swept.diverged.sel(parameter_inflation=1.0).all()
    assert not xl.sweep(xl.experiments.spatial(cycles=300), {}, realizations=2).diverged.any()


def test_the_papers_limit_does_not_flag_a_users_forcing_in_other_units():
    def own(scale):
        run = xl.experiments.spatial(cycles=150).run().drop_attrs(deep=False)
        return run.assign(forcing_rmse=scale * run.forcing_rmse)

    assert not xl.sweep(own, {"scale": [1, 1000]}, realizations=1).diverged.any()


def test_a_function_may_return_an_experiment_or_a_run():
    def as_experiment(**settings):
        return dataclasses.replace(SHORT, **settings)

    def as_run(parameter_radius, amplitude, seed, realization):
        chosen = as_experiment(parameter_radius=parameter_radius, amplitude=amplitude)
        return chosen.run(seed, realization)

    expected = xl.sweep(SHORT, GRID, realizations=2, seed=3).compute()
    for function in (as_experiment, as_run):
        swept = xl.sweep(function, GRID, realizations=2, seed=3).compute()
        xr.testing.assert_identical(swept.assign_attrs(expected.attrs), expected)


def test_a_run_without_a_truth_that_is_lost_gives_a_flag_and_no_warning():
    def own(forcing):
        setup = dataclasses.replace(SHORT, cycles=150).setup()
        ensemble = setup.ensemble.assign(forcing=xr.full_like(setup.ensemble.forcing, forcing))
        method = {"state": xl.LETKF(xl.Window(4), inflation=1.05)}
        return xl.assimilate(setup.model, ensemble, setup.observations, method)

    filters = list(warnings.filters)
    swept = xl.sweep(own, {"forcing": [1.0, 2.0]}, realizations=1).compute()
    assert set(swept) == {"forecast_error", "diverged"}
    assert swept.diverged.all()
    assert warnings.filters == filters


def test_a_function_may_return_numbers_and_arrays():
    swept = xl.sweep(draws, {"scale": np.array([1, 2]), "shift": (0.5,)}, realizations=3, seed=4)
    expected = draws(2, 0.5, seed=4, realization=2)
    point = swept.sel(scale=2, shift=0.5, realization=2, drop=True).compute()
    assert point["first"] == expected["first"]
    xr.testing.assert_identical(point.profile, expected["profile"].rename("profile"))
    assert not swept.diverged.any()


def test_each_run_is_made_once_and_a_whole_number_does_not_round_later_ones():
    seen = []

    def halve(x):
        seen.append(x)
        return xr.Dataset({"half": x / 2 if x else 0})

    swept = xl.sweep(halve, {"x": range(4)}, realizations=1).compute()
    assert swept.half.values.ravel().tolist() == [0, 0.5, 1, 1.5]
    assert sorted(seen) == [0, 1, 2, 3]


def test_a_function_of_the_seed_alone_gets_one_for_each_realization():
    def echo(x, seed):
        return {"given": seed}

    seeds = xl.sweep(echo, {"x": [1, 2]}, realizations=3).given.values
    assert (seeds[0] == seeds[1]).all()
    assert len(set(seeds[0])) == 3
    with pytest.warns(xl.XletkfWarning, match="no argument `seed`"):
        xl.sweep(lambda x: {"y": x}, {"x": [1]}, realizations=2)


def test_a_functions_failures_to_stay_finite_are_flagged():
    def fragile(x):
        if x == 0:
            raise xl.BlowUpError("gone")
        return {"score": {1: 1.0, 2: np.nan, 3: 1e200}[x] ** 2}

    swept = xl.sweep(fragile, {"x": range(4)}, realizations=1).squeeze().compute()
    assert swept.score.values.tolist() == [np.inf, 1, np.inf, np.inf]
    assert swept.diverged.values.tolist() == [True, False, True, True]
    with pytest.warns(xl.XletkfWarning, match="Every run blew up"):
        assert xl.sweep(fragile, {"x": [0]}, realizations=1).diverged.all()


def test_any_other_error_stops_the_sweep_and_names_the_run():
    lazy = xl.sweep(lambda x: {"y": 1 / x}, {"x": [1, 0]}, realizations=1)
    with pytest.raises(ZeroDivisionError, match="'x': 0"):
        lazy.compute()


def test_blas_has_one_thread_inside_and_its_own_count_after():
    def blas_threads(x=0):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {"threads": max(pool["num_threads"] for pool in pools)}

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        swept = xl.sweep(blas_threads, {"x": range(8)}, realizations=1).compute(num_workers=3)
        assert (swept.threads == 1).all()
        assert blas_threads() == before


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: {"ab"[x]: 1.0}, "Only some runs return 'a'"),
        (lambda x: {"a": xr.DataArray([1.0, 2.0], {"z": [x, 5]})}, "labels of 'z'"),
        (lambda x: {"a": xr.DataArray(np.ones(x + 1), dims="z")}, "shape of 'a'"),
        (lambda x: {"a": 0.5 if x else False}, "type of 'a'"),
        (lambda x: {"a": "text"}, "must be a number"),
        (lambda x: {"a": np.ones(2)}, "must be a number"),
        (lambda x: {"x": 1.0}, "names both"),
        (lambda x: 1.0, "must return"),
    ],
)
def test_results_that_do_not_fit_together(function, message):
    with pytest.raises(ValueError, match=message):
        xl.sweep(function, {"x": [0, 1]}, realizations=1).compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"paramter_radius": [1]}}, "Did you mean 'parameter_radius'"),
        ({"experiment": draws, "grid": {"scael": [1]}}, "Did you mean 'scale'"),
        ({"experiment": functools.partial(draws, shitf=1)}, "Did you mean 'shift'"),
        ({"experiment": draws, "grid": {"shift": [1]}}, "'scale'"),
        ({"experiment": draws, "grid": {"scale": [1]}, "keep": "series"}, "Leave keep= out"),
        ({"experiment": "spatial"}, "xl.experiments.spatial"),
        ({"grid": {"members": [20, 1]}}, "members"),
        ({"grid": {"members": 20}}, "list of values"),
        ({"grid": {"taper": "window"}}, "list of values"),
        ({"grid": {"members": []}}, "no values"),
        ({"grid": {"amplitude": [1, 1.0]}}, "2 times"),
        ({"grid": {"amplitude": [np.nan]}}, "NaN"),
        ({"grid": {"seed": [1, 2]}}, "realizations="),
        ({"grid": {"members": range(2, 10**12)}}, "at most 10,000,000"),
        ({"grid": [1, 2]}, "must map"),
        ({"realizations": 0}, "realizations"),
        ({"seed": -1}, "seed"),
        ({"keep": ["forcing_maen"]}, "Did you mean 'forcing_mean'"),
        ({"keep": True}, "list of names"),
        ({"keep": "ensembles", "grid": {"members": [5, 6]}}, "one sweep for each"),
        ({"chunks": {"realisation": 1}}, "Did you mean 'realization'"),
        ({"chunks": {"realization": 0}}, "at least 1"),
        ({"chunks": 5}, "must map"),
    ],
)
def test_bad_requests_are_refused_before_any_work(change, message, tmp_path):
    request = {"experiment": SHORT, "grid": GRID, "realizations": 1, "store": tmp_path / "store"}
    with dask.config.set(scheduler=pytest.fail), pytest.raises(ValueError, match=message):
        xl.sweep(**request | change)
    assert not (tmp_path / "store").exists()
