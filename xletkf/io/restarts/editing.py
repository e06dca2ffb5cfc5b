"""Changes in one member's file besides the analysis: its clock, and what a program left out."""

from __future__ import annotations

from collections.abc import Container, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xletkf.core.times import are_one_time, as_times, decoded, elapsed, kind_of, shown
from xletkf.io import netcdf
from xletkf.io.atomic import replacing
from xletkf.io.netcdf import Packing
from xletkf.io.netcdf.copying import copy_group, copy_variable
from xletkf.io.netcdf.handles import opened
from xletkf.io.restarts.timing import moment_like

if TYPE_CHECKING:
    import netCDF4


def set_time(path: Path, time: Any, fixed: Mapping[str, int], renamed: Mapping[str, str]) -> None:
    """Let the variable `time` tell it, for a program that does not keep its clock."""
    with netcdf.open_file(path, "r+") as file, netcdf.writing(path):
        clock, moment = file["time"], as_times(time)
        index = tuple(fixed.get(renamed.get(dim, dim), 0) for dim in clock.dimensions) or ...
        number: Any = moment[()]
        if moment.dtype.kind in "MO":
            number = _count(moment, float(np.ma.filled(clock[index], 0)), clock.__dict__)
        if number is None or np.dtype(clock.dtype).kind not in "fiu":
            return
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
        copy_group(old, new, {"time": np.dtype(float)})  # Whole numbers cannot hold it.
        new["time"][index] = number


def _count(date: np.ndarray, near: float, attrs: Mapping[str, Any]) -> float | None:
    """The number that stands for a date in a clock's units, if they count it evenly."""

    def dates(*numbers: float) -> np.ndarray:
        return decoded(xr.Variable("n", np.array(numbers), attrs))

    known = dates(near, near + 1)
    if kind_of(known) == "numbers":
        return None
    if kind_of(known) != kind_of(date):
        date = moment_like("The time", shown(date[()]), known)
    number = near + float(elapsed(date, known[:1])[0] / elapsed(known[1:], known[:1])[0])
    return number if are_one_time(dates(number), date.ravel()) else None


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
                    _add_variable(variable, target)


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


def _add_variable(source: netCDF4.Variable, group: netCDF4.Dataset) -> None:
    for dim in source.get_dims():
        home: Any = group
        while home is not None and dim.name not in home.dimensions:
            home = home.parent
        if home is None:
            group.createDimension(dim.name, len(dim))
    narrower = None
    if group.data_model not in ("NETCDF4", "NETCDF3_64BIT_DATA") and source.dtype == np.int64:
        narrower = np.int32 if (np.abs(_stored(source)) < 2**31).all() else np.float64
    copy_variable(source, group, narrower)
