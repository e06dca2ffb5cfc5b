"""Distances and interpolation on every kind of grid, against a brute-force LETKF."""

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr
from brute_force import assert_close, observe, random_ensemble
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull

import xletkf as xl

# The drawn radii include ones that reach nothing.
pytestmark = pytest.mark.filterwarnings("ignore:No observation reaches")

GLOBE = {"lat": np.linspace(90, -90, 13), "lon": np.arange(0.0, 360, 20)}


def predicted_mean(ensemble, obs, geometry=None):
    """What the default operator makes of the ensemble's mean, and each observation's status."""
    _, report = xl.analyze(ensemble, obs, xl.LETKF(), geometry=geometry, return_report=True)
    return (report.value - report.innovation).values, report.status.values


def check_sphere(ensemble, obs, predicted, localization, **settings):
    weights = brute.taper(localization, brute.sphere_distance(ensemble, obs))
    found = xl.analyze(ensemble, obs, xl.LETKF(localization), **settings)
    assert_close(found, brute.analysis(ensemble, predicted, obs, weights))
    assert abs(found - ensemble).max() > 0.1


@settings(max_examples=30)
@given(
    periodic=st.lists(st.booleans(), min_size=1, max_size=3),
    kind=st.sampled_from([xl.Window, xl.GaspariCohn]),
    radius=st.floats(0.5, 12),
    count=st.sampled_from([1, 9, 60]),
    seed=st.integers(0, 999),
)
def test_cartesian_with_uneven_axes_in_any_order(periodic, kind, radius, count, seed):
    rng = np.random.default_rng(seed)
    periods = {name: 10.0 if wraps else None for name, wraps in zip("xyz", periodic, strict=False)}
    axes = {name: rng.permutation(np.r_[-3, 5, rng.uniform(-3, 5, 3)]) for name in periods}
    ensemble = random_ensemble(axes, seed=seed)
    spans = {name: (-15, 15) if period else (-3, 5) for name, period in periods.items()}
    obs = observe(**{name: rng.uniform(*span, count) for name, span in spans.items()})
    predicted = oracle.inflate(brute.interpolated(ensemble, obs, periods), 1.2)
    weights = brute.taper(kind(radius), brute.flat_distance(ensemble, obs, periods))
    ensemble = ensemble.transpose(*rng.permutation(ensemble.dims))
    geometry = xl.Cartesian(tuple(periods), periods)
    found = xl.analyze(ensemble, obs, xl.LETKF(kind(radius), 1.2), geometry=geometry)
    assert_close(found, brute.analysis(ensemble, predicted, obs, weights, 1.2))


@pytest.mark.parametrize("period", [None, 50.0])
@pytest.mark.parametrize("localization", [xl.Window(4), xl.GaspariCohn(half_width=2.5)])
def test_the_tree_misses_no_observation_on_a_plane(period, localization):
    ensemble = random_ensemble({"y": np.arange(40.0), "x": np.arange(50.0) - 20})
    rng, periods = np.random.default_rng(2), {"x": period, "y": None}
    obs = observe(x=rng.uniform(-20, 30 if period else 29, 400), y=rng.uniform(0, 39, 400))
    weights = brute.taper(localization, brute.flat_distance(ensemble, obs, periods))
    expected = brute.analysis(ensemble, brute.interpolated(ensemble, obs, periods), obs, weights)
    method, geometry = xl.LETKF(localization), xl.Cartesian(("x", "y"), periods)
    one, two = (xl.analyze(ensemble, obs, method, geometry=geometry, threads=n) for n in (1, 2))
    assert_close(one, expected)
    xr.testing.assert_identical(one, two)


