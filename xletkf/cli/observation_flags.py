"""The flags for reading observations, which `xletkf analyze` and `xletkf inspect` share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from xletkf.obs import read_observations

_AS_IT_IS = (
    "duplicates",
    "timezone",
    "dayfirst",
    "time_format",
    "decimal",
    "encoding",
    "stations",
    "sheet",
)
_DROPPED = {
    "dropped_missing": "without a value",
    "dropped_quality": "rejected by their flags",
    "dropped_no_error": "without an error",
    "dropped_other": "of other types",
}


def add_reading_flags(add: Callable[..., Any]) -> None:
    """Add the flags, given a parser's or a group's `add_argument`."""

    def repeated(flag: str, metavar: str, meaning: str) -> None:
        add(flag, action="append", default=[], metavar=metavar, help=meaning)

    repeated("--value", "COLUMN", "the column, variable or type with the values")
    repeated("--variable", "[COLUMN=]VAR", "the model variable that it observes")
    repeated("--error-std", "[VAR=]X", "a number, or a column (default: the file's errors)")
    repeated("--error-variance", "[VAR=]X", "the same, as a variance")
    repeated("--units", "[COLUMN=]UNITS", "replaces what the file declares")
    repeated("--rename", "OLD=NEW", "a new name for a column")
    repeated("--missing", "[COLUMN=]CODE", "means no value, such as --missing=-999")
    repeated("--quality", "[COLUMN=]A,B", "the flags to accept, or all (default: the good ones)")
    add("--stations", type=Path, metavar="FILE", help="a table of the stations' positions")
    add("--time", metavar="COLUMN[,COLUMN]", help="where the times are, or none")
    add("--duplicates", choices=("warn", "keep", "drop"), default="warn", help="repeated rows")
    add("--timezone", metavar="ZONE", help="of times that state none (default: UTC)")
    add("--dayfirst", action="store_const", const=True, help="01/02 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in January")
    add("--time-format", metavar="PATTERN", help="a strptime pattern, excel or excel1904")
    add("--delimiter", metavar="CHAR", help="one character, or tab (default: found from the file)")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: likewise)")
    add("--encoding", metavar="NAME", help="a code page, such as cp1251")
    add("--sheet", metavar="NAME", help="of a spreadsheet")


def read(arguments: argparse.Namespace, path: Path) -> xr.Dataset:
    """The observations in a file, read as the flags say."""
    return read_observations(path, **reading_options(arguments))


def left_out(obs: xr.Dataset, arguments: argparse.Namespace) -> dict[str, int]:
    """How many rows the reader left out, for each reason."""
    counts = {reason: obs.attrs[key] for key, reason in _DROPPED.items() if key in obs.attrs}
    return counts | (
        {"duplicates": obs.attrs["duplicates"]} if arguments.duplicates == "drop" else {}
    )


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as the keywords of `read_observations`."""
    # Imported here because that module adds these flags to its own.
    from xletkf.cli.analyze_flags import by_name, only_named

    def one_or_each(flag: str, words: list[str], convert: Callable[[str], Any]) -> Any:
        settings = {name: convert(text) for name, text in by_name(flag, words).items()}
        if None in settings and len(settings) > 1:
            raise ValueError(f"Give {flag} once for all, or once for each name, but not both.")
        return settings.get(None, settings or None)

    return {
        "error_variance": one_or_each("--error-variance", arguments.error_variance, _error),
        "error_std": one_or_each("--error-std", arguments.error_std, _error),
        "variable": one_or_each("--variable", arguments.variable, str),
        "value": arguments.value or None,
        "units": one_or_each("--units", arguments.units, str),
        "rename": only_named("--rename", arguments.rename, "Breite=lat"),
        "missing": _missing(arguments.missing),
        "quality": one_or_each("--quality", arguments.quality, _flags) or "good",
        "time": False if arguments.time == "none" else arguments.time and arguments.time.split(","),
        "delimiter": "\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter,
        **{name: getattr(arguments, name) for name in _AS_IT_IS},
    }


def _error(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _flags(text: str) -> str | list[str]:
    return text if text in ("good", "all") else text.split(",")


def _missing(words: list[str]) -> Any:
    codes: dict[str, list[str]] = {}
    for word in words:
        column, _, code = word.rpartition("=")
        codes.setdefault(column, []).append(code)
    if "" in codes and len(codes) > 1:
        raise ValueError("Give --missing for all columns, or column by column, but not both.")
    return codes.get("", codes or None)
