import os
import threading
import warnings

import dask
import dask.array
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checker import assert_strictly_cf
from hypothesis import given
from hypothesis import strategies as st
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

import xletkf as xl
from xletkf.io.archive import streaming

TIMES = {
    "model": np.array([0.05, 0.1, 0.175]),
    "whole": np.arange(3),
    "ns": pd.to_datetime([0, 1, 1_600_000_000_123_456_789]).values,
    "far": np.array(["2500-01-01", "2500-01-02", "2500-01-04"], "datetime64[s]"),
    "360_day": xr.date_range("2000-02-28", periods=3, calendar="360_day", use_cftime=True),
    "standard": xr.date_range("2000-02-28", periods=3, freq="6h", use_cftime=True),
}


def series(time=TIMES["model"]):
    values = np.random.default_rng(0).normal(size=(len(time), 4, 5))
    return xr.Dataset(
        {
            "state": (("time", "member", "site"), values, {"units": "1"}),
            "small": (("time", "site"), values[:, 0].astype("float32")),
            "lost": ("time", np.arange(len(time)) > 0),
        },
        {"time": time, "site": np.arange(5.0), "member": np.arange(4)},
        {"seed": 3},
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "archive.nc"


@pytest.mark.parametrize("time", TIMES)
def test_every_kind_of_time_comes_back_and_is_cf(time, path):
    original = series(TIMES[time])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        xl.save(original, path)
        loaded = xl.load(path)
    xr.testing.assert_equal(loaded, original)
    assert loaded.dtypes == original.dtypes
    assert loaded.time.dtype == original.time.dtype
    assert_strictly_cf(path)


def test_plain_xarray_reads_the_values_and_the_versions(path):
    xl.save(series(), path)
    plain = xr.load_dataset(path)
    xr.testing.assert_equal(plain.swap_dims(cycle="time"), series())
    assert plain.attrs["xletkf_format_version"] == 1
    assert plain.attrs["xletkf_version"] == xl.__version__
    assert plain.attrs["seed"] == 3


def test_the_checker_can_fail(path):
    series().to_netcdf(path)
    with pytest.raises(AssertionError):
        assert_strictly_cf(path)


@pytest.mark.parametrize("labels", [["b", "<a>", "é"], [4, 1, 2], [1.0, 1.0, 2.0], [False, True]])
def test_labels_that_cf_refuses_as_an_index(labels, path):
    original = xr.Dataset({"score": ("taper", np.arange(len(labels)))}, {"taper": labels})
    xl.save(original, path)
    xr.testing.assert_equal(xl.load(path), original)
    assert xr.load_dataset(path).taper.values.tolist() == labels
    assert_strictly_cf(path)


ATTRIBUTES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('ab"<é ', max_size=4),
    lambda inner: st.lists(inner, max_size=1) | st.dictionaries(st.text("xy"), inner, max_size=2),
    max_leaves=4,
)