def test_scattered_points_on_a_plane():
    rng = np.random.default_rng(3)
    points, at = rng.uniform(0, 10, (80, 2)), rng.uniform(-1, 11, (50, 2))
    ensemble = random_ensemble({"node": np.arange(80)})
    ensemble = ensemble.assign_coords(x=("node", points[:, 0]), y=("node", points[:, 1]))
    obs, predicted = observe(x=at[:, 0], y=at[:, 1]), LinearNDInterpolator(points, ensemble.T)(at).T
    inside = np.isfinite(predicted[0])
    found, report = xl.analyze(
        ensemble, obs, xl.LETKF(xl.Window(3)), geometry=xl.Cartesian(("x", "y")), return_report=True
    )
    assert report.status.values.tolist() == np.where(inside, "used", "outside").tolist()
    obs = obs.isel(obs=inside)
    near = brute.flat_distance(ensemble, obs, {"x": None, "y": None}) <= 3
    assert_close(found, brute.analysis(ensemble, predicted[:, inside], obs, near))


def test_an_observation_at_the_radius_is_inside_whatever_the_rounding():
    ensemble = random_ensemble({"x": 1000 + 0.1 * np.arange(30)})
    for at in range(3, 27):
        obs = observe(x=[1000 + at / 10])
        found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(0.3)), geometry=xl.Cartesian("x"))
        assert np.flatnonzero((found != ensemble).any("member")).tolist() == [
            *range(at - 3, at + 4)
        ]


@pytest.mark.parametrize("count", [25, 2500])
@pytest.mark.parametrize(
    "localization", [xl.Window(2500), xl.GaspariCohn(half_width=900), xl.Window(19000)]
)
def test_a_globe_with_poles_and_a_date_line(count, localization):
    ensemble, rng = random_ensemble(GLOBE), np.random.default_rng(4)
    lat = np.r_[90, -90, 89, 0, 0, rng.uniform(-90, 90, count)]
    lon = np.r_[13, 200, 351, 180, -180, rng.uniform(-180, 360, count)]
    obs = observe(lat=lat, lon=lon)
    check_sphere(ensemble, obs, brute.interpolated(ensemble, obs, {"lon": 360}), localization)


@pytest.mark.parametrize("stored", [lambda lon: lon, lambda lon: lon % 360])
@pytest.mark.parametrize("west", [-20.0, 160.0])
def test_a_region_across_longitude_zero_or_the_date_line(stored, west):
    ensemble = random_ensemble({"lat": np.arange(60.0, 35, -5), "lon": west + np.arange(0, 45, 5)})
    rng = np.random.default_rng(5)
    obs = observe(lat=rng.uniform(40, 60, 30), lon=west + np.r_[0, 40, rng.uniform(0, 40, 28)])
    predicted = brute.interpolated(ensemble, obs)
    ensemble = ensemble.assign_coords(lon=stored(ensemble.lon))
    obs["lon"] = (obs.lon + 180) % 360 - 180
    check_sphere(ensemble, obs, predicted, xl.GaspariCohn(half_width=400))
    away = observe(lat=[50, 50, 50, 61], lon=west + np.array([-1, 41, 200, 20]))
    assert set(predicted_mean(ensemble, away)[1]) == {"outside"}


def test_a_grid_that_stops_short_of_the_poles_covers_them():
    ensemble = random_ensemble({"lat": np.arange(-80.0, 81, 20), "lon": np.arange(0.0, 360, 30)})
    mean, _ = predicted_mean(ensemble, observe(lat=[85, -90], lon=[30, 60]))
    at = ensemble.mean("member").loc
    np.testing.assert_allclose(
        mean, [0.75 * at[80, 30] + 0.25 * at[80, 210], (at[-80, 60] + at[-80, 240]) / 2]
    )


