"""What a run has finished: the arrays that it records and carries, and their checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.randomness import word
from xletkf.io.checkpoints import Memory


class History:
    """An array that is asked for here is saved with each cycle, and comes back on resuming.

    Attributes:
        done: How many cycles are finished.
        failures: A line for each member that was replaced in them.
    """

    def __init__(self, store: Memory, edges: np.ndarray) -> None:
        self.store, self._edges = store, edges
        self.done: int = store.state.get("done", 0)
        self.failures: list[str] = store.state.get("failures", [])
        self._notes: dict[str, dict[str, Any]] = store.state.get("notes", {})
        self._carried: dict[str, np.ndarray] = {}
        self._filled: dict[str, Callable[[int], int]] = {}
        self._mirrors: list[tuple[np.ndarray, np.ndarray]] = []
        self._mirrored = int(edges[self.done])
        self._hidden: dict[Hashable, np.ndarray] = {}
        self._open_hidden()

    def series(
        self, name: str, row: tuple[int, ...], dtype: Any = float, *, behind: int = 0
    ) -> np.ndarray:
        """An array with a row for each cycle, on disk if there is a checkpoint.

        A row may change until `behind` more cycles are done. Until then a checkpoint does not
        keep it.
        """
        self._filled[name] = lambda done: max(done - behind, 0)
        return self.store.series(name, (len(self._edges) - 1, *row), dtype)

    def carry(self, name: str, array: np.ndarray) -> np.ndarray:
        """An array that the cycles change in place. On resuming, it is filled as it was saved."""
        if self.done:
            saved = self.store.state["arrays"].pop(name)
            # A smoother holds no more analyses than there are cycles, and those may have grown.
            common = tuple(map(slice, np.minimum(array.shape, saved.shape)))
            array[common] = saved[common]
        self._carried[name] = array
        return array

    def note(self, name: str) -> dict[str, Any]:
        """The same for a dictionary of plain values, which is empty at first."""
        return self._notes.setdefault(name, {})

    def keep_hidden(self, cycle: int, variables: Mapping[Hashable, xr.Variable]) -> None:
        """Keep the model's hidden state, as far as it is numbers in memory of one shape."""
        layouts = {
            name: [list(each.dims), list(each.shape), each.dtype.str]
            for name, each in variables.items()
            if each.dtype.kind in "biuf" and each.chunks is None
        }
        if cycle == 0:
            self._notes["hidden"] = {str(name): each for name, each in layouts.items()}
            self._open_hidden()
        for name in list(self._hidden):
            if layouts.get(name) == self._notes["hidden"][str(name)]:
                self._hidden[name][cycle] = variables[name].values
            else:
                del self._hidden[name], self._notes["hidden"][str(name)]

    def _open_hidden(self) -> None:
        for name, (_, shape, dtype) in self._notes.get("hidden", {}).items():
            self._hidden[name] = self.series(f"hidden_{word(name)}", tuple(shape), dtype)

    def hidden(self) -> dict[Hashable, xr.Variable]:
        """What `keep_hidden` has of every finished cycle."""
        return {
            name: xr.Variable(
                ("time", *self._notes["hidden"][str(name)][0]),
                self.store.result(each[: self.done], each.dtype),
            )
            for name, each in self._hidden.items()
        }

    def by_observation(self, name: str, array: np.ndarray) -> np.ndarray:
        """The same for an array along the observations, of which a cycle changes only its own."""
        if self.store.on_disk:
            self._filled[name] = lambda done: int(self._edges[done])
            stored = self.store.series(name, array.shape, array.dtype)
            array[: self._mirrored] = stored[: self._mirrored]
            self._mirrors.append((array, stored))
        return array

    def commit(self, done: int, further: Callable[[], dict[str, Any]]) -> None:
        """Count cycles as finished, and save them with whatever `further` gives."""
        self.done = done
        if not self.store.on_disk:
            return
        new = slice(self._mirrored, int(self._edges[done]))
        for array, stored in self._mirrors:
            stored[new] = array[new]
        self._mirrored = new.stop
        state = {"done": done, "failures": self.failures, "arrays": self._carried, **further()}
        state["notes"] = self._notes
        self.store.save(state, {name: rows(done) for name, rows in self._filled.items()})
