"""Tell from the innovations alone whether the filter has lost the truth."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

from xletkf.analysis.innovations import Innovations
from xletkf.core.errors import DivergenceWarning, warn

# A consistent filter has an innovation ratio near 1. One that merely lacks physics reaches 10.
LOST_RATIO = 15.0
_MEMORY_CYCLES = 20


_announcing: ContextVar[bool] = ContextVar("announcing_divergence", default=True)


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """No warning in this thread, for callers to whom a lost filter is an ordinary result."""
    token = _announcing.set(False)
    try:
        yield
    finally:
        _announcing.reset(token)


def announce(message: str) -> None:
    """Warn of a lost filter, unless this thread is inside `unannounced`."""
    if _announcing.get():
        warn(message, DivergenceWarning)


def innovation_trend(ratios: np.ndarray, before: float) -> np.ndarray:
    """A running geometric mean of the ratios, which one wild observation hardly moves."""
    trend, kept = [], 1 - 1 / _MEMORY_CYCLES
    for factor in (np.clip(ratios, 1e-3, 1e12) ** (1 - kept)).tolist():
        before = before if math.isnan(factor) else before**kept * factor
        trend.append(before)
    return np.array(trend)


def warn_if_lost(times: np.ndarray, trend: np.ndarray) -> None:
    lost = trend > LOST_RATIO
    if lost.any():
        state = "it is still lost at the end" if lost[-1] else "it has recovered by the end"
        announce(
            f"The filter lost the truth at time {times[lost.argmax()]}, and {state}: in "
            f"{lost.sum()} of {len(lost)} cycles the squared innovations were over {LOST_RATIO:g} "
            "times what it expected. Try a smaller radius, more inflation or more members, check "
            "the error variance, or let xletkf.estimate choose. run.lost marks the cycles."
        )


def misfit_of(compared: Innovations, members: int) -> float:
    """The RMS over members and observations of their differences, in observation errors."""
    batch, count = compared.batch, compared.count
    squared = batch.innovation[:count] ** 2 + batch.power[:count] / members
    return math.sqrt((members - 1) * squared[batch.kind[:count] >= 0].sum() / compared.used)


def noise_level(observations: int) -> float:
    """The misfit that the errors alone exceed one time in forty."""
    return math.sqrt(1 + 2 * math.sqrt(2 / observations))
