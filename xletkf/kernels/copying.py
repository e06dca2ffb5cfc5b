"""Move columns between an array of any layout and the kernels' matrix, and survey them.

An element of the array is `flat[members[m] + rows[r] + points[p]]`, and its column is
`first + r * len(points) + p`. NumPy's indexing would run through the members innermost, and miss
the cache at each.
"""

from __future__ import annotations

import numpy as np

from xletkf.kernels.jit import entry, inline
from xletkf.kernels.lanes import WIDTH, column, prefetch, stack, where

Offsets = tuple[np.ndarray, np.ndarray, np.ndarray]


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
