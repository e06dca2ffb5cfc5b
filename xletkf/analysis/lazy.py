"""The analysis of a dask-backed ensemble: one pass to predict the observations, one to update."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xletkf.analysis.innovations import Innovations
from xletkf.analysis.network import Network
from xletkf.analysis.operator.interpolation import Interpolator, limits_of, sample, warn_of_suspects
from xletkf.analysis.operator.predict import members_first
from xletkf.analysis.pieces import update_region
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.schemes import apply_schemes, own_schemes
from xletkf.core.errors import relayed
from xletkf.core.graphs import delay, read_again


def for_workers(network: Network) -> Network:
    """The network as an update needs it: with the ensemble's shapes and types, but no data."""
    fields = network.plan.fields
    variables = {name: fields.dataset.variables[name] for name in fields.real_names}
    shapes = {
        n: (v.dims, da.empty(v.shape, dtype=v.dtype, chunks=-1)) for n, v in variables.items()
    }
    dataset = xr.Dataset(shapes, {fields.member_dim: fields.labels})
    plan = replace(network.plan, fields=replace(fields, dataset=dataset), on_bounds={})
    return replace(network, plan=plan, dataset=xr.Dataset(), interpolators=[], operator=None)


def _take(block: np.ndarray, index: list[Any]) -> tuple[np.ndarray, set[float]]:
    """Some points, and the chunk's limits if one of them may be land."""
    points = block[(slice(None), slice(None), *index)] if index else block[..., None]
    return points, limits_of(block) if (points == points[0]).all(axis=0).any() else set()


def _gather(interpolator: Interpolator, field: xr.Variable) -> tuple[list[Any], np.ndarray]:
    """Each chunk's points `[member, level, point]` that are corners, and each corner's point."""
    values = da.asarray(field.data, name=False) if field.chunks is None else field.data
    values = values.rechunk({0: -1, 1: -1})
    blocks = values.to_delayed(optimize_graph=False).ravel()
    needed = interpolator.corners.weight != 0
    chunk, within = np.zeros((2, needed.sum()), np.int64)
    local = []
    for dim, sizes in zip(field.dims[2:], values.chunks[2:], strict=True):
        along, starts = interpolator.corners.index[dim][needed], np.cumsum((0, *sizes))
        number = np.searchsorted(starts, along, side="right") - 1
        local.append(along - starts[number])
        chunk, within = chunk * len(sizes) + number, within * max(sizes) + local[-1]
    _, points, inverse = np.unique(
        chunk * (within.max() + 1) + within, return_index=True, return_inverse=True
    )
    numbers, firsts = np.unique(chunk[points], return_index=True)
    parts = [
        dask.delayed(_take)(blocks[number], [each[own] for each in local])
        for number, own in zip(numbers, np.split(points, firsts[1:]), strict=True)
    ]
    source = np.zeros(needed.shape, np.int64)
    source[needed] = inverse
    return parts, source


@relayed()
def _add_up(
    known: tuple[list[Interpolator], list[list[np.ndarray]], tuple[int, int], bool],
    parts: list[Any],
) -> np.ndarray:
    interpolators, sources, shape, warns = known
    predicted, suspects = np.zeros(shape), Counter[Any]()
    limits = defaultdict[Hashable, set[float]](set)
    for interpolator, own_sources, own_parts in zip(interpolators, sources, parts, strict=True):
        points = [np.concatenate([part for part, _ in each], axis=-1) for each in own_parts]
        limits[interpolator.name].update(*(found for _, found in own_parts[0]))
        for rows in interpolator.parts(shape[1], points[0].shape[1]):
            picked = [each[..., at[rows]] for each, at in zip(points, own_sources, strict=True)]
            predicted[interpolator.rows[rows]] += sample(interpolator[rows], picked, suspects)
    if warns:
        warn_of_suspects(suspects, limits.__getitem__)
    return predicted


def interpolate(network: Network, dataset: xr.Dataset, alone: bool) -> da.Array:
    """The default operator, as `[obs, member]`. Only the chunks that hold a corner are read.

    `alone` gives it tasks of its own: a shared chunk would stay in memory until its other use.
    """
    fields = network.plan.fields
    interpolators = [
        interpolator for interpolator in network.interpolators if interpolator.corners.weight.any()
    ]
    gathered = [
        [
            _gather(interpolator, interpolator.lay_out(each(dataset), fields.member_dim))
            for each in interpolator.fields
        ]
        for interpolator in interpolators
    ]
    parts, sources = ([[pair[i] for pair in each] for each in gathered] for i in (0, 1))
    shape = len(network.observed.value), fields.members
    known = (
        [replace(interpolator, fields=()) for interpolator in interpolators],
        sources,
        shape,
        alone,
    )
    predicted = da.from_delayed(delay(_add_up, known, parts), shape, float)
    in_turn = [part for each in parts for field in each for part in field]
    return read_again(predicted, in_turn=in_turn) if alone else predicted


@relayed()
def _update_chunk(
    values: np.ndarray,
    innovations: Innovations,
    group_index: int,
    variable: Hashable,
    block_info: Any = None,
) -> np.ndarray:
    plan = innovations.network.plan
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
    results, quality = update_region(innovations, group_index, labelled, adaptive, region, 1)
    (quality[variable] + QualityControl(has_spread=True)).report(variable, plan.fields.labels)
    # One chunk without spread says little about the others, so the last one speaks for all.
    found = innovations.findings.setdefault(variable, {})
    found[block_info[0]["chunk-location"]] = quality[variable].has_spread
    is_last = len(found) == math.prod(block_info[0]["num-chunks"])
    if is_last and innovations.findings.pop(variable, None):
        QualityControl(has_spread=any(found.values())).report_spread(variable)
    if adaptive:
        return np.concatenate([results[variable], adaptive[variable].values[None]])
    return results[variable]


def update(network: Network, innovations: Any, group_index: int, name: Hashable) -> tuple[Any, Any]:
    """One variable's lazy analysis, and its adaptive factors or None."""
    fields, adapts = network.plan.fields, network.plan.adapts(name)
    variable = fields.dataset.variables[name]
    values = da.asarray(members_first(fields, name)).rechunk({0: -1})
    if adapts:  # the factors ride along as one more member
        factors = da.asarray(fields.adaptive_factors(name).data).astype(float)
        values = da.concatenate([values, factors.rechunk(values.chunks[1:])[None]]).rechunk({0: -1})
    # Unless they wait for the first pass, the chunks are all read while it runs.
    waiting = read_again(values, after=innovations)
    meta = np.empty((0,) * values.ndim, values.dtype)
    result = da.map_blocks(_update_chunk, waiting, innovations, group_index, name, meta=meta)
    analysis = result[: fields.members].astype(variable.dtype)
    analysis = da.moveaxis(analysis, 0, variable.get_axis_num(fields.member_dim))
    if own_schemes(network.plan, name):
        before = xr.Variable((fields.member_dim, *fields.sizes_of(name)), waiting[: fields.members])
        before = before.astype(variable.dtype).transpose(*variable.dims)
        changed = apply_schemes(network.plan, name, before, analysis)
        analysis = da.where(da.from_delayed(innovations.concern(name), (), bool), changed, analysis)
    return analysis, result[-1] if adapts else None
