"""Arrays whose blocks are worked on by dask's tasks, so that the caller never holds them.

Where the tasks share a folder, the arrays lie in files there. That bounds the memory, lets either
chunking be read directly, and leaves a dead worker nothing to lose. Else the workers hold them.
"""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xletkf.analysis.lazy import for_workers, interpolate
from xletkf.analysis.network import Network
from xletkf.core.errors import warn
from xletkf.core.graphs import constant, largest_chunk, runs_of
from xletkf.core.threads import single_threaded
from xletkf.drivers.cycling.blocks import Blocks, Layout, TemporaryFolder, Work, described
from xletkf.drivers.cycling.by_member import advance_by_member
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.forecasts import advance, plain
from xletkf.drivers.cycling.model_interface import ModelInterface
from xletkf.drivers.cycling.parts import MEMBERS, Arrays, Key
from xletkf.io.checkpoints import Checkpoint
from xletkf.io.checkpoints.arrays import FileArray, Stacked, checksum
from xletkf.kernels.layout import Observed
from xletkf.models.members.failures import Failure
from xletkf.models.members.workers import wait_for

# Enough blocks to keep a cluster busy, unless that would make them tiny or larger than dask's own.
_BLOCKS, _SMALLEST_BYTES = 64, 2**23
_MOST_PIECES = 50_000

Chunks = Mapping[Hashable, tuple[int, ...]]


