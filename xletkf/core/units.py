"""Compare and convert units, as the field writes them.

The grammar and the definitions are those of UDUNITS, but a word means what observers mean by it:
C is no coulomb here, and Sv no sievert. Where a spelling has several readings, as kg/m2 s has, the
one counts that measures the same as the units it is compared with.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_BASE = ("m", "g", "s", "K", "mol", "A")
# Each definition, and its spellings. These are units wherever they stand, even in a header.
_EVERYDAY = {
    "m": "m meter metre gpm",
    "g": "g gram",
    "s": "s sec second",
    "60 s": "min minute",
    "3600 s": "h hr hour",
    "86400 s": "d day",
    "K": "K kelvin degK",
    "1 K": "C celsius centigrade degC",
    "K/1.8": "F fahrenheit degF",
    "N/m2": "Pa pascal",
    "1e5 Pa": "bar",
    "100 Pa": "mb",
    "25.4 mmHg": "inHg",
    "133.322387415 Pa": "mmHg",
    "kg m/s2": "N newton",
    "N m": "J joule",
    "J/s": "W watt",
    "dm3": "L l liter litre",
    "mol": "mol mole",
    "nmi/h": "kt kn knot",
    "km/h": "kph kmh",
    "m/s": "mps",
    "mi/h": "mph",
    "ft3/s": "cfs",
    "0.3048 m": "ft foot feet",
    "0.0254 m": "in inch inches",
    "5280 ft": "mi mile",
    "1852 m": "nmi",
    f"{math.pi / 180} rad": "deg degree degT ° degree_true degrees_true",
    "1.0": "rad radian",
    "0.01": "% percent pct",
    "1e-3": "psu",
    "1e-6": "ppm ppmv",
    "1e-9": "ppb ppbv",
    "1": "dimensionless unitless nondimensional fraction none",
}
# These may as well be a column's name.
_FURTHER = {
    "1e-3": "‰ pss PSS",
    "1e-12": "pptv",
    "A": "A ampere",
    "W/A": "V volt",
    "A/V": "S siemens mho",
    "V/A": "ohm",
    "1/s": "Hz hertz Bq",
    "7 d": "week",
    "365.242198781 d": "a yr year",
    "year/12": "month",
    "365 d": "common_year",
    "1e6 g": "t tonne",
    "453.59237 g": "lb pound",
    "1e4 m2": "ha hectare",
    "10 m": "dam gpdm gpdam",
    "1e-6 m": "micron",
    "6 ft": "fathom",
    "nmi": "nautical_mile NM",
    "m3/s": "cms cumec",
    "1e6 m3/s": "Sv sverdrup",
    "cm3": "cc",
    "1e4 Pa": "db",
    "1e3 Pa": "cb",
    "101325 Pa": "atm atmosphere",
    "atm/760": "Torr torr",
    "6894.757293168 Pa": "psi",
    "1e-5 N": "dyn dyne",
    "1e-7 J": "erg",
    "W h": "Wh",
    "41840 J/m2": "langley ly",
    "mol/L": "molar",
    "mmol/L": "mM",
    "umol/L": "uM \N{GREEK SMALL LETTER MU}M",
    "nmol/L": "nM",
    "1e-12 mol": "pmol",
    "1e-12 g": "pg",
    "1e12 g": "Tg",
    "1e15 g": "Pg",
    "446.2 umol/m2": "DU dobson",
    "mol/6.02214179e23": "molec molecule",
    "deg": "arc_degree angular_degree",
}
_ZEROS = {"1 K": 273.15, "K/1.8": 459.67 / 1.8}
_PREFIXES = {
    prefix: 10.0**power
    for power, spellings in {
        -9: "n nano",
        -6: "u \N{GREEK SMALL LETTER MU} micro",
        -3: "m milli",
        -2: "c centi",
        -1: "d deci",
        2: "h hecto",
        3: "k kilo",
        6: "M mega",
        9: "G giga",
    }.items()
    for prefix in spellings.split()
}
_TAKE_PREFIXES = "m g s min h d K Pa bar N J W L mol ft rad A V S ohm Hz t Sv atm Wh molar"
# Ratios that are plain numbers, though no factor leads from one to another.
_RATIOS = {"rad": "angle", "ppm": "parts", "ppb": "parts", "pptv": "amount", "mol": "amount"}
_RATIOS |= {"ppmv": "amount", "ppbv": "amount", "g": "mass", "m": "volume"}

_TEMPERATURE = re.compile(
    r"(?:°|deg(?:ree)?s?)[\s_.]*(c|f|k)(?:elsius|entigrade|ahrenheit|elvin)?\b", re.I
)
_BEARING = re.compile(r"(?:°|deg(?:ree)?s?)[\s_.]*(?:(n)(?:orth)?|(e)(?:ast)?)?", re.I)
# In mmol N m-3 and gC/m2, the letter says of what: it is no newton, and no degree.
_ELEMENT = re.compile(r"\b([a-zμ]?(?:g|mol))[ _-]?(C|N|P|Si|Fe|Chl)\b")
_WORD = re.compile(r"(?<![\d.])[^\W\d]+|(?![eE][-+]?\d)[^\W\d]+|[%°‰]")
_TERM = re.compile(
    r"(?P<join>[\s*·]*/\s*|[\s*·]*(?:\.(?!\d))?\s*)"
    r"(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>[^\W\d]+|[%°‰])"
    r"|\((?P<group>(?:[^()]|\([^()]*\))+)\))(?:(?:\^| (?=-))?(?P<power>[-+]?\d\d?)(?!\d))?"
)
_SALINITY = re.compile(r"\(?(psu|pss|‰|1\.?e-0*3|0\.001)\)?", re.I)
_LONGEST = 100
_DIFFERENCE = re.compile(r".*_anomaly|(difference|change|tendency)_.*|.* standard_error")


class _Unit(NamedTuple):
    """In terms of the base units. A word that nobody knows, such as cells, is one of those."""

    factor: float
    powers: Mapping[str, int]
    ratio: str = ""  # what it compares, if it is a plain number
    zero: float = 0.0


class _Reading(NamedTuple):
    rare_first: bool = False  # S is a siemens, and no second in capitals
    all_below: bool = False  # J/kg K


def same_units(a: str, b: str, *, difference: bool = False) -> bool:
    """Whether two spellings name one unit, so that numbers in them can be compared as they are.

    Examples:
        >>> same_units("m/s", "m s**-1"), same_units("hectoPascal", "mbar")
        (True, True)
        >>> same_units("K", "Celsius"), same_units("K", "Celsius", difference=True)
        (False, True)
    """
    a, b = _tidy(a), _tidy(b)
    if a == b:
        return True
    bearings = _BEARING.fullmatch(a), _BEARING.fullmatch(b)
    if bearings[0] and bearings[1]:  # Plain degrees go with north and with east.
        return len({each.lastindex for each in bearings if each} - {None}) < 2
    if not _readings(a) or not _readings(b):
        return a.casefold() == b.casefold()
    if (pair := _pair(a, b)) is None:
        return False
    first, second = pair
    return (
        math.isclose(first.factor, second.factor, rel_tol=1e-9)
        and (difference or first.zero == second.zero)
        and {first.ratio, second.ratio} not in ({"mass", "amount"}, {"mass", "volume"})
    )


def convert(values: ArrayLike, old: str, new: str, *, difference: bool = False) -> np.ndarray:
    """Values in other units. A `difference`, such as an error, is scaled but not shifted.

    Examples:
        >>> convert([0, 10], "°C", "K"), convert([9], "degF", "K", difference=True)
        (array([273.15, 283.15]), array([5.]))
    """
    numbers = np.asarray(values, dtype=np.float64)
    if same_units(old, new):
        return numbers
    pair = _pair(_tidy(old), _tidy(new))
    if pair is None or not _are_alike(*pair):
        raise ValueError(
            f"{old!r} cannot be converted to {new!r}. If a label is wrong, correct it; otherwise "
            "convert the values yourself."
        )
    first, second = pair
    shift = 0 if difference else (first.zero - second.zero) / second.factor
    return numbers * float(f"{first.factor / second.factor:.15g}") + shift


def convertible(old: str, new: str) -> bool:
    """Whether `convert` leads from one to the other."""
    try:
        convert(0, old, new)
    except ValueError:
        return False
    return True


def is_difference(attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable holds differences, so that 1 degC of it is 1 K."""
    if said := re.search(r"temperature: *(difference|on_scale)", str(attrs.get("units_metadata"))):
        return said[1] == "difference"
    return bool(
        _DIFFERENCE.fullmatch(str(attrs.get("standard_name")))
        or re.search(r"\banomal(y|ies)\b", str(attrs.get("long_name")), re.I)
    )


