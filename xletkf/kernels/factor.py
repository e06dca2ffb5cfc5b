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
    make_reflector,
    reflect,
    reflect_symmetric,
    to_reduced_basis,
)
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import WIDTH, Stack, column, prefetch, row, splat, sqrt, stack, total
from xletkf.kernels.layout import Batch, Scratch

# Forming Z'Z costs about trace * 1e-16 of accuracy, so above this trace it is never formed.
STIFF_TRACE = 1e5


class Factors(NamedTuple):
    """T = L D L', eliminated from the last entry to the first, and Q."""

    reflectors: Stack
    tau: Stack
    pivots: Stack  # D
    coupling: Stack  # T[i, i - 1]
    gain: Stack  # the weights that give the mean's increment, in the reduced basis
    spare: Stack


@inline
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


@inner
def _member_gram(
    batch: Batch, scratch: Scratch, count: int, members: int, factors: Factors
) -> None:
    """Z'Z and Z'd, from a few observations at a time, which are packed to stay in the cache.

    Six sums fit the registers of any processor. They may run into the padding.
    """
    y, weights, gram = scratch.packed, stack(scratch.weights), factors.reflectors
    for i in range(members):
        factors.gain[i] = 0.0
        for j in range(i + 6):
            gram[i, j] = 0.0
    for first in range(0, count, len(y)):
        some = min(len(y), count - first)
        for n in range(some):
            obs = scratch.local[first + n]
            weighted = weights[first + n] * batch.innovation[obs]
            for i in range(0, members, WIDTH):
                prefetch(batch.anomalies[scratch.local[min(first + n + 6, count - 1)]], i)
            for i in range(members):
                y[n, i] = batch.anomalies[obs, i]
                factors.gain[i] += weighted * y[n, i]
        for i in range(members):
            sums = row(gram, i)
            for block in range(i // 6 + 1):
                j = 6 * block
                s0, s1, s2 = sums[j], sums[j + 1], sums[j + 2]
                s3, s4, s5 = sums[j + 3], sums[j + 4], sums[j + 5]
                for n in range(some):
                    a = weights[first + n] * y[n, i]
                    s0, s1, s2 = s0 + a * y[n, j], s1 + a * y[n, j + 1], s2 + a * y[n, j + 2]
                    s3, s4, s5 = s3 + a * y[n, j + 3], s4 + a * y[n, j + 4], s5 + a * y[n, j + 5]
                sums[j], sums[j + 1], sums[j + 2] = s0, s1, s2
                sums[j + 3], sums[j + 4], sums[j + 5] = s3, s4, s5


@inner
def _tridiagonalize(factors: Factors, size: int) -> None:
    """Factor I + G for the Gram matrix G, and eliminate the right-hand side along with it."""
    matrix, tau, pivots, coupling, gain, spare = factors
    for i in range(size - 1, 0, -1):
        tau[i], coupling[i] = make_reflector(row(matrix, i), i)
        reflect_symmetric(row(matrix, i), tau[i], matrix, i, spare)
    to_reduced_basis(matrix, tau, gain, size)
    pivots[size - 1] = 1.0 + matrix[size - 1, size - 1]
    for i in range(size - 1, 0, -1):
        multiplier = coupling[i] / pivots[i]
        pivots[i - 1] = 1.0 + matrix[i - 1, i - 1] - multiplier * coupling[i]
        gain[i - 1] -= multiplier * gain[i]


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
    batch: Batch, scratch: Scratch, count: int, members: int, trace: float, factors: Factors
) -> int:
    """Pick the route to T, follow it, and return the size of T.

    A stiff problem is reduced without forming a Gram matrix. Otherwise the smaller of Z Z' and
    Z'Z is formed. A size below `members` means Z Z', and the weights then become their roots.
    """
    weights, size = stack(scratch.weights), members
    if trace > STIFF_TRACE:
        rows = _gather_tall(batch, scratch, weights, count, members)
        _bidiagonalize(stack(scratch.tall), rows, members, factors)
    else:
        if count < members:
            size = count
            for n in range(count):
                weights[n] = sqrt(weights[n])
            _observation_gram(batch, scratch.local, weights, count, factors)
        else:
            _member_gram(batch, scratch, count, members, factors)
        _tridiagonalize(factors, size)
    # Back substitution. An overflow must spoil the result, not pass for a huge precision.
    solved = splat(0.0 if math.isfinite(trace) else math.nan)
    factors.coupling[0] = 0.0
    for i in range(size):
        inverse = 1.0 / factors.pivots[i]
        factors.gain[i] = solved = (factors.gain[i] - factors.coupling[i] * solved) * inverse
    return size
