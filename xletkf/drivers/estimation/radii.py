"""Score many radii on one forecast, by how well they predict observations that are held out."""

from __future__ import annotations

import math

import numpy as np

from xletkf.core.geometry.trees import periodic_tree
from xletkf.drivers.cycling.in_matrix import InMatrix
from xletkf.drivers.estimation.choices import rounded
from xletkf.drivers.estimation.evidence import surprise
from xletkf.kernels import layout
from xletkf.kernels.lanes import WIDTH
from xletkf.kernels.update import update_tiles

# About this many observations are held out in a pass, and at most this many in a cycle.
_IN_A_PASS, _IN_A_CYCLE = 8000, 128
# Each is predicted from no more than its nearest.
_NEAREST = 2000


def ladder(spacing: float, widest: float) -> list[float]:
    """Radii in steps of sqrt(2), from a grid's spacing to its whole extent."""
    steps = max(int(2 * np.log2(widest / max(spacing, 1e-4 * widest))), 0)
    return [rounded(widest * 2 ** (-step / 2)) for step in range(steps, -1, -1)]


class HeldOut:
    """Each sampled observation is analysed without its own station, one radius in each lane.

    Attributes:
        scores: `[cycle, radius]`, the summed negative log-likelihood.
    """

    def __init__(self, work: InMatrix, group: int, radii: list[float]) -> None:
        self.work, self.group, self.radii = work, group, np.array(radii)
        self.scores = work.cycles.history.series("held out", (len(radii),))
        self.lanes = np.resize(self.radii, (math.ceil(len(radii) / WIDTH), WIDTH))
        self.scratch = layout.new_scratch(
            work.cycles.members, min(work.cycles.most_observations, _NEAREST)
        )
        self.periods = work.tiles().filters["period"][group].tolist()
        self.adjustments = np.array([tuple(layout.NO_ADJUSTMENT.values())], layout.ADJUSTMENT)
        self.height = work.tiles().sites[work.tiles().group == group, layout.VERTICAL_RADIUS].max()

    def _usable(self, cycle: int) -> np.ndarray:
        batch, count = (
            self.work.cycles.batch,
            np.diff(self.work.cycles.schedule.edges[cycle : cycle + 2])[0],
        )
        return np.flatnonzero((batch.kind[:count] >= 0) & np.isfinite(batch.position[:count, 0]))

    def guess(self, cycle: int) -> float:
        """A radius with which a station sees about half as many others as there are members."""
        stations = np.unique(
            self.work.cycles.batch.position[self._usable(cycle), : layout.VERTICAL], axis=0
        )
        if len(stations) < 2:
            return float(self.radii[-1])
        rank = min(self.work.cycles.members // 2 + 1, len(stations))
        sample = stations[:: math.ceil(len(stations) / _IN_A_CYCLE)]
        return 0.7 * float(
            np.median(periodic_tree(stations, self.periods).query(sample, [rank])[0])
        )

    def score(self, cycle: int) -> None:
        work, batch, usable = self.work, self.work.cycles.batch, self._usable(cycle)
        self.scores[cycle] = 0
        if len(usable) < 2:
            return
        wanted = min(
            max(_IN_A_PASS // work.cycles.count, _IN_A_CYCLE // (1 + cycle), 2), _IN_A_CYCLE
        )
        held = np.random.default_rng(work.cycles.keys[cycle]).permutation(usable)[:wanted]
        places, members = batch.position[:, : layout.VERTICAL], work.cycles.members
        near = np.broadcast_to(usable, (len(held), len(usable)))
        if len(usable) > _NEAREST:
            tree = periodic_tree(places[usable], self.periods)
            near = usable[np.sort(tree.query(places[held], _NEAREST)[1])]
        others = (places[near] != places[held, None]).any(axis=2)
        stop, each = np.cumsum(others.sum(axis=1)), len(self.lanes)
        edges = np.repeat(stop - others.sum(axis=1), each), np.repeat(stop, each)
        candidates = layout.Candidates(*edges, near[others])

        tiles, unit = self._tiles(batch.position[held]), math.sqrt(members - 1)
        ensemble = layout.new_ensemble(members, tiles.columns.size)
        values = ensemble.values.reshape(members, len(held), -1)
        values[...] = unit * batch.anomalies[held, :members].T[:, :, None]
        analysis = batch, int(usable[-1]) + 1, candidates, self.scratch, 0
        update_tiles(ensemble, tiles, 0, len(tiles.group), *analysis)
        missed = unit * batch.innovation[held, None] - values.mean(axis=0)
        scores = surprise(missed**2, 1 + values.var(axis=0, ddof=1))
        self.scores[cycle] = scores.sum(axis=0)[: len(self.radii)]

    def _tiles(self, positions: np.ndarray) -> layout.Tiles:
        sites = np.empty((len(positions), len(self.lanes), layout.SITE_SIZE, WIDTH))
        sites[:, :, : layout.POSITION_SIZE] = np.nan_to_num(positions)[:, None, :, None]
        sites[:, :, layout.RADIUS] = self.lanes
        heightless = np.isnan(positions[:, layout.VERTICAL, None, None])
        sites[:, :, layout.VERTICAL_RADIUS] = np.where(heightless, 1e300, self.height)
        count = len(positions) * len(self.lanes)
        return self.work.tiles()._replace(
            sites=sites.reshape(count, layout.SITE_SIZE, WIDTH),
            group=np.full(count, self.group),
            first_row=np.arange(count + 1),
            columns=np.arange(count * WIDTH).reshape(count, WIDTH),
            variable=np.zeros(count, np.int64),
            adjustments=self.adjustments,
        )

    def settled(self, done: int) -> np.ndarray:
        """The scores of the last three quarters of the cycles so far."""
        return self.scores[done // 4 : done]

    def best(self, done: int, guess: float) -> float:
        """The likeliest radius, pulled toward the guess while the scores are few.

        It is the mean under the scores' likelihood, which is tempered, as neighbours err alike.
        """
        logs = np.log(self.radii)
        penalty = self.settled(done).sum(axis=0) / 4 + 0.5 * ((logs - math.log(guess)) / 0.5) ** 2
        weights = np.exp(penalty.min() - penalty)
        return rounded(math.exp(weights @ logs / weights.sum()))
