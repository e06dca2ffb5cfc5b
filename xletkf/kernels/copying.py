"""Move columns between an array of any layout and the kernels' matrix.

An element of the array is `flat[members[m] + rows[r] + points[p]]`, and its column is
`first + r * len(points) + p`. NumPy's indexing would run through the members innermost, and miss
the cache at each.
"""

from __future__ import annotations

import numpy as np

from xletkf.kernels.jit import entry, inline
from xletkf.kernels.lanes import prefetch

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
