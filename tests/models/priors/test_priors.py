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
        ({"members": 0}, "at least 1"),
        ({"correlation": "exponental"}, "Did you mean 'exponential'"),
        ({"smoothness": 2}, "'matern' only"),
        ({"length_scale": {"x": 1}}, "the geometry has"),
        ({"angle": 30}, "two flat axes"),
        ({"vertical": {"depth": 1}}, "no coordinate 'depth'"),
        ({"mask": RING[1:] > 0}, "labels"),
        ({"std": -1}, "must not be negative"),
        ({"mean": RING.assign_coords(site=RING.site + 1)}, "labels"),
        ({"length_scale": 0}, "must be positive"),
        ({"template": RING.rename(site="x")}, "Pass geometry="),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        SMOOTH(**{"template": RING, "members": 5, "mean": 0, "std": 1, "seed": 0} | change)


def test_a_seed_gives_the_draws_of_the_first_release():
    ring = xr.DataArray(np.zeros(40), dims="site")
    members = xl.smooth_ensemble(ring, members=70, mean=0, std=1, length_scale=5, seed=1)
    expected = [-0.6751134129487595, -0.30992189123998354]
    np.testing.assert_allclose(members.values.flat[[0, -1]], expected, atol=1e-13)


@pytest.mark.parametrize("length_scale", [600, 3000, 50_000])
@pytest.mark.parametrize("geometry", [xl.Sphere(), xl.Cartesian(("lat", "lon"))])
def test_a_fine_grid_has_the_values_of_a_few_of_its_points(geometry, length_scale):
    lat, lon = np.linspace(90, -90, 260), np.linspace(0, 359, 330)
    grid = xr.DataArray(np.zeros((260, 330)), {"lat": lat, "lon": lon})
    scale = length_scale if isinstance(geometry, xl.Sphere) else length_scale / 100
    settings = {"members": 2, "mean": 0, "std": 1, "seed": 0, "geometry": geometry}
    fine, few = (
        xl.smooth_ensemble(each, length_scale=scale, **settings) for each in (grid, grid[::7, ::7])
    )
    np.testing.assert_allclose(fine[:, ::7, ::7], few, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("correlation", "smoothness", "nu"),
    [("exponential", None, 0.5), ("Matérn", None, 1.5), ("matern", 0.8, 0.8)],
)
def test_turned_layers_have_the_correlation_of_gstools(correlation, smoothness, nu):
    gstools = pytest.importorskip("gstools")
    grid = xr.DataArray(np.zeros((3, 4, 4)), {"z": [0, 0.2, 1], "y": range(4), "x": range(4)})
    members = xl.smooth_ensemble(
        grid,
        members=4000,
        mean=0,
        std=1,
        seed=0,
        geometry=xl.Cartesian(("x", "y")),
        length_scale={"x": 4, "y": 1},
        angle=30,
        vertical={"z": 0.5},
        correlation=correlation,
        smoothness=smoothness,
    ).stack(point=["z", "y", "x"])
    # Its Matern has sqrt(nu) where ours has sqrt(2 nu).
    scales = np.array([4, 1, 0.5]) / np.sqrt(2)
    model = gstools.Matern(dim=3, nu=nu, len_scale=list(scales), angles=np.radians(30))
    gaps = [np.subtract.outer(members[n].values, members[n].values).ravel() for n in "xyz"]
    error = np.cov(members.T).ravel() - model.cor_spatial(gaps)
    assert np.sqrt(np.mean(error**2)) < 1.4 / np.sqrt(4000)  # sampling alone gives 1 to 1.2


def test_an_exponential_correlation_wraps_round_a_ring():
    members = SMOOTH(
        RING, members=1500, mean=0, std=1, seed=0, correlation="exponential", length_scale=4
    )
    wrapped = np.cosh((GAPS - 6) / 4) / np.cosh(6 / 4)
    np.testing.assert_allclose(np.cov(members.T), wrapped, atol=0.1)


@pytest.mark.parametrize("draw", [xl.uniform_ensemble, xl.independent_ensemble, SMOOTH])
def test_a_mask_blanks_one_member_and_changes_no_draw(draw):
    settings, wet = {"members": 1, "mean": 0, "std": 1, "seed": 0}, RING.site > 3
    xr.testing.assert_equal(draw(RING, mask=wet, **settings), draw(RING, **settings).where(wet))
