"""The analysis step: every loop in the package ends here."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xletkf.kernels.bounds import confine_column, is_mapped, limit_shift, map_bounds
from xletkf.kernels.factor import Factors, factorize
from xletkf.kernels.jit import entry, inline, inner
from xletkf.kernels.lanes import WIDTH, Lanes, Stack, lane, largest, row, splat, stack, where
from xletkf.kernels.layout import NO_TAPER, Batch, Candidates, Ensemble, Scratch, Tiles
from xletkf.kernels.spread import Evidence, has_schemes, restore_spread
from xletkf.kernels.transform import factor_shifts, quadrature_level, transform
from xletkf.kernels.weights import find_local, keep_local


@inline
def _gather_evidence(batch: Batch, scratch: Scratch, found: int, members: int) -> Evidence:
    weights = stack(scratch.weights)
    count = misfit = trace = splat(0.0)
    for n in range(found):
        obs = scratch.local[n]
        count += weights[n]
        misfit += weights[n] * (batch.innovation[obs] * batch.innovation[obs])
        trace += weights[n] * batch.power[obs]
    return Evidence(count, misfit * float(members - 1), trace)


@inner
def _read_row(values: np.ndarray, columns: np.ndarray, treatment: Any, x: np.ndarray) -> Lanes:
    """Put a row's inflated anomalies in x, and return its mean."""
    members = values.shape[0]
    for point in range(WIDTH):
        source = columns[point]
        for i in range(members):
            x[i, point] = values[i, source]
    if is_mapped(treatment):
        map_bounds(x, treatment.lower, treatment.upper, np.bool_(False))
    # Measured from the first member, equal members have anomalies of exactly zero.
    anomalies = stack(x)
    origin, offset = anomalies[0], splat(0.0)
    for i in range(members):
        offset += anomalies[i] - origin
    offset /= float(members)
    scale = math.sqrt(treatment.factor)
    for i in range(members):
        anomalies[i] = (anomalies[i] - origin - offset) * scale
    return origin + offset


@inner
def _write_row(
    values: np.ndarray,
    frozen: np.ndarray,
    columns: np.ndarray,
    treatment: Any,
    x: np.ndarray,
    mean: Lanes,
    changed: Lanes,
) -> None:
    """Store mean + x at the points that changed. The others keep every bit."""
    members, analysis = values.shape[0], stack(x)
    for i in range(members):
        analysis[i] += mean
    if is_mapped(treatment):
        map_bounds(x, treatment.lower, treatment.upper, np.bool_(True))
    if treatment.confined > 0.0:
        for point in range(WIDTH):
            confine_column(x, point, values, columns[point], treatment.lower, treatment.upper)
    for point in range(WIDTH):
        if lane(changed, point) > 0.0 and not frozen[columns[point]]:
            target = columns[point]
            for i in range(members):
                values[i, target] = x[i, point]


@inline
def _copy(source: Stack, target: Stack, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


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

    A point that is frozen, or NaN in any member, is left as it is. `key` seeds the additive noise.
    """
    values, members, vectors = ensemble.values, ensemble.values.shape[0], stack(scratch.vectors)
    tau, pivots, coupling, gain = row(vectors, 0), row(vectors, 1), row(vectors, 2), row(vectors, 3)
    factors = Factors(stack(scratch.matrix), tau, pivots, coupling, gain, row(vectors, 4))
    background, x = row(vectors, 5), scratch.vectors[6][:members]
    evidence, size, level = Evidence(splat(0.0), splat(0.0), splat(0.0)), np.intp(0), np.intp(0)
    found = np.intp(0)
    given = len(candidates.weight) > 0
    for tile in range(first, last):
        group = tiles.group[tile]
        rule = tiles.filters[group]
        localized = given or rule.taper != NO_TAPER or rule.vertical_taper != NO_TAPER
        # Without localization, one factorization serves all the tiles of a group.
        if localized or tile == first or group != tiles.group[tile - 1]:
            nearby = candidates.obs[candidates.start[tile] : candidates.stop[tile]]
            sites, weights = row(stack(tiles.sites), tile), stack(scratch.weights)
            if given:
                found = keep_local(
                    nearby, row(stack(candidates.weight), tile), scratch.local, weights
                )
            else:
                found = find_local(
                    sites, rule, tiles.wanted[group], nearby, batch, count, scratch.local, weights
                )
            size = found
            evidence = _gather_evidence(batch, scratch, found, members)
            if found:
                trace = largest(evidence.trace)
                size = factorize(batch, scratch, found, members, trace, factors)
                level = quadrature_level(trace)
                factor_shifts(factors, size, level, scratch)
        for index in range(tiles.first_row[tile], tiles.first_row[tile + 1]):
            columns, treatment = tiles.columns[index], tiles.treatments[tiles.variable[index]]
            mean = _read_row(values, columns, treatment, x)
            everywhere = abs(treatment.factor - 1.0) + treatment.floor
            changed = where(abs(mean) < math.inf, evidence.count + everywhere, 0.0)
            if has_schemes(treatment) or treatment.confined > 0.0:
                _copy(stack(x), background, members)
            if size:
                shift = transform(factors, size, level, batch, scratch, stack(x), members)
                if treatment.confined > 0.0:
                    shift = limit_shift(
                        shift, mean, background, members, treatment.kind, batch, scratch, found
                    )
                mean += shift
            if has_schemes(treatment):
                restore_spread(stack(x), background, treatment, evidence, ensemble, columns, key)
            _write_row(values, ensemble.frozen, columns, treatment, x, mean, changed)
