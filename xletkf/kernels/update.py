"""The analysis step: every loop in the package ends here."""

from __future__ import annotations

from typing import Any

import numpy as np

from xletkf.kernels.bounds import limit_shift
from xletkf.kernels.dense import ROWS_AT_ONCE, multiply_rows, write_transform
from xletkf.kernels.factor import Factors, factorize
from xletkf.kernels.jit import entry, inline, pasted
from xletkf.kernels.lanes import WIDTH, column, lane, largest, row, splat, stack
from xletkf.kernels.layout import NO_TAPER, Batch, Candidates, Ensemble, Scratch, Tiles
from xletkf.kernels.rows import finish_row, read_row
from xletkf.kernels.spread import InnovationSums
from xletkf.kernels.transform import factor_shifts, quadrature_level, transform
from xletkf.kernels.weights import find_local, heeds_any, keep_local


@inline
def _sum_innovations(batch: Batch, scratch: Scratch, found: int, members: int) -> InnovationSums:
    weights = stack(scratch.weights)
    count = misfit = trace = splat(0.0)
    for n in range(found):
        obs = scratch.local[n]
        count += weights[n]
        misfit += weights[n] * (batch.innovation[obs] * batch.innovation[obs])
        trace += weights[n] * batch.power[obs]
    return InnovationSums(count, misfit * float(members - 1), trace)


@inline
def _factors_in(scratch: Scratch) -> Factors:
    vectors = stack(scratch.vectors)
    tau, pivots, coupling, gain = row(vectors, 0), row(vectors, 1), row(vectors, 2), row(vectors, 3)
    return Factors(stack(scratch.matrix), tau, pivots, coupling, gain, row(vectors, 4))


@pasted
def _factor_tile(
    tiles: Tiles,
    tile: int,
    batch: Batch,
    count: int,
    candidates: Candidates,
    scratch: Scratch,
    members: int,
) -> tuple[int, int, Any, InnovationSums]:
    """The number of local observations, the size of T, its quadrature rule, and the evidence."""
    nearby = candidates.obs[candidates.start[tile] : candidates.stop[tile]]
    if len(candidates.weight):
        given = row(stack(candidates.weight), tile)
        found = keep_local(nearby, given, scratch.local, stack(scratch.weights))
    else:
        found = find_local(tiles, tile, nearby, batch, count, scratch)
    totals, size, level = _sum_innovations(batch, scratch, found, members), found, np.intp(0)
    if found:
        trace, factors = largest(totals.trace), _factors_in(scratch)
        size = factorize(batch, scratch, found, members, trace, factors)
        level = quadrature_level(trace)
        factor_shifts(factors, size, level, scratch)
    return found, size, level, totals


@entry
def update_tiles(
    ensemble: Ensemble,
    tiles: Tiles,
    first: int,
    last: int,
    batch: Batch,
    count: int,
    candidates: Candidates,
    scratch: Scratch,
    key: int,
) -> None:
    """Analyse tiles `first` to `last` in place, with the first `count` observations of the batch.

    A point that is frozen, or NaN in any member, is left as it is, and so is a group that heeds
    none of the observations. `key` seeds the additive noise.
    """
    members, factors = len(ensemble.values), _factors_in(scratch)
    background, x = row(stack(scratch.vectors), 5), scratch.vectors[6][:members]
    totals = InnovationSums(splat(0.0), splat(0.0), splat(0.0))
    found = size = level = np.intp(0)
    heeds = False
    for tile in range(first, last):
        group = tiles.group[tile]
        if tile == first or group != tiles.group[tile - 1]:
            heeds = heeds_any(tiles.wanted[group], batch.kind[:count])
        if not heeds:
            continue
        rule = tiles.filters[group]
        localized = rule.taper != NO_TAPER or rule.vertical_taper != NO_TAPER
        # Without localization, one factorization serves all the tiles of a group.
        if localized or len(candidates.weight) or tile == first or group != tiles.group[tile - 1]:
            found, size, level, totals = _factor_tile(
                tiles, tile, batch, count, candidates, scratch, members
            )
        for index in range(tiles.first_row[tile], tiles.first_row[tile + 1]):
            columns, adjustment = tiles.columns[index], tiles.adjustments[tiles.variable[index]]
            mean, shift = read_row(ensemble, columns, adjustment, x, background), splat(0.0)
            if size:
                shift = transform(factors, size, level, batch, scratch, stack(x), members)
            if adjustment.confined > 0.0:
                kind = adjustment.kind
                shift = limit_shift(shift, mean, background, members, kind, batch, scratch, found)
            finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)


