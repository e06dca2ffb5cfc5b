"""Where the ensemble of a run lives, and how a run is watched. The loop knows only these."""

from __future__ import annotations

import abc
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.innovations import Innovations
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.model_interface import ModelInterface
from xletkf.models.members.failures import Failure, Redraw


class EnsembleStore(abc.ABC):
    """The members, with their hidden state, adaptive factors, smoothed past and moments.

    Attributes:
        without_spread: The variables with a filter whose members were equal at the start.
    """

    without_spread: list[Hashable]
    interface: ModelInterface

    def __init__(self, cycles: Cycles) -> None:
        self.cycles = cycles

    @abc.abstractmethod
    def drift(self, cycle: int) -> None:
        """Let each variable with a `Drift` take the cycle's step."""

    @abc.abstractmethod
    def forecast(self, stop: int) -> list[Failure]:
        """Run the model to a stop. The list may end once more have failed than are allowed."""

    @abc.abstractmethod
    def on_bounds(self, name: Hashable) -> np.ndarray:
        """For each member, whether it has a value on a bound that is not land."""

    @abc.abstractmethod
    def read(self, name: Hashable, columns: np.ndarray) -> np.ndarray:
        """A copy of a variable as `[member, column]`, at flat indices into one member."""

    @abc.abstractmethod
    def apply(
        self, name: Hashable, function: Callable[[np.ndarray, Any], Any], changes: bool = True
    ) -> Any:
        """Call `function(values[member, column], columns)` on a variable, in any pieces.

        `columns` indexes one flat member. The function may alter the values if it `changes` them.
        If it returns an array along the columns, so does this.
        """

    @abc.abstractmethod
    def replace(self, redraw: Redraw) -> None:
        """Draw the failed members again, with their past and a donor's hidden state."""

    @abc.abstractmethod
    def predict(self, rows: slice, stop: int, out: np.ndarray, inflated: bool) -> None:
        """Fill `out[obs, member]` for some observations, which are compared at a stop.

        With `inflated`, an operator that is not linear sees the inflated ensemble.
        """

    @abc.abstractmethod
    def update(self, cycle: int, innovations: Innovations, rotation: np.ndarray | None) -> None:
        """Analyse the ensemble and its past, and then mix the members by the rotation.

        It is called in every cycle, also if no observation is used.
        """

    @abc.abstractmethod
    def not_finite(self) -> list[Hashable]:
        """The variables that the update has left unusable."""

    @abc.abstractmethod
    def record(self, cycle: int) -> bool:
        """Keep the cycle's moments, and the ensemble to roll back to. False if it blew up."""

    @abc.abstractmethod
    def save(self) -> dict[str, Any]:
        """What a checkpoint needs besides the arrays that the store asked of the history."""

    def committed(self) -> None:  # noqa: B027
        """The recorded ensemble is saved, so no earlier one is needed."""

    @abc.abstractmethod
    def roll_back(self) -> None:
        """Go back to the ensemble that was last recorded."""

    @abc.abstractmethod
    def moments(self, name: Hashable) -> dict[str, Any]:
        """A variable's series over the finished cycles, by their ending in a run, as "mean"."""

    @abc.abstractmethod
    def final(self) -> xr.Dataset:
        """The recorded ensemble, laid out and described as the first one was."""

    @abc.abstractmethod
    def adaptive_factors(self, name: Hashable) -> Any:
        """Those of that ensemble, in the shape of one member."""

    def tallies(self) -> dict[str, tuple[np.ndarray, str]]:
        """Counts of its own for each finished cycle, with their meanings."""
        return {}

    def warnings(self) -> list[str]:
        """What the user should hear once the run has ended."""
        return []


class Callback:
    """Watches a run, and may steer it by `Cycles.revise`. `cycles.history` keeps its state."""

    def start(self, cycles: Cycles, store: EnsembleStore) -> None:
        """Before the first cycle that is left, also if a checkpoint has them all."""

    def before_forecast(self, cycle: int) -> None:
        """Before the drift."""

    def after_forecast(self, cycle: int, predicted: np.ndarray) -> None:
        """With `predicted[obs, member]` for `cycles.rows(cycle)`, whose errors it may change."""

    def before_analysis(self, cycle: int, innovations: Innovations) -> None:
        """The ensemble is still the background."""

    def after_analysis(self, cycle: int) -> None:
        """Before the cycle is recorded and saved."""
