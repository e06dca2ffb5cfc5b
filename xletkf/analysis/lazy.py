"""The analysis of a dask-backed ensemble: one pass to predict the observations, one to update."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xletkf.analysis.fields import Census, Fields
from xletkf.analysis.graphs import delay, read_again
from xletkf.analysis.network import Network
from xletkf.analysis.pieces import Comparison, update_region
from xletkf.analysis.predict import interpolate_block, members_first


def for_workers(network: Network) -> Network:
    """The network as an update needs it: with the ensemble's shapes and types, but no data."""
    fields = network.plan.fields
    variables = {name: fields.dataset.variables[name] for name in network.plan.treatments}
    shapes = {
        n: (v.dims, da.empty(v.shape, dtype=v.dtype, chunks=-1)) for n, v in variables.items()
    }
    plan = replace(network.plan, fields=replace(fields, dataset=xr.Dataset(shapes)))
    return replace(network, plan=plan, dataset=xr.Dataset(), corners={})


def _add_up(rows: list[np.ndarray], shape: tuple[int, int], parts: list[np.ndarray]) -> np.ndarray:
    predicted = np.zeros(shape)
    for where, part in zip(rows, parts, strict=True):
        predicted[where] += part
    return predicted


def interpolate(network: Network, fields: Fields, alone: bool) -> da.Array:
    """The default operator, as `[obs, member]`. Only the chunks that hold a corner are read.

    `alone` gives it tasks of its own: a shared chunk would stay in memory until its other use.
    """
    all_rows, parts = [], []
    for name, (rows, corners) in network.corners.items():
        values = da.asarray(members_first(fields, name)).rechunk({0: -1})
        blocks = values.to_delayed(optimize_graph=False).ravel()
        index = [corners.index[dim] for dim in fields.sizes_of(name)]
        chunk, local = np.zeros(corners.weight.shape, np.int64), []
        for along, sizes in zip(index, values.chunks[1:], strict=True):
            starts = np.cumsum((0, *sizes))
            number = np.searchsorted(starts, along, side="right") - 1
            chunk = chunk * len(sizes) + number
            local.append(along - starts[number])
        target, corner = np.nonzero(corners.weight)
        order = np.argsort(chunk[target, corner], kind="stable")
        numbers, firsts = np.unique(chunk[target, corner][order], return_index=True)
        for number, entries in zip(numbers, np.split(order, firsts[1:]), strict=False):
            own = np.unique(target[entries])
            weight = corners.weight[own] * (chunk[own] == number)
            parts.append(
                dask.delayed(interpolate_block)(
                    blocks[number], [each[own] for each in local], weight
                )
            )
            all_rows.append(rows[own])
    shape = len(network.observed.value), fields.members
    predicted = da.from_delayed(delay(_add_up, all_rows, shape, parts), shape, float)
    return read_again(predicted, in_turn=parts) if alone else predicted


def _update_chunk(
    values: np.ndarray,
    comparison: Comparison,
    group_index: int,
    variable: Hashable,
    block_info: Any = None,
) -> np.ndarray:
    plan = comparison.network.plan
    dims = tuple(plan.fields.sizes_of(variable))
    location = block_info[0]["array-location"][1:]
    region = {dim: slice(*ends) for dim, ends in zip(dims, location, strict=True)}
    background, adaptive = values, {}
    if plan.adapts(variable):
        dtype = plan.fields.dataset.variables[variable].dtype
        background, adaptive = (
            values[:-1].astype(dtype),
            {variable: xr.Variable(dims, np.array(values[-1]))},
        )
    labelled = {variable: xr.Variable((plan.fields.member_dim, *dims), background)}
    results, census = update_region(comparison, group_index, labelled, adaptive, region, 1)
    # One chunk without spread says little about the others.
    whole = values.shape == tuple(block_info[0]["shape"])
    (census[variable] + Census(has_spread=not whole)).report(variable)
    if adaptive:
        return np.concatenate([results[variable], adaptive[variable].values[None]])
    return results[variable]


def update(network: Network, comparison: Any, group_index: int, name: Hashable) -> tuple[Any, Any]:
    """One variable's lazy analysis, and its adaptive factors or None."""
    fields, adapts = network.plan.fields, network.plan.adapts(name)
    variable = fields.dataset.variables[name]
    values = da.asarray(members_first(fields, name)).rechunk({0: -1})
    if adapts:  # the factors ride along as one more member
        factors = da.asarray(fields.adaptive_factors(name).data).astype(float)
        values = da.concatenate([values, factors.rechunk(values.chunks[1:])[None]]).rechunk({0: -1})
    # Unless they wait for the first pass, the chunks are all read while it runs.
    waiting = read_again(values, after=comparison)
    meta = np.empty((0,) * values.ndim, values.dtype)
    result = da.map_blocks(_update_chunk, waiting, comparison, group_index, name, meta=meta)
    analysis = result[: fields.members].astype(variable.dtype)
    analysis = da.moveaxis(analysis, 0, variable.get_axis_num(fields.member_dim))
    return analysis, result[-1] if adapts else None
