"""`xletkf cycle`, on a program in C."""

import contextlib
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import xletkf as xl
from xletkf.cli import main
from xletkf.io.restarts import open_background
from xletkf.models.members import processes

SITES, MEMBERS, CYCLES = np.arange(12), 8, 6
SOURCE = 2 + np.sin(2 * np.pi * SITES / 12)
TOML = """
members = "first/mem*.nc"
restarts = "last"
on_failure = "replace"
seed = 2

[model]
command = "./channel {input} {output} {start} {end} {member}"
timeout = 300
jobs = 2

[observations]
file = "gauges.csv"
error_std = 0.05

[filter]
taper = "gaspari_cohn"
radius = 2

[filter.tracer]
adaptive = 0.1

[filter.source]
floor = 0.02
bounds = [0, inf]
start_after = 1
"""
METHOD = {
    "tracer": xl.LETKF(xl.GaspariCohn(2), xl.AdaptiveInflation(0.1)),
    "source": xl.LETKF(xl.GaspariCohn(2), xl.SpreadFloor(0.02), bounds=(0, None), start_after=1),
}
pytestmark = pytest.mark.filterwarnings("default::xletkf.XletkfWarning")


def channel(member, start, end):
    """The same model in NumPy."""
    tracer, seed = member.tracer.values, int(member.seed)
    for _ in np.arange(start, end, 0.25):
        seed = seed * 48271 % 2147483647
        flow = 0.2 + 0.02 * seed / 2147483647
        tracer = 0.75 * tracer + flow * (np.roll(tracer, 1) - tracer) + 0.25 * member.source.values
    return member.assign(tracer=("site", tracer), seed=seed)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler")
    folder = tmp_path_factory.mktemp("case")
    subprocess.run(
        ["cc", Path(__file__).with_name("channel.c"), "-o", folder / "channel"], check=True
    )
    grid = xr.DataArray(np.zeros(12), {"site": SITES})
    sources = xl.smooth_ensemble(grid, members=MEMBERS, mean=0.7, std=0.3, length_scale=2, seed=0)
    (folder / "first").mkdir()
    for n, source in enumerate(np.exp(sources.values)):
        with netCDF4.Dataset(
            folder / f"first/mem{n + 4}.nc", "w", format="NETCDF3_CLASSIC"
        ) as file:
            file.title = "channel"
            file.createDimension("time", None)
            file.createDimension("site", 12)
            file.createVariable("site", "i4", "site")[:] = SITES
            file.createVariable("tracer", "f8", ("time", "site"))[0] = 1
            file.createVariable("source", "f8", "site")[:] = source
            file.createVariable("seed", "i4")[...] = 1000 + n
    states = [xr.Dataset({"tracer": grid + 1, "source": grid + SOURCE, "seed": 7})]
    for cycle in range(CYCLES):
        states.append(channel(states[-1], cycle, cycle + 1))
    seen = xr.concat(
        [each.tracer for each in states[1:]], pd.Index(range(1, CYCLES + 1), name="time")
    )
    seen.to_dataframe().to_csv(folder / "gauges.csv")
    (folder / "run.toml").write_text(TOML)
    return folder


@pytest.fixture
def folder(case, tmp_path):
    return Path(shutil.copytree(case, tmp_path / "a run; $(of) it's own"))


def cycle(folder, *changes):
    text = TOML
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "run.toml").write_text(text)
    return main(["cycle", str(folder / "run.toml")])


def layout(path):
    with netCDF4.Dataset(path) as file:
        variables = {n: (v.dtype, v.dimensions, v.ncattrs()) for n, v in file.variables.items()}
        return file.data_model, file.__dict__, file.dimensions["time"].isunlimited(), variables


def test_it_equals_the_same_model_in_python_and_writes_files_like_the_first(folder, capsys):
    assert cycle(folder) == 0
    assert "Ran 6 cycles of 8 members with 72 observations" in capsys.readouterr().out
    files = [xr.load_dataset(folder / f"first/mem{n}.nc").squeeze() for n in range(4, 12)]
    ensemble = xr.concat(files, pd.Index(range(4, 12), name="member"))
    obs = xl.read_observations(folder / "gauges.csv", error_std=0.05, variable="tracer")
    expected = xl.assimilate(xl.PerMember(channel), ensemble, obs, METHOD)
    run = xl.load(folder / "run.nc")
    for name in ("source_mean", "tracer_spread", "source_final", "seed_final"):
        xr.testing.assert_allclose(run[name], expected[name], rtol=1e-9)
    errors = np.abs(run.source_mean - SOURCE).mean("site")
    assert errors[-1] < errors[0] / 4
    first = layout(folder / "first/mem10.nc")
    assert layout(folder / "run.members/member_10/input.nc") == first
    assert layout(folder / "last/mem10.nc") == first
    last = xr.load_dataset(folder / "last/mem10.nc")
    np.testing.assert_array_equal(last.tracer[0], run.tracer_final.sel(member=10))


