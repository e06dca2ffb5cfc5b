"""A model that is a program: its command line, and a folder and a log for each member."""

from __future__ import annotations

import atexit
import collections
import contextlib
import functools
import glob
import os
import re
import shlex
import shutil
import sys
import tempfile
import threading
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xletkf.core.errors import check_count, check_number, suggest
from xletkf.core.times import as_times, elapsed
from xletkf.io.atomic import unwinding_on_sigterm
from xletkf.io.folders import locked
from xletkf.io.identity.digests import file_digest
from xletkf.models.members import processes
from xletkf.models.members.failures import Failure
from xletkf.models.members.per_member import MemberModel
from xletkf.models.members.running import Finished, run_each
from xletkf.models.members.workers import active_client

_FIELDS = ("input", "output", "start", "end", "span", "member")
_FIELD = re.compile(r"\{(\{\w+\})\}|(?<!\$)\{([A-Za-z_]\w*)(?::([^{}\s]+))?\}")
INPUT, OUTPUT, LOG = "input.nc", "output.nc", "log.txt"
_LOG_BYTES_SHOWN = 600

# A cancelled program may take a moment to leave its folder.
_in_use: dict[Path, threading.Lock] = collections.defaultdict(threading.Lock)


@dataclass(frozen=True)
class Program(MemberModel):
    """Runs a program for each member. A subclass says what it is given and what is read back.

    `Command` describes the fields.
    """

    line: str | Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    folder: str | os.PathLike[str] | None = field(default=None, repr=False)
    timeout: float | None = field(default=None, repr=False)
    jobs: int = field(default=1, repr=False)
    base: str | os.PathLike[str] = field(default=".", repr=False)
    retries: int = field(default=0, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "line", _words(self.line))
        for name in ("folder", "base"):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, Path(path).expanduser().absolute())
        check_count("jobs", self.jobs, minimum=1)
        check_count("retries", self.retries, minimum=0)
        if self.timeout is not None:
            check_number("timeout, in seconds,", self.timeout, positive=True)

    def _write(self, member: Any, folder: Path) -> None:
        """Give the program its input, and remove what an earlier try has left."""
        raise NotImplementedError

    def _read(self, member: Any, folder: Path) -> Any:
        """The member's result. A ValueError or an OSError fails the member."""
        raise NotImplementedError

    def _paths(self, folder: Path) -> dict[str, Path]:
        """What `{input}` and `{output}` become."""
        return {"input": folder / INPUT, "output": folder / OUTPUT}

    def _mentions(self, name: str) -> bool:
        return any(found[2] == name for word in self.line for found in _FIELD.finditer(str(word)))

    def _named_files(self) -> dict[str, str | None]:
        """The digests of the files that the line names: whole words, or what follows an `=`."""
        words, base = [str(word) for word in self.line], Path(self.base)
        found = {words[0]: shutil.which(words[0])} if not os.path.dirname(words[0]) else {}
        for word in [*words, *(word.partition("=")[2] for word in words)]:
            if os.path.isfile(base / word):
                found[word] = str(base / word)
            elif _is_path(word) and {each[2] for each in _FIELD.finditer(word)} == {"member"}:
                names = sorted(glob.glob(_FIELD.sub("*", glob.escape(word)), root_dir=base))
                found |= {name: str(base / name) for name in names}
        return {name: file_digest(path) for name, path in found.items() if path}

    def _located(self, word: str, is_program: bool) -> str:
        """Made absolute if it names a file, as each member runs in a folder of its own."""
        path = Path(self.base, word)
        is_file = bool(os.path.dirname(word)) if is_program else os.path.isfile(path)
        return str(path) if (is_file or _is_path(word)) and not os.path.isabs(word) else word

    def _filled(self, values: dict[str, Any]) -> list[str]:
        """Only the user's own words hold fields: braces in a folder's name are just braces."""
        words = []
        for position, word in enumerate(map(str, self.line)):
            located, filled = self._located(word, position == 0), _filled(word, values)
            words.append(filled if located == word else str(Path(self.base, filled)))
        return words

    def _check_program(self) -> None:
        word = str(self.line[0])
        program = self._located(word, is_program=True)
        if not (shutil.which(program) or _FIELD.search(word) or active_client()):
            beside = f"For one in {self.base}, write ./{word}."
            state = "is not executable" if os.path.isfile(program) else "does not exist"
            remedy = "Check its name." if os.path.dirname(word) else beside
            raise ValueError(f"The program {program} {state}. {remedy}")

    def _root(self) -> Path:
        """Holds the members' folders."""
        return Path(self.folder or _temporary_folder(os.getpid(), threading.get_ident())).resolve()

    def _run(
        self,
        members: list[Any],
        member_dim: Hashable,
        arguments: Sequence[Any],
        allowed: int | None,
        finished: Finished | None = None,
    ) -> list[Any]:
        labels = [member[member_dim].values[()] for member in members]
        return self._launch(members, labels, arguments, allowed, finished)

    def _launch(
        self,
        members: Sequence[Any],
        labels: Sequence[Any],
        times: Sequence[Any],
        allowed: int | None,
        finished: Finished | None = None,
    ) -> list[Any]:
        """Each member's result or `Failure`. A member is whatever `_write` and `_read` take."""
        self._check_program()
        root, ticket, calls = self._root(), uuid.uuid4().hex, []
        for member, label, name in zip(members, labels, _folder_names(labels), strict=True):
            values = self._paths(root / name) | {"member": label} | _times(*times)
            calls.append((member, self._filled(values), root / name, ticket))
        root.mkdir(parents=True, exist_ok=True)
        results = []
        how: dict[str, Any] = {"threads": self.jobs, "allowed": allowed, "finished": finished}
        with unwinding_on_sigterm(), locked(root):
            try:
                results = run_each(self._run_one, calls, thread_safe=True, **how)
            finally:
                if len(results) < len(calls):
                    _cancel(ticket)
        if any(isinstance(each, Failure) for each in results):
            _with_failures.add(root)
        return [_reworded(each) if isinstance(each, Failure) else each for each in results]

    def _run_one(self, member: Any, words: list[str], folder: Path, ticket: str) -> Any:
        with _in_use[folder]:
            for tries_left in range(self.retries, -1, -1):
                if processes.is_cancelled(ticket):
                    break
                folder.mkdir(parents=True, exist_ok=True)
                self._write(member, folder)
                with contextlib.suppress(*(OSError, ValueError) if tries_left else ()):
                    return self._try(member, words, folder, ticket)
        raise ChildProcessError("the program was cancelled")

    def _try(self, member: Any, words: list[str], folder: Path, ticket: str) -> Any:
        with (folder / LOG).open("ab", buffering=0) as log:
            log.write(os.fsencode(f"$ {shlex.join(words)}\n"))
            began = log.tell()
            try:
                processes.run_program(words, folder, log, self.timeout, ticket)
                return self._read(member, folder)
            except (OSError, ValueError) as error:
                error.add_note(_tail(folder / LOG, began))
                log.write(os.fsencode(f"xletkf: {error}\n"))
                raise


