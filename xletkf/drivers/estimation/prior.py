"""The covariance of which the given members are a small sample.

Their own is tapered (Buehner 2005). A parameter that is independent of the rest is also drawn
towards a field that is alike everywhere, as far as sampling error explains the difference.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import at_columns, is_mapped, to_unbounded
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.core.quantities import unwrapped
from xletkf.drivers.cycling.points import Points
from xletkf.drivers.estimation import constants

# Correlations are sampled between this many columns and this many others, at so many lengths.
_CENTRES, _OTHERS, _LENGTHS = 64, 2048, 12
_NEGLIGIBLE = 1e-3  # as a share of the variance


def is_free(plan: Plan, name: Hashable) -> np.ndarray:
    """For each column of a variable, whether it is neither land nor without a position."""
    frozen = plan.frozen(name)
    frozen = xr.Variable((), False) if frozen is None else frozen
    return ~frozen.set_dims(plan.fields.sizes_of(name)).values.ravel()


def as_analysed(values: np.ndarray, adjustment: InflationAndBounds) -> np.ndarray:
    """`values[member, column]` in the units of the analysis."""
    if adjustment["period"]:
        return unwrapped(values, adjustment["period"])
    return to_unbounded(values, adjustment, values) if is_mapped(adjustment) else values


class _Sample(NamedTuple):
    """Some columns that have a spread. The first are the centres."""

    columns: np.ndarray
    values: np.ndarray  # [member, column]
    points: Points
    is_placed: bool

    @classmethod
    def of(cls, plan: Plan, name: Hashable, random: np.random.Generator) -> _Sample:
        fields, grid = plan.fields, plan.grids[name]
        variable, points = fields.dataset.variables[name], Points.of(fields.sizes_of(name), grid)
        dim = fields.member_dim
        extent = (variable.max(dim, skipna=False) - variable.min(dim, skipna=False)).values.ravel()
        live = (extent > 0) & np.isfinite(extent) & is_free(plan, name)
        columns = random.permutation(np.flatnonzero(live))
        if len(columns) > _OTHERS:  # Few of a random choice would be near each other.
            near = points.nearest(columns[:_CENTRES], _OTHERS // _CENTRES // 2)
            columns = np.concatenate([columns[: _OTHERS // 2], near[live[near]]])
            columns = columns[np.sort(np.unique(columns, return_index=True)[1])]
        values = fields.pick(name, variable, columns)
        values = as_analysed(values, at_columns(plan.adjustment(name), columns))
        usable = np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)
        is_placed = grid is not None and points.widest > 0
        return cls(columns[usable], values[:, usable], points, is_placed)

    @property
    def places(self) -> np.ndarray:
        return self.points.places[self.points.place[self.columns]]

    @property
    def lengths(self) -> np.ndarray:
        """Never wider than half the domain, so that uniform members give rise to fields."""
        return np.geomspace(self.points.spacing / 2, self.points.widest / 2, _LENGTHS)

    def correlations(self, other: _Sample) -> np.ndarray:
        """`[centre, column of the other]`."""
        ours, theirs = (each - each.mean(axis=0) for each in (self.values, other.values))
        ours, theirs = (each / np.linalg.norm(each, axis=0) for each in (ours, theirs))
        return ours[:, :_CENTRES].T @ theirs

    def gaps(self, other: _Sample) -> np.ndarray:
        return self.points.distances(self.places[:_CENTRES], other.places)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Correlations within layers, and their distances."""
        layer = self.points.layer[self.columns]
        paired = layer[:_CENTRES, None] == layer
        return self.correlations(self)[paired], self.gaps(self)[paired]

    def noise(self, correlations: np.ndarray) -> np.ndarray:
        """Their sampling variance."""
        return (1 - correlations**2) ** 2 / (len(self.values) - 1)

    def taper_length(self) -> float:
        """Of the bell that is expected to leave the least error (Menetrier et al. 2015)."""
        found, gaps = self.pairs()
        bells, signal = _bells(gaps, self.lengths), found**2 - self.noise(found)
        return float(self.lengths[np.argmin(found**2 @ bells**2 - 2 * signal @ bells)])

    def correlation_length(self) -> float:
        """Of the bell that fits the correlations best."""
        found, gaps = self.pairs()
        errors = np.square(found[:, None] - _bells(gaps, self.lengths)).sum(axis=0)
        return float(self.lengths[errors.argmin()])

    def bells(self) -> dict[float, float]:
        """The shares, by length, of the sum of bells that fits them best."""
        (found, gaps), lengths = self.pairs(), np.append(0, self.lengths)
        bells, fitted = _bells(gaps, lengths), 0 * found
        for _ in range(2):  # A strong correlation is sampled more exactly, and so weighs more.
            weighed = bells.T / (1 - fitted**2 + len(found) ** -0.5) ** 2
            fitted = bells @ (shares := best_shares(weighed @ bells, weighed @ found))
        return {float(n): float(c) for n, c in zip(lengths, shares, strict=True) if c > _NEGLIGIBLE}

    def is_tied(self, other: _Sample) -> bool:
        """Whether their correlations nearby are clearly beyond those of chance."""
        squares, taper = self.correlations(other) ** 2, np.ones(1)
        if self.is_placed and other.is_placed:
            taper = _bells(self.gaps(other), self.correlation_length())[..., 0]
        chance = constants.STANDARD_ERRORS**2 / (len(self.values) - 1)
        return bool(np.sum(taper * (squares - chance)) > 0)


