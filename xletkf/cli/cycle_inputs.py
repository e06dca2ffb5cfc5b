"""The first ensemble, the observations and the times of `xletkf cycle`."""

from __future__ import annotations

import datetime
import math
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.cli.cycle_settings import Settings
from xletkf.errors import suggest
from xletkf.members.files import decoded, read_member
from xletkf.members.stacking import changed_attributes, hide
from xletkf.observing import read_observations
from xletkf.restarts import output_paths
from xletkf.times import as_times, elapsed, kind_of, rounding

_MOST_CYCLES = 10_000_000


def read_inputs(settings: Settings) -> tuple[xr.Dataset, xr.Dataset, np.ndarray | None]:
    """The ensemble, the observations, and the times of the analyses if they are not theirs."""
    obs = read_observations(settings.observations, **settings.reading)
    if "time" not in obs.coords:
        raise ValueError(
            f"{settings.observations} has no times. Name their column under [observations], with "
            'rename = { COLUMN = "time" }.'
        )
    members = [read_member(path) for path in settings.members]
    obs = _with_variable(obs, list(settings.method), members[0])
    active = {*settings.method, *map(str, pd.unique(obs["variable"].values))}
    ensemble = _with_start(_joined(members, settings.members, active), obs, settings)
    return ensemble, *_timed(obs, ensemble.variables["time"].values, settings.clock)


def _with_variable(obs: xr.Dataset, updated: list[str], member: xr.Dataset) -> xr.Dataset:
    if "variable" in obs.coords:
        return obs
    name = obs["value"].attrs.get("long_name")
    if name not in member.data_vars and len(updated) > 1:
        raise ValueError(
            'Say under [observations] which variable is observed, as variable = "NAME".'
        )
    name = name if name in member.data_vars else updated[0]
    return obs.assign_coords(variable=("obs", np.full(obs.sizes["obs"], name)))


def _joined(members: list[xr.Dataset], paths: Sequence[Path], active: set[str]) -> xr.Dataset:
    """What is neither updated nor observed is shared if it is equal in all, and else hidden."""
    first, hidden = members[0], []
    variables: dict[Hashable, xr.Variable] = {}
    for absent in sorted(active - set(first.data_vars)):
        raise ValueError(f"{paths[0]} has no variable {absent!r}. {suggest(absent, first)}")
    for member, path in zip(members[1:], paths[1:], strict=True):
        _require_alike(first, member, paths[0], path)
    for name, variable in first.variables.items():
        pieces = [member.variables[name].to_base_variable() for member in members]
        if name == "member":
            continue
        if name in active:
            variables[name] = _stacked([decoded(each) for each in pieces])
        elif all(variable.equals(each) for each in pieces):
            variables[name] = decoded(pieces[0])
        else:
            variables[name] = _stacked(pieces)
            hidden.append(name)
    variables["member"] = _labels(members, paths)
    attrs = {key: each for key, each in first.attrs.items() if key != "history"}
    ensemble = xr.Dataset(variables, attrs=attrs).set_coords(list(first.coords))
    return hide(ensemble, hidden).assign_coords(_own_attributes(members, attrs))


def _require_alike(first: xr.Dataset, other: xr.Dataset, *paths: Path) -> None:
    def layout(member: xr.Dataset, name: Hashable) -> Any:
        variable = member.variables.get(name)
        return "absent" if variable is None else (dict(variable.sizes), variable.attrs.get("units"))

    for name in {**first.variables, **other.variables}:
        ours, theirs = layout(first, name), layout(other, name)
        if ours != theirs:
            raise ValueError(
                f"The shape and units of {name!r} are {ours} in {paths[0]}, but {theirs} in "
                f"{paths[1]}. The members must be stored alike."
            )
        is_position = name == "time" or (name in first.coords and name != "member")
        if is_position and not first.variables[name].equals(other.variables[name]):
            raise ValueError(
                f"{name!r} differs between {paths[0]} and {paths[1]}. The members must be on one "
                "grid, at one time."
            )


def _stacked(pieces: list[xr.Variable]) -> xr.Variable:
    first, values = pieces[0], np.stack([each.transpose(*pieces[0].dims).values for each in pieces])
    return xr.Variable(("member", *first.dims), values, first.attrs, first.encoding)


def _own_attributes(members: list[xr.Dataset], shared: dict[Any, Any]) -> dict[str, xr.Variable]:
    """A file's attributes may be its state too, such as a seed."""
    results = {
        n: xr.Dataset(attrs={key: each.attrs.get(key) for key in shared})
        for n, each in enumerate(members)
    }
    return changed_attributes(xr.Dataset(attrs=shared), members, results, "member")


def _labels(members: list[xr.Dataset], paths: Sequence[Path]) -> xr.Variable:
    """The files' own numbers, or else the parts in which their names differ."""
    if "member" in members[0].variables and not members[0].variables["member"].ndim:
        return _stacked([each.variables["member"] for each in members])
    names = [str(each) for each in output_paths("{member}", paths)]
    numbered = all(name.isdecimal() for name in names) and len(set(map(int, names))) == len(names)
    return xr.Variable("member", list(map(int, names)) if numbered else names)


