"""Localization for observations and parameters that have no position."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from xletkf.analysis.localization import Localization
from xletkf.core.errors import check_number


@dataclass(frozen=True)
class ByCorrelation(Localization):
    """Weigh each observation by its correlation r with the point, over the members.

        weight = (max(|r| - threshold, 0) / (1 - threshold)) ** 2

    It needs no position and no geometry. Where there are positions, a distance does better.

    Args:
        threshold: By default 1 / sqrt(members), the size of a correlation that is due to chance.
        placed: A localization by distance for the observations that have a position or a
            footprint. Only the others are then weighed by their correlation.

    Examples:
        >>> ByCorrelation(0.3)
        ByCorrelation(threshold=0.3)
    """

    threshold: float | None = None
    _: KW_ONLY
    placed: Localization | None = None

    def __post_init__(self) -> None:
        if self.threshold is not None:
            check_number("The threshold", self.threshold, minimum=0, maximum=0.99)
        if not isinstance(self.placed, Localization | None) or isinstance(
            self.placed, ByCorrelation
        ):
            raise ValueError(f"placed must be a localization by distance, not {self.placed!r}.")

    def __repr__(self) -> str:
        given = {"threshold": self.threshold, "placed": self.placed}
        shown = ", ".join(f"{name}={each!r}" for name, each in given.items() if each is not None)
        return f"ByCorrelation({shown})"

    def _threshold(self, members: int) -> float:
        return 1 / math.sqrt(members) if self.threshold is None else self.threshold


def standardized(values: np.ndarray) -> np.ndarray:
    """Anomalies of unit length along the last axis, or 0 where there are none or some are NaN."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        anomalies = values - values[..., :1]
        anomalies -= anomalies.mean(axis=-1, keepdims=True)
        anomalies /= np.linalg.norm(anomalies, axis=-1, keepdims=True)
    return np.nan_to_num(anomalies, copy=False, posinf=0.0, neginf=0.0)


def correlation_weights(points: np.ndarray, predicted: np.ndarray, threshold: float) -> np.ndarray:
    """`[tile, obs, lane]`, from standardized `points[tile, lane, member]` and `[obs, member]`."""
    weights = predicted @ points.transpose(0, 2, 1)
    np.abs(weights, out=weights)
    weights -= threshold
    np.maximum(weights, 0.0, out=weights)
    weights *= 1 / (1 - threshold)
    return np.square(weights, out=weights)
