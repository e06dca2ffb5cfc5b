"""Open a member, be it a file or a folder, and check that it is like the others."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import xarray as xr

from xletkf.core.labels import find_member_dim, member_dim_if_any
from xletkf.core.times import are_one_time, clock_of, kind_of, shown, time_dims
from xletkf.io import netcdf
from xletkf.io.restarts.naming import files_of

if TYPE_CHECKING:
    import netCDF4


class Member(NamedTuple):
    """A member's open NetCDF files, by their names in its folder, and one view of them all.

    Attributes:
        renamed: For each file, its dimensions whose names an earlier file uses for other ones.
    """

    files: dict[str, netCDF4.Dataset]
    view: xr.Dataset
    renamed: dict[str, dict[str, str]]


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
def open_member(path: Path) -> Iterator[Member]:
    """Of a folder, the files that are not NetCDF are left alone."""
    paths = {
        name: each for name, each in files_of(path).items() if not name or netcdf.is_netcdf(each)
    }
    if not paths:
        raise ValueError(f"The folder {path} holds no NetCDF file, so it is not a member.")
    with contextlib.ExitStack() as stack:
        files, renamed, whole = {}, {}, None
        for name, each in paths.items():
            files[name], view = stack.enter_context(open_model_file(each))
            others: list[str] = [] if whole is None else _other_dimensions(whole, view)
            renamed[name] = {dim: f"{dim}_{each.stem}" for dim in others}
            whole = view if whole is None else _merged(whole, view.rename(renamed[name]), each)
        assert whole is not None
        yield Member(files, whole, renamed)


def _other_dimensions(known: xr.Dataset, view: xr.Dataset) -> list[str]:
    def differs(dim: Hashable) -> bool:
        labelled = dim in known.variables and dim in view.variables and dim not in time_dims(view)
        return known.sizes[dim] != view.sizes[dim] or (
            labelled and not known.variables[dim].equals(view.variables[dim])
        )

    return [str(dim) for dim in view.dims if dim in known.dims and differs(dim)]


def _merged(known: xr.Dataset, view: xr.Dataset, path: Path) -> xr.Dataset:
    for name in {*known.coords, *view.coords} & known.variables.keys() & view.variables.keys():
        ours, theirs = known.variables[name], view.variables[name]
        if set(theirs.dims) - set(time_dims(view)) and not ours.equals(theirs):
            raise ValueError(
                f"{name!r} in {path} differs from that in the member's other files. Positions on "
                "different grids need different names."
            )
    added = {name: each for name, each in view.variables.items() if name not in known.variables}
    merged = xr.Dataset({**known.variables, **added}, attrs=view.attrs | known.attrs)
    return merged.set_coords([*known.coords, *view.coords])


def member_layout(
    first: xr.Dataset, paths: Sequence[Path], stated: str | None, may_be_one: bool
) -> tuple[str, dict[str, int]]:
    """The member dimension's name, and its index in files that keep it for their one member."""
    if len(paths) == 1 and not (may_be_one and not stated and member_dim_if_any(first) is None):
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


def choose_record(first: xr.Dataset, record: int | None, member_dim: str) -> dict[str, int]:
    """The index of the record to update, along each dimension of time."""
    fixed = {}
    for dim in set(time_dims(first)) - {member_dim}:
        size = first.sizes[dim]
        if record is None and size != 1:
            raise ValueError(
                f"The background holds {size} records along {dim!r}. Choose the one to update "
                "with record=: 0 is the first, -1 the last."
            )
        if not -size <= (record or 0) < size:
            raise ValueError(f"record={record} is not among the {size} records along {dim!r}.")
        fixed[dim] = (record or 0) % size
    return fixed


def require_same_grid(
    records: tuple[xr.Dataset, xr.Dataset], paths: tuple[Path, Path], positions: Iterable[Hashable]
) -> None:
    """Refuse a member with other dimensions or positions than the first."""
    first, other = records
    for dim, size in first.sizes.items():
        if other.sizes.get(dim) != size:
            raise ValueError(
                f"{paths[1]} has {other.sizes.get(dim, 'no')} points along {dim!r}, but {paths[0]} "
                f"has {size}. The members must be on one grid."
            )
    for name in positions:
        if name not in other.variables or not other.variables[name].equals(first.variables[name]):
            raise ValueError(
                f"{name!r} differs between {paths[0]} and {paths[1]}. The members must be on one "
                "grid."
            )


def require_same_time(records: tuple[xr.Dataset, xr.Dataset], paths: tuple[Path, Path]) -> None:
    """Refuse a member that holds at another time than the first."""
    first, other = clocks = [clock_of(record) for record in records]
    if first is None and other is None:
        return
    if first and other and are_one_time(first.times, other.times, max(first.slack, other.slack)):
        return
    said = ["no time" if each is None else shown(each.times[0]) for each in clocks]
    if first and other and kind_of(first.times) != kind_of(other.times):
        said = [
            f"{text} ({kind_of(c.times)})" for text, c in zip(said, (first, other), strict=True)
        ]
    raise ValueError(
        f"{paths[1]} holds at {said[1]}, but {paths[0]} at {said[0]}. The members must be at "
        "one time."
    )
