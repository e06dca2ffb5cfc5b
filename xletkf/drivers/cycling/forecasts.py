"""One forecast from Python: run the model, check each member, and replace those that failed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xletkf.analysis.adjusting import mix_members
from xletkf.analysis.quality_control import QualityControl
from xletkf.core.randomness import generator
from xletkf.core.signals import Pace
from xletkf.drivers.cycling.labelling import Carrier
from xletkf.drivers.cycling.workspace import Workspace
from xletkf.kernels.ode import step_count, take_steps
from xletkf.models.members.failures import (
    LARGEST,
    Failure,
    Redraw,
    Tolerance,
    member_labels,
    not_finite,
)
from xletkf.models.members.per_member import MemberModel

Model = Callable[[Any, Any, Any], Any]

# A compiled model is taken to step this many numbers in well under a second, until it is timed.
_NUMBERS_PER_CALL = 10_000_000


class Forecasts:
    """Advances a workspace's ensemble.

    Attributes:
        bound: The model as the kernels run it, if they can.
        log: A line for each member that was replaced since `begin`.
    """

    def __init__(
        self, work: Workspace, carrier: Carrier, model: Model, tolerance: Tolerance, seed: int
    ) -> None:
        self.work, self.carrier, self.model = work, carrier, model
        self.tolerance, self.seed = tolerance, seed
        self.bound, self.values = work.bind(model), work.ensemble.values
        self.departures = work.schedule.departures
        self.pace = Pace(_NUMBERS_PER_CALL // self.values.size)
        self.log: list[str] = []
        self._failures: list[Failure] = []

    @functools.cached_property
    def labels(self) -> np.ndarray:
        fields = self.work.plan.fields
        return member_labels(fields.dataset, fields.member_dim)

    def are_long(self) -> bool:
        """Whether the compiled model may take so long over one cycle that Ctrl-C would wait."""
        assert self.bound is not None
        forecaster, stops = self.bound
        longest = np.add.reduceat(stops.span, stops.first_stop[:-1]).max()
        return bool(longest / forecaster.system.dt > max(self.pace.size, 10))

    def begin(self, cycle: int) -> None:
        self.log, self._failures = [], []
        self.work.replaced[cycle] = False

    def advance(self, cycle: int, stop: int) -> Redraw | None:
        """Run to a stop. If members were replaced, say how."""
        start, end = self.departures[stop], self.work.schedule.stops[stop]
        failures = []
        if self.bound is not None:
            self._integrate(stop, start, end)
        elif start != end:
            failures = self._call(start, end)
        if not self._are_too_many(failures):
            failures = self._with_unusable(failures, end)
        if not failures:
            return None
        # A member that fails twice in a cycle counts once.
        self._failures = list({each.member: each for each in self._failures + failures}.values())
        self.tolerance.check(self._failures, self.labels, f"at time {end}, in cycle {cycle + 1}")
        self.log += [f"at time {end}, {each.describe(self.labels)}" for each in failures]
        failed = np.isin(np.arange(len(self.values)), [each.member for each in failures])
        self.work.replaced[cycle] |= failed
        return self._replace(failed, f"replace {self.work.keys[cycle]} {end}")

    def _are_too_many(self, failures: list[Failure]) -> bool:
        return len(failures) > self.tolerance.allowed(len(self.values))

    def _call(self, start: Any, end: Any) -> list[Failure]:
        ensemble = self.carrier.label(self.values, start)
        failures: list[Failure] = []
        if isinstance(self.model, MemberModel):
            ensemble, failures = self.model._advance(
                ensemble,
                self.work.plan.fields.member_dim,
                _plain(start),
                _plain(end),
                self.tolerance.allowed(len(self.values)),
            )
        else:
            ensemble = self.model(ensemble, _plain(start), _plain(end))
        self.carrier.receive(ensemble, self.values)
        return failures

    def _integrate(self, stop: int, start: Any, end: Any) -> None:
        """What the kernel `forecast` does, in pieces between which Ctrl-C is heard."""
        assert self.bound is not None
        (system, state, parameters), stops = self.bound
        system.state[...] = self.values[:, state]
        system.parameters[:, parameters >= 0] = self.values[:, parameters[parameters >= 0]]
        span = stops.span[stop]
        for first, last in self.pace.stretches(0, step_count(span, system.dt)):
            take_steps(system, stops.start[stop], span, first, last)
        lost = ~(np.isfinite(system.state) | self.work.records.masked[state]).all(axis=1)
        if lost.sum() > self.tolerance.allowed(len(lost)):
            # A tendency that raises leaves NaN in a kernel, and its error only when called so.
            self.model(self.carrier.label(self.values, start), _plain(start), _plain(end))
        self.values[:, state] = system.state

    def _with_unusable(self, failures: list[Failure], end: Any) -> list[Failure]:
        """Add the members that came back, but with values that cannot be analysed."""
        work, masked, found = self.work, self.work.records.masked, list(failures)
        if not found and not work.bounded and np.abs(self.values).max() < LARGEST:
            return found
        extremes = np.maximum(self.values.max(axis=0), -self.values.min(axis=0))
        if not ((extremes < LARGEST) | masked).all():
            for name, span in work.columns.spans.items():
                found += not_finite(name, self.values[:, span], masked[span])
        for name in work.bounded:
            found += self._out_of_bounds(name, end)
        first = {each.member: each for each in reversed(found)}
        return [first[member] for member in sorted(first)]

    def _out_of_bounds(self, name: Any, end: Any) -> list[Failure]:
        span, adjustment = self.work.columns.spans[name], self.work.plan.adjustment(name)
        part = self.values[:, span][:, ~self.work.ensemble.frozen[span]]
        outside = ((part <= adjustment["lower"]) | (part >= adjustment["upper"])).any(axis=1)
        failures = []
        for member in np.flatnonzero(outside).tolist():
            try:
                QualityControl.of(name, part[member : member + 1], adjustment)
            except ValueError as cause:
                error = ValueError(f"The model left the bounds by time {end}: {cause}")
                failures.append(Failure(member, f"left the bounds of {name!r}", error))
        return failures

    def _replace(self, failed: np.ndarray, purpose: str) -> Redraw:
        """Only what has a filter is mixed. The rest may be a count or a seed, so it is copied."""
        work, redraw = self.work, Redraw.draw(failed, generator(self.seed, 0, purpose))
        for name, span in work.columns.spans.items():
            if name in work.plan.adjustments:
                adjustment, frozen = work.plan.adjustment(name), work.ensemble.frozen[span]
                mixer = functools.partial(mix_members, adjustment=adjustment, frozen=frozen)
                redraw.mix(self.values[:, span], mixer)
            else:
                redraw.copy(self.values[:, span])
        self.carrier.replace(redraw)
        return redraw


def _plain(time: Any) -> Any:
    """Python's own number, so that a model can count steps with it. Dates stay as they are."""
    return time.item() if isinstance(time, np.generic) and time.dtype.kind in "iuf" else time
