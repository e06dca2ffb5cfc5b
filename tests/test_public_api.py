"""Released programs keep working: every public signature and flag is pinned.

After a deliberate addition, renew the pins with: python tests/test_public_api.py
"""

import argparse
import inspect
from pathlib import Path

import xarray as xr

import xletkf as xl
from xletkf.cli import build_parser
from xletkf.drivers.tuning import Tuning

PINS = Path(__file__).parent / "data/public_api.txt"


def signature(name, function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return f"{name}{found.replace(parameters=bare, return_annotation=found.empty)}"


def calls(name, thing):
    if inspect.ismodule(thing):
        for each in thing.__all__:
            yield from calls(f"{name}.{each}", getattr(thing, each))
    elif not callable(thing) or (isinstance(thing, type) and issubclass(thing, Warning)):
        yield name
    else:
        yield signature(name, thing)
        for each, member in inspect.getmembers(thing) if isinstance(thing, type) else ():
            if each == "__call__" or not each.startswith("_"):
                if inspect.isfunction(member):
                    yield signature(f"{name}.{each}", member)
                elif isinstance(member, property):
                    yield f"{name}.{each}"


def flags(words, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from flags(f"{words} {name}", command)
        elif not isinstance(action, argparse._HelpAction):
            spelling = " ".join(action.option_strings) or action.dest.upper()
            choices = f" of {list(action.choices)}" if action.choices else ""
            default = "required" if action.required else action.default
            yield f"{words} {spelling}: {default}{choices}"


def public_api():
    return [
        *calls("xl", xl),
        *calls("Tuning", Tuning),
        *calls("DataArray.letkf", xr.DataArray.letkf),
        *calls("Dataset.letkf", xr.Dataset.letkf),
        *flags("xletkf", build_parser()),
    ]


def test_signatures_and_flags_are_as_released():
    assert public_api() == PINS.read_text(encoding="utf-8").splitlines()


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
    for name in set(xl.__all__) - {"__version__"}:
        assert inspect.getdoc(getattr(xl, name)), name
        assert f"::: xletkf.{name}\n" in reference


if __name__ == "__main__":
    PINS.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
