"""Members that fail: how many may, how they are named, and how they are drawn again."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xletkf.analysis.quality_control import is_fill
from xletkf.core.errors import BlowUpError, check_number, suggest, warn

ON_FAILURE = ("raise", "replace")
MAX_FAILED = 0.5
# The square of anything larger is infinite, so no covariance can be formed with it.
LARGEST = 1e150

Mixer = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Failure:
    """Why one member has no result."""

    member: int  # its position
    reason: str  # the rest of a sentence that begins with the member
    error: BaseException | None = None  # None for a value that is not finite

    @classmethod
    def of(cls, member: int, error: BaseException) -> Failure:
        return cls(member, f"raised {type(error).__name__}: {error}".removesuffix(": "), error)

    def describe(self, labels: np.ndarray) -> str:
        return f"member {labels[self.member]} {self.reason}"


def member_labels(ensemble: Any, member_dim: Hashable) -> np.ndarray:
    """The members' labels, or their positions if they have none."""
    return ensemble[member_dim].values


def is_unusable(values: np.ndarray) -> np.ndarray:
    """Where `values[member, column]` is not finite, or is a code such as -1e30 for a dry cell.

    -999.9 is a number like any other where the other members lie about it.
    """
    bad, coded = ~(np.abs(values) < LARGEST), is_fill(values)
    for column in np.flatnonzero(coded.any(axis=0)):
        own = values[:, column]
        if len(others := own[~(bad[:, column] | coded[:, column])]):
            coded[:, column] &= np.abs(own - np.median(others)) > 3 * np.ptp(others)
    return bad | coded


def not_finite(name: Hashable, values: np.ndarray, masked: Any = False) -> list[Failure]:
    """The members of `values[member, column]` that are unusable in a column that is not masked."""
    bad = is_unusable(values) & ~np.asarray(masked)
    return [
        Failure(member, f"has {values[member, bad[member].argmax()]:g} in {name!r}")
        for member in np.flatnonzero(bad.any(axis=1)).tolist()
    ]


@dataclass(frozen=True)
class Tolerance:
    """The arguments `on_failure` and `max_failed`."""

    on_failure: str = "raise"
    max_failed: float = MAX_FAILED

    def __post_init__(self) -> None:
        if self.on_failure not in ON_FAILURE:
            raise ValueError(
                f"on_failure cannot be {self.on_failure!r}. {suggest(self.on_failure, ON_FAILURE)}"
            )
        check_number("max_failed, a share of the members,", self.max_failed, minimum=0, maximum=1)

    def allowed(self, members: int) -> int:
        """How many members may fail at once. A redraw needs two that did not."""
        if self.on_failure == "raise":
            return 0
        return min(math.floor(self.max_failed * members + 1e-9), members - 2)

    def check(self, failures: Sequence[Failure], labels: np.ndarray, when: str) -> None:
        """Stop if too many have failed: with the first exception, or else as a blow-up.

        Args:
            failures: One for each member that failed.
            labels: Of all members.
            when: Such as "at time 3".
        """
        allowed = self.allowed(len(labels))
        if len(failures) <= allowed:
            return
        told = _listed([each.describe(labels) for each in failures])
        if self.on_failure == "replace":
            told += (
                f". That is more than the {allowed} of {len(labels)} members that may be replaced "
                f"with max_failed={self.max_failed:g}"
            )
        elif len(failures) <= Tolerance("replace").allowed(len(labels)):
            told += ". With on_failure='replace', such a member is drawn again from the others"
        error = next((each.error for each in failures if each.error is not None), None)
        if error is None:
            raise BlowUpError(f"The ensemble blew up {when}: {told}.")
        error.add_note(f"The model failed {when}: {told}.")
        raise error


def _listed(items: Sequence[str], most: int = 3) -> str:
    more = f"; and {len(items) - most} more" if len(items) > most else ""
    return "; ".join(item.rstrip(".") for item in items[:most]) + more


def warn_replaced(log: Sequence[str]) -> None:
    """Tell of the replacements, given one line for each."""
    if log:
        warn(
            f"{len(log)} failed {'member was' if len(log) == 1 else 'members were'} replaced: "
            f"{_listed(log)}. The result's `replaced` marks which, and its attribute `failures` "
            "says why."
        )


@dataclass(frozen=True, eq=False)
class Redraw:
    """New members for the failed ones, with the survivors' mean and covariance.

    With the survivors' n anomalies a, a donor d among them and standard normal w:

        new member = mean + (a[d] + w . a / sqrt(n - 1)) / sqrt(2)

    It leans towards the donor because it takes the donor's hidden state.
    """

    failed: np.ndarray
    donors: np.ndarray  # [failed]
    matrix: (
        np.ndarray
    )  # [member, member]: each member as a sum of survivors, whose weights add to 1

    @classmethod
    def draw(cls, failed: np.ndarray, rng: np.random.Generator) -> Redraw:
        """`failed[member]` says who is replaced."""
        lost, survivors = np.flatnonzero(failed), np.flatnonzero(~failed)
        donors = np.resize(rng.permutation(len(survivors)), len(lost))
        weights = rng.standard_normal((len(lost), len(survivors))) / math.sqrt(len(survivors) - 1)
        weights[np.arange(len(lost)), donors] += 1
        weights = (weights - weights.mean(axis=1, keepdims=True)) / math.sqrt(2)
        matrix = np.diag(~failed).astype(float)
        matrix[np.ix_(lost, survivors)] = weights + 1 / len(survivors)
        return cls(lost, survivors[donors], matrix)

    def copy(self, values: np.ndarray) -> None:
        """Give the failed members their donors' `values[member, ...]`, which cannot be mixed."""
        values[self.failed] = values[self.donors]

    def mix(self, values: np.ndarray, mixer: Mixer | None = None) -> None:
        """Redraw in `values[member, column]`, in place.

        Args:
            values: A column in which the survivors agree, or one is NaN, is taken from the donor.
            mixer: Does what `matrix @ values` does, but within a variable's bounds.
        """
        self.copy(values)
        varies = values.max(axis=0) > values.min(axis=0)
        if mixer is None:  # Not by BLAS, whose rounding depends on the threads.
            drawn = sum(map(np.multiply.outer, self.matrix[self.failed].T, values))
        else:
            drawn = mixer(values, self.matrix)[self.failed]
        values[self.failed] = np.where(varies, drawn, values[self.failed])
