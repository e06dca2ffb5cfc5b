"""Set up the process for runs: threads that do not multiply, and memory that is reused."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from threadpoolctl import ThreadpoolController

from xletkf.core.threads import single_threaded
from xletkf.drivers.cycling.watch import unannounced

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From glibc's malloc.h
_FIRST_MMAP_THRESHOLD, _LAST_MMAP_THRESHOLD = 2**17, 2**25


class _Shared:
    """A process-wide context that the first thread enters and the last one leaves."""

    def __init__(self, make: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self._stack = contextlib.ExitStack()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._make())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@functools.lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can bring a new one."""
    return ThreadpoolController().select(user_api="blas")


def _set_for_the_process(counts: Mapping[Any, int]) -> None:
    """From a thread of its own, so that a library with a limit for each thread is left alone."""

    def set_counts() -> None:
        for library, count in counts.items():
            # threadpoolctl 3.8 heeds only the first thread that set OpenBLAS, while that lives.
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)
            library.set_num_threads(count)

    if counts:
        thread = threading.Thread(target=set_counts)
        thread.start()
        thread.join()


@contextlib.contextmanager
def _one_blas_thread_in_the_process() -> Iterator[None]:
    libraries = _libraries(len(sys.modules)).lib_controllers
    before = {each: each.num_threads for each in libraries if each.num_threads != 1}
    _set_for_the_process(dict.fromkeys(before, 1))
    try:
        yield
    finally:
        _set_for_the_process(before)


_ONE_BLAS_THREAD = _Shared(_one_blas_thread_in_the_process)


def _one_blas_thread_in_this_thread() -> contextlib.AbstractContextManager[Any]:
    """For the libraries that the process's limit did not reach, such as MKL."""
    libraries = _libraries(len(sys.modules))
    unlimited = [each.filepath for each in libraries.lib_controllers if each.num_threads != 1]
    return libraries.select(filepath=unlimited).limit(limits=1)


@contextlib.contextmanager
def _reusing_memory() -> Iterator[None]:
    """Let one run reuse the memory that the last one freed, as it does in a plain process.

    Dask starts its workers with a setting that makes glibc hand every freed array back to the
    system. This gives glibc the thresholds that it would have reached by itself.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_users = "MALLOC_MMAP_THRESHOLD_" in os.environ
    if not trim.isdecimal() or is_users or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _LAST_MMAP_THRESHOLD)
    libc.mallopt(_M_TRIM_THRESHOLD, max(int(trim), 2 * _LAST_MMAP_THRESHOLD))
    try:
        yield
    finally:
        libc.mallopt(_M_MMAP_THRESHOLD, _FIRST_MMAP_THRESHOLD)
        libc.mallopt(_M_TRIM_THRESHOLD, int(trim))


_REUSING_MEMORY = _Shared(_reusing_memory)


@contextlib.contextmanager
def inside_a_sweep(flags_divergence: bool) -> Iterator[None]:
    """One kernel thread, one BLAS thread, and no warning for what `diverged` will report."""
    quiet = unannounced() if flags_divergence else contextlib.nullcontext()
    with (
        _ONE_BLAS_THREAD,
        _one_blas_thread_in_this_thread(),
        _REUSING_MEMORY,
        quiet,
        single_threaded(),
    ):
        yield
