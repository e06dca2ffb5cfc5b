"""Where a variable lies. Each field holds its own true latitude, so a wrong place shows."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
LAT, LON = np.meshgrid(np.arange(60.0, 66), np.arange(0.0, 8), indexing="ij")
YX, OFFSETS = ("y", "x"), xr.Variable("member", [-1.0, 0, 1])


def field(values, dims=YX, **attrs):
    variable = OFFSETS + xr.Variable(dims, values)
    variable.attrs = attrs
    return variable


def check(data, true_lat, true_lon, lat, lon, radius=150, tolerance=1e-2, **settings):
    obs = brute.observe(lat=[lat], lon=[lon]).assign(value=("obs", [lat + 1.0]))
    method = {"u": xl.LETKF(xl.Window(radius))}
    found, report = xl.analyze(data, obs, method, return_report=True, **settings)
    assert report.innovation.item() == pytest.approx(1, abs=tolerance)
    near = brute.great_circle(true_lat, true_lon, lat, lon) <= radius
    np.testing.assert_array_equal((abs(found.u - data.u) > 0).any("member"), near)


def cice(**attrs):
    centres = {"TLAT": (YX, LAT - 0.5, NORTH), "TLON": (YX, LON - 0.5, EAST)}
    corners = {"ULAT": (YX, LAT, NORTH), "ULON": (YX, LON, EAST)}
    return xr.Dataset({"u": field(LAT, **attrs)}, centres | corners)


def test_the_coordinates_attribute_chooses_among_positions():
    check(cice(coordinates="ULON ULAT"), LAT, LON, 62.4, 3.3)


def test_true_positions_win_over_nominal_axes():
    axes = {"y": ("y", LAT[:, 0] - 20, NORTH), "x": ("x", LON[0], EAST)}
    data = xr.Dataset({"u": field(LAT), "geolat": (YX, LAT), "geolon": (YX, LON)}, axes)
    check(data, LAT, LON, 62.4, 3.3)


@pytest.mark.parametrize(
    ("names", "attrs"), [(("latCell", "lonCell"), {}), (("clat", "clon"), {"units": "radian"})]
)
@pytest.mark.parametrize("named", [False, True])
def test_radians(names, attrs, named):
    angles = (("n", np.radians(each.ravel()), attrs) for each in (LAT, LON))
    data = xr.Dataset({"u": field(LAT.ravel(), "n"), **dict(zip(names, angles, strict=True))})
    geometry = xl.Sphere(*names) if named else None
    check(data, LAT.ravel(), LON.ravel(), 62.4, 3.3, geometry=geometry)


def test_positions_that_concatenation_gave_members():
    one = xr.Dataset({"u": (YX, LAT), "lat": (YX, LAT), "lon": (YX, LON), "wet": (YX, LAT > 0)})
    data = xr.concat([one.assign(u=one.u + each) for each in (-1, 1)], "member", data_vars="all")
    check(data, LAT, LON, 62.4, 3.3)
    found = xl.analyze(data, brute.observe(lat=[62], lon=[3]), xl.LETKF(xl.Window(100), 2))
    xr.testing.assert_identical(found.drop_vars("u"), data.drop_vars("u"))


def unrotate(lat, lon, pole_lat, pole_lon):
    """Two turns of the unit vector: about y to tilt the pole, and about z to its longitude."""
    lat, lon, tilt = np.radians(lat), np.radians(lon), np.radians(90 - pole_lat)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    return np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x)) + pole_lon - 180


def rotated(pole_lat=40.0, pole_lon=190.0, first=-5):
    axes = np.arange(-4.0, 5), np.arange(first, first + 11.0)
    lat, lon = unrotate(*np.meshgrid(*axes, indexing="ij"), pole_lat, pole_lon)
    pole = {"grid_north_pole_latitude": pole_lat, "grid_north_pole_longitude": pole_lon}
    pole["grid_mapping_name"] = "rotated_latitude_longitude"
    variables = {"u": field(lat, ("rlat", "rlon"), grid_mapping="pole"), "pole": ((), 0, pole)}
    return xr.Dataset(variables, dict(zip(("rlat", "rlon"), axes, strict=True))), lat, lon


@given(st.integers(20, 80), st.integers(-180, 360), st.sampled_from([-5, 355]), st.booleans())
def test_a_rotated_pole(pole_lat, pole_lon, first, named):
    data, lat, lon = rotated(float(pole_lat), float(pole_lon), first)
    geometry = xl.Sphere("rlat", "rlon") if named else None
    check(data, lat, lon, *unrotate(1.3, 2.4, pole_lat, pole_lon), geometry=geometry)


def test_an_observation_at_the_rotated_numbers_is_outside():
    obs, method = brute.observe(lat=[2], lon=[2]), xl.LETKF(xl.Window(150))
    assert xl.analyze(rotated()[0], obs, method, return_report=True)[1].status == "outside"


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
def test_a_polar_stereographic_grid(units, metres):
    y, x = np.meshgrid(np.arange(-20, -12) * 1e5, np.arange(-4, 6) * 1e5, indexing="ij")
    lat = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * 6371e3)))
    lon = np.degrees(np.arctan2(x, -y)) - 45
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
        "earth_radius": 6371e3,
    }
    axes = {n: (n, v / metres, {"units": units}) for n, v in (("y", y[:, 0]), ("x", x[0]))}
    data = xr.Dataset({"u": field(lat, grid_mapping="crs"), "crs": ((), 0, mapping)}, axes)
    check(data, lat, lon, 75.2, -41.0, radius=230)


def test_a_grid_file_with_other_names_for_the_dimensions():
    grid = xr.Dataset({"lat": (("time", "nj", "ni"), [LAT]), "lon": (("time", "nj", "ni"), [LON])})
    check(xr.Dataset({"u": field(LAT)}), LAT, LON, 62.4, 3.3, grid=grid)


@pytest.mark.parametrize("blank", [np.nan, 1e20, 0.0, -1.0])
def test_land_needs_no_position(blank):
    land = (LAT < 63) & (LON < 4)
    coords = {name: (YX, np.where(land, blank, v)) for name, v in (("lat", LAT), ("lon", LON))}
    data = xr.Dataset({"u": field(np.where(land, np.nan, LAT))}, coords)
    check(data, np.where(land, np.nan, LAT), LON, 63.4, 4.3)
    with pytest.raises(ValueError, match="'u' has data without a place"):
        check(data.assign(u=field(LAT)), LAT, LON, 63.4, 4.3)


def plain(**attrs):
    return xr.Dataset(
        {"u": field(LAT, **attrs)}, {"y": ("y", LAT[:, 0], NORTH), "x": ("x", LON[0], EAST)}
    )


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        (cice().rename(TLAT="lat_a", TLON="lon_a", ULAT="lat_b", ULON="lon_b"), {}, "lat_a.*lat_b"),
        (plain(coordinates="geolon_t geolat_t"), {}, "geolon_t and geolat_t.*absent"),
        (plain(), {"geometry": xl.Sphere("mesh_lat", "mesh_lon")}, "'mesh_lat'"),
        (
            plain().assign_coords(lat=(YX, 0 * LAT), lon=(YX, 0 * LAT)),
            {},
            "'lat' and 'lon'.*collapsed",
        ),
        (plain().assign_coords(lat=(YX, 0 * LAT + 5), lon=(YX, LON)), {}, "collapsed"),
        (rotated()[0].drop_vars("pole"), {}, "names 'pole', which is absent"),
        (rotated()[0].drop_attrs(), {}, "rotated axes rlat and rlon"),
        (rotated()[0].rename(rlat="lat", rlon="lon"), {}, "claim to be geographic"),
        (plain(), {"grid": xr.Dataset({"tmask": (YX, LAT[1:])})}, "5 points along 'y'"),
        (plain(), {"grid": xr.Dataset({"tmask": (YX, LAT)}, {"y": LAT[::-1, 0]})}, "labels"),
        (cice(), {"grid": xr.Dataset({"TLAT": (YX, LAT - 9)})}, "'TLAT' of the grid differs"),
    ],
)
def test_what_cannot_be_placed_is_refused_by_name(data, settings, cause):
    with pytest.raises(ValueError, match=cause):
        check(data, LAT, LON, 62, 3, **settings)


def test_observations_by_site_keep_the_ring_beside_latitudes():
    data = brute.random_ensemble({"site": np.arange(8)}).to_dataset()
    obs, method = brute.observe(site=[2.5]), xl.LETKF(xl.Window(2))
    found = xl.analyze(data.assign(lat=("site", LON[0]), lon=("site", LON[0])), obs, method)
    xr.testing.assert_identical(found.u, xl.analyze(data, obs, method).u)


def test_crocos_mask_has_1_for_water_whatever_its_standard_name():
    data = plain().assign(mask_rho=(YX, LON < 5, {"standard_name": "land_binary_mask"}))
    found = xl.analyze(data, brute.observe(lat=[62], lon=[3]), {"u": xl.LETKF()})
    np.testing.assert_array_equal((found.u != data.u).any("member"), LON < 5)


def test_degrees_are_no_row_numbers():
    obs = brute.observe(lat=[2.0], lon=[3.0])
    obs.lat.attrs, obs.lon.attrs = NORTH, EAST
    with pytest.raises(ValueError, match="no position 'lat'"):
        xl.analyze(xr.Dataset({"u": field(LAT, ("lat", "lon"))}), obs, xl.LETKF())
