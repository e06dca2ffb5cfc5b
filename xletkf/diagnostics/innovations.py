"""An ensemble against its observations, which needs no truth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest, warn

_NEEDED = ("innovation", "residual", "predicted_std", "error_variance", "used")


def innovation_consistency(report: xr.Dataset, by: str | Sequence[str] = ()) -> xr.Dataset:
    """Whether the innovations d are as large as the filter expects them to be.

        z = d / sqrt(error_variance + predicted_std**2),   bias = mean(z),   ratio = mean(z**2)

    A consistent filter has a bias near 0 and a ratio near 1. A larger ratio means too little
    spread, or an observation error that is stated too small.

    Args:
        report: From `xl.analyze(..., return_report=True)`, or a run with `keep=["observations"]`.
            Only the observations that were used count.
        by: Coordinates of the observations to group by, such as "time" or "station". Several
            observed variables are always kept apart, along `variable`.

    Returns:
        `bias`, `ratio` and `count`, with one dimension for each grouping.

    Examples:
        >>> import xletkf as xl
        >>> run = xl.experiments.spatial(cycles=10).run(keep=["observations"])
        >>> innovation_consistency(run, by="time").ratio.shape
        (10,)
    """
    used = used_observations(report)
    scaled = scaled_innovations(used)
    terms = {"bias": ("mean scaled innovation", scaled), "ratio": ("innovation ratio", scaled**2)}
    return _grouped_means(terms, used, by)


def desroziers(report: xr.Dataset, by: str | Sequence[str] = ()) -> xr.Dataset:
    """The error variances that the innovations d and residuals r imply (Desroziers et al. 2005).

        error_variance = mean(r * d),   background_variance = mean((d - r) * d)

    Both are exact for an optimal filter. Otherwise they move only part of the way from what was
    assumed to the truth, so repeat the run with the new value. The arguments are those of
    `innovation_consistency`.

    Returns:
        `error_variance` and `background_variance`; what the filter took them to be, as
        `assumed_error_variance` and `assumed_background_variance`; and `count`.

    Examples:
        >>> import xletkf as xl
        >>> run = xl.experiments.spatial(cycles=10).run(keep=["observations"])
        >>> round(float(desroziers(run).assumed_error_variance), 3)
        0.05
    """
    used = used_observations(report)
    innovation, residual = used["innovation"], used["residual"]
    terms = {
        "error_variance": residual * innovation,
        "background_variance": (innovation - residual) * innovation,
        "assumed_error_variance": used["error_variance"],
        "assumed_background_variance": used["predicted_std"] ** 2,
    }
    named = {name: (name.replace("_", " "), values) for name, values in terms.items()}
    return _grouped_means(named, used, by)


def used_observations(report: xr.Dataset) -> xr.Dataset:
    """The rows that entered an analysis, with a run's `obs_` taken off their coordinates."""
    if not isinstance(report, xr.Dataset) or any(name not in report for name in _NEEDED):
        raise ValueError(
            "This needs the innovations: pass the report of xl.analyze(..., return_report=True) "
            "or a run made with keep=['observations']."
        )
    if report["innovation"].dims != ("obs",):
        raise ValueError(
            f"The innovations lie along {list(report['innovation'].dims)}; select one run first."
        )
    rows = report[list(_NEEDED)].compute()
    rows = rows.drop_vars([name for name in rows.coords if rows[name].dims != ("obs",)])
    rows = rows.isel(obs=np.flatnonzero(rows["used"].values))
    if rows.sizes["obs"] == 0:
        raise ValueError("No observation was used; the variable `status` says why.")
    prefixed = [str(name) for name in rows.coords if str(name).startswith("obs_")]
    plain = {name.removeprefix("obs_"): rows[name].variable for name in prefixed}
    return rows.assign_coords({name: values for name, values in plain.items() if name not in rows})


def scaled_innovations(used: xr.Dataset) -> xr.DataArray:
    """Each innovation in units of its expected standard deviation."""
    return used["innovation"] / (used["error_variance"] + used["predicted_std"] ** 2) ** 0.5


def _groupings(used: xr.Dataset, by: str | Sequence[str]) -> list[str]:
    names = [by] if isinstance(by, str) else list(by)
    for name in names:
        if name not in used.coords:
            raise ValueError(
                f"The observations have no coordinate {name!r}. {suggest(name, used.coords)}"
            )
    mixed = "variable" in used.coords and np.unique(used["variable"].values).size > 1
    return list(dict.fromkeys(["variable", *names] if mixed else names))


def _grouped_means(
    terms: dict[str, tuple[str, xr.DataArray]], used: xr.Dataset, by: str | Sequence[str]
) -> xr.Dataset:
    import pandas as pd

    table = pd.DataFrame({name: values.values for name, (_, values) in terms.items()})
    names = _groupings(used, by)
    if names:
        groups = table.groupby([pd.Series(used[name].values, name=name) for name in names])
        result = groups.mean().assign(count=groups.size()).to_xarray()
        result["count"] = result["count"].fillna(0).astype(np.int64)
        result = result.assign_coords({n: (n, result[n].values, used[n].attrs) for n in names})
    else:
        result = xr.Dataset({**table.mean().to_dict(), "count": len(table)})
    if unlabelled := len(table) - int(result["count"].sum()):
        warn(f"{unlabelled} observations with no {' or '.join(names)} were left out.")
    for name, (long_name, _) in terms.items():
        result[name].attrs["long_name"] = long_name
    result["count"].attrs["long_name"] = "observations"
    return result
