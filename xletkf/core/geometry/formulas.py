"""The vertical coordinates that a file describes by a formula: CF's, or a known model's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

from xletkf.core.expressions import Formula, Lookup, parse
from xletkf.core.geometry.conventions import LEVEL_ROWS
from xletkf.core.labels import declared
from xletkf.core.units import convert

# cf-xarray names its result after these, and fails on a file that leaves them out.
_TERM_NAMES = {
    "eta": "sea_surface_height_above_geoid",
    "depth": "sea_floor_depth_below_geoid",
    "zlev": "altitude",
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}
_PRESSURE_TERMS = ("p0", "ps", "ap", "ptop")


class VerticalFormula(NamedTuple):
    """A vertical coordinate, and the surfaces at which its columns end."""

    kind: str
    formula: Formula
    units: str | None
    surfaces: tuple[Formula, ...] = ()


def recipes(variables: Lookup) -> Iterator[VerticalFormula]:
    """Those that the variables' attributes declare, and then those that their names suggest."""
    for name, each in variables.items():
        words = declared(each, "formula_terms").replace(":", " ").split()
        if words and each.ndim == 1:
            yield from _declared(name, each, dict(zip(words[::2], words[1::2], strict=False)))
    for row in LEVEL_ROWS:
        formula = parse(row.expression)
        if all(name in variables for name in formula.inputs):
            yield from _recipes(row.kind, formula, row.sea)


def _recipes(kind: str, formula: Formula, sea: tuple[str, str] | None) -> Iterator[VerticalFormula]:
    if sea is None:
        yield VerticalFormula(kind, formula, "Pa" if kind == "pressure" else "m")
        return
    known = {"z": formula, "surface": Formula.stored(sea[0]), "floor": Formula.stored(sea[1])}
    text = f"s-levels from {', '.join(formula.inputs)}"
    for kind, *parts in (
        ("height", "z", "surface", "-floor"),
        ("depth", "surface - z", "0", "surface + floor"),
    ):
        level, *ends = (parse(each, known) for each in parts)
        yield VerticalFormula(kind, Formula(text, level.inputs, level.evaluate), "m", tuple(ends))


def _declared(name: Any, level: xr.Variable, terms: dict[str, str]) -> Iterator[VerticalFormula]:
    from cf_xarray.parametric import TRANSFORM_FROM_STDNAME

    standard_name = str(level.attrs.get("standard_name"))
    if standard_name not in TRANSFORM_FROM_STDNAME:
        return
    terms = {term.lower(): source for term, source in terms.items()}

    def evaluate(variables: Lookup) -> xr.Variable:
        arrays = {term: _term(term, variables[source]) for term, source in terms.items()}
        try:
            return TRANSFORM_FROM_STDNAME[standard_name].from_terms(arrays).decode().variable
        except KeyError as error:
            raise ValueError(f"The formula_terms of {name!r} are not whole: {error}") from None

    formula = Formula(f"the formula_terms of {name}", tuple(terms.values()), evaluate)
    sea = (terms["eta"], terms["depth"]) if {"eta", "depth"} <= terms.keys() else None
    for each in _recipes("pressure" if terms.keys() & _PRESSURE_TERMS else "height", formula, sea):
        ground = [Formula.stored(terms[term]) for term in ("ps", "orog") if term in terms]
        yield each._replace(surfaces=each.surfaces or tuple(ground))


def _term(term: str, variable: xr.Variable) -> xr.DataArray:
    units = variable.attrs.get("units")
    scale = float(convert(1.0, str(units), "Pa")) if units and term in _PRESSURE_TERMS else 1.0
    values = variable.to_base_variable().astype(float) * scale
    attrs = {"standard_name": _TERM_NAMES.get(term, term)}
    return xr.DataArray(values.data, dims=values.dims, attrs=attrs)
