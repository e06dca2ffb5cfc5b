"""Find what a table says of its time zone: in a column, a header or a title."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xletkf.core.errors import warn
from xletkf.obs import dates, names, times
from xletkf.obs.columns import Columns

_ZONE_IN_TITLE = re.compile(
    r"^.*(time.?zone|local (standard )?time|\bLST\b|(UTC|GMT) ?[-+] ?0?[1-9]).*$", re.I | re.M
)
_ZONE = r"UTC.*|GMT.*|Z|[A-Z]{1,3}[SDE]T|[A-Z][a-z]+/[\w/]+|[-+]\d\d:\d\d"
# The zone column of the USGS has the American meanings of these.
_AMERICAN = {"AST": "-04", "CST": "-06", "CDT": "-05", "MST": "-07", "PST": "-08"}


def row_zones(table: Columns) -> pd.Series | None:
    """A column that gives each row's zone, by its name or by its offset in hours."""
    if not (name := _zone_column(table)):
        return None
    codes, distinct = pd.factorize(table.strings(name).reindex(table.rows, fill_value=""))
    known = _AMERICAN if names.fold(name) == "tz_cd" else {}
    for zone in distinct:
        if re.fullmatch(r"[-+]?\d\d?(\.\d+)?", zone):
            hours, minutes = divmod(round(abs(float(zone)) * 60), 60)
            known = known | {zone: f"{'-' if zone[0] == '-' else '+'}{hours:02}:{minutes:02}"}
    return pd.Series(np.array([known.get(z, z) for z in distinct], object)[codes], table.rows)


def header_zone(table: Columns, chosen: Sequence[str]) -> str:
    """What the columns' headers say of a zone. One that only the title names is asked about."""
    words = [each for name in chosen for each in (table.units[name], *re.split(r"[_ ,]", name))]
    for name in chosen:
        words += re.findall(r"(?i)(?:UTC|GMT) ?[-+]\d[\d:]*", name)
    zones = list(filter(None, map(times.zone_in_header, words)))
    stated = [
        zone for zone in zones if times.is_zone(zone) or zone in " ".join(table.units.values())
    ]
    if not (stated or table.style.dates.timezone or _zone_column(table)):
        title = _ZONE_IN_TITLE.search(table.style.preamble)
        hint = zones[0] if zones else title[0].strip() if title else ""
        zoned = table.sample(chosen[-1]).str.contains(rf"(?i):\d\d ?(?:{dates.ZONE})$").any()
        if hint and not zoned and not re.search(r"\b(UTC|GMT)\b(?! ?[-+] ?0?[1-9])", hint):
            warn(f"The times were taken as UTC, but the file says {hint[:80]!r}. Give timezone=.")
    return max(stated, key=len, default="")


def _zone_column(table: Columns) -> str | None:
    """`zone` may as well hold a region, so it must hold zones of time."""
    named = (n for n in table.text if {"zone", "tz", "timezone"} & {*names.fold(n).split("_")})
    return names.find_role("timezone", table.cells) or next(
        (n for n in named if len(cells := table.sample(n)) and cells.str.fullmatch(_ZONE).all()),
        None,
    )
