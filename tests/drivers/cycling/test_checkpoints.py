"""`checkpoint=`: the same call goes on where it stopped, and gives the same bits."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from pathlib import Path

import numpy as np
import ponds
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.core.signals import Shield
from xletkf.io.checkpoints.states import read_state, write_state

pytestmark = pytest.mark.filterwarnings("ignore:.*failed member.*replaced")
EVERYTHING = {"keep": ["ensembles", "observations"], "on_failure": "replace", "seed": 3}


def step(member, start, end):
    """Its orders come through the environment, so that the model itself stays the same."""
    how, _, when = os.environ.get("STOP", "").partition(" ")
    if when and float(when) == end and member.member == 13:
        os.kill(os.getpid(), getattr(signal, how))
    if end < float(os.environ.get("NOT_BEFORE", 0)):
        raise SystemExit("A finished cycle was run again.")
    return ponds.failing({(11, 2): np.nan, (15, 5): OSError()}).step(member, start, end)


def run(checkpoint=None, dtype="f8", **options):
    ensemble, obs = ponds.problem()
    arguments = {"ensemble": ensemble.astype(dtype), "observations": obs, "method": ponds.METHOD}
    arguments |= {"model": xl.PerMember(step), "truth": ensemble.isel(member=0, drop=True)}
    return xl.assimilate(**arguments | EVERYTHING | options, checkpoint=checkpoint)


def interrupt(folder, when, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STOP", f"SIGINT {when}")
        with pytest.raises(KeyboardInterrupt) as caught:
            run(folder, **options)
    return caught.value.run


@pytest.fixture(autouse=True, scope="module")
def _ctrl_c_is_heard():
    """A job that a shell starts in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@settings(max_examples=6)
@given(
    when=st.integers(1, 6),
    options=st.sampled_from([{}, {"dtype": "f4"}, {"times": [2.0, 4.0, 6.0], "rotate": True}]),
)
def test_a_resumed_run_equals_the_unbroken_one(tmp_path_factory, when, options):
    folder, whole = tmp_path_factory.mktemp("store"), run(**options)
    kept = interrupt(folder, when, **options)
    np.testing.assert_array_equal(kept.depth_mean, whole.depth_mean[whole.time < when])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NOT_BEFORE", str(kept.final_time.item() + 1))
        xr.testing.assert_identical(run(folder, **options), whole)
        patch.setenv("NOT_BEFORE", "7")
        xr.testing.assert_identical(run(folder, **options), whole)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM"])
def test_a_killed_run_resumes(tmp_path, monkeypatch, how):
    code = f"import test_checkpoints; test_checkpoints.run({str(tmp_path)!r})"
    orders = os.environ | {"STOP": f"{how} 4"}
    child = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, env=orders)
    assert child.returncode == -getattr(signal, how)
    assert not list(tmp_path.glob("*partial*"))
    whole = run()
    monkeypatch.setenv("NOT_BEFORE", "4")
    xr.testing.assert_identical(run(tmp_path), whole)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_data_array_on_dates_resumes_without_a_pickle(tmp_path, calendar, monkeypatch):
    ensemble, obs = ponds.problem()
    dates = xr.date_range("2001-02-27", periods=7, calendar=calendar).values
    depth = ensemble.depth.assign_coords(time=dates[0]).assign_attrs(units="m")
    obs = obs.assign_coords(time=("obs", dates[obs.time.values.astype(int)]))

    def model(members, start, end):
        if os.environ.get("STOP") and end == dates[4]:
            raise OSError
        return members.roll(site=1).transpose().assign_coords(age=members.coords.get("age", 0) + 1)

    given = model, depth, obs, xl.LETKF()
    whole = xl.assimilate(*given)
    monkeypatch.setenv("STOP", "yes")
    with pytest.raises(OSError, match="The 3 cycles before"):
        xl.assimilate(*given, checkpoint=tmp_path)
    monkeypatch.delenv("STOP")
    monkeypatch.delattr("pickle.loads")
    xr.testing.assert_identical(xl.assimilate(*given, checkpoint=tmp_path), whole)


def test_ctrl_c_in_the_compiled_loop_keeps_whole_cycles(tmp_path, monkeypatch):
    twin = xl.experiments.spatial(cycles=60).setup()
    whole, compiled = xl.assimilate(*twin[:4]), xl.cycling.loops.run_cycles

    def interrupted(*arguments):
        done = compiled(*arguments)
        signal.raise_signal(signal.SIGINT)
        return done

    interrupted.signatures = compiled.signatures
    with monkeypatch.context() as patch:
        patch.setattr("xletkf.drivers.cycling.loops.run_cycles", interrupted)
        with pytest.raises(KeyboardInterrupt) as caught:
            xl.assimilate(*twin[:4], checkpoint=tmp_path)
    kept = caught.value.run
    np.testing.assert_allclose(kept.state_final.mean("member"), kept.state_mean[-1])
    xr.testing.assert_identical(xl.assimilate(*twin[:4], checkpoint=tmp_path), whole)


def test_ctrl_c_is_heard_inside_a_forecast_of_hours():
    twin = xl.experiments.spatial(cycles=2, members=10).setup()
    xl.assimilate(*twin[:4], keep="observations")
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        xl.assimilate(xl.Lorenz96(dt=1e-11), *twin[1:4])


