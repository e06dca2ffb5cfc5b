"""Copies of some variables that take the same transforms as the variables themselves."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np

from xletkf.drivers.cycling.columns import Columns
from xletkf.kernels.layout import NO_ADJUSTMENT, Tiles, new_ensemble

_BOUNDS = ("lower", "upper", "confined", "kind")


class Copies:
    """A matrix whose columns are `[copy, source]`. It starts as NaN, which no analysis changes.

    Attributes:
        source: The columns that are copied.
        spans: Where each variable lies among those.
    """

    def __init__(self, columns: Columns, names: Collection[Hashable], count: int) -> None:
        self.columns, self.count = columns, count
        self.spans: dict[Hashable, slice] = {}
        source = [np.zeros(0, np.int64)]
        for name, span in columns.spans.items():
            if name in names:
                first = sum(map(len, source))
                source.append(np.arange(span.start, span.stop))
                self.spans[name] = slice(first, first + len(source[-1]))
        self.source = np.concatenate(source)
        self.ensemble = new_ensemble(columns.plan.fields.members, count * len(self.source))
        self.ensemble.values[...] = np.nan
        self.ensemble.frozen[...] = np.tile(columns.frozen[self.source], count)

    def __getitem__(self, copy: int) -> np.ndarray:
        """A view of one copy, as `[member, source]`."""
        size = len(self.source)
        return self.ensemble.values[:, copy * size : (copy + 1) * size]

    def tiles(self, tiles: Tiles, bounded: bool) -> Tiles:
        """The same tiles with the copies as their rows. No copy is inflated."""
        place = np.full(self.columns.count, -1)
        place[self.source] = np.arange(len(self.source))
        kept = place[tiles.columns[:, 0]] >= 0
        shifts = len(self.source) * np.arange(self.count)[:, None]
        adjustments = tiles.adjustments.copy()
        for key, neutral in NO_ADJUSTMENT.items():
            if not (bounded and key in _BOUNDS):
                adjustments[key] = neutral
        return tiles._replace(
            first_row=self.count * np.append(0, np.cumsum(kept))[tiles.first_row],
            columns=(place[tiles.columns[kept]][:, None] + shifts).reshape(
                -1, tiles.sites.shape[2]
            ),
            variable=np.repeat(tiles.variable[kept], self.count),
            adjustments=adjustments,
        )


def occupied(tiles: Tiles) -> tuple[int, int]:
    """The first tile that has a row, and the end of the last."""
    first, last = tiles.first_row.searchsorted([1, tiles.first_row[-1]]).tolist()
    return min(first - 1, last), last
