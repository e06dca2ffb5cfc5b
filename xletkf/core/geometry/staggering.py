"""Bring a field to the points of a variable on a staggered grid."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Hashable, Mapping

import xarray as xr


def pair_dims(
    theirs: Mapping[Hashable, int], ours: Mapping[Hashable, int], horizontal: Collection[Hashable]
) -> dict[Hashable, Hashable] | None:
    """For each dimension that is not ours, the one that it is staggered against, or None.

    Levels of equal number but another name may lie half a layer up or down, and so are not paired.
    """
    pairs: dict[Hashable, Hashable] = {}
    for dim, size in theirs.items():
        if dim in ours or size == 1:
            continue
        free = {
            str(own): own
            for own, count in ours.items()
            if own not in theirs and own not in pairs.values()
            if abs(count - size) == 1 or (count == size and own in horizontal)
        }
        nearest = difflib.get_close_matches(str(dim), free, n=1, cutoff=0.4)
        nearest += [own for own in free if own.startswith(str(dim)) or str(dim).startswith(own)]
        if not nearest:
            return None
        pairs[dim] = free[nearest[0]]
    return pairs


def onto(
    field: xr.Variable, pairs: Mapping[Hashable, Hashable], sizes: Mapping[Hashable, int]
) -> xr.Variable:
    """The field half way between its points, and continued in a line to faces beyond its ends."""
    field = field.to_base_variable()
    field = field.squeeze([d for d, n in field.sizes.items() if n == 1 and d not in sizes])
    for dim, own in pairs.items():
        if sizes[own] != field.sizes[dim]:
            between = (field.isel({dim: slice(1, None)}) + field.isel({dim: slice(-1)})) / 2
            if sizes[own] > field.sizes[dim]:
                ends = [
                    2 * field.isel({dim: [end]}) - between.isel({dim: [end]}) for end in (0, -1)
                ]
                between = xr.Variable.concat([ends[0], between, ends[1]], dim)
            field = between
        field = xr.Variable([own if each == dim else each for each in field.dims], field.data)
    return field
