"""One variable of all members as a single array, in whichever files it lies."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping, Sequence

import netCDF4
import numpy as np

from xletkf.restarts.packing import Packing

_LOCK = threading.Lock()  # The NetCDF library must not be entered twice.

Key = tuple[slice, ...]


class StoredVariable:
    """Reads and writes slices of values, with the member as the first axis.

    Args:
        files: One file with all members, or one for each.
        name: The variable.
        member_dim: The dimension of the members, in the file or else across the files.
        fixed: The index at which to cut each dimension that is not to be seen, such as time.

    Attributes:
        clipped: How many of the values written so far did not fit the packing.
    """

    def __init__(
        self, files: Sequence[netCDF4.Dataset], name: str, member_dim: str, fixed: Mapping[str, int]
    ) -> None:
        self._variables = [file.variables[name] for file in files]
        for variable in self._variables:
            variable.set_auto_maskandscale(False)
        self._fixed = fixed
        self.packings = [Packing.of(variable) for variable in self._variables]
        first = self._variables[0]
        sizes = {d: n for d, n in zip(first.dimensions, first.shape, strict=True) if d not in fixed}
        self._member_axis = list(sizes).index(member_dim) if member_dim in sizes else None
        members = sizes.pop(member_dim, len(files))
        self.dims = (member_dim, *sizes)
        self.shape = (members, *sizes.values())
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(packing.value_dtype for packing in self.packings))
        self.clipped = 0

    def __getitem__(self, key: Key) -> np.ndarray:
        shape = [len(range(size)[part]) for size, part in zip(self.shape, key, strict=True)]
        values = np.empty(shape, self.dtype)
        for variable, packing, index, rows in self._parts(key) if values.size else ():
            with _LOCK:
                stored = np.asarray(variable[index])
            unpacked = packing.unpack(stored)
            axis = self._member_axis
            values[rows] = unpacked if axis is None else np.moveaxis(unpacked, axis, 0)
        return values

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        for variable, packing, index, rows in self._parts(key):
            axis = self._member_axis
            part = np.asarray(values[rows] if axis is None else np.moveaxis(values[rows], 0, axis))
            with _LOCK:
                stored, clipped = packing.pack(part, np.asarray(variable[index]))
                variable[index] = stored
                self.clipped += clipped

    def member(self, number: int) -> np.ndarray:
        """The values of one member."""
        return self[(slice(number, number + 1), *[slice(None)] * (self.ndim - 1))][0]

    def _parts(self, key: Key) -> Iterator[tuple[netCDF4.Variable, Packing, tuple, int | slice]]:
        """One member at a time, so that packing needs little memory beside the values."""
        wanted: dict[str, int | slice] = {**dict(zip(self.dims, key, strict=True)), **self._fixed}
        if self._member_axis:  # The members are interleaved on disk: one pass is far faster.
            variable = self._variables[0]
            index = tuple(wanted[dim] for dim in variable.dimensions)
            yield variable, self.packings[0], index, slice(None)
            return
        for row, member in enumerate(range(self.shape[0])[key[0]]):
            source = member if self._member_axis is None else 0
            if self._member_axis is not None:
                wanted[self.dims[0]] = slice(member, member + 1)
            variable = self._variables[source]
            index = tuple(wanted[dim] for dim in variable.dimensions)
            rows = row if self._member_axis is None else slice(row, row + 1)
            yield variable, self.packings[source], index, rows
