"""The analysis step: every loop in the package ends here."""

from __future__ import annotations

from typing import Any

import numpy as np

from xletkf.kernels.bounds import limit_shift
from xletkf.kernels.factor import Factors, factorize
from xletkf.kernels.jit import entry, inline, inner, pasted
from xletkf.kernels.lanczos import affordable_steps, iterate
from xletkf.kernels.lanes import WIDTH, lane, largest, row, splat, stack
from xletkf.kernels.layout import (
    NO_TAPER,
    ROWS_AT_ONCE,
    Batch,
    Candidates,
    Ensemble,
    Scratch,
    Tiles,
)
from xletkf.kernels.rows import finish_row, read_row
from xletkf.kernels.spread import InnovationSums
from xletkf.kernels.transform import (
    factor_shifts,
    multiply_rows,
    quadrature_level,
    transform,
    write_transform,
)
from xletkf.kernels.weights import find_local, heeds_any, keep_local

# Writing a transform as a matrix repays from so many rows, and so many for each member.
_DEEP_ROWS, _DEEP_SHARE = 16, 0.4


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
    return Factors(stack(scratch.matrix), tau, pivots, coupling, gain, stack(scratch.vectors[7:]))


@pasted
def _find(
    tiles: Tiles, tile: int, batch: Batch, count: int, candidates: Candidates, scratch: Scratch
) -> int:
    """List the observations that reach a tile, with their weights, and count them."""
    nearby = candidates.obs[candidates.start[tile] : candidates.stop[tile]]
    if len(candidates.weight):
        given = row(stack(candidates.weight), tile)
        found = keep_local(nearby, given, scratch.local, stack(scratch.weights))
    else:
        found = find_local(tiles, tile, nearby, batch, count, scratch)
    return found


@inner
def _factor(
    batch: Batch, scratch: Scratch, found: int, members: int, few: int, trace: float
) -> int:
    """Reduce the local analysis for `transform`, and give the size of T."""
    factors = _factors_in(scratch)
    size = factorize(batch, scratch, found, members, few, trace, factors)
    factor_shifts(factors, size, quadrature_level(trace), scratch)
    return size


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
    found = _find(tiles, tile, batch, count, candidates, scratch)
    totals = _sum_innovations(batch, scratch, found, members)
    trace = largest(totals.trace)
    size = _factor(batch, scratch, found, members, members, trace) if found else found
    return found, size, quadrature_level(trace), totals


@inner
def _update_many_rows(
    ensemble: Ensemble,
    tiles: Tiles,
    tile: int,
    batch: Batch,
    scratch: Scratch,
    found: int,
    totals: InnovationSums,
    key: int,
) -> None:
    """Write a tile's factored transform as a matrix, and multiply a few rows at a time by it."""
    members, matrix, held = len(ensemble.values), stack(scratch.dense), scratch.held
    before, after, means = stack(held[0]), stack(held[1]), row(stack(scratch.vectors), 5)
    level, end = quadrature_level(largest(totals.trace)), tiles.first_row[tile + 1]
    write_transform(_factors_in(scratch), members, level, scratch, matrix)
    for first in range(tiles.first_row[tile], end, ROWS_AT_ONCE):
        rows = min(ROWS_AT_ONCE, end - first)
        for r in range(rows):
            adjustment, x = tiles.adjustments[tiles.variable[first + r]], held[1][r][:members]
            means[r] = read_row(ensemble, tiles.columns[first + r], adjustment, x, row(before, r))
        multiply_rows(matrix, members, before, after)
        for r in range(rows):
            columns, background = tiles.columns[first + r], row(before, r)
            adjustment, x = tiles.adjustments[tiles.variable[first + r]], held[1][r][:members]
            mean, shift, kind = means[r], after[r, members], adjustment.kind
            if adjustment.confined > 0.0:
                shift = limit_shift(shift, mean, background, members, kind, batch, scratch, found)
            finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)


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
    found = size = level = steps = np.intp(0)
    heeds, trace = False, 0.0
    for tile in range(first, last):
        group = tiles.group[tile]
        if tile == first or group != tiles.group[tile - 1]:
            heeds = heeds_any(tiles.wanted[group], batch.kind[:count])
        if not heeds:
            continue
        rule, rows = tiles.filters[group], tiles.first_row[tile + 1] - tiles.first_row[tile]
        tapered = rule.taper != NO_TAPER or rule.vertical_taper != NO_TAPER
        localized = tapered or len(candidates.weight) > 0
        # Without localization, one factorization serves all the tiles of a group.
        if localized or tile == first or group != tiles.group[tile - 1]:
            found = _find(tiles, tile, batch, count, candidates, scratch)
            totals = _sum_innovations(batch, scratch, found, members)
            trace, size, steps = largest(totals.trace), np.intp(0), np.intp(0)
            level = quadrature_level(trace)
            if localized and rows:
                steps = affordable_steps(found, members, rows, trace)
            deep = localized and rows >= max(_DEEP_ROWS, _DEEP_SHARE * members)
            if found and not steps:
                few = members // 2 if deep else members
                size = _factor(batch, scratch, found, members, few, trace)
            if deep and size == members:
                _update_many_rows(ensemble, tiles, tile, batch, scratch, found, totals, key)
                continue
        for index in range(tiles.first_row[tile], tiles.first_row[tile + 1]):
            columns, adjustment = tiles.columns[index], tiles.adjustments[tiles.variable[index]]
            mean, shift = read_row(ensemble, columns, adjustment, x, background), splat(0.0)
            if steps:
                if iterate(batch, scratch, found, members, trace, steps, factors, stack(x)):
                    shift = stack(x)[members]
                else:  # It did not converge in time, so this row and the rest take the other way.
                    size = _factor(batch, scratch, found, members, members, trace)
                    steps = np.intp(0)
            if size:
                shift = transform(factors, size, level, batch, scratch, stack(x), members)
            if adjustment.confined > 0.0:
                kind = adjustment.kind
                shift = limit_shift(shift, mean, background, members, kind, batch, scratch, found)
            finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)


@entry
def node_transforms(
    tiles: Tiles,
    batch: Batch,
    candidates: Candidates,
    scratch: Scratch,
    transforms: np.ndarray,
) -> None:
    """The same step on each member's unit vector, at points whose column is their number.

    `transforms[point, j]` gets the analysis anomalies of unit vector j and then the mean's
    increment. The last row gets the evidence.
    """
    members, factors = transforms.shape[1] - 1, _factors_in(scratch)
    matrix, x = stack(scratch.dense), row(stack(scratch.vectors), 6)
    for tile in range(len(tiles.group)):
        _, size, level, totals = _factor_tile(
            tiles, tile, batch, len(batch.kind), candidates, scratch, members
        )
        if size == members:
            write_transform(factors, size, level, scratch, matrix)
        for j in range(members):
            for i in range(members + 1):
                x[i] = matrix[i, j] if size == members else splat(1.0 if i == j else 0.0)
            if 0 < size < members:
                x[members] = transform(factors, size, level, batch, scratch, x, members)
            for point in range(WIDTH):
                target = transforms[tiles.columns[tile, point], j]
                for i in range(members + 1):
                    target[i] = scratch.vectors[6, i, point]
        for point in range(WIDTH):
            sums = transforms[tiles.columns[tile, point], members]
            sums[0], sums[1] = lane(totals.count, point), lane(totals.misfit, point)
            sums[2] = lane(totals.trace, point)
