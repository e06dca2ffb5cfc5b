"""The columns of the observations: checked, and as plain arrays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.units import is_difference, same_units
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed


def check_layout(observations: xr.Dataset) -> None:
    """Refuse what is not a Dataset of observations."""
    if not isinstance(observations, xr.Dataset) or "obs" not in observations.dims:
        raise ValueError(
            "The observations must be a Dataset along 'obs'. Build one with xletkf.observations."
        )
    for name in ("value", "error_variance"):
        if name not in observations.variables:
            raise ValueError(
                f"The observations lack {name!r}. Build them with xletkf.observations."
            )


def column(observations: xr.Dataset, name: Hashable) -> np.ndarray:
    """One value for each observation."""
    variable = observations.variables[name]
    if variable.dims not in ((), ("obs",)):
        raise ValueError(f"{name!r} of the observations must lie along 'obs', not {variable.dims}.")
    return np.broadcast_to(variable.values, (observations.sizes["obs"],))


def numbers(observations: xr.Dataset, name: Hashable) -> np.ndarray:
    """A column as floats."""
    try:
        return column(observations, name).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name!r} of the observations must hold numbers: {error}") from error


def lacking(observations: xr.Dataset, name: Hashable) -> ValueError:
    return ValueError(
        f"The observations have no position {name!r}; they have {list(observations.variables)}. "
        "Name their positions as the ensemble's are named. Or pass footprint=, or localize "
        "with ByCorrelation()."
    )


def kinds_of(
    observations: xr.Dataset, names: Sequence[Any], derived: Sequence[Any], interpolated: bool
) -> tuple[np.ndarray, list[Any]]:
    """What each observation measures, as an index into a list of names."""
    kind = np.zeros(observations.sizes["obs"], np.int64)
    if "variable" not in observations.variables:
        if interpolated and len(names) != 1:
            raise ValueError(
                f"The observations do not say which of {names} they measure. "
                "Pass variable= when you build them."
            )
        return kind, list(names) if len(names) == 1 else [""]
    labels = column(observations, "variable")
    if len(labels) and (labels == labels[0]).all():
        kinds = [str(labels[0])]
    else:
        kind, found = pd.factorize(labels.astype(str))
        kinds = [str(name) for name in found]
    for name in kinds if interpolated else ():
        if name not in names and name not in derived:
            raise ValueError(
                f"The observations measure {name!r}, which is not a variable of the ensemble. "
                f"{suggest(name, [*names, *derived])} Or pass derived= or operator= to predict it."
            )
    return kind.astype(np.int64), kinds


def values_of(observations: xr.Dataset, kind: np.ndarray) -> Observed:
    """The values and errors, yet without positions."""
    value, variance = numbers(observations, "value"), numbers(observations, "error_variance")
    present = ~np.isnan(value)
    for bad, rule in (
        (np.isinf(value), "value must be finite, or NaN if missing"),
        (
            present & ~((variance > 0) & (variance < np.inf)),
            "error variance must be positive and finite",
        ),
    ):
        if bad.any():
            at = int(bad.argmax())
            raise ValueError(
                f"An observation's {rule}, but {bad.sum()} are not. The first is number {at}, "
                f"with value {value[at]} and error_variance {variance[at]}."
            )
    count = len(value)
    status = np.where(present, layout.USED, layout.MISSING).astype(np.int8)
    position, unknown = np.zeros((count, layout.POSITION_SIZE)), np.full(count, np.nan)
    return Observed(
        value, variance, position, kind, np.ones(count), status, unknown, unknown.copy()
    )


def check_units(
    what: str, theirs: Any, ours: Any, remedy: str = "Convert one of them, and set its units."
) -> None:
    if theirs and ours and theirs != ours and not same_units(str(theirs), str(ours)):
        raise ValueError(
            f"The observations give {what} in {theirs!r}, but the ensemble has it in {ours!r}. "
            + remedy
        )


def check_value_units(
    observations: xr.Dataset, rows: np.ndarray, name: Hashable, variable: xr.Variable
) -> None:
    """Refuse values in other units than their variable's."""
    declared = {observations.variables["value"].attrs.get("units")}
    if "units" in observations.variables:
        declared = {
            str(each) for each in pd.Series(column(observations, "units")[rows]).dropna().unique()
        }
    remedy = "Pass convert_units=True, or correct the label that is wrong."
    ours = variable.attrs.get("units")
    difference = is_difference(variable.attrs) or is_difference(observations["value"].attrs)
    for units in declared:
        if not (difference and same_units(str(units), str(ours), difference=True)):
            check_units(repr(name), units, ours, remedy)
