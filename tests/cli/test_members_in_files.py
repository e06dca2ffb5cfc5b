"""Members that stay files, and the settings that `xletkf analyze` and `xletkf cycle` share."""

import os
import shlex
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.cli import main
from xletkf.io.restarts import matching

MEMBERS, X = 5, np.arange(10.0)
COPY = "cp {input} {output}"
GRID = xl.Cartesian("x")
pytestmark = pytest.mark.filterwarnings("default::xletkf.XletkfWarning")


@pytest.fixture
def ensemble(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    fields = {name: (("member", "x"), rng.normal(5, 1, (MEMBERS, 10))) for name in ("h", "k")}
    data = xr.Dataset(fields | {"seed": ("member", 2**60 + np.arange(MEMBERS))}, {"x": X})
    write(data)
    gauges([1, 2, 3]).to_csv("obs.csv", index=False)
    return data


def write(data, name="mem{}.nc", **options):
    for n in range(MEMBERS):
        Path(name.format(n)).parent.mkdir(exist_ok=True)
        data.isel(member=n).to_netcdf(name.format(n), **options)


def gauges(times):
    places = {"A": 2.0, "B": 2.25, "C": 7.5}
    rows = [(t, name, x, 5 + np.sin(x + t).round(2)) for t in times for name, x in places.items()]
    return pd.DataFrame(rows, columns=["time", "station", "x", "h"])


def cycle(top="", obs='file = "obs.csv"', filters="[filter.h]", model=COPY, status=0, flags=()):
    top += "" if "members" in top else '\nmembers = "mem*.nc"'
    Path("run.toml").write_text(
        f'{top}\n[model]\ncommand = "{model}"\n[observations]\nerror_std = 0.5\n{obs}\n'
        f'[geometry]\ncartesian = "x"\n[filter]\nradius = 3\n{filters}\n'
    )
    assert main(["cycle", "run.toml", *flags]) == status
    return None if status else xl.load("run.nc")


def in_memory(data, method=None, times=(1, 2, 3), model=lambda e, *_: e, **options):
    obs = xl.observations(gauges(map(float, times)), value="h", variable="h", error_std=0.5)
    method = method or {"h": xl.LETKF(xl.Window(3))}
    return xl.assimilate(model, data, obs, method, geometry=GRID, **options)


def read(pattern, name):
    return np.stack([xr.load_dataset(path)[name].values for path in matching([pattern])])


@pytest.mark.parametrize(
    ("flags", "top", "obs", "filters"),
    [
        ("--inflation 1.2+rtps:0.4", "", "", "inflation = 1.2\nrtps = 0.4"),
        ("--taper gaspari_cohn", "", "", 'taper = "gaspari_cohn"'),
        ("--observed-radius h=1", "", "", "radii = { h = 1 }"),
        ("--mask x<5", 'mask = "x<5"', "", ""),
        ("--outlier-threshold 0.6", "outlier_threshold = 0.6", "", ""),
        (
            "--bounds k=0: --transform k=log",
            "",
            "",
            '[filter.h]\n[filter.k]\nbounds = [0, inf]\ntransform = "log"',
        ),
        ("--static past --static-weight 0.3", "", "", 'static = "past"\nstatic_weight = 0.3'),
        ("--filter mine:Halfway", "", "", 'filter = "mine:Halfway"'),
        ("--thin 2", "", "thin = 2", ""),
        ("--superob 2 --superob-correlation .5", "", "superob = 2\nsuperob_correlation = 0.5", ""),
        ("--withhold station=C", "", 'withhold = { station = ["C"] }', ""),
    ],
)
def test_a_setting_means_the_same_in_both_commands(ensemble, flags, top, obs, filters):
    write(ensemble.roll(x=1), "past/{}.nc")
    Path("mine.py").write_text(
        "import xletkf\nclass Halfway(xletkf.Filter):\n"
        "    def update(self, members, *_): return (members + members.mean(0)) / 2\n"
    )
    line = "mem*.nc obs.csv --cartesian x --error-std 0.5 --radius 3 --start 2 --before 3 -q"
    assert main(["analyze", *shlex.split(f"{line} -o plain/")]) == 0
    assert main(["analyze", *shlex.split(f"{line} -o once/ {flags}")]) == 0
    cycle(f'restarts = "run"\n{top}', f'file = "obs.csv"\nsince = 2\nbefore = 3\n{obs}', filters)
    np.testing.assert_allclose(read("run/*", "k"), read("once/*", "k"), rtol=1e-11)
    assert np.abs(read("plain/*", "k") - read("once/*", "k")).max() > 1e-3


@pytest.mark.parametrize("scheme", ["adaptive", "drift"])
def test_one_analysis_refuses_what_only_a_run_can_do(ensemble, capsys, scheme):
    line = f"mem*.nc obs.csv -o out/ --cartesian x --error-std 1 --inflation {scheme}:0.1"
    assert main(["analyze", *line.split()]) == 1
    assert scheme in capsys.readouterr().err.lower()


def test_one_member_and_a_climatology_give_optimal_interpolation(ensemble):
    past = (
        ensemble[["h"]].rename(member="time").assign_coords(time=pd.date_range("2000", periods=5))
    )
    past.to_netcdf("past.nc")
    Path("obs.csv").write_text("time,x,h\n1,2,7\n")
    flags = "--cartesian x --error-std 0.5 --static past.nc --static-weight 1 --update h"
    assert main(["analyze", "mem0.nc", "obs.csv", "-o", "once.nc", *flags.split()]) == 0
    filters = '[filter.h]\nradius = inf\nstatic = "past.nc"\nstatic_weight = 1'
    cycle('members = "mem0.nc"\nrestarts = "out"', filters=filters)
    first, covariance = ensemble.h.values[0], np.cov(ensemble.h.values.T)
    expected = first + covariance[2] / (covariance[2, 2] + 0.25) * (7 - first[2])
    np.testing.assert_allclose(read("once.nc", "h")[0], expected, rtol=1e-9)
    np.testing.assert_allclose(read("out/*", "h")[0], expected, rtol=1e-9)


def test_a_bound_may_be_a_variable_of_the_grid(ensemble):
    ceiling = ensemble.h.max("member") + 0.01
    ceiling.to_dataset(name="ceiling").to_netcdf("grid.nc")
    Path("obs.csv").write_text("time,x,h\n1,2,50\n")
    run = cycle('grid = "grid.nc"', filters='[filter.h]\nbounds = [0, "ceiling"]')
    assert (run.h_final <= ceiling).all()
    np.testing.assert_allclose(run.h_final[:, 2], ceiling[2], atol=0.05)


def test_a_forecast_is_issued_from_the_last_analysis(ensemble):
    Path("model.sh").write_text('cp "$1" "$2"; echo "$3-$4" >> spans\n')
    run = cycle("forecast.leads = [1, 2.5]", model="sh model.sh {input} {output} {start} {end}")
    forecasts = xl.load("run.forecast.nc")
    assert forecasts.valid_time.values.tolist() == [[4, 5.5]]
    np.testing.assert_array_equal(forecasts.h[0, 1], run.h_final)
    assert Path("run.members/member_0/spans").read_text().split()[-2:] == ["3-4", "4-5.5"]
    assert len(list(Path("run.checkpoint/members").glob("*/restart"))) == MEMBERS


def test_an_unnamed_column_is_not_taken_for_the_updated_variable(ensemble, capsys):
    gauges([1]).rename(columns={"h": "gauge"}).to_csv("obs.csv", index=False)
    cycle(filters="[filter.k]", status=1)
    assert "which variable is observed: h, k" in capsys.readouterr().err


def test_paths_start_from_the_files_folder_whatever_it_is_called(ensemble, tmp_path):
    gauges([1, 2, 3]).drop(columns="x").to_csv("obs.csv", index=False)
    gauges([1])[["station", "x"]].to_csv("places.csv", index=False)
    run = cycle('restarts = "out/{member}.nc"', 'file = "obs.csv"\nstations = "places.csv"')
    home = tmp_path / "[a] {member}"
    shutil.copytree(".", home, ignore=lambda _, names: {"out", "run.nc", "run.checkpoint"})
    os.remove("places.csv")
    assert main(["cycle", str(home / "run.toml")]) == 0
    np.testing.assert_array_equal(read(home / "out/4.nc", "h")[0], run.h_final[4])


def whole(path):
    """All that a program could tell about a file."""
    with netCDF4.Dataset(path) as file:
        found = {}
        for group in (file, *file.groups.values()):
            found[group.path] = repr(group.__dict__), repr(group.dimensions)
            for name, each in group.variables.items():
                layout = each.dtype, each.dimensions, each.filters(), each.chunking()
                found[name] = *layout, repr(each.__dict__), np.ma.getdata(each[...]).tolist()
        return found


def test_a_file_is_changed_only_in_the_record_that_is_updated(ensemble):
    records = ensemble.assign(h=ensemble.h.astype("f4").expand_dims(time=[-1.0, 0.0]))
    write(records, unlimited_dims=["time"], encoding={"h": {"zlib": True}})
    for path in matching(["mem*.nc"]):
        with netCDF4.Dataset(path, "r+") as file:
            file.createDimension("unused", 7)
            file.createVariable("flag", "S1")[...] = b"T"
            file.createGroup("ice").createVariable("cover", "i2", "x")[:] = 3
    run = cycle('restarts = "out"\nrecord = -1')
    before, after = whole("mem1.nc"), whole("out/mem1.nc")
    assert {name for name in before | after if before[name] != after[name]} == {"h", "time"}
    assert after["time"][-1] == [-1, 3]
    assert after["h"][:-1] == before["h"][:-1]
    expected = in_memory(ensemble.assign(h=ensemble.h.astype("f4"))).h_final[1]
    assert after["h"][-1] == [before["h"][-1][0], expected.values.tolist()]
    np.testing.assert_array_equal(run.seed_final, ensemble.seed)


@pytest.mark.filterwarnings("ignore:1 failed member")
def test_a_member_may_be_a_folder_and_one_that_fails_gets_all_of_its_donors(ensemble):
    write(ensemble[["h"]], "m{}/ocean.nc")
    write(ensemble[["k"]].isel(x=slice(4)).mean("x"), "m{}/ice/state.nc")
    for n in range(MEMBERS):
        Path(f"m{n}/seed.bin").write_text(str(n))
    Path("model.sh").write_text('test "$3" = 2-2 && exit 1; cp "$1/ocean.nc" "$2"\n')
    top = 'members = "m?"\nrestarts = "out"\non_failure = "replace"'
    run = cycle(top, filters="[filter.h]", model="sh model.sh {input} {output} {member}-{end}")

    def step(member, start, end):
        assert (int(member.member), end) != (2, 2)
        return member

    options = {"model": xl.PerMember(step, hidden="seed"), "on_failure": "replace"}
    expected = in_memory(ensemble.assign(seed=ensemble.seed - 2**60), **options)
    np.testing.assert_allclose(read("out/m?/ocean.nc", "h"), expected.h_final, rtol=1e-12)
    donors = [int(path.read_text()) for path in matching(["out/m?/seed.bin"])]
    assert donors == expected.seed_final.values.tolist() != list(range(MEMBERS))
    np.testing.assert_array_equal(run.k_final, read("m?/ice/state.nc", "k")[donors])


def test_an_output_in_another_layout_is_poured_into_that_of_the_input(ensemble):
    packed = {"h": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -99}}
    write(ensemble[["k"]].assign(h=ensemble.h.where(ensemble.x > 0)), format="NETCDF3_CLASSIC")
    output = ensemble[["h"]].where(ensemble.x > 0).expand_dims(time=[1.0]).assign(steps=4)
    write(output, "made/{}.nc", encoding=packed)
    Path("model.sh").write_text('cp "$3" "$2"\n')
    line = "sh model.sh {input} {output} ./made/{member}.nc"
    cycle('restarts = "out"', 'file = "obs.csv"\nuntil = 1', model=line)
    with netCDF4.Dataset("out/mem3.nc") as file:
        assert (file.data_model, file["h"].dimensions) == ("NETCDF3_CLASSIC", ("x",))
    np.testing.assert_array_equal(read("out/*", "k"), ensemble.k)
    np.testing.assert_array_equal(read("out/*", "steps"), 4)
    expected = in_memory(ensemble.where(ensemble.x > 0).round(3)[["h"]], times=[1]).h_final
    np.testing.assert_allclose(read("out/*", "h"), expected, rtol=1e-12)


