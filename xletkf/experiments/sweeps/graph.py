"""Lay a plan out as dask arrays: one task a chunk, which all variables share."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import operator
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from xletkf.experiments.sweeps.running import Values, Workload


def lazy_variables(
    plan: Workload, sizes: Mapping[str, int], chunks: Mapping[str, int]
) -> dict[str, xr.Variable]:
    """Each of the layout's variables, over the sweep's dimensions and then its own."""
    cuts = [_cut(size, chunks[name]) for name, size in sizes.items()]
    indices = list(itertools.product(*(range(len(parts)) for parts in cuts)))
    # A function cannot be trusted to hash by its meaning, so no two sweeps share keys.
    token = uuid.uuid4().hex
    plan_key, runs = f"plan-{token}", f"runs-{token}"
    tasks = {
        (runs, *index): (functools.partial(_make_chunk, region), plan_key)
        for index, region in zip(indices, itertools.product(*cuts), strict=True)
    }
    layers: dict[str, Any] = {plan_key: {plan_key: (_Opaque(plan).copy,)}, runs: tasks}
    lengths = tuple(tuple(map(len, parts)) for parts in cuts)

    variables = {}
    for name, like in plan.layout.variables.items():
        key, pick, whole = f"{name}-{token}", operator.itemgetter(name), (0,) * like.ndim
        picks: Any = {(key, *index, *whole): (pick, (runs, *index)) for index in indices}
        graph = HighLevelGraph(
            {**layers, key: picks}, {plan_key: set(), runs: {plan_key}, key: {runs}}
        )
        array = dask.array.Array(graph, key, lengths + tuple((n,) for n in like.shape), like.dtype)
        variables[name] = xr.Variable((*sizes, *like.dims), array, like.attrs)
    return variables


class _Opaque:
    """Keeps dask from searching through the plan, and from hashing the data that it refers to."""

    def __init__(self, plan: Workload) -> None:
        self.plan = plan
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def copy(self) -> _Opaque:
        return _Opaque(dataclasses.replace(self.plan))


def _cut(size: int, chunk: int) -> list[range]:
    return [range(start, min(start + chunk, size)) for start in range(0, size, chunk)]


def _make_chunk(region: Sequence[range], wrapped: _Opaque) -> Values:
    return wrapped.plan.chunk(region)
