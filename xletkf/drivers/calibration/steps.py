"""How far each iteration goes.

Each update takes a share of the observations' weight, and the shares add up to 1 (Emerick and
Reynolds 2013). On a linear problem that is one Kalman update, however it is divided.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xletkf.analysis.innovations import Innovations
from xletkf.drivers.calibration.parameters import Values

# An update sees errors so inflated that the squared misfit is at most this. It may then be linear.
_SQUARED_MISFIT_SEEN = 4.0
# However large the misfit stays, the shares need to grow by no more than this factor.
_GROWTH = 4.0
# Relaxation and localization move the misfit by a little.
_TOLERATED = 1.05
# The common shift takes at most this part of an update's share, and adds at most this part of
# their variance, as noise, to points that the observations do not concern.
_COMMON_SHARE, _COMMON_NOISE = 0.1, 0.05


def misfit_of(compared: Innovations, members: int) -> float:
    """The RMS over members and observations of their differences, in observation errors."""
    batch, used = compared.batch, compared.batch.kind >= 0
    squared = batch.innovation[used] ** 2 + batch.power[used] / members
    return math.sqrt((members - 1) * squared.mean())


def noise_level(observations: int) -> float:
    """The misfit that the errors alone exceed one time in forty."""
    return math.sqrt(1 + 2 * math.sqrt(2 / observations))


def common_shift(compared: Innovations, members: int, share: float) -> np.ndarray:
    """Weights of the members, adding up to 0, for a small unlocalized step of their mean.

    A misfit that many observations share is corrected by each local analysis as if it were alone,
    and together they overshoot. This step removes it first, and its effect on the predictions is
    known without a run. It is a hybrid gain, after Penny (2014).
    """
    batch, used = compared.batch, compared.batch.kind >= 0
    predicted = batch.anomalies[used, :members]
    power, modes = np.linalg.eigh(predicted.T @ predicted)
    pull = modes.T @ (predicted.T @ batch.innovation[used])
    for ridge in 2.0 ** np.arange(100) / (_COMMON_SHARE * share):
        weights = modes @ (pull / (power.clip(0) + ridge))
        if weights @ weights <= _COMMON_NOISE:
            break
    return weights - weights.mean()


@dataclass
class Progress:
    """All that a calibration carries from one iteration to the next."""

    values: Values  # to be run next
    accepted: Values | None = None  # from which the last update started
    misfit: float = math.inf  # of the accepted ensemble
    weight: float = 0.0  # that the accepted ensemble has taken up
    share: float = 0.0  # that `values` has beyond it
    length: float = 1.0  # of the next step, as a part of the whole update
    localizes: bool = True  # if it is ours to choose
    is_over: bool = False
    rows: list[dict[str, Any]] = field(default_factory=list)  # for each run of the ensemble
    failures: list[str] = field(default_factory=list)
    report: dict[str, np.ndarray] = field(default_factory=dict)

    def is_worse(self, misfit: float, noise: float) -> bool:
        return misfit > _TOLERATED * max(self.misfit, noise)

    def accept(self, misfit: float) -> None:
        self.accepted, self.misfit = self.values, misfit
        self.weight, self.share = self.weight + self.share, 0.0

    def next_share(self, updates_left: int) -> float:
        """An equal part of what remains, or less while the misfit is large."""
        remaining = 1 - self.weight
        least = remaining * (_GROWTH - 1) / (_GROWTH ** min(updates_left, 30) - 1)
        wanted = _SQUARED_MISFIT_SEEN / max(self.misfit**2, 1e-300)
        return min(max(wanted, least), remaining / updates_left)

    def step_to(self, updated: Values, share: float) -> None:
        """After a setback the steps are short, and grow again."""
        self.values, self.share = updated, share
        if self.length < 1:
            self._go_part_way(self.length)
            self.length *= 2

    def shorten(self) -> None:
        """Take back half of the last step."""
        self._go_part_way(0.5)
        self.length = min(self.length, 1.0) / 2

    def give_up(self) -> None:
        """End with the last ensemble that is known to be good."""
        assert self.accepted is not None
        self.values, self.share, self.is_over = self.accepted, 0.0, True

    def _go_part_way(self, part: float) -> None:
        assert self.accepted is not None
        with np.errstate(invalid="ignore", over="ignore"):  # on land
            self.values = {
                name: start + part * (self.values[name] - start)
                for name, start in self.accepted.items()
            }
        self.share *= part