def is_unit(text: str) -> bool:
    """Whether the text is made of everyday units alone. UDUNITS would take `t` and `u` too."""
    text = _tidy(text)
    if _BEARING.fullmatch(text):
        return True
    words = [word for word in _WORD.findall(text) if not word.startswith("of_")]
    return all(_looked_up(word, rare=False) for word in words) and bool(_readings(text))


def _tidy(text: str) -> str:
    text = str(text).replace("\N{MASCULINE ORDINAL INDICATOR}", "°")
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip()
    text = _TEMPERATURE.sub(lambda match: "deg" + match[1].upper(), text)
    text = re.sub(r"[\s_]+per[\s_]+|\s*/\s*", "/", text.replace("**", "^"), flags=re.I)
    text = re.sub(r"\^[({]([-+]?\d+)[)}]", r"^\1", text)
    text = re.sub(r"(?i)\bcubic[\s_]([a-z]+)", r"\g<1>3", text)
    text = re.sub(r"(?i)\bsquare[\s_]([a-z]+)", r"\g<1>2", text)
    text = re.sub(r"(?i)^(pss|psu|psal)[-_ ]?(19)?78$|^practical.salinity.units?$", "psu", text)
    text = re.sub(r"(?i)^parts/thousand$|^ppth$|^/mill?e?$|^per ?mill?e?$|^o/oo$", "‰", text)
    text = re.sub(r"\b([ckm]?m)s(?=\^?-[12])", r"\1 s", text)  # No wind is per millisecond.
    text = _ELEMENT.sub(r"\1 of_\2", text)
    return "1" if text in ("-", "0-1", "(0 - 1)") else text


