"""Interpolate transforms from the nodes of a lattice, and analyse with them."""

from __future__ import annotations

import math

import numpy as np

from xletkf.kernels.bounds import limit_shift
from xletkf.kernels.jit import entry, inline
from xletkf.kernels.lanes import (
    STRIP,
    WIDTH,
    Lanes,
    Stack,
    registers,
    row,
    shared,
    splat,
    stack,
    with_lane,
)
from xletkf.kernels.layout import Batch, Ensemble, Scratch, Tiles
from xletkf.kernels.rows import finish_row, read_row
from xletkf.kernels.spread import InnovationSums


@entry
def find_nodes(
    sites: np.ndarray,
    spacings: np.ndarray,
    middle: np.ndarray,
    shifts: np.ndarray,
    numbers: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Each point's simplex, as `[tile, lane, corner]`. A node's number packs its indices."""
    for tile in range(len(sites)):
        for point in range(WIDTH):
            own, share, number = numbers[tile, point], shares[tile, point], 0
            for axis in range(len(spacings)):
                place = sites[tile, axis, point] / spacings[axis]
                cell = math.floor(place)
                number += (cell + middle[axis]) << shifts[axis]
                rank = axis + 1  # the axes are sorted by how far into the cell the point lies
                while rank > 1 and share[rank - 1] < place - cell:
                    share[rank], own[rank], rank = share[rank - 1], own[rank - 1], rank - 1
                share[rank], own[rank] = place - cell, 1 << shifts[axis]
            own[0], share[0] = number, 1.0
            for corner in range(1, len(own)):
                own[corner] = own[corner - 1] + (own[corner] if share[corner] > 0.0 else 0)
                share[corner - 1] -= share[corner]


@inline
def _distinct(nodes: np.ndarray, shares: np.ndarray, found: np.ndarray, weights: Stack) -> int:
    """List the nodes of a tile's points, each once, with its share in each lane."""
    count = 0
    for point in range(WIDTH):
        for corner in range(nodes.shape[1]):
            if shares[point, corner] > 0.0:
                slot = 0
                while slot < count and found[slot] != nodes[point, corner]:
                    slot += 1
                if slot == count:
                    found[slot], weights[slot], count = nodes[point, corner], splat(0.0), count + 1
                weights[slot] = with_lane(weights[slot], point, shares[point, corner])
    return count


@inline
def _add_product(matrix: np.ndarray, weight: Lanes, x: Stack, y: Stack, size: int) -> None:
    """y += weight * matrix x, a few entries at a time. It runs into the padding."""
    for i in range(0, size + 1, STRIP):
        sums = registers(0.0)
        for j in range(size):
            for r in range(STRIP):
                sums[r] += shared(row(stack(matrix), j), i + r) * x[j]
        for r in range(STRIP):
            y[i + r] += weight * sums[r]


@entry
def blend_tiles(
    ensemble: Ensemble,
    tiles: Tiles,
    nodes: np.ndarray,
    shares: np.ndarray,
    transforms: np.ndarray,
    batch: Batch,
    scratch: Scratch,
    key: int,
) -> None:
    """As `update_tiles`, from the nodes' `transforms` as `node_transforms` gives them."""
    members, weights, found = len(ensemble.values), stack(scratch.weights), scratch.local
    background, y = row(stack(scratch.vectors), 5), stack(scratch.tall)
    x, y = scratch.vectors[6][:members], row(y, 0)
    for tile in range(len(tiles.group)):
        count = _distinct(nodes[tile], shares[tile], found, weights)
        weight = misfit = trace = splat(0.0)
        for n in range(count):
            sums = transforms[found[n], members]
            weight, misfit = weight + weights[n] * sums[0], misfit + weights[n] * sums[1]
            trace += weights[n] * sums[2]
        for index in range(tiles.first_row[tile], tiles.first_row[tile + 1]):
            columns, adjustment = tiles.columns[index], tiles.adjustments[tiles.variable[index]]
            mean = read_row(ensemble, columns, adjustment, x, background)
            for i in range(members + STRIP):
                y[i] = 0.0
            for n in range(count):
                _add_product(transforms[found[n]], weights[n], background, y, members)
            for i in range(members):
                stack(x)[i] = y[i]
            shift = y[members]
            if adjustment.confined > 0.0:
                shift = limit_shift(
                    shift, mean, background, members, -1.0, batch, scratch, np.intp(0)
                )
            totals = InnovationSums(weight, misfit, trace)
            finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)
