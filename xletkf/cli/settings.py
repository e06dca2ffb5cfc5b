"""The settings of the commands on restart files, as a table: from TOML, or from flags."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xletkf.analysis import inflation
from xletkf.analysis.filters import LETKF
from xletkf.analysis.localization import GaspariCohn, Window
from xletkf.cli.observing import EDGES, OBSERVATIONS, Observing
from xletkf.core.errors import check_count, check_names, suggest
from xletkf.core.geometry import Cartesian, Geometry, Ring, Sphere
from xletkf.core.geometry.conventions import FACE_ENDING
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.threads import thread_count
from xletkf.core.times import time_dims
from xletkf.drivers.cycling.files import helpers_of, observed_names
from xletkf.experiments.sweeps.config import imported
from xletkf.io.restarts import Background, matching, open_background, open_model_file, open_states

NUMBER, TEXTS = (int, float), (str, list)
# The keys with their types. These are arguments of `analyze` and of `assimilate` alike.
OPTIONS = {
    **{"seed": int, "threads": int, "outlier_threshold": NUMBER, "mask": (str, bool, dict)},
    **{"derived": dict, "log_pressure": bool, "convert_units": bool},
}
_PLACING = ("geometry", "mask", "derived", "log_pressure")
SHARED = {
    **{"members": TEXTS, "grid": TEXTS, "record": int, "memory": int, "clip": bool},
    **dict.fromkeys(("observations", "geometry", "filter"), dict),
    **OPTIONS,
}
PROGRAM = {"command": TEXTS, "folder": str, "timeout": NUMBER, "jobs": int, "retries": int}
_GEOMETRY = {"sphere": list, "cartesian": TEXTS, "ring": str, "period": (dict, *NUMBER)}
_TAPERS = {"window": Window, "gaspari_cohn": GaspariCohn}
_SCHEMES = {
    "rtpp": inflation.RelaxToPriorPerturbations,
    "rtps": inflation.RelaxToPriorSpread,
    "adaptive": inflation.AdaptiveInflation,
    "additive": inflation.AdditiveNoise,
    "floor": inflation.SpreadFloor,
    "drift": inflation.Drift,
}
_AS_IT_IS = {
    **{"observed": TEXTS, "bounds": list, "transform": str, "radii": dict, "start_after": int},
    **{"coarse": (list, *NUMBER), "static": TEXTS, "static_weight": NUMBER},
}
_FILTER = {
    **{"filter": str, "taper": str, "vertical": dict, "inflation": (str, *NUMBER), **_AS_IT_IS},
    **dict.fromkeys(("radius", *_SCHEMES), NUMBER),
}
_OF_THE_FILES = (
    "coarse",
    "vertical",
    "bounds",
    "transform",
    "static",
    "static_weight",
)  # Checked once open.
_CALLED = {
    str: "text in quotes",
    list: "a list",
    dict: "a table",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
}


@dataclass(frozen=True)
class Table:
    """A table of settings.

    Attributes:
        file: The TOML file, from whose folder paths start. None for flags.
        name: Its heading.
        above: The keys of the file's top, which are easily put under a heading by mistake.
    """

    given: dict[str, Any]
    file: Path | None = None
    name: str = ""
    above: Collection[str] = ()

    @property
    def home(self) -> Path:
        return self.file.parent if self.file else Path()

    def located(self, name: str) -> Path:
        return self.home / Path(name).expanduser()

    def files(self, key: str) -> list[Path]:
        """Those that a key's patterns match."""
        return matching(listed(self.given.get(key, [])), self.home)

    def __getitem__(self, key: str) -> Table:
        """The table under a heading, which may be absent."""
        name = f"{self.name}.{key}".lstrip(".")
        return Table(self.given.get(key, {}), self.file, name, self.above)

    @contextlib.contextmanager
    def checked(
        self, kinds: Mapping[str, Any], required: Collection[str] = ()
    ) -> Iterator[dict[str, Any]]:
        """Give the settings, if they have these names and types. Errors in the block say where."""
        try:
            for name in self.given.keys() & set(self.above) - kinds.keys():
                raise ValueError(f"Move {name} above the first [table].")
            check_names("It", self.given, kinds)
            for name in (name for name in required if name not in self.given):
                raise ValueError(f"{f'[{name}]' if kinds[name] is dict else name} is missing.")
            for name, value in self.given.items():
                _check_type(name, value, kinds[name])
            yield dict(self.given)
        except ValueError as error:
            where = f"In {self.name and f'[{self.name}] of '}{self.file}: " if self.file else ""
            raise ValueError(f"{where}{error}") from None


