import dask
import numpy as np
import pytest
import xarray as xr
import xskillscore
from hypothesis import given
from hypothesis import strategies as st

import xletkf


def random_field(seed=0, **sizes):
    values = np.random.default_rng(seed).normal(size=tuple(sizes.values()))
    return xr.DataArray(values, {dim: np.arange(size) for dim, size in sizes.items()})


@given(st.integers(0, 999), st.integers(2, 6), st.permutations(["member", "time", "y", "x"]))
def test_rmse_and_spread_equal_numpy_in_any_order(seed, members, order):
    ensemble = random_field(seed, member=members, time=3, y=4, x=5)
    truth = random_field(seed + 1, time=3, y=4, x=5)
    shuffled = ensemble.transpose(*order)
    squares = (ensemble.values.mean(0) - truth.values) ** 2
    np.testing.assert_allclose(shuffled.letkf.rmse(truth), np.sqrt(squares.mean((1, 2))))
    variance = ensemble.values.var(0, ddof=1)
    np.testing.assert_allclose(shuffled.letkf.spread(), np.sqrt(variance.mean((1, 2))))


@pytest.mark.parametrize("skipna", [False, True])
@pytest.mark.parametrize("dim", [["x"], ["time", "x"]])
def test_weighted_rmse_with_gaps_equals_xskillscore(dim, skipna):
    estimate, truth = random_field(0, time=3, x=6), random_field(1, time=3, x=6)
    estimate[1, 2] = np.nan
    weights = abs(random_field(2, **{name: estimate.sizes[name] for name in dim}))
    expected = xskillscore.rmse(estimate, truth, dim=dim, weights=weights, skipna=skipna)
    found = estimate.letkf.rmse(truth, dim, weights=weights, skipna=skipna)
    np.testing.assert_allclose(found, expected)


def test_a_point_of_weight_zero_is_left_out():
    estimate = xr.DataArray([2.0, np.nan, np.inf], dims="x")
    assert estimate.letkf.rmse(0, weights=xr.DataArray([3, 0, 0], dims="x")) == 2


def test_a_point_missing_in_one_member_is_missing():
    ensemble = xr.DataArray([[1.0, 9.0], [3.0, np.nan]], dims=("member", "x"))
    assert np.isnan(ensemble.letkf.rmse(0))
    assert ensemble.letkf.rmse(0, skipna=True) == 2
    assert ensemble.letkf.spread(skipna=True) == pytest.approx(2**0.5)


def test_repeats_times_and_settings_are_kept():
    ring = random_field(amplitude=2, realization=3, time=4, site=5)
    assert ring.letkf.rmse(0).dims == ("amplitude", "realization", "time")
    grid = random_field(radius=2, realization=3, valid=2, y=4, x=5)
    grid = grid.assign_coords(valid=xr.date_range("2000-01-01", periods=2))
    grid.radius.attrs["swept"] = "setting"
    assert grid.letkf.rmse(0).dims == ("radius", "realization", "valid")
    xr.testing.assert_allclose(grid.letkf.rmse(0, dim=[]), abs(grid))


def test_the_cf_ensemble_dimension_is_found_and_a_member_can_be_the_truth():
    ensemble = random_field(number=4, x=5)
    ensemble.number.attrs["standard_name"] = "realization"
    expected = np.sqrt(((ensemble.values[1:].mean(0) - ensemble.values[0]) ** 2).mean())
    assert ensemble[1:].letkf.rmse(ensemble[0]) == pytest.approx(expected)
    renamed = ensemble.drop_vars("number").rename(number="draw")
    assert renamed[1:].letkf.rmse(renamed[0], member_dim="draw") == pytest.approx(expected)


def test_a_global_estimate_is_scored_against_a_field():
    assert xr.DataArray(8.0).letkf.rmse(xr.DataArray([6.0, 10.0], dims="site")) == 2


def test_small_integers_do_not_wrap_around():
    low, high = (xr.DataArray(np.uint8([value]), dims="x") for value in (1, 201))
    assert low.letkf.rmse(high) == 200


def test_results_carry_units_and_inputs_are_untouched():
    ensemble = random_field(member=3, x=4).assign_attrs(units="K", standard_name="air_temperature")
    before = ensemble.copy(deep=True)
    assert ensemble.letkf.rmse(0).attrs == {"long_name": "root-mean-square error", "units": "K"}
    assert ensemble.letkf.spread().attrs["units"] == "K"
    xr.testing.assert_identical(ensemble, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"truth": random_field(x=4).assign_coords(x=[1, 2, 3, 4])}, "x"),
        ({"truth": random_field(x=3)}, "x"),
        ({"truth": random_field(location=4)}, "Rename"),
        ({"truth": random_field(member=3, x=4)}, "select one member"),
        ({"truth": random_field(time=2, x=4)}, "at one 'time'"),
        ({"truth": np.zeros(4)}, "without labels"),
        ({"truth": random_field(x=4).to_dataset(name="t")}, "one of its variables: t"),
        ({"truth": 0, "dim": "xx"}, "Did you mean 'x'"),
        ({"truth": 0, "weights": -abs(random_field(x=4))}, "not negative"),
        ({"truth": 0, "weights": abs(random_field(x=3))}, "x"),
        ({"truth": 0, "weights": abs(random_field(lat=3))}, "lat"),
    ],
)
def test_rmse_refuses_what_does_not_match(arguments, message):
    with pytest.raises(ValueError, match=message):
        random_field(member=3, x=4).assign_coords(time=1).letkf.rmse(**arguments)