def test_a_clock_of_whole_numbers_is_widened_to_hold_the_time(ensemble):
    write(ensemble.assign_coords(time=np.datetime64("2024-01-13", "ns")))
    table = gauges([1]).assign(time="13/01/2024 07:00")
    table.to_csv("obs.csv", index=False)
    cycle('restarts = "out"', 'file = "obs.csv"\ndayfirst = true\ntimezone = "+01:00"')
    np.testing.assert_array_equal(read("out/*", "time"), np.datetime64("2024-01-13T06"))
    np.testing.assert_array_equal(read("out/*", "seed"), ensemble.seed)


def test_a_member_that_alone_stands_still_has_failed(ensemble, capsys):
    write(ensemble.assign_coords(time=0.0))
    write(ensemble.assign_coords(time=1.0), "made/{}.nc")
    shutil.copy("mem2.nc", "made/2.nc")
    Path("model.sh").write_text('cp "$3" "$2"\n')
    cycle(model="sh model.sh {input} {output} ./made/{member}.nc", status=1)
    assert "member 2 failed: its output still holds at the start" in capsys.readouterr().err


def test_restart_files_without_a_clock_start_where_they_ended(ensemble):
    cycle('restarts = "day1"', 'file = "obs.csv"\nuntil = 2')
    Path("model.sh").write_text('cp "$1" "$2"; echo "$3 to $4"\n')
    top, line = 'members = "day1/*"\ncheckpoint = "b"', "sh model.sh {input} {output} {start} {end}"
    run = cycle(top, 'file = "obs.csv"\nafter = 2', model=line)
    assert Path("run.members/member_0/log.txt").read_text().endswith("2 to 3\n")
    np.testing.assert_allclose(run.h_final, in_memory(ensemble).h_final, rtol=1e-12)


