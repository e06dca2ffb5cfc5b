"""`start_after`: until its filter starts, a variable is treated as if it had none."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from xletkf.analysis.network import Network
from xletkf.kernels import layout
from xletkf.kernels.layout import Tiles


class Phase(NamedTuple):
    """Cycles in which the same filters are at work."""

    end: int  # the first cycle after it
    waiting: frozenset[Hashable]
    tiles: Tiles


def make_phases(network: Network, tiles: Tiles, edges: np.ndarray, earlier: int) -> list[Phase]:
    """Cut a run where a filter starts, and adjust the observations before that.

    Args:
        network: Its observations are changed in place.
        tiles: For all the filters.
        edges: Where each cycle's observations begin, and where the last cycle's end.
        earlier: How many cycles the run that is continued has had.
    """
    cycles, plan = len(edges) - 1, network.plan
    starts = {name: each.start_after - earlier for name, each in plan.filters.items()}
    ends = sorted({cycles, *(start for start in starts.values() if 0 < start < cycles)})
    phases = []
    for first, end in zip([0, *ends], ends, strict=False):
        waiting = frozenset(name for name, start in starts.items() if start > first)
        if waiting:
            _wait(network, waiting, edges[first], edges[end])
        active = np.array([name not in waiting for name in plan.adjustments])
        phases.append(Phase(end, waiting, _only(tiles, active) if waiting else tiles))
    return phases


def postponed(
    phases: list[Phase], names: list[Hashable], waiting: frozenset[Hashable], start: int
) -> list[Phase]:
    """The phases, with more filters waiting until a cycle. `names` lists all that have one."""
    active = np.array([name not in waiting for name in names])
    early = [
        Phase(min(each.end, start), each.waiting | waiting, _only(each.tiles, active))
        for each in phases
    ]
    return early + phases


def _only(tiles: Tiles, active: np.ndarray) -> Tiles:
    kept = active[tiles.variable]
    first_row = np.append(0, np.cumsum(kept))[tiles.first_row]
    return tiles._replace(
        first_row=first_row, columns=tiles.columns[kept], variable=tiles.variable[kept]
    )


def _wait(network: Network, waiting: frozenset[Hashable], begin: int, end: int) -> None:
    """Do not inflate the predictions of waiting variables, nor use what only they want."""
    observed = network.observed
    for rows in (
        interpolator.rows for interpolator in network.interpolators if interpolator.name in waiting
    ):
        observed.factor[rows[(begin <= rows) & (rows < end)]] = 1.0
    at_work = [not waiting.issuperset(group.names) for group in network.plan.groups]
    wanted = (network.wanted[at_work] != layout.UNHEEDED).any(axis=0)[observed.kind[begin:end]]
    status = observed.status[begin:end]
    status[(status == layout.USED) & ~wanted] = layout.UNWANTED
