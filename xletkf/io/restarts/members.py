"""Check that files are members of one ensemble: alike in grid, time and storage."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path

import xarray as xr

from xletkf.core.labels import find_member_dim
from xletkf.core.times import are_one_time, clock_of, kind_of, shown, time_dims


def member_layout(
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


def choose_record(first: xr.Dataset, record: int | None, member_dim: str) -> dict[str, int]:
    """The index of the record to update, along each dimension of time."""
    fixed = {}
    for dim in set(time_dims(first)) - {member_dim}:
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
