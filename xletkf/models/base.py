"""What the compiled models share: labels off, Runge-Kutta steps, labels on."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import check_number
from xletkf.core.labels import DEFAULT_NAME, Labelled
from xletkf.core.times import as_numbers, as_times, elapsed, kind_of
from xletkf.kernels.ode import System, integrate, new_system

TimeUnit = str | datetime.timedelta | np.timedelta64 | None


class Segment(NamedTuple):
    """A stretch of one member's state vector or parameter vector."""

    name: Hashable | None  # None for a constant of the model
    variable: xr.Variable
    sizes: dict[Hashable, int]  # it is spread over these, and flattened in their order

    def flat(self, batch: dict[Hashable, int]) -> np.ndarray:
        """The values as `[member, entry]`, where the members span the dimensions of `batch`."""
        values = self.variable.set_dims({**batch, **self.sizes}).values
        return values.reshape(math.prod(batch.values()), math.prod(self.sizes.values()))


def constant(value: float) -> Segment:
    return Segment(None, xr.Variable((), float(value)), {})


class Inputs(NamedTuple):
    """What a tendency reads from an ensemble."""

    state: Sequence[Segment]
    parameters: Sequence[Segment]

    @property
    def batch(self) -> dict[Hashable, int]:
        """The dimensions that tell one copy of the system from another."""
        first = self.state[0]
        return {dim: n for dim, n in first.variable.sizes.items() if dim not in first.sizes}

    def check(self) -> None:
        batch = self.batch
        for part in (*self.state, *self.parameters):
            allowed = {*batch, *part.sizes}
            own = any(part is each for each in self.state)
            if not set(part.variable.dims) <= allowed or (
                own and part.variable.ndim < len(allowed)
            ):
                raise ValueError(
                    f"The model expects {part.name or 'its constant'!r} along "
                    f"{[*batch, *part.sizes]}, but it lies along {list(part.variable.dims)}."
                )


class CompiledModel:
    """A differential equation with a compiled tendency, solved by fourth-order Runge-Kutta."""

    dt: float
    time_unit: TimeUnit

    def __post_init__(self) -> None:
        check_number("dt", self.dt, positive=True)
        if self.time_unit is not None:
            check_number("The length of time_unit", self._unit_seconds(), positive=True)

    def _inputs(self, dataset: xr.Dataset) -> Inputs:
        raise NotImplementedError

    def _address(self, state: np.ndarray, parameters: np.ndarray) -> int:
        """Where the compiled tendency is, once it is known to suit these vectors."""
        raise NotImplementedError

    def __call__(self, ensemble: Labelled, start: Any, end: Any) -> Labelled:
        """The ensemble, or a single state, advanced from `start` to `end`."""
        return self._advance(ensemble, start, end, self._integrate)

    def _integrate(self, system: System, start: float, span: float) -> None:
        integrate(system, start, span)

    def _kicks(self, first: int, last: int) -> np.ndarray:
        """The noise that a simulation adds on the way to these stops, as `[stop, step, entry]`."""
        return np.zeros((last - first, 0, 0))

    def _unit_seconds(self) -> float:
        if not isinstance(self.time_unit, str | datetime.timedelta | np.timedelta64):
            raise ValueError(
                f"With dates, the model needs the length of its unit of time, not "
                f"{self.time_unit!r}. Pass for example time_unit='5D' to {type(self).__name__}."
            )
        return pd.Timedelta(self.time_unit).total_seconds()

    def _clock(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The start and the length of intervals, in the model's own time."""
        if kind_of(start) != kind_of(end):
            raise ValueError(f"The start is in {kind_of(start)}, but the end in {kind_of(end)}.")
        unit = 1.0 if kind_of(start) == "numbers" else self._unit_seconds()
        span = elapsed(end, start) / unit
        if not (np.isfinite(span) & (span >= 0)).all():
            raise ValueError(f"The model runs only forward, not from {start} to {end}.")
        return as_numbers(start) / unit, span

    def _system(self, inputs: Inputs) -> System:
        inputs.check()
        batch = inputs.batch
        nothing = np.zeros((math.prod(batch.values()), 0))
        state = np.hstack([part.flat(batch) for part in inputs.state]).astype(float)
        parameters = np.hstack([nothing, *(part.flat(batch) for part in inputs.parameters)])
        return new_system(self._address(state, parameters), self.dt, state, parameters)

    def _advance(
        self, ensemble: Any, start: Any, end: Any, solve: Callable[[System, float, float], None]
    ) -> Any:
        if not isinstance(ensemble, xr.DataArray | xr.Dataset):
            raise ValueError(f"A model takes a DataArray or a Dataset, not {type(ensemble)}.")
        is_array = isinstance(ensemble, xr.DataArray)
        name = (ensemble.name or DEFAULT_NAME) if is_array else None
        dataset: Any = ensemble.to_dataset(name=name) if is_array else ensemble
        inputs = self._inputs(dataset)
        system = self._system(inputs)
        begin, span = self._clock(as_times(start), as_times(end))
        solve(system, float(begin), float(span))
        result, offset = ensemble.copy(deep=False), 0
        for part in inputs.state:
            sizes, count = {**inputs.batch, **part.sizes}, math.prod(part.sizes.values())
            values = system.state[:, offset : offset + count].reshape(tuple(sizes.values()))
            values = values.transpose([list(sizes).index(dim) for dim in part.variable.dims])
            dtype = part.variable.dtype if part.variable.dtype.kind == "f" else float
            target = result.variable if is_array else result.variables[part.name]
            target.data, offset = values.astype(dtype, order="C"), offset + count
        time = dataset.coords.variables.get("time")
        if time is not None and time.size == 1:
            return result.assign_coords(
                time=(time.dims, as_times(end).reshape(time.shape), time.attrs)
            )
        return result
