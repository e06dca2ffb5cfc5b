"""Reduce the local analysis of eight points to tridiagonal form.

Z holds a point's local predicted anomalies and d its innovations, both scaled as in `Batch` and
by the square root of the localization weights. The analysis of a row of anomalies x is

    mean += x' (I + Z'Z)^-1 Z'd        x <- (I + Z'Z)^(-1/2) x

No eigenvalue is needed for that. Householder reflections give I + Z'Z = Q T Q' with T tridiagonal,
and `transform` applies the two functions of T by tridiagonal solves. Nothing branches on the data,
so the lanes stay in step, and the cost hardly depends on the spectrum. `factorize` has the rule
that picks one of the three routes to T.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xletkf.kernels.householder import (
    dot,
    finish_reflection,
    make_reflector,
    reflect,
    sweep,
    to_reduced_basis,
)
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import (
    BLOCK,
    WIDTH,
    Lanes,
    Stack,
    column,
    onward,
    prefetch,
    registers,
    row,
    shared,
    splat,
    sqrt,
    stack,
    total,
)
from xletkf.kernels.layout import CHUNK, Batch, Scratch

# Forming Z'Z costs about trace * 1e-16 of accuracy, so above this trace it is never formed.
STIFF_TRACE = 1e5


class Factors(NamedTuple):
    """T = L D L', eliminated from the last entry to the first, and Q."""

    reflectors: Stack
    tau: Stack
    pivots: Stack  # D
    coupling: Stack  # T[i, i - 1]
    gain: Stack  # the weights that give the mean's increment, in the reduced basis
    spare: Stack  # two rows


@inner
def _observation_gram(
    batch: Batch, local: np.ndarray, roots: Stack, count: int, factors: Factors
) -> None:
    """Z Z' and d. The lanes differ only in their weights, so they share each inner product."""
    anomalies, vectors = stack(batch.anomalies), batch.anomalies.shape[1] // WIDTH
    for a in range(count):
        first = row(anomalies, local[a])
        for b in range(a + 1):
            product = total(dot(first, row(anomalies, local[b]), vectors))
            factors.reflectors[a, b] = roots[a] * roots[b] * product
        factors.gain[a] = roots[a] * batch.innovation[local[a]]


@inline
def _add_block(gram: Stack, i: int, j: int, weighted: Stack, y: Stack, count: int) -> None:
    """Add `weighted[n, r] * y[n, j + c]`, summed over n, to each `gram[i + r, j + c]`."""
    sums = registers(0.0)
    for r in range(BLOCK):
        for c in range(4):
            sums[r, c] = gram[i + r, j + c]
    for n in range(count):
        for r in range(BLOCK):
            for c in range(4):
                sums[r, c] += weighted[n, r] * shared(row(y, n), j + c)
    for r in range(BLOCK):
        for c in range(4):
            gram[i + r, j + c] = sums[r, c]


