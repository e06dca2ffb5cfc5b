"""Open one file of members, or one file for each member, as an ensemble."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xletkf.labels import find_member_dim
from xletkf.observing.netcdf import is_netcdf, require_whole
from xletkf.restarts import grids
from xletkf.restarts.stored import StoredVariable

_ATTRIBUTES = ("units", "standard_name", "long_name")
# The analysis of one chunk holds several arrays of its size at once.
_CHUNKS_PER_BUDGET = 16


@dataclass(frozen=True)
class Background:
    """The members' files while they are open.

    Attributes:
        coords: The positions that the members share.
        fixed: The index of the record along each time dimension.
        names: The variables that hold numbers for each member.
        time: The time of the record, or None.
    """

    paths: Sequence[Path]
    files: Sequence[netCDF4.Dataset]
    coords: xr.Dataset
    member_dim: str
    fixed: dict[str, int]
    names: list[str]
    time: Any

    def stored(self, name: str) -> StoredVariable:
        """One variable of all members, still on disk."""
        _require_same_layout(name, self.paths, self.files)
        return StoredVariable(self.files, name, self.member_dim, self.fixed)

    def uncertain(self) -> list[str]:
        """The real-valued variables in which the members differ."""
        variables = self.files[0].variables
        real = [n for n in self.names if variables[n].dtype.kind == "f" or _is_packed(variables[n])]
        return [name for name in real if _members_differ(self.stored(name))]

    def ensemble(self, names: Iterable[str], budget: int, workers: int) -> xr.Dataset:
        """The variables as a Dataset; backed by dask if they would not fit in `budget` bytes."""
        stored = {name: self.stored(name) for name in names}
        size = sum(math.prod(each.shape) * each.dtype.itemsize for each in stored.values())
        variables = {}
        for name, each in stored.items():
            if 3 * size <= budget:
                values = each[(slice(None),) * each.ndim]
            else:
                values = _in_chunks(each, budget / workers / _CHUNKS_PER_BUDGET)
            attrs = self.files[0].variables[name].__dict__
            described = {key: attrs[key] for key in _ATTRIBUTES if key in attrs}
            variables[name] = xr.Variable(each.dims, values, described)
        dims = {dim for each in stored.values() for dim in each.dims}
        coords = {n: c.variable for n, c in self.coords.coords.items() if dims.issuperset(c.dims)}
        return xr.Dataset(variables, coords)


@contextlib.contextmanager
def open_background(
    paths: Sequence[Path],
    member_dim: str | None = None,
    record: int | None = None,
    positions: Iterable[str] = (),
) -> Iterator[Background]:
    """Open the files, and check that they are members of one ensemble.

    Args:
        paths: One file with a member dimension, or one file for each member.
        member_dim: That dimension's name, if it cannot be found.
        record: The index of the time to update, in files that hold several.
        positions: Variables that are positions, although the files do not mark them so.
    """
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(_open(path)) for path in paths]
        views = (_view(file, path) for file, path in zip(files, paths, strict=True))
        first = next(views)
        member_dim, fixed = _member_layout(first, paths, member_dim)
        fixed |= _record(first, record, member_dim)
        records = first.sizes
        first = first.isel(fixed)
        template = grids.with_positions(first.copy(), positions)
        shared = [n for n, c in template.coords.items() if c.ndim and member_dim not in c.dims]
        coords = xr.Dataset(coords={name: template[name].variable for name in shared}).load()
        for path, view in zip(paths[1:], views, strict=True):
            if any(view.sizes.get(dim) != records[dim] for dim in fixed):
                raise ValueError(f"{path} and {paths[0]} hold different numbers of records.")
            _require_same_grid((first, view.isel(fixed)), (paths[0], path), shared)
        names = [
            str(name)
            for name, each in template.data_vars.items()
            if np.dtype(files[0].variables[str(name)].dtype).kind in "fiu"
            and not isinstance(files[0].variables[str(name)].datatype, netCDF4.VLType)
            and (len(paths) > 1 or member_dim in each.dims)
            and not _is_member_label(str(name), each)
        ]
        yield Background(paths, files, coords, member_dim, fixed, names, grids.valid_time(first))


def _open(path: Path) -> netCDF4.Dataset:
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    if not is_netcdf(path):
        raise ValueError(f"{path} is not a NetCDF file. The observations come last, after it.")
    try:
        require_whole(path)
        return netCDF4.Dataset(path)
    except OSError as error:
        raise ValueError(f"{path} cannot be opened ({error.strerror}). Is it whole?") from None


def _view(file: netCDF4.Dataset, path: Path) -> xr.Dataset:
    """The open file through xarray, which knows its coordinates. Nothing large is read."""
    store = xr.backends.NetCDF4DataStore(file)
    try:
        return xr.open_dataset(store, decode_times=False, decode_timedelta=False, cache=False)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _member_layout(
    first: xr.Dataset, paths: Sequence[Path], stated: str | None
) -> tuple[str, dict[str, int]]:
    """The member dimension's name, and its index in files that keep it for their one member."""
    if len(paths) == 1:
        try:
            return find_member_dim(first, stated), {}
        except ValueError as error:
            raise ValueError(f"{paths[0]}: {error} Or list one file for each member.") from None
    try:
        inner = find_member_dim(first, stated)
    except ValueError:
        return "member", {}
    if first.sizes[inner] > 1:
        raise ValueError(
            f"{paths[0]} holds {first.sizes[inner]} members. Give one file with all members, or "
            "one file for each."
        )
    return "member", {inner: 0}


