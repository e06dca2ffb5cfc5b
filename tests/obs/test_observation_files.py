import gzip
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl
from xletkf.obs import decoding, variables

CLEAN = """\
time,station,lat,lon,p (hPa)
2024-01-02 06:00,007,47.5,8.25,1013.25
2024-01-14 18:30,012,-23.125,-46.5,987.5
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "obs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return xl.read_observations(path, **({"error_std": 2} | settings))

    return read


def dated(first, second):
    return CLEAN.replace("2024-01-02 06:00", first).replace("2024-01-14 18:30", second)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("lat", "lat (°N)").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac line ends": CLEAN.replace("\n", "\r").strip(),
    "decimal commas": SEMICOLONS,
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1013", "1.013"),
    "thousands in quotes": CLEAN.replace("1013.25", '"1,013.25"'),
    "thin blanks": SEMICOLONS.replace("1013", "1\u202f013"),
    "fortran": CLEAN.replace("1013.25", "1.01325D+03"),
    "typeset minus": CLEAN.replace(",-", ",\N{MINUS SIGN}"),
    "blanks": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "bars": HEADER.replace(",", "|") + "---|---|---|---|---\n" + (FIRST + SECOND).replace(",", "|"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "capitals": CLEAN.replace("time,station,lat,lon", "TIME,station,Lat,LON"),
    "titles": 'Pressure, "raw, 2024\nSource:,our network,,,\n,,,,\n\n' + CLEAN,
    "key and value titles": "site,Oslo\nelevation,12\n\n" + CLEAN,
    "comments": "# made by hand\n" + HEADER + "# first, second\n" + FIRST + "\n,,,,\n" + SECOND,
    "numpy's header": "# " + CLEAN.replace(",", " "),
    "two files joined": HEADER + FIRST + "\ufeff" + HEADER + SECOND,
    "units row": "time,station,lat,lon,p\nUTC,,degrees_north,degrees_east,hPa\n" + FIRST + SECOND,
    "dashes for units": HEADER + ",,-,-,-\n" + FIRST + SECOND,
    "declared units": CLEAN.replace(" (hPa)", '[unit="hPa"]'),
    "wide brackets": CLEAN.replace("(hPa)", "\uff08hPa\uff09"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "row numbers": "," + HEADER + "0," + FIRST + "1," + SECOND,
    "hemispheres": CLEAN.replace("47.5", "47°30'N").replace("-46.5", "46.5 W"),
    "counted westward": CLEAN.replace("lon", "lon (°W)")
    .replace("8.25", "-8.25")
    .replace("-46", "46"),
    "offsets": dated("2024-01-02T07:00:00+01:00", "2024-01-14T13:30-0500"),
    "zone names": dated("2024-01-02 07:00 CET", "2024-01-14 18:30:00Z"),
    "zone in header": dated("2024-01-02 07:00", "2024-01-14 19:30").replace("time", "time (UTC+1)"),
    "day first": dated("02.01.2024 06:00", "14.01.2024 18:30"),
    "month first": dated("1/2/24 6:00 AM", "1/14/24 6:30 PM"),
    "month names": dated("2 Jan 2024 06:00", '"January 14, 2024 6:30 pm"'),
    "compact dates": dated("202401020600", "202401141830"),
    "basic iso": dated("20240102T060000Z", "20240114T193000+0100"),
    "wrf dates": dated("2024-01-02_06:00:00", "2024-01-14_18:30:00"),
    "counted time": dated("30", "330.5").replace("time", "time (hours since 2024-01-01)"),
    "date and time": dated("2024-01-02,06:00", "2024-01-14,18:30").replace("time", "Date,Time"),
    "date and hhmm": dated("20240102,600", "20240114,1830").replace("time", "date,time"),
    "date parts": dated("2024,1,2,6,0", "2024,1,14,18,30").replace(
        "time", "year,month,day,hour,minute"
    ),
    "zone column": dated("2024-01-02 07:00,Europe/Oslo", "2024-01-14 18:30,UTC").replace(
        "time", "time,timezone"
    ),
}


def assert_clean(obs):
    np.testing.assert_array_equal(
        obs.time, pd.to_datetime(["2024-01-02 06:00", "2024-01-14 18:30"])
    )
    assert obs.lat.values.tolist() == [47.5, -23.125]
    assert obs.lon.values.tolist() == [8.25, -46.5]
    assert obs.value.values.tolist() == [1013.25, 987.5]
    assert obs.error_variance.values.tolist() == [4, 4]
    assert obs.station.values.tolist() == ["007", "012"]
    assert obs.value.units == "hPa"


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_same_observations(read, content):
    obs = read(content)
    assert_clean(obs)
    assert obs.attrs == {"dropped_missing": 0, "duplicates": 0}


@pytest.mark.parametrize(
    ("content", "cause", "remedy"),
    [
        (CLEAN + FIRST.replace("1013.25", "-9999"), "missing-value code", {"missing": -9999}),
        (CLEAN + FIRST.replace("1013.25", "M"), "'M' on line 4", {"missing": {"P": ["M", 0]}}),
        (CLEAN.replace("\n", ",1\n").replace(",1\n", ",q\n", 1), "ambiguous", {"value": "P"}),
        (dated("2024-01-02 00:00 CST", "2024-01-14 12:30 CST"), "several", {"timezone": "-06:00"}),
        (dated("2024-01-02 07:00", "2024-01-14 19:30+01:00"), "without a", {"timezone": "CET"}),
        (
            dated("2024-01-02 07:00", "2024-01-14 19:30").replace("time", "time (local)"),
            "time zone 'local'",
            {"timezone": "Europe/Oslo"},
        ),
        (dated("2024+002 0600", "2024+014 1830"), "line 2", {"time_format": "%Y+%j %H%M"}),
        (CLEAN.replace("lat", "Breite"), "ambiguous", {"rename": {"breite": "lat"}}),
    ],
)
def test_a_refusal_names_the_argument_that_settles_it(read, content, cause, remedy):
    with pytest.raises(ValueError, match=f"obs.csv.*{cause}"):
        read(content)
    assert_clean(read(content, **remedy))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n", "empty"),
        ("1,2,3\n4,5,6\n", "No header"),
        (b"PK\x03\x04....", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged"),
        (CLEAN + "\x00a", "line 4 has a NUL"),
        (CLEAN + FIRST.replace(".", ","), "Line 4 has 8 cells"),
        (CLEAN.replace(",", " ").replace(" 012", ""), "Line 3 has 4 cells"),
        ('x,value,name\n1,2,"a\n3,4,b\n5,6,c\n', "Line 2 opens a quote"),
        (CLEAN.replace("987.5", "98x.5"), "'98x.5' on line 3"),
        (CLEAN.replace("987.5", "inf"), "'inf' on line 3"),
        (CLEAN.replace("987.5", "9_87"), "'9_87' on line 3"),
        ("x,value\n1,2\n#DIV/0!,3\n", "'#DIV/0!' on line 3"),
        (SEMICOLONS.replace("987,5", "987.5"), "one decimal mark"),
        (CLEAN.replace("47.5", "147.5"), "swapped"),
        (CLEAN.replace("47.5", "47.5E"), "not an angle"),
        (CLEAN.replace("station", "lat"), "Two columns"),
        (dated("06:00", "18:30"), "not a date"),
        (dated("Jan 2 06:00", "Jan 14 18:30"), "not a date"),
        (dated("2024-02-30", "2024-01-14"), "'2024-02-30' on line 2"),
        (dated("13/01/2024", "01/14/2024"), "form of the other rows"),
        (dated("293.25", "305").replace("time", "date"), "days since 1899-12-30"),
        (dated("2024-10-27 02:30", "2024-10-28").replace("time", "time (Europe/Oslo)"), "twice"),
        ("x,p (hPa),units\n1,2,Pa\n", "units column"),
    ],
)
def test_a_spoilt_file_names_its_cause(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_ambiguous_dates_are_never_guessed(read):
    content = dated("01/02/2024", "03/04/2024")
    with pytest.raises(ValueError, match="01 February 2024 or 02 January 2024"):
        read(content)
    assert read(content, dayfirst=True).time.dt.month.values.tolist() == [2, 4]
    assert read(content, dayfirst=False).time.dt.month.values.tolist() == [1, 3]


def test_a_mark_before_three_digits_is_settled_by_the_table_or_refused(read):
    with pytest.raises(ValueError, match=r"1\.234 or 1234"):
        read("x\tvalue\n1\t1,234\n")
    assert read("x\tvalue\n1\t1,234\n", decimal=",").value.item() == 1.234
    assert read("x\tvalue\n1\t1,234\n", decimal=".").value.item() == 1234
    assert read("x\tvalue\n0,5\t1,234\n").value.item() == 1.234
    assert read("lat;value\n45.125;1.234\n").value.item() == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Source: our network\n", "from line 4 on"),
        (CLEAN + "#" + FIRST, "comment mark"),
        (CLEAN.replace("(hPa)", "(hPa),note"), "2 rows have fewer"),
        (("Zürich\n" + CLEAN).encode("cp1252"), "cp1252.*Zürich"),
        ("Zürich, Genève\n".encode() + b"\xeb\n" + CLEAN.encode(), "Genève.*ë"),
    ],
)
def test_what_is_left_out_or_assumed_is_reported(read, content, message):
    with pytest.warns(xl.XletkfWarning, match=message):
        assert_clean(read(content))


def test_codes_stated_in_the_title_and_numbers_that_only_look_like_codes(read):
    obs = read("# missing_value = -999\nx,t\n1,-999.0\n2,n/a\n3,\n4,5\n")
    assert (obs.x.item(), obs.dropped_missing) == (4, 3)
    assert read("x,p\n1,999.9\n2,1003\n").value.values.tolist() == [999.9, 1003]
    assert read("x,t\n1,-999\n2,3\n", missing="").value.values.tolist() == [-999, 3]


def test_units_from_a_name_an_argument_or_a_column(read):
    assert read("x,temp_C\n1,2\n").value.units == "degC"
    assert read("x,t (2 m)\n1,2\n", units="K").value.units == "K"
    assert read("x,value,unit\n1,2,hPa\n2,3,mbar\n").value.units == "hPa"
    assert read("x,value,unit\n1,2,hPa\n2,3,K\n").units.values.tolist() == ["hPa", "K"]
    assert read("x,t (K),t (°C)\n1,275,2\n", value="t (°C)").value.item() == 2


def test_another_code_page(read):
    content = "x,value,name\n1,2,Москва\n".encode("cp1251")
    assert read(content, encoding="cp1251")["name"].item() == "Москва"


@given(
    st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_is_read_to_the_last_bit(tmp_path_factory, values, marks, encoding):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    table = pd.DataFrame({"x": np.arange(len(values)) + 0.5, "flux": values})
    table.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    assert xl.read_observations(path, error_std=1, missing="").value.values.tolist() == values


def test_the_limits(read, tmp_path, monkeypatch):
    path = tmp_path / "large.csv"
    with path.open("wb") as file:
        file.truncate(decoding.MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        xl.read_observations(path, error_std=1)
    monkeypatch.setattr(decoding, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress((CLEAN + FIRST * 100).encode()))
    monkeypatch.setattr(variables, "MAX_VALUES", 3)
    xr.Dataset({"t": ("x", np.ones(4))}).to_netcdf(path)
    with pytest.raises(ValueError, match="4 values"):
        xl.read_observations(path, error_std=1)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_netcdf_list_of_points(read, tmp_path, format):
    path = tmp_path / "points.dat"
    data = xr.Dataset(
        {
            "p": ("nobs", [1013.25, 987.5, np.nan, 5], {"units": "hPa", "valid_min": 100.0}),
            "LAT": ("nobs", [47.5, -23.125, 0, 0]),
            "lon": ("nobs", [8.25, -46.5, 0, 0]),
            "station": ("nobs", np.array([b"007", b"012", b"1", b"2"])),
            "when": ("nobs", pd.to_datetime(["2024-01-02 06:00", *["2024-01-14 18:30"] * 3])),
        }
    )
    packed = {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -1}
    data.to_netcdf(path, format=format, encoding={"p": packed})
    obs = xl.read_observations(path, error_std=2)
    assert_clean(obs)
    assert obs.dropped_missing == 2


def test_netcdf_station_series_and_grids(tmp_path):
    path = tmp_path / "series.nc"
    values = np.array([[1, 2], [3, -99.9]], "f4")
    data = xr.Dataset(
        {"t": (("station", "time"), values), "q": (("station", "time"), values + 10)},
        {"time": [0.0, 1.0], "y0": ("station", [5.0, 6.0], {"standard_name": "latitude"})},
    )
    data.to_netcdf(path)
    with pytest.raises(ValueError, match="ambiguous"):
        xl.read_observations(path, error_std=1)
    obs = xl.read_observations(path, error_std=1, variable="t", missing=-99.9)
    assert obs.value.values.tolist() == [1, 3, 2]
    assert obs.latitude.values.tolist() == [5, 6, 5]


def test_repeated_points_in_netcdf_are_reported(tmp_path):
    path = tmp_path / "points.nc"
    xr.Dataset({"t": ("n", [1.0, 1.0]), "lat": ("n", [5.0, 5.0])}).to_netcdf(path)
    assert xl.read_observations(path, error_std=1, duplicates="drop").sizes["obs"] == 1


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_that_is_cut_short(tmp_path, format):
    path = tmp_path / "cut.nc"
    xr.Dataset({"t": ("x", np.ones(1000))}).to_netcdf(path, format=format)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ValueError, match="Copy it again"):
        xl.read_observations(path, error_std=1)


def test_surface_stations(reference):
    path = reference / "stations" / "station_data.txt"
    table = pd.read_csv(path)
    with pytest.warns(xl.XletkfWarning, match="27 of 1522 rows are duplicates"):
        obs = xl.read_observations(path, value="air_temperature", error_std=1)
    assert obs.attrs == {"dropped_missing": 10, "duplicates": 27}
    kept = table.dropna(subset='air_temperature[unit="Celsius"]')
    np.testing.assert_array_equal(obs.value, kept['air_temperature[unit="Celsius"]'])
    np.testing.assert_array_equal(obs.longitude, kept['longitude[unit="degrees_east"]'])
    np.testing.assert_array_equal(obs.time, pd.to_datetime(kept.time).dt.tz_localize(None))
    assert obs.value.units == "Celsius"
    settings = {"value": "wind_from_direction", "error_std": 1, "duplicates": "drop"}
    wind = xl.read_observations(path, missing=-99999, **settings)
    unique = table.drop_duplicates()
    assert wind.value.count() == (unique['wind_from_direction[unit="degrees"]'] >= 0).sum()


def test_upper_air_stations(reference):
    obs = xl.read_observations(reference / "stations/UPA_obs.csv", value="temperature", error_std=1)
    assert (obs.sizes["obs"], obs.latitude.isnull().sum()) == (221, 39)
    assert set(obs.pressure.values) == {300, 500}


def test_dart_table(reference):
    path = reference / "dart" / "observations.csv"
    obs = xl.read_observations(path)
    for name, column in pd.read_csv(path, dtype=str).items():
        np.testing.assert_array_equal(obs[name], [float(cell) for cell in column])
