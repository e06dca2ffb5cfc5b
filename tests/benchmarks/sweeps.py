"""Throughput, overhead and memory of sweeps: python tests/benchmarks/sweeps.py [PART ...].

`disk` needs 5 GB in the temporary folder.
"""

import argparse
import collections
import contextlib
import functools
import itertools
import tempfile
from pathlib import Path

import dask
from distributed import Client, LocalCluster
from large import MIB, isolated, peak
from speed_tools import best_of

import xletkf as xl

RADII, REALIZATIONS, ROUNDS = range(1, 9), 16, 2
RUNS = len(RADII) * REALIZATIONS
KINDS = ("threads", "processes")


@contextlib.contextmanager
def workers(kind, count):
    """A scheduler with warm workers, and a function that gives their peak memory."""
    if kind == "threads":
        with dask.config.set(scheduler="threads", num_workers=count):
            xl.experiments.spatial(cycles=3).run()
            yield list
        return
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        xl.sweep(xl.experiments.spatial(cycles=3), {"members": [5]}, realizations=64).compute()
        yield lambda: list(client.run(peak).values())


def swept():
    grid = {"parameter_radius": RADII}
    return xl.sweep(xl.experiments.spatial, grid, realizations=REALIZATIONS).compute()


def bare():
    for realization in range(REALIZATIONS):
        for radius in RADII:
            xl.experiments.spatial(parameter_radius=radius).run(0, realization)


def throughput():
    """The cases take turns, so that a slow minute of the machine does not count against one."""
    times = collections.defaultdict(list)
    for _ in range(ROUNDS):
        times["bare"].append(best_of(1, bare)[0])
        for kind, count in itertools.product(KINDS, (1, 2)):
            with workers(kind, count):
                times[kind, count].append(best_of(1, swept)[0])
    alone = min(times["bare"])
    print(f"{RUNS} bare runs: {alone:.2f} s")
    for kind in KINDS:
        one, two = min(times[kind, 1]), min(times[kind, 2])
        print(f"{kind}: one takes {one / alone:.2f} times as long; two give {one / two:.2f} times")


def write_ensembles(kind, realizations):
    with workers(kind, 2) as peaks, tempfile.TemporaryDirectory() as folder:
        grid, path = {"parameter_radius": [3, 5]}, Path(folder, "sweep.nc")
        lazy = xl.sweep(xl.experiments.spatial, grid, realizations=realizations, keep="ensembles")
        seconds, _ = best_of(1, functools.partial(xl.save, lazy, path))
        return seconds, path.stat().st_size, max([peak(), *peaks()])


def disk():
    for kind in KINDS:
        for realizations in (11, 110):
            seconds, size, most = isolated(write_ensembles, kind, realizations)
            print(
                f"{kind}, {realizations} realizations: {size / 1e9:.2f} GB in {seconds:.1f} s, "
                f"largest process {most / MIB:.0f} MiB"
            )


def graph():
    grid = {"parameter_radius": range(1, 21), "amplitude": range(5)}
    seconds, lazy = best_of(1, lambda: xl.sweep(xl.experiments.spatial, grid, realizations=1000))
    print(f"the graph of {lazy.diverged.size:,} runs: {seconds:.2f} s")


PARTS = {part.__name__: part for part in (graph, throughput, disk)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
