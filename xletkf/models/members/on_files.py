"""A `Command` on members that stay files.

The ensemble that a run sees holds only what is updated or observed. Its hidden variable `KEY` says
in which file the rest of each member lies, so a member that is replaced gets its donor's file.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.times import time_dims
from xletkf.io.atomic import replacing
from xletkf.io.identity.digests import digest, file_digest
from xletkf.io.restarts import Background, copy_member, files_of, open_background, open_member
from xletkf.io.restarts.editing import is_like, pour
from xletkf.io.restarts.members import Member
from xletkf.io.restarts.writing import replacing_members, update_copies
from xletkf.models.members.command import Command, Output, check_date, check_shapes, results_of
from xletkf.models.members.failures import Failure, member_labels
from xletkf.models.members.per_member import MemberModel

KEY = "restart_key"
_RESTART, _MOVED, _KEPT, _STAGING = "restart", "moved.json", "kept.json", "next"
_LARGEST_COPIED = 2**24


def first_keys(background: Background) -> np.ndarray:
    """They hold the files' digests, so that a checkpoint notices other hidden state too."""
    return np.array([f"first {n} {each}" for n, each in enumerate(background.digests)])


class _Job(NamedTuple):
    """All that a worker gets."""

    source: Path
    shelf: Path
    salt: str
    shapes: Mapping[str, Mapping[Any, int]]
    record: int | None
    end: Any


@dataclass(frozen=True, kw_only=True)
class _OnPaths(Command):
    """Runs a member from its file, and shelves the output under a digest of what made it."""

    in_folders: bool

    def _paths(self, folder: Path) -> dict[str, Path]:
        paths = super()._paths(folder)
        return (
            {name: path.with_suffix("") for name, path in paths.items()}
            if self.in_folders
            else paths
        )

    def _run_one(self, member: Any, words: list[str], folder: Path, ticket: str) -> Any:
        total = hashlib.sha256(ascii((member.salt, folder.name, words)).encode())
        for name, path in files_of(member.source).items():
            with path.open("rb") as file:
                total.update(name.encode() + hashlib.file_digest(file, "sha256").digest())
        for word in words[1:]:  # Such as the forcing of this span.
            if os.path.isfile(word) and not Path(word).is_relative_to(folder):
                total.update(str(file_digest(word)).encode())
        entry = member.shelf / total.hexdigest()[:24]
        if not entry.is_dir():
            super()._run_one((member, entry), words, folder, ticket)
        return Output(entry.name, json.loads((entry / _MOVED).read_text()))

    def _write(self, member: Any, folder: Path) -> None:
        paths = self._paths(folder)
        for stale in paths.values():
            _remove(stale)
        # A second name saves a copy, unless the first input is needed after the program has run.
        is_read_only = self._mentions("output") and not (self.retries or self.unchanged)
        _put(member[0].source, paths["input"], link=is_read_only)
        for path in files_of(paths["input"]).values():
            os.utime(path, (0, 0))  # So that it shows whether the program rewrote it.
        if self.in_folders and self._mentions("output"):
            paths["output"].mkdir()

    def _read(self, member: Any, folder: Path) -> None:
        (job, entry), path = member, self._written(folder)
        partial = entry.with_name(f"{entry.name}.{uuid.uuid4().hex}")
        try:
            with open_member(job.source) as given, open_member(path) as written:
                before, after = (_one_record(each.view, job.record) for each in (given, written))
                moved = check_date(before, after, job.end)
                check_shapes(job.shapes, after, path)
                self._keep(job.source, given, path, written, partial / _RESTART)
            (partial / _MOVED).write_text(json.dumps(moved))
            for each in files_of(partial).values():
                with each.open("rb" if os.name == "posix" else "rb+") as file:
                    os.fsync(file.fileno())
            partial.rename(entry)
        except RuntimeError as error:  # The NetCDF library's.
            raise ValueError(f"{path} cannot be stored as the next input is: {error}.") from None
        finally:
            _remove(partial)

    def _keep(self, source: Path, given: Member, path: Path, written: Member, target: Path) -> None:
        """What the program did not write stays as it was given."""
        for name, file in (files_of(source) | files_of(path)).items():
            ours, theirs = given.files.get(name), written.files.get(name)
            if ours is not None and theirs is None and (path / name).exists():
                raise ValueError(f"{path / name} is not a NetCDF file.")
            if ours is None or theirs is None or (is_like(ours, theirs) and not self.unchanged):
                _shelve(file, target / name)
            else:
                copy_member(source / name, target / name)
                pour(theirs, target / name, self.unchanged)


