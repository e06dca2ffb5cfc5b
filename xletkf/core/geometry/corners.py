"""Interpolation weights: along one axis, and their products."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

# A target this share of a cell beyond the edge is on the edge: coordinates are often float32.
_EDGE = 1e-4


@dataclass(frozen=True)
class Corners:
    """For each target, the points that it is interpolated from.

    The weights of a target that lies outside are zero, and those of one that is NaN are NaN.
    """

    index: dict[Hashable, np.ndarray]  # for each dimension, [target, corner]
    weight: np.ndarray  # [target, corner]

    def __getitem__(self, targets: slice | np.ndarray) -> Corners:
        index = {dim: each[targets] for dim, each in self.index.items()}
        return Corners(index, self.weight[targets])

    def __mul__(self, other: Corners) -> Corners:
        """The tensor product, over the dimensions of both."""
        ours, theirs = self.weight.shape[1], other.weight.shape[1]
        index = {dim: np.repeat(each, theirs, axis=1) for dim, each in self.index.items()}
        index |= {dim: np.tile(each, ours) for dim, each in other.index.items()}
        return Corners(index, np.repeat(self.weight, theirs, axis=1) * np.tile(other.weight, ours))


def wet_only(weight: np.ndarray, dry: np.ndarray) -> np.ndarray:
    """Share the weights `[..., horizontal corner, layer]` of dry corners among the others.

    Each layer keeps its total while it has a wet corner. With none at all, the weights are NaN.
    """
    wet = np.where(dry, 0.0, weight)
    with np.errstate(all="ignore"):
        wet *= np.nan_to_num(weight.sum(axis=-2) / wet.sum(axis=-2), posinf=0)[..., None, :]
        wet /= wet.sum(axis=(-2, -1), keepdims=True)
    return np.where((dry & (weight != 0)).any(axis=(-2, -1), keepdims=True), wet, weight)


def along_axis(
    dim: Hashable, nodes: np.ndarray, targets: np.ndarray, period: float = 0.0
) -> Corners:
    """Linear interpolation between nodes in any order, across the seam if there is a period."""
    if period:
        nodes, order = np.unique(nodes % period, return_index=True)
        nodes, order = np.append(nodes, nodes[0] + period), np.append(order, order[0])
        targets = targets - period * np.floor((targets - nodes[0]) / period)
    else:
        order = np.argsort(nodes)
        nodes = nodes[order]
        if (np.diff(nodes) == 0).any():
            raise ValueError(f"The coordinate along {dim!r} repeats a value. Drop the duplicates.")
    if len(nodes) == 1:
        weight = np.isclose(targets, nodes[0], rtol=1e-6, atol=0)[:, None].astype(float)
        weight[np.isnan(targets)] = np.nan
        return Corners({dim: np.zeros(weight.shape, np.int64)}, weight)
    place = np.interp(targets, nodes, np.arange(len(nodes)))
    left = np.minimum(np.nan_to_num(place).astype(np.int64), len(nodes) - 2)
    share = (targets - nodes[left]) / np.diff(nodes)[left]
    inside = (share >= -_EDGE) & (share <= 1 + _EDGE)
    # Rounding must not bring in a neighbour, which may be masked.
    share[share < 1e-13], share[share > 1 - 1e-13] = 0.0, 1.0
    weight = np.stack([1 - share, share], axis=1)
    weight[~inside & ~np.isnan(targets)] = 0.0
    return Corners({dim: np.stack([order[left], order[left + 1]], axis=1)}, weight)
