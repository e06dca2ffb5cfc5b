"""Analyse arrays in memory, a compact piece of the grid at a time.

Only a piece is ever held in float64, and pieces are independent, so threads share them out.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis import tiles as tiling
from xletkf.analysis.census import Census
from xletkf.analysis.network import Network
from xletkf.analysis.predict import comparable
from xletkf.analysis.sensing.weighing import Reach
from xletkf.analysis.treating import narrow, wrapped
from xletkf.kernels import layout
from xletkf.kernels.innovations import scale_batch
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import Batch, Ensemble, Observed
from xletkf.kernels.threads import map_threads
from xletkf.kernels.update import update_tiles
from xletkf.quantities import unwrapped

_VALUES_PER_PIECE = 2**18


@dataclass(frozen=True, eq=False)
class Comparison:
    """The observations compared with the background: all that a piece needs of the others."""

    network: Network
    observed: Observed
    batch: Batch
    used: int
    search: tiling.Search | None
    key: int
    reach: Reach | None = None  # in place of the search, if the network has `sensing`

    @classmethod
    def of(cls, network: Network, predicted: np.ndarray, key: int) -> Comparison:
        predicted = comparable(network, predicted)
        count, members = predicted.shape
        observed = Observed(*(each.copy() for each in network.observed))
        batch, scores = tiling.batch_for(members, predicted), np.zeros(layout.SCORE_SIZE)
        used = scale_batch(observed, 0, count, members, network.outlier_threshold, batch, scores)
        if network.sensing is not None:
            reach = network.sensing.reach(network, batch, 0, count)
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


@dataclass(frozen=True, eq=False)
class Block:
    """A region of one variable, as `[member, *rows, *points]`, and where its analysis goes."""

    name: Hashable
    dims: tuple[Hashable, ...]  # those after the member
    background: np.ndarray
    analysis: np.ndarray
    adaptive: np.ndarray | None  # [*rows, *points], updated in place
    frozen: np.ndarray | None  # [*rows, *points]


def update_region(
    comparison: Comparison,
    group_index: int,
    variables: Mapping[Hashable, xr.Variable],
    adaptive: Mapping[Hashable, xr.Variable],
    region: Mapping[Hashable, slice],
    threads: int,
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, Census]]:
    """The analysis of some variables of one group, which cover `region` of their grid."""
    plan = comparison.network.plan
    group, member_dim = plan.groups[group_index], plan.fields.member_dim
    first = next(iter(variables.values()))
    # With no localization, any split into points and rows will do.
    point_dims = list(group.sizes) or [d for d in first.dims if d != member_dim]
    sizes = {dim: first.sizes[dim] for dim in point_dims}
    results = {name: np.empty_like(variable.values) for name, variable in variables.items()}
    blocks = []
    for name, variable in variables.items():
        dims = (*(d for d in variable.dims if d != member_dim and d not in sizes), *sizes)
        axes = variable.get_axis_num((member_dim, *dims))
        factors = adaptive[name].transpose(*dims).values if name in adaptive else None
        views = variable.values.transpose(axes), results[name].transpose(axes)
        frozen = plan.frozen(name)
        if frozen is not None:
            frozen = frozen.isel(region, missing_dims="ignore")
            frozen = frozen.set_dims({dim: variable.sizes[dim] for dim in dims})
        blocks.append(Block(name, dims, *views, factors, None if frozen is None else frozen.values))
    sites = group.sites(sizes, region)
    per_point = max(sum(block.background.size for block in blocks) // max(sites.shape[1], 1), 1)
    budget = _VALUES_PER_PIECE * (1 if group.sizes else 16)
    length = 64 * max(min(budget // per_point // 64, 32 if group.sizes else 2**20), 1)
    order = tiling.tile_order(sites, length) if sites.size else np.zeros(0, int)

    def update(start: int) -> list[Census]:
        points = np.sort(order[start : start + length])
        where = np.unravel_index(points, tuple(sizes.values())) if sizes else (None,)
        return _update_piece(comparison, group_index, blocks, sites[:, points], where, region)

    found = map_threads(update, range(0, len(order), length), threads)
    return results, {
        b.name: sum((each[i] for each in found), Census()) for i, b in enumerate(blocks)
    }


def _identities(
    comparison: Comparison, block: Block, at: tuple, region: Mapping[Hashable, slice]
) -> np.ndarray:
    shape = block.background.shape[1:]
    axes: Any = np.indices(shape, sparse=True)
    index = {
        dim: np.broadcast_to(axis + (region[dim].start if region else 0), shape)[at]
        for dim, axis in zip(block.dims, axes, strict=True)
    }
    return np.ravel(
        tiling.noise_identity(
            block.name, comparison.network.plan.fields.sizes_of(block.name), index
        )
    )


def _update_piece(
    comparison: Comparison,
    group_index: int,
    blocks: list[Block],
    sites: np.ndarray,
    where: tuple,
    region: Mapping[Hashable, slice],
) -> list[Census]:
    plan, at, points = comparison.network.plan, (..., *where), sites.shape[1]
    picked = [block.background[at] for block in blocks]
    edges = np.cumsum([0, *(each[0].size for each in picked)])
    spans = [slice(*edges[i : i + 2]) for i in range(len(blocks))]
    members, size = plan.fields.members, edges[-1]
    ensemble = layout.new_ensemble(members, size)
    census, columns = [], {}
    for block, values, span in zip(blocks, picked, spans, strict=True):
        ensemble.values[:, span] = values.reshape(members, -1)
        treatment, part = plan.treatment(block.name), ensemble.values[:, span]
        if block.frozen is not None:
            ensemble.frozen[span] = block.frozen[at].ravel()
        census.append(Census.of(block.name, part, treatment, ensemble.frozen[span]))
        if treatment["period"]:
            part[...] = unwrapped(part, treatment["period"])
        columns[block.name] = np.arange(span.start, span.stop).reshape(-1, points)
        if block.adaptive is not None:
            ensemble.adaptive[span] = block.adaptive[at].ravel()
        if treatment["noise"]:
            ensemble.identity[span] = _identities(comparison, block, at, region)
    if comparison.used:
        _run_kernel(
            comparison,
            ensemble,
            tiling.make_tiles(comparison.network, [(group_index, sites, columns)]),
        )
    for block, values, span in zip(blocks, picked, spans, strict=True):
        treatment, analysis = plan.treatment(block.name), ensemble.values[:, span]
        if treatment["period"]:
            before = values.reshape(members, -1).astype(float)
            changed = np.abs(analysis - unwrapped(before, treatment["period"])).max(axis=0) > 0
            analysis = np.where(changed, wrapped(analysis, treatment), before)
        elif treatment["confined"]:  # also where the background was just outside
            inside = analysis.clip(treatment["lower"], treatment["upper"])
            kept = ensemble.frozen[span] | np.isnan(analysis).any(axis=0)
            analysis = np.where(kept, analysis, inside)
        analysis = narrow(analysis, values.dtype, treatment)
        block.analysis[at] = analysis.reshape(values.shape)
        if block.adaptive is not None:
            block.adaptive[at] = ensemble.adaptive[span].reshape(values.shape[1:])
    return census


def _run_kernel(comparison: Comparison, ensemble: Ensemble, tiles: layout.Tiles) -> None:
    finite = np.isfinite(ensemble.values).sum()
    if comparison.reach is not None:
        comparison.reach.update(ensemble, tiles, comparison.key)
    else:
        candidates = comparison.candidates(tiles)
        scratch = tiling.scratch_for(len(ensemble.values), candidates)
        observations = comparison.batch, len(comparison.observed.value), candidates
        update_tiles(ensemble, tiles, 0, len(tiles.group), *observations, scratch, comparison.key)
    if np.isfinite(ensemble.values).sum() < finite:
        raise ValueError(
            "The analysis overflowed. Look for huge values, such as fill values, in the ensemble "
            "and the observations, and for tiny error variances."
        )
