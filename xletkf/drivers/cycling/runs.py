"""The Dataset that records a run, and the ensemble that continues one."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import ADAPTIVE_ATTRS, adaptive_name
from xletkf.analysis.report import count_left_out, make_report
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.ensembles import EnsembleStore
from xletkf.drivers.cycling.truth import rmse_over_time
from xletkf.drivers.cycling.watch import LOST_RATIO, innovation_trend
from xletkf.io.checkpoints import Checkpoint
from xletkf.io.checkpoints.store import finished_count, read_kept, read_series
from xletkf.kernels import layout

_FINAL, _INHERITED = "_final", "ensemble_"
_MEANINGS = {
    **{"mean": "analysis mean of", "spread": "analysis spread of"},
    **{"smoothed_mean": "smoothed mean of", "smoothed_spread": "smoothed spread of"},
    **{"background_mean": "background mean of", "background_spread": "background spread of"},
    **{"increment": "analysis minus background mean of", "ensemble": "analysis of"},
}
_LABELS, _CALENDAR_UNITS = "labels", "microseconds since 1970-01-01"
PASSES = "passes"  # the folder of `estimate` in a checkpoint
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
    store: EnsembleStore, truths: Mapping[Hashable, xr.Variable], trend_before: float
) -> xr.Dataset:
    """The finished cycles."""
    cycles, final = store.cycles, store.final()
    done, failures = cycles.history.done, cycles.history.failures
    fields, times = cycles.plan.fields, cycles.times[:done]
    variables: dict[Hashable, Any] = {}
    for name in fields.real_names:
        variables |= _series(store, name, truths.get(name), final)
    for name, each in cycles.history.hidden().items():
        variables[f"{name}_ensemble"] = each.dims, each.data, {"long_name": f"the model's {name}"}
    variables |= _scores(cycles.scores[:done], trend_before)
    for key, (counts, meaning) in store.tallies().items():
        variables[key] = "time", counts, {"long_name": meaning, "units": "1"}
    if cycles.settings.on_failure == "replace" or failures:
        described = {"long_name": "whether the member failed and was drawn again", "units": "1"}
        replaced = cycles.replaced[:done].copy()
        variables["replaced"] = ("time", fields.member_dim), replaced, described
    variables |= {f"{name}{_FINAL}": final.variables[name] for name in final.data_vars}
    time_attrs = _time_attrs(cycles)
    end = times[-1] if done else cycles.schedule.start
    variables["final_time"] = (
        (),
        end,
        {**_units(time_attrs), "long_name": "time of the final ensemble"},
    )
    coords = {name: each for name, each in final.coords.variables.items() if name != "time"}
    coords["time"] = xr.Variable("time", times, time_attrs)
    if cycles.residual is not None:
        for name, variable in _report(cycles).items():
            if name in _REPORTED:
                variables[name] = variable
            else:
                coords[f"obs_{name}"] = variable
    unnamed = "unnamed " if fields.array_name is None else ""
    left_out = count_left_out(cycles.observed)
    attrs = {
        **_settings(cycles),
        "started_from": f"{unnamed}DataArray" if fields.is_array else "Dataset",
        "total_cycles": cycles.earlier + done,
        **({"failures": "\n".join(failures)} if failures else {}),
        **{f"left_out_{layout.STATUS_NAMES[status]}": count for status, count in left_out.items()},
        **{f"{_INHERITED}{key}": value for key, value in fields.dataset.attrs.items()},
    }
    return xr.Dataset(variables, coords, attrs)


def _units(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    return {"units": attrs["units"]} if "units" in attrs else {}


def _time_attrs(cycles: Cycles) -> dict[Hashable, Any]:
    attrs = cycles.network.dataset.variables["time"].attrs
    return {key: attrs[key] for key in ("units", "long_name") if key in attrs}


def described(setting: Any) -> str:
    """Text that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))


