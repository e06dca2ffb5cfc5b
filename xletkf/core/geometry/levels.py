"""The pressure, height or depth of a variable's levels."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.expressions import Formula, Lookup, parse, require_inputs
from xletkf.core.geometry import conventions
from xletkf.core.geometry.formulas import VerticalFormula, recipes
from xletkf.core.geometry.metadata import Metadata
from xletkf.core.geometry.staggering import onto, pair_dims
from xletkf.core.labels import match_name
from xletkf.core.times import time_dims
from xletkf.core.units import convert, convertible, same_units

SI_UNITS = {"pressure": "Pa", "height": "m", "depth": "m"}
_OPPOSITE = {"height": "depth", "depth": "height"}


def measures(units: Any, kind: str) -> bool:
    """Whether these are units of that kind of vertical position."""
    return bool(units) and convertible(str(units), SI_UNITS[kind])


def kind_of_level(name: Hashable, variable: xr.Variable | None = None) -> str | None:
    """Whether a variable is a "pressure", a "height" or a "depth"; by attributes, then by name.

    A depth that is nowhere positive is a height, whatever it says of itself.
    """
    kind = _declared_kind(name, variable)
    if variable is None or variable.ndim != 1 or variable.dtype.kind not in "iuf":
        return kind
    named = _declared_kind(name, xr.Variable((), 0, _without_sign(variable.attrs)))
    if "depth" not in (kind, named) or kind is None:
        return kind
    above, below = (variable.values > 0).any(), (variable.values < 0).any()
    return kind if above == below else "depth" if above else "height"


def _without_sign(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: each for key, each in attrs.items() if key != "positive"}


def contradicts_positive(name: Hashable, variable: xr.Variable) -> bool:
    """Whether the signs of a coordinate's values overrule its attribute `positive`."""
    declared = _declared_kind(name, variable)
    return "positive" in variable.attrs and kind_of_level(name, variable) != declared


def _declared_kind(name: Hashable, variable: xr.Variable | None) -> str | None:
    attrs = {} if variable is None else variable.attrs
    if "formula_terms" in attrs or (variable is not None and "formula_terms" in variable.encoding):
        return None
    for kind, pattern in conventions.LEVEL_STANDARD_NAMES.items():
        if pattern.fullmatch(str(attrs.get("standard_name"))):
            return _pointing(kind, attrs)
    named = (k for k, own in conventions.LEVEL_NAMES.items() if own.fullmatch(str(name)))
    if by_name := next(named, None):
        return _pointing(by_name, attrs)
    if variable is None or variable.ndim != 1:
        return None
    if measures(attrs.get("units"), "pressure") and (name in variable.dims or "positive" in attrs):
        return "pressure"
    units = attrs.get("units", "m" if attrs.get("positive") == "down" and len(attrs) == 1 else None)
    return _pointing("height", attrs) if "positive" in attrs and measures(units, "height") else None


def _pointing(kind: str, attrs: Mapping[Any, Any]) -> str:
    way = {"up": "height", "down": "depth"}.get(str(attrs.get("positive")).lower(), kind)
    return kind if kind == "pressure" else way


def _turns_back(levels: np.ndarray) -> np.ndarray:
    """Which columns of `[level, ...]` both rise and fall. Missing levels and thin ones may be."""
    steps = np.diff(levels, axis=0)
    least = 1e-4 * np.fmax.reduce(np.abs(steps), axis=0, initial=0)
    return (steps > least).any(axis=0) & (steps < -least).any(axis=0)


def faults_of_levels(levels: np.ndarray, limits: tuple[float, float]) -> list[tuple[str, int]]:
    """What is wrong with most columns of `[level, column]`, if anything, and with how many."""
    found = {
        "that are not monotonic. Do their terms have the right units, and the right names?": (
            _turns_back(levels)
        ),
        f"that reach beyond {limits[0]:g} to {limits[1]:g}, as none on Earth do. Are their "
        "units and their sign right?": ((levels < limits[0]) | (levels > limits[1])).any(axis=0),
    }
    return [(finding, int(wrong.sum())) for finding, wrong in found.items() if wrong.mean() > 0.5][
        :1
    ]


