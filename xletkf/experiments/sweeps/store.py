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

from xletkf._version import __version__
from xletkf.experiments.sweeps.identity import Identity, listed
from xletkf.io.archive import load, save
from xletkf.io.atomic import PARTIAL_SUFFIX, replacing, replacing_all
from xletkf.io.identity import Survey

FORMAT_VERSION = 1
_MANIFEST, _IDENTITY, _LAYOUT, _CHUNKS = "sweep.json", "identity.json", "layout.nc", "chunks"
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
        path = self.folder / _MANIFEST
        if not path.is_file() or _read_manifest(path)["tag"] != self.tag:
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
                return {name.removesuffix(".npy"): _read_array(archive, name) for name in names}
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
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def _path(self, region: Sequence[range]) -> Path:
        name = "_".join(f"{part.start}-{part.stop}" for part in region)
        return self.folder / _CHUNKS / f"{name}.npz"


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is compared on reaching the end.
    return array


def open_store(folder: str | os.PathLike[str]) -> Store | None:
    """The store that an earlier call made, or None if there is none yet."""
    path = Path(folder).expanduser().resolve()
    if not (path / _MANIFEST).is_file():
        _require_unused(path)
        return None
    manifest = _read_manifest(path / _MANIFEST)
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
    """A new store. The manifest comes last, so a folder that has one is complete."""
    path = Path(folder).expanduser().resolve()
    path.mkdir(parents=True, exist_ok=True)
    save(layout, path / _LAYOUT)
    store = Store(path, uuid.uuid4().hex, chunks, description, identity)
    manifest = {
        "xletkf_format_version": FORMAT_VERSION,
        "xletkf_version": __version__,
        "tag": store.tag,
        "chunks": chunks,
        "sweep": description,
    }
    contents = {_IDENTITY: {"tag": store.tag, **identity.to_json()}, _MANIFEST: manifest}
    with replacing_all([path / name for name in contents]) as partials:
        for partial, content in zip(partials, contents.values(), strict=True):
            partial.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
    return store


def _require_unused(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise ValueError(f"The store {path} is a file. Give the name of a folder.")
    names = os.listdir(path) if path.exists() else []
    ours = (_LAYOUT, _CHUNKS, _IDENTITY) if _LAYOUT in names else (_CHUNKS,)
    others = [
        name
        for name in sorted(names)
        if name not in ours and not name.endswith(PARTIAL_SUFFIX) and name[0] != "."
    ]
    if others:
        raise ValueError(
            f"{path} is not a sweep's store and holds other files, such as {others[0]!r}. "
            "Give a new or empty folder."
        )
    if _LAYOUT in names:
        load(path / _LAYOUT)  # Left by a start that was cut short; refused if it is not ours.


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        is_newer = manifest["xletkf_format_version"] > FORMAT_VERSION
        is_whole = is_newer or {"tag", "chunks", "sweep"} <= set(manifest)
    except (ValueError, KeyError, TypeError):
        is_newer = is_whole = False
    if not is_whole:
        raise ValueError(f"{path} is damaged or is not a store's manifest. Use another folder.")
    if is_newer:
        raise ValueError(
            f"The store {path.parent} has format version {manifest['xletkf_format_version']}, "
            f"and this xletkf reads up to {FORMAT_VERSION}. Upgrade xletkf."
        )
    return manifest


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
