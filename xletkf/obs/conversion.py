"""Bring observations into the units of what they observe."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.units import convert, is_difference
from xletkf.obs.rows import settle_units


def in_units_of(
    obs: xr.Dataset,
    units: Mapping[Hashable, str | None],
    default: str | None = None,
    differences: Collection[Hashable] = (),
) -> xr.Dataset:
    """The observations with their values and errors in each variable's `units`.

    Rows that name no variable are converted to `default`. Where either side states no units,
    nothing is converted. The variables that hold `differences` are scaled but not shifted.
    """
    labels = pd.DataFrame({name: _by_row(obs, name) for name in ("variable", "units")})
    labels["units"] = labels["units"].replace("", obs["value"].attrs.get("units", ""))
    value, variance = (np.array(obs[name], np.float64) for name in ("value", "error_variance"))
    after = labels["units"].to_numpy(object, copy=True)
    for (name, old), rows in labels.groupby(["variable", "units"]).indices.items():
        if old and (new := units.get(name) if name else default):
            difference = is_difference(obs["value"].attrs) or (
                name in differences if name else bool(differences)
            )
            try:
                value[rows] = convert(value[rows], old, new, difference=difference)
            except ValueError as error:
                raise ValueError(f"The observations of {name or 'the state'}: {error}") from None
            variance[rows] *= convert(1, old, new, difference=True) ** 2
            after[rows] = new
    converted = obs.assign(
        value=obs["value"].variable.copy(data=value),
        error_variance=obs["error_variance"].variable.copy(data=variance),
    )
    for name in ("value", "error_variance"):
        converted[name].attrs.pop("units", None)
    return settle_units(converted.assign_coords(units=(obs["value"].dims, after.astype(str))))


def _by_row(obs: xr.Dataset, name: str) -> pd.Series:
    cells = obs[name].values if name in obs.variables else ""
    return pd.Series(np.broadcast_to(cells, obs["value"].shape)).fillna("").astype(str)
