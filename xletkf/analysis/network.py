"""Observations as plain arrays: checked, placed, and tied to the grid points around them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Domain
from xletkf.analysis.operator.interpolation import Interpolator
from xletkf.analysis.plan import Plan
from xletkf.core.errors import suggest
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed

Operator = Callable[[Any, xr.Dataset], Any]


@dataclass(frozen=True, eq=False)
class Network:
    """Observations, checked against a plan.

    If it is `linear`, each observation is a fixed sum of points of one variable, and its anomalies
    take that variable's factor. Any other prediction is made from the inflated background.
    """

    plan: Plan
    dataset: xr.Dataset
    observed: Observed
    kinds: list[Any]  # the names of what is observed
    wanted: np.ndarray  # [group, kind], as in the kernels' tiles
    interpolators: list[Interpolator]
    outlier_threshold: float
    operator: Operator | None
    periods: np.ndarray  # [kind], a full turn for directions and else 0
    linear: bool
    nonlocal_obs: Any = None

    def set_factors(self, first: int) -> None:
        """Give the linear predictions from row `first` on their variables' inflation."""
        for each in self.interpolators if self.linear else ():
            rows = each.rows[each.rows.searchsorted(first) :]
            self.observed.factor[rows] = self.plan.adjustment(each.name)["factor"]


def wanted_kinds(plan: Plan, kinds: list[Any], domain: Domain) -> np.ndarray:
    """How each group heeds each kind of observation."""
    known = list(dict.fromkeys([*kinds, *plan.fields.names, *domain.derived]))
    wanted = np.full((len(plan.groups), len(kinds)), layout.SITES_RADIUS)
    for row, group in zip(wanted, plan.groups, strict=True):
        for name in {*(group.observed or ()), *group.radii} - set(known):
            raise ValueError(
                f"The filter of {group.names[0]!r} asks for observations of {name!r}, which is "
                f"neither observed nor in the ensemble. {suggest(name, known)}"
            )
        for index, name in enumerate(kinds):
            heeded = group.observed is None or name in group.observed
            row[index] = group.radii.get(name, layout.SITES_RADIUS) if heeded else layout.UNHEEDED
    return wanted
