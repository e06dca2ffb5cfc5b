"""Compiled and cached functions go on using the globals that they first met."""

from __future__ import annotations

import inspect
import weakref
from typing import Any

from xletkf.io.identity.bytecode import code_digest, outside_values, uses_of
from xletkf.io.identity.digests import digest

_first_met: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def note_compiled(wrapper: Any) -> None:
    """Remember the globals of a numba or cached function, which it is fixing now or has fixed."""
    _first_met.setdefault(wrapper, _globals_digest(wrapper.__wrapped__))


def outdated_globals(wrapper: Any) -> str | None:
    """A digest of the globals that it has fixed, if these are known to have changed since."""
    if hasattr(wrapper, "cache_info") and not wrapper.cache_info().currsize:
        _first_met.pop(wrapper, None)
    elif hasattr(wrapper, "cache_info") or getattr(wrapper, "signatures", None):
        note_compiled(wrapper)
    first = _first_met.get(wrapper)
    return first if first and first != _globals_digest(wrapper.__wrapped__) else None


def _globals_digest(function: Any) -> str:
    from xletkf.io.identity.survey import Survey

    if not inspect.isfunction(function):
        return ""
    uses, found = uses_of(function.__code__), {}
    for name, value in outside_values(function, uses).items():
        if callable(value):  # Not followed further, as it may call this one.
            code = getattr(inspect.unwrap(value), "__code__", None)
            found[name] = code and code_digest(code)
        elif not inspect.ismodule(value):
            found[name] = Survey({"": value}, notes_frozen=False).digest()
    return digest(found)
