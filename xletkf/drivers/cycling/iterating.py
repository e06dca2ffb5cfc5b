"""`iterations=`: the iterative ensemble Kalman smoother, in its transform form.

Sakov, Oliver and Bertino (2012), with the sliding window of Bocquet and Sakov (2014) and local
analyses after Bocquet (2016). Each iteration is a Gauss-Newton step on the ensemble X at the start
of the window. If the last step made it A X, and the model predicts P from that, then

    A^-1 P

is what the model, linearized about the present estimate, would predict from X itself. An ordinary
analysis of X with these predictions is the next step. With localization A differs from place to
place, and each observation takes the one at its own position.

Gauss-Newton steps can run away. So a cycle's result stands only if its members fit the observations
as well as the plain analysis of the forecast would, and else that analysis takes its place.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from xletkf.analysis.adjusting import on_bounds, only_bounds
from xletkf.analysis.filters import refuse_static
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.network import Network
from xletkf.analysis.tiles import make_tiles
from xletkf.core.geometry.trees import periodic_tree
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.in_matrix import InMatrix, Waiting
from xletkf.drivers.cycling.watch import misfit_of, noise_level
from xletkf.kernels import layout
from xletkf.kernels.layout import Tiles
from xletkf.models.members.failures import Redraw, member_labels

# The iteration ends with a step that moves no local mean by this many of its standard deviations.
_CONVERGED = 0.3
# A step that is no larger than rounding needs no further run.
_ROUNDING = 1e-11
# The plain analysis's misfit is itself an estimate, from a linear operator.
_TOLERATED = 1.05
# What is kept of each cycle.
_UPDATES, _RUNS = range(2)


def _sites_at(network: Network, index: int) -> Callable[[np.ndarray], np.ndarray]:
    """A group's sites `[:, obs]` at `places[obs]`. What those lack is the nearest grid point's."""
    group = network.plan.groups[index]
    table = group.sites(group.sizes, {})
    table = table[:, np.isfinite(table).all(axis=0)]
    periods = group.grid.periods if group.grid else (0.0, 0.0, 0.0)
    tree = periodic_tree(table[: layout.VERTICAL].T, periods)
    axes = [*range(layout.VERTICAL * bool(group.grid)), *({layout.VERTICAL} & group.inputs.keys())]

    def sites_at(places: np.ndarray) -> np.ndarray:
        sites = table[:, tree.query(np.nan_to_num(places[:, : layout.VERTICAL]))[1] * bool(axes)]
        sites[axes] = np.where(np.isnan(places.T[axes]), sites[axes], places.T[axes])
        return sites

    return sites_at


class Transforms:
    """The analysis's matrices A at some observations, found by analysing unit vectors there."""

    def __init__(self, network: Network, sites: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
        """`sites` has for each group some rows of the batch, and their sites."""
        members, parts, rows, owners, count = network.plan.fields.members, [], [], [], 0
        for index, (own, table) in sites.items():
            table, inverse = np.unique(table, axis=1, return_inverse=True)
            rows.append(own)
            owners.append(count + inverse.ravel())
            columns = (count + np.arange(table.shape[1])) * members + np.arange(members)[:, None]
            count += table.shape[1]
            if table.shape[1] == 1:  # The unit vectors of one site can fill a tile's lanes.
                table, columns = np.repeat(table, members, axis=1), columns.T
            parts.append((index, table, {network.plan.groups[index].names[0]: columns}))
        self._rows, self._owner = np.concatenate(rows), np.concatenate(owners)
        tiles = make_tiles(network, parts)
        self._tiles = tiles._replace(adjustments=tiles.adjustments.copy())
        self._tiles.adjustments[:] = tuple(layout.NO_ADJUSTMENT.values())
        self._ensemble = layout.new_ensemble(members, count * members)
        self._matrices = self._ensemble.values.reshape(members, count, members).transpose(1, 0, 2)
        self._identity, self._ordinary = np.eye(members), network.plan.ordinary
        self._near: tuple[Any, Any] = None, None
        self.begin()

    def begin(self) -> None:
        """No step has been taken."""
        self._weights = self._identity[: self._ordinary].mean(axis=0)

    def step(self, innovations: Innovations, threads: int) -> float:
        """Follow an analysis, and give its largest move in the spread that it leaves, or NaN."""
        if self._near[0] is not innovations.neighbours:  # Each remembers one set of tiles.
            self._near = innovations.neighbours, copy.copy(innovations.neighbours)
        self._matrices[...], members = self._identity, self._ordinary
        own = replace(innovations, neighbours=self._near[1], plain=innovations.departures is None)
        own.update(self._ensemble, self._tiles, threads)
        try:
            self._inverses = np.linalg.inv(self._matrices)
        except np.linalg.LinAlgError:
            return math.nan
        weights = self._matrices[:, :members].sum(axis=1) / members
        move = (weights - self._weights)[:, None] @ self._inverses
        self._weights = weights
        return math.sqrt((members - 1) * (move * move).sum(axis=2).max())

    def misfit(self, innovations: Innovations) -> float:
        """As `misfit_of`, after the step that was last followed, were all linear."""
        batch, members = innovations.batch, self._ordinary
        gaps = batch.innovation[self._rows, None] - batch.anomalies[self._rows, :members]
        gaps = self._times(self._matrices[:, :members, :members], gaps)
        return math.sqrt((members - 1) * np.vdot(gaps, gaps) / gaps.size)

    def undo(self, predicted: np.ndarray) -> None:
        """Turn `predicted[obs, member]` into those of the prior, in place."""
        own = predicted[self._rows]
        origin = own[:, :1]  # Its size would cost the anomalies their digits.
        predicted[self._rows] = self._times(self._inverses, own - origin) + origin

    def _times(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        if len(matrices) == 1:
            return vectors @ matrices[0].T
        return (matrices[self._owner] @ vectors[..., None])[..., 0]


class Iterated(InMatrix):
    """An ensemble that keeps what it was at the start of each cycle in the window."""

    def __init__(self, cycles: Cycles) -> None:
        _check(cycles)
        super().__init__(cycles)
        history, observed = cycles.history, cycles.observed
        self._length = min(max(cycles.settings.lag or 1, 1), cycles.count)
        self._starts = np.full((self._length, *self.values.shape), np.nan)
        self._templates = [self.interface.template] * self._length
        if self._length > 1:  # A window of one cycle starts from the last analysis.
            history.carry("window", self._starts)
            present = self.interface.template
            for slot, saved in enumerate(history.store.state.get("window", ())):
                self.interface.resume(saved)
                self._templates[slot] = self.interface.template
            self.interface.template = present
        self._note = history.note("iteration")
        self._note.setdefault("first", 0)  # No window reaches back beyond this cycle.
        self._counts = history.series("iteration", (2,), np.int32)
        self._batch = layout.new_batch(cycles.members, cycles.most_observations)
        unknown = np.full(len(observed.value), np.nan)
        self._observed = observed._replace(
            factor=np.ones(len(unknown)),  # The start is inflated before it is run again.
            status=observed.status.copy(),
            innovation=unknown,
            predicted_std=unknown.copy(),
        )
        self._last: tuple[Any, Transforms] | None = None

    def drift(self, cycle: int) -> None:
        super().drift(cycle)
        self._starts[cycle % self._length] = self.values
        self._templates[cycle % self._length] = self.interface.template

    def replace(self, redraw: Redraw) -> None:
        """A new member has no start to be run from, so the window begins again."""
        super().replace(redraw)
        self._note["first"] = self.cycles.history.done + 1

    def on_bounds(self, name: Hashable) -> np.ndarray:
        """It is the window's start that is analysed."""
        span, found = self.state.spans[name], super().on_bounds(name)
        for start in self._starts:
            found = found | on_bounds(
                start[:, span], self.state.adjustment(name), self.state.frozen[span]
            )
        return found

    def update(self, cycle: int, innovations: Innovations, rotation: np.ndarray | None) -> None:
        self._counts[cycle] = 0, 1
        super().update(cycle, innovations, rotation)

    def analyse(self, cycle: int, innovations: Innovations, rotation: np.ndarray | None) -> None:
        first = max(cycle - self._length + 1, self._note["first"])
        self._counts[cycle, _UPDATES] = 1
        if first > cycle or self.cycles.settings.iterations == 1:
            super().analyse(cycle, innovations, rotation)
            return
        arrays = self.values, self.ensemble.adaptive, self.copies.ensemble.values
        before, template = [each.copy() for each in arrays], self.interface.template
        if not self._iterate(first, cycle, innovations, rotation):
            for each, saved in zip(arrays, before, strict=True):
                each[...] = saved
            self.interface.template, self._note["first"] = template, cycle + 1
            self._counts[cycle, _UPDATES] = 1
            super().analyse(cycle, innovations, rotation)

    def _iterate(
        self, first: int, cycle: int, innovations: Innovations, rotation: np.ndarray | None
    ) -> bool:
        """Whether the result stands."""
        cycles, values, most = self.cycles, self.values, self.cycles.settings.iterations or 1
        slot, waiting = first % self._length, cycles.waiting(cycle)
        prior = self._starts[slot].copy()
        self.state.unwrap(prior)
        transforms, latest = self._transforms(cycle, innovations, waiting), innovations
        tiles, threads = self._trial_tiles(waiting), self.threads_for(self.tiles(waiting))
        if math.isnan(transforms.step(latest, threads)):
            return False
        limit = _TOLERATED * max(transforms.misfit(innovations), noise_level(innovations.used))
        for iteration in range(2, most + 1):
            values[...] = prior
            latest.update(self.ensemble, tiles, threads)
            if not self._rerun(first, cycle):
                return False
            transforms.undo(self._batch.anomalies[:, : cycles.members])
            latest = self._compared(cycle, innovations)
            fits = transforms.misfit(latest) <= limit  # before any scheme restores the spread
            self._counts[cycle, _UPDATES], move = iteration, transforms.step(latest, threads)
            if math.isnan(move):
                return False
            if move < _CONVERGED:
                break
        end = values.copy()
        values[...] = prior
        super().analyse(cycle, latest, rotation)
        if move < _ROUNDING**0.5 and self._is_as_run(slot):
            values[...] = end
        elif not self._rerun(first, cycle):
            return False
        elif not fits:
            after = self._compared(cycle, innovations)
            if not (after.used and misfit_of(after, cycles.plan.ordinary) <= limit):
                return False
        self.state.unwrap(values)
        return True

    def _is_as_run(self, slot: int) -> bool:
        """Whether the analysed start is the one that the model last ran from."""
        with np.errstate(invalid="ignore"):  # on land
            limit = _ROUNDING * np.ptp(self.values, axis=0) + 1e-15 * np.abs(self.values)
            return not (np.abs(self.values - self._starts[slot]) > limit).any()

    def _rerun(self, first: int, last: int) -> bool:
        """Run the matrix through the window, from the hidden state that it had at the start."""
        cycles, schedule = self.cycles, self.cycles.schedule
        self._starts[first % self._length] = self.values
        self.interface.template = self._templates[first % self._length]
        for cycle in range(first, last + 1):
            self._counts[last, _RUNS] += 1
            if cycle > first:
                self.drift(cycle)
            for stop in range(schedule.first_stop[cycle], schedule.first_stop[cycle + 1]):
                if failures := self.forecast(stop):
                    fields = cycles.plan.fields
                    # A blow-up is the step's doing. What the model raises is the user's to see.
                    if cycles.settings.on_failure == "replace" or not any(
                        each.error for each in failures
                    ):
                        self._note["failed"] = self._note.get("failed", 0) + 1
                        return False
                    when = f"at time {schedule.stops[stop]}, in a rerun for cycle {last + 1}"
                    labels = member_labels(fields.dataset, fields.member_dim)
                    cycles.tolerance.check(failures, labels, when)
                if cycle == last:
                    rows = slice(*schedule.first_obs[stop : stop + 2].tolist())
                    out = self._batch.anomalies[rows.start - cycles.edges[last] :]
                    self.predict(rows, stop, out, inflated=False)
        return True

    def _compared(self, cycle: int, first: Innovations) -> Innovations:
        """The observations that were used at first, against the predictions in the batch."""
        rows, network = self.cycles.rows(cycle), self.cycles.network
        is_used = first.batch.kind[: first.count] >= 0
        self._observed.status[rows] = np.where(is_used, layout.USED, layout.MISSING)
        lenient = self._kept("lenient", lambda: replace(network, outlier_threshold=np.inf))
        scored = lenient, self._observed, rows, self._batch, np.zeros(layout.SCORE_SIZE)
        return Innovations.in_place(
            *scored, first.key, first.neighbours, first.plain, noise=self.cycles.perturbations
        )

    def _trial_tiles(self, waiting: Waiting) -> Tiles:
        """The schemes that restore spread are no part of A, so they wait for the last step."""

        def make() -> Tiles:
            tiles = self.tiles(waiting)
            adjustments = only_bounds(tiles.adjustments)
            adjustments["factor"] = tiles.adjustments["factor"]
            return tiles._replace(adjustments=adjustments)

        return self._kept(("trial", waiting), make)

    def _transforms(self, cycle: int, innovations: Innovations, waiting: Waiting) -> Transforms:
        """They are laid out again only when the observations have moved."""
        network, kind = self.cycles.network, innovations.batch.kind[: innovations.count]
        rows = np.arange(self.cycles.edges[cycle], self.cycles.edges[cycle + 1])
        if (wide := network.nonlocal_obs) is None:
            places = network.observed.position[rows]
        else:  # A footprint stands at its middle cell.
            ends = wide.owner.searchsorted([rows, rows + 1])
            places = wide.position[ends.sum(axis=0) // 2]
        key = network, waiting, kind.tobytes(), places.tobytes()
        if self._last is None or self._last[0] != key:
            groups = np.where(kind >= 0, _leading_groups(network, waiting)[kind], -1)
            sites = {}
            for index in np.unique(groups[groups >= 0]).tolist():
                own = np.flatnonzero(groups == index)
                sites_at = self._kept(
                    ("sites", index), functools.partial(_sites_at, network, index)
                )
                sites[index] = own, sites_at(places[own])
            self._last = key, Transforms(network, sites)
        self._last[1].begin()
        return self._last[1]

    def save(self) -> dict[str, Any]:
        saved, present, window = super().save(), self.interface.template, []
        for template in self._templates if self._length > 1 else ():
            self.interface.template = template
            window.append(self.interface.saved())
        self.interface.template = present
        return saved | {"window": window}

    def tallies(self) -> dict[str, tuple[np.ndarray, str]]:
        counts = np.array(self._counts[: self.cycles.history.done])
        return {
            "iterations": (counts[:, _UPDATES], "analyses of the cycle's observations"),
            "model_runs": (counts[:, _RUNS], "runs of the ensemble, each through one cycle"),
        }

    def warnings(self) -> list[str]:
        updates, runs = self._counts[: self.cycles.history.done].T
        tried, failed = np.count_nonzero(runs > 1), self._note.get("failed", 0)
        undone = np.count_nonzero((runs > 1) & (updates == 1))
        if not failed and undone <= tried / 4:
            return []
        return [
            f"The plain analysis took the place of the iteration in {undone} of {tried} cycles: in "
            f"{failed} a member failed in a rerun, and in {undone - failed} the iteration fitted "
            "the observations worse. Perhaps the model adds noise, or carries errors further than "
            "the localization reaches. Widen that, shorten the lag, or leave out iterations=."
        ]


def _leading_groups(network: Network, waiting: Waiting) -> np.ndarray:
    """For each kind of observation, the group whose transforms move its predictions.

    That is the observed variable's, and else the one with the most points of those that heed it.
    """
    groups = network.plan.groups

    def rank(kind: int, index: int) -> tuple[bool, bool, float]:
        names = set(groups[index].names) - waiting
        heeds = bool(names) and network.wanted[index, kind] != layout.UNHEEDED
        return bool(heeds), network.kinds[kind] in names, math.prod(groups[index].sizes.values())

    kinds = range(len(network.kinds))
    return np.array([max(range(len(groups)), key=functools.partial(rank, kind)) for kind in kinds])


def _check(cycles: Cycles) -> None:
    wide = cycles.network.nonlocal_obs
    if wide is not None and wide.by_correlation:
        raise ValueError("iterations= needs a localization by distance, not ByCorrelation.")
    refuse_static(cycles.plan.filters, "iterations=")
    for group in (group for group in cycles.plan.groups if group.own is not None):
        raise ValueError(
            f"iterations= repeats the LETKF's analysis, but {group.names[0]!r} has a Filter of "
            "your own. Leave one of them out."
        )
