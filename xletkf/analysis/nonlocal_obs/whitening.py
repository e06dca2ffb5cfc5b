"""Turn observations with correlated errors into as many with independent ones.

The scaled innovations and predictions are multiplied by W, with W'W the inverse of the errors'
correlation. W is the symmetric root, which changes each observation least, so that it keeps its
place for the localization. Independent observations are valid in any local selection.
"""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.nonlocal_obs.errors import CorrelatedErrors
from xletkf.analysis.table import column
from xletkf.core.errors import check_number, suggest, warn
from xletkf.core.geometry import Grid
from xletkf.core.geometry.trees import periodic_tree
from xletkf.core.labels import in_order_of, places_along
from xletkf.core.times import as_numbers, as_times
from xletkf.kernels.layout import Batch

# A larger set of correlated observations takes a triangular root, which is far cheaper.
_LARGEST_SYMMETRIC, _LARGEST_MATRIX = 2000, 15_000
_NEIGHBOURS = 40
_SINGULAR = 1e-10

Root = Callable[[np.ndarray], np.ndarray]


def _singular(remedy: str) -> ValueError:
    return ValueError(f"The covariance of the errors is not positive definite. {remedy}")


def _symmetric_root(correlation: np.ndarray, remedy: str) -> Root:
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < _SINGULAR:
        raise _singular(remedy)
    return ((vectors / np.sqrt(values)) @ vectors.T).dot


class Whitener:
    """Errors that are independent between sets of observations."""

    def __init__(self, sets: np.ndarray) -> None:
        self.sets, self._sizes = sets, np.bincount(sets)
        self._used, self._warned = np.zeros(0, int), False
        self._roots: list[tuple[np.ndarray, Root]] = []

    def root(self, rows: np.ndarray) -> Root:
        """W for some observations of one set."""
        raise NotImplementedError

    def whiten(self, batch: Batch, begin: int, end: int) -> None:
        """Change the batch of observations `begin` to `end` in place."""
        sets, counts = np.unique(self.sets[begin:end], return_counts=True)
        if (counts < self._sizes[sets]).any() and not self._warned:
            self._warned = True
            warn(
                "Some errors are correlated between observations of different analyses, which "
                "treat them as independent. Pass times= for longer windows, or use calibrate."
            )
        used = begin + np.flatnonzero(batch.kind[: end - begin] >= 0)
        if not np.array_equal(used, self._used):
            ordered = used[np.argsort(self.sets[used], kind="stable")]
            parts = np.split(ordered, np.flatnonzero(np.diff(self.sets[ordered])) + 1)
            self._roots = [(rows, self.root(rows)) for rows in parts if len(rows) > 1]
            self._used = used
        for rows, root in self._roots:
            at = rows - begin
            both = root(np.column_stack([batch.anomalies[at], batch.innovation[at]]))
            batch.anomalies[at], batch.innovation[at] = both[:, :-1], both[:, -1]
            batch.power[at] = np.square(both[:, :-1]).sum(axis=1)


def aligned(given: Any, observations: xr.Dataset, order: np.ndarray | None) -> Any:
    """A labelled covariance in the observations' order. One axis may lack labels."""
    if isinstance(given, list | tuple) and given:
        if not all(isinstance(block, pd.DataFrame) for block in given):
            return given
        from scipy.linalg import block_diag

        rows, columns = (given[0].axes[n].append([b.axes[n] for b in given[1:]]) for n in (0, 1))
        given = pd.DataFrame(block_diag(*given), rows, columns)
    if not isinstance(given, xr.DataArray | pd.DataFrame) or given.ndim != 2:
        return given
    matrix = given.data if isinstance(given, xr.DataArray) else given.to_numpy(float)
    places, what = np.arange(len(matrix)), "the covariance"
    if matrix.shape != (observations.sizes["obs"],) * 2:
        return matrix
    if order is not None:  # as the user gave them
        observations = observations.isel(obs=np.argsort(order))
    if isinstance(given, pd.DataFrame):
        axes: list[Any] = [pd.Series(places, index) for index in given.axes]
    else:
        axes = [places_along(given, dim) for dim in given.dims]
    rows, columns = (in_order_of(each, {"obs": observations}, what).astype(int) for each in axes)
    if (rows == places).all() and (columns == places).all():
        return matrix
    if isinstance(given, xr.DataArray):
        rows, columns = (rows if axes[0].coords else columns), (columns if axes[1].coords else rows)
    return matrix[rows][:, columns]


