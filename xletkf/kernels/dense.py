"""The analysis step for points with many rows, which repay writing each transform as a matrix."""

from __future__ import annotations

import numpy as np

from xletkf.kernels.factor import Factors
from xletkf.kernels.householder import finish_reflection, from_reduced_basis, reflect_rows, sweep
from xletkf.kernels.jit import inner
from xletkf.kernels.lanes import BLOCK, Stack, aligned_zeros, registers, row, stack
from xletkf.kernels.layout import ROWS_AT_ONCE, Scratch
from xletkf.kernels.quadrature import POLE_COUNTS, WEIGHTS


def room(members: int, *rows: int) -> np.ndarray:
    """For a matrix or some rows. An odd length keeps them out of each other's cache sets."""
    width = members + 1 | 1
    return aligned_zeros(*(rows or [width]), width)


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
