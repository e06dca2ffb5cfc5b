"""The two loops. Both call the same kernels in the same order, and so give the same bits."""

from __future__ import annotations

import functools
from collections.abc import Generator, Iterator

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.innovations import TILES_PER_THREAD
from xletkf.core.errors import BlowUpError
from xletkf.core.randomness import generator
from xletkf.core.signals import Pace, Shield
from xletkf.drivers.cycling.ensembles import Callback, EnsembleStore
from xletkf.drivers.cycling.in_matrix import InMatrix
from xletkf.kernels.cycle import run_cycles
from xletkf.models.members.failures import Failure, Redraw, member_labels
from xletkf.models.members.per_member import MemberModel


def random_rotation(key: int, members: int) -> np.ndarray:
    """A uniformly random orthogonal matrix that maps the vector of ones to itself."""
    q, r = np.linalg.qr(np.random.default_rng(key).standard_normal((members - 1, members - 1)))
    rotation, mirror = np.eye(members), _mirror(members)
    rotation[1:, 1:] = q * np.sign(r.diagonal())
    return mirror @ rotation @ mirror


@functools.lru_cache(maxsize=1)
def _mirror(members: int) -> np.ndarray:
    """The reflection that swaps the first axis and the direction of the ones."""
    axis = np.full(members, members**-0.5) - np.eye(members)[0]
    return np.eye(members) - 2 * np.outer(axis, axis) / (axis @ axis)


