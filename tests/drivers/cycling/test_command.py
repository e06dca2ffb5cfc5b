"""`Command`: what a program is given, and how it can fail."""

import os
import shutil
import signal
import threading
import time
from types import SimpleNamespace

import netCDF4
import numpy as np
import pandas as pd
import ponds
import psutil
import pytest
import xarray as xr

import xletkf as xl
from xletkf.models.members import Command
from xletkf.models.members.files import decoded, read_member, write_member

COPY = 'cp "$1" "$2"'


def script(tmp_path, body, arguments="", **options):
    path = tmp_path / "model"
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    line = f"./model {{input}} {{output}} {arguments}"
    return Command(line, folder=tmp_path / "members", base=tmp_path, **options)


def test_a_member_comes_back_from_its_file_as_it_went(tmp_path):
    ensemble = ponds.problem(members=2)[0].assign_coords(time=pd.Timestamp("2024-02-28"))
    ensemble["depth"] = ensemble.depth.where(ensemble.site > 0).astype("f4").assign_attrs(units="m")
    ensemble["wet"], ensemble["name"] = ensemble.site > 0, ("member", ["north", "süd"])
    ensemble["opened"] = "site", pd.date_range("2001", periods=8)
    end = np.datetime64("2024-03-01")
    after = Command("cp {input} {output}")(ensemble, ensemble.time.values, end)
    xr.testing.assert_identical(after, ensemble.assign_coords(time=end))
    xr.testing.assert_equal(Command("touch {input}")(ensemble.depth, end, end), after.depth)


@pytest.mark.parametrize(
    ("start", "end", "told"),
    [
        (0.0, 1.5, ["0", "1.5", "1.5"]),
        (
            np.datetime64("2024-02-28"),
            np.datetime64("2024-03-01T06"),
            ["2024-02-28T00:00:00", "2024-03-01T06:00:00", "194400"],
        ),
        (
            *xr.date_range("2001-02-29", periods=2, calendar="360_day"),
            ["2001-02-29T00:00:00", "2001-02-30T00:00:00", "86400"],
        ),
    ],
)
def test_arguments_arrive_whole_and_no_shell_sees_them(tmp_path, start, end, told):
    (tmp_path / "namelist").touch()
    words = "{start} {end} {span} m{member} 'a b' ; $(touch x) ${HOME} {{end}} namelist"
    model = script(tmp_path, COPY + '; shift 2; printf "%s\\n" "$@" > words', words)
    model(ponds.problem(members=2)[0].assign_coords(member=["../up", "`id` {end}"]), start, end)
    assert (tmp_path / "members/member_1/words").read_text().splitlines() == [
        *told,
        *(
            "m`id` {end}",
            "a b",
            ";",
            "$(touch",
            "x)",
            "${HOME}",
            "{end}",
            str(tmp_path / "namelist"),
        ),
    ]


def test_fields_take_formats_and_the_log_keeps_every_call(tmp_path):
    model = script(tmp_path, COPY + "; echo $3; echo warned >&2", "{end:%Y%m%d%H}_{member:03d}")
    for day in (1, 2):
        model(
            ponds.problem(members=2)[0], np.datetime64("2024"), np.datetime64(f"2024-01-0{day}T06")
        )
    lines = (tmp_path / "members/member_11/log.txt").read_text().splitlines()
    assert lines[1:3] + lines[4:] == ["2024010106_011", "warned", "2024010206_011", "warned"]


@pytest.mark.parametrize(
    ("failure", "kind", "told"),
    [
        (
            "echo CFL; exit 7",
            ChildProcessError,
            "(?s)status 7.*member_12/log.txt, which ends:\nCFL",
        ),
        ("exit 0", ChildProcessError, "did not write output.nc"),
        ('head -c 300 "$1" > "$2"; exit 0', ValueError, "cut short"),
    ],
)
def test_a_failure_names_the_member_and_no_earlier_output_is_taken(tmp_path, failure, kind, told):
    body = f'if [ "$3" = 12-2 ]; then {failure}; fi; {COPY}'
    given = script(tmp_path, body, "{member}-{end}"), *ponds.problem(2, 4), ponds.METHOD
    with pytest.raises(kind, match=told) as caught:
        xl.assimilate(*given)
    assert "at time 2.0, in cycle 2: member 12" in " ".join(caught.value.__notes__)
    assert caught.value.run.sizes["time"] == 1


