"""The analysis step when some members form the gain and others take it.

With Z and d as in `factor`, a row x of the members that form the gain has

    K = x' (I + Z'Z)^-1 Z'        reduced K = x' g(Z'Z) Z',   g(s) = (1 - (1 + s)^(-1/2)) / s

The mean takes K d. In a hybrid, an ordinary member's anomaly loses the reduced gain times its
predicted anomaly (Bishop, Whitaker and Lei 2017), which is the LETKF if no member is static.
A passive member takes K times its own perturbed innovation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xletkf.kernels.bounds import limit_shift
from xletkf.kernels.factor import Factors
from xletkf.kernels.householder import dot, from_reduced_basis, to_reduced_basis
from xletkf.kernels.jit import entry, inline, inner
from xletkf.kernels.lanes import Lanes, Stack, row, splat, stack
from xletkf.kernels.layout import NO_TAPER, Batch, Candidates, Ensemble, Scratch, Tiles
from xletkf.kernels.quadrature import POLE_COUNTS, POLES, WEIGHTS
from xletkf.kernels.rows import finish_row, read_row
from xletkf.kernels.spread import InnovationSums
from xletkf.kernels.transform import _sum_resolvents, transform
from xletkf.kernels.update import _factor_tile, _factors_in


class Roles(NamedTuple):
    """The members beside the ordinary ones, in the same columns. Either set may be empty.

    The batch holds the ordinary members and then the static ones, each times its set's scale.
    """

    static: Ensemble
    passive: Ensemble
    adjustments: np.ndarray  # [variable], for both sets
    ordinary_scale: float
    static_scale: float
    # Both in the batch's units:
    ordinary_anomalies: np.ndarray  # [obs, member], of the predictions; only in a hybrid
    passive_innovations: np.ndarray  # [obs, member], perturbed


@inline
def _solve(factors: Factors, size: int, x: Stack) -> None:
    """x <- T^-1 x."""
    for i in range(size - 1, 0, -1):
        x[i - 1] -= factors.coupling[i] / factors.pivots[i] * x[i]
    solved = splat(0.0)
    for i in range(size):
        x[i] = solved = (x[i] - factors.coupling[i] * solved) / factors.pivots[i]


@inner
def _add_gain(
    factors: Factors,
    size: int,
    level: int,
    found: int,
    batch: Batch,
    scratch: Scratch,
    x: Stack,
    members: int,
    reduced: bool,
    departures: np.ndarray,
    takers: Stack,
) -> Lanes:
    """Add K times each column of `departures` to `takers`, or subtract the reduced K. Give K d."""
    y, weights, c = batch.anomalies, stack(scratch.weights), factors.spare
    for n in range(size):
        if size < members:  # among observations, where the weights have become their roots
            product = splat(0.0)
            for i in range(members):
                product += y[scratch.local[n], i] * x[i]
            c[n] = weights[n] * product
        else:
            c[n] = x[n]
    to_reduced_basis(factors.reflectors, factors.tau, c, size)
    increment = dot(factors.gain, c, size)
    if reduced:
        rule = row(stack(scratch.solutions), members)
        for j in range(POLE_COUNTS[level]):
            rule[j] = -WEIGHTS[level, j] / (1.0 + POLES[level, j])
        _sum_resolvents(factors, size, level, scratch, rule, c)
    else:
        _solve(factors, size, c)
    from_reduced_basis(factors.reflectors, factors.tau, c, size)
    for n in range(found):
        obs, gain = scratch.local[n], splat(0.0)
        if size < members:
            gain = c[n]
        else:
            for i in range(members):
                gain += y[obs, i] * c[i]
        gain *= weights[n]
        for j in range(departures.shape[1]):
            takers[j] += gain * departures[obs, j]
    return increment


@inline
def _take_mean(x: Stack, members: int) -> Lanes:
    mean = splat(0.0)
    for i in range(members):
        mean += x[i] / float(members)
    for i in range(members):
        x[i] -= mean
    return mean


@entry
def update_by_gain(
    ensemble: Ensemble,
    roles: Roles,
    tiles: Tiles,
    batch: Batch,
    candidates: Candidates,
    scratch: Scratch,
    held: np.ndarray,
    key: int,
) -> None:
    """As `update_tiles`, for one group. `held` has room for five rows of all the members."""
    ordinary, static = len(ensemble.values), len(roles.static.values)
    members, passive, factors = ordinary + static, len(roles.passive.values), _factors_in(scratch)
    x, background, forming = held[0, :ordinary], stack(held[1]), stack(held[2])
    others, before = held[3], stack(held[4])
    totals = InnovationSums(splat(0.0), splat(0.0), splat(0.0))
    found = size = level = np.intp(0)
    rule = tiles.filters[tiles.group[0]]
    localized = rule.taper != NO_TAPER or rule.vertical_taper != NO_TAPER or len(candidates.weight)
    for tile in range(len(tiles.group)):
        if localized or tile == 0:
            found, size, level, totals = _factor_tile(
                tiles, tile, batch, len(batch.kind), candidates, scratch, members
            )
        for index in range(tiles.first_row[tile], tiles.first_row[tile + 1]):
            columns, variable = tiles.columns[index], tiles.variable[index]
            adjustment, plain = tiles.adjustments[variable], roles.adjustments[variable]
            mean, shift = read_row(ensemble, columns, adjustment, x, background), splat(0.0)
            for i in range(ordinary):
                forming[i] = roles.ordinary_scale * background[i]
            if static:
                read_row(roles.static, columns, plain, others[:static], before)
                for i in range(static):
                    forming[ordinary + i] = roles.static_scale * before[i]
            gain = factors, size, level, found, batch, scratch, forming, members
            limits = forming, members, adjustment.kind, batch, scratch, found
            if passive:
                own = others[:passive]
                centre = read_row(roles.passive, columns, plain, own, before)
                if size:
                    _add_gain(*gain, np.bool_(False), roles.passive_innovations, stack(own))
                moved = _take_mean(stack(own), passive)
                if adjustment.confined > 0.0:
                    moved = limit_shift(moved, centre, *limits)
                # Under another key, their noise is not that of the ordinary members.
                finish_row(roles.passive, columns, plain, own, before, centre, moved, totals, ~key)
            if size and static:
                shift = _add_gain(*gain, np.bool_(True), roles.ordinary_anomalies, stack(x))
            elif size:
                shift = transform(factors, size, level, batch, scratch, stack(x), members)
            if adjustment.confined > 0.0:
                shift = limit_shift(shift, mean, *limits)
            finish_row(ensemble, columns, adjustment, x, background, mean, shift, totals, key)
