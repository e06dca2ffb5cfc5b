"""Flatten labelled fields into rows, one for each observation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.units import convertible, is_difference, same_units

_KEPT_ATTRIBUTES = ("units", "standard_name", "long_name", "axis", "positive", "counted_from")


@dataclass(frozen=True)
class ObservedField:
    """Observed values with their coordinates, and their errors on the same points."""

    values: xr.DataArray
    errors: xr.Variable
    error_kind: str
    variable: str | None


def column(cells: np.ndarray, attrs: dict[str, Any]) -> xr.Variable:
    """A variable along `obs`. Text is spared xarray's search for dates, which reads every cell."""
    is_text = cells.dtype.kind == "O" and cells.size > 0 and isinstance(cells[0], str)
    return xr.Variable("obs", cells, attrs, fastpath=is_text)


def to_rows(fields: Sequence[ObservedField], keep_times: bool = True) -> xr.Dataset:
    """The observations of all fields, without those that have no value."""
    observed = [np.isfinite(field.values.values) for field in fields]
    missing = sum(int(mask.size - np.count_nonzero(mask)) for mask in observed)
    if missing and keep_times:
        _keep_empty_times(fields, observed)
    parts = [_flatten(field, mask) for field, mask in zip(fields, observed, strict=True)]
    rows = joined_rows(parts)
    return rows.assign_attrs(dropped_missing=missing)


def _take(variable: xr.Variable, like: xr.DataArray, mask: np.ndarray) -> np.ndarray:
    """The variable's values at the marked points of `like`."""
    shared = [dim for dim in like.dims if dim in variable.dims]
    shape = [variable.sizes.get(dim, 1) for dim in like.dims]
    spread = np.broadcast_to(variable.transpose(*shared).values.reshape(shape), like.shape)
    return spread.flatten() if mask.all() else np.atleast_1d(spread)[np.atleast_1d(mask)]


def _keep_empty_times(fields: Sequence[ObservedField], masks: list[np.ndarray]) -> None:
    """Mark one row of each time that has no value, so that it stays a cycle."""
    timed = [i for i, field in enumerate(fields) if "time" in field.values.coords]
    if not timed:
        return
    times = {i: fields[i].values["time"].variable for i in timed}
    seen = np.concatenate([_take(times[i], fields[i].values, masks[i]) for i in timed])
    for i in timed:
        gaps = pd.Series(_take(times[i], fields[i].values, ~masks[i]), np.flatnonzero(~masks[i]))
        firsts = gaps.drop_duplicates().dropna()
        firsts = firsts[~firsts.isin(seen[pd.Series(seen, copy=False).isin(firsts)])]
        masks[i] = np.array(masks[i])
        masks[i].flat[firsts.index.to_numpy()] = True
        seen = np.concatenate([seen, firsts.to_numpy(seen.dtype)])


def _flatten(field: ObservedField, mask: np.ndarray) -> xr.Dataset:
    source = field.values
    value = _take(source.variable, source, mask).astype(np.float64, copy=False)
    error = _take(field.errors, source, mask).astype(np.float64, copy=False)
    coords = {
        str(name): column(_take(coord.variable, source, mask), _described(coord))
        for name, coord in source.coords.items()
    }
    if field.variable is not None:
        coords["variable"] = xr.Variable("obs", np.full(value.size, field.variable))
    present = ~np.isnan(value)
    _check_errors(field, error, present, coords)
    variance = np.where(present, error**2 if field.error_kind == "error_std" else error, np.nan)
    attrs = {"units": str(source.attrs["units"])} if source.attrs.get("units") else {}
    if attrs and is_difference(source.attrs) and convertible(attrs["units"], "K"):
        attrs["units_metadata"] = "temperature: difference"
    if source.name != "value":
        attrs["long_name"] = str(source.name)
    return xr.Dataset({"value": ("obs", value, attrs), "error_variance": ("obs", variance)}, coords)


def _described(coord: xr.DataArray) -> dict[str, Any]:
    return {key: coord.attrs[key] for key in _KEPT_ATTRIBUTES if key in coord.attrs}


def _check_errors(
    field: ObservedField, error: np.ndarray, present: np.ndarray, coords: dict[str, xr.Variable]
) -> None:
    bad = np.flatnonzero(present & ~(np.isfinite(error) & (error > 0)))
    if bad.size:
        place = ", ".join(f"{name}={at.values[bad[0]]}" for name, at in list(coords.items())[:4])
        raise ValueError(
            f"{field.error_kind} must be positive and finite, but it is {error[bad[0]]} for "
            f"{bad.size} of {present.sum()} observations{f' (first at {place})' if place else ''}. "
            "Give each an error, or set its value to NaN to leave it out."
        )


def joined_rows(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Several sets of observations as one."""
    return settle_units(parts[0] if len(parts) == 1 else _stack(list(parts)))


def _stack(parts: list[xr.Dataset]) -> xr.Dataset:
    """Join fields that may lie on different grids: a coordinate that one lacks is missing."""
    for i, part in enumerate(parts):
        if "units" not in part.coords:
            units = np.full(part.sizes["obs"], part["value"].attrs.get("units", ""))
            parts[i] = part.assign_coords(units=("obs", units))
    models = {name: coord.variable for part in parts for name, coord in part.coords.items()}
    for i, part in enumerate(parts):
        absent = {name: model for name, model in models.items() if name not in part.coords}
        size = part.sizes["obs"]
        parts[i] = part.assign_coords({name: _blank(each, size) for name, each in absent.items()})
    rows = xr.concat(parts, "obs", coords="all", compat="override", join="exact")
    rows["value"].attrs = {}
    return rows


def _blank(model: xr.Variable, size: int) -> xr.Variable:
    fills: dict[str, Any] = {
        "U": "",
        "M": np.datetime64("NaT", "s"),
        "m": np.timedelta64("NaT", "s"),
    }
    return xr.Variable("obs", np.full(size, fills.get(model.dtype.kind, np.nan)), model.attrs)


def settle_units(rows: xr.Dataset) -> xr.Dataset:
    """Declare the units once where all rows agree, and row by row where they do not."""
    if "units" not in rows.coords:
        return rows
    overall = rows["value"].attrs.pop("units", "")
    codes, distinct = pd.factorize(rows["units"].values, use_na_sentinel=False)
    spellings = [("" if pd.isna(each) else str(each)) or overall for each in distinct]
    if overall and not all(same_units(overall, each) for each in spellings):
        raise ValueError(
            f"The values are declared to be in {overall!r}, but the units column says "
            f"{', '.join(map(repr, spellings[:5]))}. Remove the one that is wrong."
        )
    if not all(same_units(spellings[0], each) for each in spellings):
        return rows.assign_coords(units=("obs", np.array(spellings, str)[codes]))
    if spellings and spellings[0]:
        rows["value"].attrs["units"] = spellings[0]
    return rows.drop_vars("units")
