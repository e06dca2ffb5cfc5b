"""Observations in NetCDF files: a named format, or CF's points, series, profiles and grids."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.times import counts_time
from xletkf.io import netcdf
from xletkf.obs import names, numerals, times
from xletkf.obs.columns import Style
from xletkf.obs.formats import argo, ioda, ragged
from xletkf.obs.gridded import select_fields
from xletkf.obs.missing import codes_for
from xletkf.obs.quality import with_arm_flags
from xletkf.obs.quantities import Request
from xletkf.obs.variables import check_size, loaded


def holds_observations(file: Any) -> bool:
    """Whether an open file has a named format, one of CF's feature types, or a list of points."""
    groups = _views(file)
    root = groups[""]
    if ioda.recognises(groups) or argo.recognises(root) or "featureType" in root.attrs:
        return True
    listed = {"obs", "nobs", "n_obs", "station", "stations", "row"} & {*map(names.fold, root.dims)}
    rows = {each.dims for name, each in root.variables.items() if names.hemispheres(str(name))}
    if len(rows) == 1 and len(root.dims) == 1 and names.find_role("time", root.variables):
        return True
    return bool(listed or ragged.links(root) or "error_variance" in root or "error_std" in root)


def _views(file: Any) -> dict[str, xr.Dataset]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension")
        return {
            name: netcdf.view(group, mask_and_scale=False, decode_times=False)
            for name, group in netcdf.groups(file).items()
            if not name or ("ObsValue" in file.groups and "/" not in name)
        }


def read_netcdf(
    path: Path, request: Request, style: Style, renames: Mapping[str, str]
) -> tuple[xr.Dataset, list[str]]:
    """What is needed of the file, in memory, and the names of the variables with the values."""
    with netcdf.open_file(path) as file:
        groups = _views(file)
        data = groups[""].drop_attrs(deep=False)
        # A name with its @ asks for a first-version file as plain NetCDF.
        if ioda.recognises(groups) and "@" not in f"{request.value}{request.variable}{renames}":
            data = ioda.translate(groups)
        elif argo.recognises(data):
            data = argo.translate(data)
        elif not data.data_vars:
            raise ValueError(
                "The file has no variables at its top level. If they are in a group, open that "
                "with xarray and pass it to observations()."
            )
        else:
            data = with_arm_flags(data, groups[""].attrs)
        return from_cf(data, request, style, renames)


def from_cf(
    data: xr.Dataset, request: Request, style: Style, renames: Mapping[str, str]
) -> tuple[xr.Dataset, list[str]]:
    """The same, from a Dataset whose variables may still be packed and on disk."""
    data = _renamed(data, renames)
    for name, units in style.units.items():
        if found := names.match(name, data.variables):
            data[found].attrs["units"] = units
    dated = {
        name: _as_dates(str(name), each, style)
        for name, each in data.variables.items()
        if each.dtype.kind in "fiu" and counts_time(each.attrs.get("units"))
    }
    data = data.assign(dated).set_coords(list(data.coords))
    data, columns = select_fields(_with_own_times(data, style), request, False, style)
    check_size(sum(data[column].size for column in columns))
    cleaned = {name: _cleaned(str(name), each, style) for name, each in data.variables.items()}
    return xr.Dataset(cleaned, attrs=data.attrs).set_coords(list(data.coords)), columns


def _with_own_times(data: xr.Dataset, style: Style) -> xr.Dataset:
    """GHRSST gives each pixel's time in seconds after the file's one time."""
    time = data.variables.get("time")
    if "sst_dtime" not in data or time is None or time.size != 1 or time.dtype.kind != "M":
        return data
    data = data.squeeze(time.dims)
    seconds = _cleaned("sst_dtime", data.variables["sst_dtime"], style)
    later = (np.nan_to_num(seconds.values.astype(float)) * 1e3).astype("timedelta64[ms]")
    return data.drop_vars("sst_dtime").assign_coords(
        time=(seconds.dims, time.values.flat[0] + later)
    )


def _renamed(data: xr.Dataset, renames: Mapping[str, str]) -> xr.Dataset:
    new = {names.find(old, data.variables, "rename"): name for old, name in renames.items()}
    data = data.rename(new).copy()
    for each in data.variables.values():
        if listed := each.attrs.get("ancillary_variables"):
            each.attrs["ancillary_variables"] = " ".join(new.get(n, n) for n in str(listed).split())
    if "observed" in data.attrs:
        data.attrs["observed"] = [new.get(name, name) for name in data.attrs["observed"]]
    return data


def _as_dates(name: str, variable: xr.Variable, style: Style) -> xr.Variable:
    """Dates, or the numbers as they are: what nobody asked for must not stop the rest."""
    counts = loaded(name, variable)
    counts = counts.copy(data=codes_for(name, style.missing).blank(counts.values))
    try:
        return times.from_counts(counts)
    except ValueError:
        return counts


def _cleaned(name: str, variable: xr.Variable, style: Style) -> xr.Variable:
    variable = loaded(name, variable)
    values = variable.values
    if values.dtype.kind in "fiu":
        variable = variable.copy(data=codes_for(name, style.missing).blank(values))
        return times.from_counts(variable) if name == "time" else variable
    if name == "time" and values.size and isinstance(values.flat[0], str):
        cells = pd.Series(values.ravel(), dtype=object, name=name)
        dates = times.to_times(numerals.present(cells), style.dates).reindex(cells.index)
        return xr.Variable(variable.dims, dates.to_numpy().reshape(values.shape))
    return variable
