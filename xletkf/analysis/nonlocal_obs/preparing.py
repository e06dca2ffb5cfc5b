"""What a network needs for footprints, correlated errors or localization by correlation."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF, Method
from xletkf.analysis.localization import Window
from xletkf.analysis.network import Network
from xletkf.analysis.nonlocal_obs.correlation import ByCorrelation
from xletkf.analysis.nonlocal_obs.errors import CorrelatedErrors
from xletkf.analysis.nonlocal_obs.footprints import Footprint
from xletkf.analysis.nonlocal_obs.weighing import NonlocalObservations
from xletkf.analysis.nonlocal_obs.whitening import FromMatrix, Whitener, aligned, described_by
from xletkf.analysis.operator.placing import place
from xletkf.analysis.plan import make_plan
from xletkf.analysis.table import column, values_of
from xletkf.core.geometry import Geometries
from xletkf.kernels import layout


def extended(
    network: Network,
    method: Method,
    footprint: Footprint | None,
    whitener: Whitener | None,
    unplaced: bool,
) -> Network:
    """A network that was planned `by_distance`, with what the kernels cannot weigh themselves.

    With `unplaced`, the observations' positions were not required, so they are checked here.
    """
    fields, observations = network.plan.fields, network.dataset
    network, by_correlation = _regrouped(network, method)
    if footprint is not None:  # the observed values then say nothing of a point's own range
        adjustments = {n: each | {"kind": -1.0} for n, each in network.plan.adjustments.items()}
        network = replace(network, plan=replace(network.plan, adjustments=adjustments))
    owner, position = _places(network, footprint)
    if unplaced and not by_correlation and any(group.grid for group in network.plan.groups):
        status = network.observed.status
        lost = np.isin(np.arange(len(status)), owner[np.isnan(position[:, 0])])
        if "variable" in observations.variables:  # a global parameter has no place to be at
            single = [n for n in fields.names if math.prod(fields.sizes_of(n).values()) == 1]
            lost &= ~np.isin(column(observations, "variable").astype(str), single)
        status[lost & (status == layout.USED)] = layout.NO_POSITION
    return replace(
        network, nonlocal_obs=NonlocalObservations(owner, position, by_correlation, whitener)
    )


def whitener_of(
    errors: Any,
    fields: Fields,
    observations: xr.Dataset,
    geometry: Geometries,
    grids: Any = None,
    order: np.ndarray | None = None,
) -> Whitener | None:
    """The argument `errors`, checked."""
    if errors is None or isinstance(errors, Whitener):
        return errors
    if not isinstance(errors, CorrelatedErrors):
        raise ValueError(
            f"errors must be a CorrelatedErrors, not a {type(errors).__name__}. For a covariance "
            "matrix R, pass CorrelatedErrors(R)."
        )
    count = observations.sizes["obs"]
    if errors.covariance is not None:
        return FromMatrix(aligned(errors.covariance, observations, order), count, order)
    observed, grid = values_of(observations, np.zeros(count, np.int64)), None
    if errors.length_scale is not None or not errors.blocks:
        domain = Domain(fields, observations, geometry, False, grids)
        name = next((name for name in fields.real_names if domain.grid(name)), None)
        if name is not None:
            plan, grid = make_plan(domain, {name: LETKF(Window(1))}, [], False), domain.grid(name)
            place(observations, plan, observed, np.zeros(count, bool))
    return described_by(errors, observations, observed.position[:, : layout.VERTICAL], grid)


def _by_correlation(chosen: Any) -> ByCorrelation | None:
    localization = getattr(chosen, "localization", None)
    return localization if isinstance(localization, ByCorrelation) else None


def correlates(method: Any) -> bool:
    return any(map(_by_correlation, method.values() if isinstance(method, Mapping) else [method]))


def by_distance(method: Any) -> Any:
    """The method without its weights by correlation."""
    if isinstance(method, Mapping):
        return {name: by_distance(each) for name, each in method.items()}
    chosen = _by_correlation(method)
    return method._with(localization=chosen.placed) if chosen else method


def _regrouped(network: Network, method: Method) -> tuple[Network, dict[int, ByCorrelation]]:
    """Weights by correlation differ for each variable, and along each of its dimensions."""
    plan, groups, by_correlation = network.plan, [], {}
    sources: list[int] = []

    def chosen(name: Hashable) -> ByCorrelation | None:
        return _by_correlation(method[str(name)] if isinstance(method, Mapping) else method)

    for index, group in enumerate(plan.groups):
        if others := tuple(name for name in group.names if not chosen(name)):
            groups.append(replace(group, names=others))
        for name in group.names:
            if (localization := chosen(name)) is not None:
                by_correlation[len(groups)] = localization
                groups.append(replace(group, names=(name,), sizes=plan.fields.sizes_of(name)))
        sources += [index] * (len(groups) - len(sources))
    regrouped = replace(network, plan=replace(plan, groups=groups), wanted=network.wanted[sources])
    return regrouped, by_correlation


def _places(network: Network, footprint: Footprint | None) -> tuple[np.ndarray, np.ndarray]:
    """Each place's observation, and its position. One without a footprint has its own position."""
    own = network.observed.position
    cells = None if footprint is None else footprint.positions(network.plan)
    if footprint is None or cells is None:
        return np.arange(len(own)), own
    owner = np.repeat(np.arange(len(own)), np.maximum(np.diff(footprint.matrix.indptr), 1))
    position, sensed = own[owner], footprint.is_given[owner]
    heights = np.where(np.isnan(cells[:, -1]), position[sensed, -1], cells[:, -1])
    position[sensed] = np.column_stack([cells[:, :-1], heights])
    return owner, position
