"""Analyse arrays in memory, a compact piece of the grid at a time.

Only a piece is ever held in float64, and pieces are independent, so threads share them out.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.analysis import tiles as tiling
from xletkf.analysis.blocks import Block
from xletkf.analysis.coarse import update_coarsely
from xletkf.analysis.network import Network
from xletkf.analysis.nonlocal_obs.weighing import Reach
from xletkf.analysis.operator.predict import comparable
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import QualityControl
from xletkf.core.threads import map_threads
from xletkf.kernels import layout
from xletkf.kernels.dense import ROWS_AT_ONCE, room
from xletkf.kernels.innovations import scale_batch
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import Batch, Ensemble, Observed
from xletkf.kernels.update import update_deep_tiles, update_tiles

_VALUES_PER_PIECE, _POINTS_PER_PIECE = 2**19, 2048
# Writing a transform as a matrix costs as much as half the members' rows, and seconds to compile.
_DEEP_ROWS, _DEEP_VALUES = 16, 10**7


@dataclass(frozen=True, eq=False)
class Innovations:
    """The observations compared with the background: all that a piece needs of the others."""

    network: Network
    observed: Observed
    batch: Batch
    used: int
    search: tiling.Search | None
    key: int
    reach: Reach | None = None  # in place of the search, if the network has `nonlocal_obs`

    @classmethod
    def of(cls, network: Network, predicted: np.ndarray, key: int) -> Innovations:
        predicted = comparable(network, predicted)
        count, members = predicted.shape
        observed = Observed(*(each.copy() for each in network.observed))
        batch, scores = tiling.batch_for(members, predicted), np.zeros(layout.SCORE_SIZE)
        used = scale_batch(observed, 0, count, members, network.outlier_threshold, batch, scores)
        if network.nonlocal_obs is not None:
            reach = network.nonlocal_obs.reach(network, batch, 0, count)
            return cls(network, observed, batch, used, None, key, reach)
        points = sum(math.prod(group.sizes.values()) for group in network.plan.groups)
        large = tiling.needs_tree(points // WIDTH, count)
        search = tiling.Search(network, observed.position) if large else None
        return cls(network, observed, batch, used, search, key)

    def candidates(self, tiles: layout.Tiles) -> layout.Candidates:
        """The observations that may reach each tile."""
        if self.search is None:
            return tiling.every_observation(tiles, len(self.observed.value))
        return self.search.candidates(tiles)


def update_region(
    innovations: Innovations,
    group_index: int,
    variables: Mapping[Hashable, xr.Variable],
    adaptive: Mapping[Hashable, xr.Variable],
    region: Mapping[Hashable, slice],
    threads: int,
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, QualityControl]]:
    """The analysis of some variables of one group, which cover `region` of their grid."""
    plan = innovations.network.plan
    group, member_dim = plan.groups[group_index], plan.fields.member_dim
    first = next(iter(variables.values()))
    # With no localization, any split into points and rows will do.
    point_dims = list(group.sizes) or [d for d in first.dims if d != member_dim]
    sizes = {dim: first.sizes[dim] for dim in point_dims}
    blocks = [Block(plan, n, v, sizes, region, adaptive.get(n)) for n, v in variables.items()]
    sites = group.sites(sizes, region)
    per_point = max(sum(block.rows for block in blocks) * plan.fields.members, 1)
    # Pieces of a coarse analysis are larger, as neighbours both compute the nodes between them.
    growth = 8 if not group.sizes else 2 if group.spacing else 1
    length = 64 * max(growth * _VALUES_PER_PIECE // per_point // 64, 1)
    length = length if growth > 1 else min(length, _POINTS_PER_PIECE)
    order = tiling.tile_order(sites, length) if sites.size else np.zeros(0, int)

    def update(start: int) -> list[QualityControl]:
        points = np.sort(order[start : start + length])
        own = sites.take(points, axis=1)
        within = tiling.tile_order(own, WIDTH)
        at = (..., *(np.unravel_index(points[within], tuple(sizes.values())) if sizes else [None]))
        return _update_piece(innovations, group_index, blocks, own.take(within, axis=1), at)

    found = map_threads(update, range(0, len(order), length), threads)
    return {block.name: block.analysis for block in blocks}, {
        b.name: sum((each[i] for each in found), QualityControl()) for i, b in enumerate(blocks)
    }


def _update_piece(
    innovations: Innovations,
    group_index: int,
    blocks: list[Block],
    sites: np.ndarray,
    at: tuple,
) -> list[QualityControl]:
    network, points = innovations.network, sites.shape[1]
    edges = np.cumsum([0, *(block.rows * points for block in blocks)]).tolist()
    spans = {block: slice(*edges[i : i + 2]) for i, block in enumerate(blocks)}
    # An odd number of cache lines keeps the members out of each other's cache sets.
    ensemble = layout.new_ensemble(
        network.plan.fields.members, (edges[-1] // WIDTH + 1 | 1) * WIDTH
    )
    quality = [block.take(at, ensemble, span) for block, span in spans.items()]
    if innovations.used:
        columns = {b.name: np.r_[span].reshape(-1, points) for b, span in spans.items()}
        tiles = tiling.make_tiles(network, [(group_index, sites, columns)], in_order=True)
        values = ensemble.values[:, : edges[-1]]
        lost = _count_lost(values)
        _run_kernel(innovations, ensemble, tiles)
        if _count_lost(values) > lost:
            raise ValueError(
                "The analysis overflowed. Look for huge values, such as fill values, in the "
                "ensemble and the observations, and for tiny error variances."
            )
    for block, span in spans.items():
        block.put(at, ensemble, span)
    return quality


def _count_lost(values: np.ndarray) -> int:
    with np.errstate(all="ignore"):
        return int(np.count_nonzero(~np.isfinite(values.sum(axis=0))))


def _run_kernel(innovations: Innovations, ensemble: Ensemble, tiles: layout.Tiles) -> None:
    network, batch, key = innovations.network, innovations.batch, innovations.key
    if innovations.reach is not None:
        innovations.reach.update(ensemble, tiles, key)
    elif network.plan.groups[tiles.group[0]].spacing:
        update_coarsely(network, batch, innovations.candidates, ensemble, tiles, key)
    else:
        candidates, members = innovations.candidates(tiles), len(ensemble.values)
        scratch = tiling.scratch_for(members, candidates)
        if _is_deep(network.plan, tiles):
            matrix, held = room(members), room(members, 2, ROWS_AT_ONCE)
            update_deep_tiles(ensemble, tiles, batch, candidates, scratch, matrix, held, key)
        else:
            last, count = len(tiles.group), len(batch.kind)
            update_tiles(ensemble, tiles, 0, last, batch, count, candidates, scratch, key)


def _is_deep(plan: Plan, tiles: layout.Tiles) -> bool:
    """Whether the grid is large, and many levels and variables share each point's transform."""
    rows, members = int(tiles.first_row[1]), plan.fields.members
    points = math.prod(plan.groups[tiles.group[0]].sizes.values())
    return rows >= max(_DEEP_ROWS, 0.6 * members) and points * rows * members >= _DEEP_VALUES
