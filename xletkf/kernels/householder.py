"""Householder reflections, H = I - tau v v', on eight matrices at once."""

from __future__ import annotations

from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import BLOCK, Lanes, Stack, fused, registers, row, splat, sqrt, where

# A vector with a smaller squared norm is left alone: its reflector would overflow.
_NEGLIGIBLE = 1e-100


@inline
def dot(a: Stack, b: Stack, size: int) -> Lanes:
    """a'b, in two sums so that each hides the other's latency."""
    even, odd = splat(0.0), splat(0.0)
    for pair in range(size >> 1):
        even += a[2 * pair] * b[2 * pair]
        odd += a[2 * pair + 1] * b[2 * pair + 1]
    if size & 1:
        even += a[size - 1] * b[size - 1]
    return even + odd


@inline
def make_reflector(v: Stack, size: int) -> tuple[Lanes, Lanes]:
    """Overwrite x with the v for which H x = (0, ..., 0, beta), and return tau and beta."""
    squared, last = dot(v, v, size), v[size - 1]
    beta = where(last < 0.0, sqrt(squared), -sqrt(squared))
    v[size - 1] = last - beta
    negligible = squared < _NEGLIGIBLE
    return where(negligible, 0.0, 1.0 / (squared - last * beta)), beta


@inline
def reflect(v: Stack, tau: Lanes, x: Stack, size: int) -> None:
    """x <- H x."""
    amount = tau * dot(v, x, size)
    for i in range(size):
        x[i] -= amount * v[i]


@inner
def reflect_rows(v: Stack, tau: Lanes, matrix: Stack, first: int, last: int, size: int) -> None:
    """`reflect` some rows of a matrix."""
    blocks = (last - first) // BLOCK
    for block in range(blocks):
        i, amounts = first + block * BLOCK, registers(0.0)
        for j in range(size):
            for r in range(BLOCK):
                amounts[r] += v[j] * matrix[i + r, j]
        for r in range(BLOCK):
            amounts[r] *= tau
        for j in range(size):
            v_j = v[j]
            for r in range(BLOCK):
                matrix[i + r, j] -= amounts[r] * v_j
    for i in range(first + blocks * BLOCK, last):
        reflect(v, tau, row(matrix, i), size)


@inner
def sweep(matrix: Stack, size: int, u: Stack, p: Stack, v: Stack, tau: Lanes, q: Stack) -> None:
    """Finish one reflection of a symmetric A and begin the next, in one pass over its triangle.

    The first is A <- A - u p' - p u'. Then q is made so that H A H = A - v q' - q v'.
    """
    i, rows = 0, (size - 1) % BLOCK + 1  # Only the first block of rows may be short.
    while i < size:
        held = registers(0.0)
        u_i, p_i, v_i, across = row(held, 0), row(held, 1), row(held, 2), row(held, 3)
        for r in range(BLOCK):
            if r < rows:
                u_i[r], p_i[r], v_i[r] = u[i + r], p[i + r], v[i + r]
                entry = fused(-p_i[r], u_i[r], fused(-u_i[r], p_i[r], matrix[i + r, i + r]))
                matrix[i + r, i + r], across[r] = entry, entry * v_i[r]
        for j in range(i):
            u_j, p_j, v_j, down = u[j], p[j], v[j], q[j]
            for r in range(BLOCK):
                matrix[i + r, j] = entry = matrix[i + r, j] - u_i[r] * p_j - p_i[r] * u_j
                across[r] += entry * v_j
                down += entry * v_i[r]
            q[j] = down
        for r in range(BLOCK):  # the triangle on the diagonal
            for c in range(BLOCK):
                if c < r < rows:
                    entry = matrix[i + r, i + c] - u_i[r] * p_i[c] - p_i[r] * u_i[c]
                    matrix[i + r, i + c] = entry
                    across[r] = fused(entry, v_i[c], across[r])
                    across[c] = fused(entry, v_i[r], across[c])
        for r in range(BLOCK):
            if r < rows:
                q[i + r] = across[r]
        i, rows = i + rows, BLOCK
    half = 0.5 * tau * tau * dot(q, v, size)
    for i in range(size):
        q[i] = tau * q[i] - half * v[i]


@inline
def finish_reflection(entries: Stack, i: int, u: Stack, p: Stack) -> None:
    """Row i of A <- A - u p' - p u', ahead of the `sweep` that does the others."""
    u_i, p_i = u[i], p[i]
    for j in range(i + 1):
        entries[j] = entries[j] - u_i * p[j] - p_i * u[j]


@inner
def to_reduced_basis(reflectors: Stack, tau: Stack, x: Stack, size: int) -> None:
    """x <- Q'x, where row i of `reflectors` acts on the first i entries."""
    for i in range(size - 1, 0, -1):
        reflect(row(reflectors, i), tau[i], x, i)


@inner
def from_reduced_basis(reflectors: Stack, tau: Stack, x: Stack, size: int) -> None:
    """x <- Q x."""
    for i in range(1, size):
        reflect(row(reflectors, i), tau[i], x, i)
