"""From an ensemble to predicted observations, and from those to a scaled batch."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xletkf.kernels.jit import entry
from xletkf.kernels.layout import (
    COUNT,
    MASKED,
    MISFIT,
    OUTLIER,
    OUTSIDE,
    POSITION_SIZE,
    RATIO,
    UNWANTED,
    USED,
    WITHHELD,
    Batch,
    Observed,
)


class LinearOperator(NamedTuple):
    """Linear interpolation: an observation is the sum of `weight * values[:, column]`."""

    column: np.ndarray  # [obs, corner]
    weight: np.ndarray  # [obs, corner]


@entry
def interpolate(
    values: np.ndarray,
    linear_operator: LinearOperator,
    first: int,
    last: int,
    predicted: np.ndarray,
) -> None:
    """Fill `predicted[obs - first, member]`. A corner with no weight is not read: it may be NaN."""
    members = values.shape[0]
    for obs in range(first, last):
        target = predicted[obs - first]
        for i in range(members):
            target[i] = 0.0
        for corner in range(linear_operator.column.shape[1]):
            source, weight = (
                linear_operator.column[obs, corner],
                linear_operator.weight[obs, corner],
            )
            if weight != 0.0:
                for i in range(members):
                    target[i] += weight * values[i, source]


@entry
def scale_batch(
    observed: Observed,
    first: int,
    last: int,
    members: int,
    outlier_threshold: float,
    batch: Batch,
    scores: np.ndarray,
) -> int:
    """Turn the predictions in `batch.anomalies` into a scaled batch; count the usable ones.

    An observation is an outlier if |innovation| > threshold * sqrt(error + predicted variance).
    The scores include outliers, so that rejecting them never hides a lost filter. A prediction
    of minus infinity marks an observation that lies beyond the members' levels.
    """
    used, compared, misfit, ratio = 0, 0, 0.0, 0.0
    for obs in range(first, last):
        n = obs - first
        y, status = batch.anomalies[n], observed.status[obs]
        batch.kind[n] = -1
        if status != USED and status != UNWANTED and status != WITHHELD:
            continue
        origin, offset = y[0], 0.0
        for i in range(members):
            offset += y[i] - origin
        offset /= members
        if not math.isfinite(offset):
            observed.status[obs] = OUTSIDE if origin == -math.inf else MASKED
            continue
        error = observed.variance[obs]
        unit = 1.0 / math.sqrt(error * (members - 1))
        scale, power = unit * math.sqrt(observed.factor[obs]), 0.0
        for i in range(members):
            y[i] = (y[i] - origin - offset) * scale
            power += y[i] * y[i]
        innovation = observed.value[obs] - (origin + offset)
        observed.innovation[obs], observed.predicted_std[obs] = innovation, math.sqrt(power * error)
        if status != USED:
            continue
        squared = innovation * innovation / error
        compared, misfit, ratio = compared + 1, misfit + squared, ratio + squared / (1.0 + power)
        if squared > outlier_threshold * outlier_threshold * (1.0 + power):
            observed.status[obs] = OUTLIER
            continue
        batch.innovation[n], batch.power[n] = innovation * unit, power
        batch.kind[n], batch.value[n] = observed.kind[obs], observed.value[obs]
        for axis in range(POSITION_SIZE):
            batch.position[n, axis] = observed.position[obs, axis]
        used += 1
    scores[COUNT], scores[MISFIT], scores[RATIO] = used, misfit / compared, ratio / compared
    return used
