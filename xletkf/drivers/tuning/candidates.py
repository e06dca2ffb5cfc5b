"""The settings that `tune` tries unless it is told others."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import on_bounds, to_unbounded
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF
from xletkf.analysis.inflation import AdaptiveInflation
from xletkf.analysis.network import Network
from xletkf.analysis.operator.predict import members_first
from xletkf.core.geometry.trees import periodic_tree
from xletkf.drivers.tuning.search import Axis
from xletkf.kernels.layout import USED, VERTICAL

INFLATIONS = Axis([AdaptiveInflation(std, maximum=4.0) for std in (0.01, 0.04, 0.16)], start=1)
# As shares of a parameter's first spread.
FLOORS = Axis((0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 1.0), start=3, prefers_low=True)

_SAMPLED_POINTS = 500


def first_spread(fields: Fields, name: Hashable, template: LETKF) -> float:
    """A variable's RMS spread, in the units in which it is analysed."""
    values = np.array(members_first(fields, name), float, order="C").reshape(fields.members, -1)
    sizes, adjustment = fields.sizes_of(name), template._adjustment()
    for side in ("lower", "upper"):
        bound = getattr(adjustment[side], "variable", xr.Variable((), 0.0)).squeeze()
        if bound.ndim and set(bound.dims) <= set(sizes):
            adjustment[side] = bound.set_dims(sizes).values.ravel()
        else:  # A field that does not fit is refused by the first run.
            adjustment[side] = float(np.min(adjustment[side]))
    if template.transform != "clip" and not on_bounds(values, adjustment).any():
        values = to_unbounded(values, adjustment, values)
    variance = values.var(axis=0, ddof=1)
    if not (variance > 0).any():
        raise ValueError(f"{name!r} has no spread within its bounds. Perturb its members.")
    return float(np.sqrt(np.nanmean(variance)))


def radii(network: Network, names: Sequence[Hashable], support: float) -> Axis:
    """Radii in steps of sqrt(2), from the grid's spacing to the whole domain.

    The search starts where a point sees half as many of the network's observations as there are
    members. `support` is how many radii the weights reach. With no grid there is no radius.
    """
    groups = [g for g in network.plan.groups if g.grid is not None and set(g.names) & set(names)]
    if not groups or groups[0].grid is None:
        return Axis([None], start=0)
    periods = np.array(groups[0].grid.periods)
    points = np.unique(groups[0].sites(groups[0].sizes, {})[:VERTICAL].T, axis=0)
    if len(points) < 2:
        return Axis([None], start=0)
    sample = points[:: -(-len(points) // _SAMPLED_POINTS)]

    def typical_distance(targets: np.ndarray, rank: int) -> float:
        tree = periodic_tree(targets, periods.tolist())
        return float(np.median(tree.query(sample, [min(rank, len(targets))])[0]))

    widest = float(np.linalg.norm(np.where(periods > 0, periods / 2, np.ptp(points, axis=0))))
    spacing = max(typical_distance(points, 2), 1e-4 * widest)
    rungs = _ladder(spacing, widest)
    placed = network.observed.position[network.observed.status == USED, :VERTICAL]
    placed = placed[np.isfinite(placed).all(axis=1)]
    start = typical_distance(placed, network.plan.fields.members // 2) if len(placed) else spacing
    return Axis(rungs, int(np.abs(np.array(rungs) - start / support).argmin()), reach=2)


def _ladder(spacing: float, widest: float) -> list[float]:
    """Radii to three digits in steps of sqrt(2), from a grid's spacing to its whole extent."""
    steps = max(int(2 * np.log2(widest / max(spacing, 1e-4 * widest))), 0)
    return [float(f"{widest * 2 ** (-step / 2):.3g}") for step in range(steps, -1, -1)]
