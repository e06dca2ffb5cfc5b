"""`Command`."""

from __future__ import annotations

import atexit
import collections
import contextlib
import functools
import os
import re
import shlex
import shutil
import tempfile
import threading
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import check_count, check_number, suggest
from xletkf.core.labels import DEFAULT_NAME
from xletkf.core.times import are_one_time, as_times, clock_of, elapsed, kind_of, shown
from xletkf.io.atomic import unwinding_on_sigterm
from xletkf.io.checkpoints.locks import locked
from xletkf.io.identity.digests import file_digest
from xletkf.models.members import programs
from xletkf.models.members.failures import Failure
from xletkf.models.members.files import like_given, read_member, write_member
from xletkf.models.members.per_member import MemberModel
from xletkf.models.members.running import run_each
from xletkf.models.members.workers import active_client

_FIELDS = ("input", "output", "start", "end", "span", "member")
_FIELD = re.compile(r"\{(\{\w+\})\}|(?<!\$)\{([A-Za-z_]\w*)(?::([^{}\s]+))?\}")
_FORMATS = (
    "NETCDF4",
    "NETCDF4_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF3_CLASSIC",
)
_INPUT, _OUTPUT, _LOG = "input.nc", "output.nc", "log.txt"
_LOG_BYTES_SHOWN = 600

# A cancelled program may take a moment to leave its folder.
_in_use: dict[Path, threading.Lock] = collections.defaultdict(threading.Lock)