def test_a_repeated_meridian():
    ensemble = random_ensemble(GLOBE)
    closed = xr.concat([ensemble, ensemble.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    obs = observe(lat=[10, 20, -40], lon=[355, 0, 7])
    check_sphere(closed, obs, brute.interpolated(closed, obs), xl.Window(3000))


def unit_vectors(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles(vectors):
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def polar_map(x, y):
    """The latitude and longitude of a gnomonic map's point. The pole is at the origin."""
    return angles(np.stack(np.broadcast_arrays(x, y, 1.0), axis=-1))


def polar_ensemble(x, y):
    lat, lon = polar_map(x, y[:, None])
    ensemble = random_ensemble({"j": np.arange(len(y)), "i": np.arange(len(x))})
    return ensemble.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))


def test_a_curvilinear_grid_over_the_pole():
    ensemble = polar_ensemble(np.linspace(-0.3, 0.2, 14), np.linspace(-0.2, 0.2, 11))
    j, i = np.random.default_rng(6).integers(0, 11, (2, 20))
    obs = observe(lat=ensemble.lat.values[j, i], lon=ensemble.lon.values[j, i] % 360)
    check_sphere(ensemble, obs, ensemble.values[:, j, i], xl.GaspariCohn(half_width=300))


@pytest.mark.parametrize("columns", [21, 400])
def test_a_curvilinear_grid_interpolates_a_plane_and_knows_its_edge(columns):
    x, y = np.linspace(-0.02, 0.02, columns), np.linspace(-0.02, 0.02, 21)
    ensemble = polar_ensemble(x, y)
    ensemble = ensemble.copy(data=np.add.outer(np.arange(6) - 2.5, 50 * x + 30 * y[:, None]))
    at = np.random.default_rng(7).uniform(-0.025, 0.025, (2, 600))
    lat, lon = polar_map(*at)
    mean, status = predicted_mean(ensemble, observe(lat=lat, lon=lon))
    inside, beyond = np.abs(at).max(axis=0) <= 0.02, np.abs(at).max(axis=0) > 0.0201
    assert set(status[inside]) == {"used"}
    assert set(status[beyond]) == {"outside"}
    np.testing.assert_allclose(mean[inside], (50 * at[0] + 30 * at[1])[inside], atol=1e-4)


def test_an_unstructured_globe():
    rng = np.random.default_rng(8)
    lat, lon = angles(rng.normal(size=(2000, 3)))
    ensemble = random_ensemble({"cell": np.arange(2000)})
    ensemble = ensemble.assign_coords(lat=("cell", lat), lon=("cell", lon))
    cells = rng.integers(0, 2000, 300)
    obs = observe(lat=lat[cells], lon=lon[cells] % 360)
    check_sphere(ensemble, obs, ensemble.values[:, cells], xl.Window(1500))

    # Between the cells, it is as accurate as the Delaunay triangulation, which is their hull.
    points, at = unit_vectors(lat, lon), angles(rng.normal(size=(1000, 3)))
    targets, faces = unit_vectors(*at), ConvexHull(points)
    face = faces.simplices[(targets @ faces.equations[:, :3].T / -faces.equations[:, 3]).argmax(1)]
    shares = np.linalg.solve(points[face].swapaxes(1, 2), targets[..., None])[..., 0]
    field, exact = (np.sin(3 * each[:, 0]) * each[:, 2] for each in (points, targets))
    delaunay = (shares * field[face]).sum(axis=1) / shares.sum(axis=1)
    smooth = ensemble.copy(data=np.add.outer(np.arange(6) - 2.5, field))
    mean, status = predicted_mean(smooth, observe(lat=at[0], lon=at[1]))
    assert set(status) == {"used"}
    assert np.std(mean - exact) < 1.1 * np.std(delaunay - exact)


@pytest.mark.parametrize(
    ("names", "attrs", "geometry"),
    [
        (("Latitude", "LON"), ({}, {}), None),
        (("a", "b"), ({"units": "degrees_north"}, {"units": "degree_E"}), None),
        (("a", "b"), ({"standard_name": "latitude"}, {"standard_name": "longitude"}), None),
        (("a", "b"), ({}, {}), xl.Sphere("a", "b")),
    ],
)
def test_latitude_and_longitude_by_any_name(names, attrs, geometry):
    ensemble, obs = random_ensemble(GLOBE), observe(lat=[3, 50], lon=[-5, 100])
    method = xl.LETKF(xl.Window(3000))
    renamed = ensemble.rename(lat=names[0], lon=names[1])
    for name, each in zip(names, attrs, strict=True):
        renamed[name].attrs.update(each)
    found = xl.analyze(renamed, obs.rename(lat="latitude"), method, geometry=geometry)
    np.testing.assert_array_equal(found, xl.analyze(ensemble, obs, method))


@pytest.fixture
def column():
    ensemble = random_ensemble({"p": [1000.0, 850, 500, 200], **GLOBE})
    rng = np.random.default_rng(9)
    places = {"lat": rng.uniform(-90, 90, 30), "lon": rng.uniform(0, 340, 30)}
    obs = observe(p=rng.uniform(200, 1000, 30), **places)
    near = brute.sphere_distance(ensemble, obs) <= 4000
    return ensemble, obs, brute.interpolated(ensemble, obs), near


def test_without_vertical_localization_a_column_shares_its_transform(column):
    ensemble, obs, predicted, near = column
    found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(4000)))
    assert_close(found, brute.analysis(ensemble, predicted, obs, near))


