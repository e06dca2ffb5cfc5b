"""Hands the matrix to a user's Python functions as a labelled ensemble, and takes it back."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import adaptive_name
from xletkf.analysis.state_vector import StateVector
from xletkf.core.labels import HIDDEN, require_same_labels
from xletkf.models.members.failures import Redraw


class ModelInterface:
    """Keeps the labels, and whatever else the model returned that is not in the matrix."""

    def __init__(self, state: StateVector) -> None:
        self._state, self._fields = state, state.plan.fields
        labelled = self._fields.dataset
        if adapting := [adaptive_name(name) for name in state.spans if state.plan.adapts(name)]:
            labelled = labelled.drop_vars(adapting, errors="ignore")
        self.template = self._first = self._fields.restore(labelled)
        self._dataset_at_first = labelled
        self._variables_at_first = self._variables(self._first)
        self._coords = dict(labelled.coords.variables)
        self._labels = {name: labelled.variables[name].values for name in labelled.xindexes}

    def _variables(self, ensemble: Any) -> Mapping[Hashable, xr.Variable]:
        """The data and the coordinates. This runs in every cycle, so it builds no DataArray."""
        if self._fields.is_array:
            data = dict.fromkeys(self._state.spans, ensemble.variable)
            return {**ensemble.coords.variables, **data}
        return ensemble.variables

    def label(self, values: np.ndarray, time: Any) -> Any:
        """A new ensemble that the user's function may change at will."""
        ensemble = self.template.copy(deep=False)
        variables = self._variables(ensemble)
        for name in self._state.spans:
            variables[name].data = self._state.restored(values, name, variables[name].dims)
        for variable in self._carried(ensemble):
            variable.data = variable.data.copy()
        clock = variables.get("time")
        if clock is not None and clock.ndim == 0:
            clock.data = np.asarray(time)
        return ensemble

    def _carried(self, ensemble: Any) -> list[xr.Variable]:
        """What the members have outside the matrix, but for their labels."""
        return [
            variable
            for name, variable in self._variables(ensemble).items()
            if name not in self._state.spans
            and self._fields.member_dim in variable.dims
            and (HIDDEN in variable.attrs or name not in ensemble.coords)
        ]

    def replace(self, redraw: Redraw) -> None:
        """Give failed members their donors' hidden state."""
        self.template = self.template.copy(deep=False)
        for variable in self._carried(self.template):
            variable.data = values = variable.values.copy()
            redraw.copy(np.moveaxis(values, variable.get_axis_num(self._fields.member_dim), 0))

    def saved(self) -> dict[str, Any]:
        """What a checkpoint needs besides the matrix and the first ensemble."""
        dataset, first = self.dataset(self.template), self._dataset_at_first.variables
        variables: dict[Hashable, Any] = {}
        for name, variable in dataset.variables.items():
            if name in self._state.spans:
                variables[name] = variable.dims, variable.attrs
            elif name in first and (name == "time" or variable.identical(first[name])):
                variables[name] = None  # `label` sets the time.
            else:
                variables[name] = variable
        return {"variables": variables, "coords": list(dataset.coords), "attrs": dataset.attrs}

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Go on from what `saved` gave."""
        first, variables = self._dataset_at_first, {}
        for name, each in saved["variables"].items():
            if name in self._state.spans:
                variables[name] = first.variables[name].transpose(*each[0])
                variables[name].attrs = each[1]
            elif each is not None:
                variables[name] = each
        gone = [name for name in first.variables if name not in saved["variables"]]
        gone += [name for name in variables if name not in self._state.spans]
        dataset = first.drop_vars(gone, errors="ignore").assign(variables)
        dataset = dataset.set_coords(saved["coords"])
        dataset.attrs = saved["attrs"]
        self.template = self._fields.restore(dataset)

    def receive(self, ensemble: Any, values: np.ndarray) -> None:
        """Check what the model returned, and put it in `values`."""
        if not isinstance(ensemble, xr.DataArray if self._fields.is_array else xr.Dataset):
            raise ValueError(
                f"The model must return the ensemble as a {type(self._first).__name__}, "
                f"not as a {type(ensemble).__name__}."
            )
        ours, theirs = self._variables_at_first, self._variables(ensemble)
        for name in self._state.spans:
            if name not in theirs:
                raise ValueError(f"The model left out {name!r}. Return parameters too, unchanged.")
            before, after = ours[name], theirs[name]
            if (after.dims, after.shape) != (
                before.dims,
                before.shape,
            ) and after.sizes != before.sizes:
                raise ValueError(
                    f"The model changed the shape of {name!r} from {dict(before.sizes)} to "
                    f"{dict(after.sizes)}. It must return the shape that it is given."
                )
            self._state.view(values, name, after.dims)[...] = after.values
        # A model may drop coordinates, but it may not change the labels of a dimension.
        for name, labels in self._labels.items():
            if name in theirs and not np.array_equal(labels, theirs[name].values):
                require_same_labels(self._first, ensemble, "the ensemble and the model's result")
        dropped = {name: each for name, each in self._coords.items() if name not in theirs}
        self.template = ensemble.assign_coords(dropped) if dropped else ensemble

    def dataset(self, template: Any) -> xr.Dataset:
        """A template as a Dataset."""
        if not self._fields.is_array:
            return template
        return template.to_dataset(name=next(iter(self._state.spans)))
