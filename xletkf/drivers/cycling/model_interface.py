"""Hands the members to a user's Python functions as a labelled ensemble, and takes them back."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import adaptive_name
from xletkf.analysis.plan import Plan
from xletkf.analysis.state_vector import StateVector
from xletkf.core.labels import HIDDEN, require_same_labels
from xletkf.models.members.failures import Redraw


class ModelInterface:
    """Keeps the labels, and whatever else the model returned that is not in the state vector."""

    def __init__(self, plan: Plan) -> None:
        self._fields, self._names = plan.fields, plan.fields.real_names
        labelled = self._fields.dataset
        if adapting := [adaptive_name(name) for name in self._names if plan.adapts(name)]:
            labelled = labelled.drop_vars(adapting, errors="ignore")
        self._first = self._fields.restore(labelled)
        self.template = self._first.copy(deep=False)
        self._dataset_at_first = labelled
        self._variables_at_first = self._variables(self._first)
        self._coords = dict(labelled.coords.variables)
        self._labels = {name: labelled.variables[name].values for name in labelled.xindexes}

    def _variables(self, ensemble: Any) -> Mapping[Hashable, xr.Variable]:
        """The data and the coordinates. This runs in every cycle, so it builds no DataArray."""
        if self._fields.is_array:
            data = dict.fromkeys(self._names, ensemble.variable)
            return {**ensemble.coords.variables, **data}
        return ensemble.variables

    def label(self, data: Callable[[Hashable, tuple[Hashable, ...]], Any], time: Any) -> Any:
        """A new ensemble, whose variables hold `data(name, dims)` and copies of the rest."""
        # xarray's `copy` would rebuild the indexes, which takes longer than a small analysis.
        template, hidden, variables = self.template, self.hidden(self.template), {}
        for name, variable in self._variables(template).items():
            if name in self._names:
                variable = variable._replace(data=data(name, variable.dims))
            elif name == "time" and not variable.ndim:
                variable = variable._replace(data=np.asarray(time))
            elif name not in template._indexes:
                variable = variable.copy(deep=name in hidden and not variable.chunks)
            variables[name] = variable
        if self._fields.is_array:
            own = variables.pop(self._names[0])
            return template._replace(own, variables, indexes=dict(template._indexes))
        return template._replace(variables)

    def from_matrix(self, state: StateVector, values: np.ndarray, time: Any) -> Any:
        """A new ensemble that the user's function may change at will."""
        return self.label(functools.partial(state.restored, values), time)

    def into_matrix(self, state: StateVector, ensemble: Any, values: np.ndarray) -> None:
        returned = self.receive(ensemble)
        for name in self._names:
            state.view(values, name, returned[name].dims)[...] = returned[name].values

    def labelled(self, members: Mapping[Hashable, xr.Variable], time: Any) -> Any:
        """A new ensemble around these very arrays."""

        def data(name: Hashable, dims: tuple[Hashable, ...]) -> Any:
            variable = members[name]
            return (variable if variable.dims == dims else variable.transpose(*dims)).data

        return self.label(data, time)

    def forget(self) -> None:
        """Let go of the arrays that the model returned, which the template does not need."""
        self.template = self.template.copy(deep=False)
        for name in self._names:
            variable = self._variables(self.template)[name]
            variable.data = np.broadcast_to(np.zeros((), variable.dtype), variable.shape)

    def lazily_carried(self) -> dict[Hashable, xr.Variable]:
        """The template's hidden state that is too large for the caller."""
        variables = {} if self._fields.is_array else self.template.data_vars.variables
        return {
            n: self.template.variables[n]
            for n, each in variables.items()
            if each.chunks and n not in self._names and self._fields.member_dim in each.dims
        }

    def hidden(self, ensemble: Any = None) -> dict[Hashable, xr.Variable]:
        """What the members have outside the matrix, but for their labels."""
        ensemble = self.template if ensemble is None else ensemble
        return {
            name: variable
            for name, variable in self._variables(ensemble).items()
            if name not in self._names
            and self._fields.member_dim in variable.dims
            and (HIDDEN in variable.attrs or name not in ensemble.coords)
        }

    def replace(self, redraw: Redraw) -> None:
        """Give failed members their donors' hidden state."""
        self.template = self.template.copy(deep=False)
        source = np.arange(self._fields.members)
        redraw.copy(source)
        for variable in self.hidden().values():
            variable.data = variable.isel({self._fields.member_dim: source}).data

    def saved(self) -> dict[str, Any]:
        """What a checkpoint needs besides the matrix and the first ensemble."""
        dataset, first = self.dataset(self.template), self._dataset_at_first.variables
        variables: dict[Hashable, Any] = {}
        member_dim = self._fields.member_dim
        for name, variable in dataset.variables.items():
            if name in self._names:
                variables[name] = variable.dims, variable.attrs
            elif name in first and (name == "time" or _is_same(variable, first[name], member_dim)):
                variables[name] = None  # `label` sets the time.
            else:
                variables[name] = variable
        return {"variables": variables, "coords": list(dataset.coords), "attrs": dataset.attrs}

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Go on from what `saved` gave."""
        first, variables = self._dataset_at_first, {}
        for name, each in saved["variables"].items():
            if name in self._names:
                variables[name] = first.variables[name].transpose(*each[0])
                variables[name].attrs = each[1]
            elif each is not None:
                variables[name] = each
        gone = [name for name in first.variables if name not in saved["variables"]]
        gone += [name for name in variables if name not in self._names]
        dataset = first.drop_vars(gone, errors="ignore").assign(variables)
        dataset = dataset.set_coords(saved["coords"])
        dataset.attrs = saved["attrs"]
        self.template = self._fields.restore(dataset)

    def receive(self, ensemble: Any) -> Mapping[Hashable, xr.Variable]:
        """Check what the model returned, and give its variables."""
        if not isinstance(ensemble, xr.DataArray if self._fields.is_array else xr.Dataset):
            raise ValueError(
                f"The model must return the ensemble as a {type(self._first).__name__}, "
                f"not as a {type(ensemble).__name__}."
            )
        ours, theirs = self._variables_at_first, self._variables(ensemble)
        for name in self._names:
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
        # A model may drop coordinates, but it may not change the labels of a dimension.
        given, returned = self.template._indexes, ensemble._indexes
        for name, labels in self._labels.items():
            index = getattr(returned.get(name), "index", None)  # pandas's is quick to compare
            if index is not None and index.equals(getattr(given.get(name), "index", None)):
                continue
            if name in theirs and not np.array_equal(labels, theirs[name].values):
                require_same_labels(self._first, ensemble, "the ensemble and the model's result")
        dropped = {name: each for name, each in self._coords.items() if name not in theirs}
        self.template = ensemble.assign_coords(dropped) if dropped else ensemble
        return theirs

    def dataset(self, template: Any) -> xr.Dataset:
        """A template as a Dataset."""
        if not self._fields.is_array:
            return template
        return template.to_dataset(name=self._names[0])


def _is_same(variable: xr.Variable, first: xr.Variable, member_dim: Hashable) -> bool:
    """Lazy hidden state is not read to find out."""
    return not (variable.chunks and member_dim in variable.dims) and variable.identical(first)
