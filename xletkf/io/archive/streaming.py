"""Compute dask arrays on the active scheduler and hand their blocks to the calling thread.

Only that thread writes, so workers need no shared disk and no two of them meet in one file.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import dask.base
import dask.threaded
from dask.array.core import slices_from_chunks
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from tqdm import tqdm

from xletkf.core.graphs import active_client
from xletkf.io.netcdf.writing import Transfer

_BYTES_PER_BATCH = 2**24


@dataclasses.dataclass(frozen=True)
class _Block:
    key: Any
    transfer: Transfer
    region: tuple[slice, ...]
    nbytes: int
    place: tuple[int, ...]


def stream(transfers: Sequence[Transfer], progress: bool = False) -> None:
    """Write every block of every transfer, holding only a few at a time."""
    blocks = sorted(_blocks(transfers), key=lambda block: block.place)
    graph = dict(HighLevelGraph.merge(*(transfer.source.dask for transfer in transfers)))
    bar_format = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=len(blocks), disable=not progress, bar_format=bar_format, smoothing=0) as bar:

        def write(block: _Block, values: Any) -> None:
            block.transfer.write(block.region, values)
            bar.update()

        client = active_client()
        if client is None:
            _stream_locally(graph, blocks, write)
        else:
            _stream_from_cluster(client, graph, blocks, write)


def _blocks(transfers: Sequence[Transfer]) -> Iterator[_Block]:
    """Blocks at one place along the dimensions that all arrays have mostly come from one task."""
    shared = [dim for dim in transfers[0].dims if all(dim in each.dims for each in transfers)]
    for transfer in transfers:
        source = transfer.source
        indices = itertools.product(*map(range, source.numblocks))
        for index, region in zip(indices, slices_from_chunks(source.chunks), strict=True):
            nbytes = source.itemsize * math.prod(part.stop - part.start for part in region)
            place = tuple(region[transfer.dims.index(dim)].start for dim in shared)
            yield _Block((source.name, *index), transfer, region, nbytes, place)


def _pass_on(values: Any) -> Any:
    return values


def _forget(values: Any) -> None:
    return None


def _stream_locally(
    graph: dict[Any, Any], blocks: Sequence[_Block], write: Callable[[_Block, Any], None]
) -> None:
    """Local schedulers call back in the calling thread, and start nothing while it writes."""
    token = uuid.uuid4().hex
    waiting, goals = {}, []
    for number, block in enumerate(blocks):
        ready, done = (f"ready-{token}", number), (f"done-{token}", number)
        # Asking for `done` and not for the block lets the scheduler free the block.
        graph[ready], graph[done] = (_pass_on, block.key), (_forget, ready)
        waiting[ready] = block
        goals.append(done)

    def after_task(key: Any, values: Any, *_: Any) -> None:
        if key in waiting:
            write(waiting.pop(key), values)

    compute = dask.base.get_scheduler() or dask.threaded.get
    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    compute(cull(graph, goals)[0], goals, callbacks=callbacks, optimize_graph=False)
    if waiting:
        raise ValueError("This dask scheduler cannot stream. Call .compute() before saving.")


def _batches(blocks: Sequence[_Block]) -> Iterator[list[_Block]]:
    """Runs of blocks of a bounded size, cut between places unless one place is very large."""
    batch: list[_Block] = []
    nbytes = 0
    for block in blocks:
        same_place = bool(batch) and block.place == batch[-1].place
        if nbytes >= _BYTES_PER_BATCH * (8 if same_place else 1):
            yield batch
            batch, nbytes = [], 0
        batch.append(block)
        nbytes += block.nbytes
    yield batch


def _stream_from_cluster(
    client: Any,
    graph: Mapping[Any, Any],
    blocks: Sequence[_Block],
    write: Callable[[_Block, Any], None],
) -> None:
    """Submit only a little more than the workers can start, so that results cannot pile up."""
    from distributed import as_completed

    batches = _batches(blocks)
    finished = as_completed(loop=client.loop)
    waiting: dict[Any, list[_Block]] = {}
    nbytes = 0
    while True:
        threads = sum(client.nthreads().values())
        while nbytes < 3 * _BYTES_PER_BATCH * max(threads, 1) or len(waiting) < 2 * threads:
            batch = next(batches, None)
            if batch is None:
                break
            fresh = list(dict.fromkeys(block.key for block in batch if block.key not in waiting))
            if fresh:
                finished.update(client.get(cull(graph, fresh)[0], fresh, sync=False))
            for block in batch:
                waiting.setdefault(block.key, []).append(block)
                nbytes += block.nbytes
        if not waiting:
            return
        for future in finished.next_batch():
            for block in waiting.pop(future.key):
                write(block, future.result())
                nbytes -= block.nbytes
            future.release()
