"""Replace files all at once or not at all, whatever fails and whichever signal comes."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

PARTIAL_SUFFIX = ".partial"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_unfinished: set[Path] = set()  # The partial files of all threads.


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
    with replacing_all([target]) as (partial,):
        yield partial


@contextlib.contextmanager
def replacing_all(targets: Sequence[Path]) -> Iterator[list[Path]]:
    """Give a name to write for each target. In the end all targets are new, or all are as before.

    An OSError names the target, and not the partial file.
    """
    if len(set(targets)) < len(targets):
        twice = next(target for target in targets if targets.count(target) > 1)
        raise ValueError(f"{twice} would be written twice. Give each output its own name.")
    partials = [_beside(target, PARTIAL_SUFFIX) for target in targets]
    with unwinding_on_sigterm():
        try:
            _unfinished.update(partials)
            yield partials
            for partial, target in zip(partials, targets, strict=True):
                _settle(partial, target)
            with _signals_deferred():
                _rename_all(partials, targets)
        except OSError as error:
            meant = dict(zip(map(str, partials), map(str, targets), strict=True))
            named = meant.get(str(error.filename)) or meant.get(str(error.filename2))
            if error.filename is None and error.errno in _NO_ROOM and len(targets) == 1:
                named = str(targets[0])  # A failed write does not say to which file.
            if named is None:
                raise
            raise OSError(error.errno, error.strerror, named) from None
        finally:
            with _signals_deferred():
                for partial in partials:
                    _discard(partial)


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f"{target.name[:48]}.{uuid.uuid4().hex[:12]}{suffix}")


def _settle(partial: Path, target: Path) -> None:
    """Without this a power cut could leave the new name on blocks that were never written."""
    with partial.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:  # Only now do NFS and quotas report a full disk.
            raise OSError(error.errno, error.strerror or str(error), str(partial)) from None
    with contextlib.suppress(FileNotFoundError):
        shutil.copymode(target, partial)


def _discard(partial: Path) -> None:
    with contextlib.suppress(OSError):
        os.truncate(partial, 0)  # HDF5 keeps a file open that it failed to close, and so its room.
    with contextlib.suppress(OSError):
        partial.unlink()
    _unfinished.discard(partial)


def _rename_all(partials: Sequence[Path], targets: Sequence[Path]) -> None:
    earlier: dict[Path, Path | None] = {}
    try:
        for partial, target in zip(partials, targets, strict=True):
            if target != targets[-1]:  # Nothing can fail after the last.
                earlier[target] = _set_aside(target)
            partial.replace(target)
    except BaseException as error:
        for target, kept in earlier.items():
            try:
                _restore(target, kept)
            except OSError:
                was = f"Its earlier content is in {kept}." if kept else "Delete it."
                error.add_note(f"{target} could not be put back. {was}")
        if isinstance(error, OSError) and hasattr(error, "__notes__"):
            raise OSError(" ".join([f"{error}.", *error.__notes__])) from None
        raise
    for kept in filter(None, earlier.values()):
        with contextlib.suppress(OSError):
            kept.unlink()


def _set_aside(target: Path) -> Path | None:
    """Give the file a second name, or where there are no hard links, another."""
    if not target.is_file():
        return None
    kept = _beside(target, ".earlier")
    try:
        os.link(target, kept)
    except OSError:
        target.rename(kept)
    return kept


def _restore(target: Path, kept: Path | None) -> None:
    if kept is None:
        if target.is_file():
            target.unlink()
    elif target.exists() and target.samefile(kept):
        kept.unlink()
    else:
        kept.replace(target)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Let Ctrl-C and SIGTERM wait for the end of a short step."""
    heard: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if _in_main_thread() else ()
    before = {
        number: signal.signal(number, lambda number, _: heard.append(number))
        for number in numbers
        if signal.getsignal(number) is not None  # None is a handler that Python cannot put back.
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for each in heard:
            signal.raise_signal(each)


@contextlib.contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Let SIGTERM, a batch system's time limit, clean up inside this block before it takes effect.

    It raises SystemExit in the block. Then the partial files of all threads are removed, and the
    signal ends the process as it would have. A program's own handler is left alone, and outside
    the main thread this does nothing.
    """
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    heard, process = [], os.getpid()

    def unwind(number: int, _: object) -> None:
        if os.getpid() != process:  # A forked child must not clean up for its parent.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        heard.append(number)
        if len(heard) == 1:
            raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        while heard and _unfinished:
            for partial in list(_unfinished):
                _discard(partial)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if heard:
            signal.raise_signal(signal.SIGTERM)
