"""The vertical coordinates that a file describes by a formula: CF's, or a known model's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.core.expressions import Formula, Lookup, parse
from xletkf.core.geometry import conventions
from xletkf.core.labels import declared
from xletkf.core.units import convert, convertible

Terms = Mapping[str, Any]  # in Pa and m; one that is omitted is zero


class VerticalFormula(NamedTuple):
    """A vertical coordinate, and in the same units the surfaces at which its columns end."""

    kind: str
    formula: Formula
    units: str | None
    surfaces: tuple[Formula, ...] = ()


def _ocean_s(t: Terms) -> Any:
    s, a, b = t["s"], np.maximum(abs(t["a"]), 1e-8), t["b"]  # without stretching, C tends to s
    surface, bottom = np.sinh(a * s) / np.sinh(a), np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2))
    stretched = (1 - b) * surface + b * (bottom - 0.5)
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretched


def _ocean_s_g1(t: Terms) -> Any:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return at_rest + t["eta"] * (1 + at_rest / t["depth"])


def _ocean_s_g2(t: Terms) -> Any:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * share


def _ocean_sigma_z(t: Terms) -> Any:
    """Since CF 1.9 each layer lacks one of its two terms. Before, the first `nsigma` followed."""
    if t["sigma"].isnull().any():
        follows = t["sigma"].notnull()
    else:
        follows = t["zlev"].isnull() if t["zlev"].isnull().any() else t["k"] <= t["nsigma"]
    following = t["eta"] + t["sigma"] * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    return xr.where(follows, following, t["zlev"])


def _ocean_double_sigma(t: Terms) -> Any:
    sigma, depth, gap = t["sigma"], t["depth"], t["z1"] - t["z2"]
    slope = 2 * t["a"] / xr.where(gap == 0, 1, gap)
    between = (t["z1"] + t["z2"]) / 2 + gap / 2 * np.tanh(slope * (depth - t["href"]))
    return xr.where(t["k"] <= t["k_c"], sigma * between, between + (sigma - 1) * (depth - between))


class _Parametric(NamedTuple):
    """An entry of CF's Appendix D."""

    kind: str
    measured: str  # the terms that are pressures or lengths
    plain: str
    level: Callable[[Terms], Any]
    ground: str = ""  # the terms that add up to the surface


_APPENDIX_D = {
    "atmosphere_ln_pressure_coordinate": _Parametric(
        "pressure", "p0", "lev", lambda t: t["p0"] * np.exp(-t["lev"])
    ),
    "atmosphere_sigma_coordinate": _Parametric(
        "pressure",
        "ps ptop",
        "sigma",
        lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]),
        "ps",
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": _Parametric(
        "pressure", "ap ps p0", "a b", lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"], "ps"
    ),
    "atmosphere_hybrid_sigma_ln_pressure_coordinate": _Parametric(
        "pressure",
        "ps p0",
        "eta b",
        lambda t: t["p0"] * t["eta"] * (t["ps"] / t["p0"]) ** t["b"],
        "ps",
    ),
    "atmosphere_hybrid_height_coordinate": _Parametric(
        "height", "a orog", "b", lambda t: t["a"] + t["b"] * t["orog"], "orog"
    ),
    "atmosphere_sleve_coordinate": _Parametric(
        "height",
        "ztop zsurf1 zsurf2",
        "a b1 b2",
        lambda t: t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"],
        "zsurf1 zsurf2",
    ),
    "ocean_sigma_coordinate": _Parametric(
        "sea", "eta depth", "sigma", lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"])
    ),
    "ocean_s_coordinate": _Parametric("sea", "eta depth depth_c", "s a b", _ocean_s),
    "ocean_s_coordinate_g1": _Parametric("sea", "eta depth depth_c", "s c", _ocean_s_g1),
    "ocean_s_coordinate_g2": _Parametric("sea", "eta depth depth_c", "s c", _ocean_s_g2),
    "ocean_sigma_z_coordinate": _Parametric(
        "sea", "eta depth depth_c zlev", "sigma nsigma", _ocean_sigma_z
    ),
    "ocean_double_sigma_coordinate": _Parametric(
        "sea", "depth z1 z2 a href", "sigma k_c", _ocean_double_sigma
    ),
}


def recipes(variables: Lookup) -> Iterator[VerticalFormula]:
    """Those that the variables' attributes declare, and then those that their names suggest."""
    bounds = {declared(each, "bounds") for each in variables.values()}
    for name, each in variables.items():
        standard_name = str(each.attrs.get("standard_name")).strip()
        standard_name = conventions.LEVEL_ALIASES.get(standard_name, standard_name)
        terms = declared(each, "formula_terms")
        # FVCOM's sigma differs from node to node.
        is_level = each.ndim == 1 or (each.ndim == 2 and each.shape[1] > 2 and name not in bounds)
        if terms and is_level and standard_name in _APPENDIX_D:
            yield from _declared(f"the formula_terms of {name}", standard_name, terms, each)
    for text, standard_name, terms in conventions.IMPLIED_TERMS:
        if all(name in variables for name in terms.split()[1::2]):
            yield from _declared(text, standard_name, terms, None)
    for row in conventions.LEVEL_ROWS:
        units, inputs = "Pa" if row.kind == "pressure" else "m", parse(row.expression).inputs
        if all(name in variables for name in inputs):
            known = {name: _converted(name, units) for name in inputs}
            formula = parse(row.expression, known)
            if row.sea is None:
                yield VerticalFormula(row.kind, formula, units)
            else:
                yield from _in_the_sea(formula, known[row.sea[0]], known[row.sea[1]])


