"""Observations as plain arrays: checked, placed, and tied to the grid points around them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Derived, Domain, Grids
from xletkf.analysis.ensemble import Fields, check_decoded
from xletkf.analysis.filters import Method
from xletkf.analysis.operator.building import OperatorBuilder
from xletkf.analysis.operator.interpolation import Interpolator
from xletkf.analysis.operator.placing import place
from xletkf.analysis.operator.vectors import interpolators_of
from xletkf.analysis.plan import Plan, make_plan
from xletkf.analysis.reach import warn_of_no_reach
from xletkf.analysis.table import check_layout, check_value_units, kinds_of, values_of
from xletkf.core.errors import check_number, suggest
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.quantities import period_of
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed
from xletkf.obs.conversion import in_units_of

Operator = Callable[[Any, xr.Dataset], Any]


@dataclass(frozen=True, eq=False)
class Network:
    """Observations, checked against a plan.

    If it is `linear`, each observation is a fixed sum of points of one variable, and its anomalies
    take that variable's factor. Any other prediction is made from the inflated background.
    """

    plan: Plan
    dataset: xr.Dataset
    observed: Observed
    wanted: np.ndarray  # [group, kind], as in the kernels' tiles
    interpolators: list[Interpolator]
    outlier_threshold: float
    operator: Operator | None
    periods: np.ndarray  # [kind], a full turn for directions and else 0
    linear: bool
    nonlocal_obs: Any = None


def prepare(
    fields: Fields,
    observations: xr.Dataset,
    method: Method,
    geometry: Geometries,
    operator: Operator | None,
    outlier_threshold: float | None,
    *,
    mask: Masks = None,
    grid: Grids = None,
    derived: Derived = None,
    log_pressure: bool = False,
    convert_units: bool = False,
    unplaced: bool = False,
    lazily: bool = False,
) -> Network:
    """Check the settings of an analysis against each other, and take the labels off.

    With `unplaced`, observations that an operator predicts need no position. A plan that is made
    `lazily` leaves its `on_bounds` to be computed.
    """
    check_layout(observations)
    if outlier_threshold is not None:
        check_number("outlier_threshold", outlier_threshold, positive=True)
    if operator is not None and not callable(operator):
        raise ValueError("operator must be a function of the ensemble and the observations.")
    domain = Domain(fields, observations, geometry, mask, grid, derived)
    kind, kinds = kinds_of(observations, fields.names, list(domain.derived), operator is None)
    attrs = {name: domain.variable(name).attrs for name in kinds if name in fields.names}
    if convert_units:
        units = {name: each.get("units") for name, each in attrs.items()}
        observations = in_units_of(observations, units, units.get(kinds[0]) if kinds else None)
    plan = make_plan(domain, method, kinds, interpolated=operator is None)
    if not lazily:
        plan = plan.decided(plan.on_bounds)
    observed = values_of(observations, kind)
    is_global = [
        name in attrs and not any(n > 1 for n in fields.sizes_of(name).values()) for name in kinds
    ]
    needs_position = ~np.array(is_global, bool)[kind] & (not unplaced)
    coordinates = place(observations, plan, observed, needs_position)
    builder = OperatorBuilder(
        domain, observations, observed, coordinates, plan.adjustments, log_pressure
    )
    interpolators = []
    for index, name in enumerate(kinds if operator is None else ()):
        if name in fields.names:
            check_decoded(name, domain.variable(name))
            check_value_units(observations, kind == index, name, domain.variable(name))
        rows = np.flatnonzero((kind == index) & (observed.status == layout.USED))
        interpolators += interpolators_of(builder, name, rows)
    said = observations.variables["value"].attrs
    periods = np.array([period_of(n, attrs.get(n, said if len(kinds) == 1 else {})) for n in kinds])
    linear = (
        operator is None
        and not periods.any()
        and all(
            p.column is None and p.turn is None and p.name in fields.names for p in interpolators
        )
    )
    for interpolator in interpolators if linear else ():
        observed.factor[interpolator.rows] = interpolator.adjustment["factor"]
    wanted = _wanted(plan, kinds, list(domain.derived))
    unwanted = (wanted == layout.UNHEEDED).all(axis=0)[kind]
    observed.status[(observed.status == layout.USED) & unwanted] = layout.UNWANTED
    warn_of_no_reach(plan, observed, wanted)
    threshold = float(outlier_threshold or np.inf)
    return Network(
        plan, observations, observed, wanted, interpolators, threshold, operator, periods, linear
    )


def _wanted(plan: Plan, kinds: list[Any], derived: list[str]) -> np.ndarray:
    known = list(dict.fromkeys([*kinds, *plan.fields.names, *derived]))
    wanted = np.full((len(plan.groups), len(kinds)), layout.SITES_RADIUS)
    for row, group in zip(wanted, plan.groups, strict=True):
        for name in {*(group.observed or ()), *group.radii} - set(known):
            raise ValueError(
                f"The filter of {group.names[0]!r} asks for observations of {name!r}, which is "
                f"neither observed nor in the ensemble. {suggest(name, known)}"
            )
        for index, name in enumerate(kinds):
            heeded = group.observed is None or name in group.observed
            row[index] = group.radii.get(name, layout.SITES_RADIUS) if heeded else layout.UNHEEDED
    return wanted
