"""A few members that hold most of a large prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xletkf.drivers.calibration.parameters import Parameters, Values
from xletkf.kernels.layout import Batch

_COLUMNS_AT_ONCE = 4096


@dataclass(frozen=True)
class Modes:
    """Members with the mean of the prior, and exactly the covariance of its leading modes."""

    members: Values
    rest: Values  # as many draws of what those modes leave out, with a mean of zero
    variance_held: float  # the part of the prior's that is in the modes

    @classmethod
    def of(cls, parameters: Parameters, count: int, random: np.random.Generator) -> Modes:
        """Each variable counts alike, whatever its units and its number of points."""
        from scipy.linalg import eigh

        prior, draws = parameters.prior(), parameters.fields.members
        gram = np.zeros((draws, draws))
        for name, values in prior.items():
            own, free = np.zeros_like(gram), np.flatnonzero(parameters.free[name])
            for first in range(0, len(free), _COLUMNS_AT_ONCE):
                part = values[:, free[first : first + _COLUMNS_AT_ONCE]].astype(float)
                part -= part.mean(axis=0)
                own += part @ part.T
            gram += own / (np.trace(own) or 1.0)
        total = np.trace(gram) or 1.0
        # Lowering the direction of the mean keeps it out when the prior has few modes.
        power, leading = eigh(gram - 1 / draws, subset_by_index=(draws - count + 1, draws - 1))
        spanning = np.column_stack([np.ones(count), random.standard_normal((count, count - 1))])
        mixing = np.linalg.qr(spanning)[0][:, 1:] @ leading.T * np.sqrt((count - 1) / (draws - 1))
        left = np.eye(count, draws) - leading[:count] @ leading.T
        members = _combined(mixing + 1 / draws, prior)
        return cls(members, _combined(left - left.mean(axis=0), prior), float(power.sum() / total))


def _combined(weights: np.ndarray, values: Values) -> Values:
    with np.errstate(invalid="ignore", over="ignore"):  # on land
        return {name: weights @ each for name, each in values.items()}


def suffice(batch: Batch, members: int) -> bool:
    """Whether the observations settle at most half of the modes, so that finer ones add little."""
    predicted = batch.anomalies[batch.kind >= 0, :members]
    power = np.linalg.eigvalsh(predicted.T @ predicted).clip(0)
    return bool((power / (1 + power)).sum() <= (members - 1) / 2)
