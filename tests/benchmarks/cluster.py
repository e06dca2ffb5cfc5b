"""Memory and time of large runs: python tests/benchmarks/cluster.py [PART ...] [--gigabytes 2]."""

import argparse
import contextlib
import tempfile
import threading
import time
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from distributed import Client, LocalCluster
from distributed.comm import tcp
from large import isolated

import xletkf as xl

MEMBERS, LEVELS, CYCLES = 40, 20, 3
PARTS = "memory", "files", "held", "spilling", "estimate", "time"
PLANE, METHOD = xl.Cartesian(("x", "y")), xl.LETKF(xl.GaspariCohn(6), 1.05)


def problem(gigabytes, dtype="f8", lazy=False):
    side = round((gigabytes * 1e9 / np.dtype(dtype).itemsize / MEMBERS / LEVELS) ** 0.5)
    shape, random = (MEMBERS, LEVELS, side, side), np.random.default_rng(0)
    if lazy:
        values = da.random.default_rng(0).random(shape, dtype=dtype, chunks=(1, *shape[1:]))
    else:
        values = random.random(shape, dtype)
    axis, count = np.arange(float(side)), side * side // 100
    ensemble = xr.Dataset({"heat": (("member", "level", "y", "x"), values)}, {"y": axis, "x": axis})
    table = pd.DataFrame(random.uniform(0, side - 1, (CYCLES * count, 2)), columns=["x", "y"])
    table = table.assign(time=1.0 + np.arange(len(table)) // count, level=0, value=0.5)
    return ensemble, xl.observations(table, error_std=0.3, variable="heat")


def step(state, start, end):
    return state.assign(heat=state.heat.roll(x=1))


def run(ensemble, observations, model=None, **options):
    model = model or xl.PerMember(step)
    return xl.assimilate(model, ensemble, observations, METHOD, geometry=PLANE, **options)


def estimate(ensemble, observations, **options):
    """From a quarter of the members, so that it grows an ensemble of the same size."""
    few = ensemble.isel(member=slice(MEMBERS // 4))
    few["source"] = few.heat[:, 0] - 0.5
    model = xl.PerMember(lambda one, *_: one.assign(heat=one.heat.roll(x=1) + one.source))
    with warnings.catch_warnings(action="ignore", category=xl.EstimationWarning):
        xl.estimate(model, few, observations, parameters="source", geometry=PLANE, **options)


@contextlib.contextmanager
def watching(groups):
    """Fills a list with the peak resident bytes of each group of processes, above their start."""

    def resident():
        return np.array([sum(each.memory_info().rss for each in group) for group in groups])

    def watch():
        while not ended.wait(0.01):
            np.maximum(peaks, resident() - idle, out=peaks)

    idle, peaks, ended = resident(), np.zeros(len(groups)), threading.Event()
    (thread := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        ended.set()
        thread.join()


def in_memory(gigabytes, dtype, whole):
    """With the user's own ensemble."""
    run(*problem(0.07, dtype))
    with watching([[psutil.Process()]]) as peaks:
        given = problem(gigabytes, dtype)
        began = time.perf_counter()
        run(*given, step if whole else None)
    return peaks[0] / given[0].nbytes, time.perf_counter() - began


def on_workers(gigabytes, shared, limit, verb=run):
    """The caller also holds the scheduler, so its traffic is that of both."""
    passed, read, write = [0], tcp.from_frames, tcp.to_frames

    async def reading(frames, **options):
        passed[0] += sum(map(len, frames))
        return await read(frames, **options)

    async def writing(*given, **options):
        frames = await write(*given, **options)
        passed[0] += sum(memoryview(each).nbytes for each in frames)
        return frames

    tcp.from_frames, tcp.to_frames = reading, writing
    settings = {"threads_per_worker": 1, "memory_limit": limit, "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster.scheduler_address) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        verb(*problem(0.02, lazy=True))
        workers = [psutil.Process(each.pid) for each in cluster.workers.values()]
        ensemble, observations = problem(gigabytes, lazy=True)
        passed[0], began = 0, time.perf_counter()
        with watching([[psutil.Process()], workers]) as peaks:
            verb(ensemble, observations, checkpoint=folder if shared else None)
        seconds = time.perf_counter() - began
        spilt = client.run(
            lambda dask_worker: (
                dask_worker.data.cumulative_metrics.get(("disk-write", "bytes"), 0) if limit else 0
            )
        )
    size = ensemble.nbytes
    return *(peaks / size), passed[0] / CYCLES / size, sum(spilt.values()) / size, seconds


def report(name, measured, target):
    print(f"{name}: {measured:.3g} (target: under {target})", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--gigabytes", type=float, default=2.0)
    arguments = parser.parse_args()
    size = arguments.gigabytes
    for dtype, whole in [(d, w) for w in (False, True) for d in ("f8", "f4")] * (
        "memory" in arguments.parts
    ):
        name = f"In memory, {dtype}, {'a function of the ensemble' if whole else 'PerMember'}"
        report(name, isolated(in_memory, size / 4, dtype, whole)[0], 3 if dtype == "f8" else 4)
    cases = {"files": (True, 0), "held": (False, 0), "spilling": (False, int(size * 0.75e9))}
    cases["estimate"] = True, 0, estimate
    for name in (name for name in arguments.parts if name in cases):
        caller, workers, passed, spilt, seconds = isolated(on_workers, size, *cases[name])
        print(f"Two workers, {name}: {seconds:.1f} s, and {spilt:.2g} ensembles spilt")
        report("  the caller's peak", caller, 0.3)
        report("  through the client in a cycle", passed, 0.05)
        report("  the workers' peak", workers, 3)
    if "time" in arguments.parts:
        small, large = (isolated(on_workers, each, True, 0)[-1] for each in (size / 10, size))
        report(
            f"Ten times the ensemble on two workers, {large:.1f} s over {small:.1f} s",
            large / small,
            12,
        )
        small, large = (isolated(in_memory, each, "f8", False)[-1] for each in (size / 10, size))
        report(f"The same in memory, {large:.1f} s over {small:.1f} s", large / small, 12)


if __name__ == "__main__":
    main()
