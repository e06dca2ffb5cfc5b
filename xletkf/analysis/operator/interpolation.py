"""From a field's values around the observations to what each member would observe."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.quality_control import InflationAndBounds, is_invalid, looks_like_land
from xletkf.core.errors import warn
from xletkf.core.geometry.corners import Corners, wet_only
from xletkf.core.geometry.levels import faults_of_levels
from xletkf.core.quantities import nearest_turn, unwrapped

_VALUES_AT_ONCE = 2**19
_EDGE = 1e-4  # of a layer: coordinates are often float32
# A constant is taken for land if it is this many spreads from its neighbours, or errors from the
# observation.
_FAR_SPREADS, _FAR_ERRORS = 4.0, 10.0


@dataclass(frozen=True, eq=False)
class Column:
    """Where observations lie on levels whose heights vary."""

    dim: Hashable
    targets: np.ndarray  # [row]
    logarithmic: bool
    units: str | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)  # beyond which no level can lie
    above_ground: bool = False  # whether the targets count from the first surface


@dataclass(frozen=True, eq=False)
class Interpolator:
    """How some observations read one field. A vector's observation adds up two probes.

    Its `fields` give the values; with a `column`, also land, the levels' heights and the surfaces.
    """

    name: Hashable
    rows: np.ndarray  # rising
    corners: Corners  # [row, corner], where corners run over the horizontal ones and then layers
    horizontal: int
    fields: tuple[Callable[[xr.Dataset], xr.Variable], ...]
    adjustment: InflationAndBounds
    observed: np.ndarray  # [row, 2], the value and the error's standard deviation
    column: Column | None = None
    turn: np.ndarray | None = None  # [row, horizontal corner], the share of a vector's component
    origin: str = ""  # of its levels
    beyond: tuple[int, str] = (0, "")  # the coordinate along which most rows are outside, if known

    def __getitem__(self, part: slice | np.ndarray) -> Interpolator:
        return replace(
            self,
            rows=self.rows[part],
            corners=self.corners[part],
            observed=self.observed[part],
            column=self.column and replace(self.column, targets=self.column.targets[part]),
            turn=None if self.turn is None else self.turn[part],
        )

    def parts(self, members: int, levels: int) -> list[slice]:
        """Stretches of rows whose corners fit in a processor's cache."""
        step = max(_VALUES_AT_ONCE // (members * levels * self.corners.weight.shape[1]), 16)
        return [slice(start, start + step) for start in range(0, len(self.rows), step)]

    def in_grid_order(self, field: xr.Variable) -> Interpolator:
        """The rows in the order of a laid-out field's memory, so that they share cache lines."""
        if len(self.rows) < 1000 or field.ndim == 2:
            return self
        index: list[Any] = [self.corners.index[dim][:, 0] for dim in field.dims[2:]]
        return self[np.argsort(np.ravel_multi_index(index, field.shape[2:]))]

    def lay_out(self, field: xr.Variable, member_dim: Hashable) -> xr.Variable:
        """A field along members, levels and then the corners' dimensions that it has."""
        leading = {member_dim: 1, self.column.dim if self.column else "": 1}
        return field.set_dims(leading | dict(field.sizes)).transpose(*leading, ...)

    def pick(self, field: xr.Variable) -> np.ndarray:
        """`[member, level, row, corner]` of a field that is laid out and in memory."""
        index: list[Any] = [self.corners.index[dim] for dim in field.dims[2:]]
        if not index:
            shape = (*field.shape, *self.corners.weight.shape)
            return np.broadcast_to(field.values[..., None, None], shape)
        values = field.values
        if not values.flags.c_contiguous:
            return values[(slice(None), slice(None), *index)]
        # One member after the other is several times quicker than one point after the other.
        flat = np.ravel_multi_index(index, values.shape[2:])
        return values.reshape(*values.shape[:2], -1).take(flat, axis=2)


def screened(
    interpolator: Interpolator, values: np.ndarray, dry: np.ndarray | bool, suspects: Counter
) -> np.ndarray:
    """The weights `[level, row, corner]` without land; NaN where they touch what is not data."""
    weight, adjustment = interpolator.corners.weight, interpolator.adjustment
    least, most, used = values.min(axis=0), values.max(axis=0), weight != 0
    invalid = is_invalid(values, least, most, adjustment) & used & ~np.asarray(dry)
    if adjustment["missing_is_land"]:
        dry, invalid = dry | invalid | np.isnan(least), np.False_
    if (
        not adjustment["land_is_known"]
        and (constant := (least == most) & used & ~invalid & ~np.asarray(dry)).any()
    ):
        dry = dry | _undeclared(interpolator, values, constant, used & (most > least), suspects)
    weight = np.broadcast_to(weight, least.shape)
    if np.any(dry):
        shape = (*least.shape[:-1], interpolator.horizontal, -1)
        dry = np.broadcast_to(dry, least.shape).reshape(shape)
        weight = wet_only(weight.reshape(shape), dry).reshape(least.shape)
    if invalid.any():
        suspects[interpolator.name, "invalid"] += int(invalid.any(axis=(0, 2)).sum())
        weight = np.where(invalid, np.inf, weight)
    return weight


def _undeclared(
    interpolator: Interpolator,
    values: np.ndarray,
    constant: np.ndarray,
    varying: np.ndarray,
    suspects: Counter,
) -> np.ndarray:
    """Which constant corners are taken for land. Other findings are counted by their value."""
    level = values[0].astype(float)
    for side in ("lower", "upper"):
        constant = constant & ~np.isin(level, interpolator.adjustment[side])
    others = np.where(varying, values, np.nan)
    # Where varying members sit on the same number, it is a limit such as no rain.
    for corner in range(constant.shape[-1]):
        constant[..., corner] &= ~(others == level[..., corner, None]).any(axis=(0, -1))
    coastal = varying.any(axis=-1, keepdims=True)
    count = np.maximum(varying.sum(axis=-1, keepdims=True), 1)
    centre, spread = (
        np.nan_to_num(each).sum(axis=-1, keepdims=True) / count
        for each in (
            others.mean(axis=0, dtype=float),
            others.std(axis=0, ddof=len(others) > 1, dtype=float),
        )
    )
    value, error = interpolator.observed.T[:, :, None]
    far = np.where(
        coastal,
        np.abs(level - centre) > _FAR_SPREADS * spread,
        np.abs(level - value) > _FAR_ERRORS * error,
    )
    land = constant & far & looks_like_land(level)
    suspects[interpolator.name, "land"] += int(land.any(axis=(0, 2)).sum())
    doubtful = constant & coastal & ~land
    levels = np.where(doubtful, level, -np.inf).max(axis=(0, 2))[doubtful.any(axis=(0, 2))]
    suspects.update((interpolator.name, each) for each in levels.tolist())
    return land


def _weighted(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The sum over the corners. One with no weight may be NaN."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.einsum("...c,...c->...", values, weight)
        if not np.isfinite(total).all():
            total = np.einsum("...c,...c->...", np.where(weight != 0, values, 0), weight)
            total[np.isinf(total)] = np.nan
    return total


def sample(
    interpolator: Interpolator, picked: Sequence[np.ndarray], suspects: Counter
) -> np.ndarray:
    """`[row, member]` from the interpolator's fields at its corners."""
    values, period = picked[0], interpolator.adjustment["period"]
    weight = screened(
        interpolator, values, picked[1][0] if interpolator.column else False, suspects
    )
    turned = weight
    if interpolator.turn is not None:
        turned = weight * np.repeat(
            interpolator.turn, weight.shape[-1] // interpolator.horizontal, axis=1
        )
    found = _weighted(
        np.exp(2j * np.pi / period * values.astype(float)) if period else values, turned
    )
    if interpolator.column is None:
        found = found[:, 0]
    else:
        dry = np.isnan(weight).any(axis=-1)
        # The heights are those of the corners that are wet at the shallowest wet level.
        widest = np.nan_to_num(weight).astype(bool).sum(axis=-1).argmax(axis=0)
        plan = np.nan_to_num(weight[widest, np.arange(len(widest))], nan=np.nan, posinf=np.nan)
        heights, *surfaces = (_weighted(each, plan) for each in picked[2:])
        for finding, count in faults_of_levels(
            np.where(dry, np.nan, heights[0]), interpolator.column.limits
        ):
            suspects[interpolator.name, f"lie on levels ({interpolator.origin}) {finding}"] += count
        if interpolator.column.above_ground:
            heights, surfaces = heights - surfaces[0], [each - surfaces[0] for each in surfaces]
        found = _between_levels(
            interpolator.column, found, dry, heights, [s[:, 0] for s in surfaces]
        )
    if period:
        found = np.where(np.isinf(found), -np.inf, np.angle(found) * period / (2 * np.pi))
    return found.T


def _between_levels(
    column: Column,
    values: np.ndarray,
    dry: np.ndarray,
    heights: np.ndarray,
    surfaces: list[np.ndarray],
) -> np.ndarray:
    """`[member, row]` from profiles `[member, level, row]`; minus infinity beyond the levels."""
    targets = column.targets
    if column.logarithmic:
        targets, heights, *surfaces = (
            np.log(np.maximum(each, 1e-300)) for each in (targets, heights, *surfaces)
        )
    if values.shape[1] == 1:
        at = np.isclose(heights[:, 0], targets, rtol=1e-6, atol=0).all(axis=0)
        return np.where(at, values[:, 0], -np.inf)
    gap = np.broadcast_to(heights - targets, values.shape)
    between = gap[:, :-1] * gap[:, 1:] <= 0
    nearer_end = np.where(np.abs(gap[:, 0]) <= np.abs(gap[:, -1]), 0, gap.shape[1] - 2)
    lower = np.where(between.any(axis=1), between.argmax(axis=1), nearer_end)

    def pair(each: np.ndarray) -> list[np.ndarray]:
        whole = np.broadcast_to(each, values.shape)
        return [np.take_along_axis(whole, lower[:, None] + step, axis=1)[:, 0] for step in (0, 1)]

    (near, far), (first, second), (first_dry, second_dry) = pair(gap), pair(values), pair(dry)
    with np.errstate(all="ignore"):
        share = np.where(near == 0, 0.0, near / (near - far))
        beyond, end = np.maximum(-share, share - 1), np.where(share < 0, near, far)
        inside = beyond <= _EDGE
        for surface in surfaces:  # between it and the first level, that level's value holds
            inside |= (end * (surface - targets) <= 0) & (beyond <= 1)
        share = share.clip(0, 1)
        share = np.where(second_dry & (share < 1), 0, np.where(first_dry & (share > 0), 1, share))
        found = np.where(
            share == 1, second, first + np.where(share > 0, share * (second - first), 0)
        )
    outside = (~inside & ~np.isnan(beyond)).any(axis=0)
    return np.where(outside, -np.inf, np.where(inside, found, np.nan))


def compare_directions(predicted: np.ndarray, value: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Predictions `[obs, member]`, with each direction turned to lie around the observed one."""
    for turn in np.unique(period[period > 0]):
        rows = np.flatnonzero((period == turn) & np.isfinite(predicted).all(axis=1))
        together = unwrapped(predicted[rows].T.astype(float), turn)
        mean = together.mean(axis=0)
        predicted = np.array(predicted, float)
        predicted[rows] = (
            together + (nearest_turn(mean, np.nan_to_num(value[rows]), turn) - mean)
        ).T
    return predicted


def limits_of(values: np.ndarray) -> set[float]:
    """The extremes of `values[member, ...]` that only some members of a point hold, as no rain."""
    ends = {float(each.reduce(values, axis=None)) for each in (np.fmin, np.fmax)}
    return {end for end in ends if ((on := values == end).any(axis=0) & ~on.all(axis=0)).any()}


def warn_of_suspects(suspects: Counter, limits: Callable[[Hashable], set[float]]) -> None:
    """Tell what the observations touched that may not be data. A variable's `limits` are data."""
    counts, known = Counter[Any](), functools.cache(limits)
    for (name, finding), count in suspects.items():
        if isinstance(finding, str):
            counts[name, finding] += count
        elif finding not in known(name):
            counts[name, "constant"] += count
    texts = {
        "land": "touch points that hold 0 or a fill value in all members, far from the values "
        "around. Those were taken for land. Pass mask= to say where the land is, or mask=False "
        "if there is none.",
        "constant": "lie between points that vary and points that are the same in all members. "
        "All were taken as data. If some are land, pass mask=; if not, mask=False.",
        "invalid": "touch fill values or values outside the valid range, and were left out.",
    }
    for (name, finding), count in counts.items():
        if count:
            warn(f"{count} observations of {name!r} {texts.get(finding, finding)}")
