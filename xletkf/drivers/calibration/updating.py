"""A calibration's update, on the engine's problem."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from xletkf.analysis.analyzing import refuse_drift
from xletkf.analysis.filters import LETKF, refuse_static
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.localization import GaspariCohn
from xletkf.analysis.network import Network
from xletkf.analysis.nonlocal_obs import ByCorrelation
from xletkf.analysis.operator.predict import comparable
from xletkf.analysis.pieces import update_variables
from xletkf.analysis.plan import make_plan
from xletkf.analysis.problem import Problem
from xletkf.core.errors import suggest, warn
from xletkf.drivers.calibration.parameters import Parameters, Values
from xletkf.kernels import layout

Filters = dict[Any, LETKF]

# What is left to do in an analysis of `Values`, which are unbounded and inflated already.
_PLAIN = {
    **{"lower": -np.inf, "upper": np.inf, "confined": 0.0, "chooses": 0.0},
    **{"period": 0.0, "factor": 1.0, "valid_least": -np.inf, "valid_most": np.inf},
}


def at_hand(*_: Any) -> None:
    """Stands for the operator: the predictions are those of the forward model."""


class Updater:
    """Compares predictions with the observations, and updates the parameters with them.

    Attributes:
        problem: With the members that are run.
        status: Of each observation. Screening changes it once, after the prior's run.
    """

    def __init__(self, problem: Problem, bounds: Any, members: int | None) -> None:
        self.chooses, domain = problem.method is None, problem.domain
        if self.chooses:
            # These stand for any choice: they find the positions, and leave out no observation.
            placed, names = ByCorrelation(placed=GaspariCohn(np.inf)), _unknowns(problem, LETKF())
            method = {n: LETKF(placed if domain.grid(n) else ByCorrelation()) for n in names}
            problem = problem.with_method(method)
        refuse_static(problem.method, "calibrate")
        plan = problem.network.plan
        refuse_drift(plan, "A calibration has constants: leave it out, or use assimilate.")
        for name, each in plan.filters.items():
            if each.start_after or plan.adapts(name):
                setting = "start_after" if each.start_after else "AdaptiveInflation"
                warn(
                    f"The {setting} of {name!r} goes by cycles, which a calibration does not have."
                )
        if bounds is not None:
            filters = _with_bounds(_unknowns(problem, problem.method), bounds)
            bounded = make_plan(domain, filters, [], False).adjustments
            sides = {n: {s: bounded[n][s] for s in ("lower", "upper")} for n in plan.filters}
            adjustments = {name: each | sides[name] for name, each in plan.adjustments.items()}
            plan = replace(plan, adjustments=adjustments)
        self.parameters = Parameters(plan)
        if members is not None:
            fields = problem.fields
            few = fields.dataset.isel({fields.member_dim: slice(members)})
            problem = replace(problem, fields=replace(fields, dataset=few))
        self.problem, self.status = problem, problem.network.observed.status.copy()

    def _network(self, filters: Filters | None, inverse_alpha: float) -> Network:
        network = (self.problem if filters is None else self.problem.with_method(filters)).network
        plan, observed = network.plan, network.observed
        status = np.where(self.status == layout.USED, observed.status, self.status)
        return replace(
            network,
            plan=replace(plan, adjustments={n: a | _PLAIN for n, a in plan.adjustments.items()}),
            observed=observed._replace(variance=observed.variance / inverse_alpha, status=status),
            outlier_threshold=np.inf,
        )

    def observed_part(self, predicted: np.ndarray) -> np.ndarray:
        """A copy of `predicted[member, row]` without the forecasts, to subtract the values from."""
        return np.array(comparable(self.problem.network, predicted[:, : len(self.status)].T).T)

    def compare(self, predicted: np.ndarray) -> Innovations:
        """The observations, at their full weight, against `predicted[member, row]`."""
        return Innovations.of(self._network(None, 1.0), predicted[:, : len(self.status)].T, 0)

    def update(
        self,
        values: Values,
        predicted: np.ndarray,
        filters: Filters | None,
        inverse_alpha: float,
        key: int,
        threads: int,
    ) -> Values:
        """One analysis, with the error variances multiplied by alpha."""
        innovations = Innovations.of(self._network(filters, inverse_alpha), predicted.T, key)
        variables = {name: self.parameters.variable(name, each) for name, each in values.items()}
        updated = update_variables(innovations, variables, {}, threads)[0]
        return {name: updated[name].reshape(each.shape) for name, each in values.items()}


def _unknowns(problem: Problem, method: Any) -> Filters:
    """Each variable that is calibrated, with its bounds."""
    if not isinstance(method, LETKF):
        return {name: LETKF(bounds=each.bounds) for name, each in method.items()}
    return make_plan(problem.domain, LETKF(bounds=method.bounds), [], False).filters


def _with_bounds(filters: Mapping[Hashable, LETKF], bounds: Any) -> Filters:
    if not isinstance(bounds, Mapping):
        if len(filters) > 1:
            raise ValueError(
                f"Say which of {list(filters)} the bounds are for, as bounds={{name: {bounds}}}."
            )
        bounds = dict.fromkeys(filters, bounds)
    bounded = {name: LETKF(bounds=given) for name, given in bounds.items()}
    for name, each in bounded.items():
        if name not in filters:
            raise ValueError(
                f"There are bounds for {name!r}, which is not calibrated. {suggest(name, filters)}"
            )
        if filters[name] not in (LETKF(), each):
            raise ValueError(f"{name!r} has bounds in its filter and others in bounds=.")
    return {**filters, **bounded}
