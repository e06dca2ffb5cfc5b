"""Follow a value to everything that it refers to, and list what is found."""

from __future__ import annotations

import collections
import contextlib
import copy
import ctypes
import dataclasses
import functools
import importlib
import inspect
import io
import os
import pathlib
import sys
import types
from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any, Literal, NamedTuple

import numpy as np

from xletkf.io.identity import bytecode, contents, origins
from xletkf.io.identity.digests import LARGEST_READ_BYTES, array_digest, digest, file_digest
from xletkf.io.identity.frozen import outdated_globals

Path = tuple[str, ...]
"""The steps from a root to a value, such as `("model", ".rates", "[0]")`."""

Inside = Mapping[str, Any]

_LONGEST_TEXT, _MOST_ENTRIES, _DEEPEST, _MOST_PARTS = 80, 1000, 64, 1_000_000
_BY_NAME = {"globals", "eval", "exec", "__import__"}
_BOOKKEEPING = ("_abc_impl", "_is_protocol", "_member_map_", "_value2member_map_")
_UNLISTED = (types.MemberDescriptorType, types.GetSetDescriptorType)


class Part(NamedTuple):
    """One value that was found.

    Attributes:
        text: By its kind: the "name" of the value or of its type, the "plain" value, a "digest" of
            it, or a "hint", which changes with the value but may also change without it. Nothing
            is known of what is "hidden".
    """

    text: str
    kind: Literal["name", "plain", "digest", "hint", "hidden"] = "name"


class _Attributes(NamedTuple):
    """The part of a module that a function asks for."""

    module: types.ModuleType
    names: frozenset[str]


class _Entries(NamedTuple):
    """The entries of a container that are too many to be listed one by one."""

    steps: Inside


