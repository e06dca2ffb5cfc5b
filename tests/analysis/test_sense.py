"""Observations that make no sense as a whole are named, with the likely cause."""

import warnings

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

AXES = {"depth": [5.0, 50, 500], "lat": [40.0, 45, 50], "lon": [-100.0, -95, -90]}
SEA, METHOD = 288 + brute.random_ensemble(AXES), xl.LETKF()
SPREAD = np.linspace(0, 1, 12)


def observe(value=288.0, **changes):
    at = {"lat": 41 + SPREAD, "lon": -99 + SPREAD, "depth": 10 + 10 * SPREAD} | changes
    obs = brute.observe(**at)
    return obs.assign(value=("obs", value + 0 * SPREAD), error_variance=("obs", np.ones(12)))


def analyzed(ensemble, obs):
    xl.analyze(ensemble, obs, METHOD)


def reported(ensemble, obs):
    xl.analyze(ensemble, obs, METHOD, return_report=True)


def lazily(ensemble, obs):
    xl.analyze(ensemble.chunk(lat=2), obs, METHOD).compute(scheduler="synchronous")


def cycled(ensemble, obs):
    xl.assimilate(lambda e, *_: e, ensemble, obs.assign_coords(time=1.0), METHOD)


def said(verb, ensemble, obs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        verb(ensemble, obs)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("verb", [analyzed, reported, lazily, cycled])
def test_each_verb_makes_both_checks(verb):
    text = said(verb, SEA, observe(depth=1000 + 1000 * SPREAD))
    assert "depth runs from 1000 to 2000, and the ensemble's from 5 to 500" in text
    assert "kelvin, and the other in Celsius" in said(verb, SEA, observe(15.0))
    assert not said(verb, SEA, observe())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"lon": 98 + SPREAD}, "longitude runs from 98 to 99, .* -100 to -90. Do the longitudes"),
        ({"lat": np.radians(41 + SPREAD), "lon": np.radians(SPREAD - 99)}, "in radians"),
        ({"lat": 10 + SPREAD}, "latitude runs from 10 to 11, and the ensemble's from 40 to 50"),
    ],
)
def test_the_coordinate_along_which_most_are_outside(changes, cause):
    with pytest.warns(xl.XletkfWarning, match=f"12 of the 12 observations of 'u' .*{cause}"):
        reported(SEA, observe(**changes))


def test_levels_that_vary_have_their_range_too():
    pressure = (xr.DataArray([9e4, 7e4, 5e4], dims="depth") + 0 * SEA).assign_attrs(units="Pa")
    data = xr.Dataset({"u": SEA, "pressure": pressure}).drop_vars("depth").rename(depth="k")
    obs = observe(pressure=600 + 100 * SPREAD).drop_vars("depth")
    with pytest.warns(xl.XletkfWarning, match="from 600 to 700 Pa, .* from 50000 to 90000"):
        xl.analyze(data, obs, {"u": METHOD}, return_report=True)


@pytest.mark.parametrize(
    ("value", "cause"),
    [(28800.0, "factor of 1e2"), (-288.0, "opposite signs"), (58.7, "Fahrenheit"), (400.0, "zero")],
)
def test_absurd_innovations_name_their_likely_cause(value, cause):
    with pytest.warns(xl.XletkfWarning, match=f"observations of 'u' lie .*{cause}"):
        analyzed(SEA, observe(value))


def test_predict_says_why_most_are_outside():
    with pytest.warns(xl.XletkfWarning, match="depth runs from 1000 to 2000"):
        xl.predict(SEA, observe(depth=1000 + 1000 * SPREAD))


def test_a_single_observation_is_doubted_only_for_a_known_slip():
    assert "Celsius" in said(analyzed, SEA, observe(15.0).isel(obs=[0]))
    assert not said(analyzed, SEA, observe(400.0).isel(obs=[0]))


@given(st.floats(-4, 4), st.integers(0, 5))
@settings(max_examples=10)
def test_a_bias_and_some_gross_errors_are_no_nonsense(bias, gross):
    assert not said(analyzed, SEA, observe(288 + bias + 1e3 * (np.arange(12) < gross)))
