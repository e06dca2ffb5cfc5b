"""Carry out runs: one to learn the layout of the results, then a chunk at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import BlowUpError, warn
from xletkf.experiments import Experiment
from xletkf.experiments.sweeps import results
from xletkf.experiments.sweeps.description import describe, is_described
from xletkf.experiments.sweeps.grid import Grid
from xletkf.experiments.sweeps.limits import inside_a_sweep
from xletkf.experiments.sweeps.results import Result
from xletkf.experiments.sweeps.store import Store
from xletkf.experiments.sweeps.subjects import BuiltIn, Subject
from xletkf.io.identity import Survey

_BLOW_UPS = (BlowUpError, FloatingPointError, OverflowError)
_LARGEST_REUSED_BYTES = 2**16

Point = tuple[int, ...]
"""A run's position along each swept setting, and then its realization."""

Values = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Runs:
    """Everything that decides the runs' results."""

    subject: Subject
    grid: Grid
    seed: int
    keep: tuple[str, ...]

    def settings(self, point: Point) -> dict[str, Any]:
        return {name: self.grid[name][at] for name, at in zip(self.grid, point, strict=False)}

    def description(self) -> dict[str, Any]:
        return {
            "experiment": self.subject.name,
            "settings": self.subject.settings(),
            "grid": describe(self.grid),
            "seed": self.seed,
            "keep": list(self.keep),
        }

    def undescribed(self) -> list[str]:
        """The names of what the description shows only the surface of."""
        axes = [name for name, values in self.grid.items() if not is_described(values)]
        return self.subject.undescribed() + [f"the grid of {name}" for name in axes]

    def survey(self) -> Survey:
        """All that the runs are made of, as it is now in this process."""
        axes = {
            f"the grid of {name}": values
            for name, values in self.grid.items()
            if not all(isinstance(each, int | float | str | None) for each in values)
        }
        survey = Survey(self.subject.roots() | axes)
        values = itertools.chain(*self.grid.values())
        survey.texts |= {os.fspath(each) for each in values if isinstance(each, str | PurePath)}
        return survey

    def outcome(self, point: Point) -> tuple[Any, bool]:
        """What the run returns, and whether it was given its seed or realization."""
        outcome = self.subject(self.settings(point), self.seed, point[-1])
        if not isinstance(outcome, Experiment):
            return outcome, self.subject.takes_keys
        wants_ensembles = any(each.endswith(("ensembles", "_ensemble")) for each in self.keep)
        return outcome.run(self.seed, point[-1], keep=["ensembles"] * wants_ensembles), True

    @contextlib.contextmanager
    def naming(self, point: Point) -> Iterator[None]:
        """Say in any error which run it came from."""
        try:
            yield
        except Exception as error:
            error.add_note(f"In the run with {self.settings(point)}, realization {point[-1]}.")
            raise


def find_layout(runs: Runs, realizations: int) -> tuple[Result, dict[Point, Values]]:
    """The layout of the results, and the results of the runs that it took to learn it."""
    is_built_in = isinstance(runs.subject, BuiltIn)
    if is_built_in and not runs.keep:
        return results.experiment_layout(), {}
    for realization in range(realizations):
        for position in np.ndindex(*map(len, runs.grid.values())):
            point = (*position, realization)
            with contextlib.suppress(*_BLOW_UPS), inside_a_sweep(True), runs.naming(point):
                outcome, is_keyed = runs.outcome(point)
                layout = results.as_result(outcome, runs.keep)
                if realizations > 1 and not is_keyed:
                    warn(
                        f"{runs.subject.name} has no argument `seed` or `realization`, so its "
                        "realizations are either all the same or not repeatable."
                    )
                values = _values(layout, layout)
                is_small = sum(each.nbytes for each in values.values()) <= _LARGEST_REUSED_BYTES
                return layout, {point: values} if is_small else {}
    warn("Every run blew up, so the sweep has nothing to keep but that fact.")
    return results.experiment_layout() if is_built_in else results.as_result({}, ()), {}


