"""The one lock of a process for the NetCDF library, which two threads must not enter at once."""

from __future__ import annotations

import inspect
import threading
from typing import Any

import xarray as xr


def _lock_of_xarray() -> Any:
    """The lock under which xarray reads the files that a user opened, which has no public name."""
    parameter = inspect.signature(xr.backends.NetCDF4DataStore).parameters.get("lock")
    default = getattr(parameter, "default", None)
    return default if hasattr(default, "acquire") else threading.Lock()


class _LibraryLock:
    """Holds xarray's lock as well, but unlike that one can be taken again by its holder.

    xarray locks only while it reads values, and not while it reads or writes a header. This lock
    goes around the whole of such a call, and xarray is given it for its own use inside.

    While holding it, never compute dask arrays, and never touch a file that plain xarray opens:
    either would wait for the holder.
    """

    def __init__(self) -> None:
        self._ours = threading.RLock()
        self._theirs = _lock_of_xarray()
        self._depth = 0

    def acquire(self, blocking: bool = True) -> bool:
        if not self._ours.acquire(blocking):
            return False
        held = False
        try:
            # Older versions of xarray's lock return None once they have it.
            held = self._depth > 0 or self._theirs.acquire(blocking) is not False
        finally:
            if held:
                self._depth += 1
            else:
                self._ours.release()
        return held

    def release(self) -> None:
        self._depth -= 1
        try:
            if not self._depth:
                self._theirs.release()
        finally:
            self._ours.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        return "LOCK"  # Lazy data that is sent to a worker takes the lock of that process.


LOCK = _LibraryLock()
