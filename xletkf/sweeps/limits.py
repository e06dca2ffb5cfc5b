"""Keep the threads inside a run from multiplying with the threads of the sweep."""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from xletkf.cycling.watch import unannounced
from xletkf.kernels.threads import single_threaded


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
    return ThreadpoolController()


_ONE_BLAS_THREAD = _Shared(lambda: _libraries(len(sys.modules)).limit(limits=1, user_api="blas"))


@contextlib.contextmanager
def inside_a_sweep(flags_divergence: bool) -> Iterator[None]:
    """One kernel thread, one BLAS thread, and no warning for what `diverged` will report."""
    quiet = unannounced() if flags_divergence else contextlib.nullcontext()
    with _ONE_BLAS_THREAD, quiet, single_threaded():
        yield
