"""First ensembles have the moments that they promise."""

import functools

import brute_force as brute
import numpy as np
import pytest
import xarray as xr

import xletkf as xl

RING = xr.DataArray(np.zeros(12), {"site": np.arange(12)})
SMOOTH = functools.partial(xl.smooth_ensemble, length_scale=1.5)
GAPS = abs(np.subtract.outer(np.arange(12), np.arange(12)))


@pytest.mark.parametrize(
    ("draw", "correlation"),
    [
        (xl.uniform_ensemble, np.ones((12, 12))),
        (xl.independent_ensemble, np.eye(12)),
        (SMOOTH, np.exp(-0.5 * (np.minimum(GAPS, 12 - GAPS) / 1.5) ** 2)),
    ],
)
def test_mean_spread_and_correlation_on_a_ring(draw, correlation):
    mean, std = RING.site * 2.0, 1 + RING.site / 10
    members = draw(RING, members=4000, mean=mean, std=std, seed=3)
    deviates = ((members - mean) / std).values
    np.testing.assert_allclose(deviates.mean(axis=0), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(deviates.T), correlation, atol=0.09)
    assert members.identical(draw(RING, members=4000, mean=mean, std=std, seed=3))
    assert not members.equals(draw(RING, members=4000, mean=mean, std=std, seed=4))


def test_a_smooth_field_on_the_sphere_crosses_the_date_line():
    grid = xr.DataArray(np.zeros((2, 3)), {"lat": [60, 65], "lon": [170, 180, -170]})
    members = xl.smooth_ensemble(grid, members=4000, mean=0, std=1, length_scale=800, seed=0)
    points = members.stack(point=("lat", "lon"))
    lat, lon = points.lat.values, points.lon.values
    distance = brute.great_circle(lat[:, None], lon[:, None], lat, lon)
    np.testing.assert_allclose(np.cov(points.T), np.exp(-0.5 * (distance / 800) ** 2), atol=0.09)


@pytest.mark.parametrize("draw", [xl.independent_ensemble, SMOOTH])
def test_the_order_of_dimensions_is_of_no_account(draw):
    grid = xr.DataArray(np.zeros((2, 3)), {"lat": [0, 0.01], "lon": [0, 0.01, 0.02]})
    one, other = (draw(each, members=3, mean=0, std=1, seed=0) for each in (grid, grid.T))
    xr.testing.assert_allclose(one, other.transpose(*one.dims))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"members": 1}, "at least 2"),
        ({"std": -1}, "must not be negative"),
        ({"mean": RING.assign_coords(site=RING.site + 1)}, "labels"),
        ({"length_scale": 0}, "must be positive"),
        ({"template": RING.rename(site="x")}, "Pass geometry="),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        SMOOTH(**{"template": RING, "members": 5, "mean": 0, "std": 1, "seed": 0} | change)
