"""A folder that keeps a sweep's finished chunks, so that the same call resumes."""

from __future__ import annotations

import dataclasses
import json
import os
import time
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xletkf.experiments.sweeps.identity import Identity, listed
from xletkf.io.archive import load, save
from xletkf.io.atomic import PARTIAL_SUFFIX, replacing
from xletkf.io.folders import FolderFormat, read_array, write_array, write_json
from xletkf.io.identity import Survey

_FORMAT = FolderFormat("store", "sweep.json", 1, ("tag", "chunks", "sweep"))
_IDENTITY, _LAYOUT, _CHUNKS = "identity.json", "layout.nc", "chunks"
_TAG = "(store)"
_SECONDS_UNTIL_ABANDONED = 600


@dataclasses.dataclass(frozen=True)
class Store:
    """An open store. It travels to the workers, which read and write the chunks themselves.

    Attributes:
        folder: Its absolute path.
        tag: A random name that its chunks carry, so that no other store's are taken for them.
        chunks: The chunk size along each dimension.
        description: The sweep's settings, as the manifest has them.
        identity: What its runs were made of, if that is on record and can be compared.
    """

    folder: Path
    tag: str
    chunks: Mapping[str, int]
    description: Mapping[str, Any]
    identity: Identity | None

    def require_unchanged(self, survey: Survey) -> None:
        """Refuse to add chunks from a process that sees another folder, or runs something else."""
        self._require_visible()
        if self.identity is None:
            return
        if differences := self.identity.compare(survey, has_run=True, was_sent=True).differences:
            raise ValueError(
                f"The store {self.folder} was made with other settings: {listed(differences)}. "
                "That has changed since the call of sweep, or this worker has loaded another "
                "version. Undo the change, or restart the workers."
            )

    def _require_visible(self) -> None:
        if (_FORMAT.read(self.folder) or {}).get("tag") != self.tag:
            raise ValueError(
                f"The store {self.folder} is gone, or this worker cannot see it. Put it on a disk "
                "that all workers share under that path."
            )

    def layout(self) -> xr.Dataset:
        """The names, shapes and labels of one run's results."""
        return load(self.folder / _LAYOUT)

    def read(self, region: Sequence[range]) -> dict[str, np.ndarray] | None:
        """A finished chunk, or None where it is missing or fails the zip format's checksums."""
        try:
            with zipfile.ZipFile(self._path(region)) as archive:
                if archive.read(_TAG).decode() != self.tag:
                    return None
                names = [name for name in archive.namelist() if name != _TAG]
                return {name.removesuffix(".npy"): read_array(archive, name) for name in names}
        except Exception:  # Damage shows as many kinds of error, and all have the one cure.
            return None

    def write(self, region: Sequence[range], arrays: Mapping[str, np.ndarray]) -> None:
        """Keep a chunk. Each writer has a file of its own until the chunk is whole."""
        path = self._path(region)
        self._require_visible()
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
            archive.writestr(_TAG, self.tag)
            for name, array in arrays.items():
                write_array(archive, f"{name}.npy", array)

    def _path(self, region: Sequence[range]) -> Path:
        name = "_".join(f"{part.start}-{part.stop}" for part in region)
        return self.folder / _CHUNKS / f"{name}.npz"


def open_store(folder: str | os.PathLike[str]) -> Store | None:
    """The store that an earlier call made, or None if there is none yet."""
    path = _FORMAT.resolved(folder)
    if (manifest := _FORMAT.read(path)) is None:
        has_layout = (path / _LAYOUT).exists()
        _FORMAT.require_unused(path, (_LAYOUT, _CHUNKS, _IDENTITY) if has_layout else (_CHUNKS,))
        if has_layout:
            load(path / _LAYOUT)  # Left by a start that was cut short; refused if it is not ours.
        return None
    identity = _read_identity(path / _IDENTITY, manifest["tag"])
    _remove_abandoned(path)
    return Store(path, manifest["tag"], manifest["chunks"], manifest["sweep"], identity)


def create_store(
    folder: str | os.PathLike[str],
    description: Mapping[str, Any],
    identity: Identity,
    chunks: Mapping[str, int],
    layout: xr.Dataset,
) -> Store:
    """A new store."""
    path = _FORMAT.resolved(folder)
    path.mkdir(parents=True, exist_ok=True)
    save(layout, path / _LAYOUT)
    store = Store(path, uuid.uuid4().hex, chunks, description, identity)
    write_json(path / _IDENTITY, {"tag": store.tag, **identity.to_json()})
    _FORMAT.write(path, {"tag": store.tag, "chunks": chunks, "sweep": description})
    return store


def _read_identity(path: Path, tag: str) -> Identity | None:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        return Identity.from_json(stored) if stored["tag"] == tag else None
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def _remove_abandoned(path: Path) -> None:
    """A killed writer leaves its unfinished file. A recent one may belong to a live writer."""
    for partial in path.glob(f"{_CHUNKS}/*{PARTIAL_SUFFIX}"):
        try:
            if time.time() - partial.stat().st_mtime > _SECONDS_UNTIL_ABANDONED:
                partial.unlink()
        except OSError:
            continue
