"""Open one file of members, or one file for each member, as an ensemble."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.geometry.angles import role_of
from xletkf.core.geometry.conventions import FACE_ENDING
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.geometry.metadata import describes_grid
from xletkf.core.quantities import is_category
from xletkf.core.times import are_one_time, clock_of, shown, time_dims
from xletkf.io import netcdf
from xletkf.io.restarts import members
from xletkf.io.restarts.stored import StoredVariable

# The analysis of one chunk holds several arrays of its size at once.
_CHUNKS_PER_BUDGET = 16


@dataclass(frozen=True)
class Background:
    """The members' files while they are open.

    Attributes:
        first: The chosen record of the first file, still on disk.
        fixed: The index of the record along each time dimension.
        names: The variables that hold numbers for each member.
        time: The time of the record, or None.
    """

    paths: Sequence[Path]
    files: Sequence[netCDF4.Dataset]
    first: xr.Dataset
    member_dim: str
    fixed: dict[str, int]
    names: list[str]
    time: Any

    def stored(self, name: str) -> StoredVariable:
        """One variable of all members, still on disk."""
        return StoredVariable(self.files, name, self.member_dim, self.fixed, self.paths)

    def uncertain(self) -> list[str]:
        """The real-valued fields in which the members differ."""
        fields = [name for name in self.names if name in self.first.data_vars]
        return [name for name in fields if self._is_real(name) and self.stored(name).differs()]

    def left_alone(self) -> dict[str, list[str]]:
        """What differs between the members too, by the reason why it cannot be updated."""
        marked = [name for name in self.names if is_category(name, self.first[name].attrs)]
        with netcdf.LOCK:
            grouped = [
                name
                for name, each in netcdf.variables(self.files[0]).items()
                if "/" in name and np.dtype(each.dtype).kind in "fiu"
                if len(self.files) > 1 or self.member_dim in each.dimensions
            ]
        found = {"hold flags or categories": marked, "lie in groups": grouped}
        return {why: [n for n in names if self.stored(n).differs()] for why, names in found.items()}

    def _is_real(self, name: str) -> bool:
        packing = self.stored(name).packings[0]
        real = packing.dtype.kind == "f" or (packing.scale, packing.offset) != (1, 0)
        return real and not is_category(name, self.first[name].attrs)

    def ensemble(
        self, names: Iterable[str], helpers: Container[Any], budget: int, workers: int
    ) -> xr.Dataset:
        """The variables as a Dataset; backed by dask if they would not fit in `budget` bytes.

        The `helpers`, and all that describes the grid, have members only where these differ.
        """
        variables = self.first.variables
        extra = [n for n, each in variables.items() if n in helpers or _is_of_the_grid(n, each)]
        stored = {name: self.stored(name) for name in names}
        for name in set(map(str, extra)) & set(self.names) - set(stored):
            if len(self.files) == 1 or self.stored(name).differs():
                stored[name] = self.stored(name)
        size = sum(math.prod(each.shape) * each.dtype.itemsize for each in stored.values())
        fields = {}
        for name, each in stored.items():
            self._require_data(name, each)
            if 3 * size <= budget:
                values = each[(slice(None),) * each.ndim]
            else:
                values = each.in_chunks(budget / workers / _CHUNKS_PER_BUDGET)
            fields[name] = xr.Variable(each.dims, values, each.attrs)
        clocks = {"time", *time_dims(self.first), *self.fixed}
        constants = {
            name: variables[name].compute()
            for name in dict.fromkeys([*self.first.coords, *extra])
            if name not in stored and name not in clocks
        }
        ensemble = xr.Dataset(fields | constants)
        placing = [n for n, each in constants.items() if n in self.first.coords or role_of(n, each)]
        return _with_faces(ensemble.set_coords(placing), self.first)

    def _require_data(self, name: str, stored: StoredVariable) -> None:
        empty = [number for number in range(stored.shape[0]) if stored.is_empty(number)]
        if 0 < len(empty) < stored.shape[0]:
            one = len(self.paths) == 1
            named = [f"member {n} of {self.paths[0]}" if one else self.paths[n] for n in empty]
            raise ValueError(
                f"{name!r} has no valid value in {', '.join(map(str, named))}. Did the model fail "
                "there? Run it again, or leave that member out."
            )
        if stored.invalid:
            warn(f"Values of {name!r} lie outside its valid range. They count as missing.")


def _is_of_the_grid(name: Any, variable: xr.Variable) -> bool:
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref", "cf_role"} & variable.attrs.keys()
    is_mask = str(variable.attrs.get("standard_name")).endswith("_binary_mask")
    return bool(marks) or is_mask or describes_grid(name, variable)


def _with_faces(ensemble: xr.Dataset, file: xr.Dataset) -> xr.Dataset:
    """Cell faces lie half an index before the centres, unless the file says where."""
    for faces in [str(dim) for dim in ensemble.dims if str(dim).endswith(FACE_ENDING)]:
        centres = faces.removesuffix(FACE_ENDING)
        unlabelled = faces not in file.variables and centres not in file.variables
        if unlabelled and file.sizes.get(centres) == file.sizes[faces] - 1:
            ensemble = ensemble.assign_coords({faces: np.arange(file.sizes[faces]) - 0.5})
    return ensemble


@contextlib.contextmanager
def open_model_file(path: Path) -> Iterator[tuple[netCDF4.Dataset, xr.Dataset]]:
    """A file, and a view of it that knows its coordinates. Nothing large is read."""
    if path.is_file() and not netcdf.is_netcdf(path):
        raise ValueError(f"{path} is not a NetCDF file. The observations come last, after it.")
    with netcdf.open_file(path) as file:
        with netcdf.LOCK:  # xarray cannot hold a variable that has one dimension twice
            square = [n for n, v in file.variables.items() if len({*v.dimensions}) < v.ndim]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate dimension|.*multiple fill values")
            view = netcdf.view(
                file, decode_times=False, decode_timedelta=False, drop_variables=square
            )
        yield file, view


@contextlib.contextmanager
def open_background(
    paths: Sequence[Path], member_dim: str | None = None, record: int | None = None
) -> Iterator[Background]:
    """Open the files, and check that they are members of one ensemble.

    Args:
        paths: One file with a member dimension, or one file for each member.
        member_dim: That dimension's name, if it cannot be found.
        record: The index of the time to update, in files that hold several.
    """
    with contextlib.ExitStack() as stack:
        files, views = zip(*(stack.enter_context(open_model_file(p)) for p in paths), strict=True)
        member_dim, fixed = members.member_layout(views[0], paths, member_dim)
        fixed |= members.choose_record(views[0], record, member_dim)
        first = views[0].isel(fixed)
        placing = [
            name
            for name, each in first.variables.items()
            if each.ndim and member_dim not in each.dims
            if role_of(name, each) or (name in first.coords and not _may_move(name, each))
        ]
        for name in placing:
            first.variables[name].load()
        for path, view in zip(paths[1:], views[1:], strict=True):
            if any(view.sizes.get(dim) != views[0].sizes[dim] for dim in fixed):
                raise ValueError(f"{path} and {paths[0]} hold different numbers of records.")
            members.require_same_grid((first, view.isel(fixed)), (paths[0], path), placing)
            members.require_same_time((first, view.isel(fixed)), (paths[0], path))
        with netcdf.LOCK:
            names = [
                str(name)
                for name, each in first.variables.items()
                if name not in placing and (name in first.data_vars or _may_move(name, each))
                if np.dtype(files[0][name].dtype).kind in "fiu"
                and not isinstance(files[0][name].datatype, netCDF4.VLType)
                and (len(paths) > 1 or member_dim in each.dims)
                and not _is_label(str(name), each)
            ]
        time = _one_time(first, paths[0], member_dim)
        yield Background(paths, files, first, member_dim, fixed, names, time)


def _may_move(name: Any, coordinate: xr.Variable) -> bool:
    """The heights of levels may differ between members."""
    return coordinate.ndim > 1 and kind_of_level(name, coordinate) is not None


def _is_label(name: str, variable: xr.Variable) -> bool:
    is_clock = " since " in str(variable.attrs.get("units")) and not variable.ndim
    return (
        is_clock or name.lower() == "member" or variable.attrs.get("standard_name") == "realization"
    )


def _one_time(first: xr.Dataset, path: Path, member_dim: str) -> Any:
    clock = None if member_dim in time_dims(first) else clock_of(first, member_dim)
    if clock is not None and not are_one_time(clock.times, clock.times, clock.slack):
        raise ValueError(
            f"The members in {path} hold from {shown(clock.times.min())} to "
            f"{shown(clock.times.max())}. The members must be at one time."
        )
    return None if clock is None else clock.times[0]
