"""Compile a user's tendency once in a process, however many models are built from it."""

from __future__ import annotations

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from xletkf.io.identity import Survey, note_compiled
from xletkf.kernels.jit import callback
from xletkf.kernels.ode import TENDENCY

_LOCK = threading.RLock()
_by_contents: dict[str, Any] = {}
_chosen: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def compiled(tendency: Any) -> Callable[..., Any]:
    """A numba function, or an earlier one that it would compile to the same code as.

    Numba fixes globals and closures when it compiles, so their present values are compared too.
    """
    with _LOCK:
        if tendency not in _chosen:
            _chosen[tendency] = _equivalent(tendency)
            note_compiled(tendency)
        return _chosen[tendency]


def _equivalent(tendency: Any) -> Any:
    if tendency.signatures:
        return tendency
    survey = Survey({"": tendency})
    if any(part.kind in ("hint", "hidden") for part in survey.parts.values()):
        return tendency
    # One that failed to compile has fixed nothing, and its globals may be others by now.
    if not getattr(_by_contents.get(survey.digest()), "signatures", None):
        _by_contents[survey.digest()] = tendency
    return _by_contents[survey.digest()]


def for_each_member(tendency: Callable[..., Any]) -> Any:
    """A C function of the signature TENDENCY. A member whose tendency raises gets NaN."""
    with _LOCK:
        return _for_each_member(tendency)


@functools.cache
def _for_each_member(tendency: Callable[..., Any]) -> Any:
    def rates(
        time: float, state: Any, parameters: Any, rate: Any, members: int, size: int, count: int
    ) -> None:
        states = numba.carray(state, (members, size))
        given = numba.carray(parameters, (members, count))
        results = numba.carray(rate, (members, size))
        results[:] = np.nan
        for m in range(members):
            try:
                result = tendency(time, states[m], given[m])
            except Exception:
                continue
            if len(result) == size:
                for j in range(size):
                    results[m, j] = result[j]

    return callback(rates, TENDENCY, cache=False)
