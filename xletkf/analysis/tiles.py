"""Pack grid points into the kernels' tiles, and find the observations that may reach each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from xletkf.analysis.network import Network
from xletkf.analysis.plan import Plan
from xletkf.core.geometry.trees import periodic_tree
from xletkf.core.randomness import word
from xletkf.kernels import layout
from xletkf.kernels.arranging import compact_order
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import Batch, Candidates, Tiles
from xletkf.kernels.weights import cull, fill_boxes

# So many neighbouring tiles share their candidates, and so many such boxes ask the KD-tree at once.
_TILES_PER_BOX, _BOXES_PER_QUERY = 8, 16


def tile_order(sites: np.ndarray, leaf: int) -> np.ndarray:
    """An order in which each run of `leaf` points sees much the same observations."""
    axes = sites[: layout.VERTICAL]
    if sites[layout.VERTICAL_RADIUS].any():
        reach = np.minimum(sites[[layout.RADIUS, layout.VERTICAL_RADIUS]].max(axis=1), 1e100)
        axes = np.vstack([axes, sites[layout.VERTICAL] * (reach[0] or 1.0) / reach[1]])
    return compact_order(axes, leaf)


def make_tiles(
    network: Network,
    parts: Sequence[tuple[int, np.ndarray, Mapping[Hashable, np.ndarray]]],
    in_order: bool = False,
) -> Tiles:
    """Tiles for parts `(group, sites[:, point], {variable: columns[row, point]})`."""
    plan = network.plan
    names = list(plan.adjustments)
    sites, group, rows, columns, variable = [], [], [], [], []
    for index, table, by_name in parts:
        order = np.arange(table.shape[1]) if in_order else tile_order(table, WIDTH)
        lanes = (
            np.append(order, [order[-1]] * (-len(order) % WIDTH))
            .astype(np.int64)
            .reshape(-1, WIDTH)
        )
        stacked = np.concatenate(list(by_name.values()))
        owners = [names.index(name) for name, each in by_name.items() for _ in each]
        sites.append(table.take(lanes, axis=1).transpose(1, 0, 2))
        columns.append(stacked.take(lanes, axis=1).transpose(1, 0, 2).reshape(-1, WIDTH))
        group.append(np.full(len(lanes), index))
        rows.append(np.full(len(lanes), len(stacked)))
        variable.append(np.tile(owners, len(lanes)))
    filters, curves = [], [np.zeros((0, layout.CURVE_SIZE))]
    for each in plan.groups:
        tapers = list(each.tapers)
        for axis, curve in enumerate(each.curves):
            if curve is not None:
                tapers[axis] += sum(map(len, curves))
                curves.append(curve)
        space = (each.grid.periods, each.grid.geometry._sphere_radius) if each.grid else (0, 0)
        filters.append((*tapers, *space))
    return Tiles(
        np.ascontiguousarray(np.concatenate(sites)),
        np.concatenate(group),
        np.cumsum(np.concatenate([[0], *rows])),
        np.ascontiguousarray(np.concatenate(columns)),
        np.concatenate(variable),
        np.array(filters, layout.FILTER),
        network.wanted,
        adjustment_table(plan),
        np.concatenate(curves),
    )


def adjustment_table(plan: Plan) -> np.ndarray:
    """The kernels' record of each variable's inflation and bounds."""
    records = [
        tuple(map((each | _widest(each)).get, layout.NO_ADJUSTMENT))
        for each in plan.adjustments.values()
    ]
    return np.array(records, layout.ADJUSTMENT)


def _widest(adjustment: Mapping[str, Any]) -> dict[str, Any]:
    """Where points have their own bounds, a record says only that there are some."""
    if not np.ndim(adjustment["lower"]):
        return {}
    return {"lower": np.finfo(float).min, "upper": np.finfo(float).max}


def group_spans(tiles: Tiles) -> list[tuple[int, int]]:
    """Where each group's tiles begin and end, for the groups that have rows."""
    edges = [0, *(np.flatnonzero(np.diff(tiles.group)) + 1).tolist(), len(tiles.group)]
    return [(a, b) for a, b in itertools.pairwise(edges) if tiles.first_row[a] < tiles.first_row[b]]


