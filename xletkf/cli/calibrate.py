"""`xletkf calibrate`: fit a program's constant parameters, and forecast with them."""

from __future__ import annotations

import argparse
import contextlib
import datetime
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.cli import settings
from xletkf.cli.observing import Observing
from xletkf.cli.priors import Priors, grid_of
from xletkf.cli.scheduling import add_scheduler_flag, connect
from xletkf.cli.settings import NUMBER, OPTIONS, PROGRAM, TEXTS, Table
from xletkf.core.errors import suggest
from xletkf.core.geometry import Cartesian
from xletkf.core.times import shown
from xletkf.drivers.calibration import Elsewhere, ResultsPending, calibrate, scenario
from xletkf.drivers.calibration.running import as_rows, with_forecasts
from xletkf.experiments.sweeps.config import read_toml
from xletkf.io.archive import load, save
from xletkf.io.atomic import replacing
from xletkf.io.restarts import open_model_file, protect_inputs
from xletkf.kernels.jit import announce_compilation
from xletkf.models.members import Command
from xletkf.models.text import TextCommand
from xletkf.models.text.results import name_column
from xletkf.obs.times import TimeStyle, to_times

WAITING = 3  # The exit status while the results of runs made elsewhere are due.
_OF_A_SCENARIO = {"on_failure": str, "max_failed": NUMBER}
_PASSED_ON = {
    **{name: OPTIONS[name] for name in ("seed", "threads", "outlier_threshold", "mask")},
    **{"iterations": int, "stop_at_noise": bool, "run_final": bool, "members": int},
    **{"conflicts": str, "max_misfit": NUMBER, **_OF_A_SCENARIO},
}
_TOP = {
    **dict.fromkeys(("prior", "observations", "model", "geometry", "filter", "cluster"), dict),
    **{"grid": (dict, *TEXTS), "forecasts": list, "output": str, "checkpoint": str},
    **{"draws": int, **_PASSED_ON},
}
_OF_TEXT = {
    **dict.fromkeys(("templates", "tables", "instructions"), (dict, *TEXTS)),
    **{"template": str, "arrays": dict, "by": str, "interpolate": bool, "inactive": NUMBER},
}
_MOST_LINES, _STATISTICS = 12, ("mean", "lower", "upper")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The same command goes on from the checkpoint, also with more iterations. It exits with "
        f"status {WAITING} when it has written members that are to be run elsewhere."
    )
    parser.add_argument("settings", type=Path, metavar="FIT.toml", help="describes the calibration")
    parser.add_argument(
        "--scenario",
        type=Path,
        metavar="FIT.nc",
        help="only run the model, on the members of this fit or ensemble",
    )
    add_scheduler_flag(parser)


def execute(arguments: argparse.Namespace) -> int:
    path, earlier = arguments.settings.expanduser(), arguments.scenario
    table = Table(read_toml(path), path, above=_TOP)
    with table.checked(_TOP, required=["model", "observations", *["prior"] * (not earlier)]) as top:
        if "draws" in top and "members" not in top:
            raise ValueError("draws needs members: how many are made of them, and run.")
    model, observing = _model(table), settings.observing_of(table["observations"])
    obs, forecasts = _observations(table, observing), _forecasts(table, observing)
    output = table.located(top.get("output", f"{path.stem}.nc"))
    output = output.with_suffix(".scenario.nc") if earlier else output
    listing = output.with_suffix(".predictions.csv")
    priors = [] if earlier else [table["prior"][name] for name in top["prior"]]
    inputs = [f for each in priors if isinstance(each.given, dict) for f in each.files("file")]
    grids = [] if isinstance(top.get("grid"), dict) else table.files("grid")
    inputs += [path, *observing.files, *filter(None, [earlier])]
    protect_inputs([output, listing], inputs, grids)
    output.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        if earlier:
            rows = (
                obs if forecasts is None else with_forecasts(obs, as_rows(forecasts, "forecasts"))
            )
            verb: Any = scenario
            given: dict[str, Any] = {key: top[key] for key in _OF_A_SCENARIO if key in top}
            given |= {"ensemble": load(earlier), "observations": rows}
        else:
            files = [stack.enter_context(open_model_file(each))[1] for each in grids]
            verb, given = calibrate, _calibration(table, files)
            given |= {"observations": obs, "forecasts": forecasts}
            given |= {"withhold": observing.withheld(obs, check=True)}
        stack.enter_context(connect(arguments.scheduler, table["cluster"]))
        stack.enter_context(announce_compilation())
        try:
            result = verb(model, **given)
        except ResultsPending as pending:
            print(pending)
            return WAITING
        except (ValueError, OSError) as error:
            raise ValueError(_stopped(error, output, given.get("checkpoint"))) from error
    save(result, output)
    with replacing(listing) as partial:
        _listing(result).to_csv(partial, index=False)
    print(*_summary(result), f"Saved {output} and {listing}", sep="\n")
    return 0


