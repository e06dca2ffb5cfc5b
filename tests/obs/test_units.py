import itertools

import cf_units
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl
from xletkf.core.units import convert, same_units
from xletkf.obs.conversion import in_units_of


def test_translating_leaves_the_spellings_of_udunits_their_meaning():
    spellings = [
        *("K", "kelvin", "degK", "degC", "Celsius", "degree_Celsius", "degF", "m", "meters"),
        *("km", "mm", "Mm", "Pa", "hPa", "mbar", "millibars", "hectoPascal", "kPa", "mPa", "MPa"),
        *("m/s", "m s-1", "m s**-1", "m.s^-1", "km/h", "knots", "m2 s-2", "m**2 s**-2", "J/kg"),
        *("kg kg-1", "g/kg", "1", "%", "percent", "W m-2", "N m-2", "mm/day", "kg m-2 s-1", "ppm"),
    ]
    for a, b in itertools.product(spellings, repeat=2):
        assert same_units(a, b) == (cf_units.Unit(a) == cf_units.Unit(b)), (a, b)


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ("°C", "deg C", True),
        ("℃", "C", True),
        ("HPA", "mb", True),
        ("ms-1", "meters per second", True),
        ("m²/s²", "m2 s-2", True),
        ("Degrees North", "degree_N", True),
        ("°", "degrees_east", True),
        ("degrees_north", "degrees_east", False),
        ("degrees", "degC", False),
        ("furlong", "Furlong", True),
        ("furlong", "m", False),
        ("", "K", False),
        ("cells/mL", "cells ml-1", True),
        ("cells/mL", "eggs/mL", False),
        ("PSU", "1e-3", True),
        ("cfs", "cubic feet per second", True),
        ("s", "Hz", False),
    ],
)
def test_units_as_people_type_them(a, b, same):
    assert same_units(a, b) == same_units(b, a) == same


@given(st.text(), st.text("mskg019-^/.e ", max_size=30))
def test_any_text_is_comparable(a, b):
    assert same_units(b, b)
    assert same_units(a, b) == same_units(b, a)


@pytest.mark.parametrize(
    ("value", "old", "new", "expected"),
    [
        (20, "C", "K", 293.15),
        (212, "°F", "degree_Celsius", 100),
        (850, "mb", "Pa", 85000),
        (10, "decibar", "hPa", 1000),
        (3600, "kts", "m s-1", 1852),
        (1, "mph", "m/s", 0.44704),
        (1, "cfs", "m3 s-1", 0.3048**3),
        (8, "g/kg", "kg kg**-1", 0.008),
        (55, "%", "1", 0.55),
        (400, "ppm", "mol mol-1", 4e-4),
        (86.4, "mm/day", "m/s", 1e-6),
        (5, "µg/m³", "kg m-3", 5e-9),
        (180, "degrees_east", "radians", np.pi),
    ],
)
def test_conversions_by_their_definitions(value, old, new, expected):
    assert convert(value, old, new) == pytest.approx(expected, rel=1e-12)
    assert convert(expected, new, old) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("old", "new"),
    [("K", "m"), ("m/s", "s/m"), ("psu", "1"), ("ppmv", "kg/kg"), ("deg", "%"), ("dBZ", "mm6/m3")],
)
def test_what_no_factor_converts_is_refused(old, new):
    with pytest.raises(ValueError, match="cannot be converted"):
        convert(1, old, new)


def test_each_row_is_converted_with_its_error():
    table = pd.DataFrame(
        {
            "x": [0, 1, 2, 3],
            "variable": ["t", "t", "p", "q"],
            "units": ["degF", "degC", "hPa", "g/kg"],
            "value": [32, 10, 900, 5],
        }
    )
    obs = xl.observations(table, error_std=9)
    before = obs.copy(deep=True)
    converted = in_units_of(obs, {"t": "K", "p": "Pa", "q": None})
    np.testing.assert_allclose(converted.value, [273.15, 283.15, 90000, 5])
    np.testing.assert_allclose(converted.error_variance, [25, 81, 810000, 81])
    assert converted.units.values.tolist() == ["K", "K", "Pa", "g/kg"]
    xr.testing.assert_identical(obs, before)
