"""Open one file of members, or a file or a folder for each member, as an ensemble."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest, warn
from xletkf.core.geometry.angles import role_of
from xletkf.core.geometry.conventions import FACE_ENDING
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.geometry.metadata import describes_grid
from xletkf.core.labels import member_dim_if_any
from xletkf.core.quantities import is_category
from xletkf.core.times import are_one_time, clock_of, counts_time, shown, time_dims
from xletkf.io import netcdf
from xletkf.io.identity.digests import digest, file_digest
from xletkf.io.restarts import members
from xletkf.io.restarts.naming import files_of
from xletkf.io.restarts.stored import StoredVariable

if TYPE_CHECKING:
    import netCDF4

# The analysis of one chunk holds several arrays of its size at once.
CHUNKS_PER_BUDGET = 16
# A run has a member open as first given, as forecast, and as it is being written; and some more.
_OPEN_AT_ONCE, _OTHER_FILES = 5, 256


@dataclass(frozen=True, eq=False)
class Background:
    """The members' files while they are open.

    Attributes:
        first: The chosen record of the first file, still on disk.
        fixed: The index of the record along each time dimension.
        names: The variables that hold numbers for each member.
        time: The time of the record, or None.
    """

    paths: Sequence[Path]
    members: Sequence[members.Member]
    first: xr.Dataset
    member_dim: str
    fixed: dict[str, int]
    names: list[str]
    time: Any

    @functools.cached_property
    def parts(self) -> dict[str, list[str]]:
        """For each variable, those of a member's files that hold it."""
        found: dict[str, list[str]] = {}
        with netcdf.LOCK:
            for part, file in self.members[0].files.items():
                for name in netcdf.variables(file):
                    found.setdefault(name, []).append(part)
        return found

    def stored(self, name: str, files: Sequence[netCDF4.Dataset] = ()) -> StoredVariable:
        """One variable of all members, still on disk: in their own files, or in these copies."""
        part = self.parts[name][0]
        paths, renamed = [path / part for path in self.paths], self.members[0].renamed[part]
        files = files or [member.files[part] for member in self.members]
        stored = StoredVariable(files, name, self.member_dim, self.fixed, paths, renamed)
        stored.owner = self
        return stored

    def require_known(self, source: str, names: Iterable[str]) -> None:
        """Refuse a name that is not a variable of the members."""
        for name in (name for name in names if name not in self.names):
            alike = [each for each in self.names if each.lower() == name.lower()]
            raise ValueError(
                f"{source} names {name!r}, but the members have no such variable. "
                + suggest(alike[0] if alike else name, self.names)
            )

    @functools.cached_property
    def digests(self) -> list[str]:
        """Of each member's files."""
        return list(map(member_digest, self.paths))

    def to_update(self) -> list[str]:
        """What is updated if the user names nothing."""
        for why, others in self._left_alone().items():
            if others:
                warn(
                    f"{', '.join(others)} differ between the members, but {why} and are only "
                    "copied."
                )
        if not (names := self.uncertain()):
            raise ValueError(
                "No variable differs between the members, so no observation can change them. An "
                "ensemble needs two or more members that start from different states."
            )
        return names

    def uncertain(self) -> list[str]:
        """The real-valued fields in which the members differ."""
        fields = [name for name in self.names if name in self.first.data_vars]
        return [name for name in fields if self._is_real(name) and self.stored(name).differs()]

    def _left_alone(self) -> dict[str, list[str]]:
        """What differs between the members too, by the reason why it cannot be updated."""
        marked = [name for name in self.names if is_category(name, self.first[name].attrs)]
        with netcdf.LOCK:
            grouped = [
                name
                for file in self.members[0].files.values()
                for name, each in netcdf.variables(file).items()
                if "/" in name and np.dtype(each.dtype).kind in "fiu"
                if self.member_dim not in self.first.dims or self.member_dim in each.dimensions
            ]
        found = {"hold flags or categories": marked, "lie in groups": grouped}
        return {why: [n for n in names if self.stored(n).differs()] for why, names in found.items()}

    def _is_real(self, name: str) -> bool:
        packing = self.stored(name).packings[0]
        real = packing.dtype.kind == "f" or (packing.scale, packing.offset) != (1, 0)
        return real and not is_category(name, self.first[name].attrs)

    def ensemble(
        self,
        names: Iterable[str],
        helpers: Container[Any],
        budget: int,
        workers: int,
        copies: int = 3,
        by_member: bool = False,
    ) -> xr.Dataset:
        """The variables as a Dataset; backed by dask unless `copies` of them fit `budget` bytes.

        Its chunks are bands that hold all members, or `by_member` unbroken parts of one.
        The `helpers`, and all that describes the grid, have members only where these differ.
        """
        variables = self.first.variables
        extra = [n for n, each in variables.items() if n in helpers or _is_of_the_grid(n, each)]
        stored = {name: self.stored(name) for name in names}
        for name in (name for name in stored if len(self.parts[name]) > 1):
            raise ValueError(
                f"{name!r} lies in several of a member's files: {', '.join(self.parts[name])}. "
                "A variable that is updated or observed must lie in one."
            )
        for name in sorted(set(map(str, extra)) & set(self.names) - set(stored)):
            if self.member_dim in self.first.dims or self.stored(name).differs():
                stored[name] = self.stored(name)
        size = sum(math.prod(each.shape) * each.dtype.itemsize for each in stored.values())
        fields = {}
        for name, each in stored.items():
            self._require_data(name, each)
            if copies * size <= budget:
                values = each[(slice(None),) * each.ndim]
            else:
                band = budget / workers / CHUNKS_PER_BUDGET
                token = digest((name, self.digests, sorted(self.fixed.items()), band, by_member))
                values = (each.in_runs if by_member else each.in_chunks)(band, f"members-{token}")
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


