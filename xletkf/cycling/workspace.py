"""The plain arrays of one run, which the compiled loop and the Python loop both work on."""

from __future__ import annotations

import numpy as np

from xletkf.analysis.fields import has_bounds
from xletkf.analysis.network import Network
from xletkf.cycling.columns import Columns
from xletkf.cycling.schedule import Schedule
from xletkf.kernels import layout
from xletkf.kernels.cycle import Forecaster, History, Stops
from xletkf.models import CompiledModel
from xletkf.randomness import analysis_keys
from xletkf.times import as_numbers


class Workspace:
    """A run with its labels off."""

    def __init__(
        self, network: Network, schedule: Schedule, seed: int, keep: frozenset[str]
    ) -> None:
        self.network, self.schedule, self.plan = network, schedule, network.plan
        self.columns = columns = Columns(network.plan)
        self.ensemble = ensemble = columns.first_ensemble()
        self.tiles, self.stencil = columns.tiles(network), columns.stencil(network)
        self.observed = observed = network.observed
        observed.status[schedule.dated :] = layout.NO_POSITION
        observed.status[schedule.edges[-1] : schedule.dated] = layout.OUTSIDE
        self.members, self.cycles = len(ensemble.values), len(schedule.times)
        self.most_observations = int(np.diff(schedule.edges).max())
        self.batch = layout.new_batch(self.members, self.most_observations)
        self.keys = analysis_keys(seed, as_numbers(schedule.times), observed.value, schedule.edges)
        self.residual = np.full(len(observed.value), np.nan) if "observations" in keep else None
        self.history = History(
            np.empty((self.cycles, columns.count)),
            np.empty((self.cycles, columns.count)),
            np.empty((self.cycles, layout.SCORE_SIZE)),
            np.empty((self.cycles if "ensembles" in keep else 0, *ensemble.values.shape)),
            np.isnan(ensemble.values).any(axis=0),
            ensemble.values.copy(),
            ensemble.adaptive.copy(),
        )
        self.bounded = [name for name in columns.spans if has_bounds(self.plan.treatment(name))]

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
