"""Observations from xarray objects."""

from __future__ import annotations

from collections.abc import Hashable

import cftime
import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.obs import names
from xletkf.obs.columns import Style
from xletkf.obs.formats import ragged
from xletkf.obs.quality import flags_of
from xletkf.obs.quantities import Request, candidates, only_candidate, to_fields
from xletkf.obs.rows import to_rows
from xletkf.obs.time_columns import warn_of_unused
from xletkf.obs.variables import error_of
from xletkf.obs.vertical import ROLES, looks_like_height, role_of

_BEARINGS = {"latitude": "NS", "longitude": "EW"}


def from_array(data: xr.DataArray, request: Request) -> xr.Dataset:
    """The observations in one field; its name, if it has one, is that of the variable."""
    name = "value" if data.name is None or data.name in data.coords else str(data.name)
    dataset = _with_fixed_names(data.to_dataset(name=name).compute())
    columns = [name] if request.value is None else request.value_columns([name])
    return to_rows(to_fields(dataset, columns, request, named=True))


def from_dataset(data: xr.Dataset, request: Request) -> xr.Dataset:
    """The observations in the requested variables, or else in all."""
    data, columns = select_fields(data.drop_attrs(deep=False), request, several=True)
    return to_rows(to_fields(data.compute(), columns, request, named=True))


def select_fields(
    data: xr.Dataset, request: Request, several: bool, style: Style | None = None
) -> tuple[xr.Dataset, list[str]]:
    """The part of `data` that is needed, and the names of the variables with the values.

    A file comes with a `style`.
    """
    known = [str(name) for name in data.variables]
    errors = request.error_columns(known)
    columns = request.value_columns(known) or data.attrs.get("observed") or []
    if not columns:
        columns = candidates(_measured(data, several), errors)
        if several:
            chosen = {*columns, *_called_like_positions(data, columns)} - errors
            columns = [str(name) for name in data.data_vars if name in chosen]
        if not (several and columns):
            columns = [only_candidate(columns, known)]
    dims = list(dict.fromkeys(dim for column in columns for dim in data[column].dims))
    for dim in dims:
        data = ragged.expanded(data, dim)
    needed = {*columns, *errors, *filter(None, (error_of(data, name) for name in columns))}
    if style is not None:
        data = _with_places(data, columns[0], dims, style)
        needed |= {flag for column in columns for flag in flags_of(data, column)}
        needed |= {found for name in style.wanted if (found := names.match(name, known))}
    data = _with_fixed_names(data) if style is None or style.time is not False else data
    unneeded = [
        name
        for name, each in data.variables.items()
        if name not in needed and not _describes(name, data, columns)
        if name not in data.coords or not set(each.dims) <= set(dims)
    ]
    data = data.drop_vars(unneeded)
    if any(_is_vertical(n, each) for n, each in data.variables.items() if n not in columns):
        # The numbers 0, 1, 2 along a dimension called DEPTH are not the depths.
        bare = [dim for dim in data.dims if dim not in data.variables]
        data = data.rename_dims({d: f"{d}_index" for d in bare if names.fold(d) in ROLES})
        for dim in [dim for dim in bare if names.fold(dim) in ("level", "lev", "z")]:
            along = [
                each.to_base_variable()
                for name, each in data.variables.items()
                if dim in each.dims and name not in columns and looks_like_height(name, each)
            ]
            if along:
                data = data.rename_dims({dim: f"{dim}_index"}).assign_coords(
                    {
                        dim: xr.Variable(
                            [f"{d}_index" if d == dim else d for d in along[0].dims],
                            along[0].data,
                            along[0].attrs,
                        )
                    }
                )
    return data, columns


def _is_vertical(name: Hashable, variable: xr.Variable) -> bool:
    return bool(role_of(name, variable)) or looks_like_height(name, variable)


def _called_like_positions(data: xr.Dataset, others: list[str]) -> list[str]:
    """The variables x and y, where they are a model's state as Lorenz's is, and no positions."""
    named = [
        str(name)
        for name, each in data.data_vars.items()
        if names.fold(name) in ("x", "y") and "time" in each.dims
        if not {"axis", "standard_name"} & each.attrs.keys()
    ]
    if not named:
        return []
    dims = set(data[named[0]].dims) - {"time"}
    placed = any(names.fold(dim) in names.POSITIONS for dim in dims)
    if placed or (not dims and {*map(names.fold, others)} <= {"z"}):
        return named
    if len(named) == 1 and not dims:
        warn(
            f"{named[0]!r} was taken for the position of {', '.join(others)}. If it is observed "
            "too, list it in value=; if not, make it a coordinate with set_coords."
        )
    return []


def _measured(data: xr.Dataset, several: bool) -> list[str]:
    """The variables that nothing in their attributes marks as anything but measurements."""
    marks = {"grid_mapping_name", "cf_role", "flag_values", "flag_masks", "axis"}
    links = ragged.links(data)
    owners = {owner for samples, owner in links.values() if owner != samples}
    others = {each.attrs.get("bounds") for each in data.variables.values()} | set(links)
    others |= {error_of(data, name) for name in data.data_vars}
    others |= {flag for name in data.data_vars for flag in flags_of(data, str(name))}
    return [
        str(name)
        for name, each in data.data_vars.items()
        if each.dtype.kind in "fiu" and name not in others and owners.isdisjoint(each.dims)
        if each.attrs.get("standard_name") not in _BEARINGS and (each.ndim or not data.dims)
        if marks.isdisjoint(each.attrs)
        if several or not ("positive" in each.attrs and role_of(name, each.variable))
    ]


