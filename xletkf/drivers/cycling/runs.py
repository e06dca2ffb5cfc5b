"""The Dataset that records a run, and the ensemble that continues one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import ADAPTIVE_ATTRS, adaptive_name
from xletkf.analysis.report import count_left_out, make_report
from xletkf.drivers.cycling.truth import rmse_over_time
from xletkf.drivers.cycling.watch import LOST_RATIO, innovation_trend
from xletkf.drivers.cycling.workspace import Workspace
from xletkf.kernels import layout

_FINAL, _INHERITED = "_final", "ensemble_"
_NUMBERS_AT_ONCE = 2**17
_REPORTED = ("value", "error_variance", "innovation", "residual", "predicted_std", "used", "status")


def is_run(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and "final_time" in data.variables


def final_ensemble(run: xr.Dataset) -> Any:
    """The last analysis, with its time, as the type that the run was started from."""
    finals = [str(name) for name in run.data_vars if str(name).endswith(_FINAL)]
    if not (is_run(run) or "misfit" in run) or not finals:
        raise ValueError(
            "This Dataset is not a whole run: it lacks final_time or the *_final variables."
        )
    names = {final: final.removesuffix(_FINAL) for final in finals}
    adaptive = [
        adaptive_name(name) for name in names.values() if adaptive_name(name) in run.data_vars
    ]
    ensemble = run[finals + adaptive].set_coords(adaptive).rename_vars(names)
    if is_run(run):  # A fit of `calibrate` has no time.
        ensemble = ensemble.drop_vars("time", errors="ignore")
        attrs = run.variables["time"].attrs if "time" in run.variables else {}
        ensemble = ensemble.assign_coords(time=((), run.variables["final_time"].values, attrs))
    ensemble.attrs = {
        key.removeprefix(_INHERITED): value
        for key, value in run.attrs.items()
        if key.startswith(_INHERITED)
    }
    given = run.attrs.get("started_from", "Dataset")
    if given == "Dataset":
        return ensemble
    (array,) = ensemble.data_vars.values()
    return array.rename(None) if given == "unnamed DataArray" else array


def last_trend(run: xr.Dataset) -> float:
    trend = run.variables.get("innovation_trend")
    return float(trend.values.flat[-1]) if trend is not None and trend.size else 1.0


def total_cycles(run: xr.Dataset) -> int:
    """How many cycles led to a run's final ensemble, with those of the runs that it continued."""
    return int(run.attrs.get("total_cycles", run.sizes.get("time", 1)))


def make_run(
    work: Workspace,
    final: xr.Dataset,
    truths: Mapping[Hashable, xr.Variable],
    trend_before: float,
    settings: Mapping[str, Any],
    replacing: bool,
) -> xr.Dataset:
    """The finished cycles. `final` is the ensemble after them."""
    done, failures = work.history.done, work.history.failures
    fields, times = work.plan.fields, work.schedule.times[:done]
    variables: dict[Hashable, Any] = {}
    work.smoother.finish(done)
    for name in work.columns.spans:
        variables |= _series(work, name, done, truths.get(name))
    variables |= _scores(work.records.scores[:done], trend_before)
    if replacing or failures:
        described = {"long_name": "whether the member failed and was drawn again", "units": "1"}
        variables["replaced"] = ("time", fields.member_dim), work.replaced[:done].copy(), described
    variables |= {f"{name}{_FINAL}": final.variables[name] for name in final.data_vars}
    time_attrs = _time_attrs(work)
    end = times[-1] if done else work.schedule.start
    variables["final_time"] = (
        (),
        end,
        {**_units(time_attrs), "long_name": "time of the final ensemble"},
    )
    coords = {name: each for name, each in final.coords.variables.items() if name != "time"}
    coords["time"] = xr.Variable("time", times, time_attrs)
    if work.residual is not None:
        for name, variable in _report(work).items():
            if name in _REPORTED:
                variables[name] = variable
            else:
                coords[f"obs_{name}"] = variable
    unnamed = "unnamed " if fields.array_name is None else ""
    counts = count_left_out(work.observed)
    attrs = {
        **settings,
        "started_from": f"{unnamed}DataArray" if fields.is_array else "Dataset",
        "total_cycles": work.earlier + done,
        **({"failures": "\n".join(failures)} if failures else {}),
        **{f"left_out_{layout.STATUS_NAMES[status]}": count for status, count in counts.items()},
        **{f"{_INHERITED}{key}": value for key, value in fields.dataset.attrs.items()},
    }
    return xr.Dataset(variables, coords, attrs)