def earthly_range(levels: Levels) -> tuple[float, float]:
    """Far beyond these, in their own units, the levels of air, sea and soil cannot lie."""
    if not levels.kind or not measures(levels.units, levels.kind):
        return -np.inf, np.inf
    units, computed = str(levels.units), len(levels.field.formula.inputs) > 1
    if levels.kind == "pressure":
        in_air = same_units(units, "hPa") or (computed and bool(levels.surfaces))
        limits = (-1.0, 1.5e5) if in_air else (-np.inf, np.inf)
    elif convert(1.0, units, "m") > 1:  # The solid Earth and the ionosphere are measured in km.
        limits = (-np.inf, np.inf)
    else:
        limits = (-1.2e4, 2e6) if levels.kind == "height" else (-9e3, 1.2e4)
        if levels.kind == "depth" and len(levels.surfaces) == 2:  # below a moving sea surface
            limits = (-1.0, 1.2e4)
    low, high = convert(limits, SI_UNITS[levels.kind], units)
    return float(low), float(high)


@dataclass(frozen=True, eq=False)
class Field:
    """A formula's values on the points of one variable."""

    formula: Formula
    constants: Lookup  # the inputs that are not the ensemble's
    pairs: dict[Hashable, Hashable]
    sizes: dict[Hashable, int]
    scale: float = 1.0

    def __call__(self, ensemble: xr.Dataset) -> xr.Variable:
        variables: Any = ChainMap(ensemble.variables, self.constants)  # type: ignore[arg-type]
        values = onto(self.formula.evaluate(variables), self.pairs, self.sizes)
        return values if self.scale == 1 else values * self.scale


@dataclass(frozen=True, eq=False)
class Levels:
    """A variable's vertical coordinate along `dim`, which may differ between members."""

    kind: str | None
    dim: Hashable
    units: str | None
    field: Field
    surfaces: tuple[Field, ...]
    varies_along: set[Hashable]

    @classmethod
    def fixed(cls, nodes: xr.Variable, text: str) -> Levels:
        """Levels that are the same everywhere."""
        field = Field(Formula(text, (), lambda _: nodes), {}, {}, dict(nodes.sizes))
        return cls(None, nodes.dims[0], None, field, (), set(nodes.dims))


def field_on(
    metadata: Metadata, name: Hashable, formula: Formula, horizontal: Collection[Hashable] = ()
) -> tuple[Field, set[Hashable]] | None:
    """A formula on a variable's points, with the dimensions that it has there; None if unfit."""
    variables, sizes = metadata.beside(name), dict(metadata.variables[name].sizes)
    require_inputs(formula, variables)
    key = ("shape", formula.text, formula.inputs, *sizes)
    if key not in metadata.cache:
        metadata.cache[key] = dict(formula.evaluate(variables).sizes)
    pairs = pair_dims(metadata.cache[key], sizes, horizontal)
    if pairs is None:
        return None
    constants = {n: variables[n] for n in formula.inputs if n not in metadata.dataset.variables}
    dims = {pairs.get(dim, dim) for dim in metadata.cache[key]}
    return Field(formula, constants, pairs, sizes), dims & sizes.keys()


def find_levels(
    metadata: Metadata,
    name: Hashable,
    label: Hashable,
    derived: Mapping[str, Formula],
    horizontal: Collection[Hashable],
) -> Levels | None:
    """What a variable has for the vertical position called `label`, or None."""
    others = [d for d, n in metadata.sizes_of(name).items() if d not in horizontal]
    timed = time_dims(metadata.dataset)  # Levels may move, but they do not lie along time.
    for candidates in _candidates(metadata.beside(name), name, label, derived) if others else ():
        fitting: list[tuple[Any, ...]] = []
        for recipe in candidates:
            field, dims = field_on(metadata, name, recipe.formula, horizontal) or (None, set())
            along = [dim for dim in others if dim in dims and dim not in timed]
            along = [dim for dim in along if metadata.sizes_of(name)[dim] > 1] or along
            if field is not None and len(along) == 1:
                fitting.append((len(field.pairs), len(fitting), recipe, field, along[0], dims))
        if fitting:
            *_, recipe, field, dim, dims = min(fitting)
            surfaces = _surfaces(metadata, name, recipe, derived, horizontal, dim)
            return Levels(recipe.kind or None, dim, recipe.units, field, tuple(surfaces), dims)
    return None


