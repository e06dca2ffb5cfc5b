"""Members as tasks of a dask cluster. How they are shared out never changes a result."""

from __future__ import annotations

import functools
import math
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xletkf.core.errors import warn
from xletkf.core.threads import in_a_worker

# A task costs dask some 10 ms, so quick members share one. Longer tasks would balance badly.
_SECONDS_PER_TASK = 1.0
KILLED = "it killed each dask worker that ran it"
_SECONDS_WITHOUT_WORKER = 5.0
_last_seconds: dict[int, float] = {}  # of a member, by the hash of the latest function


class Raised(NamedTuple):
    error: Exception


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


def wait_for(client: Any, futures: Sequence[Any], *, first: bool = False) -> None:
    """Wait until all or the `first` are done, and say so if there is nobody to do them."""
    from distributed import wait

    has_warned = False
    while not (any if first else all)(each.done() for each in futures):
        try:
            wait(futures, _SECONDS_WITHOUT_WORKER, "FIRST_COMPLETED" if first else "ALL_COMPLETED")
        except TimeoutError as error:
            error.__traceback__ = None  # Its cycle would keep the callers' arrays on the workers.
            if not (has_warned or client.nthreads()):
                has_warned = True
                warn(
                    f"The dask scheduler at {client.scheduler.address} has no worker, so the run "
                    "waits for one. Look at the batch queue, or start workers."
                )


def _as_completed(client: Any, futures: list[Any]) -> Generator[Any]:
    while futures:
        wait_for(client, futures, first=True)
        for future in [each for each in futures if each.done()]:
            futures.remove(future)
            yield future


def on_workers(
    client: Any, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]
) -> Generator[Any]:
    """Each call's position, and its result or what it `Raised`. Closing this cancels the rest."""
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps

    try:
        code = dumps(function)
    except Exception as error:
        raise ValueError(
            f"The model cannot be sent to the dask workers: {error}. Let it open its files and "
            "libraries inside the function, or close the client to run the members in turn."
        ) from error
    futures: list[Any] = []

    def submit(shares: Sequence[Sequence[int]]) -> list[Any]:
        # As bytes, dask neither searches the arguments for graphs nor loses them with a worker.
        for share in shares:
            packed, key = dumps([calls[member] for member in share]), f"members-{uuid.uuid4().hex}"
            futures.append(client.submit(_run_share, code, packed, key=key))
        return futures[-len(shares) :]

    def alone(member: int) -> Any:
        try:
            return pickle.loads(submit([[member]])[0].result()[0])[0]
        except KilledWorker as error:
            # Its own message names addresses, which no two runs share.
            cause = ChildProcessError(KILLED)
            cause.__cause__ = error
            return Raised(cause)

    try:
        shares, seconds = _shares(client, len(calls), _last_seconds.get(hash(code))), 0.0
        share_of, blamed = dict(zip(submit(shares), shares, strict=True)), []
        for future in _as_completed(client, list(share_of)):
            try:
                results, taken = future.result()
            except KilledWorker:
                blamed += share_of[future]
            else:
                seconds += taken
                yield from zip(share_of[future], pickle.loads(results), strict=True)
        # Dask blames every member that a dying worker held. Alone, only the culprit fails.
        yield from ((member, alone(member)) for member in sorted(blamed))
        _last_seconds.clear()
        _last_seconds[hash(code)] = seconds / len(calls)
    finally:
        for future in futures:
            future.release()


def _shares(client: Any, members: int, seconds: float | None) -> list[list[int]]:
    """Equally many tasks for each thread of the cluster."""
    tasks = members
    if seconds is not None and seconds < _SECONDS_PER_TASK:
        threads = sum(client.nthreads().values()) or members
        rounds = max(math.ceil(members * seconds / threads / _SECONDS_PER_TASK), 1)
        tasks = min(rounds * threads, members)
    return [share.tolist() for share in np.array_split(np.arange(members), tasks)]


@functools.lru_cache(maxsize=4)
def _unpacked(code: bytes) -> Callable[..., Any]:
    """A worker keeps the function, and with it whatever the model compiled on its first call."""
    return pickle.loads(code)


def _run_share(code: bytes, calls: bytes) -> tuple[bytes, float]:
    from distributed.protocol.pickle import dumps

    function, results, began = _unpacked(code), [], time.perf_counter()
    for call in pickle.loads(calls):
        try:
            results.append(function(*call))
        except Exception as error:
            results.append(Raised(sendable(error)))
    return dumps(results), time.perf_counter() - began


def sendable(error: Any) -> Exception:
    """With its traceback, by the library that dask uses for that."""
    from distributed.protocol.pickle import dumps
    from tblib import pickling_support

    try:
        pickling_support.install(error)
        pickle.loads(dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
