"""Masks, undeclared land and fill values."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

GRID = {"z": [5.0, 15], "y": np.arange(4.0), "x": np.arange(6.0)}
PLANE, WINDOW = xl.Cartesian(("x", "y")), xl.LETKF(xl.Window(2.1))
SEA = 20 + brute.random_ensemble(GRID)
WET = ((SEA.x < 4) & (SEA.z < 10) | (SEA.x < 3)).broadcast_like(SEA[0])
COAST = brute.observe(x=[3.6, 2.5, 4.5], y=[1.25, 2, 1], z=[5, 12.5, 5])
COAST["value"] += 20


def analyze(ensemble, obs=COAST, method=WINDOW, **settings):
    return xl.analyze(ensemble, obs, method, geometry=PLANE, return_report=True, **settings)


def coastal_predictions():
    """The second observation has two wet corners on its upper level, and one on its lower."""
    u = SEA.values
    upper, lower = (u[:, 0, 2, 2] + u[:, 0, 2, 3]) / 2, u[:, 1, 2, 2]
    return np.stack([0.75 * u[:, 0, 1, 3] + 0.25 * u[:, 0, 2, 3], 0.25 * upper + 0.75 * lower], 1)


def coastal_analysis(land):
    obs = COAST.isel(obs=[0, 1])
    near = brute.flat_distance(SEA, obs, {"x": None, "y": None}) <= 2.1
    return brute.analysis(SEA, coastal_predictions(), obs, near).where(WET, land)


@pytest.mark.parametrize("land", [0.0, np.nan, -999.0, SEA * 100])
@pytest.mark.parametrize("chunks", [None, {"x": 2, "z": 1}])
def test_a_coastal_observation_uses_its_wet_neighbours(land, chunks):
    ocean = SEA.where(WET, land)
    found, report = analyze(ocean.chunk(chunks) if chunks else ocean, mask=WET)
    assert report.status.values.tolist() == ["used", "used", "masked"]
    brute.assert_close(found.compute(), coastal_analysis(land))


@pytest.mark.parametrize(
    ("extra", "mask"),
    [
        ({"tmask": WET.astype("i1"), "umask": ~WET}, None),
        ({"mask_rho": WET * 1.0}, None),
        ({"landmask": 1 - WET}, "landmask == 0"),
        ({"water": WET}, {"t": "water"}),
        ({}, "missing"),
    ],
)
def test_other_ways_to_give_the_mask(extra, mask):
    land = np.nan if mask == "missing" else 3.0
    ocean = xr.Dataset({"t": SEA.where(WET, land), **extra})
    found, _ = analyze(ocean, COAST.assign_coords(variable="t"), mask=mask)
    brute.assert_close(found.t, coastal_analysis(land))


def test_each_staggered_point_and_the_surface_have_their_own_land():
    east = WET & (SEA.x < 2)
    ocean = xr.Dataset(
        {"tn": SEA, "un": SEA, "sshn": SEA.isel(z=0, drop=True), "g": SEA[:, 0, 0, 0].variable}
    )
    obs, method = COAST.assign_coords(variable="tn"), xl.LETKF(xl.Window(9), 1.5)
    found, _ = analyze(ocean.assign(tmask=WET, umask=east), obs, method)
    changed = (found != ocean).any("member")
    for name, wet in {"tn": WET, "un": east, "sshn": WET[0], "g": True}.items():
        assert (changed[name] == wet).all(), name


def test_levels_that_are_counted():
    ocean = SEA.where(WET, 3.0).to_dataset().assign(KMT=WET.sum("z")).rename(z="z_t")
    found, _ = analyze(ocean, COAST.rename(z="z_t"))
    brute.assert_close(found.u.rename(z_t="z"), coastal_analysis(3.0))


@given(
    inflation=st.sampled_from(
        [3.0, xl.AdditiveNoise(1), xl.SpreadFloor(4), xl.AdaptiveInflation()]
    ),
    bounds=st.sampled_from([None, (1, None), (1, 40)]),
    dtype=st.sampled_from(["f4", "f8"]),
    cycled=st.booleans(),
    seed=st.integers(0, 9),
)
@pytest.mark.filterwarnings("ignore:.*observations were left out", "ignore:.*lost the truth")
def test_land_keeps_every_bit(inflation, bounds, dtype, cycled, seed):
    wet = WET.copy(data=np.random.default_rng(seed).random(WET.shape) < 0.6)
    ocean = xr.Dataset({"u": SEA, "p": SEA}).where(wet, -0.1 * SEA).astype(dtype)
    method, settings = (
        xl.LETKF(xl.Window(9), inflation, bounds=bounds),
        {"geometry": PLANE, "mask": wet},
    )
    if cycled:
        obs = COAST.assign_coords(time=("obs", [1, 2, 3]))
        run = xl.assimilate(lambda e, *_: e, ocean, obs, method, rotate=True, **settings)
        found = run.letkf.final_ensemble()
    else:
        found = xl.analyze(ocean, COAST, method, **settings)
    for name in "up":
        np.testing.assert_array_equal((found[name] != ocean[name]).any("member"), wet)


@pytest.mark.parametrize("cycled", [False, True])
def test_undeclared_land_is_left_out_with_a_warning(cycled):
    ocean, obs = SEA.where(WET, 0), COAST.isel(obs=[0, 1]).assign_coords(time=1)
    with pytest.warns(xl.XletkfWarning, match="2 observations of 'u' .* taken for land"):
        found = (
            xl.assimilate(lambda e, *_: e, ocean, obs, WINDOW, geometry=PLANE).u_final
            if cycled
            else analyze(ocean, obs)[0]
        )
    np.testing.assert_allclose(found, coastal_analysis(0), atol=1e-9)


def test_a_fixed_boundary_is_data_and_is_noticed_until_confirmed():
    aquifer, obs = SEA.where(WET, 12.0), COAST.isel(obs=[0, 1])
    with pytest.warns(xl.XletkfWarning, match="All were taken as data"):
        found, report = analyze(aquifer, obs)
    np.testing.assert_allclose(
        report.innovation, obs.value - brute.interpolated(aquifer, obs).mean(0)
    )
    xr.testing.assert_identical(analyze(aquifer, obs, mask=False)[0], found)


def test_dry_weather_beside_showers_is_no_land():
    rain, obs = (SEA - 20).clip(0).where(WET, 0), COAST.assign(value=("obs", [0.3, 0.1, 0]))
    _, report = analyze(rain, obs)
    np.testing.assert_allclose(report.innovation, obs.value - brute.interpolated(rain, obs).mean(0))


def test_noise_on_undeclared_land_is_noticed():
    with pytest.warns(xl.XletkfWarning, match="20 points of 'u' hold 0 .* get noise"):
        analyze(
            SEA.where(WET, 0), brute.observe(x=[1], y=1, z=5), xl.LETKF(None, xl.AdditiveNoise(1))
        )


@pytest.mark.parametrize(
    ("value", "attrs"),
    [(9.969209968386869e36, {}), (1e19, {}), (-9999, {}), (41, {"valid_range": [-2.0, 40.0]})],
)
def test_a_fill_value_in_one_member_is_not_data(value, attrs):
    ocean, obs = SEA.copy().assign_attrs(attrs), brute.observe(x=[1.5, 2], y=1, z=5)
    ocean[2, 0, 1, 1] = value
    with pytest.warns(xl.XletkfWarning, match="fill value"):
        found, report = analyze(ocean, obs)
    assert report.status.values.tolist() == ["masked", "used"]
    expected, _ = analyze(SEA, obs.isel(obs=[1]))
    expected[:, 0, 1, 1] = ocean[:, 0, 1, 1]
    brute.assert_close(found, expected)


def test_huge_quantities_are_data():
    obs = brute.observe(x=[1.5], y=1, z=5)
    scaled = obs.assign(value=obs.value * 1e24, error_variance=obs.error_variance * 1e48)
    np.testing.assert_allclose(analyze(SEA * 1e24, scaled)[0] / 1e24, analyze(SEA, obs)[0])


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (WET.rename(z="nav_lev"), "'nav_lev', which the ensemble lacks"),
        (WET.isel(x=slice(1, None)), "labels of the ensemble and the mask"),
        (WET.sortby("y", ascending=False), "labels of the ensemble and the mask"),
        (WET & False, "leaves no point"),
        (WET.values, "not a ndarray"),
        ("tmask", "'tmask', which is absent"),
        ({"v": WET}, "unknown variable 'v'"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(mask, cause):
    with pytest.raises(ValueError, match=cause):
        analyze(SEA, mask=mask)
