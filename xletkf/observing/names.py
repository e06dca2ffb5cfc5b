"""What a column's name says about its role and its units."""

from __future__ import annotations

import re
from collections.abc import Iterable

from xletkf.errors import suggest

LATITUDES = frozenset({"lat", "latitude", "xlat", "nav_lat"})
LONGITUDES = frozenset({"lon", "long", "lng", "longitude", "xlong", "nav_lon"})
POSITIONS = LATITUDES | LONGITUDES | {"x", "y", "site", "location", "position", "level", "lev"}
# These say where or who, unless a table has nothing else that could be its value.
MAYBE_POSITIONS = frozenset(
    {"z", "depth", "height", "altitude", "elevation", "pressure", "plev", "isobaricinhpa"}
)
LABELS = frozenset(
    {"id", "index", "obs", "station", "station_id", "stid", "name", "qc", "flag"}
    | {"year", "month", "day", "hour", "minute", "second", "date"}
)
# The spellings of each column that has a fixed name in the result, the best first.
ROLES = {
    "time": ("time", "datetime", "date_time", "timestamp", "valid_time", "time_utc", "date"),
    "value": ("value",),
    "variable": ("variable",),
    "units": ("units", "unit"),
    "error_variance": ("error_variance", "error_var"),
    "error_std": ("error_std", "error_sd", "error_stddev"),
}

_BRACKETED = re.compile(r"(.*?\S)[\s_]*(?:\[([^\[\]]*)\]|\(([^()]*)\))", re.S)
_DECLARATION = re.compile(r"""\s*units?\s*[=:]\s*["']?(.*?)["']?\s*""", re.I)


def fold(name: object) -> str:
    """A name without its letter case, and with one separator between its words."""
    return re.sub(r"[\s_\-./]+", "_", str(name).strip().casefold())


def split_header(header: str) -> tuple[str, str]:
    """The name and the units in a header such as `t (K)`, `t [K]` or `t[unit="K"]`."""
    match = _BRACKETED.fullmatch(header.strip())
    if match is None:
        return header.strip(), ""
    units = match[2] or match[3] or ""
    declaration = _DECLARATION.fullmatch(units)
    return match[1], (declaration[1] if declaration else units).strip()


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
