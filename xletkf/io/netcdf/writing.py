"""Write NetCDF files. A full disk is an OSError that names the file."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xletkf.io.netcdf.lock import LOCK

if TYPE_CHECKING:
    import netCDF4

_NO_ROOM = {os.strerror(code): code for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)}
# HDF5 keeps the system's reason to itself.
_UNEXPLAINED = ("NetCDF: HDF error", "NetCDF: I/O failure", "NetCDF: Can't", os.strerror(errno.EIO))
_LEAST_ROOM = 2**20


@contextlib.contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[None]:
    """Hold the lock, and turn the library's ways of failing to write into an OSError."""
    try:
        with LOCK:
            yield
    except (RuntimeError, OSError, AttributeError) as error:  # The last is for attributes.
        reason = getattr(error, "strerror", None) or str(error)
        code = next((code for text, code in _NO_ROOM.items() if reason.startswith(text)), None)
        unexplained = reason.startswith(_UNEXPLAINED)
        # A file that HDF5 cannot create is always reported as forbidden.
        if code is None and (unexplained or isinstance(error, PermissionError)) and _is_full(path):
            code = errno.ENOSPC
        if code is not None:
            raise OSError(code, os.strerror(code), os.fspath(path)) from None
        if not unexplained:
            raise
        message = f"Writing failed ({reason}). The disk or a quota may be full"
        raise OSError(errno.EIO, message, os.fspath(path)) from None


def _is_full(path: str | os.PathLike[str]) -> bool:
    try:
        return shutil.disk_usage(Path(path).resolve().parent).free < _LEAST_ROOM
    except OSError:
        return False


@contextlib.contextmanager
def closing(file: Any, path: str | os.PathLike[str]) -> Iterator[None]:
    """Close a file, which writes what is left, without hiding an earlier error."""
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError, RuntimeError), LOCK:
            file.close()
        raise
    with writing(path):
        file.close()


def write_stored(variable: netCDF4.Variable, index: Any, stored: np.ndarray) -> None:
    """Store numbers as they are, such as those from `Packing.pack`."""
    with LOCK, writing(variable.group().filepath()):
        variable.set_auto_maskandscale(False)
        variable[index] = stored


@dataclass(frozen=True)
class Transfer:
    """A dask array, the names of its dimensions, and the way to write its blocks."""

    source: Any
    dims: tuple[Hashable, ...]
    target: Any
    path: str

    def write(self, region: tuple[slice, ...], values: Any) -> None:
        with writing(self.path):
            self.target[region or ...] = values


class _DeferringWriter:
    """Takes the place of xarray's writer, which would let every dask worker open the file."""

    def __init__(self) -> None:
        self.lazy: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        if hasattr(source, "dask"):
            self.lazy.append((source, target))
        else:
            target[...] = source


def write_dataset(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    format: str = "NETCDF4",
    stream: Callable[[Sequence[Transfer]], None] | None = None,
) -> None:
    """`Dataset.to_netcdf` under the lock. After an error, the file is of no use.

    Args:
        dataset: What to write, with its encodings.
        path: Where; see `xletkf.io.atomic.replacing`.
        format: As in `to_netcdf`.
        stream: Computes and writes the dask arrays of numbers. Without it they are loaded whole.
    """
    dataset = dataset.copy() if stream else dataset.compute()
    for variable in dataset.variables.values():
        # Reading another file, or computing text to find its type, cannot be done under the lock.
        if variable.chunks is None or variable.dtype.kind == "O":
            variable.load()
    name, writer = os.path.abspath(path), _DeferringWriter()
    with writing(name):
        store = xr.backends.NetCDF4DataStore.open(name, mode="w", format=format, lock=LOCK)
    with closing(store, name):
        with writing(name):
            store.ds.set_fill_off()  # Every value is written, so filling would write it twice.
            unlimited = set(dataset.encoding.get("unlimited_dims") or ()) & set(dataset.dims)
            dataset.dump_to_store(store, writer=writer, unlimited_dims=unlimited)
            transfers = [
                Transfer(source, store.ds[target.variable_name].dimensions, target, name)
                for source, target in writer.lazy
            ]
        if stream and transfers:
            stream(transfers)
