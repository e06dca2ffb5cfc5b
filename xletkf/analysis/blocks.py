"""One variable's region, from which pieces are taken and into which their analyses are put."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds, narrow, wrapped
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.tiles import noise_identity
from xletkf.core.quantities import unwrapped
from xletkf.kernels.copying import Offsets, gather, scatter
from xletkf.kernels.layout import Ensemble


class _Columns:
    """An array along members, rows and points, whose last `point_dims` axes are the points'."""

    def __init__(self, array: np.ndarray, point_dims: int) -> None:
        self.array, self._flat = array, None
        self._leading = array.shape[: array.ndim - point_dims]
        steps = [stride // array.itemsize for stride in array.strides]
        is_plain = array.dtype in (np.float32, np.float64) and array.flags.aligned
        if is_plain and array.size and min(steps) >= 0 and point_dims:
            length = 1 + int(np.dot(np.subtract(array.shape, 1), steps))
            self._flat = np.lib.stride_tricks.as_strided(array, [length], [array.itemsize])
            along = [np.arange(size) * step for size, step in zip(array.shape, steps, strict=True)]
            self._members, self._points = along[0], along[-point_dims:]
            self._rows = np.ravel(sum(np.ix_(*along[1:-point_dims])))

    def _offsets(self, at: tuple) -> Offsets:
        return self._members, self._rows, np.sum([*map(np.take, self._points, at[1:])], axis=0)

    def read(self, at: tuple, values: np.ndarray, span: slice) -> None:
        if self._flat is None:
            picked = self.array[at]
            values[:, span].reshape(picked.shape)[...] = picked
        else:
            gather(self._flat, self._offsets(at), values, span.start)

    def write(self, at: tuple, values: np.ndarray, span: slice) -> None:
        if self._flat is None:
            self.array[at] = values[:, span].reshape(*self._leading, -1)
        else:
            scatter(self._flat, self._offsets(at), values, span.start)


class Block:
    """A piece is given by an index `at` of its points, along the dimensions in `sizes`.

    Attributes:
        analysis: Laid out as the variable is, and filled piece by piece.
    """

    def __init__(
        self,
        plan: Plan,
        name: Hashable,
        variable: xr.Variable,
        sizes: Mapping[Hashable, int],
        region: Mapping[Hashable, slice],
        adaptive: xr.Variable | None,
    ) -> None:
        self.name, self._plan, self._region = name, plan, region
        self._adjustment, member_dim = plan.adjustment(name), plan.fields.member_dim
        dims = (*(d for d in variable.dims if d != member_dim and d not in sizes), *sizes)
        self._sizes = {dim: variable.sizes[dim] for dim in dims}
        self.analysis = np.empty_like(variable.values)
        axes = variable.get_axis_num((member_dim, *dims))
        self._source, self._target = (
            _Columns(each.transpose(axes), len(sizes)) for each in (variable.values, self.analysis)
        )
        self._row_shape = [size for dim, size in self._sizes.items() if dim not in sizes]
        self.rows = math.prod(self._row_shape)
        self._adaptive = None if adaptive is None else adaptive.transpose(*dims).values
        frozen = plan.frozen(name)
        if frozen is not None:
            frozen = frozen.isel(region, missing_dims="ignore").set_dims(self._sizes)
        self._frozen = None if frozen is None else frozen.values

    def take(self, at: tuple, ensemble: Ensemble, span: slice) -> QualityControl:
        """Fill some columns."""
        adjustment, part = self._adjustment, ensemble.values[:, span]
        self._source.read(at, ensemble.values, span)
        if self._frozen is not None:
            ensemble.frozen[span] = self._frozen[at].ravel()
        quality = QualityControl.of(self.name, part, adjustment, ensemble.frozen[span])
        if adjustment["period"]:
            part[...] = unwrapped(part, adjustment["period"])
        if self._adaptive is not None:
            ensemble.adaptive[span] = self._adaptive[at].ravel()
        if adjustment["noise"]:
            ensemble.identity[span] = self._identities(at)
        return quality

    def put(self, at: tuple, ensemble: Ensemble, span: slice) -> None:
        """Store the columns' analysis."""
        adjustment, part = self._adjustment, ensemble.values[:, span]
        if adjustment["period"]:
            before = self._source.array[at].reshape(part.shape).astype(float)
            changed = np.abs(part - unwrapped(before, adjustment["period"])).max(axis=0) > 0
            part[...] = np.where(changed, wrapped(part, adjustment), before)
        elif adjustment["confined"]:  # also where the background was just outside
            kept = ensemble.frozen[span] | np.isnan(part).any(axis=0)
            part[...] = np.where(kept, part, part.clip(adjustment["lower"], adjustment["upper"]))
        if has_bounds(adjustment):
            part[...] = narrow(part, self.analysis.dtype, adjustment)
        self._target.write(at, ensemble.values, span)
        if self._adaptive is not None:
            self._adaptive[at] = ensemble.adaptive[span].reshape(*self._row_shape, -1)

    def _identities(self, at: tuple) -> np.ndarray:
        shape, region = tuple(self._sizes.values()), self._region
        axes: Any = np.indices(shape, sparse=True)
        index = {
            dim: np.broadcast_to(axis + (region[dim].start if region else 0), shape)[at]
            for dim, axis in zip(self._sizes, axes, strict=True)
        }
        return np.ravel(noise_identity(self.name, self._plan.fields.sizes_of(self.name), index))