def _converted(name: Any, units: str) -> Formula:
    """A variable in these units. If its own are none, or make no sense, it is in them already."""

    def evaluate(variables: Lookup) -> xr.Variable:
        own, values = str(variables[name].attrs.get("units")), variables[name].to_base_variable()
        scale = float(convert(1.0, own, units)) if convertible(own, units) else 1.0
        values = values.astype(float, copy=False)
        return values if scale == 1 else values * scale

    return Formula(str(name), (name,), evaluate)


def _in_the_sea(
    z: Formula, surface: Formula, floor: Formula, depth: str = "surface - z"
) -> Iterator[VerticalFormula]:
    known, text = (
        {"z": z, "surface": surface, "floor": floor},
        f"s-levels from {', '.join(z.inputs)}",
    )
    for kind, *parts in (
        ("height", "z", "surface", "-floor"),
        ("depth", depth, "0", "surface + floor"),
    ):
        level, *ends = (parse(each, known) for each in parts)
        yield VerticalFormula(kind, Formula(text, level.inputs, level.evaluate), "m", tuple(ends))


def _declared(
    text: str, standard_name: str, listed: str, level: xr.Variable | None
) -> Iterator[VerticalFormula]:
    entry, words = _APPENDIX_D[standard_name], listed.replace(":", " ").split()
    sources = {term.lower(): name for term, name in zip(words[::2], words[1::2], strict=False)}
    units = "Pa" if entry.kind == "pressure" else "m"
    terms = {
        term: _converted(name, units if term in entry.measured.split() else "1")
        for term, name in sources.items()
    }

    def evaluate(variables: Lookup) -> xr.Variable:
        # A misspelt term must not pass for an omitted one.
        if unknown := sources.keys() - {*entry.measured.split(), *entry.plain.split()}:
            raise ValueError(
                f"In {text}, {min(unknown)!r} is no term of {standard_name}, which has "
                f"{entry.measured} {entry.plain}. Correct it, or give the levels with derived=."
            )
        values: dict[str, Any] = defaultdict(lambda: xr.Variable((), 0.0))
        values |= {term: _along(each.evaluate(variables), level) for term, each in terms.items()}
        if level is not None:
            values["k"] = xr.Variable(level.dims[0], np.arange(level.shape[0]) + 1)
        if entry.kind == "pressure":
            _settle_pressures(values, {t: variables[name] for t, name in sources.items()}, sources)
        with np.errstate(all="ignore"):
            return entry.level(values)

    formula = Formula(text, tuple(dict.fromkeys(sources.values())), evaluate)
    if entry.kind == "sea":
        surface, floor = (terms.get(term) or parse("0") for term in ("eta", "depth"))
        # CF calls the double sigma's result a height, though it grows downward to the sea floor.
        depth = "abs(z)" if entry.level is _ocean_double_sigma else "surface - z"
        yield from _in_the_sea(formula, surface, floor, depth)
    else:
        ground = " + ".join(term for term in entry.ground.split() if term in terms)
        yield VerticalFormula(entry.kind, formula, units, (parse(ground, terms),) if ground else ())


def _along(term: xr.Variable, level: xr.Variable | None) -> xr.Variable:
    """CDO gives the coefficients a dimension of their own, called nhym."""
    if level is not None and term.shape == level.shape and str(term.dims[0]).startswith("nhy"):
        return xr.Variable(level.dims, term.data)
    return term


def _settle_pressures(values: dict[str, Any], stored: Lookup, sources: Mapping[str, str]) -> None:
    """The units say whether a coefficient is `a` or `ap`, whatever the file calls it."""
    units = {term: str(each.attrs.get("units") or "") for term, each in stored.items()}
    if convertible(units.get("a", ""), "Pa"):
        values["ap"] = values.pop("a") * float(convert(1.0, units["a"], "Pa"))
    elif "p0" in stored and units.get("ap") and convertible(units["ap"], "1"):
        values["a"] = values.pop("ap")
    for term in ("p0", "ps", "ptop"):
        if units.get(term) and not convertible(units[term], "Pa"):
            raise ValueError(
                f"{sources[term]!r} is the pressure {term} of the levels, but its units are "
                f"{units[term]!r}. Correct them, or give the levels with derived=."
            )
