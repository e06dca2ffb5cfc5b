"""One variable's region, from which pieces are taken and into which their analyses are put."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.census import Census
from xletkf.analysis.plan import Plan
from xletkf.analysis.tiles import noise_identity
from xletkf.analysis.treating import narrow, wrapped
from xletkf.kernels.layout import Ensemble
from xletkf.quantities import unwrapped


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
        self._treatment, member_dim = plan.treatment(name), plan.fields.member_dim
        dims = (*(d for d in variable.dims if d != member_dim and d not in sizes), *sizes)
        self._sizes = {dim: variable.sizes[dim] for dim in dims}
        self.analysis, axes = (
            np.empty_like(variable.values),
            variable.get_axis_num((member_dim, *dims)),
        )
        self._source, self._target = variable.values.transpose(axes), self.analysis.transpose(axes)
        self._row_shape = [size for dim, size in self._sizes.items() if dim not in sizes]
        self.rows = math.prod(self._row_shape)
        self._adaptive = None if adaptive is None else adaptive.transpose(*dims).values
        frozen = plan.frozen(name)
        if frozen is not None:
            frozen = frozen.isel(region, missing_dims="ignore").set_dims(self._sizes)
        self._frozen = None if frozen is None else frozen.values

    def take(self, at: tuple, ensemble: Ensemble, span: slice) -> Census:
        """Fill some columns."""
        treatment, part, picked = self._treatment, ensemble.values[:, span], self._source[at]
        part.reshape(picked.shape)[...] = picked
        if self._frozen is not None:
            ensemble.frozen[span] = self._frozen[at].ravel()
        census = Census.of(self.name, part, treatment, ensemble.frozen[span])
        if treatment["period"]:
            part[...] = unwrapped(part, treatment["period"])
        if self._adaptive is not None:
            ensemble.adaptive[span] = self._adaptive[at].ravel()
        if treatment["noise"]:
            ensemble.identity[span] = self._identities(at)
        return census

    def put(self, at: tuple, ensemble: Ensemble, span: slice) -> None:
        """Store the columns' analysis."""
        treatment, part = self._treatment, ensemble.values[:, span]
        if treatment["period"]:
            before = self._source[at].reshape(part.shape).astype(float)
            changed = np.abs(part - unwrapped(before, treatment["period"])).max(axis=0) > 0
            part = np.where(changed, wrapped(part, treatment), before)
        elif treatment["confined"]:  # also where the background was just outside
            kept = ensemble.frozen[span] | np.isnan(part).any(axis=0)
            part = np.where(kept, part, part.clip(treatment["lower"], treatment["upper"]))
        shape = (len(part), *self._row_shape, -1)
        self._target[at] = narrow(part, self.analysis.dtype, treatment).reshape(shape)
        if self._adaptive is not None:
            self._adaptive[at] = ensemble.adaptive[span].reshape(shape[1:])

    def _identities(self, at: tuple) -> np.ndarray:
        shape, region = tuple(self._sizes.values()), self._region
        axes: Any = np.indices(shape, sparse=True)
        index = {
            dim: np.broadcast_to(axis + (region[dim].start if region else 0), shape)[at]
            for dim, axis in zip(self._sizes, axes, strict=True)
        }
        return np.ravel(noise_identity(self.name, self._plan.fields.sizes_of(self.name), index))
