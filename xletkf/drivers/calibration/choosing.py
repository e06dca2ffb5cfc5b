"""Choose a localization by cross-validation among the members, which costs no model run.

Each member in turn plays the truth. Its predictions, with the observations' errors, update the
mean of the others, and the localization that comes nearest to it is the best.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.filters import LETKF
from xletkf.analysis.inflation import RelaxToPriorSpread
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.localization import GaspariCohn, Localization
from xletkf.analysis.nonlocal_obs.correlation import (
    ByCorrelation,
    correlation_weights,
    standardized,
)
from xletkf.kernels import layout
from xletkf.kernels.lanes import WIDTH

_POINTS, _POOL, _FOLDS, _FEWEST_MEMBERS = 96, 4096, 5, 5
_HALVINGS, _LEAST_REACHED = 10, 0.2
_LEAST_RIDGE = 1e-9  # beside the data's power, so that very precise ones leave some digits
_THRESHOLDS = (0.0, 1.0, 2.0, 3.0)  # in the size of a correlation that is due to chance
# Less localization is preferred unless more lowers the squared error by this share.
_MARGIN = 0.002
# Relaxing further widens the intervals little, and the next update cannot fit the members again.
_MOST_RELAXATION = 0.4


@dataclass(frozen=True)
class Choice:
    """A localization, and what the members say of it."""

    half_width: float | None = None  # for the observations that have a place
    threshold: float | None = None  # of the correlation, for the others
    relaxation: float = 0.0  # to the prior spread: what makes the spread as large as the error

    @property
    def localization(self) -> Localization | None:
        placed = None if self.half_width is None else GaspariCohn(self.half_width)
        return placed if self.threshold is None else ByCorrelation(self.threshold, placed=placed)

    def filter(self, relaxes: bool) -> LETKF:
        relaxes = relaxes and self.relaxation > 0
        return LETKF(self.localization, RelaxToPriorSpread(self.relaxation) if relaxes else 1.0)


@dataclass(frozen=True)
class Score:
    """Variances at each of the points that are tried."""

    error: np.ndarray  # of the updated mean, against the member that was left out
    claimed: np.ndarray  # of the updated members


def leave_one_out(
    anomalies: np.ndarray, predicted: np.ndarray, weights: np.ndarray, held: slice = slice(None)
) -> Score:
    """For `anomalies[point, member]`, scaled `predicted[obs, member]` and `weights[point, obs]`.

    The update at a point is a ridge regression of its anomalies x on the weighted predictions Z,
    with the gain K = (I + ZZ')^-1 Z and the residuals e = x - Z'Kx. Leaving out member i, whose
    leverage is h, gives the error r = e[i] / (1 - h), and changes Kx by r times column i of K.
    The observations' errors pass through what is left of it.
    """
    members, score = anomalies.shape[1], Score(*np.zeros((2, len(anomalies))))
    shared = (weights == weights[0]).all()
    for point, (x, row) in enumerate(zip(anomalies, weights, strict=True)):
        if point == 0 or not shared:
            near = np.flatnonzero(row)
            weighted = predicted[near] * np.sqrt(row[near, None])
            gain = _gain(weighted)
            kept = 1 - 1 / members - np.einsum("oi,oi->i", weighted, gain)
            passed = np.einsum("oi,oi,o->i", gain, gain, row[near])
        slopes = gain @ x
        residuals = x - slopes @ weighted
        missed, heard = residuals / kept, row[near] * slopes
        noise = heard @ slopes - 2 * missed * (heard @ gain) + missed**2 * passed
        score.error[point] = (missed**2 + np.abs(noise) / (members - 1))[held].sum() / members
        score.claimed[point] = np.abs((residuals * x)[held].sum()) / (members - 1)
    return score


def _gain(weighted: np.ndarray) -> np.ndarray:
    """(I + ZZ')^-1 Z, by way of the smaller matrix."""
    is_tall = weighted.shape[0] > weighted.shape[1]
    gram = weighted.T @ weighted if is_tall else weighted @ weighted.T
    gram.flat[:: len(gram) + 1] += max(1.0, _LEAST_RIDGE * np.trace(gram))
    return weighted @ np.linalg.inv(gram) if is_tall else np.linalg.solve(gram, weighted)


class Trial:
    """Some points of one variable, on which localizations are tried."""

    def __init__(
        self,
        compared: Innovations,
        name: Hashable,
        values: np.ndarray,
        free: np.ndarray,
        inverse_alpha: float,
        random: np.random.Generator,
    ) -> None:
        network, reach = compared.network, compared.reach
        assert reach is not None
        index, group = next((i, g) for i, g in enumerate(network.plan.groups) if name in g.names)
        sites = group.sites(group.sizes, {})
        self.reach, self.members = reach, len(values)
        self.used = reach.batch.kind[: reach.count] >= 0
        self.predicted = reach.batch.anomalies[: reach.count, : self.members] * math.sqrt(
            inverse_alpha
        )
        self.extent = float(np.linalg.norm(np.ptp(sites[: layout.VERTICAL], axis=1)))
        self.is_placed = self.extent > 0 and len(reach.unplaced) < self.used.sum()
        self.unplaced = reach.unplaced if self.is_placed else np.flatnonzero(self.used)
        pool = random.choice(np.flatnonzero(free), min(_POOL, free.sum()), replace=False)
        if self.is_placed and len(pool) > _POINTS:
            # Observations may cover little of the grid, so more points are taken near them.
            pool = pool[np.argsort(reach.search.distances(sites[:, pool]), kind="stable")]
            edges = np.unique((np.linspace(0, 1, _POINTS + 1) ** 2 * len(pool)).astype(int))
            points, areas = pool[random.integers(edges[:-1], edges[1:])], np.diff(edges)
        else:
            points, areas = pool[:_POINTS], np.ones(min(len(pool), _POINTS))
        self.tiles = tiling.make_tiles(network, [(index, sites[:, points], {name: points[None]})])
        self.lanes = np.unique(self.tiles.columns.ravel(), return_index=True)[1]
        self.areas, picked = areas[np.argsort(points)], values[:, np.sort(points)].T.astype(float)
        self.anomalies = picked - picked.mean(axis=1, keepdims=True)

    def by_distance(self, half_width: float) -> np.ndarray:
        """`[point, obs]`."""
        weights = np.zeros((len(self.lanes), self.reach.count))
        if half_width == math.inf:
            weights[:, self.used] = 1.0
            weights[:, self.unplaced] = 0.0
            return weights
        self.tiles.sites[:, layout.RADIUS] = half_width
        near, found = self.reach.by_distance(self.tiles)
        weights[:, near] = found.transpose(0, 2, 1).reshape(len(found) * WIDTH, -1)[self.lanes]
        return weights

    def score(self, weights: np.ndarray, held: slice = slice(None)) -> Score:
        return leave_one_out(self.anomalies, self.predicted, weights, held)

    def score_by_correlation(self, weights: np.ndarray, threshold: float) -> Score:
        """The weights depend on the members, so those that play the truth have no say in them."""
        scores, weights, unplaced = [], weights.copy(), self.predicted[self.unplaced]
        for fold in range(_FOLDS):
            others = np.arange(self.members) % _FOLDS != fold
            both = standardized(self.anomalies[None, :, others]), standardized(unplaced[:, others])
            weights[:, self.unplaced] = correlation_weights(*both, threshold)[0].T
            scores.append(self.score(weights, slice(fold, None, _FOLDS)))
        return Score(*np.sum([(each.error, each.claimed) for each in scores], axis=0))

    def best(self, scores: Mapping[Any, Score]) -> Any:
        """The first that is as good as any."""
        errors = {key: each.error @ self.areas for key, each in scores.items()}
        return next(key for key in errors if errors[key] <= (1 + _MARGIN) * min(errors.values()))

    def best_half_width(self) -> tuple[float, Score]:
        """Double it until the error has risen twice, and then try halfway to either side."""
        tried: dict[float, Score] = {}

        def best() -> float:
            return self.best(dict(sorted(tried.items(), key=lambda each: -each[0])))

        for width in [*(_rounded(self.extent / 2**n) for n in range(_HALVINGS, -1, -1)), math.inf]:
            weights = self.by_distance(width)
            if weights.any(axis=1).mean() < _LEAST_REACHED and width < self.extent / 8:
                continue
            tried[width] = self.score(weights)
            crowded = np.count_nonzero(weights) > self.members * len(weights)
            if crowded and width > 3 * best():
                break
        if (width := best()) < math.inf:
            for near in (_rounded(width / math.sqrt(2)), _rounded(width * math.sqrt(2))):
                tried[near] = self.score(self.by_distance(near))
        return best(), tried[best()]


def _rounded(length: float) -> float:
    return float(f"{length:.2g}")


def choose(
    compared: Innovations,
    name: Hashable,
    values: np.ndarray,
    free: np.ndarray,
    inverse_alpha: float,
    random: np.random.Generator,
) -> Choice:
    """For an update of `values[member, column]` in which the errors' variances are alpha-fold."""
    if not free.any() or len(values) < _FEWEST_MEMBERS:
        return Choice()
    trial, width = Trial(compared, name, values, free, inverse_alpha, random), math.inf
    scores: dict[Choice, Score] = {}  # from the least localization to the most
    if trial.is_placed:
        width, score = trial.best_half_width()
    if not len(trial.unplaced):
        scores[Choice(width if width < math.inf else None)] = score
    else:
        weights = trial.by_distance(width)
        if width == math.inf:
            scores[Choice()] = trial.score(np.ones_like(weights) * trial.used)
        for size in _THRESHOLDS:
            threshold = round(min(size / math.sqrt(len(values)), 0.9), 2)
            tried = Choice(width if trial.is_placed else None, threshold)
            scores[tried] = trial.score_by_correlation(weights, threshold)
    choice = trial.best(scores)
    score = scores[choice]
    error, claimed = np.sqrt([score.error, score.claimed]) @ trial.areas
    removed = trial.anomalies.std(axis=1, ddof=1) @ trial.areas - claimed
    relaxation = (error - claimed) / removed if removed > 0 else 0.0
    return replace(choice, relaxation=round(float(np.clip(relaxation, 0, _MOST_RELAXATION)), 2))