def inputs_of_levels(variables: Lookup, labels: Collection[Hashable]) -> set[Any]:
    """The variables that `find_levels` may read."""
    found = [
        r for label in labels for each in _candidates(variables, None, label, {}) for r in each
    ]
    formulas = [f for r in found for f in (r.formula, *(r.surfaces or _ground(variables, r.kind)))]
    return {name for formula in formulas for name in formula.inputs}


def _candidates(
    variables: Lookup, name: Hashable, label: Hashable, derived: Mapping[str, Formula]
) -> Iterator[list[VerticalFormula]]:
    """The ways to a vertical position, in groups, the most explicit first."""
    kind = kind_of_level(label)
    yield [
        VerticalFormula(kind or "", formula, _units_of(formula, variables, kind))
        for key, formula in derived.items()
        if match_name(label, [key]) or (kind and kind_of_level(key) == kind)
    ]
    stored = {k: v for k, v in variables.items() if v.dtype.kind in "iuf" and k not in derived}
    same = match_name(label, stored)
    if same not in (None, name) and not _is_index(stored[same]):
        own = kind_of_level(same, stored[same])
        yield [_stored(own or "", same, stored[same])] if own == kind or not kind else []
    if kind:
        yield [each for each in recipes(variables) if each.kind == kind]
        kinds = {key: kind_of_level(key, each) for key, each in stored.items() if key != name}
        for wanted in (kind, _OPPOSITE.get(kind, "")):
            keys = [key for key in kinds if kinds[key] == wanted and not _is_index(stored[key])]
            # A variable's own axis comes before a field that merely has the right standard name.
            keys.sort(key=lambda key: key not in stored[key].dims)
            yield [_stored(kind, key, stored[key], flipped=wanted != kind) for key in keys]


def _is_index(variable: xr.Variable) -> bool:
    """ICON calls its level numbers `height`."""
    return variable.attrs.get("long_name") == "generalized_height"


def _stored(kind: str, key: Any, variable: xr.Variable, flipped: bool = False) -> VerticalFormula:
    formula = Formula.stored(key)
    if flipped:
        formula = Formula(f"-{key}", (key,), parse("-z", {"z": formula}).evaluate)
    return VerticalFormula(kind, formula, variable.attrs.get("units") or None)


def _units_of(formula: Formula, variables: Lookup, kind: str | None) -> str | None:
    """An expression has the units that its inputs agree on, and else SI units."""
    if kind is None:
        return None
    require_inputs(formula, variables)
    units = {variables[name].attrs.get("units") for name in formula.inputs}
    common = units.pop() if len(units) == 1 else None
    return common if measures(common, kind) else SI_UNITS[kind]


def _ground(variables: Lookup, kind: str) -> list[Formula]:
    if kind == "depth":
        return [parse("0")]
    names = conventions.SURFACE_NAMES.get(kind, ())
    found = [k for k, v in variables.items() if k in names or v.attrs.get("standard_name") in names]
    return [Formula.stored(key) for key in found[:1]]


def _surfaces(
    metadata: Metadata,
    name: Hashable,
    recipe: VerticalFormula,
    derived: Mapping[str, Formula],
    horizontal: Collection[Hashable],
    dim: Hashable,
) -> Iterator[Field]:
    variables = metadata.beside(name)
    given = [
        derived[key] for key in conventions.SURFACE_NAMES.get(recipe.kind, ()) if key in derived
    ]
    for formula in given[:1] or recipe.surfaces or _ground(variables, recipe.kind):
        field, dims = field_on(metadata, name, formula, horizontal) or (None, set())
        if field is not None and dim not in dims:
            own = formula.inputs and formula not in recipe.surfaces
            units = _units_of(formula, variables, recipe.kind) if own else None
            known = units and measures(recipe.units, recipe.kind)
            scale = float(convert(1.0, str(units), str(recipe.units))) if known else 1.0
            yield Field(formula, field.constants, field.pairs, field.sizes, scale)
