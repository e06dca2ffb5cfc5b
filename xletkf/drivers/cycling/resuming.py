"""Open a run's checkpoint, which may have been begun before the later observations came."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.nonlocal_obs.whitening import FromMatrix
from xletkf.analysis.problem import Problem
from xletkf.analysis.table import column
from xletkf.core.errors import warn
from xletkf.core.randomness import word
from xletkf.core.times import as_numbers, as_times
from xletkf.drivers.cycling.cycles import RunSettings
from xletkf.drivers.cycling.schedule import Schedule
from xletkf.io.checkpoints import Checkpoint, Memory, open_checkpoint
from xletkf.kernels.layout import SCORE_SIZE

_RECORD, _MOST_NAMED = "observations", 3


@contextlib.contextmanager
def open_run(
    problem: Problem,
    settings: RunSettings,
    schedule: Schedule,
    further: Mapping[str, Any],
    notes: Mapping[str, Any],
) -> Iterator[Memory]:
    """The checkpoint, once it is known that its finished cycles are this call's too.

    Args:
        problem: Its observations are compared one by one, and its other arguments as wholes.
        settings: Of the run.
        schedule: Its times.
        further: What else settles the result, or stands for an argument.
        notes: For the manifest of a new checkpoint.
    """
    if settings.checkpoint is None:
        yield Memory()
        return
    table = problem.ordered
    fixed = problem.identity() | settings.identity(problem.network) | dict(further)
    fixed |= {"observations": table.drop_dims("obs"), "footprint": None, "withhold": None}
    fixed |= {"errors": None} if isinstance(problem.whitener, FromMatrix) else {}
    code = {"model": settings.model, "operator": fixed.pop("operator")}

    def in_first_format(folder: Path) -> dict[str, Any]:
        """It had one digest for all the observations, and a row of status for each."""
        sizes = [
            path.stat().st_size if path.exists() else 0
            for path in (folder / "status.rows", folder / "scores.rows")
        ]
        places = problem.network.nonlocal_obs
        own = None if places is None else places.owner < sizes[0]
        return {
            "observations": table.isel(obs=slice(sizes[0])),
            "times": schedule.times[: sizes[1] // (8 * SCORE_SIZE)],
            "footprint": places and (places.owner[own], places.position[own]),
            **{"errors": problem.errors, "withhold": problem.withheld[: sizes[0]].any().item()},
        }

    with open_checkpoint(settings.checkpoint, fixed, code, notes, in_first_format) as checkpoint:
        assert isinstance(checkpoint, Checkpoint)
        record = {"digests": _digests(problem), "values": column(table, "value").astype(float)}
        record |= {"times": as_numbers(schedule.times), "edges": schedule.edges}
        if checkpoint.is_outdated and problem.footprint is not None:
            warn(
                f"The checkpoint {settings.checkpoint} holds no record of its footprint's "
                "weights. They are taken to be those of this call."
            )
        if not checkpoint.is_outdated and (done := checkpoint.state.get("done", 0)):
            stored = checkpoint.kept(_RECORD)
            if difference := _difference(stored, record, done, problem, schedule):
                raise ValueError(
                    f"The checkpoint {settings.checkpoint} is of another run: it differs in "
                    f"{difference} Only later observations can be added: restore the past, or use "
                    "another folder."
                )
        checkpoint.keep(_RECORD, record)
        checkpoint.upgrade()
        yield checkpoint


def _digests(problem: Problem) -> np.ndarray:
    """A number for all that is said of each observation, which later ones do not change."""
    table = problem.ordered
    count = table.sizes["obs"]
    total = problem.withheld.astype(np.uint64)
    for name, variable in table.variables.items():
        if "obs" in variable.dims and name != "obs":  # Its labels may only count the rows.
            cells = _cells(variable).reshape(count, -1)
            salt = word(f"{name} {variable.attrs.get('units')}") + np.arange(cells.shape[1])
            mixed = pd.util.hash_array((cells + salt.astype(np.uint64)).ravel())
            total += np.where(cells != 0, mixed.reshape(cells.shape), 0).sum(axis=1)
    if problem.checked_footprint is not None:
        total += _rows(problem.checked_footprint.matrix)
    if isinstance(problem.whitener, FromMatrix):
        total += _rows(problem.whitener.correlation) + pd.util.hash_array(problem.whitener.variance)
    return total


def _cells(variable: xr.Variable) -> np.ndarray:
    """A number for each value, whatever type holds it, and 0 for a missing one."""
    values = variable.transpose("obs", ...).values.ravel()
    known, cells = ~pd.isnull(values), np.zeros(values.size, np.uint64)
    values = as_times(values[known])
    if values.dtype.kind in "biufmM" or (values.size and hasattr(values[0], "calendar")):
        numbers = values.astype(float) if values.dtype == bool else as_numbers(values)
        cells[known] = pd.util.hash_array(numbers + 0.0) | np.uint64(1)
    else:
        codes, texts = pd.factorize(values.astype(str))
        cells[known] = np.array([word(each) if each else 0 for each in texts], np.uint64)[codes]
    return cells


def _rows(matrix: Any) -> np.ndarray:
    entries = pd.util.hash_array(pd.util.hash_array(matrix.data) + matrix.indices.astype(np.uint64))
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries)])[matrix.indptr])


def _difference(
    stored: Mapping[str, np.ndarray],
    asked: Mapping[str, np.ndarray],
    done: int,
    problem: Problem,
    schedule: Schedule,
) -> str:
    """How the finished cycles' observations or times are not this call's, as some sentences."""
    then, cycles = stored["digests"][: stored["edges"][done]], stored["times"][:done]
    has_same_times = np.array_equal(cycles, asked["times"][:done])
    if has_same_times and np.array_equal(then, asked["digests"][: asked["edges"][done]]):
        return ""
    taken = as_times(column(problem.ordered, "time"))[: schedule.dated]
    past = int(np.searchsorted(as_numbers(taken), cycles[-1], side="right"))
    now = asked["digests"][: asked["edges"][done] if has_same_times else past]
    if np.array_equal(then, now):
        return f"times. Its {done} finished cycles were at others."
    new, gone = _unmatched(now, then), _unmatched(then, now)
    if not (len(new) or len(gone)):
        return "observations. Those of its finished cycles come in another order."
    told = []
    if len(new):
        number = new if schedule.order is None else schedule.order[new]
        named = [
            f"number {each} (time {taken[row]}, value {asked['values'][row]:g})"
            for row, each in zip(new[:_MOST_NAMED], number, strict=False)
        ]
        told.append(f"{len(new)} are new or changed, such as {', '.join(named)}")
    if len(gone) > len(new):
        cycle = np.searchsorted(stored["edges"], gone, side="right")
        named = [
            f"the value {stored['values'][row]:g} in cycle {each}"
            for row, each in zip(gone[:_MOST_NAMED], cycle, strict=False)
        ]
        told.append(f"{len(gone)} that it used are not there, such as {', '.join(named)}")
    return f"observations. In its {done} finished cycles, {'; and '.join(told)}."


def _unmatched(digests: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The rows that have no twin among the others. A row that is repeated needs as many."""
    repeat = pd.Series(digests).groupby(digests).cumcount().to_numpy()
    twins = pd.Series(others).value_counts().reindex(digests, fill_value=0).to_numpy()
    return np.flatnonzero(repeat >= twins)