def _one_record(view: xr.Dataset, record: int | None) -> xr.Dataset:
    dims = [
        dim for dim in time_dims(view) if view.sizes[dim] > max(record or 0, -1 - (record or 0))
    ]
    view = view.isel(dict.fromkeys(dims, -1 if record is None else record))
    return view.squeeze([dim for dim, size in view.sizes.items() if size == 1])


def _put(source: Path, target: Path, link: bool) -> None:
    for name, path in files_of(source).items():
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        if link:
            with contextlib.suppress(OSError):  # Another disk, or one without links.
                os.link(path, target / name)
                continue
        shutil.copyfile(path, target / name)


def _shelve(source: Path, target: Path) -> None:
    """A large file is moved. Never linked, as someone may run the program by hand in its folder."""
    target.parent.mkdir(parents=True, exist_ok=True)
    status = source.lstat()  # A symbolic link is small, and so its target is copied.
    if status.st_size > _LARGEST_COPIED and status.st_nlink == 1:
        with contextlib.suppress(OSError):
            source.rename(target)
            return
    shutil.copyfile(source, target)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


class OnFiles(MemberModel):
    """Writes the ensemble into copies of its members' files, and runs the program on those.

    Args:
        command: The program.
        first: The first files, which are never changed.
        shelf: A folder for the program's outputs. What an earlier call has left there is used.
        updated: The variables that a filter may have changed.
        record: Of several in a file. By default an output's last.
        clip: As for `update_copies`.
        history: How many cycles' outputs a run may come back to.

    Attributes:
        closing: Closes the files that are still open.
        after_cycle: Is given each cycle's analysis and time.
    """

    _takes_bands = True

    def __init__(
        self,
        command: Command,
        first: Background,
        shelf: Path,
        updated: Sequence[str],
        *,
        record: int | None,
        clip: bool,
        history: int,
    ) -> None:
        settings = {each.name: getattr(command, each.name) for each in dataclasses.fields(command)}
        self.command, self.first, self.shelf, self.updated = command, first, shelf, list(updated)
        self.record, self.clip, self.history = record, clip, history
        self.after_cycle: Callable[[xr.Dataset, Any], None] | None = None
        self._runner = _OnPaths(**settings, in_folders=first.paths[0].is_dir())
        self._open: dict[tuple[str, ...], tuple[Background, contextlib.ExitStack]] = {}
        self._kept: dict[str, list[Any]] = {}
        self._store: Any = None
        self._named = command._named_files()
        self.closing = contextlib.ExitStack()
        self._run_name, self._unsaved = "", set[str]()

    def __repr__(self) -> str:
        return repr(self.command)

    @property
    def _identity(self) -> Any:
        """`_begin` sees to the files that the command names, so that it can name them."""
        return self.command.line, self.command.unchanged

    def background(self, ensemble: xr.Dataset) -> Background:
        """The files from which this ensemble's members came."""
        keys = tuple(map(str, ensemble[KEY].values))
        if list(keys) == list(first_keys(self.first)):
            return self.first
        if keys not in self._open:
            paths = [
                self.first.paths[int(key.split()[1])] if " " in key else self.shelf / key / _RESTART
                for key in keys
            ]
            for path in (path for path in paths if not path.exists()):
                raise ValueError(
                    f"The member's file {path} is gone. Restore the checkpoint from a copy, or "
                    "remove it to start again."
                )
            stack, record = contextlib.ExitStack(), -1 if self.record is None else self.record
            self.closing.push(stack)
            self._open[keys] = (
                stack.enter_context(open_background(paths, None, record, True)),
                stack,
            )
        return self._open[keys][0]

    def write(self, ensemble: xr.Dataset, time: Any, outputs: Sequence[Path]) -> None:
        """The members as restart files: all of them, or none."""
        background = self.background(ensemble)
        with replacing_members(background.paths, outputs) as (copies, _):
            update_copies(background, copies, ensemble[self.updated], clip=self.clip, time=time)

    def _advance(
        self, ensemble: Any, member_dim: Hashable, start: Any, end: Any, allowed: int
    ) -> tuple[Any, list[Failure]]:
        staging, background = self.shelf / _STAGING, self.background(ensemble)
        fields = {
            str(name): each
            for name, each in ensemble.data_vars.variables.items()
            if member_dim in each.dims and name != KEY
        }
        shapes = {
            name: {dim: n for dim, n in each.sizes.items() if dim != member_dim and n != 1}
            for name, each in fields.items()
            if name not in self.command.unchanged
        }
        self._named = self.command._named_files()
        salt = digest((self._named, self.command.unchanged, str(start), str(end)))
        sources = [staging / str(n) for n in range(len(background.paths))]
        jobs = [_Job(source, self.shelf, salt, shapes, self.record, end) for source in sources]
        try:
            _remove(staging)
            copies = list(map(copy_member, background.paths, sources))
            update_copies(background, copies, ensemble[self.updated], clip=self.clip, time=start)
            labels = list(member_labels(ensemble, member_dim))
            outputs = self._runner._launch(jobs, labels, (start, end), allowed)
        finally:
            _remove(staging)
        results = results_of(outputs)
        failures = [each for each in results if isinstance(each, Failure)]
        for stale in (outputs[each.member] for each in failures):
            if isinstance(stale, Output):
                _remove(self.shelf / stale.result)
        if len(failures) > allowed:
            return ensemble, failures
        spare = next(each for each in results if isinstance(each, str))
        keys = np.array([each if isinstance(each, str) else spare for each in results])
        self._unsaved.update(keys.tolist())
        advanced = ensemble.assign({KEY: (member_dim, keys, ensemble[KEY].attrs)})
        return advanced.assign(self._read(self.background(advanced), fields)), failures

    def _read(self, background: Background, like: Mapping[str, xr.Variable]) -> dict[str, Any]:
        fields = {}
        for name, old in like.items():
            stored = background.stored(name)
            if old.chunks is None:
                values = stored[(slice(None),) * stored.ndim]
            else:
                values = stored.lazy(tuple(old.chunksizes[dim] for dim in stored.dims))
            new = xr.Variable(stored.dims, values.astype(old.dtype, copy=False), old.attrs)
            fields[name] = new.transpose(*old.dims)
        return fields

    def _begin(self, store: Any) -> None:
        self.shelf.mkdir(parents=True, exist_ok=True)
        self._store, self._run_name = store, uuid.uuid4().hex
        if folder := getattr(store, "folder", None):
            self._run_name = Path(os.path.relpath(folder, self.shelf)).as_posix()
        if (self.shelf / _KEPT).exists():
            saved = json.loads((self.shelf / _KEPT).read_text())
            self._kept, then, now = saved["outputs"], saved["named"], self.command._named_files()
            if changed := [name for name in then | now if then.get(name) != now.get(name)]:
                warn(
                    f"The cycles in the checkpoint {self.shelf.parent} were run with another "
                    f"model: {', '.join(changed)} changed since. Their results are kept. Remove "
                    "the folder to compute them again."
                )

    def _committed(self, analysis: Callable[[], Any], time: Any) -> None:
        ensemble = analysis()
        if self.after_cycle is not None:
            self.after_cycle(ensemble, time)
        if hasattr(self._store, "sync"):  # No earlier save may be the last that survives.
            self._store.sync()
        # An iteration may go back to any state that the last cycles have passed through.
        keys = {*map(str, ensemble[KEY].values), *(self._unsaved if self.history > 1 else ())}
        cycles = [*self._kept.get(self._run_name, ()), sorted(keys)]
        self._kept[self._run_name], self._unsaved = cycles[-self.history :], set()
        with replacing(self.shelf / _KEPT) as partial:
            partial.write_text(json.dumps({"outputs": self._kept, "named": self._named}))
        self._discard(path.name for path in self.shelf.iterdir() if path.is_dir())

    def forget_unsaved(self) -> None:
        """Outputs that stopped the run are not to be taken for finished members."""
        self._discard(self._unsaved)

    def _discard(self, keys: Iterable[str]) -> None:
        needed = {key for cycles in self._kept.values() for cycle in cycles for key in cycle}
        gone = set(keys) - needed
        for members in [members for members in self._open if gone.intersection(members)]:
            self._open.pop(members)[1].close()
        for key in gone:
            _remove(self.shelf / key)
