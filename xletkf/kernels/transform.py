"""Apply a factored local analysis to a row of anomalies."""

from __future__ import annotations

from xletkf.kernels.factor import Factors
from xletkf.kernels.householder import dot, from_reduced_basis, to_reduced_basis
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import Lanes, Stack, row, splat, stack
from xletkf.kernels.layout import Batch, Scratch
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
        for n in range(size):
            obs, product = scratch.local[n], splat(0.0)
            for i in range(members):
                product += y[obs, i] * x[i]
            c[n] = roots[n] * product
    to_reduced_basis(factors.reflectors, factors.tau, c, size)
    increment = dot(factors.gain, c, size)
    _sum_resolvents(factors, size, level, scratch, weights, c)
    from_reduced_basis(factors.reflectors, factors.tau, c, size)
    if among_observations:
        for n in range(size):
            obs, amount = scratch.local[n], roots[n] * c[n]
            for i in range(members):
                x[i] -= amount * y[obs, i]
    return increment
