"""Apply a factored local analysis: to one row of anomalies, or as a matrix to many."""

from __future__ import annotations

import numpy as np

from xletkf.kernels.factor import Factors
from xletkf.kernels.householder import (
    dot,
    finish_reflection,
    from_reduced_basis,
    reflect_rows,
    sweep,
    to_reduced_basis,
)
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import BLOCK, Lanes, Stack, registers, row, shared, splat, stack
from xletkf.kernels.layout import ROWS_AT_ONCE, Batch, Scratch
from xletkf.kernels.quadrature import LEVELS, POLE_COUNTS, POLES, WEIGHTS


@inline
def quadrature_level(trace: float) -> int:
    """The first rule whose interval holds the spectrum of T, which lies in [1, 1 + trace]."""
    level, reach = 1, 2.0
    while reach < 1.0 + trace and level < LEVELS - 1:
        level, reach = level + 1, 2.0 * reach
    return level


@inner
def factor_shifts(factors: Factors, size: int, level: int, scratch: Scratch) -> None:
    """The inverse pivots of T + p for each pole p.

    They are D[i] + t[i], with t = p at the last entry and t[i-1] = p + T[i,i-1]^2 t[i] /
    (D[i] (D[i] + t[i])). Every term is positive, so nothing cancels however stiff T is.
    """
    poles, excess = POLES[level], stack(scratch.solutions)
    for j in range(POLE_COUNTS[level]):
        excess[j] = poles[j]
    for i in range(size - 1, -1, -1):
        pivot, inverses = factors.pivots[i], row(stack(scratch.inverses), i)
        passed_on = factors.coupling[i] * factors.coupling[i] / pivot
        for j in range(POLE_COUNTS[level]):
            inverses[j] = inverse = 1.0 / (pivot + excess[j])
            excess[j] = poles[j] + passed_on * excess[j] * inverse


@inner
def _sum_resolvents(
    factors: Factors, size: int, level: int, scratch: Scratch, weights: Stack, x: Stack
) -> None:
    """x <- sum_j weights[j] (T + p_j)^-1 x. The poles are the inner loop, being independent."""
    count, inverses, z = POLE_COUNTS[level], stack(scratch.inverses), stack(scratch.solutions)
    for j in range(count):
        z[size - 1, j] = x[size - 1] * inverses[size - 1, j]
    for i in range(size - 2, -1, -1):
        x_i, coupling = x[i], factors.coupling[i + 1]
        for j in range(count):
            z[i, j] = (x_i - coupling * z[i + 1, j]) * inverses[i, j]
    latest = row(z, 0)
    x[0] = dot(weights, latest, count)
    for i in range(1, size):
        combined, coupling = splat(0.0), factors.coupling[i]
        for j in range(count):
            latest[j] = solution = z[i, j] - coupling * inverses[i, j] * latest[j]
            combined += weights[j] * solution
        x[i] = combined


@inner
def transform(
    factors: Factors, size: int, level: int, batch: Batch, scratch: Scratch, x: Stack, members: int
) -> Lanes:
    """Turn background anomalies x into analysis anomalies, and return the mean's increment.

    With fewer observations than members, T stands for I + Z Z', and with c = Z x

        increment = d' (I + Z Z')^-1 c        x -= Z' g(Z Z') c,   g(s) = (1 - (1 + s)^(-1/2)) / s

    The rule for g has the same poles p as that for (1 + s)^(-1/2), and weights divided by 1 + p.
    """
    y, roots, among_observations = batch.anomalies, stack(scratch.weights), size < members
    c = factors.spare if among_observations else x
    weights = row(stack(scratch.solutions), members)
    for j in range(POLE_COUNTS[level]):
        weights[j] = WEIGHTS[level, j] / (1.0 + POLES[level, j] if among_observations else 1.0)
    if among_observations:
        for n in range(0, size, 4):  # It may run into the padding.
            sums = registers(0.0)
            for i in range(members):
                for r in range(4):
                    sums[r] += y[np.uintp(scratch.local[min(n + r, size - 1)]), i] * x[i]
            for r in range(4):
                c[n + r] = roots[min(n + r, size - 1)] * sums[r]
    to_reduced_basis(factors.reflectors, factors.tau, c, size)
    increment = dot(factors.gain, c, size)
    _sum_resolvents(factors, size, level, scratch, weights, c)
    from_reduced_basis(factors.reflectors, factors.tau, c, size)
    if among_observations:
        for i in range(0, members, 4):
            sums = registers(0.0)
            for r in range(4):
                sums[r] = x[min(i + r, members - 1)]
            for n in range(size):
                anomalies, amount = row(stack(y), scratch.local[n]), roots[n] * c[n]
                for r in range(4):
                    sums[r] -= amount * shared(anomalies, i + r)
            for r in range(4):
                if i + r < members:
                    x[i + r] = sums[r]
    return increment


@inner
def _inverse_root(factors: Factors, size: int, level: int, scratch: Scratch, root: Stack) -> None:
    """The lower triangle of T^(-1/2). In (T + p)^-1, each row is a multiple of the one above."""
    count, inverses, above = POLE_COUNTS[level], stack(scratch.inverses), stack(scratch.solutions)
    multiples, diagonal = row(above, size + 3), row(above, size + 4)
    for p in range(count):
        diagonal[p] = 0.0
    for i in range(size):
        below = min(i + 1, size - 1)
        for p in range(count):
            above[i, p] = own = WEIGHTS[level, p] * inverses[i, p] + diagonal[p]
            multiples[p] = multiple = -factors.coupling[below] * inverses[below, p]
            diagonal[p] = multiple * multiple * own
            for c in range(1, 4):
                above[i + c, p] = 0.0
        for j in range(0, i + 1, 4):  # Entries past the diagonal are not used.
            sums = registers(0.0)
            for p in range(count):
                multiple = multiples[p]
                for c in range(4):
                    sums[c] += above[j + c, p]
                    above[j + c, p] *= multiple
            for c in range(4):
                root[i, j + c] = sums[c]


@inner
def write_transform(
    factors: Factors, size: int, level: int, scratch: Scratch, matrix: Stack
) -> None:
    """Q T^(-1/2) Q', and below it the row that gives the mean's increment."""
    _inverse_root(factors, size, level, scratch, matrix)
    u, p, q = row(matrix, size), row(factors.spare, 0), row(factors.spare, 1)
    for i in range(size):
        u[i] = p[i] = q[i] = 0.0
    for i in range(1, size):
        v, tau = row(factors.reflectors, i), factors.tau[i]
        sweep(matrix, i, u, p, v, tau, q)
        reflect_rows(v, tau, matrix, i, size, i)
        v[i] = 0.0  # The next sweep is one longer.
        u, p, q = v, q, p
    for i in range(size - 1):
        finish_reflection(row(matrix, i), i, u, p)
    for i in range(size):
        matrix[size, i] = factors.gain[i]
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    from_reduced_basis(factors.reflectors, factors.tau, row(matrix, size), size)


@inner
def multiply_rows(matrix: Stack, size: int, x: Stack, y: Stack) -> None:
    """y[r] = matrix x[r] for ROWS_AT_ONCE rows."""
    for i in range(0, size + 1, BLOCK):  # It may run into the padding.
        sums = registers(0.0)
        for j in range(size):
            for n in range(BLOCK):
                for r in range(ROWS_AT_ONCE):
                    sums[n, r] += matrix[i + n, j] * x[r, j]
        for n in range(BLOCK):
            for r in range(ROWS_AT_ONCE):
                y[r, i + n] = sums[n, r]
