"""Sharing an analysis between threads. The split never changes a result."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

from xletkf.core.errors import check_count

Task = TypeVar("Task")
Result = TypeVar("Result")

_alone: ContextVar[bool] = ContextVar("single_threaded", default=False)


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Make one thread the default, for code that already runs inside a worker."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def in_a_worker() -> bool:
    return _alone.get()


def thread_count(threads: int | None) -> int:
    """The number of threads to use: by default, one for each core that this process may use."""
    if threads is not None:
        check_count("threads", threads, minimum=1)
        return threads
    if in_a_worker():
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def stream_threads(
    function: Callable[[Task], Result], tasks: Sequence[Task], threads: int
) -> Iterator[Result]:
    """Apply a function to each task, on up to `threads` threads, and give each result in turn."""
    if threads == 1 or len(tasks) == 1:
        yield from map(function, tasks)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(function, tasks)


def map_threads(
    function: Callable[[Task], Result], tasks: Sequence[Task], threads: int
) -> list[Result]:
    """All results of `stream_threads`."""
    return list(stream_threads(function, tasks, threads))
