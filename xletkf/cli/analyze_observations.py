"""The observations of `xletkf analyze`: from the flags to the report."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.timing import warn_of_other_times
from xletkf.cli.analyze_flags import by_name, number, only_named
from xletkf.cli.analyze_method import require_known
from xletkf.errors import warn
from xletkf.observing import names, read_observations
from xletkf.observing.times import TimeStyle, to_times
from xletkf.restarts import Background
from xletkf.restarts.grids import STAGGERED

_REASONS = {
    "missing": "without a value",
    "no_position": "without a position",
    "outside": "outside the domain",
    "masked": "on masked points",
    "outlier": "outliers",
    "unwanted": "not wanted by any filter",
}
_AS_IT_IS = ("duplicates", "timezone", "dayfirst", "time_format", "decimal", "encoding")


def read(
    arguments: argparse.Namespace, background: Background, updated: list[str]
) -> tuple[xr.Dataset, dict[str, int]]:
    """The observations to use, and how many were left out for each reason."""
    obs = read_observations(
        arguments.observations,
        error_variance=_one_or_each("--error-variance", arguments.error_variance, _error),
        error_std=_one_or_each("--error-std", arguments.error_std, _error),
        variable=_one_or_each("--variable", arguments.variable, str),
        value=arguments.value or None,
        units=_one_or_each("--units", arguments.units, str),
        rename=only_named("--rename", arguments.rename, "Breite=lat"),
        missing=_missing(arguments.missing),
        delimiter="\t" if arguments.delimiter in ("tab", r"\t") else arguments.delimiter,
        **{name: getattr(arguments, name) for name in _AS_IT_IS},
    )
    notes = {_REASONS["missing"]: obs.attrs["dropped_missing"]}
    if arguments.duplicates == "drop":
        notes["duplicates"] = obs.attrs["duplicates"]
    obs = obs.isel(obs=obs["value"].notnull().values)
    timely = _in_window(obs, arguments)
    notes["at other times"] = int(np.count_nonzero(~timely))
    obs = obs.isel(obs=timely)
    if arguments.start is None and arguments.end is None and "time" in obs.coords:
        remedy = "Give --start and --end to choose, or to confirm."
        warn_of_other_times(obs["time"].values, background.time, remedy)
    return _with_variable(obs, background, updated), notes


def _one_or_each(flag: str, words: list[str], convert: Any) -> Any:
    settings = {name: convert(text) for name, text in by_name(flag, words).items()}
    if None in settings and len(settings) > 1:
        raise ValueError(f"Give {flag} once for all, or once for each name, but not both.")
    return settings.get(None, settings or None)


def _error(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _missing(words: list[str]) -> Any:
    codes: dict[str, list[str]] = {}
    for word in words:
        column, _, code = word.rpartition("=")
        codes.setdefault(column, []).append(code)
    if "" in codes and len(codes) > 1:
        raise ValueError("Give --missing for all columns, or column by column, but not both.")
    return codes.get("", codes or None)


def _in_window(obs: xr.Dataset, arguments: argparse.Namespace) -> np.ndarray:
    inside = np.ones(obs.sizes["obs"], bool)
    for flag, compare in (("start", np.greater_equal), ("end", np.less_equal)):
        if (text := getattr(arguments, flag)) is not None and inside.size:
            if "time" not in obs.coords:
                raise ValueError(f"--{flag} was given, but the observations have no time.")
            inside &= compare(obs["time"].values, _moment(f"--{flag}", text, obs["time"].values))
    return inside


def _moment(flag: str, text: str, times: np.ndarray) -> Any:
    """A time from the command line, of the same kind as the observations' times."""
    if times.dtype.kind in "fiu":
        return number(flag, text)
    if times.dtype.kind == "O":
        return xr.date_range(text, periods=1, calendar=times[0].calendar, use_cftime=True)[0]
    try:
        return to_times(pd.Series([text], dtype=object), TimeStyle()).to_numpy()[0]
    except ValueError:
        raise ValueError(f"{flag} needs a date such as 2024-01-31T06:00, not {text!r}.") from None


def _with_variable(obs: xr.Dataset, background: Background, updated: list[str]) -> xr.Dataset:
    """Name the observed variable where the table's column, or the lack of a choice, tells it."""
    if "variable" in obs.coords:
        return obs
    name = names.match(obs["value"].attrs.get("long_name"), background.names)
    if name is None:
        possible = background.uncertain() or updated
        if len(possible) > 1:
            raise ValueError(
                f"Say with --variable which variable is observed: {', '.join(possible[:20])}."
            )
        name = possible[0]
    return obs.assign_coords(variable=("obs", np.full(obs.sizes["obs"], name)))


def observed_names(obs: xr.Dataset, background: Background) -> list[str]:
    """The variables that must be read because they are observed."""
    observed = [str(name) for name in pd.unique(obs["variable"].values)]
    try:
        require_known("An observation", observed, background)
    except ValueError as error:
        raise ValueError(f"{error} Match them with --variable NAME=VAR.") from None
    return observed


def with_face_positions(obs: xr.Dataset, ensemble: xr.Dataset) -> xr.Dataset:
    """A position along `bottom_top` is the same position along `bottom_top_stag`."""
    for dim in map(str, ensemble.dims):
        centres = names.match(dim.removesuffix(STAGGERED), obs.coords)
        if centres and names.match(dim, obs.coords) is None:
            obs = obs.assign_coords({dim: obs[centres].variable})
    return obs


def _left_out(report: xr.Dataset) -> dict[str, int]:
    counts = pd.Series(report["status"].values).value_counts().drop("used", errors="ignore")
    return {_REASONS.get(str(status), str(status)): int(n) for status, n in counts.items()}


def warn_if_none_used(report: xr.Dataset) -> None:
    """Warn if the update had nothing to go on: a cycle must still go through."""
    if not report["used"].any():
        reasons = "".join(f"; {n} were {reason}" for reason, n in _left_out(report).items())
        warn(f"No observation was used, so the analysis equals the background{reasons}.")


def describe(report: xr.Dataset, notes: dict[str, int]) -> list[str]:
    """The summary's lines on what was used, and how well it is fitted."""
    reasons = {reason: n for reason, n in (notes | _left_out(report)).items() if n}
    left_out = ", ".join(f"{n} {reason}" for reason, n in reasons.items())
    used = report.isel(obs=report["used"].values)
    lines = [f"Used {used.sizes['obs']} observations" + (left_out and f"; left out {left_out}")]
    for name in pd.unique(used["variable"].values):
        own = used["variable"].values == name
        before, after = (
            np.sqrt(np.mean(used[k].values[own] ** 2)) for k in ("innovation", "residual")
        )
        lines.append(
            f"  {name}: {own.sum()} used, RMS misfit {before:.4g} before, {after:.4g} after"
        )
    return lines


def write_report(report: xr.Dataset, path: Path, suffix: str) -> None:
    """Write one row for each observation, as NetCDF if `suffix` says so and else as CSV."""
    if suffix.lower() in (".nc", ".nc4"):
        from xletkf.archive import save

        save(report, path)
        return
    table = pd.DataFrame(
        {name: report[name].values for name in [*report.coords, *report.data_vars]}
    )
    # A spreadsheet would run a station's name such as =A1 as a formula.
    formula = r"^(?=[=@\t\r]|[-+].*[(|!])"
    table = table.replace(formula, "'", regex=True)
    table.columns = table.columns.str.replace(formula, "'", regex=True)
    table.to_csv(path, index=False, compression=None)
