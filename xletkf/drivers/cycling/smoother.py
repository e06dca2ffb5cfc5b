"""The fixed-lag smoother: copies of variables that take the transforms of later analyses."""

from __future__ import annotations

import functools
from collections.abc import Collection, Hashable, Iterator

import numpy as np

from xletkf.analysis.adjusting import mix_members, on_bounds, only_bounds
from xletkf.analysis.state_vector import StateVector
from xletkf.core.quantities import unwrapped
from xletkf.kernels.layout import Tiles, new_ensemble
from xletkf.models.members.failures import Redraw


class Copies:
    """A matrix whose columns are `[copy, source]`. It starts as NaN, which no analysis changes.

    Attributes:
        source: The columns that are copied.
        spans: Where each variable lies among those.
    """

    def __init__(self, state: StateVector, names: Collection[Hashable], count: int) -> None:
        self.state, self.count = state, count
        self.spans: dict[Hashable, slice] = {}
        source = [np.zeros(0, np.int64)]
        for name, span in state.spans.items():
            if name in names:
                first = sum(map(len, source))
                source.append(np.arange(span.start, span.stop))
                self.spans[name] = slice(first, first + len(source[-1]))
        self.source = np.concatenate(source)
        self.ensemble = new_ensemble(state.plan.fields.members, count * len(self.source))
        self.ensemble.values[...] = np.nan
        self.ensemble.frozen[...] = np.tile(state.frozen[self.source], count)
        if len(state.bounds):
            self.ensemble = self.ensemble._replace(
                bounds=np.tile(state.bounds[self.source], (count, 1))
            )

    def __getitem__(self, copy: int) -> np.ndarray:
        """A view of one copy, as `[member, source]`."""
        size = len(self.source)
        return self.ensemble.values[:, copy * size : (copy + 1) * size]

    def tiles(self, tiles: Tiles, bounded: bool = True) -> Tiles:
        """The same tiles with the copies as their rows. No copy is inflated."""
        place = np.full(self.state.count, -1)
        place[self.source] = np.arange(len(self.source))
        kept = place[tiles.columns[:, 0]] >= 0
        shifts = len(self.source) * np.arange(self.count)[:, None]
        adjustments = only_bounds(tiles.adjustments)
        if not bounded:
            adjustments[["lower", "upper", "confined"]] = -np.inf, np.inf, 0.0
        return tiles._replace(
            first_row=self.count * np.append(0, np.cumsum(kept))[tiles.first_row],
            columns=(place[tiles.columns[kept]][:, None] + shifts).reshape(
                -1, tiles.sites.shape[2]
            ),
            variable=np.repeat(tiles.variable[kept], self.count),
            adjustments=adjustments,
        )

    def clipping(self, tiles: Tiles) -> Tiles:
        """Their tiles, in which a variable is clipped while one of its copies is on a bound."""
        plan = self.state.plan
        for name, part in self._parts() if plan.choosing else ():
            adjustment, frozen = self.state.adjustment(name), self.ensemble.frozen[self.spans[name]]
            if adjustment["chooses"] and on_bounds(part, adjustment, frozen).any():
                tiles = tiles._replace(adjustments=tiles.adjustments.copy())
                tiles.adjustments["confined"][list(plan.adjustments).index(name)] = 1.0
        return tiles

    def _parts(self) -> Iterator[tuple[Hashable, np.ndarray]]:
        for copy in range(self.count):
            for name, span in self.spans.items():
                yield name, self[copy][:, span]

    def unwrap(self) -> None:
        """As `StateVector.unwrap`."""
        for name, part in self._parts():
            if period := self.state.adjustment(name)["period"]:
                together = unwrapped(part, period)
                kept = self.ensemble.frozen[self.spans[name]] | np.isnan(together)
                part[...] = np.where(kept, part, together)

    def redraw(self, redraw: Redraw) -> None:
        """Give a new member the past that goes with it."""
        for name, part in self._parts():
            adjustment, frozen = self.state.adjustment(name), self.ensemble.frozen[self.spans[name]]
            redraw.mix(part, functools.partial(mix_members, adjustment=adjustment, frozen=frozen))

    def rotate(self, rotation: np.ndarray) -> None:
        for name, part in self._parts():
            frozen = self.ensemble.frozen[self.spans[name]]
            part[...] = mix_members(part, rotation, self.state.adjustment(name), frozen)
