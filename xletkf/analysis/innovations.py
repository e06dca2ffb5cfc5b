"""Observations against a background, and the one place that chooses the kernel of an update."""

from __future__ import annotations

import functools
import itertools
import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.coarse import update_coarsely
from xletkf.analysis.network import Network
from xletkf.analysis.nonlocal_obs.weighing import Reach, Step
from xletkf.analysis.operator.predict import comparable
from xletkf.analysis.own_filter import Standardized, update_with
from xletkf.analysis.plan import Plan
from xletkf.analysis.roles import Departures, perturbations, predict_static
from xletkf.core.threads import map_threads
from xletkf.kernels import layout
from xletkf.kernels.innovations import scale_batch
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Observed, Scratch, Tiles
from xletkf.kernels.update import update_tiles

# With fewer tiles than this for each, threads cost more than they save.
TILES_PER_THREAD = 64


class Neighbours:
    """Finds the observations that may reach some tiles.

    Args:
        network: Of which the observations are.
        positions: Theirs.
        most: The most observations that it will serve. A run's networks then all take one way.
        reused: Whether it serves one matrix again and again, and so keeps its last answer.
    """

    def __init__(self, network: Network, positions: np.ndarray, most: int, reused: bool) -> None:
        points = sum(math.prod(group.sizes.values()) for group in network.plan.groups)
        is_large = tiling.needs_tree(points // WIDTH, most)
        self.search = tiling.Search(network, positions) if is_large else None
        self._positions, self._most, self._reused = positions, most, reused
        self._last: tuple[np.ndarray, Candidates, dict[int, Scratch]] | None = None

    def serves(self, positions: np.ndarray) -> bool:
        return self.search is None or np.array_equal(positions, self._positions, equal_nan=True)

    def candidates(self, tiles: Tiles) -> Candidates:
        if self.search is None:
            return tiling.every_observation(tiles, self._most)
        return self.search.candidates(tiles)

    def with_scratch(self, tiles: Tiles) -> tuple[Candidates, dict[int, Scratch]]:
        """The candidates, and a place for each thread's working memory."""
        found = self._last
        if found is None or found[0] is not tiles.sites:
            found = tiles.sites, self.candidates(tiles), {}
            self._last = found if self._reused else None
        return found[1:]


def has_one_kernel(plan: Plan) -> bool:
    """Whether `update_tiles` serves every group, as the compiled loop needs."""
    return not (plan.has_roles or any(g.spacing or g.own is not None for g in plan.groups))


@dataclass(frozen=True, eq=False)
class Innovations:
    """The observations of one analysis, scaled: all that one part of a grid needs of the others.

    Attributes:
        observed: With their innovations and status. In a run, those of all cycles.
        count: How many rows of the batch are filled.
        used: How many of them take part.
        key: Seeds the noise of this analysis.
        reach: Stands in for the neighbours where observations are not at points.
        plain: As `has_one_kernel`.
        departures: If there are static or passive members. The batch is the ordinary ones'.
        findings: What the chunks of a lazy analysis have found so far, by variable.
    """

    network: Network
    observed: Observed
    batch: Batch
    count: int
    used: int
    key: int
    neighbours: Neighbours | None
    reach: Reach | None
    plain: bool
    departures: Departures | None = None
    first: int = 0  # of the rows of `observed`
    findings: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, network: Network, predicted: np.ndarray, key: int, static: Any = None
    ) -> Innovations:
        """All observations of a network against `predicted[obs, member]`."""
        predicted = comparable(network, predicted)
        observed = Observed(*(each.copy() for each in network.observed))
        batch, rows = tiling.batch_for(predicted.shape[1], predicted), slice(0, len(predicted))
        neighbours = None
        if network.nonlocal_obs is None:
            neighbours = Neighbours(network, observed.position, len(predicted), reused=False)
        scores, plain = np.zeros(layout.SCORE_SIZE), has_one_kernel(network.plan)
        return cls.in_place(network, observed, rows, batch, scores, key, neighbours, plain, static)

    @classmethod
    def in_place(
        cls,
        network: Network,
        observed: Observed,
        rows: slice,
        batch: Batch,
        scores: np.ndarray,
        key: int,
        neighbours: Neighbours | None,
        plain: bool,
        static: Any = None,
        noise: np.ndarray | None = None,
    ) -> Innovations:
        """Some rows against the predictions in `batch.anomalies`, which are scaled in place.

        `static` is `predict_static`, if that is at hand. `noise[obs, member]` perturbs the
        observations for the passive members, in units of the errors. By default it is drawn.
        """
        begin, end, members = rows.start, rows.stop, network.plan.fields.members
        departures, places = None, network.nonlocal_obs
        if network.plan.has_roles:
            static = predict_static(network, rows) if static is None else static
            predicted = batch.anomalies[: end - begin, :members]
            departures = Departures.of(
                network, observed, rows, predicted, static, scores, key, noise
            )
            batch, used = departures.batch(0), departures.used
        else:
            used = scale_batch(
                observed, begin, end, members, network.outlier_threshold, batch, scores
            )
            if places and places.whitener is not None:
                places.whitener.whiten(batch, begin, end)
        reach = places and places.reach(network, batch, begin, end)
        return cls(
            network,
            observed,
            batch,
            end - begin,
            used,
            key,
            neighbours,
            reach,
            plain,
            departures,
            begin,
        )

    def concern(self, name: Hashable) -> bool:
        """Whether a variable's filter heeds any of them. If not, it is not inflated either."""
        group = next(n for n, each in enumerate(self.network.plan.groups) if name in each.names)
        return bool((self.network.wanted[group, self._kinds] != layout.UNHEEDED).any())

    @functools.cached_property
    def _kinds(self) -> np.ndarray:
        kind = self.batch.kind[: self.count]
        return np.flatnonzero(np.bincount(kind[kind >= 0]))

    @functools.cached_property
    def _standardized(self) -> Standardized:
        members, rows = self.network.plan.ordinary, slice(self.first, self.first + self.count)
        batch, root = Batch(*(each[: self.count] for each in self.batch)), math.sqrt(members - 1)
        observed = batch.value / np.sqrt(self.observed.variance[rows])
        with np.errstate(all="ignore"):  # in the rows that are not used
            departures = batch.anomalies[:, :members] - batch.innovation[:, None]
            predicted = observed[:, None] + root * departures
        draws = perturbations(self.key, batch, self.count, members)
        return Standardized(batch, predicted, observed, draws)

    def portable(self) -> Innovations:
        """Without the other cycles' observations, and without the network, which is sent apart."""
        rows = slice(self.first, self.first + self.count)
        observed = Observed(*(each[rows] for each in self.observed))
        batch = Batch(*(each[: self.count] for each in self.batch))
        return replace(self, network=None, observed=observed, batch=batch, first=0)  # type: ignore[arg-type]

    def candidates(self, tiles: Tiles) -> Candidates:
        """The observations at points that may reach each tile."""
        assert self.neighbours is not None
        return self.neighbours.candidates(tiles)

    def update(
        self,
        ensemble: Ensemble,
        tiles: Tiles,
        threads: int | None = None,
        static: np.ndarray | None = None,
    ) -> None:
        """Analyse the tiles of a matrix, in place.

        With `threads` they are shared out in stretches, between which Ctrl-C is heard. A hybrid
        needs `static`, from `StateVector.read_static`.
        """
        if self.plain and self.reach is None:
            self._update_plainly(ensemble, tiles, 0, len(tiles.group), threads)
            return
        plan = self.network.plan
        for first, last in tiling.group_spans(tiles):
            group, step = plan.groups[tiles.group[first]], None
            if not self.concern(group.names[0]):
                continue
            if group.own is not None:
                step = functools.partial(update_with, group.own, self._standardized, self.key)
            elif self.departures and (group.static_weight or len(ensemble.values) > plan.ordinary):
                step = functools.partial(
                    self.departures.update, group.static_weight, static, self.key
                )
            if self.reach is not None:
                some = tiling.some_tiles(tiles, first, last)
                self.reach.update(ensemble, some, plan.ordinary, self.key, threads or 1, step)
            elif step is not None:
                # Python code gains nothing from threads, and sees an unlocalized variable whole.
                self._update_by(step, ensemble, tiles, first, last, None if group.own else threads)
            elif group.spacing:
                self._update_coarsely(ensemble, tiles, first, last, threads)
            else:
                self._update_plainly(ensemble, tiles, first, last, threads)

    def _update_by(
        self,
        step: Step,
        ensemble: Ensemble,
        tiles: Tiles,
        first: int,
        last: int,
        threads: int | None,
    ) -> None:
        assert self.neighbours is not None
        near = self.neighbours.with_scratch(tiles)[0]

        def update(span: tuple[int, int]) -> None:
            own = near._replace(start=near.start[slice(*span)], stop=near.stop[slice(*span)])
            step(ensemble, tiling.some_tiles(tiles, *span), own)

        map_threads(update, _stretches(first, last) if threads else [(first, last)], threads or 1)

    def _update_plainly(
        self, ensemble: Ensemble, tiles: Tiles, first: int, last: int, threads: int | None
    ) -> None:
        assert self.neighbours is not None
        candidates, scratches = self.neighbours.with_scratch(tiles)

        def update(span: tuple[int, int]) -> None:
            if (thread := threading.get_ident()) not in scratches:
                scratches[thread] = tiling.scratch_for(len(ensemble.values), candidates)
            observations = self.batch, self.count, candidates, scratches[thread]
            update_tiles(ensemble, tiles, *span, *observations, self.key)

        if threads is None or last - first <= TILES_PER_THREAD:
            update((first, last))
            return
        # A smoother's copies, or filters that have yet to start, leave some tiles without rows.
        ends = tiles.first_row.searchsorted([tiles.first_row[first] + 1, tiles.first_row[last]])
        map_threads(update, _stretches(int(ends[0]) - 1, int(ends[1])), threads)
        if threads > 1:
            scratches.clear()  # Their threads have ended.

    def _update_coarsely(
        self, ensemble: Ensemble, tiles: Tiles, first: int, last: int, threads: int | None
    ) -> None:
        batch = Batch(*(each[: self.count] for each in self.batch))

        def update(span: tuple[int, int]) -> None:
            some = tiling.some_tiles(tiles, *span)
            update_coarsely(self.network, batch, self.candidates, ensemble, some, self.key)

        map_threads(update, _stretches(first, last) if threads else [(first, last)], threads or 1)


def _stretches(first: int, last: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise([*range(first, last, TILES_PER_THREAD), last]))
