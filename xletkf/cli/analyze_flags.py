"""The flags of `xletkf analyze`."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

from xletkf.cli.observation_flags import add_reading_flags
from xletkf.cli.thinning_flags import add_thinning_flags

_EPILOG = """A flag shown with [VAR=] holds for all variables, or for the one named, and may be
repeated. Example: xletkf analyze mem*.nc stations.csv -o analysis/ --value temperature
--variable T --error-std 1 --radius 800 --radius Q=300 --inflation 1.1"""


class _DryRun(argparse.Action):
    """A flag that makes the output optional."""

    def __init__(self, output: argparse.Action, **options: Any) -> None:
        super().__init__(nargs=0, default=False, **options)
        self._output = output

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        namespace.dry_run, self._output.required = True, False


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("background", nargs="+", type=Path, help="NetCDF: all members, or one file for each")
    add("observations", type=Path, help="NetCDF or delimited text")
    output = add(
        "-o",
        "--output",
        required=True,
        help="a file (numbered for each member's file), a folder/, or a name with {member} in it",
    )
    add("--report", type=Path, metavar="FILE", help="each observation's fate, as .csv or .nc")
    add(
        "--dry-run",
        action=_DryRun,
        output=output,
        help="show where each variable lies and the observations' fate, and write nothing",
    )
    add("-q", "--quiet", action="store_true", help="print no summary")
    _filter_flags(parser.add_argument_group("filter").add_argument)
    _grid_flags(parser.add_argument_group("grid (by default, CF latitude and longitude, or site)"))
    observations = parser.add_argument_group("observations")
    _observation_flags(observations.add_argument)
    add_thinning_flags(observations)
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
    add("--bounds", **_repeated("[VAR=]LOW:HIGH"), help="limits of a variable, such as Q=0:")
    add("--observed", **_repeated("[VAR=]A,B"), help="use only observations of these variables")
    add("--observed-radius", **_repeated("VAR=R"), help="the radius for observations of VAR")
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
    add = group.add_argument
    add("--grid", type=Path, **_repeated("FILE"), help="has the positions and masks")
    add(
        "--mask",
        **_repeated("[VAR=]NAME"),
        help="a variable or an expression that is true where the model computes; 'missing' for "
        "where the values are; or 'none' (default: the usual masks, such as tmask)",
    )
    add("--derive", **_repeated("NAME=EXPR"), help="what the files lack, such as 'pressure=P+PB'")
    add("--log-pressure", action="store_true", help="interpolate in the logarithm of pressure")


def _observation_flags(add: Any) -> None:
    add_reading_flags(add)
    add("--start", metavar="TIME", help="use only observations at or after this time")
    add("--after", metavar="TIME", help="or only those after it, for windows that end with --end")
    add("--end", metavar="TIME", help="use only observations at or before this time")
    add("--before", metavar="TIME", help="or only those before it, for windows from --start")
    add("--convert-units", action="store_true", help="to those of the model's variables")
    add(
        "--winds",
        choices=("earth", "grid"),
        help="what observed vectors are relative to; with earth, the model's are rotated",
    )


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


def by_name(flag: str, words: list[str], formulas: bool = False) -> dict[str | None, str]:
    """The settings of a repeated `[NAME=]VALUE` flag; the one for all has the name None."""
    settings: dict[str | None, str] = {}
    for word in words:
        name, _, setting = word.rpartition("=")
        if formulas:  # These may hold = themselves.
            named = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", word, re.S)
            name, setting = named.groups() if named else ("", word)
        if (name or None) in settings:
            raise ValueError(f"{flag} is given twice for {name or 'all variables'}. Keep one.")
        settings[name or None] = setting
    return settings


def only_named(flag: str, words: list[str], example: str, formulas: bool = False) -> dict[str, str]:
    """The settings of a repeated `NAME=VALUE` flag."""
    settings = by_name(flag, words, formulas)
    if None in settings:
        raise ValueError(f"{flag} {settings[None]} lacks a name. Write it like {flag} {example}.")
    return {str(name): setting for name, setting in settings.items()}


def number(flag: str, text: str) -> float:
    """The number in a flag's text."""
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} needs a number, not {text!r}.") from None
