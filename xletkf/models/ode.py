"""A user's own differential equation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numba
import numpy as np
import xarray as xr
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from xletkf.core.errors import suggest
from xletkf.core.labels import DEFAULT_NAME, dims_of_one_member
from xletkf.kernels.ode import System, integrate, new_system, step_count, take_steps
from xletkf.models.base import CompiledModel, Inputs, Segment, TimeUnit
from xletkf.models.tendencies import compiled, for_each_member


@dataclass(frozen=True)
class ODE(CompiledModel):
    """A model from a tendency function. It is compiled, and so is the loop that cycles it.

    Args:
        tendency: `tendency(time, state, parameters)`, which returns the rate of change of one
            member's `state`. Both are flat arrays. It must be code that `numba.njit` accepts.
        dt: The longest Runge-Kutta step. An interval is cut into equal steps.
        state: The variables that are joined, in this order, into `state`.
        parameters: The same for `parameters`. They need not have members.
        dims: The order in which a variable's dimensions are flattened, if it has several.
        time_unit: The length of one unit of model time, such as "1h", if the times are dates.

    Examples:
        >>> def decay(time, state, parameters):
        ...     return -parameters[0] * state
        >>> start = xr.Dataset({"state": ("site", [1.0, 2.0]), "rate": np.log(2)})
        >>> ODE(decay, dt=0.01, parameters=["rate"])(start, 0, 1).state.values.round(6)
        array([0.5, 1. ])
    """

    tendency: Callable[..., Any]
    dt: float
    _: KW_ONLY
    state: Sequence[str] = (DEFAULT_NAME,)
    parameters: Sequence[str] = ()
    dims: Sequence[str] | None = None
    time_unit: TimeUnit = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.tendency):
            raise ValueError("tendency must be a function of (time, state, parameters).")
        if not is_jitted(self.tendency):
            checked = numba.njit(self.tendency, boundscheck=True, error_model="numpy")
            object.__setattr__(self, "tendency", checked)
        for field in ("state", "parameters", "dims"):
            names = getattr(self, field)
            if names is not None:
                object.__setattr__(
                    self, field, (names,) if isinstance(names, str) else tuple(names)
                )
        if not self.state:
            raise ValueError("state must name at least one variable.")

    def _inputs(self, dataset: xr.Dataset) -> Inputs:
        state: Sequence[Hashable] = self.state
        if state == (DEFAULT_NAME,) and len(dataset.data_vars) == 1:
            state = list(dataset.data_vars)
        return Inputs(
            *([self._part(dataset, n) for n in names] for names in (state, self.parameters))
        )

    def _part(self, dataset: xr.Dataset, name: Hashable) -> Segment:
        if name not in dataset.variables:
            raise ValueError(f"The model needs {name!r}. {suggest(name, dataset.data_vars)}")
        variable = dataset.variables[name]
        dims = dims_of_one_member(dataset, name) if self.dims is None else self.dims
        if self.dims is None and len(dims) > 1:
            raise ValueError(f"Pass dims= to say in which order {name!r} is flattened: {dims}.")
        return Segment(name, variable, {d: variable.sizes[d] for d in dims if d in variable.dims})

    def _integrate(self, system: System, start: float, span: float) -> None:
        """An error in compiled code leaves only NaN, so the step that did is repeated in Python."""
        first = system.state.copy()
        integrate(system, start, span)
        failed = _are_finite(first) & ~_are_finite(system.state)
        if not failed.any():
            return
        again = new_system(system.tendency, system.dt, first[failed], system.parameters[failed])
        steps = step_count(span, system.dt)
        for step in range(steps):
            before = again.state.copy()
            take_steps(again, start, span, step, step + 1)
            for member in np.flatnonzero(_are_finite(before) & ~_are_finite(again.state)):
                time = start + step * (span / steps)
                self._try_step(time, span / steps, before[member], again.parameters[member])
            if not _are_finite(again.state).any():
                return

    def _try_step(self, time: float, h: float, state: np.ndarray, parameters: np.ndarray) -> None:
        """Call the tendency where a Runge-Kutta step does, for as long as the state is finite."""
        rate = np.zeros_like(state)
        for reach in (0.0, h / 2, h / 2, h):
            with np.errstate(all="ignore"):
                trial = state + reach * rate
            if not np.isfinite(trial).all():
                return
            try:
                rate = np.asarray(compiled(self.tendency)(time + reach, trial, parameters))
                _check_shape(rate, state)
            except Exception as error:
                error.add_note(f"The tendency raised this at model time {time + reach:g}.")
                raise

    def _address(self, state: np.ndarray, parameters: np.ndarray) -> int:
        tendency = compiled(self.tendency)
        # Inside the compiled loop an exception cannot be raised, so one call is made out here.
        try:
            rate = np.asarray(tendency(0.0, state[0].copy(), parameters[0].copy()))
        except (NumbaError, TypeError, IndexError) as error:
            raise ValueError(
                f"tendency(time, state, parameters) fails with {state.shape[1]} numbers of state "
                f"and {parameters.shape[1]} of parameters. For code that numba cannot compile, "
                f"write a plain model(ensemble, start, end). {error}"
            ) from error
        _check_shape(rate, state[0])
        return for_each_member(tendency).address


def _are_finite(states: np.ndarray) -> np.ndarray:
    return np.isfinite(states).all(axis=1)


def _check_shape(rate: np.ndarray, state: np.ndarray) -> None:
    if rate.shape != state.shape:
        raise ValueError(f"The tendency must return shape {state.shape}, not {rate.shape}.")