class Loop:
    """Runs the cycles that are left: compiled where it can, and else from Python."""

    def __init__(self, store: EnsembleStore, callback: Callback | None) -> None:
        self.store, self.cycles, self.history = store, store.cycles, store.cycles.history
        self.is_watched, self.callback = callback is not None, callback or Callback()
        self.pace, self.shield = Pace(), Shield()
        self._first_stop = self.cycles.schedule.first_stop.tolist()
        self._first_obs = self.cycles.schedule.first_obs.tolist()
        self._failed: dict[int, Failure] = {}  # in the cycle that is under way
        self._log: list[str] = []
        self.callback.start(self.cycles, store)

    def run(self) -> Generator[int]:
        """Give now and then the number of cycles done. After an error, those stand whole."""
        store, history, count = self.store, self.history, self.cycles.count
        self._choose_transforms([])
        compiles = isinstance(store, InMatrix) and self._compiles(store)
        with self.shield.listening():
            while history.done < count:
                if compiles and isinstance(store, InMatrix):
                    yield from self._compiled_cycles(store)
                    compiles = not self.pace.too_slow
                if history.done < count:
                    self.cycle(history.done)
                    yield history.done

    def roll_back(self) -> None:
        """Undo an unfinished cycle."""
        self.cycles.roll_back()
        self.store.roll_back()

    def cycle(self, cycle: int) -> None:
        """One cycle from Python."""
        cycles, store, callback = self.cycles, self.store, self.callback
        rows, stop = cycles.rows(cycle), self._first_stop[cycle + 1] - 1
        self._failed, self._log = {}, []
        cycles.replaced[cycle] = False
        callback.before_forecast(cycle)
        self._choose_transforms([])
        store.drift(cycle)
        callback.after_forecast(cycle, self.forecast(cycle))
        has_window = cycles.residual is not None and stop > self._first_stop[cycle]
        before = self._predicted_mean(rows, stop) if has_window else None
        innovations = cycles.innovations(cycle)
        callback.before_analysis(cycle, innovations)
        rotates = cycles.settings.rotate and innovations.used
        rotation = self._rotation(innovations.key) if rotates else None
        store.update(cycle, innovations, rotation)
        if cycles.residual is not None:
            if store.not_finite():
                raise self._blow_up(cycle)
            # Between analyses there is no analysis: the increment at the cycle's end stands in.
            observed = cycles.observed
            target = observed.value[rows] if before is None else observed.innovation[rows] + before
            cycles.residual[rows] = target - self._predicted_mean(rows, stop)
        callback.after_analysis(cycle)
        with self.shield:
            if not store.record(cycle):
                raise self._blow_up(cycle)
            if "ensembles" in cycles.settings.keep:
                self.history.keep_hidden(cycle, store.interface.hidden())
            self.history.failures += self._log
            self.history.commit(cycle + 1, store.save)
            store.committed()
        if isinstance(model := cycles.settings.model, MemberModel):
            model._committed(store.final, cycles.times[cycle])

    def forecast(self, cycle: int) -> np.ndarray:
        """Run through a cycle's stops. The result, `[obs, member]`, lies in the batch."""
        cycles, first_obs = self.cycles, self._first_obs
        begin, predicted = cycles.edges[cycle], cycles.batch.anomalies
        for stop in range(self._first_stop[cycle], self._first_stop[cycle + 1]):
            rows = slice(first_obs[stop], first_obs[stop + 1])
            failures = self.store.forecast(stop)
            self._choose_transforms(failures)
            if failures:
                redraw = self._replace(failures, cycle, stop)
                redraw.mix(predicted[: rows.start - begin, : cycles.members].T)
            self.store.predict(rows, stop, predicted[rows.start - begin :], inflated=True)
        return predicted[: cycles.edges[cycle + 1] - begin, : cycles.members]

    def _choose_transforms(self, failures: list[Failure]) -> None:
        """Each analysis of a run keeps the bounds as a single one would, whatever came before."""
        failed, found = [each.member for each in failures], {}
        for name in self.cycles.plan.choosing:
            found[name] = bool(np.delete(self.store.on_bounds(name), failed).any())
        if found:
            self.cycles.clip(found)

    def _replace(self, failures: list[Failure], cycle: int, stop: int) -> Redraw:
        cycles, fields, end = self.cycles, self.cycles.plan.fields, self.cycles.schedule.stops[stop]
        labels = member_labels(fields.dataset, fields.member_dim)
        # A member that fails twice in a cycle counts once.
        self._failed |= {each.member: each for each in failures}
        when = f"at time {end}, in cycle {cycle + 1}"
        cycles.tolerance.check(list(self._failed.values()), labels, when)
        self._log += [f"at time {end}, {each.describe(labels)}" for each in failures]
        failed = np.isin(np.arange(cycles.members), [each.member for each in failures])
        cycles.replaced[cycle] |= failed
        random = generator(cycles.problem.seed, 0, f"replace {cycles.keys[cycle]} {end}")
        self.store.replace(redraw := Redraw.draw(failed, random))
        return redraw

    def _rotation(self, key: int) -> np.ndarray:
        rotation, ordinary = np.eye(self.cycles.members), self.cycles.plan.ordinary
        rotation[:ordinary, :ordinary] = random_rotation(key, ordinary)
        return rotation

    def _predicted_mean(self, rows: slice, stop: int) -> np.ndarray:
        predicted = np.zeros((rows.stop - rows.start, self.cycles.members))
        self.store.predict(rows, stop, predicted, inflated=False)
        return predicted[:, : self.cycles.plan.ordinary].mean(axis=1)

    def _blow_up(self, cycle: int) -> BlowUpError:
        time, names = self.cycles.times[cycle], ", ".join(map(repr, self.store.not_finite()))
        return BlowUpError(
            f"The ensemble blew up at time {time}, in cycle {cycle + 1}: "
            f"the analysis of {names} is not finite."
        )

    def _compiles(self, store: InMatrix) -> bool:
        cycles, network, tiles = self.cycles, self.cycles.network, len(store.tiles().group)
        return (
            store.compiled is not None
            and network.linear
            and network.nonlocal_obs is None
            and cycles.has_one_kernel
            and cycles.settings.iterations is None
            and not any(each["period"] for each in cycles.plan.adjustments.values())
            and not any(cycles.plan.adjustment(name)["confined"] for name in cycles.plan.choosing)
            and not (cycles.settings.rotate or store.own_schemes or self.is_watched)
            and cycles.settings.keep <= {"ensembles"}
            and not (cycles.settings.keep and store.interface.hidden())
            and min(cycles.threads, tiles // TILES_PER_THREAD) <= 1
            and not tiling.needs_tree(tiles, cycles.most_observations)
            and not store.compiled.is_long()
        )

    def _compiled_cycles(self, store: InMatrix) -> Iterator[int]:
        """Run until a cycle fails or is slow. Only Python can name a member, or hear Ctrl-C."""
        cycles, history = self.cycles, self.history
        candidates = tiling.every_observation(store.tiles(), cycles.most_observations)
        scratch = tiling.scratch_for(cycles.members, candidates)
        assert store.compiled is not None
        model = store.ensemble, store.compiled.forecaster, store.compiled.stops
        observations = cycles.observed, store.operator, cycles.network.outlier_threshold
        for end, waiting in cycles.phases:
            analysis = store.tiles(waiting), cycles.batch, candidates, scratch, store.records
            further = store.walk(waiting), store.past, store.past_tiles(waiting)
            run = functools.partial(run_cycles, *model, *observations, *analysis, *further)
            if not run_cycles.signatures:  # type: ignore[attr-defined]
                run(0, 0)  # Compiling takes long, and must not be shielded.
            for first, last in self.pace.stretches(history.done, end):
                if self.pace.too_slow:
                    return
                with self.shield:
                    done = run(first, last)
                    cycles.replaced[first:done] = False
                    if done < last:
                        history.done = done
                        self.roll_back()
                    history.commit(done, store.save)
                yield done
                if done < last:
                    return
