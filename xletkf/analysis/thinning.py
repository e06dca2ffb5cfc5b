"""`thin` and `superob`: one observation for each cell of the model's grid."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF
from xletkf.analysis.network import Network
from xletkf.analysis.operator.interpolation import Interpolator
from xletkf.analysis.operator.placing import vertical_labels
from xletkf.analysis.problem import Problem
from xletkf.core.errors import check_count, check_number, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.angles import role_of, says_radians
from xletkf.core.geometry.corners import Corners
from xletkf.core.labels import match_name
from xletkf.core.times import as_numbers, elapsed
from xletkf.kernels import layout


def thin(
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    *,
    every: int = 1,
    window: Any = None,
    geometry: Geometries = None,
    member_dim: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Keep, of each variable's observations in each cell of its grid, the one nearest the centre.

    An observation belongs to the grid point, and the level, that weighs most in its interpolation.
    Rows that an analysis would leave out are kept as they are, so that it can report them.

    Args:
        ensemble: As for `analyze`, like `observations`, `geometry` and `member_dim`.
        every: Join this many cells along each horizontal dimension.
        window: By default, different times stay apart. A duration such as `"6h"`, or a number for
            times that are numbers, joins those in each interval that ends on a multiple of it;
            `"all"` joins all.
        **options: The `mask`, `grid`, `derived` and `log_pressure` of `analyze`.

    Returns:
        The rows that are left, in their order. `attrs["dropped_thinned"]` counts the others.

    Examples:
        >>> import pandas as pd, xarray as xr, xletkf as xl
        >>> ensemble = xr.DataArray([[0.0] * 6, [2.0] * 6], dims=("member", "site"))
        >>> table = pd.DataFrame({"site": [0.7, 1.1, 3.0], "value": [1.0, 2.0, 3.0]})
        >>> xl.thin(ensemble, xl.observations(table, error_std=1)).site.values
        array([1.1, 3. ])
    """
    fields = Fields.of(ensemble, member_dim)
    return _cells(fields, observations, every, window, geometry, options).kept(observations)


def superob(
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    *,
    correlation: float = 0.0,
    every: int = 1,
    window: Any = None,
    geometry: Geometries = None,
    member_dim: str | None = None,
    **options: Any,
) -> xr.Dataset:
    """Average each variable's observations in each cell of its grid.

    Values, positions and times are weighted by `w`, which is proportional to the inverse error
    variance and adds up to 1. With errors `s`, the mean has the error variance
    `(1 - correlation) * sum((w * s)**2) + correlation * sum(w * s)**2`.

    Args:
        ensemble: As for `thin`, like the other arguments.
        correlation: Between the errors in one cell, from 0 to 1. It keeps the error of a mean of
            many from vanishing.

    Returns:
        The rows of `thin`, with those means and with the number of observations as `count`.

    Examples:
        >>> import pandas as pd, xarray as xr, xletkf as xl
        >>> ensemble = xr.DataArray([[0.0] * 6, [2.0] * 6], dims=("member", "site"))
        >>> table = pd.DataFrame({"site": [0.7, 1.1, 3.0], "value": [1.0, 2.0, 3.0]})
        >>> means = xl.superob(ensemble, xl.observations(table, error_std=1))
        >>> means.site.values, means.value.values, means.error_variance.values
        (array([0.9, 3. ]), array([1.5, 3. ]), array([0.5, 1. ]))
    """
    check_number("correlation", correlation, minimum=0, maximum=1)
    fields = Fields.of(ensemble, member_dim)
    cells = _cells(fields, observations, every, window, geometry, options)
    observed, count = cells.network.observed, np.bincount(cells.of_row)
    precision = np.where(count[cells.of_row] > 1, 1 / observed.variance, 1.0)
    weight = precision / cells.total(precision)[cells.of_row]
    share = weight * np.sqrt(observed.variance)
    variance = (1 - correlation) * cells.total(share**2) + correlation * cells.total(share) ** 2
    means = {
        "value": cells.mean(observed.value, weight, cells.network.periods[observed.kind]),
        "error_variance": np.where(count > 1, variance, observed.variance[cells.chosen]),
    }
    for name, period in _positions(observations, cells.network).items():
        means[str(name)] = cells.mean(observations[name].values, weight, period)
    result = cells.kept(observations)
    for name, values in means.items():
        result[name] = result.variables[name].to_base_variable().copy(data=values)
    return result.assign_coords(count=("obs", count))


@dataclass(frozen=True, eq=False)
class _Cells:
    network: Network
    of_row: np.ndarray  # [row], its cell
    chosen: np.ndarray  # [cell], its most central row; rising

    def kept(self, observations: xr.Dataset) -> xr.Dataset:
        dropped = observations.attrs.get("dropped_thinned", 0) + len(self.of_row) - len(self.chosen)
        return observations.isel(obs=self.chosen).assign_attrs(dropped_thinned=dropped)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_row, values, len(self.chosen))

    def mean(self, values: np.ndarray, weight: np.ndarray, period: Any) -> np.ndarray:
        """Around the chosen row's value, so that 359 and 1 degrees give 0, and one row itself."""
        centre = values[self.chosen]
        if values.dtype.kind == "O":  # The dates of a model's calendar.
            return centre
        offset = elapsed(values, centre[self.of_row])
        offset -= period * np.round(offset / np.where(period, period, 1))
        known = ~np.isnan(offset)
        with np.errstate(invalid="ignore"):
            shift = self.total(np.where(known, weight * offset, 0)) / self.total(weight * known)
        if values.dtype.kind in "Mm":
            return centre + (np.nan_to_num(shift) * 1e6).astype("timedelta64[us]")
        return centre + np.nan_to_num(shift) if np.nan_to_num(shift).any() else centre


