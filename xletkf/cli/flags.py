"""The flags of `xletkf analyze`, and the table of settings that they stand for."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_READ_AS_IT_IS = (
    *("duplicates", "timezone", "dayfirst", "time_format"),
    *("decimal", "encoding", "stations", "sheet"),
)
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


def add_analyze_flags(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `xletkf analyze`."""
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("background", nargs="+", help="NetCDF: all members, or a file or a folder for each")
    add("observations", help="NetCDF or delimited text; a pattern in quotes for several files")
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
    _thinning_flags(observations)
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
    add("--bounds", **_repeated("[VAR=]LOW:HIGH"), help="numbers or variables, such as Q=0:")
    add("--transform", **_repeated("[VAR=]NAME"), help="keeps the bounds: log, logit or clip")
    add("--static", **_repeated("PATH"), help="a file or a folder of states, such as a climatology")
    add("--static-weight", **_repeated("[VAR=]W"), help="their share of the covariance, 0 to 1")
    add("--filter", **_repeated("[VAR=]MODULE:CLASS"), help="your own xl.Filter")
    add("--observed", **_repeated("[VAR=]A,B"), help="use only observations of these variables")
    add("--observed-radius", **_repeated("VAR=R"), help="the radius for observations of VAR")
    add("--coarse", **_repeated("[VAR=]D[,DZ]"), help="compute transforms this far apart only")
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
    add("--grid", **_repeated("FILE"), help="has the positions and masks")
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
    add("--withhold", **_repeated("COLUMN=A,B"), help="only compare these, such as station=S1,S7")
    add("--convert-units", action="store_true", help="to those of the model's variables")
    add(
        "--winds",
        choices=("earth", "grid"),
        help="what observed vectors are relative to; with earth, the model's are rotated",
    )


