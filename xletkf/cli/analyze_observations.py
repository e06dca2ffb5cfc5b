"""The observations of `xletkf analyze`: their window of time, and what they measure."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.cli import observation_flags
from xletkf.cli.analyze_flags import number
from xletkf.cli.analyze_method import derived, require_known
from xletkf.core.times import warn_of_other_times, within
from xletkf.io.restarts import Background
from xletkf.obs import names
from xletkf.obs.times import TimeStyle, to_times

# For each flag: whether the window lies after it, and whether it holds the time itself.
_EDGES = {
    "start": (True, True),
    "after": (True, False),
    "end": (False, True),
    "before": (False, False),
}


def read(
    arguments: argparse.Namespace, background: Background, updated: list[str]
) -> tuple[xr.Dataset, dict[str, int]]:
    """The observations to use, and how many were left out for each reason."""
    obs = observation_flags.read(arguments, arguments.observations)
    notes = observation_flags.left_out(obs, arguments)
    obs = obs.isel(obs=obs["value"].notnull().values)
    edges = {flag: text for flag in _EDGES if (text := getattr(arguments, flag)) is not None}
    timely = np.ones(obs.sizes["obs"], bool)
    for flag, text in edges.items() if timely.size else ():
        if "time" not in obs.coords:
            raise ValueError(f"--{flag} was given, but the observations have no time.")
        edge = _moment(f"--{flag}", text, obs["time"].values, arguments.timezone)
        timely &= within(obs["time"].values, edge, *_EDGES[flag])
    notes["at other times"] = int(np.count_nonzero(~timely))
    obs = obs.isel(obs=timely)
    if not edges and "time" in obs.coords:
        remedy = "Give --start and --end to choose, or to confirm."
        warn_of_other_times(obs["time"].values, background.time, remedy)
    if arguments.winds:
        obs = obs.assign_coords(frame=("obs", np.full(obs.sizes["obs"], arguments.winds)))
    return _with_variable(obs, background, updated, list(derived(arguments))), notes


def _moment(flag: str, text: str, times: np.ndarray, timezone: str | None) -> Any:
    """A time from the command line, of the same kind as the observations' times."""
    if times.dtype.kind in "fiu":
        return number(flag, text)
    if times.dtype.kind == "O":
        return xr.date_range(text, periods=1, calendar=times[0].calendar, use_cftime=True)[0]
    try:
        return to_times(pd.Series([text], dtype=object), TimeStyle(timezone=timezone)).to_numpy()[0]
    except ValueError:
        raise ValueError(f"{flag} needs a date such as 2024-01-31T06:00, not {text!r}.") from None


def _with_variable(
    obs: xr.Dataset, background: Background, updated: list[str], others: list[str]
) -> xr.Dataset:
    """Name the observed variable where the table's column, or the lack of a choice, tells it."""
    if "variable" in obs.coords:
        return obs
    name = names.match(obs["value"].attrs.get("long_name"), [*background.names, *others])
    if name is None:
        possible = background.uncertain() or updated
        if len(possible) > 1:
            raise ValueError(
                f"Say with --variable which variable is observed: {', '.join(possible[:20])}."
            )
        name = possible[0]
    return obs.assign_coords(variable=("obs", np.full(obs.sizes["obs"], name)))


def observed_names(
    arguments: argparse.Namespace, obs: xr.Dataset, background: Background
) -> list[str]:
    """The stored variables that must be read because they are observed."""
    observed = [str(n) for n in pd.unique(obs["variable"].values) if n not in derived(arguments)]
    try:
        require_known("An observation", observed, background)
    except ValueError as error:
        raise ValueError(
            f"{error} Match them with --variable NAME=VAR, or choose among them with --value."
        ) from None
    return observed