@pytest.mark.parametrize("horizontal", [xl.Window(4000), None])
@pytest.mark.parametrize("vertical", [xl.Window(200), xl.GaspariCohn(half_width=150)])
def test_vertical_weights_multiply_and_spare_a_surface_field(column, horizontal, vertical):
    ensemble, obs, predicted, near = column
    data = xr.Dataset({"u": ensemble, "surface": random_ensemble(GLOBE, seed=5)})
    found = xl.analyze(data, obs, xl.LETKF(horizontal, vertical={"p": vertical}))
    near = near if horizontal else xr.ones_like(near)
    weights = near * brute.taper(vertical, brute.gap(ensemble, obs, "p"))
    assert_close(found.u, brute.analysis(ensemble, predicted, obs, weights))
    assert_close(found.surface, brute.analysis(data.surface, predicted, obs, near))


def test_heights_that_follow_the_terrain_and_observations_without_one(column):
    ensemble, obs, predicted, near = column
    ensemble = ensemble.assign_coords(z=(1000 - ensemble.p) * 10 + 20 * abs(ensemble.lat))
    obs = obs.assign_coords(z=((1000 - obs.p) * 10).where(np.arange(30) % 3 > 0))
    found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(4000), vertical={"z": xl.Window(2000)}))
    weights = near & ~(brute.gap(ensemble, obs, "z") > 2000)
    assert_close(found, brute.analysis(ensemble, predicted, obs, weights))


def test_staggered_levels_need_one_height_under_both_names(column):
    ensemble, obs, predicted, near = column
    data = xr.Dataset({"u": ensemble, "w": random_ensemble({"half": [900.0, 300], **GLOBE})})
    method = {
        name: xl.LETKF(xl.Window(4000), vertical={level: xl.Window(200)})
        for name, level in (("u", "p"), ("w", "half"))
    }
    for unfit in (obs, obs.assign_coords(half=obs.p + 1)):
        with pytest.raises(ValueError, match="same height under each"):
            xl.analyze(data, unfit, method)
    obs = obs.assign_coords(half=obs.p)
    found = xl.analyze(data, obs, method)
    for name, level in (("u", "p"), ("w", "half")):
        weights = near & (brute.gap(data, obs, level) <= 200)
        assert_close(found[name], brute.analysis(data[name], predicted, obs, weights))


def test_a_parameter_on_a_coarser_plane_and_a_global_one():
    fine, coarse = np.arange(12.0), np.arange(1.5, 12, 4)
    data = xr.Dataset(
        {
            "u": random_ensemble({"y": fine, "x": fine}),
            "k": random_ensemble({"yc": coarse, "xc": coarse}, seed=2),
            "g": random_ensemble({}, seed=3),
        }
    )
    obs = observe(**dict(zip("xy", np.random.default_rng(1).uniform(0, 11, (2, 15)), strict=True)))
    geometry = {"u": xl.Cartesian(("x", "y")), "k": xl.Cartesian(("xc", "yc"))}
    found = xl.analyze(data, obs, xl.LETKF(xl.Window(4)), geometry=geometry)
    predicted, plane = brute.interpolated(data.u, obs), {"x": None, "y": None}
    for name, grid in (("u", data.u), ("k", data.k.rename(xc="x", yc="y"))):
        expected = brute.analysis(grid, predicted, obs, brute.flat_distance(grid, obs, plane) <= 4)
        np.testing.assert_allclose(found[name], expected, atol=1e-9)
    assert_close(found.g, brute.analysis(data.g, predicted, obs))