class FromMatrix(Whitener):
    """A given covariance."""

    _REMEDY = "It must be the whole of it: add the independent errors to its diagonal."

    def __init__(self, given: Any, count: int, order: np.ndarray | None) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        given = given.data if isinstance(given, xr.DataArray) else given
        if isinstance(given, list | tuple) and given and np.ndim(given[0]) == 2:
            given = sparse.block_diag([np.asarray(each) for each in given])
        elif hasattr(given, "to_scipy_sparse"):
            given = given.to_scipy_sparse()
        elif not sparse.issparse(given):
            given = np.asarray(given, float)
        if given.shape != (count, count):
            raise ValueError(
                f"The covariance has the shape {given.shape}, but there are {count} observations. "
                "Those without a value are dropped when they are built."
            )
        matrix = sparse.csr_array(given, dtype=float, copy=True)
        matrix = matrix if order is None else matrix[order][:, order]
        matrix.eliminate_zeros()
        self.variance = matrix.diagonal()
        if not np.isfinite(matrix.data).all() or (self.variance <= 0).any():
            raise ValueError("The covariance must be finite, with a positive diagonal.")
        scaling = sparse.diags_array(self.variance**-0.5)
        self.correlation = (scaling @ matrix @ scaling).tocsr()
        if np.abs((self.correlation - self.correlation.T).data).max(initial=0) > 1e-6:
            raise ValueError("The covariance must be symmetric.")
        super().__init__(connected_components(matrix, directed=False)[1])
        if self._sizes.max(initial=0) > _LARGEST_MATRIX:
            raise ValueError(
                f"The covariance ties {self._sizes.max()} observations together, and the limit is "
                f"{_LARGEST_MATRIX}. Split it into blocks, or give a length_scale or time_scale."
            )

    def root(self, rows: np.ndarray) -> Root:
        from scipy.linalg import cholesky, solve_triangular

        correlation = self.correlation[rows][:, rows].toarray()
        if len(rows) <= _LARGEST_SYMMETRIC:
            return _symmetric_root(correlation, self._REMEDY)
        try:
            lower = cholesky(correlation, lower=True, overwrite_a=True)
        except np.linalg.LinAlgError:
            raise _singular(self._REMEDY) from None
        if lower.diagonal().min() ** 2 < _SINGULAR:
            raise _singular(self._REMEDY)
        return functools.partial(solve_triangular, lower, lower=True)


def _without_share(correlation: float, values: np.ndarray) -> np.ndarray:
    own, mean = 1 - correlation, values.mean(axis=0)
    return (values - mean) / own**0.5 + mean / (own + correlation * len(values)) ** 0.5


class FromBlocks(Whitener):
    """One correlation within each set, whose root has a closed form."""

    def __init__(self, sets: np.ndarray, correlation: float) -> None:
        super().__init__(sets)
        self.correlation = correlation

    def root(self, rows: np.ndarray) -> Root:
        return functools.partial(_without_share, self.correlation)


@dataclass(frozen=True, eq=False)
class Scaled:
    """The observations' places and times, in units of their scales."""

    points: np.ndarray  # [obs, axis]: three of space, and time
    periods: np.ndarray  # [axis]
    sphere_radius: float

    def distance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """That in space plus that in time, between observations whose numbers broadcast."""
        squared: Any = 0.0
        for along, period in zip(self.points.T[:-1], self.periods, strict=False):
            gap = along[first] - along[second]
            squared = squared + (gap - period * np.rint(gap / period) if period else gap) ** 2
        space, diameter = np.sqrt(squared), 2 * self.sphere_radius
        if diameter:
            space = diameter * np.arcsin(np.minimum(space / diameter, 1))
        return space + np.abs(self.points[first, -1] - self.points[second, -1])


