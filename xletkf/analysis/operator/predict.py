"""What each member would observe."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import mix_members, narrow, with_bounds, wrapped
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.network import Network, Operator
from xletkf.analysis.operator.interpolation import (
    Interpolator,
    compare_directions,
    limits_of,
    sample,
    warn_of_suspects,
)
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.core.labels import in_order_of
from xletkf.core.threads import stream_threads


def members_first(fields: Fields, name: Hashable) -> Any:
    """A variable's array, NumPy or dask, with the members along its first axis."""
    return fields.dataset.variables[name].transpose(fields.member_dim, ...).data


def interpolate(
    network: Network, dataset: xr.Dataset, rows: slice, threads: int = 1, warns: bool = False
) -> np.ndarray:
    """The default operator on an ensemble in memory, as `[obs, member]` for a stretch of rows."""
    fields, tasks = network.plan.fields, []
    for whole in network.interpolators:
        interpolator = whole[slice(*np.searchsorted(whole.rows, [rows.start, rows.stop]))]
        if len(interpolator.rows):
            laid = [
                interpolator.lay_out(each(dataset), fields.member_dim).load()
                for each in interpolator.fields
            ]
            interpolator = interpolator.in_grid_order(laid[0])
            tasks += [
                (interpolator[part], laid)
                for part in interpolator.parts(fields.members, laid[0].shape[1])
            ]

    def read(task: tuple[Interpolator, list[xr.Variable]]) -> tuple[np.ndarray, Counter]:
        (interpolator, laid), suspects = task, Counter[Any]()
        return sample(interpolator, [interpolator.pick(each) for each in laid], suspects), suspects

    predicted, suspects = np.zeros((rows.stop - rows.start, fields.members)), Counter[Any]()
    for (interpolator, _), (part, own) in zip(
        tasks, stream_threads(read, tasks, threads), strict=True
    ):
        predicted[interpolator.rows - rows.start] += part
        suspects += own
    if warns:
        warn_of_suspects(suspects, functools.partial(limits_in, network, dataset))
    return predicted


def limits_in(network: Network, dataset: xr.Dataset, name: Hashable) -> set[float]:
    """`limits_of` an observed variable."""
    own = next(each for each in network.interpolators if each.name == name)
    return limits_of(own.lay_out(own.fields[0](dataset), network.plan.fields.member_dim).values)


def comparable(network: Network, predicted: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
    """Predictions from which the observed values can be subtracted, directions too."""
    if not network.periods.any():
        return predicted
    periods = network.periods[network.observed.kind[rows]]
    return compare_directions(np.asarray(predicted), network.observed.value[rows], periods)


def observe(network: Network, ensemble: Any, rows: slice, warns: bool = False) -> np.ndarray:
    """`[obs, member]` for a stretch of rows, from an ensemble of the type that the user gave."""
    fields = network.plan.fields
    if network.operator is not None:
        observations = network.dataset.isel(obs=rows)
        found = call_operator(network.operator, ensemble, observations, fields.member_dim)
    else:
        dataset = ensemble.to_dataset(name=fields.names[0]) if fields.is_array else ensemble
        found = interpolate(network, dataset, rows, warns=warns)
    return comparable(network, found, rows)


def _inflate(
    values: np.ndarray, confined: Any, lower: Any, upper: Any, adjustment: InflationAndBounds
) -> np.ndarray:
    adjustment = with_bounds(adjustment, lower, upper, values.shape[:-1])
    adjustment = adjustment | {"confined": float(np.any(confined)), "chooses": 0.0}
    by_member = values.reshape(-1, values.shape[-1]).T
    inflated = wrapped(
        mix_members(by_member, math.sqrt(adjustment["factor"]), adjustment), adjustment
    )
    return narrow(inflated, values.dtype, adjustment).T.reshape(values.shape)


def inflated(plan: Plan) -> xr.Dataset:
    """The background with its covariance factors applied, as a nonlinear operator must see it."""
    dataset, dim = plan.fields.dataset.copy(), plan.fields.member_dim
    for name, adjustment in plan.adjustments.items():
        if adjustment["factor"] != 1:
            variable, frozen = dataset.variables[name], plan.frozen(name)
            wider = xr.apply_ufunc(
                _inflate,
                variable if variable.chunks is None else variable.chunk({dim: -1}),
                plan.on_bounds.get(name, adjustment["confined"]),
                *(plan.side(name, side) for side in ("lower", "upper")),
                kwargs={"adjustment": adjustment},
                input_core_dims=[[dim], [], [], []],
                output_core_dims=[[dim]],
                output_dtypes=[variable.dtype],
                dask="parallelized",
                keep_attrs=True,
            ).transpose(*variable.dims)
            dataset[name] = wider if frozen is None else wider.where(~frozen, variable)
    return dataset


def call_operator(operator: Operator, ensemble: Any, observations: xr.Dataset, dim: str) -> Any:
    """A user's operator's answer, checked, as `[obs, member]`."""
    answer = operator(ensemble, observations)
    shape = (ensemble.sizes[dim], observations.sizes["obs"])
    labelled = isinstance(answer, xr.DataArray)
    if labelled and set(answer.dims) != {dim, "obs"}:
        raise ValueError(
            f"The operator must return the dimensions ({dim!r}, 'obs'), not {answer.dims}."
        )
    answer = in_order_of(answer, {dim: ensemble, "obs": observations}, "the operator's result")
    if np.shape(answer) != shape:
        raise ValueError(
            f"The operator must return the shape (member, obs) = {shape}, not {np.shape(answer)}."
        )
    if labelled or hasattr(answer, "dask"):
        return answer.T
    return np.ma.filled(np.ma.asarray(answer, float), np.nan).T
