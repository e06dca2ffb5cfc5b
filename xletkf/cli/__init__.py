"""The `xletkf` command. A subcommand is a module with `configure(parser)` and `execute(args)`."""

from __future__ import annotations

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from xletkf._version import __version__

COMMANDS = {
    "run": "run one of the paper's twin experiments",
    "analyze": "update an ensemble on disk with one set of observations",
    "cycle": "cycle a program that has restart files, as a TOML file describes",
    "calibrate": "fit a program's parameters and forecast, as a TOML file describes",
    "inspect": "say how observations, a model's file or an archive are understood",
    "sweep": "run an experiment over the grid of settings in a TOML file",
    "paper": "reproduce the paper's figures and judge its claims",
    "explore": "open the interactive explorer",
}


def build_parser(chosen: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """The parser, with the flags of the `chosen` subcommands: the others are not imported."""
    parser = argparse.ArgumentParser(
        prog="xletkf", description="Estimate state and parameter fields with the LETKF."
    )
    parser.add_argument("--version", action="version", version=f"xletkf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name in chosen:
            module = importlib.import_module(f"xletkf.cli.{name}")
            module.configure(command)
            command.set_defaults(execute=module.execute)
    return parser


def with_notes(error: BaseException) -> str:
    """An error's message, and what the library has added to it on its way."""
    notes = getattr(error, "__notes__", [])
    return " ".join([f"{str(error).rstrip('.')}.", *notes]) if notes else str(error)


def _say(kind: str, message: object) -> None:
    print(f"xletkf: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser(words[:1]).parse_args(words)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return arguments.execute(arguments) or 0
        except (ValueError, OSError) as error:
            _say("error", with_notes(error))
            return 1
        except MemoryError as error:
            _say("error", f"There is not enough memory. {error} Ask for less.")
            return 1
        except KeyboardInterrupt:
            return 130