class _Check:
    """Whether a store is still that of the runs. Each copy in another process finds out anew."""

    def __init__(self) -> None:
        self._lock, self._passed = threading.Lock(), False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Check, ()

    def require(self, store: Store, runs: Runs) -> None:
        with self._lock:
            if not self._passed:
                store.require_unchanged(runs.survey())
                self._passed = True


@dataclasses.dataclass(frozen=True)
class Workload:
    """What a worker needs to make any chunk. Each computation takes a copy of its own."""

    runs: Runs
    layout: Result
    known: Mapping[Point, Values]
    store: Store | None
    _check: _Check = dataclasses.field(default_factory=_Check, init=False)

    def chunk(self, region: Sequence[range]) -> Values:
        """The results in one block of settings and realizations, from the store if it has them."""
        values = self.store.read(region) if self.store else None
        if values is None or values.keys() != self.layout.variables.keys():
            if self.store:
                self._check.require(self.store, self.runs)
            values = self._compute(region)
            if self.store:
                self.store.write(region, values)
        return values

    def _compute(self, region: Sequence[range]) -> Values:
        shape = tuple(map(len, region))
        values = {
            name: np.empty(shape + each.shape, each.dtype)
            for name, each in self.layout.variables.items()
        }
        with inside_a_sweep(self.layout.from_run):
            for point in self._in_cache_order(region):
                place = tuple(at - part.start for at, part in zip(point, region, strict=True))
                for name, value in (self.known.get(point) or self._run(point)).items():
                    values[name][place] = value
        return values

    def _in_cache_order(self, region: Sequence[range]) -> list[Point]:
        """Runs that differ only in their filter come together, and so share one truth."""
        filters = self.runs.subject.filter_settings
        outer = [axis for axis, name in enumerate([*self.runs.grid, ""]) if name not in filters]
        return sorted(itertools.product(*region), key=lambda point: [point[n] for n in outer])

    def _run(self, point: Point) -> Values:
        with self.runs.naming(point):
            try:
                outcome, _ = self.runs.outcome(point)
            except _BLOW_UPS as error:
                return results.blown_up(self.layout, error, self.runs.keep)
            return _values(results.as_result(outcome, self.runs.keep), self.layout)


def _values(result: Result, layout: Result) -> Values:
    """The result as plain arrays, once it is known to fit in with the other runs."""
    missing = layout.variables.keys() - result.variables.keys()
    # A later version may summarize a run more fully than the store that it resumes.
    extra = set() if layout.from_run else result.variables.keys() - layout.variables.keys()
    if missing or extra:
        raise ValueError(
            f"Only some runs return {min(missing | extra)!r}. Return the same names from all."
        )
    for name, labels in layout.coords.items():
        if name not in result.coords or not _same_labels(result.coords[name], labels):
            raise ValueError(_not_alike(f"labels of {name!r}"))
    return {
        name: _fitted(name, result.variables[name], like) for name, like in layout.variables.items()
    }


def _same_labels(given: xr.Variable, expected: xr.Variable) -> bool:
    return np.array_equal(given.values, expected.values) or given.equals(expected)


def _fitted(name: str, variable: xr.Variable, like: xr.Variable) -> np.ndarray:
    if variable.dims != like.dims and set(variable.dims) == set(like.dims):
        variable = variable.transpose(*like.dims)
    if (variable.dims, variable.shape) != (like.dims, like.shape):
        raise ValueError(_not_alike(f"shape of {name!r}"))
    if not np.can_cast(variable.dtype, like.dtype):
        raise ValueError(_not_alike(f"type of {name!r}, {like.dtype} and {variable.dtype}"))
    return variable.values


def _not_alike(what: str) -> str:
    return (
        f"The runs differ in the {what}, so they cannot be put in one array. Keep less, or make "
        "one sweep for each value of the setting that changes it."
    )
