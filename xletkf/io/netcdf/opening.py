"""Recognise and open NetCDF files, with errors that name them."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from xletkf.io.netcdf import classic
from xletkf.io.netcdf.handles import Reader, opened, unshared
from xletkf.io.netcdf.lock import LOCK
from xletkf.io.netcdf.writing import closing, writing

if TYPE_CHECKING:
    import netCDF4

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_REMEDY = "Copy it again, or wait until it is written."


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Whether the file's signature is that of NetCDF, whatever its name."""
    if not os.path.isfile(path):  # A pipe can be read only once, and never holds NetCDF.
        return False
    with open(path, "rb") as file:
        start = file.read(8)
        if start.startswith(_CLASSIC):
            return True
        offset = 512  # HDF5 may follow a user's block of 512 bytes, or 1024, and so on.
        while start and start != _HDF5:
            file.seek(offset)
            start, offset = file.read(8), 2 * offset
    return start == _HDF5


def _whole_file(path: str | os.PathLike[str]) -> str:
    """The absolute path, which the library cannot take for a URL, of a file fit to be opened."""
    source = Path(path).expanduser().resolve()
    if not source.is_file():
        raise ValueError(f"There is no file {path}. Check the name and the folder.")
    size = source.stat().st_size
    with source.open("rb") as file:
        start = file.read(8)
        file.seek(0)
        try:
            needed = classic.needed_size(file) if start.startswith(_CLASSIC) else len(_HDF5)
        except EOFError:
            raise ValueError(f"{path} is cut short within its header. {_REMEDY}") from None
        except LookupError:
            raise ValueError(f"{path} has a damaged header. {_REMEDY}") from None
    if not any(each.startswith(start) for each in (*_CLASSIC, _HDF5)) and not is_netcdf(source):
        raise ValueError(f"{path} is not a NetCDF file.")
    if size < needed:
        raise ValueError(
            f"{path} is cut short: it has {size:,} bytes, but it needs at least {needed:,}. "
            f"{_REMEDY}"
        )
    return str(source)


@contextlib.contextmanager
def _reading(path: object) -> Iterator[None]:
    """Hold the lock, and name the file if the library finds it damaged."""
    try:
        with LOCK:
            yield
    except (OSError, RuntimeError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        if not reason.startswith("NetCDF:") and getattr(error, "errno", None) != errno.EINVAL:
            raise
        raise ValueError(
            f"{path} is not a whole NetCDF file ({reason}): it is damaged or cut short, or a "
            f"program is writing it. {_REMEDY}"
        ) from None


@contextlib.contextmanager
def open_file(
    path: str | os.PathLike[str], mode: Literal["r", "r+"] = "r"
) -> Iterator[netCDF4.Dataset]:
    """Open a file and close it again.

    The lock is free in between. The functions of this package take it themselves; hold it around
    any other use of the file, even to ask for a shape or an attribute.
    """
    source = _whole_file(path)
    with _reading(path) if mode == "r" else writing(path):
        handle = Reader(source) if mode == "r" else opened(source, mode)
    with closing(handle, path):
        yield handle.file if isinstance(handle, Reader) else handle


def open_dataset(path: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """`xarray.open_dataset` under the lock, for lazy data that can be sent to other processes."""
    source = _whole_file(path)
    with _reading(path):
        manager = xr.backends.CachingFileManager(Reader, source, lock=LOCK)  # type: ignore[arg-type]
        try:
            lazy = xr.open_dataset(_Store(manager, mode="r", lock=LOCK), **options)
        except BaseException:
            manager.close()
            raise
    dataset = lazy.copy()
    dataset.encoding["source"] = source
    dataset.set_close(_Closer(lazy))
    return dataset


class _Closer:
    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def __call__(self) -> None:
        with LOCK:
            self._dataset.close()


def groups(file: netCDF4.Dataset) -> dict[str, netCDF4.Dataset]:
    """The file itself as "", and each group by its path, such as "ocean/ice". Parents go first."""
    found = {"": file}
    for name, child in file.groups.items():
        found |= {f"{name}/{path}".rstrip("/"): each for path, each in groups(child).items()}
    return found


def variables(file: netCDF4.Dataset) -> dict[str, netCDF4.Variable]:
    """The variables of all groups by their paths, such as "T" and "ocean/SST"."""
    return {
        f"{path}/{name}".lstrip("/"): variable
        for path, group in groups(file).items()
        for name, variable in group.variables.items()
    }


def read_stored(variable: netCDF4.Variable, index: Any = ...) -> np.ndarray:
    """The numbers as the file stores them, for `Packing.unpack`."""
    with LOCK, _reading(variable.group().filepath()):
        variable.set_auto_maskandscale(False)
        return np.asarray(variable[index])


def view(group: netCDF4.Dataset, **options: Any) -> xr.Dataset:
    """An open file, or one of its groups, as a lazy Dataset that lasts while the file is open.

    A scalar with the name of a dimension, which xarray cannot hold, is left out.

    Args:
        group: From `open_file` or `groups`.
        **options: For `xarray.open_dataset`. With `mask_and_scale=False`, `unpacked` gives values.
    """
    root = group
    while root.parent is not None:
        root = root.parent
    with LOCK:
        path = root.filepath()
    with _reading(path):
        store = _Store(_Borrowed(root), group=group.path, mode="r", lock=LOCK)
        try:
            return xr.open_dataset(store, **{"cache": False, **options})
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


class _Borrowed(xr.backends.DummyFileManager):
    def close(self, needs_lock: bool = True) -> None:
        """The file is closed by whoever opened it."""


class _Store(xr.backends.NetCDF4DataStore):
    """Mends what is valid NetCDF and yet stops xarray."""

    def get_variables(self) -> dict[str, xr.Variable]:
        found = dict(super().get_variables())
        if names := [name for name, each in self.ds.variables.items() if each.dtype is str]:
            with unshared(self.ds.filepath()) as file:
                group = groups(file)[self.ds.path.strip("/")]
                for name in names:
                    found[name] = found[name].copy(data=np.asarray(group[name][...], object))
        dims = {dim for variable in found.values() for dim in variable.dims}
        for variable in found.values():
            if variable.dtype.kind != "S":  # The library has decoded such text already.
                variable.attrs.pop("_Encoding", None)
        return {name: each for name, each in found.items() if each.ndim or name not in dims}