@pytest.mark.parametrize("sizes", [{"member": 1, "x": 2}, {"realization": 3, "x": 2}])
def test_spread_needs_members(sizes):
    with pytest.raises(ValueError, match="member"):
        random_field(**sizes).letkf.spread()


def test_skill_by_selection_equals_skill_by_array():
    errors = abs(random_field(radius=4, amplitude=3))
    gamma = errors.letkf.skill({"radius": 3})
    np.testing.assert_allclose(gamma, 1 - errors.values / errors.values[3])
    xr.testing.assert_identical(gamma, errors.letkf.skill(errors.sel(radius=3)))


def test_skill_of_and_against_blown_up_runs():
    errors = xr.DataArray([[np.inf, 2], [1, np.inf], [1, 0]], dims=("case", "radius"))
    np.testing.assert_equal(
        errors.letkf.skill({"radius": 1})[:, 0].values, [-np.inf, np.nan, np.nan]
    )


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"radios": 1}, "Did you mean 'radius'"),
        ({"radius": 9}, r"\[0, 1, 2\]"),
        ({"radius": [0, 1]}, "exactly one"),
        ({}, "empty"),
        (random_field(radius=2), "radius"),
    ],
)
def test_skill_refuses_a_bad_reference(reference, message):
    with pytest.raises(ValueError, match=message):
        random_field(radius=3).letkf.skill(reference)


@given(st.lists(st.floats(0, 4) | st.sampled_from([np.inf, np.nan]), min_size=1, max_size=9))
def test_time_to_divergence_equals_a_loop(values):
    errors = xr.DataArray(values, {"time": 0.5 + np.arange(len(values))})
    above = [0.5 + i for i, value in enumerate(values) if value > 3]
    missing = [0.5 + i for i, value in enumerate(values) if np.isnan(value)]
    assert errors.letkf.time_to_divergence() == min([*above, *missing, np.inf])
    assert errors.letkf.time_to_divergence(skipna=True) == min([*above, np.inf])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_healthy_runs_stay_in_the_mean_with_dates_too(calendar):
    times = xr.date_range("2001-01-01", periods=3, freq="12h", calendar=calendar)
    errors = xr.DataArray([[1, 5, 1], [1, 1, 1]], {"realization": [0, 1], "time": times})
    found = errors.letkf.time_to_divergence()
    assert found.values.tolist() == [0.5, np.inf]
    assert found.attrs["units"] == "days"
    assert found.mean() == np.inf


def forbid_computing(*_, **__):
    raise AssertionError("dask computed early")


@pytest.mark.parametrize(
    "score",
    [
        lambda data: data.letkf.rmse(data.isel(member=0), weights=abs(data.isel(member=1))),
        lambda data: data.letkf.spread(skipna=True),
        lambda data: abs(data).letkf.skill({"site": 2}),
        lambda data: data.letkf.time_to_divergence(1),
    ],
)
def test_scores_are_lazy(score):
    data = random_field(member=4, time=6, site=5)
    with dask.config.set(scheduler=forbid_computing):
        lazy = score(data.chunk(member=2, time=2, site=3))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), score(data))


def test_stations_in_another_order_are_refused():
    estimate = xr.DataArray([1, 2], {"lat": ("station", [50, 60])}, "station")
    assert estimate.letkf.rmse(estimate) == 0
    with pytest.raises(ValueError, match="'lat' differs"):
        estimate.letkf.rmse(estimate[::-1])


@given(st.integers(1, 9), st.integers(0, 12))
def test_rolling_holds_each_site_within_the_radius_once(sites, radius):
    windows = xr.DataArray(np.arange(sites), dims="site").letkf.rolling(radius)
    for site, window in enumerate(windows.transpose("site", "window").values):
        near = [i for i in range(sites) if min(abs(i - site), sites - abs(i - site)) <= radius]
        assert sorted(window) == near


def test_a_dataset_is_scored_variable_by_variable():
    field = xr.DataArray([[0.0, 7, 1, 1], [2, 7, 1, 1]], dims=("member", "site"))
    ensemble = xr.Dataset({"u": field, "c": ("member", [1.0, 5.0]), "fixed": field[0]})
    truth = xr.Dataset({"u": ("site", [1.0, 3, 1, 1]), "c": 0.0})
    errors = ensemble.letkf.rmse(truth)
    assert errors.to_pandas().to_dict() == {"u": 2, "c": 3}
    assert ensemble.letkf.spread().to_pandas().to_dict() == pytest.approx(
        {"u": 0.5**0.5, "c": 8**0.5}
    )
    assert errors.letkf.skill(errors + 2).to_pandas().to_dict() == {"u": 0.5, "c": 0.4}
    swept = xr.concat([errors, 4 * errors], "radius").assign_coords(radius=[5, 20])
    assert swept.letkf.skill({"radius": 20}).c.values.tolist() == [0.75, 0]
    windows = ensemble.letkf.rolling(1)
    assert (windows.u[0, 0].values.tolist(), windows.c.dims) == ([1, 0, 7], ("member",))
    with pytest.raises(ValueError, match="must be a Dataset with any of"):
        ensemble.letkf.rmse(truth.u)


def test_an_archive_that_plain_xarray_opened_is_not_averaged_over_time(tmp_path):
    field = random_field(time=3, x=4).rename("u")
    xletkf.save(field, tmp_path / "u.nc")
    errors = xr.load_dataset(tmp_path / "u.nc").u.letkf.rmse(0)
    np.testing.assert_allclose(errors, np.sqrt((field.values**2).mean(axis=1)))
