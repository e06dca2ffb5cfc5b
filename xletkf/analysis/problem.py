"""What every verb is given: an ensemble, observations, a method, and how to read them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Derived, Domain, Grids
from xletkf.analysis.ensemble import Fields, check_decoded
from xletkf.analysis.filters import Method
from xletkf.analysis.network import Network, Operator, wanted_kinds
from xletkf.analysis.nonlocal_obs import preparing as nonlocal_obs
from xletkf.analysis.nonlocal_obs.errors import CorrelatedErrors
from xletkf.analysis.nonlocal_obs.footprints import ROW, Footprint, WeightedSum
from xletkf.analysis.nonlocal_obs.whitening import FromMatrix, Whitener
from xletkf.analysis.operator.building import OperatorBuilder
from xletkf.analysis.operator.placing import place
from xletkf.analysis.operator.vectors import interpolators_of
from xletkf.analysis.plan import Plan, check_members, make_plan
from xletkf.analysis.reach import warn_of_no_reach
from xletkf.analysis.roles import check_roles
from xletkf.analysis.table import check_layout, check_value_units, kinds_of, values_of
from xletkf.core.errors import check_count, check_number, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.labels import require_same_labels
from xletkf.core.quantities import period_of
from xletkf.core.units import is_difference
from xletkf.kernels import layout
from xletkf.obs.conversion import in_units_of

# Marks an argument that says how to work, and not what the answer is.
_MANNER = {"settles": False}


@dataclass(frozen=True, eq=False)
class Problem:
    """The arguments that all verbs share, as `analyze` describes them.

    Attributes:
        passive: How many members, the last ones, are updated without forming the gain. Their
            spread is the filter's error. They get no inflation, and count in no score or moment.
        order: The order in which to take the observations, with all that is given for each.
        lazily: Leave what needs a pass over a lazy ensemble, `plan.on_bounds`, to be computed.
    """

    fields: Fields
    observations: xr.Dataset
    method: Method
    _: KW_ONLY
    geometry: Geometries = None
    operator: Operator | None = None
    outlier_threshold: float | None = None
    mask: Masks = None
    grid: Grids = None
    derived: Derived = None
    log_pressure: bool = False
    convert_units: bool = False
    footprint: Any = None
    errors: CorrelatedErrors | Whitener | None = None
    withhold: Any = None
    seed: int = 0
    passive: int = 0
    order: np.ndarray | None = field(default=None, metadata=_MANNER)
    lazily: bool = field(default=False, metadata=_MANNER)

    def __post_init__(self) -> None:
        check_layout(self.observations)
        check_count("seed", self.seed)
        check_count("passive", self.passive)
        if self.passive > max(self.fields.members - 2, 0):
            raise ValueError(f"{self.passive} passive members leave fewer than 2 others.")
        if self.outlier_threshold is not None:
            check_number("outlier_threshold", self.outlier_threshold, positive=True)
        if self.operator is not None and not callable(self.operator):
            raise ValueError("operator must be a function of the ensemble and the observations.")

    @classmethod
    def of(cls, fields: Fields, arguments: Mapping[str, Any], **further: Any) -> Problem:
        """From a verb's arguments by name. It takes all that are its own, so none is forgotten."""
        own = {name: arguments[name] for name in SETTINGS if name in arguments}
        given: Any = {name: arguments.get(name) for name in ("observations", "method")}
        return cls(fields, **given | own | further)

    def identity(self) -> dict[str, Any]:
        """All that settles the result, by name, for a checkpoint to hash."""
        settled = {name: getattr(self, name) for name in ("method", *SETTINGS)}
        footprint = self.checked_footprint
        return settled | {
            "passive": self.passive or None,
            "ensemble": self.fields.dataset,
            "observations": self.ordered,
            "footprint": footprint and footprint.matrix,
            "withhold": self.withheld if self.withheld.any() else None,
        }

    @functools.cached_property
    def ordered(self) -> xr.Dataset:
        """The observations in their `order`."""
        return self.observations if self.order is None else self.observations.isel(obs=self.order)

    @functools.cached_property
    def withheld(self) -> np.ndarray:
        """For each of those, whether it is only compared with the ensemble."""
        given, count = self.withhold, self.observations.sizes["obs"]
        if given is None:
            return np.zeros(count, bool)
        if hasattr(given, "to_xarray") and given.ndim == 1:  # pandas
            is_counted = given.index.equals(type(given)(range(len(given))).index)
            given = xr.DataArray(given.values, None if is_counted else {"obs": given.index}, "obs")
        if isinstance(given, xr.DataArray) and given.dims == ("obs",):
            require_same_labels(self.observations, given, "the observations and withhold")
        marks = np.asarray(given)
        if marks.dtype != bool or marks.shape != (count,):
            raise ValueError(
                f"withhold must be True or False for each of the {count} observations, such as "
                f"obs.station.isin(names), but it holds {marks.dtype} in the shape {marks.shape}."
            )
        return marks if self.order is None else marks[self.order]

    @functools.cached_property
    def domain(self) -> Domain:
        reading = self.geometry, self.mask, self.grid, self.derived
        return Domain(self.fields, self.ordered, *reading)

    @functools.cached_property
    def checked_footprint(self) -> Footprint | None:
        if self.footprint is None:
            return None
        return Footprint.of(self.footprint, self.fields, self.ordered, self.order)

    @functools.cached_property
    def whitener(self) -> Whitener | None:
        placing = self.geometry, self.grid, self.order
        return nonlocal_obs.whitener_of(self.errors, self.fields, self.ordered, *placing)

    def with_method(self, method: Method) -> Problem:
        """The same with other filters. What does not depend on them is not worked out again."""
        other = replace(self, method=method)
        kept = ("ordered", "withheld", "domain", "checked_footprint", "whitener")
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    @functools.cached_property
    def _is_nonlocal(self) -> bool:
        given = self.footprint is not None or self.errors is not None
        return given or nonlocal_obs.correlates(self.method)

    @functools.cached_property
    def _operator(self) -> Operator | None:
        """None where the observations are interpolated."""
        if self.operator is None and self.checked_footprint is not None:
            return WeightedSum.of(self.checked_footprint, self.fields, self.ordered)
        return self.operator

    def _plan(self, method: Method, kinds: list[Any]) -> Plan:
        by_distance = nonlocal_obs.by_distance(method)
        plan = make_plan(self.domain, by_distance, kinds, interpolated=self._operator is None)
        check_members(self.fields, plan.filters)
        plan = replace(plan, passive=self.passive)
        if self._is_nonlocal and any(group.spacing for group in plan.groups):
            warn(
                "coarse= has no effect with footprints, correlated errors or ByCorrelation: every "
                "point gets a transform of its own. Leave it out."
            )
        return plan if self.lazily else plan.decided(plan.on_bounds)

    def _table(self, attrs: Mapping[Any, Any], kinds: list[Any]) -> xr.Dataset:
        """The observations with the errors and the units that the analysis uses."""
        table = self.ordered
        if self.operator is None and self.footprint is not None:
            table = table.assign({ROW: ("obs", np.arange(table.sizes["obs"]))})
        if isinstance(self.whitener, FromMatrix):
            variance = table["error_variance"].broadcast_like(table["value"])
            table = table.assign(error_variance=variance.copy(data=self.whitener.variance))
        if self.convert_units:
            units = {name: each.get("units") for name, each in attrs.items()}
            differences = [name for name, each in attrs.items() if is_difference(each)]
            table = in_units_of(table, units, units.get(kinds[0]) if kinds else None, differences)
        return table

    @functools.cached_property
    def network(self) -> Network:
        """The settings checked against each other, and the observations with their labels off."""
        fields, operator, domain = self.fields, self._operator, self.domain
        kind, kinds = kinds_of(self.ordered, fields.names, list(domain.derived), operator is None)
        attrs = {name: domain.variable(name).attrs for name in kinds if name in fields.names}
        table, plan = self._table(attrs, kinds), self._plan(self.method, kinds)
        observed = values_of(table, kind)
        is_global = [
            name in attrs and not any(n > 1 for n in fields.sizes_of(name).values())
            for name in kinds
        ]
        # What an operator predicts needs no position if a footprint or a correlation places it.
        unplaced = operator is not None and (
            self.footprint is not None or nonlocal_obs.correlates(self.method)
        )
        needs_position = ~np.array(is_global, bool)[kind] & (not unplaced)
        coordinates = place(table, plan, observed, needs_position)
        builder = OperatorBuilder(
            domain, table, observed, coordinates, plan.adjustments, self.log_pressure
        )
        interpolators = []
        for index, name in enumerate(kinds if operator is None else ()):
            if name in fields.names:
                check_decoded(name, domain.variable(name))
                check_value_units(table, kind == index, name, domain.variable(name))
            rows = np.flatnonzero((kind == index) & (observed.status == layout.USED))
            interpolators += interpolators_of(builder, name, rows)
        said = table.variables["value"].attrs
        periods = np.array(
            [period_of(name, attrs.get(name, said if len(kinds) == 1 else {})) for name in kinds]
        )
        linear = (
            operator is None
            and not periods.any()
            and all(p.column is None and p.turn is None for p in interpolators)
            and all(each.name in fields.names for each in interpolators)
        )
        wanted, threshold = wanted_kinds(plan, kinds, domain), self.outlier_threshold or np.inf
        network = Network(
            *(plan, table, observed, kinds, wanted, interpolators),
            *(float(threshold), operator, periods, linear),
        )
        network.set_factors(0)
        observed.status[(observed.status == layout.USED) & self.withheld] = layout.WITHHELD
        unwanted = (wanted == layout.UNHEEDED).all(axis=0)[kind]
        observed.status[(observed.status == layout.USED) & unwanted] = layout.UNWANTED
        warn_of_no_reach(plan, observed, wanted)
        if self._is_nonlocal:
            given = self.checked_footprint, self.whitener
            network = nonlocal_obs.extended(network, self.method, *given, unplaced)
        check_roles(network)
        return network

    def network_with(self, method: Method) -> Network:
        """The network with other radii or inflation. It shares the observations' arrays."""
        network = self.network
        plan = self._plan(method, network.kinds)
        network = replace(network, plan=plan, wanted=wanted_kinds(plan, network.kinds, self.domain))
        if not self._is_nonlocal:
            return network
        return nonlocal_obs.extended(network, method, self.checked_footprint, self.whitener, False)

    def key_values(self) -> np.ndarray:
        """The values that key an analysis's noise, on which the withheld must have no effect."""
        return np.where(self.withheld, 0.0, self.network.observed.value)


SETTINGS = tuple(
    each.name for each in dataclasses.fields(Problem) if each.kw_only and not each.metadata
)
