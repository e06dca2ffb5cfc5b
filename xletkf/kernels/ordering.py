"""Order points so that consecutive ones are close together, as a tile's should be."""

from __future__ import annotations

import numpy as np

from xletkf.kernels.jit import entry, inner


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
