"""Call a function for each member: in turn, on threads, or on the workers of a dask cluster."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from xletkf.models.members.failures import Failure
from xletkf.models.members.workers import Raised, active_client, on_workers

# Models keep state in globals and in C libraries, so a process runs one member at a time.
_ONE_AT_A_TIME = threading.RLock()

Call = tuple[Any, ...]


def run_each(
    function: Callable[..., Any],
    calls: Sequence[Call],
    *,
    threads: int = 1,
    thread_safe: bool = False,
    allowed: int | None = None,
) -> list[Any]:
    """The result of each call, or its `Failure`.

    Args:
        function: What is called.
        calls: The arguments, for each member.
        threads: How many calls run at once, if there are no workers.
        thread_safe: Whether a process may make two calls at once.
        allowed: The list ends at the failure that exceeds this many.
    """
    if not thread_safe:
        function = functools.partial(_alone, function)
    client = active_client()
    outcomes = (
        _here(function, calls, threads) if client is None else on_workers(client, function, calls)
    )
    results: list[Any] = []
    failed = 0
    with contextlib.closing(outcomes):
        for member, outcome in enumerate(outcomes):
            has_failed = isinstance(outcome, Raised)
            results.append(Failure.of(member, outcome.error) if has_failed else outcome)
            failed += has_failed
            if allowed is not None and failed > allowed:
                break
    return results


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with _ONE_AT_A_TIME:
        return function(*arguments)


def _here(function: Callable[..., Any], calls: Sequence[Call], threads: int) -> Generator[Any]:
    def outcome(call: Call) -> Any:
        try:
            return function(*call)
        except Exception as error:
            return Raised(error)

    if threads == 1:
        yield from map(outcome, calls)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(outcome, calls)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
