"""Handles of the NetCDF library, kept from a fault of HDF5.

All handles of one file share its string variables, which point to the handle that opened or read
them last. If that one is closed while another is open, the next to open the file crashes the
process. So our readers share one handle, and never read strings through it.
"""

from __future__ import annotations

import contextlib
import ctypes
import mmap
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import netCDF4


def opened(source: str, mode: Any, **options: Any) -> netCDF4.Dataset:
    """A handle of its own. Hold the lock."""
    import netCDF4

    file = netCDF4.Dataset.__new__(netCDF4.Dataset)
    try:
        file.__init__(source, mode, **options)  # type: ignore[misc]
    except Exception:
        if file.isopen():  # The library crashes on closing a half-read file, so it is never freed.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
        raise
    return file


_FILES: dict[tuple, netCDF4.Dataset] = {}
_READERS: set[Reader] = set()


class Reader:
    """One reader's share in the handle of a file, which the last of them closes."""

    def __init__(self, source: str) -> None:
        status = os.stat(source)
        self._key = os.getpid(), source, status.st_ino, status.st_mtime_ns, status.st_size
        _READERS.add(self)  # first, as the garbage collector may close the others at any time
        try:
            if self._key not in _FILES:
                _FILES[self._key] = opened(source, "r")
        except BaseException:
            _READERS.remove(self)
            raise
        self.file = _FILES[self._key]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.file, name)

    def close(self) -> None:
        _READERS.discard(self)
        if all(each._key != self._key for each in _READERS.copy()) and self._key in _FILES:
            _FILES.pop(self._key).close()


@contextlib.contextmanager
def unshared(source: str) -> Iterator[netCDF4.Dataset]:
    """A handle of the file's image in memory, which HDF5 takes for another file."""
    with (
        open(source, "rb") as stream,
        mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as image,
        opened(source, "r", memory=image) as file,
    ):
        yield file
