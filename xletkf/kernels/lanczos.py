"""The analysis of one row without a Gram matrix, by the Lanczos process.

Started from the row's anomalies x, it gives a basis V whose first vector lies along x, and a small
tridiagonal T = V'(I + Z'Z)V. Then f(I + Z'Z) x is |x| V f(T) e1, with an error that is no larger
than the residual of conjugate gradients, which comes free. It needs no reorthogonalization
(Druskin, Greenbaum and Knizhnerman 1998). Z and T are as in `factor`.
"""

from __future__ import annotations

import math

from xletkf.kernels.factor import STIFF_TRACE, Factors, eliminate, pack, substitute
from xletkf.kernels.householder import dot
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import (
    STRIP,
    Lanes,
    Stack,
    anywhere,
    column,
    registers,
    row,
    shared,
    splat,
    sqrt,
    stack,
    where,
)
from xletkf.kernels.layout import MOST_PACKED, Batch, Scratch
from xletkf.kernels.quadrature import POLE_COUNTS, WEIGHTS
from xletkf.kernels.transform import _sum_resolvents, factor_shifts, quadrature_level

_RESIDUAL = 1e-12


@inline
def affordable_steps(count: int, members: int, rows: int, trace: float) -> int:
    """How many steps for each row cost as much as a factorization; 0 if they would hardly do."""
    if count > MOST_PACKED or not trace <= STIFF_TRACE:
        return 0
    # In multiplications. The steps that it takes were seen to grow with the root of the trace.
    size = min(count, members)
    gram = count * members * members / 2 if count >= members else count * count * (members / 8 + 4)
    direct = (gram + size**3) / rows + 4 * size * members
    steps = min(direct / (2 * (count + 16) * members), size)
    return int(steps) if steps >= 8.0 + 2.0 * math.sqrt(trace) else 0


@inner
def _add_gram_times(
    batch: Batch, scratch: Scratch, count: int, members: int, v: Stack, w: Stack
) -> Lanes:
    """w += Z'Z v, and return d'Z v."""
    y, weights, pull = stack(scratch.packed), stack(scratch.weights), splat(0.0)
    for first in range(0, count, STRIP):
        seen = registers(0.0)
        for i in range(members):
            for n in range(STRIP):
                seen[n] += shared(row(y, first + n), i) * v[i]
        for n in range(STRIP):
            at = min(first + n, count - 1)
            seen[n] *= weights[at] if first + n < count else splat(0.0)
            pull += seen[n] * batch.innovation[scratch.local[at]]
        for i in range(members):
            added = w[i]
            for n in range(STRIP):
                added += shared(row(y, first + n), i) * seen[n]
            w[i] = added
    return pull


@inline
def _divide(x: Stack, size: int, length: Lanes) -> None:
    inverse = where(length > 1e-150, 1.0 / length, 0.0)
    for i in range(size):
        x[i] *= inverse


@inner
def iterate(
    batch: Batch,
    scratch: Scratch,
    count: int,
    members: int,
    trace: float,
    steps: int,
    factors: Factors,
    x: Stack,
) -> bool:
    """As `transform`, with the increment in `x[members]`, if so many steps are enough."""
    pack(batch, scratch.local[:count], stack(scratch.packed))
    for n in range(count, count + -count % STRIP):
        for i in range(scratch.packed.shape[1]):
            stack(scratch.packed)[n, i] = 0.0
    basis, _, diagonal, coupling, gain, spare = factors
    unit, v = splat(1e-300), row(basis, 0)  # in which no square overflows or vanishes
    for i in range(members):
        unit = max(unit, abs(x[i]))
    inverse = 1.0 / unit
    for i in range(members):
        v[i] = x[i] * inverse
    beta = sqrt(dot(v, v, members))
    length, before, size = unit * beta, v, 0
    residual, carried = splat(1.0), splat(0.0)
    while anywhere(residual > _RESIDUAL):
        if size == steps:
            return False
        v, w = row(basis, size), row(basis, size + 1)
        _divide(v, members, beta)
        coupling[size] = beta = beta if size else splat(0.0)
        for i in range(members):
            w[i] = -beta * before[i]
        gain[size] = _add_gram_times(batch, scratch, count, members, v, w)
        diagonal[size] = alpha = dot(v, w, members)
        for i in range(members):
            w[i] -= alpha * v[i]
        beta = sqrt(dot(w, w, members))
        shrink = beta / (1.0 + alpha - carried)
        residual, carried, before, size = residual * shrink, beta * shrink, v, size + 1

    level, along = quadrature_level(trace), row(spare, 0)
    eliminate(factors, size)
    substitute(factors, size, splat(0.0))
    factor_shifts(factors, size, level, scratch)
    weights = row(stack(scratch.solutions), members)
    for j in range(POLE_COUNTS[level]):
        weights[j] = WEIGHTS[level, j]
    for n in range(size):
        along[n] = splat(0.0) if n else length
    _sum_resolvents(factors, size, level, scratch, weights, along)
    for i in range(members):
        x[i] = dot(along, column(basis, i), size)
    x[members] = length * gain[0]
    return True
