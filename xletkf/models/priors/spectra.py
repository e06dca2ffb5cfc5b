"""Gaussian random fields, as sums of waves that are drawn from their correlation's spectrum.

A Matern correlation is a mixture of Gaussian ones, so each of its waves draws a length first.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev
from threadpoolctl import threadpool_limits

from xletkf.core.threads import map_threads, thread_count
from xletkf.kernels.lanes import WIDTH, aligned_zeros
from xletkf.kernels.waves import fill_waves

# The correlation of a sum of this many random waves is right to about 0.02.
_WAVES = 1024
# A rough field has more modes than one set of waves holds, so a large ensemble takes several.
_MEMBERS_PER_SET = 64
_LENGTHS = 256
_POINTS_AT_ONCE, _POINTS_PER_TASK = 128, 8192
_HARMONICS = np.arange(-600, 601)
_SPARE_NODES, _LARGEST_MATRIX = 56, 2**24


@dataclass(frozen=True)
class Space:
    """The points of a field."""

    coordinates: Sequence[xr.Variable]
    place: Callable[[list[np.ndarray]], np.ndarray]  # gives [axis, point], in length scales
    periods: np.ndarray  # [axis], in length scales; 0 where there is none

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: n for each in self.coordinates for dim, n in each.sizes.items()}

    def points(self) -> np.ndarray:
        return self.place([each.set_dims(self.sizes).values.ravel() for each in self.coordinates])


def random_fields(
    random: np.random.Generator, space: Space, members: int, smoothness: float
) -> xr.Variable:
    """Members with unit variance. An infinite smoothness is the Gaussian correlation."""
    step, parts = members if smoothness == math.inf else _MEMBERS_PER_SET, []
    for first in range(0, members, step):
        waves = _wavenumbers(random, space.periods, _lengths(random, space.periods, smoothness))
        shape = min(step, members - first), 2 * _WAVES
        amplitudes = random.standard_normal(shape) / math.sqrt(_WAVES)
        coarse, refinements = _coarsened(space, np.linalg.norm(waves, axis=1).max())
        part = _add_up(waves / (2 * np.pi), amplitudes, coarse.points())
        part = part.reshape(-1, *coarse.sizes.values())
        for dim, matrix in refinements.items():
            axis = 1 + list(space.sizes).index(dim)
            part = np.moveaxis(np.tensordot(part, matrix, (axis, 1)), -1, axis)
        parts.append(part)
    return xr.Variable(("member", *space.sizes), np.concatenate(parts) if parts[1:] else parts[0])


def _coarsened(space: Space, wavenumber: float) -> tuple[Space, dict[Hashable, np.ndarray]]:
    """Fewer points, and for each dimension the matrix that interpolates from them.

    A little over pi Chebyshev nodes for each of the shortest waves give a field to rounding.
    """
    coordinates, refinements = list(space.coordinates), {}
    for index, each in enumerate(space.coordinates):
        sharing = sum(bool(set(each.dims) & set(other.dims)) for other in space.coordinates)
        if each.ndim != 1 or sharing > 1 or each.size < 2 * _SPARE_NODES:
            continue
        low, high = each.values.min(), each.values.max()
        # A step along the equator, or along any line of flat space, is the longest.
        ends = [np.array([0.0, 1e-3 * (high - low) * (other is each)]) for other in coordinates]
        phase = wavenumber * 500 * np.linalg.norm(np.diff(space.place(ends)))
        count = int(1.25 * phase) + _SPARE_NODES
        if high > low and count < min(0.7 * each.size, _LARGEST_MATRIX / each.size):
            nodes = chebyshev.chebpts1(count)
            at_nodes = chebyshev.chebvander(nodes, count - 1) * np.r_[1, [2] * (count - 1)] / count
            wanted = (2 * each.values - low - high) / (high - low)
            refinements[each.dims[0]] = chebyshev.chebvander(wanted, count - 1) @ at_nodes.T
            coordinates[index] = xr.Variable(each.dims, (low + high + nodes * (high - low)) / 2)
    return replace(space, coordinates=coordinates), refinements


def _mixture(periods: np.ndarray, smoothness: float) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the Gaussian correlations in a Matern one, and their cumulative shares."""
    from scipy.special import gammaincinv

    levels = (np.arange(_LENGTHS) + 0.5) / _LENGTHS
    lengths = np.sqrt(gammaincinv(smoothness, levels) / smoothness).clip(1e-9)
    variance = np.ones(_LENGTHS)
    for period in periods[periods > 0]:  # wrapping adds most variance to the longest
        wrapped = np.exp(-0.5 * (period * np.arange(-9, 10) / lengths[:, None]) ** 2).sum(axis=1)
        variance *= np.maximum(wrapped, math.sqrt(2 * np.pi) * lengths / period)
    return lengths, np.cumsum(variance) / variance.sum()


def _lengths(random: np.random.Generator, periods: np.ndarray, smoothness: float) -> np.ndarray:
    """For each wave, the length scale of its Gaussian correlation. They are stratified."""
    if smoothness == math.inf:
        return np.ones(_WAVES)
    lengths, shares = _mixture(periods, smoothness)
    return lengths[np.searchsorted(shares[:-1], (np.arange(_WAVES) + random.random()) / _WAVES)]


def _wavenumbers(
    random: np.random.Generator, periods: np.ndarray, lengths: np.ndarray
) -> np.ndarray:
    """Draws from the Gaussian spectra, in which a period allows only whole waves."""
    waves = random.standard_normal((_WAVES, len(periods))) / lengths[:, None]
    for axis in np.flatnonzero(periods):
        lowest = 2 * np.pi / periods[axis]
        whole = np.rint(waves[:, axis] / lowest)
        few = lowest * lengths >= 0.01  # otherwise so many fit that rounding changes nothing
        if few.any():
            distinct, which = np.unique(lengths[few], return_inverse=True)
            power = np.exp(-0.5 * (lowest * distinct[:, None] * _HARMONICS) ** 2).cumsum(axis=1)
            below = (power / power[:, -1:])[which] <= random.random((few.sum(), 1))
            whole[few] = _HARMONICS[below.sum(axis=1)]
        waves[:, axis] = lowest * whole
    return waves


def _add_up(cycles: np.ndarray, amplitudes: np.ndarray, points: np.ndarray) -> np.ndarray:
    count = points.shape[1]
    fields = np.empty((len(amplitudes), count))
    vectors = -(-min(count, _POINTS_AT_ONCE) // WIDTH)

    def fill(first: int) -> None:
        table, places = aligned_zeros(2, _WAVES, vectors), aligned_zeros(len(points), vectors)
        for start in range(first, min(first + _POINTS_PER_TASK, count), _POINTS_AT_ONCE):
            part = points[:, start : start + _POINTS_AT_ONCE]
            size = part.shape[1]
            places.reshape(len(points), -1)[:, :size] = part
            fill_waves(cycles, places, table)
            fields[:, start : start + size] = amplitudes @ table.reshape(2 * _WAVES, -1)[:, :size]

    tasks = range(0, count, _POINTS_PER_TASK)
    with threadpool_limits(1, "blas") if len(tasks) > 1 else contextlib.nullcontext():
        map_threads(fill, tasks, thread_count(None))
    return fields
