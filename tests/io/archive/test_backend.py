import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cf_checker import assert_strictly_cf
from test_archive import TIMES, series

import xletkf as xl
from xletkf_xarray import ArchiveBackend


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("chunks", [None, {"time": 2}])
@pytest.mark.filterwarnings("ignore:The specified chunks")
def test_the_engine_gives_what_load_gives(time, chunks, tmp_path):
    original = series(TIMES[time]).assign_coords(member=list("badc")).assign_attrs(rotate=None)
    xl.save(original, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", engine="xletkf", chunks=chunks) as opened:
        assert opened.chunksizes.get("time") == (chunks and (2, 1))
        with pickle.loads(pickle.dumps(opened)) as sent:
            xr.testing.assert_identical(sent, xl.load(tmp_path / "a.nc"))
        xr.testing.assert_equal(opened, original)
    with xl.load(tmp_path / "a.nc", chunks=chunks) as loaded:
        assert loaded.chunksizes.get("time") == (chunks and (2, 1))


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("time", ["model", "360_day"])
def test_files_are_joined_in_the_order_of_their_times(time, parallel, tmp_path):
    whole = series(TIMES[time])
    for name, times in {"a": [2], "b": [0, 1]}.items():
        xl.save(whole.isel(time=times), tmp_path / f"{name}.nc")
    with xr.open_mfdataset(f"{tmp_path}/*.nc", engine="xletkf", parallel=parallel) as joined:
        xr.testing.assert_equal(joined, whole)


def test_xarrays_options_and_what_is_no_archive(tmp_path):
    xl.save(series(TIMES["ns"]), tmp_path / "a.nc")
    options = {"engine": ArchiveBackend, "drop_variables": "state", "decode_times": False}
    part = xr.load_dataset(tmp_path / "a.nc", **options)
    assert (list(part), part.time.dtype.kind) == (["small", "lost"], "i")
    series().to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match="no xletkf format version"):
        xr.open_dataset(tmp_path / "other.nc", engine=ArchiveBackend)


@pytest.mark.slow
def test_xarray_finds_the_engine_without_loading_the_package():
    code = (
        "import sys, xarray; print('xletkf' in xarray.backends.list_engines(), "
        "'xletkf' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "True False\n"


@pytest.mark.parametrize("units", ["degC", "K", "Celsius", "degrees_F", "K day-1", "m"])
def test_differences_of_temperature_are_marked(units, tmp_path):
    coords = {"lat": [40.0, 41.0], "lon": [0.0, 1.0]}
    values = np.random.default_rng(0).normal(size=(4, 2, 2))
    ensemble = xr.DataArray(values, coords, ("member", *coords), "t", {"units": units})
    obs = xl.observations(
        pd.DataFrame({"lat": [40.5], "lon": [0.5], "time": [1.0], "value": [0.0]}), error_std=1
    )
    obs.value.attrs["units"] = units
    run = xl.assimilate(
        lambda members, start, end: members,
        ensemble,
        obs,
        xl.LETKF(),
        keep=["observations", "ensembles"],
        truth=ensemble[0],
    )
    xl.save(run, tmp_path / "run.nc")
    saved = xr.load_dataset(tmp_path / "run.nc")
    marked = {n for n in saved if saved[n].attrs.get("units_metadata") == "temperature: difference"}
    differences = {"t_spread", "t_rmse", "innovation", "residual", "predicted_std"}
    assert marked - {"error_variance"} == (set() if units == "m" else differences)
    assert (saved.obs_lat.units, saved.obs_lon.units) == ("degrees_north", "degrees_east")
    if units == "degC":
        assert_strictly_cf(tmp_path / "run.nc")
