"""A member that is held in memory as a program's NetCDF file, and back.

A variable's encoding remembers how the file held it. Hidden state stays as it was stored.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.labels import HIDDEN
from xletkf.core.times import time_dims
from xletkf.io import netcdf
from xletkf.models.members.stacking import changed_attributes, hide

_FILLS, _SCALING = ("_FillValue", "missing_value"), ("scale_factor", "add_offset", "_Unsigned")
_NOT_WRITTEN = (HIDDEN, "checksum")  # A model would refuse values that fail their old checksum.
_FORMAT, _UNLIMITED, _STORED_DIMS = "file_format", "file_unlimited_dims", "file_dims"


def read_member(
    path: Path, member_dim: Hashable = "member", kept: Collection[Hashable] = ()
) -> xr.Dataset:
    """The variables as they are stored, without dimensions of one member or time, unless `kept`."""
    with netcdf.open_file(path) as file:
        with netcdf.LOCK:
            groups, file_format = list(file.groups), file.data_model
        if groups:
            raise ValueError(
                f"{path} has the group {groups[0]!r}. Give the ensemble as xl.MemberFiles."
            )
        raw = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
        member = netcdf.view(file, **raw).load()
    unlimited = sorted(member.encoding.get("unlimited_dims", ()))
    for variable in member.variables.values():
        kept = {k: v for k, v in variable.encoding.items() if k in ("char_dim_name", "coordinates")}
        layout = {_FORMAT: file_format, _UNLIMITED: unlimited, _STORED_DIMS: variable.dims}
        variable.encoding = kept | layout
    single = [dim for dim, size in member.sizes.items() if size == 1 and dim not in kept]
    member = member.squeeze([dim for dim in single if dim in (member_dim, *time_dims(member))])
    member.encoding = {}
    return member


def decoded(variable: xr.Variable) -> xr.Variable:
    """The values of stored numbers, with NaN where they are missing."""
    values, marks = netcdf.unpacked(variable).values, (*_FILLS, *_SCALING)
    if values.dtype.kind != "f":
        return variable
    encoding = {key: variable.attrs[key] for key in marks if key in variable.attrs}
    gaps = np.isnan(values)
    if gaps.any() and not encoding.keys() & _FILLS:  # They held the library's own fill value.
        encoding["_FillValue"] = variable.values[gaps][0]
    attrs = {key: each for key, each in variable.attrs.items() if key not in marks}
    encoding |= variable.encoding | {"dtype": variable.dtype}
    return xr.Variable(variable.dims, values, attrs, encoding)


def as_hidden(variable: xr.Variable) -> xr.Variable:
    """As it is stored, unless it is packed: each member's file may have a scale of its own."""
    return decoded(variable) if variable.attrs.keys() & {"scale_factor", "add_offset"} else variable