def test_a_program_that_stops_early_has_failed(tmp_path):
    ensemble = ponds.problem(members=2)[0].assign_coords(time=pd.Timestamp("2024-01-01"))
    ensemble.isel(member=0).assign_coords(time=pd.Timestamp("2024-01-02")).to_netcdf(
        tmp_path / "a.nc"
    )
    model = script(tmp_path, 'cp "$3" "$2"', "a.nc")
    model(ensemble, ensemble.time.values, np.datetime64("2024-01-02"))
    with pytest.raises(ChildProcessError, match="output holds at 2024-01-02"):
        model(ensemble, ensemble.time.values, np.datetime64("2024-01-03"))


def test_a_program_that_was_to_rewrite_its_input_must_do_so():
    with pytest.raises(ChildProcessError, match=r"did not write input\.nc"):
        Command("true {input}")(ponds.problem()[0], 0, 1)


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return True
        time.sleep(0.05)
    return False


def is_dead(pid_file):
    try:
        return psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_ends_the_programs_and_their_children(tmp_path, jobs):
    model = script(tmp_path, "sleep 900 & echo $! > started; mv started pid; wait", jobs=jobs)
    pids = [tmp_path / f"members/member_{10 + n}/pid" for n in range(jobs)]

    def interrupt():
        wait_for(lambda: all(path.exists() for path in pids))
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        model(ponds.problem()[0], 0, 1)
    signal.signal(signal.SIGINT, before)
    assert wait_for(lambda: all(map(is_dead, pids)))
    assert len(list(tmp_path.glob("members/member*"))) == jobs


def test_what_the_program_does_not_write_must_be_declared(tmp_path):
    ensemble = ponds.problem(members=2)[0]
    ensemble[["depth"]].isel(member=[0]).expand_dims(time=[5.0]).to_netcdf(tmp_path / "fixed.nc")
    with pytest.raises(ValueError, match="left out 'drainage'"):
        script(tmp_path, 'cp "$3" "$2"', "fixed.nc")(ensemble, 0, 1)
    after = script(tmp_path, 'cp "$3" "$2"', "fixed.nc", unchanged="drainage")(ensemble, 0, 1)
    xr.testing.assert_equal(after.drainage, ensemble.drainage)
    np.testing.assert_array_equal(after.depth[1], ensemble.depth[0])


