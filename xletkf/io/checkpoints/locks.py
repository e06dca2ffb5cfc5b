"""One run at a time in a folder."""

from __future__ import annotations

import contextlib
import errno
import sys
from collections.abc import Iterator
from pathlib import Path

# The system's lock belongs to a process, so it cannot tell two threads apart.
_held: dict[Path, object] = {}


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
