import socket
import sys
from pathlib import Path

import dask
import pytest
import xarray as xr

import xletkf as xl
from xletkf.cli import main

HEAD = 'experiment = "spatial"\nrealizations = 2\n'
GOOD = HEAD + "[settings]\ncycles = 15\n[grid]\nmembers = { first = 4, last = 8, step = 2 }\n"


@pytest.fixture
def command(tmp_path):
    def run(text, *flags, encoding="utf-8"):
        (tmp_path / "sweep.toml").write_text(text, encoding=encoding)
        return main(["sweep", str(tmp_path / "sweep.toml"), "-o", str(tmp_path / "out.nc"), *flags])

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_gives_what_the_call_gives(encoding, command, tmp_path, capsys):
    assert command("seed = 5\nstore = 'kept'\n" + GOOD, encoding=encoding) == 0
    short = xl.experiments.spatial(cycles=15)
    expected = xl.sweep(
        short, {"members": [4, 6, 8]}, realizations=2, seed=5, store=tmp_path / "kept"
    )
    xr.testing.assert_equal(xl.load(tmp_path / "out.nc"), expected)
    printed = capsys.readouterr()
    assert f"6 runs, of which {expected.diverged.values.sum()} diverged" in printed.out
    assert not printed.err


def test_the_example_runs_with_a_progress_bar(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    example = Path(__file__).parents[3] / "examples/sweep.toml"
    flags = ["-o", str(tmp_path / "out.nc"), "--store", str(tmp_path / "store")]
    assert main(["sweep", str(example), *flags]) == 0
    assert "100%" in capsys.readouterr().err
    assert xl.load(tmp_path / "out.nc").forcing_rmse.shape == (7, 3, 4)
    assert list(tmp_path.glob("store/chunks/*.npz"))


def test_a_users_function_beside_the_file(command, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own_study.py").write_text("def area(a, b):\n    return {'area': a * b}\n")
    text = "experiment = 'own_study:area'\nrealizations = 1\n[settings]\nb = 3\n[grid]\na = [1, 2]"
    assert command(text) == 0
    assert xl.load(tmp_path / "out.nc").area.values.tolist() == [[3], [6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD.replace("members", "membres"), "Did you mean 'members'"),
        (GOOD.replace("cycles", "cycels"), "Did you mean 'cycles'"),
        (GOOD.replace("realizations", "realisations"), "Did you mean 'realizations'"),
        (GOOD.replace("spatial", "spacial"), "Did you mean 'spatial'"),
        (GOOD.replace("spatial", "no_such_module:f"), "Cannot import"),
        (GOOD.replace("spatial", "sweep_functions:draw"), "Did you mean 'draws'"),
        (GOOD.replace("last", "lats"), "Did you mean 'last'"),
        (GOOD.replace("= 8", "= 8.5"), "whole number"),
        (GOOD.replace("cycles = 15", "members = 5"), "both [settings] and [grid]"),
        (GOOD.replace("15", "'many'"), "cycles must be a whole number"),
        (GOOD + "seed = 1", "move seed above"),
        (HEAD, "does not give 'grid'"),
        (HEAD + "grid = 3", "must be a table"),
        (HEAD + "[grid", "not valid TOML"),
        pytest.param(GOOD + "#" * 2**20, "too large", id="huge"),
    ],
)
def test_mistakes_are_named_before_any_work(text, message, command, tmp_path, capsys):
    with dask.config.set(scheduler=pytest.fail):
        assert command(text) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.nc").exists()


def test_the_output_may_not_replace_the_input(command, tmp_path):
    assert command(GOOD, "-o", str(tmp_path / "sweep.toml")) == 1
    assert (tmp_path / "sweep.toml").read_text() == GOOD


def test_a_scheduler_that_is_not_there(command, capsys):
    assert command(GOOD, "--scheduler", "") == 1
    assert "is empty" in capsys.readouterr().err
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        assert command(GOOD, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}") == 1
    assert "No dask scheduler answers" in capsys.readouterr().err
