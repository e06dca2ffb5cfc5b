"""Run a user's `Filter`, place by place, between the two halves of the analysis step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xletkf.analysis.filters import Draws, Filter
from xletkf.analysis.tiles import scratch_for
from xletkf.kernels.handover import close_tile, open_tile
from xletkf.kernels.lanes import WIDTH, aligned_zeros
from xletkf.kernels.layout import NO_TAPER, Batch, Candidates, Ensemble, Tiles


class Standardized(NamedTuple):
    """The observations of one analysis, divided by their errors."""

    batch: Batch
    predicted: np.ndarray  # [obs, member]
    observed: np.ndarray  # [obs]
    perturbations: np.ndarray  # [obs, member]


def update_with(
    own: Filter,
    given: Standardized,
    key: int,
    ensemble: Ensemble,
    tiles: Tiles,
    candidates: Candidates,
) -> None:
    """Analyse one group's tiles, in place."""
    members, rule = len(ensemble.values), tiles.filters[tiles.group[0]]
    one_place = rule["taper"] == rule["vertical_taper"] == NO_TAPER and not len(candidates.weight)
    if one_place:
        tiles = tiles._replace(group=tiles.group[:1], first_row=tiles.first_row[[0, -1]])
    scratch, random = scratch_for(members, candidates), Draws(np.random.PCG64(key))
    random._table, start = given.perturbations, random.bit_generator.state
    held = aligned_zeros(2, int(np.diff(tiles.first_row).max()), members + 1)

    def analysed(background: np.ndarray, point: int) -> np.ndarray:
        near = scratch.weights[:found, point] > 0
        local, root = scratch.local[:found][near], np.sqrt(scratch.weights[:found, point][near])
        if not (len(local) and background.size):
            return background
        random.bit_generator.state, random._local = start, local
        predicted, observed = given.predicted[local].T * root, given.observed[local] * root
        return _checked(own, own.update(background.T, predicted, observed, random), background)

    for tile in range(len(tiles.group)):
        columns = tiles.columns[tiles.first_row[tile] : tiles.first_row[tile + 1]]
        if not len(columns):
            continue
        found = open_tile(ensemble, tiles, tile, given.batch, candidates, scratch, held)
        rows = held[0, : len(columns), :members].transpose(0, 2, 1)  # [row, lane, member]
        # Spare lanes repeat the last point.
        spare = np.diff(columns, prepend=-1) == 0
        live = np.isfinite(held[1, : len(columns), members]) & ~ensemble.frozen[columns] & ~spare
        if one_place:
            rows[live] = analysed(rows[live], 0)
        else:
            for point in range(WIDTH):
                rows[live[:, point], point] = analysed(rows[live[:, point], point], point)
        for row, point in zip(*np.nonzero(spare), strict=True):
            rows[row, point] = rows[row, point - 1]
        close_tile(ensemble, tiles, tile, given.batch, found, scratch, held, key)


def _checked(own: Filter, answer: np.ndarray, background: np.ndarray) -> np.ndarray:
    shape, name = background.shape[::-1], type(own).__name__
    if np.shape(answer) != shape:
        told = "None" if answer is None else f"the shape {np.shape(answer)}"
        raise ValueError(f"{name}.update must return (member, row) = {shape}, not {told}.")
    if np.iscomplexobj(answer) or not np.isfinite(answer).all():
        raise ValueError(
            f"{name}.update returned values that are not real and finite. Does it divide by a "
            "spread of zero?"
        )
    return np.asarray(answer).T
