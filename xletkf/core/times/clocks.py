"""Find the time at which a model's data hold, however the model keeps it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.core.times.kinds import as_times, elapsed, rounding

_AXIS_NAMES = re.compile(r"time|time_(counter|centered|instant)|(valid|ocean|forecast)_time", re.I)
# Those that say when a forecast holds come before those that may say when it began.
_BEST_NAMES = ("valid_time", "times", "xtime", "ndastp")
# WRF and MPAS spell the date out, and NEMO's restarts give its digits.
_SPELLED = re.compile(r"\s*(\d{1,4})-?(\d\d)-?(\d\d)(?:[_T ](\d\d):(\d\d):(\d\d))?(?:\.0*)?[\s\0]*")


class Clock(NamedTuple):
    """One time, or one for each member; and by how much they may be off from being stored."""

    times: np.ndarray
    slack: float


def _is_marked(variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size and variable.ndim < 2:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))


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


def decoded(variable: xr.Variable) -> np.ndarray:
    """The times in a variable: dates if its units allow, and else what it holds."""
    values = as_times(variable.values)
    if values.dtype.kind not in "iuf" or " since " not in str(variable.attrs.get("units")):
        return values
    attrs = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # xarray remarks on each date that needs cftime
        try:
            plain = xr.Dataset({"t": (variable.dims, values.astype(float), attrs)})
            return xr.decode_cf(plain, decode_timedelta=False)["t"].values
        except (ValueError, OverflowError):
            return values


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
            clock = _read(lowered, variable)
            if clock is not None and clock.times.size:
                found.append(
                    (clock.times.dtype.kind in "iuf", ranks.index(True), len(found), clock)
                )
    return min(found)[-1] if found else None


def _is_valid_time(name: str, variable: xr.Variable) -> bool:
    described = f"{name} {variable.attrs.get('standard_name')}"
    return _holds_dates(variable) and not re.search("ref|init|start|base|step", described)


def _read(name: str, variable: xr.Variable) -> Clock | None:
    values: Any = variable.values
    if values.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")
    first = values.flat[0] if values.size else None
    if name == "ndastp" or isinstance(first, str | bytes):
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
