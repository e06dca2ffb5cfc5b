"""The two loops. Both call the same kernels in the same order, and so give the same bits."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Generator, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.adjusting import narrow
from xletkf.analysis.filters import Method
from xletkf.analysis.operator.predict import observe
from xletkf.core.errors import BlowUpError
from xletkf.core.signals import Pace, Shield
from xletkf.core.threads import map_threads
from xletkf.drivers.cycling.copies import occupied
from xletkf.drivers.cycling.forecasts import Forecasts, Model
from xletkf.drivers.cycling.workspace import Workspace
from xletkf.kernels.cycle import record, run_cycles
from xletkf.kernels.drift import drift
from xletkf.kernels.innovations import interpolate, scale_batch
from xletkf.kernels.layout import Candidates, Ensemble, Scratch, Tiles
from xletkf.kernels.smoother import remember
from xletkf.kernels.update import update_tiles
from xletkf.models.members.failures import LARGEST

__all__ = ["Loop", "Model", "Options", "Update", "Watched"]

# With fewer tiles than this for each, threads cost more than they save.
_TILES_PER_THREAD = 64


# Applies the transforms of the present cycle to any matrix, in place.
Update = Callable[[Ensemble, Tiles], None]


class Watcher(Protocol):
    def look(self, cycle: int, update: Update | None) -> None:
        """Called before each analysis. There is no `update` if no observation can be used."""


class Watched(NamedTuple):
    """A method, with which `estimate` looks over the shoulder of `assimilate`."""

    method: Method
    watcher: Callable[[Workspace], Watcher]


@dataclass(frozen=True)
class Options:
    """What a run does besides forecasting and analysing."""

    rotate: bool
    threads: int
    watcher: Watcher | None


def random_rotation(key: int, members: int) -> np.ndarray:
    """A uniformly random orthogonal matrix that maps the vector of ones to itself."""
    q, r = np.linalg.qr(np.random.default_rng(key).standard_normal((members - 1, members - 1)))
    rotation = np.eye(members)
    rotation[1:, 1:] = q * np.sign(np.diag(r))
    axis = np.full(members, members**-0.5) - np.eye(members)[0]
    mirror = np.eye(members) - 2 * np.outer(axis, axis) / (axis @ axis)
    return mirror @ rotation @ mirror


class Loop:
    """Runs the cycles that a workspace has left: compiled where it can, and else from Python."""

    def __init__(self, forecasts: Forecasts, options: Options) -> None:
        self.forecasts, self.work, self.carrier = forecasts, forecasts.work, forecasts.carrier
        work, self.options = self.work, options
        self.threads = max(min(options.threads, len(work.tiles.group) // _TILES_PER_THREAD), 1)
        self.cycle_pace, self.shield = Pace(), Shield()
        if work.history.done:
            self.carrier.resume(work.history.store.state["carrier"])
        self.template = self.carrier.template  # as the last finished cycle left it

    def run(self) -> Generator[int]:
        """Give now and then the number of cycles done. After an error, those stand whole."""
        work, compiles, in_python = self.work, self._compiles(), None
        with self.shield.listening():
            while work.history.done < work.cycles:
                if compiles:
                    yield from self._compiled_cycles()
                    compiles = not self.cycle_pace.too_slow
                if work.history.done < work.cycles:
                    in_python = in_python or _PythonLoop(self)
                    in_python.cycle(work.history.done)
                    yield work.history.done

    def roll_back(self) -> None:
        """Undo an unfinished cycle."""
        self.work.roll_back()
        self.carrier.template = self.template

    def commit(self, done: int) -> None:
        """Count cycles as finished, and checkpoint them. Call it under the shield."""
        self.template = self.carrier.template
        self.work.history.commit(done, lambda: {"carrier": self.carrier.saved()})

    def _compiles(self) -> bool:
        work, options = self.work, self.options
        return (
            self.forecasts.bound is not None
            and work.network.linear
            and not any(each["period"] for each in work.plan.adjustments.values())
            and not options.rotate
            and not work.columns.own_schemes
            and options.watcher is None
            and work.network.nonlocal_obs is None
            and work.residual is None
            and self.threads == 1
            and not tiling.needs_tree(len(work.tiles.group), work.most_observations)
            and not self.forecasts.are_long()
        )

    def _compiled_cycles(self) -> Iterator[int]:
        """Run until a cycle fails or is slow. Only Python can name a member, or hear Ctrl-C."""
        work = self.work
        candidates = tiling.every_observation(work.tiles, work.most_observations)
        scratch = tiling.scratch_for(work.members, candidates)
        assert self.forecasts.bound is not None
        model = work.ensemble, *self.forecasts.bound
        observations = work.observed, work.linear_operator, work.network.outlier_threshold
        for phase in work.phases:
            analysis = phase.tiles, work.batch, candidates, scratch, work.records
            further = work.walk(phase), work.smoother.past, work.smoother.tiles(phase)
            run = functools.partial(run_cycles, *model, *observations, *analysis, *further)
            if not run_cycles.signatures:  # type: ignore[attr-defined]
                run(0, 0)  # Compiling takes long, and must not be shielded.
            for first, last in self.cycle_pace.stretches(work.history.done, phase.end):
                if self.cycle_pace.too_slow:
                    return
                with self.shield:
                    done = run(first, last)
                    work.replaced[first:done] = False
                    if done < last:
                        work.history.done = done
                        self.roll_back()
                    self.commit(done)
                yield done
                if done < last:
                    return


class _PythonLoop:
    def __init__(self, loop: Loop) -> None:
        self.loop, self.work, self.carrier = loop, loop.work, loop.carrier
        self.forecasts, self.options, self.threads = loop.forecasts, loop.options, loop.threads
        self.values, self.edges = self.work.ensemble.values, self.work.schedule.edges.tolist()
        self.positions: np.ndarray | None = None
        self.neighbours: tuple[Candidates, list[Scratch]] | None = None
        self.radius = self.work.radius
        self.tile_pace = Pace(4)

    def cycle(self, cycle: int) -> None:
        work, schedule = self.work, self.work.schedule
        begin, end = self.edges[cycle : cycle + 2]
        stops = range(schedule.first_stop[cycle], schedule.first_stop[cycle + 1])
        self.forecasts.begin(cycle)
        drift(self.values, work.walk(work.phase(cycle)), work.tiles.adjustments, work.keys[cycle])
        for stop in stops:
            redraw = self.forecasts.advance(cycle, stop)
            first, last = schedule.first_obs[stop : stop + 2].tolist()
            if redraw is not None:  # A new member needs a past too.
                redraw.mix(work.batch.anomalies[: first - begin, : work.members].T)
                work.smoother.redraw(redraw)
            self._predict(first, last, stop, work.batch.anomalies[first - begin :], inflated=True)
        if work.residual is not None:
            before = self._predicted_mean(begin, end, stops[-1]) if len(stops) > 1 else None
        work.columns.unwrap(self.values)
        threshold, scores = work.network.outlier_threshold, work.records.scores[cycle]
        used = scale_batch(work.observed, begin, end, work.members, threshold, work.batch, scores)
        update = self._updater(begin, end, int(work.keys[cycle])) if used else None
        if self.options.watcher is not None:
            self.options.watcher.look(cycle, update)
        if update is not None:
            self._analyse(cycle, update)
            work.columns.unwrap(self.values)
        if work.residual is not None:
            if self._not_finite():
                raise self._blow_up(cycle)
            # Between analyses there is no analysis: the increment at the cycle's end stands in.
            observed = work.observed
            target = (
                observed.value[begin:end]
                if before is None
                else observed.innovation[begin:end] + before
            )
            work.residual[begin:end] = target - self._predicted_mean(begin, end, stops[-1])
        with self.loop.shield:
            if not record(work.ensemble, work.records, cycle):
                raise self._blow_up(cycle)
            remember(work.smoother.past, self.values, cycle)
            work.smoother.unsettled = False
            work.history.failures += self.forecasts.log
            self.loop.commit(cycle + 1)

    def _not_finite(self) -> list[Hashable]:
        usable = (np.abs(self.values) < LARGEST).all(axis=0) | self.work.records.masked
        return [name for name, span in self.work.columns.spans.items() if not usable[span].all()]

    def _blow_up(self, cycle: int) -> BlowUpError:
        time, names = self.work.schedule.times[cycle], ", ".join(map(repr, self._not_finite()))
        return BlowUpError(
            f"The ensemble blew up at time {time}, in cycle {cycle + 1}: "
            f"the analysis of {names} is not finite."
        )

    def _predict(self, first: int, last: int, stop: int, out: np.ndarray, inflated: bool) -> None:
        work, values = self.work, self.values
        if work.network.linear:
            interpolate(values, work.linear_operator, first, last, out)
        elif not np.isnan(work.observed.value[first:last]).all():
            values, waiting = values.copy(), work.phase(work.history.done).waiting
            for name, adjustment in work.plan.adjustments.items():
                if inflated and adjustment["factor"] != 1 and name not in waiting:
                    work.columns.mix(values, name, math.sqrt(adjustment["factor"]))
            ensemble = self.carrier.label(values, work.schedule.stops[stop])
            answer = observe(
                work.network, ensemble, slice(first, last), warns=inflated and not first
            )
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
        if self.neighbours is None or self.radius != work.radius:
            self.radius = work.radius
            if self.positions is None:
                candidates = tiling.every_observation(work.tiles, work.most_observations)
            else:
                candidates = tiling.Search(work.network, positions).candidates(work.tiles)
            scratches = [tiling.scratch_for(work.members, candidates) for _ in range(self.threads)]
            self.neighbours = candidates, scratches
        return self.neighbours

    def _updater(self, begin: int, end: int, key: int) -> Update:
        network = self.work.network
        if network.nonlocal_obs is None:
            return functools.partial(self._update, begin, end, key)
        reach = network.nonlocal_obs.reach(network, self.work.batch, begin, end)
        return functools.partial(reach.update, key=key, threads=self.threads)

    def _update(self, begin: int, end: int, key: int, ensemble: Ensemble, tiles: Tiles) -> None:
        work, threads, share = self.work, self.threads, _TILES_PER_THREAD
        (candidates, scratches), (start, stop) = self._find_neighbours(begin, end), occupied(tiles)

        def update(rounds: range, thread: int) -> None:
            """In a round, each thread has one share of the tiles."""
            analysis = work.batch, end - begin, candidates, scratches[thread], key
            for first in (start + (each * threads + thread) * share for each in rounds):
                update_tiles(ensemble, tiles, first, min(first + share, stop), *analysis)

        for stretch in self.tile_pace.stretches(0, math.ceil((stop - start) / (threads * share))):
            map_threads(functools.partial(update, range(*stretch)), range(threads), threads)

    def _analyse(self, cycle: int, update: Update) -> None:
        work, smoother, phase = self.work, self.work.smoother, self.work.phase(cycle)
        before = self.values.copy() if work.columns.own_schemes else self.values
        update(work.ensemble, phase.tiles)
        work.columns.apply_schemes(before, self.values, phase.waiting)
        key, rotates = int(work.keys[cycle]), self.options.rotate
        rotation = random_rotation(key, work.members) if rotates else None
        if smoother.lag:
            smoother.unsettled = True
            update(smoother.past.ensemble, smoother.tiles(phase))
            if rotation is not None:
                smoother.rotate(rotation)
        for name, adjustment in work.plan.adjustments.items():
            part, dtype = self.values[:, work.columns.spans[name]], work.columns.dtypes[name]
            if rotation is not None:
                work.columns.mix(self.values, name, rotation)
            if dtype != np.float64:
                with np.errstate(over="ignore"):  # it is reported as a blow-up
                    part[...] = narrow(part, dtype, adjustment)
