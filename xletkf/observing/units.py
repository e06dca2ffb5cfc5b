"""Tell whether two spellings are one unit. Nothing is ever converted."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter

# A unit is a scale and the powers of its base units. Celsius and Fahrenheit are bases of their
# own, since an offset parts them from kelvin.
Unit = tuple[float, dict[str, int]]

_PASCAL = {"kg": 1, "m": -1, "s": -2}
_SPELLINGS: dict[str, Unit] = {
    "m meter metre gpm": (1.0, {"m": 1}),
    "g gram": (1e-3, {"kg": 1}),
    "s sec second": (1.0, {"s": 1}),
    "min minute": (60.0, {"s": 1}),
    "h hr hour": (3600.0, {"s": 1}),
    "d day": (86400.0, {"s": 1}),
    "K kelvin degK": (1.0, {"K": 1}),
    "C celsius centigrade degC": (1.0, {"celsius": 1}),
    "F fahrenheit degF": (1.0, {"fahrenheit": 1}),
    "Pa pascal": (1.0, _PASCAL),
    "bar": (1e5, _PASCAL),
    "mb": (100.0, _PASCAL),
    "N newton": (1.0, {"kg": 1, "m": 1, "s": -2}),
    "J joule": (1.0, {"kg": 1, "m": 2, "s": -2}),
    "W watt": (1.0, {"kg": 1, "m": 2, "s": -3}),
    "L l liter litre": (1e-3, {"m": 3}),
    "mol mole": (1.0, {"mol": 1}),
    "kt kn knot": (1852 / 3600, {"m": 1, "s": -1}),
    "kph kmh": (1 / 3.6, {"m": 1, "s": -1}),
    "mps": (1.0, {"m": 1, "s": -1}),
    "ft foot feet": (0.3048, {"m": 1}),
    "in inch inches": (0.0254, {"m": 1}),
    "deg degree": (1.0, {"degree": 1}),
    "rad radian": (180 / math.pi, {"degree": 1}),
    "% percent pct": (0.01, {}),
    "psu": (1e-3, {}),
    "ppm ppmv": (1e-6, {}),
    "ppb ppbv": (1e-9, {}),
    "dimensionless unitless nondimensional fraction none": (1.0, {}),
}
_EXACT = {name: unit for names, unit in _SPELLINGS.items() for name in names.split()}
_FOLDED = {name.lower(): unit for name, unit in _EXACT.items()}
_PREFIXES = {
    **{"nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 0.01, "deci": 0.1},
    **{"hecto": 100.0, "kilo": 1e3, "mega": 1e6},
    **{"n": 1e-9, "u": 1e-6, "\N{GREEK SMALL LETTER MU}": 1e-6, "m": 1e-3, "c": 0.01, "d": 0.1},
    **{"h": 100.0, "k": 1e3, "M": 1e6, "G": 1e9},
}
_TEMPERATURE = re.compile(
    r"(?:°|deg(?:ree)?s?)[\s_.]*(c|f|k)(?:elsius|entigrade|ahrenheit|elvin)?\b", re.I
)
_BEARING = re.compile(r"(?:°|deg(?:ree)?s?)[\s_.]*(?:(n)(?:orth)?|(e)(?:ast)?)?", re.I)
_FACTOR = re.compile(
    r"\s*(/)?\s*(?:(\d*\.?\d+(?:[eE][-+]?\d+)?)|([^\W\d]+|%))(?:\^?([-+]?\d{1,2}))?\s*[.*·]?"
)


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
    first, second = _parse(a), _parse(b)
    if first is None or second is None:
        return a.casefold() == b.casefold()
    return first[1] == second[1] and math.isclose(first[0], second[0], rel_tol=1e-9)


def is_unit(text: str) -> bool:
    """Whether the text is made of known units alone."""
    text = _tidy(text)
    unit = _parse(text)
    if _BEARING.fullmatch(text):
        return True
    return unit is not None and not any(base.startswith("?") for base in unit[1])


def _tidy(text: str) -> str:
    text = str(text).replace("\N{MASCULINE ORDINAL INDICATOR}", "°")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    text = _TEMPERATURE.sub(lambda match: "deg" + match[1].upper(), text)
    text = re.sub(r"[\s_]+per[\s_]+", "/", text.replace("**", "^"), flags=re.I)
    text = re.sub(r"\^[({]([-+]?\d+)[)}]", r"^\1", text)
    text = re.sub(r"^ms(?=\^?-[12]$)", "m s", text)  # Nobody reports wind per millisecond.
    return "1" if text in ("-", "0-1", "(0 - 1)") else text


def _parse(text: str) -> Unit | None:
    """The unit that a product of powers stands for, or None for any other text."""
    scale, position = 1.0, 0
    powers: Counter[str] = Counter()
    while position < len(text):
        match = _FACTOR.match(text, position)
        if match is None or (match[2] and not 1e-15 < float(match[2]) < 1e15):
            return None
        divided, number, name, exponent = match.groups()
        power = int(exponent or 1) * (-1 if divided else 1)
        factor, bases = (float(number), {}) if number else _look_up(name)
        if abs(power * math.log10(factor)) > 100:
            return None
        scale *= factor**power
        for base, count in bases.items():
            powers[base] += count * power
        position = match.end()
    return (scale, {base: count for base, count in powers.items() if count}) if text else None


def _look_up(name: str) -> Unit:
    """Letter case decides first (mPa, MPa); then it is ignored (HPA), and so is a plural."""
    lower = name.lower()
    singular = lower.removesuffix("s") if len(lower) > 2 else lower
    for spelling, table in ((name, _EXACT), (lower, _FOLDED), (singular, _FOLDED)):
        if spelling in table:
            return table[spelling]
        for prefix, factor in _PREFIXES.items():
            if spelling.startswith(prefix) and spelling[len(prefix) :] in table:
                scale, bases = table[spelling[len(prefix) :]]
                return factor * scale, bases
    return 1.0, {f"?{lower}": 1}
