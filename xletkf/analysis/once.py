"""`analyze`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis import predict
from xletkf.analysis.fields import ADAPTIVE_ATTRS, Fields, adaptive_name, with_values
from xletkf.analysis.network import Network, Operator, column, prepare
from xletkf.analysis.pieces import Comparison, update_region
from xletkf.analysis.report import make_report, warn_left_out
from xletkf.analysis.timing import warn_of_other_times
from xletkf.filters import Method
from xletkf.geometry import Geometries
from xletkf.kernels.threads import thread_count
from xletkf.randomness import analysis_keys
from xletkf.times import as_numbers, as_times


def analyze(
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    method: Method,
    *,
    geometry: Geometries = None,
    operator: Operator | None = None,
    member_dim: str | None = None,
    outlier_threshold: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    return_report: bool = False,
) -> Any:
    """Update an ensemble with observations, once.

    A point that is NaN in any member is left as it is. If no observation is usable, so is the
    whole ensemble, without inflation. A dask-backed ensemble gives a lazy analysis.

    Args:
        ensemble: The background, with a member dimension. It is not modified.
        observations: From `observations` or `read_observations`.
        method: One `LETKF` for every variable, or a mapping from variables to theirs. A variable
            that the mapping leaves out passes through.
        geometry: A `Ring`, `Cartesian` or `Sphere`, or a mapping from variables to theirs.
            It is inferred from latitude and longitude, or from a `site` dimension.
        operator: `operator(ensemble, observations)`, giving `(member, obs)` from the inflated
            background. The default interpolates linearly to each position.
        member_dim: The ensemble dimension, if it is not `member` or CF's `realization`.
        outlier_threshold: Reject an observation whose innovation is larger than this many times
            `sqrt(error variance + predicted variance)`.
        seed: Keys `AdditiveNoise`.
        threads: By default, one for each core. The result does not depend on it.
        return_report: Also return the observations with `innovation`, `residual`,
            `predicted_std`, `used` and `status`, in place of a warning about those left out.
            For a lazy ensemble it is computed at once, but for `residual`, which stays lazy.

    Returns:
        The analysis, with the background's type, dimensions, attributes and dtype; or the
        analysis and the report.

    Examples:
        >>> import pandas as pd, xarray as xr, xletkf as xl
        >>> ensemble = xr.DataArray([[0.0] * 4, [2.0] * 4], dims=("member", "site"))
        >>> obs = xl.observations(pd.DataFrame({"site": [0], "value": [3.0]}), error_variance=2)
        >>> xl.analyze(ensemble, obs, xl.LETKF(xl.Window(1))).mean("member").values.round(6)
        array([2., 2., 1., 2.])
    """
    fields, threads = Fields.of(ensemble, member_dim), thread_count(threads)
    network = prepare(fields, observations, method, geometry, operator, outlier_threshold)
    if operator is None:
        _check_times(fields, observations)
    lazy = any(fields.dataset.variables[name].chunks is not None for name in fields.names)
    background = (
        fields if operator is None else replace(fields, dataset=predict.inflated(network.plan))
    )
    predicted = _predict(network, background, operator, lazy, threads, first_pass=True)
    key = _noise_key(network, seed)
    if lazy:
        from xletkf.analysis.graphs import constant, delay
        from xletkf.analysis.lazy import for_workers

        if not return_report:
            predicted = predicted if hasattr(predicted, "dask") else constant(predicted)
            delayed = delay(_compare, for_workers(network), predicted, key, True)
            return fields.restore(_update_lazily(network, delayed))
        comparison = _compare(for_workers(network), np.asarray(predicted), key, False)
        analysis = _update_lazily(network, constant(comparison))
    else:
        comparison = _compare(network, np.asarray(predicted), key, not return_report)
        del background, predicted
        analysis = _update_in_memory(comparison, threads)
    if not return_report:
        return fields.restore(analysis)
    after = _predict(
        network, replace(fields, dataset=analysis), operator, lazy, threads, first_pass=False
    )
    residual = comparison.observed.value - after.mean(axis=1)
    return fields.restore(analysis), make_report(observations, comparison.observed, residual)


def _check_times(fields: Fields, observations: xr.Dataset) -> None:
    """Unless the ensemble has times to interpolate between, all observations meet the one."""
    own = fields.dataset.variables.get("valid_time", fields.dataset.variables.get("time"))
    if "time" in observations.variables and fields.dataset.sizes.get("time", 1) == 1:
        warn_of_other_times(
            column(observations, "time"),
            own.values.flat[0] if own is not None and own.size == 1 else None,
            "Select those of its time, or use assimilate. If this is meant, drop their 'time'.",
        )


def _noise_key(network: Network, seed: int) -> int:
    time, values = network.plan.fields.dataset.variables.get("time"), network.observed.value
    known = time is not None and time.size == 1 and time.dtype.kind not in "SU"
    now = as_numbers(as_times(time.values)).ravel() if time is not None and known else np.zeros(1)
    return int(analysis_keys(seed, now, values, np.array([0, len(values)]))[0])


def _predict(
    network: Network,
    fields: Fields,
    operator: Operator | None,
    lazy: bool,
    threads: int,
    first_pass: bool,
) -> Any:
    if operator is not None:
        ensemble = fields.restore(fields.dataset)
        predicted = predict.call_operator(operator, ensemble, network.dataset, fields.member_dim)
        if not (first_pass and hasattr(predicted, "dask")):
            return predicted
        from xletkf.analysis.graphs import read_again

        return read_again(predicted)
    if lazy:
        from xletkf.analysis.lazy import interpolate

        return interpolate(network, fields, alone=first_pass)
    return predict.interpolate(network, fields, threads)


def _compare(network: Network, predicted: np.ndarray, key: int, warns: bool) -> Comparison:
    comparison = Comparison.of(network, predicted, key)
    if warns:
        warn_left_out(comparison.observed, "Pass return_report=True")
    return comparison


def _assemble(
    fields: Fields, values: dict[Hashable, Any], factors: dict[Hashable, xr.Variable]
) -> xr.Dataset:
    variables = fields.dataset.variables
    analysis = fields.dataset.assign({n: with_values(variables[n], v) for n, v in values.items()})
    for name, each in factors.items():
        analysis.coords[adaptive_name(name)] = (each.dims, each.data, ADAPTIVE_ATTRS)
    return analysis


def _update_in_memory(comparison: Comparison, threads: int) -> xr.Dataset:
    plan, fields = comparison.network.plan, comparison.network.plan.fields
    values: dict[Hashable, Any] = {}
    adapting = [name for name in plan.treatments if plan.adapts(name)]
    factors = {
        name: fields.adaptive_factors(name).compute().astype(float).copy() for name in adapting
    }
    for index, group in enumerate(plan.groups):
        # Unlocalized variables need not share any dimension.
        for names in [group.names] if group.sizes else [(name,) for name in group.names]:
            variables = {name: fields.dataset.variables[name] for name in names}
            results, census = update_region(comparison, index, variables, factors, {}, threads)
            values |= results
            for name in names:
                census[name].report(name)
    return _assemble(fields, values, factors)


def _update_lazily(network: Network, comparison: Any) -> xr.Dataset:
    from xletkf.analysis.lazy import update

    fields, values, factors = network.plan.fields, {}, {}
    for index, group in enumerate(network.plan.groups):
        for name in group.names:
            values[name], adapted = update(network, comparison, index, name)
            if adapted is not None:
                factors[name] = xr.Variable(tuple(fields.sizes_of(name)), adapted)
    return _assemble(fields, values, factors)
