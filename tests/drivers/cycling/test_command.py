"""`Command`: what a program is given, and how it can fail."""

import os
import signal
import threading
import time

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
