"""An ensemble against a truth."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xletkf.core.errors import check_count
from xletkf.core.reducing import (
    Dims,
    as_scored,
    average,
    chosen_dims,
    described,
    ensemble_dim,
    is_time,
    matching_truth,
    run_parts,
    spatial_dims,
)


def crps(
    ensemble: xr.DataArray,
    truth: xr.DataArray | float,
    dim: Dims = None,
    *,
    fair: bool = False,
    weights: xr.DataArray | None = None,
    skipna: bool = False,
    member_dim: str | None = None,
) -> xr.DataArray:
    """The continuous ranked probability score, in the variable's units. Lower is better.

        CRPS = sum_i |x_i - truth| / k  -  sum_ij |x_i - x_j| / (2 k**2)

    The other arguments are those of `da.letkf.rmse`.

    Args:
        fair: Divide the second sum by 2 k (k - 1), so that ensembles of different sizes compare.

    Examples:
        >>> float(crps(xr.DataArray([0.0, 2.0], dims="member"), truth=1.0))
        0.5
    """
    field = as_scored("The ensemble", ensemble, weights, skipna)
    member = ensemble_dim(field, member_dim)
    errors = field - matching_truth(field, truth, member)
    scores = xr.apply_ufunc(
        crps_of_errors,
        errors if errors.chunks is None else errors.chunk({member: -1}),
        input_core_dims=[[member]],
        kwargs={"fair": fair},
        dask="parallelized",
        output_dtypes=[np.float64],
    )
    result = average(scores, chosen_dims(scores, dim, spatial_dims(scores)), weights, skipna)
    return described(result, "crps", "CRPS", field.attrs.get("units"))


def crps_of_errors(errors: np.ndarray, fair: bool) -> np.ndarray:
    """Sorted, the k**2 differences become one weighted sum."""
    count = errors.shape[-1]
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1 if fair else count))
    blown_up = np.isinf(errors).any(axis=-1)
    with np.errstate(invalid="ignore"):
        scores = np.abs(errors).mean(axis=-1) - np.sort(errors, axis=-1) @ weights
    return np.where(blown_up, np.inf, scores)


def rank_histogram(
    ensemble: xr.DataArray,
    truth: xr.DataArray | float,
    dim: Dims = None,
    *,
    weights: xr.DataArray | None = None,
    skipna: bool = False,
    member_dim: str | None = None,
) -> xr.DataArray:
    """How often the truth takes each rank among the k members: 1 below all, k + 1 above all.

    The frequencies add up to 1. They are flat for a reliable ensemble, a U for too little spread
    and a slope for a bias. A tie is shared equally among the ranks that it could take.

    The arguments are those of `da.letkf.rmse`, but by default time is averaged over too.

    Examples:
        >>> truth = xr.DataArray([0.5, 1.5, 1.7, 9.0], dims="time")
        >>> rank_histogram(xr.DataArray([1.0, 2.0], dims="member"), truth).values.tolist()
        [0.25, 0.5, 0.25]
    """
    field = as_scored("The ensemble", ensemble, weights, skipna)
    member = ensemble_dim(field, member_dim)
    truth = matching_truth(field, truth, member)
    below, tied = (field < truth).sum(member), (field == truth).sum(member)
    ranks = np.arange(1, field.sizes[member] + 2)
    rank = xr.DataArray(ranks, {"rank": ranks})
    shares = ((rank > below) & (rank <= below + tied + 1)) / (tied + 1)
    shares = shares.where(field.notnull().all(member) & truth.notnull())
    everything = [*spatial_dims(below), *(each for each in below.dims if is_time(below, each))]
    result = average(shares, chosen_dims(below, dim, everything), weights, skipna)
    return described(result.transpose(..., "rank"), "frequency", "frequency", "1")


def spread_error(run: xr.Dataset, variable: str = "state", *, bins: int = 10) -> xr.Dataset:
    """The error that goes with each size of spread, over all places and times of a run.

    The points are sorted by spread into bins of equal count. For a reliable ensemble of k members

        rmse = sqrt((k + 1) / k) * spread

    in every bin. Select the times after spin-up first. The run is loaded into memory.

    Args:
        run: A run with a truth.
        variable: Which of its variables to judge.
        bins: How many bins to make.

    Returns:
        `spread`, `rmse` and `count` along `bin`. The attribute `left_out` counts the points that
        were missing or infinite.

    Examples:
        >>> import xletkf as xl
        >>> table = spread_error(xl.experiments.spatial(cycles=10).run(), bins=4)
        >>> table["count"].values.tolist()
        [100, 100, 100, 100]
    """
    check_count("bins", bins, minimum=1)
    parts = run_parts(run, variable)
    if "truth" not in parts:
        raise ValueError(
            f"The run has no truth for {variable!r}. Pass truth= to assimilate, or use "
            "xl.diagnostics.innovation_consistency, which needs none."
        )
    pair = xr.broadcast(parts["spread"], parts["mean"] - parts["truth"])
    squares = np.stack([each.values.ravel() for each in pair], axis=1, dtype=np.float64) ** 2
    usable = squares[np.isfinite(squares).all(axis=1)]
    if len(usable) < bins:
        raise ValueError(f"{len(usable)} usable points cannot fill {bins} bins; ask for fewer.")
    groups = np.array_split(usable[np.argsort(usable[:, 0], kind="stable")], bins)
    spread, rmse = np.sqrt([group.mean(axis=0) for group in groups]).T
    units = {key: text for key, text in parts["mean"].attrs.items() if key == "units"}
    return xr.Dataset(
        {
            "spread": ("bin", spread, {"long_name": f"{variable} spread"} | units),
            "rmse": ("bin", rmse, {"long_name": f"{variable} RMSE"} | units),
            "count": ("bin", [len(group) for group in groups], {"long_name": "points"}),
        },
        attrs={"left_out": len(squares) - len(usable)},
    )
