"""Load one variable of a NetCDF file of observations, and read what it declares."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.io import netcdf

MAX_VALUES = 100_000_000


def check_size(count: int, owner: str = "The file") -> None:
    """Refuse more values than the limit, before any is read."""
    if count > MAX_VALUES:
        raise ValueError(
            f"{owner} holds {count:,} values, more than the limit of {MAX_VALUES:,}. Load a part "
            "yourself and pass it to observations()."
        )


def loaded(name: str, variable: xr.Variable) -> xr.Variable:
    """Numbers unpacked, with NaN where they are missing, and text as trimmed strings."""
    check_size(variable.size, repr(name))
    try:
        variable = netcdf.unpacked(variable.to_base_variable())
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{name!r} is damaged ({error}). Copy it again.") from None
    values = variable.values
    if not (values.size and isinstance(values.flat[0], bytes | str)):
        return variable
    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    text = [each.decode(errors="replace") if isinstance(each, bytes) else each for each in distinct]
    trimmed = np.array([str(each).strip("\0 \t\n") for each in text], object)
    return xr.Variable(variable.dims, trimmed[codes].reshape(values.shape), variable.attrs)


def ancillaries(data: xr.Dataset, name: object) -> list[str]:
    """The variables with the flags and the errors of one: those it lists, and its `_QC`."""
    listed = (
        str(data.variables[name].attrs.get("ancillary_variables", "")).replace(",", " ").split()
    )
    if "format" not in data.attrs:
        listed += [f"{name}_QC", f"{name}_qc", f"qc_{name}", f"QC_{name}"]
    return [each for each in dict.fromkeys(listed) if each in data.variables and each != name]


def error_of(data: xr.Dataset, name: object) -> str | None:
    """The variable that CF marks as the standard error of another."""
    for each in ancillaries(data, name):
        if str(data.variables[each].attrs.get("standard_name")).endswith("standard_error"):
            return each
    return None
