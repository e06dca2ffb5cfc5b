"""What each member would observe."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.fields import Fields, mix_members, narrow
from xletkf.analysis.network import Network, Operator
from xletkf.analysis.plan import Plan
from xletkf.kernels.threads import map_threads
from xletkf.labels import require_same_labels


def interpolate_block(
    values: np.ndarray, index: Sequence[np.ndarray], weight: np.ndarray
) -> np.ndarray:
    """`[obs, member]` from `values[member, ...]`. A corner with no weight may be NaN."""
    predicted = np.zeros((len(weight), len(values)))
    for corner in range(weight.shape[1]):
        rows = np.flatnonzero(weight[:, corner])
        picked = values[(slice(None), *(each[rows, corner] for each in index))]
        predicted[rows] += weight[rows, corner, None] * picked.T
    return predicted


def members_first(fields: Fields, name: Hashable) -> Any:
    """A variable's array, NumPy or dask, with the members along its first axis."""
    return fields.dataset.variables[name].transpose(fields.member_dim, ...).data


def interpolate(network: Network, fields: Fields, threads: int) -> np.ndarray:
    """The default operator on an ensemble in memory, as `[obs, member]`."""
    predicted = np.zeros((len(network.observed.value), fields.members))
    tasks = [
        (name, members_first(fields, name), slice(start, start + 2048))
        for name, (rows, _) in network.corners.items()
        for start in range(0, len(rows), 2048)
    ]

    def fill(task: tuple[Hashable, np.ndarray, slice]) -> None:
        name, values, part = task
        rows, corners = network.corners[name]
        index = [corners.index[dim][part] for dim in fields.sizes_of(name)]
        predicted[rows[part]] = interpolate_block(values, index, corners.weight[part])

    map_threads(fill, tasks, threads)
    return predicted


def _inflate(values: np.ndarray, treatment: dict[str, float]) -> np.ndarray:
    by_member = values.reshape(-1, values.shape[-1]).T
    inflated = mix_members(by_member, math.sqrt(treatment["factor"]), treatment)
    return narrow(inflated, values.dtype, treatment).T.reshape(values.shape)


def inflated(plan: Plan) -> xr.Dataset:
    """The background with its covariance factors applied, as a user's operator must see it."""
    dataset, dim = plan.fields.dataset.copy(), plan.fields.member_dim
    for name, treatment in plan.treatments.items():
        if treatment["factor"] != 1:
            variable = dataset.variables[name]
            dataset[name] = xr.apply_ufunc(
                _inflate,
                variable if variable.chunks is None else variable.chunk({dim: -1}),
                kwargs={"treatment": treatment},
                input_core_dims=[[dim]],
                output_core_dims=[[dim]],
                output_dtypes=[variable.dtype],
                dask="parallelized",
                keep_attrs=True,
            ).transpose(*variable.dims)
    return dataset


def call_operator(operator: Operator, ensemble: Any, observations: xr.Dataset, dim: str) -> Any:
    """A user's operator's answer, checked, as `[obs, member]`."""
    answer = operator(ensemble, observations)
    shape = (ensemble.sizes[dim], observations.sizes["obs"])
    if isinstance(answer, xr.DataArray):
        if set(answer.dims) != {dim, "obs"}:
            raise ValueError(
                f"The operator must return the dimensions ({dim!r}, 'obs'), not {answer.dims}."
            )
        require_same_labels(observations, answer, "the observations and the operator's result")
        require_same_labels(ensemble, answer, "the ensemble and the operator's result")
        return answer.variable.transpose("obs", dim).data
    if np.shape(answer) != shape:
        raise ValueError(
            f"The operator must return the shape (member, obs) = {shape}, not {np.shape(answer)}."
        )
    return (
        answer if hasattr(answer, "dask") else np.ma.filled(np.ma.asarray(answer, float), np.nan)
    ).T