def _check_type(name: str, value: Any, kinds: Any) -> None:
    allowed = kinds if isinstance(kinds, tuple) else (kinds,)
    if object not in allowed and type(value) not in allowed:
        called = [_CALLED[kind] for kind in allowed if kind is not int or float not in allowed]
        raise ValueError(f"{name} must be {' or '.join(called)}, not {value!r}.")


def listed(names: str | list[Any]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


@dataclass(frozen=True)
class Settings:
    """What `xletkf analyze` and `xletkf cycle` both take.

    Attributes:
        filters: As from `filters_of`.
        updated: The variables to update. If there are none, all in which the members differ.
        options: Keywords of the verb.
    """

    members: list[Path]
    grids: list[Path]
    record: int | None
    memory: int
    clip: bool
    observing: Observing
    filters: dict[str | None, dict[str, Any]]
    updated: list[str]
    options: dict[str, Any]

    @classmethod
    def of(cls, table: Table, updated: list[str] | None = None) -> Settings:
        """From a table whose top is checked. By default, what has its own filter is updated."""
        given, filters = table.given, filters_of(table["filter"])
        options = {name: given[name] for name in OPTIONS if name in given}
        check_count("memory, in MiB,", memory := given.get("memory", 2048), minimum=1)
        return cls(
            table.files("members"),
            table.files("grid"),
            given.get("record"),
            memory,
            given.get("clip", False),
            observing_of(table["observations"]),
            filters,
            list(filter(None, filters)) if updated is None else updated,
            options | {"geometry": geometry_of(table["geometry"])},
        )

    @property
    def inputs(self) -> list[Path]:
        """The files that no output may replace."""
        stations = self.observing.reading.get("stations")
        return [*self.members, *self.observing.files, *filter(None, [stations])]

    @property
    def references(self) -> list[Path]:
        """The further such files, among which may be a member."""
        return [*self.grids, *(p for keys in self.filters.values() for p in keys.get("static", ()))]

    def open(
        self, stack: contextlib.ExitStack, member_dim: str | None = None
    ) -> tuple[Background, list[xr.Dataset], dict[str, LETKF]]:
        """The members, the grids, and a filter for each variable that is to be updated."""
        static = {keys["static"] for keys in self.filters.values() if "static" in keys}
        states = {paths: stack.enter_context(open_states(paths)) for paths in static}
        layout = member_dim, self.record, bool(states)
        background = stack.enter_context(open_background(self.members, *layout))
        grids = [stack.enter_context(open_model_file(path))[1] for path in self.grids]
        derived, method = self.options.get("derived", {}), {}
        is_weighed = any("static_weight" in keys for keys in self.filters.values())
        if isinstance(masks := self.options.get("mask"), dict):
            background.require_known("A mask", set(filter(None, masks)) - set(derived))
        for name in self._updated(background):
            keys = dict(self.filters.get(name, self.filters[None]))
            vertical = keys.get("vertical", {})
            keys["vertical"] = self._vertical(vertical, name, background)
            if vertical and not keys["vertical"] and isinstance(keys.get("coarse"), list):
                keys["coarse"] = keys["coarse"][:1]  # A field without levels has one spacing.
            if "bounds" in keys:
                keys["bounds"] = [
                    _bound(each, [background.first, *grids]) for each in keys["bounds"]
                ]
            paths = keys.pop("static", None)
            if paths and ("static_weight" in keys or not is_weighed):  # Else it is for others.
                keys["static"] = states[paths]
            try:
                method[name] = filter_of(keys)
            except ValueError as error:
                raise ValueError(f"In the filter of {name!r}: {error}") from None
            background.require_known("observed", set(method[name].observed or ()) - set(derived))
        return background, grids, method

    def _updated(self, background: Background) -> list[str]:
        own = list(filter(None, self.filters))
        background.require_known("A filter", [*own, *self.updated])
        if (
            not self.updated
            and len(self.members) == 1
            and background.member_dim not in background.first.dims
        ):
            raise ValueError(
                "A single member does not show what is uncertain. Name what to update."
            )
        names = self.updated or background.to_update()
        for name in set(own) - set(names):
            raise ValueError(f"{name!r} has settings, but is not updated. Add it to --update.")
        return names

    def ensemble(
        self, background: Background, method: dict[str, LETKF], obs: xr.Dataset
    ) -> tuple[xr.Dataset, dict[str, Any]]:
        """What an analysis reads of the members, and the options that say where it lies."""
        where = {key: self.options[key] for key in _PLACING if key in self.options}
        derived, masks = where.get("derived", {}), where.get("mask")
        names = [*method, *(name for name in observed_names(obs) if name not in derived)]
        if isinstance(masks, dict):
            where["mask"] = {n: each for n, each in masks.items() if n in (None, *names, *derived)}
        helpers = set().union(*helpers_of(background, obs, method, where))
        threads = thread_count(self.options.get("threads"))
        return background.ensemble(names, helpers, self.memory * 2**20, threads), where

    def _vertical(self, given: Mapping[str, Any], name: str, background: Background) -> Any:
        """The vertical localization along that of the named coordinates which the variable has."""
        known: dict[str, Any] = {str(dim): (dim,) for dim in background.first.dims}
        known |= {str(key): each.dims for key, each in background.first.variables.items()}
        dims = set(background.stored(name).dims)
        dims |= {dim.removesuffix(FACE_ENDING) for dim in dims}
        for coord in set(given) - {*known, *self.options.get("derived", ())}:
            if not (kind_of_level(coord) or self.grids):
                raise ValueError(f"vertical names the unknown {coord!r}. {suggest(coord, known)}")
        own = [coord for coord in given if len(given) == 1 or dims.issuperset(known.get(coord, ()))]
        if any(coord + FACE_ENDING in own for coord in own):
            own = [coord for coord in own if coord.endswith(FACE_ENDING)]
        return {coord: given[coord] for coord in own}


def _bound(given: Any, files: list[xr.Dataset]) -> Any:
    """A number, or the name of a variable that holds one for each point."""
    if not isinstance(given, str):
        return given
    for file in (file for file in files if given in file.variables):
        field = file[given].squeeze([dim for dim in time_dims(file) if dim in file[given].dims])
        return field.reset_coords(drop=True).compute()
    known = [name for file in files for name in file.variables]
    raise ValueError(f"bounds needs a number or a variable, not {given!r}. {suggest(given, known)}")


def observing_of(table: Table) -> Observing:
    """[observations]: its files, how they are read, and which of their rows are taken."""
    with table.checked(OBSERVATIONS, required=["file"]) as given:
        del given["file"]
        if "stations" in given:
            given["stations"] = table.located(given["stations"])
        edges = {key: given.pop(key) for key in EDGES if key in given}
        own = {each.name: given.pop(each.name) for each in fields(Observing) if each.name in given}
        return Observing(table.files("file"), given, edges, **own)


def geometry_of(table: Table) -> Geometry | None:
    """[geometry], or None if the files are to tell it."""
    with table.checked(_GEOMETRY) as given:
        kinds, period = given.keys() - {"period"}, given.get("period")
        if len(kinds) > 1:
            raise ValueError("Give one of sphere, cartesian and ring.")
        if period is not None and not kinds & {"ring", "cartesian"}:
            raise ValueError("A period needs ring= or cartesian=.")
        if "sphere" in given:
            if len(given["sphere"]) != 2:
                raise ValueError("sphere needs two names: the latitude's and the longitude's.")
            return Sphere(*given["sphere"])
        if "cartesian" in given:
            axes = listed(given["cartesian"])
            return Cartesian(
                axes, dict.fromkeys(axes, period) if type(period) in NUMBER else period
            )
        if isinstance(period, dict):
            if period.keys() != {given["ring"]}:
                raise ValueError(f"The period must be for the ring's dimension, {given['ring']!r}.")
            period = period[given["ring"]]
        return Ring(given["ring"], period) if kinds else None


def filters_of(table: Table) -> dict[str | None, dict[str, Any]]:
    """The keys of each [filter.NAME] over those of [filter], which are under None, all checked."""
    own = [
        name
        for name, each in table.given.items()
        if isinstance(each, dict) and _FILTER.get(name) is not dict
    ]
    shared = {name: each for name, each in table.given.items() if name not in own}
    filters: dict[str | None, dict[str, Any]] = {}
    for name in (None, *own):
        part = replace(table, given=shared) if name is None else table[name]
        with part.checked(_FILTER) as given:
            if "static" in given:
                given["static"] = tuple(part.files("static"))
            if "filter" in given:
                given["filter"] = _own_filter(given["filter"], table.home)
            filters[name] = filters.get(None, {}) | given
            if name or not own:  # The shared keys alone need not make a filter.
                filter_of(
                    {key: each for key, each in filters[name].items() if key not in _OF_THE_FILES}
                )
    return filters


def _own_filter(name: str, home: Path) -> type[LETKF]:
    found = imported(name, home) if name.partition(":")[2] else None
    if not (isinstance(found, type) and issubclass(found, LETKF)):
        raise ValueError(f"filter must name a subclass of xl.Filter as module:Class, not {name!r}.")
    return found


def filter_of(keys: Mapping[str, Any]) -> LETKF:
    """The filter that a table's keys describe."""
    taper = keys.get("taper", "window")
    if taper not in _TAPERS:
        raise ValueError(f"There is no taper {taper!r}. {suggest(taper, _TAPERS)}")

    def localization(radius: Any) -> Any:
        return None if radius == float("inf") else _TAPERS[taper](radius)

    steps = _inflation(keys.get("inflation", 1.0))
    steps += [scheme(keys[name]) for name, scheme in _SCHEMES.items() if name in keys]
    vertical = {name: localization(each) for name, each in keys.get("vertical", {}).items()}
    return keys.get("filter", LETKF)(
        localization(keys.get("radius", float("inf"))),
        steps[0] if len(steps) == 1 else steps,
        vertical={name: each for name, each in vertical.items() if each} or None,
        **{
            name: keys[name]
            for name in _AS_IT_IS
            if name in keys and (name != "radii" or keys[name])
        },
    )


def _inflation(given: str | float) -> list[Any]:
    """A factor, or text such as 1.1+rtps:0.5."""
    if not isinstance(given, str):
        return [given]
    steps: list[Any] = []
    for part in re.split(r"(?<!\d[eE])\+", given):
        scheme, _, amount = part.rpartition(":")
        if scheme and scheme not in _SCHEMES:
            raise ValueError(f"The inflation has no scheme {scheme!r}. {suggest(scheme, _SCHEMES)}")
        try:
            number = float(amount)
        except ValueError:
            raise ValueError(f"The inflation needs a number, not {amount!r}.") from None
        steps.append(_SCHEMES.get(scheme, float)(number))
    return steps
