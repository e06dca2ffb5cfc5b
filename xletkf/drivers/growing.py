"""More members from a few, with the covariance that the few have once it is localized.

At each place a new member is a random mixture of the given anomalies, whose weights vary smoothly
in space (Bishop and Hodyss 2009; Buehner 2005). The weights' correlation is the taper that is
expected to leave the least error in the correlations (Menetrier et al. 2015).
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds, is_mapped, narrow, to_bounded, to_unbounded
from xletkf.analysis.ensemble import with_values
from xletkf.analysis.plan import Plan
from xletkf.core.quantities import unwrapped
from xletkf.drivers.cycling.points import Points

# Correlations are sampled between this many columns and this many others, at so many lengths.
_CENTRES, _OTHERS, _LENGTHS = 64, 8192, 12


def flat_members(plan: Plan, name: Hashable) -> np.ndarray:
    """A variable as `[member, column]`."""
    fields = plan.fields
    variable = fields.dataset.variables[name].transpose(fields.member_dim, ...)
    return variable.values.reshape(fields.members, -1)


def is_free(plan: Plan, name: Hashable) -> np.ndarray:
    """For each column of a variable, whether it is neither land nor without a position."""
    frozen = plan.frozen(name)
    frozen = xr.Variable((), False) if frozen is None else frozen
    return ~frozen.set_dims(plan.fields.sizes_of(name)).values.ravel()


@dataclass(frozen=True, eq=False)
class _Anomalies:
    """One variable, in the units in which it is analysed."""

    name: Hashable
    points: Points
    is_placed: bool
    live: np.ndarray  # the columns that have a spread
    mean: np.ndarray
    values: np.ndarray  # [member, live column]

    @classmethod
    def of(cls, plan: Plan, name: Hashable) -> _Anomalies:
        given, adjustment, grid = flat_members(plan, name), plan.adjustment(name), plan.grids[name]
        values = unwrapped(given, adjustment["period"]) if adjustment["period"] else given
        values = to_unbounded(values, adjustment, given) if is_mapped(adjustment) else values
        with np.errstate(invalid="ignore"):
            extent = np.ptp(values, axis=0)
        live = np.flatnonzero((extent > 0) & np.isfinite(extent) & is_free(plan, name))
        values = values[:, live].astype(float, copy=False)
        values -= (mean := values.mean(axis=0))
        points = Points.of(plan.fields.sizes_of(name), grid)
        return cls(name, points, grid is not None and points.widest > 0, live, mean, values)

    def sample(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Some columns' anomalies at unit length, their positions and their layers."""
        chosen = random.permutation(len(self.live))[:count]
        values, columns, points = self.values[:, chosen], self.live[chosen], self.points
        values = values / np.linalg.norm(values, axis=0)
        return values, points.places[points.place[columns]], points.layer[columns]

    def taper_length(self, random: np.random.Generator) -> float:
        """Never wider than half the domain, so that uniform members give rise to fields."""
        (ours, here, layer), (theirs, there, layers) = (
            self.sample(count, random) for count in (_CENTRES, _OTHERS)
        )
        paired, points = layer[:, None] == layers, self.points
        squares, gaps = (ours.T @ theirs)[paired] ** 2, points.distances(here, there)[paired]
        signal = squares - (1 - squares) ** 2 / (len(ours) - 1)
        lengths = np.geomspace(points.spacing / 2, points.widest / 2, _LENGTHS)
        tapers = (np.exp(-0.5 * (gaps / length) ** 2) for length in lengths)
        return float(lengths[np.argmin([each**2 @ squares - 2 * each @ signal for each in tapers])])

    def is_tied(self, other: _Anomalies, length: float, random: np.random.Generator) -> bool:
        """Whether their squared correlations nearby are four times those of chance."""
        ours, here, _ = self.sample(_CENTRES, random)
        theirs, there, _ = other.sample(_OTHERS, random)
        squares, taper = (ours.T @ theirs) ** 2, np.ones(1)
        if self.is_placed and other.is_placed:
            taper = np.exp(-0.5 * (self.points.distances(here, there) / length) ** 2)
        return bool(np.sum(taper * (squares - 4 / (len(ours) - 1))) > 0)


