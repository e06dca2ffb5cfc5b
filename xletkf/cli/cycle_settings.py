"""The TOML file of `xletkf cycle`."""

from __future__ import annotations

import contextlib
import glob
import inspect
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xletkf.analysis import inflation
from xletkf.analysis.filters import LETKF
from xletkf.analysis.localization import GaspariCohn, Window
from xletkf.core.errors import check_names, suggest
from xletkf.core.geometry import Cartesian, Geometry, Ring, Sphere
from xletkf.experiments.sweeps.config import read_toml
from xletkf.models.members import Command
from xletkf.obs import read_observations

_NUMBER, _TEXTS = (int, float), (str, list)
_PASSED_ON = {
    **{"seed": int, "threads": int, "lag": int, "on_failure": str, "max_failed": _NUMBER},
    **{"outlier_threshold": _NUMBER, "rotate": bool, "keep": _TEXTS},
    **{"mask": (str, bool, dict), "derived": dict, "log_pressure": bool, "convert_units": bool},
}
_TOP = {
    **{"members": _TEXTS, "output": str, "restarts": str, "grid": _TEXTS, "checkpoint": str},
    **{"start": object, "times": list, "every": (str, *_NUMBER)},
    **dict.fromkeys(("model", "observations", "geometry", "filter"), dict),
    **_PASSED_ON,
}
_MODEL = {"command": _TEXTS, "folder": str, "timeout": _NUMBER, "jobs": int, "unchanged": _TEXTS}
_GEOMETRY = {"sphere": list, "cartesian": _TEXTS, "ring": str, "period": (dict, *_NUMBER)}
_TAPERS = {"window": Window, "gaspari_cohn": GaspariCohn}
_SCHEMES = {
    "rtpp": inflation.RelaxToPriorPerturbations,
    "rtps": inflation.RelaxToPriorSpread,
    "adaptive": inflation.AdaptiveInflation,
    "additive": inflation.AdditiveNoise,
    "floor": inflation.SpreadFloor,
}
_FILTER = {
    **{
        "taper": str,
        "vertical": dict,
        "radii": dict,
        "observed": _TEXTS,
        "bounds": list,
        "start_after": int,
    },
    **dict.fromkeys(("radius", "inflation", *_SCHEMES), _NUMBER),
}
_CALLED = {
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
}


@dataclass(frozen=True)
class Settings:
    """A run. Its paths start from the folder of the TOML file.

    Attributes:
        reading: The arguments of `read_observations`.
        clock: Those of the keys start, times, every, after and until that were given.
        options: The keywords of `assimilate`.
    """

    model: Command
    members: list[Path]
    grids: list[Path]
    observations: Path
    reading: dict[str, Any]
    clock: dict[str, Any]
    method: dict[str, LETKF]
    options: dict[str, Any]
    output: Path
    restarts: str | None


def read_settings(path: Path) -> Settings:
    table, home = read_toml(path), path.parent

    def located(name: str) -> Path:
        return home / Path(name).expanduser()

    with _within(path):
        _check(table, _TOP, required=("members", "model", "observations", "filter"))
        if "times" in table and "every" in table:
            raise ValueError("Give times or every, not both.")
        members = _member_files(table["members"], home)
    with _within(path, "model"):
        given = dict(_check(table["model"], _MODEL, required=["command"]))
        given["folder"] = located(given.get("folder", f"{path.stem}.members"))
        model = Command(given.pop("command"), base=home, **given)
    with _within(path, "observations"):
        keywords = dict.fromkeys(list(inspect.signature(read_observations).parameters)[1:], object)
        known = {"file": str, "after": object, "until": object, **keywords}
        reading = dict(_check(table["observations"], known, required=["file"]))
    options = {name: table[name] for name in _PASSED_ON if name in table}
    options["checkpoint"] = located(table.get("checkpoint", f"{path.stem}.checkpoint"))
    with _within(path, "geometry"):
        options["geometry"] = _geometry(_check(table.get("geometry", {}), _GEOMETRY))
    clock: dict[str, Any] = {
        name: table[name] for name in ("start", "times", "every") if name in table
    }
    clock |= {name: reading.pop(name) for name in ("after", "until") if name in reading}
    restarts = table.get("restarts")
    if restarts is not None:
        restarts = f"{located(restarts)}{'' if '{member}' in restarts else '/'}"
    return Settings(
        model,
        members,
        [located(name) for name in _listed(table.get("grid", []))],
        located(reading.pop("file")),
        reading,
        clock,
        _method(table["filter"], path),
        options,
        located(table.get("output", f"{path.stem}.nc")),
        restarts,
    )


