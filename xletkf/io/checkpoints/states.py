"""A state as one zip file: its arrays as .npy, and JSON that says how they fit together."""

from __future__ import annotations

import json
import os
import pickle
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from xletkf.io.folders import read_array, write_array

_TREE = "state.json"


def write_state(file: IO[bytes], state: Any) -> None:
    """Write nested dicts, lists, arrays and xarray objects. Anything else is pickled."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_TREE, json.dumps(_Writer(archive).encode(state)))


def read_state(path: Path, *, unpickles: bool = True) -> Any:
    """What `write_state` wrote, or None if the file is missing or fails its checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            tree = json.loads(archive.read(_TREE))
            arrays = {
                name: read_array(archive, name) for name in archive.namelist() if name != _TREE
            }
    except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
        return None
    return _Reader(path, arrays, unpickles).decode(tree)


def read_number(path: Path, *keys: str) -> int | None:
    """A whole number from nested dictionaries, without reading any array or pickle."""
    try:
        with zipfile.ZipFile(path) as archive:
            tree = json.loads(archive.read(_TREE))
        for key in keys:
            tree = tree[2 * tree[1::2].index(key) + 2]
    except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
        return None
    return int(tree)


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def encode(self, value: Any) -> Any:
        """A plain value as itself, and any other as `[kind, *parts]`."""
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if kind in (list, tuple):
            return [kind.__name__, *map(self.encode, value)]
        if kind is dict:
            return ["dict", *(self.encode(part) for item in value.items() for part in item)]
        if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind not in "OT":
            return ["array" if kind is np.ndarray else "scalar", self._store(np.asarray(value))]
        if isinstance(value, np.dtype) and value.kind not in "TV":
            return ["dtype", value.str]
        if isinstance(value, xr.Variable):
            parts: Any = value.dims, value.values, value.attrs, value.encoding
            return ["Variable", *map(self.encode, parts)]
        if isinstance(value, xr.Dataset):
            parts = dict(value.variables), list(value.coords), value.attrs
            return ["Dataset", *map(self.encode, parts)]
        if isinstance(value, xr.DataArray):
            parts = value.variable, dict(value.coords.variables), value.name
            return ["DataArray", *map(self.encode, parts)]
        return ["pickle", self._store(np.frombuffer(_pickled(value), np.uint8))]

    def _store(self, array: np.ndarray) -> str:
        name = f"{len(self.archive.filelist)}.npy"
        write_array(self.archive, name, array)
        return name


def _pickled(value: Any) -> bytes:
    try:
        return pickle.dumps(value)
    except Exception as error:
        raise ValueError(
            f"The model's hidden state cannot be checkpointed: {error}. Keep it in arrays, or in "
            "objects that pickle."
        ) from error


class _Reader:
    def __init__(self, path: Path, arrays: dict[str, np.ndarray], unpickles: bool) -> None:
        self.path, self.arrays, self.unpickles = path, arrays, unpickles

    def decode(self, tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        kind, parts = tree[0], [self.decode(each) for each in tree[1:]]
        match kind:
            case "list":
                return parts
            case "tuple":
                return tuple(parts)
            case "dict":
                return dict(zip(parts[::2], parts[1::2], strict=True))
            case "array":
                return self.arrays[parts[0]]
            case "scalar":
                return self.arrays[parts[0]][()]
            case "dtype":
                return np.dtype(parts[0])
            case "Variable":
                return xr.Variable(*parts)
            case "Dataset":
                return xr.Dataset(parts[0], attrs=parts[2]).set_coords(parts[1])
            case "DataArray":
                return xr.DataArray(parts[0], parts[1], name=parts[2])
        return self._unpickled(self.arrays[parts[0]].tobytes()) if self.unpickles else None

    def _unpickled(self, pickled: bytes) -> Any:
        if hasattr(os, "getuid") and self.path.stat().st_uid != os.getuid():
            raise ValueError(
                f"{self.path} holds Python objects and belongs to another user. Reading it can run "
                "any code. If you trust it, resume from a copy of your own."
            )
        return pickle.loads(pickled)
