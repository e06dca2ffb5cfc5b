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

from xletkf.analysis.operator.placing import vertical_labels
from xletkf.cli.cycle_settings import Settings
from xletkf.core.errors import suggest, warn
from xletkf.core.expressions import parse
from xletkf.core.geometry.levels import inputs_of_levels
from xletkf.core.quantities import component_of, partner_of
from xletkf.core.times import as_times, clock_of, elapsed, kind_of, shown, within
from xletkf.io.restarts import output_paths
from xletkf.models.members.files import as_hidden, decoded, read_member
from xletkf.models.members.stacking import changed_attributes, hide
from xletkf.obs import names, read_observations

_MOST_CYCLES = 10_000_000
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def read_inputs(settings: Settings) -> tuple[xr.Dataset, xr.Dataset, np.ndarray | None]:
    """The ensemble, the observations, and the times of the analyses if they are not theirs."""
    obs = read_observations(settings.observations, **settings.reading)
    if "time" not in obs.coords:
        raise ValueError(
            f"{settings.observations} has no times. Name their column under [observations], with "
            'rename = { COLUMN = "time" }.'
        )
    members = [read_member(path) for path in settings.members]
    known = [*members[0].data_vars, *settings.options.get("derived", ())]
    obs = _with_variable(obs, list(settings.method), known)
    obs = _in_calendar_of(members[0], obs)
    active = _needed(settings, obs, members[0])
    ensemble = _with_start(_joined(members, settings.members, active), obs, settings)
    return ensemble, *_timed(obs, ensemble.variables["time"].values, settings.clock)


def _with_variable(obs: xr.Dataset, updated: list[str], known: list[Any]) -> xr.Dataset:
    if "variable" in obs.coords:
        return obs
    name = names.match(obs["value"].attrs.get("long_name"), known)
    if name is None and len(updated) > 1:
        raise ValueError('Say under [observations] which variable is observed: variable = "NAME".')
    return obs.assign_coords(variable=("obs", np.full(obs.sizes["obs"], name or updated[0])))


def _in_calendar_of(member: xr.Dataset, obs: xr.Dataset) -> xr.Dataset:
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


def _needed(settings: Settings, obs: xr.Dataset, member: xr.Dataset) -> set[Any]:
    """The variables that are updated or observed, and the members' own that predicting takes."""
    derived, stored = settings.options.get("derived", {}), dict(member.variables)
    observed = {str(name) for name in pd.unique(obs["variable"].values)} - derived.keys()
    for absent in sorted({*settings.method, *observed} - set(member.data_vars)):
        raise ValueError(
            f"{settings.members[0]} has no variable {absent!r}. {suggest(absent, member)}"
        )
    levels = [
        *vertical_labels(obs),
        *(n for each in settings.method.values() for n in each.vertical or ()),
    ]
    helpers = {*levels, *inputs_of_levels(stored, levels)}
    helpers |= {name for text in derived.values() for name in parse(str(text)).inputs}
    helpers |= {partner_of(n, stored) for n in observed if component_of(n, stored[n], True)}
    return {*settings.method, *observed, *(helpers & set(member.data_vars))}


def _joined(members: list[xr.Dataset], paths: Sequence[Path], active: set[str]) -> xr.Dataset:
    """What is neither updated nor observed is shared if it is equal in all, and else hidden."""
    first, hidden = members[0], []
    variables: dict[Hashable, xr.Variable] = {}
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
            variables[name] = _stacked([as_hidden(each) for each in pieces])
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
    parts = [str(each) for each in output_paths("{member}", paths)]
    numbered = all(part.isdecimal() for part in parts) and len(set(map(int, parts))) == len(parts)
    return xr.Variable("member", list(map(int, parts)) if numbered else parts)


def _with_start(ensemble: xr.Dataset, obs: xr.Dataset, settings: Settings) -> xr.Dataset:
    like, path = as_times(obs["time"].values), settings.members[0]
    stated = settings.clock.get("start")
    start = None if stated is None else _moment("start", stated, like)
    if "time" not in ensemble.variables:
        if start is None and kind_of(like) != "numbers":
            if (clock := clock_of(ensemble, "member")) is None:
                raise ValueError(f"{path} does not tell its time. Give the members' date as start.")
            start = np.asarray(clock.times[0])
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
        raise ValueError(
            f"start is {stated}, but {path} is at {shown(time.values[()])}. Leave start out."
        )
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
    keep = np.ones(len(like), bool)
    for key, is_after in {"after": True, "until": False}.items():
        if key in clock:
            keep &= within(like, _moment(key, clock[key], like)[()], is_after, not is_after)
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
