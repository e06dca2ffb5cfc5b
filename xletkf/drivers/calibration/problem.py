"""A calibration's settings, checked, and its one update."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis import nonlocal_obs as nonlocal_obs
from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF, Method
from xletkf.analysis.inflation import RelaxToPriorSpread
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.localization import GaspariCohn
from xletkf.analysis.network import Network
from xletkf.analysis.nonlocal_obs.footprints import Footprint
from xletkf.analysis.nonlocal_obs.preparing import whitener_of
from xletkf.analysis.pieces import update_variables
from xletkf.analysis.plan import make_plan
from xletkf.analysis.problem import Problem as SharedProblem
from xletkf.analysis.table import check_layout
from xletkf.core.errors import suggest
from xletkf.core.geometry import Geometries
from xletkf.drivers.calibration.choosing import choose
from xletkf.drivers.calibration.parameters import UNBOUNDED, Parameters, Values

Filters = dict[Any, LETKF]


def _forward_model(*_: Any) -> None:
    """Stands for the operator: the predictions are always at hand."""


class Problem:
    """The prior and the observations, with the filters or the means to choose them."""

    def __init__(
        self,
        fields: Fields,
        observations: xr.Dataset,
        method: Method | None,
        bounds: Any,
        geometry: Geometries,
        footprint: Any,
        errors: Any,
        domain_settings: Mapping[str, Any],
    ) -> None:
        check_layout(observations)
        self.observations, self.geometry, self.chooses = observations, geometry, method is None
        self._keywords = {
            "footprint": None
            if footprint is None
            else Footprint.of(footprint, fields, observations),
            "errors": whitener_of(errors, fields, observations, geometry, domain_settings["grid"]),
            **domain_settings,
        }
        if method is None:
            domain = Domain(fields, observations, geometry, **domain_settings)
            names: Any = make_plan(domain, LETKF(), [], False).filters
            # These stand for any choice: they find the positions, and leave out no observation.
            placed = nonlocal_obs.ByCorrelation(placed=GaspariCohn(np.inf))
            method = {
                n: LETKF(placed if domain.grid(n) else nonlocal_obs.ByCorrelation()) for n in names
            }
        network = self._prepare(fields, method)
        filters = _with_bounds(network.plan.filters, bounds)
        adjustments = {
            name: each | {side: filters[name]._adjustment()[side] for side in ("lower", "upper")}
            for name, each in network.plan.adjustments.items()
        }
        self.parameters = Parameters(replace(network.plan, adjustments=adjustments))
        self.method, self.network, self.has_modes = method, _unbounded(network), False

    def take(self, members: int) -> None:
        """Go on with this many members, which hold the prior's leading modes."""
        fields, self.has_modes = self.fields, True
        few = replace(fields, dataset=fields.dataset.isel({fields.member_dim: slice(members)}))
        self.network = replace(self.network, plan=replace(self.network.plan, fields=few))

    @property
    def fields(self) -> Fields:
        return self.network.plan.fields

    @property
    def footprint(self) -> Any:
        """As plain arrays, by which a checkpoint knows it."""
        given = self._keywords["footprint"]
        return given and (given.matrix.indptr, given.matrix.indices)

    def _prepare(self, fields: Fields, method: Method) -> Network:
        given: Any = {"geometry": self.geometry, "operator": _forward_model, **self._keywords}
        return SharedProblem(fields, self.observations, method, **given).network

    def compare(self, predicted: np.ndarray) -> Innovations:
        """The observations, at their full weight, against `predicted[member, obs]`."""
        return Innovations.of(self.network, predicted.T, 0)

    def chosen(
        self, values: Values, compared: Innovations, share: float, is_last: bool, random: Any
    ) -> Filters:
        """The filters for an update with this share of the observations' weight."""
        assert compared.reach is not None
        filters = {}
        for name, each in values.items():
            free = self.parameters.free[name]
            choice = choose(self.network, compared.reach, name, each, free, share, random)
            # After the last update nothing refits a relaxed ensemble. Modes have no sampling error.
            relaxes = choice.localization and choice.relaxation and not (is_last or self.has_modes)
            inflation = RelaxToPriorSpread(choice.relaxation) if relaxes else 1.0
            filters[name] = LETKF(choice.localization, inflation)
        return filters

    def update(
        self,
        values: Values,
        predicted: np.ndarray,
        filters: Filters | None,
        share: float,
        key: int,
        threads: int,
    ) -> Values:
        """One analysis, with the error variances divided by `share`."""
        network = self.network
        if filters is not None:
            network = _unbounded(self._prepare(self.fields, filters))
        observed = network.observed._replace(variance=network.observed.variance / share)
        innovations = Innovations.of(replace(network, observed=observed), predicted.T, key)
        variables = {name: self.parameters.variable(name, each) for name, each in values.items()}
        updated = update_variables(innovations, variables, {}, threads)[0]
        return {name: updated[name].reshape(each.shape) for name, each in values.items()}


def _unbounded(network: Network) -> Network:
    adjustments = {name: each | UNBOUNDED for name, each in network.plan.adjustments.items()}
    return replace(network, plan=replace(network.plan, adjustments=adjustments))


def _with_bounds(filters: Mapping[Hashable, LETKF], bounds: Any) -> Filters:
    if bounds is not None and not isinstance(bounds, Mapping):
        if len(filters) > 1:
            raise ValueError(
                f"Say which of {list(filters)} the bounds are for, as bounds={{name: {bounds}}}."
            )
        bounds = dict.fromkeys(filters, bounds)
    for name, given in (bounds or {}).items():
        if name not in filters:
            raise ValueError(
                f"There are bounds for {name!r}, which is not calibrated. {suggest(name, filters)}"
            )
        if filters[name].bounds not in (None, replace(filters[name], bounds=given).bounds):
            raise ValueError(f"{name!r} has bounds in its filter and others in bounds=.")
    return {n: replace(f, bounds=(bounds or {}).get(n, f.bounds)) for n, f in filters.items()}
