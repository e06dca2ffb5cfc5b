"""Analyse arrays in memory, a compact piece of the grid at a time.

Only a piece is ever held in float64, and pieces are independent, so threads share them out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xletkf.analysis import tiles as tiling
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.network import Network
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import QualityControl, count_gaps
from xletkf.analysis.schemes import apply_schemes
from xletkf.analysis.state_vector import Region, StateVector, Variables
from xletkf.core.threads import map_threads
from xletkf.kernels.arranging import extremes
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import SITE_SIZE, Tiles

_VALUES_PER_PIECE, _POINTS_PER_PIECE = 2**19, 2048

Result = TypeVar("Result")


class Piece(NamedTuple):
    """Some nearby points of one group's variables."""

    state: StateVector
    group: int
    sites: np.ndarray  # [SITE_SIZE, point]

    def tiles(self, network: Network) -> Tiles:
        points = self.sites.shape[1]
        columns = {name: np.r_[span].reshape(-1, points) for name, span in self.state.spans.items()}
        return tiling.make_tiles(network, [(self.group, self.sites, columns)], in_order=True)


def together(plan: Plan) -> Iterator[tuple[int, tuple[Hashable, ...]]]:
    """Each group's number, with variables that are cut into the same pieces."""
    for index, group in enumerate(plan.groups):
        # Unlocalized variables need not share any dimension.
        for names in [group.names] if group.sizes else [(name,) for name in group.names]:
            yield index, names


def map_pieces(
    function: Callable[[Piece], Result],
    plan: Plan,
    group_index: int | None,
    names: Sequence[Hashable],
    region: Region,
    threads: int,
    *,
    copies: int = 1,
    tiled_whole: bool = False,
) -> list[Result]:
    """Apply a function to each piece of a region.

    Args:
        function: It may be called from several threads.
        plan: Of the whole ensemble.
        group_index: That of the variables, or None for one whose places do not matter.
        names: The variables.
        region: Of their grid.
        threads: How many pieces are at work at once.
        copies: How many matrices of a piece's size the function holds.
        tiled_whole: Keep the tiles that the whole region would have, and so its rounding.
    """
    group = None if group_index is None else plan.groups[group_index]
    shapes = [
        {dim: len(range(n)[region.get(dim, slice(None))]) for dim, n in sizes.items()}
        for sizes in map(plan.fields.sizes_of, names)
    ]
    is_placed = group is not None and bool(group.sizes)
    # With no localization, any split into points and rows will do.
    sizes = {dim: shapes[0][dim] for dim in (group.sizes if group and is_placed else shapes[0])}
    count = math.prod(sizes.values())
    rows = sum(math.prod(n for dim, n in each.items() if dim not in sizes) for each in shapes)
    # Pieces of a coarse analysis are larger, as neighbours both compute the nodes between them.
    growth = 8 if not is_placed else 2 if group and group.spacing else 1
    members = plan.fields.members + (plan.static.fields.members if plan.static else 0)
    per_point = max(rows * members * copies, 1)
    length = 64 * max(growth * _VALUES_PER_PIECE // per_point // 64, 1)
    if growth == 1:  # Short pieces keep more threads busy, and long ones cost less Python.
        length = min(length, _POINTS_PER_PIECE * min(max(count // _POINTS_PER_PIECE // 16, 1), 4))
    if group and is_placed and count:
        sites = group.sites(sizes, region)
        order = tiling.tile_order(sites, WIDTH if tiled_whole else length)

    def apply(start: int) -> Result:
        if not is_placed:
            points = np.arange(start, min(start + length, count))
            site = np.zeros((SITE_SIZE, 1)) if group is None else group.sites({}, {})
            own = np.broadcast_to(site, (SITE_SIZE, len(points)))
        else:
            points = order[start : start + length]
            if not tiled_whole:
                points = np.sort(points)
                points = points[tiling.tile_order(sites.take(points, axis=1), WIDTH)]
            own = sites.take(points, axis=1)
        index = np.unravel_index(points, tuple(sizes.values())) if sizes else ()
        state = StateVector(plan, names, region, dict(zip(sizes, index, strict=True)))
        return function(Piece(state, group_index or 0, own))

    return map_threads(apply, range(0, count, length), threads)


def update_region(
    innovations: Innovations,
    group_index: int,
    variables: Variables,
    adaptive: Variables,
    region: Region,
    threads: int,
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, QualityControl]]:
    """The analysis of some variables of one group, which cover `region` of their grid.

    The adaptive factors are updated in place.
    """
    network = innovations.network
    background = {name: xr.Variable(each.dims, each.values) for name, each in variables.items()}
    analysis = {n: xr.Variable(v.dims, np.empty_like(v.values)) for n, v in background.items()}
    states = network.plan.static.covering(variables, region) if network.plan.static else {}

    def update(piece: Piece) -> dict[Hashable, QualityControl]:
        ensemble = piece.state.read(background, adaptive)
        values = ensemble.values[:, : piece.state.count]
        quality = piece.state.check(values)
        piece.state.unwrap(values)
        static = piece.state.read_static(states, values) if states else None
        for name in states:
            own = static[:, piece.state.spans[name]]  # type: ignore[index]
            quality[name] += QualityControl(has_spread=bool((own != own[0]).any()))
        if innovations.used and values.size:
            innovations.update(ensemble, piece.tiles(network), static=static)
            if count_gaps(*extremes(values)) > sum(each.not_finite for each in quality.values()):
                raise ValueError(
                    "The analysis overflowed. Look for huge values, such as fill values, in the "
                    "ensemble and the observations, and for tiny error variances."
                )
        piece.state.write(ensemble, background, analysis, adaptive)
        return quality

    found = map_pieces(update, network.plan, group_index, list(variables), region, threads)
    quality = {name: sum((each[name] for each in found), QualityControl()) for name in variables}
    return {name: each.values for name, each in analysis.items()}, quality


def update_variables(
    innovations: Innovations, variables: Variables, adaptive: Variables, threads: int
) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, QualityControl]]:
    """The analysis of every variable that has a filter, after the user's own schemes."""
    plan = innovations.network.plan
    analysis: dict[Hashable, np.ndarray] = {}
    quality: dict[Hashable, QualityControl] = {}
    for index, names in together(plan):
        some = {name: variables[name] for name in names}
        results, found = update_region(innovations, index, some, adaptive, {}, threads)
        for name in filter(innovations.concern, names):
            results[name] = apply_schemes(plan, name, some[name], results[name])
        analysis, quality = analysis | results, quality | found
    return analysis, quality