def _cells(
    fields: Fields,
    observations: xr.Dataset,
    every: int,
    window: Any,
    geometry: Geometries,
    options: dict[str, Any],
) -> _Cells:
    check_count("every", every, minimum=1)
    # Only the places matter here. An analysis will look at the units, or convert them.
    placed = observations.drop_vars("units", errors="ignore").copy()
    if "value" in placed.variables:
        placed["value"].attrs.pop("units", None)
    method = {name: LETKF() for name in fields.real_names[:1]}
    network = Problem(fields, placed, method, geometry=geometry, **options).network
    observed = network.observed
    rows = np.arange(len(observed.value))
    cell, distance = -1 - rows, np.zeros(len(rows))
    # Of a vector's two components, the first decides.
    for interpolator in reversed(network.interpolators):
        cell[interpolator.rows], distance[interpolator.rows] = _nearest(
            interpolator, network, every
        )
    cell = np.where(observed.status == layout.USED, cell, -1 - rows)
    keys = {"cell": cell, "kind": observed.kind}
    for name in {"units", "channel"} & set(map(str, observations.variables)):
        keys[name] = np.broadcast_to(observations[name].values, rows.shape)
    for label in vertical_labels(observations):  # A pressure and a height have no mean.
        keys[f"has {label}"] = np.broadcast_to(observations[label].notnull().values, rows.shape)
    table = pd.DataFrame(keys).assign(time=_intervals(observations, window))
    of_row = table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
    if window is None and table["time"].nunique() > max(len(rows) / 2, 20):
        warn(
            "Most observations have a time of their own, and different times stay apart. Give "
            "window= to join them, such as '1h' or 'all'."
        )
    order = np.lexsort((observed.variance, distance, of_row))
    chosen = order[np.diff(of_row[order], prepend=-1) > 0]
    return _Cells(network, np.argsort(np.argsort(chosen))[of_row], np.sort(chosen))


def _nearest(
    interpolator: Interpolator, network: Network, every: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell as one number, and a measure of its distance from the centre."""
    weight, grid = interpolator.corners.weight, network.plan.grids.get(interpolator.name)
    rows, heaviest = np.arange(len(weight)), weight.argmax(axis=1)
    index = {dim: each[rows, heaviest] for dim, each in interpolator.corners.index.items()}
    distance = 1 - weight[rows, heaviest]
    if interpolator.column is not None and len(rows):
        index[interpolator.column.dim] = _nearest_level(interpolator, index, network.plan.fields)
    if every > 1 and grid is not None:
        if len(grid.sizes) < len(grid.coordinates):
            raise ValueError(
                f"The points of {interpolator.name!r} are not in rows and columns, so every= "
                "cannot join "
                "them. Pass an ensemble on a coarser grid instead."
            )
        for dim in grid.sizes:
            index[dim], within = np.divmod(index[dim], every)
            distance += (within - (every - 1) / 2) ** 2
    cell = np.zeros(len(rows), np.int64)
    for dim in sorted(index, key=str):
        cell = cell * network.plan.fields.dataset.sizes[dim] + index[dim]
    return cell, distance


def _nearest_level(
    interpolator: Interpolator, index: dict[Hashable, np.ndarray], fields: Fields
) -> np.ndarray:
    """Where levels follow the terrain, they are those of the first member at the nearest point."""
    assert interpolator.column is not None
    heights = interpolator.lay_out(interpolator.fields[2](fields.dataset), fields.member_dim)[
        :1
    ].load()
    point = Corners(
        {d: each[:, None] for d, each in index.items()}, interpolator.corners.weight[:, :1]
    )
    interpolator, levels = replace(interpolator, corners=point), []
    for part in interpolator.parts(1, heights.shape[1]):
        own = interpolator[part]
        gap = np.abs(own.pick(heights)[0, :, :, 0] - own.column.targets)  # type: ignore[union-attr]
        levels.append(np.nan_to_num(gap, nan=np.inf).argmin(axis=0))
    return np.concatenate(levels)


def _intervals(observations: xr.Dataset, window: Any) -> np.ndarray | int:
    if "time" not in observations.variables or (isinstance(window, str) and window == "all"):
        return 0
    times = np.broadcast_to(observations["time"].values, observations.sizes["obs"])
    if window is None:
        return pd.factorize(times)[0]
    if times.dtype.kind not in "fiu":
        if isinstance(window, float | int):
            raise ValueError(f"window must be a duration such as '6h' for dates, not {window}.")
        window = pd.Timedelta(window).total_seconds()
    check_number("window", window, positive=True)
    # An analysis takes the observations up to and including its time.
    return np.ceil((as_numbers(times) / window).round(9))


def _positions(observations: xr.Dataset, network: Network) -> dict[Hashable, float]:
    """The coordinates that say where and when, each with its period or 0."""
    columns = {n: each for n, each in observations.coords.variables.items() if each.ndim}
    dataset = network.plan.fields.dataset
    shared = [match_name(name, columns) for name in [*dataset.dims, *dataset.coords]]
    periods = dict.fromkeys([*shared, *vertical_labels(observations)], 0.0)
    for grid in filter(None, network.plan.grids.values()):
        for axis, period in zip(range(len(grid.coordinates)), grid.periods, strict=False):
            periods |= {match_name(n, columns): period for n in grid.geometry._spellings(axis)}
    for name, each in columns.items():
        if role := role_of(name, each):
            periods[name] = (role == "longitude") * (2 * np.pi if says_radians(each) else 360.0)
    numeric = {n: p for n, p in periods.items() if n in columns and columns[n].dtype.kind in "fiu"}
    return numeric | ({"time": 0.0} if "time" in columns else {})
