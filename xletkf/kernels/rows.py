"""What happens to a row of a tile before and after its transform."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from xletkf.kernels.bounds import bounds_at, confine_column, is_mapped, map_column
from xletkf.kernels.jit import inline, inner
from xletkf.kernels.lanes import (
    WIDTH,
    Lanes,
    Stack,
    column,
    lane,
    prefetch,
    splat,
    stack,
    total,
    where,
    with_lane,
)
from xletkf.kernels.layout import Ensemble
from xletkf.kernels.spread import InnovationSums, has_schemes, restore_spread


@inner
def _map_row(
    ensemble: Ensemble, columns: np.ndarray, adjustment: Any, x: np.ndarray, inward: bool
) -> None:
    for point in range(WIDTH):
        lower, upper = bounds_at(ensemble.bounds, columns[point], adjustment)
        map_column(x, point, ensemble.values, columns[point], lower, upper, inward)


@inner
def _confine_row(ensemble: Ensemble, columns: np.ndarray, adjustment: Any, x: np.ndarray) -> None:
    for point in range(WIDTH):
        lower, upper = bounds_at(ensemble.bounds, columns[point], adjustment)
        confine_column(x, point, ensemble.values, columns[point], lower, upper)


@inline
def _side_by_side(values: np.ndarray, columns: np.ndarray) -> bool:
    """Whether each member's values at these columns are one vector."""
    strays = (values.strides[1] - 8) | (values.itemsize - 8)
    for point in range(WIDTH):
        strays |= columns[point] - columns[0] - point
    return strays == 0


@inner
def read_row(
    ensemble: Ensemble, columns: np.ndarray, adjustment: Any, x: np.ndarray, background: Stack
) -> Lanes:
    """Put a row's inflated anomalies in x and in `background`, and return its mean."""
    values, anomalies = ensemble.values, stack(x)
    members = values.shape[0]
    if _side_by_side(values, columns):
        stored = column(stack(values[:, columns[0] :]), 0)
        for i in range(members):
            anomalies[i] = stored[i]
            prefetch(values[i], columns[0] + WIDTH)  # the next tile's
    else:
        for i in range(members):
            for point in range(WIDTH):
                x[i, point] = values[i, np.uintp(columns[point])]
    if is_mapped(adjustment):
        _map_row(ensemble, columns, adjustment, x, np.bool_(False))
    # Measured from the first member, equal members have anomalies of exactly zero.
    origin, offset = anomalies[0], splat(0.0)
    for i in range(members):
        offset += anomalies[i] - origin
    offset /= float(members)
    scale = math.sqrt(adjustment.factor)
    for i in range(members):
        background[i] = anomalies[i] = (anomalies[i] - origin - offset) * scale
    return origin + offset


@inner
def finish_row(
    ensemble: Ensemble,
    columns: np.ndarray,
    adjustment: Any,
    x: np.ndarray,
    background: Stack,
    mean: Lanes,
    shift: Lanes,
    totals: InnovationSums,
    key: int,
) -> None:
    """Apply the schemes to the anomalies x, and store the points that changed.

    The others keep every bit.
    """
    values, analysis = ensemble.values, stack(x)
    members, everywhere = values.shape[0], abs(adjustment.factor - 1.0) + adjustment.floor
    changed = where(abs(mean) < math.inf, totals.count + everywhere, 0.0)
    if has_schemes(adjustment):
        restore_spread(analysis, background, adjustment, totals, ensemble, columns, key)
    for i in range(members):
        analysis[i] += mean + shift
    if is_mapped(adjustment):
        _map_row(ensemble, columns, adjustment, x, np.bool_(True))
    if adjustment.confined > 0.0:
        _confine_row(ensemble, columns, adjustment, x)
    for point in range(WIDTH):
        if ensemble.frozen[columns[point]]:
            changed = with_lane(changed, point, 0.0)
    changed = changed > 0.0
    if total(changed) < WIDTH:
        for point in range(WIDTH):
            for i in range(members if lane(changed, point) else 0):
                values[i, np.uintp(columns[point])] = x[i, point]
    elif _side_by_side(values, columns):
        stored = column(stack(values[:, columns[0] :]), 0)
        for i in range(members):
            stored[i] = analysis[i]
    else:
        for i in range(members):
            for point in range(WIDTH):
                values[i, np.uintp(columns[point])] = x[i, point]
