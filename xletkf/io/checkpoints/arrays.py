"""Arrays in raw files, of which any process can read or write a region."""

from __future__ import annotations

import math
import mmap
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class FileArray:
    """It holds no open file, so it can travel to workers that see the same folder.

    Attributes:
        offset: Of its first element, in bytes.
        strides: In bytes, if it is not one run in C order.
        owner: What keeps a temporary folder alive. Copies in other processes have none.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    strides: tuple[int, ...] | None = None
    owner: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"owner": None}

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def create(self) -> FileArray:
        with self.path.open("ab") as file:
            file.truncate(math.prod(self.shape) * self.dtype.itemsize)
        return self

    def __getitem__(self, region: Any) -> np.ndarray:
        if not math.prod(self.shape):
            return np.empty(self.shape, self.dtype)[region]
        with self._opened("rb") as file:
            whole = np.memmap(file, np.uint8, "r")
            view = np.ndarray(self.shape, self.dtype, whole, self.offset, self.strides)[region]
            is_box = np.ndim(view) and np.may_share_memory(view, whole) and min(view.strides) > 0
            if not is_box or self._outer(view.shape, view.strides)[1] < mmap.PAGESIZE:
                return np.array(view)
            # Touching a band would map the pages around it too, which in the end is all the file.
            values = np.empty(view.shape, self.dtype)
            for run in self._runs(file, values, view.ctypes.data - whole.ctypes.data, view.strides):
                file.readinto(run)
        return values

    def _outer(self, shape: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
        """How many axes lie outside the longest unbroken run of a box, and that run's bytes."""
        outer, run = len(shape), self.dtype.itemsize
        while outer and strides[outer - 1] == run:
            outer, run = outer - 1, run * shape[outer - 1]
        return outer, run

    def _runs(
        self, file: Any, values: np.ndarray, first: int, strides: Sequence[int]
    ) -> Iterator[np.ndarray]:
        """The bytes of each unbroken run, with the file at its place."""
        for index in np.ndindex(values.shape[: self._outer(values.shape, strides)[0]]):
            file.seek(first + sum(map(int.__mul__, index, strides)))
            yield values[(*index, ...)].reshape(-1).view(np.uint8)

    def write(self, values: np.ndarray, start: Sequence[int] = (), sync: bool = False) -> None:
        """Put values at an index. Unlike a mapping, this lets machines share a file's pages."""
        values, size = np.asarray(values, self.dtype, order="C"), self.dtype.itemsize
        strides = self.strides or [size * math.prod(self.shape[n + 1 :]) for n in range(self.ndim)]
        first = self.offset + sum(map(int.__mul__, map(int, start), strides))
        with self._opened("rb+") as file:
            for run in self._runs(file, values, first, strides):
                file.write(run)
            if sync:
                file.flush()
                os.fsync(file.fileno())

    def sync(self) -> None:
        """Wait until all that this machine has written is on the disk."""
        with self._opened("rb+") as file:
            os.fsync(file.fileno())

    def _opened(self, mode: str) -> Any:
        try:
            return self.path.open(mode)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"{self.path} is not there. Every worker must see the checkpoint under that path, "
                "and the final ensemble of a run lasts only until its checkpoint goes on."
            ) from None


@dataclass(frozen=True, eq=False)
class Stacked:
    """Arrays in files of their own, side by side along a new first axis."""

    parts: Sequence[FileArray]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.parts), *self.parts[0].shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(each.dtype for each in self.parts))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: tuple[Any, ...]) -> np.ndarray:
        if not isinstance(region[0], slice):
            return self.parts[region[0]][region[1:]].astype(self.dtype, copy=False)
        shape = np.broadcast_to(False, self.shape)[region].shape
        values = np.empty(shape, self.dtype)
        for index, part in enumerate(self.parts[region[0]]):
            values[index] = part[region[1:]]
        return values


def checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.asarray(values, order="C").reshape(-1).view(np.uint8))  # type: ignore[arg-type]
