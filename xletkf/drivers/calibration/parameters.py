"""The unknowns as plain matrices without bounds, and the way back to the user's ensemble."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds, narrow, wrapped
from xletkf.analysis.ensemble import Fields, with_values
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import QualityControl
from xletkf.core.errors import warn
from xletkf.core.quantities import unwrapped
from xletkf.kernels.bounds import map_bounds

# For each unknown, `[member, column]`. A bounded one is held as its logarithm or logit.
Values = dict[Any, np.ndarray]

# What is left to do to such values in an analysis.
UNBOUNDED = {
    **{"lower": -np.inf, "upper": np.inf, "confined": 0.0, "period": 0.0, "factor": 1.0},
    **{"valid_least": -np.inf, "valid_most": np.inf},
}


class Parameters:
    """The variables to which a plan gives a filter."""

    def __init__(self, plan: Plan) -> None:
        self.fields, self.names, self._plan = plan.fields, list(plan.filters), plan
        self.free: dict[Hashable, np.ndarray] = {}  # [column], whether it may change
        for name in self.names:
            given, land = self._given(name), plan.frozen(name)
            frozen = np.zeros(given.shape[1], bool)
            if land is not None:
                frozen |= land.set_dims(self.fields.sizes_of(name)).values.ravel()
            adjustment = plan.adjustment(name) | {"confined": 1.0}
            QualityControl.of(name, given, adjustment, frozen).report(name)
            self.free[name] = (given.min(axis=0) < given.max(axis=0)) & ~frozen

    def _given(self, name: Hashable) -> np.ndarray:
        variable = self.fields.dataset.variables[name].transpose(self.fields.member_dim, ...)
        return variable.values.reshape(self.fields.members, -1)

    def prior(self) -> Values:
        """It may share the user's memory, so nothing is ever changed in place."""
        return {name: self._unbounded(name) for name in self.names}

    def _unbounded(self, name: Hashable) -> np.ndarray:
        given, adjustment, free = self._given(name), self._plan.adjustment(name), self.free[name]
        if not has_bounds(adjustment):
            return unwrapped(given, adjustment["period"]) if adjustment["period"] else given
        lower, upper = adjustment["lower"], adjustment["upper"]
        values = np.array(given[:, free], float, order="C")
        inside = (values > lower) & (values < upper)
        if not inside.all():
            if not inside.any():
                raise ValueError(f"The prior of {name!r} has no value between its bounds.")
            warn(
                f"{(~inside).sum()} values in the prior of {name!r} lie on a bound, which they "
                "could never leave. They start from the nearest value inside."
            )
            values = values.clip(values[inside].min(), values[inside].max())
        map_bounds(values, lower, upper, False)
        whole = np.zeros(given.shape)
        whole[:, free] = values
        return whole

    def inflated(self, values: Values) -> Values:
        """With the filters' factors, which must act before the model runs."""
        factors = {name: self._plan.adjustment(name)["factor"] for name in values}
        return values | {
            name: (mean := each.mean(axis=0)) + math.sqrt(factors[name]) * (each - mean)
            for name, each in values.items()
            if factors[name] != 1
        }

    def variable(self, name: Hashable, values: np.ndarray) -> xr.Variable:
        """A view with the members first."""
        sizes = self.fields.sizes_of(name)
        shaped = values.reshape(len(values), *sizes.values())
        return xr.Variable((self.fields.member_dim, *sizes), shaped)

    def ensemble(self, values: Values, chosen: Fields) -> Fields:
        """The values in place of those of `chosen`. What may not change has the prior's bits."""
        variables = {}
        for name, each in values.items():
            like, free = chosen.dataset.variables[name], self.free[name]
            adjustment = self._plan.adjustment(name)
            if has_bounds(adjustment):
                each = np.array(each, float, order="C")
                map_bounds(each, adjustment["lower"], adjustment["upper"], True)
            each = narrow(wrapped(each, adjustment), like.dtype, adjustment)
            if not free.all():
                each = np.where(free, each, self._given(name)[: len(each)])
            variables[name] = with_values(
                like, self.variable(name, each).transpose(*like.dims).data
            )
        return replace(chosen, dataset=chosen.dataset.assign(variables))
