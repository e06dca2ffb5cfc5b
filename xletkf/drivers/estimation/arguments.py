"""The arguments that `estimate` and `tune` share, checked."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF, Method
from xletkf.analysis.plan import Plan, make_plan
from xletkf.analysis.table import kinds_of
from xletkf.core.errors import suggest, warn
from xletkf.drivers.cycling import assimilate

BEHAVIOURS = ("constant", "varies")


def templates_of(fields: Fields, base: Method | None) -> dict[str, LETKF]:
    """For each variable that can be analysed, the filter whose other settings are kept."""
    names = fields.real_names
    if not isinstance(base, Mapping):
        base = dict.fromkeys(names, LETKF() if base is None else base)
    for name, each in base.items():
        if name not in names:
            raise ValueError(f"base has a filter for the unknown {name!r}. {suggest(name, names)}")
        if not isinstance(each, LETKF):
            raise ValueError(
                f"base must be an LETKF or a mapping from variables to them, not {each!r}."
            )
    for name in (name for name, each in base.items() if each.inflation != 1):
        warn(
            f"The inflation of {name!r} in base, {base[name].inflation!r}, is replaced by the one "
            "that is learnt. Leave it out, or call assimilate to keep it."
        )
        break
    return {name: base.get(name, LETKF()) for name in names}


def parameter_names(parameters: str | Sequence[str], templates: Mapping[str, LETKF]) -> list[str]:
    names = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    for name in set(names) - set(templates):
        raise ValueError(
            f"The parameter {name!r} has no members or does not exist. {suggest(name, templates)}"
        )
    return names


def behaviours_of(behaviour: Any, names: list[str]) -> dict[str, str | None]:
    """For each parameter, what the user knows of it, or None."""
    given = behaviour if isinstance(behaviour, Mapping) else dict.fromkeys(names, behaviour)
    for name, each in given.items():
        if name not in names:
            raise ValueError(f"behaviour names {name!r}, not a parameter. {suggest(name, names)}")
        if each is not None and not (isinstance(each, str) and each in BEHAVIOURS):
            raise ValueError(f"A behaviour is 'constant' or 'varies', but {name!r} has {each!r}.")
    return {name: given.get(name) for name in names}


def check_passed_on(options: Mapping[str, Any]) -> None:
    """Refuse, before any run, a keyword that `assimilate` lacks."""
    known = inspect.signature(assimilate).parameters.keys() - {"method"}
    for name in options.keys() - known:
        raise TypeError(f"There is no argument {name!r}. {suggest(name, known)}")


def domain_of(fields: Fields, arguments: Mapping[str, Any]) -> Domain:
    keys = "observations", "geometry", "mask", "grid", "derived"
    return Domain(fields, *map(arguments.get, keys))


def plan_of(domain: Domain, method: Method, arguments: Mapping[str, Any]) -> Plan:
    """The given members' grids, land and bounds."""
    interpolated = arguments.get("operator") is None and arguments.get("footprint") is None
    known = domain.fields.names, list(domain.derived)
    kinds = kinds_of(arguments["observations"], *known, interpolated)[1]
    plan = make_plan(domain, method, kinds, interpolated)
    return plan.decided(plan.on_bounds)
