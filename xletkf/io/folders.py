"""A folder of results with a manifest: what checkpoints and sweep stores have in common."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import sys
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xletkf._version import __version__
from xletkf.io.atomic import PARTIAL_SUFFIX, replacing

VERSION_KEY = "xletkf_format_version"

# The system's lock belongs to a process, so it cannot tell two threads apart.
_held: dict[Path, object] = {}


@dataclass(frozen=True)
class FolderFormat:
    """One kind of folder. Its manifest is written last, so a folder that has one is complete.

    Attributes:
        kind: What messages call it.
        manifest: The name of that file.
        version: The newest that this xletkf reads, and the one that it writes.
        keys: What every manifest holds.
    """

    kind: str
    manifest: str
    version: int
    keys: tuple[str, ...]

    def resolved(self, path: str | os.PathLike[str]) -> Path:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"The {self.kind} must be the name of a folder, not {path!r}.")
        folder = Path(path).expanduser().resolve()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"The {self.kind} {path} is a file. Give the name of a folder.")
        return folder

    def require_unused(self, folder: Path, ours: Collection[str] = ()) -> None:
        """Refuse a folder without a manifest that holds more than a start that was cut short."""
        for name in sorted(os.listdir(folder)) if folder.exists() else ():
            if not (name in ours or name.endswith(PARTIAL_SUFFIX) or name.startswith(".")):
                raise ValueError(
                    f"{folder} is not a {self.kind} and holds other files, such as {name!r}. "
                    "Give a new or empty folder."
                )

    def read(self, folder: Path) -> dict[str, Any] | None:
        """The manifest, or None if there is none yet."""
        path = folder / self.manifest
        if not path.is_file():
            return None
        try:
            manifest = json.loads(path.read_bytes())
            is_newer = manifest[VERSION_KEY] > self.version
            is_whole = is_newer or set(self.keys) <= set(manifest)
        except (ValueError, KeyError, TypeError):
            is_newer = is_whole = False
        if not is_whole:
            raise ValueError(
                f"{path} is damaged or is not a {self.kind}'s manifest. Use another folder."
            )
        if is_newer:
            raise ValueError(
                f"The {self.kind} {folder} has format version {manifest[VERSION_KEY]}, and this "
                f"xletkf reads up to {self.version}. Upgrade xletkf."
            )
        return manifest

    def write(self, folder: Path, content: Mapping[str, Any]) -> None:
        versions = {VERSION_KEY: self.version, "xletkf_version": __version__}
        write_json(folder / self.manifest, {**versions, **content})


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def write_array(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    with archive.open(name, "w", force_zip64=True) as member:
        np.lib.format.write_array(member, array, allow_pickle=False)


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is compared on reaching the end.
    return array


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a folder that is in use. The lock ends with its process, however that ends."""
    claim = object()
    in_use = f"Another run is using {folder}. Wait for it, or give each run its own folder."
    if _held.setdefault(folder, claim) is not claim:
        raise ValueError(in_use)
    try:
        with (folder / ".lock").open("ab") as file:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError as error:  # Other errors mean a file system without locks.
                    if error.errno in (errno.EACCES, errno.EAGAIN):
                        raise ValueError(in_use) from None
            yield
    finally:
        del _held[folder]
