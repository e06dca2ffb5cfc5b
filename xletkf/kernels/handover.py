"""The two halves of the analysis step, between which a user's own filter works on a tile."""

from __future__ import annotations

import numpy as np

from xletkf.kernels.bounds import limit_shift
from xletkf.kernels.gain import _take_mean
from xletkf.kernels.jit import entry
from xletkf.kernels.lanes import stack
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Scratch, Tiles
from xletkf.kernels.rows import finish_row, read_row
from xletkf.kernels.update import _find, _sum_innovations


@entry
def open_tile(
    ensemble: Ensemble,
    tiles: Tiles,
    tile: int,
    batch: Batch,
    candidates: Candidates,
    scratch: Scratch,
    held: np.ndarray,
) -> int:
    """List and count a tile's observations, and fill `held[2, row, member + 1, lane]`.

    Its first half gets the inflated members, and the second their anomalies and then their mean.
    """
    members, first = len(ensemble.values), tiles.first_row[tile]
    for r in range(tiles.first_row[tile + 1] - first):
        columns, adjustment = tiles.columns[first + r], tiles.adjustments[tiles.variable[first + r]]
        x, background = held[0, r, :members], stack(held[1, r])
        background[members] = mean = read_row(ensemble, columns, adjustment, x, background)
        for i in range(members):
            stack(x)[i] += mean
    return _find(tiles, tile, batch, len(batch.kind), candidates, scratch)


@entry
def close_tile(
    ensemble: Ensemble,
    tiles: Tiles,
    tile: int,
    batch: Batch,
    found: int,
    scratch: Scratch,
    held: np.ndarray,
    key: int,
) -> None:
    """Finish and store the members in `held`, which `open_tile` filled and a filter changed."""
    members, first = len(ensemble.values), tiles.first_row[tile]
    totals = _sum_innovations(batch, scratch, found, members)
    for r in range(tiles.first_row[tile + 1] - first):
        columns, adjustment = tiles.columns[first + r], tiles.adjustments[tiles.variable[first + r]]
        x, background = held[0, r, :members], stack(held[1, r])
        mean, kind = background[members], adjustment.kind
        shift = _take_mean(stack(x), members) - mean
        if adjustment.confined > 0.0:
            shift = limit_shift(shift, mean, background, members, kind, batch, scratch, found)
        finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)
