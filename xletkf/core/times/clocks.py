"""Find the time at which a model's data hold, however the model keeps it."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.core.times.counts import counts_time, decoded
from xletkf.core.times.kinds import elapsed, rounding

_AXIS_NAMES = re.compile(r"time|time_(counter|centered|instant)|(valid|ocean|forecast)_time", re.I)
# Those that say when a forecast holds come before those that may say when it began.
_BEST_NAMES = ("valid_time", "times", "xtime")
# WRF, MPAS and FVCOM spell the date out.
_SPELLED = re.compile(
    r"\s*(\d{1,4})[-/]?(\d\d)[-/]?(\d\d)(?:[_T ](\d\d):(\d\d)(?::(\d\d))?)?(?:\.\d*)?Z?[\s\0]*"
)
# The variables or global attributes in which other models keep the date, and what each holds.
# The first that are all present count. A further model is a further row.
_DATE_PARTS = (
    {"ndastp": "date", "ntime": "hhmm"},  # NEMO
    {"ndastp": "date"},
    {"timemgr_rst_curr_ymd": "date", "timemgr_rst_curr_tod": "seconds"},  # CLM's, CAM's restarts
    {"mcdate": "date", "mcsec": "seconds"},  # CLM
    {"date": "date", "datesec": "seconds"},  # CAM
    {"Restart_Time": "date"},  # WRF-Hydro
    {"model_output_valid_time": "date"},
    {"myear": "year", "mmonth": "month", "mday": "day", "msec": "seconds"},  # CICE 6
    {"iyear": "year", "imonth": "month", "iday": "day", "seconds_this_day": "seconds"},  # POP
    {"SDATE": "yyyyddd", "STIME": "hhmmss"},  # CMAQ and CAMx
)


class Clock(NamedTuple):
    """One time, or one for each member; and by how much they may be off from being stored."""

    times: np.ndarray
    slack: float


def _is_marked(variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size and variable.ndim < 2:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind == "M" or counts_time(variable.attrs.get("units"))


def time_dims(data: xr.Dataset) -> list[str]:
    """The dimensions along which the records are kept."""
    return [
        str(dim)
        for dim in data.dims
        if _AXIS_NAMES.fullmatch(str(dim))
        or (
            dim in data.variables
            and any(f(data.variables[dim]) for f in (_is_marked, _holds_dates))
        )
    ]


def clock_of(data: xr.Dataset, member_dim: Hashable = None) -> Clock | None:
    """The time of one record, or None if it does not say or holds several."""
    found: list[tuple[bool, int, int, Clock]] = []
    for name, variable in data.variables.items():
        lowered = str(name).lower()
        ranks = [
            *(lowered == each for each in _BEST_NAMES),
            _is_marked(variable),
            bool(_AXIS_NAMES.fullmatch(lowered)),
            name in variable.dims and name != member_dim and _holds_dates(variable),
            name in data.coords and not variable.ndim and _is_valid_time(lowered, variable),
        ]
        spelled = variable.dtype == "S1" and variable.ndim > 0
        dims = variable.dims[:-1] if spelled else variable.dims
        if any(ranks) and all(variable.sizes[dim] == 1 or dim == member_dim for dim in dims):
            clock = _read(variable)
            if clock is not None and clock.times.size:
                found.append(
                    (clock.times.dtype.kind in "iuf", ranks.index(True), len(found), clock)
                )
    if found and not min(found)[0]:
        return min(found)[-1]
    return _from_parts(data, member_dim) or (min(found)[-1] if found else None)


def _from_parts(data: xr.Dataset, member_dim: Hashable) -> Clock | None:
    row = next(
        (r for r in _DATE_PARTS if all(k in data.variables or k in data.attrs for k in r)), {}
    )
    if not row or any(data.sizes.get(dim, 1) > 1 for dim in (*time_dims(data), "TSTEP")):
        return None
    parts = [data.variables.get(key, data.attrs.get(key)) for key in row]
    if any(
        np.size(np.asarray(each)) > 1 and getattr(each, "dims", ()) != (member_dim,)
        for each in parts
    ):
        return None
    columns = np.broadcast_arrays(*(np.ravel(np.asarray(each)) for each in parts))
    dates = [_joined(dict(zip(row.values(), e, strict=True))) for e in zip(*columns, strict=True)]
    return None if not dates or any(each is None for each in dates) else Clock(np.array(dates), 0.0)


def _joined(parts: dict[str, Any]) -> Any:
    """One date, or None if the parts make none."""
    try:
        n = {key: int(each) for key, each in parts.items() if not isinstance(each, str)}
    except (TypeError, ValueError, OverflowError):
        return None
    year, days = divmod(n.get("yyyyddd", 1), 1000)
    digits = n.get("date", 10000 * n.get("year", year) + 100 * n.get("month", 1) + n.get("day", 1))
    text = parts["date"] if isinstance(parts.get("date"), str) else f"{digits:08}"
    clock = n.get("hhmmss", 100 * n.get("hhmm", 0))
    seconds = n.get("seconds", 3600 * (clock // 10000) + 60 * (clock // 100 % 100) + clock % 100)
    if digits < 10000 and not isinstance(parts.get("date"), str):  # a file without a date
        return None
    date, later = _from_text(text), np.timedelta64(86400 * (days - 1) + seconds, "s")
    return (
        date if date is None else date + (later if isinstance(date, np.generic) else later.item())
    )


def _is_valid_time(name: str, variable: xr.Variable) -> bool:
    described = f"{name} {variable.attrs.get('standard_name')}"
    return _holds_dates(variable) and not re.search("ref|init|start|base|step", described)


def _read(variable: xr.Variable) -> Clock | None:
    values: Any = variable.values
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
    first = values.flat[0] if values.size else None
    if isinstance(first, str | bytes):
        dates = [_from_text(text) for text in values.astype(str).ravel()]
        return None if None in dates else Clock(np.array(dates), 0.0)
    times = decoded(variable).ravel()
    if times.dtype.kind in "iuf":
        return Clock(times, rounding(times)) if np.isfinite(times).all() else None
    if times.dtype.kind not in "mM" and not hasattr(
        first if values.dtype == "O" else times[0], "calendar"
    ):
        return None
    if values.dtype != np.float32:
        return Clock(times, 0.0)
    following = decoded(variable.copy(data=values + rounding(values) * np.ones(()))).ravel()
    return Clock(times, float(elapsed(following, times).max()))


def _from_text(text: str) -> Any:
    import cftime

    if not (found := _SPELLED.fullmatch(text)):
        return None
    parts: list[Any] = [int(each or 0) for each in found.groups()]
    try:
        return np.datetime64("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*parts))
    except ValueError:  # the text does not name its calendar, and this one has 30 February
        return (
            cftime.Datetime360Day(*parts) if 1 <= parts[1] <= 12 and 1 <= parts[2] <= 30 else None
        )
