"""The checkpoint folder. docs/long-runs.md gives its format."""

from __future__ import annotations

import contextlib
import json
import math
import numbers
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from xletkf._version import __version__
from xletkf.core.errors import warn
from xletkf.io.atomic import unwinding_on_sigterm
from xletkf.io.checkpoints.locks import locked
from xletkf.io.checkpoints.series import Mark, Series, converted_lazily
from xletkf.io.checkpoints.states import read_state, write_state
from xletkf.io.identity import Survey
from xletkf.io.identity.digests import digest

FORMAT_VERSION = 1
_MANIFEST, _PARTIAL, _ROWS = "checkpoint.json", "state.partial", ".rows"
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
        return part.astype(dtype, copy=False) if part.flags.writeable else part.astype(dtype, "C")


class Checkpoint(Memory):
    """An open checkpoint folder."""

    on_disk = True

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self._series: dict[str, Series] = {}
        self._marks: dict[str, Mark] = {}
        self._saves, self._synced_at, self._unsynced = 0, -math.inf, False

    def load(self) -> bool:
        """Take up the last state that is whole, and whose rows are. False if all are damaged."""
        paths = [path for name in (_LATEST, _SYNCED) if (path := self.folder / name).exists()]
        whole = [saved for saved in map(read_state, paths) if saved is not None]
        for saved in sorted(whole, key=lambda each: -each["saves"]):
            marks = {name: Mark(*mark) for name, mark in saved["marks"].items()}
            if all(mark.holds_for(self._path(name)) for name, mark in marks.items()):
                self.state, self._marks, self._saves = saved["state"], marks, saved["saves"]
                return True
        return not paths

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}{_ROWS}"

    def series(self, name: str, shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
        if not math.prod(shape):
            return super().series(name, shape, dtype)
        try:
            self._series[name] = Series(self._path(name), shape, dtype)
        except OSError as error:
            size = math.prod(shape) * np.dtype(dtype).itemsize
            error.add_note(f"The checkpoint needs {size / 1e6:.0f} MB for {self._path(name)}.")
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


@contextlib.contextmanager
def open_checkpoint(
    path: str | os.PathLike[str] | None, problem: Mapping[str, Any], code: Mapping[str, Any]
) -> Iterator[Memory]:
    """The checkpoint at `path`, new or as an earlier call left it. Without a path, `Memory`.

    Args:
        path: A folder.
        problem: The arguments that settle the result. A checkpoint of other ones is refused.
        code: The user's functions. They may be mended between calls, so a change only warns.
    """
    if path is None:
        yield Memory()
        return
    folder = _claimed_folder(path)
    with unwinding_on_sigterm(), locked(folder):
        (folder / _PARTIAL).unlink(missing_ok=True)
        manifest = {
            "xletkf_format_version": FORMAT_VERSION,
            "xletkf_version": __version__,
            "problem": {name: _digest(each) for name, each in problem.items()},
            "code": {name: _digest(each, hints=False) for name, each in code.items()},
        }
        checkpoint = Checkpoint(folder)
        if any((folder / name).exists() for name in (_LATEST, _SYNCED)):
            _compare(_read_manifest(folder), manifest, path)
            if not checkpoint.load():
                raise ValueError(
                    f"The checkpoint {path} is damaged: its files fail their checksums. Restore it "
                    "from a copy, or remove it to start again."
                )
        else:
            _start(folder, manifest)
        try:
            yield checkpoint
        finally:
            with contextlib.suppress(OSError):  # It is saved, and the result matters more.
                checkpoint.sync()


def _digest(argument: Any, hints: bool = True) -> str:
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


def _claimed_folder(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"checkpoint must be the name of a folder, not {path!r}.")
    folder = Path(path).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"The checkpoint {path} is a file. Give the name of a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / _MANIFEST).exists():
        _read_manifest(folder)
        return folder
    for name in sorted(set(os.listdir(folder)) - {_PARTIAL}):
        if not name.startswith("."):
            raise ValueError(
                f"{path} is not a checkpoint and holds other files, such as {name!r}. "
                "Give a new or empty folder."
            )
    return folder


def _start(folder: Path, manifest: Mapping[str, Any]) -> None:
    """Nothing was saved here yet, so nothing is lost if it was begun with other settings."""
    for rows in folder.glob(f"*{_ROWS}"):
        rows.unlink()
    with _replacing(folder / _MANIFEST) as file:
        file.write(json.dumps(manifest, indent=1).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        version = manifest["xletkf_format_version"]
        if version <= FORMAT_VERSION:
            return {part: dict(manifest[part]) for part in ("problem", "code")}
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{folder / _MANIFEST} is damaged or is not a checkpoint's. Use another folder."
        ) from None
    raise ValueError(
        f"The checkpoint {folder} has format version {version}, and this xletkf reads up to "
        f"{FORMAT_VERSION}. Upgrade xletkf."
    )


def _compare(stored: Mapping[str, Any], asked: Mapping[str, Any], path: object) -> None:
    def differing(part: str) -> str:
        # An argument that a later version adds is no difference while it is off.
        there, here, none = stored[part], asked[part], _digest(None)
        names = [name for name in there | here if there.get(name, none) != here.get(name, none)]
        return ", ".join(names)

    if "footprint weights" not in stored["problem"] and asked["problem"].get(
        "footprint weights", _digest(None)
    ) != _digest(None):
        stored["problem"]["footprint weights"] = asked["problem"]["footprint weights"]
        warn(f"The checkpoint {path} holds no record of the footprint's weights.")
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
