"""Weights that the kernel cannot find from one position for each observation.

They are made for a few tiles at a time, so there is no array of points by observations.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.network import Network
from xletkf.analysis.nonlocal_obs.correlation import (
    ByCorrelation,
    correlation_weights,
    standardized,
)
from xletkf.analysis.nonlocal_obs.whitening import Whitener
from xletkf.core.threads import map_threads
from xletkf.kernels import layout
from xletkf.kernels.lanes import WIDTH, aligned_zeros
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Tiles
from xletkf.kernels.update import update_tiles
from xletkf.kernels.weights import weigh_places

_TILES_AT_ONCE, _WEIGHTS_AT_ONCE = 32, 2**19

# An analysis step in place of the LETKF's, for some tiles of one group.
Step = Callable[[Ensemble, Tiles, Candidates], None]


@dataclass(frozen=True, eq=False)
class NonlocalObservations:
    """What a network has beyond independent observations at points."""

    owner: np.ndarray  # [place], ascending: the observation that senses there
    position: np.ndarray  # [place, POSITION_SIZE]
    by_correlation: Mapping[int, ByCorrelation]  # for some of the plan's groups
    whitener: Whitener | None

    def reach(self, network: Network, batch: Batch, begin: int, end: int) -> Reach:
        """For the scaled and whitened batch of observations `begin` to `end`."""
        part = slice(*np.searchsorted(self.owner, [begin, end]))
        owner = self.owner[part] - begin
        places = layout.new_batch(1, 0)._replace(
            position=self.position[part], kind=batch.kind[owner]
        )
        search = tiling.Search(network, places.position)
        return Reach(batch, end - begin, owner, places, search, self.by_correlation)


@dataclass(frozen=True, eq=False)
class Reach:
    """The observations of one analysis, and the places where they sense."""

    batch: Batch
    count: int
    owner: np.ndarray
    places: Batch  # of which only the positions and kinds are filled
    search: tiling.Search
    by_correlation: Mapping[int, ByCorrelation]

    @functools.cached_property
    def unplaced(self) -> np.ndarray:
        """The observations that are used and sense at no known place."""
        placed = self.owner[~np.isnan(self.places.position[:, 0])]
        return np.setdiff1d(np.flatnonzero(self.batch.kind[: self.count] >= 0), placed)

    def by_distance(self, tiles: Tiles) -> tuple[np.ndarray, np.ndarray]:
        """The observations that may reach some tiles, and their weights `[tile, obs, lane]`."""
        candidates = self.search.candidates(tiles)
        near, slots = np.unique(self.owner[candidates.obs], return_inverse=True)
        slot = np.empty(len(self.owner), np.int64)
        slot[candidates.obs] = slots
        weights = aligned_zeros(len(tiles.group), len(near))
        scratch = tiling.scratch_for(1, candidates)
        weigh_places(tiles, self.places, candidates, slot, scratch, weights)
        return near, weights

    def update(
        self,
        ensemble: Ensemble,
        tiles: Tiles,
        members: int,
        key: int,
        threads: int,
        own_step: Step | None,
    ) -> None:
        """The analysis step on one group's tiles. The first `members` members are ordinary."""
        group, total = int(tiles.group[0]), len(tiles.group)
        rule, chosen = tiles.filters[group], self.by_correlation.get(group)
        tapered = rule["taper"] != layout.NO_TAPER or rule["vertical_taper"] != layout.NO_TAPER
        rest = np.zeros(0, np.int64)
        if chosen is not None:
            kind = self.batch.kind[: self.count]
            rest = self.unplaced if rule["taper"] != layout.NO_TAPER else np.flatnonzero(kind >= 0)
            rest = rest[tiles.wanted[group, kind[rest]] != layout.UNHEEDED]
        predicted = standardized(self.batch.anomalies[rest, :members])

        def weighed(some: Tiles) -> Candidates:
            if not tapered and chosen is None:
                return tiling.every_observation(some, self.count)
            near, weights = self.by_distance(some) if tapered else (rest, None)
            if chosen is not None:
                points = ensemble.values[:members].T[some.columns[some.first_row[:-1]]]
                more = correlation_weights(
                    standardized(points), predicted, chosen._threshold(members)
                )
                if weights is not None and rule["taper"] == layout.NO_TAPER:  # only vertical
                    near, weights = rest, more * weights[:, np.searchsorted(near, rest)]
                elif weights is not None:
                    near, weights = np.append(near, rest), np.concatenate([weights, more], axis=1)
                else:
                    weights = more
            start = np.zeros(len(some.group), np.int64)
            return Candidates(start, start + len(near), near, np.ascontiguousarray(weights))

        step = max(min(_TILES_AT_ONCE, _WEIGHTS_AT_ONCE // (WIDTH * len(rest) + 1)), 1)
        step = step if tapered or chosen is not None else total
        starts = range(0, total, step)
        threads = min(threads, len(starts))

        def update(share: int) -> None:
            scratch = layout.new_scratch(members, self.count)
            for first in starts[share::threads]:
                some = tiling.some_tiles(tiles, first, first + step)
                if own_step is not None:
                    own_step(ensemble, some, weighed(some))
                    continue
                observations = self.batch, self.count, weighed(some)
                update_tiles(ensemble, some, 0, len(some.group), *observations, scratch, key)

        map_threads(update, range(threads), threads)