def stored(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {
            name: (
                each.dimensions,
                each.dtype,
                each[...].tolist(),
                repr(sorted(each.__dict__.items())),
            )
            for name, each in file.variables.items()
        }


def test_fills_packing_and_text_are_written_as_they_were_read(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, size in {"Time": None, "x": 3, "letters": 6}.items():
            file.createDimension(name, size)
        file.createVariable("Times", "S1", ("Time", "letters"))[0, :4] = list("noon")
        file.createVariable("land", "f4", ("Time", "x"), fill_value=-999)[0, :2] = [1, 2]
        packed = file.createVariable("packed", "i2", "x", fill_value=-1)
        packed.scale_factor, packed.add_offset = 0.01, 280.0
        packed[:2] = [281.5, 270.25]
    member = read_member(tmp_path / "a.nc")
    write_member(member, tmp_path / "raw.nc")
    member = member.assign({name: decoded(member[name].variable) for name in member})
    np.testing.assert_allclose(member.packed, [281.5, 270.25, np.nan])
    write_member(member, tmp_path / "decoded.nc")
    assert (
        stored(tmp_path / "a.nc") == stored(tmp_path / "raw.nc") == stored(tmp_path / "decoded.nc")
    )
    member.packed[0] = 700
    with pytest.raises(ValueError, match="'packed' is stored as int16, which holds only"):
        write_member(member, tmp_path / "b.nc")


def test_a_checkpoint_notices_a_new_build_but_not_a_new_time_limit(tmp_path):
    given = *ponds.problem(1, 2), ponds.METHOD
    xl.assimilate(script(tmp_path, COPY), *given, checkpoint=tmp_path / "store")
    xl.assimilate(script(tmp_path, COPY, timeout=99), *given, checkpoint=tmp_path / "store")
    with pytest.warns(xl.XletkfWarning, match="another model"):
        xl.assimilate(script(tmp_path, COPY + "; true"), *given, checkpoint=tmp_path / "store")


@pytest.mark.parametrize(
    ("line", "options", "cause"),
    [
        ("model {output}", {}, "as {input}"),
        ("model {inptu}", {}, "Did you mean 'input'"),
        ("model '{input}", {}, "closing quotation"),
        (None, {}, "not a line"),
        ("model {input}", {"timeout": 0}, "positive"),
        ("model {input}", {"format": "NETCDF3"}, "no format"),
        ("no-such-model {input}", {}, r"write \./no-such-model"),
        ("true {input} {end:%Y}", {}, "cannot show 1"),
    ],
)
def test_a_wrong_command_names_its_cause(line, options, cause):
    with pytest.raises(ValueError, match=cause):
        Command(line, **options)(ponds.problem()[0], 0, 1)


def test_braces_in_the_projects_folder_are_not_fields(tmp_path):
    (home := tmp_path / "{member}").mkdir()
    ensemble = ponds.problem(members=2)[0]
    xr.testing.assert_equal(script(home, COPY)(ensemble, 0, 1).depth, ensemble.depth)
    assert os.listdir(tmp_path) == ["{member}"]


def test_on_windows_a_path_keeps_its_backslashes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        model = Command(r'C:\models\sea.exe "D:\my runs\a.nml" {input}')
    assert model.line == (r"C:\models\sea.exe", r"D:\my runs\a.nml", "{input}")


@pytest.mark.parametrize("word", ["drag.nml", "--settings={home}/drag.nml", "./drag{member}.nml"])
def test_a_checkpoint_notices_any_file_that_the_command_names(tmp_path, word):
    given, word = (*ponds.problem(1, 2), ponds.METHOD), word.replace("{home}", str(tmp_path))
    namelist = tmp_path / word.split("/")[-1].format(member=11)
    namelist.write_text("drag = 1")
    xl.assimilate(script(tmp_path, COPY, word), *given, checkpoint=tmp_path / "store")
    namelist.write_text("drag = 5")
    with pytest.warns(xl.XletkfWarning, match="another model"):
        xl.assimilate(script(tmp_path, COPY, word), *given, checkpoint=tmp_path / "store")


@pytest.mark.skipif(not shutil.which("setsid"), reason="There is no setsid")
def test_a_program_that_is_ended_takes_orphans_in_other_sessions_along(tmp_path, monkeypatch):
    pid = tmp_path / "members/member_10/pid"
    # Its time is up once the orphan runs.
    clock = SimpleNamespace(monotonic=lambda: 1e6 * pid.exists(), sleep=time.sleep)
    monkeypatch.setattr("xletkf.models.members.processes.time", clock)
    orphan = "(setsid sh -c 'trap \"\" TERM; sleep 0.1; echo $$ > p; mv p pid; exec sleep 900' &)"
    with pytest.raises(TimeoutError):
        script(tmp_path, f"{orphan}; sleep 900", timeout=5)(ponds.problem()[0], 0, 1)
    assert wait_for(lambda: is_dead(pid))


def test_a_member_is_tried_again(tmp_path):
    body = f"test -e tried || {{ touch tried; exit 1; }}; {COPY}"
    ensemble = ponds.problem(members=2)[0]
    assert script(tmp_path, body, retries=1)(ensemble, 0, 1).depth.equals(ensemble.depth)


def test_an_output_without_a_variable_fails_its_member_alone(tmp_path):
    given = *ponds.problem(1, 6), ponds.METHOD
    given[0][["depth"]].isel(member=0).to_netcdf(tmp_path / "half.nc")
    body = f'{COPY}; if [ $3 = 12 ]; then cp "$4" "$2"; fi'
    with pytest.warns(xl.XletkfWarning, match="member 12 .* left out 'drainage'"):
        xl.assimilate(script(tmp_path, body, "{member} half.nc"), *given, on_failure="replace")
