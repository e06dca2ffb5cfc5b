"""How far each iteration goes.

Each update multiplies the errors' variances by a factor alpha, and the 1/alpha add up to 1, as in
ES-MDA (Emerick and Reynolds 2013). On a linear problem that is one Kalman update, however it is
divided.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xletkf.analysis.innovations import Innovations
from xletkf.drivers.calibration.parameters import Values

# An update sees errors so inflated that the squared misfit is at most this. It may then be linear.
_SQUARED_MISFIT_SEEN = 4.0
# However large the misfit stays, 1/alpha needs to grow by no more than this factor.
_GROWTH = 4.0
# Relaxation and localization move the misfit by a little. A secant step can take back much more.
_TOLERATED, _TOLERATED_BEFORE_SECANT = 1.05, 2.0
# The common shift takes at most this part of an update's weight, and adds at most this part of
# their variance, as noise, to points that the observations do not concern.
_COMMON_WEIGHT, _COMMON_NOISE = 0.1, 0.05


def _scaled(compared: Innovations, members: int) -> tuple[np.ndarray, np.ndarray]:
    """The anomalies `[obs, member]` and innovations that are used, as the kernels have them."""
    batch, used = compared.batch, compared.batch.kind >= 0
    return batch.anomalies[used, :members], batch.innovation[used]


def common_shift(compared: Innovations, members: int, inverse_alpha: float) -> np.ndarray:
    """Weights of the members, adding up to 0, for a small unlocalized step of their mean.

    A misfit that many observations share is corrected by each local analysis as if it were alone,
    and together they overshoot. This step removes it first, and its effect on the predictions is
    known without a run. It is a hybrid gain, after Penny (2014).
    """
    predicted, innovation = _scaled(compared, members)
    power, modes = np.linalg.eigh(predicted.T @ predicted)
    pull = modes.T @ (predicted.T @ innovation)
    for ridge in 2.0 ** np.arange(100) / (_COMMON_WEIGHT * inverse_alpha):
        weights = modes @ (pull / (power.clip(0) + ridge))
        if weights @ weights <= _COMMON_NOISE:
            break
    return weights - weights.mean()


def secant_step(
    before: Innovations, after: Innovations, members: int, inverse_alpha: float
) -> np.ndarray:
    """`[member, member]`: how much of each member's last step to add to each member.

    A localized update cannot foresee what it does to the predictions. The runs before and after
    it have measured that, for as many directions as there are members, and these hold none of the
    noise that localization removes. So each member is moved along them, as in Anderson's (1965)
    acceleration. The anomalies take half of the gain, as in Sakov and Oke's (2008) DEnKF.
    """
    (old, missed), (new, left) = _scaled(before, members), _scaled(after, members)
    effects = new - old + (missed - left)[:, None]
    power, modes = np.linalg.eigh(effects.T @ effects)
    pull = modes.T @ (effects.T @ (left[:, None] - new / 2))
    return (modes @ (pull / (power.clip(0)[:, None] + 1 / inverse_alpha))).T


@dataclass
class Progress:
    """All that a calibration carries from one iteration to the next."""

    values: Values  # to be run next
    accepted: Values | None = None  # from which the last update started
    misfit: float = math.inf  # of the accepted ensemble
    weight: float = 0.0  # the sum of the 1/alpha that it has taken up
    inverse_alpha: float = 0.0  # that `values` has beyond it
    length: float = 1.0  # of the next step, as a part of the whole update
    localizes: bool = True  # if it is ours to choose
    is_over: bool = False
    rows: list[dict[str, Any]] = field(default_factory=list)  # for each run of the ensemble
    failures: list[str] = field(default_factory=list)
    report: dict[str, np.ndarray] = field(default_factory=dict)  # of the last run that was kept
    # Checkpoints of the first release lack the rest.
    iterations: int | None = None  # for which `values` was made
    origin: int | None = None  # the row of the accepted ensemble
    part: float = 1.0  # of its whole update that `values` has
    choices: dict[Any, tuple] | None = None  # of localization
    conflicts: np.ndarray | None = None  # [obs]
    has_rest: bool = False  # whether the members have what the leading modes leave out
    is_run: bool = False  # whether the members that come out are those of the last run kept

    @classmethod
    def of(cls, saved: Mapping[str, Any]) -> Progress:
        given = {"inverse_alpha" if name == "share" else name: saved[name] for name in saved}
        return cls(**{"is_run": saved["is_over"]} | given)

    @property
    def done(self) -> int:
        """The iterations so far. A run of final members is none, even if more have followed."""
        return sum("final" not in row for row in self.rows)

    def is_worse(self, misfit: float, noise: float, has_secant: bool) -> bool:
        tolerated = _TOLERATED_BEFORE_SECANT if has_secant else _TOLERATED
        return misfit > tolerated * max(self.misfit, noise)

    def accept(self, misfit: float) -> None:
        self.accepted, self.misfit, self.origin = self.values, misfit, len(self.rows) - 1
        self.weight, self.inverse_alpha = self.weight + self.inverse_alpha, 0.0

    def next_inverse_alpha(self, misfit: float, updates_left: int) -> float:
        """An equal part of what remains, or less while the misfit is large."""
        remaining = 1 - self.weight
        least = remaining * (_GROWTH - 1) / (_GROWTH ** min(updates_left, 30) - 1)
        wanted = _SQUARED_MISFIT_SEEN / max(misfit**2, 1e-300)
        return min(max(wanted, least), remaining / updates_left)

    def step_to(self, updated: Values, inverse_alpha: float) -> None:
        """After a setback the steps are short, and grow again."""
        self.values, self.inverse_alpha, self.part, self.is_run = updated, inverse_alpha, 1.0, False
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
        self.values, self.inverse_alpha, self.is_over = self.accepted, 0.0, True
        self.part /= 2

    def take_back(self) -> None:
        """Forget the last update, so that it can be made again for another number of iterations."""
        assert self.accepted is not None
        assert self.origin is not None
        self.values, self.length, self.is_over = self.accepted, self.part, False
        for row in self.rows[self.origin + 1 :]:
            row["accepted"] = False

    def _go_part_way(self, part: float) -> None:
        assert self.accepted is not None
        with np.errstate(invalid="ignore", over="ignore"):  # on land
            self.values = {
                name: start + part * (self.values[name] - start)
                for name, start in self.accepted.items()
            }
        self.inverse_alpha, self.part = self.inverse_alpha * part, self.part * part
