"""Observations in NetCDF files: lists of points, station series, or grids."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.observing import names, numerals, times
from xletkf.observing.columns import Style
from xletkf.observing.fields import Request
from xletkf.observing.gridded import select_fields
from xletkf.observing.missing import codes_for

MAX_NETCDF_VALUES = 100_000_000
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_NEVER_WRITTEN = 9.969209968386869e36  # What the NetCDF library leaves where nothing was stored.


def is_netcdf(path: Path) -> bool:
    """Whether the file's first bytes are those of NetCDF, whatever its name."""
    if not path.is_file():  # A pipe can be read only once, and never holds NetCDF.
        return False
    with path.open("rb") as file:
        return file.read(8).startswith(_SIGNATURES)


def read_netcdf(
    path: Path, request: Request, style: Style, renames: Mapping[str, str]
) -> tuple[xr.Dataset, list[str]]:
    """The file's variables in memory, and the names of those that hold the values."""
    require_whole(path)
    try:
        opened = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except OSError as error:
        raise ValueError(f"The NetCDF file is damaged ({error.strerror}). Copy it again.") from None
    with opened:
        if not opened.data_vars:
            raise ValueError(
                "The file has no variables at its top level. If they are in a group, open that "
                "with xarray and pass it to observations()."
            )
        chosen = {names.find(old, opened.variables, "rename"): new for old, new in renames.items()}
        data = opened.rename(_position_names(opened) | chosen)
        data, columns = select_fields(data, request, several=False)
        if (count := sum(data[column].size for column in columns)) > MAX_NETCDF_VALUES:
            raise ValueError(
                f"The file holds {count:,} values, more than the limit of {MAX_NETCDF_VALUES:,}. "
                "Select a part with xarray and pass it to observations()."
            )
        data = data.load()
    cleaned = {name: _cleaned(str(name), each, style) for name, each in data.variables.items()}
    return xr.Dataset(cleaned).set_coords(list(data.coords)), columns


def require_whole(path: Path) -> None:
    """Refuse a classic NetCDF file that is cut short: the library would read zeros from it."""
    import netCDF4

    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    with netCDF4.Dataset(path) as file:
        needed = sum(int(each.size) * each.dtype.itemsize for each in file.variables.values())
        needed += _least_header_size(file)
    if path.stat().st_size < needed:
        raise ValueError(
            f"{path} is cut short: it has {path.stat().st_size:,} bytes, but it needs at least "
            f"{needed:,}. Copy it again, or wait until it is written."
        )


def _least_header_size(file: Any) -> int:
    """The bytes that the classic format spends on names, shapes and attributes."""

    def padded(size: int) -> int:
        return size + -size % 4

    def attributes(owner: Any) -> int:
        return sum(
            12
            + padded(len(name))
            + padded(len(value) if isinstance(value, str | bytes) else value.nbytes)
            for name, value in owner.__dict__.items()
        )

    dimensions = sum(8 + padded(len(name)) for name in file.dimensions)
    variables = sum(
        28 + padded(len(name)) + 4 * each.ndim + attributes(each)
        for name, each in file.variables.items()
    )
    return 32 + dimensions + attributes(file) + variables


def _position_names(data: xr.Dataset) -> dict[str, str]:
    """New names for a latitude and a longitude that only their attributes make known."""
    renames = {}
    for axis, spellings in (("latitude", names.LATITUDES), ("longitude", names.LONGITUDES)):
        marked = [
            n for n, each in data.variables.items() if each.attrs.get("standard_name") == axis
        ]
        if len(marked) == 1 and not any(names.fold(name) in spellings for name in data.variables):
            renames[str(marked[0])] = axis
    return renames


def _cleaned(name: str, variable: xr.Variable, style: Style) -> xr.Variable:
    values = variable.values
    if values.dtype.kind == "f":
        values = np.where(values == values.dtype.type(_NEVER_WRITTEN), np.nan, values)
    if values.dtype.kind in "fiu":
        values = _within_valid_range(codes_for(name, style.missing).blank(values), variable)
    elif values.size and isinstance(values.flat[0], bytes | str):
        flat = [
            (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip()
            for each in values.flat
        ]
        cells = pd.Series(flat, dtype=object, name=name)
        if name == "time":
            cells = times.to_times(numerals.present(cells), style.dates).reindex(cells.index)
        values = cells.to_numpy().reshape(values.shape)
    return xr.Variable(variable.dims, values, variable.attrs)


def _within_valid_range(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """CF calls a value outside the declared range missing; xarray leaves that to the reader."""
    attrs, encoding = variable.attrs, variable.encoding
    limits = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    )
    if np.size(limits) != 2 or np.asarray(limits).dtype.kind not in "fiu":
        return values
    stored = values
    declared = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    if declared and np.asarray(declared[0]).dtype.kind != "f" and "scale_factor" in encoding:
        stored = np.rint((values - encoding.get("add_offset", 0)) / encoding["scale_factor"])
    outside = (stored < limits[0]) | (stored > limits[1])
    return np.where(outside, np.nan, values) if outside.any() else values