def grow(
    plan: Plan, donors: np.ndarray, random: np.random.Generator, apart: Collection[Hashable] = ()
) -> xr.Dataset:
    """A new member for each of the `donors`, which are positions in the plan's ensemble.

    The new members have the given mean, land and bounds, and no value beyond a variable's given
    range. From its donor each takes its label and all that has no filter, such as hidden state.

    Args:
        plan: Variables are localized if it knows their grids, as when their filters have tapers.
        donors: One for each new member.
        random: Draws the weights.
        apart: Variables that get weights of their own, unless they are clearly correlated with
            others. The rest share theirs, which keeps them in balance.
    """
    fields, dim = plan.fields, plan.fields.member_dim
    variables = [_Anomalies.of(plan, name) for name in plan.filters]
    variables = [each for each in variables if len(each.live)]
    lengths = {each.name: each.taper_length(random) for each in variables if each.is_placed}
    groups = [[each for each in variables if each.name not in apart]]
    for each in (each for each in variables if each.name in apart):
        length = lengths.get(each.name, np.inf)
        tied = [g for g in groups if any(each.is_tied(other, length, random) for other in g)]
        groups = [g for g in groups if g not in tied] + [[*(v for g in tied for v in g), each]]
    lazy = {name: fields.dataset.variables[name].chunksizes for name in plan.filters}
    grown = fields.dataset.isel({dim: donors})
    for group in filter(None, groups):
        length = max(lengths.get(each.name, 0.0) for each in group)
        for each, values in zip(group, _mixtures(group, length, len(donors), random), strict=True):
            first = grown.variables[each.name]
            shaped = _restored(plan, each, values, donors).reshape(first.transpose(dim, ...).shape)
            new = with_values(first, np.moveaxis(shaped, 0, first.get_axis_num(dim)))
            chunks = {key: n[0] if key == dim else n for key, n in lazy[each.name].items()}
            grown[each.name] = new.chunk(chunks) if chunks else new
    return grown


def _mixtures(
    group: list[_Anomalies], length: float, count: int, random: np.random.Generator
) -> list[np.ndarray]:
    """New anomalies `[member, live column]` for variables that share their weights."""
    members, placed = len(group[0].values), [each for each in group if each.is_placed]
    rows, knots = {}, np.ones((1, 1))
    if placed:
        everywhere = np.concatenate([each.points.places for each in placed])
        places, place = np.unique(everywhere, axis=0, return_inverse=True)
        place, periods, each_once = place.ravel(), placed[0].points.periods, np.arange(len(places))
        knots = Points(places, periods, each_once, 0 * each_once).knot_weights(length)
        for each in placed:
            own, place = np.split(place, [len(each.points.places)])
            rows[each.name] = own[each.points.place[each.live]]
    overall = knots.sum(axis=0) / np.linalg.norm(knots.sum(axis=0))
    mixtures = [np.empty((count, len(each.live))) for each in group]
    for member in range(count):
        draws = random.standard_normal((knots.shape[1], members)) / np.sqrt(members - 1)
        weights = knots @ draws
        for each, new in zip(group, mixtures, strict=True):
            own = weights[rows[each.name]] if each.is_placed else (overall @ draws)[None]
            new[member] = np.einsum("jm,mj->j", own, each.values)
    return mixtures


def _restored(plan: Plan, variable: _Anomalies, new: np.ndarray, donors: np.ndarray) -> np.ndarray:
    """Whole members, in the variable's own units and type."""
    given, adjustment = flat_members(plan, variable.name), plan.adjustment(variable.name)
    values, live = given[donors].astype(float, copy=False), variable.live
    new += variable.mean - new.mean(axis=0)
    values[:, live] = new
    if is_mapped(adjustment):
        values[:, live] = to_bounded(values, adjustment, given[donors])[:, live]
    if adjustment["period"]:
        values[:, live] %= adjustment["period"]
    else:  # A model may need a sign or a range that nobody has declared.
        least, most = given.min(axis=0)[live].min(), given.max(axis=0)[live].max()
        values[:, live] = values[:, live].clip(least, most)
    if has_bounds(adjustment):
        values[:, live] = values.clip(adjustment["lower"], adjustment["upper"])[:, live]
    return narrow(values, given.dtype, adjustment)
