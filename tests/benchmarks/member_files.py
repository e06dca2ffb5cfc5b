"""`xletkf cycle` on large files, and day after day: python tests/benchmarks/member_files.py PART.

`memory` runs three cycles on `--gigabytes` of member files under `--memory`, and needs seven times
that on disk, in the temporary folder. `daily` makes 30 daily calls, of which one is killed, and
compares them with one unbroken run. Each call has its own process, and the model is `cp`.
"""

import argparse
import contextlib
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr

import xletkf as xl

MEMBERS, LEVELS, DAYS = 40, 50, 30
COMMAND = sys.executable, "-c", "import sys, xletkf.cli; sys.exit(xletkf.cli.main())", "cycle"
SETTINGS = """
members = "mem*.nc"
{top}
[model]
command = "sh model.sh {{input}} {{output}} {{end}}-{{member}}"
jobs = {jobs}
[observations]
file = "day*.csv"
error_std = 0.5
[filter.t]
taper = "gaspari_cohn"
radius = {radius}
{filters}
"""


def write_case(folder, side, members=MEMBERS, levels=LEVELS, **settings):
    folder.mkdir()
    coords = {"lat": np.linspace(30, 50, side), "lon": np.linspace(0, 20, side)}
    coords = {"depth": ("depth", np.arange(levels) * 10.0, {"positive": "down"}), **coords}
    for member in range(members):
        rng = np.random.default_rng(member)
        t = rng.standard_normal((levels, side, side), np.float32)
        fields = {"t": (tuple(coords), t), "drag": (("lat", "lon"), t[0] + 5), "seed": member}
        xr.Dataset(fields, coords).to_netcdf(folder / f"mem{member}.nc")
    (folder / "model.sh").write_text(
        'test -e "../../kill$3" && rm "../../kill$3" && kill -9 $PPID\n'
        'cp "$1" "$2" && echo "$3" >> ../finished\n'
    )
    defaults = {"top": "", "jobs": 2, "radius": 50, "filters": ""}
    (folder / "run.toml").write_text(SETTINGS.format(**defaults | settings))
    return folder


def write_day(folder, day, count, levels=LEVELS):
    rng = np.random.default_rng(day)
    places = {"lat": rng.uniform(30, 50, count), "lon": rng.uniform(0, 20, count)}
    places |= {"depth (m)": rng.uniform(0, 10 * (levels - 1), count)}
    table = pd.DataFrame({"time": day, **places, "t": rng.normal(size=count)})
    table.to_csv(folder / f"day{day}.csv", index=False)


def cycle(folder, *flags):
    """The exit status, and the peak memory of the command with all that it starts."""
    process, peak = (
        psutil.Popen([*COMMAND, "run.toml", *flags], cwd=folder, stdout=subprocess.DEVNULL),
        0,
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        time.sleep(0.25)
    return process.returncode, peak


def memory(top, gigabytes, limit):
    small = [write_case(top / name, 40, radius=200) for name in ("whole", "bands")]
    for folder, flag in zip(small, ("2048", "16"), strict=True):
        for day in (1, 2, 3):
            write_day(folder, day, 100)
        status, idle = cycle(folder, "--memory", flag)
        assert status == 0
    whole, bands = (xl.load(folder / "run.nc") for folder in small)
    gap = max(float(abs(whole[n] - bands[n]).max()) for n in ("t_final", "t_mean", "t_spread"))
    print(f"A small case peaks at {idle / 1e9:.2f} GB; bands and memory differ by {gap:.1e}")
    folder = write_case(top / "large", round((gigabytes * 1e9 / 4 / MEMBERS / LEVELS) ** 0.5))
    size = sum(path.stat().st_size for path in folder.glob("mem*.nc"))
    for day in (1, 2, 3):
        write_day(folder, day, 2000)
    began = time.perf_counter()
    status, peak = cycle(folder, "--memory", str(limit))
    assert status == 0
    # The system's own figure misses no spike between two looks, but is of one process.
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
    print(
        f"{size / 1e9:.1f} GB of members, three cycles under --memory {limit}: "
        f"{peak / 1e9:.2f} GB at the peak, {time.perf_counter() - began:.0f} s"
    )


def daily(top, limit):
    settings = {"top": 'restarts = "out"\nkeep_restarts = 3\nlag = 2', "radius": 300, "jobs": 1}
    settings["filters"] = "adaptive = 0.1\n[filter.drag]\ndrift = 0.05\nstart_after = 5"
    days, once = (write_case(top / name, 40, 10, 8, **settings) for name in ("days", "once"))
    (days / "kill17-4").touch()
    for day in range(1, DAYS + 1):
        for folder in (days, once):
            write_day(folder, day, 20, 8)
        assert cycle(days, "--memory", str(limit))[0] == (-9 if day == 17 else 0)
    assert cycle(once, "--memory", str(limit))[0] == 0
    xr.testing.assert_equal(xl.load(days / "run.nc"), xl.load(once / "run.nc"))
    kept = sorted(path.relative_to(days) for path in days.glob("out/*/*.nc"))
    assert all((days / path).read_bytes() == (once / path).read_bytes() for path in kept)
    runs = (days / "run.members/finished").read_text().split()
    print(
        f"{DAYS} daily calls, one of them killed, give the bits of one run, also in the restart "
        f"files of days {sorted({path.parent.name for path in kept})}; "
        f"{len(runs) - len(set(runs))} members ran twice"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("memory", "daily"))
    parser.add_argument("--gigabytes", type=float, default=8)
    parser.add_argument("--memory", type=int, default=1024)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.part == "memory":
            memory(Path(folder), arguments.gigabytes, arguments.memory)
        else:
            daily(Path(folder), arguments.memory)


if __name__ == "__main__":
    main()
