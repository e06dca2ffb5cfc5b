"""The filters and the geometry that the flags of `xletkf analyze` ask for."""

from __future__ import annotations

import argparse
import re
from collections.abc import Hashable, Iterable
from typing import Any

import xarray as xr

from xletkf import inflation
from xletkf.cli.analyze_flags import by_name, number, only_named
from xletkf.errors import check_count, check_number, suggest
from xletkf.filters import LETKF
from xletkf.geometry import Cartesian, Ring, Sphere
from xletkf.localization import GaspariCohn, Window
from xletkf.restarts import Background
from xletkf.restarts.grids import STAGGERED

_PER_VARIABLE = ("radius", "inflation", "bounds", "observed")
_SCHEMES = {
    "rtps": inflation.RelaxToPriorSpread,
    "rtpp": inflation.RelaxToPriorPerturbations,
    "additive": inflation.AdditiveNoise,
    "floor": inflation.SpreadFloor,
}


def filters(arguments: argparse.Namespace, background: Background) -> dict[str, LETKF]:
    """One filter for each variable that is to be updated."""
    check_count("--memory", arguments.memory, minimum=1)
    settings = {flag: by_name(f"--{flag}", getattr(arguments, flag)) for flag in _PER_VARIABLE}
    for flag, given in settings.items():
        require_known(f"--{flag}", filter(None, given), background)
    names = _updated(arguments, settings["radius"], background)
    for flag, given in settings.items():
        for name in set(given) - {None, *names}:
            raise ValueError(f"--{flag} names {name!r}, which is not updated. Add it to --update.")
    result = {}
    for name in names:
        own = {flag: given.get(name, given.get(None)) for flag, given in settings.items()}
        if own["radius"] is None and settings["radius"]:
            raise ValueError(f"{name!r} has no radius. Give --radius {name}=R, or {name}=none.")
        observed = own["observed"].split(",") if own["observed"] else None
        require_known("--observed", observed or (), background)
        result[name] = LETKF(
            _localization("--radius", own["radius"], arguments.taper),
            _inflation(own["inflation"] or "1"),
            vertical=_vertical(arguments, background, name),
            observed=observed,
            bounds=_bounds(own["bounds"]),
        )
    return result


def require_known(source: str, names: Iterable[str], background: Background) -> None:
    """Refuse a name that is not a variable of the members."""
    for name in names:
        if name not in background.names:
            alike = [each for each in background.names if each.lower() == name.lower()]
            raise ValueError(
                f"{source} names {name!r}, but the members have no such variable. "
                + suggest(alike[0] if alike else name, background.names)
            )


def _updated(
    arguments: argparse.Namespace, radii: dict[str | None, str], background: Background
) -> list[str]:
    listed = [name for word in arguments.update for name in word.split(",")]
    require_known("--update", listed, background)
    if not listed and None not in radii:
        listed = [str(name) for name in radii]
    names = list(dict.fromkeys(listed)) or background.uncertain()
    if not names:
        raise ValueError(
            "No variable differs between the members, so no observation can change them. An "
            "ensemble needs two or more members that start from different states."
        )
    return names


def _localization(flag: str, text: str | None, taper: str) -> Window | GaspariCohn | None:
    if text is None or text.lower() == "none":
        return None
    radius = number(flag, text)
    check_number(flag, radius, minimum=0, positive=taper != "window")
    return Window(radius) if taper == "window" else GaspariCohn(half_width=radius)


def _vertical(arguments: argparse.Namespace, background: Background, name: str) -> Any:
    """The vertical localization along those of the named coordinates that the variable has."""
    dims = set(background.stored(name).dims)
    known: dict[str, tuple[Hashable, ...]] = {dim: (dim,) for dim in background.files[0].dimensions}
    known |= {str(key): coord.dims for key, coord in background.coords.coords.items()}
    vertical = {}
    for coord, text in only_named("--vertical", arguments.vertical, "level=200").items():
        if coord not in known:
            raise ValueError(f"--vertical names the unknown {coord!r}. {suggest(coord, known)}")
        localization = _localization("--vertical", text, arguments.taper)
        for each in (coord, coord + STAGGERED):
            if localization and each in known and dims.issuperset(known[each]):
                vertical[each] = localization
    return vertical or None


def _inflation(text: str) -> Any:
    steps: list[Any] = []
    for part in re.split(r"(?<!\d[eE])\+", text):
        scheme, _, amount = part.rpartition(":")
        if scheme and scheme not in _SCHEMES:
            raise ValueError(f"--inflation has no scheme {scheme!r}. {suggest(scheme, _SCHEMES)}")
        steps.append(_SCHEMES.get(scheme, float)(number("--inflation", amount)))
    return steps[0] if len(steps) == 1 else steps


def _bounds(text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    if text.count(":") != 1:
        raise ValueError(f"--bounds needs LOW:HIGH, with either left out, not {text!r}.")
    low, high = (number("--bounds", side) if side else None for side in text.split(":"))
    return low, high


def position_names(arguments: argparse.Namespace) -> list[str]:
    """The coordinates that the flags name."""
    horizontal = arguments.sphere or arguments.cartesian or arguments.ring or ""
    vertical = [word.rpartition("=")[0] for word in arguments.vertical]
    return [name for name in [*horizontal.split(","), *vertical] if name]


def geometry(arguments: argparse.Namespace, ensemble: xr.Dataset) -> Any:
    """The geometry, or None if it is to be inferred."""
    periods = {
        name: number("--period", text)
        for name, text in by_name("--period", arguments.period).items()
    }
    if arguments.ring:
        if set(periods) - {None, arguments.ring}:
            raise ValueError(f"--period must be for the ring's dimension, {arguments.ring!r}.")
        return Ring(arguments.ring, periods.get(arguments.ring, periods.get(None)))
    if arguments.cartesian:
        axes = tuple(arguments.cartesian.split(","))
        everywhere = dict.fromkeys(axes, periods.pop(None)) if None in periods else {}
        whole = Cartesian(axes, everywhere | {str(k): p for k, p in periods.items()} or None)
        return {name: _on_faces(whole, each) for name, each in ensemble.data_vars.items()}
    if periods:
        raise ValueError("--period needs --ring or --cartesian.")
    if arguments.sphere:
        if arguments.sphere.count(",") != 1:
            raise ValueError(f"--sphere needs two names, as LAT,LON, not {arguments.sphere!r}.")
        return Sphere(*arguments.sphere.split(","))
    return None


def _on_faces(centres: Cartesian, variable: xr.DataArray) -> Cartesian:
    """The same space, by the names that a variable on cell faces has for it."""
    dims = [dim + STAGGERED if dim + STAGGERED in variable.dims else dim for dim in centres.dims]
    return Cartesian(dims, centres.period)


def describe(name: str, method: LETKF, clipped: int) -> str:
    """One line of the summary."""
    reach = method.localization or "no localization"
    return f"Updated {name}: {reach}, inflation {method.inflation}" + (
        f", {clipped} values clipped" if clipped else ""
    )
