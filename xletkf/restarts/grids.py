"""The positions and the time in a model's file, which seldom marks them as CF asks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

STAGGERED = "_stag"  # WRF's ending for a dimension of cell faces.

_NAMES = {
    "latitude": re.compile(r"(x|nav_|geo|grid_)?lat(itude)?(_(m|u|v|rho|psi))?", re.I),
    "longitude": re.compile(r"(x|nav_|geo|grid_)?lon(g|gitude)?(_(m|u|v|rho|psi))?", re.I),
}
_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}


def time_dims(file: xr.Dataset) -> list[str]:
    """The dimensions along which a file keeps its records."""
    return [
        str(dim)
        for dim in file.dims
        if str(dim).lower() == "time" or (dim in file.variables and _is_time(file[dim]))
    ]


def _is_time(variable: xr.DataArray) -> bool:
    return " since " in str(variable.attrs.get("units")) or variable.attrs.get("axis") == "T"


def valid_time(record: xr.Dataset) -> Any:
    """The time at which one record holds: a date, a number, or None if it does not say."""
    if "Times" in record.variables and record["Times"].size == 1:  # WRF spells it out.
        text = record["Times"].values.astype(str).item().replace("_", " ")
        return pd.to_datetime(text, format="ISO8601", errors="coerce").to_datetime64()
    scalars = {str(name): each for name, each in record.variables.items() if each.ndim == 0}
    marked = [name for name, each in scalars.items() if each.attrs.get("standard_name") == "time"]
    named = [name for name in scalars if name.lower() in ("time", "xtime", "ocean_time")]
    for name in [*marked, *named]:
        try:
            moment = xr.decode_cf(xr.Dataset({"t": scalars[name]}), decode_timedelta=False)["t"]
        except (ValueError, OverflowError):
            continue
        return moment.values[()]
    return None


def with_positions(record: xr.Dataset, named: Iterable[str]) -> xr.Dataset:
    """The record with every position as a coordinate, `named` ones included."""
    record = record.set_coords([name for name in named if name in record.data_vars])
    for axis, pattern in _NAMES.items():
        found = [name for name in record.variables if _is_angle(record[name], pattern)]
        for name in (name for name in found if record[name].ndim in (1, 2)):
            record = record.assign_coords({name: _in_degrees(record[name].variable, axis)})
    return _with_face_positions(record)


def _is_angle(variable: xr.DataArray, pattern: re.Pattern[str]) -> bool:
    name = str(variable.name)
    if "units" in variable.attrs:  # Meshes often use radians, so they must say which they use.
        name = re.sub("(Cell|Edge|Vertex)$", "", name)
    return bool(pattern.fullmatch(name))


def _in_degrees(angle: xr.Variable, axis: str) -> xr.Variable:
    units = str(angle.attrs.get("units", "degrees")).lower()
    if not units.startswith(("deg", "rad")):
        return angle
    values = np.degrees(angle.values) if units.startswith("rad") else angle.values
    return xr.Variable(angle.dims, values, {"units": _UNITS[axis]})


def _with_face_positions(record: xr.Dataset) -> xr.Dataset:
    """Cell faces lie half an index before the centres, unless the file says where."""
    for faces in [str(dim) for dim in record.dims if str(dim).endswith(STAGGERED)]:
        centres = faces.removesuffix(STAGGERED)
        unlabelled = faces not in record.variables and centres not in record.variables
        if unlabelled and record.sizes.get(centres) == record.sizes[faces] - 1:
            record = record.assign_coords({faces: np.arange(record.sizes[faces]) - 0.5})
    return record
