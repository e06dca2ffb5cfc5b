"""A user's taper as a table of cubics, which a kernel reads without calling Python.

Equal cells are halved until each piece fits, so kinks and jumps end up between pieces. A piece
holds its right end and not its left.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xletkf.kernels.jit import inner
from xletkf.kernels.lanes import WIDTH, Lanes, lane, splat, with_lane
from xletkf.kernels.layout import CURVE_SIZE

_CELLS, _MOST_PIECES = 512, 20_000
# The columns. Row i also says, in FIRST, which piece begins cell i; the last row holds the reach.
_FIRST, _LEFT, _RIGHT, _CUBIC = 0, 1, 2, 3
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
_CHECKS = np.array([0, 0.17, 0.5, 0.83, 1])


def tabulate(function: Callable[[np.ndarray], np.ndarray], reach: float) -> np.ndarray:
    """`[piece, CURVE_SIZE]` for distances from 0 to `reach`, to 1e-11 if the function allows."""
    for tolerance in (1e-11, 1e-6):  # the second serves a function in float32
        if (pieces := _pieces(function, reach, tolerance)) is not None:
            table = np.zeros((len(pieces), CURVE_SIZE))
            table[:, _LEFT:] = pieces[np.argsort(pieces[:, 1])]
            starts = np.arange(_CELLS) * reach / _CELLS
            table[:_CELLS, _FIRST] = np.searchsorted(table[:, _RIGHT], starts * (1 - 1e-9))
            table[_CELLS, _FIRST] = reach
            return table
    raise ValueError("The taper is too rough to tabulate. It must be smooth but for a few steps.")


def _pieces(
    function: Callable[[np.ndarray], np.ndarray], reach: float, tolerance: float
) -> np.ndarray | None:
    edges = np.linspace(0, reach, _CELLS + 1)[:, None]
    left, right = edges[:-1], edges[1:]
    done = [np.array([[0, 0, function(np.zeros(1))[0], 0, 0, 0]])]
    while len(left):
        if len(left) + sum(map(len, done)) > _MOST_PIECES:
            return None
        width = right - left
        cubics = np.linalg.solve(
            np.vander(_NODES, increasing=True), function(left + width * _NODES).T
        ).T
        seen = function(np.clip(left + width * _CHECKS, np.nextafter(left, np.inf), right))
        fits = (
            np.abs(cubics @ np.vander(_CHECKS, 4, increasing=True).T - seen).max(axis=1)
            <= tolerance
        )
        middle = left + width / 2
        least = ((middle <= left) | (middle >= right) | (width < 1e-18 * reach))[:, 0]
        cubics[least] = seen[least, -1:] * [1, 0, 0, 0]
        done.append(np.hstack([left, right, cubics / width ** np.arange(4)])[fits | least])
        halved = ~(fits | least)
        left, right = (
            np.vstack([a[halved], b[halved]]) for a, b in ((left, middle), (middle, right))
        )
    return np.vstack(done)


@inner
def look_up(curves: np.ndarray, start: int, distance: Lanes, radius: Lanes) -> Lanes:
    """The curve whose table begins at row `start`, stretched to end at `radius`."""
    reach, weight = curves[start + _CELLS, _FIRST], splat(0.0)
    scaled, per_distance = distance * (reach / radius), _CELLS / reach
    for point in range(WIDTH):
        at = lane(scaled, point)
        if at <= reach * (1 + 1e-12):
            at = min(at, reach)
            piece = start + int(curves[start + min(int(at * per_distance), _CELLS - 1), _FIRST])
            while at > curves[piece, _RIGHT]:
                piece += 1
            offset, value = at - curves[piece, _LEFT], 0.0
            for power in range(3, -1, -1):
                value = value * offset + curves[piece, _CUBIC + power]
            weight = with_lane(weight, point, max(value, 0.0))
    return weight
