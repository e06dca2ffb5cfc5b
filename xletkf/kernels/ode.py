"""Fourth-order Runge-Kutta for any compiled tendency, which is called through its address."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from xletkf.kernels.jit import entry, inline

_DOUBLES = types.CPointer(types.float64)
# time, state[member, size], parameters[member, count], rate[member, size], members, size, count
TENDENCY = types.void(
    types.float64, _DOUBLES, _DOUBLES, _DOUBLES, types.intp, types.intp, types.intp
)


class System(NamedTuple):
    """An ensemble of ordinary differential equations."""

    tendency: int  # the address of a function with the signature TENDENCY
    dt: float  # the longest step
    state: np.ndarray  # [member, size]
    flat: np.ndarray  # the same memory, in one dimension
    parameters: np.ndarray  # [member, count]
    work: np.ndarray  # [3, member * size]


def new_system(tendency: int, dt: float, state: np.ndarray, parameters: np.ndarray) -> System:
    """A system with its own copies of the arrays."""
    state, parameters = (np.array(each, np.float64, order="C") for each in (state, parameters))
    return System(tendency, float(dt), state, state.ravel(), parameters, np.zeros((3, state.size)))


def _call_tendency(
    _: Any, address: Any, time: Any, state: Any, parameters: Any, rate: Any, sizes: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[2:5], values[2:5], strict=True)
        pointers = [context.make_array(kind)(context, builder, v).data for kind, v in arrays]
        arguments = [values[1], *pointers, *cgutils.unpack_tuple(builder, values[5])]
        kind = context.get_function_pointer_type(types.ExternalFunctionPointer(TENDENCY, int))
        builder.call(builder.inttoptr(values[0], kind), arguments)
        return context.get_dummy_value()

    return types.void(address, time, state, parameters, rate, sizes), emit


_call: Any = intrinsic(_call_tendency)


@inline
def _step(system: System, time: float, h: float) -> None:
    state, trial, rate, change = system.flat, system.work[0], system.work[1], system.work[2]
    sizes = (system.state.shape[0], system.state.shape[1], system.parameters.shape[1])
    _call(system.tendency, time, state, system.parameters, change, sizes)
    for i in range(state.size):
        trial[i] = state[i] + 0.5 * h * change[i]
    for reach in (0.5 * h, h):
        _call(system.tendency, time + 0.5 * h, trial, system.parameters, rate, sizes)
        for i in range(state.size):
            change[i] += 2.0 * rate[i]
            trial[i] = state[i] + reach * rate[i]
    _call(system.tendency, time + h, trial, system.parameters, rate, sizes)
    for i in range(state.size):
        state[i] += h / 6.0 * (change[i] + rate[i])


@entry
def step_count(span: float, dt: float) -> int:
    """The fewest equal steps no longer than dt, forgiving rounding in the span."""
    return max(math.ceil(span / dt - 1e-6), 1) if span > 0.0 else 0


@entry
def take_steps(system: System, start: float, span: float, first: int, last: int) -> None:
    """Take only steps `first` to `last` of those that `integrate` takes."""
    steps = step_count(span, system.dt)
    for step in range(first, last):
        _step(system, start + step * (span / steps), span / steps)


@entry
def integrate(system: System, start: float, span: float) -> None:
    """Advance the state in place."""
    take_steps(system, start, span, np.intp(0), step_count(span, system.dt))


@entry
def trajectory(
    system: System, starts: np.ndarray, spans: np.ndarray, kicks: np.ndarray, states: np.ndarray
) -> None:
    """Fill `states[i]` with the flat state after span i.

    If there are `kicks[i, step]`, one is added after each step: with Brownian increments, this
    integrates additive noise with strong order one.
    """
    state, steps = system.flat, kicks.shape[1]
    for i in range(len(states)):
        if steps == 0:
            integrate(system, starts[i], spans[i])
        for step in range(steps):
            integrate(system, starts[i] + step / steps * spans[i], spans[i] / steps)
            for j in range(state.size):
                state[j] += kicks[i, step, j]
        for j in range(state.size):
            states[i, j] = state[j]
