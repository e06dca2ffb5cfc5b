"""Distances and localization weights, from one observation to the eight points of a tile."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xletkf.kernels.curves import look_up
from xletkf.kernels.jit import entry, inline, inner, pasted
from xletkf.kernels.lanes import (
    Lanes,
    Stack,
    anywhere,
    largest,
    registers,
    rint,
    row,
    splat,
    sqrt,
    stack,
    where,
)
from xletkf.kernels.layout import (
    CURVE,
    GASPARI_COHN,
    NO_TAPER,
    POSITION_SIZE,
    RADIUS,
    SITES_RADIUS,
    UNHEEDED,
    VERTICAL,
    VERTICAL_RADIUS,
    WINDOW,
    Batch,
    Candidates,
    Scratch,
    Tiles,
)

# asin(s) / s as a polynomial in s^2, highest power first; exact to rounding for s <= 0.15.
_ASIN_SERIES = tuple(math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in reversed(range(9)))


@inner
def _arc(chord: Lanes, radius: float) -> Lanes:
    """The great-circle distance 2 R asin(chord / 2R), by halving the angle until it is small."""
    sine, scale = min(chord * (0.5 / radius), 1.0), 2.0 * radius
    while anywhere(sine > 0.15):
        sine, scale = sine / sqrt(2.0 + 2.0 * sqrt(max(1.0 - sine * sine, 0.0))), 2.0 * scale
    series = splat(0.0)
    for coefficient in _ASIN_SERIES:
        series = series * (sine * sine) + coefficient
    return scale * sine * series


@inline
def _taper(shape: int, distance: Lanes, radius: Lanes, curves: np.ndarray) -> Lanes:
    """A window, a user's curve, or the function of Gaspari and Cohn (1999) with this half-width."""
    if shape == WINDOW:
        return distance <= radius
    if shape >= CURVE:
        return look_up(curves, shape - CURVE, distance, radius)
    z = distance / radius
    near = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (0.5 - 0.25 * z)))
    # The outer branch in factored form, which cannot round to a negative weight.
    gap = max(2.0 - z, 0.0)
    far = (gap * gap) * (gap * gap) * (z * (z + 2.0) - 0.5) / (12.0 * z)
    return where(z <= 1.0, near, far)


@pasted
def _weight(
    sites: Stack, rule: Any, position: np.ndarray, obs: int, radius: float, curves: np.ndarray
) -> Lanes:
    weight, height = splat(1.0), position[obs, VERTICAL]
    if rule.vertical_taper != NO_TAPER and not math.isnan(height):
        apart = abs(sites[VERTICAL] - height)
        weight = _taper(rule.vertical_taper, apart, sites[VERTICAL_RADIUS], curves)
        if not anywhere(weight):
            return weight
    if rule.taper == NO_TAPER:
        return weight
    if math.isnan(position[obs, 0]):  # it measures a global parameter
        return splat(0.0)
    squared = splat(0.0)
    for axis in range(3):
        gap, period = sites[axis] - position[obs, axis], rule.period[axis]
        if period > 0.0:
            gap -= period * rint(gap * (1.0 / period))
        squared += gap * gap
    radii = sites[RADIUS] if radius == SITES_RADIUS else splat(radius)
    if rule.sphere_radius > 0.0:
        if not anywhere(squared < 4.001 * radii * radii + 1e-300):  # no taper reaches further
            return splat(0.0)
        distance = _arc(sqrt(squared), rule.sphere_radius)
    else:
        distance = sqrt(squared)
    return weight * _taper(rule.taper, distance, radii, curves)


@inline
def heeds_any(wanted: np.ndarray, kinds: np.ndarray) -> bool:
    """Whether a group, with its row of `wanted`, has any use for observations of these kinds."""
    for kind in kinds:  # noqa: SIM110 (numba has no generators)
        if kind >= 0 and wanted[kind] != UNHEEDED:
            return True
    return False


