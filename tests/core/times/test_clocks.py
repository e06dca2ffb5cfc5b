"""A model's time is found and compared in every calendar, under every usual name."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr

import xletkf as xl
from xletkf.core.times import are_one_time, clock_of, shown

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
