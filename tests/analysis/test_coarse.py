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


@pytest.mark.parametrize(
    "settings",
    [{"localization": None}, {"coarse": 9}, {"coarse": 0}, {"vertical": {"z": xl.Window(1)}}],
)
def test_what_it_cannot_serve_is_refused(settings):
    with pytest.raises(ValueError, match="coarse"):
        xl.LETKF(**{"localization": xl.GaspariCohn(5), "coarse": 2} | settings)
