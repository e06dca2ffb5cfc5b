"""The `Drift` of each variable, as the kernel takes it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.inflation import Drift
from xletkf.analysis.plan import Plan
from xletkf.analysis.state_vector import StateVector
from xletkf.core.labels import require_same_labels
from xletkf.core.randomness import word
from xletkf.drivers.cycling.points import Points
from xletkf.kernels.drift import Walk


@dataclass(frozen=True, eq=False)
class Walker:
    """One variable's `Drift` over its whole grid, from which any piece takes its own part.

    Attributes:
        weights: A sparse `[place, knot]`, as from `Points.knot_weights`.
        place, layer: Fields of whole numbers. Layers share no knot.
    """

    drift: Drift
    weights: Any
    place: xr.Variable
    layer: xr.Variable
    step: xr.Variable
    ceiling: xr.Variable

    @classmethod
    def of(cls, plan: Plan, name: Hashable, drift: Drift) -> Walker:
        sizes, grid = plan.fields.sizes_of(name), plan.grids[name]
        if drift.length_scale and grid is None and math.prod(sizes.values()) > 1:
            raise ValueError(
                f"The Drift of {name!r} has a length scale, but no positions are known for it. "
                "Pass geometry=."
            )
        flat = {} if grid is None else grid.sizes
        points = Points.of(flat, grid)
        others = {dim: sizes[dim] for dim in sorted(sizes, key=str) if dim not in flat}
        layer = np.arange(math.prod(others.values())).reshape(tuple(others.values()))
        place = xr.Variable(tuple(flat), points.place.reshape(tuple(flat.values())))
        weights = points.knot_weights(drift.length_scale).sorted_indices()
        most = np.inf if drift.ceiling is None else drift.ceiling
        limits = (_as_field(plan, name, each) for each in (drift.std, most))
        return cls(drift, weights, place, xr.Variable(tuple(others), layer), *limits)


def make_walk(state: StateVector, walkers: Mapping[Hashable, Walker]) -> Walk:
    """Land does not drift."""
    whole, real = np.zeros(0, np.int64), np.zeros(0)
    parts = [(whole, whole, real, real, whole, whole, real, whole)]
    for name, walker in walkers.items():
        span = state.spans[name]
        wet = ~state.frozen[span]
        place, layer, step, ceiling = (
            state.columns_of(name, each)[wet]
            for each in (walker.place, walker.layer, walker.step, walker.ceiling)
        )
        weights = walker.weights[place]
        links = np.diff(weights.indptr)
        numbers = np.repeat(layer, links) * weights.shape[1] + weights.indices
        knots, knot = np.unique(numbers, return_inverse=True)
        parts.append(
            (
                np.arange(span.start, span.stop)[wet],
                np.full(len(place), list(state.plan.adjustments).index(name)),
                *(step, ceiling, links),
                knot + sum(len(part[-1]) for part in parts),
                weights.data,
                knots + word(f"drift of {name}"),
            )
        )
    column, variable, step, ceiling, links, knot, weight, identity = map(
        np.concatenate, zip(*parts, strict=True)
    )
    members = state.plan.ordinary
    linking = np.append(0, np.cumsum(links)), knot, weight, identity
    memory = np.zeros((len(identity), members)), np.zeros((members, 1))
    return Walk(column, variable, step, ceiling, *linking, *memory, state.bounds)


def _as_field(plan: Plan, name: Hashable, given: Any) -> xr.Variable:
    sizes = plan.fields.sizes_of(name)
    if not isinstance(given, xr.DataArray):
        return xr.Variable((), float(given))
    if not set(given.dims) <= set(sizes):
        raise ValueError(
            f"The Drift of {name!r} varies along {given.dims}, but a member has only {(*sizes,)}."
        )
    require_same_labels(plan.fields.dataset[name], given, f"{name!r} and its Drift")
    return given.variable.astype(float).compute()
