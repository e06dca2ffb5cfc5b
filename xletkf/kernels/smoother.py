"""The earlier analyses that a fixed-lag smoother still revises."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xletkf.kernels.jit import entry
from xletkf.kernels.layout import Ensemble


class Past(NamedTuple):
    """Copies of some columns, side by side. That of cycle c is number `c % lag`."""

    ensemble: Ensemble  # its columns are [lag, source]
    source: np.ndarray  # the columns of the present that are copied
    lag: int  # 0 without a smoother
    mean: np.ndarray  # [cycle, source]
    spread: np.ndarray  # [cycle, source]


@entry
def summarize(past: Past, cycle: int) -> None:
    """Store the mean and the spread of a cycle's copy, as it stands."""
    values, size = past.ensemble.values, len(past.source)
    members, first = values.shape[0], cycle % past.lag * size
    mean, spread = past.mean[cycle], past.spread[cycle]
    for j in range(size):
        total = squares = 0.0
        for i in range(members):
            total += values[i, first + j]
        mean[j] = total / members
        for i in range(members):
            squares += (values[i, first + j] - mean[j]) * (values[i, first + j] - mean[j])
        spread[j] = math.sqrt(squares / max(members - 1, 1))


@entry
def remember(past: Past, values: np.ndarray, cycle: int) -> None:
    """Retire the oldest copy, and put this cycle's analysis in its place."""
    if past.lag:
        if cycle >= past.lag:
            summarize(past, cycle - past.lag)
        first = cycle % past.lag * len(past.source)
        for i in range(values.shape[0]):
            for j, source in enumerate(past.source):
                past.ensemble.values[i, first + j] = values[i, source]
