"""What `estimate` chooses, and the method that follows from it."""

from __future__ import annotations

import inspect
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF, Method
from xletkf.analysis.inflation import AdaptiveInflation, Drift, RelaxToPriorSpread
from xletkf.analysis.localization import GaspariCohn
from xletkf.core.errors import suggest
from xletkf.drivers.cycling import assimilate

_ADAPTIVE = AdaptiveInflation(0.16, maximum=4.0)
_RELAXED = (AdaptiveInflation(0.04, maximum=4.0), RelaxToPriorSpread(0.5))


@dataclass(frozen=True)
class Behaviour:
    """The model of one parameter, and its radius."""

    reach: float = 1.0  # its radius over the state's
    step: float = 0.0  # of its drift, over its first spread
    length: float = 0.0  # the scale of its drift
    varies: bool = False  # if not, the drift only keeps its spread alive


@dataclass(frozen=True)
class Choices:
    """The settings of one pass."""

    radius: float = math.inf
    relaxes: bool = False
    spin_up: int = 0
    parameters: Mapping[str, Behaviour] = field(default_factory=dict)

    def changed(self, name: str, **changes: Any) -> Choices:
        behaviour = replace(self.parameters[name], **changes)
        return replace(self, parameters={**self.parameters, name: behaviour})


@dataclass(frozen=True)
class Recipe:
    """Turns choices into a method."""

    templates: dict[str, LETKF]
    placed: frozenset[Hashable]  # the variables that have positions
    first_spreads: dict[str, float | xr.DataArray]  # of the parameters, once a pass has begun

    def radius(self, choices: Choices, name: str) -> float:
        return rounded(choices.radius * choices.parameters.get(name, Behaviour()).reach)

    def drift(self, choices: Choices, name: str) -> Drift:
        behaviour, spread = choices.parameters[name], self.first_spreads.get(name, 0.0)
        ceiling = spread * (2 if behaviour.varies else 1)
        return Drift(rounded(behaviour.step * spread), rounded(behaviour.length), rounded(ceiling))

    def method(self, choices: Choices) -> dict[str, LETKF]:
        method = {}
        for name, template in self.templates.items():
            taper = GaspariCohn(self.radius(choices, name)) if name in self.placed else None
            if name in choices.parameters:
                own: Any = {"inflation": self.drift(choices, name), "start_after": choices.spin_up}
            else:
                own = {"inflation": _RELAXED if choices.relaxes else _ADAPTIVE}
            method[name] = replace(template, localization=taper, **own)
        return method


def rounded(value: Any) -> Any:
    """A number to three digits, so that a printed method is the method. A field as it is."""
    return value if isinstance(value, xr.DataArray) else float(f"{value:.3g}")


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
    return {name: base.get(name, LETKF()) for name in names}


def parameter_names(parameters: str | Sequence[str], templates: Mapping[str, LETKF]) -> list[str]:
    names = [parameters] if isinstance(parameters, str) else list(dict.fromkeys(parameters))
    for name in set(names) - set(templates):
        raise ValueError(
            f"The parameter {name!r} has no members or does not exist. {suggest(name, templates)}"
        )
    return names


def check_passed_on(options: Mapping[str, Any]) -> None:
    """Refuse, before any run, a keyword that `assimilate` lacks."""
    known = inspect.signature(assimilate).parameters.keys() - {"method"}
    for name in options.keys() - known:
        raise TypeError(f"There is no argument {name!r}. {suggest(name, known)}")
