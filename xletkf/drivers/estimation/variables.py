"""One variable through a run: a sample of its errors, and the noise that it is given."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xletkf.analysis.adjusting import at_columns, confined, is_mapped, to_bounded
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.core.quantities import unwrapped
from xletkf.drivers.cycling.ensembles import EnsembleStore
from xletkf.drivers.cycling.points import Points
from xletkf.drivers.estimation import constants
from xletkf.drivers.estimation.members import Budget
from xletkf.drivers.estimation.prior import Texture, as_analysed, is_free
from xletkf.kernels.drift import draw_at_knots


def _variance(adjustment: Any, ordinary: int, values: np.ndarray, columns: Any) -> np.ndarray:
    with np.errstate(all="ignore"):  # on land
        own = as_analysed(values[:ordinary], at_columns(adjustment, columns))
        return np.nan_to_num((own - own[0]).var(axis=0, ddof=1), posinf=0.0)


def _errors(period: float, budget: Budget, weights: np.ndarray, values: np.ndarray, _: Any) -> Any:
    with np.errstate(all="ignore"):
        values = unwrapped(values, period) if period else values
        contrasts = budget.contrasts(values)
        own = values[: budget.ordinary].var(axis=0, ddof=1)
        return np.stack([contrasts[0], own, weights @ np.square(contrasts[1:])])


class Step(NamedTuple):
    """One source's noise in a cycle. Layers share none of it."""

    weights: Any  # a sparse [place, knot]
    key: int
    probes: np.ndarray  # who take it in full
    mixing: np.ndarray  # [draw, ordinary member]; empty if they take none

    def at(self, places: np.ndarray, layers: np.ndarray) -> np.ndarray:
        """`[place, layer, member]` for the probes, and then any ordinary members."""
        weights, knots, own = self.weights, np.arange(self.weights.shape[1]), len(self.probes)
        if len(places) < weights.shape[0]:
            knots = np.unique((weights := weights[places]).indices).astype(np.int64)
            weights = weights[:, knots]
        identities = (knots[:, None] + self.weights.shape[1] * layers).ravel()
        draw_at_knots(
            draws := np.empty((len(identities), own + len(self.mixing))), identities, self.key
        )
        draws[:, own:] = draws[:, own:] @ self.mixing
        return (weights @ draws.reshape(len(knots), -1)).reshape(len(places), len(layers), -1)


@dataclass(frozen=True, eq=False)
class _Stirring:
    """Adds noise, and widens the ordinary members to a floor, in the units of the analysis.

    Attributes:
        where: The place and the layer of each column.
        unit: The first spread.
        size: Of a step, and `ceiling` the spread at which the ordinary members take none, in units.
    """

    adjustment: InflationAndBounds
    ordinary: int
    steps: list[Step]
    where: np.ndarray
    unit: np.ndarray
    size: float
    ceiling: float
    floor: np.ndarray | None

    def __call__(self, members: np.ndarray, columns: Any) -> None:
        adjustment, unit = at_columns(self.adjustment, columns), self.unit[columns]
        moves_all = self.floor is not None or any(each.mixing.size for each in self.steps)
        ordinary = self.ordinary * moves_all
        rows = np.concatenate([np.arange(ordinary), *(each.probes for each in self.steps)])
        values, first = members[rows], ordinary
        (places, place), (layers, layer) = (
            np.unique(each, return_inverse=True) for each in self.where[:, columns]
        )
        moves = np.zeros(values.shape)
        for step in self.steps:
            field, own = step.at(places, layers)[place, layer].T, len(step.probes)
            moves[first : first + own] = field[:own]
            moves[: len(step.mixing)] += field[own:]
            first += own
        with np.errstate(all="ignore"):  # on land
            moves *= self.size * unit
            new = as_analysed(values, adjustment) if is_mapped(adjustment) else values
            if ordinary:
                anomalies = as_analysed(values[:ordinary], adjustment)
                anomalies = anomalies - anomalies.mean(axis=0)
                spread = np.sqrt(np.einsum("ij,ij->j", anomalies, anomalies) / (ordinary - 1))
                moves[:ordinary] *= spread < self.ceiling * unit
                if self.floor is not None:
                    anomalies *= np.where(spread > 0, self.floor[columns] / spread - 1, 0).clip(0)
                    moves[:ordinary] += anomalies
            new = new + moves
            if is_mapped(adjustment):
                new = to_bounded(new, adjustment, values)
            elif adjustment["confined"]:
                if ordinary:
                    new[:ordinary] = confined(new[:ordinary], values[:ordinary], adjustment)
                new = new.clip(adjustment["lower"], adjustment["upper"])
        np.copyto(values, new, where=(moves != 0) & (unit > 0))
        members[rows] = values


