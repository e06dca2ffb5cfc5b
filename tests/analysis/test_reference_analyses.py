"""PDAF's own answers, and a real ensemble on the sphere."""

import brute_force as brute
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from brute_force import assert_close

import xletkf as xl

PDAF_GRID = {"y": np.arange(1, 19), "x": np.arange(1, 37)}
PLANE = xl.Cartesian(("x", "y"))


def pdaf_members(folder, pattern):
    fields = [xr.DataArray(np.loadtxt(path), PDAF_GRID) for path in sorted(folder.glob(pattern))]
    return xr.concat(fields, "member")


def pdaf_observations(path):
    return xr.DataArray(np.loadtxt(path), PDAF_GRID).where(lambda values: values != -999)


@pytest.mark.parametrize(("case", "localization"), [("letkf", xl.Window(5)), ("etkf", None)])
def test_pdaf_offline(reference, case, localization):
    folder = reference / "pdaf/offline"
    obs = xl.observations(pdaf_observations(folder / "inputs/obs.txt"), error_std=0.5)
    ensemble = pdaf_members(folder / "inputs", "ens_*")
    found = xl.analyze(ensemble, obs, xl.LETKF(localization, 1.25), geometry=PLANE)
    assert_close(found, pdaf_members(folder / case, "ens_*"), 1e-10)


def test_pdaf_cycled(reference):
    folder, steps = reference / "pdaf/online", pd.Index([9, 18], name="time")
    measured = [pdaf_observations(folder / f"inputs/obs_step{step}.txt") for step in steps]
    run = xl.assimilate(
        lambda ensemble, start, end: ensemble.roll(y=end - start),
        pdaf_members(folder / "inputs", "ens_*"),
        xl.observations(xr.concat(measured, steps), error_std=0.5),
        xl.LETKF(xl.GaspariCohn(half_width=2.5), 1.25),
        geometry=PLANE,
        keep="ensembles",
    )
    for step in steps:
        expected = pdaf_members(folder / "letkf", f"ens_*step{step:02}*")
        assert_close(run.state_ensemble.sel(time=step, drop=True), expected, 1e-10)


@pytest.mark.parametrize("first", [32, 47, 64, 80])
def test_dart_with_many_members(reference, first):
    state = xr.load_dataset(reference / "dart/filter_input.nc", decode_times=False).state
    state = state.isel(time=0, member=slice(first), drop=True)
    rows = pd.read_csv(reference / "dart/observations.csv").query("time == 0.05")
    obs = xl.observations(rows[["location", "value"]], error_variance=1)
    found = xl.analyze(state, obs, xl.LETKF(xl.Window(0.2)), geometry=xl.Ring("location", 1))
    predicted = brute.interpolated(state, obs, {"location": 1})
    near = brute.gap(state, obs, "location", 1) <= 0.2
    assert_close(found, brute.analysis(state, predicted, obs, near))


ERA5_METHOD = xl.LETKF(xl.GaspariCohn(half_width=400))


@pytest.fixture(scope="module")
def era5(reference):
    """Nine members, the truth, 500 observations of it, and the analysis."""
    members = xr.load_dataset(reference / "era5/members.nc")
    truth, ensemble = members.isel(number=0), members.isel(number=slice(1, None))
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 500))), rng.uniform(-180, 180, 500)
    obs = brute.observe("t", latitude=lat, longitude=lon, isobaricInhPa=850)
    exact = brute.interpolated(truth.t.expand_dims("member"), obs, {"longitude": 360})[0]
    obs = obs.assign(value=("obs", exact + rng.normal(0, 0.1, 500)))
    obs["error_variance"][:] = 0.01
    return ensemble, truth, obs, xl.analyze(ensemble, obs, ERA5_METHOD)


def test_era5_equals_the_oracle(era5):
    ensemble, _, obs, found = era5
    exact = xl.analyze(ensemble.astype(float), obs, ERA5_METHOD).rename(number="member")
    ensemble = ensemble.rename(number="member")
    predicted = brute.interpolated(ensemble.t, obs, {"longitude": 360})
    distance = brute.sphere_distance(ensemble, obs, "latitude", "longitude")
    weights = oracle.gaspari_cohn(distance.transpose("latitude", "longitude", "obs").values, 400)
    given = predicted, obs.value.values, 0.01, weights.reshape(-1, 500)
    background = np.concatenate([ensemble.t, ensemble.z], axis=1).reshape(9, 4, -1).astype(float)
    expected = oracle.local_analysis(background, *given).reshape(9, 2, 2, 61, 120)
    for index, name in enumerate("tz"):
        np.testing.assert_allclose(exact[name], expected[:, index], rtol=1e-12)
        np.testing.assert_array_equal(found[name], exact[name].astype("f4"), strict=True)


def test_era5_comes_closer_to_the_truth(era5):
    ensemble, truth, _, found = era5
    before, after = (
        float(np.sqrt(((each.t.mean("number") - truth.t).sel(isobaricInhPa=850) ** 2).mean()))
        for each in (ensemble, found)
    )
    assert after < 0.98 * before


def test_era5_is_blind_to_longitude_conventions_and_to_order(era5):
    ensemble, _, obs, found = era5
    for grid, places in ((360, 0), (-360, 360), (0, -360)):
        shifted = ensemble.assign_coords(longitude=ensemble.longitude + grid)
        again = xl.analyze(
            shifted, obs.assign_coords(longitude=obs.longitude + places), ERA5_METHOD
        )
        xr.testing.assert_equal(again.assign_coords(longitude=found.longitude), found)
    order = ("longitude", "isobaricInhPa", "number", "latitude")
    again = xl.analyze(ensemble.transpose(*order), obs, ERA5_METHOD)
    xr.testing.assert_identical(again, found.transpose(*order))
