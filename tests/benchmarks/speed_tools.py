"""Timing and reporting."""

import time
import timeit
from functools import partial

import numpy as np

REPEATS = 3


def median_of(function):
    """For ours and a peer alike: the median CPU time of REPEATS calls, after one to warm up."""
    result = function()
    return np.median(timeit.repeat(function, "gc.enable()", time.process_time, REPEATS, 1)), result


def medians_in_turns(*functions):
    """The same for several functions. Taking turns spreads a slow minute over them all."""
    rounds = [
        [timeit.timeit(each, "gc.enable()", time.process_time, 1) for each in functions]
        for _ in range(1 + REPEATS)
    ]
    return np.median(rounds[1:], axis=0)


def best_of(repeats, function):
    """The shortest time of several calls, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(repeats, function, arguments):
    """The shortest time for each argument. Taking turns spreads a slow minute over them all."""
    times = [[best_of(1, partial(function, each))[0] for each in arguments] for _ in range(repeats)]
    return np.min(times, axis=0)


def agree(ours, theirs):
    difference = np.abs(ours - theirs).max()
    assert difference < 1e-9, f"The results differ by {difference}."
    return difference


def _duration(seconds):
    return f"{seconds * 1e6:.1f} µs" if seconds < 0.1 else f"{seconds:.2f} s"


def show(case, ours, peer, theirs, difference, *notes):
    facts = f"{_duration(ours)} against {_duration(theirs)}", f"differs by {difference:.0e}", *notes
    print(f"{case}: {theirs / ours:.1f} times {peer} ({'; '.join(facts)})", flush=True)
