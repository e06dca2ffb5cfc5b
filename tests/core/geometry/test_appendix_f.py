"""CF's grid mappings, against the formulas for the sphere in Snyder (1987), written out here."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from numpy import arccos, arctan, arctan2, arctanh, cos, degrees, log, pi, radians, sin, sqrt, tan

import xletkf as xl
from xletkf.core.geometry import grid_of
from xletkf.core.geometry.metadata import Metadata
from xletkf.core.geometry.positions import locate

R, HEIGHT, LAT, LON = 6371e3, 35786e3, 52.0, 14.0
P, L = radians(LAT), radians(LON - 10)  # every mapping here has its origin at 10 degrees east
LON0, LAT0 = {"longitude_of_projection_origin": 10.0}, {"latitude_of_projection_origin": 45.0}
MERIDIAN, P0 = {"longitude_of_central_meridian": 10.0}, radians(45)


def albers(*parallels):
    first, second = radians([parallels[0], parallels[-1]])
    n = (sin(first) + sin(second)) / 2
    rho, rho0 = (R * sqrt(cos(first) ** 2 + 2 * n * (sin(first) - sin(p))) / n for p in (P, P0))
    return rho * sin(n * L), rho0 - rho * cos(n * L)


def lambert(*parallels):
    first, second, t = *radians([parallels[0], parallels[-1]]), lambda p: tan(pi / 4 + p / 2)
    n = sin(first) if first == second else log(cos(first) / cos(second)) / log(t(second) / t(first))
    rho, rho0 = (R * cos(first) * (t(first) / t(p)) ** n / n for p in (P, P0))
    return rho * sin(n * L), rho0 - rho * cos(n * L)


def azimuthal(scale):
    c = sin(P0) * sin(P) + cos(P0) * cos(P) * cos(L)
    return R * scale(c) * np.array([cos(P) * sin(L), cos(P0) * sin(P) - sin(P0) * cos(P) * cos(L)])


def polar(k, pole=1):
    rho = 2 * R * k * tan(pi / 4 - P / 2)
    return rho * sin(L), -pole * rho * cos(L)


def seen_from_space(sweep):
    ahead, east, north = HEIGHT + R - R * cos(P) * cos(L), R * cos(P) * sin(L), R * sin(P)
    if sweep == "x":
        return arctan(east / np.hypot(north, ahead)), arctan(north / ahead)
    return arctan(east / ahead), arctan(north / np.hypot(east, ahead))


def oblique(azimuth, k):
    """Mercator's, with the central line for its equator, and y along that line."""
    east, north = azimuthal(lambda c: 1 / R)
    up, a = sin(P0) * sin(P) + cos(P0) * cos(P) * cos(L), radians(azimuth)
    along, across = east * sin(a) + north * cos(a), east * cos(a) - north * sin(a)
    return R * k * arctanh(across), R * k * arctan2(along, up)


def cylinder(k, north):
    return R * k * L, R * north


