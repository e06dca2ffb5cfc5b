"""`Drift` adds the noise that it says."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.core.geometry import grid_of
from xletkf.drivers.cycling.points import Points


def drifted(first, drift, cycles=1, bounds=None, **options):
    """The run of a still model, with observations that tell nothing."""
    where = {dim: 0.0 for dim in first.dims if dim != "member"}
    table = pd.DataFrame({"time": np.arange(1.0, cycles + 1), "value": 0.0, **where})
    other = xr.DataArray(np.zeros(first.shape), first.coords, first.dims)
    return xl.assimilate(
        lambda members, *_: members,
        xr.Dataset({"other": other, "walker": first}),
        xl.observations(table, variable="other", error_std=1),
        {"walker": xl.LETKF(xl.Window(1), drift, bounds=bounds)},
        **options,
    )


def ring(members, value=0.0):
    return xr.DataArray(np.full((members, 40), value), {"site": range(40)}, ("member", "site"))


def test_the_walk_has_its_variance_and_its_length_scale_and_keeps_the_mean():
    run = drifted(ring(200), xl.Drift(0.5, length_scale=3), cycles=4)
    np.testing.assert_allclose(run.walker_mean, 0, atol=1e-14)
    np.testing.assert_allclose((run.walker_spread**2).mean("site"), [0.25, 0.5, 0.75, 1], rtol=0.1)
    members = run.walker_final
    for gap in (1, 3, 6, 20):
        found = xr.corr(members, members.roll(site=gap), "member").mean()
        assert found == pytest.approx(np.exp(-(gap**2) / 18), abs=0.06)


@settings(max_examples=15)
@given(scale=st.floats(100, 2500), pole=st.booleans())
def test_the_knots_give_a_gaussian_correlation_on_the_sphere(scale, pole):
    lat = np.arange(50.0, 91, 4) if pole else np.arange(-20.0, 21, 4)
    field = xr.DataArray(0.0, {"lat": lat, "lon": np.arange(0.0, 360, 10)}, ("lat", "lon"))
    points = Points.of(field.sizes, grid_of(field, None))
    weights, places = points.knot_weights(scale).toarray(), points.places
    exact = np.exp(-0.5 * np.square((places[:, None] - places) / scale).sum(axis=2))
    np.testing.assert_allclose(np.diag(weights @ weights.T), 1)
    assert np.abs(weights @ weights.T - exact)[exact > 0.05].mean() < 0.12


def test_the_ceiling_the_bounds_the_land_and_a_field_of_steps_are_kept():
    site = ring(1).site
    drift = xl.Drift(xr.where(site < 5, 0.0, 3.0), 2, ceiling=1)
    run = drifted(ring(100, 0.5), drift, cycles=5, bounds=(0, 1), mask=site < 35)
    members = run.walker_final
    assert (members[:, :5] == 0.5).all()
    assert (members[:, 35:] == 0.5).all()
    np.testing.assert_allclose(np.log(members / (1 - members))[:, 5:35].std("member"), 1, atol=0.25)


def test_the_noise_depends_on_the_seed_and_not_on_the_order_of_dimensions():
    coords = {"level": [0.0, 1.0], "y": np.arange(4.0), "x": np.arange(6.0)}
    first = xr.DataArray(np.zeros((5, 2, 4, 6)), coords, ("member", *coords))
    options = {"drift": xl.Drift(1, 2), "geometry": xl.Cartesian(("x", "y"))}
    members = drifted(first, **options).walker_final
    xr.testing.assert_equal(members, drifted(first.T, **options).walker_final.T)
    assert (members[:, 0] != members[:, 1]).all()
    assert (members != drifted(first, seed=1, **options).walker_final).all()


def test_what_cannot_drift_is_refused():
    twin = xl.experiments.spatial(cycles=1).setup()
    with pytest.raises(ValueError, match="must not be negative"):
        xl.Drift(-1)
    unplaced = twin.ensemble.assign(zones=twin.ensemble.forcing.rename(site="zone"))
    with pytest.raises(ValueError, match="no positions are known"):
        xl.assimilate(twin.model, unplaced, twin[2], {"zones": xl.LETKF(inflation=xl.Drift(1, 2))})
    with pytest.raises(ValueError, match="only a run can apply it"):
        xl.analyze(*twin[1:3], xl.LETKF(inflation=xl.Drift(1)))
