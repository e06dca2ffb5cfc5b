"""Warnings of what the observations cannot tell."""

from __future__ import annotations

from typing import Any

import numpy as np

from xletkf.core.errors import XletkfWarning, warn

# A point has learnt nothing if it has lost less than this share of its variance.
LEAST_LEARNT = 0.1
# The probabilities of a drift that are no answer, and a factor on the errors that is worth telling.
_UNCLEAR, _FAR_OFF = (0.15, 0.9), 1.5


class EstimationWarning(XletkfWarning):
    """The observations say little about a parameter or a setting."""


def doubt_learning(name: str, learnt: np.ndarray, where: str = "") -> None:
    """Warn of points that have kept their variance. `learnt` is the share that each has lost."""
    idle, size = int((learnt < LEAST_LEARNT).sum()), learnt.size
    if idle > 0.05 * size:
        extent = "" if idle == size else f" at {idle} of its {size} points"
        warn(
            f"{name!r} has learnt nothing{extent}: the observations hardly depend on it, and it "
            f"is as uncertain as it was at first.{where}",
            EstimationWarning,
        )


def doubt_behaviour(name: str, probability: float | None) -> None:
    """Warn unless the data say clearly whether a parameter varies. None means no test at all."""
    if probability is None:
        why = "there are too few members to test it, so it is taken as constant"
    elif _UNCLEAR[0] < probability < _UNCLEAR[1]:
        why = f"its probability is {probability:.0%}, and the error bars allow for both"
    else:
        return
    warn(
        f"The data cannot tell whether {name!r} varies: {why}. If you know, pass "
        f"behaviour={{{name!r}: 'constant'}} or 'varies'.",
        EstimationWarning,
    )


def doubt_errors(kind: Any, scale: float) -> None:
    """Warn if the errors that fit are far from the stated ones."""
    if not 1 / _FAR_OFF < scale < _FAR_OFF:
        warn(
            f"The errors of the observations of {kind!r} seem to be {scale:.2g} times the stated "
            "ones, and were scaled by that. Check error_std, or look for an error in the model.",
            EstimationWarning,
        )
