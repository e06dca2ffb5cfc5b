import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xletkf.io.netcdf import Packing, read_stored, unpacked


def packing(dtype, fill=None, **attrs):
    with netCDF4.Dataset("unused.nc", "w", diskless=True) as file:
        variable = file.createVariable("v", dtype, (), fill_value=fill)
        variable.setncatts(attrs)
        return Packing.of(variable)


@given(
    st.sampled_from(["i1", "u1", "i2", "i4"]),
    st.floats(1e-3, 10),
    st.sampled_from([1, -1]),
    st.floats(-1e5, 1e5),
    st.integers(0, 999),
)
def test_packing_is_exact_when_unchanged_and_nearest_otherwise(dtype, step, sign, offset, seed):
    rng, info = np.random.default_rng(seed), np.iinfo(dtype)
    codec = packing(dtype, info.min, scale_factor=sign * step, add_offset=offset)
    stored = rng.integers(info.min, info.max, 200, dtype, endpoint=True)
    again, clipped = codec.pack(codec.unpack(stored), stored)
    assert (again == stored).all()
    assert clipped == 0

    exact = rng.uniform(info.min - 300, info.max + 300, 200)
    new, clipped = codec.pack(exact * sign * step + offset, np.ones(200, dtype))
    nearest = np.clip(np.rint(exact), info.min + 1, info.max)
    np.testing.assert_array_equal(new, nearest)
    assert clipped == np.count_nonzero(nearest != np.rint(exact))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_a_value_never_becomes_a_missing_code_and_a_missing_point_stays(dtype):
    codec = packing(dtype, -999, missing_value=np.dtype(dtype).type(5))
    before = np.array([0, 0, -999, 5, 7], dtype)
    new, clipped = codec.pack(np.array([-999, 5, 1, 1, np.nan], "f4"), before)
    assert np.isfinite(codec.unpack(new)).tolist() == [True, True, False, False, True]
    np.testing.assert_allclose(new, [-999, 5, -999, 5, 7], atol=1)
    assert clipped == 0


def test_unsigned_bytes_in_a_classic_file():
    codec = packing("i1", -1, _Unsigned="true", scale_factor=0.5)
    stored = np.array([-56, -1, 3], "i1")
    np.testing.assert_array_equal(codec.unpack(stored), [100, np.nan, 1.5])
    new, clipped = codec.pack(np.array([101, 0, 500]), stored)
    assert (new.dtype, new.tolist(), clipped) == (np.int8, [-54, -1, -2], 1)


@pytest.mark.parametrize("limits", [np.array([0, 100], "i2"), np.array([0, 10], "f4")])
def test_a_valid_range_in_stored_or_in_unpacked_units(limits):
    codec = packing("i2", scale_factor=0.1, valid_range=limits)
    new, clipped = codec.pack(np.array([-1, 5, 11, 11.0]), np.array([1, 1, 1, 120], "i2"))
    assert (new.tolist(), clipped) == ([0, 50, 100, 120], 2)


def test_what_was_never_written_is_missing():
    assert np.isnan(packing("f4").unpack(np.array([netCDF4.default_fillvals["f4"]], "f4"))).all()


@pytest.mark.parametrize("dtype", ["i2", "i4", "u2", "f4", "f8"])
@pytest.mark.parametrize("keys", [["valid_range"], ["valid_min"], ["valid_min", "valid_max"], []])
def test_what_is_missing_agrees_with_the_library_and_keeps_its_bits(dtype, keys):
    limits = np.array([10, 90], dtype)
    declared = {"valid_range": limits, "valid_min": limits[0], "valid_max": limits[1]}
    with netCDF4.Dataset("unused.nc", "w", diskless=True) as file:
        file.createDimension("x", 102)
        variable = file.createVariable("v", dtype, "x")
        variable[:100] = np.arange(100)
        variable.setncatts({"scale_factor": 0.5} | {key: declared[key] for key in keys})
        expected, codec, stored = variable[:], Packing.of(variable), read_stored(variable)
    np.testing.assert_array_equal(codec.unpack(stored), expected.filled(np.nan))
    assert codec.invalid(stored).sum() == expected.mask.sum() - 2
    new, _ = codec.pack(np.full(102, 20.0), stored)
    np.testing.assert_array_equal(new, np.where(expected.mask, stored, 40))


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.array([0, 1], "i2"), {"missing_value": 1e20}, [0, 1]),
        (np.array([-99, 1], "f4"), {"missing_value": "-99"}, [np.nan, 1]),
        (np.array([0.1, 0.2], "f4"), {"valid_max": 0.1}, np.array([0.1, np.nan], "f4")),
        (np.array([5, -7], "i1"), {"valid_range": np.array([0, -1], "i1")}, [5, -7]),
        (np.array([2**60 + 1], "i8"), {}, [2**60 + 1]),
        (np.array([9.969209968386869e36, 1]), {"_FillValue": np.nan}, [np.nan, 1]),
    ],
)
def test_careless_attributes_lose_no_data(stored, attrs, expected):
    values = unpacked(xr.Variable("x", stored, attrs | {"units": "m"}))
    np.testing.assert_array_equal(values, expected)
    assert values.attrs == {"units": "m"}