def _record(first: xr.Dataset, record: int | None, member_dim: str) -> dict[str, int]:
    fixed = {}
    for dim in set(grids.time_dims(first)) - {member_dim}:
        size = first.sizes[dim]
        if record is None and size != 1:
            raise ValueError(
                f"The background holds {size} records along {dim!r}. Choose the one to update "
                "with --record: 0 is the first, -1 the last."
            )
        if not -size <= (record or 0) < size:
            raise ValueError(f"--record {record} is not among the {size} records along {dim!r}.")
        fixed[dim] = (record or 0) % size
    return fixed


def _require_same_grid(
    records: tuple[xr.Dataset, xr.Dataset], paths: tuple[Path, Path], positions: Iterable[Hashable]
) -> None:
    first, other = records
    for dim, size in first.sizes.items():
        if other.sizes.get(dim) != size:
            raise ValueError(
                f"{paths[1]} has {other.sizes.get(dim, 'no')} points along {dim!r}, but {paths[0]} "
                f"has {size}. The members must be on one grid."
            )
    for name in set(positions) & set(first.variables):
        if name not in other.variables or not other.variables[name].equals(first.variables[name]):
            raise ValueError(
                f"{name!r} differs between {paths[0]} and {paths[1]}. The members must be on one "
                "grid."
            )
    times = [str(grids.valid_time(record)) for record in records]
    if times[0] != times[1]:
        raise ValueError(
            f"{paths[1]} holds at {times[1]}, but {paths[0]} at {times[0]}. The members must be at "
            "one time."
        )


def _require_same_layout(
    name: str, paths: Sequence[Path], files: Sequence[netCDF4.Dataset]
) -> None:
    first = files[0].variables[name]
    for path, file in zip(paths[1:], files[1:], strict=True):
        if name not in file.variables:
            raise ValueError(f"{path} lacks the variable {name!r}, which {paths[0]} has.")
        for what in ("dimensions", "units"):
            ours, theirs = getattr(first, what, None), getattr(file.variables[name], what, None)
            if ours != theirs:
                raise ValueError(
                    f"{name!r} has the {what} {theirs} in {path}, but {ours} in {paths[0]}. "
                    "The members must be stored alike."
                )


def _is_member_label(name: str, variable: xr.DataArray) -> bool:
    return name.lower() == "member" or variable.attrs.get("standard_name") == "realization"


def _is_packed(variable: netCDF4.Variable) -> bool:
    return not {"scale_factor", "add_offset"}.isdisjoint(variable.ncattrs())


def _members_differ(stored: StoredVariable) -> bool:
    first = stored.member(0)
    others = (stored.member(number) for number in range(1, stored.shape[0]))
    return any(not np.array_equal(first, other, equal_nan=True) for other in others)


def _in_chunks(stored: StoredVariable, chunk_bytes: float) -> Any:
    """Whole columns of all members, in bands of rows, which lie together on disk."""
    import dask.array

    chunks = list(stored.shape)
    # The longest axes are the horizontal ones; of two, the outer one is cut first.
    horizontal = sorted(sorted(range(1, stored.ndim), key=lambda axis: chunks[axis])[-2:])
    if stored.ndim == 3 and chunks[2] > 50 * chunks[1]:  # Levels of an unstructured grid.
        horizontal = [2]
    for axis in horizontal:
        excess = math.prod(chunks) * stored.dtype.itemsize / chunk_bytes
        chunks[axis] = max(1, int(chunks[axis] / max(excess, 1)))
    meta = np.empty((0,) * stored.ndim, stored.dtype)
    return dask.array.from_array(stored, tuple(chunks), name=False, fancy=False, meta=meta)
