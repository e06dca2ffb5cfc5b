"""`PerMember`: the members in turn or on workers, and their hidden state."""

import os
import threading
import time

import numpy as np
import ponds
import pytest
import xarray as xr
from distributed import Client

import xletkf as xl

FILTER = xl.LETKF(xl.Window(2), 1.05)


def drain(state, start, end):
    return state.assign(depth=2 + (state.depth - 2) * np.exp(-state.drainage * (end - start)))


@pytest.mark.parametrize("member_dim", ["member", "run"])
def test_it_equals_the_same_model_on_the_whole_ensemble(member_dim):
    ensemble, obs = ponds.problem()
    ensemble = ensemble.drop_vars("member").rename(member=member_dim).transpose()
    ensemble = ensemble.assign(area=ensemble.site * 2.0).assign_coords(time=0.0)
    whole, each = (
        xl.assimilate(model, ensemble, obs, FILTER, member_dim=member_dim)
        for model in (drain, xl.PerMember(drain))
    )
    xr.testing.assert_equal(each, whole)


def test_it_advances_a_data_array_or_a_single_state():
    ensemble = ponds.problem()[0].assign_coords(time=0)
    model = xl.PerMember(lambda depth, start, end: depth * (end - start))
    tripled = (3 * ensemble.depth).assign_coords(time=3)
    xr.testing.assert_identical(model(ensemble.depth, 0, 3), tripled)
    alone = ensemble.isel(member=0, drop=True)
    xr.testing.assert_identical(
        xl.PerMember(drain)(alone, 0, 2), drain(alone, 0, 2).assign_coords(time=2)
    )


def test_hidden_state_is_neither_analysed_nor_lost_also_when_a_run_is_continued():
    ensemble, obs = ponds.problem()
    model = xl.PerMember(ponds.step)
    run = xl.assimilate(model, ensemble, obs, FILTER)
    for label in ensemble.member.values:
        rng, rain = np.random.default_rng(label), 0
        for _ in range(6):
            rain = 0.8 * rain + rng.normal(0, 0.1, 8)
        np.testing.assert_array_equal(run.rain_final.sel(member=label), rain)
    assert (run.steps_final == 6).all()
    assert "rain_mean" not in run
    early = xl.assimilate(model, ensemble, obs.isel(obs=obs.time <= 2), FILTER)
    late = xl.assimilate(model, early, obs.isel(obs=obs.time > 2), FILTER)
    xr.testing.assert_equal(late, run.isel(time=slice(2, None)))


def test_hidden_state_of_the_first_ensemble_survives_a_file(tmp_path):
    ensemble, obs = ponds.problem()
    ensemble["silt"] = ensemble.depth.where(ensemble.site > 1) / 2

    def step(member, start, end):
        member.attrs["calls"] = member.attrs.get("calls", 0) + 1
        return drain(member, start, end).assign(silt=member.silt + member.attrs["calls"])

    early = xl.assimilate(xl.PerMember(step, hidden="silt"), ensemble, obs.isel(obs=[0, 4]), FILTER)
    xl.save(early, tmp_path / "run.nc")
    late = xl.assimilate(
        xl.PerMember(step), xl.load(tmp_path / "run.nc"), obs.isel(obs=[8]), FILTER
    )
    np.testing.assert_array_equal(late.silt_final, ensemble.silt + 1 + 2 + 3)


def test_a_model_may_overwrite_its_member_and_reuse_its_buffers():
    ensemble, buffer = ponds.problem()[0], np.zeros(8)
    before = ensemble.copy(deep=True)

    def step(member, start, end):
        buffer[:] = member.depth.values + 1
        member.depth.values[:] = 0
        return member.assign(depth=("site", buffer))

    xr.testing.assert_equal(xl.PerMember(step)(ensemble, 0, 1).depth, before.depth + 1)
    xr.testing.assert_identical(ensemble, before)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda m, *_: m.depth.values, "not as a ndarray"),
        (lambda m, *_: None, "not as a NoneType"),
        (lambda m, *_: m[["depth"]], "left out 'drainage'"),
        (lambda m, *_: m.drop_vars("site").isel(site=[0]), "changed the shape of 'depth'"),
        (lambda m, *_: m.roll(site=int(m.member == 13), roll_coords=True), "labels"),
        (lambda m, *_: m.assign(fish=1) if m.member == 12 else m, "'fish' to only some"),
        (lambda m, *_: m.expand_dims("member"), "one member"),
    ],
)
def test_a_wrong_result_is_refused_and_not_taken_for_a_failure(step, cause):
    with pytest.raises(ValueError, match=cause):
        xl.assimilate(xl.PerMember(step), *ponds.problem(), FILTER, on_failure="replace")


CROWD = {"now": 0, "most": 0}


def count_callers(member, start, end):
    CROWD["now"] += 1
    CROWD["most"] = max(CROWD["most"], CROWD["now"])
    time.sleep(0.01)
    CROWD["now"] -= 1
    return member


def test_only_those_who_ask_are_called_from_two_threads():
    ensemble = ponds.problem()[0]
    with Client(processes=False, n_workers=1, threads_per_worker=3, dashboard_address=None):
        xl.PerMember(count_callers)(ensemble, 0, 1)
    assert CROWD["most"] == 1
    three = threading.Barrier(3, timeout=200)
    model = xl.PerMember(lambda member, *_: member.assign(turn=three.wait()), threads=3)
    assert sorted(model(ensemble, 0, 1).turn.values) == [0, 0, 1, 1, 2, 2]


@pytest.mark.slow
def test_workers_give_the_same_bits_though_one_is_killed(tmp_path):
    failures, driver = {(12, 2): KeyError("lost")}, os.getpid()
    given = *ponds.problem(cycles=4), ponds.METHOD

    def fatal(member, start, end):
        assert os.getpid() != driver
        if (member.member, end) == (14, 3) and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return ponds.failing(failures).step(member, start, end)

    with pytest.warns(xl.XletkfWarning, match="member 12 raised KeyError"):
        in_turn = xl.assimilate(ponds.failing(failures), *given, on_failure="replace")
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, silence_logs=50):
        with pytest.warns(xl.XletkfWarning, match="member 12 raised KeyError"):
            on_workers = xl.assimilate(xl.PerMember(fatal), *given, on_failure="replace")
        with pytest.raises(KeyError, match="member 12"):
            xl.assimilate(xl.PerMember(fatal), *given)
    assert (tmp_path / "killed").exists()
    xr.testing.assert_equal(on_workers, in_turn)