@dataclass(frozen=True)
class Command(MemberModel):
    """A model that is a program, which reads one member's NetCDF file and writes the next.

    Each member has a folder, in which the program runs and whose `log.txt` gets all that it
    prints. What else the program puts in its file is hidden state, as in `PerMember`. A member
    fails if the program exits with a status other than 0, times out, or writes no whole file.

    Args:
        line: The program and its arguments, as text with a shell's quoting or as a list. No shell
            ever sees them. `{input}`, `{output}`, `{start}`, `{end}`, `{span}` and `{member}` are
            filled in, also with a format, as in `{end:%Y%m%d%H}`. Dates are ISO 8601, and their
            span is in seconds. Without `{output}`, the program rewrites its input.
        folder: Holds the members' folders. By default it is temporary, and kept after a failure.
        timeout: The seconds that one member may take.
        jobs: How many members run at once. While a `distributed.Client` is open, its workers
            run one on each of their threads instead.
        hidden: Variables of the first ensemble that are hidden state too.
        unchanged: Variables, such as parameters, that the program reads and does not write.
        format: Of the input files, as in `to_netcdf`. By default "NETCDF4".
        base: The folder in which the files that `line` names are looked for. By default the
            current one.
    """

    line: str | Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    folder: str | os.PathLike[str] | None = field(default=None, repr=False)
    timeout: float | None = field(default=None, repr=False)
    jobs: int = field(default=1, repr=False)
    hidden: Sequence[str] = ()
    unchanged: Sequence[str] = ()
    format: str | None = None
    base: str | os.PathLike[str] = field(default=".", repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        unchanged = [self.unchanged] if isinstance(self.unchanged, str) else self.unchanged
        settled = {"line": _words(self.line), "unchanged": tuple(unchanged)}
        settled |= {
            name: Path(path).expanduser().absolute()  # type: ignore[misc]
            for name in ("folder", "base")
            if (path := getattr(self, name)) is not None
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        check_count("jobs", self.jobs, minimum=1)
        if self.timeout is not None:
            check_number("timeout, in seconds,", self.timeout, positive=True)
        if self.format not in (None, *_FORMATS):
            raise ValueError(
                f"There is no format {self.format!r}. {suggest(self.format, _FORMATS)}"
            )
        if not self._mentions("input"):
            raise ValueError("The command must pass the program its file, as {input}.")

    def _mentions(self, name: str) -> bool:
        return any(found[2] == name for word in self.line for found in _FIELD.finditer(str(word)))

    @property
    def _identity(self) -> Any:
        """What a checkpoint compares: the command, and the programs and scripts that it names."""
        files = [Path(self.base, word) for word in map(str, self.line)]
        code = [each for each in files if each.suffix == ".py" or shutil.which(each)]
        return self.line, self.unchanged, [file_digest(str(each)) for each in code]

    def _located(self) -> list[str]:
        """The words, with those that name files made absolute, as each member runs elsewhere."""
        base, words = Path(self.base), []
        for position, word in enumerate(map(str, self.line)):
            is_path = word.startswith(("./", "../")) or (position == 0 and "/" in word)
            is_file = position > 0 and os.path.isfile(base / word)
            words.append(str(base / word) if is_path or is_file else word)
        program = words[0]
        if not (shutil.which(program) or _FIELD.search(program) or active_client()):
            remedy = (
                "Check its name." if "/" in program else f"For one in {base}, write ./{program}."
            )
            state = "is not executable" if os.path.isfile(program) else "does not exist"
            raise ValueError(f"The program {program} {state}. {remedy}")
        return words

    def _run(
        self,
        members: list[Any],
        member_dim: Hashable,
        arguments: Sequence[Any],
        allowed: int | None,
    ) -> list[Any]:
        words, ticket = self._located(), uuid.uuid4().hex
        root = Path(self.folder or _temporary_folder(os.getpid(), threading.get_ident())).resolve()
        labels = [member[member_dim].values[()] for member in members]
        calls = []
        for member, label, name in zip(members, labels, _folder_names(labels), strict=True):
            folder = root / name
            values = {"input": folder / _INPUT, "output": folder / _OUTPUT, "member": label}
            filled = [_filled(word, values | _times(*arguments)) for word in words]
            calls.append((member, member_dim, filled, folder, ticket, *arguments[1:]))
        root.mkdir(parents=True, exist_ok=True)
        results = []
        with unwinding_on_sigterm(), locked(root):
            try:
                results = run_each(
                    self._run_one, calls, threads=self.jobs, thread_safe=True, allowed=allowed
                )
            finally:
                if len(results) < len(calls):
                    _cancel(ticket)
        if any(isinstance(each, Failure) for each in results):
            _with_failures.add(root)
        return [_reworded(each) if isinstance(each, Failure) else each for each in results]

    def _run_one(
        self,
        member: Any,
        member_dim: Hashable,
        words: list[str],
        folder: Path,
        ticket: str,
        end: Any = None,
    ) -> Any:
        is_array = isinstance(member, xr.DataArray)
        name = (member.name or DEFAULT_NAME) if is_array else None
        given = member.to_dataset(name=name) if is_array else member
        with _in_use[folder]:
            if programs.is_cancelled(ticket):
                return None
            result = self._exchange(given, member_dim, words, folder, ticket)
        _check_date(given, result, end)
        result = like_given(result.drop_vars([member_dim, "time"], errors="ignore"), given)
        result.attrs.pop("history", None)  # It tells the time of day, so no run would repeat.
        for kept in self.unchanged:
            if kept not in given.variables:
                raise ValueError(f"unchanged names the unknown {kept!r}. {suggest(kept, given)}")
            result[kept] = given.variables[kept]
        return result[name] if is_array and list(result.data_vars) == [name] else result

    def _exchange(
        self, given: xr.Dataset, member_dim: Hashable, words: list[str], folder: Path, ticket: str
    ) -> xr.Dataset:
        """Write the input, run the program, and read its output."""
        folder.mkdir(parents=True, exist_ok=True)
        source, log_path = folder / _INPUT, folder / _LOG
        target = folder / _OUTPUT if self._mentions("output") else source
        for stale in (source, target):
            stale.unlink(missing_ok=True)
        write_member(given, source, self.format)
        os.utime(source, (0, 0))  # So that it shows whether the program rewrote it.
        with log_path.open("ab", buffering=0) as log:
            log.write(os.fsencode(f"$ {shlex.join(words)}\n"))
            began = log.tell()
            try:
                programs.run_program(words, folder, log, self.timeout, ticket)
                if not target.is_file() or (target == source and not source.stat().st_mtime):
                    raise ChildProcessError(f"the program did not write {target.name}")
                return read_member(target, member_dim, given.dims)
            except (OSError, ValueError) as error:
                error.add_note(_tail(log_path, began))
                log.write(os.fsencode(f"xletkf: {error}\n"))
                raise


def _check_date(given: xr.Dataset, result: xr.Dataset, end: Any) -> None:
    """A program that keeps a date must have reached the end. One that never sets it is believed."""
    before, after, wanted = clock_of(given), clock_of(result), np.atleast_1d(as_times(end))
    if before is None or after is None or end is None:
        return
    are_dates = all("dates" in kind_of(each) for each in (after.times, wanted))
    if are_dates and not any(
        are_one_time(after.times, each, after.slack) for each in (wanted, before.times)
    ):
        raise ChildProcessError(
            f"the program's output holds at {shown(after.times[0])}, not at the end"
        )


def _words(line: Any) -> tuple[str, ...]:
    try:
        words = tuple(shlex.split(line) if isinstance(line, str) else map(os.fspath, line))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The command {line!r} is not a line or a list of words: {error}."
        ) from None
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
    programs.cancel(ticket)
    if (client := active_client()) is not None:
        with contextlib.suppress(OSError):
            client.run(programs.cancel, ticket, on_error="ignore")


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