SCALE, PARALLEL, C30 = "scale_factor_at_projection_origin", "standard_parallel", cos(pi / 6)
POLE, AT_70 = {"latitude_of_projection_origin": 90.0}, (1 + sin(radians(70))) / 2
OLD = {"straight_vertical_longitude_from_pole": 10.0}
TRANSVERSE = R * 0.9996 * np.array([arctanh(cos(P) * sin(L)), arctan(tan(P) / cos(L)) - P0])
ABOVE = {"perspective_point_height": HEIGHT}
APPENDIX_F = [
    ("albers_conical_equal_area", {PARALLEL: [30, 60], **MERIDIAN, **LAT0}, albers(30, 60)),
    ("albers_conical_equal_area", {PARALLEL: 50, **MERIDIAN, **LAT0}, albers(50)),
    ("azimuthal_equidistant", LON0 | LAT0, azimuthal(lambda c: arccos(c) / sqrt(1 - c**2))),
    ("lambert_azimuthal_equal_area", LON0 | LAT0, azimuthal(lambda c: sqrt(2 / (1 + c)))),
    ("lambert_conformal_conic", {PARALLEL: [30, 60], **MERIDIAN, **LAT0}, lambert(30, 60)),
    ("lambert_conformal_conic", {PARALLEL: "30.0 60.0", **LON0, **LAT0}, lambert(30, 60)),
    ("lambert_conformal_conic", {PARALLEL: 45, **MERIDIAN, **LAT0}, lambert(45)),
    ("lambert_conformal_conic", {PARALLEL: np.array([55.0]), **MERIDIAN, **LAT0}, lambert(55)),
    ("lambert_cylindrical_equal_area", {PARALLEL: 30, **MERIDIAN}, cylinder(C30, sin(P) / C30)),
    ("lambert_cylindrical_equal_area", {SCALE: 0.9, **MERIDIAN}, cylinder(0.9, sin(P) / 0.9)),
    ("mercator", {PARALLEL: 30, **LON0}, cylinder(C30, C30 * arctanh(sin(P)))),
    ("mercator", {PARALLEL: 30, SCALE: 1, **LON0}, cylinder(C30, C30 * arctanh(sin(P)))),
    ("mercator", {SCALE: 0.9, **LON0}, cylinder(0.9, 0.9 * arctanh(sin(P)))),
    (
        "oblique_mercator",
        {"azimuth_of_central_line": 30, SCALE: 0.99} | LON0 | LAT0,
        oblique(30, 0.99),
    ),
    ("orthographic", LON0 | LAT0, azimuthal(lambda c: 1)),
    ("polar_stereographic", {PARALLEL: 70} | POLE | LON0, polar(AT_70)),
    ("polar_stereographic", {PARALLEL: 70} | POLE | OLD, polar(AT_70)),
    ("polar_stereographic", {SCALE: 0.994} | POLE | LON0, polar(0.994)),
    (
        "polar_stereographic",
        {PARALLEL: -70, "latitude_of_projection_origin": -90} | LON0,
        polar(AT_70, -1),
    ),
    (
        "polar_stereographic",
        {PARALLEL: 70, "latitude_of_projection_origin": -90} | OLD,
        polar(AT_70, -1),
    ),
    ("sinusoidal", LON0, cylinder(cos(P), P)),
    ("sinusoidal", MERIDIAN, cylinder(cos(P), P)),
    ("stereographic", {SCALE: 0.99} | LON0 | LAT0, azimuthal(lambda c: 1.98 / (1 + c))),
    (
        "transverse_mercator",
        {"scale_factor_at_central_meridian": 0.9996} | MERIDIAN | LAT0,
        TRANSVERSE,
    ),
    ("transverse_mercator", {SCALE: 0.9996} | LON0 | LAT0, TRANSVERSE),
    (
        "vertical_perspective",
        ABOVE | LON0 | LAT0,
        azimuthal(lambda c: HEIGHT / (HEIGHT + R - R * c)),
    ),
]


def mapped(attrs, x, y, units="m", step=1.0, names="projection_{}_coordinate"):
    """A field whose middle point lies at x and y."""
    axes = {
        axis: (
            axis,
            at + step * np.arange(-1, 2),
            {"standard_name": names.format(axis), "units": units},
        )
        for axis, at in (("x", x), ("y", y))
    }
    coords = axes | {"crs": ((), 0, attrs)}
    return xr.DataArray(np.zeros((3, 3)), coords, ("y", "x"), "u", {"grid_mapping": "crs"})


def middle(field):
    return tuple(each.values[1, 1] for each in grid_of(field, None).coordinates)