def test_both_of_two_grids_on_the_sphere_are_observed():
    coarse = random_ensemble({"lat": [-60.0, 0, 60], "lon": [-90.0, 0, 90, 180]}, seed=2)
    other = coarse.rename(lat="latitude", lon="longitude")
    data = xr.Dataset({"u": random_ensemble(GLOBE), "k": other})
    obs = observe(variable=["u", "k", "u", "k"], lat=[5, 10, -33, -50], lon=[7, 200, 300, 80])
    both = [brute.interpolated(each, obs, {"lon": 360}) for each in (data.u, coarse)]
    predicted = np.where(obs["variable"] == "u", *both)
    found = xl.analyze(data, obs, xl.LETKF(xl.Window(6000)))
    for name, grid in (("u", data.u), ("k", coarse)):
        expected = brute.analysis(grid, predicted, obs, brute.sphere_distance(grid, obs) <= 6000)
        np.testing.assert_allclose(found[name], expected, atol=1e-9)


@pytest.mark.parametrize("kind", [xl.Window, xl.GaspariCohn])
@pytest.mark.parametrize("dims", [("lat",), ("lon", "p", "lat")])
def test_a_radius_that_varies_in_space(column, kind, dims):
    ensemble = column[0]
    rng = np.random.default_rng(10)
    obs = observe(p=500.0, lat=rng.uniform(-90, 90, 600), lon=rng.uniform(0, 340, 600))
    shape = [ensemble.sizes[dim] for dim in dims]
    radius = xr.DataArray(rng.uniform(100, 3000, shape), {dim: ensemble[dim] for dim in dims}, dims)
    check_sphere(ensemble, obs, brute.interpolated(ensemble, obs), kind(radius))


PLANE = random_ensemble({"y": np.arange(4.0), "x": np.arange(5.0)})
FLAT = xl.Cartesian(("x", "y"))


@pytest.mark.parametrize(
    ("ensemble", "geometry", "cause"),
    [
        (PLANE, None, "Pass geometry="),
        (PLANE, "cartesian", "must be a Ring"),
        (PLANE, xl.Cartesian(("x", "z")), "lacks the geometry's coordinate 'z'"),
        (PLANE, xl.Sphere(), "Pass geometry="),
        (PLANE, {"v": FLAT}, "unknown variable 'v'"),
        (PLANE, xl.Cartesian(("x", "y"), 2.0), "shorter than the extent"),
        (PLANE.assign_coords(x=[0, 1, 1, 2, 3]), FLAT, "repeats a value"),
        (PLANE.assign_coords(x=[0, 1, np.nan, 2, 3]), FLAT, "finite numbers"),
        (PLANE.assign_coords(x=list("abcde")), FLAT, "finite numbers"),
        (PLANE.assign_coords(x=PLANE.x.assign_attrs(units="m")), FLAT, "'km'.*'m'"),
        (PLANE.assign_coords(x=PLANE.x * 50), xl.Sphere("x", "y"), "swapped"),
        (PLANE.rename(x="east"), xl.Cartesian(("east", "y")), "no position 'east'"),
        (PLANE.expand_dims(z=[1, 2]), FLAT, "no position 'z'"),
    ],
)
def test_a_geometry_that_does_not_fit_names_its_cause(ensemble, geometry, cause):
    obs = observe(x=[1.0], y=[1.0])
    obs.x.attrs["units"] = "km"
    with pytest.raises(ValueError, match=cause):
        xl.analyze(ensemble, obs, xl.LETKF(xl.Window(1)), geometry=geometry)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((tuple("wxyz"),), "one to three"),
        ((("x", "x"),), "different"),
        ((("x", "y"), {"z": 1}), "unknown 'z'"),
        ((("x", "y"), [1]), "1 periods"),
        (("x", -1), "positive"),
    ],
)
def test_a_bad_cartesian_names_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        xl.Cartesian(*arguments)
