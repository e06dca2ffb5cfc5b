"""The compiled forecast-analysis loop, and the pieces that the Python loop shares with it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xletkf.kernels.drift import Walk, drift
from xletkf.kernels.innovations import LinearOperator, interpolate, scale_batch
from xletkf.kernels.jit import entry, inner
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Observed, Scratch, Tiles
from xletkf.kernels.ode import System, integrate
from xletkf.kernels.update import update_tiles

# The members of so many columns stay in the cache between their mean and their spread.
_STRETCH = 1024


class Forecaster(NamedTuple):
    """A system whose state and parameters are columns of the ensemble."""

    system: System
    state_columns: np.ndarray
    parameter_columns: np.ndarray  # -1 where the system holds a constant


class Stops(NamedTuple):
    """The times at which the model stops. Each cycle has one or more, and ends at its last."""

    first_stop: np.ndarray  # [cycle + 1]
    first_obs: np.ndarray  # [stop + 1]
    start: np.ndarray  # [stop], in model time
    span: np.ndarray  # [stop], in model time
    key: np.ndarray  # [cycle], seeds the cycle's noise


class Records(NamedTuple):
    """What a run records."""

    mean: np.ndarray  # [cycle, column]
    spread: np.ndarray  # [cycle, column]
    scores: np.ndarray  # [cycle, SCORE_SIZE]
    ensembles: np.ndarray  # [cycle, member, column], or empty
    masked: np.ndarray  # [column], whether it was missing from the start
    last_values: np.ndarray  # [member, column], the last ensemble that was finite
    last_adaptive: np.ndarray  # [column]


class Past(NamedTuple):
    """The analyses that a smoother still revises, side by side. Cycle c's is number `c % lag`."""

    ensemble: Ensemble  # its columns are [lag, source]
    source: np.ndarray  # the columns of the present that are copied
    lag: int  # 0 without a smoother
    mean: np.ndarray  # [cycle, source]
    spread: np.ndarray  # [cycle, source]


@entry
def forecast(values: np.ndarray, forecaster: Forecaster, start: float, span: float) -> None:
    """Advance the ensemble in place."""
    system, state_columns = forecaster.system, forecaster.state_columns
    for i in range(values.shape[0]):
        for j, source in enumerate(state_columns):
            system.state[i, j] = values[i, np.uintp(source)]
        for j, source in enumerate(forecaster.parameter_columns):
            if source >= 0:
                system.parameters[i, j] = values[i, np.uintp(source)]
    integrate(system, start, span)
    for i in range(values.shape[0]):
        for j, target in enumerate(state_columns):
            values[i, np.uintp(target)] = system.state[i, j]


@inner
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for j in range(0 if target.ctypes.data == source.ctypes.data else len(source)):
        target[j] = source[j]


@entry
def record(ensemble: Ensemble, records: Records, cycle: int) -> bool:
    """Store the cycle's mean and spread, and tell whether the ensemble is still finite."""
    values, size = ensemble.values, ensemble.values.shape[1]
    members = len(values)
    for first in range(0, size, _STRETCH):
        part = slice(first, first + _STRETCH)
        mean, spread = records.mean[cycle][part], records.spread[cycle][part]
        for j in range(len(mean)):
            mean[j] = spread[j] = 0.0
        for i in range(members):
            member = values[i][part]
            for j in range(len(mean)):
                mean[j] += member[j]
        for j in range(len(mean)):
            mean[j] /= members
        for i in range(members):
            member = values[i][part]
            for j in range(len(mean)):
                spread[j] += (member[j] - mean[j]) * (member[j] - mean[j])
        for j in range(len(mean)):
            spread[j] = math.sqrt(spread[j] / max(members - 1, 1))
        for j in range(len(mean)):
            if not (math.isfinite(spread[j]) or records.masked[first + j]):
                return False
    _copy(records.last_adaptive, ensemble.adaptive)
    for i in range(members):
        _copy(records.last_values[i], values[i])
        if len(records.ensembles):
            _copy(records.ensembles[cycle, i], values[i])
    return True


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


@entry
def run_cycles(
    ensemble: Ensemble,
    forecaster: Forecaster,
    stops: Stops,
    observed: Observed,
    linear_operator: LinearOperator,
    outlier_threshold: float,
    tiles: Tiles,
    batch: Batch,
    candidates: Candidates,
    scratch: Scratch,
    records: Records,
    walk: Walk,
    past: Past,
    past_tiles: Tiles,
    first: int,
    last: int,
) -> int:
    """Run cycles `first` to `last`, and return the first that failed, or `last`."""
    values, members = ensemble.values, ensemble.values.shape[0]
    for cycle in range(first, last):
        begin = end = stops.first_obs[stops.first_stop[cycle]]
        key = stops.key[cycle]
        if len(walk.column):
            drift(values, walk, tiles.adjustments, key)
        for stop in range(stops.first_stop[cycle], stops.first_stop[cycle + 1]):
            forecast(values, forecaster, stops.start[stop], stops.span[stop])
            interpolate(
                values,
                linear_operator,
                end,
                stops.first_obs[stop + 1],
                batch.anomalies[end - begin :],
            )
            end = stops.first_obs[stop + 1]
        scores = records.scores[cycle]
        used = scale_batch(observed, begin, end, members, outlier_threshold, batch, scores)
        count, start, stop = end - begin, np.intp(0), len(tiles.group)
        if used:
            update_tiles(ensemble, tiles, start, stop, batch, count, candidates, scratch, key)
        if not record(ensemble, records, cycle):
            return cycle
        if used and past.lag:
            update_tiles(
                past.ensemble, past_tiles, start, stop, batch, count, candidates, scratch, key
            )
        if past.lag:
            remember(past, values, cycle)
    return last