def _describes(name: Hashable, data: xr.Dataset, columns: list[str]) -> bool:
    """On a grid, the fields that were not asked for are neither loaded nor carried along."""
    variable = data.variables[name]
    if not any(set(variable.dims) <= set(data[column].dims) for column in columns):
        return False
    if "format" in data.attrs:
        return name in data.coords
    roles = names.POSITIONS | names.LABELS | names.ROLES.keys()
    if variable.ndim < 2 or names.fold(name) in roles or _is_vertical(name, variable):
        return True
    return "axis" in variable.attrs or _holds_dates(variable)


def _with_places(data: xr.Dataset, column: str, dims: list[Hashable], style: Style) -> xr.Dataset:
    """Find the time and the position that belong to the values, whatever they are called."""
    from xletkf.core.geometry import angles  # Only here, since geometry needs our units.

    data = _with_strays_attached(data, dims)
    fitting = {
        str(name): each
        for name, each in data.variables.items()
        if set(each.dims) <= set(dims) and name != column
    }
    listed = str(data[column].encoding.get("coordinates", "")).split()
    for axis, letters in _BEARINGS.items():
        if any(names.hemispheres(name) == letters for name in fitting):
            continue
        marked = [name for name, each in fitting.items() if angles.role_of(name, each) == axis]
        marked = [name for name in marked if name in listed] or marked
        if len(marked) == 1:
            data = data.drop_vars(axis, errors="ignore")
            if fitting[marked[0]].attrs.get("standard_name") == axis:
                data = data.rename({marked[0]: axis})
            else:  # It keeps its own name too, by which a geometry may know it.
                data = data.assign_coords({axis: fitting[marked[0]].to_base_variable()})
        elif marked:
            warn(f"Any of {', '.join(marked)} could be the {axis}. Choose one with rename=.")
    if style.time is False:
        return data.rename({"time": "time_"}) if "time" in data.variables else data
    if style.time:
        chosen = [names.find(name, fitting, "time") for name in style.time]
        if len(chosen) > 1:
            raise ValueError("In a NetCDF file, time= names one variable.")
    elif (named := names.find_role("time", fitting)) and names.fold(named) != "date":
        return data
    else:
        dated = [name for name, each in fitting.items() if _holds_dates(each)]
        if len(dated) == 1 == sum(map(_holds_dates, data.variables.values())):
            return data
        marked = [
            name
            for name in dated
            if fitting[name].attrs.get("standard_name") == "time"
            or fitting[name].attrs.get("axis") == "T"
        ]
        chosen = [name for name in marked or dated if name in listed] or marked or dated
        if len(chosen) != 1:
            suspects = [str(name) for name, each in data.variables.items() if _holds_dates(each)]
            warn_of_unused(dated or [*filter(names.looks_like_time, fitting), *suspects])
            return data.drop_vars("time", errors="ignore")
    time = data.variables[chosen[0]].to_base_variable()
    if chosen[0] == "time":
        return data
    data = data.drop_vars("time", errors="ignore")
    if "time" in data.dims:
        time.dims = tuple("time_index" if dim == "time" else dim for dim in time.dims)
        data = data.rename_dims(time="time_index")
    return data.assign_coords(time=time)


def _with_strays_attached(data: xr.Dataset, dims: list[Hashable]) -> xr.Dataset:
    """OceanSITES gives a position a dimension of its own: of one entry, or of one for each time."""
    along = [dim for dim in dims if dim in data.variables and _holds_dates(data.variables[dim])]
    for name, each in list(data.variables.items()):
        if each.ndim != 1 or each.dims[0] in dims:
            continue
        places = names.hemispheres(str(name)) or names.fold(name) == "position_qc"
        if each.size == 1 and (places or _holds_dates(each) or role_of(name, each)):
            moved = each.to_base_variable()[0]
        elif places and along and each.size == data.sizes[along[0]]:
            moved = xr.Variable(along[:1], each.values, each.attrs)
        else:
            continue
        data = data.drop_vars([name])
        data = data.rename_dims({name: f"{name}_"}) if name in data.dims else data
        data = data.assign_coords({name: moved})
    return data


def _with_fixed_names(data: xr.Dataset) -> xr.Dataset:
    """Call the time `time`, whatever the source calls it, and likewise `variable` and `units`."""
    known = [str(name) for name in data.variables]
    found = {role: names.find_role(role, known) for role in ("variable", "units")}
    found["time"] = "time" if "time" in known else names.find_role("time", known)
    if found["time"] is None or names.fold(found["time"]) == "date":
        dated = [str(name) for name, each in data.variables.items() if _holds_dates(each)]
        found["time"] = dated[0] if len(dated) == 1 else None
    renamed = {old: new for new, old in found.items() if old and old != new}
    if "time" in renamed.values() and "time" in data.dims:
        data = data.rename_dims(time="time_index")
    data = data.rename_vars(renamed)
    if found["time"] in renamed:  # Its flags are found by its old name.
        data["time"].attrs.setdefault("ancillary_variables", f"{found['time']}_QC")
    return data


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        first = next((cell for cell in variable.values.flat if pd.notna(cell)), None)
        return isinstance(first, cftime.datetime)
    return variable.dtype.kind == "M"
