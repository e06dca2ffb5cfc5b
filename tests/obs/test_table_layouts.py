"""Tables as agencies, loggers and spreadsheets write them."""

import datetime
import importlib.util
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl
from xletkf.core.units import same_units
from xletkf.obs import delimited
from xletkf.obs.times import TimeStyle, to_times

TIMES = np.array(["2023-05-16T07:10", "2023-06-16T18:40"], "datetime64[m]")


@pytest.fixture(params=["line by line", "in bulk"])
def read(request, tmp_path, monkeypatch):
    if request.param == "in bulk":
        monkeypatch.setattr(delimited, "_LONG", 0)

    def read(content, **settings):
        path = tmp_path / "obs.txt"
        path.write_text(content)
        return xl.read_observations(path, **({"error_std": 1} | settings))

    return read


def table(header, first, second):
    return f"{header},t (degC)\n{first},4.5\n{second},5.5\n"


LAYOUTS = {
    "ndbc": """\
#YY  MM DD hh mm WDIR WSPD    t  VIS
#yr  mo dy hr mn degT m/s  degC  nmi
2023 05 16 07 10  120  4.0  4.5 99.0
2023 06 16 18 40  999  5.0  5.5 99.0
""",
    "erddap": """\
station,time,latitude,salinity,t
,UTC,degrees_north,1e-3,degree_C
46012,2023-05-16T07:10:00Z,37.4,35.1,4.5
46012,2023-06-16T18:40:00Z,37.4,NaN,5.5
""",
    "usgs": "# Gauge 007\n#\nsite_no\tdatetime\ttz_cd\tt [degC]\tt_cd\n15s\t20d\t6s\t14n\t10s\n"
    "007\t2023-05-16 01:10\tCST\t4.5\tP\n007\t2023-06-16 13:40\tCDT\t5.5\tA\n",
    "campbell": """\
"TOA5","Ridge","CR1000","5120","CR1000.Std.32","CPU:mast.CR1","4711","Table1"
"TIMESTAMP","RECORD","BattV","t"
"TS","RN","Volts","Deg C"
"","","Min","Avg"
"2023-05-16 07:10:00",0,"NAN",4.5
"2023-06-16 18:40:00",1,12.7,5.5
""",
    "hobo": """\
"Plot Title: creek"
"#","Date Time, GMT-05:00","t, °C (LGR S/N: 20731, SEN S/N: 20731)"
1,05/16/23 02:10:00 AM,4.5
2,06/16/23 01:40:00 PM,5.5
""",
    "units above": "UTC,m,degC\ntime,z,t\n2023-05-16 07:10,1,4.5\n2023-06-16 18:40,1,5.5\n",
    "any name": table("station,valid", "A,2023-05-16 07:10", "A,2023-06-16 18:40"),
    "compact": table("STATIONS_ID,MESS_DATUM", "7,202305160710", "7,202306161840"),
    "day and clock": table("Datum,Uhrzeit", "16.05.2023,07:10", "16.06.2023,18:40"),
    "day and hours": table("YYYYMMDD,HH,MN", "20230516,7,10", "20230616,18,40"),
    "day of year": table("year,doy,hour,minute", "2023,136,7,10", "2023,167,18,40"),
    "parts and clock": table("yy,mo,dy,time", "23,5,16,710", "23,6,16,1840"),
    "offset column": table("time,utc_offset", "2023-05-16 12:40,5.5", "2023-06-16 15:40,-3"),
    "twins in two zones": table(
        "UTC_DATE,UTC_TIME,LST_DATE,LST_TIME",
        "20230516,0710,20230516,0110",
        "20230616,1840,20230616,1240",
    ),
    "zone column": table("time,zone", "2023-05-16 02:10,EST", "2023-06-16 14:40,EDT"),
    "units column": "time,t,uom\n2023-05-16 07:10,4.5,degC\n2023-06-16 18:40,5.5,degC\n",
    "a table above": "latitude,longitude,elevation\n52.5,13.4,38\n\n" + table("time", *TIMES),
    "hour said twice": table("date,hour", "2023-05-16 07:10,7", "2023-06-16 18:40,18"),
    "month's name": table("year,month,day,time", "2023,May,16,07:10", "2023,June,16,18:40"),
    "counted": table("t0 (minutes since 2023-05-16 07:00)", "10", "45340"),
}


def assert_right(obs):
    np.testing.assert_array_equal(obs.time, TIMES)
    assert obs.value.values.tolist() == [4.5, 5.5]
    assert same_units(obs.value.units, "degC")


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_times_and_units_are_found(read, content):
    assert_right(read(content, value="t"))