def _model(table: Table) -> Any:
    assert table.file is not None
    with table["model"].checked(PROGRAM | _OF_TEXT | {"elsewhere": bool}) as given:
        folder = table.located(given.pop("folder", f"{table.file.stem}.members"))
        is_elsewhere, is_text = given.pop("elsewhere", False), "template" in given
        for key in () if is_text else given.keys() & _OF_TEXT.keys():
            raise ValueError(f"{key} needs template, the folder with the program's files.")
        for key in given.keys() & {"jobs", "timeout", "retries"} if is_elsewhere else ():
            raise ValueError(f"{key} has no effect on runs that are made elsewhere. Remove one.")
        if is_elsewhere and not is_text:
            return Elsewhere(folder)
        if "command" not in given:
            raise ValueError("command is missing.")
        kind = TextCommand if is_text else Command
        model: Any = kind(given.pop("command"), base=table.home, folder=folder, **given)
        return Elsewhere(folder, model) if is_elsewhere else model


def _observations(table: Table, observing: Observing) -> xr.Dataset:
    for key in sorted(table["observations"].given.keys() & {"thin", "superob", "winds"}):
        raise ValueError(
            f"In [observations] of {table.file}: {key} needs a model's state, which a calibration "
            "does not see. Remove it."
        )
    obs = observing.timely(observing.read()[0])[0]
    # The reader keeps a blank row for a time without values, which only a cycle needs.
    obs = obs.isel(obs=obs["value"].notnull().values)
    if not obs.sizes["obs"]:
        raise ValueError(f"No observation is left of {observing.files[0]}.")
    return obs


def _forecasts(table: Table, observing: Observing) -> pd.DataFrame | None:
    """A row for each of [[forecasts]], or for each of its times."""
    given = table.given.get("forecasts", [])
    if not all(isinstance(each, dict) and each for each in given):
        raise ValueError(f"In {table.file}: write each forecast under a heading [[forecasts]].")
    if not given:
        return None
    rows, style = pd.DataFrame(given), TimeStyle(timezone=observing.reading.get("timezone"))
    rows = rows.explode("time", ignore_index=True).infer_objects() if "time" in rows else rows
    for key in rows.columns.intersection(["time", "since"]):
        if isinstance((cells := rows[key].dropna()).iloc[0], str | datetime.date):
            rows[key] = to_times(cells.astype(str).astype(object), style)
    return rows