@inner
def find_local(
    tiles: Tiles, tile: int, candidates: np.ndarray, batch: Batch, count: int, scratch: Scratch
) -> int:
    """List the candidates that reach any point of the tile, with their weights; count them."""
    sites, weights, group = row(stack(tiles.sites), tile), stack(scratch.weights), tiles.group[tile]
    rule, wanted, found = tiles.filters[group], tiles.wanted[group], 0
    for obs in candidates:
        if obs >= count:
            break
        if batch.kind[obs] >= 0 and wanted[batch.kind[obs]] != UNHEEDED:
            weight = _weight(
                sites, rule, batch.position, obs, wanted[batch.kind[obs]], tiles.curves
            )
            scratch.local[found], weights[found] = obs, weight
            found += anywhere(weight > 0.0)
    return found


@inner
def keep_local(candidates: np.ndarray, given: Stack, local: np.ndarray, weights: Stack) -> int:
    """As `find_local`, for candidates whose weights are given."""
    found = 0
    for n in range(len(candidates)):
        if anywhere(given[n] > 0.0):
            local[found], weights[found] = candidates[n], given[n]
            found += 1
    return found


@entry
def count_local(
    tiles: Tiles, batch: Batch, candidates: Candidates, scratch: Scratch, counts: np.ndarray
) -> None:
    """Fill `counts[tile, lane]` with the number of observations that have a weight there."""
    weights, totals = stack(scratch.weights), stack(counts)
    for tile in range(len(tiles.group)):
        nearby = candidates.obs[candidates.start[tile] : candidates.stop[tile]]
        for n in range(find_local(tiles, tile, nearby, batch, len(batch.kind), scratch)):
            totals[tile] += weights[n] > 0.0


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


@entry
def fill_boxes(tiles: Tiles, size: int, boxes: np.ndarray) -> None:
    """Enclose each run of `size` tiles, but for those that have no horizontal taper.

    `boxes[box]` gets three positions: its centre, its half sides, and how far beyond them a taper
    reaches. All three have room for rounding. The reach of an empty box is negative.
    """
    for box in range(len(boxes)):
        low, high, across, upward = registers(math.inf), registers(-math.inf), -1.0, -1.0
        for tile in range(box * size, min(box * size + size, len(tiles.group))):
            sites, rule = row(stack(tiles.sites), tile), tiles.filters[tiles.group[tile]]
            if rule.taper != NO_TAPER:
                for axis in range(POSITION_SIZE):
                    low[axis], high[axis] = (
                        min(low[axis], sites[axis]),
                        max(high[axis], sites[axis]),
                    )
                radius = largest(sites[RADIUS])
                for own in tiles.wanted[tiles.group[tile]]:
                    radius = max(radius, own)
                # An arc is no shorter than its chord, so a reach on the sphere holds here too.
                across = max(across, _reach(rule.taper, radius))
                upward = max(upward, _reach(rule.vertical_taper, largest(sites[VERTICAL_RADIUS])))
        for axis in range(POSITION_SIZE):
            least, most = -largest(-low[axis]), largest(high[axis])
            boxes[box, 0, axis] = (least + most) / 2
            boxes[box, 1, axis] = (most - least) / 2 + 1e-9 * (abs(least) + abs(most))
            boxes[box, 2, axis] = (upward if axis == VERTICAL else across) * (1 + 1e-9)


@inline
def _reach(shape: int, radius: float) -> float:
    return math.inf if shape == NO_TAPER else 2 * radius if shape == GASPARI_COHN else radius


@entry
def cull(
    nearby: np.ndarray,
    position: np.ndarray,
    periods: np.ndarray,
    boxes: np.ndarray,
    kept: np.ndarray,
    counts: np.ndarray,
) -> int:
    """List in `kept`, box after box, those of some observations that it reaches; count them."""
    found = 0
    for box in range(len(boxes)):
        centre, half, reach, before = boxes[box, 0], boxes[box, 1], boxes[box, 2], found
        for obs in nearby:
            squared = 0.0
            for axis in range(VERTICAL):
                gap = position[obs, axis] - centre[axis]
                if periods[axis] > 0.0:
                    gap -= periods[axis] * np.rint(gap / periods[axis])
                gap = max(abs(gap) - half[axis], 0.0)
                squared += gap * gap
            # What has no height is in reach of every level.
            height = abs(position[obs, VERTICAL] - centre[VERTICAL]) - half[VERTICAL]
            kept[found] = obs
            found += (squared <= reach[0] * abs(reach[0])) > (height > reach[VERTICAL])
        counts[box] = found - before
    return found
