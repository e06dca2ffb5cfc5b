"""The time at which restart files hold, also where they have no clock."""

from __future__ import annotations

import contextlib
import datetime
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.times import as_times, clock_of, decoded, elapsed, kind_of, shown
from xletkf.io.restarts.background import Background, member_digest


def time_note(member: Path) -> Path:
    return member.with_name(f".{member.name}.time")


def note_time(member: Path, time: Any, first: Background) -> None:
    """Files without a clock are left so. A note beside the first lets a later run start there."""
    if "time" not in first.first.variables and (moment := as_times(time)).dtype.kind != "m":
        told = moment.item() if kind_of(moment) == "numbers" else shown(moment[()])
        time_note(member).write_text(json.dumps({"time": told, "digest": member_digest(member)}))


def told_time(first: Background, like: np.ndarray) -> np.ndarray | None:
    """The time that the files tell, of the same kind as the times `like`."""
    path, time = first.paths[0], first.first.variables.get("time")
    if time is None:
        if kind_of(like) != "numbers" and (clock := clock_of(first.first)) is not None:
            return np.asarray(clock.times[0])
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            note = json.loads(time_note(path).read_text())
            if note["digest"] == member_digest(path):
                return moment_like("start", note["time"], like)
        return None
    if time.ndim:
        raise ValueError(f"{path} holds {time.size} times, but a member starts from one.")
    told = time.values if kind_of(like) == "numbers" else decoded(time)
    if told.dtype.kind == "M" and like.dtype.kind == "O":
        told = moment_like("The time", shown(told[()]), like)
    if kind_of(told) != kind_of(like):
        raise ValueError(
            f"The time in {path} is in {kind_of(told)}, but the observations have "
            f"{kind_of(like)}. Give them alike."
        )
    return told


def start_of(first: Background, like: np.ndarray, stated: Any) -> np.ndarray:
    """The members' time: what their files tell, or else what is stated."""
    told, path = told_time(first, like), first.paths[0]
    if stated is None:
        if told is None and kind_of(like) not in ("numbers", "durations"):
            raise ValueError(f"{path} does not tell its time. Give the members' date as start.")
        return np.zeros((), like.dtype) if told is None else told
    start = moment_like("start", stated, like)
    if told is None or "time" not in first.first.variables:
        return start
    if elapsed(start, told):
        raise ValueError(f"start is {stated}, but {path} is at {shown(told[()])}. Leave start out.")
    return told


def moment_like(key: str, value: Any, like: np.ndarray) -> np.ndarray:
    """A time that a user has written, of the same kind as the times `like`."""
    with contextlib.suppress(ValueError, TypeError):
        if kind_of(like) == "numbers":
            if np.asarray(value).dtype.kind in "iuf" and math.isfinite(value):
                return np.asarray(value)
        elif like.dtype.kind == "O" and isinstance(value, str | datetime.date):
            calendar = like.flat[0].calendar
            dates = xr.date_range(str(value), periods=1, calendar=calendar, use_cftime=True)
            return np.asarray(dates[0])
        elif isinstance(value, datetime.date):
            return as_times(pd.Timestamp(value))
        elif isinstance(value, str):
            return as_times(datetime.datetime.fromisoformat(value))
        elif not np.ndim(value) and kind_of(as_times(value)) == kind_of(like):
            return as_times(value)
    example = "a number" if kind_of(like) == "numbers" else "a date such as 2024-01-31T06:00:00"
    raise ValueError(f"{key} must be {example}, as the observations' times are, not {value!r}.")
