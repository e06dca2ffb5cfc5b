"""Observations from xarray objects."""

from __future__ import annotations

import cftime
import xarray as xr

from xletkf.observing import names
from xletkf.observing.fields import Request, candidates, only_candidate, to_fields
from xletkf.observing.rows import to_rows


def from_array(data: xr.DataArray, request: Request) -> xr.Dataset:
    """The observations in one field; its name, if it has one, is that of the variable."""
    name = "value" if data.name is None or data.name in data.coords else str(data.name)
    dataset = _with_fixed_names(data.to_dataset(name=name).compute())
    columns = [name] if request.value is None else request.value_columns([name])
    return to_rows(to_fields(dataset, columns, request, named=True))


def from_dataset(data: xr.Dataset, request: Request) -> xr.Dataset:
    """The observations in the requested variables, or else in all."""
    data, columns = select_fields(data, request, several=True)
    return to_rows(to_fields(data.compute(), columns, request, named=True))


def select_fields(
    data: xr.Dataset, request: Request, several: bool
) -> tuple[xr.Dataset, list[str]]:
    """The part of `data` that is needed, and the names of the variables with the values."""
    data = _with_fixed_names(data)
    known = [str(name) for name in data.variables]
    columns = request.value_columns(known)
    if not columns:
        bounds = {each.attrs.get("bounds") for each in data.variables.values()}
        numeric = [
            str(name)
            for name, each in data.data_vars.items()
            if each.dtype.kind in "fiu" and name not in bounds and not _is_metadata(each)
        ]
        columns = candidates(numeric, request.error_columns(known))
        if not (several and columns):
            columns = [only_candidate(columns, known)]
    if any(data[column].ndim > 1 for column in columns):
        data = _without_other_fields(data, {*columns, *request.error_columns(known)})
    return data, columns


def _without_other_fields(data: xr.Dataset, needed: set[str]) -> xr.Dataset:
    """On a grid, the fields that were not asked for are neither loaded nor carried along."""
    roles = names.POSITIONS | names.LABELS | names.ROLES.keys()
    return data.drop_vars(
        name
        for name, each in data.data_vars.items()
        if name not in needed and each.ndim > 1 and names.fold(name) not in roles
    )


def _is_metadata(variable: xr.DataArray) -> bool:
    marks = {"grid_mapping_name", "cf_role", "flag_values", "flag_masks", "axis"}
    located = variable.attrs.get("standard_name") in ("latitude", "longitude")
    return located or not marks.isdisjoint(variable.attrs)


def _with_fixed_names(data: xr.Dataset) -> xr.Dataset:
    """Call the time `time`, whatever the source calls it, and likewise `variable` and `units`."""
    known = [str(name) for name in data.variables]
    found = {role: names.find_role(role, known) for role in ("time", "variable", "units")}
    if found["time"] is None or names.fold(found["time"]) == "date":
        dated = [str(name) for name, each in data.variables.items() if _holds_dates(each)]
        found["time"] = dated[0] if len(dated) == 1 else None
    renamed = {old: new for new, old in found.items() if old and old != new}
    if "time" in renamed.values() and "time" in data.dims:
        data = data.rename_dims(time="time_index")
    return data.rename_vars(renamed)


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"