def test_only_the_last_cycles_files_are_kept(ensemble):
    cycle('restarts = "out"\nkeep_restarts = 2')
    assert sorted(os.listdir("out")) == ["2", "3"]
    expected = in_memory(ensemble, keep="ensembles").h_ensemble
    np.testing.assert_allclose(read("out/2/*", "h"), expected.sel(time=2), rtol=1e-12)
    assert len(list(Path("run.checkpoint/members").glob("*/restart"))) == MEMBERS


def test_members_that_finished_before_a_crash_are_not_run_again(ensemble):
    Path("model.sh").write_text(
        'test -e "../../stop$3" && exit 1; cp "$1" "$2"; echo $3 >> ../ran\n'
    )
    line = "sh model.sh {input} {output} {end}{member}"
    Path("stop23").touch()
    cycle(model=line, status=1)
    os.remove("stop23")
    np.testing.assert_allclose(cycle(model=line).h_final, in_memory(ensemble).h_final, rtol=1e-12)
    ran = Path("run.members/ran").read_text().split()
    assert ran == [f"{end}{member}" for end in (1, 2, 3) for member in range(MEMBERS)]


@pytest.mark.slow
@pytest.mark.parametrize("in_bands", [False, True])
def test_daily_calls_give_the_bits_of_one_run(ensemble, monkeypatch, capsys, in_bands):
    write(ensemble := ensemble.assign(age=ensemble.k + 1))
    if in_bands:
        monkeypatch.setattr("xletkf.drivers.cycling.files._COPIES_IN_MEMORY", 10**7)
    Path("model.sh").write_text('test "$3" = 2-2 && exit 1; cp "$1" "$2"\n')
    given = {
        "top": 'lag = 1\non_failure = "replace"\nrestarts = "out"\nkeep_restarts = 2',
        "obs": 'file = "day*.csv"',
        "filters": "[filter.h]\nadaptive = 0.1\n[filter.k]\ndrift = 0.1\nstart_after = 1",
        "model": "sh model.sh {input} {output} {member}-{end}",
    }
    for day in (1, 2, 3):
        gauges([day]).to_csv(f"day{day}.csv", index=False)
        run = cycle(**given, flags=["--memory", str(100 + day)])
    assert Path("run.members/member_0/log.txt").read_text().count("$ ") == 3
    assert sorted(os.listdir("out")) == ["2", "3"]
    np.testing.assert_array_equal(read("out/3/*", "k"), run.k_final)
    assert Path("run.checkpoint/arrays").exists() == in_bands

    def step(member, start, end):
        assert (int(member.member), end) != (2, 2)
        return member

    method = {
        "h": xl.LETKF(xl.Window(3), xl.AdaptiveInflation(0.1)),
        "k": xl.LETKF(xl.Window(3), xl.Drift(0.1), start_after=1),
    }
    model = xl.PerMember(step, hidden=["seed", "age"])
    with pytest.warns(xl.XletkfWarning, match="replaced"):
        expected = in_memory(ensemble, method, model=model, lag=1, on_failure="replace")
    assert set(run) == set(expected)
    for name in ("h_final", "k_smoothed_mean", "h_inflation", "seed_final", "age_final"):
        np.testing.assert_allclose(run[name], expected[name], rtol=1e-10)
    Path("model.sh").write_text(Path("model.sh").read_text() + "# edited")
    xr.testing.assert_equal(cycle(**given), run)
    assert "model.sh changed since" in capsys.readouterr().err
    gauges([1]).assign(h=9.0).to_csv("day1.csv", index=False)
    cycle(**given, status=1)
    assert "observations" in capsys.readouterr().err
    gauges([1]).to_csv("day1.csv", index=False)
    shutil.rmtree("run.checkpoint")
    xr.testing.assert_equal(cycle(**given), run)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*learnt nothing", "ignore:The data cannot tell")