@inner
def pack(batch: Batch, local: np.ndarray, packed: Stack) -> None:
    """Copy the anomalies of some observations together, so that they are read in sequence."""
    anomalies, last = stack(batch.anomalies), len(local) - 1
    for n in range(len(local)):
        own, later = row(anomalies, local[n]), batch.anomalies[local[min(n + 6, last)]]
        for i in range(len(later) // WIDTH):
            prefetch(later, i * WIDTH)
            packed[n, i] = own[i]


@inner
def _member_gram(
    batch: Batch, scratch: Scratch, count: int, members: int, factors: Factors
) -> None:
    """Z'Z and Z'd, from as many observations at a time as stay in the cache.

    The blocks may run into the padding.
    """
    y, weighted, weights = stack(scratch.packed), stack(scratch.weighted), stack(scratch.weights)
    gram, gain = factors.reflectors, factors.gain
    for i in range((members + 3) // 4 * 4):
        gain[i] = 0.0
        for j in range(i + 4):
            gram[i, j] = 0.0
    for first in range(0, count, CHUNK):
        some = min(CHUNK, count - first)
        pack(batch, scratch.local[first : first + some], y)
        for n in range(some):
            weighted[n, 4] = weights[first + n] * batch.innovation[scratch.local[first + n]]
        for i in range(0, members, 4):
            sums = registers(0.0)
            for r in range(4):
                sums[r] = gain[i + r]
            for n in range(some):
                weight, pull = weights[first + n], weighted[n, 4]
                for r in range(4):
                    anomaly = shared(row(y, n), i + r)
                    weighted[n, r] = weight * anomaly
                    sums[r] += pull * anomaly
            for r in range(4):
                gain[i + r] = sums[r]
            for j in range(0, i + 4, 4):
                for r in range(0, 4, BLOCK):
                    _add_block(gram, i + r, j, onward(weighted, r), y, some)


@inner
def _tridiagonalize(factors: Factors, size: int) -> None:
    """Q'GQ for the Gram matrix G, with its diagonal in `pivots`; and Q' times the right side."""
    matrix, tau, pivots, coupling, gain, spare = factors
    p, q = row(spare, 0), row(spare, 1)
    for i in range(size):
        p[i] = pivots[i] = 0.0
    u = pivots  # No reflection is pending yet.
    for i in range(size - 1, -1, -1):
        v = row(matrix, i)
        finish_reflection(v, i, u, p)
        if i:
            tau[i], coupling[i] = make_reflector(v, i)
            sweep(matrix, i, u, p, v, tau[i], q)
        u, p, q = v, q, p
    for i in range(size):
        pivots[i] = matrix[i, i]
    to_reduced_basis(matrix, tau, gain, size)


@inner
def eliminate(factors: Factors, size: int) -> None:
    """Factor T, whose diagonal less 1 is in `pivots`, and eliminate the right side with it."""
    _, _, pivots, coupling, gain, _ = factors
    pivots[size - 1] += 1.0
    for i in range(size - 1, 0, -1):
        multiplier = coupling[i] / pivots[i]
        pivots[i - 1] = 1.0 + pivots[i - 1] - multiplier * coupling[i]
        gain[i - 1] -= multiplier * gain[i]


@inline
def substitute(factors: Factors, size: int, solved: Lanes) -> None:
    """Finish solving for the gain. `solved` is 0, or NaN to spoil it."""
    factors.coupling[0] = 0.0
    for i in range(size):
        inverse = 1.0 / factors.pivots[i]
        factors.gain[i] = solved = (factors.gain[i] - factors.coupling[i] * solved) * inverse


@inner
def _clear_column(tall: Stack, target: int, rows: int, members: int) -> None:
    """Reflect the first `rows` rows of [Z d], so that column `target` is zero above the last."""
    v = row(tall, target)
    tau, beta = make_reflector(v, rows)
    for other in range(target + 1):
        reflect(v, tau, row(tall, other if other < target else members), rows)
    for n in range(rows - 1):
        v[n] = 0.0
    v[rows - 1] = beta


@inner
def _gather_tall(batch: Batch, scratch: Scratch, weights: Stack, count: int, members: int) -> int:
    """Store [Z d] transposed and count its rows. A full store is folded to a triangle by QR."""
    tall, rows = stack(scratch.tall), int(np.intp(0))
    for n in range(count):
        if rows == scratch.tall.shape[1]:
            for step in range(members):
                _clear_column(tall, members - 1 - step, rows - step, members)
            for i in range(members + 1):
                for kept in range(members):
                    tall[i, kept] = tall[i, rows - members + kept]
            rows = members
        obs, root = scratch.local[n], sqrt(weights[n])
        for i in range(members):
            tall[i, rows] = root * batch.anomalies[obs, i]
        tall[members, rows] = root * batch.innovation[obs]
        rows += 1
    return rows


@inner
def _bidiagonalize(tall: Stack, rows: int, members: int, factors: Factors) -> None:
    """Z = U B Q' with B bidiagonal, then T = I + B'B, as accurately as by an SVD.

    Row i of B is (..., e, b) with b on the diagonal, and g is its entry of U'd. The recurrences
    for D = b^2 + t and for the right-hand side are arranged never to cancel two large numbers.
    """
    reflectors, tau, pivots, coupling, gain, _ = factors
    t, carried = splat(1.0), splat(0.0)
    for i in range(members - 1, -1, -1):
        b = e = g = tau[i] = splat(0.0)
        if rows > 0:
            _clear_column(tall, i, rows, members)
            rows -= 1
            b, g = tall[i, rows], tall[members, rows]
            if i > 0:
                v = row(reflectors, i)
                for j in range(i):
                    v[j] = tall[j, rows]
                tau[i], e = make_reflector(v, i)
                for n in range(rows):
                    reflect(v, tau[i], column(tall, n), i)
        pivots[i], coupling[i], gain[i] = b * b + t, b * e, b * g + carried
        carried = e * (g * t - b * carried) / pivots[i]
        t = 1.0 + e * e * t / pivots[i]


@inner
def factorize(
    batch: Batch,
    scratch: Scratch,
    count: int,
    members: int,
    few: int,
    trace: float,
    factors: Factors,
) -> int:
    """Pick the route to T, follow it, and return the size of T.

    A stiff problem is reduced without forming a Gram matrix. Otherwise Z Z' is formed for less
    than `few` observations, and else Z'Z. A size below `members` means Z Z', and the weights then
    become their roots.
    """
    weights, size = stack(scratch.weights), members
    if trace > STIFF_TRACE:
        rows = _gather_tall(batch, scratch, weights, count, members)
        _bidiagonalize(stack(scratch.tall), rows, members, factors)
    else:
        if count < few:
            size = count
            for n in range(count):
                weights[n] = sqrt(weights[n])
            _observation_gram(batch, scratch.local, weights, count, factors)
        else:
            _member_gram(batch, scratch, count, members, factors)
        _tridiagonalize(factors, size)
        eliminate(factors, size)
    # An overflow must spoil the result, not pass for a huge precision.
    substitute(factors, size, splat(0.0 if math.isfinite(trace) else math.nan))
    return size
