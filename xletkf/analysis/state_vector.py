"""A labelled ensemble as the kernels' one matrix, `values[member, column]`, and back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import (
    bounds_table,
    has_bounds,
    is_mapped,
    mix_members,
    narrow,
    wrapped,
)
from xletkf.analysis.network import Network
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import InflationAndBounds, QualityControl, is_invalid
from xletkf.analysis.tiles import make_tiles, noise_identity
from xletkf.core.quantities import unwrapped
from xletkf.kernels.arranging import Offsets, gather, scatter
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import SITE_SIZE, Ensemble, Tiles, new_ensemble

Region = Mapping[Hashable, slice]
Variables = Mapping[Hashable, xr.Variable]


class StateVector:
    """Where some variables lie in the matrix: all of their grid, a region, or some of its points.

    Args:
        plan: Of the whole ensemble.
        names: The variables.
        region: The stretch of each dimension that the arrays to be read cover, if not all.
        points: For a piece of the region, its points' indices along the dimensions that place
            them. A variable's columns are then `[row, point]`, and else in its own order.

    Attributes:
        sizes: The shape of one member of each variable, in the region.
        spans: Each variable's columns.
        frozen: For each column, whether it keeps every bit. `check` adds the invalid ones.
    """

    def __init__(
        self,
        plan: Plan,
        names: Iterable[Hashable],
        region: Region | None = None,
        points: Mapping[Hashable, np.ndarray] | None = None,
    ) -> None:
        self.plan, self.region, self.points = plan, region or {}, points or {}
        self.sizes: dict[Hashable, dict[Hashable, int]] = {}
        self.spans: dict[Hashable, slice] = {}
        self.dtypes: dict[Hashable, np.dtype] = {}
        self._shapes: dict[Hashable, tuple[int, ...]] = {}
        self._at: Any = (..., *self.points.values())
        self.count = 0
        for name in names:
            sizes = self.sizes[name] = {
                dim: len(range(size)[self.region.get(dim, slice(None))])
                for dim, size in plan.fields.sizes_of(name).items()
            }
            rows = [size for dim, size in sizes.items() if dim not in self.points]
            shape = self._shapes[name] = (*rows, *map(len, self._at[1:2]))
            self.spans[name] = slice(self.count, self.count + math.prod(shape))
            self.count = self.spans[name].stop
            self.dtypes[name] = plan.fields.dataset.variables[name].dtype
        # An odd number of cache lines keeps the members of a piece out of each other's cache sets.
        self.width = (self.count // WIDTH + 1 | 1) * WIDTH if self.points else self.count
        self.frozen = np.zeros(self.width, bool)
        for name, span in self.spans.items():
            if (frozen := plan.frozen(name)) is not None:
                self.frozen[span] = self.columns_of(name, frozen)
        self._sides = {
            name: {
                side: self.columns_of(name, plan.side(name, side)) for side in ("lower", "upper")
            }
            for name in self.spans
            if np.ndim(plan.adjustment(name)["lower"])
        }
        self.bounds = np.zeros((self.width if self._sides else 0, 2))
        for name, span in self.spans.items() if self._sides else ():
            self.bounds[span] = bounds_table(self.adjustment(name), span.stop - span.start)

    def adjustment(self, name: Hashable) -> InflationAndBounds:
        """A variable's, with any points' own bounds in the order of its columns."""
        adjustment = self.plan.adjustment(name)
        return adjustment | self._sides[name] if name in self._sides else adjustment

    def part(self, matrix: np.ndarray, name: Hashable) -> np.ndarray:
        """A view of one variable in `matrix[..., column]`, with its own shape."""
        return matrix[..., self.spans[name]].reshape((*matrix.shape[:-1], *self._shapes[name]))

    def view(self, values: np.ndarray, name: Hashable, dims: tuple[Hashable, ...]) -> np.ndarray:
        """A view of one whole variable in `values[member, column]`, along `dims`."""
        ours = (self.plan.fields.member_dim, *self.sizes[name])
        part = self.part(values, name)
        return part if dims == ours else part.transpose([ours.index(dim) for dim in dims])

    def restored(self, values: np.ndarray, name: Hashable, dims: tuple[Hashable, ...]) -> Any:
        """A copy of that view, as the user has the variable."""
        adjustment, part = self.adjustment(name), self.view(values, name, dims).copy()
        if name in self._sides:
            sides = {
                side: self.view(self.bounds.T[[n]], name, dims)
                for n, side in enumerate(("lower", "upper"))
            }
            adjustment = adjustment | sides
        return narrow(wrapped(part, adjustment), self.dtypes[name], adjustment)

    def numbers(self, name: Hashable) -> xr.Variable:
        """The column of each element of a whole variable."""
        return xr.Variable(tuple(self.sizes[name]), self.part(np.arange(self.count), name))

    def columns_of(self, name: Hashable, field: xr.Variable) -> np.ndarray:
        """For each column of a variable, the value of a field that covers its whole grid."""
        if self.region:
            field = field.isel(self.region, missing_dims="ignore")
        return self._laid_out(name, field.set_dims(self.sizes[name]))[self._at].ravel()

    def _laid_out(self, name: Hashable, variable: xr.Variable) -> np.ndarray:
        """A view along any further dimension, such as the members, then rows, then points."""
        sizes = self.sizes[name]
        dims = [dim for dim in variable.dims if dim not in sizes]
        dims += [*(dim for dim in sizes if dim not in self.points), *self.points]
        return variable.values.transpose([variable.dims.index(dim) for dim in dims])

    def _strided(self, array: np.ndarray) -> tuple[np.ndarray, Offsets] | None:
        """A laid-out array as the copying kernels take it, if they can."""
        steps, placing = [stride // array.itemsize for stride in array.strides], len(self.points)
        is_plain = array.dtype in (np.float32, np.float64) and array.flags.aligned
        if not (placing and is_plain and array.size and min(steps) >= 0):
            return None
        length = 1 + int(np.dot(np.subtract(array.shape, 1), steps))
        flat = np.lib.stride_tricks.as_strided(array, [length], [array.itemsize])
        along = [
            np.arange(n) * step for n, step in zip(array.shape[:-placing], steps, strict=False)
        ]
        points: Any = sum(map(np.multiply, self.points.values(), steps[-placing:]))
        return flat, (along[0], np.ravel(sum(np.ix_(*along[1:]))), points)

    def gather(self, name: Hashable, variable: xr.Variable, values: np.ndarray, first: int) -> None:
        """Copy the members of a variable that covers the region to columns from `first` on."""
        array = self._laid_out(name, variable)
        if strided := self._strided(array):
            gather(*strided, values, first)
        else:
            self._columns(name, values, first)[...] = array[self._at]

    def scatter(
        self, name: Hashable, variable: xr.Variable, values: np.ndarray, first: int
    ) -> None:
        """The reverse of `gather`."""
        array = self._laid_out(name, variable)
        if strided := self._strided(array):
            scatter(*strided, values, first)
        else:
            array[self._at] = self._columns(name, values, first)

    def _columns(self, name: Hashable, values: np.ndarray, first: int) -> np.ndarray:
        shape = self._shapes[name]
        return values[:, first : first + math.prod(shape)].reshape(len(values), *shape)

    def take(self, name: Hashable, field: xr.Variable, columns: np.ndarray) -> None:
        """Copy a field without members, which covers the region, to a variable's columns."""
        self.part(columns, name)[...] = self._laid_out(name, field)[self._at]

    def put(self, name: Hashable, field: xr.Variable, columns: np.ndarray) -> None:
        """The reverse of `take`."""
        self._laid_out(name, field)[self._at] = self.part(columns, name)

    def read(self, variables: Variables, adaptive: Variables) -> Ensemble:
        """The matrix of some variables and of their adaptive factors, which cover the region."""
        ensemble = new_ensemble(self.plan.fields.members, self.width)
        ensemble = ensemble._replace(frozen=self.frozen, bounds=self.bounds)
        for name, span in self.spans.items():
            self.gather(name, variables[name], ensemble.values, span.start)
            if name in adaptive:
                self.take(name, adaptive[name], ensemble.adaptive)
            if self.adjustment(name)["noise"]:
                sizes = self.plan.fields.sizes_of(name)
                index = {
                    dim: self.columns_of(name, xr.Variable((dim,), np.arange(size)))
                    for dim, size in sizes.items()
                }
                ensemble.identity[span] = noise_identity(name, sizes, index)
        return ensemble

    def read_static(self, variables: Variables, values: np.ndarray) -> np.ndarray | None:
        """The matrix of the static members in the region, which is checked against `values`."""
        if self.plan.static is None:
            return None
        static = np.zeros((self.plan.static.fields.members, self.width))
        for name in self.spans.keys() & variables.keys():
            span, adjustment = self.spans[name], self.adjustment(name)
            self.gather(name, variables[name], static, span.start)
            part, unused = (
                static[:, span],
                self.frozen[span] | np.isnan(values[:, span]).any(axis=0),
            )
            least, most = part.min(axis=0), part.max(axis=0)
            lacking = ~np.isfinite(most - least) | is_invalid(part, least, most, adjustment)
            if (lacking & ~unused).any():
                raise ValueError(
                    f"The static states of {name!r} are missing, or hold a fill value, at points "
                    "where the ensemble has data. Fill them in, or pass mask=."
                )
            if is_mapped(adjustment):
                QualityControl.of(f"static {name}", part, adjustment, unused)
        self.unwrap(static)
        return static

    def write(
        self, ensemble: Ensemble, background: Variables, targets: Variables, adaptive: Variables
    ) -> None:
        """Store an analysis within its bounds or its turn. What did not change keeps its bits."""
        for name, span in self.spans.items():
            adjustment, part = self.adjustment(name), ensemble.values[:, span]
            if adjustment["period"]:
                before = np.empty(part.shape)
                self.gather(name, background[name], before, 0)
                changed = np.abs(part - unwrapped(before, adjustment["period"])).max(axis=0) > 0
                part[...] = np.where(changed, wrapped(part, adjustment), before)
            elif adjustment["confined"]:  # also where the background was just outside
                kept = ensemble.frozen[span] | np.isnan(part).any(axis=0)
                inside = part.clip(adjustment["lower"], adjustment["upper"])
                part[...] = np.where(kept, part, inside)
            if has_bounds(adjustment):
                part[...] = narrow(part, self.dtypes[name], adjustment)
            self.scatter(name, targets[name], ensemble.values, span.start)
            if name in adaptive:
                self.put(name, adaptive[name], ensemble.adaptive)

    def check(self, values: np.ndarray) -> dict[Hashable, QualityControl]:
        """What is notable in each variable, but for its land. Invalid columns become frozen."""
        return {
            name: QualityControl.of(name, values[:, span], self.adjustment(name), self.frozen[span])
            for name, span in self.spans.items()
        }

    def unwrap(self, values: np.ndarray) -> None:
        """Put each point's directions in one piece, so that they have a mean and a spread."""
        for name, span in self.spans.items():
            if period := self.adjustment(name)["period"]:
                together = unwrapped(values[:, span], period)
                kept = self.frozen[span] | np.isnan(together)
                values[:, span] = np.where(kept, values[:, span], together)

    def mix(self, values: np.ndarray, name: Hashable, mixing: float | np.ndarray) -> None:
        """Multiply a variable's anomalies by a number or a matrix, in place."""
        span, adjustment = self.spans[name], self.adjustment(name)
        values[:, span] = mix_members(values[:, span], mixing, adjustment, self.frozen[span])

    def tiles(self, network: Network) -> Tiles:
        """The kernels' tiles for whole variables, of all groups."""
        parts = []
        for index, group in enumerate(network.plan.groups):
            if group.sizes:
                points = math.prod(group.sizes.values())
                by_name = {
                    name: self.numbers(name).transpose(..., *group.sizes).values.reshape(-1, points)
                    for name in group.names
                }
                parts.append((index, group.sites(group.sizes, {}), by_name))
                continue
            for name in group.names:  # all points share one transform
                columns = self.numbers(name).values.reshape(1, -1)
                sites = np.broadcast_to(group.sites({}, {}), (SITE_SIZE, columns.size))
                parts.append((index, sites, {name: columns}))
        return make_tiles(network, parts)
