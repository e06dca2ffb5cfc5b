"""Short digests of text, arrays and files."""

from __future__ import annotations

import hashlib
import os

import numpy as np

LARGEST_READ_BYTES = 2**28
"""Files and lazy arrays past this size are not read only to be described."""
_LENGTH = 16


def digest(value: object) -> str:
    """Of something whose repr says all."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:_LENGTH]


def array_digest(array: np.ndarray) -> str:
    """Of every element, whatever the layout in memory, and without a copy of the whole."""
    total = hashlib.sha256(repr((array.shape, array.dtype.str)).encode())
    flags: list = ["external_loop", "buffered", "zerosize_ok"]
    for piece in np.nditer(array, flags, order="C", buffersize=2**16):
        total.update(piece.tobytes())  # type: ignore[attr-defined]
    return total.hexdigest()[:_LENGTH]


def file_digest(path: str) -> str | None:
    """Of a file's bytes, or of a large one's size and date. None if it cannot be read."""
    if not os.path.isfile(path):
        return None
    try:
        status = os.stat(path)
        if status.st_size > LARGEST_READ_BYTES:
            return digest((status.st_size, status.st_mtime_ns))
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_LENGTH]
    except OSError:
        return None
