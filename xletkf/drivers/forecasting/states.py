"""States along time, as the verbs of an experiment take them: plain, from a run, or forecast."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.core.geometry.masks import Masks
from xletkf.core.geometry.metadata import describes_grid
from xletkf.core.labels import DEFAULT_NAME, HIDDEN, member_dim_if_any
from xletkf.core.reducing import run_variables
from xletkf.core.times import as_times, elapsed, kind_of, rounding
from xletkf.drivers.cycling import runs


def is_forecast(states: xr.DataArray | xr.Dataset) -> bool:
    return "lead" in states.coords and "init" in states.coords


def after(init: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Times plus lead times, in any calendar."""
    ours, theirs = kind_of(init), kind_of(leads)
    if (ours == "numbers") != (theirs == "numbers"):
        raise ValueError(
            f"The forecasts start at {ours}, but the leads are {theirs}. Dates take leads such "
            "as ['6h', '1D'], and numbers take numbers."
        )
    return init + (leads.astype("m8[us]").astype(object) if init.dtype.kind == "O" else leads)


def valid_times(forecasts: xr.DataArray | xr.Dataset) -> xr.Variable:
    """The time that each forecast is for."""
    if "valid_time" in forecasts.coords:
        return forecasts.coords.variables["valid_time"].to_base_variable()
    init, lead = (forecasts.coords.variables[name].to_base_variable() for name in ("init", "lead"))
    return xr.Variable(("init", "lead"), after(init.values[:, None], lead.values))


def last_analysis(run: Any) -> Any:
    """A run's final ensemble, with the land that it recorded. Anything else stays as it is."""
    if not runs.is_run(run):
        return run
    masks = [f"{name}_mask" for name in run_variables(run) if f"{name}_mask" in run.data_vars]
    return runs.final_ensemble(run).assign_coords({key: run.variables[key] for key in masks})


def analyses_of(run: xr.Dataset) -> Any:
    """A run's kept ensembles, or else its means, laid out as the ensemble that it started from."""
    final, dim = last_analysis(run).drop_vars("time"), run.attrs.get("member_dim", "member")
    names = [name for name in run_variables(run) if f"{name}_final" in run]
    part = "ensemble" if all(f"{name}_ensemble" in run for name in names) else "mean"
    dataset = final.to_dataset(name=names[0]) if isinstance(final, xr.DataArray) else final
    series, stale = {}, []
    for name, first in dataset.variables.items():
        if (each := run.variables.get(f"{name}_{part}")) is not None and dim in first.dims:
            each = each.transpose("time", *first.dims, missing_dims="ignore")
            series[name] = xr.Variable(each.dims, each.data, first.attrs)
        elif dim in first.dims and (
            part == "mean" or name in dataset.data_vars or HIDDEN in first.attrs
        ):
            stale.append(name)  # It is known only for the last cycle.
    states = dataset.drop_vars(stale).assign_coords(time=run.variables["time"]).assign(series)
    return states[names[0]].rename(final.name) if isinstance(final, xr.DataArray) else states


def fields_of(states: Any, member_dim: str | None, what: str = "states") -> tuple[Fields, bool]:
    """Any states as an ensemble, and whether they had members. A lone state is the only member."""
    if runs.is_run(states):
        given, states = states.attrs.get("member_dim"), analyses_of(states)
        member_dim = given if given in states.dims else None
    if not isinstance(states, xr.DataArray | xr.Dataset):
        raise ValueError(
            f"The {what} must be a DataArray, a Dataset or a run, not {type(states).__name__}."
        )
    found, name = member_dim_if_any(states, member_dim), None
    if is_array := isinstance(states, xr.DataArray):
        name, states = states.name, states.to_dataset(name=states.name or DEFAULT_NAME)
    if found is None:
        real = [
            key
            for key, each in states.data_vars.variables.items()
            if each.dtype.kind == "f" and (is_array or not describes_grid(key, each))
        ]
        states = states.drop_vars("member", errors="ignore")
        states = states.assign({key: _along(states.variables[key], "member") for key in real})
    fields = Fields(states, found or "member", is_array, name)
    if not fields.real_names:
        raise ValueError(
            f"There are no real numbers in the {what}. Convert them with .astype(float)."
        )
    for dim in ("lead", "init") if is_forecast(states) else ():
        if dim not in states.dims:  # one was selected
            names = [n for n in (dim, "valid_time", *fields.names) if n in states.variables]
            moved = {n: _along(states.variables[n], dim) for n in names}
            states = states.drop_vars(dim).assign(moved)
    return replace(fields, dataset=states), found is not None


def _along(variable: xr.Variable, dim: str) -> xr.Variable:
    return variable.set_dims({dim: 1, **variable.sizes})


def recorded_masks(fields: Fields, mask: Masks) -> Masks:
    """The land that a run recorded, for the variables of which `mask` says nothing."""
    if not isinstance(mask, Mapping | None):
        return mask
    variables = fields.dataset.variables
    recorded: dict[Hashable, Any] = {
        name: xr.DataArray(variables[f"{name}_mask"], name=f"{name}_mask")
        for name in fields.names
        if f"{name}_mask" in variables and variables[f"{name}_mask"].dtype == bool
    }
    return {**recorded, **(mask or {})} if recorded else mask


def find_times(wanted: np.ndarray, held: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted time is among those held, or -1; and whether it falls between two."""
    wanted, held = as_times(wanted), as_times(held).ravel()
    rows, between = np.full(wanted.shape, -1), np.zeros(wanted.shape, bool)
    known = ~pd.isnull(wanted)
    if not (known.any() and held.size):
        return rows, between
    wanted = wanted[known]
    if kind_of(wanted) != kind_of(held):
        raise ValueError(f"The times of {what} differ: {kind_of(wanted)} against {kind_of(held)}.")
    ours, theirs = elapsed(wanted, held[:1]), elapsed(held, held[:1])
    order, slack = np.argsort(theirs, kind="stable"), max(rounding(wanted), rounding(held))
    nearest = order[np.minimum(np.searchsorted(theirs[order], ours - slack), len(held) - 1)]
    found = np.abs(theirs[nearest] - ours) <= slack
    rows[known] = np.where(found, nearest, -1)
    between[known] = ~found & (theirs.min() < ours) & (ours < theirs.max())
    return rows, between