@given(ATTRIBUTES)
def test_attributes_come_back(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "attributes.nc"
    xl.save(xr.Dataset({"x": ((), 1.0, {"note": value})}, attrs={"note": value}), path)
    loaded = xl.load(path)
    assert repr(loaded.attrs["note"]) == repr(loaded.x.attrs["note"]) == repr(value)


def test_a_part_taken_with_plain_xarray_can_be_saved_again(path):
    xl.save(series().assign_attrs(rotate=False), path)
    xl.save(xr.load_dataset(path).isel(cycle=[1, 2]), path)
    loaded = xl.load(path)
    xr.testing.assert_equal(loaded, series().isel(time=[1, 2]))
    assert loaded.attrs["rotate"] is False
    assert len(loaded.attrs["history"].splitlines()) == 2


def test_packing_is_not_inherited_and_the_input_is_untouched(path):
    packed = series()
    packed.state.encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    before = packed.copy(deep=True)
    xl.save(packed, path)
    np.testing.assert_array_equal(xl.load(path).state, before.state)
    xr.testing.assert_identical(packed, before)
    assert packed.state.encoding == before.state.encoding


def test_numbers_with_units_of_time_stay_numbers(path):
    original = series()
    original.time.attrs["units"] = "hours"
    xl.save(original, path)
    xr.testing.assert_equal(xl.load(path), original)


def test_an_unnamed_array_is_called_state(path):
    xl.save(xr.DataArray([1.0, np.nan, np.inf], dims="member"), path)
    np.testing.assert_array_equal(xl.load(path).state, [1.0, np.nan, np.inf])


@pytest.mark.parametrize("time", ["model", "ns"])
def test_no_cycles_at_all(time, path):
    empty = series(TIMES[time]).isel(time=slice(0))
    xl.save(empty, path)
    assert xl.load(path).sizes == empty.sizes


def test_a_real_ensemble_read_lazily(reference, path):
    with xr.open_dataset(reference / "era5/members.nc", chunks={"number": 3}) as members:
        xl.save(members, path)
        xr.testing.assert_equal(xl.load(path), members)
    assert_strictly_cf(path)


def test_a_failed_write_leaves_the_old_file_and_no_litter(path):
    xl.save(series(), path)
    before = path.read_bytes()

    def fail(block):
        raise RuntimeError("disk on fire")

    broken = dask.array.zeros(4, chunks=2).map_blocks(fail, meta=np.zeros(0))
    with pytest.raises(RuntimeError, match="disk on fire"):
        xl.save(xr.DataArray(broken), path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_a_file_can_replace_the_one_it_is_read_from(path):
    xl.save(series(), path)
    path.chmod(0o600)
    with xl.load(path, chunks={"site": 2}) as lazy:
        assert lazy.state.chunks
        xl.save(lazy.state + 1, path)
    xr.testing.assert_equal(xl.load(path).state, series().state + 1)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.fixture
def writers(monkeypatch):
    """The threads that wrote values to a NetCDF file."""
    seen, write = set(), NetCDF4ArrayWrapper.__setitem__

    def recording(self, key, value):
        seen.add(threading.get_ident())
        write(self, key, value)

    monkeypatch.setattr(NetCDF4ArrayWrapper, "__setitem__", recording)
    return seen


def lazy_series():
    lazy = series(TIMES["ns"]).chunk(time=1, site=2)
    return lazy.assign(twin=lazy.state, total=lazy.state.sum(), anomaly=lazy.small - lazy.small[0])


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_only_the_calling_thread_writes(scheduler, writers, path):
    with dask.config.set(scheduler=scheduler):
        xl.save(lazy_series(), path)
    xr.testing.assert_equal(xl.load(path), lazy_series())
    assert writers == {threading.get_ident()}


@pytest.mark.slow
def test_streaming_from_a_cluster(writers, path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr(streaming, "_BYTES_PER_BATCH", 64)
    expected = lazy_series().compute()
    with Client(
        processes=False,
        n_workers=1,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ):
        for lazy in (lazy_series(), lazy_series().persist()):
            xl.save(lazy, path)
            xr.testing.assert_equal(xl.load(path), expected)
    assert writers == {threading.get_ident()}


@pytest.mark.parametrize(
    ("obj", "name", "message"),
    [
        ("a.nc", "a.nc", "Dataset or a DataArray"),
        (series(), "missing/a.nc", "does not exist"),
        (series(), ".", "is a folder"),
        (series().stack(point=("member", "site")), "a.nc", "reset_index"),
        (series().rename(state="a/b"), "a.nc", "Rename"),
        (series().state * 1j, "a.nc", "complex"),
    ],
)
def test_what_cannot_be_saved(obj, name, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        xl.save(obj, tmp_path / name)
    assert not os.listdir(tmp_path)


def test_what_cannot_be_loaded(path):
    with pytest.raises(ValueError, match="no file"):
        xl.load(path)
    series().to_netcdf(path)
    with pytest.raises(ValueError, match="open_dataset"):
        xl.load(path)
    xl.save(series(), path)
    with netCDF4.Dataset(path, "a") as file:
        file.xletkf_format_version = 2
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        xl.load(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="not a whole NetCDF"):
        xl.load(path)
