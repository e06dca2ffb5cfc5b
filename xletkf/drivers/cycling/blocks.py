"""The arrays of a large ensemble, and how work reaches their blocks: in memory, or on dask.

`InBlocks` says what is done to a block. These classes say where.
"""

from __future__ import annotations

import abc
import functools
import math
import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.analysis.network import Network
from xletkf.analysis.operator.predict import interpolate
from xletkf.analysis.state_vector import Region, StateVector
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.forecasts import advance, advance_in_place, are_plain
from xletkf.drivers.cycling.in_matrix import linear_operator
from xletkf.drivers.cycling.model_interface import ModelInterface
from xletkf.drivers.cycling.parts import MEMBERS, Arrays, Key
from xletkf.io.checkpoints import Checkpoint
from xletkf.io.checkpoints.arrays import FileArray, checksum
from xletkf.kernels import innovations as kernels
from xletkf.models.members.failures import Failure
from xletkf.models.members.per_member import MemberModel


class Layout(NamedTuple):
    """How the variables that are analysed together may be cut by place."""

    first: Hashable  # of those variables
    cut: tuple[Hashable, ...]  # the dimensions
    size: int  # of them all, with their past, in bytes


@dataclass(frozen=True, eq=False)
class Work:
    """What is done to each block of some variables.

    Attributes:
        function: Takes the network, a region, its arrays and a number of threads. It changes the
            arrays in place, and gives a list of small results.
        reads: The arrays that it gets, the members first.
        changes: Those of them that it changes.
        rows: The series of which it fills a row, and the cycle of that row.
    """

    function: Callable[[Network, Region, Arrays, int], list[Any]]
    layout: Layout
    reads: Sequence[Key]
    changes: Sequence[Key] = ()
    rows: Mapping[Key, int] = field(default_factory=dict)


class TemporaryFolder:
    """It is removed with the last array that reads from it."""

    def __init__(self, within: str | None = None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="xletkf-ensemble-", dir=within)).resolve()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class Blocks(abc.ABC):
    """Some named arrays, of which one set is recorded, and a history.

    Attributes:
        arrays: As they stand.
        folder: Where files go: the checkpoint, a temporary folder, or None if there is none.
    """

    def __init__(self, cycles: Cycles, arrays: Arrays) -> None:
        self.cycles, self.arrays, self._first = cycles, dict(arrays), dict(arrays)
        store = cycles.history.store
        self.checkpoint = store if isinstance(store, Checkpoint) else None
        self.temporary: TemporaryFolder | None = None
        self.folder = self.checkpoint.folder / "arrays" if self.checkpoint else None
        if self.folder:
            self.folder.mkdir(exist_ok=True)
        self._series: dict[Key, Any] = {}

    def new_file(self, shape: tuple[int, ...], dtype: Any) -> FileArray:
        assert self.folder is not None
        path = self.folder / uuid.uuid4().hex
        return FileArray(path, shape, np.dtype(dtype), owner=self.temporary).create()

    def sizes(self, key: Key) -> dict[Hashable, int]:
        """The shape of one row of a series."""
        fields = self.cycles.plan.fields
        members = {fields.member_dim: fields.members} if key[0] == "ensembles" else {}
        return members | fields.sizes_of(key[1])  # type: ignore[operator]

    def add_series(self, kind: str, names: Sequence[Hashable], behind: int = 0) -> None:
        """As `History.series`, with the variables side by side as in the state vector."""
        fields = self.cycles.plan.fields
        counts = [math.prod(fields.sizes_of(name).values()) for name in names]
        leading = (fields.members,) if kind == "ensembles" else ()
        whole = self._new_series(kind, (*leading, sum(counts)), behind)
        for name, first, count in zip(names, np.cumsum([0, *counts]), counts, strict=False):
            shape = (self.cycles.count, *self.sizes((kind, name)).values())
            self._series[kind, name] = whole[..., first : first + count].reshape(shape)

    def _new_series(self, kind: str, row: tuple[int, ...], behind: int) -> np.ndarray:
        return self.cycles.history.series(kind, row, behind=behind)

    def has_series(self, key: Key) -> bool:
        return key in self._series

    def series_keys(self) -> list[Key]:
        return list(self._series)

    def put(self, key: Key, variable: xr.Variable) -> None:
        self.arrays[key] = variable

    def begin(self, key: Key, layout: Layout) -> None:  # noqa: B027
        """Make an array of the first ensemble ready to be read by place."""

    def readable(self, variable: xr.Variable, layout: Layout) -> xr.Variable:
        """An array in blocks by place."""
        return variable

    def to_write(self, name: Hashable, layout: Layout) -> xr.Variable:
        """A variable's members in the blocks that are quickest to put into files."""
        return self.arrays[MEMBERS, name]

    def protected(self, ensemble: Any) -> Any:
        """An ensemble of these arrays, which a user's function may change at will."""
        return ensemble

    def is_plain(self, key: Key) -> bool:
        """Whether it is quick to see that an array holds neither NaN nor a fill code."""
        return False

    @abc.abstractmethod
    def forecast(
        self, interface: ModelInterface, layouts: Mapping[Hashable, Layout], start: Any, end: Any
    ) -> list[Failure]:
        """Advance the members from one time to another, and give those that the model failed."""

    @abc.abstractmethod
    def interpolate(self, dataset: xr.Dataset, rows: slice, warns: bool) -> np.ndarray:
        """The default operator on an ensemble of these arrays, as `[obs, member]`."""

    @abc.abstractmethod
    def series(self, key: Key, done: int) -> Any:
        """The first rows of a series."""

    @abc.abstractmethod
    def blank(self, key: Key, sizes: Mapping[Hashable, int], value: Any) -> None:
        """Add an array that holds one value."""

    @abc.abstractmethod
    def copy(self, source: Key, target: Key) -> None: ...

    @abc.abstractmethod
    def apply(self, work: Work) -> list[Any]:
        """The results of all blocks."""

    @abc.abstractmethod
    def record(self) -> None:
        """Keep the arrays as they stand, to roll back to."""

    @abc.abstractmethod
    def roll_back(self) -> None: ...

    @abc.abstractmethod
    def saved(self) -> dict[Key, Any]:
        """For a checkpoint, where each recorded array lies."""

    @abc.abstractmethod
    def resume(self, saved: Mapping[Key, Any]) -> None:
        """Go on from what `saved` gave."""

    @abc.abstractmethod
    def _recorded_files(self) -> list[FileArray]: ...

    def tidy(self) -> None:
        """Once the recorded arrays are safe, remove the files of all others."""
        if self.checkpoint is not None:
            self.checkpoint.sync()
        needed = {each.path for each in self._recorded_files()}
        for path in set(self.folder.iterdir()) - needed if self.folder else ():
            path.unlink()

    def _saved_file(self, saved: Mapping[str, Any]) -> FileArray:
        assert self.folder is not None
        file = FileArray(self.folder / saved["file"], saved["shape"], saved["dtype"])
        if not file.path.is_file() or file.path.stat().st_size < _bytes(file):
            raise self._damaged(file)
        return file

    def _damaged(self, file: FileArray) -> ValueError:
        return ValueError(
            f"The checkpoint {self.cycles.settings.checkpoint} is damaged: {file.path.name} is "
            "missing or fails its checksum. Restore it from a copy, or remove it to start again."
        )


