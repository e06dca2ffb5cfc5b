"""A truth, matched to a run's variables and times."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.core.labels import DEFAULT_NAME, require_same_labels
from xletkf.core.times import as_times, elapsed, kind_of, rounding


def match_truth(
    truth: xr.DataArray | xr.Dataset | None, fields: Fields, times: np.ndarray
) -> dict[Hashable, xr.Variable]:
    """The truth of each variable that has one, with `time` as its first dimension."""
    if truth is None:
        return {}
    names = fields.real_names
    if isinstance(truth, xr.DataArray):
        alone = fields.is_array or (truth.name is None and len(names) == 1)
        truth = truth.to_dataset(name=names[0] if alone else truth.name or DEFAULT_NAME)
    if not isinstance(truth, xr.Dataset):
        raise ValueError(f"The truth must be a DataArray or a Dataset, not {type(truth).__name__}.")
    shared = [name for name in names if name in truth.data_vars]
    if not shared:
        raise ValueError(
            f"The truth has {list(truth.data_vars)}, but none of the ensemble's {names}."
        )
    require_same_labels(fields.dataset, truth, "the ensemble and the truth")
    rows, matched = _rows(truth, times), {}
    for name in shared:
        variable, sizes = truth.variables[name].to_base_variable(), fields.sizes_of(name)
        allowed = {"time", *(sizes or fields.dataset.dims)} - {fields.member_dim}
        if not set(variable.dims) <= allowed:
            raise ValueError(
                f"The truth of {name!r} lies along {variable.dims}, but one member of it along "
                f"{tuple(sizes)}."
            )
        variable = variable.isel(time=rows) if "time" in variable.dims else variable.copy()
        full = variable.set_dims({"time": len(times), **sizes, **variable.sizes})
        matched[name] = xr.Variable(
            full.dims, full.data if full.chunks else np.broadcast_to(full.values, full.shape)
        )
    return matched


def _rows(truth: xr.Dataset, times: np.ndarray) -> np.ndarray:
    """Where each analysis time is in the truth, which may hold other times too."""
    if "time" not in truth.coords or "time" not in truth.dims:
        if truth.sizes.get("time", len(times)) != len(times):
            raise ValueError(
                f"The truth has {truth.sizes['time']} unlabelled times, not {len(times)}."
            )
        return np.arange(len(times))
    theirs = as_times(truth.variables["time"].values)
    if not len(theirs) or kind_of(theirs) != kind_of(times):
        raise ValueError(f"The truth's times must be {kind_of(times)}, as the observations' are.")
    wanted, held = elapsed(times, times[:1]), elapsed(theirs, times[:1])
    order, slack = np.argsort(held, kind="stable"), max(rounding(times), rounding(theirs))
    rows = order[np.minimum(np.searchsorted(held[order], wanted - slack), len(held) - 1)]
    lacking = ~(np.abs(held[rows] - wanted) <= slack)
    if lacking.any():
        raise ValueError(
            f"The labels of the truth do not match along 'time': it lacks {lacking.sum()} of the "
            f"analysis times, first {times[lacking.argmax()]}."
        )
    return rows


def rmse_over_time(mean: xr.Variable, truth: xr.Variable) -> np.ndarray:
    """The error at each time, over the points at which both are known."""
    if mean.chunks is not None:
        squares = (mean.astype(float) - truth) ** 2
        return np.sqrt(squares.mean([dim for dim in squares.dims if dim != "time"]).values)
    gaps = np.subtract(mean.set_dims(truth.sizes).values, truth.values, dtype=float)
    squares = np.square(gaps, out=gaps).reshape(len(gaps), np.prod(gaps.shape[1:], dtype=int))
    unknown = np.isnan(squares)
    squares[unknown] = 0.0
    with np.errstate(invalid="ignore"):
        return np.sqrt(squares.sum(axis=1) / (squares.shape[1] - unknown.sum(axis=1)))
