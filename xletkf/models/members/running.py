"""Call a function for each member: in turn, on threads, or on the workers of a dask cluster."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from xletkf.models.members.failures import Failure
from xletkf.models.members.workers import Raised, active_client, on_workers

# Models keep state in globals and in C libraries, so a process runs one member at a time.
_ONE_AT_A_TIME = threading.RLock()

Call = tuple[Any, ...]
Finished = Callable[[int, Any], None]


def run_each(
    function: Callable[..., Any],
    calls: Sequence[Call],
    *,
    threads: int = 1,
    thread_safe: bool = False,
    allowed: int | None = None,
    finished: Finished | None = None,
) -> list[Any]:
    """The result of each call, or its `Failure`.

    Args:
        function: What is called.
        calls: The arguments, for each member.
        threads: How many calls run at once, if there are no workers.
        thread_safe: Whether a process may make two calls at once.
        allowed: The list ends at the failure that exceeds this many.
        finished: Is told here the position and the result of each call, as soon as it succeeds.
    """
    if not thread_safe:
        function = functools.partial(alone, function)
    client = active_client()
    outcomes = (
        _here(function, calls, threads) if client is None else on_workers(client, function, calls)
    )
    results: list[Any] = []
    early: dict[int, Any] = {}  # Failures count in the members' order, whichever comes first.
    failed = 0
    with contextlib.closing(outcomes):
        for member, outcome in outcomes:
            if isinstance(outcome, Raised):
                outcome = Failure.of(member, outcome.error)
            elif finished is not None:
                finished(member, outcome)
            early[member] = outcome
            while len(results) in early:
                results.append(early.pop(len(results)))
                failed += isinstance(results[-1], Failure)
                if allowed is not None and failed > allowed:
                    return results
    return results


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with _ONE_AT_A_TIME:
        return function(*arguments)


def _here(function: Callable[..., Any], calls: Sequence[Call], threads: int) -> Generator[Any]:
    def outcome(call: Call) -> Any:
        try:
            return function(*call)
        except Exception as error:
            return Raised(error)

    if threads == 1:
        yield from enumerate(map(outcome, calls))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        members = {pool.submit(outcome, call): member for member, call in enumerate(calls)}
        for future in as_completed(members):
            yield members[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