class Survey:
    """Everything that some named values are made of. It never raises, and changes none of them.

    A user's code is followed through its globals, closures, defaults, classes and imports. An
    installed library is only named, unless the value under the name "" comes from it. That value's
    insides are listed without a first step.

    Attributes:
        parts: What lies at each path.
        filled: The paths of the containers and objects that the code is seen to write to.
        assigned: The last steps of the paths that it assigns to once an object is built.
        versions: Those of the libraries that the code uses.
        texts: The strings and paths that were met, some of which may name files.
    """

    def __init__(self, roots: Inside, *, notes_frozen: bool = True) -> None:
        self.parts: dict[Path, Part] = {}
        self.filled: set[Path] = set()
        self.assigned: set[str] = set()
        self.versions: dict[str, str] = {}
        self.texts: set[str] = set()
        self._notes_frozen = notes_frozen
        self._home = origins.home_of(roots.get(""))
        self._seen: MutableMapping[int, tuple[str, Any]] = {}
        self._follow({(name,) if name else (): value for name, value in roots.items()})

    def digest(self) -> str:
        return digest(sorted((path, part.text) for path, part in self.parts.items()))

    def _follow(self, roots: Mapping[Path, Any]) -> None:
        waiting = collections.deque(roots.items())
        while waiting:
            path, value = waiting.popleft()
            try:
                if len(path) > _DEEPEST or len(self.parts) > _MOST_PARTS:
                    raise RecursionError
                part, inside = self._open(value, path)
            except Exception:  # Any object can fail in any way when it is asked for its contents.
                part, inside = Part(type(value).__name__, "hidden"), {}
            self.parts[path] = part
            waiting.extend(((*path, step), each) for step, each in inside.items())

    def _whole(self, label: str, value: Any) -> Part:
        """One part for all that a value holds."""
        inner = copy.copy(self)
        inner.parts, inner.filled = {}, set()
        inner._seen = collections.ChainMap({}, self._seen)
        inner._follow({(): value})
        kinds = {part.kind for part in inner.parts.values()}
        kind: Any = next((each for each in ("hidden", "hint") if each in kinds), "digest")
        return Part(f"{label} {inner.digest()}", kind)

    def _is_own(self, package: str) -> bool:
        if package == self._home or not origins.is_installed(package):
            return True
        version = vars(sys.modules.get(package, sys)).get("__version__")
        if isinstance(version, str) and package not in ("xletkf", *sys.stdlib_module_names):
            self.versions[package] = version
        return False

    def _open(self, value: Any, path: Path) -> tuple[Part, Inside]:
        label = type(value).__name__
        if isinstance(value, Part):
            return value, {}
        if isinstance(value, _Attributes):
            return self._module(*value)
        if isinstance(value, _Entries):
            return Part("entries"), value.steps
        if isinstance(value, pathlib.PurePath):
            value = str(value)
        if contents.is_spelt_out(value) or isinstance(value, np.number | np.bool_ | np.dtype):
            if isinstance(value, str) and len(value) < 4096:
                self.texts.add(value)
            text = repr(value)
            if len(text) > _LONGEST_TEXT:
                return Part(f"{label} {digest(value)}", "digest"), {}
            return Part(text, "plain"), {}
        if contents.is_machinery(value):
            if isinstance(value, io.IOBase) and not value.closed and not value.writable():
                self.texts.add(str(getattr(value, "name", "")))
            return Part("machinery"), {}
        if contents.is_large_and_on_disk(value):
            source = file_digest(value.encoding.get("source", ""))
            return Part(f"lazy array {digest((source, value.shape))}", "hint"), {}
        if isinstance(value, ctypes.CDLL):  # Its attributes are addresses.
            return Part("compiled library", "hidden"), {}
        if (table := contents.table_contents(value)) is not None:
            return self._whole(label, table), {}
        if type(value) in (np.ndarray, np.memmap, np.matrix) or isinstance(value, np.generic):
            return Part(f"array {array_digest(np.asarray(value))}", "digest"), {}
        if label == "Array" and origins.package_of(value) == "dask":
            return self._lazy_array(value, path)
        if inspect.ismodule(value) and not self._is_own(origins.package_of(value)):
            return self._module(value, ())
        if self._is_from_library(value):
            named = value if inspect.isclass(value) else sys.modules[value.__module__]
            return Part(f"{origins.package_of(named)}.{value.__name__}"), {}
        # Equal constants are shared or not as the compiler and pickle please.
        if not isinstance(value, tuple | frozenset) and not self._is_library_record(value):
            if id(value) in self._seen:
                return Part(f"the same as {self._seen[id(value)][0]}"), {}
            self._seen[id(value)] = "".join(path), value
        return self._code(value, path) or self._object(value)

    def _is_from_library(self, value: Any) -> bool:
        if inspect.isclass(value):
            return not self._is_own(origins.package_of(value))
        if not callable(value) or not origins.is_importable(value):
            return False
        return not self._is_own(value.__module__.partition(".")[0])

    def _is_library_record(self, value: Any) -> bool:
        is_record = dataclasses.is_dataclass(value) and not inspect.isclass(value)
        return is_record and not self._is_own(origins.package_of(value))

    def _lazy_array(self, array: Any, path: Path) -> tuple[Part, Inside]:
        if array.nbytes <= LARGEST_READ_BYTES:
            with contextlib.suppress(Exception):  # It may lie on a cluster.
                return self._open(array.compute(scheduler="synchronous"), path)
        return Part(f"lazy array {digest((array.name, array.shape))}", "hint"), {}

    def _code(self, value: Any, path: Path) -> tuple[Part, Inside] | None:
        if inspect.isfunction(value):
            return self._function(value, path)
        if inspect.isclass(value):
            return Part(f"class {value.__name__}"), _dotted(_class_contents(value))
        if inspect.ismodule(value):
            return self._module(value, [name for name in vars(value) if not _is_dunder(name)])
        if isinstance(value, functools.partial):
            part, inside = self._open(value.func, path)
            fixed: dict[Any, Any] = dict(enumerate(value.args)) | value.keywords
            return part, {**inside, **{f".(argument {name})": fixed[name] for name in fixed}}
        if inspect.ismethod(value):
            return Part("method"), {".method": value.__func__, ".self": value.__self__}
        if isinstance(value, staticmethod | classmethod | functools.cached_property):
            return self._open(getattr(value, "__func__", None) or value.func, path)  # type: ignore[union-attr]
        if isinstance(value, property):
            return Part("property"), {".get": value.fget, ".set": value.fset}
        if callable(value) and not self._is_own(origins.package_of(value)):
            return self._wrapper(value, path)
        return None

    def _wrapper(self, value: Any, path: Path) -> tuple[Part, Inside] | None:
        """A function that a library has compiled, cached or vectorized."""
        if isinstance(value, np.vectorize):
            return Part("vectorized"), {".function": value.pyfunc, ".types": value.otypes}
        if not hasattr(value, "__wrapped__"):
            return None
        inside = {".function": value.__wrapped__}
        if options := getattr(value, "targetoptions", None):
            inside[".options"] = self._whole(
                "options", (options, repr(getattr(value, "locals", 0)))
            )
        if self._notes_frozen and (outdated := outdated_globals(value)):
            inside[".(the earlier globals that it still uses)"] = Part(outdated, "hint")
        return Part(type(value).__name__), inside

    def _function(self, function: types.FunctionType, path: Path) -> tuple[Part, Inside]:
        code, package = function.__code__, origins.package_of(function)
        uses = bytecode.uses_of(code)
        found = bytecode.outside_values(function, uses)
        extras = {
            f"({name})": each for name, each in vars(function).items() if not _is_dunder(name)
        }
        if origins.is_installed_file(code.co_filename) and not self._is_own(package):
            # A decorator's or a factory's function: what it was given counts, and its code not.
            given = {name: found[name] for name in code.co_freevars if name in found}
            return Part(f"{package}.{code.co_name}"), _dotted(given)
        self.texts |= uses.texts
        if code.co_name not in ("__init__", "__post_init__"):
            self.assigned |= {f".{name}" for name in uses.assigned}
        self.filled |= {(*path, f".{name}") for name in uses.filled}
        for name, each in found.items():
            if inspect.ismodule(each) and name not in uses.whole:
                found[name] = _Attributes(each, frozenset(uses.attributes))
        found |= self._imported(function, uses) | _environment(uses) | extras
        defaults = bytecode.defaults_of(function)
        found |= {f"({name})" if name in found else name: defaults[name] for name in defaults}
        if (uses.read & _BY_NAME) - found.keys() or "import_module" in uses.read | uses.attributes:
            found["(what it looks up by name)"] = Part("names", "hidden")
        return Part("function"), {
            ".function code": Part(bytecode.code_digest(code), "digest"),
            **_dotted(found),
        }

    def _imported(self, function: types.FunctionType, uses: bytecode.Uses) -> dict[str, Any]:
        """The user's modules that a function imports as it runs, which it would do soon anyway."""
        found = {}
        for name in sorted(uses.imports):
            if name.startswith(".") or self._is_own(name.partition(".")[0]):
                with contextlib.suppress(ImportError):  # `from a import b`, where b is no module
                    module = importlib.import_module(name, function.__globals__.get("__package__"))
                    found[f"(import {name})"] = _Attributes(module, frozenset(uses.attributes))
        return found

    def _module(self, module: types.ModuleType, names: Iterable[str]) -> tuple[Part, Inside]:
        if not self._is_own(origins.package_of(module)):
            return Part(f"module {module.__name__}"), {}
        known, asked = vars(module), frozenset(names)
        if not str(known.get("__file__") or ".py").endswith((".py", ".pyc")):
            return Part(f"compiled module {module.__name__}", "hidden"), {}
        found = {name: known[name] for name in asked & known.keys() if not _is_dunder(name)}
        for name, each in found.items():
            if inspect.ismodule(each):
                found[name] = _Attributes(each, asked - {name})
        return Part("module"), _dotted(found)

    def _object(self, value: Any) -> tuple[Part, Inside]:
        kind = type(value)
        if self._is_library_record(value):
            return Part(kind.__name__), _dotted(contents.changed_fields(value))
        is_own = self._is_own(origins.package_of(kind))
        inside: dict[str, Any] = {".(class)": kind} if is_own else {}
        if isinstance(value, (*contents.MAPPINGS, *contents.SEQUENCES, set, frozenset)):
            inside |= _dotted(contents.attributes(value)) if is_own else {}
            if isinstance(value, collections.defaultdict):
                inside[".default_factory"] = value.default_factory
            return self._container(value, inside)
        # What a user's class leaves out of its pickle may count all the same.
        held = contents.attributes(value) if is_own else {}
        if not is_own or kind.__new__ is not object.__new__:  # It may hold more than attributes.
            held |= contents.pickled_contents(value)
        return Part(kind.__name__), inside | _dotted(held)

    def _container(self, value: Any, inside: Inside) -> tuple[Part, Inside]:
        label = type(value).__name__
        if isinstance(value, contents.SEQUENCES):
            if len(value) > _MOST_ENTRIES and all(map(contents.is_spelt_out, value)):
                return Part(f"{label} {digest(list(value))}", "digest"), inside
            entries = {f"[{at}]": each for at, each in enumerate(list(value))}
        elif isinstance(value, set | frozenset):
            entries = dict.fromkeys(sorted(f"{{{self._key(each)}}}" for each in list(value)), True)
        else:
            entries = {}
            for key, each in list(value.items()):
                step = f"[{self._key(key)}]"
                while step in entries:  # Distinct keys may look alike.
                    step += "'"
                entries[step] = each
        if len(entries) > _MOST_ENTRIES:
            return self._whole(label, _Entries(entries)), inside
        return Part(label), {**inside, **entries}

    def _key(self, key: Any) -> str:
        if contents.is_spelt_out(key):
            return repr(key)
        return self._whole(type(key).__name__, key).text


def fingerprint(value: Any) -> str:
    """A digest of a value, and of the user's code and data that it refers to.

    It is the same in every process of one version of Python. It never raises: an object that shows
    nothing of itself counts by its type.
    """
    return Survey({"": value}).digest()


def _dotted(found: Mapping[str, Any]) -> dict[str, Any]:
    return {f".{name}": found[name] for name in sorted(found)}


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _class_contents(kind: type) -> dict[str, Any]:
    found = {
        name: each
        for name, each in vars(kind).items()
        if name not in _BOOKKEEPING
        and not isinstance(each, _UNLISTED)
        and (not _is_dunder(name) or callable(each) or isinstance(each, classmethod))
    }
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):  # Its fields' getters cannot be read.
        found = {name: each for name, each in found.items() if name not in kind._fields}  # type: ignore[attr-defined]
    return {**found, "(bases)": kind.__bases__}


def _environment(uses: bytecode.Uses) -> dict[str, Part]:
    """The environment variables that a function may read. Their values may be secret."""
    if (uses.read | uses.attributes).isdisjoint({"environ", "getenv"}):
        return {}
    names = [text for text in uses.texts if text.isidentifier()]
    return {f"${name}": Part(digest(os.environ.get(name)), "hint") for name in names}
