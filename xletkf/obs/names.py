"""What a column's name says about its role and its units."""

from __future__ import annotations

import re
from collections.abc import Iterable

from xletkf.core.errors import suggest
from xletkf.core.units import is_unit

_LATITUDES = {"lat": "lat", "latitude": "latitude", "lat_deg": "lat", "latitude_deg": "latitude"}
_LONGITUDES = {"lon": "lon", "long": "long", "longitude": "longitude", "lng": "lon"}
_LONGITUDES |= {"lon_deg": "lon", "longitude_deg": "longitude"}
LATITUDES = frozenset({*_LATITUDES, "xlat", "nav_lat"})
LONGITUDES = frozenset({*_LONGITUDES, "xlong", "nav_lon"})
POSITIONS = LATITUDES | LONGITUDES | {"x", "y", "site", "location", "position", "level", "lev"}
# These say where, unless a table has nothing else that could be its value.
MAYBE_POSITIONS = frozenset(
    {"z", "depth", "height", "altitude", "elevation", "pressure", "plev", "isobaricinhpa"}
    | {"bottom_top", "south_north", "west_east", "deptht", "s_rho"}
)
IDENTIFIERS = frozenset(
    {"id", "station", "station_id", "station_name", "stid", "stn", "wmo", "wmo_id", "name"}
    | {"note", "notes", "comment", "comments", "remark", "remarks", "timezone", "time_zone", "tz"}
)
LABELS = IDENTIFIERS | {"index", "qc", "flag", "year", "month", "day", "hour", "minute", "second"}
_UTC_TIMES = ("time_utc", "datetime_utc", "date_time_utc", "timestamp_utc", "obs_time")
# The spellings of each column that has a fixed name in the result, the best first.
ROLES = {
    "time": ("time", "datetime", "date_time", "timestamp", "valid_time", *_UTC_TIMES, "date"),
    "timezone": ("timezone", "time_zone", "tz", "tz_cd", "utc_offset", "gmt_offset"),
    "value": ("value",),
    "variable": ("variable",),
    "units": ("units", "unit"),
    "error_variance": ("error_variance", "error_var"),
    "error_std": ("error_std", "error_sd", "error_stddev"),
}

# East Asian keyboards type ASCII in a second, wide form.
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}

_BRACKETED = re.compile(r"(.*?\S)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.S)
_UNBRACKETED = re.compile(r"(.*?\S)(?:, ?| / | in | (?=°|deg))(.+)")
_NAMED_UNITS = re.compile(
    r".+[_ ](deg_?[cfk]|celsius|fahrenheit|kelvin|hpa|mbar|knots)"
    r"|.+[_ ](mps|mph|kph|kmh|kts|cfs|psu|kpa|ppm|ppb|mm|cm|ft|(?<=level_)m|(?<=height_)m|m3?_s)"
    r"|(?:t|t2m?|sst|.*temp.*|dew.*)[_ ]([cfk])",
    re.I,
)
_TIME_WORD = re.compile(
    r"(date|obs|unix)?(times?|timestamp)|dates?|datum|zeit|fecha|epoch|juld|m?jd|valid|(yy)?yymm.*"
)
_DECLARATION = re.compile(r"""\s*units?\s*[=:]\s*["']?(.*?)["']?\s*""", re.I)


def fold(name: object) -> str:
    """A name without its letter case, and with one separator between its words."""
    return re.sub(r"[\s_\-./]+", "_", str(name).casefold()).strip("_")


def split_header(header: str) -> tuple[str, str]:
    """The name and the units in a header such as `t (K)`, `t [K]` or `t[unit="K"]`."""
    header = header.translate(FULL_WIDTH).strip()
    match = _BRACKETED.fullmatch(header)
    name, units = (match[1], match[2] or match[3] or "") if match else (header, "")
    # A logger writes `Temp, °C (serial number)`.
    loose = _UNBRACKETED.fullmatch(name)
    if loose and is_unit(loose[2]) and (not match or ("," in name and not is_unit(units))):
        return loose[1], loose[2]
    declaration = _DECLARATION.fullmatch(units)
    return name, (declaration[1] if declaration else units).strip()


def units_in_name(name: str) -> str:
    """The units that end a name such as `temp_C`, where they cannot be anything else."""
    if found := _NAMED_UNITS.fullmatch(name):
        units = found[1] or (found[2] or "").replace("_", "/") or f"deg{found[3].upper()}"
        return units.replace("degK", "K") if found[3] else units
    written = re.search(r"°[CF]$|(?<=[ _])[^ _]+/[^ _]+$|(?<= )%$", name)
    return written[0] if written and is_unit(written[0]) else ""


def is_known(name: str) -> bool:
    """Whether a name is one that headers often have."""
    roles = {spelling for spellings in ROLES.values() for spelling in spellings}
    return fold(name) in POSITIONS | MAYBE_POSITIONS | LABELS | roles


def is_identifier(name: str) -> bool:
    """Whether a column's digits are a name, and no quantity."""
    return fold(name) in IDENTIFIERS or fold(name).endswith(("_id", "_no", "_cd", "_code"))


def looks_like_time(name: object) -> bool:
    """Whether a name has a word for time in it."""
    words = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name))).split("_")
    return any(_TIME_WORD.fullmatch(word) for word in words)


def hemispheres(name: str) -> str:
    """The letters that a latitude or a longitude may carry, the positive first; else nothing."""
    return "NS" if fold(name) in LATITUDES else "EW" if fold(name) in LONGITUDES else ""


def plain_position(name: str) -> str:
    """A well-known position's name in lower case; any other name as it is."""
    usual = fold(name) if fold(name) in POSITIONS | MAYBE_POSITIONS - {"isobaricinhpa"} else name
    return (_LATITUDES | _LONGITUDES).get(usual, usual)


def match(wanted: object, names: Iterable[object]) -> str | None:
    """The one name that `wanted` means: as written, or else whatever its case and units."""
    known = [str(name) for name in names]
    if str(wanted) in known:
        return str(wanted)
    name, units = split_header(str(wanted))
    for spelling in (f"{name} ({units})", str(wanted), name):
        found = [each for each in known if fold(each) == fold(spelling)]
        if len(found) == 1:
            return found[0]
    return None


def find(wanted: object, names: Iterable[object], argument: str) -> str:
    """As `match`, but a name that is not there is an error of the given argument."""
    known = list(names)
    found = match(wanted, known)
    if found is None:
        raise ValueError(
            f"{argument} names {wanted!r}, but there is no such column or variable. "
            + suggest(wanted, known)
        )
    return found


def find_role(role: str, names: Iterable[object]) -> str | None:
    """The name that plays one of the `ROLES`, if any does."""
    known = [str(name) for name in names]
    for spelling in ROLES[role]:
        found = [name for name in known if fold(name) == spelling]
        if len(found) > 1:
            raise ValueError(f"Both {found[0]!r} and {found[1]!r} could be the {role}; rename one.")
        if found:
            return found[0]
    return None
