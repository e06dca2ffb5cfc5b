"""Members beside the ordinary ones: static ones form the gain, and passive ones only take it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xletkf.analysis import tiles as tiling
from xletkf.analysis.adjusting import only_bounds
from xletkf.analysis.network import Network
from xletkf.analysis.operator.predict import comparable, observe
from xletkf.core.errors import warn
from xletkf.kernels.gain import Roles, update_by_gain
from xletkf.kernels.innovations import scale_batch
from xletkf.kernels.lanes import aligned_zeros
from xletkf.kernels.layout import Batch, Candidates, Ensemble, Observed, Tiles


def predict_static(network: Network, rows: slice) -> Any:
    """What the static members would observe, as `[obs, member]`. It is lazy if they are."""
    static = network.plan.static
    if static is None or rows.start == rows.stop:
        return np.zeros((rows.stop - rows.start, static.fields.members if static else 0))
    fields = static.fields
    network = replace(network, plan=replace(network.plan, fields=fields))
    if network.operator is not None or not fields.is_lazy:
        return observe(network, fields.restore(fields.dataset.copy()), rows)
    from xletkf.analysis.lazy import interpolate

    ends = [rows.start, rows.stop]
    own = [each[slice(*each.rows.searchsorted(ends))] for each in network.interpolators]
    return interpolate(replace(network, interpolators=own), fields.dataset, False)[rows]


def check_roles(network: Network) -> None:
    """Refuse static or passive members where they cannot do their work."""
    plan = network.plan
    if plan.static is not None:
        for name in (n for n in network.kinds if n in plan.fields.names):
            if name not in plan.static.names:
                raise ValueError(
                    f"{name!r} is observed, but the static states have only "
                    f"{list(plan.static.names)}, and so no covariance with it. Add it to them."
                )
        for index in network.nonlocal_obs.by_correlation if network.nonlocal_obs else ():
            if plan.groups[index].static_weight:
                raise ValueError("static= needs a localization by distance, not ByCorrelation.")
    for group in plan.groups if plan.passive else ():
        if group.own is not None or group.spacing:
            setting = "coarse=" if group.spacing else f"the Filter {type(group.own).__name__}"
            raise ValueError(
                f"The passive members that give the error bars need the LETKF's gain, which "
                f"{setting} lacks. Leave it out, or use it with assimilate or tune."
            )


def perturbations(key: int, batch: Batch, count: int, members: int) -> np.ndarray:
    """Standard normal numbers `[obs, member]`, which no unused observation has any effect on."""
    table, used = np.zeros((count, members)), batch.kind[:count] >= 0
    table[used] = np.random.default_rng([key, 1]).standard_normal((used.sum(), members))
    return table


def _anomalies(predicted: np.ndarray) -> np.ndarray:
    """Measured from the first member, equal members have anomalies of exactly zero."""
    apart = predicted - predicted[:, :1]
    return apart - apart.mean(axis=1, keepdims=True) if apart.size else apart


def _scales(weight: np.ndarray | float, ordinary: int, static: int) -> tuple[np.ndarray, ...]:
    """Factors on both sets' anomalies, which make them one ensemble of the blend."""
    degrees = ordinary + static - 1
    return (
        np.sqrt((1 - weight) * degrees / max(ordinary - 1, 1)),
        np.sqrt(weight * degrees / max(static - 1, 1)),
    )


