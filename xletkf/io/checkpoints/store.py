"""The checkpoint folder. docs/formats.md gives its format."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.io.atomic import PARTIAL_SUFFIX, unwinding_on_sigterm
from xletkf.io.checkpoints.series import Mark, Series, converted_lazily
from xletkf.io.checkpoints.states import read_number, read_state, write_state
from xletkf.io.folders import VERSION_KEY, FolderFormat, locked
from xletkf.io.identity import Survey
from xletkf.io.identity.digests import digest

_FORMAT = FolderFormat("checkpoint", "checkpoint.json", 2, ("problem", "code"))
_PARTIAL, _ROWS = "state.partial", ".rows"
# Every save survives the end of the process. Only some wait for the disk, and so survive the end
# of the machine too.
_LATEST, _SYNCED = "latest.zip", "synced.zip"
_SECONDS_BETWEEN_SYNCS = 10.0


class Memory:
    """What a run uses when it has no checkpoint: plain arrays, and nothing saved.

    Attributes:
        state: What an earlier call saved last. It is empty if there was none.
    """

    on_disk = False

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def series(self, name: str, shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
        """An array to fill along its first axis. Only rows that were saved hold anything."""
        return np.empty(shape, dtype)

    def save(self, state: Mapping[str, Any], filled: Mapping[str, int] | None = None) -> None:
        """Replace the saved state, all at once.

        Args:
            state: Arrays, xarray objects and plain values, nested at will.
            filled: For each series, how many of its rows will never change again.
        """

    def release(self) -> None:
        """Free the memory that reading the series has taken."""

    def result(self, part: np.ndarray, dtype: Any) -> Any:
        """A view of a series, or a read-only array, as data that the user may keep and change."""
        if not isinstance(part, np.ndarray):  # It is lazy.
            return part.astype(dtype)
        return part.astype(dtype, copy=False) if part.flags.writeable else part.astype(dtype, "C")


class Checkpoint(Memory):
    """An open checkpoint folder.

    Attributes:
        is_outdated: Whether it is still in an earlier format.
    """

    on_disk = True

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder, self.is_outdated = folder, False
        self._manifest: dict[str, Any] = {}
        self._series: dict[str, Series] = {}
        self._marks: dict[str, Mark] = {}
        self._saves, self._synced_at, self._unsynced = 0, -math.inf, False

    def load(self) -> bool:
        """Take up the last state that is whole, and whose rows are. False if all are damaged."""
        paths = [path for name in (_LATEST, _SYNCED) if (path := self.folder / name).exists()]
        whole = [saved for saved in map(read_state, paths) if saved is not None]
        for saved in sorted(whole, key=lambda each: -each["saves"]):
            marks = {name: Mark(*mark) for name, mark in saved["marks"].items()}
            if all(mark.holds_for(self.path_of(name)) for name, mark in marks.items()):
                self.state, self._marks, self._saves = saved["state"], marks, saved["saves"]
                return True
        return not paths

    def upgrade(self) -> None:
        """Declare the present format, once all that it needs has been kept."""
        if self.is_outdated:
            _FORMAT.write(self.folder, self._manifest)
            self.is_outdated = False

    def keep(self, name: str, state: Any) -> None:
        """Store something that does not change with each save."""
        with _replacing(self.folder / f"{name}.zip") as file:
            write_state(file, state)
            file.flush()
            os.fsync(file.fileno())

    def kept(self, name: str) -> Any:
        return read_kept(self.folder, name)

    def path_of(self, name: str) -> Path:
        return self.folder / f"{name}{_ROWS}"

    def series(self, name: str, shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
        if not math.prod(shape):
            return super().series(name, shape, dtype)
        try:
            self._series[name] = Series(self.path_of(name), shape, dtype)
        except OSError as error:
            size = math.prod(shape) * np.dtype(dtype).itemsize
            error.add_note(f"The checkpoint needs {size / 1e6:.0f} MB for {self.path_of(name)}.")
            raise
        return self._series[name].array

    def save(self, state: Mapping[str, Any], filled: Mapping[str, int] | None = None) -> None:
        marks = self._marks | {
            name: self._series[name].extend(self._marks.get(name, Mark()), rows)
            for name, rows in (filled or {}).items()
            if name in self._series
        }
        listed = {name: list(mark) for name, mark in marks.items()}
        with _replacing(self.folder / _LATEST) as file:
            write_state(file, {"saves": self._saves + 1, "marks": listed, "state": dict(state)})
        self._marks, self._saves, self._unsynced = marks, self._saves + 1, True
        if time.monotonic() - self._synced_at > _SECONDS_BETWEEN_SYNCS:
            self.sync()
        self.release()

    def sync(self) -> None:
        """Wait until the disk has the last save."""
        if self._unsynced:
            for series in self._series.values():
                series.sync()
            with (self.folder / _LATEST).open("rb+") as file:
                os.fsync(file.fileno())
            self._synced_at, self._unsynced = time.monotonic(), False
            (self.folder / _LATEST).replace(self.folder / _SYNCED)

    def release(self) -> None:
        for series in self._series.values():
            series.release()

    def result(self, part: np.ndarray, dtype: Any) -> Any:
        if not isinstance(part, np.ndarray):
            return super().result(part, dtype)
        for series in self._series.values():
            if np.may_share_memory(part, series.array):
                part = series.view_of(part)
                return part if part.dtype == dtype else converted_lazily(part, np.dtype(dtype))
        return converted_lazily(part, np.dtype(dtype))


@contextlib.contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    """Unlike `atomic.replacing`, this does not wait for the disk. The lock admits one writer."""
    partial = target.with_name(_PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_kept(folder: Path, name: str) -> Any:
    """What `Checkpoint.keep` stored. It takes no lock, and None stands for any pickle."""
    if (state := read_state(folder / f"{name}.zip", unpickles=False)) is None:
        raise ValueError(f"The checkpoint {folder} is damaged: {name}.zip is missing or spoilt.")
    return state


def finished_count(folder: Path) -> int:
    """How many cycles a run has saved, which may still be going."""
    # A save is renamed from the first name to the second, so this order cannot miss it.
    return max(read_number(folder / name, "state", "done") or 0 for name in (_LATEST, _SYNCED))


def read_series(folder: Path, name: str, shape: tuple[int, ...], dtype: Any = float) -> Any:
    """The first rows of a series, read-only and from disk, or None if there is none."""
    path = folder / f"{name}{_ROWS}"
    return np.memmap(path, dtype, "r", shape=shape) if path.exists() and all(shape) else None


def notes_of(path: str | os.PathLike[str] | None) -> dict[str, Any] | None:
    """What was noted when a checkpoint was begun, or None if nothing is saved there yet.

    `first_version` is the format in which it was begun.
    """
    folder = None if path is None else _FORMAT.resolved(path)
    if folder is None or not _has_state(folder) or (manifest := _FORMAT.read(folder)) is None:
        return None
    return {"first_version": manifest[VERSION_KEY], **manifest.get("notes", {})}


def _has_state(folder: Path) -> bool:
    return any((folder / name).exists() for name in (_LATEST, _SYNCED))


@contextlib.contextmanager
def open_checkpoint(
    path: str | os.PathLike[str] | None,
    problem: Mapping[str, Any],
    code: Mapping[str, Any],
    notes: Mapping[str, Any] | None = None,
    in_first_format: Callable[[Path], Mapping[str, Any]] | None = None,
) -> Iterator[Memory]:
    """The checkpoint at `path`, new or as an earlier call left it. Without a path, `Memory`.

    Args:
        path: A folder.
        problem: The arguments that settle the result. A checkpoint of other ones is refused.
        code: The user's functions. They may be mended between calls, so a change only warns.
        notes: Plain values for `notes_of`, if the checkpoint is new.
        in_first_format: From the folder, the entries of `problem` that format 1 had otherwise.
    """
    if path is None:
        yield Memory()
        return
    folder = _FORMAT.resolved(path)
    if _FORMAT.read(folder) is None:
        _FORMAT.require_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with unwinding_on_sigterm(), locked(folder):
        for partial in folder.glob(f"*{PARTIAL_SUFFIX}"):
            partial.unlink()
        manifest: dict[str, Any] = {
            "problem": {name: digest_of(each) for name, each in problem.items()},
            "code": {name: digest_of(each, hints=False) for name, each in code.items()},
            "notes": dict(notes or {}),
        }
        checkpoint, stored = Checkpoint(folder), _FORMAT.read(folder)
        if stored is not None and _has_state(folder):
            checkpoint.is_outdated = stored[VERSION_KEY] < _FORMAT.version
            then = in_first_format(folder) if checkpoint.is_outdated and in_first_format else {}
            asked = manifest["problem"] | {name: digest_of(each) for name, each in then.items()}
            for name, each in code.items() if checkpoint.is_outdated else ():
                earlier = getattr(each, "_first_identity", None)
                if earlier and digest_of(earlier, hints=False) == stored["code"].get(name):
                    stored["code"][name] = manifest["code"][name]
            _compare(stored, manifest | {"problem": asked}, path)
            checkpoint._manifest = manifest | {"code": stored["code"], "notes": notes_of(folder)}
            if not checkpoint.load():
                raise ValueError(
                    f"The checkpoint {path} is damaged: its files fail their checksums. Restore it "
                    "from a copy, or remove it to start again."
                )
        else:  # Nothing was saved here yet, so nothing is lost if it was begun otherwise.
            for rows in folder.glob(f"*{_ROWS}"):
                rows.unlink()
            _FORMAT.write(folder, manifest)
        try:
            yield checkpoint
        finally:
            with contextlib.suppress(OSError):  # It is saved, and the result matters more.
                checkpoint.sync()


def digest_of(argument: Any, hints: bool = True) -> str:
    """Of all that it is made of, but for the logs and counters that its own code fills.

    Hints, such as environment variables, may differ between two batch jobs for no good reason.
    """
    if isinstance(argument, numbers.Integral):  # Whatever its type. 0 and False count as None.
        argument = int(argument) or None
    if isinstance(argument, xr.Dataset):  # Its other attributes may change with a reader's version.
        variables = argument.variables.items()
        argument = {name: (v.dims, v.data, v.attrs.get("units")) for name, v in variables}
    survey = Survey({"argument": getattr(argument, "_identity", argument)})
    lasting = [
        (path, part.text)
        for path, part in survey.parts.items()
        if (hints or part.kind != "hint")
        and not any(path[:length] in survey.filled for length in range(len(path) + 1))
    ]
    return digest(sorted(lasting))


def _compare(stored: Mapping[str, Any], asked: Mapping[str, Any], path: object) -> None:
    def differing(part: str) -> str:
        # An argument that a later version adds is no difference while it is off.
        there, here, none = stored[part], asked[part], digest_of(None)
        names = [name for name in there | here if there.get(name, none) != here.get(name, none)]
        return ", ".join(names)

    if names := differing("problem"):
        raise ValueError(
            f"The checkpoint {path} is of another run: it differs in {names}. "
            "Repeat the call that made it, or use another folder."
        )
    if names := differing("code"):
        warn(
            f"The checkpoint {path} was begun with another {names}, or with other data in it. Its "
            "saved results are kept. Remove the folder to compute them again."
        )
