"""Compare and convert units. UDUNITS does the algebra; people's spellings are translated for it."""

from __future__ import annotations

import functools
import math
import re
import unicodedata

import cf_units
import numpy as np
from numpy.typing import ArrayLike

# What observers mean by a word, which is not always what UDUNITS would: C is no coulomb here.
_SPELLINGS = {
    "meter": "m meter metre gpm",
    "gram": "g gram",
    "second": "s sec second",
    "minute": "min minute",
    "hour": "h hr hour",
    "day": "d day",
    "kelvin": "K kelvin degK",
    "celsius": "C celsius centigrade degC",
    "fahrenheit": "F fahrenheit degF",
    "pascal": "Pa pascal",
    "bar": "bar",
    "millibar": "mb",
    "inHg": "inHg",
    "mmHg": "mmHg",
    "newton": "N newton",
    "joule": "J joule",
    "watt": "W watt",
    "liter": "L l liter litre",
    "mole": "mol mole",
    "knot": "kt kn knot",
    "(km/h)": "kph kmh",
    "(m/s)": "mps",
    "(mile/h)": "mph",
    "(ft3/s)": "cfs",
    "foot": "ft foot feet",
    "inch": "in inch inches",
    "mile": "mi mile",
    "nautical_mile": "nmi",
    "arc_degree": "deg degree degT ° degree_true degrees_true",
    "radian": "rad radian",
    "percent": "% percent pct",
    "(1e-3)": "psu",
    "ppm": "ppm ppmv",
    "ppb": "ppb ppbv",
    "(1)": "dimensionless unitless nondimensional fraction none",
}
_EXACT = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_FOLDED = {word.lower(): unit for word, unit in _EXACT.items()}
_PREFIXES = {
    **{name: name for name in ("nano", "micro", "milli", "centi", "deci", "hecto", "kilo", "mega")},
    **{"n": "nano", "u": "micro", "\N{GREEK SMALL LETTER MU}": "micro", "m": "milli"},
    **{"c": "centi", "d": "deci", "h": "hecto", "k": "kilo", "M": "mega", "G": "giga"},
}
_TEMPERATURE = re.compile(
    r"(?:°|deg(?:ree)?s?)[\s_.]*(c|f|k)(?:elsius|entigrade|ahrenheit|elvin)?\b", re.I
)
_BEARING = re.compile(r"(?:°|deg(?:ree)?s?)[\s_.]*(?:(n)(?:orth)?|(e)(?:ast)?)?", re.I)
_WORD = re.compile(r"(?<![\d.])[^\W\d]+|(?![eE][-+]?\d)[^\W\d]+|[%°]")
_PRODUCT = re.compile(r"(?:[\s/*.·()]|[^\W\d]|[%°]|\^?[-+]?\d){1,100}")
# Ratios that UDUNITS takes for plain numbers, though no factor leads from one to another.
_RATIOS = {
    "angle": "arc_degree|radian",
    "salinity": r"^\(?(1e-0*3|1\.e-0*3|0\.001|ppt)\)?$",
    "amount": "ppm|ppb|mole",
    "mass": "gram",
    "volume": "meter|liter",
}


def same_units(a: str, b: str) -> bool:
    """Whether two spellings name one unit, so that numbers in them can be compared as they are.

    Examples:
        >>> same_units("m/s", "m s**-1"), same_units("hectoPascal", "mbar")
        (True, True)
        >>> same_units("K", "Celsius"), same_units("hPa", "Pa")
        (False, False)
    """
    a, b = _tidy(a), _tidy(b)
    if a == b:
        return True
    bearings = _BEARING.fullmatch(a), _BEARING.fullmatch(b)
    if bearings[0] and bearings[1]:  # Plain degrees go with north and with east.
        return len({each.lastindex for each in bearings if each} - {None}) < 2
    if _parsed(a) is None or _parsed(b) is None:
        return a.casefold() == b.casefold()
    line = _line(a, b)
    return line is not None and math.isclose(line[0], 1, rel_tol=1e-9) and abs(line[1]) < 1e-9


def convert(values: ArrayLike, old: str, new: str, *, difference: bool = False) -> np.ndarray:
    """Values in other units. A `difference`, such as an error, is scaled but not shifted.

    Examples:
        >>> convert([0, 10], "°C", "K"), convert([9], "degF", "K", difference=True)
        (array([273.15, 283.15]), array([5.]))
    """
    numbers = np.asarray(values, dtype=np.float64)
    if same_units(old, new):
        return numbers
    line = _line(_tidy(old), _tidy(new))
    if line is None or not _are_alike(_tidy(old), _tidy(new)):
        raise ValueError(
            f"{old!r} cannot be converted to {new!r}. If a label is wrong, correct it; otherwise "
            "convert the values yourself."
        )
    return numbers * line[0] + (0 if difference else line[1])


