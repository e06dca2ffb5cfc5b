"""What a sweep keeps of one run. This is on the hot path, so it works on bare Variables."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.diagnostics.metrics import time_to_divergence

DIVERGED, TIME_TO_DIVERGENCE = "diverged", "time_to_divergence"
_FORCING_RMSE_LIMIT = 3.0
_DIVERGED_ATTRS = {"long_name": "whether the run blew up, or lost the truth after spin-up"}


@dataclasses.dataclass(frozen=True)
class Result:
    """The kept variables of one run, and the labels of their dimensions."""

    variables: Mapping[str, xr.Variable]
    coords: Mapping[str, xr.Variable]
    from_run: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """Only a layout travels to workers, and its values, which may be large, stay behind."""
        shapes = {n: (v.dims, v.shape, v.dtype, v.attrs) for n, v in self.variables.items()}
        return _blank_result, (shapes, self.coords, self.from_run)

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(self.variables, self.coords, {"from_run": self.from_run})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Result:
        variables = {str(name): dataset.variables[name] for name in dataset.data_vars}
        return cls(variables, _coords_of(dataset, variables), bool(dataset.attrs["from_run"]))


def _blank_result(
    shapes: Mapping[str, Any], coords: Mapping[str, xr.Variable], from_run: bool
) -> Result:
    variables = {
        name: xr.Variable(dims, np.broadcast_to(np.zeros((), dtype), shape), attrs)
        for name, (dims, shape, dtype, attrs) in shapes.items()
    }
    return Result(variables, coords, from_run)


def as_result(outcome: Any, keep: Collection[str]) -> Result:
    """Reduce a run, or take a function's own numbers as they are."""
    if isinstance(outcome, xr.Dataset) and {"lost", "observation_count"} <= set(outcome.variables):
        variables = {**_summary(outcome), **_kept(outcome, keep)}
        return Result(variables, _coords_of(outcome, variables), from_run=True)
    if keep:
        raise ValueError(
            "keep= chooses among the variables of a run, but the function returns its own "
            "results, which are all kept. Leave keep= out."
        )
    return _own_numbers(outcome)


def experiment_layout() -> Result:
    """What `as_result` makes of a built-in experiment, known without running one."""
    series = xr.Variable("time", [0.0], {"units": "1"})
    variables = dict.fromkeys(("state_rmse", "forcing_rmse", "forecast_error", "time"), series)
    return Result(_summary(xr.Dataset({**variables, "lost": ("time", [False])})), {}, True)


def blown_up(layout: Result, error: BaseException, keep: Collection[str]) -> dict[str, np.ndarray]:
    """The results of a run that stopped: infinite, because a mean would skip NaN in silence."""
    values = {
        name: np.full(each.shape, _filler(name, each.dtype), each.dtype)
        for name, each in layout.variables.items()
    }
    before: Any = getattr(error, "run", None)
    has_cycles = layout.from_run and before is not None and before.sizes.get("time", 0) > 0
    if TIME_TO_DIVERGENCE in values:
        values[TIME_TO_DIVERGENCE] = np.array(
            _time_of_failure(error, before if has_cycles else None)
        )
    if has_cycles:
        # What a function adds to its run is missing from a run that stopped.
        held = [wish for wish in keep if wish in ("series", "ensembles", *before.data_vars)]
        for name, variable in _kept(before, held).items():
            if "time" in variable.dims:
                values[name][tuple(map(slice, variable.shape))] = variable.values
    return values


def _filler(name: str, dtype: np.dtype) -> Any:
    return np.inf if dtype.kind == "f" else name in (DIVERGED, "lost")


def _time_of_failure(error: BaseException, before: xr.Dataset | None) -> float:
    stopped: Any = getattr(error, "time", None)
    if before is None:
        return float(stopped) if isinstance(stopped, int | float | np.number) else 0.0
    times = np.append(before.variables["time"].values, stopped)
    return _first_divergence(np.append(before.variables["forcing_rmse"].values, np.inf), times)


def _first_divergence(forcing_rmse: np.ndarray, times: np.ndarray) -> float:
    if times.dtype.kind not in "iuf":
        error = xr.DataArray(forcing_rmse, {"time": times})
        return float(time_to_divergence(error, _FORCING_RMSE_LIMIT))
    # The same without labels, which would cost a tenth of a short run.
    return float(times[~(forcing_rmse <= _FORCING_RMSE_LIMIT)].min(initial=np.inf))


