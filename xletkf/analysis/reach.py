"""Notice a radius with which no observation reaches any point."""

from __future__ import annotations

import numpy as np

from xletkf.analysis.groups import Group
from xletkf.analysis.plan import Plan
from xletkf.core.errors import warn
from xletkf.core.geometry.trees import periodic_tree
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed

_POINTS_AT_ONCE = 2**16


def warn_of_no_reach(plan: Plan, observed: Observed, wanted: np.ndarray) -> None:
    """Degrees given for km, or hPa for Pa, would leave the background as it is, in silence."""
    used = observed.status == layout.USED
    for group, radii in zip(plan.groups, wanted, strict=True):
        heeded = (
            used
            if (radii != layout.UNHEEDED).all()
            else used & (radii != layout.UNHEEDED)[observed.kind]
        )
        for way, nearest in (("horizontal", _nearest), ("vertical", _nearest_level)):
            if gap := nearest(group, observed.position, heeded, radii.max(initial=0)):
                units = " km" * (way == "horizontal" and bool(group.grid.geometry._sphere_radius))  # type: ignore[union-attr]
                warn(
                    f"No observation reaches any point of {', '.join(map(repr, group.names))}: "
                    f"the nearest is {gap:.3g}{units} away, beyond the {way} radius. Is the radius "
                    "in the right units?"
                )
                break


def _reach(group: Group, axis: int, other_radius: float) -> float:
    radius = group.inputs[(layout.RADIUS, layout.VERTICAL_RADIUS)[axis]].values.max()
    return max(radius, other_radius) * (2 if group.tapers[axis] == layout.GASPARI_COHN else 1)


def _nearest(group: Group, positions: np.ndarray, heeded: np.ndarray, other: float) -> float | None:
    """The least distance from an observation to a point, if that is out of reach."""
    if group.grid is None or not heeded.any():
        return None
    grid, reach = group.grid, _reach(group, 0, other)
    points = np.zeros((np.prod(list(grid.sizes.values()), dtype=int), layout.VERTICAL))
    for axis, values in enumerate(grid.geometry._embed(grid.flat_coordinates())):
        points[:, axis] = values
    first = positions[heeded.argmax(), : layout.VERTICAL]
    if np.square(points - first).sum(axis=1).min() <= reach**2:  # the usual case needs no tree
        return None
    targets = positions[heeded & ~np.isnan(positions[:, 0]), : layout.VERTICAL]
    if not len(targets):
        return None
    gap = periodic_tree(points, grid.periods, balanced_tree=False).query(targets)[0].min()
    return float(gap) if gap > reach else None


def _nearest_level(
    group: Group, positions: np.ndarray, heeded: np.ndarray, _: float
) -> float | None:
    if group.tapers[1] == layout.NO_TAPER or not heeded.any():
        return None
    targets, levels = (
        np.sort(positions[heeded, layout.VERTICAL]),
        group.inputs[layout.VERTICAL].values.ravel(),
    )
    if np.isnan(targets[-1]):
        return None
    gap, reach = np.inf, _reach(group, 1, 0.0)
    for start in range(0, len(levels), _POINTS_AT_ONCE):
        part = levels[start : start + _POINTS_AT_ONCE]
        around = (np.searchsorted(targets, part) - np.array([[0], [1]])).clip(0, len(targets) - 1)
        if (gap := min(gap, np.abs(targets[around] - part).min())) <= reach:
            return None
    return float(gap)