@pytest.mark.parametrize(
    ("verb", "options", "in_bands"),
    [
        (xl.estimate, {"parameters": "k", "passes": 2}, False),
        (xl.estimate, {"parameters": "k", "passes": 2}, True),
        (xl.assimilate, {"method": xl.LETKF(xl.Window(3)), "iterations": 2, "lag": 2}, False),
    ],
)
def test_the_verbs_give_on_files_what_they_give_in_memory(
    ensemble, monkeypatch, verb, options, in_bands
):
    if in_bands:
        monkeypatch.setattr("xletkf.drivers.cycling.files._COPIES_IN_MEMORY", 10**7)
    obs = xl.read_observations("obs.csv", variable="h", error_std=0.5)
    files = xl.MemberFiles("mem*.nc", restarts="out")
    expected = verb(lambda e, *_: e, ensemble[["h", "k"]], obs, geometry=GRID, **options)
    for _ in range(2):  # The second call finds it done.
        run = verb(xl.Command(COPY), files, obs, geometry=GRID, checkpoint="store", **options)
        np.testing.assert_allclose(run.k_smoothed_mean, expected.k_smoothed_mean, rtol=1e-8)
        np.testing.assert_allclose(read("out/*", "h"), expected.h_final, rtol=1e-8)
        np.testing.assert_array_equal(read("out/*", "seed"), ensemble.seed)


