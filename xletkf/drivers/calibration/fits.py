"""The Dataset that records a calibration."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.report import make_report
from xletkf.drivers.calibration.steps import Progress
from xletkf.kernels.layout import Observed

_COLUMNS_AT_ONCE = 4096
_MEANINGS = {
    "misfit": "RMS misfit of the members over observation error",
    "weight": "share of the observations' weight that the ensemble has taken up",
    "accepted": "whether the ensemble was kept",
    "localization": "filters of the update that followed",
    "replaced": "whether the member failed and was drawn again",
}
_REPORTED = ("value", "error_variance", "innovation", "predicted_std", "used", "status")


def make_fit(
    final: Fields,
    names: Sequence[Hashable],
    progress: Progress,
    observations: xr.Dataset,
    settings: Mapping[str, Any],
) -> xr.Dataset:
    """`names` are the variables that were calibrated."""
    dataset, dim = final.dataset, final.member_dim
    variables: dict[Hashable, Any] = {}
    for name in names:
        variables |= _moments(name, dataset.variables[name], dim)
    variables |= {f"{name}_final": dataset.variables[name] for name in dataset.data_vars}
    for name in progress.rows[0]:
        values = np.array([row[name] for row in progress.rows])
        units = {"units": "1"} if values.dtype.kind == "f" else {}
        dims = ("iteration", dim)[: values.ndim]
        variables[name] = (dims, values, {"long_name": _MEANINGS[name], **units})
    coords: dict[Hashable, Any] = dict(dataset.coords.variables)
    coords["iteration"] = ("iteration", np.arange(len(progress.rows)), {"long_name": "iteration"})
    observed = Observed(**progress.report)
    report = make_report(observations, observed, observed.innovation).drop_vars("residual")
    report.variables["innovation"].attrs["long_name"] = "observed minus the last run's mean"
    for name, variable in report.variables.items():
        if set(variable.dims) <= {"obs"}:
            along = variable.to_base_variable().set_dims({"obs": report.sizes["obs"]}).copy()
            if name in _REPORTED:
                variables[name] = along
            else:
                coords[f"obs_{name}"] = along
    kind = "DataArray" if final.array_name is not None else "unnamed DataArray"
    attrs = {**settings, "member_dim": dim, "started_from": kind if final.is_array else "Dataset"}
    attrs |= {f"ensemble_{key}": value for key, value in dataset.attrs.items()}
    if progress.failures:
        attrs["failures"] = "\n".join(progress.failures)
    return xr.Dataset(variables, coords, attrs)


def _moments(name: Hashable, variable: xr.Variable, dim: str) -> dict[Hashable, xr.Variable]:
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
        f"{name}_{part}": xr.Variable(
            variable.dims[1:],
            each.reshape(variable.shape[1:]),
            {"long_name": f"calibrated {part} of {called}", **attrs},
        )
        for part, each in zip(("mean", "spread"), moments, strict=True)
    }
