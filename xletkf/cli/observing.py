"""The observations of the commands: their files, their window of time, and what they measure."""

from __future__ import annotations

import collections
import contextlib
import datetime
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.thinning import superob, thin
from xletkf.core.errors import suggest, warn
from xletkf.core.times import as_times, clock_of, kind_of, within
from xletkf.io.restarts import Background
from xletkf.io.restarts.timing import moment_like
from xletkf.obs import names, read_observations
from xletkf.obs.rows import joined_rows
from xletkf.obs.times import TimeStyle, to_times

# For each key: whether the window lies after it, and whether it holds the time itself.
EDGES = {
    "since": (True, True),
    "after": (True, False),
    "until": (False, True),
    "before": (False, False),
}
_ERROR = (str, int, float, dict)
# The keys with their types: the arguments of `read_observations`, and the fields of `Observing`.
OBSERVATIONS = {
    **dict.fromkeys(("file", "value"), (str, list)),
    **dict.fromkeys(("variable", "units"), (str, dict)),
    **{"error_variance": _ERROR, "error_std": _ERROR, "rename": dict, "dayfirst": bool},
    **{"missing": (*_ERROR, list), "time": (str, list, bool), "quality": (str, int, list, dict)},
    **dict.fromkeys(("duplicates", "timezone", "time_format", "delimiter", "decimal"), str),
    **dict.fromkeys(("encoding", "stations", "sheet", "winds"), str),
    **dict.fromkeys(EDGES, object),
    **{"thin": int, "superob": int, "superob_correlation": (int, float), "withhold": dict},
}
_DROPPED = {
    "dropped_missing": "without a value",
    "dropped_quality": "rejected by their flags",
    "dropped_no_error": "without an error",
    "dropped_other": "of other types",
}
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")

Counts = dict[str, int]  # Of the rows that were left out, by the reason.


