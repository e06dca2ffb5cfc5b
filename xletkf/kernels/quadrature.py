"""Rational approximations of the inverse square root, one for each condition number.

    a^(-1/2) = (2/pi) integral over t > 0 of dt / (t^2 + a)  ~  sum_j weight_j / (a + pole_j)

With t = sc(u), Jacobi's elliptic function of parameter 1 - 1/kappa, the midpoint rule in u
converges on [1, kappa] like exp(-2 pi^2 n / log(16 kappa)) (Hale, Higham and Trefethen 2008).
Row `level` of the tables serves kappa = 2^level.
"""

from __future__ import annotations

import math

import numpy as np

RELATIVE_ERROR = 1e-13
# Beyond 2^90 the function and its approximation are both below the error, so the last row serves.
LEVELS = 91


def _rule(kappa: float) -> tuple[np.ndarray, np.ndarray]:
    """The poles and weights for [1, kappa]."""
    count = math.ceil(math.log(4 / RELATIVE_ERROR) * math.log(16 * kappa) / (2 * math.pi**2))
    small, large = kappa**-0.5, 1.0
    for _ in range(12):
        small, large = math.sqrt(small * large), (small + large) / 2
    quarter_period = math.pi / (2 * large)
    # Landen's transformation turns sc into sinh. Unlike scipy's ellipj it is accurate for any
    # kappa, on the first half of the range; sc(K - u) sc(u) = sqrt(kappa) gives the second half.
    moduli = [kappa**-0.5]
    for _ in range(6):
        moduli.append((moduli[-1] / (1 + math.sqrt(1 - moduli[-1] ** 2))) ** 2)
    nodes = (np.arange((count + 1) // 2) + 0.5) * quarter_period / count
    t = np.sinh(nodes / math.prod(1 + modulus for modulus in moduli[1:]))
    for modulus in reversed(moduli[1:]):
        t = (1 + modulus) * t / (1 - modulus * t**2)
    poles = np.concatenate([t**2, kappa / t[: count // 2] ** 2])
    slope = np.sqrt((1 + poles) * (1 + poles / kappa))
    return poles, slope * 2 * quarter_period / (math.pi * count)


def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rules = [_rule(2.0 ** max(level, 1)) for level in range(LEVELS)]
    counts = np.array([len(poles) for poles, _ in rules])
    poles, weights = np.zeros((2, LEVELS, counts.max()))
    for level, rule in enumerate(rules):
        poles[level, : counts[level]], weights[level, : counts[level]] = rule
    return counts, poles, weights


POLE_COUNTS, POLES, WEIGHTS = _tables()
