"""A model's time is found and compared in every calendar, under every usual name."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr

import xletkf as xl
from xletkf.core.times import are_one_time, clock_of, decoded, shown

FIELD, WINDOW = brute.random_ensemble({"site": np.arange(8)}), xl.LETKF(xl.Window(2))
NOON = np.datetime64("2001-03-01T12:00", "s")
NAMES = ["time", "Time", "valid_time", "time_counter", "ocean_time", "t"]


def at(name, days, calendar, dtype="f8"):
    attrs = {"units": "days since 2001-03-01 12:00", "calendar": calendar}
    return xr.Dataset(coords={name: (name, np.array([days], dtype), attrs)})


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize("decode", [False, True])
def test_observations_far_from_the_background(name, calendar, decode):
    clock = at(name, 0, calendar)
    field = FIELD.expand_dims(name).assign_coords((xr.decode_cf(clock) if decode else clock).coords)
    xl.analyze(field, brute.observe(site=[3], time=NOON + 3600), WINDOW)
    with pytest.warns(xl.XletkfWarning, match="one background at 2001-03-01 12:00"):
        xl.analyze(field, brute.observe(site=[3], time=NOON + 3 * 86400), WINDOW)


def test_members_at_different_times():
    times = NOON + np.array([0, 0, 0, 21600, 0, 0])
    with pytest.warns(xl.XletkfWarning, match="different times, from 2001-03-01 12:00:00 to"):
        xl.analyze(
            FIELD.assign_coords(valid_time=("member", times)), brute.observe(site=[3]), WINDOW
        )
    lagged = FIELD.assign_coords(time=("member", times), valid_time=NOON)
    xl.analyze(lagged, brute.observe(site=[3]), WINDOW)


@pytest.mark.parametrize(
    "spelled",
    [
        {"Times": (("Time", "n"), np.frombuffer(b"2001-03-01_12:00:00", "S1")[None])},
        {"xtime": ("Time", [b"2001-03-01_12:00:00     "])},
        {"ndastp": 20010301.0, "time_counter": ("time_counter", [1.0])},
    ],
)
def test_dates_that_models_spell_out(spelled):
    assert shown(clock_of(xr.Dataset(spelled)).times[0]).startswith("2001-03-01")


@pytest.mark.parametrize(("days", "same"), [(9000.1, True), (9000.11, False)])
def test_a_float32_clock_matches_its_twin(days, same):
    single, double = (
        clock_of(at("time", 9000.1, "standard", "f4")),
        clock_of(at("time", days, "standard")),
    )
    assert are_one_time(single.times, double.times, single.slack) == same


def test_float32_observations_fall_in_their_own_cycles():
    times = np.arange(1, 41) / 10
    obs = brute.observe(site=1.0, time=times.astype("f4"))
    run = xl.assimilate(lambda e, *_: e, FIELD, obs, WINDOW, times=times)
    assert run.observation_count.values.tolist() == [1] * 40


def test_records_under_another_name_are_interpolated_in_time():
    both = xr.concat([FIELD, FIELD + 4], "ocean_time").assign_coords(ocean_time=[NOON, NOON + 400])
    obs = brute.observe(site=[3], time=NOON + 100)
    _, report = xl.analyze(both, obs, WINDOW, return_report=True)
    assert report.innovation.item() == pytest.approx(obs.value.item() - FIELD[:, 3].mean() - 1)


ORIGINS = {
    "2020-02-28": (0, 0),
    "2020-2-28 6": (6, 0),
    "2020-02-28 06": (6, 0),
    "2020-02-28T06": (6, 0),
    "2020-02-28  06:30:00": (6, 30),
    "2020-02-28 6:30:0.0": (6, 30),
    "2020-02-28T06:30Z": (6, 30),
    "2020-02-28 06:30:00 UTC": (6, 30),
    "2020-02-28 06:30:00 GMT": (6, 30),
    "20200228": (0, 0),
    "20200228T0630": (6, 30),
    "20200228 063000.0": (6, 30),
    "2020-02-28 06:30 +1": (5, 30),
    "2020-02-28 06:30:00 -6:00": (12, 30),
    "2020-02-28T06:30:00+0530": (1, 0),
    "2020-02-28 06:30:00 0:00": (6, 30),
    "2020-02-28 06:30 CET": (5, 30),
    "2020/02/28_06:30:00": (6, 30),
    "2020-02-28 06:30:00   ! the model's start": (6, 30),
}
# Two days after 28 February 2020.
CALENDARS = {
    **dict.fromkeys(("standard", "Gregorian", "proleptic_gregorian", "julian", "utc"), (3, 1)),
    **dict.fromkeys(("all_leap", "366_day"), (3, 1)),
    **dict.fromkeys(("noleap", "365_day", "NO_LEAP"), (3, 2)),
    **dict.fromkeys(("360_day", "THIRTY_DAY_MONTHS"), (2, 30)),
}


def date_of(count, units, calendar="standard"):
    return shown(decoded(xr.Variable("t", [count], {"units": units, "calendar": calendar}))[0])


@pytest.mark.parametrize(("calendar", "day"), CALENDARS.items())
def test_each_spelling_of_an_origin_in_each_calendar(calendar, day):
    for origin, clock in ORIGINS.items():
        expected = "2020-{:02}-{:02} {:02}:{:02}:00".format(*day, *clock)
        assert date_of(48, f"hours since {origin}", calendar) == expected, origin


@pytest.mark.parametrize(
    ("count", "units", "calendar", "expected"),
    [
        (1, "Days Since 2020", "standard", "2020-01-02 00"),
        (1, "d after 2020-3", "standard", "2020-03-02 00"),
        (1, "hr from 202003", "standard", "2020-03-01 01"),
        (60, "min ref 2020-03-01", "standard", "2020-03-01 01"),
        (3600, "s @ 2020-03-01", "standard", "2020-03-01 01"),
        (2, "weeks since 2020-03-01", "noleap", "2020-03-15 00"),
        (2, "3 hours since 2020-03-01", "standard", "2020-03-01 06"),
        (1.5, "months since 2020-01-01", "360_day", "2020-02-16 00"),
        (2, "years since 1-1-1 0:0:0", "noleap", "0003-01-01 00"),
        (17067072, "hours since 1-1-1 00:00:0.0", "standard", "1948-01-01 00"),
        (19790531.75, "day as %Y%m%d.%f", "proleptic_gregorian", "1979-05-31 18"),
        (20010230.5, "day as %Y%m%d.%f", "360_day", "2001-02-30 12"),
    ],
)
def test_other_steps_and_words(count, units, calendar, expected):
    assert date_of(count, units, calendar).startswith(expected)


@pytest.mark.parametrize(
    "units",
    ["months since 2020-01-01", "hours since 2020-01-01 6 pm", "hours since 2020-01-01 0:00 CST"],
)
def test_an_origin_is_never_half_read(units):
    assert date_of(1, units) == "1"


@pytest.mark.parametrize(
    ("variables", "attrs"),
    [
        ({"ndastp": 20010301.0, "ntime": 630.0}, {}),
        ({"timemgr_rst_curr_ymd": 20010301, "timemgr_rst_curr_tod": 23400}, {}),
        ({"mcdate": ("time", [20010301]), "mcsec": ("time", [23400])}, {}),
        ({"date": ("time", [20010301]), "datesec": ("time", [23400])}, {}),
        ({"Times": ("time", ["2001-03-01T06:30:00.000000"])}, {}),
        ({}, {"Restart_Time": "2001-03-01_06:30:00"}),
        ({}, {"model_output_valid_time": "2001-03-01_06:30:00"}),
        ({}, {"myear": 2001, "mmonth": 3, "mday": 1, "msec": 23400}),
        ({}, {"iyear": 2001, "imonth": 3, "iday": 1, "seconds_this_day": 23400.0}),
        ({}, {"SDATE": 2001060, "STIME": 63000}),
    ],
)
def test_dates_that_models_keep_in_parts(variables, attrs):
    assert shown(clock_of(xr.Dataset(variables, attrs=attrs)).times[0]) == "2001-03-01 06:30:00"
