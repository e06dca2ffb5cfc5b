"""The filters and the geometry that the flags of `xletkf analyze` ask for."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable
from typing import Any

import xarray as xr

from xletkf.analysis import inflation
from xletkf.analysis.filters import LETKF
from xletkf.analysis.localization import GaspariCohn, Window
from xletkf.analysis.operator.placing import vertical_labels
from xletkf.cli.analyze_flags import by_name, number, only_named
from xletkf.core.errors import check_count, check_number, suggest, warn
from xletkf.core.expressions import parse
from xletkf.core.geometry import Cartesian, Ring, Sphere
from xletkf.core.geometry.conventions import FACE_ENDING
from xletkf.core.geometry.levels import inputs_of_levels, kind_of_level
from xletkf.core.quantities import component_of, partner_of
from xletkf.io.restarts import Background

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
    texts = only_named("--observed-radius", arguments.observed_radius, "sst=50")
    radii = {name: number("--observed-radius", text) for name, text in texts.items()}
    if radii and not settings["radius"]:
        raise ValueError("--observed-radius needs a --radius for the other observations.")
    result = {}
    for name in names:
        own = {flag: given.get(name, given.get(None)) for flag, given in settings.items()}
        if own["radius"] is None and settings["radius"]:
            raise ValueError(f"{name!r} has no radius. Give --radius {name}=R, or {name}=none.")
        observed = own["observed"].split(",") if own["observed"] else None
        require_known("--observed", set(observed or ()) - set(derived(arguments)), background)
        localization = _localization("--radius", own["radius"], arguments.taper)
        result[name] = LETKF(
            localization,
            _inflation(own["inflation"] or "1"),
            vertical=_vertical(arguments, background, name),
            observed=observed,
            bounds=_bounds(own["bounds"]),
            radii=radii if radii and localization else None,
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
    for why, others in background.left_alone().items() if not listed else ():
        if others:
            warn(f"{', '.join(others)} differ between the members, but {why} and are only copied.")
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
    """The vertical localization along that of the named coordinates which the variable has."""
    given = only_named("--vertical", arguments.vertical, "level=200")
    known: dict[str, Any] = {str(dim): (dim,) for dim in background.first.dims}
    known |= {str(key): each.dims for key, each in background.first.variables.items()}
    dims = set(background.stored(name).dims)
    dims |= {dim.removesuffix(FACE_ENDING) for dim in dims}
    for coord in given:
        if not (
            coord in known or coord in derived(arguments) or kind_of_level(coord) or arguments.grid
        ):
            raise ValueError(f"--vertical names the unknown {coord!r}. {suggest(coord, known)}")
    own = [coord for coord in given if len(given) == 1 or dims.issuperset(known.get(coord, ()))]
    found = {coord: _localization("--vertical", given[coord], arguments.taper) for coord in own}
    if any(coord + FACE_ENDING in found for coord in found):
        found = {coord: each for coord, each in found.items() if coord.endswith(FACE_ENDING)}
    return {coord: each for coord, each in found.items() if each} or None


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


def derived(arguments: argparse.Namespace) -> dict[str, str]:
    """The expressions for what the files do not store."""
    return only_named("--derive", arguments.derive, "pressure=P+PB", formulas=True)


def masks(arguments: argparse.Namespace) -> dict[str | None, Any]:
    """Each variable's mask; that for all has the name None."""
    given = by_name("--mask", arguments.mask, formulas=True)
    return {name: False if text.lower() == "none" else text for name, text in given.items()}


def helpers(
    arguments: argparse.Namespace, background: Background, obs: xr.Dataset, observed: list[str]
) -> set[Any]:
    """The variables that the flags and the observations need, but that are not analysed."""
    variables = dict(background.first.variables)
    horizontal = arguments.sphere or arguments.cartesian or arguments.ring or ""
    labels = [*only_named("--vertical", arguments.vertical, "level=200"), *vertical_labels(obs)]
    texts = [*derived(arguments).values(), *filter(None, masks(arguments).values())]
    names = {*horizontal.split(","), *labels, *obs.coords, *inputs_of_levels(variables, labels)}
    for text in texts:
        names |= {text} if text in variables else set(parse(text).inputs)
    fields = {name: variables[name] for name in background.names}
    winds = [name for name in observed if name in fields and component_of(name, fields[name], True)]
    return names | {partner_of(name, fields) for name in winds}


def geometry(arguments: argparse.Namespace) -> Any:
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
        return Cartesian(axes, everywhere | {str(k): p for k, p in periods.items()} or None)
    if periods:
        raise ValueError("--period needs --ring or --cartesian.")
    if arguments.sphere:
        if arguments.sphere.count(",") != 1:
            raise ValueError(f"--sphere needs two names, as LAT,LON, not {arguments.sphere!r}.")
        return Sphere(*arguments.sphere.split(","))
    return None