def _summary(run: xr.Dataset) -> dict[str, xr.Variable]:
    series: Mapping[Any, xr.Variable] = run.variables
    late = slice(run.attrs.get("spin_up", run.sizes["time"] // 3), None)
    errors = [name for name in series if name.endswith("_rmse") and series[name].dims == ("time",)]
    summary = {name: _mean_error(name, series[name], late) for name in errors}
    diverged = series["lost"].values[late].any() or any(
        np.isinf(summary[name].values) for name in errors
    )
    summary["forecast_error"] = _mean_forecast_error(series["forecast_error"].values[late])
    if "forcing_rmse" in errors:
        forcing_rmse, time = series["forcing_rmse"].values, series["time"]
        # The paper's limit means nothing for a user's own forcing, which may have any units.
        if "experiment" in run.attrs:
            diverged = diverged or (forcing_rmse[late] > _FORCING_RMSE_LIMIT).any()
        units = time.attrs.get("units") if time.dtype.kind in "iuf" else "days"
        summary[TIME_TO_DIVERGENCE] = _scalar(
            _first_divergence(forcing_rmse, time.values), "time to divergence", units
        )
    summary[DIVERGED] = xr.Variable((), np.array(diverged), _DIVERGED_ATTRS)
    return summary


def _scalar(value: float, long_name: str, units: str | None) -> xr.Variable:
    attrs = {"long_name": long_name, **({"units": units} if units else {})}
    return xr.Variable((), np.array(value, float), attrs)


def _mean_error(name: str, error: xr.Variable, late: slice) -> xr.Variable:
    mean = error.values[late].mean(dtype=float)
    long_name = f"{name.removesuffix('_rmse')} RMSE"
    return _scalar(np.inf if np.isnan(mean) else mean, long_name, error.attrs.get("units"))


def _mean_forecast_error(errors: np.ndarray) -> xr.Variable:
    observed = errors[~np.isnan(errors)]
    mean = observed.mean() if observed.size else np.nan
    return _scalar(mean, "RMS innovation over observation error", "1")


def _kept(run: Any, keep: Collection[str]) -> dict[str, xr.Variable]:
    """The variables that `keep` asks for."""
    if not keep:
        return {}
    # Observations differ in number and place from run to run, so they cannot share labels.
    offered = {name: run.variables[name] for name in run.data_vars}
    offered = {name: each for name, each in offered.items() if "obs" not in each.dims}
    ensembles = [name for name in offered if name.endswith("_ensemble")]
    series = [name for name in offered if "time" in offered[name].dims and name not in ensembles]
    groups = {**{name: [name] for name in offered}, "series": series, "ensembles": ensembles}
    for wish in keep:
        if wish not in groups:
            raise ValueError(f"A run has no {wish!r} to keep. {suggest(wish, groups)}")
        if not groups[wish]:
            raise ValueError(f"The run holds no {wish}. Pass keep=[{wish!r}] to assimilate too.")
    return {_kept_name(name): offered[name] for wish in keep for name in groups[wish]}


def _kept_name(name: str) -> str:
    """A series whose mean has taken its name gets a suffix."""
    return f"{name}_series" if name.endswith("_rmse") or name == "forecast_error" else name


def _coords_of(source: xr.Dataset, variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    dims = {dim for each in variables.values() for dim in each.dims}
    coords = {str(name): source.variables[name] for name in source.coords} if dims else {}
    return {name: each for name, each in coords.items() if each.dims and dims >= set(each.dims)}


def _own_numbers(outcome: Any) -> Result:
    if not isinstance(outcome, Mapping):
        raise ValueError(
            "The function must return a run, an experiment, or a Dataset or dict of numbers, "
            f"such as {{'score': 0.1}}, not a {type(outcome).__name__}."
        )
    variables = {str(name): _as_numbers(str(name), value) for name, value in outcome.items()}
    coords: dict[str, xr.Variable] = {}
    if any(each.dims for each in variables.values()):
        arrays = [each for each in outcome.values() if isinstance(each, xr.DataArray)]
        for array in xr.align(*arrays, join="exact", copy=False):
            coords |= _coords_of(array.coords.to_dataset(), variables)
    return Result(_flagged(variables), coords, from_run=False)


def _as_numbers(name: str, value: Any) -> xr.Variable:
    dims, attrs = (value.dims, value.attrs) if isinstance(value, xr.DataArray) else ((), {})
    values = np.asarray(value)
    if values.dtype.kind not in "biuf" or values.ndim != len(dims):
        raise ValueError(
            f"The function's result {name!r} must be a number or a DataArray of numbers, "
            f"not {value!r:.60}."
        )
    # Whole numbers become floats: the next run may give a fraction, or blow up.
    is_whole = values.dtype.kind in "iu"
    return xr.Variable(dims, values.astype(float) if is_whole else values, attrs)


def _flagged(variables: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Unless the function gives `diverged` itself, a number that is not finite sets it."""
    scalars = {name: each for name, each in variables.items() if not each.dims}
    if DIVERGED in variables:
        diverged = bool(variables[DIVERGED].values.any())
    else:
        checked = [each.values for name, each in scalars.items() if name != TIME_TO_DIVERGENCE]
        diverged = not np.isfinite(checked).all()
    infinite = {
        name: each.copy(data=np.array(np.inf, each.dtype))
        for name, each in scalars.items()
        if diverged and np.isnan(each.values)
    }
    return {**variables, **infinite, DIVERGED: xr.Variable((), np.array(diverged), _DIVERGED_ATTRS)}
