"""How kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event

Kernel = Callable[..., Any]

# Numba checks only a function's own file before it reuses a cached build, but a kernel holds
# code from its sibling files too. So the cache is named after all of them.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:10]

# Fusing a multiply with an add is the only liberty taken: NaN and infinity keep their meaning.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# Kernels never allocate, so they need no reference counts.
_OPTIONS: dict[str, Any] = {**_ARITHMETIC, "_nrt": False, "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
# A full disk or a damaged file costs only the caching.
_CACHE_FAILURES = (OSError, EOFError, pickle.UnpicklingError)


def _cached(decorator: Callable[..., Any], function: Kernel, **options: Any) -> Any:
    function.__qualname__ += f"_{_DIGEST}"
    try:
        kernel = decorator(cache=True, **options)(function)
    except (RuntimeError, *_CACHE_FAILURES):  # The first says that no folder is writable.
        return decorator(**options)(function)
    # Numba offers no public way to go on after these. Without its cache object, they are raised.
    cache = getattr(kernel, "_cache", None)
    for name in ("load_overload", "save_overload"):
        if hasattr(cache, name):
            setattr(cache, name, _forgiving(getattr(cache, name)))
    return kernel


def _forgiving(method: Kernel) -> Kernel:
    def attempt(*arguments: Any) -> Any:
        with contextlib.suppress(*_CACHE_FAILURES):
            return method(*arguments)

    return attempt


def entry(function: Kernel) -> Kernel:
    """Compile a kernel that Python calls. It is cached on disk and releases the GIL."""
    return _cached(numba.njit, function, nogil=True, **_OPTIONS)


def inner(function: Kernel) -> Kernel:
    """Compile a kernel that only other kernels call."""
    return numba.njit(**_INNER)(function)


def inline(function: Kernel) -> Kernel:
    """Compile a small kernel into each of its callers."""
    return numba.njit(forceinline=True, **_INNER)(function)


def pasted(function: Kernel) -> Kernel:
    """Paste a kernel into its callers before typing, so that what it calls is not built again."""
    return numba.njit(inline="always", **_INNER)(function)


def callback(function: Kernel, signature: Any, *, cache: bool) -> Any:
    """Compile a function that a cached kernel can call through its address."""
    if not cache:
        return numba.cfunc(signature, **_ARITHMETIC)(function)
    return _cached(lambda **options: numba.cfunc(signature, **options), function, **_ARITHMETIC)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            print("Compiling the kernels. This happens once.", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


@contextlib.contextmanager
def announce_compilation() -> Iterator[None]:
    """Print one line if a kernel has to be compiled because it is not in the cache."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