@pytest.mark.parametrize(("name", "attrs", "at"), APPENDIX_F, ids=[row[0] for row in APPENDIX_F])
def test_each_mapping_in_m_and_km(name, attrs, at):
    attrs = attrs | {"grid_mapping_name": name, "earth_radius": R}
    true = (-LAT if attrs.get("latitude_of_projection_origin") == -90 else LAT, LON)
    assert middle(mapped(attrs, *at)) == pytest.approx(true, abs=1e-6)
    shifted = attrs | {"false_easting": 400.0, "false_northing": -100.0}
    in_km = mapped(shifted, at[0] / 1e3 + 400, at[1] / 1e3 - 100, "km")
    assert middle(in_km) == pytest.approx(true, abs=1e-6)


@pytest.mark.parametrize(
    ("axis", "sweep"), [({"sweep_angle_axis": "X"}, "x"), ({"fixed_angle_axis": "x"}, "y")]
)
@pytest.mark.parametrize(("units", "size"), [("rad", 1), ("microradian", 1e6), ("m", HEIGHT)])
def test_a_geostationary_view(axis, sweep, units, size):
    attrs = {"grid_mapping_name": "geostationary", "earth_radius": R, "false_easting": 0.01 * size}
    x, y = size * (np.array(seen_from_space(sweep)) + np.array([0.01, 0]))
    field = mapped(
        attrs | axis | ABOVE | LON0, x, y, units, 1e-4 * size, "projection_{}_angular_coordinate"
    )
    assert middle(field.rename(x="a", y="b")) == pytest.approx((LAT, LON), abs=1e-6)


SINUSOIDAL = {"grid_mapping_name": "sinusoidal", **LON0}


@pytest.mark.parametrize(
    "attrs",
    [
        SINUSOIDAL | {"semi_major_axis": R},
        SINUSOIDAL | {"semi_major_axis": R, "inverse_flattening": 0},
        SINUSOIDAL | {"semi_major_axis": R, "semi_minor_axis": R},
        SINUSOIDAL | {"earth_radius": R / 1e3},
        SINUSOIDAL | {"proj4": f"+proj=sinu +lon_0=10 +R={R}"},
        {
            "grid_mapping_name": "Unknown projected",
            "wkt": "",
            "proj4": f"+proj=sinu +lon_0=10 +R={R}",
        },
        SINUSOIDAL
        | {
            "earth_radius": R,
            "longitude_of_prime_meridian": 3,
            "longitude_of_projection_origin": 7,
        },
    ],
)
def test_each_way_to_state_the_earth(attrs):
    field = mapped(attrs, *cylinder(cos(P), P)).assign_attrs(grid_mapping="wgs: lat lon crs: x y")
    assert middle(field) == pytest.approx((LAT, LON), abs=1e-6)


