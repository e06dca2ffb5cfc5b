"""The plain arrays of one run, which the compiled loop and the Python loop both work on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np

from xletkf.analysis.adjusting import has_bounds
from xletkf.analysis.inflation import Drift, drift_of
from xletkf.analysis.network import Network
from xletkf.analysis.quality_control import QualityControl
from xletkf.core.randomness import analysis_keys
from xletkf.core.times import as_numbers
from xletkf.drivers.cycling.columns import Columns
from xletkf.drivers.cycling.drifting import make_walk
from xletkf.drivers.cycling.history import History
from xletkf.drivers.cycling.phases import Phase, make_phases, postponed
from xletkf.drivers.cycling.schedule import Schedule
from xletkf.drivers.cycling.smoother import Smoother
from xletkf.io.checkpoints import Memory
from xletkf.kernels import layout
from xletkf.kernels.cycle import Forecaster, Records, Stops
from xletkf.kernels.drift import Walk
from xletkf.models import CompiledModel


class Workspace:
    """A run with its labels off."""

    def __init__(
        self,
        network: Network,
        schedule: Schedule,
        seed: int,
        keep: frozenset[str],
        store: Memory,
        earlier: int,
        smoothed: list[Hashable],
        lag: int,
    ) -> None:
        """`earlier` counts the cycles of the run that this one continues."""
        self.earlier = earlier
        self.network, self.schedule, self.plan = network, schedule, network.plan
        self.columns = columns = Columns(network.plan)
        self.ensemble = ensemble = columns.first_ensemble()
        self.tiles, self.linear_operator = columns.tiles(network), columns.linear_operator(network)
        self.observed = observed = network.observed
        observed.status[schedule.dated :] = layout.NO_POSITION
        observed.status[schedule.edges[-1] : schedule.dated] = layout.OUTSIDE
        self.members, self.cycles = len(ensemble.values), len(schedule.times)
        self.most_observations = int(np.diff(schedule.edges).max())
        self.batch = layout.new_batch(self.members, self.most_observations)
        self.keys = analysis_keys(seed, as_numbers(schedule.times), observed.value, schedule.edges)
        self.phases = self._planned = make_phases(network, self.tiles, schedule.edges, earlier)
        drifts = {name: drift_of(each.inflation) for name, each in self.plan.filters.items()}
        self._drifts = {name: each for name, each in drifts.items() if each is not None}
        self._walks: dict[frozenset[Hashable], Walk] = {}
        self.walk(self.phases[-1])  # A Drift that does not fit is refused before the model runs.
        self.radius: float | None = None  # if it has been revised
        self.bounded = [name for name in columns.spans if has_bounds(self.plan.adjustment(name))]
        self.without_spread = [
            name for name in self.plan.adjustments if not self.quality(name).has_spread
        ]
        self._first_status = observed.status.copy()
        masked = np.isnan(ensemble.values).any(axis=0) | ensemble.frozen

        # From here on, the arrays are as a checkpoint left them.
        self.history = history = History(store, schedule.edges)
        for name in ("status", "innovation", "predicted_std"):
            history.by_observation(name, getattr(observed, name))
        self.residual: np.ndarray | None = None
        if "observations" in keep:
            self.residual = history.by_observation("residual", np.full(len(observed.value), np.nan))
        self.replaced = history.series("replaced", (self.members,), bool)
        shape = ensemble.values.shape
        self.records = Records(
            history.series("mean", (columns.count,)),
            history.series("spread", (columns.count,)),
            history.series("scores", (layout.SCORE_SIZE,)),
            history.series("ensembles", shape) if "ensembles" in keep else np.empty((0, *shape)),
            masked,
            history.carry("values", ensemble.values).copy(),
            history.carry("adaptive", ensemble.adaptive).copy(),
        )
        self.smoother = Smoother(columns, history, smoothed, min(lag, self.cycles))

    def walk(self, phase: Phase) -> Walk:
        if phase.waiting not in self._walks:
            self._walks[phase.waiting] = make_walk(self.columns, self._drifts, phase.waiting)
        return self._walks[phase.waiting]

    def revise(self, radius: float, drifts: Mapping[Hashable, Drift], start: int) -> None:
        """During a run, give all filters a radius, and some a drift and a cycle to start in."""
        self.tiles.sites[:, layout.RADIUS] = self.radius = radius
        self.phases = postponed(self._planned, [*self.plan.adjustments], frozenset(drifts), start)
        if self._drifts != {**self._drifts, **drifts}:
            self._drifts, self._walks = {**self._drifts, **drifts}, {}

    def quality(self, name: Hashable) -> QualityControl:
        return self.columns.quality(self.ensemble.values, name)

    def phase(self, cycle: int) -> Phase:
        return next(phase for phase in self.phases if cycle < phase.end)

    def roll_back(self) -> None:
        """Undo what an unfinished cycle has done."""
        self.ensemble.values[...] = self.records.last_values
        self.ensemble.adaptive[...] = self.records.last_adaptive
        own = slice(
            *self.schedule.edges[[self.history.done, min(self.history.done + 1, self.cycles)]]
        )
        self.observed.status[own] = self._first_status[own]
        self.observed.innovation[own] = self.observed.predicted_std[own] = np.nan
        if self.residual is not None:
            self.residual[own] = np.nan

    def bind(self, model: object) -> tuple[Forecaster, Stops] | None:
        """The model as the kernels run it, or None if it has to be called from Python."""
        if (
            not isinstance(model, CompiledModel)
            or type(model).__call__ is not CompiledModel.__call__
        ):
            return None
        fields, columns, schedule = self.plan.fields, self.columns, self.schedule
        inputs = model._inputs(fields.dataset)
        parts = (*inputs.state, *inputs.parameters)
        if (
            list(inputs.batch) != [fields.member_dim]
            or any(dtype != np.float64 for dtype in columns.dtypes.values())
            or any(
                part.name not in columns.spans or part.name in self.bounded for part in inputs.state
            )
        ):
            return None
        system = model._system(inputs)
        numbers = [
            part._replace(variable=columns.numbers(part.name)).flat({})[0]
            if part.name in columns.spans
            else np.full(part.flat(inputs.batch).shape[1], -1)
            for part in parts
        ]
        state, parameters = np.split(np.concatenate(numbers), [system.state.shape[1]])
        start, span = model._clock(schedule.departures, schedule.stops)
        stops = Stops(schedule.first_stop, schedule.first_obs, start, span, self.keys)
        return Forecaster(system, state, parameters), stops