def _with_start(ensemble: xr.Dataset, obs: xr.Dataset, settings: Settings) -> xr.Dataset:
    like, path = as_times(obs["time"].values), settings.members[0]
    stated = settings.clock.get("start")
    start = None if stated is None else _moment("start", stated, like)
    if "time" not in ensemble.variables:
        if start is None and kind_of(like) != "numbers":
            raise ValueError(f'{path} has no variable "time". Give the members\' date as start.')
        return ensemble.assign_coords(time=np.zeros((), like.dtype) if start is None else start)
    time = ensemble.variables["time"]
    if time.ndim:
        raise ValueError(f"{path} holds {time.size} times, but a member starts from one.")
    if kind_of(like) != "numbers":
        coder = xr.coders.CFDatetimeCoder(use_cftime=like.dtype.kind == "O" or None)
        time = xr.decode_cf(xr.Dataset({"it": time}), decode_times=coder, decode_timedelta=False)[
            "it"
        ].variable
    time.encoding.pop("dtype", None)  # Whole numbers might not hold the times to come.
    if kind_of(time.values) != kind_of(like):
        raise ValueError(
            f"The time in {path} is in {kind_of(time.values)}, but the observations have "
            f"{kind_of(like)}. Give them alike."
        )
    if start is not None and elapsed(start, time.values):
        raise ValueError(f"start is {stated}, but {path} is at {time.values}. Leave start out.")
    return ensemble.drop_vars("time").assign_coords(time=time)


def _moment(key: str, value: Any, like: np.ndarray) -> np.ndarray:
    """A time from the TOML file, of the same kind as the observations' times."""
    try:
        if kind_of(like) == "numbers":
            if type(value) in (int, float) and math.isfinite(value):
                return np.asarray(value)
        elif like.dtype.kind == "O" and isinstance(value, str | datetime.date):
            calendar = like.flat[0].calendar
            return np.asarray(
                xr.date_range(str(value), periods=1, calendar=calendar, use_cftime=True)[0]
            )
        elif isinstance(value, datetime.date):
            return as_times(pd.Timestamp(value))
        elif isinstance(value, str):
            return as_times(datetime.datetime.fromisoformat(value))
    except ValueError:
        pass
    example = "a number" if kind_of(like) == "numbers" else "a date such as 2024-01-31T06:00:00"
    raise ValueError(f"{key} must be {example}, as the observations' times are, not {value!r}.")


def _timed(
    obs: xr.Dataset, start: np.ndarray, clock: dict[str, Any]
) -> tuple[xr.Dataset, np.ndarray | None]:
    like = as_times(obs["time"].values)
    keep, slack = np.ones(len(like), bool), rounding(like)
    if "after" in clock:
        keep &= ~(elapsed(like, _moment("after", clock["after"], like)) <= slack)
    if "until" in clock:
        keep &= ~(elapsed(like, _moment("until", clock["until"], like)) > slack)
    if not keep.any():
        raise ValueError("No observation is left between after and until.")
    obs = obs.isel(obs=keep)
    if "every" in clock:
        return _at_intervals(obs, start, clock["every"])
    if "times" in clock:
        return obs, np.array([_moment("Each of times", each, like)[()] for each in clock["times"]])
    return obs, None


def _at_intervals(obs: xr.Dataset, start: np.ndarray, every: Any) -> tuple[xr.Dataset, np.ndarray]:
    """Analyses at equal intervals, and each observation moved to the nearest."""
    taken, numeric = as_times(obs["time"].values), kind_of(start) == "numbers"
    try:
        has_unit = isinstance(every, str) and every.strip()[-1:].isalpha()
        step: Any = float(every) if numeric else pd.Timedelta(every if has_unit else "")
        length = step if numeric else step.total_seconds()
    except ValueError:
        length = math.nan
    if not 0 < length < math.inf:
        example = "a positive number" if numeric else 'a duration such as "6h"'
        raise ValueError(f"every must be {example}, not {every!r}.")
    known = ~pd.isnull(taken)
    cycles = np.ceil(elapsed(taken[known], start) / length - 0.5)
    if cycles.max() > _MOST_CYCLES:
        raise ValueError(f"every = {every!r} would make {cycles.max():.3g} cycles. Check its unit.")
    if not numeric:
        step = (
            np.array(step.to_pytimedelta(), object)
            if start.dtype.kind == "O"
            else step.to_timedelta64()
        )
    nearest = start + cycles.astype(int) * step
    moved = taken.astype(nearest.dtype)
    moved[known] = nearest
    times = start + np.arange(0 if cycles.min() <= 0 else 1, int(cycles.max()) + 1) * step
    return obs.assign_coords(time=("obs", moved, obs["time"].attrs)), times
