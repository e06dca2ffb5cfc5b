"""Workers, checkpoints and memory of a run: python tests/benchmarks/long_runs.py [PART ...]."""

import argparse
import contextlib
import functools
import os
import tempfile
import threading
import time

import dask
import numpy as np
import xarray as xr
from distributed import Client
from large import MIB, isolated, peak
from speed_tools import best_of, in_turns

import xletkf as xl

MEMBERS, SECONDS, CYCLES = 20, 0.05, 4
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "2s",
}
METHOD = xl.LETKF(xl.GaspariCohn(10), xl.AdaptiveInflation())


def problem(cycles, sites=1000):
    rng = np.random.default_rng(0)
    fields = {name: (("member", "site"), rng.normal(size=(MEMBERS, sites))) for name in "uk"}
    coords = {"time": 1.0 + np.arange(cycles), "site": np.linspace(0, sites - 1, 50).round()}
    seen = xr.DataArray(rng.normal(size=(cycles, 50)), coords)
    ensemble = xr.Dataset(fields, {"site": np.arange(sites)})
    return ensemble, xl.observations(seen, error_std=1, variable="u"), METHOD


def drift(state, start, end):
    return state.assign(u=0.9 * state.u.roll(site=1) + 0.1 * state.k)


def busy(seconds):
    """It takes a core, as a model does. Sleeping would leave the core to dask."""
    began = time.thread_time()
    while time.thread_time() - began < seconds:
        sum(range(1000))


def costly(member, start, end):
    busy(SECONDS)
    return drift(member, start, end)


def run(cycles=CYCLES, **options):
    return xl.assimilate(xl.PerMember(costly), *problem(cycles), threads=1, **options)


@contextlib.contextmanager
def cluster(count, settings=None):
    with (
        dask.config.set(settings or {}),
        Client(
            n_workers=count, threads_per_worker=1, dashboard_address=None, silence_logs=50
        ) as client,
    ):
        run(1)
        yield client


def bare(client, count):
    """The model's time alone, in one task for each worker: the most that dask allows."""
    for _ in range(CYCLES):
        client.gather(client.map(busy, [MEMBERS * SECONDS / count] * count, pure=False))


def workers():
    run(1)
    in_turn = best_of(2, run)[0]
    print(f"In turn: {in_turn:.2f} s")
    for name, settings in {"Dask's defaults": {}, "Less monitoring": QUIET}.items():
        times = []
        for count in (1, 2):
            with cluster(count, settings) as client:
                cases = run, functools.partial(bare, client, count)
                times.append(in_turns(2, lambda case: case(), cases))
        (one, bare_one), (two, bare_two) = times
        print(
            f"{name}: one worker {one:.2f} s, two {two:.2f} s, which is {one / two:.2f} times one "
            f"and {in_turn / two:.2f} times in turn; bare dask gains {bare_one / bare_two:.2f}"
        )


def checkpoints():
    run(1)
    plain, saved = [], []
    for _ in range(3):
        plain.append(best_of(1, run)[0])
        with tempfile.TemporaryDirectory() as folder:
            saved.append(best_of(1, lambda: run(checkpoint=folder))[0])
    print(f"Checkpoints cost {min(saved) / min(plain) - 1:.1%} of {min(plain):.2f} s")


def peak_of_run(cycles, checkpointed):
    ensemble, obs, method = problem(cycles, sites=20_000)
    truth = ensemble.isel(member=0)
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = folder if checkpointed else None
        result = xl.assimilate(drift, ensemble, obs, method, truth=truth, checkpoint=checkpoint)
    return peak(), result.nbytes


def memory():
    for checkpointed in (True, False):
        (few, _), (many, size) = (isolated(peak_of_run, n, checkpointed) for n in (20, 200))
        print(
            f"{'With' if checkpointed else 'Without'} a checkpoint: {few / MIB:.0f} MiB for 20 "
            f"cycles, {many / MIB:.0f} MiB for 200, whose result has {size / MIB:.0f} MiB"
        )


def killed():
    with cluster(2) as client:
        victim = next(iter(client.run(os.getpid).values()))
        threading.Timer(0.7, os.kill, (victim, 9)).start()
        survived = run()
        assert victim not in client.run(os.getpid).values()
    xr.testing.assert_identical(survived, run())
    print("With a worker killed, the run has the same bits as in turn")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (workers, checkpoints, memory, killed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
