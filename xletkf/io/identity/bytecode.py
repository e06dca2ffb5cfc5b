"""Read a function as it is loaded. The text on disk may have been edited since."""

from __future__ import annotations

import bisect
import contextlib
import dis
import functools
import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any

from xletkf.io.identity.digests import digest

# These depend on the layout of the lines, and on what else was compiled with them.
_PADDING = ("NOP", "EXTENDED_ARG", "PUSH_NULL", "NOT_TAKEN")
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_LOGGING = ("append", "extend", "add", "update")
_KIND_FLAGS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _PADDING]


def code_digest(code: CodeType) -> str:
    """Comments, docstrings, layout and the place in the file do not count."""
    steps = _steps(code)
    place = functools.partial(bisect.bisect_left, [step.offset for step in steps])

    def meaning(step: dis.Instruction) -> tuple[str, Any]:
        if step.opcode in dis.hasconst and step.arg is not None:
            return step.opname, _constant(code.co_consts[step.arg])
        if step.opcode in dis.hasjrel:
            return step.opname, place(step.argval)
        if step.opname in _ATTRIBUTE_LOADS:
            return "LOAD_ATTR", step.argval
        return step.opname, step.argval if isinstance(step.argval, str | tuple) else step.arg

    guarded = getattr(dis.Bytecode(code), "exception_entries", ())
    handlers = {
        at: place(each.target)
        for each in guarded
        for at in range(place(each.start), place(each.end))
    }
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    signature = (arguments, code.co_argcount, code.co_flags & _KIND_FLAGS)
    return digest((signature, [meaning(step) for step in steps], handlers))


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return code_digest(value)
    return sorted(map(repr, value)) if isinstance(value, frozenset) else value


@dataclass
class Uses:
    """How a function, with the functions inside it, uses names from outside.

    Attributes:
        read: The names whose values may reach its results. A log that it only fills is not one.
        filled: The names whose contents it changes.
        whole: The names that it uses other than as `name.attribute`.
        attributes: Every attribute that it asks of anything.
        assigned: The attributes and outer names that it assigns to.
        imports: The modules that it imports, with leading dots where they are relative.
        texts: Its constant strings.
    """

    read: set[str] = field(default_factory=set)
    filled: set[str] = field(default_factory=set)
    whole: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    assigned: set[str] = field(default_factory=set)
    imports: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)


def uses_of(code: CodeType) -> Uses:
    uses = Uses()
    for each in _nested(code):
        steps = _steps(each)
        for at, step in enumerate(steps):
            if step.opname in _LOADS:
                _note_load(uses, step.argval, steps[at + 1 : at + 3])
            elif step.opname in (*_ATTRIBUTE_LOADS, "IMPORT_FROM"):
                uses.attributes.add(step.argval)
            elif step.opname in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"):
                uses.assigned.add(step.argval)
            elif step.opname == "IMPORT_NAME":
                module, names = "." * steps[at - 2].argval + step.argval, steps[at - 1].argval
                inside = module if module.endswith(".") else f"{module}."
                uses.imports |= {module, *(inside + name for name in names or ())}
            elif step.opname == "LOAD_CONST":
                values = step.argval if isinstance(step.argval, tuple) else [step.argval]
                uses.texts |= {value for value in values if isinstance(value, str)}
    return uses


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _note_load(uses: Uses, name: str, following: list[dis.Instruction]) -> None:
    one, two = following[0], following[-1]
    method = one.argval if one.opname in _ATTRIBUTE_LOADS else None
    has_key = one.opname == "LOAD_CONST" or one.opname.startswith(("LOAD_FAST", "LOAD_SMALL"))
    # `name[key] = x`, and `name[key] += 1`
    stores = has_key and (two.opname == "STORE_SUBSCR" or (two.opname, two.arg) == ("COPY", 2))
    logs = stores or method in _LOGGING
    if logs or method == "setdefault" or one.opname == "STORE_ATTR":
        uses.filled.add(name)
    if not logs:
        uses.read.add(name)
    if method is None:
        uses.whole.add(name)


def outside_values(function: FunctionType, uses: Uses) -> dict[str, Any]:
    """Its globals and its closure, without the plain containers that it only writes to."""
    names = uses.read | uses.filled
    found = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is still empty.
            found[name] = cell.cell_contents
    logs = uses.filled - uses.read
    return {
        name: value
        for name, value in sorted(found.items())
        if not (name in logs and isinstance(value, list | dict | set))
        and (not (name.startswith("__") and name.endswith("__")) or _is_factory(name, value))
    }


def _is_factory(name: str, value: Any) -> bool:
    """From Python 3.12 on, a dataclass's `__init__` holds its default factories so."""
    return name.startswith("__dataclass_dflt_") and callable(value)


def defaults_of(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    names = reversed(code.co_varnames[: code.co_argcount])
    positional = dict(zip(names, reversed(function.__defaults__ or ()), strict=False))
    return positional | (function.__kwdefaults__ or {})
