"""The periodic line of the Lorenz-96 model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.core.errors import check_number
from xletkf.core.geometry.cartesian import check_period
from xletkf.core.geometry.corners import Corners, along_axis
from xletkf.core.geometry.grid import Geometry, Grid
from xletkf.core.labels import coordinate_of


@dataclass(frozen=True)
class Ring(Geometry):
    """One periodic coordinate. Distance is the shorter way round, in that coordinate's units.

    Args:
        dim: The coordinate. A dimension without one counts from zero.
        period: The circumference. For evenly spaced sites it defaults to count times spacing.

    Examples:
        >>> Ring("location", period=1.0)
        Ring(dim='location', period=1.0)
    """

    dim: str = "site"
    period: float | None = None

    def __post_init__(self) -> None:
        if self.period is not None:
            check_number("The period of a Ring", self.period, positive=True)

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.dim,)

    def _periods(self, coordinates: Sequence[xr.Variable]) -> tuple[float, ...]:
        (sites,) = coordinates
        if sites.ndim != 1:
            raise ValueError(f"A Ring needs {self.dim!r} to lie along one dimension.")
        if self.period is not None:
            check_period(self.dim, sites, self.period)
            return (float(self.period),)
        if sites.size == 1:
            return (1.0,)
        spacing = float(np.ptp(sites.values)) / (sites.size - 1)
        if not spacing or np.abs(np.diff(np.sort(sites.values)) / spacing - 1).max() > 1e-4:
            raise ValueError(
                f"The sites along {self.dim!r} are not evenly spaced, so the ring's length is "
                f"unknown. Pass geometry=Ring({self.dim!r}, period=...)."
            )
        return (spacing * sites.size,)

    def _interpolate(self, grid: Grid, targets: Sequence[np.ndarray]) -> Corners:
        (sites,) = grid.coordinates
        return along_axis(sites.dims[0], sites.values, targets[0], grid.periods[0])


def rolling_window(data: xr.DataArray, radius: float, ring: Ring) -> xr.DataArray:
    """The sites within `radius` of each site, along a new dimension `window`, none twice."""
    check_number("The radius", radius, minimum=0)
    if ring.dim not in data.dims:
        raise ValueError(f"There is no dimension {ring.dim!r} to roll along in {data.dims}.")
    grid = Grid.of(ring, [coordinate_of(data, ring.dim)])
    sites, count = grid.coordinates[0].values, data.sizes[ring.dim]
    spacing, order = grid.periods[0] / count, np.argsort(sites)
    if not np.allclose(np.diff(sites[order]), spacing, rtol=1e-4, atol=0):
        raise ValueError(f"A rolling window needs {ring.dim!r} evenly spaced round the whole ring.")
    reach = int(radius / spacing * (1 + 1e-9))
    before, after = min(reach, (count - 1) // 2), min(reach, count // 2)
    wrapped = data.variable.isel({ring.dim: order[np.arange(-before, count + after) % count]})
    view = np.lib.stride_tricks.sliding_window_view(
        wrapped.data, before + after + 1, axis=data.get_axis_num(ring.dim)
    )
    windows = xr.Variable((*data.dims, "window"), view, data.attrs)
    if (order != np.arange(count)).any():
        windows = windows.isel({ring.dim: np.argsort(order)})
    offsets = np.arange(-before, after + 1)
    return xr.DataArray(windows, coords=data.coords, name=data.name).assign_coords(window=offsets)
