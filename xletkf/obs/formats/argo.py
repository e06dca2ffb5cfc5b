"""Argo's profiles: of one cycle, of a float or of a day, core or biogeochemical."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.obs.variables import loaded

_CELLS = ("N_PROF", "N_LEVELS")
_NOT_OBSERVED = ("PRES", "MTIME", "NB_SAMPLE")
# Argo's reference table 2.
_FLAGS = {
    "flag_values": list(range(10)),
    "flag_meanings": "unchecked good probably_good probably_bad bad changed bad bad estimated "
    "missing",
}


def recognises(data: xr.Dataset) -> bool:
    """Whether a file has profiles where Argo keeps them."""
    return "JULD" in data.variables and "PRES" in data.variables and data["PRES"].dims == _CELLS


def translate(file: xr.Dataset) -> xr.Dataset:
    """Each parameter adjusted where the data mode says so, and unadjusted as in `TEMP_RAW`."""
    data = file.reset_coords().copy()
    for name in [str(name) for name in data if str(name).endswith("_QC")]:
        if not name.startswith("PROFILE_") and set(data[name].dims) <= set(_CELLS):
            data[name] = _as_flags(loaded(name, data[name].variable))
    measured = [
        str(name)
        for name, each in data.items()
        if each.dims == _CELLS and each.dtype.kind == "f"
        if not str(name).endswith(("_QC", "_ADJUSTED", "_ERROR", "_dPRES"))
    ]
    for name in measured:
        if f"{name}_ADJUSTED" in data:
            _prefer_adjusted(data, name)
    placed = loaded("PRES", data["PRES"].variable).notnull()
    observed = [name for name in measured if not name.startswith(_NOT_OBSERVED)]
    for name in observed:
        for each in {name, f"{name}_RAW", f"{name}_ADJUSTED"} & set(map(str, data)):
            # Without its pressure, a value would pass for one at the surface.
            data[each] = loaded(each, data[each].variable).where(placed)
            own = [f"{each}_QC", f"{each}_ERROR", "PRES_QC", "POSITION_QC", "JULD_QC"]
            data[each].attrs["ancillary_variables"] = " ".join(n for n in own if n in data)
            if f"{each}_ERROR" in data:
                data[f"{each}_ERROR"].attrs["standard_name"] = "standard_error"
    data["PRES"].attrs = {"units": "dbar", "standard_name": "sea_water_pressure"}
    data["time"] = data["JULD"].variable.copy(deep=False)
    data.attrs = {"format": "Argo", "observed": observed}
    return data.set_coords(["PRES", *(n for n in data if set(data[n].dims) <= {"N_PROF"})])


def _as_flags(cells: xr.Variable) -> xr.Variable:
    if cells.ndim == 1:  # These stay with each observation, as the text that they are.
        return xr.Variable(cells.dims, cells.values, _FLAGS)
    codes, distinct = pd.factorize(cells.values.ravel(), use_na_sentinel=False)
    numbers = pd.to_numeric(distinct, errors="coerce").astype(np.float32)
    return xr.Variable(cells.dims, numbers[codes].reshape(cells.shape), _FLAGS)


def _prefer_adjusted(data: xr.Dataset, name: str) -> None:
    adjusted = _is_adjusted(data, name)
    for suffix in ("", "_QC", "_ERROR"):
        plain, better = name + suffix, f"{name}_ADJUSTED{suffix}"
        if plain in data:
            data[f"{name}_RAW{suffix}"] = data[plain].variable.copy(deep=False)
        if better in data:
            raw = loaded(plain, data[plain].variable) if plain in data else np.nan
            data[plain] = loaded(better, data[better].variable).where(adjusted, raw)
            data[plain].attrs = getattr(raw, "attrs", {}) | data[plain].attrs


def _is_adjusted(data: xr.Dataset, name: str) -> xr.Variable:
    """For each profile, whether the parameter is in adjusted or in delayed mode."""
    if "PARAMETER_DATA_MODE" in data and "STATION_PARAMETERS" in data:
        modes, listed = (
            loaded(each, data[each].variable).values
            for each in ("PARAMETER_DATA_MODE", "STATION_PARAMETERS")
        )
        if modes.shape == listed.shape:
            return xr.Variable("N_PROF", (np.isin(modes, ["A", "D"]) & (listed == name)).any(1))
    if "DATA_MODE" in data:
        modes = loaded("DATA_MODE", data["DATA_MODE"].variable).values
        return xr.Variable("N_PROF", np.isin(modes, ["A", "D"]))
    return loaded(name, data[f"{name}_ADJUSTED"].variable).notnull().any("N_LEVELS")
