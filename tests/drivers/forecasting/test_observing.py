"""`predict` and `observe`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

TIMES = np.arange(4) * 0.1


def ramp(times=TIMES):
    """10 * step + site."""
    values = 10.0 * np.arange(len(times))[:, None] + np.arange(8)
    return xr.DataArray(values, {"time": times}, ("time", "site"), "h", {"units": "m"})


def rows(**columns):
    return xl.observations(pd.DataFrame(columns).assign(value=0.0), error_std=1.0)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 3), st.floats(0, 7.99)), min_size=1, max_size=6))
def test_each_observation_meets_the_state_of_its_own_time(places):
    step, site = np.array(places).T
    # 3 * 0.1 is not 0.3.
    predicted = xl.predict(ramp(), rows(time=step / 10, site=site))
    assert predicted.dims == ("obs",)
    assert predicted.units == "m"
    right = 10 * step + np.interp(site, range(9), [*range(8), 0])
    np.testing.assert_allclose(predicted, right, atol=1e-12)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_members_and_chunks(calendar):
    dates = xr.date_range("2001-02-27", periods=4, calendar=calendar).values
    ensemble = ramp(dates) + xr.DataArray([0.0, 0.5], dims="member")
    obs = rows(site=[1, 2.5]).assign_coords(time=("obs", dates[[3, 1]]))
    lazy = xl.predict(ensemble.chunk(time=1), obs)
    assert lazy.chunks
    assert lazy.dims == ("member", "obs")
    np.testing.assert_allclose(lazy, [[31, 12.5], [31.5, 13]])
    xr.testing.assert_identical(lazy.compute(), xl.predict(ensemble, obs))


@pytest.mark.parametrize("own", [False, True])
def test_other_times_are_interpolated_or_missing_and_said_to_be(own):
    def operator(ensemble, obs):
        return ensemble.isel(site=obs.site.variable)

    obs = rows(time=[0.15, 0.2, 0.7], site=[1, 2, 3])
    with pytest.warns(xl.XletkfWarning) as caught:
        predicted = xl.predict(ramp(), obs, operator=operator if own else None)
    np.testing.assert_allclose(predicted, [16, 22, np.nan])
    said = " ".join(str(each.message) for each in caught)
    assert "1 observations fall between" in said
    assert "1 are at no time" in said


def test_the_seam_land_and_levels_of_a_globe():
    coords = {"depth": [0.0, 100.0], "lat": [-10.0, 0.0, 10.0], "lon": np.arange(0.0, 360, 90)}
    field = xr.DataArray(np.zeros((2, 3, 4)), coords)
    field = field + field.depth + field.lon / 90
    wet = (field.lat != 10) | (field.lon < 0)
    table = pd.DataFrame({"lat": [0, 0, 10], "lon": [-45, 90, 90], "depth": [0, 25, 0]})
    with pytest.warns(xl.XletkfWarning, match="1 lie on masked points"):
        np.testing.assert_allclose(xl.predict(field, table, mask=wet), [1.5, 26, np.nan])


def test_levels_that_move_with_time():
    level = xr.DataArray([0.0, 1.0], dims="level")
    truth = xr.Dataset({"t": ramp() + level, "lift": 100 * (level + ramp().time) + 0 * ramp()})
    obs = rows(time=[0.1, 0.3], site=1, height=60.0, variable="t")
    np.testing.assert_allclose(xl.predict(truth, obs, derived={"height": "lift"}), [11.5, 31.3])


def test_zeros_of_one_state_are_not_taken_for_land():
    rain = xr.DataArray([0.0, 0.0, 8.0, 0.0], dims="site")
    obs = rows(site=[0.5, 1.5]).assign(value=("obs", [50.0, 50.0]))
    assert xl.predict(rain, obs).values.tolist() == [0, 4]


def test_footprints_derived_variables_and_units():
    footprint = xr.DataArray(np.eye(2, 8) + np.eye(2, 8, 4), dims=("obs", "site"))
    names = pd.DataFrame({"station": ["a", "b"]})
    obs = xl.observe(ramp(), names, error_std=1e-9, footprint=footprint)
    np.testing.assert_allclose(obs.value, (20 * np.arange(4)[:, None] + [4, 6]).ravel(), atol=1e-7)
    squares = rows(time=[0.1], site=[2], variable="square")
    assert xl.predict(ramp(), squares, derived={"square": "h * h"}).item() == 144
    centimetres = rows(time=[0.1], site=[2])
    centimetres.value.attrs["units"] = "cm"
    with pytest.raises(ValueError, match="convert_units"):
        xl.observe(ramp(), centimetres)
    obs = xl.observe(ramp(), centimetres, convert_units=True)
    assert obs.value.units == "m"
    assert obs.error_variance.item() == pytest.approx(1e-4)
    assert obs.value.item() == pytest.approx(12, abs=0.05)


def test_a_run_is_read_as_its_means_or_its_members():
    experiment = xl.experiments.spatial(cycles=3)
    obs = experiment.setup().observations
    run = experiment.run(keep=["observations", "ensembles"])
    members = xl.predict(run, obs)
    np.testing.assert_allclose(members.mean("member"), obs.value - run.residual)
    np.testing.assert_allclose(xl.predict(experiment.run(), obs), members.mean("member"))


def test_the_errors_have_the_stated_size_and_follow_the_seed():
    truth = ramp(np.arange(500.0))
    table = pd.DataFrame({"site": [0, 3], "error_std": [0.1, 2.0], "station": ["a", "b"]})
    obs = xl.observe(truth, table)
    assert obs.value.units == "m"
    assert set(obs["variable"].values) == {"h"}
    errors = obs.value - xl.predict(truth, obs)
    np.testing.assert_allclose(errors.groupby("station").std(), [0.1, 2.0], rtol=0.1)
    before = obs.copy(deep=True)
    xr.testing.assert_identical(xl.observe(truth, obs), before)
    assert not (xl.observe(truth, obs, seed=1).value == obs.value).any()
    assert (xl.observe(truth, obs, error_std=3).error_variance == 9).all()
    xr.testing.assert_identical(obs, before)


def test_a_grid_of_places_and_correlated_errors():
    truth = 0 * ramp(np.arange(1000.0))
    places = xr.Dataset(coords={"site": [0, 1, 4]})
    obs = xl.observe(truth, places, error_std=2, errors=xl.CorrelatedErrors(length_scale=2))
    expected = 4 * np.exp(-np.array([[0, 1, 4], [1, 0, 3], [4, 3, 0]]) / 2)
    np.testing.assert_allclose(np.cov(obs.value.values.reshape(-1, 3).T), expected, atol=0.45)


@pytest.mark.parametrize(
    ("truth", "network", "message"),
    [
        (ramp().expand_dims(member=2), rows(site=[1]), "one state"),
        (ramp(), pd.DataFrame({"site": [1]}), "error_std"),
        (ramp(), [1, 2], "not list"),
        (ramp(), rows(site=[1], time=pd.Timestamp("2020")), "dates against numbers"),
        (ramp().values, rows(site=[1]), "not ndarray"),
    ],
)
def test_what_cannot_be_observed_is_refused(truth, network, message):
    with pytest.raises(ValueError, match=message):
        xl.observe(truth, network)
