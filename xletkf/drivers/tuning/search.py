"""A search that changes one setting at a time, and tries each step's candidates together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Point = tuple[int, ...]
"""An index into each axis."""

_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Axis:
    """The candidates for one setting."""

    values: Sequence[Any]
    start: int
    reach: int | None = None  # how many on each side one step tries; None for all
    prefers_low: bool = False  # whether a score that is as good within its noise goes to the lowest

    def near(self, index: int) -> range:
        reach = len(self.values) if self.reach is None else self.reach
        return range(max(index - reach, 0), min(index + reach + 1, len(self.values)))


def search(
    axes: Sequence[Axis], evaluate: Callable[[list[Point]], Sequence[np.ndarray]]
) -> tuple[Point, dict[Point, np.ndarray]]:
    """The chosen point, and for each that was tried its errors over stretches of the run."""
    errors: dict[Point, np.ndarray] = {}
    point = tuple(axis.start for axis in axes)
    for _ in range(_MOST_ROUNDS):
        before = point
        for number, axis in enumerate(axes):
            visited = set()
            while point not in visited:
                visited.add(point)
                line = [
                    (*point[:number], i, *point[number + 1 :]) for i in axis.near(point[number])
                ]
                if new := [each for each in line if each not in errors]:
                    errors.update(zip(new, evaluate(new), strict=True))
                if any(np.isfinite(errors[each]).all() for each in line):
                    point = line[_choose([errors[each] for each in line], axis.prefers_low)]
        if point == before:
            break
    return point, errors


def _choose(errors: list[np.ndarray], prefers_low: bool) -> int:
    best = int(np.argmin([each.mean() for each in errors]))
    while prefers_low and best > 0 and _is_within_noise(errors[best - 1], min(errors, key=np.mean)):
        best -= 1
    return best


def _is_within_noise(errors: np.ndarray, best: np.ndarray) -> bool:
    """Whether the mean excess is under its standard error, and too small to be a lost stretch."""
    excess = errors - best
    if len(excess) < 2 or not excess.mean() < 0.02 * best.mean():
        return False
    return excess.mean() <= excess.std(ddof=1) / math.sqrt(len(excess))
