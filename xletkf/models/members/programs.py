"""Run a program so that it, and whatever it starts, never outlives its time or its caller."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

# A program that is told to end has this long, in which mpirun passes it on to its ranks.
_SECONDS_TO_END = 1.0
# It leads a program's process group, and kills the group when its pipe closes. The system closes
# that however the caller dies.
_GUARD = ("/bin/sh", "-c", "trap '' TERM HUP; read line; kill -s KILL 0")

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
    with _process_group() as group:
        process = subprocess.Popen(words, cwd=folder, process_group=group, **streams)
        try:
            _wait(process, timeout, ticket)
        finally:
            if process.poll() != 0:
                _end(process, group)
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


def _end(process: subprocess.Popen[bytes], group: int | None) -> None:
    """Ask the whole group first."""
    try:
        if group is not None:
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(group, signal.SIGTERM)
                process.wait(_SECONDS_TO_END)
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def _process_group() -> Iterator[int | None]:
    """A group that is killed when the block ends, or this process does. Windows has none."""
    if sys.platform == "win32":
        yield None
        return
    quiet: dict[str, Any] = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0, **quiet) as guard:
        try:
            yield guard.pid
        finally:
            with contextlib.suppress(OSError):
                os.killpg(guard.pid, signal.SIGKILL)
