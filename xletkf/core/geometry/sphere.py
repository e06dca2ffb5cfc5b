"""The Earth's surface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.core.geometry.corners import Corners, along_axis
from xletkf.core.geometry.grid import Geometry, Grid
from xletkf.core.labels import LATITUDE_NAMES, LONGITUDE_NAMES
from xletkf.kernels.arranging import compact_order
from xletkf.kernels.triangles import CANDIDATES, find_triangles

EARTH_RADIUS_KM = 6371.0
# How many neighbours to try, and the flattest triangle to take. Three points of a grid's curved
# edge make a sliver, which is no cell. The wide search serves long thin cells; it could bridge a
# bay in the edge, so it refuses more.
_SEARCHES = ((16, 0.1), (512, 0.5))


@dataclass(frozen=True)
class Sphere(Geometry):
    """Great-circle distance in km, on a sphere of radius 6371 km.

    The grid may be regular, curvilinear or unstructured. Longitudes are taken modulo 360.

    Args:
        lat: The name of the latitude coordinate, in degrees north or in radians.
        lon: The name of the longitude coordinate, in degrees east or in radians.

    Examples:
        >>> Sphere("XLAT", "XLONG")
        Sphere(lat='XLAT', lon='XLONG')
    """

    lat: str = "lat"
    lon: str = "lon"

    _sphere_radius = EARTH_RADIUS_KM

    def __post_init__(self) -> None:
        if not isinstance(self.lat, str) or not isinstance(self.lon, str):
            raise ValueError("Sphere takes the names of the latitude and longitude coordinates.")

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.lat, self.lon)

    def _spellings(self, axis: int) -> tuple[str, ...]:
        return (self._names[axis], *(LATITUDE_NAMES, LONGITUDE_NAMES)[axis])

    def _periods(self, coordinates: Sequence[xr.Variable]) -> tuple[float, ...]:
        if np.abs(coordinates[0].values).max() > 90.001:
            raise ValueError(
                f"The latitude {self.lat!r} runs beyond 90 degrees. Are lat and lon swapped?"
            )
        return (0.0, 0.0)

    def _embed(self, coordinates: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        lat = np.where(np.abs(coordinates[0]) <= 90.001, coordinates[0], np.nan)
        return [EARTH_RADIUS_KM * axis for axis in unit_vector(lat, coordinates[1])]

    def _interpolate(self, grid: Grid, targets: Sequence[np.ndarray]) -> Corners:
        if grid.is_rectilinear:
            return bilinear(grid.coordinates[0], grid.coordinates[1], *targets)
        return _in_triangles(grid, *targets)


def unit_vector(lat: np.ndarray, lon: np.ndarray) -> list[np.ndarray]:
    """The three axes of points on the unit sphere."""
    lat, lon = np.radians(lat), np.radians(lon % 360)
    return [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def _regional_cut(lon: np.ndarray) -> float | None:
    """The longitude in the middle of what a regional grid leaves out; None for a global grid."""
    around = np.unique(lon % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if len(gaps) > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2]:
        return None
    return float(around[gaps.argmax()] + gaps.max() / 2)


def bilinear(
    lat_axis: xr.Variable, lon_axis: xr.Variable, lat: np.ndarray, lon: np.ndarray
) -> Corners:
    """Interpolation between two axes in degrees."""
    (lat_dim,), (lon_dim,) = lat_axis.dims, lon_axis.dims
    lats, lons = lat_axis.values, lon_axis.values
    cut = _regional_cut(lons)
    if cut is not None:
        columns = along_axis(lon_dim, (lons - cut) % 360, (lon - cut) % 360)
        return along_axis(lat_dim, lats, lat) * columns
    # A global grid that stops short of a pole goes on down the opposite meridian.
    rows, ordered = np.arange(len(lats)), np.sort(lats)
    for edge, pole in ((lats.argmin(), -90.0), (lats.argmax(), 90.0)):
        if len(ordered) > 1 and 0 < abs(pole - lats[edge]) <= 1.001 * np.diff(ordered).max():
            lats, rows = np.append(lats, 2 * pole - lats[edge]), np.append(rows, edge)
    between = along_axis(lat_dim, lats, lat)
    beyond = between.index[lat_dim] >= len(ordered)
    sides = [
        along_axis(lon_dim, lons, lon + 180 * beyond[:, side], 360.0)
        for side in range(beyond.shape[1])
    ]
    index = {
        lat_dim: np.repeat(rows[between.index[lat_dim]], 2, axis=1),
        lon_dim: np.hstack([side.index[lon_dim] for side in sides]),
    }
    weight = np.repeat(between.weight, 2, axis=1) * np.hstack([side.weight for side in sides])
    return Corners(index, weight)


def _in_triangles(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> Corners:
    """Linear interpolation in a triangle of nearby points. A target in none is outside."""
    from scipy.spatial import KDTree

    points = np.stack(unit_vector(*grid.flat_coordinates()), axis=1)
    placed = np.arange(len(points)) if grid.unplaced is None else np.flatnonzero(~grid.unplaced)
    points = points[placed]
    tree = KDTree(points, balanced_tree=False)
    up = np.stack(unit_vector(lat, lon), axis=1)
    east = np.stack(unit_vector(np.zeros_like(lat), lon + 90), axis=1)
    frames = np.stack([up, east, np.cross(up, east)], axis=1)
    index, weight = np.zeros((len(up), 3), np.int64), np.zeros((len(up), 3))
    # The tree is slow to answer for targets that are far from a regional grid.
    centre = points.mean(axis=0)
    extent = np.linalg.norm(points - centre, axis=1).max()
    pending = np.flatnonzero(np.linalg.norm(up - centre, axis=1) <= 1.1 * extent + 1e-9)
    if len(pending) > 1000:  # neighbouring targets find the tree's nodes in the cache
        pending = pending[compact_order(up[pending].T, 64)]
    distance = np.full(len(up), np.inf)
    distance[pending], index[pending, 0] = tree.query(up[pending])
    weight[distance < 1e-9, 0] = 1.0
    for count, flattest in _SEARCHES:
        count, pending = min(count, len(points)), pending[~weight[pending].any(axis=1)]
        # A target that is farther than its nearest point's neighbours is outside.
        if flattest == _SEARCHES[-1][1]:
            nodes, own = np.unique(index[pending, 0], return_inverse=True)
            pending = pending[distance[pending] <= tree.query(points[nodes], k=[count])[0][own, 0]]
        for part in np.array_split(pending, len(pending) * count // 2**20 + 1):
            neighbours = tree.query(up[part], k=count)[1].reshape(len(part), count)
            found, plane = (index[part], weight[part]), np.zeros((CANDIDATES, 3))
            find_triangles(points, neighbours, frames[part], flattest, plane, *found)
            index[part], weight[part] = found
    total = weight.sum(axis=1, keepdims=True)
    return grid.corners_at(placed[index], weight / np.where(total > 0, total, 1.0))
