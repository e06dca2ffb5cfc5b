"""A checkpoint goes on when later observations come, and refuses a changed past by name."""

import shutil

import numpy as np
import pytest
import stored_jobs as jobs
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.drivers.cycling import run_so_far

METHOD = {
    "stage": xl.LETKF(xl.GaspariCohn(2), xl.AdaptiveInflation(0.2)),
    "source": xl.LETKF(xl.Window(3), xl.Drift(0.05, length_scale=2), start_after=2),
}
ALL = jobs.gauges().assign_coords(station=("obs", ["a", "b", "c"] * 4 + ["a", "b", "longer"] * 2))


def step(member, start, end):
    age = member.get("age", 0) + 1
    return member.assign(stage=member.stage.roll(x=1) + member.source / age, age=age)


def until(day, observations=ALL):
    some = observations.isel(obs=observations.time <= day)
    return some.assign_coords(station=("obs", some.station.values.tolist()))


def run(observations, checkpoint=None, model=step, **options):
    given = {"geometry": jobs.LINE, "lag": 3, "keep": "observations"} | options
    given.setdefault("withhold", observations.station == "b")
    return xl.assimilate(
        xl.PerMember(model), jobs.ensemble(), observations, METHOD, checkpoint=checkpoint, **given
    )


@settings(max_examples=3)
@given(days=st.sets(st.integers(1, 5), min_size=1, max_size=3))
def test_daily_calls_give_the_bits_of_one_run(tmp_path_factory, days):
    folder, calls = tmp_path_factory.mktemp("store"), []

    def counted(member, start, end):
        calls.append(end)
        return step(member, start, end)

    for day in [*sorted(days), 6]:
        found = run(until(day), folder, counted)
    assert sorted(calls) == np.repeat(np.arange(1.0, 7), 6).tolist()
    xr.testing.assert_identical(found, run(until(6), model=counted))


def changed(observations, name, row, value):
    observations = observations.copy(deep=True)
    observations[name].values[row] = value
    return observations


@pytest.mark.parametrize(
    ("past", "told"),
    [
        (changed(ALL, "value", 4, 9.5), r"1 are new or changed.*number 4 \(time 2.0, value 9.5\)"),
        (changed(ALL, "error_variance", 0, 3), r"1 are new or changed, such as number 0 "),
        (changed(ALL, "x", 2, 1), r"such as number 2 "),
        (changed(ALL, "time", 17, 1.5), r"such as number 17 \(time 1.5"),
        (ALL.isel(obs=[*range(18), 5]), r"1 are new or changed, such as number 18 "),
        (
            ALL.isel(obs=slice(1, None)),
            rf"not there, such as the value {ALL.value[0]:g} in cycle 1",
        ),
        (ALL.isel(obs=[2, 1, 0, *range(3, 18)]), "another order"),
        (until(1), "3 that it used are not there"),
    ],
)
def test_a_change_to_the_past_is_refused_and_named(tmp_path, past, told):
    run(until(2), tmp_path)
    with pytest.raises(ValueError, match=f"differs in observations.*{told}"):
        run(past, tmp_path)


def test_other_times_or_withheld_observations_in_the_past_are_refused(tmp_path):
    first = run(until(2), tmp_path)
    with pytest.raises(ValueError, match="differs in times"):
        run(ALL, tmp_path, times=[2.0, 4.0, 6.0])
    with pytest.raises(ValueError, match="2 are new or changed"):
        run(ALL, tmp_path, withhold=None)
    xr.testing.assert_identical(run(until(2), tmp_path), first)


def test_footprints_and_covariances_grow_with_the_observations(tmp_path):
    weights = xr.DataArray(np.exp(-np.abs(ALL.x.values[:, None] - jobs.X)), dims=("obs", "x"))
    covariance = np.kron(np.eye(6), 0.1 + 0.2 * np.eye(3))

    def some(count, folder=None, weight=1.0, error=1.0):
        errors = xl.CorrelatedErrors(error * covariance[:count, :count])
        return run(until(count / 3), folder, footprint=weight * weights[:count], errors=errors)

    some(6, tmp_path)
    for other in ({"weight": 2.0}, {"error": 2.0}):
        with pytest.raises(ValueError, match="6 are new or changed"):
            some(9, tmp_path, **other)
    xr.testing.assert_identical(some(9, tmp_path), some(9))


@pytest.mark.filterwarnings("ignore:.*begun with another model")
def test_a_released_checkpoint_takes_later_observations(tmp_path, monkeypatch):
    folder = shutil.copytree(jobs.STORED / "assimilate_finished", tmp_path / "store")
    later = jobs.gauges().isel(obs=slice(3))
    both = xr.concat([jobs.gauges(), later.assign_coords(time=later.time + 6)], "obs")
    monkeypatch.setattr(jobs, "gauges", lambda: both)
    found = jobs.assimilate(folder, calls := jobs.Calls())
    assert calls.count == 1
    xr.testing.assert_allclose(found, jobs.assimilate(None, calls), rtol=1e-10)


@pytest.mark.parametrize("calendar", [None, "noleap"])
def test_a_run_can_be_read_while_it_is_going(tmp_path, calendar):
    days = (
        xr.date_range("2001-02-27", periods=7, calendar=calendar).values
        if calendar
        else np.arange(7.0)
    )
    observations = ALL.assign_coords(time=("obs", days[ALL.time.values.astype(int)]))
    seen, sea = [], xr.DataArray(jobs.X < 7, dims="x")

    def model(members, start, end):
        if end == days[4]:
            seen.append(run_so_far(tmp_path).compute())
        return members

    first = jobs.ensemble().assign_coords(time=days[0])
    whole = xl.assimilate(
        model, first, observations, METHOD, geometry=jobs.LINE, mask=sea, checkpoint=tmp_path
    )
    names = ["stage_mean", "source_spread", "stage_mask", "innovation_trend"]
    xr.testing.assert_identical(
        seen[0][names],
        whole[names].isel(time=slice(3)).drop_attrs(deep=False).assign_attrs(seen[0].attrs),
    )


@pytest.mark.filterwarnings("ignore:.*begun with another model")
@pytest.mark.parametrize(
    ("place", "job", "runs_left"),
    [
        ("matrix", jobs.assimilate, 3),
        ("memory", jobs.assimilate, 3),
        ("dask", jobs.assimilate_chunks, 18),
    ],
)
def test_a_stored_checkpoint_of_format_2_goes_on(place, job, runs_left, tmp_path):
    """The samples are the jobs' first three cycles. Never write them again."""
    folder = shutil.copytree(jobs.STORED.parent / "checkpoint_2" / place, tmp_path / "store")
    found = job(folder, calls := jobs.Calls()).compute()
    assert calls.count == runs_left
    xr.testing.assert_allclose(found, job(None, calls), rtol=1e-10, atol=1e-12)