class FromScales(Whitener):
    """A correlation that falls exponentially with distance."""

    _REMEDY = "If observations share a place and a time, give a correlation below 1."

    def __init__(self, sets: np.ndarray, scaled: Scaled, correlation: float) -> None:
        unplaced = np.isnan(scaled.points).any(axis=1)
        super().__init__(np.where(unplaced, sets.max(initial=0) + unplaced.cumsum(), sets))
        self._scaled, self.correlation = scaled, correlation

    def _among(self, rows: np.ndarray) -> np.ndarray:
        first, second = rows[..., :, None], rows[..., None, :]
        shared = self.correlation * np.exp(-self._scaled.distance(first, second))
        return np.where(first == second, 1.0, shared)

    def root(self, rows: np.ndarray) -> Root:
        if len(rows) <= _LARGEST_SYMMETRIC:
            return _symmetric_root(self._among(rows), self._REMEDY)
        return self._sparse_root(rows).dot

    def _sparse_root(self, rows: np.ndarray) -> Any:
        """Vecchia's approximation: each error less what its nearest forerunners tell of it."""
        from scipy import sparse

        count, first = len(rows), 2 * _NEIGHBOURS
        order = np.random.default_rng(0).permutation(count)
        points = self._scaled.points[rows[order]]
        head = _symmetric_root(self._among(rows[order[:first]]), self._REMEDY)(np.eye(first))
        columns, entries = [np.tile(np.arange(first), (first, 1))], [head]
        while first < count:
            last = min(first + min(first // 8, 1024), count)
            near = self._forerunners(points, first, last)
            columns.append(np.column_stack([near, np.arange(first, last)]))
            try:
                solved = np.linalg.inv(self._among(rows[order[columns[-1]]]))[:, -1]
            except np.linalg.LinAlgError:
                raise _singular(self._REMEDY) from None
            if not ((solved[:, -1] > 0) & (solved[:, -1] < 1 / _SINGULAR)).all():
                raise _singular(self._REMEDY)
            entries.append(solved / np.sqrt(solved[:, -1:]))
            first = last
        own = np.repeat(order, np.concatenate([[each.shape[1]] * len(each) for each in columns]))
        others, values = (np.concatenate([a.ravel() for a in each]) for each in (columns, entries))
        return sparse.csr_array((values, (own, order[others])), (count, count))

    def _forerunners(self, points: np.ndarray, first: int, last: int) -> np.ndarray:
        """For each of the points `first` to `last`, the nearest that come before it."""
        tree, own = (
            periodic_tree(points[:last], tuple(self._scaled.periods)),
            np.arange(first, last),
        )
        for asked in (2 * _NEIGHBOURS, last):
            near = tree.query(points[own], min(asked, last))[1]
            earlier = near < own[:, None]
            if earlier.sum(axis=1).min() >= _NEIGHBOURS:
                break
        return np.take_along_axis(near, np.argsort(~earlier, kind="stable")[:, :_NEIGHBOURS], 1)


def described_by(
    errors: CorrelatedErrors, observations: xr.Dataset, positions: np.ndarray, grid: Grid | None
) -> Whitener:
    """From blocks and scales. `positions[obs, axis]` are in the grid's embedding, or NaN."""
    for name in set(errors.blocks) - set(observations.variables):
        raise ValueError(
            f"The observations have no column {name!r} to form blocks by. "
            + suggest(name, observations.variables)
        )
    implied = ["variable", *(["time"] if errors.time_scale is None else [])]
    labels = [
        column(observations, n) for n in errors.blocks or implied if n in observations.variables
    ]
    if not errors.blocks and errors.length_scale is None:
        labels += list(np.nan_to_num(positions.T, nan=np.inf))
    sets = _sets(labels, observations.sizes["obs"])
    if not errors.has_scales:
        return FromBlocks(sets, errors.correlation)
    points, periods, radius = np.zeros((len(sets), 4)), np.zeros(4), 0.0
    if (length := errors.length_scale) is not None:
        if grid is None or (positions.size and np.isnan(positions).any(axis=1).all()):
            raise ValueError(
                "A length_scale of the errors needs observations with positions, and a geometry."
            )
        points[:, :3], periods[:3] = positions / length, np.divide(grid.periods, length)
        radius = grid.geometry._sphere_radius / length
    if errors.time_scale is not None:
        points[:, 3] = _scaled_times(observations, errors.time_scale)
    return FromScales(sets, Scaled(points, periods, radius), errors.correlation)


def _sets(labels: list[np.ndarray], count: int) -> np.ndarray:
    """A number for each combination of labels. An observation that lacks one is by itself."""
    codes = np.column_stack([np.zeros(count, int), *(pd.factorize(each)[0] for each in labels)])
    codes[:, 0] = np.where((codes < 0).any(axis=1), np.arange(count), -1)
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def _scaled_times(observations: xr.Dataset, scale: Any) -> np.ndarray:
    if "time" not in observations.variables:
        raise ValueError("A time_scale of the errors needs observations with a 'time'.")
    times = as_times(column(observations, "time"))
    if times.dtype.kind not in "iuf":
        if isinstance(scale, numbers.Real) and not isinstance(scale, np.timedelta64):
            raise ValueError(f"The times are dates, so time_scale needs a unit, as '{scale}h'.")
        scale = pd.Timedelta(scale).total_seconds()
    check_number("time_scale", scale, positive=True)
    known, scaled = ~pd.isnull(times), np.full(len(times), np.nan)
    scaled[known] = as_numbers(times[known]) / scale
    return scaled
