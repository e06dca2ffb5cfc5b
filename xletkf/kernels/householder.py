"""Householder reflections, H = I - tau v v', on eight matrices at once."""

from __future__ import annotations

from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import Lanes, Stack, row, splat, sqrt, where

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


@inline
def reflect_symmetric(v: Stack, tau: Lanes, matrix: Stack, size: int, q: Stack) -> None:
    """A <- H A H = A - v q' - q v' in the lower triangle; p = tau A v, q = p - tau (p'v) v / 2."""
    for i in range(size):
        entries, v_i = row(matrix, i), v[i]
        across = entries[i] * v_i
        for j in range(i):
            across += entries[j] * v[j]
            q[j] += entries[j] * v_i
        q[i] = across
    half = 0.5 * tau * tau * dot(q, v, size)
    for i in range(size):
        entries, v_i = row(matrix, i), v[i]
        q[i] = q_i = tau * q[i] - half * v_i
        for j in range(i + 1):
            entries[j] = entries[j] - v_i * q[j] - q_i * v[j]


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