@functools.cache
def _spellings(rare: bool, folded: bool) -> dict[str, tuple[float, str]]:
    """Each word, also with a prefix, as a factor and a definition."""
    table = _FURTHER if rare else _EVERYDAY
    plain = {word: meaning for meaning, words in table.items() for word in words.split()}
    scalable = {plain[word] for word in _TAKE_PREFIXES.split() if word in plain}
    found = {
        prefix + (word.lower() if folded else word): (factor, meaning)
        for prefix, factor in _PREFIXES.items()
        for word, meaning in plain.items()
        if meaning in scalable
    }
    return found | {(w.lower() if folded else w): (1.0, meaning) for w, meaning in plain.items()}


def _looked_up(word: str, rare: bool, exactly: bool = False) -> tuple[float, str] | None:
    """Letter case decides first (mPa, MPa); then it is ignored (HPA), and so is a plural."""
    found, lower = _spellings(rare, False).get(word), word.lower()
    if found or exactly or (rare and len(word) < 3):
        return found
    folded = _spellings(rare, True)
    return folded.get(lower) or folded.get(lower.removesuffix("s") if len(lower) > 2 else lower)


def _word(word: str, reading: _Reading) -> _Unit:
    found = _looked_up(word, False, exactly=True)
    if reading.rare_first or word == "cms":
        found = found or _looked_up(word, True, exactly=True)
    found = found or _looked_up(word, False) or _looked_up(word, True)
    if found is None:
        return _by_udunits(word) or _Unit(1.0, {word.lower(): 1})
    factor, meaning = found
    unit = _Unit(1.0, {meaning: 1}) if meaning in _BASE else _product(meaning, _Reading(True))
    assert unit is not None
    own = {"1.0": "rad"}.get(meaning, meaning if meaning in _BASE else word.lower())
    return _Unit(
        factor * unit.factor, unit.powers, _RATIOS.get(own, unit.ratio), _ZEROS.get(meaning, 0.0)
    )