def some_tiles(tiles: Tiles, first: int, last: int) -> Tiles:
    return tiles._replace(
        sites=tiles.sites[first:last],
        group=tiles.group[first:last],
        first_row=tiles.first_row[first : last + 1],
    )


def without_rows(tiles: Tiles, active: Sequence[bool]) -> Tiles:
    """The same tiles without the rows of the variables that are not active."""
    kept = np.array(active)[tiles.variable]
    first_row = np.append(0, np.cumsum(kept))[tiles.first_row]
    return tiles._replace(
        first_row=first_row, columns=tiles.columns[kept], variable=tiles.variable[kept]
    )


def noise_identity(
    name: Hashable, sizes: Mapping[Hashable, int], index: Mapping[Hashable, Any]
) -> Any:
    """A number for each element of a variable that no transposing or chunking changes."""
    flat = 0
    for dim in sorted(sizes, key=str):
        flat = flat * sizes[dim] + index[dim]
    return flat + np.int64(word(str(name)))


def needs_tree(tiles: int, observations: int) -> bool:
    """Whether a KD-tree is quicker than trying every observation on every tile."""
    return observations > 128 and tiles * observations > 50_000


def every_observation(tiles: Tiles, count: int) -> Candidates:
    start = np.zeros(len(tiles.group), np.int64)
    return Candidates(start, start + count, np.arange(count))


class Search:
    """A KD-tree of observations."""

    def __init__(self, network: Network, positions: np.ndarray) -> None:
        grids = [group.grid for group in network.plan.groups if group.grid is not None]
        periods = grids[0].periods if grids else (0.0, 0.0, 0.0)
        self._placed = np.flatnonzero(np.isfinite(positions[:, : layout.VERTICAL]).all(axis=1))
        self._positions, self._periods = positions, np.array(periods, float)
        points = positions[self._placed, : layout.VERTICAL]
        self._tree = periodic_tree(points, periods, leafsize=32, balanced_tree=False)

    def distances(self, sites: np.ndarray) -> np.ndarray:
        """From each of `sites[:, point]` to the nearest observation."""
        return self._tree.query(sites[: layout.VERTICAL].T)[0]

    def candidates(self, tiles: Tiles) -> Candidates:
        """The observations in reach of a box that holds a few neighbouring tiles."""
        boxes, wide = (
            _boxes(tiles, _TILES_PER_BOX),
            _boxes(tiles, _TILES_PER_BOX * _BOXES_PER_QUERY),
        )
        # Where nothing is localized horizontally, all observations are candidates.
        unbounded = tiles.filters["taper"][tiles.group] == layout.NO_TAPER
        lists = [np.arange(len(self._positions) if unbounded.any() else 0)]
        counts = np.zeros(len(boxes), np.int64)
        for query, (centre, half, reach) in enumerate(wide[..., : layout.VERTICAL].tolist()):
            if reach[0] >= 0:
                found = self._tree.query_ball_point(centre, reach[0] + math.hypot(*half))
                nearby = self._placed[np.sort(np.array(found, np.int64))]
                some = slice(query * _BOXES_PER_QUERY, (query + 1) * _BOXES_PER_QUERY)
                kept = np.empty(_BOXES_PER_QUERY * len(nearby), np.int64)
                size = cull(nearby, self._positions, self._periods, boxes[some], kept, counts[some])
                lists.append(kept[:size].copy())
        box, ends = np.arange(len(unbounded)) // _TILES_PER_BOX, len(lists[0]) + counts.cumsum()
        start, stop = (ends - counts)[box], ends[box]
        start[unbounded], stop[unbounded] = 0, len(lists[0])
        return Candidates(start, stop, np.concatenate(lists))


def _boxes(tiles: Tiles, size: int) -> np.ndarray:
    boxes = np.empty((math.ceil(len(tiles.group) / size), 3, layout.POSITION_SIZE))
    fill_boxes(tiles, size, boxes)
    return boxes


def scratch_for(members: int, candidates: Candidates) -> layout.Scratch:
    return layout.new_scratch(members, int((candidates.stop - candidates.start).max()))


def batch_for(members: int, predicted: np.ndarray) -> Batch:
    """A batch that holds `predicted[obs, member]`, yet to be scaled."""
    batch = layout.new_batch(members, len(predicted))
    batch.anomalies[:, :members] = predicted
    return batch
