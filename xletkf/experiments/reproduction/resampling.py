"""Means over realizations, with the bootstrap resamples that give their uncertainty."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xletkf.core.randomness import generator

RESAMPLE = "resample"
RESAMPLES = 1000
# A run that blows up has infinite errors. It counts as this, far worse than knowing nothing.
ERROR_CEILING = 10.0


def means(values: xr.DataArray) -> xr.DataArray:
    """The mean of the realizations as they are, followed along `resample` by those of resamples.

    Every setting gets the same resamples, because in one realization all meet the same truth.
    """
    count = values.sizes["realization"]
    draws = generator(0, 0, "bootstrap").multinomial(count, np.full(count, 1 / count), RESAMPLES)
    weights = xr.DataArray(np.vstack([np.ones(count), draws]), dims=(RESAMPLE, "realization"))
    return (xr.dot(weights, values.astype(float), dim="realization") / count).rename(values.name)


def capped(errors: xr.DataArray) -> xr.DataArray:
    """Errors that can be averaged, with no run left out."""
    return errors.where(errors < ERROR_CEILING, ERROR_CEILING)


def mean_errors(errors: xr.DataArray) -> xr.DataArray:
    return means(capped(errors))


def with_interval(resampled: xr.DataArray, digits: int = 3) -> str:
    """A number and its 95% interval; for several numbers, a list."""
    others = [dim for dim in resampled.dims if dim != RESAMPLE]
    if others:
        return ", ".join(with_interval(each, digits) for each in resampled.transpose(*others, ...))
    # NaN stands for "none", such as the edge of a band that is not there, and is sorted last.
    ordered = np.sort(resampled.values[1:].astype(float))
    numbers = resampled.values[0], ordered[RESAMPLES // 40], ordered[-1 - RESAMPLES // 40]
    value, low, high = ("none" if np.isnan(x) else f"{x:.{digits}g}" for x in numbers)
    return value if value == low == high else f"{value} [{low}, {high}]"
