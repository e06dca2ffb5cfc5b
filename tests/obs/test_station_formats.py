"""ISD, ISMN and ICARTT; positions above a table; and what is either used or named."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.txt", **keywords):
        if isinstance(content, str):
            (tmp_path / name).write_text(content, encoding="utf-8")
        else:
            content.to_netcdf(tmp_path / name)
        return xl.read_observations(tmp_path / name, error_std=1, **keywords)

    return read


ISD_CSV = """"STATION","DATE","LATITUDE","LONGITUDE","REPORT_TYPE","WND","TMP","SLP"
"01234099999","2020-06-01T00:50:00","-30.25","150.5","FM-12","050,1,N,0031,1","+0260,1","10132,1"
"01234099999","2020-06-01T01:50:00","-30.25","150.5","FM-12","999,9,C,0000,1","-0015,A","99999,9"
"01234099999","2020-06-01T02:50:00","-30.25","150.5","FM-12","999,9,9,9999,9","+0900,3","99999,9"
"""
ISD_RECORDS = "".join(
    f"0000012340999992020060{when}4-30250+150500FM-12+004599999V020{wind}99999999999999999{rest}\n"
    for when, wind, rest in [
        ("10050", "0501N00311", "+02601+99999101321ADDAA1"),
        ("10150", "9999C00001", "-0015A+99999999999"),
        ("10250", "9999999999", "+09003+99999999999"),
    ]
)


@pytest.mark.parametrize("content", [ISD_CSV, ISD_RECORDS])
def test_isd(read, content):
    obs = read(content)
    assert obs.value.values.tolist() == [26, -1.5, 1013.2, 50, 3.1, 0]
    assert obs["variable"].values[[0, 2, 3, 4]].tolist() == [
        "TMP",
        "SLP",
        "wind_direction",
        "wind_speed",
    ]
    assert obs.units.values[[0, 2, 4]].tolist() == ["degC", "hPa", "m s-1"]
    assert (obs.latitude[0], obs.longitude[0], obs.dropped_quality) == (-30.25, 150.5, 1)
    assert obs.time[1] == np.datetime64("2020-06-01T01:50")
    assert read(content, value="TMP", quality="all").value.values.tolist() == [26, -1.5, 90]


def test_a_damaged_isd_cell_is_named(read):
    with pytest.raises(ValueError, match="'TMP' has '-15' on line 3"):
        read(ISD_CSV.replace("-0015,A", "-15"))


SITE = "NET  NET  Meadow   43.15000  -2.95670  112.00  0.00  0.10"
SERIES = [
    ("2007/01/13 01:00", "0.2140 G M"),
    ("2007/01/13 02:00", "0.9 C02,D01 M"),
    ("2007/01/13 03:00", "0.2200 U"),
]


@pytest.mark.parametrize(
    "content",
    [
        f"{SITE} Probe\r" + "".join(f"{when}   {value}\r" for when, value in SERIES),
        "".join(f"{when} {when} {SITE} {value}\n" for when, value in SERIES),
    ],
)
def test_ismn(read, content):
    obs = read(content, "NET_NET_Meadow_sm_0.000000_0.100000_Probe_20070101_20070131.stm")
    assert (obs.value.values.tolist(), obs.value.units) == ([0.214, 0.22], "m3 m-3")
    assert (obs.latitude[0], obs.longitude[0], obs.depth[0]) == (43.15, -2.9567, 0.05)
    assert (obs["variable"][0], obs.time[1]) == ("soil_moisture", np.datetime64("2007-01-13T03"))
    assert "depth" not in read(content, "NET_NET_Meadow_ta_-2.000000_-2.000000_Probe.stm").coords
    with pytest.raises(ValueError, match="no whole ISMN row"):
        read(content[:-9])


ICARTT = """20, 1001
An investigator
An institute
An instrument
A campaign
1, 1
2019, 08, 02, 2020, 01, 12
0
Time_Start, seconds, from 0 UTC
3
1, 1, 0.1
-9999, -9999, -99999
G_LAT, degrees
G_LONG, degrees
O3, ppbv, ozone
0
3
LOCATION: In the columns
LLOD_FLAG: -8888
Time_Start, G_LAT, G_LONG, O3
86300, 45.5, -116.25, 412
86500, 45.6, -116.5, 430
86500, 45.7, -116.5, -8888
86500, 45.8, -116.5, -99999
"""


@pytest.mark.parametrize(
    "content", [ICARTT, ICARTT.replace("\n86", "\n  86").replace("0, 45", "0 45")]
)
def test_icartt(read, content):
    obs = read(content, value="O3")
    np.testing.assert_allclose(obs.value, [41.2, 43])
    assert (obs.value.units, obs.lat[1], obs.lon[1], obs.dropped_missing) == (
        "ppbv",
        45.6,
        -116.5,
        2,
    )
    assert obs.time[1] == np.datetime64("2019-08-03T00:01:40")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1001", "2110", "index 2110"),
        ("1, 1, 0.1", "1, 1", "damaged"),
        (", 430", "", "Line 22 has 3"),
    ],
)
def test_a_damaged_icartt_file_is_named(read, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read(ICARTT.replace(old, new), value="O3")


@pytest.mark.parametrize(
    "title",
    [
        "# Latitude: 52.5\n# Longitude: -3.25",
        "Station Moor, lat=52.5, lon=-3.25, 80 m",
        "Latitude,52.5\nLongitude,-3.25",
        "Lat;52,5\nLong;-3,25",
        "Position: Lat 52°30'N Lon 3°15'W",
        "Latitude 52 30 00 N\nLongitude 003 15 00 W",
        "Latitude (deg N): 52.5\nLongitude (deg W): 3.25",
        "Latitude: 52.5 degrees north, Longitude: 3.25 degrees west",
        "Source,Latitude,Longitude,Elevation\nMast,52.5,-3.25,80\n",
    ],
)
def test_a_position_above_the_table(read, title):
    obs = read(f"{title}\ntime,t\n2020-01-01 00:00,1\n2020-01-01 01:00,2\n")
    assert (obs.latitude.values.tolist(), obs.longitude[0]) == ([52.5] * 2, -3.25)


def test_two_positions_above_the_table_are_not_chosen_from(read):
    with pytest.warns(xl.XletkfWarning, match="several latitudes"):
        obs = read("# from lat 1, lon 2\n# to lat 3, lon 4\ntime,t\n2020-01-01 00:00,1\n")
    assert "latitude" not in obs.coords


@pytest.mark.parametrize(
    ("content", "hour"),
    [
        ("day hms x v\n20200801 0300 1 4\n20200801 0900 2 7\n", 3),
        ("year,month,day,hhmm,v\n2020,8,1,30,4\n2020,8,1,45,7\n", 0),
        ("DATUM;TIJD (MET/CET);v\n21-01-2022;00:00:00;43\n", 23),
    ],
)
def test_clocks_and_zones_are_used(read, content, hour):
    assert read(content, value="v").time.dt.hour[0] == hour


@pytest.mark.parametrize(
    ("header", "cells", "named"),
    [
        ("quality_flag", (0, 4), "'quality_flag' looks like a flag"),
        ("v_qualifier", ("A", "P"), "'v_qualifier' looks like a flag"),
        ("tz_offset_hours", (2, 2), "tz_offset_hours.*timezone="),
        ("GPS_Alt", (100, 900), "no vertical position, though 'GPS_Alt'"),
        ("Tiefe (m)", (1, 9), "no vertical position, though 'Tiefe'"),
    ],
)
def test_what_looks_important_and_is_not_used_is_named(read, header, cells, named):
    rows = "".join(f"2020-01-01 0{i}:00,{i},{cell}\n" for i, cell in enumerate(cells))
    with pytest.warns(xl.XletkfWarning, match=named):
        read(f"time,v,{header}\n{rows}", value="v")


def test_other_quantities_and_their_flags_draw_no_warning(read):
    header = "time,v,wave_height,snow_depth,snow_depth_qc,air_quality_index,qc"
    obs = read(
        f"{header}\n2020-01-01 00:00,1,2,3,0,20,1\n2020-01-01 01:00,2,3,4,1,30,1\n", value="v"
    )
    assert obs.sizes["obs"] == 2


def test_a_zone_that_changes_with_the_season_is_asked_for(read):
    with pytest.raises(ValueError, match=r"CET/CEST.*timezone="):
        read("time (CET/CEST),v\n2022-07-21 00:00,43\n")


def test_arms_flags_are_bits(read):
    flags = {"long_name": "Quality check results on field: v"}
    data = xr.Dataset({"v": ("x", [1.0, 2, 3, 4]), "qc_v": ("x", [0, 1, 2, 3], flags)})
    assessed = data.assign_attrs(qc_bit_1_assessment="Bad", qc_bit_2_assessment="Indeterminate")
    assert read(assessed, "a.nc").value.values.tolist() == [1, 3]
    with pytest.warns(xl.XletkfWarning, match="'qc_v' does not say which of its tests"):
        assert read(data, "b.nc").value.values.tolist() == [1]


def test_a_profilers_heights_are_not_its_level_numbers(read):
    heights = (
        ("record", "level"),
        [[500.0, 750]],
        {"units": "m", "long_name": "Height above station"},
    )
    data = xr.Dataset({"u": (("record", "level"), [[4.0, 9]]), "levels": heights})
    with pytest.warns(xl.XletkfWarning, match="no vertical position, though 'levels?'"):
        assert read(data, "a.nc", value="u").level.values.tolist() == [500, 750]


@pytest.mark.parametrize(
    ("attrs", "stored"),
    [({"positive": "up"}, -20.0), ({"positive": "down"}, 20.0), ({"positive": "down"}, -20.0)],
)
def test_the_sign_of_a_depth(read, attrs, stored, recwarn):
    z = ("n", [stored], attrs | {"standard_name": "depth", "units": "m"})
    assert read(xr.Dataset({"v": ("n", [1.0])}, {"z": z}), "a.nc").depth.item() == 20
    contradicts = (attrs["positive"] == "down") == (stored < 0)
    assert any("positive='down'" in str(each.message) for each in recwarn) == contradicts


@pytest.mark.parametrize(
    ("kind", "stored", "name", "expected"),
    [
        ("FLOAT_TEMPERATURE", 30, "depth", 30),
        ("ARGO_SALINITY", -30, "depth", 30),
        ("XCTD_TEMPERATURE", 30, "depth", 30),
        ("BATS_NITRATE", -30, "depth", 30),
        ("SATELLITE_BLENDED_SST", -1, "depth", 1),
        ("SOIL_MOISTURE", 0.1, "depth", 0.1),
        ("TEMPERATURE", 30, "depth", 30),
        ("TEMPERATURE", 3e5, "height", 3e5),
        ("RADIOSONDE_TEMPERATURE", 30, "height", 30),
        ("LAND_SFC_TEMPERATURE", -30, "height", -30),
    ],
)
def test_what_dart_means_by_a_height(read, kind, stored, name, expected):
    head = f"obs_sequence\nobs_kind_definitions\n1\n7 {kind}\nnum_copies: 1 num_qc: 0\n"
    head += "num_obs: 1 max_num_obs: 1\nobservation\nfirst: 1 last: 1\n"
    record = f"OBS 1\n5.0\n-1 -1 -1\nobdef\nloc3d\n1.0 0.5 {stored} 3\nkind\n7\n0 150000\n1.0\n"
    obs = read(head + record)
    assert (obs[name].item(), obs.vertical_kind.item()) == (expected, name)


def test_iodas_last_verdict_and_its_depths(read):
    columns = {
        "latitude@MetaData": [1.0, 2],
        "longitude@MetaData": [1.0, 2],
        "t@ObsValue": [1.0, 2],
    }
    columns |= {"depth@MetaData": [-5.0, -9], "t@EffectiveQC9": [0, 1], "t@EffectiveQC10": [1, 0]}
    obs = read(xr.Dataset({name: ("nlocs", each) for name, each in columns.items()}), "a.nc")
    assert (obs.value.item(), obs.depth.item()) == (2, 9)


def test_variables_called_x_and_y_are_observed():
    state = xr.Dataset({name: ("time", [1.0, 2]) for name in "xyz"}, {"time": [1, 2]})
    errors = dict.fromkeys("xyz", 1.0)
    ring = state[["x", "z"]].rename(z="q").expand_dims(site=[0, 1])
    for data, error, names in [
        (state, 1, "xyz"),
        (state.to_pandas(), errors, "xyz"),
        (ring, 1, "qx"),
    ]:
        obs = xl.observations(data, error_std=error)
        assert "".join(np.unique(obs["variable"])) == names


def test_a_track_keeps_its_x_and_y():
    track = pd.DataFrame({"time": [1, 2], "x": [0.0, 1], "y": [2.0, 3], "t": [5.0, 6]})
    data = track.set_index("time").to_xarray()
    assert xl.observations(data, error_std=1).x.values.tolist() == [0, 1]
    with pytest.warns(xl.XletkfWarning, match="'x' was taken for the position of t"):
        xl.observations(data.drop_vars("y"), error_std=1)


@pytest.mark.parametrize(
    ("units", "sign"),
    [("degrees", 1), ("Degrees", 1), ("degs", 1), ("degS", -1), ("degrees S", -1)],
)
def test_the_plural_of_degree_is_not_the_south(read, units, sign):
    obs = read(f"lat ({units}),lon (degrees),t\n45,10,1\n")
    assert (obs.lat.item(), obs.lon.item()) == (45 * sign, 10)
