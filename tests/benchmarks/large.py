"""Time and peak memory of one analysis on the sphere: python tests/benchmarks/large.py [PART].

`memory` analyses a million points, and a tenth of that with as many observations in each point's
reach. `disk` analyses 4 GiB of files under a cap of 1 GiB; it needs 9 GiB in the temporary folder.
Each case has its own process. `peak` is that of the whole process; `data` leaves out what Python
and the libraries take before there is an ensemble, and so counts input, result and all work.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

import xletkf as xl
from xletkf.cli import main as command

MIB = 2**20
MEMBERS, POINTS, IN_REACH = 40, 1_000_000, 100
CAP, LEVELS = 1024 * MIB, 27


def isolated(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def scattered(count, seed):
    rng = np.random.default_rng(seed)
    return {
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(0, 360, count),
    }


def grid(points, kind="regular"):
    """The sizes and the coordinates of a global grid."""
    if kind == "unstructured":
        return {"cell": points}, {name: ("cell", at) for name, at in scattered(points, 1).items()}
    rows = round(0.8 * points**0.5)
    lat, lon = np.linspace(-90, 90, rows), np.linspace(0, 360, points // rows, endpoint=False)
    return {"lat": len(lat), "lon": len(lon)}, {"lat": lat, "lon": lon}


def table(count):
    values = np.random.default_rng(3).normal(size=count)
    return pd.DataFrame(scattered(count, 2) | {"t": values, "error_std": 1.0})


def reach(count):
    """The distance in km within which a point has IN_REACH of `count` observations."""
    return 6371 * np.arccos(1 - 2 * IN_REACH / count)


def method(count):
    return xl.LETKF(xl.GaspariCohn(half_width=reach(count) / 2), 1.1)


def in_memory(points, kind, dtype):
    for size in (2000, points):  # the small one loads the compiled code
        idle = peak()
        sizes, coords = grid(size, kind)
        values = np.random.default_rng(0).standard_normal((MEMBERS, *sizes.values()), dtype)
        ensemble = xr.DataArray(values, coords, ("member", *sizes), name="t")
        obs, start = xl.observations(table(size // 10)), time.perf_counter()
        xl.analyze(ensemble, obs, method(size // 10))
    return time.perf_counter() - start, peak(), peak() - idle, ensemble.nbytes


def memory():
    isolated(in_memory, 2000, "unstructured", "f8")  # compiling needs memory of its own
    print(
        "grid          type  tenth s  whole s  ratio  ensemble MiB  "
        "peak MiB  ratio  data MiB  ratio"
    )
    passed = True
    for kind, dtype in (("regular", "f8"), ("unstructured", "f8"), ("regular", "f4")):
        tenth, *_ = isolated(in_memory, POINTS // 10, kind, dtype)
        whole, most, data, size = isolated(in_memory, POINTS, kind, dtype)
        print(
            f"{kind:13} {dtype:4} {tenth:8.2f} {whole:8.2f} {whole / tenth:6.1f} "
            f"{size / MIB:13.0f} {most / MIB:9.0f} {most / size:6.2f} "
            f"{data / MIB:9.0f} {data / size:6.2f}"
        )
        passed &= whole < 13 * tenth and data < 3 * size
    return passed


def write_members(folder):
    sizes, coords = grid(POINTS)
    for member in range(MEMBERS):
        values = np.random.default_rng(member).random((LEVELS, *sizes.values()), "f4")
        field = xr.DataArray(values, {"level": np.arange(LEVELS), **coords}, name="t")
        field.to_netcdf(folder / f"member{member:02}.nc")
    levels = np.random.default_rng(4).integers(LEVELS, size=POINTS // 10)
    table(POINTS // 10).assign(level=levels).to_csv(folder / "obs.csv", index=False)


def open_files(folder, pattern, **chunks):
    paths = sorted(folder.glob(pattern))
    return xr.open_mfdataset(paths, combine="nested", concat_dim="member", chunks=chunks)


def by_command(folder):
    flags = f"--taper gaspari_cohn --radius {reach(POINTS // 10) / 2} --inflation 1.1 --threads 2"
    files = [*sorted(folder.glob("member*")), folder / "obs.csv", "-o", folder / "analysis.nc"]
    start = time.perf_counter()
    assert command(["analyze", *map(str, files), *flags.split(), f"--memory={CAP // MIB}"]) == 0
    return time.perf_counter() - start, peak()


def by_library(folder):
    start, obs = time.perf_counter(), xl.read_observations(folder / "obs.csv")
    with open_files(folder, "member*", lat=5) as ensemble:
        dask.config.set(num_workers=2)
        xl.analyze(ensemble, obs, method(POINTS // 10)).to_netcdf(folder / "analysis.nc")
    return time.perf_counter() - start, peak()


def error(folder):
    """How far two rows of the written analysis are from their analysis in memory."""
    with open_files(folder, "member*") as ensemble:
        band = ensemble.isel(lat=slice(375, 425)).load()
    obs = xl.read_observations(folder / "obs.csv")
    expected, _ = xl.analyze(band, obs, method(POINTS // 10), return_report=True)
    whole = folder / "analysis.nc"
    with xr.open_dataset(whole) if whole.exists() else open_files(folder, "analysis_*") as written:
        return float(abs(written.t[:, :, 399:401] - expected.t[:, :, 24:26]).max())


def disk():
    passed = True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        isolated(in_memory, 2000, "regular", "f4")
        isolated(write_members, folder)
        size = sum(path.stat().st_size for path in folder.glob("member*"))
        print(f"{size / MIB:.0f} MiB on disk, {size / CAP:.1f} times the cap of {CAP // MIB} MiB")
        for way in (by_command, by_library):
            (seconds, most), off = isolated(way, folder), isolated(error, folder)
            print(f"{way.__name__:10} {seconds:5.0f} s, peak {most / MIB:.0f} MiB, error {off:.0e}")
            passed &= most < CAP and off < 1e-6
            for path in folder.glob("analysis*"):
                path.unlink()
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["memory", "disk"])
    chosen = parser.parse_args().part
    results = [part() for part in (memory, disk) if chosen in (None, part.__name__)]
    sys.exit(0 if all(results) else "A target was missed.")
