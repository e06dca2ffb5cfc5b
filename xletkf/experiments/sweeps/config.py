"""Read a sweep from a TOML file."""

from __future__ import annotations

import functools
import importlib
import sys
import tomllib
from pathlib import Path
from typing import Any

from xletkf.core.errors import check_count, check_names, suggest
from xletkf.experiments.paper import BY_NAME

_REQUIRED = ("experiment", "realizations", "grid")
_OPTIONS = ("realizations", "seed", "keep", "chunks")
_KEYS = ("experiment", "grid", "settings", "store", *_OPTIONS)
_LARGEST_FILE_BYTES = 2**20


def read_sweep(path: Path) -> dict[str, Any]:
    """The arguments of `sweep` that the file describes. Paths in it start from its own folder."""
    table = read_toml(path)
    check_names(str(path), table, _KEYS)
    for key in _REQUIRED:
        if key not in table:
            raise ValueError(f"{path} does not give {key!r}. It needs {', '.join(_REQUIRED)}.")
    for key, kind in {"experiment": str, "store": str, "grid": dict, "settings": dict}.items():
        if not isinstance(table.get(key, kind()), kind):
            wanted = "text in quotes" if kind is str else f"a table, headed [{key}]"
            raise ValueError(f"In {path}, {key} must be {wanted}.")

    grid = {name: _values(name, values) for name, values in table["grid"].items()}
    settings = table.get("settings", {})
    for name in (*grid, *settings):
        if name in _KEYS:
            raise ValueError(f"In {path}, move {name} above the first [table].")
        if name in grid and name in settings:
            raise ValueError(f"{path} has {name} in both [settings] and [grid]. Remove one.")
    experiment = _experiment(table["experiment"], path.parent)
    return {
        "experiment": functools.partial(experiment, **settings),
        "grid": grid,
        "store": path.parent / Path(table["store"]).expanduser() if "store" in table else None,
        **{key: table[key] for key in _OPTIONS if key in table},
    }


def read_toml(path: Path) -> dict[str, Any]:
    """A file of settings, in any encoding that an editor may have given it."""
    with path.open("rb") as file:
        content = file.read(_LARGEST_FILE_BYTES + 1)
    if len(content) > _LARGEST_FILE_BYTES:
        raise ValueError(f"{path} is over 1 MB, too large for a file of settings.")
    # Windows editors and shells add byte order marks.
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return tomllib.loads(content.decode(encoding))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from error


def _values(name: str, values: Any) -> Any:
    """A list as it is, or `{ first = 1, last = 20, step = 1 }` as whole numbers."""
    if not isinstance(values, dict):
        return values
    check_names(f"The range of {name}", values, ("first", "last", "step"))
    first, last, step = values.get("first"), values.get("last"), values.get("step", 1)
    check_count(f"`first` in the range of {name}", first, minimum=-sys.maxsize)
    check_count(f"`last` in the range of {name}", last, minimum=first)  # type: ignore[arg-type]
    check_count(f"`step` in the range of {name}", step, minimum=1)
    return range(first, last + 1, step)  # type: ignore[arg-type, operator]


def _experiment(name: str, folder: Path) -> Any:
    if name in BY_NAME:
        return BY_NAME[name]
    if not name.partition(":")[2]:
        raise ValueError(
            f"There is no experiment {name!r}. {suggest(name, BY_NAME)} "
            "Name your own as 'module:function'."
        )
    return imported(name, folder)


def imported(name: str, folder: Path) -> Any:
    """What `module:function` names. The module is installed, or lies in the folder."""
    module_name, _, function_name = name.partition(":")
    sys.path.append(str(folder.resolve()))
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise ValueError(
            f"Cannot import {module_name!r}: {error}. Install it or put it in {folder}."
        ) from error
    if not callable(getattr(module, function_name, None)):
        functions = [key for key, each in vars(module).items() if callable(each)]
        raise ValueError(
            f"{module_name} has no function {function_name!r}. {suggest(function_name, functions)}"
        )
    return getattr(module, function_name)