def _settings(cycles: Cycles) -> dict[str, Any]:
    problem, settings = cycles.problem, cycles.settings
    objects: dict[str, Any] = {"model": settings.model, "method": problem.method}
    objects |= {"geometry": problem.geometry, "operator": problem.operator}
    found = {
        **{name: described(each) for name, each in objects.items() if each is not None},
        **{"seed": problem.seed, "rotate": int(settings.rotate)},
        **{"member_dim": problem.fields.member_dim, "most_iterations": settings.iterations},
        **{"outlier_threshold": problem.outlier_threshold, "lag": settings.lag},
    }
    return {name: each for name, each in found.items() if each is not None}


def _series(
    store: EnsembleStore, name: Hashable, truth: xr.Variable | None, final: xr.Dataset
) -> dict[Hashable, Any]:
    cycles, fields, moments = store.cycles, store.cycles.plan.fields, store.moments(name)
    dims, first = tuple(fields.sizes_of(name)), fields.dataset.variables[name]
    checkpoint, done = cycles.history.store, cycles.history.done
    series: dict[Hashable, Any] = {}
    masks = _masks(cycles, [name], final.coords)
    dry = cycles.problem.domain.land(name).dry if dims else None

    def add(suffix: str, meaning: str, along: tuple[Hashable, ...], values: Any) -> None:
        attrs = _described(name, first.attrs, meaning, bool(masks) and len(along) > 1)
        series[f"{name}_{suffix}"] = xr.Variable(along, values, attrs)

    if name in cycles.smoothed and not cycles.lag:
        moments |= {f"smoothed_{key}": moments[key].copy() for key in ("mean", "spread")}
    if "background_mean" in moments:
        moments["increment"] = moments["mean"] - moments["background_mean"]
    for suffix, meaning in _MEANINGS.items():
        if (values := moments.get(suffix)) is not None:
            along = ("time", *([fields.member_dim] if suffix == "ensemble" else []), *dims)
            add(suffix, meaning, along, checkpoint.result(values, first.dtype))
    if truth is not None:
        for kind in (kind for kind in ("", "smoothed_") if f"{kind}mean" in moments):
            mean = xr.Variable(("time", *dims), moments[f"{kind}mean"])
            errors = _rmse(mean, first.dtype, truth[:done], dry, checkpoint.release)
            add(f"{kind}rmse", f"{kind.replace('_', ' ')}RMSE of", ("time",), errors)
        known = truth.data[:done]  # A constant one is only broadcast, which takes no memory.
        add("truth", "true", truth.dims, checkpoint.result(known, known.dtype))
    series |= masks
    if cycles.plan.adapts(name):
        series[adaptive_name(name)] = dims, store.adaptive_factors(name), ADAPTIVE_ATTRS
    return series


def _described(
    name: Hashable, attrs: Mapping[Hashable, Any], meaning: str, has_land: bool
) -> dict[Hashable, Any]:
    found: dict[Hashable, Any] = {"long_name": f"{meaning} {attrs.get('long_name', name)}"}
    return found | ({"ancillary_variables": f"{name}_mask"} if has_land else {}) | _units(attrs)


def _masks(cycles: Cycles, names: list[Hashable], taken: Any) -> dict[Hashable, xr.Variable]:
    """Of the variables that have land, unless a coordinate has the mask's name."""
    problem = cycles.problem
    lands = {name: problem.domain.land(name).dry for name in names if problem.fields.sizes_of(name)}
    return {
        f"{name}_mask": xr.Variable(dry.dims, ~dry.values, mask_attrs(name))
        for name, dry in lands.items()
        if dry is not None and dry.values.any() and f"{name}_mask" not in taken
    }


def mask_attrs(name: Hashable) -> dict[str, str]:
    return {"long_name": f"whether the model computes {name} here", "units": "1"}


