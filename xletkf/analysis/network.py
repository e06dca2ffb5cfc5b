"""Observations as plain arrays: checked, placed, and tied to the grid points around them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields, check_decoded
from xletkf.analysis.placing import place
from xletkf.analysis.plan import Plan, make_plan
from xletkf.analysis.probes import Prober
from xletkf.analysis.reach import warn_of_no_reach
from xletkf.analysis.sampling import Probe
from xletkf.analysis.scene import Derived, Grids, Scene
from xletkf.analysis.table import check_layout, check_value_units, kinds_of, values_of
from xletkf.analysis.vectors import probes_of
from xletkf.errors import check_number, suggest
from xletkf.filters import Method
from xletkf.geometry import Geometries
from xletkf.geometry.masks import Masks
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed
from xletkf.observing.conversion import in_units_of
from xletkf.quantities import period_of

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
    probes: list[Probe]
    outlier_threshold: float
    operator: Operator | None
    periods: np.ndarray  # [kind], a full turn for directions and else 0
    linear: bool
    sensing: Any = None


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
    scene = Scene(fields, observations, geometry, mask, grid, derived)
    kind, kinds = kinds_of(observations, fields.names, list(scene.derived), operator is None)
    attrs = {name: scene.variable(name).attrs for name in kinds if name in fields.names}
    if convert_units:
        units = {name: each.get("units") for name, each in attrs.items()}
        observations = in_units_of(observations, units, units.get(kinds[0]) if kinds else None)
    plan = make_plan(scene, method, kinds, interpolated=operator is None)
    if not lazily:
        plan = plan.decided(plan.on_bounds)
    observed = values_of(observations, kind)
    is_global = [
        name in attrs and not any(n > 1 for n in fields.sizes_of(name).values()) for name in kinds
    ]
    needs_position = ~np.array(is_global, bool)[kind] & (not unplaced)
    coordinates = place(observations, plan, observed, needs_position)
    prober = Prober(scene, observations, observed, coordinates, plan.treatments, log_pressure)
    probes = []
    for index, name in enumerate(kinds if operator is None else ()):
        if name in fields.names:
            check_decoded(name, scene.variable(name))
            check_value_units(observations, kind == index, name, scene.variable(name))
        rows = np.flatnonzero((kind == index) & (observed.status == layout.USED))
        probes += probes_of(prober, name, rows)
    said = observations.variables["value"].attrs
    periods = np.array([period_of(n, attrs.get(n, said if len(kinds) == 1 else {})) for n in kinds])
    linear = (
        operator is None
        and not periods.any()
        and all(p.column is None and p.turn is None and p.name in fields.names for p in probes)
    )
    for probe in probes if linear else ():
        observed.factor[probe.rows] = probe.treatment["factor"]
    wanted = _wanted(plan, kinds, list(scene.derived))
    unwanted = (wanted == layout.UNHEEDED).all(axis=0)[kind]
    observed.status[(observed.status == layout.USED) & unwanted] = layout.UNWANTED
    warn_of_no_reach(plan, observed, wanted)
    threshold = float(outlier_threshold or np.inf)
    return Network(
        plan, observations, observed, wanted, probes, threshold, operator, periods, linear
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