SERIALS = "45062.29861", "45093.77778"
LOCAL = "2023-05-16 09:10", "2023-06-16 20:40"


@pytest.mark.parametrize(
    ("content", "doubt", "remedy"),
    [
        (table("date", *SERIALS), "spreadsheet's dates", {"time_format": "excel"}),
        (table("date", "43600.29861", "43631.77778"), "excel1904", {"time_format": "excel1904"}),
        (table("time", *SERIALS), "days since 1899-12-30", {"time_format": "excel"}),
        (
            table("timestamp", "1684221000", "1686940800"),
            "seconds since 1970",
            {"units": {"timestamp": "seconds since 1970-01-01"}},
        ),
        (
            table("FROM,TO", "202305160640,202305160710", "202306161810,202306161840"),
            "'FROM', 'TO'.*time=",
            {"time": "TO"},
        ),
        (
            table("date,obs_hhmm", "2023-05-16,0710", "2023-06-16,1840"),
            "without 'obs_hhmm'",
            {"time": ["date", "obs_hhmm"]},
        ),
        (
            table("date,time", "2023-05-16,0.29861", "2023-06-16,0.77778"),
            "without 'date'",
            {"time": ["date", "time"]},
        ),
        (table("date_local", *LOCAL), "taken as UTC", {"timezone": "Europe/Oslo"}),
        ("# Time zone: Oslo\n" + table("time", *LOCAL), "Oslo", {"timezone": "Europe/Oslo"}),
        (
            "Air temperature in degrees Celsius\n" + table("time", *TIMES).replace(" (degC)", ""),
            "'degrees Celsius'.*units=",
            {"units": "degC"},
        ),
    ],
)
def test_a_doubt_names_the_argument_that_settles_it(read, content, doubt, remedy):
    with pytest.warns(xl.XletkfWarning, match=doubt):
        read(content, value="t")
    assert_right(read(content, value="t", **remedy))


def test_a_table_can_be_said_to_have_no_time(read):
    content = "x,year,month,value\n1,2020,3,4.5\n"
    with pytest.warns(xl.XletkfWarning, match="'year', 'month'"):
        read(content)
    assert "time" not in read(content, time=False).coords
    assert read(content, time=["year", "month"]).time == np.datetime64("2020-03-01")
    assert "time" not in read(table("time", *TIMES), time=False).coords


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("Wed Jan 31 2024 06:00:00 GMT+0100 (CET)", "2024-01-31T05:00"),
        ("31 Jan 2024 6am UTC+3", "2024-01-31T03:00"),
        ("Wed Jan 31 06:00:00 +0100 2024", "2024-01-31T05:00"),
        ("Wed, 31 Jan 2024 06:00:00 GMT", "2024-01-31T06:00"),
        ("31-Jan-75 06:00", "1975-01-30T21:00"),
        ("31JAN2024:09:00:00", "2024-01-31T00:00"),
        ("January 31st, 2024 at 9:00 p.m.", "2024-01-31T12:00"),
        ("2024-01-31 24:00", "2024-01-31T15:00"),
        ("31 Jan '24 - 09h30", "2024-01-31T00:30"),
        ("06Z 31 Jan 2024", "2024-01-31T06:00"),
    ],
)
def test_a_stated_zone_counts_once_and_wins(cell, expected):
    times = to_times(pd.Series([cell], dtype=object), TimeStyle(timezone="Asia/Tokyo"))
    assert times[0] == np.datetime64(expected)


@given(
    st.lists(
        st.datetimes(datetime.datetime(1969, 1, 1), datetime.datetime(2068, 1, 1)), max_size=9
    ),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%y", "%d %B %Y", "%a %b %d, %Y", "%Y/%m/%d"]),
    st.sampled_from(["%H:%M:%S.%f", "%I:%M:%S %p", "%H%M", "%H:%M+0000"]),
)
def test_dates_agree_with_strptime(moments, date, clock):
    pattern = f"{date} {clock}"
    cells = pd.Series([each.strftime(pattern) for each in moments], dtype=object)
    expected = [datetime.datetime.strptime(cell, pattern) for cell in cells]
    assert to_times(cells, TimeStyle(dayfirst=True)).tolist() == expected
    assert to_times(cells, TimeStyle(pattern)).tolist() == expected


@pytest.mark.parametrize("clock", ["", "NA"])
def test_a_row_without_its_clock_has_no_time(read, clock):
    obs = read(table("date,time", "2023-05-16,07:10", f"2023-06-16,{clock}"))
    np.testing.assert_array_equal(obs.time, [TIMES[0], np.datetime64("NaT")])