def _calibration(table: Table, files: list[xr.Dataset]) -> dict[str, Any]:
    """The arguments of `calibrate` that the top of the file, the priors and the filters give."""
    assert table.file is not None
    top, geometry = table.given, settings.geometry_of(table["geometry"])
    grid = xr.merge(files, compat="override", join="exact") if files else grid_of(table["grid"])
    if geometry is None and not files and (axes := [each for each in "xy" if each in grid.coords]):
        geometry = Cartesian(axes)
    priors = Priors(table["prior"], grid, geometry, top.get("seed", 0))
    prior, bounds = priors.ensemble(top.get("draws", top.get("members")))
    if top.get("draws", prior.sizes["member"]) != prior.sizes["member"]:
        raise ValueError(f"In {table.file}: a file gives the members, so remove draws.")
    method = None
    if "filter" in top:
        filters = settings.filters_of(table["filter"])
        for name in set(filters) - {None, *prior}:
            raise ValueError(f"[filter.{name}] is for no parameter. {suggest(name, prior)}")
        method = {name: settings.filter_of(filters.get(str(name), filters[None])) for name in prior}
    given = {"run_final": True} | {key: top[key] for key in _PASSED_ON if key in top}
    given["checkpoint"] = table.located(top.get("checkpoint", f"{table.file.stem}.checkpoint"))
    given |= {"prior": prior, "bounds": bounds, "method": method, "geometry": geometry}
    return given | {"grid": files or None, "progress": sys.stderr.isatty()}


def _stopped(error: Exception, output: Path, checkpoint: Path | None) -> str:
    """What went wrong, and where the finished runs are."""
    notes = [note for note in getattr(error, "__notes__", []) if ".fit" not in note[-6:]]
    named = [note for note in notes if note.startswith("The model failed")]
    told = [*(named or [str(error)]), *(note for note in notes if note not in named)]
    if (fit := getattr(error, "fit", None)) is not None:
        save(fit, partial := output.with_suffix(".unfinished.nc"))
        told.append(f"The fit so far is in {partial}, and goes on from {checkpoint}.")
    return " ".join(told)


def _listing(result: xr.Dataset) -> pd.DataFrame:
    """All that the result has along `obs`."""
    own = {str(n): each.values for n, each in result.variables.items() if each.dims == ("obs",)}
    first = sorted(own, key=lambda name: not name.startswith("obs_"))
    rows = pd.DataFrame({name.removeprefix("obs_"): own[name] for name in first})
    for name in rows.select_dtypes(["object", "string"]):  # A spreadsheet would run a formula.
        rows[name] = rows[name].replace(r"^([=+\-@])", r"'\1", regex=True)
    return rows


def _summary(result: xr.Dataset) -> list[str]:
    rows, lines = _listing(result), [f"Ran {result.sizes['member']} members"]
    if "misfit" in result:
        counts = rows["status"].value_counts()
        lines = [
            f"{lines[0]} {result.sizes['iteration']} times. Rows: "
            + ", ".join(f"{count} {status}" for status, count in counts.items()),
            "Misfit, in errors: " + ", ".join(f"{each:.3g}" for each in result["misfit"].values),
        ]
        groups = result["group_misfit"][result.attrs["posterior_iteration"]].to_series()
        worst = groups.sort_values(ascending=False).head(_MOST_LINES)
        lines += [f"  {name}: {each:.3g}" for name, each in worst.items() if len(groups) > 1]
        scalars = [n[: -len("_prior")] for n in map(str, result) if n.endswith("_prior")]
        lines += ["Parameters, with 90% intervals:"] * bool(scalars)
        for name in scalars[:_MOST_LINES]:
            edges = np.quantile(result[f"{name}_final"], [0.05, 0.95], method="weibull")
            lines.append(_interval(name, float(result[f"{name}_mean"]), *edges))
    forecasts, label = rows[rows["value"].isna()], name_column(rows.columns)
    lines += ["Forecasts, with 90% intervals:"] * bool(len(forecasts))
    for number, row in forecasts.head(_MOST_LINES).iterrows():
        called = [str(row[label] if label else number)]
        for key, word in {"time": "at", "since": "since"}.items():
            if pd.notna(time := row.get(key)):
                called.append(f"{word} {shown(time)}".removesuffix(".0"))
        lines.append(_interval(" ".join(called), *row[[f"predicted_{k}" for k in _STATISTICS]]))
    return lines


def _interval(name: str, mean: float, lower: float, upper: float) -> str:
    return f"  {name}: {mean:.4g} ({lower:.4g} to {upper:.4g})"
