"""The public way from arrays and tables to observations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from xletkf.obs.gridded import from_array, from_dataset
from xletkf.obs.quantities import ErrorSpec, Request
from xletkf.obs.tables import from_table


def observations(
    data: xr.DataArray | xr.Dataset | pd.DataFrame,
    *,
    error_variance: ErrorSpec | None = None,
    error_std: ErrorSpec | None = None,
    variable: str | Mapping[str, str] | None = None,
    value: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Build observations from a gridded field, a Dataset of fields, or a table.

    Args:
        data: A DataArray in which NaN means "not observed", a Dataset of those, or a DataFrame
            with one row for each place and time. A dimension without a coordinate gives the
            positions 0, 1, 2, ...
        error_variance: A number, a DataArray on some of the data's dimensions, the name of a
            column, or a mapping from variable names to any of these. By default, a column
            called `error_variance` or `error_std`.
        error_std: The same, as a standard deviation. Give one of the two.
        variable: The ensemble variable that is observed, or a mapping from the data's names to
            the ensemble's. By default, a `variable` column, or the name of an xarray variable.
        value: The column with the observed values, or a list of several. By default, the one
            called `value`, the one called like `variable`, or the only one that it can be.

    Returns:
        A Dataset along `obs` with `value` and `error_variance`. Positions, `time`, `variable`
        and all other columns are its coordinates. NaN values are dropped and counted in
        `attrs["dropped_missing"]`; a time with no value at all keeps one NaN row, so that it
        stays a cycle.

    Examples:
        >>> measured = xr.DataArray([1.5, float("nan"), 0.5], dims="site")
        >>> obs = observations(measured, error_std=0.5, variable="state")
        >>> obs.site.values, obs.value.values, obs.error_variance.values
        (array([0, 2]), array([1.5, 0.5]), array([0.25, 0.25]))
    """
    request = Request(error_variance, error_std, variable, value)
    if isinstance(data, xr.DataArray):
        return from_array(data, request)
    if isinstance(data, xr.Dataset):
        return from_dataset(data, request)
    if isinstance(data, pd.DataFrame):
        return from_table(data, request)
    raise ValueError(
        f"Observations are built from a DataArray, a Dataset or a DataFrame, not from a "
        f"{type(data).__name__}. For a file, use read_observations."
    )
