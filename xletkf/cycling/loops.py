"""The two loops. Both call the same kernels in the same order, and so give the same bits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.fields import Census, mix_members, narrow
from xletkf.analysis.network import Operator
from xletkf.analysis.predict import call_operator
from xletkf.cycling.carrier import Carrier
from xletkf.cycling.workspace import Workspace
from xletkf.kernels.cycle import Forecaster, Stops, forecast, record, run_cycles
from xletkf.kernels.innovations import interpolate, scale_batch
from xletkf.kernels.layout import Candidates, Scratch
from xletkf.kernels.threads import map_threads
from xletkf.kernels.update import update_tiles

Model = Callable[[Any, Any, Any], Any]

# With fewer tiles than this for each, threads cost more than they save.
_TILES_PER_THREAD = 64
# The compiled loop returns after about this many tiles, to show progress and to hear Ctrl-C.
_TILES_PER_CALL = 20_000


@dataclass(frozen=True)
class Options:
    """What a run does besides forecasting and analysing."""

    operator: Operator | None
    rotate: bool
    threads: int


def cycle_through(
    work: Workspace, carrier: Carrier, model: Model, options: Options
) -> Iterator[int]:
    """Run, giving now and then the number of cycles done. A blow-up ends it early."""
    bound, tiles = work.bind(model), len(work.tiles.group)
    threads = max(min(options.threads, tiles // _TILES_PER_THREAD), 1)
    plain = options.operator is None and not options.rotate and work.residual is None
    if bound and plain and threads == 1 and not tiling.needs_tree(tiles, work.most_observations):
        return _compiled_loop(work, *bound)
    return _PythonLoop(work, carrier, model, bound, options, threads).run()


def _compiled_loop(work: Workspace, forecaster: Forecaster, stops: Stops) -> Iterator[int]:
    candidates = tiling.every_observation(work.tiles, work.most_observations)
    arguments = (
        *(work.ensemble, forecaster, stops, work.observed, work.stencil),
        *(work.network.outlier_threshold, work.tiles, work.batch, candidates),
        *(tiling.scratch_for(work.members, candidates), work.history),
    )
    step = max(_TILES_PER_CALL // len(work.tiles.group), 1)
    for first in range(0, work.cycles, step):
        last = min(first + step, work.cycles)
        done = run_cycles(*arguments, first, last)
        yield done
        if done < last:
            return


def random_rotation(key: int, members: int) -> np.ndarray:
    """A uniformly random orthogonal matrix that maps the vector of ones to itself."""
    q, r = np.linalg.qr(np.random.default_rng(key).standard_normal((members - 1, members - 1)))
    rotation = np.eye(members)
    rotation[1:, 1:] = q * np.sign(np.diag(r))
    axis = np.full(members, members**-0.5) - np.eye(members)[0]
    mirror = np.eye(members) - 2 * np.outer(axis, axis) / (axis @ axis)
    return mirror @ rotation @ mirror


class _PythonLoop:
    def __init__(
        self,
        work: Workspace,
        carrier: Carrier,
        model: Model,
        bound: tuple[Forecaster, Stops] | None,
        options: Options,
        threads: int,
    ) -> None:
        self.work, self.carrier, self.model, self.bound = work, carrier, model, bound
        self.options, self.threads, self.values = options, threads, work.ensemble.values
        self.departures, self.edges = work.schedule.departures, work.schedule.edges.tolist()
        self.positions: np.ndarray | None = None
        self.neighbours: tuple[Candidates, list[Scratch]] | None = None

    def run(self) -> Iterator[int]:
        for cycle in range(self.work.cycles):
            template = self.carrier.template
            try:
                finite = self._cycle(cycle)
            except (FloatingPointError, OverflowError):
                finite = False
            if not finite:
                self.carrier.template = template
                return
            yield cycle + 1

    def _cycle(self, cycle: int) -> bool:
        work, schedule = self.work, self.work.schedule
        begin, end = self.edges[cycle : cycle + 2]
        stops = range(schedule.first_stop[cycle], schedule.first_stop[cycle + 1])
        for stop in stops:
            if not self._forecast(stop):
                return False
            first, last = schedule.first_obs[stop : stop + 2].tolist()
            self._predict(first, last, stop, work.batch.anomalies[first - begin :], inflated=True)
        if work.residual is not None:
            before = self._predicted_mean(begin, end, stops[-1]) if len(stops) > 1 else None
        threshold, scores = work.network.outlier_threshold, work.history.scores[cycle]
        if scale_batch(work.observed, begin, end, work.members, threshold, work.batch, scores):
            self._analyse(begin, end, int(work.keys[cycle]))
        if not record(work.ensemble, work.history, cycle):
            return False
        if work.residual is not None:
            # Between analyses there is no analysis: the increment at the cycle's end stands in.
            observed = work.observed
            target = (
                observed.value[begin:end]
                if before is None
                else observed.innovation[begin:end] + before
            )
            work.residual[begin:end] = target - self._predicted_mean(begin, end, stops[-1])
        return True

    def _forecast(self, stop: int) -> bool:
        work, start, end = self.work, self.departures[stop], self.work.schedule.stops[stop]
        if self.bound is not None:
            forecaster, stops = self.bound
            forecast(self.values, forecaster, stops.start[stop], stops.span[stop])
        elif start != end:
            ensemble = self.carrier.label(self.values, start)
            self.carrier.receive(self.model(ensemble, _plain(start), _plain(end)), self.values)
        if not (np.isfinite(self.values).all(axis=0) | work.history.masked).all():
            return False
        for name in work.bounded:
            try:
                Census.of(name, self.values[:, work.columns.spans[name]], work.plan.treatment(name))
            except ValueError as error:
                raise ValueError(f"The model left the bounds by time {end}: {error}") from error
        return True

    def _predict(self, first: int, last: int, stop: int, out: np.ndarray, inflated: bool) -> None:
        work, operator, values = self.work, self.options.operator, self.values
        if operator is None:
            interpolate(values, work.stencil, first, last, out)
        elif not np.isnan(work.observed.value[first:last]).all():
            values = values.copy()
            for name, treatment in work.plan.treatments.items():
                if inflated and treatment["factor"] != 1:
                    part = values[:, work.columns.spans[name]]
                    part[...] = mix_members(part, math.sqrt(treatment["factor"]), treatment)
            ensemble = self.carrier.label(values, work.schedule.stops[stop])
            observations = work.network.dataset.isel(obs=slice(first, last))
            answer = call_operator(operator, ensemble, observations, work.plan.fields.member_dim)
            out[: last - first, : work.members] = answer

    def _predicted_mean(self, first: int, last: int, stop: int) -> np.ndarray:
        predicted = np.zeros((last - first, self.work.members))
        self._predict(first, last, stop, predicted, inflated=False)
        return predicted.mean(axis=1)

    def _find_neighbours(self, begin: int, end: int) -> tuple[Candidates, list[Scratch]]:
        """The search is repeated only when the network has changed."""
        work, positions = self.work, self.work.observed.position[begin:end]
        if tiling.needs_tree(len(work.tiles.group), work.most_observations) and (
            self.positions is None or not np.array_equal(positions, self.positions, equal_nan=True)
        ):
            self.positions, self.neighbours = positions, None
        if self.neighbours is None:
            if self.positions is None:
                candidates = tiling.every_observation(work.tiles, work.most_observations)
            else:
                candidates = tiling.Search(work.network, positions).candidates(work.tiles)
            scratches = [tiling.scratch_for(work.members, candidates) for _ in range(self.threads)]
            self.neighbours = candidates, scratches
        return self.neighbours

    def _analyse(self, begin: int, end: int, key: int) -> None:
        work, threads = self.work, self.threads
        (candidates, scratches), tiles = self._find_neighbours(begin, end), len(work.tiles.group)

        def update(thread: int) -> None:
            share = _TILES_PER_THREAD if threads > 1 else tiles
            for first in range(thread * share, tiles, threads * share):
                last, scratch = min(first + share, tiles), scratches[thread]
                update_tiles(
                    work.ensemble,
                    work.tiles,
                    first,
                    last,
                    work.batch,
                    end - begin,
                    candidates,
                    scratch,
                    key,
                )

        map_threads(update, range(threads), threads)
        rotation = random_rotation(key, work.members) if self.options.rotate else None
        for name, treatment in work.plan.treatments.items():
            part, dtype = self.values[:, work.columns.spans[name]], work.columns.dtypes[name]
            if rotation is not None:
                part[...] = mix_members(part, rotation, treatment)
            if dtype != np.float64:
                with np.errstate(over="ignore"):  # it is reported as a blow-up
                    part[...] = narrow(part, dtype, treatment)


def _plain(time: Any) -> Any:
    """Python's own number, so that a model can count steps with it. Dates stay as they are."""
    return time.item() if isinstance(time, np.generic) and time.dtype.kind in "iuf" else time
