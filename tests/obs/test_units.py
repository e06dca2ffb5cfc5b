import itertools
import re
import sys

import cf_units
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl
from xletkf.core import units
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
        (35.2, "ppt", "psu", 35.2),
        (35.2, "ppt", "g/kg", 35.2),
        (35.2, "PSS-78", "1e-3", 35.2),
        (35.2, "‰", "0.001", 35.2),
        (500, "ppt", "ppbv", 0.5),
        (500, "ppt", "mol mol-1", 5e-10),
        (2, "Sv", "m3 s-1", 2e6),
        (2, "cms", "m3/s", 2),
        (2, "cms-1", "m/s", 0.02),
        (2, "db", "Pa", 2e4),
        (2, "gpdm", "m", 20),
        (2, "m/a", "mm/yr", 2000),
        (2, "Wm-2", "mW/m2", 2000),
        (2, "kg/m2s", "g m-2 s-1", 2000),
        (2, "J/kg K", "J g-1 K-1", 0.002),
        (2, "m/s K", "K cm s-1", 200),
        (2, "mS/cm", "S/m", 0.2),
        (2, "uM", "mmol m-3", 2),
        (2, "gC/m2", "kg C m-2", 0.002),
        (2, "mmol N m-3", "molN/m3", 0.002),
        (9, "degF/km", "K/m", 0.005),
        (215, "0.1 degC", "K", 294.65),
        (180, "degrees_east", "radians", np.pi),
    ],
)
def test_conversions_by_their_definitions(value, old, new, expected):
    assert convert(value, old, new) == pytest.approx(expected, rel=1e-12)
    assert convert(expected, new, old) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("K", "m"),
        ("m/s", "s/m"),
        ("psu", "1"),
        ("ppmv", "kg/kg"),
        ("deg", "%"),
        ("dBZ", "mm6/m3"),
        ("ppt", "1"),
        ("ppt", "ppm"),
        ("kg/kg", "mol/mol"),
        ("kg/kg", "m3 m-3"),
        ("mg N/L", "mg P/L"),
        ("Sv", "J/kg"),
    ],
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


def test_each_listed_word_that_udunits_shares_has_its_size():
    ours = re.findall(r"\w+", "C F centigrade mb db cb Sv a t gpm kph mph fathom cms nmi ly")
    sizes = {}
    for word in " ".join([*units._EVERYDAY.values(), *units._FURTHER.values()]).split():
        with cf_units.suppress_errors():
            try:
                theirs = cf_units.Unit(word)
            except ValueError:
                continue
        if word not in ours and "@" not in theirs.definition and theirs.is_udunits():
            size = units._readings(word)[-1].factor / units._readings(theirs.definition)[-1].factor
            sizes[word] = size
    assert len(sizes) > 80
    assert [word for word, size in sizes.items() if abs(size - 1) > 1e-6] == []


def test_cf_units_only_adds_rare_words(monkeypatch):
    assert convert(1, "furlong", "m") == pytest.approx(201.168, rel=1e-5)
    monkeypatch.setitem(sys.modules, "cf_units", None)
    assert convert(7, "km/week", "m/d") == pytest.approx(1000)
    with pytest.raises(ValueError, match="cannot be converted"):
        convert(1, "acre", "m2")


@pytest.mark.parametrize(
    "mark",
    [
        {"units_metadata": "temperature: difference"},
        {"standard_name": "air_temperature_anomaly"},
        {"long_name": "SST anomalies"},
    ],
)
@pytest.mark.parametrize("marked", ["ensemble", "observations"])
def test_a_difference_is_not_shifted(mark, marked):
    ensemble = xr.DataArray([[-1.0], [1]], dims=("member", "site"), name="t", attrs={"units": "K"})
    for value, unit, converts in ((1.0, "degC", False), (1.0, "degC", True), (1.8, "degF", True)):
        measured = xr.DataArray([value], dims="site", name="t", attrs={"units": unit})
        (ensemble if marked == "ensemble" else measured).attrs |= mark
        obs = xl.observations(measured, error_std=1)
        report = xl.analyze(ensemble, obs, xl.LETKF(), convert_units=converts, return_report=True)[
            1
        ]
        assert report.innovation.item() == pytest.approx(1)


def test_a_variance_in_other_units_is_refused():
    measured = xr.DataArray([1.0], dims="site", attrs={"units": "m"})
    xl.observations(measured, error_variance=measured.assign_attrs(units="m2"))
    with pytest.raises(ValueError, match="error_variance is in 'cm2'"):
        xl.observations(measured, error_variance=measured.assign_attrs(units="cm2"))
