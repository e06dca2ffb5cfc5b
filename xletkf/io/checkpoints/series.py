"""An array that grows along its first axis, in a file and not in memory."""

from __future__ import annotations

import math
import mmap
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

_BLOCK_BYTES = 2**20


class Mark(NamedTuple):
    """How much of a file is final, and the CRC-32 of that part."""

    size: int = 0
    checksum: int = 0

    def continued(self, path: Path, size: int) -> Mark:
        """The mark of a file's first `size` bytes, or of all that it has."""
        read, checksum = self
        if size > read and path.is_file():
            with path.open("rb") as file:
                file.seek(read)
                while block := file.read(min(size - read, _BLOCK_BYTES)):
                    read, checksum = read + len(block), zlib.crc32(block, checksum)
        return Mark(read, checksum)

    def holds_for(self, path: Path) -> bool:
        return Mark().continued(path, self.size) == self


class Series:
    """`array` is the file itself, mapped."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any) -> None:
        self.path, size = path, math.prod(shape) * np.dtype(dtype).itemsize
        with path.open("ab+") as file:
            # Writing to a mapping cannot report a full disk, so the room is claimed now.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.truncate(size)
            self._map = mmap.mmap(file.fileno(), size)
        self.array = np.ndarray(shape, dtype, self._map)

    def extend(self, mark: Mark, rows: int) -> Mark:
        """The mark of the first `rows` rows, given an earlier one."""
        size = max(rows * self.array.strides[0], mark.size)
        if size - mark.size < _BLOCK_BYTES:
            return Mark(size, zlib.crc32(memoryview(self._map)[mark.size : size], mark.checksum))
        # Long rows would fill the memory if they were mapped, and workers may have written them.
        return mark.continued(self.path, size)

    def release(self) -> None:
        """Hand the pages back to the system, which keeps their contents."""
        if hasattr(mmap, "MADV_DONTNEED"):
            self._map.madvise(mmap.MADV_DONTNEED)

    def sync(self) -> None:
        self._map.flush()

    def view_of(self, part: np.ndarray) -> np.ndarray:
        """The same part of `array`, through a mapping in which changes never reach the file."""
        with self.path.open("rb") as file:
            private = mmap.mmap(file.fileno(), len(self._map), access=mmap.ACCESS_COPY)
        offset = part.ctypes.data - self.array.ctypes.data
        return np.ndarray(part.shape, part.dtype, private, offset, part.strides)


class _Converted(xr.backends.BackendArray):
    def __init__(self, array: np.ndarray, dtype: np.dtype) -> None:
        self.array, self.shape, self.dtype = array, array.shape, dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return np.array(self.array[key], self.dtype)


def converted_lazily(array: np.ndarray, dtype: np.dtype) -> Any:
    """Data for a Variable that is copied, as `dtype`, only where and when it is read."""
    lazy: Any = indexing.LazilyIndexedArray(_Converted(array, dtype))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