def _units(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    return {"units": attrs["units"]} if "units" in attrs else {}


def _time_attrs(work: Workspace) -> dict[Hashable, Any]:
    attrs = work.network.dataset.variables["time"].attrs
    return {key: attrs[key] for key in ("units", "long_name") if key in attrs}


def _series(
    work: Workspace, name: Hashable, done: int, truth: xr.Variable | None
) -> dict[Hashable, Any]:
    columns, records, fields = work.columns, work.records, work.plan.fields
    dims, attrs = tuple(columns.sizes[name]), fields.dataset.variables[name].attrs
    series: dict[Hashable, Any] = {}
    store = work.history.store

    def add(suffix: str, meaning: str, along: tuple[Hashable, ...], values: Any) -> None:
        described = {"long_name": f"{meaning} {attrs.get('long_name', name)}", **_units(attrs)}
        series[f"{name}_{suffix}"] = xr.Variable(along, values, described)

    def recorded(part: np.ndarray) -> Any:
        return store.result(part[:done], columns.dtypes[name])

    def add_moments(prefix: str, kind: str, mean: np.ndarray, spread: np.ndarray) -> None:
        add(f"{prefix}mean", f"{kind} mean of", ("time", *dims), recorded(mean))
        add(f"{prefix}spread", f"{kind} spread of", ("time", *dims), recorded(spread))
        if truth is not None:
            errors = _rmse(work, name, mean, truth[:done])
            add(f"{prefix}rmse", "smoothed RMSE of" if prefix else "RMSE of", ("time",), errors)

    moments = [columns.part(each, name) for each in (records.mean, records.spread)]
    add_moments("", "analysis", *moments)
    if name in work.smoother.names:
        smoothed = work.smoother.moments(name) if work.smoother.lag else map(np.copy, moments)
        add_moments("smoothed_", "smoothed", *smoothed)
    if truth is not None:
        known = truth.values[:done]  # A constant one is only broadcast, which takes no memory.
        add("truth", "true", truth.dims, store.result(known, known.dtype))
    if len(records.ensembles):
        add(
            "ensemble",
            "analysis of",
            ("time", fields.member_dim, *dims),
            recorded(columns.part(records.ensembles, name)),
        )
    if work.plan.adapts(name):
        series[adaptive_name(name)] = (
            dims,
            columns.part(records.last_adaptive, name),
            ADAPTIVE_ATTRS,
        )
    return series


def _rmse(work: Workspace, name: Hashable, means: np.ndarray, truth: xr.Variable) -> np.ndarray:
    """A few cycles at a time, since the history may be larger than memory."""
    columns, errors = work.columns, np.empty(len(truth))
    step = max(_NUMBERS_AT_ONCE // math.prod(truth.shape[1:]), 1)
    for first in range(0, len(truth), step):
        rows = slice(first, min(first + step, len(truth)))
        mean = means[rows].astype(columns.dtypes[name], copy=False)
        errors[rows] = rmse_over_time(
            xr.Variable(("time", *columns.sizes[name]), mean), truth[rows]
        )
        work.history.store.release()
    return errors


def _scores(scores: np.ndarray, trend_before: float) -> dict[Hashable, Any]:
    trend = innovation_trend(scores[:, layout.RATIO], trend_before)
    described = {
        "observation_count": (scores[:, layout.COUNT].astype(np.int32), "observations used"),
        "forecast_error": (
            np.sqrt(scores[:, layout.MISFIT]),
            "RMS innovation over observation error",
        ),
        "innovation_ratio": (
            scores[:, layout.RATIO].copy(),
            "squared innovation over its expected value",
        ),
        "innovation_trend": (trend, "running geometric mean of the innovation ratio"),
        "lost": (trend > LOST_RATIO, "whether the innovations show a lost filter"),
    }
    return {
        name: ("time", values, {"long_name": meaning, "units": "1"})
        for name, (values, meaning) in described.items()
    }


def _report(work: Workspace) -> Mapping[Hashable, xr.Variable]:
    """What became of each observation, in the order in which they were given."""
    assert work.residual is not None
    report = make_report(work.network.dataset, work.observed, work.residual)
    if work.schedule.order is not None:
        report = report.isel(obs=np.argsort(work.schedule.order))
    count = {"obs": report.sizes["obs"]}
    return {
        name: each.to_base_variable().set_dims(count)
        for name, each in report.variables.items()
        if set(each.dims) <= {"obs"}
    }
