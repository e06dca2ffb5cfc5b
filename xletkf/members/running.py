"""Call a function for each member: in turn, on threads, or on the workers of a dask cluster."""

from __future__ import annotations

import functools
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from xletkf.kernels.threads import in_a_worker
from xletkf.members.failures import Failure

# Models keep state in globals and in C libraries, so a process runs one member at a time.
_ONE_AT_A_TIME = threading.RLock()

Call = tuple[Any, ...]


def run_each(
    function: Callable[..., Any],
    calls: Sequence[Call],
    *,
    threads: int = 1,
    allowed: int | None = None,
) -> list[Any]:
    """The result of each call, or its `Failure`.

    Args:
        function: What is called.
        calls: The arguments, for each member.
        threads: More than 1 says that the function may be called from several threads at once.
        allowed: The list ends at the failure that exceeds this many.
    """
    if threads == 1:
        function = functools.partial(_alone, function)
    client = active_client()
    if client is not None:
        return _on_workers(client, function, calls, allowed)
    if threads == 1:
        return _collect([functools.partial(function, *call) for call in calls], allowed)
    pool = ThreadPoolExecutor(threads)
    try:
        return _collect([pool.submit(function, *call).result for call in calls], allowed)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def active_client() -> Any:
    """The dask client that the user has opened. Work that already runs on a worker stays there."""
    distributed = sys.modules.get("distributed")
    if distributed is None or in_a_worker():
        return None
    try:
        distributed.get_worker()
    except ValueError:
        try:
            return distributed.default_client()
        except ValueError:
            pass
    return None


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with _ONE_AT_A_TIME:
        return function(*arguments)


def _collect(results: Sequence[Callable[[], Any]], allowed: int | None) -> list[Any]:
    collected: list[Any] = []
    failed = 0
    for member, result in enumerate(results):
        try:
            collected.append(result())
        except Exception as error:
            collected.append(Failure.of(member, error))
            failed += 1
            if allowed is not None and failed > allowed:
                break
    return collected


def _on_workers(
    client: Any, function: Callable[..., Any], calls: Sequence[Call], allowed: int | None
) -> list[Any]:
    from distributed import KilledWorker, wait
    from distributed.protocol.pickle import dumps

    try:
        code = dumps(function)
    except Exception as error:
        raise ValueError(
            f"The model cannot be sent to the dask workers: {error}. Let it open its files and "
            "libraries inside the function, or close the client to run the members in turn."
        ) from error
    futures: list[Any] = []

    def submit(some: Sequence[Call]) -> list[Any]:
        # As bytes, dask neither searches the arguments for graphs nor drops them with a worker.
        packed = [dumps(call) for call in some]
        keys = [f"member-{uuid.uuid4().hex}" for _ in some]
        futures.extend(client.map(functools.partial(_unpack_and_call, code), packed, key=keys))
        return futures[-len(some) :]

    def result(member: int) -> Any:
        try:
            return futures[member].result()
        except KilledWorker:
            # Dask blames every member that a dying worker held. Alone, only the culprit fails.
            wait(futures)
            return submit([calls[member]])[0].result()

    try:
        submit(calls)
        try:
            return client.gather(futures)
        except Exception:
            return _collect([functools.partial(result, n) for n in range(len(calls))], allowed)
    finally:
        for future in futures:
            future.release()


@functools.lru_cache(maxsize=4)
def _unpacked(code: bytes) -> Callable[..., Any]:
    """A worker keeps the function, and with it whatever the model compiled on its first call."""
    return pickle.loads(code)


def _unpack_and_call(code: bytes, call: bytes) -> Any:
    return _unpacked(code)(*pickle.loads(call))