def convertible(old: str, new: str) -> bool:
    """Whether `convert` leads from one to the other."""
    try:
        convert(0, old, new)
    except ValueError:
        return False
    return True


def is_unit(text: str) -> bool:
    """Whether the text is made of everyday units alone. UDUNITS would take `t` and `u` too."""
    text = _tidy(text)
    if _BEARING.fullmatch(text):
        return True
    return all(map(_everyday, _WORD.findall(text))) and _parsed(text) is not None


def _tidy(text: str) -> str:
    text = str(text).replace("\N{MASCULINE ORDINAL INDICATOR}", "°")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    text = _TEMPERATURE.sub(lambda match: "deg" + match[1].upper(), text)
    text = re.sub(r"[\s_]+per[\s_]+|\s*/\s*", "/", text.replace("**", "^"), flags=re.I)
    text = re.sub(r"\^[({]([-+]?\d+)[)}]", r"^\1", text)
    text = re.sub(r"(?i)\bcubic[\s_]([a-z]+)", r"\g<1>3", text)
    text = re.sub(r"(?i)\bsquare[\s_]([a-z]+)", r"\g<1>2", text)
    text = re.sub(r"^ms(?=\^?-[12]$)", "m s", text)  # Nobody reports wind per millisecond.
    return "1" if text in ("-", "0-1", "(0 - 1)") else text


def _everyday(word: str) -> str | None:
    """Letter case decides first (mPa, MPa); then it is ignored (HPA), and so is a plural."""
    lower = word.lower()
    singular = lower.removesuffix("s") if len(lower) > 2 else lower
    for spelling, table in ((word, _EXACT), (lower, _FOLDED), (singular, _FOLDED)):
        if spelling in table:
            return table[spelling]
        for prefix, name in _PREFIXES.items():
            unit = table.get(spelling[len(prefix) :], "") if spelling.startswith(prefix) else ""
            if unit.isalpha() and unit not in ("celsius", "fahrenheit"):
                return name + unit
    return None


def _unit(text: str) -> cf_units.Unit | None:
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() and not unit.is_time_reference() else None


@functools.lru_cache(maxsize=1024)
def _parsed(text: str) -> tuple[cf_units.Unit, str, frozenset[str]] | None:
    """The unit, its spelling for UDUNITS, and the words in it that nobody knows, such as cells."""
    if _BEARING.fullmatch(text):
        text = "degree"
    if not _PRODUCT.fullmatch(text):
        return None
    unknown = set()

    def translate(match: re.Match[str]) -> str:
        if known := _everyday(match[0]) or (_unit(match[0]) and match[0]):
            return known
        unknown.add(match[0].lower())
        return "candela"  # A dimension that observations lack keeps count of its powers.

    spelling = _WORD.sub(translate, text)
    unit = _unit(spelling)
    return None if unit is None else (unit, spelling, frozenset(unknown))


def _line(old: str, new: str) -> tuple[float, float] | None:
    """The factor and the offset that lead from one unit to the other, if any do."""
    first, second = _parsed(old), _parsed(new)
    if first is None or second is None or first[2] != second[2] or len(first[2]) > 1:
        return None
    with cf_units.suppress_errors():
        if not first[0].is_convertible(second[0]):
            return None
        offset, half, whole = first[0].convert(np.array([0, 2.0**19, 2.0**20]), second[0]).tolist()
    # UDUNITS also converts to a reciprocal and to a logarithm.
    straight = math.isfinite(offset + whole) and math.isclose(offset + whole, 2 * half)
    return ((whole - offset) / 2**20, offset) if straight and whole > offset else None


def _are_alike(old: str, new: str) -> bool:
    """Whether two plain ratios are of the same things. Salinity is 35 both in psu and in 1."""
    kinds = set()
    for unit, spelling, _ in filter(None, map(_parsed, (old, new))):
        if unit.is_dimensionless():
            kinds.add(next((k for k, words in _RATIOS.items() if re.search(words, spelling)), ""))
    return len(kinds) < 2 or ("" in kinds and not kinds & {"angle", "salinity"})
