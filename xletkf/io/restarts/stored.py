"""One variable of all members as a single array, in whichever files it lies."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xletkf.io import netcdf
from xletkf.io.netcdf import Packing

if TYPE_CHECKING:
    import netCDF4

_UNPACKED = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset", "valid_")
_SLABS = 16

Key = tuple[slice, ...]


class StoredVariable:
    """Reads and writes slices of values, with the member as the first axis.

    Args:
        files: One file with all members, or one for each.
        name: The variable.
        member_dim: The dimension of the members, in the file or else across the files.
        fixed: The index at which to cut each dimension that is not to be seen, such as time.
        paths: Of the files, for messages.
        renamed: Other names under which to show dimensions.

    Attributes:
        clipped: How many of the values written so far did not fit the packing.
        owner: Whatever keeps the files open.
        invalid: Whether a value that was read lay outside the valid range.
    """

    def __init__(
        self,
        files: Sequence[netCDF4.Dataset],
        name: str,
        member_dim: str,
        fixed: Mapping[str, int],
        paths: Sequence[Path],
        renamed: Mapping[str, str] | None = None,
    ) -> None:
        with netcdf.LOCK:
            self._variables = _alike(files, name, paths)
            first = self._variables[0]
            self._dimensions = tuple((renamed or {}).get(dim, dim) for dim in first.dimensions)
            shape = first.shape
            self.attrs = {k: v for k, v in first.__dict__.items() if not k.startswith(_UNPACKED)}
        self._fixed, self.invalid = fixed, False
        self.packings = [Packing.of(variable) for variable in self._variables]
        sizes = {d: n for d, n in zip(self._dimensions, shape, strict=True) if d not in fixed}
        self._member_axis = list(sizes).index(member_dim) if member_dim in sizes else None
        members = sizes.pop(member_dim, len(files))
        self.dims = (member_dim, *sizes)
        self.shape = (members, *sizes.values())
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(packing.value_dtype for packing in self.packings))
        self.clipped = 0
        self.owner: object = None

    def __getitem__(self, key: Key) -> np.ndarray:
        shape = [len(range(size)[part]) for size, part in zip(self.shape, key, strict=True)]
        values = np.empty(shape, self.dtype)
        for variable, packing, index, rows in self._parts(key) if values.size else ():
            stored = netcdf.read_stored(variable, index)
            self.invalid = self.invalid or bool(packing.invalid(stored).any())
            unpacked = packing.unpack(stored)
            axis = self._member_axis
            values[rows] = unpacked if axis is None else np.moveaxis(unpacked, axis, 0)
        return values

    def __setitem__(self, key: Key, values: np.ndarray) -> None:
        for variable, packing, index, rows in self._parts(key):
            axis = self._member_axis
            part = np.asarray(values[rows] if axis is None else np.moveaxis(values[rows], 0, axis))
            with netcdf.LOCK:
                stored, clipped = packing.pack(part, netcdf.read_stored(variable, index))
                netcdf.write_stored(variable, index, stored)
                self.clipped += clipped

    def _slabs(self, member: int) -> Iterator[np.ndarray]:
        """One member in pieces, so that a question is often answered by the first."""
        key = [slice(member, member + 1), *[slice(None)] * (self.ndim - 1)]
        axis = next((axis for axis in range(1, self.ndim) if self.shape[axis] >= _SLABS), None)
        if axis is None:
            yield self[tuple(key)]
            return
        step = self.shape[axis] // _SLABS
        for start in range(0, self.shape[axis], step):
            key[axis] = slice(start, start + step)
            yield self[tuple(key)]

    def is_empty(self, member: int) -> bool:
        """Whether a member has no valid value."""
        return not any(np.isfinite(slab).any() for slab in self._slabs(member))

    def differs(self) -> bool:
        """Whether any member differs from the first."""
        first = list(self._slabs(0))
        return any(
            not np.array_equal(ours, theirs, equal_nan=True)
            for member in range(1, self.shape[0])
            for ours, theirs in zip(first, self._slabs(member), strict=True)
        )

    def in_chunks(self, chunk_bytes: float, name: str | None = None) -> Any:
        """A dask array: whole columns of all members, in bands that lie together on disk."""
        chunks = list(self.shape)
        # The longest axes are the horizontal ones; of two, the outer one is cut first.
        horizontal = sorted(sorted(range(1, self.ndim), key=lambda axis: chunks[axis])[-2:])
        if self.ndim == 3 and chunks[2] > 50 * chunks[1]:  # Levels of an unstructured grid.
            horizontal = [2]
        for axis in horizontal:
            excess = math.prod(chunks) * self.dtype.itemsize / chunk_bytes
            chunks[axis] = max(1, int(chunks[axis] / max(excess, 1)))
        return self.lazy(tuple(chunks), name)

    def in_runs(self, chunk_bytes: float, name: str | None = None) -> Any:
        """A dask array whose chunks are each an unbroken part of one member."""
        from xletkf.core.graphs import runs_of

        member = math.prod(self.shape[1:]) * self.dtype.itemsize
        return self.lazy((1, *runs_of(self.shape[1:], member, chunk_bytes)), name)

    def lazy(self, chunks: Any, name: str | None = None) -> Any:
        """A dask array with these chunks. A `name` must be unique to its values."""
        import dask.array

        meta = np.empty((0,) * self.ndim, self.dtype)
        array = dask.array.from_array(self, chunks, name=name or False, fancy=False, meta=meta)
        self.limit_caches(math.prod(array.chunksize) * self.dtype.itemsize)
        return array

    def limit_caches(self, band_bytes: int) -> None:
        """HDF5 would keep 16 MiB or more of each member. Only unpacking makes that worthwhile."""
        with netcdf.LOCK:
            for variable in self._variables:
                if isinstance(variable.chunking(), list):
                    share = band_bytes // len(self._variables) * any(variable.filters().values())
                    variable.set_var_chunk_cache(max(share, 1))

    def _parts(self, key: Key) -> Iterator[tuple[netCDF4.Variable, Packing, tuple, int | slice]]:
        """One member at a time, so that packing needs little memory beside the values."""
        wanted: dict[str, int | slice] = {**dict(zip(self.dims, key, strict=True)), **self._fixed}
        if self._member_axis:  # The members are interleaved on disk: one pass is far faster.
            variable = self._variables[0]
            index = tuple(wanted[dim] for dim in self._dimensions)
            yield variable, self.packings[0], index, slice(None)
            return
        for row, member in enumerate(range(self.shape[0])[key[0]]):
            source = member if self._member_axis is None else 0
            if self._member_axis is not None:
                wanted[self.dims[0]] = slice(member, member + 1)
            variable = self._variables[source]
            index = tuple(wanted[dim] for dim in self._dimensions)
            rows = row if self._member_axis is None else slice(row, row + 1)
            yield variable, self.packings[source], index, rows


def _alike(files: Sequence[netCDF4.Dataset], name: str, paths: Sequence[Path]) -> list[Any]:
    found = [
        netcdf.variables(file).get(name) if "/" in name else file.variables.get(name)
        for file in files
    ]
    for path, variable in zip(paths[1:], found[1:], strict=True):
        if variable is None:
            raise ValueError(f"{path} lacks the variable {name!r}, which {paths[0]} has.")
        for what in ("dimensions", "units"):
            ours, theirs = getattr(found[0], what, None), getattr(variable, what, None)
            if ours != theirs:
                raise ValueError(
                    f"{name!r} has the {what} {theirs} in {path}, but {ours} in {paths[0]}. "
                    "The members must be stored alike."
                )
    return found
