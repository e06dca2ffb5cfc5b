import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

NAN = np.nan


def field(values=((1.0, NAN, 3.0), (4.0, 5.0, NAN)), **kwargs):
    coords = {"time": [0.5, 1.0], "site": [10, 20, 30]}
    return xr.DataArray(np.array(values), coords, ("time", "site"), **kwargs)


def rows(obs, *names):
    return list(zip(*(obs[name].values.tolist() for name in names), strict=True))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(0, 999))
def test_each_row_is_a_grid_value_with_its_own_error(shape, seed):
    rng = np.random.default_rng(seed)
    dims = ["a", "b", "c", "d"][: len(shape)]
    values = np.where(rng.random(shape) < 0.3, NAN, rng.normal(size=shape))
    std = rng.uniform(0.1, 2, shape)
    errors = xr.DataArray(std, dims=dims).transpose(*dims[::-1])
    obs = xl.observations(xr.DataArray(values, dims=dims), error_std=errors)
    where = np.nonzero(~np.isnan(values))
    for dim, index in zip(dims, where, strict=True):
        np.testing.assert_array_equal(obs[dim], index)
    np.testing.assert_array_equal(obs.value, values[where])
    np.testing.assert_array_equal(obs.error_variance, std[where] ** 2)
    assert obs.dropped_missing == np.isnan(values).sum()


def test_time_is_slowest_and_the_input_is_untouched():
    data = field(name="state", attrs={"units": "K"}).T
    before = data.copy(deep=True)
    obs = xl.observations(data, error_variance=0.1)
    assert rows(obs, "time", "site", "value") == [
        (0.5, 10, 1),
        (0.5, 30, 3),
        (1, 10, 4),
        (1, 20, 5),
    ]
    assert set(obs["variable"].values) == {"state"}
    assert obs.value.units == "K"
    obs.value.values[:] = 0
    xr.testing.assert_identical(data, before)


@pytest.mark.parametrize(
    "times",
    [
        [0.5, 1.0],
        np.array(["2024-01-01", "2024-01-02"], "datetime64[ns]"),
        [cftime.Datetime360Day(2000, 2, 29), cftime.Datetime360Day(2000, 2, 30)],
    ],
)
def test_a_time_without_values_keeps_one_row(times):
    data = field([[NAN] * 3, [4, 5, NAN]]).assign_coords(time=times)
    obs = xl.observations(xr.Dataset({"a": data, "b": data}), error_std=1)
    empty = obs.isel(obs=obs.value.isnull().values)
    np.testing.assert_array_equal(empty.time, data.time[:1])
    assert empty.error_variance.isnull().all()
    assert (obs.sizes["obs"], obs.dropped_missing) == (5, 8)


def test_curvilinear_positions_and_a_scalar_time():
    lat = xr.Variable(("y", "x"), [[1.0, 2.0], [3.0, 4.0]], {"units": "degrees_north"})
    coords = {"lat": lat, "lon": -lat, "Time": np.datetime64("2024-01-01", "ns"), "member": 3}
    obs = xl.observations(xr.DataArray([[NAN, 7], [8, 9]], coords, ("y", "x")), error_std=1)
    assert rows(obs, "lat", "lon", "value") == [(2, -2, 7), (3, -3, 8), (4, -4, 9)]
    assert obs.lat.units == "degrees_north"
    assert (obs.time == np.datetime64("2024-01-01")).all()
    assert "member" not in obs.coords


def test_variables_on_different_grids_with_their_own_errors_and_units():
    data = xr.Dataset(
        {
            "temp": (("level", "x"), [[1.0, 2.0]], {"units": "K"}),
            "ps": ("x", [3.0, NAN], {"units": "Pa"}),
            "ps_error": ("x", [0.5, 0.5]),
        },
        {"level": [850.0]},
    )
    obs = xl.observations(data, error_std={"temp": 2, "ps": "ps_error"})
    assert rows(obs, "variable", "units", "value", "error_variance") == [
        ("temp", "K", 1, 4),
        ("temp", "K", 2, 4),
        ("ps", "Pa", 3, 0.25),
    ]
    np.testing.assert_array_equal(obs.level, [850, 850, NAN])


