"""Run a program so that it, and whatever it starts, never outlives its time or its caller."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import psutil

# A program that is told to end has this long, in which mpirun passes it on to its ranks.
_SECONDS_TO_END = 1.0
# It leads a program's process group, and kills the group when its pipe closes. The system closes
# that however the caller dies. Where there is a /proc, it also kills all that bear the mark $0.
_GUARD = """trap '' TERM HUP; read line
for each in $(grep -lsF "$0" /proc/[0-9]*/environ | cut -d/ -f3); do kill -s KILL "$each"; done
kill -s KILL 0"""

_cancelled: set[str] = set()


def cancel(ticket: str) -> None:
    """End this process's programs that have the ticket, and start no more of them."""
    _cancelled.add(ticket)


def is_cancelled(ticket: str) -> bool:
    return ticket in _cancelled


def run_program(
    words: Sequence[str], folder: Path, log: IO[bytes], timeout: float | None, ticket: str
) -> None:
    """Run it in `folder`, with no shell.

    Raises:
        ChildProcessError: If it does not exit with status 0.
        TimeoutError: If it takes more than `timeout` seconds.
    """
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
    # Descendants inherit it, also those that leave the group, as MPI's ranks do, or lose a parent.
    mark = f"XLETKF_PROGRAM_{uuid.uuid4().hex}"
    with _process_group(mark) as group:
        marked = os.environ | {mark: "1"}
        process = subprocess.Popen(words, cwd=folder, env=marked, process_group=group, **streams)
        try:
            _wait(process, timeout, ticket)
        finally:
            if process.poll() != 0:
                _end(process, mark)
    if process.returncode > 0:
        raise ChildProcessError(f"the program exited with status {process.returncode}")
    if process.returncode < 0:
        cause = signal.strsignal(-process.returncode)
        raise ChildProcessError(f"the program was ended by signal {-process.returncode} ({cause})")


def _wait(process: subprocess.Popen[bytes], timeout: float | None, ticket: str) -> None:
    began = time.monotonic()
    while process.poll() is None:
        taken = time.monotonic() - began
        if timeout is not None and taken > timeout:
            raise TimeoutError(f"the program timed out, at its limit of {timeout:g} s")
        if is_cancelled(ticket):
            raise ChildProcessError("the program was cancelled")
        time.sleep(min(0.001 + taken / 100, 0.1))


def _end(process: subprocess.Popen[bytes], mark: str) -> None:
    """Ask the program and all that it started to end, and then kill them."""
    family = _family(process, mark)
    try:
        _tell(family, signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_END)
    finally:
        _tell(family | _family(process, mark), getattr(signal, "SIGKILL", signal.SIGTERM))
        process.kill()
        process.wait()


def _family(process: subprocess.Popen[bytes], mark: str) -> set[psutil.Process]:
    found = set()
    if process.poll() is None:  # Once it has ended, its number may be another's.
        with contextlib.suppress(psutil.Error):
            program = psutil.Process(process.pid)
            found = {program, *program.children(recursive=True)}
    for pid in psutil.pids():
        with contextlib.suppress(psutil.Error, OSError):
            if mark in (each := psutil.Process(pid)).environ():
                found.add(each)
    return found


def _tell(family: set[psutil.Process], number: int) -> None:
    for each in family:
        with contextlib.suppress(psutil.Error):
            each.send_signal(number)


@contextlib.contextmanager
def _process_group(mark: str) -> Iterator[int | None]:
    """A group that is killed when the block ends, or this process does. Windows has none."""
    if sys.platform == "win32":
        yield None
        return
    quiet: dict[str, Any] = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    words = "/bin/sh", "-c", _GUARD, mark
    with subprocess.Popen(words, stdin=subprocess.PIPE, process_group=0, **quiet) as guard:
        try:
            yield guard.pid
        finally:
            with contextlib.suppress(OSError):
                os.killpg(guard.pid, signal.SIGKILL)
