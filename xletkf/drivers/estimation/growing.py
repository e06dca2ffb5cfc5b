"""More members from a few: draws of their `Prior`, with as little sampling error as can be.

The ordinary ones have the prior's mean, and exactly its leading modes, which are correlated neither
with each other nor with the rest (Pham 2001). The rest is random, so that no variance is lost.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import at_columns, has_bounds, is_mapped, narrow, to_bounded
from xletkf.analysis.ensemble import with_values
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.drivers.estimation.prior import Knots, Prior, Term, as_analysed, is_free, priors_of

# The leading modes are found at about this many columns.
_SAMPLED = 512


def grow(
    plan: Plan,
    donors: np.ndarray,
    ordinary: int,
    random: np.random.Generator,
    parameters: Collection[Hashable] = (),
) -> xr.Dataset:
    """A new member for each of the `donors`, which are positions in the plan's ensemble.

    The new members have the given land and bounds, and no value beyond a variable's given range.
    From its donor each takes its label and all that has no filter, such as hidden state. All but
    the first `ordinary` are independent draws. A lazy variable stays lazy.
    """
    fields, dim = plan.fields, plan.fields.member_dim
    priors = priors_of(plan, parameters, random)
    deviates = _Deviates.of(priors, len(donors), ordinary)
    grown = fields.dataset.drop_vars(list(priors)).isel({dim: donors}, missing_dims="ignore")
    for name, prior in priors.items():
        given, free = fields.dataset.variables[name], is_free(plan, name)
        first = given.transpose(dim, ...)
        wet = first.where(xr.Variable(first.dims[1:], free.reshape(first.shape[1:])))
        extent = float(wet.min().values), float(wet.max().values)
        grower = _Grower(prior, deviates, plan.adjustment(name), free, extent, donors)
        del wet
        values = grower(first.data) if first.chunks is None else _lazily(grower, first.data)
        like = xr.Variable(first.dims, values, given.attrs, given.encoding)
        grown[name] = with_values(like, values).transpose(*given.dims)
    return grown[list(fields.dataset.variables)]


def _lazily(grower: _Grower, given: Any) -> Any:
    """A task for each band of the grid."""
    import dask.array as da

    from xletkf.core.graphs import constant, largest_chunk, runs_of

    count = len(grower.donors)
    cut = runs_of(given.shape[1:], 8 * count * given[0].size, largest_chunk())
    banded, meta = given.rechunk((-1, *cut)), np.empty((0,) * given.ndim, given.dtype)
    return da.map_blocks(_grown_block, banded, constant(grower), chunks=((count,), *cut), meta=meta)


def _grown_block(given: np.ndarray, grower: _Grower, block_info: Any = None) -> np.ndarray:
    where, shape = (block_info[0][key][1:] for key in ("array-location", "shape"))
    first = np.ravel_multi_index([start for start, _ in where], shape) if shape else 0
    return grower(given, int(first))


@dataclass(frozen=True, eq=False)
class _Deviates:
    """The values at the knots: independent draws, which are then mixed and steered.

    Attributes:
        mixing: `[member, member]`. It takes the leading modes out of the draws.
        steering: For each set of knots, the terms at the sample, and the weights
            `[column, member]` of those that put the modes back in.
    """

    mixing: np.ndarray
    steering: Mapping[Knots, list[tuple[Term, np.ndarray]]]

    @classmethod
    def of(cls, priors: Mapping[Hashable, Prior], count: int, ordinary: int) -> _Deviates:
        terms, size = list[tuple[Term, slice]](), 0
        for prior in priors.values():  # Each variable counts alike, and so does each column.
            values = prior.values[:, : max(_SAMPLED // len(priors), 1)]
            scale, span = values.std(axis=0) * values.shape[1] ** 0.5, values.shape[1]
            for term in prior.at(values, prior.sample[:span])[1]:
                term = term._replace(amplitudes=term.amplitudes / scale)
                terms.append((term, slice(size, size + span)))
            size += span
        plain = cls(np.eye(count), {})
        covariance, drawn = np.zeros((size, size)), np.zeros((size, count))
        for ours, here in terms:
            drawn[here] += plain.sum(ours)
            for theirs, there in (each for each in terms if each[0].knots is ours.knots):
                weights = ours.knots.weights
                taper = (weights[ours.rows] @ weights[theirs.rows].T).toarray()
                covariance[here, there] += taper * (ours.amplitudes.T @ theirs.amplitudes)
        modes = _leading_modes(covariance, ordinary - 1)
        drawn = drawn[:, :ordinary] - drawn[:, :ordinary].mean(axis=1, keepdims=True)
        left, _, right = np.linalg.svd(modes.T @ drawn, full_matrices=False)
        mixing, pulls = np.eye(count), np.zeros((size, count))
        rest = np.eye(ordinary) - 1 / ordinary - right.T @ right
        mixing[:ordinary, :ordinary] = rest * np.sqrt((ordinary - 1) / (ordinary - 1 - len(right)))
        pulls[:, :ordinary] = modes @ left @ right * np.sqrt(ordinary - 1)
        steering: dict[Knots, list[tuple[Term, np.ndarray]]] = {}
        for term, here in terms:
            steering.setdefault(term.knots, []).append((term, pulls[here]))
        return cls(mixing, steering)

    def _fields(self, knots: Knots, count: int) -> Iterator[np.ndarray]:
        """`[knot, member]` for each of a term's fields."""
        random = np.random.default_rng(knots.seed)
        steering = [(knots.weights[t.rows].T, t, pull) for t, pull in self.steering.get(knots, ())]
        for n in range(count):
            draws = random.standard_normal((knots.weights.shape[1], len(self.mixing))) @ self.mixing
            for weights, term, pull in steering:
                draws += weights @ (term.amplitudes[n, :, None] * pull)
            yield draws

    def sum(self, term: Term) -> np.ndarray:
        """A term as `[column, member]`."""
        weights, total = term.knots.weights[term.rows], np.zeros((len(term.rows), len(self.mixing)))
        for amplitude, draws in zip(
            term.amplitudes, self._fields(term.knots, len(term.amplitudes)), strict=True
        ):
            part = weights @ draws
            part *= amplitude[:, None]
            total += part
        return total


