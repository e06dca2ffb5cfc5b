"""Flat space in one to three dimensions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.core.errors import check_number, suggest
from xletkf.core.geometry.corners import Corners
from xletkf.core.geometry.grid import Geometry, Grid


def check_period(name: str, coordinate: xr.Variable, period: float) -> None:
    """Refuse a period that would fold the grid onto itself."""
    extent = float(np.ptp(coordinate.values))
    if period and extent > period * (1 + 1e-6):
        raise ValueError(
            f"The period {period:g} is shorter than the extent of {name!r}, {extent:g}. "
            "Give the length of the whole domain, in the coordinate's units."
        )


@dataclass(frozen=True)
class Cartesian(Geometry):
    """Euclidean distance in one to three coordinates, evenly spaced or not.

    Args:
        dims: The names of the coordinates. They may also be scattered along one dimension.
        period: The domain's length where it is periodic: one number for every coordinate, a
            mapping for some, or a sequence with None for those that are not.

    Examples:
        >>> Cartesian(("x", "y"), period={"x": 100.0})
        Cartesian(dims=('x', 'y'), period=(100.0, None))
    """

    dims: Sequence[str]
    period: float | Mapping[str, float | None] | Sequence[float | None] | None = None

    def __post_init__(self) -> None:
        dims, period = (self.dims,) if isinstance(self.dims, str) else tuple(self.dims), self.period
        if not 1 <= len(set(dims)) == len(dims) <= 3:
            raise ValueError(f"Cartesian takes one to three different coordinates, not {dims}.")
        if isinstance(period, Mapping):
            for name in period.keys() - set(dims):
                raise ValueError(f"There is a period for unknown {name!r}. {suggest(name, dims)}")
            period = [period.get(dim) for dim in dims]
        if period is not None:
            period = tuple(period) if isinstance(period, Sequence) else (period,) * len(dims)
            if len(period) != len(dims):
                raise ValueError(f"There are {len(period)} periods for the coordinates {dims}.")
            for each in period:
                if each is not None:
                    check_number("A period", each, positive=True)
        object.__setattr__(self, "dims", dims)
        object.__setattr__(self, "period", period)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(self.dims)

    def _periods(self, coordinates: Sequence[xr.Variable]) -> tuple[float, ...]:
        given = self.period if isinstance(self.period, tuple) else (None,) * len(self.dims)
        periods = tuple(float(each or 0) for each in given)
        for name, coordinate, period in zip(self.dims, coordinates, periods, strict=True):
            check_period(name, coordinate, period)
        return periods

    def _interpolate(self, grid: Grid, targets: Sequence[np.ndarray]) -> Corners:
        return grid.linearly(targets, grid.periods)
