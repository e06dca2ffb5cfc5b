"""The unknowns as plain matrices without bounds, and the way back to the user's ensemble."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis import adjusting
from xletkf.analysis.ensemble import Fields, with_values
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.state_vector import StateVector
from xletkf.core.errors import warn
from xletkf.core.quantities import unwrapped

# For each unknown, `[member, column]`. A bounded one is held as its logarithm or logit.
Values = dict[Any, np.ndarray]


class Parameters:
    """The variables to which a plan gives a filter."""

    def __init__(self, plan: Plan) -> None:
        self.fields, self.names = plan.fields, list(plan.filters)
        self.free: dict[Hashable, np.ndarray] = {}  # [column], whether it may change
        self._adjustments = {}
        for name, chosen in plan.filters.items():
            given, state = self._given(name), StateVector(plan, [name])
            adjustment, frozen = state.adjustment(name), state.frozen
            found = QualityControl.of(name, given, adjustment | {"confined": 1.0}, frozen)
            found.report(name, self.fields.labels)
            self.free[name] = (given.min(axis=0) < given.max(axis=0)) & ~frozen
            adjustment = adjustment | {"confined": float(chosen.transform == "clip")}
            self._adjustments[name] = adjusting.at_columns(adjustment, self.free[name])

    def _given(self, name: Hashable) -> np.ndarray:
        variable = self.fields.dataset.variables[name].transpose(self.fields.member_dim, ...)
        return variable.values.reshape(self.fields.members, -1)

    def prior(self) -> Values:
        """It may share the user's memory, so nothing is ever changed in place."""
        return {name: self._unbounded(name) for name in self.names}

    def _unbounded(self, name: Hashable) -> np.ndarray:
        given, adjustment, free = self._given(name), self._adjustments[name], self.free[name]
        if not adjusting.is_mapped(adjustment):
            return unwrapped(given, adjustment["period"]) if adjustment["period"] else given
        values, lower, upper = (
            given[:, free].astype(float),
            adjustment["lower"],
            adjustment["upper"],
        )
        if not (inside := (values > lower) & (values < upper)).all():
            if not inside.any():
                raise ValueError(f"The prior of {name!r} has no value between its bounds.")
            warn(
                f"{(~inside).sum()} values in the prior of {name!r} lie on a bound, which they "
                "could never leave. They start from the nearest value inside."
            )
            if np.ndim(lower):
                gap = np.minimum(values - lower, upper - values)[inside].min()
                values = values.clip(lower + gap, upper - gap)
            else:
                values = values.clip(values[inside].min(), values[inside].max())
        whole = np.zeros(given.shape)
        whole[:, free] = adjusting.to_unbounded(values, adjustment, given[:, free])
        return whole

    def inflated(self, values: Values) -> Values:
        """With the filters' factors, which must act before the model runs."""
        factors = {name: self._adjustments[name]["factor"] for name in values}
        wider = {
            name: (mean := each.mean(axis=0)) + math.sqrt(factors[name]) * (each - mean)
            for name, each in values.items()
            if factors[name] != 1
        }
        return values | self.confined(wider, values)

    def confined(self, values: Values, before: Values) -> Values:
        """With those that are held as they are brought back within their bounds."""
        values = dict(values)
        for name in (name for name in values if self._adjustments[name]["confined"]):
            free, each = self.free[name], np.array(values[name])
            given = each[:, free], before[name][:, free], self._adjustments[name]
            each[:, free], values[name] = adjusting.confined(*given), each
        return values

    def variable(self, name: Hashable, values: np.ndarray) -> xr.Variable:
        """A view with the members first."""
        sizes = self.fields.sizes_of(name)
        shaped = values.reshape(len(values), *sizes.values())
        return xr.Variable((self.fields.member_dim, *sizes), shaped)

    def ensemble(self, values: Values, chosen: Fields) -> Fields:
        """The values in place of those of `chosen`. What may not change has the prior's bits."""
        variables = {}
        for name, each in values.items():
            like, free, given = chosen.dataset.variables[name], self.free[name], self._given(name)
            adjustment, columns = self._adjustments[name], slice(None) if free.all() else free
            part = adjusting.wrapped(each[:, columns], adjustment)
            if adjusting.is_mapped(adjustment):
                part = adjusting.to_bounded(part, adjustment, given[:, columns])
            elif adjustment["confined"]:
                part = part.clip(adjustment["lower"], adjustment["upper"])
            each = part = adjusting.narrow(part, like.dtype, adjustment)
            if not free.all():
                each = given[: len(part)].copy()
                each[:, free] = part
            variables[name] = with_values(
                like, self.variable(name, each).transpose(*like.dims).data
            )
        return replace(chosen, dataset=chosen.dataset.assign(variables))