def is_gone(pid_file):
    for _ in range(600):
        try:
            if psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        except (FileNotFoundError, ValueError):  # It was killed before it could tell its number.
            return True
        time.sleep(0.1)
    return False


@pytest.fixture
def only_hanging_takes_time(monkeypatch):
    """A program's time limit begins once it hangs, however busy the machine is."""
    wait = processes._wait

    def hangs(process):
        with contextlib.suppress(OSError, psutil.Error):
            return Path(psutil.Process(process.pid).cwd(), "pid").read_text() == f"{process.pid}\n"

    def patiently(process, *limits):
        while process.poll() is None and not hangs(process):
            time.sleep(0.005)
        wait(process, *limits)

    monkeypatch.setattr(processes, "_wait", patiently)


@pytest.mark.slow
def test_a_crash_a_hang_and_a_killed_driver_change_nothing_but_those_members(
    folder, case, tmp_path, only_hanging_takes_time
):
    orders, limit = "crash 6 2\nhang 9 5\n", ("timeout = 300", "timeout = 0.01")
    (folder / "orders").write_text(orders + "kill 8 4\n")
    (folder / "run.toml").write_text(TOML.replace("jobs = 2", "jobs = 1"))
    code = "import sys, xletkf.cli; sys.exit(xletkf.cli.main())"
    killed = subprocess.run([sys.executable, "-c", code, "cycle", "run.toml"], cwd=folder)
    assert killed.returncode == -signal.SIGKILL
    assert is_gone(folder / "run.members/member_8/pid")
    (folder / "orders").write_text(orders)
    assert cycle(folder, limit) == 0
    assert is_gone(folder / "run.members/member_9/pid")

    unbroken = Path(shutil.copytree(case, tmp_path / "unbroken"))
    (unbroken / "orders").write_text(orders)
    assert cycle(unbroken, limit, ("jobs = 2", "jobs = 1")) == 0
    run = xl.load(folder / "run.nc")
    xr.testing.assert_equal(run, xl.load(unbroken / "run.nc"))
    crash = f"signal 11 ({signal.strsignal(11)})"
    assert run.failures.splitlines() == [
        f"at time 2.0, member 6 failed: the program was ended by {crash}",
        "at time 5.0, member 9 failed: the program timed out, at its limit of 0.01 s",
    ]
    # Only the member that was cut short ran twice.
    logs = {n: (folder / f"run.members/member_{n}/log.txt").read_text() for n in range(4, 12)}
    runs = {n: sum(line.startswith("$ ") for line in log.splitlines()) for n, log in logs.items()}
    assert runs == dict.fromkeys(logs, CYCLES) | {8: CYCLES + 1}


def test_a_crash_is_one_line_with_the_log_and_the_run_goes_on_once_it_is_mended(folder, capsys):
    (folder / "orders").write_text("crash 6 3\n")
    assert cycle(folder, ('"replace"', '"raise"')) == 1
    (line,) = [each for each in capsys.readouterr().err.splitlines() if "error" in each]
    for part in ("time 3", "member 6", "signal 11", "member_6/log.txt", "negative depth", "run.nc"):
        assert part in line
    assert xl.load(folder / "run.nc").sizes["time"] == 2
    (folder / "orders").unlink()
    assert cycle(folder, ('"replace"', '"raise"')) == 0
    assert xl.load(folder / "run.nc").sizes["time"] == CYCLES


