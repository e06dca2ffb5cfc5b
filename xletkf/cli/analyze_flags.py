"""The flags of `xletkf analyze`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

_EPILOG = """A flag shown with [VAR=] holds for all variables, or for the one named, and may be
repeated. Example: xletkf analyze mem*.nc stations.csv -o analysis/ --value temperature
--variable T --error-std 1 --radius 800 --radius Q=300 --inflation 1.1"""


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("background", nargs="+", type=Path, help="NetCDF: all members, or one file for each")
    add("observations", type=Path, help="NetCDF or delimited text")
    add(
        "-o",
        "--output",
        required=True,
        help="a file (numbered for each member's file), a folder/, or a name with {member} in it",
    )
    add("--report", type=Path, metavar="FILE", help="each observation's fate, as .csv or .nc")
    add("-q", "--quiet", action="store_true", help="print no summary")
    _filter_flags(parser.add_argument_group("filter").add_argument)
    _grid_flags(parser.add_argument_group("grid (by default, CF latitude and longitude, or site)"))
    _observation_flags(parser.add_argument_group("observations").add_argument)
    _file_flags(parser.add_argument_group("model files").add_argument)


def _repeated(metavar: str) -> dict[str, Any]:
    return {"action": "append", "default": [], "metavar": metavar}


def _filter_flags(add: Any) -> None:
    add(
        "--radius",
        **_repeated("[VAR=]R"),
        help="of the localization; km on a sphere (default: none)",
    )
    add(
        "--taper",
        choices=("window", "gaspari_cohn"),
        default="window",
        help="with gaspari_cohn the radii are half-widths (default: window)",
    )
    add("--vertical", **_repeated("COORD=R"), help="also localize along this coordinate")
    add(
        "--inflation",
        **_repeated("[VAR=]X"),
        help="a covariance factor, rtps:W, rtpp:W, additive:STD or floor:SPREAD; join with +",
    )
    add("--bounds", **_repeated("[VAR=]LOW:HIGH"), help="open limits of a variable, such as Q=0:")
    add("--observed", **_repeated("[VAR=]A,B"), help="use only observations of these variables")
    add(
        "--update",
        **_repeated("A,B"),
        help="the variables to update (default: those given a radius, if each radius names "
        "one; else all in which the members differ)",
    )
    add(
        "--outlier-threshold",
        type=float,
        metavar="N",
        help="leave out observations more than N expected standard deviations from the forecast",
    )
    add("--seed", type=int, default=0, help="of additive noise (default: 0)")


def _grid_flags(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--sphere", metavar="LAT,LON", help="the names of latitude and longitude")
    add("--cartesian", metavar="X[,Y[,Z]]", help="the names of one to three coordinates")
    add("--ring", metavar="DIM", help="the name of a periodic dimension")
    group.add_argument("--period", **_repeated("[X=]P"), help="of the ring or a Cartesian axis")


def _observation_flags(add: Any) -> None:
    add("--value", **_repeated("COLUMN"), help="the column with the values")
    add("--variable", **_repeated("[COLUMN=]VAR"), help="the model variable that it observes")
    add("--error-std", **_repeated("[VAR=]X"), help="a number, or the name of a column")
    add("--error-variance", **_repeated("[VAR=]X"), help="the same, as a variance")
    add("--start", metavar="TIME", help="use only observations at or after this time")
    add("--end", metavar="TIME", help="use only observations at or before this time")
    add("--units", **_repeated("[COLUMN=]UNITS"), help="replaces what the file declares")
    add("--rename", **_repeated("OLD=NEW"), help="a new name for a column")
    add("--missing", **_repeated("[COLUMN=]CODE"), help="means no value, such as --missing=-999")
    add("--duplicates", choices=("warn", "keep", "drop"), default="warn", help="repeated rows")
    add("--timezone", metavar="ZONE", help="of times that state none (default: UTC)")
    add("--dayfirst", action="store_const", const=True, help="01/02 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="or in January")
    add("--time-format", metavar="PATTERN", help="a strptime pattern")
    add("--delimiter", metavar="CHAR", help="one character, or tab (default: found from the file)")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , (default: likewise)")
    add("--encoding", metavar="NAME", help="a code page, such as cp1251")


def _file_flags(add: Any) -> None:
    add("--member-dim", metavar="DIM", help="the dimension of the members, in a single file")
    add("--record", type=int, metavar="N", help="the time to update, of several; -1 is the last")
    add("--clip", action="store_true", help="clip values that the packing cannot hold")
    add(
        "--memory",
        type=int,
        default=2048,
        metavar="MIB",
        help="an ensemble above a third of this is analysed in chunks (default: 2048)",
    )
    add("--threads", type=int, metavar="N", help="(default: all cores)")


def by_name(flag: str, words: list[str]) -> dict[str | None, str]:
    """The settings of a repeated `[NAME=]VALUE` flag; the one for all has the name None."""
    settings: dict[str | None, str] = {}
    for word in words:
        name, _, setting = word.rpartition("=")
        if (name or None) in settings:
            raise ValueError(f"{flag} is given twice for {name or 'all variables'}. Keep one.")
        settings[name or None] = setting
    return settings


def only_named(flag: str, words: list[str], example: str) -> dict[str, str]:
    """The settings of a repeated `NAME=VALUE` flag."""
    settings = by_name(flag, words)
    if None in settings:
        raise ValueError(f"{flag} {settings[None]} lacks a name. Write it like {flag} {example}.")
    return {str(name): setting for name, setting in settings.items()}


def number(flag: str, text: str) -> float:
    """The number in a flag's text."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} needs a number, not {text!r}.") from None