def test_a_zone_in_a_pattern(read):
    content = table("time", "16.05.2023 09:10 CEST", "16.06.2023 18:40 UTC")
    assert_right(read(content, time_format="%d.%m.%Y %H:%M %Z"))
    assert_right(read(content, time_format="%d.%m.%Y %H:%M"))


def heights(*values):
    return "x,h\n" + "".join(f"{i},{value}\n" for i, value in enumerate(values))


def test_codes_are_refused_if_far_and_named_if_apart(read):
    with pytest.raises(ValueError, match=r"missing=99\.0"):
        read(heights(1.25, "99.00", 1.5))
    for values in ((20, 22, 25, 28, 30, 99), (99, 99), (1, 2, 1.5, 1.2, 1.1, -9)):
        with pytest.warns(xl.XletkfWarning, match="missing-value code"):
            read(heights(*values))
    assert read(heights(60, 75, 82, 90, 95, 99)).sizes["obs"] == 6
    assert read(heights(1.25, 99), missing={"h": ""}).sizes["obs"] == 2
    with pytest.warns(xl.XletkfWarning, match="'depth' has -999"):
        read("depth,t\n5,1\n-999,2\n")
    with pytest.warns(xl.XletkfWarning, match="'h' has -1"):
        read("# missing value: -1\n" + heights(1, -1))


def test_a_flag_after_a_comma_is_no_decimal(read):
    with pytest.raises(ValueError, match=r"\+0108,1.*decimal="):
        read('lat,t\n61.5,"+0108,1"\n')
    with pytest.warns(xl.XletkfWarning, match="decimal=','"):
        read('lat,t\n61.5,"108,1"\n')


def test_vertical_positions_get_the_names_that_an_analysis_knows(read):
    obs = read("lat,PRES (dbar),value\n30,10000,2\n")
    assert (obs.PRES.item(), obs.pressure.item(), obs.pressure.units) == (10000, 10000, "dbar")
    assert obs.depth.item() == pytest.approx(9712.653, abs=1e-3)  # UNESCO's check value.
    obs = read("x,depth_ft,value\n1,30,2\n")
    assert (obs.depth.item(), obs.depth.units) == (30, "ft")


def test_flags_of_a_table_count_once_they_are_named(read):
    content = "x,value,qc\n1,2,A\n2,3,X\n3,,X\n"
    with pytest.warns(xl.XletkfWarning, match="'qc' looks like a flag"):
        assert read(content).sizes["obs"] == 2
    with pytest.warns(xl.XletkfWarning, match="'value_qc' does not say"):
        read(content.replace("qc", "value_qc"), value="value")
    obs = read(content, quality={"qc": ["A"]})
    assert (obs.value.item(), obs.dropped_quality, obs.dropped_missing) == (2, 1, 1)


STATIONS = "id;name;Lat;Lon;sigma\n007;Upper;61,5;2,5;0,5\n12;Lower;60;3;2\n"


@pytest.mark.parametrize(
    "content",
    [
        "time,upper,lower\n2023-05-16,1,2\n2023-05-17,3,\n",
        "time,007,012\n2023-05-16,1,2\n2023-05-17,3,\n",
        "time,station,q\n2023-05-16,7,1\n2023-05-16,12,2\n2023-05-17,7,3\n",
        "time,gauge,q\n2023-05-16,Upper,1\n2023-05-16,Lower,2\n2023-05-17,Upper,3\n",
    ],
)
def test_stations_give_positions_and_errors(read, tmp_path, content):
    (tmp_path / "stations.csv").write_text(STATIONS)
    obs = read(content, stations=tmp_path / "stations.csv", variable="flow", error_std="sigma")
    assert obs.value.values.tolist() == [1, 2, 3]
    assert obs.lat.values.tolist() == [61.5, 60, 61.5]
    assert obs.error_variance.values.tolist() == [0.25, 4, 0.25]
    assert obs.time.dt.day.values.tolist() == [16, 16, 17]
    assert set(obs["variable"].values) == {"flow"}


def test_stations_that_are_absent_or_listed_twice(read):
    places = pd.DataFrame({"x": [1.0, 2.0]}, ["a", "b"])
    with pytest.warns(xl.XletkfWarning, match="lacks 1 stations.*'c'"):
        obs = read("station,value\nb,1\nc,2\n", stations=places)
    np.testing.assert_array_equal(obs.x, [2, np.nan])
    with pytest.warns(xl.XletkfWarning, match="lacks c"):
        read("time,a,c\n0,1,2\n", stations=places)
    with pytest.raises(ValueError, match="'a' twice"):
        read("station,value\na,1\n", stations=places.set_axis(["a", "a"]))
    with pytest.raises(ValueError, match="none of its stations"):
        read("station,value\nz,1\n", stations=places)


