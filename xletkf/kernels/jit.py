"""How kernels are compiled and cached."""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core import event

from xletkf.kernels.calls import function_type
from xletkf.kernels.lanes import LANES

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
# A caller is compiled before its callee, so it takes the result's type from the annotation.
_RESULTS = {
    "None": types.none,
    "bool": types.boolean,
    "int": types.intp,
    "float": types.float64,
    "Lanes": LANES,
}
_waited = threading.local()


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


def running_time() -> float:
    """A clock, in seconds, that stands still while this thread waits for the compiler."""
    return time.perf_counter() - getattr(_waited, "seconds", 0.0)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Stop that clock, and the garbage collector, which would add a tenth to the wait."""
    began, collects = running_time(), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _waited.seconds = time.perf_counter() - began
        if collects:
            gc.enable()


def _dispatcher(function: Any, **options: Any) -> Any:
    dispatcher = _cached(numba.njit, function, **options)
    dispatcher.compile = _compiling()(dispatcher.compile)
    return dispatcher


class _Inner:
    """A kernel that other kernels call through its address."""

    def __init__(self, function: Kernel) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self._function.__name__} works only inside a compiled kernel.")

    def __reduce__(self) -> str:
        return self._function.__name__

    @functools.cached_property
    def for_kernels(self) -> Any:
        return _dispatcher(self._function, **_INNER)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return function_type(self, _RESULTS[self._function.__annotations__["return"]])

    def address(self, arguments: tuple[Any, ...], result: Any) -> int:
        """Where the code for these types is, once it is compiled or read from the cache."""
        dispatcher = self.for_kernels
        dispatcher.compile(result(*arguments))
        built = dispatcher.overloads[arguments]
        return built.library.get_pointer_to_function(built.fndesc.llvm_func_name)


def _hand_on(*arguments: Any) -> Any:
    return kernel(*arguments)  # type: ignore[name-defined]  # noqa: F821 (each copy has its own)


class _Entry(_Inner):
    """One that Python calls too. Unpacking Python's arguments is compiled only for that."""

    def __call__(self, *arguments: Any) -> Any:
        return self.for_python(*arguments)

    @functools.cached_property
    def for_python(self) -> Any:
        caller = FunctionType(_hand_on.__code__, {"kernel": self, "__name__": __name__})
        caller.__qualname__ = f"{self.__module__.rpartition('.')[2]}_{self._function.__name__}"
        return _dispatcher(caller, nogil=True, **_OPTIONS)

    @property
    def signatures(self) -> list[Any]:
        return self.for_python.signatures


def entry(function: Kernel) -> Kernel:
    """Compile a kernel that Python calls. It is cached on disk and releases the GIL."""
    return _Entry(function)


def inner(function: Kernel) -> Kernel:
    """Compile a kernel that only other kernels call. It returns one number or nothing."""
    return _Inner(function)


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
