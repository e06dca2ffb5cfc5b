"""Localization weights of observations that sense in several places."""

from __future__ import annotations

import numpy as np

from xletkf.kernels.jit import entry
from xletkf.kernels.lanes import row, stack
from xletkf.kernels.layout import Batch, Candidates, Scratch, Tiles
from xletkf.kernels.weights import find_local


@entry
def weigh_places(
    tiles: Tiles,
    places: Batch,
    candidates: Candidates,
    slot: np.ndarray,
    scratch: Scratch,
    weights: np.ndarray,
) -> None:
    """Raise `weights[tile, slot[place], lane]` to each place's weight, so the nearest counts."""
    found_weights = stack(scratch.weights)
    for tile in range(len(tiles.group)):
        nearby = candidates.obs[candidates.start[tile] : candidates.stop[tile]]
        largest = row(stack(weights), tile)
        found = find_local(tiles, tile, nearby, places, len(places.kind), scratch)
        for n in range(found):
            at = slot[scratch.local[n]]
            largest[at] = max(largest[at], found_weights[n])