def _is_path(word: str) -> bool:
    return os.path.isabs(word) or word.replace(os.sep, "/").startswith(("./", "../"))


def _split(line: str) -> list[str]:
    """As a shell would, but on Windows a backslash belongs to a path."""
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if sys.platform == "win32" else lexer.escape
    return list(lexer)


def _words(line: Any) -> tuple[str, ...]:
    try:
        words = tuple(_split(line) if isinstance(line, str) else map(os.fspath, line))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The command {line!r} is not a line or a list of words: {error}."
        ) from None
    if not words:
        raise ValueError("The command is empty. Name the program and its arguments.")
    for word in words:
        for name in {found[2] for found in _FIELD.finditer(word)} - {None, *_FIELDS}:
            raise ValueError(
                f"The command has the unknown field {{{name}}}. {suggest(name, _FIELDS)} "
                f"For the braces themselves, write {{{{{name}}}}}."
            )
    return words


def _times(start: Any = None, end: Any = None) -> dict[str, Any]:
    if start is None:
        return {}
    first, last = as_times(start), as_times(end)
    return {"start": _plain(first), "end": _plain(last), "span": _plain(elapsed(last, first))}


def _plain(time: np.ndarray) -> Any:
    """A date or a number. One that is whole loses its point, since Fortran may read an integer."""
    if time.dtype.kind == "M":
        return pd.Timestamp(time[()])
    value = (time / np.timedelta64(1, "s") if time.dtype.kind == "m" else time).item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _filled(word: str, values: dict[str, Any]) -> str:
    def text(found: re.Match[str]) -> str:
        escaped, name, pattern = found.groups()
        if escaped:
            return escaped
        if name not in values:
            raise ValueError(f"The command has {{{name}}}, but this call has no times.")
        value = values[name]
        try:
            if pattern:
                return format(value, pattern)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{found[0]} cannot show {value}: {error}.") from None
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    return _FIELD.sub(text, word)


def filled_time(name: str, time: Any) -> str:
    """A file's name with its `{time}` filled in. A date is spelt as in 20240131T060000."""
    value = _plain(as_times(time))
    usual = "%Y%m%dT%H%M%S" if hasattr(value, "isoformat") else ""
    return re.sub(r"\{time(?::([^{}]+))?\}", lambda found: format(value, found[1] or usual), name)


def _folder_names(labels: Sequence[Any]) -> list[str]:
    """By label, unless the labels would make unsafe or equal names."""
    names = [str(label) for label in labels]
    distinct = len({name.lower() for name in names}) == len(names)
    if not (distinct and all(re.fullmatch(r"[\w.+-]{1,100}", name) for name in names)):
        names = [str(position) for position in range(len(labels))]
    return [f"member_{name}" for name in names]


_with_failures: set[Path] = set()


@functools.cache
def _temporary_folder(process: int, _thread: int) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="xletkf-members-")).resolve()

    def remove() -> None:
        if folder not in _with_failures and os.getpid() == process:
            shutil.rmtree(folder, ignore_errors=True)

    atexit.register(remove)
    return folder


def _cancel(ticket: str) -> None:
    processes.cancel(ticket)
    if (client := active_client()) is not None:
        with contextlib.suppress(OSError):
            client.run(processes.cancel, ticket, on_error="ignore")


def _reworded(failure: Failure) -> Failure:
    if isinstance(failure.error, ChildProcessError | TimeoutError):
        return Failure(failure.member, f"failed: {failure.error}", failure.error)
    return failure


def _tail(log: Path, began: int) -> str:
    with log.open("rb") as file:
        file.seek(max(began, log.stat().st_size - _LOG_BYTES_SHOWN))
        text = file.read().decode(errors="replace").strip()
    # A terminal would obey the program's escape codes.
    text = re.sub(r"[^\S\n]|[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)
    return f"Its log is {log}" + (f", which ends:\n{text}" if text else ".")
