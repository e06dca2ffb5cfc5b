"""The analysis step for points with many rows, which repay writing each transform as a matrix."""

from __future__ import annotations

import numpy as np

from xletkf.kernels.factor import Factors
from xletkf.kernels.householder import from_reduced_basis, reflect, reflect_symmetric
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import Stack, aligned_zeros, row, splat, stack
from xletkf.kernels.layout import Scratch
from xletkf.kernels.quadrature import POLE_COUNTS, WEIGHTS

# So many rows share each reading of the matrix.
ROWS_AT_ONCE = 4


def room(members: int, *rows: int) -> np.ndarray:
    """For a matrix or some rows. An odd length keeps them out of each other's cache sets."""
    width = members + 1 | 1
    return aligned_zeros(*(rows or [width]), width)


@inline
def _inverse_root(factors: Factors, size: int, level: int, scratch: Scratch, root: Stack) -> None:
    """The lower triangle of T^(-1/2). In (T + p)^-1, each row is a multiple of the one above."""
    count, inverses, above = POLE_COUNTS[level], stack(scratch.inverses), stack(scratch.solutions)
    multiples = row(above, size)
    for i in range(size):
        for p in range(count):
            multiples[p] = multiple = -factors.coupling[i] * inverses[i, p]
            above[i, p] = WEIGHTS[level, p] * inverses[i, p]
            if i:
                above[i, p] += multiple * multiple * above[i - 1, p]
        for j in range(i + 1):
            entry = splat(0.0)
            for p in range(count):
                if j < i:
                    above[j, p] *= multiples[p]
                entry += above[j, p]
            root[i, j] = entry


@inner
def write_transform(
    factors: Factors, size: int, level: int, scratch: Scratch, matrix: Stack
) -> None:
    """Q T^(-1/2) Q', and below it the row that gives the mean's increment."""
    _inverse_root(factors, size, level, scratch, matrix)
    for i in range(1, size):
        v, tau = row(factors.reflectors, i), factors.tau[i]
        reflect_symmetric(v, tau, matrix, i, factors.spare)
        for below in range(i, size):
            reflect(v, tau, row(matrix, below), i)
    for i in range(size):
        matrix[size, i] = factors.gain[i]
        for j in range(i):
            matrix[j, i] = matrix[i, j]
    from_reduced_basis(factors.reflectors, factors.tau, row(matrix, size), size)


@inner
def multiply_rows(matrix: Stack, size: int, x: Stack, y: Stack) -> None:
    """y[r] = matrix x[r] for ROWS_AT_ONCE rows."""
    for i in range(size + 1):
        a = b = c = d = splat(0.0)
        for j in range(size):
            entry = matrix[i, j]
            a, b = a + entry * x[0, j], b + entry * x[1, j]
            c, d = c + entry * x[2, j], d + entry * x[3, j]
        y[0, i], y[1, i], y[2, i], y[3, i] = a, b, c, d
