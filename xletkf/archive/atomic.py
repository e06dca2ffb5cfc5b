"""Replace a file all at once or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


def writable_path(path: str | os.PathLike[str]) -> Path:
    """The file that `path` names, through links, once it is known that one can be put there."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"The folder {target.parent} is not writable. Choose another.")
    return target


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a name that only this writer uses, and rename it to `target` if all goes well."""
    partial = target.with_name(f"{target.name[:48]}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        yield partial
        # Without this a power cut could leave the new name on blocks that were never written.
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