def test_a_rotated_pole_with_a_turned_meridian():
    attrs = {"grid_mapping_name": "rotated_latitude_longitude", "north_pole_grid_longitude": 20}
    attrs |= {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    field = mapped(attrs, 20.0, 2.0, "degrees")  # on the meridian through both poles
    field.x.attrs["standard_name"], field.y.attrs["standard_name"] = (
        "grid_longitude",
        "grid_latitude",
    )
    assert middle(field) == pytest.approx((52, 10), abs=1e-6)


def test_a_false_easting_that_can_only_be_in_metres():
    x, y = cylinder(cos(P), P)
    field = mapped(
        SINUSOIDAL | {"earth_radius": R, "false_easting": 4e5}, x / 1e3 + 400, y / 1e3, "km"
    )
    with pytest.warns(xl.XletkfWarning, match="read as metres"):
        assert middle(field) == pytest.approx((LAT, LON), abs=1e-6)


def test_a_mapping_that_disagrees_with_the_files_positions():
    field = mapped(SINUSOIDAL | {"earth_radius": R}, *cylinder(cos(P), P), step=1e4)
    lat, lon = grid_of(field, None).coordinates
    assert middle(field.assign_coords(lat=lat, lon=lon)) == pytest.approx((LAT, LON))
    with pytest.warns(xl.XletkfWarning, match="'crs' puts the points of 'u' 111 km from where lat"):
        assert middle(field.assign_coords(lat=lat + 1, lon=lon)) == pytest.approx((LAT + 1, LON))


def cells(kind, index, others=None, **attrs):
    coords = {"cell": ("cell", index, {"standard_name": f"{kind}_index"}), **(others or {})}
    coords["crs"] = ((), 0, {"grid_mapping_name": kind, **attrs})
    data = xr.Dataset({"u": ("cell", np.zeros(len(index)), {"grid_mapping": "crs"})}, coords)
    return np.array([each.values for each in locate(Metadata(data, None), "u", None).coordinates])


def healpix_rings(side):
    """Equations 4 to 9 of Gorski et al. (2005), ring by ring."""
    for ring in range(1, 4 * side):
        i = min(ring, 4 * side - ring)
        z = 1 - i**2 / (3 * side**2) if i < side else 4 / 3 - 2 * i / (3 * side)
        count, shift = 4 * min(i, side), 0.5 if i < side or (ring - side) % 2 == 0 else 0
        for j in range(count):
            yield degrees(np.arcsin(z)) * np.sign(2 * side - ring), 360 * (j + shift) / count


def test_healpix_in_each_scheme():
    true, index = np.array(list(healpix_rings(4))).T, np.arange(192)
    np.testing.assert_allclose(
        cells("healpix", index, indexing_scheme="ring", refinement_level=2), true, atol=1e-9
    )
    nested = cells("healpix", index, indexing_scheme="nested", refinement_level=2)
    np.testing.assert_allclose(
        nested[:, np.lexsort((nested[1], -nested[0].round(6)))], true, atol=1e-9
    )
    # Of the four children of a cell, the first lies south, and then come east, west and north.
    lat, lon = nested[:, :4]
    assert lat[0] < lat[1] == lat[2] < lat[3]
    assert lon[2] < lon[0] == 45 < lon[1]
    parents = cells("healpix", index[:48], indexing_scheme="nested", refinement_level=1)
    assert brute.great_circle(*np.repeat(parents, 4, axis=1), *nested).max() < 1500
    for scheme, numbers in (("nuniq", index + 4**3), ("zuniq", (2 * index + 1) * 4**27)):
        np.testing.assert_allclose(cells("healpix", numbers, indexing_scheme=scheme), nested)
    wgs84 = {"refinement_level": 0, "inverse_flattening": 298.257223563}
    first = cells("healpix", index[:12], indexing_scheme="ring", **wgs84)[:, 0]
    assert first == pytest.approx((41.938, 45), abs=1e-3)  # as the appendix says


@pytest.mark.parametrize(
    ("key", "counts"),
    [("points_per_latitude", [4, 8, 8, 4]), ("accumulated_points_per_latitude", [4, 12, 20, 24])],
)
def test_a_reduced_gaussian_grid(key, counts):
    rows = {"lat": ("lat", [59.4, 19.9, -19.9, -59.4]), "pl": ("lat", counts)}
    attrs = {key: "pl", "latitude_dimension": "lat", "longitude_of_first_meridian": 5}
    found = cells("reduced_gaussian", [0, 3, 4, 13, 23], rows, **attrs)
    np.testing.assert_allclose(found, [[59.4, 59.4, 19.9, -19.9, -59.4], [5, 275, 5, 50, 275]])


def test_the_edge_of_a_list_of_points_has_no_slivers():
    lon, lat = (
        e.ravel().astype("f4") for e in np.meshgrid(np.arange(30) / 120, 51 + np.arange(6) / 120)
    )
    field = xr.DataArray(np.sin(200.0 * lon), {"lat": ("n", lat), "lon": ("n", lon)}, "n")
    corners = grid_of(field, None).interpolate([each.astype(float).round(6) for each in (lat, lon)])
    read = (field.values[corners.index["n"]] * corners.weight).sum(axis=1)
    np.testing.assert_allclose(read, field, atol=1e-3)
