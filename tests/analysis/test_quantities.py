"""Directions, categories and vectors; and how far observations reach."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

RING = {"site": np.arange(20)}
OFFSETS = xr.DataArray([-1e-3, 0, 1e-3], dims="member")
WINDOW = xl.LETKF(xl.Window(3), 1.2)


@given(centre=st.floats(0, 360), cycled=st.booleans())
def test_directions_are_analysed_as_if_the_circle_were_cut_elsewhere(centre, cycled):
    veer, obs = 10 * brute.random_ensemble(RING), brute.observe(site=[2, 5.5, 11], time=1)
    expected = xl.analyze(veer, obs, WINDOW) + centre
    wind = ((veer + centre) % 360).assign_attrs(standard_name="wind_from_direction")
    obs["value"] = (obs.value + centre) % 360
    if cycled:
        run = xl.assimilate(lambda e, *_: e, wind, obs, WINDOW)
        found = run.u_final
        np.testing.assert_allclose(run.u_spread[0], expected.std("member", ddof=1), atol=0.05)
    else:
        found = xl.analyze(wind, obs, WINDOW)
    assert ((found >= 0) & (found <= 360)).all()
    # Directions are interpolated as unit vectors, which is not quite linear.
    np.testing.assert_allclose((found.values - expected.values + 180) % 360, 180, atol=0.05)


@pytest.mark.parametrize("dtype", ["i4", "f4"])
def test_categories_are_never_blended(dtype):
    u, obs = brute.random_ensemble(RING), brute.observe(site=[3])
    data = xr.Dataset({"u": u, "rock": (u > 0).astype(dtype).assign_attrs(flag_values=[0, 1])})
    xr.testing.assert_identical(xl.analyze(data, obs, WINDOW).rock, data.rock)
    with pytest.raises(ValueError, match="'rock' holds flags or categories"):
        xl.analyze(data, obs, {"rock": WINDOW})
    with pytest.raises(ValueError, match="'rock' holds flags or categories"):
        xl.analyze(data, obs.assign_coords(variable="rock"), WINDOW)


def flow(lat, lon):
    """East and north of a rotation about an axis in the equator, 10 m/s over the poles."""
    return 10 * np.sin(np.radians(lat)) * np.cos(np.radians(lon)), -10 * np.sin(
        np.radians(lon)
    ) + 0 * lat


def predicted(data, lat, lon, **coords):
    obs = brute.observe(["u", "v"], lat=[lat] * 2, lon=lon, **coords).assign(
        value=("obs", [0.0, 0])
    )
    return -xl.analyze(data, obs, xl.LETKF(), return_report=True)[1].innovation.values


@given(
    lat=st.floats(84, 89.99), lon=st.floats(0, 360), south=st.booleans(), scattered=st.booleans()
)
@settings(max_examples=20)
def test_winds_near_a_pole(lat, lon, south, scattered):
    sign, lons = -1 if south else 1, np.arange(0.0, 360, 10)
    grid = xr.Dataset(coords={"lat": np.arange(-87.5, 90, 5), "lon": lons})
    east, north = flow(grid.lat, grid.lon)
    data = xr.Dataset({"u": east + OFFSETS, "v": north + OFFSETS})
    data.u.attrs["standard_name"], data.v.attrs["standard_name"] = "eastward_wind", "northward_wind"
    if scattered:
        data = data.stack(cell=("lat", "lon")).reset_index("cell")
    np.testing.assert_allclose(predicted(data, sign * lat, lon), flow(sign * lat, lon), atol=0.15)


def turned_grid():
    """A C grid whose x axis points 30 degrees north of east, in a wind of (3, 4)."""
    data, (cos, sin) = xr.Dataset(), (np.cos(np.pi / 6), np.sin(np.pi / 6))
    for name, dx, dy, value in (("u", 1, 0, 3 * cos + 4 * sin), ("v", 0, 1, 4 * cos - 3 * sin)):
        y, x = np.meshgrid(np.arange(6 + dy) - dy / 2, np.arange(7 + dx) - dx / 2, indexing="ij")
        dims = (f"eta_{name}", f"xi_{name}")
        data[name] = OFFSETS + xr.DataArray(value + 0 * x, dims=dims)
        data.coords[f"lat_{name}"] = dims, (x * sin + y * cos) / 10
        data.coords[f"lon_{name}"] = dims, (x * cos - y * sin) / 10
    return data


def test_winds_along_a_grid_are_rotated_on_request_and_else_noticed():
    data = turned_grid()
    np.testing.assert_allclose(predicted(data, 0.35, 0.12, frame="earth"), [3, 4], atol=1e-3)
    stored = [data.u.mean(), data.v.mean()]
    np.testing.assert_allclose(predicted(data, 0.35, 0.12, frame="grid"), stored)
    with pytest.warns(xl.XletkfWarning, match="points along the grid"):
        np.testing.assert_allclose(predicted(data, 0.35, 0.12), stored)
    with pytest.raises(ValueError, match="lacks its other component"):
        xl.analyze(data.u, brute.observe(lat=[0.35], lon=0.12, frame="earth"), xl.LETKF())


def test_a_global_parameter_is_observed_without_a_position():
    data = xr.Dataset({"u": brute.random_ensemble(RING), "g": brute.random_ensemble({}, seed=3)})
    obs = brute.observe(["u", "g"], site=[3, np.nan])
    found = xl.analyze(data, obs, xl.LETKF(xl.GaspariCohn(2)))
    both = np.stack([data.u[:, 3], data.g], axis=1)
    brute.assert_close(found.g, brute.analysis(data.g, both, obs))
    brute.assert_close(found.u, xl.analyze(data.u, obs.isel(obs=[0]), xl.LETKF(xl.GaspariCohn(2))))


def test_a_radius_that_reaches_nothing_is_noticed():
    field = brute.random_ensemble({"p": [9e4, 5e4], "lat": [0.0, 1], "lon": [0.0, 1]})
    obs = brute.observe(lat=[0.5], lon=0.5, p=7e4)
    with pytest.warns(xl.XletkfWarning, match="78.6 km away, beyond the horizontal radius"):
        xl.analyze(field, obs, xl.LETKF(xl.GaspariCohn(3)))
    with pytest.warns(xl.XletkfWarning, match="beyond the vertical radius"):
        xl.analyze(field, obs, xl.LETKF(xl.Window(300), vertical={"p": xl.Window(250)}))


@pytest.mark.parametrize("kind", [xl.Window, xl.GaspariCohn])
@pytest.mark.parametrize("count", [9, 700])
def test_a_radius_for_each_observed_variable_and_the_local_counts(kind, count):
    grid, rng = {"y": np.arange(24.0), "x": np.arange(30.0)}, np.random.default_rng(0)
    data = xr.Dataset({name: brute.random_ensemble(grid, seed=ord(name)) for name in "uv"})
    obs = brute.observe(
        rng.choice(["u", "v"], count), x=rng.uniform(0, 29, count), y=rng.uniform(0, 23, count)
    )
    of_v, distance = (
        obs["variable"].variable == "v",
        brute.flat_distance(data, obs, {"x": None, "y": None}),
    )
    weights = xr.where(of_v, brute.taper(kind(6.0), distance), brute.taper(kind(1.5), distance))
    method, plane = {"u": xl.LETKF(kind(1.5), radii={"v": 6})}, xl.Cartesian(("x", "y"))
    both = np.where(of_v, *(brute.interpolated(data[name], obs) for name in "vu"))
    found = xl.analyze(data, obs, method, geometry=plane)
    brute.assert_close(found.u, brute.analysis(data.u, both, obs, weights))
    counts = xl.local_observations(data, obs, method, geometry=plane)
    reached = distance <= xr.where(of_v, 6, 1.5) * (1 if kind is xl.Window else 2)
    np.testing.assert_array_equal(counts.u, reached.sum("obs").transpose("y", "x"))