def _thinning_flags(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--thin", type=int, metavar="N", help="keep one observation in each box of N by N cells")
    add("--superob", type=int, metavar="N", help="average the observations in each such box")
    group.add_argument(
        "--superob-correlation",
        type=float,
        metavar="R",
        help="between the errors in one box (default: 0)",
    )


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
    add("--stations", metavar="FILE", help="a table of the stations' positions")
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


def as_table(arguments: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    """The flags as the TOML file of `xletkf cycle` would give them, and what is to be updated."""
    same = ("grid", "record", "memory", "clip", "seed", "threads", "outlier_threshold")
    table = {key: getattr(arguments, key) for key in (*same, "log_pressure", "convert_units")}
    masks = _by_name("--mask", arguments.mask, formulas=True)
    table["mask"] = {name: text.lower() != "none" and text for name, text in masks.items()}
    table["derived"] = _only_named("--derive", arguments.derive, "pressure=P+PB", formulas=True)
    withhold = _only_named("--withhold", arguments.withhold, "station=S1,S7")
    same_too = ("after", "before", "winds", "thin", "superob", "superob_correlation")
    observations = {
        **{"file": arguments.observations, "since": arguments.start, "until": arguments.end},
        **{key: getattr(arguments, key) for key in same_too},
        "withhold": {column: text.split(",") for column, text in withhold.items()},
        **reading_options(arguments),
    }
    table["filter"], updated = _filter_table(arguments)
    table |= {"members": arguments.background, "geometry": _geometry_table(arguments)}
    return _given(table | {"observations": _given(observations)}), updated


def _given(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def _filter_table(arguments: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    readers: dict[str, Callable[[str, str], Any]] = {
        **{"radius": _radius, "bounds": _bounds, "coarse": _spacings, "static_weight": _number},
        **dict.fromkeys(("transform", "filter"), lambda _, text: text),
        "inflation": lambda _, text: text or "1",
        "observed": lambda _, text: text.split(","),
    }
    tables: dict[Any, dict[str, Any]] = {None: {"taper": arguments.taper}}
    for key, read in readers.items():
        flag = f"--{key.replace('_', '-')}"
        for name, text in _by_name(flag, getattr(arguments, key)).items():
            tables.setdefault(name, {})[key] = read(flag, text)
    tables[None] |= {"static": arguments.static} if arguments.static else {}
    shared, updated = tables.pop(None), [n for word in arguments.update for n in word.split(",")]
    if arguments.radius and "radius" not in shared:
        with_radius = [name for name, own in tables.items() if "radius" in own]
        for name in (name for name in updated if name not in with_radius):
            raise ValueError(f"{name!r} has no radius. Give --radius {name}=R, or {name}=none.")
        updated = updated or with_radius
    vertical = _only_named("--vertical", arguments.vertical, "level=200")
    shared["vertical"] = {name: _radius("--vertical", text) for name, text in vertical.items()}
    radii = _only_named("--observed-radius", arguments.observed_radius, "sst=50")
    if radii and not arguments.radius:
        raise ValueError("--observed-radius needs a --radius for the other observations.")
    numbers = {name: _number("--observed-radius", text) for name, text in radii.items()}
    for own in (each for each in (shared, *tables.values()) if "radius" in each):
        own["radii"] = numbers if own["radius"] < float("inf") else {}
    return shared | tables, list(dict.fromkeys(updated))


def _geometry_table(arguments: argparse.Namespace) -> dict[str, Any]:
    texts = _given({key: getattr(arguments, key) for key in ("sphere", "cartesian")})
    table = {key: text.split(",") for key, text in texts.items()}
    given = _by_name("--period", arguments.period)
    periods = {name: _number("--period", text) for name, text in given.items()}
    if None in periods:
        axes = table.get("cartesian", [arguments.ring])
        periods = dict.fromkeys(axes, periods.pop(None)) | periods
    return _given(table | {"ring": arguments.ring, "period": periods or None})


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The flags as the keywords of `read_observations`."""

    def one_or_each(flag: str, words: list[str], convert: Callable[[str], Any]) -> Any:
        settings = {name: convert(text) for name, text in _by_name(flag, words).items()}
        if None in settings and len(settings) > 1:
            raise ValueError(f"Give {flag} once for all, or once for each name, but not both.")
        return settings.get(None, settings or None)

    return {
        "error_variance": one_or_each(
            "--error-variance", arguments.error_variance, _number_or_name
        ),
        "error_std": one_or_each("--error-std", arguments.error_std, _number_or_name),
        "variable": one_or_each("--variable", arguments.variable, str),
        "value": arguments.value or None,
        "units": one_or_each("--units", arguments.units, str),
        "rename": _only_named("--rename", arguments.rename, "Breite=lat"),
        "missing": _missing(arguments.missing),
        "quality": one_or_each("--quality", arguments.quality, _flags) or "good",
        "time": False if arguments.time == "none" else arguments.time and arguments.time.split(","),
        "delimiter": "\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter,
        **{name: getattr(arguments, name) for name in _READ_AS_IT_IS},
    }


def _number_or_name(text: str) -> float | str:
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


def _by_name(flag: str, words: list[str], formulas: bool = False) -> dict[str | None, str]:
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


def _only_named(
    flag: str, words: list[str], example: str, formulas: bool = False
) -> dict[str, str]:
    """The settings of a repeated `NAME=VALUE` flag."""
    settings = _by_name(flag, words, formulas)
    if None in settings:
        raise ValueError(f"{flag} {settings[None]} lacks a name. Write it like {flag} {example}.")
    return {str(name): setting for name, setting in settings.items()}


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} needs a number, not {text!r}.") from None


def _spacings(flag: str, text: str) -> float | list[float]:
    return [_number(flag, each) for each in text.split(",")] if "," in text else _number(flag, text)


def _radius(flag: str, text: str) -> float:
    return float("inf") if text.lower() == "none" else _number(flag, text)


def _bounds(flag: str, text: str) -> list[Any]:
    if text.count(":") != 1:
        raise ValueError(f"{flag} needs LOW:HIGH, with either left out, not {text!r}.")
    return [_number_or_name(side) if side else None for side in text.split(":")]