@contextlib.contextmanager
def _within(path: Path, table: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {table and f'[{table}] of '}{path}: {error}") from None


def _check(
    table: dict[str, Any], kinds: dict[str, Any], required: Collection[str] = ()
) -> dict[str, Any]:
    for name in table.keys() & _TOP.keys() - kinds.keys():
        raise ValueError(f"Move {name} above the first [table].")
    check_names("It", table, kinds)
    for name in required:
        if name not in table:
            raise ValueError(f"{f'[{name}]' if kinds[name] is dict else name} is missing.")
    for name, value in table.items():
        allowed = kinds[name] if isinstance(kinds[name], tuple) else (kinds[name],)
        if object not in allowed and type(value) not in allowed:
            called = [_CALLED[kind] for kind in allowed if kind is not int or float not in allowed]
            raise ValueError(f"{name} must be {' or '.join(called)}, not {value!r}.")
    return table


def _listed(names: str | list[Any]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _member_files(patterns: str | list[Any], home: Path) -> list[Path]:
    def by_number(name: str) -> list[Any]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    files = []
    for pattern in _listed(patterns):
        pattern = str(Path(pattern).expanduser())
        found = [pattern] if (home / pattern).is_file() else glob.glob(pattern, root_dir=home)
        if not found:
            raise ValueError(f"No file in {home.resolve()} matches the members {pattern!r}.")
        files += [home / name for name in sorted(found, key=by_number)]
    if len(files) < 2:
        raise ValueError("members must name one file for each member, and at least two.")
    return files


def _geometry(table: dict[str, Any]) -> Geometry | None:
    kinds, period = table.keys() - {"period"}, table.get("period")
    if len(kinds) > 1 or (period is not None and not kinds & {"ring", "cartesian"}):
        raise ValueError("Give one of sphere, cartesian and ring. The last two may have a period.")
    if "sphere" in table:
        if len(table["sphere"]) != 2:
            raise ValueError('sphere needs two names, as ["lat", "lon"].')
        return Sphere(*table["sphere"])
    if "cartesian" in table:
        axes = _listed(table["cartesian"])
        return Cartesian(
            axes, dict.fromkeys(axes, period) if isinstance(period, _NUMBER) else period
        )
    return Ring(table["ring"], period) if "ring" in table else None


def _method(table: dict[str, Any], path: Path) -> dict[str, LETKF]:
    """[filter.NAME] for each variable that is updated, over what [filter] gives for all."""
    own = {
        name: each
        for name, each in table.items()
        if isinstance(each, dict) and _FILTER.get(name) is not dict
    }
    with _within(path, "filter"):
        shared = _check({name: each for name, each in table.items() if name not in own}, _FILTER)
        if not own:
            raise ValueError("Add a table [filter.NAME] for each variable that is to be updated.")
    method = {}
    for name, settings in own.items():
        with _within(path, f"filter.{name}"):
            method[name] = _filter(shared | _check(settings, _FILTER))
    return method


def _filter(settings: dict[str, Any]) -> LETKF:
    taper = settings.get("taper", "window")
    if taper not in _TAPERS:
        raise ValueError(f"There is no taper {taper!r}. {suggest(taper, _TAPERS)}")

    def localization(radius: Any) -> Any:
        return None if radius == float("inf") else _TAPERS[taper](radius)

    schemes = [scheme(settings[name]) for name, scheme in _SCHEMES.items() if name in settings]
    factor = settings.get("inflation", 1.0)
    vertical = {name: localization(each) for name, each in settings.get("vertical", {}).items()}
    return LETKF(
        localization(settings.get("radius", float("inf"))),
        [factor, *schemes] if schemes else factor,
        vertical=vertical or None,
        **{
            name: settings[name]
            for name in ("observed", "bounds", "radii", "start_after")
            if name in settings
        },
    )
