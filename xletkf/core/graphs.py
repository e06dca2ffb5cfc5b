"""Dask graphs for reading an array twice without holding it in memory in between."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import dask.base
from dask.array.utils import meta_from_array
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.utils import parse_bytes

from xletkf.core.threads import thread_count


def active_client() -> Any:
    """The `distributed.Client` that dask would compute on, or None for a local scheduler."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "nthreads") else None


def constant(value: Any) -> Delayed:
    """A value in a graph, which dask neither searches nor hashes."""
    name = f"xletkf-{uuid.uuid4().hex}"
    return Delayed(name, HighLevelGraph.from_collections(name, {name: DataNode(name, value)}))


def delay(function: Callable[..., Any], first: Any, *others: Any) -> Delayed:
    """A delayed call whose first argument is a constant."""
    return delayed(function)(constant(first), *others)


def largest_chunk() -> int:
    """In bytes, as dask is configured."""
    return parse_bytes(dask.config.get("array.chunk-size"))


def runs_of(shape: Sequence[int], size: float, largest: float) -> tuple[tuple[int, ...], ...]:
    """Chunks of at most `largest` bytes of `size`. Outer axes are cut first, as on a disk."""
    chunks = []
    for count in shape:
        length = min(max(int(largest * count // max(size, 1)), 1), count)
        chunks.append(da.core.normalize_chunks((length,), (count,))[0])
        size = size * length // max(count, 1)
    return tuple(chunks)


def _first(value: Any, _: Any) -> Any:
    return value


def _take_turns(layer: dict[Any, Any], goals: Sequence[Any]) -> None:
    """Make the tasks behind each goal wait for an earlier goal, so that few are under way.

    Left alone, dask may read one member's whole file after another, and so hold the ensemble.
    """
    client, local = active_client(), thread_count(dask.config.get("num_workers", None))
    at_once = 2 * max(sum(client.nthreads().values()) if client else 0, local)
    unseen = set(layer)
    for turn, goal in enumerate(goals):
        own, frontier = set(), {goal}
        while frontier:
            own |= frontier
            unseen -= frontier
            frontier = {key for each in frontier for key in layer[each].dependencies} & unseen
        for key in own if turn >= at_once else ():
            if own.isdisjoint(layer[key].dependencies):
                layer[key] = Task(key, _first, layer[key], TaskRef(goals[turn - at_once]))


def _as_nodes(graph: dict[Any, Any]) -> dict[Any, Any]:
    """The same graph with objects for the tasks that are still written as tuples.

    Dask's optimizer converts them in order to fuse them, and fuses none that is asked for.
    """
    fusing = "optimization.fuse.active"
    with dask.config.set({fusing: True} if dask.config.get(fusing, None) is False else {}):
        return dict(da.optimize(graph, list(graph)))


def read_again(
    array: da.Array, after: Delayed | None = None, in_turn: Sequence[Delayed] = ()
) -> da.Array:
    """The same array from tasks of its own, none of which starts before `after` is computed.

    `in_turn` lists parts of its computation, of which only a few are then under way at once.
    Dask's own `clone` and `bind` lose the dependencies of concatenated and rechunked arrays.
    """
    tag = uuid.uuid4().hex

    def renamed(key: Any) -> Any:
        return (renamed(key[0]), *key[1:]) if isinstance(key, tuple) else f"{key}-{tag}"

    # What is in memory already, here or on a cluster, is not a task and stays shared.
    array = array.map_blocks(_first, None, meta=meta_from_array(array))
    nodes = _as_nodes(dict(array.dask))
    keys = {key: renamed(key) for key, node in nodes.items() if not isinstance(node, DataNode)}
    layer = {}
    for old, new in keys.items():
        layer[new] = nodes[old].substitute(keys, key=new)
        if after is not None and keys.keys().isdisjoint(nodes[old].dependencies):
            layer[new] = Task(new, _first, layer[new], TaskRef(after.key))
    if in_turn:
        _take_turns(layer, [keys[part.key] for part in in_turn])
    needs: list[Any] = [array] if after is None else [array, after]
    graph = HighLevelGraph.from_collections(renamed(array.name), layer, needs)
    return da.Array(graph, renamed(array.name), array.chunks, meta=meta_from_array(array))
