"""One step of a random walk that is smooth in space."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xletkf.kernels.bounds import bounds_at, confine_column, is_mapped, map_column
from xletkf.kernels.jit import entry
from xletkf.kernels.spread import keyed_normal


class Walk(NamedTuple):
    """The columns that drift. Each takes a weighted sum of the normal numbers of nearby knots."""

    column: np.ndarray  # [point]
    variable: np.ndarray  # [point], an index into adjustments
    step: np.ndarray  # [point], the standard deviation
    ceiling: np.ndarray  # [point], the spread beyond which nothing is added
    first_link: np.ndarray  # [point + 1], indices into knot and weight
    knot: np.ndarray  # [link]
    weight: np.ndarray  # [link]; the squares of a point's weights add to 1
    identity: np.ndarray  # [knot], keys its numbers
    draws: np.ndarray  # [knot, member], working memory
    moved: np.ndarray  # [member, 1], working memory
    bounds: np.ndarray = np.zeros((0, 2))  # the ensemble's


@entry
def draw_at_knots(draws: np.ndarray, identities: np.ndarray, key: int) -> None:
    """Fill `draws[knot, member]`, with the same numbers in whichever piece of a grid."""
    for knot, identity in enumerate(identities):
        for i in range(draws.shape[1]):
            draws[knot, i] = keyed_normal(key, identity, i)


@entry
def drift(values: np.ndarray, walk: Walk, adjustments: np.ndarray, key: int) -> None:
    """Add noise that leaves the mean where it is, in the units in which a column is analysed."""
    members, draws, x = values.shape[0], walk.draws, walk.moved
    for knot, identity in enumerate(walk.identity):
        total = 0.0
        for i in range(members):
            draws[knot, i] = keyed_normal(key, identity, i)
            total += draws[knot, i]
        for i in range(members):
            draws[knot, i] -= total / members
    for point, column in enumerate(walk.column):
        adjustment = adjustments[walk.variable[point]]
        lower, upper = bounds_at(walk.bounds, column, adjustment)
        for i in range(members):
            x[i, 0] = values[i, column]
        if is_mapped(adjustment):
            map_column(x, np.intp(0), values, column, lower, upper, np.bool_(False))
        mean = variance = 0.0
        for i in range(members):
            mean += x[i, 0] / members
        for i in range(members):
            variance += (x[i, 0] - mean) * (x[i, 0] - mean) / (members - 1)
        room = walk.ceiling[point] * walk.ceiling[point] - variance
        if not (room > 0.0 and walk.step[point] > 0.0):  # also where a member is NaN
            continue
        step = min(walk.step[point], math.sqrt(room))
        for link in range(walk.first_link[point], walk.first_link[point + 1]):
            knot, weight = walk.knot[link], step * walk.weight[link]
            for i in range(members):
                x[i, 0] += weight * draws[knot, i]
        if is_mapped(adjustment):
            map_column(x, np.intp(0), values, column, lower, upper, np.bool_(True))
        if adjustment.confined > 0.0:
            confine_column(x, np.intp(0), values, column, lower, upper)
        for i in range(members):
            values[i, column] = x[i, 0]
