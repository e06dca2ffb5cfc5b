"""Describe settings and functions as JSON that is the same in every process and every Python.

This is what a sweep's attributes and its store's manifest hold, so it must never change. It is
shallow: a store relies on it only for want of an `Identity`.
"""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.io.identity.bytecode import outside_values, uses_of
from xletkf.io.identity.origins import is_importable, is_installed, package_of

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_GROWING = ("append", "extend", "add", "setdefault", "update")


def describe(value: Any) -> Any:
    """A value as plain JSON: itself, a digest of its contents, or its repr."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if isinstance(value, Mapping):
        return {str(key): describe(each) for key, each in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray | xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series):
        return f"{type(value).__name__} {_digest(*_contents(value))}"
    if inspect.isfunction(value):
        return f"function {value.__name__} {_code_digest(value)}"
    return _ADDRESS.sub("", repr(value))


def describe_function(function: Callable[..., Any], seen: tuple[Any, ...] = ()) -> dict[str, Any]:
    """A function's code, its fixed arguments, and the data and helpers that it refers to."""
    if isinstance(function, functools.partial):
        fixed = {
            **{f"argument {n}": each for n, each in enumerate(function.args)},
            **function.keywords,
        }
        return {**describe_function(function.func), **describe(fixed)}
    if inspect.ismethod(function):
        return {**describe_function(function.__func__), "self": _describe_object(function.__self__)}
    if not inspect.isfunction(function):
        return {"self": _describe_object(function)}
    seen = (*seen, function)
    description = {"function code": _code_digest(function)}
    for name, value in _referred_to(function):
        if not inspect.isfunction(value):
            description |= {name: describe(value)} if _is_data(value) else {}
        # Libraries' functions change from version to version, and a store must outlive that.
        elif value.__module__ == function.__module__ and value not in seen:
            inner = repr(describe_function(value, seen)).encode()
            description[name] = f"function {value.__name__} {_digest(inner)}"
    return description


def undescribed(function: Any, seen: tuple[Any, ...] = ()) -> list[str]:
    """The names of what a function uses and `describe_function` leaves out, wholly or in part."""
    if isinstance(function, functools.partial):
        fixed = {f"argument {n}": each for n, each in enumerate(function.args)} | function.keywords
        left_out = [name for name, each in fixed.items() if not is_described(each)]
        return undescribed(function.func) + left_out
    if not inspect.isfunction(function) or hasattr(function, "__wrapped__"):
        return [getattr(function, "__name__", type(function).__name__)]
    uses, described = uses_of(function.__code__), dict(_referred_to(function))
    names = [name for name in uses.imports if not is_installed(name.partition(".")[0])]
    for name, value in (outside_values(function, uses) | described).items():
        if inspect.isfunction(value) and value.__module__ == function.__module__:
            names += [] if value in (*seen, function) else undescribed(value, (*seen, function))
        elif name not in described or not is_described(value):
            names.append(name)
    return sorted(set(names))


def is_described(value: Any, by_repr: bool = False) -> bool:
    """Whether `describe` shows every change in a value, or it belongs to a library."""
    if isinstance(value, list | tuple | set | frozenset | dict):
        items = value.values() if isinstance(value, dict) else value
        return all(is_described(each, by_repr) for each in items)
    if isinstance(value, np.ndarray | xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series):
        is_lazy = isinstance(value, xr.DataArray | xr.Dataset) and value.chunks
        return not by_repr and not is_lazy and not np.ma.isMaskedArray(value)
    if dataclasses.is_dataclass(value) and package_of(value) == "xletkf":
        fields = () if isinstance(value, type) else dataclasses.fields(value)
        return all(is_described(getattr(value, each.name), True) for each in fields)
    if inspect.ismodule(value):
        return is_installed(package_of(value))
    plain = bool | int | float | str | range | np.generic | os.PathLike
    return value is None or isinstance(value, plain) or is_importable(value)


def _describe_object(value: Any) -> Any:
    state = {name: each for name, each in getattr(value, "__dict__", {}).items() if _is_data(each)}
    return describe(state or value)


def _is_data(value: Any) -> bool:
    """Other objects, such as locks and loggers, do not show their meaning in their repr."""
    plain = bool | int | float | str | tuple | list | dict | set | frozenset | range | os.PathLike
    arrays = np.generic | np.ndarray | xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return value is None or is_record or isinstance(value, plain | arrays)


def _referred_to(function: Any) -> Iterator[tuple[str, Any]]:
    """Its globals, closure and defaults, but not the logs and caches that it fills."""
    steps = list(_instructions(function.__code__))
    loaded = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    found = {name: function.__globals__[name] for name in loaded if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is still empty.
            found[name] = cell.cell_contents
    found |= {name: each.default for name, each in inspect.signature(function).parameters.items()}
    changed = set(_changed_names(steps))
    for name, value in found.items():
        if not (name in changed and isinstance(value, list | dict | set)):
            yield name, value


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _changed_names(steps: list[dis.Instruction]) -> Iterator[str]:
    """The names in `name.append(x)`, `name[key] = x` and `name[key] += 1`."""
    for at, step in enumerate(steps[:-2]):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            one, two = steps[at + 1 : at + 3]
            grows = one.opname in ("LOAD_ATTR", "LOAD_METHOD") and one.argval in _GROWING
            stores = two.opname == "STORE_SUBSCR" or (two.opname, two.arg) == ("COPY", 2)
            if grows or (stores and one.opname.startswith("LOAD")):
                yield step.argval


def _code_digest(function: Any) -> str:
    """Comments and layout do not count. Without source text, as in a REPL, the bytecode does."""
    if function.__name__ != "<lambda>":
        try:
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
            return _digest(ast.unparse(tree).encode())
        except (OSError, SyntaxError):
            pass
    return _digest(*_bytecode(function.__code__))


def _bytecode(code: CodeType) -> Iterator[bytes]:
    yield code.co_code + repr(code.co_names).encode()
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bytecode(constant)
        else:
            yield repr(describe(constant)).encode()


def _contents(value: Any) -> Iterator[bytes]:
    if isinstance(value, pd.DataFrame | pd.Series):
        yield pd.util.hash_pandas_object(value).to_numpy().tobytes()
    elif isinstance(value, xr.DataArray):
        yield from _contents(value.to_dataset(name="(values)"))
    elif isinstance(value, xr.Dataset):
        for name in sorted(value.variables, key=str):
            variable = value.variables[name]
            yield repr((name, variable.dims)).encode()
            # Reading lazy data only to describe it could take longer than the sweep.
            yield from (
                [repr(variable.shape).encode()] if variable.chunks else _contents(variable.values)
            )
    else:
        yield repr((value.shape, value.dtype.str)).encode()
        yield (
            repr(describe(value.tolist())).encode() if value.dtype.kind in "OT" else value.tobytes()
        )


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:12]