def best_shares(products: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The `s`, not negative and of sum 1, that makes `s @ products @ s - 2 * s @ target` least."""
    from scipy.optimize import nnls

    unit = products.diagonal().max() + 1e-300
    heavy = 1e3  # It holds the sum near 1.
    sizes, axes = np.linalg.eigh(products / unit + heavy)
    root = np.sqrt(sizes.clip(1e-11))
    shares = nnls(root[:, None] * axes.T, axes.T @ (target / unit + heavy) / root, maxiter=999)[0]
    return shares / shares.sum()


def _bells(gaps: np.ndarray, lengths: Any) -> np.ndarray:
    """Gaussians, along a last axis. One of no length is 1 at no distance."""
    return np.exp(-0.5 * (gaps[..., None] / np.maximum(lengths, 1e-100)) ** 2)


def _own_share(sample: _Sample, bells: Mapping[float, float], taper_length: float) -> float:
    """The weight of the tapered members against the bells (Menetrier and Auligne 2015)."""
    found, gaps = sample.pairs()
    fitted = _bells(gaps, list(bells)) @ list(bells.values())
    taper = _bells(gaps, taper_length)[:, 0]
    apart = taper * found - fitted
    gain = apart @ (found - fitted) - taper @ sample.noise(fitted)
    return float(np.clip(gain / (apart @ apart + 1e-300), 0, 1))


class _Shrinkage(NamedTuple):
    """Draws each column's mean over the members to that of all columns (James and Stein 1961).

    None moves further than its own sampling error allows (Efron and Morris 1972).
    """

    centre: float = 0.0
    share: float = 0.0

    @classmethod
    def of(cls, values: np.ndarray) -> _Shrinkage:
        pattern = values - values.mean(axis=1, keepdims=True)
        noise, seen = pattern.var(axis=0, ddof=1).mean() / len(values), pattern.mean(axis=0).var()
        return cls(values.mean(), 1.0 if seen <= noise else noise / seen)

    def mean(self, values: np.ndarray) -> np.ndarray:
        mean = values.mean(axis=0)
        if not self.share:
            return mean
        most = constants.STANDARD_ERRORS * values.std(axis=0, ddof=1) / np.sqrt(len(values))
        return mean + np.clip(self.share * (self.centre - mean), -most, most)


@dataclass(frozen=True, eq=False)
class Knots:
    """Smooth random fields are `weights[row, knot]` times deviates, which `seed` draws."""

    weights: Any
    seed: int


class Term(NamedTuple):
    """At each column, the sum of `amplitudes[field, column]` times fields of their own."""

    knots: Knots
    rows: np.ndarray
    amplitudes: np.ndarray


@dataclass(frozen=True, eq=False)
class Prior:
    """One variable's mean, and a root of its covariance. Both follow from any given columns.

    Attributes:
        sample: Some columns that have a spread, in random order, and `values` the members there.
        knots: Of the weights of the given anomalies. Variables that share them stay in balance.
        rows: Each column's among those.
        stationary: The shares of the variance that are plain fields instead, by their knots.
    """

    sample: np.ndarray
    values: np.ndarray
    knots: Knots
    rows: np.ndarray
    stationary: dict[Knots, float] = field(default_factory=dict)
    means: _Shrinkage = field(default_factory=_Shrinkage)
    variances: _Shrinkage = field(default_factory=_Shrinkage)

    def at(self, values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, list[Term]]:
        """The mean and the terms, from the members at some columns, as they are analysed."""
        squares, anomalies = _squares(values), values - values.mean(axis=0)
        spread, rows = np.sqrt(self.variances.mean(squares)), self.rows[columns]
        anomalies *= spread / np.linalg.norm(anomalies, axis=0)
        terms = [Term(k, rows, spread[None] * c**0.5) for k, c in self.stationary.items()]
        if (own := 1 - sum(self.stationary.values())) > _NEGLIGIBLE:
            terms.append(Term(self.knots, rows, anomalies * own**0.5))
        return self.means.mean(values), terms


def _squares(values: np.ndarray) -> np.ndarray:
    """Their mean over the members is the variance."""
    return (values - values.mean(axis=0)) ** 2 * (len(values) / (len(values) - 1))


class Texture(NamedTuple):
    """The correlations of a field: their typical length, and the shares of bells by length."""

    length: float
    bells: Mapping[float, float]


ROUGH = Texture(0.0, {0.0: 1.0})


def texture_of(plan: Plan, name: Hashable, random: np.random.Generator) -> Texture:
    """Of a variable's members. Uniform ones tell nothing, and count as rough."""
    sample = _Sample.of(plan, name, random)
    if not (sample.is_placed and len(sample.columns)):
        return ROUGH
    length, ends = sample.correlation_length(), sample.lengths[[0, -1]]
    return ROUGH if length in ends else Texture(length, sample.bells())


def priors_of(
    plan: Plan, parameters: Collection[Hashable], random: np.random.Generator
) -> dict[Hashable, Prior]:
    """Of the variables that have a filter and a spread.

    The state's share their weights. A parameter has its own, unless it is clearly correlated with
    other variables. They are localized if the plan knows their grids.
    """
    samples = {name: _Sample.of(plan, name, random) for name in plan.filters}
    samples = {name: each for name, each in samples.items() if len(each.columns)}
    groups = [[name for name in samples if name not in parameters]]
    for name in (name for name in samples if name in parameters):
        tied = [g for g in groups if any(samples[name].is_tied(samples[other]) for other in g)]
        groups = [g for g in groups if g not in tied] + [[*(v for g in tied for v in g), name]]

    def seeded(weights: Any) -> Knots:
        return Knots(weights, int(random.integers(2**62)))

    priors = {}
    for group in filter(None, groups):
        own = [samples[name] for name in group]
        length = max((each.taper_length() for each in own if each.is_placed), default=0.0)
        points, rows = _common_points(own)
        knots = seeded(_with_mean(points.knot_weights(length)))
        for name, sample, own_rows in zip(group, own, rows, strict=True):
            priors[name] = Prior(sample.columns, sample.values, knots, own_rows)
        is_field = sample.is_placed and not sample.points.layer.any()
        if is_field and group == [name] and name in parameters:
            rest = 1 - _own_share(sample, bells := sample.bells(), length)
            shares = [(n, rest * share) for n, share in bells.items() if rest]
            priors[name] = replace(
                priors[name],
                stationary={seeded(points.knot_weights(n)): c for n, c in shares},
                means=_Shrinkage.of(sample.values),
                variances=_Shrinkage.of(_squares(sample.values)),
            )
    return priors


def _common_points(group: list[_Sample]) -> tuple[Points, list[np.ndarray]]:
    """The places of all, and each one's columns among them. What has no place comes after."""
    placed = [each.points for each in group if each.is_placed] or [group[0].points]
    everywhere = np.concatenate([each.places for each in placed])
    places, place = np.unique(everywhere, axis=0, return_inverse=True)
    place, each_once, rows = place.ravel(), np.arange(len(places)), []
    for each in group:
        own, place = np.split(place, [len(each.points.places) * each.is_placed])
        last = np.full(len(each.points.place), len(places))
        rows.append(own[each.points.place] if each.is_placed else last)
    return Points(places, placed[0].periods, each_once, 0 * each_once), rows


def _with_mean(weights: Any) -> Any:
    """With a last row that stands for the whole domain."""
    from scipy import sparse

    overall = weights.sum(axis=0)
    return sparse.vstack([weights, overall[None] / np.linalg.norm(overall)], format="csr")