@entry
def update_deep_tiles(
    ensemble: Ensemble,
    tiles: Tiles,
    batch: Batch,
    candidates: Candidates,
    scratch: Scratch,
    matrix: np.ndarray,
    held: np.ndarray,
    key: int,
) -> None:
    """As `update_tiles` to rounding, for localized tiles with many rows.

    `matrix` has room for a transform, and `held` for the backgrounds and analyses of a few rows.
    """
    members, factors = len(ensemble.values), _factors_in(scratch)
    before, after, means = stack(held[0]), stack(held[1]), row(stack(scratch.vectors), 5)
    for tile in range(len(tiles.group)):
        found, size, level, totals = _factor_tile(
            tiles, tile, batch, len(batch.kind), candidates, scratch, members
        )
        if size == members:
            write_transform(factors, size, level, scratch, stack(matrix))
        for first in range(tiles.first_row[tile], tiles.first_row[tile + 1], ROWS_AT_ONCE):
            rows = min(ROWS_AT_ONCE, tiles.first_row[tile + 1] - first)
            for r in range(rows):
                columns = tiles.columns[first + r]
                adjustment, x = tiles.adjustments[tiles.variable[first + r]], held[1, r, :members]
                means[r] = read_row(ensemble, columns, adjustment, x, row(before, r))
                after[r, members] = 0.0
                if 0 < size < members:
                    shift = transform(factors, size, level, batch, scratch, stack(x), members)
                    after[r, members] = shift
            if size == members:
                multiply_rows(stack(matrix), members, before, after)
            for r in range(rows):
                columns, background = tiles.columns[first + r], row(before, r)
                adjustment, x = tiles.adjustments[tiles.variable[first + r]], held[1, r, :members]
                mean, shift, kind = means[r], after[r, members], adjustment.kind
                if adjustment.confined > 0.0:
                    shift = limit_shift(
                        shift, mean, background, members, kind, batch, scratch, found
                    )
                finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)


@entry
def node_transforms(
    tiles: Tiles,
    batch: Batch,
    candidates: Candidates,
    scratch: Scratch,
    matrix: np.ndarray,
    transforms: np.ndarray,
) -> None:
    """The same step on each member's unit vector, at points whose column is their number.

    `transforms[point, j]` gets the analysis anomalies of unit vector j and then the mean's
    increment. The last row gets the evidence.
    """
    members, factors = transforms.shape[1] - 1, _factors_in(scratch)
    for tile in range(len(tiles.group)):
        _, size, level, totals = _factor_tile(
            tiles, tile, batch, len(batch.kind), candidates, scratch, members
        )
        if size == members:
            write_transform(factors, size, level, scratch, stack(matrix))
        for j in range(members):
            x = column(stack(matrix), j)
            if size < members:
                for i in range(members + 1):
                    x[i] = 1.0 if i == j else 0.0
                if size:
                    x[members] = transform(factors, size, level, batch, scratch, x, members)
            for point in range(WIDTH):
                target = transforms[tiles.columns[tile, point], j]
                for i in range(members + 1):
                    target[i] = matrix[i, j, point]
        for point in range(WIDTH):
            sums = transforms[tiles.columns[tile, point], members]
            sums[0], sums[1] = lane(totals.count, point), lane(totals.misfit, point)
            sums[2] = lane(totals.trace, point)
