"""Run any kind of model for one stretch of time, and tell which members came back unusable."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds, on_bounds
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.state_vector import StateVector
from xletkf.core.signals import Pace
from xletkf.drivers.cycling.cycles import Model
from xletkf.drivers.cycling.schedule import Schedule
from xletkf.kernels.arranging import extremes
from xletkf.kernels.cycle import Forecaster, Stops, forecast
from xletkf.kernels.ode import step_count, take_steps
from xletkf.models import CompiledModel
from xletkf.models.members.failures import Failure, not_finite
from xletkf.models.members.per_member import MemberModel, PerMember
from xletkf.models.members.stacking import require_member, split
from xletkf.models.members.workers import active_client

# A compiled model is taken to step this many numbers in well under a second, until it is timed.
_NUMBERS_PER_CALL = 10_000_000


def advance(
    model: Model, ensemble: Any, member_dim: Hashable, start: Any, end: Any, allowed: int
) -> tuple[Any, list[Failure]]:
    """A labelled ensemble at `end`, and the members for which the model raised.

    The model may change the ensemble that it is given.
    """
    if isinstance(model, MemberModel):
        return model._advance(ensemble, member_dim, plain(start), plain(end), allowed)
    return model(ensemble, plain(start), plain(end)), []


def advance_in_place(
    model: MemberModel,
    ensemble: Any,
    names: list[Hashable],
    member_dim: Hashable,
    start: Any,
    end: Any,
    allowed: int,
) -> tuple[Any, list[Failure]]:
    """As `advance`, a few members at a time, each written over itself in the named variables."""
    members, results, failed = split(ensemble, member_dim), list[Any](), 0
    client, times = active_client(), (plain(start), plain(end))
    # A program's own runner keeps its jobs busy, and tidies up after all of them.
    at_once = model.threads if isinstance(model, PerMember) else len(members)
    at_once = max(at_once, 2 * sum(client.nthreads().values())) if client else at_once
    for first in range(0, len(members), at_once):
        for result in model._run(
            members[first : first + at_once], member_dim, times, allowed - failed
        ):
            if isinstance(result, Failure):
                failed, result = failed + 1, replace(result, member=len(results))
            else:
                require_member(result, ensemble, member_dim)
                result = _written_over(members[len(results)], result, names)
            results.append(result)
        if failed > allowed:
            break
    return model._joined(ensemble, members, results, member_dim, times[1], allowed, names)


def _written_over(member: Any, result: Any, names: list[Hashable]) -> Any:
    """The result, whose variables now lie in the member's memory if they have its shape."""
    result = result.copy(deep=False)
    is_array = isinstance(member, xr.DataArray)
    for name in names:
        old, new = (
            each.variable if is_array else each.variables.get(name) for each in (member, result)
        )
        if new is not None and new.sizes == old.sizes:
            old.data[...] = new.transpose(*old.dims).values
            new.data = old.transpose(*new.dims).data
    return result


def plain(time: Any) -> Any:
    """Python's own number, so that a model can count steps with it. Dates stay as they are."""
    return time.item() if isinstance(time, np.generic) and time.dtype.kind in "iuf" else time


def are_plain(least: Any, most: Any, masked: Any = False) -> bool:
    """Whether numbers between these can be neither NaN nor a fill code, which is quick to see."""
    is_plain = ((least > -999) & (most < 1e15)) | masked
    return bool(is_plain.all() if isinstance(is_plain, np.ndarray) else is_plain)


def unusable(state: StateVector, values: np.ndarray, masked: np.ndarray, end: Any) -> list[Failure]:
    """The members of a forecast that cannot be analysed, in columns that were not `masked`."""
    found: list[Failure] = []
    if not are_plain(*extremes(values), masked):
        for name, span in state.spans.items():
            found += not_finite(name, values[:, span], masked[span])
    for name, span in state.spans.items():
        if has_bounds(adjustment := state.adjustment(name)):
            part, frozen = values[:, span], state.frozen[span]
            if adjustment["chooses"]:  # It is clipped if a member has reached a bound.
                adjustment = adjustment | {"confined": 1.0}
            for member in np.flatnonzero(on_bounds(part, adjustment, frozen)).tolist():
                try:
                    QualityControl.of(name, part[member : member + 1], adjustment, frozen.copy())
                except ValueError as cause:
                    error = ValueError(f"The model left the bounds by time {end}: {cause}")
                    found.append(Failure(member, f"left the bounds of {name!r}", error))
    return found


def first_of_each(failures: list[Failure]) -> list[Failure]:
    """One failure for each member, in the members' order."""
    first = {each.member: each for each in reversed(failures)}
    return [first[member] for member in sorted(first)]


class CompiledForecast(NamedTuple):
    """A model as the kernels run it, on the columns of a state vector."""

    forecaster: Forecaster
    stops: Stops
    pace: Pace

    @classmethod
    def of(
        cls, model: object, state: StateVector, schedule: Schedule, keys: np.ndarray
    ) -> CompiledForecast | None:
        """None if the model has to be called from Python."""
        if not is_compiled(model):
            return None
        assert isinstance(model, CompiledModel)
        fields = state.plan.fields
        inputs = model._inputs(fields.dataset)
        if (
            list(inputs.batch) != [fields.member_dim]
            or any(dtype != np.float64 for dtype in state.dtypes.values())
            or any(part.name not in state.spans for part in inputs.state)
            or any(has_bounds(state.plan.adjustment(part.name)) for part in inputs.state)
        ):
            return None
        system = model._system(inputs)
        numbers = [
            part._replace(variable=state.numbers(part.name)).flat({})[0]
            if part.name in state.spans
            else np.full(part.flat(inputs.batch).shape[1], -1)
            for part in (*inputs.state, *inputs.parameters)
        ]
        columns = np.split(np.concatenate(numbers), [system.state.shape[1]])
        start, span = model._clock(schedule.departures, schedule.stops)
        stops = Stops(schedule.first_stop, schedule.first_obs, start, span, keys)
        pace = Pace(_NUMBERS_PER_CALL // (fields.members * state.count))
        return cls(Forecaster(system, *columns), stops, pace)

    def is_long(self) -> bool:
        """Whether one cycle may take so long that Ctrl-C would wait."""
        longest = np.add.reduceat(self.stops.span, self.stops.first_stop[:-1]).max()
        return bool(longest / self.forecaster.system.dt > max(self.pace.size, 10))

    def integrate(self, values: np.ndarray, stop: int) -> np.ndarray:
        """The state's columns at a stop, in stretches between which Ctrl-C is heard."""
        system, state, parameters = self.forecaster
        start, span = self.stops.start[stop], self.stops.span[stop]
        if span < system.dt * self.pace.size:
            forecast(values.copy(), self.forecaster, start, span)
            return system.state
        system.state[...] = values[:, state]
        system.parameters[:, parameters >= 0] = values[:, parameters[parameters >= 0]]
        for first, last in self.pace.stretches(0, step_count(span, system.dt)):
            take_steps(system, start, span, first, last)
        return system.state


def is_compiled(model: object) -> bool:
    return isinstance(model, CompiledModel) and type(model).__call__ is CompiledModel.__call__