class OnDask(Blocks):
    """The blocks are tasks of a client's workers or, without one, of threads.

    Attributes:
        origins: For each lazy array that is read from files, by its name, those files and some
            numbers that tell their content.
    """

    def __init__(self, cycles: Cycles, arrays: Arrays, client: Any) -> None:
        self._given = {key[1]: each for key, each in arrays.items() if key[0] == MEMBERS}
        super().__init__(cycles, {key: self._lazy(cycles, each) for key, each in arrays.items()})
        self.client, self._recorded = client, dict(self.arrays)
        is_local = client is None or type(client.cluster).__name__ == "LocalCluster"
        if self.folder is None and is_local:
            self.temporary = TemporaryFolder(dask.config.get("temporary-directory", None))
            self.folder = self.temporary.path / "arrays"
            self.folder.mkdir()
        # Each worker flushes its own writes. Threads leave it to one flush, which is far quicker.
        self._syncs = self.checkpoint is not None and client is not None
        self.origins: dict[str, tuple[FileArray | Stacked, Any]] = {}
        self._workers = set(client.nthreads() if self.folder is None else ())
        self._held: dict[Key, dict[int, da.Array]] = {}
        self._wholes: dict[str, np.ndarray] = {}
        self._shared: tuple[Network, Delayed] | None = None

    @staticmethod
    def _lazy(cycles: Cycles, variable: xr.Variable) -> xr.Variable:
        """With any members first."""
        dim = cycles.plan.fields.member_dim
        variable = variable.transpose(dim, ..., missing_dims="ignore")
        return xr.Variable(variable.dims, da.asarray(variable.data, name=False))

    def put(self, key: Key, variable: xr.Variable) -> None:
        self.arrays[key] = self._lazy(self.cycles, variable)

    def blank(self, key: Key, sizes: Mapping[Hashable, int], value: Any) -> None:
        blank = da.full(tuple(sizes.values()), value, dtype=np.asarray(value).dtype)
        self.arrays[key] = self._recorded[key] = xr.Variable(tuple(sizes), blank)

    def copy(self, source: Key, target: Key) -> None:
        self.arrays[target] = self.arrays[source]

    def by_place(self, layout: Layout) -> Chunks:
        """Chunks that hold all members: the user's own if they are such, and else bands."""
        given, largest = self._given[layout.first], largest_chunk()
        if self._is_by_place(given):
            if all(
                len(each) == 1 for dim, each in given.chunksizes.items() if dim not in layout.cut
            ):
                return {dim: given.chunksizes[dim] for dim in layout.cut}
            largest = min(largest, layout.size // given.data.npartitions)
        wanted = min(max(layout.size // _BLOCKS, _SMALLEST_BYTES), largest)
        cut = runs_of([given.sizes[dim] for dim in layout.cut], layout.size, wanted)
        return dict(zip(layout.cut, cut, strict=True))

    def _is_by_place(self, variable: xr.Variable) -> bool:
        by_member = variable.chunksizes.get(self.cycles.plan.fields.member_dim, ())
        return len(by_member) == 1 and variable.data.npartitions > 1

    def begin(self, key: Key, layout: Layout) -> None:
        if self.folder is None:
            self.arrays[key] = self.readable(self.arrays[key], layout)
        self.hold(key)

    def content(self, variable: xr.Variable) -> Any:
        """Something that differs if an array's values do."""
        return self.origins.get(variable.data.name, (None, variable.data.name))[1]

    def forecast(
        self, interface: ModelInterface, layouts: Mapping[Hashable, Layout], start: Any, end: Any
    ) -> list[Failure]:
        model, fields = self.cycles.settings.model, self.cycles.plan.fields
        members = {name: self.arrays[MEMBERS, name] for name in layouts}
        allowed = self.cycles.tolerance.allowed(fields.members)
        if in_bands := getattr(model, "_takes_bands", False):
            given = interface.labelled({n: self.to_write(n, layouts[n]) for n in members}, start)
            advanced, failures = advance(model, given, fields.member_dim, start, end, allowed)
            returned = interface.receive(advanced)
            joined = [returned[name] for name in fields.real_names]
        else:
            given, between = (
                interface.labelled(members, start),
                (plain(start), plain(end)),
            )
            advanced, failures, joined = advance_by_member(self, given, fields, between, allowed)
            interface.receive(advanced)
        interface.forget()
        for name, variable in zip(fields.real_names, joined, strict=False):
            self.put((MEMBERS, name), variable)
            # Bands are read several times, which is slow from NetCDF, above all if compressed.
            if self.folder is None or in_bands:
                self.begin((MEMBERS, name), layouts[name])
        return failures

    def interpolate(self, dataset: xr.Dataset, rows: slice, warns: bool) -> np.ndarray:
        network, own = self.cycles.network, []
        for each in network.interpolators:
            part = each[slice(*np.searchsorted(each.rows, [rows.start, rows.stop]))]
            own.append(replace(part, rows=part.rows - rows.start))
        observed = Observed(*(each[rows] for each in network.observed))
        some = replace(network, interpolators=own, observed=observed)
        return self.compute(interpolate(some, dataset, alone=self.client is None))[0]

    def readable(self, variable: xr.Variable, layout: Layout) -> xr.Variable:
        return xr.Variable(variable.dims, self.chunked(variable, self.by_place(layout)))

    def to_write(self, name: Hashable, layout: Layout) -> xr.Variable:
        variable = self.arrays[MEMBERS, name]
        if variable.data.name not in self.origins:
            return self.readable(variable, layout)
        largest = min(largest_chunk(), variable[:1].nbytes)
        cut = runs_of(variable.shape, variable.nbytes, largest)
        return xr.Variable(variable.dims, self.read(*self.origins[variable.data.name], cut))

    def chunked(self, variable: xr.Variable, chunks: Chunks) -> da.Array:
        """Cut along some dimensions, and whole along the others."""
        wanted = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
        if variable.data.name in self.origins and variable.data.chunks != wanted:
            return self.read(*self.origins[variable.data.name], wanted)
        # Dask's peer-to-peer shuffle takes seconds to set up, which only very many pieces repay.
        pieces = variable.data.npartitions * math.prod(map(len, wanted))
        return variable.data.rechunk(wanted, method="tasks" if pieces < _MOST_PIECES else None)

    def read(self, files: FileArray | Stacked, content: Any, chunks: Any) -> da.Array:
        name, meta = f"read-{uuid.uuid4().hex}", np.empty((0,) * files.ndim, files.dtype)
        self.origins[name] = files, content
        return da.from_array(files, chunks, name=name, meta=meta, asarray=False, inline_array=True)

    def compute(self, *tasks: Any) -> tuple[Any, ...]:
        if self.client is None:
            return dask.compute(*tasks, scheduler="threads", num_workers=self.cycles.threads)
        futures = self.client.compute(list(tasks))
        wait_for(self.client, futures)
        return tuple(self.client.gather(futures))

    def _network(self) -> Delayed:
        """It is sent once, and again only if the method is revised."""
        if self._shared is None or self._shared[0] is not self.cycles.network:
            network = for_workers(self.cycles.network)
            nothing = Observed(*(each[:0] for each in network.observed))
            shared = constant(replace(network, observed=nothing))
            self._shared = (
                self.cycles.network,
                self.client.persist(shared) if self.client else shared,
            )
        return self._shared[1]

    def apply(self, work: Work) -> list[Any]:
        chunks = self.by_place(work.layout)
        files = {key: self._row(key, cycle) for key, cycle in work.rows.items() if self.folder}
        for key in work.changes if self.folder else ():
            files[key] = self.new_file(self.arrays[key].shape, self.arrays[key].dtype)
        # What is replaced is no longer referred to here, so the workers can drop it as they go.
        (done,) = self.compute(self._submit(work, chunks, files))
        self._flush(*files.values())
        for key in work.changes if self.folder else ():
            variable = self.arrays[key]
            cut = tuple(chunks.get(dim, (size,)) for dim, size in variable.sizes.items())
            in_order = sorted(done, key=lambda each: [each[0].get(d, 0) for d in variable.dims])
            content = {"chunks": cut, "checksums": [each[1][key] for each in in_order]}
            self.arrays[key] = xr.Variable(variable.dims, self.read(files[key], content, cut))
        return [result for *_, results in done for result in results]

    def _flush(self, *files: FileArray) -> None:
        for file in files if self.checkpoint and not self._syncs else ():
            file.sync()

    def _submit(self, work: Work, chunks: Chunks, files: Mapping[Key, FileArray]) -> Delayed:
        """A task for each block, which gives its index, its checksums and its results."""
        tag, inputs = uuid.uuid4().hex, [self.chunked(self.arrays[k], chunks) for k in work.reads]
        dims = {key: self.arrays[key].dims for key in work.reads}
        sizes = {key: self.sizes(key) for key in work.rows}
        shared, job = self._network(), constant((work, dims, sizes, files, self._syncs))
        starts = {dim: np.cumsum((0, *each)).tolist() for dim, each in chunks.items()}
        layer: dict[Any, Any] = {}
        kept = [key for key in (*work.changes, *work.rows) if key not in files]
        dims |= {key: tuple(each) for key, each in sizes.items()}
        for number, at in enumerate(itertools.product(*(range(len(c)) for c in chunks.values()))):
            index, block = dict(zip(chunks, at, strict=True)), (f"block-{tag}", number)
            region = {dim: slice(*starts[dim][n : n + 2]) for dim, n in index.items()}
            place = {key: [index.get(dim, 0) for dim in along] for key, along in dims.items()}
            blocks = [TaskRef((a.name, *place[k])) for k, a in zip(work.reads, inputs, strict=True)]
            given = TaskRef(shared.key), TaskRef(job.key), index, region, *blocks
            layer[block] = Task(block, _work_on_block, *given)
            for n, key in enumerate([None, *kept]):
                part = (f"part-{n}-{tag}", *(place[key] if key else [number]))
                layer[part] = Task(part, dict.__getitem__, TaskRef(block), key)
        parts = [TaskRef((f"part-0-{tag}", n)) for n in range(number + 1)]
        layer[tag] = Task(tag, _listed, *parts)
        needs: list[Any] = [shared, job, *inputs]
        graph = HighLevelGraph.from_collections(tag, layer, needs)
        if not kept:
            return Delayed(tag, graph)
        arrays = []
        for n, key in enumerate(kept, start=1):
            whole = sizes[key] if key in sizes else self.arrays[key].sizes
            cut = tuple(chunks.get(dim, (size,)) for dim, size in whole.items())
            dtype = float if key in sizes else self.arrays[key].dtype
            name = f"part-{n}-{tag}"
            own = HighLevelGraph.from_collections(name, layer, needs)
            arrays.append(da.Array(own, name, cut, dtype))
        results, *arrays = self.client.persist([Delayed(tag, graph), *arrays], optimize_graph=False)
        for key, array in zip(kept, arrays, strict=True):
            if key in sizes:
                self._held[key][work.rows[key]] = array
            else:
                self.arrays[key] = xr.Variable(dims[key], array)
        return results

    def add_series(self, kind: str, names: Sequence[Hashable], behind: int = 0) -> None:
        if self.folder is not None:
            super().add_series(kind, names, behind)
        for name in names if self.folder is None else ():
            self._series[kind, name] = self._held[kind, name] = {}

    def _new_series(self, kind: str, row: tuple[int, ...], behind: int) -> np.ndarray:
        """The caller's mapping of the file only tells where each row lies."""
        if self.temporary is None:
            self._wholes[kind] = super()._new_series(kind, row, behind)
        else:
            self._wholes[kind] = Checkpoint(self.temporary.path).series(
                kind, (self.cycles.count, *row)
            )
        return self._wholes[kind]

    def _in_file(self, key: Key, part: np.ndarray) -> FileArray:
        assert self.folder is not None
        path = Checkpoint(self.folder.parent).path_of(key[0])
        offset = part.ctypes.data - self._wholes[key[0]].ctypes.data
        return FileArray(path, part.shape, part.dtype, offset, part.strides, self.temporary)

    def _row(self, key: Key, cycle: int) -> FileArray:
        return self._in_file(key, self._series[key][cycle, ...])

    def series(self, key: Key, done: int) -> Any:
        if not done:
            return np.empty((0, *self.sizes(key).values()))
        if self.folder is None:
            return da.stack([self._held[key][cycle] for cycle in range(done)])
        part = self._series[key][:done]
        return self.read(self._in_file(key, part), None, ("auto",) * part.ndim)

    def hold(self, key: Key) -> None:
        """Compute an array, so that it no longer depends on what it was made from."""
        variable = self.arrays[key]
        if self.folder is None:
            self.arrays[key] = xr.Variable(variable.dims, self.client.persist(variable.data))
        elif not isinstance(self.origins.get(variable.data.name, [None])[0], FileArray):
            file, array = self.new_file(variable.shape, variable.dtype), variable.data
            meta = np.empty((0,) * array.ndim, int)
            written = da.map_blocks(
                _write, array, file, self._syncs, chunks=(1,) * array.ndim, meta=meta
            )
            content = {
                "chunks": array.chunks,
                "checksums": self.compute(written)[0].ravel().tolist(),
            }
            self._flush(file)
            self.arrays[key] = xr.Variable(variable.dims, self.read(file, content, array.chunks))

    def record(self) -> None:
        for key in self.arrays:
            self.hold(key)
        self._recorded = dict(self.arrays)
        if self.folder is None:
            before, self._workers = self._workers, set(self.client.nthreads())
            if before - self._workers:
                warn(
                    "A dask worker has gone with its part of the ensemble, which dask computed "
                    "again, if need be from the first cycle. That is exact only if the model "
                    "repeats itself. Give a checkpoint= that all workers see, to lose nothing."
                )

    def roll_back(self) -> None:
        self.arrays = dict(self._recorded)

    def saved(self) -> dict[Key, Any]:
        origins = {key: self.origins[each.data.name] for key, each in self._recorded.items()}
        return {
            key: described(file, self._recorded[key].dims, **content)  # type: ignore[arg-type]
            for key, (file, content) in origins.items()
        }

    def resume(self, saved: Mapping[Key, Any]) -> None:
        self.arrays = {}
        for key, each in saved.items():
            file, chunks = self._saved_file(each), tuple(map(tuple, each["chunks"]))
            array = self.read(file, {name: each[name] for name in ("chunks", "checksums")}, chunks)
            if self.compute(checksums(array))[0].ravel().tolist() != each["checksums"]:
                raise self._damaged(file)
            self.arrays[key] = xr.Variable(each["dims"], array)
        self._recorded = dict(self.arrays)

    def _recorded_files(self) -> list[FileArray]:
        names = {each.data.name for each in self._recorded.values()}
        self.origins = {name: each for name, each in self.origins.items() if name in names}
        return [file for file, _ in self.origins.values() if isinstance(file, FileArray)]


def checksums(array: da.Array) -> da.Array:
    """One for each block."""
    meta = np.empty((0,) * array.ndim, int)
    return da.map_blocks(_checksum, array, chunks=(1,) * array.ndim, meta=meta)


def _checksum(block: np.ndarray) -> np.ndarray:
    return np.full((1,) * block.ndim, checksum(block))


def _write(block: np.ndarray, file: FileArray, sync: bool, block_info: Any = None) -> np.ndarray:
    file.write(block, [first for first, _ in block_info[0]["array-location"]], sync)
    return _checksum(np.asarray(block, file.dtype))


def _listed(*parts: Any) -> list[Any]:
    return list(parts)


def _work_on_block(
    network: Network, job: Any, index: Any, region: Mapping[Hashable, slice], *blocks: np.ndarray
) -> dict[Key | None, Any]:
    work, dims, sizes, files, sync = job
    arrays = {
        key: xr.Variable(dims[key], np.array(block, order="C") if key in work.changes else block)
        for key, block in zip(work.reads, blocks, strict=True)
    }
    for key, own in sizes.items():
        shape = [len(range(size)[region.get(dim, slice(None))]) for dim, size in own.items()]
        arrays[key] = xr.Variable(tuple(own), np.empty(shape))
    with single_threaded():
        results = work.function(network, region, arrays, 1)
    for key, file in files.items():
        start = [region[dim].start if dim in region else 0 for dim in arrays[key].dims]
        file.write(arrays[key].values, start, sync)
    numbers = {key: checksum(arrays[key].values) for key in work.changes if key in files}
    kept = {key: arrays[key].values for key in (*work.changes, *sizes) if key not in files}
    return {None: (index, numbers, results), **kept}
