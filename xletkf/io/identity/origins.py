"""Tell a user's own code, which is followed, from installed libraries, which are only named."""

from __future__ import annotations

import functools
import importlib.util
import inspect
import os
import sys
from pathlib import Path
from typing import Any

_STANDARD = (Path(os.__file__).parent, Path(__file__).parents[2])
_HEAP_TYPE = 1 << 9


@functools.lru_cache(maxsize=4096)
def is_installed_file(file: str) -> bool:
    """Whether it belongs to Python, to xletkf, or to a package that pip or conda copied."""
    path = Path(file)
    return (
        file.startswith("<frozen")
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or any(path.is_relative_to(folder) for folder in _STANDARD)
    )


def is_installed(package: str) -> bool:
    """The same for a top-level package, which is not imported to find out."""
    if package == "__main__":
        return False
    if package in sys.builtin_module_names:
        return True
    if package in sys.modules:
        known = vars(sys.modules[package])
        places = [known.get("__file__"), *known.get("__path__", ())]
    else:
        spec = importlib.util.find_spec(package) if package.isidentifier() else None
        places = [spec.origin, *(spec.submodule_search_locations or ())] if spec else []
    return any(is_installed_file(place) for place in places if place)


def package_of(value: Any) -> str:
    """The top-level package in which a module, a class, a function or an object's class lies."""
    if inspect.ismodule(value):
        name = value.__name__
    elif inspect.isfunction(value):  # A decorator may have copied another's `__module__`.
        name = value.__globals__.get("__name__") or value.__module__
    else:
        kind = value if inspect.isclass(value) else type(value)
        name = "__main__" if _is_misfiled(kind) else kind.__module__
    return str(name).partition(".")[0]


def _is_misfiled(kind: type) -> bool:
    """A user's class names a module of Python's if `exec` or `make_dataclass` made it."""
    is_written_in_c = not kind.__flags__ & _HEAP_TYPE
    if is_written_in_c or kind.__module__ not in ("builtins", "types", "abc"):
        return False
    return getattr(sys.modules[kind.__module__], kind.__name__, None) is not kind


def innermost(function: Any) -> Any:
    """The function or the object that does the work of a partial or a bound method."""
    while isinstance(function, functools.partial):
        function = function.func
    return function.__self__ if inspect.ismethod(function) else function


def home_of(function: Any) -> str:
    """The package that counts as the user's own even if it is installed: that of their function."""
    try:
        package = package_of(inspect.unwrap(innermost(function))) if callable(function) else ""
    except Exception:  # Any object can fail in any way when it is asked for an attribute.
        return ""
    return "" if package in ("xletkf", *sys.stdlib_module_names) else package


def is_importable(value: Any) -> bool:
    """Whether its name alone finds it again in a library, as with `numpy.sin`."""
    found: Any = sys.modules.get(getattr(value, "__module__", None) or "")
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if found is None or not isinstance(name, str) or not is_installed(package_of(found)):
        return False
    for word in name.split("."):
        found = getattr(found, word, None)
    return found is value
