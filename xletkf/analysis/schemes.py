"""Apply users' own schemes, and hold their results to what every analysis promises."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import confined, narrow, with_bounds, wrapped
from xletkf.analysis.inflation import Scheme
from xletkf.analysis.plan import Plan
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.core.labels import require_same_labels


def own_schemes(plan: Plan, name: Hashable) -> list[Any]:
    """The schemes of a variable that are Python functions, as they are listed."""
    inflation = plan.filters[name].inflation
    parts = inflation if isinstance(inflation, tuple) else [inflation]
    return [part for part in parts if isinstance(part, Scheme) and callable(part)]


def apply_schemes(plan: Plan, name: Hashable, before: xr.Variable, after: Any) -> Any:
    """The analysis after a variable's own schemes, as an array laid out like `before`."""
    dim = plan.fields.member_dim
    for scheme in own_schemes(plan, name):
        like = plan.fields.dataset[name].transpose(*before.dims)
        background, analysis = (like.copy(deep=False, data=v.copy()) for v in (before.data, after))
        answer, what = scheme(background, analysis), f"The scheme {type(scheme).__name__}"
        if not isinstance(answer, xr.DataArray) or set(answer.dims) != set(like.dims):
            raise ValueError(f"{what} must return the analysis, as a DataArray along {like.dims}.")
        require_same_labels(like, answer, f"{name!r} and the result of {type(scheme).__name__}")
        given = [answer.variable, before, xr.Variable(before.dims, after)]
        frozen = plan.frozen(name)
        after = xr.apply_ufunc(
            _held,
            *(each if each.chunks is None else each.chunk({dim: -1}) for each in given),
            False if frozen is None else frozen,
            *(plan.side(name, side) for side in ("lower", "upper")),
            kwargs={"adjustment": plan.adjustment(name), "what": f"{what} gave {name!r}"},
            input_core_dims=[[dim], [dim], [dim], [], [], []],
            output_core_dims=[[dim]],
            output_dtypes=[after.dtype],
            dask="parallelized",
        )
        after = after.transpose(*like.dims).data
    return after


def _held(
    answer: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    frozen: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    adjustment: InflationAndBounds,
    what: str,
) -> np.ndarray:
    """Arrays have their members last."""
    kept = np.asarray(frozen)[..., None] | np.isnan(after).any(axis=-1, keepdims=True)
    if not (np.isfinite(answer) | kept).all():
        raise ValueError(f"{what} values that are not finite. Does it divide by a spread of zero?")
    adjustment = with_bounds(adjustment, lower, upper, answer.shape[:-1])
    values, old = (each.reshape(-1, each.shape[-1]).T for each in (answer, before))
    values = confined(values, old, adjustment)
    values = narrow(wrapped(values, adjustment), after.dtype, adjustment)
    return np.where(kept, after, values.T.reshape(answer.shape))