def _by_udunits(word: str) -> _Unit | None:
    """Where cf-units is installed, it knows the words that are not listed here."""
    with contextlib.suppress(ImportError, OSError, ValueError):
        import cf_units

        with cf_units.suppress_errors():
            unit = cf_units.Unit(word)
            if unit.is_udunits() and re.fullmatch(r"[-+.\w ]+", unit.definition):
                return (
                    None if unit.definition == word else _product(unit.definition, _Reading(True))
                )
    return None


def _split(word: str) -> list[str]:
    """The two units in Wm or kgm, of which the second takes the power."""
    known = _looked_up(word, False) or _looked_up(word, True)
    for at in () if known else range(len(word) - 1, 0, -1):
        if all(_looked_up(part, False, exactly=True) for part in (word[:at], word[at:])):
            return [word[:at], word[at:]]
    return [word]


def _product(text: str, reading: _Reading) -> _Unit | None:
    factor, powers, ratios, at, below = 1.0, Counter[str](), set(), 0, False
    named: list[tuple[_Unit, int]] = []
    while at < len(text):
        term = _TERM.match(text, at)
        if term is None or (not at and term["join"].strip()):
            return None
        at, power = term.end(), int(term["power"] or 1)
        below = "/" in term["join"] or (below and reading.all_below and power > 0)
        if term["word"]:
            words = _split(term["word"]) if term["power"] else [term["word"]]
            units = [_word(word, reading) for word in words]
        elif term["number"]:
            units = [_Unit(float(term["number"]), {})]
        elif group := _product(term["group"].strip(), reading):
            units = [group]
        else:
            return None
        for unit, own in zip(units, [1, power][-len(units) :], strict=True):
            own *= -1 if below else 1
            with np.errstate(all="ignore"):
                factor *= float(np.float64(unit.factor) ** own)
            powers.update({base: own * count for base, count in unit.powers.items()})
            ratios.add(unit.ratio)
            named += [(unit, own)] * (not term["number"])
    if not (text and 0 < factor < math.inf):
        return None
    ratio = next((each for each in _RATIOS.values() if each in ratios), "")
    # Degrees have a zero of their own only where they stand alone: degC/km is K/km.
    zero = named[0][0].zero if len(named) == 1 and named[0][1] == 1 else 0.0
    return _Unit(factor, {base: count for base, count in powers.items() if count}, ratio, zero)


@functools.lru_cache(maxsize=1024)
def _readings(text: str) -> tuple[_Unit, ...]:
    """What the text may mean, the likeliest first."""
    if len(text) > _LONGEST:
        return ()
    if text.lower() == "ppt":
        return _Unit(1e-3, {}, "salinity"), _Unit(1e-12, {}, "amount")
    text = "deg" if _BEARING.fullmatch(text) else text
    ways = itertools.starmap(_Reading, itertools.product((False, True), repeat=2))
    found = [unit for way in ways if (unit := _product(text, way))]
    salinity = "salinity" if _SALINITY.fullmatch(text) else ""
    return tuple(u._replace(ratio="" if u.powers else u.ratio or salinity) for u in found)


@functools.lru_cache(maxsize=1024)
def _pair(a: str, b: str) -> tuple[_Unit, _Unit] | None:
    """The readings in which both measure the same, if there are any."""
    pairs = [(x, y) for x in _readings(a) for y in _readings(b) if x.powers == y.powers]
    if "ppt" in (a.lower(), b.lower()):  # Per thousand beside a salinity, per trillion in a gas.
        pairs = [
            (x, y)
            for x, y in pairs
            if math.isclose(x.factor, y.factor)
            or x.ratio == y.ratio
            or math.isclose(x.factor * y.factor, 1e-21)
        ]
    return pairs[0] if pairs else None


def _are_alike(first: _Unit, second: _Unit) -> bool:
    """Whether two plain ratios are of the same things. Salinity is 35 both in psu and in 1."""
    ratios = {"amount" if each == "parts" else each for each in (first.ratio, second.ratio)}
    return len(ratios) < 2 or ("" in ratios and not ratios & {"angle", "salinity"})