def _rmse(
    means: xr.Variable,
    dtype: np.dtype,
    truth: xr.Variable,
    dry: xr.Variable | None,
    release: Callable[[], None],
) -> np.ndarray:
    """A few cycles at a time, since the history may be larger than memory."""
    errors, step = np.empty(len(truth)), max(_NUMBERS_AT_ONCE // math.prod(truth.shape[1:]), 1)
    step = max(len(truth), 1) if means.chunks else step  # Then only the scores come here.
    for rows in (slice(first, first + step) for first in range(0, len(truth), step)):
        mean = means[rows].astype(dtype, copy=False)
        errors[rows] = rmse_over_time(mean if dry is None else mean.where(~dry), truth[rows])
        release()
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


def _report(cycles: Cycles) -> Mapping[Hashable, xr.Variable]:
    """What became of each observation, in the order in which they were given."""
    assert cycles.residual is not None
    report = make_report(cycles.network.dataset, cycles.observed, cycles.residual)
    if cycles.schedule.order is not None:
        report = report.isel(obs=np.argsort(cycles.schedule.order))
    count = {"obs": report.sizes["obs"]}
    return {
        name: each.to_base_variable().set_dims(count)
        for name, each in report.variables.items()
        if set(each.dims) <= {"obs"}
    }


def keep_labels(cycles: Cycles, trend_before: float) -> None:
    """Leave in the checkpoint what `run_so_far` needs to make sense of its rows."""
    checkpoint, fields, times = cycles.history.store, cycles.plan.fields, cycles.times
    if not isinstance(checkpoint, Checkpoint):
        return
    factors = set(map(adaptive_name, fields.names))
    coords = {
        name: each.astype(str) if each.dtype == object else each
        for name, each in fields.dataset.coords.variables.items()
        if name != "time" and fields.member_dim not in each.dims and name not in factors
    }
    calendar = getattr(times[0], "calendar", None)
    variables = fields.dataset.variables
    labels = {
        "variables": {n: (fields.sizes_of(n), variables[n].attrs) for n in fields.real_names},
        "masks": _masks(cycles, fields.real_names, coords),
        "times": cftime.date2num(times, _CALENDAR_UNITS, calendar) if calendar else times,
        **{"calendar": calendar, "time_attrs": _time_attrs(cycles), "coords": coords},
        **{"attrs": _settings(cycles), "trend": trend_before},
    }
    checkpoint.keep(_LABELS, labels)


def run_so_far(checkpoint: str | os.PathLike[str]) -> xr.Dataset:
    """The means, spreads and scores of the cycles that a run has saved. It may still be going.

    It takes no lock, writes nothing and loads no pickle. The passes of an earlier release's
    `estimate` hold no labels, and take those of the new passes beside them.
    """
    folder = Path(checkpoint).expanduser()
    folder = folder / PASSES if (folder / PASSES).is_dir() else folder
    is_old_pass = folder.name.removeprefix("pass").isdecimal() and not any(
        folder.glob(f"{_LABELS}*")
    )
    labelled = folder.with_name(PASSES) if is_old_pass else folder
    if not (labelled / f"{_LABELS}.zip").is_file():
        raise ValueError(
            f"{checkpoint} holds no labels of a run: it is a calibration's, or an earlier release "
            "made it. Repeat the call that made it, and open its result."
        )
    done, labels = finished_count(folder), read_kept(labelled, _LABELS)
    if not done:
        raise ValueError(f"The run in {checkpoint} has not finished a cycle yet.")
    counts = [math.prod(sizes.values()) for sizes, _ in labels["variables"].values()]
    if is_old_pass and (folder / "mean.rows").stat().st_size != 8 * len(labels["times"]) * sum(
        counts
    ):
        raise ValueError(f"{checkpoint} is of another problem than the passes beside it.")
    variables = _scores(
        np.array(read_series(folder, "scores", (done, layout.SCORE_SIZE))), labels["trend"]
    )
    for kind in ("mean", "spread"):
        parts = np.split(read_series(folder, kind, (done, sum(counts))), np.cumsum(counts), axis=1)
        for (name, (sizes, attrs)), part in zip(labels["variables"].items(), parts, strict=False):
            attrs = _described(name, attrs, _MEANINGS[kind], f"{name}_mask" in labels["masks"])
            variables[f"{name}_{kind}"] = (
                ("time", *sizes),
                part.reshape(done, *sizes.values()),
                attrs,
            )
    times, calendar = labels["times"][:done], labels["calendar"]
    times = cftime.num2date(times, _CALENDAR_UNITS, calendar) if calendar else times
    variables["final_time"] = (), times[-1]
    coords = labels["coords"] | {"time": ("time", times, labels["time_attrs"])}
    return xr.Dataset(variables | labels["masks"], coords, labels["attrs"])
