"""What became of each observation."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed

_REASONS = {
    layout.MISSING: "are NaN",
    layout.NO_POSITION: "have no valid position",
    layout.OUTSIDE: "lie outside the domain",
    layout.MASKED: "lie on masked points or are predicted as NaN",
    layout.OUTLIER: "are outliers",
}


def count_left_out(observed: Observed) -> dict[int, int]:
    """How many observations have each status that the user should hear of."""
    # A row with neither value nor error only marks a time at which nothing was observed.
    left = np.flatnonzero(observed.status != layout.USED)
    real = left[~(np.isnan(observed.value[left]) & np.isnan(observed.variance[left]))]
    counts = np.bincount(observed.status[real], minlength=len(layout.STATUS_NAMES))
    return {status: int(counts[status]) for status in _REASONS if counts[status]}


def warn_left_out(observed: Observed, remedy: str) -> None:
    counts = count_left_out(observed)
    if counts:
        reasons = ", ".join(f"{count} {_REASONS[status]}" for status, count in counts.items())
        warn(
            f"{sum(counts.values())} of {len(observed.value)} observations were left out: "
            f"{reasons}. {remedy} to see which."
        )


def make_report(observations: xr.Dataset, observed: Observed, residual: Any) -> xr.Dataset:
    """The observations, with their departures and their fate."""
    attrs = observations.variables["value"].attrs
    units = {"units": attrs["units"]} if "units" in attrs else {}
    residual = np.where(np.isnan(observed.innovation), np.nan, residual)
    status = np.array(layout.STATUS_NAMES)[observed.status]
    return observations.assign(
        innovation=(
            "obs",
            observed.innovation,
            {"long_name": "observed minus background", **units},
        ),
        residual=("obs", residual, {"long_name": "observed minus analysis", **units}),
        predicted_std=(
            "obs",
            observed.predicted_std,
            {"long_name": "spread of the background's prediction", **units},
        ),
        used=("obs", observed.status == layout.USED, {"long_name": "whether it was assimilated"}),
        status=("obs", status, {"long_name": "why it was or was not assimilated"}),
    )
