"""Linear interpolation between scattered points on the sphere, without a global triangulation."""

from __future__ import annotations

import math

import numpy as np

from xletkf.kernels.jit import entry, inner

_SECTORS, _NEAREST = 12, 3
CANDIDATES = _SECTORS + _NEAREST
# A target may miss its triangle by this share of its height: few grids end on a great circle.
_SLACK = 0.02


@inner
def _choose_candidates(
    points: np.ndarray, neighbours: np.ndarray, frame: np.ndarray, plane: np.ndarray
) -> None:
    """Project neighbours on the target's tangent plane, and keep a few in all directions.

    These are the very nearest, which in a thin cell lie in one sector, and then the nearest in
    each sector. The rows of `frame` are the target, east and north. `plane` gets x, y and the
    point's index.
    """
    for slot in range(CANDIDATES):
        plane[slot, 2] = -1.0
    for rank, point in enumerate(neighbours):
        up = x = y = 0.0
        for axis in range(3):
            up += frame[0, axis] * points[point, axis]
            x += frame[1, axis] * points[point, axis]
            y += frame[2, axis] * points[point, axis]
        sector = int((math.atan2(y, x) / (2.0 * math.pi) + 1.01) * _SECTORS) % _SECTORS
        slot = rank if rank < _NEAREST else _NEAREST + sector
        if up > 0.05 and plane[slot, 2] < 0.0:
            plane[slot, 0], plane[slot, 1], plane[slot, 2] = x / up, y / up, point


@inner
def _best_triangle(
    plane: np.ndarray, flattest: float, index: np.ndarray, weight: np.ndarray
) -> None:
    """Of the triangles around the origin, take that with the least sum of weight * distance^2.

    That is the Delaunay triangle. One with a corner whose sine is below `flattest` opposite its
    longest side spans a bay in the grid's edge, and is passed over.
    """
    best = math.inf
    for a in range(CANDIDATES):
        for b in range(a):
            for c in range(b):
                if min(plane[a, 2], plane[b, 2], plane[c, 2]) < 0.0:
                    continue
                ax, ay, bx, by = plane[a, 0], plane[a, 1], plane[b, 0], plane[b, 1]
                cx, cy = plane[c, 0], plane[c, 1]
                u, v, w = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
                area = u + v + w
                u, v, w = u / area, v / area, w / area
                if not (u >= -_SLACK and v >= -_SLACK and w >= -_SLACK):
                    continue
                ab, bc = math.hypot(ax - bx, ay - by), math.hypot(bx - cx, by - cy)
                ca = math.hypot(cx - ax, cy - ay)
                if abs(area) * max(ab, bc, ca) < flattest * ab * bc * ca:
                    continue
                cost = abs(u) * (ax * ax + ay * ay) + abs(v) * (bx * bx + by * by)
                cost += abs(w) * (cx * cx + cy * cy)
                # At a curved edge, a cell's near miss beats what spans several cells.
                if min(u, v, w) < -1e-9:
                    cost *= 2.5
                if cost < best:
                    best, u, v, w = cost, max(u, 0.0), max(v, 0.0), max(w, 0.0)
                    index[0], index[1], index[2] = plane[a, 2], plane[b, 2], plane[c, 2]
                    weight[0], weight[1], weight[2] = u, v, w


@entry
def find_triangles(
    points: np.ndarray,
    neighbours: np.ndarray,
    frames: np.ndarray,
    flattest: float,
    plane: np.ndarray,
    index: np.ndarray,
    weight: np.ndarray,
) -> None:
    """Give corners and weights to each target that its neighbours (nearest first) surround."""
    for target in range(len(frames)):
        _choose_candidates(points, neighbours[target], frames[target], plane)
        _best_triangle(plane, flattest, index[target], weight[target])
