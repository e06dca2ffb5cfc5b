"""The files that a sweep reads, as far as they can be found."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from xletkf.io.identity.digests import file_digest
from xletkf.io.identity.origins import is_installed_file

# Code is compared as it is loaded, and the system's files are no input.
_CODE = (".py", ".pyc", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib/", "/usr/share/")
_MOST_FILES = 1000

_opened: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := _opened.get()) is not None:
        name, _, flags = arguments
        if not isinstance(name, int):
            with contextlib.suppress(OSError):  # An error here would stop the opening.
                path = os.path.abspath(os.fsdecode(name))
                opened[path] = opened.get(path, False) or bool(flags & (os.O_WRONLY | os.O_RDWR))


@functools.cache
def _listen() -> None:
    sys.addaudithook(_hear)  # Python never removes a hook, so there is one, and it is mostly idle.


@contextlib.contextmanager
def watching_inputs(texts: Iterable[str], folder: Path) -> Iterator[dict[str, str]]:
    """Give, once the block has ended, the digests of input files by their paths from `folder`.

    Those are the files that `texts` name or Python opens in the block, if it writes to none.
    """
    named = {os.path.abspath(each) for each in map(_as_path, texts) if os.path.isfile(each)}
    before = {path: _stamp(path) for path in named}
    opened: dict[str, bool] = {}
    files: dict[str, str] = {}
    _listen()
    token = _opened.set(opened)
    try:
        yield files
    finally:
        _opened.reset(token)
    written = {path for path in opened if opened[path]}
    written |= {path for path in named if _stamp(path) != before[path]}
    for path in sorted(filter(_is_input, (named | opened.keys()) - written))[:_MOST_FILES]:
        if found := file_digest(path):
            with contextlib.suppress(ValueError):  # On another drive, it stays absolute.
                path = os.path.relpath(path, folder)
            files[path] = found


def changed_inputs(files: Mapping[str, str], folder: Path) -> list[str]:
    """Those that are still there, with other contents."""
    paths = {os.path.normpath(folder / name): digest for name, digest in files.items()}
    return [path for path, digest in paths.items() if file_digest(path) not in (digest, None)]


def _as_path(text: str) -> str:
    return os.path.expanduser(text) if text.startswith("~/") else text


def _stamp(path: str) -> int | None:
    return os.stat(path).st_mtime_ns if os.path.isfile(path) else None


def _is_input(path: str) -> bool:
    return not (path.endswith(_CODE) or path.startswith(_SYSTEM) or is_installed_file(path))