def test_a_signal_waits_for_the_shield():
    shield, steps = Shield(), []

    def work():
        with shield.listening(), shield:
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.001)
            steps.append("finished")

    with pytest.raises(KeyboardInterrupt):
        work()
    assert steps == ["finished"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("seed", 4),
        ("method", xl.LETKF()),
        ("keep", "ensembles"),
        ("ensemble", ponds.problem()[0] + 1e-12),
        ("observations", ponds.problem()[1].assign(value=lambda obs: obs.value + 1e-12)),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(tmp_path, name, change):
    interrupt(tmp_path, 2)
    with pytest.raises(ValueError, match=f"another run: it differs in {name}\\."):
        run(tmp_path, **{name: change})


def test_a_mended_model_may_go_on_with_a_warning(tmp_path):
    with pytest.raises(xl.BlowUpError):
        run(tmp_path, on_failure="raise")
    with pytest.warns(xl.XletkfWarning, match="begun with another model"):
        assert not run(tmp_path, model=ponds.failing({})).replaced.any()


def test_a_damaged_checkpoint_falls_back_on_its_synced_state_or_is_refused(tmp_path):
    interrupt(tmp_path, 2)
    synced = (tmp_path / "synced.zip").read_bytes()
    interrupt(tmp_path, 5)
    # A power cut: the last state reached the disk, but not the rows that it counts on.
    (tmp_path / "synced.zip").rename(tmp_path / "latest.zip")
    (tmp_path / "synced.zip").write_bytes(synced)
    os.truncate(tmp_path / "mean.rows", 2 * 16 * 8)
    xr.testing.assert_identical(run(tmp_path), run())
    with (tmp_path / "spread.rows").open("r+b") as file:
        file.write(b"spoilt")
    with pytest.raises(ValueError, match="damaged"):
        run(tmp_path)


def test_what_is_not_a_free_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("Chapter 1")
    with pytest.raises(ValueError, match=r"holds other files, such as 'thesis\.tex'"):
        run(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        run(tmp_path / "thesis.tex")
    assert os.listdir(tmp_path) == ["thesis.tex"]
    with pytest.raises(ValueError, match="Another run is using"):
        run(tmp_path / "store", model=lambda *_: run(tmp_path / "store"))
    (tmp_path / "store/checkpoint.json").write_text(json.dumps({"xletkf_format_version": 3}))
    with pytest.raises(ValueError, match="Upgrade xletkf"):
        run(tmp_path / "store")


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_the_run_may_be_changed_and_outlives_its_folder(tmp_path, dtype):
    whole, first = run(dtype=dtype), run(tmp_path / "store", dtype=dtype)
    first.depth_mean[0] = first.depth_truth[0] = 0
    second = run(tmp_path / "store", dtype=dtype)
    shutil.rmtree(tmp_path / "store")
    xr.testing.assert_identical(second, whole)
    assert not first.depth_mean[0].any()


def test_the_history_takes_no_memory(tmp_path):
    ensemble, obs = ponds.problem(cycles=100, members=3, sites=8000)
    given = lambda members, *_: members, ensemble.astype("f4"), obs.isel(obs=obs.site == 0)
    truth = ensemble.isel(member=0, drop=True)
    xl.assimilate(*given[:2], given[2].isel(obs=[0]), xl.LETKF())
    tracemalloc.start()
    result = xl.assimilate(*given, xl.LETKF(), truth=truth, checkpoint=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes / 4


def test_a_state_comes_back_as_it_was(tmp_path):
    dataset = ponds.problem()[0].assign(name=("member", list("abcdef"))).assign_attrs(a=np.int8(1))
    plain = {"n": 2**100, 3: (None, [0.1, "text"]), "set": {1}}
    with (tmp_path / "state").open("wb") as file:
        write_state(file, [dataset, dataset.depth, plain])
    back = read_state(tmp_path / "state")
    xr.testing.assert_identical(back[0], dataset)
    xr.testing.assert_identical(back[1], dataset.depth)
    assert back[2] == plain
    os.truncate(tmp_path / "state", 900)
    assert read_state(tmp_path / "state") is None


def stored_run(checkpoint, ends):
    """Its arguments are exact on every machine. Never change them, nor write the sample again."""
    depth = np.arange(12.0).reshape(4, 3) ** 2 % 7
    ensemble = xr.Dataset({"depth": (("member", "site"), depth)}, {"site": [0, 1, 2]})
    obs = xr.Dataset(
        {"value": ("obs", [3.0, 2.0, 4.0]), "error_variance": ("obs", [1.0, 1.0, 1.0])},
        {"time": ("obs", [1, 2, 3]), "site": ("obs", [0, 1, 2])},
    )

    def step(member, start, end):
        if end not in ends:
            raise KeyboardInterrupt
        age = member.get("age", member.member) + 1
        return member.assign(depth=member.depth + age, age=age).assign_attrs(day=f"day {end}")

    method = xl.LETKF(xl.Window(1), xl.AdaptiveInflation(0.5))
    return xl.assimilate(
        xl.PerMember(step), ensemble, obs, method, keep="observations", checkpoint=checkpoint
    )


@pytest.mark.filterwarnings("ignore:.*begun with another model")
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "data/checkpoint_1", tmp_path / "store")
    xr.testing.assert_allclose(stored_run(folder, ends=[3]), stored_run(None, ends=[1, 2, 3]))
