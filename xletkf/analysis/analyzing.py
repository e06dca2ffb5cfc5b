"""`analyze`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Derived, Grids
from xletkf.analysis.ensemble import ADAPTIVE_ATTRS, Fields, adaptive_name, with_values
from xletkf.analysis.filters import Method
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.network import Network, Operator
from xletkf.analysis.nonlocal_obs import CorrelatedErrors
from xletkf.analysis.operator import predict
from xletkf.analysis.pieces import update_variables
from xletkf.analysis.plan import Plan
from xletkf.analysis.problem import Problem
from xletkf.analysis.report import SenseChecks, make_report, warn_left_out
from xletkf.analysis.roles import predict_static
from xletkf.analysis.table import column
from xletkf.core.errors import relayed, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.randomness import analysis_keys
from xletkf.core.threads import thread_count
from xletkf.core.times import (
    are_one_time,
    as_numbers,
    as_times,
    clock_of,
    shown,
    time_dims,
    warn_of_other_times,
)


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
    mask: Masks = None,
    grid: Grids = None,
    derived: Derived = None,
    log_pressure: bool = False,
    convert_units: bool = False,
    footprint: xr.DataArray | None = None,
    errors: CorrelatedErrors | None = None,
    withhold: Any = None,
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
            It is inferred from what CF declares, from usual names, or from a `site` dimension.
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
        mask: True where the model computes, and false on land, which keeps every bit and is
            never interpolated. It is a DataArray, a variable's name, an expression, "missing" for
            where the values are, or False for no land; or a mapping from variables to these. By
            default the usual masks serve, such as `tmask` and `mask_rho`.
        grid: A Dataset with positions, masks and constants that the ensemble lacks.
        derived: What the ensemble does not store, by name: an expression such as `"P + PB"`, or a
            function of the ensemble. It may be observed, or be a vertical coordinate.
        log_pressure: Interpolate between levels in the logarithm of pressure.
        convert_units: Convert the observations and their errors to the ensemble's units.
        footprint: Over `obs` and the grid, dense or sparse, and not zero where an observation
            senses. Its distance is then that to its nearest such cell. Without an operator, it
            reads the sum of footprint times field.
        errors: A `CorrelatedErrors`, if those of the observations are not independent.
        withhold: True for each observation that is only to be compared with the ensemble. It gets
            an innovation, a residual and the status "withheld", and has no effect on anything.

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
    arguments, fields = locals(), Fields.of(ensemble, member_dim)
    problem = Problem.of(fields, arguments, lazily=fields.is_lazy and not return_report)
    threads = thread_count(threads)
    refuse_drift(problem.network.plan, "For one analysis, use AdditiveNoise.")
    if waiting := [name for name, each in problem.network.plan.filters.items() if each.start_after]:
        warn(f"start_after counts the cycles of a run, so one analysis updates {waiting} at once.")
    _check_times(fields, observations if operator is None else None)
    return analyze_problem(problem, threads, return_report)


def refuse_drift(plan: Plan, remedy: str) -> None:
    for name in (name for name, each in plan.adjustments.items() if each.get("drifts")):
        raise ValueError(
            f"{name!r} has a Drift, which acts before each forecast, so only a run can apply it. "
            + remedy
        )


def _predict_background(network: Network, threads: int) -> Any:
    plan = network.plan
    background = plan.fields.dataset if network.linear else predict.inflated(plan)
    return _predict(network, background, threads, first_pass=True)


def compare(network: Network, threads: int) -> Innovations:
    """The observations against the background, with no update."""
    return Innovations.of(network, np.asarray(_predict_background(network, threads)), 0)


def analyze_problem(problem: Problem, threads: int, return_report: bool) -> Any:
    """`analyze`, once its settings are checked."""
    network, fields, key = problem.network, problem.fields, _noise_key(problem)
    predicted, sense = _predict_background(network, threads), SenseChecks(network)
    static = predict_static(network, slice(0, len(network.observed.value)))
    if fields.is_lazy:
        from xletkf.analysis.lazy import for_workers
        from xletkf.core.graphs import constant, delay, read_again

        if not return_report:
            predicted = predicted if hasattr(predicted, "dask") else constant(predicted)
            on_bounds = {
                name: each.data if each.chunks is None else read_again(each.data)
                for name, each in network.plan.on_bounds.items()
            }
            static = static if hasattr(static, "dask") else constant(static)
            delayed = delay(
                _compare, for_workers(network), sense, predicted, static, key, True, on_bounds
            )
            return fields.restore(_update_lazily(network, delayed))
        innovations = _compare(
            for_workers(network), sense, np.asarray(predicted), static, key, False
        )
        analysis = _update_lazily(network, constant(innovations))
    else:
        innovations = _compare(
            network, sense, np.asarray(predicted), static, key, not return_report
        )
        del predicted
        analysis = _update_in_memory(innovations, threads)
    if not return_report:
        return fields.restore(analysis)
    after = _predict(network, analysis, threads, first_pass=False)
    if network.periods.any():
        after = predict.comparable(network, np.asarray(after))
    residual = innovations.observed.value - after.mean(axis=1)
    return fields.restore(analysis), make_report(network.dataset, innovations.observed, residual)


def _check_times(fields: Fields, observations: xr.Dataset | None) -> None:
    """Unless the ensemble has times to interpolate between, all observations meet the one."""
    records = [dim for dim in time_dims(fields.dataset) if fields.dataset.sizes[dim] > 1]
    clock = None if records else clock_of(fields.dataset, fields.member_dim)
    times = None if clock is None else clock.times
    if clock is not None and not are_one_time(clock.times, clock.times, clock.slack):
        warn(
            f"The members are at different times, from {shown(clock.times.min())} to "
            f"{shown(clock.times.max())}. If that is meant, drop their time coordinate."
        )
        times = None
    if observations is not None and "time" in observations.variables and not records:
        warn_of_other_times(
            column(observations, "time"),
            None if times is None else times[0],
            "Select those of its time, or use assimilate. If this is meant, drop their 'time'.",
        )


def _noise_key(problem: Problem) -> int:
    time, values = problem.fields.dataset.variables.get("time"), problem.key_values()
    known = time is not None and time.size == 1 and time.dtype.kind not in "SU"
    now = as_numbers(as_times(time.values)).ravel() if time is not None and known else np.zeros(1)
    return int(analysis_keys(problem.seed, now, values, np.array([0, len(values)]))[0])


def _predict(network: Network, dataset: xr.Dataset, threads: int, first_pass: bool) -> Any:
    fields = network.plan.fields
    if network.operator is not None:
        ensemble, dim = fields.restore(dataset), fields.member_dim
        predicted = predict.call_operator(network.operator, ensemble, network.dataset, dim)
        if not (first_pass and hasattr(predicted, "dask")):
            return predicted
        from xletkf.core.graphs import read_again

        return read_again(predicted)
    if fields.is_lazy:
        from xletkf.analysis.lazy import interpolate

        return interpolate(network, dataset, alone=first_pass)
    rows = slice(0, len(network.observed.value))
    return predict.interpolate(network, dataset, rows, threads, warns=first_pass)


@relayed()
def _compare(
    network: Network,
    sense: SenseChecks,
    predicted: np.ndarray,
    static: Any,
    key: int,
    warns: bool,
    on_bounds: Any = None,
) -> Innovations:
    if on_bounds:
        network = replace(network, plan=network.plan.decided(on_bounds))
    innovations = Innovations.of(network, predicted, key, static)
    warn_left_out(innovations.observed, "Pass return_report=True" if warns else None, sense)
    return innovations


def _assemble(
    fields: Fields, values: dict[Hashable, Any], factors: dict[Hashable, xr.Variable]
) -> xr.Dataset:
    variables = fields.dataset.variables
    analysis = fields.dataset.assign({n: with_values(variables[n], v) for n, v in values.items()})
    for name, each in factors.items():
        analysis.coords[adaptive_name(name)] = (each.dims, each.data, ADAPTIVE_ATTRS)
    return analysis


def _update_in_memory(innovations: Innovations, threads: int) -> xr.Dataset:
    plan, fields = innovations.network.plan, innovations.network.plan.fields
    adapting = [name for name in plan.adjustments if plan.adapts(name)]
    factors = {
        name: fields.adaptive_factors(name).compute().astype(float).copy() for name in adapting
    }
    values, quality = update_variables(innovations, fields.dataset.variables, factors, threads)
    for name, each in quality.items():
        each.report(name, fields.labels)
    return _assemble(fields, values, factors)


def _update_lazily(network: Network, innovations: Any) -> xr.Dataset:
    from xletkf.analysis.lazy import update

    fields, values, factors = network.plan.fields, {}, {}
    for index, group in enumerate(network.plan.groups):
        for name in group.names:
            values[name], adapted = update(network, innovations, index, name)
            if adapted is not None:
                factors[name] = xr.Variable(tuple(fields.sizes_of(name)), adapted)
    return _assemble(fields, values, factors)