def _leading_modes(covariance: np.ndarray, directions: int) -> np.ndarray:
    """Those that deserve one of an ensemble's directions, each over its standard deviation.

    A mode does if it is stronger than what the others would share (Benzing et al. 2019).
    """
    variances, modes = (each[..., ::-1] for each in np.linalg.eigh(covariance))
    deviations = np.sqrt(variances.clip(0))
    sizes = deviations[: directions - 1]
    others = deviations[::-1].cumsum()[::-1][: len(sizes)]
    kept = (sizes * (directions - np.arange(len(sizes))) > others) & (sizes > 1e-6 * sizes[:1])
    return modes[:, : kept.sum()] / sizes[: kept.sum()]


@dataclass(frozen=True, eq=False)
class _Grower:
    """Makes the new members of one variable, at any run of its columns."""

    prior: Prior
    deviates: _Deviates
    adjustment: InflationAndBounds
    free: np.ndarray
    extent: tuple[float, float]
    donors: np.ndarray

    def __call__(self, block: np.ndarray, first: int = 0) -> np.ndarray:
        given = block.reshape(len(block), -1)
        columns = first + np.arange(given.shape[1])
        with np.errstate(invalid="ignore"):
            analysed = as_analysed(given, at_columns(self.adjustment, columns))
            width = np.ptp(analysed, axis=0)
        live = np.flatnonzero((width > 0) & np.isfinite(width) & self.free[columns])
        adjustment = at_columns(self.adjustment, columns[live])
        mean, terms = self.prior.at(analysed[:, live].astype(float, copy=False), columns[live])
        new = mean[:, None]
        for term in terms:
            new = self.deviates.sum(term) + new
        new = new.T
        if is_mapped(adjustment):
            new = to_bounded(new, adjustment, given[:, live][self.donors])
        if adjustment["period"]:
            new %= adjustment["period"]
        else:  # A model may need a sign or a range that nobody has declared.
            np.clip(new, *self.extent, out=new)
        if has_bounds(adjustment):
            np.clip(new, adjustment["lower"], adjustment["upper"], out=new)
        values = given[self.donors]
        values[:, live] = narrow(new, given.dtype, adjustment)
        return values.reshape(len(values), *block.shape[1:])
