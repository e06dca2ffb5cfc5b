"""Put nearby points together, and move their columns into the kernels' matrix and back.

An element of a source array is `flat[members[m] + rows[r] + points[p]]`, and its column is
`first + r * len(points) + p`. NumPy's indexing would run through the members innermost, and miss
the cache at each.
"""

from __future__ import annotations

import numpy as np

from xletkf.kernels.jit import entry, inline, inner
from xletkf.kernels.lanes import WIDTH, column, prefetch, stack, where

Offsets = tuple[np.ndarray, np.ndarray, np.ndarray]


@inner
def _partition(
    points: np.ndarray, axis: int, order: np.ndarray, low: int, high: int, split: int
) -> None:
    """Rearrange `order[low:high + 1]` so that smaller keys come before `split` (quickselect)."""
    keys = points[:, axis]
    while low < high:
        pivot, i, j = keys[(low + high) // 2], low, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for each in range(points.shape[1]):  # they move too, to be read in sequence
                    points[i, each], points[j, each] = points[j, each], points[i, each]
                i, j = i + 1, j - 1
        if split <= j:
            high = j
        elif split >= i:
            low = i
        else:
            return


@entry
def _split_runs(points: np.ndarray, order: np.ndarray, leaf: int) -> None:
    """Halve runs of `leaf * 2^n` points along their widest axis, down to runs of `leaf`."""
    run = leaf
    while run < len(order):
        run *= 2
    while run > leaf:
        for low in range(0, len(order) - run // 2, run):
            high, widest, extent = min(low + run, len(order)), 0, -1.0
            for axis in range(points.shape[1]):
                least, most = np.inf, -np.inf
                for place in points[low:high, axis]:
                    least, most = min(least, place), max(most, place)
                if most - least > extent:
                    widest, extent = axis, most - least
            _partition(points, np.intp(widest), order, low, high - 1, low + run // 2)
        run //= 2


def compact_order(axes: np.ndarray, leaf: int) -> np.ndarray:
    """An order of the points `axes[:, point]` in which each run of `leaf` is a KD-tree's leaf."""
    varying = np.flatnonzero(np.ptp(axes, axis=1) > 0)
    if len(varying) == 1:
        return np.argsort(axes[varying[0]], kind="stable")
    order = np.arange(axes.shape[1])
    if len(varying):
        _split_runs(np.stack([axes[each] for each in varying], axis=1), order, leaf)
    return order


@inline
def _next_start(members: np.ndarray, rows: np.ndarray, m: int, r: int) -> int:
    """Where the row after this one begins. The processor cannot guess it."""
    if r + 1 < len(rows):
        return members[m] + rows[r + 1]
    return members[min(m + 1, len(members) - 1)]


@entry
def gather(flat: np.ndarray, offsets: Offsets, values: np.ndarray, first: int) -> None:
    members, rows, points = offsets
    for m in range(len(members)):
        for r in range(len(rows)):
            start, column = members[m] + rows[r], first + r * len(points)
            ahead = _next_start(members, rows, m, r)
            for p in range(len(points)):
                prefetch(flat, ahead + points[p])
                values[m, np.uintp(column + p)] = flat[np.uintp(start + points[p])]


@entry
def scatter(flat: np.ndarray, offsets: Offsets, values: np.ndarray, first: int) -> None:
    members, rows, points = offsets
    for m in range(len(members)):
        for r in range(len(rows)):
            start, column = members[m] + rows[r], first + r * len(points)
            ahead = _next_start(members, rows, m, r)
            for p in range(len(points)):
                prefetch(flat, ahead + points[p])
                flat[np.uintp(start + points[p])] = values[m, np.uintp(column + p)]


@entry
def _fill_extremes(values: np.ndarray, least: np.ndarray, most: np.ndarray) -> None:
    for first in range(0, len(least), WIDTH):
        first = min(first, len(least) - WIDTH)
        members = column(stack(values[:, first:]), 0)
        low = high = members[0]
        for m in range(1, len(values)):
            value = members[m]
            is_number = value <= value
            low, high = where(is_number, min(low, value), value), max(high, value)
        stack(least[first:])[0], stack(most[first:])[0] = low, where(low <= low, high, low)


def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values.min(axis=0)` and `values.max(axis=0)`, in one pass over a large matrix."""
    is_matrix = values.ndim == 2 and values.dtype == np.float64 and values.strides[1] == 8
    if not (
        is_matrix and values.flags.aligned and values.size > 2**15 and values.shape[1] >= WIDTH
    ):
        return values.min(axis=0), values.max(axis=0)
    least, most = np.empty((2, values.shape[1]))
    _fill_extremes(values, least, most)
    return least, most
