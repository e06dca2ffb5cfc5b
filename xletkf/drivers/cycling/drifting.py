"""The `Drift` of each variable, as the kernel takes it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.inflation import Drift
from xletkf.analysis.state_vector import StateVector
from xletkf.core.labels import require_same_labels
from xletkf.core.randomness import word
from xletkf.drivers.cycling.points import Points
from xletkf.kernels.drift import Walk


def make_walk(state: StateVector, drifts: Mapping[Hashable, Drift]) -> Walk:
    """Land does not drift."""
    whole, real = np.zeros(0, np.int64), np.zeros(0)
    parts = [(whole, whole, real, real, whole, whole, real, whole)]
    for name, drift in drifts.items():
        span, grid = state.spans[name], state.plan.grids[name]
        if drift.length_scale and grid is None and span.stop - span.start > 1:
            raise ValueError(
                f"The Drift of {name!r} has a length scale, but no positions are known for it. "
                "Pass geometry=."
            )
        wet = ~state.frozen[span]
        weights = Points.of(state.sizes[name], grid).knot_weights(drift.length_scale)[wet]
        most = np.inf if drift.ceiling is None else drift.ceiling
        parts.append(
            (
                np.arange(span.start, span.stop)[wet],
                np.full(wet.sum(), list(state.plan.adjustments).index(name)),
                _by_column(state, name, drift.std)[wet],
                _by_column(state, name, most)[wet],
                np.diff(weights.indptr),
                weights.indices + sum(len(part[-1]) for part in parts),
                weights.data,
                np.arange(weights.shape[1]) + word(f"drift of {name}"),
            )
        )
    column, variable, step, ceiling, links, knot, weight, identity = map(
        np.concatenate, zip(*parts, strict=True)
    )
    members = state.plan.ordinary
    linking = np.append(0, np.cumsum(links)), knot, weight, identity
    memory = np.zeros((len(identity), members)), np.zeros((members, 1))
    return Walk(column, variable, step, ceiling, *linking, *memory, state.bounds)


def _by_column(state: StateVector, name: Hashable, given: Any) -> np.ndarray:
    sizes = state.sizes[name]
    if not isinstance(given, xr.DataArray):
        return xr.Variable((), float(given)).set_dims(sizes).values.ravel()
    if not set(given.dims) <= set(sizes):
        raise ValueError(
            f"The Drift of {name!r} varies along {given.dims}, but a member has only {(*sizes,)}."
        )
    require_same_labels(state.plan.fields.dataset[name], given, f"{name!r} and its Drift")
    return given.variable.set_dims(sizes).values.astype(float).ravel()