class Followed:
    """A parameter, or a state variable that may have noise. A checkpoint keeps its arrays.

    Attributes:
        scales: Half the domain, and midway from that to the grid on a logarithmic scale.
        lengths: Of its noise: that of its `texture`, and the scales well beyond that.
        first_spread: After the first forecast, in the units of the analysis; 0 on land.
        floor: The spread to which the ordinary members are widened after a review.
        sample: The columns that are followed.
        latest: The members at those, as they were last read.
        increments: `[cycle, contrast, sampled column]`, in first spreads.
        errors: The same for the analyses; but the first contrast is the ordinary spread.
        first: A parameter's first moments, as from `measured`.
        last: The same at the end, with what the fitted noise adds.
    """

    def __init__(
        self, store: EnsembleStore, name: str, budget: Budget, is_parameter: bool, texture: Texture
    ) -> None:
        plan, history = store.cycles.plan, store.cycles.history
        self.store, self.name, self.budget, self.is_parameter = store, name, budget, is_parameter
        self.points = points = Points.of(plan.fields.sizes_of(name), plan.grids[name])
        self.period, half = plan.adjustment(name)["period"], points.widest / 2
        self.scales = [math.sqrt(points.spacing * half / 2), half] if half else []
        wider = [each for each in self.scales if each > 2 * texture.length or each == half]
        self.texture, self.lengths = texture, [texture.length, *wider]
        size = len(points.place)
        count = min(size, constants.SAMPLED)

        def carried(key: str, *shape: int, dtype: type = float) -> np.ndarray:
            return history.carry(f"{key} of {name}", np.zeros(shape, dtype))

        self.first_spread, self.floor = carried("spreads", 2, size)
        self.sample, self.unit = carried("sample", count, dtype=int), carried("unit", count)
        self.latest = carried("latest", store.cycles.members, count)
        self.first, self.last = carried("moments", 2, 3, size * is_parameter)
        number, row = list(plan.filters).index(name), (1 + budget.passive, count)
        self.increments = history.series(f"increments {number}", row, np.float32)
        if is_parameter:
            self.errors = history.series(f"errors {number}", row, np.float32)
        self.knots = functools.cache(self._knots)

    def _knots(self, length: float) -> Any:
        """The weights `[place, knot]` of the noise of one of its lengths."""
        from scipy import sparse

        bells = self.texture.bells if length == self.texture.length else {length: 1.0}
        parts = [self.points.knot_weights(n) * share**0.5 for n, share in bells.items()]
        return sparse.hstack(parts, format="csr")

    def begin(self, weights: np.ndarray, random: np.random.Generator) -> None:
        """Choose the sample. Half of it lies one middle length from the other half."""
        free, points = is_free(self.store.cycles.plan, self.name), self.points
        self.first_spread[:] = np.sqrt(self.variance()) * free
        live = np.flatnonzero(self.first_spread)
        pool = random.permutation(live if len(live) else np.flatnonzero(free))
        self.sample[:] = np.resize(pool, len(self.sample))
        if len(pool) > len(self.sample) and self.scales:
            ours, theirs = np.split(pool[: 64 * len(self.sample)], [len(self.sample) // 2])
            gaps = points.distances(*(points.places[points.place[n]] for n in (ours, theirs)))
            gaps = np.where(points.layer[ours, None] == points.layer[theirs], gaps, np.inf)
            self.sample[-len(ours) :] = theirs[np.abs(gaps - self.scales[0]).argmin(axis=1)]
        spread = self.read()[: self.budget.ordinary].std(axis=0, ddof=1)
        self.unit[:] = np.where(self.first_spread[self.sample] > 0, spread, np.inf)
        if self.is_parameter:
            self.first[:] = self.measured(weights)

    def read(self) -> np.ndarray:
        """The members at the sample. A direction stays in the turn in which it was."""
        values = np.nan_to_num(self.store.read(self.name, self.sample))
        if self.period:
            values = unwrapped(values, self.period)
            values -= self.period * np.round((values - self.latest).mean(axis=0) / self.period)
        self.latest[:] = values
        return values

    def record(self, cycle: int) -> None:
        """After an analysis, before which the sample was read."""
        budget, before, after = self.budget, self.latest.copy(), self.read()
        self.increments[cycle] = budget.contrasts(after - before) / self.unit
        if self.is_parameter:
            self.errors[cycle, 1:] = budget.contrasts(after)[1:] / self.unit
            self.errors[cycle, 0] = after[: budget.ordinary].std(axis=0, ddof=1) / self.unit

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The sample's positions."""
        return self.points.places[self.points.place[self.sample]]

    @functools.cached_property
    def smoothings(self) -> list[np.ndarray]:
        """Over the sample, one for each length but the first."""
        gaps, layer = (
            self.points.distances(self.places, self.places),
            self.points.layer[self.sample],
        )
        bells = [np.exp(-0.5 * (gaps / n) ** 2) * (layer[:, None] == layer) for n in self.scales]
        return [(each / each.sum(axis=0)).astype(np.float32) for each in bells]

    @property
    def _adjustment(self) -> InflationAndBounds:
        return self.store.cycles.plan.adjustment(self.name)

    def variance(self) -> np.ndarray:
        """Of the ordinary members, in the units of the analysis."""
        function = functools.partial(_variance, self._adjustment, self.budget.ordinary)
        return self.store.apply(self.name, function, changes=False)

    def measured(self, weights: np.ndarray) -> np.ndarray:
        """The ordinary mean and variance, and the variance of the error by the passive members."""
        function = functools.partial(_errors, self.period, self.budget, weights)
        return self.store.apply(self.name, function, changes=False)

    def learnt(self, variance: np.ndarray, walked: float = 0.0) -> np.ndarray:
        """The share that is gone of the error variance, which a walk would have raised."""
        first = self.first[2] + walked * self.first[1]
        return 1 - variance / np.where((self.first_spread > 0) & (first > 0), first, np.nan)

    def measure_drain(self, cycle: int, weights: np.ndarray) -> None:
        """Chance correlations drain the spread. Find how far it is clearly below the error."""
        squares = np.square(self.errors[cycle], dtype=float)
        if not (live := squares[0] * (weights @ squares[1:]) > 0).any():
            return
        ratios = squares[1:, live] / squares[0, live]
        controls = ratios[: self.budget.controls].mean(axis=1)
        doubt = controls.var(ddof=1) / len(controls) / controls.mean() ** 2
        excess = max(np.log(weights @ ratios).mean(), 1e-9)
        excess *= max(1 - constants.STANDARD_ERRORS**2 * doubt / excess**2, 0)
        self.floor[:] = np.minimum(np.sqrt(np.exp(excess) * self.variance()), self.first_spread)

    def stir(self, steps: list[Step], size: float, widens: bool) -> None:
        """Before a forecast. A floor that acted in every cycle would upset the covariances."""
        floor = self.floor if widens and self.floor.any() else None
        if steps or floor is not None:
            where = np.stack([self.points.place, self.points.layer], dtype=np.int32)
            ceiling = constants.CEILING if self.is_parameter else math.inf
            given = self._adjustment, self.budget.ordinary, steps, where, self.first_spread
            self.store.apply(self.name, _Stirring(*given, size, ceiling, floor))
