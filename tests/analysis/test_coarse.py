"""Transforms that are interpolated from a lattice."""

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr

import xletkf as xl


@pytest.mark.parametrize("places", [[1, 7.5, 9, 18], np.linspace(0, 20, 60)])
def test_on_a_line_it_is_the_linear_blend_of_the_nodes_analyses(places):
    field, obs = (
        brute.random_ensemble({"z": [0, 1], "x": np.arange(21.0)}),
        brute.observe(x=places, z=0),
    )
    found = xl.analyze(
        field, obs, xl.LETKF(xl.GaspariCohn(5), coarse=4), geometry=xl.Cartesian("x")
    )
    expected, predicted = 0, brute.interpolated(field, obs)
    for node in range(0, 21, 4):
        weights = xr.Variable("obs", oracle.gaspari_cohn(abs(obs.x.values - node), 5))
        expected += (1 - abs(field.x - node) / 4).clip(0) * brute.analysis(
            field, predicted, obs, weights
        )
    brute.assert_close(found, expected.transpose(*found.dims))


@pytest.mark.parametrize(
    "inflation", [1.2, [xl.RelaxToPriorSpread(0.5), xl.AdaptiveInflation(0.3)]]
)
def test_on_the_sphere_it_is_near_the_exact_analysis_in_any_chunks(inflation):
    grid = xr.DataArray(
        0.0, {"lat": np.arange(-88, 90, 4.0), "lon": np.arange(0, 360, 5.0)}, ("lat", "lon")
    )
    field = xl.smooth_ensemble(grid, members=11, mean=0, std=1, length_scale=2000, seed=0).rename(
        "u"
    )
    rng, wet = np.random.default_rng(0), grid.lon != 50
    obs = brute.observe(lat=rng.uniform(-88, 88, 300), lon=rng.uniform(0, 360, 300))
    exact, coarse, lazy = (
        xl.analyze(data, obs, xl.LETKF(xl.GaspariCohn(2500), inflation, coarse=spacing), mask=wet)
        for data, spacing in ((field, None), (field, 600), (field.chunk(lat=20), 600))
    )
    assert 0 < (coarse - exact).std() < 0.05 * (exact - field).std()
    brute.assert_close(lazy.compute(), coarse)
    np.testing.assert_array_equal(coarse.sel(lon=50), field.sel(lon=50))


def test_between_levels_it_blends_the_corners_of_a_triangle():
    field = brute.random_ensemble({"z": np.arange(-2.0, 7), "x": np.arange(13.0)})
    obs = brute.observe(x=np.linspace(0, 12, 15), z=np.linspace(-2, 6, 15)[::-1])
    method = xl.LETKF(xl.GaspariCohn(5), vertical={"z": xl.GaspariCohn(3)}, coarse=[4, 2])
    both = xr.Dataset({"u": field, "flat": field.isel(z=0, drop=True)})
    found = xl.analyze(both, obs, method, geometry=xl.Cartesian("x"))
    expected, flat, predicted = 0, 0, brute.interpolated(field, obs)
    for x in range(0, 13, 4):
        near = xr.Variable("obs", oracle.gaspari_cohn(abs(obs.x.values - x), 5))
        a = (field.x - x) / 4
        flat += (1 - abs(a)).clip(0) * brute.analysis(both.flat, predicted, obs, near)
        for z in range(-2, 7, 2):
            b, weights = (field.z - z) / 2, near * oracle.gaspari_cohn(abs(obs.z.values - z), 3)
            hat = 1 - np.maximum(np.maximum(abs(a), abs(b)), abs(a - b))
            expected += hat.clip(0) * brute.analysis(field, predicted, obs, weights)
    brute.assert_close(found.u, expected.transpose(*field.dims))
    brute.assert_close(found.flat, flat.transpose(*both.flat.dims))


@pytest.mark.parametrize(
    "settings",
    [
        {"localization": None},
        {"coarse": 9},
        {"coarse": 0},
        {"coarse": (2, 1)},
        {"vertical": {"z": xl.Window(1)}},
        {"vertical": {"z": xl.Window(1)}, "coarse": (2, 3)},
    ],
)
def test_what_it_cannot_serve_is_refused(settings):
    with pytest.raises(ValueError, match="coarse"):
        xl.LETKF(**{"localization": xl.GaspariCohn(5), "coarse": 2} | settings)
