"""A geometry, and the grid that it finds on one variable."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.geometry.corners import Corners


class Geometry:
    """The base of `Ring`, `Cartesian` and `Sphere`."""

    _sphere_radius = 0.0

    @property
    def _names(self) -> tuple[str, ...]:
        """The coordinates that give a position."""
        raise NotImplementedError

    def _spellings(self, axis: int) -> tuple[str, ...]:
        """What observations may call one of those coordinates."""
        return (self._names[axis],)

    def _periods(self, coordinates: Sequence[xr.Variable]) -> tuple[float, ...]:
        """Check the coordinates, and give each one's period, or 0 for none."""
        raise NotImplementedError

    def _embed(self, coordinates: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Up to three Cartesian axes, in which the nearer of two points is the nearer."""
        return coordinates

    def _interpolate(self, grid: Grid, targets: Sequence[np.ndarray]) -> Corners:
        raise NotImplementedError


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
