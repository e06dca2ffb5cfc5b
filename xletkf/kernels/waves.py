"""Cosines and sines of plane waves, the costly part of drawing a random field."""

from __future__ import annotations

import math

import numpy as np

from xletkf.kernels.jit import entry, inline
from xletkf.kernels.lanes import Lanes, rint, row, splat, stack

# Taylor series in the square of the angle; exact to rounding up to pi / 4.
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(9))
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(9))


@inline
def _series(c: tuple[float, ...], x: Lanes) -> Lanes:
    """A polynomial by Estrin's scheme, whose steps need not wait for each other."""
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + x2 * (c[2] + c[3] * x)
    return low + x4 * ((c[4] + c[5] * x) + x2 * (c[6] + c[7] * x) + x4 * c[8])


@entry
def fill_waves(cycles: np.ndarray, points: np.ndarray, table: np.ndarray) -> None:
    """Put the cosine and sine of `2 pi cycles[wave] . points[:, i]` in `table[:, wave, i]`.

    `points` is `[axis, vector, lane]` and `table` is `[2, wave, vector, lane]`.
    """
    places = stack(points)
    for wave in range(cycles.shape[0]):
        cosines, sines = row(stack(table[0]), wave), row(stack(table[1]), wave)
        for i in range(points.shape[1]):
            turns = splat(0.0)
            for axis in range(points.shape[0]):
                turns += cycles[wave, axis] * places[axis, i]
            quarter = (turns - rint(turns)) * (0.5 * math.pi)
            cosine = _series(_COSINE, quarter * quarter)
            sine = _series(_SINE, quarter * quarter) * quarter
            for _ in range(2):
                cosine, sine = (cosine - sine) * (cosine + sine), 2.0 * sine * cosine
            cosines[i], sines[i] = cosine, sine