def test_columns_that_observe_one_variable_keep_their_names(read):
    obs = read("time,upper,lower\n0,1.5,1.5\n", variable={"upper": "q", "lower": "q"})
    assert (obs.station.values.tolist(), obs.duplicates) == (["upper", "lower"], 0)


FRAME = pd.DataFrame({"when": TIMES, "station": ["007", "012"], "t (degC)": [4.5, 5.5]})


def test_a_workbook_and_parquet(tmp_path):
    pytest.importorskip("openpyxl")
    pytest.importorskip("pyarrow")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame([["Our network"]]).to_excel(book, sheet_name="data", header=False, index=False)
        FRAME.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
        FRAME[:1].to_excel(book, sheet_name="notes", index=False)
    FRAME.set_index("when").to_parquet(tmp_path / "table.dat")
    with pytest.warns(xl.XletkfWarning, match="data, notes.*sheet="):
        xl.read_observations(tmp_path / "book.xlsx", error_std=1)
    for name, settings in (("book.xlsx", {"sheet": "data"}), ("table.dat", {})):
        obs = xl.read_observations(tmp_path / name, error_std=1, **settings)
        assert_right(obs)
        assert obs.station.values.tolist() == ["007", "012"]
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
        with pytest.raises(ValueError, match="not a whole"):
            xl.read_observations(tmp_path / name, error_std=1)


@pytest.mark.parametrize(("start", "extra"), [(b"PK\x03\x04", "excel"), (b"PAR1", "parquet")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, start, extra):
    (tmp_path / "file").write_bytes(start)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=rf"pip install 'xletkf\[{extra}\]'"):
        xl.read_observations(tmp_path / "file", error_std=1)


ODD_CELLS = ["", "NA", " 7 ", "007", "1e3", "inf", "x", "1,5", '"a,b"', "#c", "é" * 20, '"', "--"]
ODD_LINES = ["", "# note", "time,name,x,value", "Source: us", ",,,", "1,2", "1,2,3,4,5", "----"]


@given(
    st.sampled_from(",;\t "),
    st.dictionaries(
        st.tuples(st.integers(0, 5), st.integers(0, 3)), st.sampled_from(ODD_CELLS), max_size=2
    ),
    st.dictionaries(st.integers(0, 5), st.sampled_from(ODD_LINES), max_size=1),
)
def test_a_long_table_is_read_as_a_short_one(tmp_path_factory, delimiter, cells, lines):
    rows = [[f"2024-01-0{i + 1}", f"S{i}", f"{i}.25", f"{i}.5"] for i in range(6)]
    for (row, column), cell in cells.items():
        rows[row][column] = cell
    text = [
        lines.get(i, "\0".join(row)).replace(",", "\0" if i in lines else ",")
        for i, row in enumerate(rows)
    ]
    path = tmp_path_factory.getbasetemp() / "odd.csv"
    path.write_text("\n".join(["time\0name\0x\0value", *text, ""]).replace("\0", delimiter))

    def outcome(long):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            patch.setattr(delimited, "_LONG", long)
            patch.setattr("xletkf.obs.bulk._SAMPLE_ROWS", 2)
            try:
                return xl.read_observations(path, error_std=1), [str(each.message) for each in said]
            except ValueError as error:
                return xr.Dataset(), str(error)

    (short, said), (long, also_said) = outcome(10**6), outcome(0)
    assert said == also_said
    xr.testing.assert_identical(short, long)


def test_a_table_of_the_usgs(reference):
    path = reference / "observations" / "RDB1Example.txt"
    expected = pd.read_csv(path, sep="\t", comment="#", dtype=str).iloc[1:]
    with pytest.warns(xl.XletkfWarning, match="cubic feet per second"):
        obs = xl.read_observations(path, error_std=1)
    np.testing.assert_array_equal(obs.value, expected["01_00060_00003"].astype(float))
    np.testing.assert_array_equal(obs.time, pd.to_datetime(expected.datetime))
    assert obs.site_no.values.tolist() == ["02177000"] * 31


def test_a_sheet_past_the_limit_is_refused_before_it_is_read(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "sparse.xlsx")
    with pytest.raises(ValueError, match="limit of 100,000,000"):
        xl.read_observations(tmp_path / "sparse.xlsx", error_std=1)


@pytest.mark.parametrize("cell", ["surface", "5 m"])
def test_text_among_depths_is_named(read, cell):
    with pytest.warns(xl.XletkfWarning, match=f"'depth' has '{cell}' on line 3.*cannot place"):
        read(table("depth", 2, cell), value="t")