def like_given(member: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """A member from `read_member`, with each variable of `given` decoded as it is there."""
    variables = {}
    for name, variable in member.variables.items():
        old = given.variables.get(name)
        if old is None or HIDDEN in old.attrs or old.attrs.keys() & {*_FILLS, *_SCALING}:
            variables[name] = as_hidden(variable)
            continue
        if old.dtype.kind in "fiu":
            new = decoded(variable.to_base_variable())
        else:
            times = {"decode_timedelta": old.dtype.kind == "m"}
            new = xr.decode_cf(xr.Dataset({"it": variable}), **times).variables["it"]
        variables[name] = new.squeeze(
            [d for d, n in new.sizes.items() if n == 1 and d not in old.dims]
        )
    return xr.Dataset(variables, attrs=member.attrs).set_coords(list(member.coords))


def write_member(member: xr.Dataset, path: Path, file_format: str | None = None) -> None:
    """Write it as the file that it came from was laid out, if it came from one."""
    encodings = [variable.encoding for variable in member.variables.values()]
    if any(_FORMAT in each for each in encodings):  # That file had no such label or clock.
        added = [n for n, c in member.coords.items() if not (c.ndim or _FORMAT in c.encoding)]
        member = member.drop_vars(added)
    variables = {name: _as_stored(name, each) for name, each in member.variables.items()}
    dataset = xr.Dataset(variables, attrs=member.attrs).set_coords(list(member.coords))
    dataset.encoding["unlimited_dims"] = {d for each in encodings for d in each.get(_UNLIMITED, ())}
    first = next((each[_FORMAT] for each in encodings if _FORMAT in each), "NETCDF4")
    netcdf.write_dataset(dataset, path, format=file_format or first)
    # xarray leaves out the attributes that cell bounds share with their coordinate.
    if bounds := {str(each.attrs.get("bounds")) for each in variables.values()} & variables.keys():
        with netcdf.open_file(path, "r+") as file, netcdf.writing(path):
            for name in bounds:
                attrs = variables[name].attrs
                file[name].setncatts({key: attrs[key] for key in attrs if key != "_FillValue"})


def _as_stored(name: Hashable, variable: xr.Variable) -> xr.Variable:
    encoding: dict[Any, Any] = dict(variable.encoding)
    stored_dims = encoding.get(_STORED_DIMS, ())
    variable = variable.to_base_variable()
    if set(stored_dims) > set(variable.dims):
        variable = variable.set_dims(stored_dims)
    if _FORMAT in encoding:  # xarray would add what the program never wrote.
        encoding.setdefault("coordinates", None)
        if "_FillValue" not in variable.attrs:
            encoding.setdefault("_FillValue", None)
    _check_fits(name, variable, encoding)
    attrs = {key: each for key, each in variable.attrs.items() if key not in _NOT_WRITTEN}
    if encoding.get("_FillValue") is not None and "missing_value" in encoding:
        attrs["missing_value"] = encoding.pop("missing_value")  # xarray refuses two that differ.
    return xr.Variable(variable.dims, variable.values, attrs, encoding)


def _check_fits(name: Hashable, variable: xr.Variable, encoding: dict[Any, Any]) -> None:
    """A packed number that is too large would wrap around."""
    stored = np.dtype(encoding.get("dtype", float))
    if variable.dtype.kind == "f" and stored.kind in "iu":
        marks = {key: each for key, each in encoding.items() if each is not None}
        low, high = netcdf.Packing.of(xr.Variable((), np.zeros((), stored), marks)).value_range
        slack = abs(encoding.get("scale_factor", 1)) / 2
        if (variable.values <= low - slack).any() or (variable.values >= high + slack).any():
            raise ValueError(
                f"{name!r} is stored as {stored}, which holds only {low:g} to {high:g}. "
                "Store it as floating point, or give its filter bounds."
            )


def read_members(paths: Sequence[Path], active: Collection[str]) -> xr.Dataset:
    """All of the files in memory, which is what the first checkpoints of `xletkf cycle` hold.

    What is not `active` is shared if it is equal in all members, and else hidden.
    """
    members = [read_member(path) for path in paths]
    first, hidden, variables = members[0], [], {}
    for name, variable in first.drop_vars("member", errors="ignore").variables.items():
        pieces = [member.variables[name].to_base_variable() for member in members]
        if name not in active and all(variable.equals(each) for each in pieces):
            variables[name] = decoded(pieces[0])
            continue
        pieces = list(map(decoded if name in active else as_hidden, pieces))
        values = np.stack([each.transpose(*variable.dims).values for each in pieces])
        along = ("member", *variable.dims)
        variables[name] = xr.Variable(along, values, pieces[0].attrs, pieces[0].encoding)
        hidden += [] if name in active else [name]
    attrs = {key: each for key, each in first.attrs.items() if key != "history"}
    ensemble = xr.Dataset(variables, attrs=attrs).set_coords(set(first.coords) - {"member"})
    own = [xr.Dataset(attrs={key: each.attrs.get(key) for key in attrs}) for each in members]
    held = changed_attributes(xr.Dataset(attrs=attrs), members, dict(enumerate(own)), "member")
    return hide(ensemble, hidden).assign_coords(held)
