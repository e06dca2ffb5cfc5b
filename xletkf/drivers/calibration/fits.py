"""The Dataset that records a calibration."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.report import SenseChecks, make_report, warn_left_out
from xletkf.analysis.table import column, numbers
from xletkf.core.errors import warn
from xletkf.drivers.calibration.iterating import Iterations, described
from xletkf.drivers.calibration.screening import stations_of
from xletkf.drivers.calibration.steps import Progress
from xletkf.drivers.cycling.runs import mask_attrs
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed
from xletkf.models.members.failures import warn_replaced
from xletkf.obs import names

_COLUMNS_AT_ONCE = 4096
_POOR = 3.0  # a misfit, in errors
_MEANINGS = {
    "misfit": "RMS misfit of the members over observation error",
    "weight": "sum of the 1/alpha that the ensemble has taken up",
    "accepted": "whether the ensemble was kept",
    "localization": "filters of the update that followed",
    "replaced": "whether the member failed and was drawn again",
    "observation_misfit": "RMS misfit of the members over the observation's error",
    "group_misfit": "RMS misfit of the members in each group, over observation error",
    "predicted": "prediction",
    "predicted_mean": "mean of the predictions",
    "predicted_std": "spread of the predictions",
    "predicted_lower": "5% quantile of the predictions",
    "predicted_upper": "95% quantile of the predictions",
}


def make_fit(stepper: Iterations, state: Progress, given: Mapping[str, Any]) -> xr.Dataset:
    """`given` are the settings to record."""
    updater, fields = stepper.updater, stepper.updater.problem.fields
    final = updater.parameters.ensemble(stepper.with_rest(state, state.values), fields).dataset
    dim = fields.member_dim
    variables: dict[Any, Any] = {}
    for name in updater.parameters.names:
        variables |= _of_parameter(stepper, name, final)
    variables |= {f"{name}_final": final.variables[name] for name in final.data_vars}
    replaces = stepper.tolerance.on_failure == "replace"
    for name in ("misfit", "weight", "localization", "accepted", *["replaced"] * replaces):
        values = np.array([row.get(name, np.zeros(fields.members, bool)) for row in state.rows])
        variables[name] = _named(name, ("iteration", dim)[: values.ndim], values)
    posterior = max(n for n, row in enumerate(state.rows) if row["accepted"])
    fit = _of_observations(stepper, state, posterior)
    if "group" in (*final.dims, *final.coords):  # The parameters have it first.
        fit = fit.rename(group="observation_group")
    fit.coords.update(final.coords.variables)
    fit.coords["iteration"] = "iteration", np.arange(len(state.rows)), {"long_name": "iteration"}
    kind = "DataArray" if fields.array_name is not None else "unnamed DataArray"
    attrs = _settings(stepper, state, given) | {"posterior_iteration": posterior}
    attrs |= {"member_dim": dim, "started_from": kind if fields.is_array else "Dataset"}
    attrs |= {f"ensemble_{key}": value for key, value in final.attrs.items()}
    return xr.Dataset(variables | dict(fit.data_vars.variables), fit.coords.variables, attrs)


def make_scenario(predicted: np.ndarray, rows: xr.Dataset, fields: Fields) -> xr.Dataset:
    dim = fields.member_dim
    labels = fields.dataset.coords.variables
    result = _predictions(predicted, predicted, (dim, "obs"), rows)
    return result.assign_coords({n: v for n, v in labels.items() if v.dims == (dim,)})


def warn_of_shortfalls(stepper: Iterations, state: Progress) -> None:
    weight, crashes = state.weight + state.inverse_alpha, [r for r in state.rows if "crash" in r]
    cause = f"Too many members failed ({crashes[-1]['crash']})" if crashes else "The misfit grew"
    if not all(row["accepted"] for row in state.rows) and weight < 0.99:
        warn(
            f"{cause}, so steps were shortened, and the fit has taken up only {weight:.0%} "
            "of the observations' weight. Allow more iterations, or narrow the prior."
        )
    elif crashes:
        warn(f"{cause}, so steps were shortened.")
    warn_replaced(state.failures)
    observed = Observed(**state.report)  # A row without a value is a forecast.
    status = np.where(observed.status == layout.MISSING, layout.WITHHELD, observed.status)
    checks = SenseChecks(stepper.updater.problem.network)
    warn_left_out(observed._replace(status=status), "Look at the result's `status`", checks)


def warn_of_poor_fit(fit: xr.Dataset) -> None:
    """Name the groups that the members fit worst, unless a conflict has explained it already."""
    last = fit.isel(iteration=fit.attrs["posterior_iteration"])
    groups = last["group_misfit"].to_series().nlargest(3)
    if last["misfit"] > _POOR and len(groups) > 1 and "conflict" not in fit["status"].values:
        worst = ", ".join(f"{name!r} ({each:.2g})" for name, each in groups.items())
        warn(
            f"The members miss the observations by {float(last['misfit']):.2g} errors, most at "
            f"{worst}. Check those and their neighbours, or allow more iterations."
        )


def _settings(stepper: Iterations, state: Progress, given: Mapping[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {n: described(v) for n, v in given.items() if v is not None}
    settings |= {name: each for name, each in given.items() if isinstance(each, str | float)}
    settings |= {name: int(each) for name, each in given.items() if isinstance(each, int)}
    used = [row["localization"] for row in state.rows if row["localization"]]
    settings |= {"method": used[-1]} if used else {}
    settings |= {"variance_in_modes": stepper.modes.variance_held} if stepper.modes else {}
    settings |= {"failures": "\n".join(state.failures)} if state.failures else {}
    return settings | {"weight_taken": state.weight + state.inverse_alpha}


def _named(name: str, dims: Any, values: np.ndarray, units: str | None = "1") -> xr.Variable:
    stated = {"units": units} if units and values.dtype.kind == "f" else {}
    return xr.Variable(dims, values, {"long_name": _MEANINGS[name], **stated})


def _of_parameter(stepper: Iterations, name: Hashable, final: xr.Dataset) -> dict[str, Any]:
    problem, whole = stepper.updater.problem, stepper.updater.parameters.fields
    dim, prior = whole.member_dim, whole.dataset.variables[name]
    found = _moments(name, final.variables[name], dim, "") | _moments(name, prior, dim, "prior_")
    dry = problem.domain.land(name).dry if prior.ndim > 1 else None
    if dry is not None and dry.values.any() and f"{name}_mask" not in final.coords:
        for each in found.values():
            each.attrs["ancillary_variables"] = f"{name}_mask"
        found[f"{name}_mask"] = xr.Variable(dry.dims, ~dry.values, mask_attrs(name))
    if prior.ndim == 1:
        found[f"{name}_prior"] = problem.fields.dataset.variables[name].copy()
    return found


def _predictions(every: np.ndarray, last: np.ndarray, dims: Any, rows: xr.Dataset) -> xr.Dataset:
    """The rows, with `every` prediction and with the statistics of `last[member, row]`."""
    units, found = rows.variables["value"].attrs.get("units"), np.full((4, last.shape[1]), np.nan)
    missing = np.isnan(last)
    # Rows that lack the same members are done together.
    kinds = pd.factorize(np.array([each.tobytes() for each in np.packbits(missing.T, 1)], object))[
        0
    ]
    for at in pd.Series(kinds).groupby(kinds).indices.values():
        if len(part := last[np.ix_(~missing[:, at[0]], at)]):
            # With Weibull's positions, even a small ensemble holds the truth as often as it says.
            edges = np.quantile(part, [0.05, 0.95], axis=0, method="weibull")
            found[:, at] = part.mean(axis=0), part.std(axis=0, ddof=int(len(part) > 1)), *edges
    called = [f"predicted_{part}" for part in ("mean", "std", "lower", "upper")]
    result = {n: _named(n, "obs", each, units) for n, each in zip(called, found, strict=True)}
    result["predicted"], coords = _named("predicted", dims, every, units), {}
    for name, variable in rows.variables.items():
        if set(variable.dims) <= {"obs"}:
            along = variable.to_base_variable().set_dims({"obs": rows.sizes["obs"]}).copy()
            if name in ("value", "error_variance"):
                result[str(name)] = along
            else:
                coords[f"obs_{name}"] = along
    return xr.Dataset(result, coords)


def _of_observations(stepper: Iterations, state: Progress, posterior: int) -> xr.Dataset:
    updater, rows, fields = stepper.updater, stepper.runner.rows, stepper.updater.problem.fields
    observed, count = Observed(**state.report), len(updater.status)
    predicted = np.full((len(state.rows), fields.members, rows.sizes["obs"]), np.nan)
    for each, row in zip(predicted, state.rows, strict=True):
        if "predicted" in row:  # The first release kept none.
            each[:] = row["predicted"]
            each[row["replaced"]] = np.nan
    fit = _predictions(
        predicted, predicted[posterior], ("iteration", fields.member_dim, "obs"), rows
    )
    report = make_report(updater.problem.network.dataset, observed, observed.innovation)
    report.variables["innovation"].attrs["long_name"] = "observed minus the last run's mean"
    status = report["status"].values
    if state.conflicts is not None and stepper.conflicts != "ignore":
        report["status"] = report["status"].copy(data=np.where(state.conflicts, "conflict", status))
    for name, blank in {"innovation": np.nan, "used": False, "status": "forecast"}.items():
        values = np.append(report[name].values, np.full(rows.sizes["obs"] - count, blank))
        fit[name] = "obs", values, report[name].attrs
    spread = fit["predicted_std"].values[:count]
    spread[:] = np.where(np.isnan(observed.predicted_std), spread, observed.predicted_std)
    squares = np.full(predicted.shape[::2], np.nan)
    for each, run in zip(squares, predicted, strict=True):
        missed = np.ma.masked_invalid(updater.observed_part(run) - observed.value)
        each[:count] = (missed**2).mean(axis=0).filled(np.nan)
    squares /= numbers(rows, "error_variance")
    fit["observation_misfit"] = _named("observation_misfit", "obs", np.sqrt(squares[posterior]))
    return _with_groups(fit, squares, rows)


def _with_groups(fit: xr.Dataset, squares: np.ndarray, rows: xr.Dataset) -> xr.Dataset:
    """A group's misfit is that of its observations that were used, or if none was, of them all."""
    stated = (names.match(each, rows.variables) for each in ("group", "obgnme"))
    name, stations = next(filter(None, stated), None), stations_of(rows)
    if name is None and (stations is None or len(set(stations)) == len(stations)):
        name, stations = "variable" if "variable" in rows.variables else None, None
    labels = column(rows, name).astype(str) if name else stations
    labels = np.full(rows.sizes["obs"], "all") if labels is None else labels
    used = pd.Series(fit["used"].values)
    counted = (used | ~used.groupby(labels).transform("any")).values & fit["value"].notnull().values
    means = pd.DataFrame(squares.T[counted]).groupby(labels[counted], sort=False).mean()
    fit["group_misfit"] = _named("group_misfit", ("iteration", "group"), np.sqrt(means.values.T))
    return fit.assign_coords(group=means.index.to_numpy(str), obs_group=("obs", labels))


def _moments(name: Hashable, variable: xr.Variable, dim: str, stage: str) -> dict[str, Any]:
    variable = variable.transpose(dim, ...)
    values = variable.values.reshape(variable.shape[0], -1)
    moments = np.empty((2, values.shape[1]), values.dtype)
    for first in range(0, values.shape[1], _COLUMNS_AT_ONCE):  # to copy little at a time
        part = values[:, first : first + _COLUMNS_AT_ONCE].astype(float)
        with np.errstate(invalid="ignore"):
            anomalies = part - part[0]
            found = part[0] + anomalies.mean(axis=0), anomalies.std(axis=0, ddof=1)
        moments[:, first : first + _COLUMNS_AT_ONCE] = found
    attrs = {key: variable.attrs[key] for key in ("units",) if key in variable.attrs}
    called = variable.attrs.get("long_name", name)
    return {
        f"{name}_{stage}{part}": xr.Variable(
            variable.dims[1:],
            each.reshape(variable.shape[1:]),
            {"long_name": f"{stage[:-1] or 'calibrated'} {part} of {called}", **attrs},
        )
        for part, each in zip(("mean", "spread"), moments, strict=True)
    }