def test_a_run_goes_on_from_its_restart_files_and_may_gather_observations(folder):
    assert cycle(folder, ("seed = 2", "every = 2"), ("error_std", "until = 3\nerror_std")) == 0
    assert xl.load(folder / "run.nc").observation_count.to_series().to_dict() == {0: 12, 2: 24}
    later = 'members = "last/*"\nstart = 2\ncheckpoint = "later"\noutput = "later.nc"\ntimes = [6]'
    changes = (
        ('members = "first/mem*.nc"\nrestarts = "last"', later),
        ("error_std", "after = 3\nerror_std"),
    )
    assert cycle(folder, *changes, ("start_after = 1", "")) == 0
    assert xl.load(folder / "later.nc").observation_count.to_series().to_dict() == {6: 36}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("seed", "sead", "Did you mean 'seed'"),
        ("seed = 2", "seed = 2.5", "seed must be a whole number"),
        ("seed = 2", 'every = "6h"', "every must be a positive number"),
        ("seed = 2", "every = 1e-9", "would make 6e+09 cycles"),
        ("seed = 2", "start = 2024-01-01", "start must be a number"),
        ("seed = 2", 'output = "gauges.csv"', "would overwrite the input"),
        ('"last"', '"first"', "would overwrite the input"),
        ("first/", "frist/", "No file in"),
        ("mem*", "mem4", "at least two"),
        ("jobs = 2", "seed = 1", "Move seed above"),
        ("jobs = 2", "jobs = 0", "[model] of"),
        ("./channel", "./canal", "canal does not exist"),
        ("./channel", "./gauges.csv", "is not executable"),
        ("{end}", "{stop}", "unknown field {stop}"),
        ("error_std", "errorstd", "Did you mean 'error_std'"),
        ("gaspari_cohn", "gaspari", "Did you mean 'gaspari_cohn'"),
        ("floor = 0.02", 'floor = "0.02"', "floor must be a number"),
        ("[filter.source]", "[filter.Source]", "Did you mean 'source'"),
        ("[filter]", '[geometry]\nring = "site"\nsphere = ["y", "x"]\n[filter]', "Give one of"),
    ],
)
def test_a_mistake_in_the_file_is_named_before_any_member_runs(folder, capsys, old, new, cause):
    assert cycle(folder, (old, new)) == 1
    assert cause in capsys.readouterr().err
    assert not list(folder.glob("run.members/member*"))


def contents(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        found = {"": {key: repr(each) for key, each in file.__dict__.items() if key != "history"}}
        for name, each in file.variables.items():
            attrs = {key: repr(value) for key, value in each.__dict__.items()}
            found[name] = each.dimensions, each.dtype, attrs, np.asarray(each[...]).tobytes()
        return found


def one_record(source, target):
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w") as new:
        new.setncatts(old.__dict__)
        old.set_auto_maskandscale(False)
        for name, dim in old.dimensions.items():
            new.createDimension(name, None if "time" in name.lower() else len(dim))
        for name, each in old.variables.items():
            attrs = each.__dict__
            copy = new.createVariable(
                name, each.dtype, each.dimensions, fill_value=attrs.pop("_FillValue", None)
            )
            copy.setncatts(attrs)
            copy.set_auto_maskandscale(False)
            copy[...] = each[:1] if "time" in "".join(each.dimensions[:1]).lower() else each[...]


@pytest.mark.parametrize(
    ("name", "updated", "other", "lat", "lon", "level"),
    [
        ("wrfout.nc", "T", "P", "XLAT", "XLONG", ("pressure", 90000)),
        ("nemo_grid_T.nc", "toce", "soce", "nav_lat", "nav_lon", ("depth", 10)),
    ],
)
def test_a_real_models_file_is_analysed_as_by_the_other_command(
    reference, tmp_path, monkeypatch, name, updated, other, lat, lon, level
):
    monkeypatch.chdir(tmp_path)
    members = [f"mem{n}.nc" for n in range(3)]
    for n, path in enumerate(members):
        one_record(reference / "models" / name, path)
        with netCDF4.Dataset(path, "r+") as file:
            file[updated][...] *= 1 + 0.01 * n
            file[other][...] *= 1 + 0.001 * n
            place = [float(file[each][...][..., 10, 10].item()) for each in (lat, lon)]
    with open_background([Path(path) for path in members]) as background:
        when = background.time + pd.Timedelta(hours=6)
    Path("obs.csv").write_text(
        f"time,lat,lon,{level[0]},{updated}\n{when},{place[0]},{place[1]},{level[1]},4\n"
    )
    Path("run.toml").write_text(f"""
        members = "mem*.nc"
        restarts = "cycled"
        model.command = "cp {{input}} {{output}}"
        filter.{updated}.radius = 300
        [observations]
        file = "obs.csv"
        error_std = 1
    """)
    assert main(["cycle", "run.toml"]) == 0
    flags = "--error-std", "1", "--radius", f"{updated}=300", "--start", "0001-01-01"
    assert main(["analyze", *members, "obs.csv", "-o", "once/", *flags]) == 0
    before, once, cycled = (contents(f"{folder}/mem1.nc") for folder in (".", "once", "cycled"))
    assert contents("run.members/member_1/input.nc") == before
    assert cycled[updated] != before[updated]
    assert cycled == once