def test_files_of_observations_may_overlap(ensemble, capsys):
    gauges([1, 2]).to_csv("day9.csv", index=False)
    gauges([2, 3]).iloc[:, ::-1].to_csv("day10.csv", index=False, sep=";")
    run = cycle(obs='file = "day*.csv"')
    np.testing.assert_allclose(run.h_mean, in_memory(ensemble).h_mean, rtol=1e-12)
    assert "left out 3 that an earlier file holds" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("top", "obs", "cause"),
    [
        ("", 'dayfirst = "yes"', "dayfirst must be true or false"),
        ("", "withhold = { place = 1 }", "names the column 'place'"),
        ("keep_restarts = 2", "", "needs restarts"),
        ("memory = 0", "", "memory, in MiB,"),
        ('cluster = { kind = "slurn", jobs = 1, memory = "1GB" }', "", "Did you mean 'slurm'"),
        ('cluster = { kind = "slurm", jobs = 1, memory = "1GB", qeue = "a" }', "", "'queue'"),
    ],
)
def test_a_wrong_key_is_named(ensemble, capsys, top, obs, cause):
    cycle(top, f'file = "obs.csv"\n{obs}', status=1)
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_a_batch_system_that_refuses_the_jobs_ends_the_run(ensemble, tmp_path, monkeypatch, capsys):
    Path("sbatch").write_text('#!/bin/sh\ncp "$1" job.sh; echo no such partition >&2; exit 1\n')
    Path("sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    keys = 'kind = "slurm", jobs = 1, cores = 8, memory = "1GB", queue = "ocean"'
    cycle(f'cluster = {{ {keys}, scheduler_options.host = "127.0.0.1" }}', status=1)
    assert "could not be submitted" in capsys.readouterr().err
    assert "--cpus-per-task=8" in Path("job.sh").read_text()


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.sets(st.integers(0, 2000), min_size=1, max_size=6))
def test_a_pattern_gives_its_files_in_the_order_of_their_numbers(tmp_path_factory, numbers):
    home = tmp_path_factory.mktemp("pattern")
    for number in numbers:
        (home / f"mem{number}.nc").touch()
    assert matching(["mem*.nc"], home) == [home / f"mem{n}.nc" for n in sorted(numbers)]