def described(file: FileArray, dims: tuple[Hashable, ...], **further: Any) -> dict[str, Any]:
    return {
        "file": file.path.name,
        "dims": dims,
        "shape": file.shape,
        "dtype": file.dtype,
    } | further


def _bytes(file: FileArray) -> int:
    return math.prod(file.shape) * file.dtype.itemsize


class InMemory(Blocks):
    """NumPy arrays, which are changed in place. The copy to roll back to lies in files."""

    def __init__(self, cycles: Cycles, arrays: Arrays) -> None:
        super().__init__(cycles, arrays)
        if self.folder is None:
            self.temporary = TemporaryFolder()
            self.folder = self.temporary.path
        self._files: dict[Key, tuple[FileArray, tuple[Hashable, ...], int]] = {}
        self._is_recorded = True

    def own(self, key: Key) -> xr.Variable:
        """An array that may be changed, which the user's first one may not."""
        self._is_recorded = False
        if (variable := self.arrays[key]) is self._first.get(key):
            self.arrays[key] = xr.Variable(variable.dims, np.array(variable.values, order="C"))
        return self.arrays[key]

    def protected(self, ensemble: Any) -> Any:
        return ensemble.copy()

    def is_plain(self, key: Key) -> bool:
        values = self.arrays[key].values
        return are_plain(values.min(initial=0), values.max(initial=0))

    def forecast(
        self, interface: ModelInterface, layouts: Mapping[Hashable, Layout], start: Any, end: Any
    ) -> list[Failure]:
        model, fields = self.cycles.settings.model, self.cycles.plan.fields
        given = interface.labelled({name: self.own((MEMBERS, name)) for name in layouts}, start)
        how = fields.member_dim, start, end, self.cycles.tolerance.allowed(fields.members)
        if isinstance(model, MemberModel) and not model._takes_bands:
            advanced, failures = advance_in_place(model, given, list(layouts), *how)
            interface.receive(advanced)
            interface.forget()
            return failures
        for name in layouts:
            del self.arrays[MEMBERS, name]
        advanced, failures = advance(model, given, *how)
        returned = interface.receive(advanced)
        dims, data = (
            {n: returned[n].dims for n in layouts},
            {n: returned[n].values for n in layouts},
        )
        interface.forget()
        del given, advanced, returned
        for name in layouts:
            dtype = fields.dataset.variables[name].dtype
            self.arrays[MEMBERS, name] = xr.Variable(dims[name], _taken(data, name, dtype))
        return failures

    def interpolate(self, dataset: xr.Dataset, rows: slice, warns: bool) -> np.ndarray:
        """A linear network takes the kernel of a run in one matrix, on the columns it reads."""
        network = self.cycles.network
        if not network.linear:
            return interpolate(network, dataset, rows, self.cycles.threads, warns)
        state, operator = self._linear
        columns, own = np.unique(operator.column[rows], return_inverse=True)
        values = np.empty((self.cycles.members, len(columns)))
        for name, span in state.spans.items():
            part = slice(*columns.searchsorted([span.start, span.stop]))
            values[:, part] = self.cycles.plan.fields.pick(
                name, dataset.variables[name], columns[part] - span.start
            )
        weight = operator.weight[rows]
        predicted = np.empty((len(weight), len(values)))
        near = kernels.LinearOperator(own.reshape(weight.shape), weight)
        kernels.interpolate(values, near, 0, len(weight), predicted)
        return predicted

    @functools.cached_property
    def _linear(self) -> tuple[StateVector, kernels.LinearOperator]:
        state = StateVector(self.cycles.plan, self.cycles.plan.fields.real_names)
        return state, linear_operator(self.cycles, state)

    def series(self, key: Key, done: int) -> np.ndarray:
        return self._series[key][:done]

    def blank(self, key: Key, sizes: Mapping[Hashable, int], value: Any) -> None:
        blank = xr.Variable(tuple(sizes), np.broadcast_to(value, tuple(sizes.values())))
        self.arrays[key] = self._first[key] = blank

    def copy(self, source: Key, target: Key) -> None:
        self.arrays[target] = self.arrays[source].copy()

    def apply(self, work: Work) -> list[Any]:
        arrays = {key: self.arrays[key] for key in work.reads}
        arrays |= {key: self.own(key) for key in work.changes}
        for key, cycle in work.rows.items():
            arrays[key] = xr.Variable(tuple(self.sizes(key)), self._series[key][cycle, ...])
        return work.function(self.cycles.network, {}, arrays, self.cycles.threads)

    def record(self) -> None:
        files, lasts = {}, self.checkpoint is not None
        for key, variable in self.arrays.items():
            # Writing over a file is much quicker, but a checkpoint must survive half of that.
            old = None if lasts or key not in self._files else self._files[key][0]
            file = replace(old, shape=variable.shape) if old else None
            file = file or self.new_file(variable.shape, variable.dtype)
            file.write(values := np.asarray(variable.values, order="C"), sync=lasts)
            files[key] = file, variable.dims, checksum(values) if lasts else 0
        self._files, self._is_recorded = files, True

    def roll_back(self) -> None:
        if not self._is_recorded:
            self.arrays = {} if self._files else dict(self._first)
            for key, (file, dims, _) in self._files.items():
                values = np.fromfile(file.path, file.dtype).reshape(file.shape)
                self.arrays[key] = xr.Variable(dims, values)
            self._is_recorded = True

    def saved(self) -> dict[Key, Any]:
        return {
            key: described(file, dims, chunks=[[n] for n in file.shape], checksums=[number])
            for key, (file, dims, number) in self._files.items()
        }

    def resume(self, saved: Mapping[Key, Any]) -> None:
        self._files = {
            key: (self._saved_file(each), each["dims"], each["checksums"][0])
            for key, each in saved.items()
        }
        self._is_recorded = False
        self.roll_back()
        for key, (file, _, number) in self._files.items():
            if checksum(self.arrays[key].values) != number:
                raise self._damaged(file)

    def _recorded_files(self) -> list[FileArray]:
        return [file for file, *_ in self._files.values()]


def _taken(arrays: dict[Hashable, np.ndarray], name: Hashable, dtype: np.dtype) -> np.ndarray:
    """Remove an array that a model returned, and copy it unless nobody else can see it change."""
    fresh = {name: np.empty(0)}
    is_alone = sys.getrefcount(arrays[name]) == sys.getrefcount(fresh[name])
    array = arrays.pop(name)
    return array.astype(
        dtype, copy=not (is_alone and array.flags.owndata and array.flags.writeable)
    )
