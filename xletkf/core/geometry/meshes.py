"""UGRID meshes, whose own faces say where the model's domain ends."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.geometry.corners import Corners
from xletkf.core.geometry.grid import Grid
from xletkf.core.geometry.sphere import Sphere, unit_vector
from xletkf.core.labels import declared

_NEAREST_FACES, _TARGETS_AT_ONCE = 24, 8192
_SLACK = 0.02  # of a triangle's height, by which a target may miss the mesh's edge


def _nodes_of(faces: xr.Variable, face_dim: Hashable) -> np.ndarray:
    """`[face, corner]`, counted from 0, and negative where a face has fewer corners."""
    numbers = faces.transpose(face_dim, ...).values - int(faces.attrs.get("start_index", 0))
    return np.where(numbers >= 0, numbers, -1).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Interpolates in the mesh's triangles, and so never across an island or a continent."""

    dim: Hashable
    points: np.ndarray  # [node, 3]
    triangles: np.ndarray  # [triangle, 3]

    @classmethod
    def around(cls, variables: Mapping[Any, xr.Variable], grid: Grid) -> Mesh | None:
        """The mesh whose nodes are the grid's points, if there is one."""
        for topology in variables.values():
            faces = variables.get(topology.attrs.get("face_node_connectivity"))
            named = set(declared(topology, "node_coordinates").split())
            if faces is None or faces.ndim != 2 or named != set(grid.geometry._names):
                continue
            nodes = _nodes_of(faces, max(faces.dims, key=faces.sizes.__getitem__))
            points = np.stack(unit_vector(*grid.flat_coordinates()), axis=1)
            if len(grid.sizes) == 1 and nodes.max() < len(points):
                fans = np.vstack([nodes[:, [0, i, i + 1]] for i in range(1, nodes.shape[1] - 1)])
                return cls(next(iter(grid.sizes)), points, fans[(fans >= 0).all(axis=1)])
        return None

    @staticmethod
    def centres(
        faces: xr.Variable, sizes: Mapping[Hashable, int], lat: np.ndarray, lon: np.ndarray
    ) -> Grid:
        """The grid of the faces' centres."""
        dim = max((d for d in faces.dims if d in sizes), key=sizes.__getitem__)
        nodes = _nodes_of(faces, dim)
        x, y, z = ((axis[nodes] * (nodes >= 0)).sum(axis=1) for axis in unit_vector(lat, lon))
        angles = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        grid = Grid.of(Sphere(f"{dim}_lat", f"{dim}_lon"), [xr.Variable(dim, a) for a in angles])
        return replace(grid, origin="the centres of the mesh's faces")

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Corners:
        from scipy.spatial import KDTree

        targets = np.stack(unit_vector(lat, lon), axis=1)
        index, weight = np.zeros((len(lat), 3), np.int64), np.zeros((len(lat), 3))
        tree = KDTree(self.points[self.triangles].mean(axis=1))
        ranks = np.arange(min(_NEAREST_FACES, len(self.triangles))) + 1
        for start in range(0, len(lat), _TARGETS_AT_ONCE):
            part = slice(start, start + _TARGETS_AT_ONCE)
            nodes = self.triangles[tree.query(targets[part], k=ranks)[1]]
            sides = self.points[nodes] - targets[part, None, None]
            areas = np.cross(np.roll(sides, 1, axis=2), np.roll(sides, -1, axis=2))
            shares = np.einsum("tfcx,tx->tfc", areas, targets[part])
            with np.errstate(all="ignore"):
                shares = np.nan_to_num(shares / shares.sum(axis=2, keepdims=True), nan=-1)
            best = np.arange(len(nodes)), shares.min(axis=2).argmax(axis=1)
            inside = shares[best].min(axis=1, keepdims=True) >= -_SLACK
            inside &= (np.linalg.norm(sides[best], axis=2) < 1).all(axis=1, keepdims=True)
            index[part] = nodes[best]
            weight[part] = np.where(inside & (shares[best] > 1e-9), shares[best], 0.0)
        total = weight.sum(axis=1, keepdims=True)
        return Corners({self.dim: index}, weight / np.where(total > 0, total, 1.0))