@dataclass(frozen=True)
class Observing:
    """Which observations a command takes.

    Attributes:
        reading: The keywords of `read_observations`.
        edges: Those of `EDGES` that are given.
        withhold: For some columns, the values that mark an observation as only for comparison.
    """

    files: list[Path]
    reading: dict[str, Any]
    edges: dict[str, Any]
    winds: str | None = None
    thin: int | None = None
    superob: int | None = None
    superob_correlation: float | None = None
    withhold: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not self.files:
            raise ValueError("file names no file.")
        if self.winds not in (None, "earth", "grid"):
            raise ValueError(f"winds must be 'earth' or 'grid', not {self.winds!r}.")
        if self.thin is not None and self.superob is not None:
            raise ValueError("Give thin or superob, not both.")
        if self.superob_correlation is not None and self.superob is None:
            raise ValueError("superob_correlation= needs superob=.")

    def read(
        self, each_file: Callable[[xr.Dataset], xr.Dataset] | None = None
    ) -> tuple[xr.Dataset, Counts]:
        """All files' rows. Files may overlap: a row that an earlier file holds is left out."""
        parts, counts = [], collections.Counter[str]()
        for path in self.files:
            obs = read_observations(path, **self.reading)
            counts.update(left_out(obs, self.reading.get("duplicates")))
            parts.append(each_file(obs) if each_file else obs)
        parts = [each for each in parts if each.sizes["obs"]] or parts[:1]
        obs = joined_rows(parts)
        if len(parts) > 1 and self.reading.get("duplicates") != "keep":
            rows = pd.DataFrame({name: each.values for name, each in obs.variables.items()})
            file = np.repeat(np.arange(len(parts)), [each.sizes["obs"] for each in parts])
            alike = rows.groupby(list(rows), dropna=False, sort=False).ngroup()
            is_new = pd.Series(file).groupby(alike).transform("min").to_numpy() == file
            counts["that an earlier file holds"], obs = int((~is_new).sum()), obs.isel(obs=is_new)
        if self.winds:
            obs = obs.assign_coords(frame=("obs", np.full(obs.sizes["obs"], self.winds)))
        return obs, dict(counts)

    def read_for(
        self, background: Background, updated: list[str], derived: Collection[str]
    ) -> tuple[xr.Dataset, Counts]:
        """Each with the variable of the members that it observes."""

        def named(obs: xr.Dataset) -> xr.Dataset:
            if "variable" in obs.coords:
                return obs
            name = names.match(obs["value"].attrs.get("long_name"), [*background.names, *derived])
            possible = [name] if name else background.uncertain() or updated
            if len(possible) > 1:
                listed = ", ".join(possible[:20])
                raise ValueError(f"Say with variable= which variable is observed: {listed}.")
            return obs.assign_coords(variable=("obs", np.full(obs.sizes["obs"], possible[0])))

        obs, counts = self.read(named)
        observed = set(map(str, pd.unique(obs["variable"].values))) - set(derived)
        try:
            background.require_known("An observation", sorted(observed))
        except ValueError as error:
            remedy = "Match them with variable=, or choose among them with value=."
            raise ValueError(f"{error} {remedy}") from None
        return obs, counts

    def timely(self, obs: xr.Dataset) -> tuple[xr.Dataset, Counts]:
        """Those within the window."""
        keep = np.ones(obs.sizes["obs"], bool)
        for key in self.edges if keep.size else ():
            if "time" not in obs.coords:
                raise ValueError(f"{key}= was given, but the observations have no time.")
            times = as_times(obs["time"].values)
            keep &= within(times, self.edge(key, times), *EDGES[key])
        return obs.isel(obs=keep), {"at other times": int(np.count_nonzero(~keep))}

    def edge(self, key: str, like: np.ndarray) -> Any:
        """It is read as the observations' times are, and so in their zone."""
        value, style = self.edges[key], TimeStyle(timezone=self.reading.get("timezone"))
        with contextlib.suppress(ValueError):
            if kind_of(like) == "numbers" and isinstance(value, str):
                value = float(value)
            elif like.dtype.kind == "M" and isinstance(value, str | datetime.date):
                value = to_times(pd.Series([str(value)], dtype=object), style).to_numpy()[0]
        return moment_like(f"{key}=", value, like)[()]

    @property
    def thins(self) -> bool:
        return self.thin is not None or self.superob is not None

    def thinned(
        self, ensemble: xr.Dataset, obs: xr.Dataset, **options: Any
    ) -> tuple[xr.Dataset, Counts]:
        """With the `options` of `thin`. The withheld stay as they are, and out of the others."""
        if not self.thins:
            return obs, {}
        held = self.withheld(obs)
        used = obs if held is None else obs.isel(obs=~held)
        if self.thin is not None:
            used, reason = thin(ensemble, used, every=self.thin, **options), "thinned out"
        else:
            options |= {"every": self.superob, "correlation": self.superob_correlation or 0.0}
            used, reason = superob(ensemble, used, **options), "merged into superobservations"
        counts = {reason: used.attrs["dropped_thinned"]}
        return used if held is None else joined_rows([used, obs.isel(obs=held)]), counts

    def withheld(self, obs: xr.Dataset, check: bool = False) -> np.ndarray | None:
        """Which rows have one of the listed values. With `check`, warn of those that none has."""
        if not self.withhold:
            return None
        marks = np.zeros(obs.sizes["obs"], bool)
        for column, given in self.withhold.items():
            if column not in obs.coords:
                raise ValueError(
                    f"withhold= names the column {column!r}. {suggest(column, obs.coords)}"
                )
            cells = obs[column].values
            for value in given if isinstance(given, list) else [given]:
                if cells.dtype.kind in "iuf":
                    found = cells == pd.to_numeric(value, errors="coerce")
                else:
                    found = cells.astype(str) == str(value)
                if check and not found.any():
                    warn(f"No observation has the {column} {value!r}, which is to be withheld.")
                marks |= found
        return marks


def left_out(obs: xr.Dataset, duplicates: str | None) -> Counts:
    """How many rows the reader left out."""
    counts = {reason: obs.attrs[key] for key, reason in _DROPPED.items() if key in obs.attrs}
    return counts | ({"duplicates": obs.attrs["duplicates"]} if duplicates == "drop" else {})


def in_calendar_of(member: xr.Dataset, obs: xr.Dataset) -> xr.Dataset:
    """A table's dates name no calendar, so they are read in the model's."""
    clock, time = clock_of(member), obs["time"]
    if clock is None or time.dtype.kind != "M" or not hasattr(clock.times[0], "calendar"):
        return obs
    codes, distinct = pd.factorize(pd.DatetimeIndex(time.values))
    like, dates = clock.times[0], []
    for date in distinct:
        try:
            dates.append(like.replace(**{part: getattr(date, part) for part in _DATE_PARTS}))
        except ValueError:
            raise ValueError(
                f"An observation is from {date}, which the model's {like.calendar} calendar lacks."
            ) from None
    if (codes < 0).any():
        warn(f"{np.count_nonzero(codes < 0)} observations have no time, and were left out.")
    obs = obs.isel(obs=codes >= 0)
    return obs.assign_coords(time=("obs", np.array(dates, object)[codes[codes >= 0]], time.attrs))