def member_digest(member: Path) -> str:
    return digest([file_digest(str(path)) for path in files_of(member).values()])


def _allow_open_files(count: int) -> None:
    """macOS starts a shell with a limit of 256, which a process may raise by itself."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard)
            )


@contextlib.contextmanager
def open_background(
    paths: Sequence[Path],
    member_dim: str | None = None,
    record: int | None = None,
    may_be_one: bool = False,
) -> Iterator[Background]:
    """Open the files, and check that they are members of one ensemble.

    Args:
        paths: One file with a member dimension, or a file or a folder for each member.
        member_dim: That dimension's name, if it cannot be found.
        record: The index of the time to update, in files that hold several.
        may_be_one: Whether a single file without that dimension is an ensemble of one member.
    """
    from netCDF4 import VLType

    with contextlib.ExitStack() as stack:
        _allow_open_files(_OPEN_AT_ONCE * len(paths) * len(files_of(paths[0])) + _OTHER_FILES)
        opened = [stack.enter_context(members.open_member(path)) for path in paths]
        for path, member in zip(paths, opened, strict=True):
            for odd in sorted(member.files.keys() ^ opened[0].files.keys()):
                raise ValueError(f"Only one of the members {paths[0]} and {path} has {odd!r}.")
        views = [member.view for member in opened]
        member_dim, fixed = members.member_layout(views[0], paths, member_dim, may_be_one)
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
            raw = {n: v for f in reversed(opened[0].files.values()) for n, v in f.variables.items()}
            names = [
                str(name)
                for name, each in first.variables.items()
                if name not in placing and (name in first.data_vars or _may_move(name, each))
                if name in raw
                and np.dtype(raw[str(name)].dtype).kind in "fiu"
                and not isinstance(raw[str(name)].datatype, VLType)
                and (member_dim not in first.dims or member_dim in each.dims)
                and not _is_label(str(name), each)
            ]
        time = _one_time(first, paths[0], member_dim)
        yield Background(paths, opened, first, member_dim, fixed, names, time)


def _may_move(name: Any, coordinate: xr.Variable) -> bool:
    """The heights of levels may differ between members."""
    return coordinate.ndim > 1 and kind_of_level(name, coordinate) is not None


def _is_label(name: str, variable: xr.Variable) -> bool:
    is_clock = counts_time(variable.attrs.get("units")) and not variable.ndim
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


@contextlib.contextmanager
def open_states(paths: Sequence[Path]) -> Iterator[xr.Dataset]:
    """All states in some files or folders, at whatever times, lazily along `member`."""
    files = [
        f for path in paths for name, f in files_of(path).items() if not name or netcdf.is_netcdf(f)
    ]
    if not files:
        raise ValueError(f"{paths[0]} holds no NetCDF file of states.")
    with contextlib.ExitStack() as stack:
        _allow_open_files(_OPEN_AT_ONCE * len(files) + _OTHER_FILES)
        states = []
        for path in files:
            view = stack.enter_context(members.open_model_file(path))[1]
            along = [*time_dims(view), *filter(None, [member_dim_if_any(view)])]
            numbers = view[[n for n, each in view.items() if each.dtype.kind in "fiu"]]
            numbers = numbers.chunk(
                dict.fromkeys(set(along) & set(numbers.dims), 1), token=member_digest(path)
            )
            along = [dim for dim in along if dim in numbers.dims]
            for index in np.ndindex(*(numbers.sizes[dim] for dim in along)):
                state = numbers.isel(dict(zip(along, index, strict=True)))
                states.append(state.drop_vars([n for n, c in state.coords.items() if not c.ndim]))
            if set(states[-1]) != set(states[0]) or states[-1].sizes != states[0].sizes:
                raise ValueError(f"{path} has other variables or sizes than {files[0]}.")
        yield xr.concat(states, "member", "all", "minimal", compat="override", join="exact")