@dataclass(frozen=True, eq=False)
class Departures:
    """Each set of members in observation space, as `[obs, member]` in units of the errors.

    Attributes:
        checked: The batch of the quality control, which says where and what each observation is.
        innovation: Of the ordinary members' mean.
        ordinary: Their inflated anomalies.
        static: The static members' anomalies.
        passive: The passive members' own innovations, perturbed.
    """

    checked: Batch
    innovation: np.ndarray
    ordinary: np.ndarray
    static: np.ndarray
    passive: np.ndarray
    _batches: dict[float, Batch] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        network: Network,
        observed: Observed,
        rows: slice,
        predicted: np.ndarray,
        static: np.ndarray,
        scores: np.ndarray,
        key: int,
        noise: np.ndarray | None,
    ) -> Departures:
        """Check and score some observations, by the spread of the members that form the gain.

        `noise` perturbs them for the passive members, in units of the errors.
        """
        plan, count = network.plan, len(predicted)
        ordinary, passive = np.hsplit(predicted, [plan.ordinary])
        with np.errstate(invalid="ignore"):  # on land
            mean = ordinary.mean(axis=1, keepdims=True)
            ordinary = _anomalies(ordinary) * np.sqrt(observed.factor[rows, None])
            static = _anomalies(comparable(network, np.asarray(static, float), rows))
            # An observation is judged by its own variable's blend, or else by the most static.
            weights = {name: each.static_weight or 0 for name, each in plan.filters.items()}
            weight = np.array([weights.get(n, max(weights.values())) for n in network.kinds], float)
            scales = _scales(weight[observed.kind[rows], None], plan.ordinary, static.shape[1])
            blend = mean + np.hstack([scales[0] * ordinary, scales[1] * static])
            blend[np.isneginf(mean[:, 0])] = -np.inf  # beyond the levels
            blend[~np.isfinite(passive).all(axis=1) & np.isfinite(mean[:, 0])] = np.nan
            passive = mean - passive
        members, own = blend.shape[1], Observed(*(each[rows] for each in observed))
        checked, own = tiling.batch_for(members, blend), own._replace(factor=np.ones(count))
        scale_batch(own, 0, count, members, network.outlier_threshold, checked, scores)
        table = np.hstack([own.innovation[:, None], ordinary, static, passive])
        table = np.where(checked.kind[:, None] >= 0, table / np.sqrt(own.variance[:, None]), 0.0)
        if network.nonlocal_obs is not None and network.nonlocal_obs.whitener is not None:
            network.nonlocal_obs.whitener.whiten(
                checked._replace(anomalies=table), rows.start, rows.stop
            )
        innovation, ordinary, static, passive = np.hsplit(
            table, np.cumsum([1, plan.ordinary, static.shape[1]])
        )
        if plan.static is not None and (checked.kind >= 0).any() and not static.any():
            warn(
                "The static states all predict the same observations, so they add nothing. Do they "
                "lack a variable that the operator reads?"
            )
        if noise is None:
            noise = perturbations(key, checked, count, passive.shape[1])
        return cls(checked, innovation[:, 0], ordinary, static, innovation + passive + noise)

    @property
    def used(self) -> int:
        return int((self.checked.kind >= 0).sum())

    def batch(self, weight: float) -> Batch:
        """That of the members that form the gain. Without a static weight, the ordinary ones'."""
        if weight not in self._batches:
            static = self.static if weight else self.static[:, :0]
            scales = _scales(weight, self.ordinary.shape[1], static.shape[1])
            blend = np.hstack([scales[0] * self.ordinary, scales[1] * static])
            unit = max(blend.shape[1] - 1, 1) ** -0.5
            anomalies = tiling.batch_for(blend.shape[1], blend * unit).anomalies
            self._batches[weight] = self.checked._replace(
                anomalies=anomalies,
                innovation=self.innovation * unit,
                power=np.square(anomalies).sum(axis=1),
            )
        return self._batches[weight]

    def update(
        self,
        weight: float,
        states: np.ndarray | None,
        key: int,
        ensemble: Ensemble,
        tiles: Tiles,
        candidates: Candidates,
    ) -> None:
        """Analyse one group's tiles, in place. The matrix may lack the passive members."""
        ordinary, static = self.ordinary.shape[1], self.static.shape[1] if weight else 0
        if states is None and static:
            raise ValueError("static= cannot be used here: the static members have no such values.")
        passive, unit = ensemble.values[ordinary:], 1 / math.sqrt(ordinary + static - 1)
        scales = _scales(weight, ordinary, static)
        roles = Roles(
            ensemble._replace(values=ensemble.values[:0] if states is None else states[:static]),
            ensemble._replace(values=passive),
            only_bounds(tiles.adjustments),
            float(scales[0]),
            float(scales[1]),
            np.ascontiguousarray(self.ordinary * unit),
            np.ascontiguousarray(self.passive[:, : len(passive)] * unit),
        )
        scratch = tiling.scratch_for(ordinary + static, candidates)
        held = aligned_zeros(5, len(ensemble.values) + static)
        ensemble = ensemble._replace(values=ensemble.values[:ordinary])
        update_by_gain(ensemble, roles, tiles, self.batch(weight), candidates, scratch, held, key)
