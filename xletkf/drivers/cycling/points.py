"""Where the columns of one variable lie, and smooth fields over them."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.geometry import Grid
from xletkf.core.geometry.trees import periodic_tree

# In length scales: how far apart the knots are, and how far each one reaches.
_SPACING, _REACH = 0.7, 2.5


@dataclass(frozen=True, eq=False)
class Points:
    """A variable as layers over one grid. With no grid, each column is a layer of one place."""

    places: np.ndarray  # [place, axis], embedded and sorted, so that no transposing changes them
    periods: tuple[float, ...]
    place: np.ndarray  # [column]
    layer: np.ndarray  # [column]

    @classmethod
    def of(cls, sizes: Mapping[Hashable, int], grid: Grid | None) -> Points:
        def by_column(values: np.ndarray, along: Mapping[Hashable, int]) -> np.ndarray:
            shaped = xr.Variable(tuple(along), values.reshape(tuple(along.values())))
            return shaped.set_dims(sizes).values.ravel()

        flat: Mapping[Hashable, int] = {} if grid is None else grid.sizes
        others = {dim: sizes[dim] for dim in sorted(sizes, key=str) if dim not in flat}
        layer = by_column(np.arange(np.prod([*others.values()], dtype=int)), others)
        if grid is None:
            return cls(np.zeros((1, 1)), (0.0,), np.zeros_like(layer), layer)
        embedded = np.stack(grid.geometry._embed(grid.flat_coordinates()), axis=1)
        places, place = np.unique(embedded, axis=0, return_inverse=True)
        return cls(places, grid.periods[: places.shape[1]], by_column(place, flat), layer)

    @functools.cached_property
    def widest(self) -> float:
        """About the longest distance between two places."""
        periods = np.array(self.periods)
        return float(
            np.linalg.norm(np.where(periods > 0, periods / 2, np.ptp(self.places, axis=0)))
        )

    @functools.cached_property
    def _tree(self) -> Any:
        return periodic_tree(self.places, self.periods)

    @functools.cached_property
    def spacing(self) -> float:
        """The typical distance from a place to the next."""
        return float(np.median(self._tree.query(self.places, [min(2, len(self.places))])[0]))

    def nearest(self, columns: np.ndarray, count: int) -> np.ndarray:
        """The `count` columns that are nearest to each of these in its layer, all in one row."""
        table = np.zeros((self.layer.max() + 1, len(self.places)), np.int64)
        table[self.layer, self.place] = np.arange(len(self.place))
        ranks = 1 + np.arange(min(count, len(self.places)))
        near = self._tree.query(self.places[self.place[columns]], ranks)[1]
        return table[self.layer[columns, None], near].ravel()

    def distances(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """`[ours, theirs]`, between two sets of embedded positions."""
        squares = np.zeros((len(ours), len(theirs)))
        for axis, period in enumerate(self.periods):
            gaps = np.abs(ours[:, axis, None] - theirs[:, axis])
            squares += (np.minimum(gaps % period, -gaps % period) if period else gaps) ** 2
        return np.sqrt(squares)

    def knot_weights(self, length_scale: float) -> Any:
        """A sparse `B[place, knot]` such that B B' is near exp(-d^2 / (2 length_scale^2)).

        Each row has a length of 1. A knot stands for the places of one cell of a lattice, so a row
        has a few dozen entries whatever the scale.
        """
        from scipy import sparse

        if length_scale == 0 or len(self.places) == 1:
            return sparse.eye_array(len(self.places), format="csr")
        cells = np.floor((self.places - self.places.min(axis=0)) / (_SPACING * length_scale))
        _, cell, counts = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
        knots = np.stack([np.bincount(cell.ravel(), axis) / counts for axis in self.places.T], 1)
        pairs = self._tree.sparse_distance_matrix(
            periodic_tree(knots, self.periods), _REACH * length_scale, output_type="ndarray"
        )
        weights = np.sqrt(counts[pairs["j"]]) * np.exp(-((pairs["v"] / length_scale) ** 2))
        weights /= np.sqrt(np.bincount(pairs["i"], weights**2))[pairs["i"]]
        return sparse.csr_array((weights, (pairs["i"].astype("i4"), pairs["j"].astype("i4"))))
