"""Changes in one member's file besides the analysis: its clock, and what a program left out."""

from __future__ import annotations

from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import cftime
import netCDF4
import numpy as np
import pandas as pd

from xletkf.core.times import as_times
from xletkf.io import netcdf
from xletkf.io.atomic import replacing
from xletkf.io.netcdf import Packing
from xletkf.io.netcdf.handles import opened


def set_time(path: Path, time: Any, fixed: Mapping[str, int], renamed: Mapping[str, str]) -> None:
    """Let the variable `time` tell it, for a program that does not keep its clock."""
    with netcdf.open_file(path, "r+") as file, netcdf.writing(path):
        clock, moment = file["time"], as_times(time)
        index = tuple(fixed.get(renamed.get(dim, dim), 0) for dim in clock.dimensions) or ...
        number = moment[()]
        if moment.dtype.kind in "MO":
            if " since " not in str(getattr(clock, "units", "")):
                return
            date = pd.Timestamp(number).to_pydatetime() if moment.dtype.kind == "M" else number
            number = cftime.date2num(date, clock.units, getattr(clock, "calendar", "standard"))
        if clock.dtype.kind == "f" or float(number).is_integer():
            if not np.ma.allequal(clock[index], clock.dtype.type(number), fill_value=False):
                clock[index] = number
            return
    with (
        replacing(path) as partial,
        netcdf.open_file(path) as old,
        netcdf.writing(partial),
        opened(str(partial), "w", format=old.data_model) as new,
    ):
        _copy_group(old, new, {"time": np.dtype(float)})  # Whole numbers cannot hold it.
        new["time"][index] = number


def is_like(given: netCDF4.Dataset, written: netCDF4.Dataset) -> bool:
    """Whether a program's output has its input's format and variables, and so can be an input."""
    with netcdf.LOCK:
        ours, theirs = netcdf.variables(given), netcdf.variables(written)
        return given.data_model == written.data_model and all(
            name in theirs and theirs[name].dimensions == each.dimensions
            for name, each in ours.items()
        )


def pour(written: netCDF4.Dataset, path: Path, unchanged: Container[str]) -> None:
    """Put what a program wrote into a copy of its input, which keeps all else."""
    with netcdf.open_file(path, "r+") as file, netcdf.writing(path):
        for group_name, group in netcdf.groups(written).items():
            target = file.createGroup(group_name) if group_name else file
            target.setncatts(group.__dict__)
            for name, variable in group.variables.items():
                if name in unchanged or (name == "time" and name in target.variables):
                    continue
                if name in target.variables:
                    _pour_variable(variable, target[name])
                else:
                    _copy_variable(variable, target)


def _pour_variable(source: netCDF4.Variable, target: netCDF4.Variable) -> None:
    ours, theirs = (
        {dim: size for dim, size in zip(each.dimensions, each.shape, strict=True) if size != 1}
        for each in (target, source)
    )
    if ours != theirs:
        raise ValueError(
            f"The program changed the shape of {source.name!r} from {ours} to {theirs}."
        )
    stored = _stored(source).reshape(tuple(theirs.values()))
    stored = stored.transpose([list(theirs).index(dim) for dim in ours]).reshape(target.shape)
    if stored.dtype.kind in "fiu":
        before, after = Packing.of(source), Packing.of(target)
        if repr(before) != repr(after):
            values = before.unpack(stored)
            stored, clipped = after.pack(values, np.zeros(target.shape, target.dtype))
            if clipped:
                raise ValueError(f"The program's {source.name!r} does not fit its input's type.")
            if (gaps := np.isnan(values)).any():
                stored[gaps] = (
                    np.nan if after.is_plain and not _stored_as_code(target) else after.fills[0]
                )
    target.set_auto_chartostring(False)
    netcdf.write_stored(target, ..., stored)


def _stored_as_code(variable: netCDF4.Variable) -> bool:
    return bool({"_FillValue", "missing_value"} & set(variable.ncattrs()))


def _stored(variable: netCDF4.Variable) -> np.ndarray:
    variable.set_auto_chartostring(False)
    return netcdf.read_stored(variable)


def _copy_variable(source: netCDF4.Variable, group: netCDF4.Dataset, dtype: Any = None) -> None:
    for dim in source.get_dims():
        home: Any = group
        while home is not None and dim.name not in home.dimensions:
            home = home.parent
        if home is None:
            is_classic = group.data_model != "NETCDF4"  # It allows one unlimited dimension.
            group.createDimension(
                dim.name, None if dim.isunlimited() and not is_classic else len(dim)
            )
    attrs, filters, chunks = dict(source.__dict__), source.filters() or {}, source.chunking()
    layout: dict[str, Any] = {
        key: filters[key] for key in ("zlib", "complevel", "shuffle") if key in filters
    }
    layout |= {"chunksizes": chunks} if isinstance(chunks, list) else {}
    dtype = dtype or source.dtype
    if group.data_model not in ("NETCDF4", "NETCDF3_64BIT_DATA") and dtype == np.int64:
        dtype = np.dtype(np.int32 if (np.abs(_stored(source)) < 2**31).all() else float)
    fill = attrs.pop("_FillValue", None)
    copy = group.createVariable(source.name, dtype, source.dimensions, fill_value=fill, **layout)
    copy.setncatts(attrs)
    copy.set_auto_chartostring(False)
    if source.size:
        netcdf.write_stored(copy, ..., _stored(source))


def _copy_group(source: netCDF4.Dataset, target: netCDF4.Dataset, types: Mapping[str, Any]) -> None:
    target.setncatts(source.__dict__)
    for name, dim in source.dimensions.items():
        target.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in source.variables.items():
        _copy_variable(variable, target, types.get(name))
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name), {})
