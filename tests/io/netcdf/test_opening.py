import contextlib
import errno
import gc
import os
import pickle
import resource
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xletkf as xl
from xletkf.io import netcdf
from xletkf.io.netcdf import lock

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.mark.parametrize("format", CLASSIC)
@pytest.mark.parametrize("in_record", [[], ["i2"], ["i1", "i2", "f4"]])
def test_a_classic_file_is_refused_however_little_is_cut_off(format, in_record, tmp_path):
    path = tmp_path / "member.nc"
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts({"spare": "x" * 99, "odd": np.arange(3, dtype="i2")})
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("scalar", "i1")[...] = 1
        file.createVariable("x", "f8", "x")[:] = 1
        for dtype in in_record:
            file.createVariable(dtype, dtype, ("time", "x"))[:4] = np.ones((4, 3))
    with netCDF4.Dataset(path, "r+") as file:
        file.delncattr("spare")  # The values stay where they were.
    with netcdf.open_file(path) as file:
        assert all((netcdf.read_stored(each) == 1).all() for each in file.variables.values())
    for size in reversed(range(path.stat().st_size)):
        os.truncate(path, size)
        with pytest.raises(ValueError, match=r"member\.nc is cut short"):
            netcdf.open_dataset(path)


def test_each_refusal_names_the_file(tmp_path):
    xr.Dataset({"v": ("x", np.ones(999))}).to_netcdf(tmp_path / "cut.nc")
    os.truncate(tmp_path / "cut.nc", (tmp_path / "cut.nc").stat().st_size - 1)
    (tmp_path / "text.nc").write_text("x,value\n" * 999)
    for name, said in {"cut": "cut short", "text": "not a NetCDF", "absent": "Check"}.items():
        with (
            pytest.raises(ValueError, match=rf"{name}\.nc.*{said}"),
            netcdf.open_file(tmp_path / f"{name}.nc"),
        ):
            pass


@pytest.mark.parametrize(
    "opener", [netcdf.open_dataset, lambda path: netcdf.open_file(path).__enter__()]
)
def test_a_half_read_file_is_never_freed(opener, tmp_path, monkeypatch):
    made = []

    class HalfRead:
        def __init__(self, *_):
            made.append(weakref.ref(self))
            raise AttributeError("NetCDF: Can't open HDF5 attribute")

        def isopen(self):
            return True

    xr.Dataset().to_netcdf(tmp_path / "a.nc")
    monkeypatch.setattr(netCDF4, "Dataset", HalfRead)
    with pytest.raises(ValueError, match=r"a\.nc.*damaged"):
        opener(tmp_path / "a.nc")
    gc.collect()
    assert made[0]() is not None


def test_groups_and_what_stops_plain_xarray(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 2)
        file.createVariable("station", str)[...] = np.array("pier", object)
        file["station"].setncattr("_Encoding", "ISO-8859-1")
        file.createVariable("ocean/ice/h", "f4", "x")[:] = [1, 2]
        file.createVariable("ocean/ice/x", "i2")[...] = 7
    with netcdf.open_file(tmp_path / "a.nc") as file:
        assert list(netcdf.groups(file)) == ["", "ocean", "ocean/ice"]
        assert list(netcdf.variables(file)) == ["station", "ocean/ice/h", "ocean/ice/x"]
        with netcdf.view(file) as top:
            assert top.station.item() == "pier"
        assert netcdf.view(netcdf.groups(file)["ocean/ice"]).h.values.tolist() == [1, 2]


def test_the_lock_keeps_out_plain_xarray_and_lets_its_holder_in(tmp_path):
    xr.Dataset({"v": ("x", [1.0])}).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as theirs:
        reader = threading.Thread(target=theirs.load)
        with netcdf.LOCK:
            reader.start()
            with netcdf.open_dataset(tmp_path / "a.nc") as ours:
                assert ours.v.item() == 1
            reader.join(0.1)
            assert reader.is_alive()
        reader.join()
    assert pickle.loads(pickle.dumps(netcdf.LOCK)) is netcdf.LOCK


def test_there_is_still_a_lock_if_xarray_hides_its_own(monkeypatch):
    monkeypatch.setattr(xr.backends, "NetCDF4DataStore", lambda manager, lock=None: None)
    own = type(lock.LOCK)()
    with own, own, ThreadPoolExecutor(1) as pool:
        assert not pool.submit(own.acquire, False).result()


@pytest.mark.parametrize("chunks", [None, {"x": 20}])
def test_threads_save_and_load_what_plain_xarray_reads_lazily(chunks, tmp_path):
    data = xr.Dataset({"v": ("x", np.arange(50.0)), "s": ("x", np.array(["a"] * 50, object))})
    data.to_netcdf(tmp_path / "source.nc")

    def copy(number):
        xl.save(source, tmp_path / f"{number}.nc")
        return xl.load(tmp_path / f"{number}.nc")

    with (
        xr.open_dataset(tmp_path / "source.nc", chunks=chunks, cache=False) as source,
        ThreadPoolExecutor(4) as pool,
    ):
        for each in pool.map(copy, range(16)):
            xr.testing.assert_equal(each, data)


@contextlib.contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_full_disk_is_an_oserror_that_names_the_file_and_harms_nothing(lazy, tmp_path):
    data = xr.Dataset({"v": ("x", np.ones(10**6))})
    (tmp_path / "run.nc").write_text("earlier")
    with files_of_at_most(4 * 10**6), pytest.raises(OSError, match=r"full.*run\.nc'"):
        xl.save(data.chunk(x=10**5) if lazy else data, tmp_path / "run.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
    with files_of_at_most(4 * 10**6), pytest.raises(OSError, match=r"old\.nc") as caught:
        netcdf.write_dataset(data, tmp_path / "old.nc", format="NETCDF3_CLASSIC")
    assert caught.value.errno == errno.EFBIG


@pytest.mark.slow
def test_a_file_with_text_is_read_again_and_again_while_it_is_open(tmp_path):
    code = """
import xarray as xr, xletkf as xl
table = {"x": ("n", [1.0, 2.0]), "station": ("n", ["Île", "b"]), "value": ("n", [3.0, 4.0])}
xl.save(xr.Dataset(table), "a.nc")
held = xr.open_dataset("a.nc"), xl.load("a.nc", chunks={})
for _ in range(9):
    assert xl.load("a.nc").station.values.tolist() == ["Île", "b"]
    assert xl.read_observations("a.nc", value="value", error_std=1).sizes["obs"] == 2
xl.save(xr.Dataset(table), "b.nc")
older = xl.load("b.nc", chunks={})
for _ in range(9):
    newer = xl.load("b.nc", chunks={})
    older.close()
    older = xl.load("b.nc", chunks={})
    newer.close()
    xl.read_observations("b.nc", value="value", error_std=1)
assert older.value.values.tolist() == [3, 4]
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