def test_a_wide_table_equals_the_long_one():
    wide = pd.DataFrame({"x": [0.0, 1.0], "T (K)": [280, 281], "wind": [3.0, NAN]})
    long = pd.DataFrame(
        {"x": [0.0, 1.0, 0.0], "Variable": ["T", "T", "wind"], "value": [280, 281, 3.0]}
    )
    settings = {"variable": {"T": "t", "wind": "u"}, "error_std": {"t": 1, "wind": 2}}
    expected = [(0, "t", 280, 1), (1, "t", 281, 1), (0, "u", 3, 4)]
    for table in (wide, long):
        obs = xl.observations(table, **settings)
        assert rows(obs, "x", "variable", "value", "error_variance") == expected


def test_a_table_with_an_index_nullable_types_and_zoned_times():
    times = pd.date_range("2024-06-01 02:00", periods=3, freq="h", tz="Europe/Paris")
    table = pd.DataFrame(
        {
            "site": pd.array([1, None, 3], "Int64"),
            "obs": pd.array([1.5, 2.5, None], "Float64"),
            "kind": pd.Categorical(["a", "b", "a"]),
        },
        times,
    )
    obs = xl.observations(table, error_variance=pd.Series([1.0, 2.0, 3.0], times))
    np.testing.assert_array_equal(obs.time, pd.date_range("2024-06-01", periods=3, freq="h"))
    np.testing.assert_array_equal(obs.site, [1, NAN, 3])
    np.testing.assert_array_equal(obs.error_variance, [1, 2, NAN])
    assert list(obs.kind.values) == ["a", "b", "a"]


def test_observations_pass_through_unchanged():
    obs = xl.observations(field().fillna(0), error_std=2, variable="state")
    xr.testing.assert_identical(xl.observations(obs), obs)


TABLE = pd.DataFrame({"x": [0, 1], "a": [1.0, 2.0], "b": [3.0, -4.0]})


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        (field(), {}, "no error"),
        (field(), {"error_std": 1, "error_variance": 1}, "not both"),
        (field(), {"error_variance": 0}, "positive"),
        (field(), {"error_std": -1}, "positive"),
        (field(), {"error_std": NAN}, "finite"),
        (field(), {"error_std": field().assign_coords(site=[1, 2, 3])}, "different 'site' labels"),
        (field(), {"error_std": field().rename(site="x")}, "dimension 'x'"),
        (field(), {"error_std": np.ones(3)}, "DataArray"),
        (field(name="t"), {"error_std": {"q": 1}}, "no entry for 't'"),
        (field(attrs={"units": "Pa"}), {"error_std": field(attrs={"units": "hPa"})}, "hPa"),
        (field() * np.inf, {"error_std": 1}, "infinite"),
        (field().rename(site="member"), {"error_std": 1}, "member dimension"),
        (field().drop_vars("time"), {"error_std": 1}, "no coordinate"),
        (np.ones(3), {"error_std": 1}, "ndarray"),
        (TABLE, {"error_std": 1}, "ambiguous.*'a', 'b'"),
        (TABLE, {"error_std": 1, "value": "c"}, "no such column"),
        (TABLE, {"error_std": "b"}, r"-4.0 for 1 of 2 observations \(first at x=1"),
        (TABLE, {"error_std": 1, "value": ["a", "b"], "variable": "t"}, "mapping"),
        (TABLE, {"error_std": pd.Series([1, 2], [1, 0]), "value": "a"}, "indexes"),
        (TABLE.assign(variable=["t", "q"]), {"error_std": 1, "variable": "a"}, "contradicts"),
    ],
)
def test_bad_input_names_its_cause(data, settings, cause):
    with pytest.raises(ValueError, match=cause):
        xl.observations(data, **settings)
