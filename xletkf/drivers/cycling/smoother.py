"""`lag=`: each analysis also revises the few before it."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable

import numpy as np

from xletkf.analysis.adjusting import mix_members
from xletkf.analysis.network import Network
from xletkf.core.errors import check_count, suggest
from xletkf.drivers.cycling.columns import Columns
from xletkf.drivers.cycling.copies import Copies
from xletkf.drivers.cycling.history import History
from xletkf.drivers.cycling.phases import Phase
from xletkf.kernels.layout import Tiles
from xletkf.kernels.smoother import Past, summarize
from xletkf.models.members.failures import Redraw


def smoothed_names(
    network: Network, lag: int | None, smooth: str | Iterable[str] | None
) -> list[Hashable]:
    """The variables that the user wants smoothed."""
    if lag is None:
        if smooth is not None:
            raise ValueError("smooth= names the variables for the smoother, so it needs a lag=.")
        return []
    check_count("lag", lag)
    plan = network.plan
    if network.nonlocal_obs is not None and network.nonlocal_obs.by_correlation:
        raise ValueError("The smoother needs a localization by distance, not ByCorrelation.")
    if smooth is None:
        return list(plan.adjustments)
    names = {smooth} if isinstance(smooth, str) else set(smooth)
    for name in names - set(plan.adjustments):
        raise ValueError(
            f"{name!r} has no filter, so it cannot be smoothed. {suggest(name, plan.adjustments)}"
        )
    return [name for name in plan.adjustments if name in names]


class Smoother:
    """The last analyses of some variables, and what became of the earlier ones.

    Attributes:
        unsettled: Whether a cycle has changed them that is not yet finished.
    """

    def __init__(self, columns: Columns, history: History, names: list[Hashable], lag: int) -> None:
        self.names, self.unsettled, self._plan = names, False, columns.plan
        self.lag = lag = lag if names else 0
        self.copies = copies = Copies(columns, names if lag else (), lag)
        mean = spread = np.empty((0, 0))
        if lag:
            history.carry("past", copies.ensemble.values)
            mean = history.series("smoothed_mean", copies.source.shape, behind=lag)
            spread = history.series("smoothed_spread", copies.source.shape, behind=lag)
        self.past = Past(copies.ensemble, copies.source, lag, mean, spread)
        self._tiles: dict[frozenset[Hashable], Tiles] = {}

    def tiles(self, phase: Phase) -> Tiles:
        if phase.waiting not in self._tiles:
            self._tiles[phase.waiting] = self.copies.tiles(phase.tiles, bounded=True)
        return self._tiles[phase.waiting]

    def redraw(self, redraw: Redraw) -> None:
        """Give a new member the past that goes with it."""
        self.unsettled = True
        for name, part in self._parts():
            redraw.mix(part, functools.partial(mix_members, adjustment=self._plan.adjustment(name)))

    def rotate(self, rotation: np.ndarray) -> None:
        for name, part in self._parts():
            frozen = self.copies.ensemble.frozen[self.copies.spans[name]]
            part[...] = mix_members(part, rotation, self._plan.adjustment(name), frozen)

    def _parts(self) -> Iterable[tuple[Hashable, np.ndarray]]:
        for copy in range(self.lag):
            for name, span in self.copies.spans.items():
                yield name, self.copies[copy][:, span]

    def moments(self, name: Hashable) -> list[np.ndarray]:
        """Views of a variable's smoothed mean and spread, each as `[cycle, ...]`."""
        span, shape = self.copies.spans[name], self.copies.columns.sizes[name].values()
        return [each[:, span].reshape(-1, *shape) for each in (self.past.mean, self.past.spread)]

    def finish(self, done: int) -> None:
        """Record the last cycles, which have had fewer than `lag` after them."""
        for cycle in range(max(done - self.lag, 0), done):
            if self.unsettled:
                self.past.mean[cycle] = self.past.spread[cycle] = np.nan
            else:
                summarize(self.past, cycle)
