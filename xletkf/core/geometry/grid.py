"""A geometry, and the grid that it finds on one variable."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import xarray as xr

from xletkf.core.geometry.corners import Corners, along_axis


class Geometry:
    """The base of `Ring`, `Cartesian` and `Sphere`, and of your own spaces.

    Name the `coordinates` that give a position, and define `embed`. The distance between two
    points is that between their embeddings. Observations are interpolated linearly in the
    coordinates, across the seam of those that have `periods`.

    Examples:
        >>> class Polar(Geometry):
        ...     coordinates, periods = ("r", "angle"), {"angle": 2 * np.pi}
        ...
        ...     def embed(self, r, angle):
        ...         return r * np.cos(angle), r * np.sin(angle)
    """

    coordinates: Sequence[str] = ()
    periods: Mapping[str, float] = MappingProxyType({})

    _sphere_radius = 0.0

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={each!r}" for name, each in vars(self).items())
        return f"{type(self).__name__}({settings})"

    @property
    def _space(self) -> object:
        """What is equal for geometries whose distances can be compared."""
        return type(self) if hasattr(self, "embed") else self._sphere_radius

    @property
    def _names(self) -> tuple[str, ...]:
        """The coordinates that give a position."""
        names = (self.coordinates,) if isinstance(self.coordinates, str) else self.coordinates
        if not names or not hasattr(self, "embed") or not set(self.periods) <= set(names):
            raise ValueError(
                f"{type(self).__name__} must name its coordinates, give periods for none but "
                "those, and define embed(self, *coordinates)."
            )
        return tuple(names)

    def _spellings(self, axis: int) -> tuple[str, ...]:
        """What observations may call one of those coordinates."""
        return (self._names[axis],)

    def _periods(self, coordinates: Sequence[xr.Variable]) -> tuple[float, ...]:
        """Check the coordinates, and give the period of each embedded axis, or 0 for none."""
        at = [each.values for each in xr.broadcast(*map(xr.DataArray, coordinates))]
        if not np.isfinite(self._embed(at)).all():
            raise ValueError(f"{type(self).__name__}.embed must give finite numbers on the grid.")
        return (0.0,)

    def _embed(self, coordinates: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Up to three Cartesian axes, in which the nearer of two points is the nearer."""
        if not hasattr(self, "embed"):
            return coordinates
        given = np.broadcast_arrays(*coordinates)
        axes = self.embed(*given)
        axes = [axes] if getattr(axes, "shape", None) == given[0].shape else axes
        if not 1 <= len(axes) <= 3:
            raise ValueError(f"{type(self).__name__}.embed must return one to three arrays.")
        unknown = np.isnan(given).any(axis=0)
        return [np.where(unknown, np.nan, each) for each in axes]

    def _interpolate(self, grid: Grid, targets: Sequence[np.ndarray]) -> Corners:
        return grid.linearly(targets, [self.periods.get(name, 0.0) for name in self._names])


@dataclass(frozen=True, eq=False)
class Grid:
    """The points of one variable."""

    geometry: Geometry
    coordinates: tuple[xr.Variable, ...]
    periods: tuple[float, float, float]
    unplaced: xr.Variable | None = None  # points that only borrow a position, to keep their place
    interpolator: Callable[..., Corners] | None = None  # if there is a better than the geometry's
    origin: str = ""  # where the positions come from

    @classmethod
    def of(cls, geometry: Geometry, given: Sequence[xr.Variable], gaps: bool = False) -> Grid:
        """Check a variable's coordinates. With `gaps`, a point may lack its position."""
        coordinates, unplaced = [], None
        if gaps and (blank := given[0].isnull() | given[1].isnull()).any():
            placed = np.flatnonzero(~blank.values)
            source = placed[
                np.searchsorted(placed, np.arange(blank.size)).clip(max=len(placed) - 1)
            ]
            given = [v.copy(data=v.values.ravel()[source].reshape(v.shape)) for v in given]
            unplaced = blank
        for name, coordinate in zip(geometry._names, given, strict=True):
            if coordinate.dtype.kind not in "iuf" or not np.isfinite(coordinate.values).all():
                raise ValueError(
                    f"The coordinate {name!r} must hold finite numbers to serve as a position. "
                    "Assign numeric positions, also to masked points."
                )
            values = np.asarray(coordinate.values, float)
            coordinate = xr.Variable(coordinate.dims, values, coordinate.attrs)
            coordinates.append(coordinate.squeeze() if coordinate.ndim > 1 else coordinate)
        first, second, third, *_ = (*geometry._periods(coordinates), 0.0, 0.0)
        origin = ", ".join(geometry._names)
        return cls(geometry, tuple(coordinates), (first, second, third), unplaced, None, origin)

    def interpolate(self, targets: Sequence[np.ndarray]) -> Corners:
        """The points around each target, with their weights."""
        if self.interpolator is not None:
            return self.interpolator(*targets)
        return self.geometry._interpolate(self, targets)

    def linearly(self, targets: Sequence[np.ndarray], periods: Sequence[float]) -> Corners:
        """Interpolate in the coordinates themselves."""
        if not self.is_rectilinear:
            return _in_simplices(self, np.stack(targets, axis=1), periods)
        axes = zip(self.coordinates, targets, periods, strict=False)
        each = (along_axis(nodes.dims[0], nodes.values, at, period) for nodes, at, period in axes)
        return functools.reduce(operator.mul, each)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """The dimensions along which the position changes."""
        return {dim: n for each in self.coordinates for dim, n in each.sizes.items()}

    @property
    def is_rectilinear(self) -> bool:
        """Whether each coordinate has a dimension to itself."""
        dims = [each.dims for each in self.coordinates]
        return all(len(each) == 1 for each in dims) and len(set(dims)) == len(dims)

    def flat_coordinates(self) -> list[np.ndarray]:
        """Each coordinate at every point, in the C order of `sizes`."""
        return [each.set_dims(self.sizes).values.ravel() for each in self.coordinates]

    def corners_at(self, points: np.ndarray, weight: np.ndarray) -> Corners:
        """Corners that are given as indices into the flat coordinates."""
        index = np.unravel_index(points, tuple(self.sizes.values()))
        return Corners(dict(zip(self.sizes, index, strict=True)), weight)


def _in_simplices(grid: Grid, targets: np.ndarray, periods: Sequence[float]) -> Corners:
    """Linear interpolation in the Delaunay triangulation of scattered points."""
    from scipy.spatial import Delaunay, QhullError

    points = np.stack(grid.flat_coordinates(), axis=1)
    source = np.arange(len(points))
    for axis, period in enumerate(periods):
        if period:  # copies on both sides close the seam
            shift = period * np.eye(points.shape[1])[axis]
            points[:, axis] %= period
            targets[:, axis] %= period
            points, source = (
                np.concatenate([points - shift, points, points + shift]),
                np.tile(source, 3),
            )
    try:
        mesh = Delaunay(points)
    except (QhullError, ValueError) as error:
        raise ValueError(
            f"The points of {grid.geometry} enclose no area to interpolate in. "
            "Name fewer coordinates, or pass operator=."
        ) from error
    simplex = mesh.find_simplex(targets)
    affine = mesh.transform[simplex]
    shares = np.einsum("tij,tj->ti", affine[:, :-1], targets - affine[:, -1])
    weight = np.column_stack([shares, 1 - shares.sum(axis=1)])
    weight[(simplex < 0)[:, None] | (weight < 1e-13)] = 0.0
    return grid.corners_at(source[mesh.simplices[simplex]], weight)
