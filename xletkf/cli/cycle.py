"""`xletkf cycle`: a whole run of a model that is a program."""

from __future__ import annotations

import argparse
import contextlib
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xletkf.cli.observing import Counts, in_calendar_of
from xletkf.cli.scheduling import add_scheduler_flag, connect
from xletkf.cli.settings import NUMBER, PROGRAM, SHARED, TEXTS, Settings, Table
from xletkf.cli.summary import describe_run
from xletkf.core.errors import warn
from xletkf.core.threads import thread_count
from xletkf.core.times import as_times, elapsed, kind_of
from xletkf.drivers.cycling import assimilate
from xletkf.drivers.cycling.files import MemberFiles, run_on_files
from xletkf.drivers.forecasting import forecast
from xletkf.experiments.sweeps.config import read_toml
from xletkf.io.archive import save
from xletkf.io.restarts import Background, protect_inputs
from xletkf.io.restarts.timing import moment_like, start_of, told_time
from xletkf.kernels.jit import announce_compilation
from xletkf.models.members import Command
from xletkf.models.members.on_files import KEY

_PASSED_ON = {
    **{"lag": int, "smooth": TEXTS, "on_failure": str, "max_failed": NUMBER},
    **{"rotate": bool, "keep": TEXTS, "iterations": int},
}
_OF_THE_FILES = {"start": object, "restarts": str, "keep_restarts": int}
_TOP = {
    **SHARED | _PASSED_ON | _OF_THE_FILES,
    **{"model": dict, "cluster": dict, "forecast": dict, "output": str, "checkpoint": str},
    **{"times": list, "every": (str, *NUMBER)},
}
_MOST_CYCLES = 10_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The same command goes on from the checkpoint, however the last one ended, and takes in "
        "the observations that have come since."
    )
    parser.add_argument("settings", type=Path, metavar="RUN.toml", help="describes the run")
    add_scheduler_flag(parser)
    parser.add_argument(
        "--memory",
        type=int,
        metavar="MIB",
        help="an ensemble above a sixth of this is analysed in bands (default: 2048)",
    )


def execute(arguments: argparse.Namespace) -> None:
    path = arguments.settings.expanduser()
    flags = {} if arguments.memory is None else {"memory": arguments.memory}
    table = Table(read_toml(path) | flags, path, above=_TOP)
    with table.checked(_TOP, required=("members", "model", "observations", "filter")) as given:
        if "times" in given and "every" in given:
            raise ValueError("Give times or every, not both.")
    settings = Settings.of(table)
    with table["model"].checked(PROGRAM | {"unchanged": TEXTS}, required=["command"]) as program:
        program["folder"] = table.located(program.get("folder", f"{path.stem}.members"))
        model = Command(program.pop("command"), base=table.home, **program)
    own = {key: given[key] for key in _OF_THE_FILES if key in given}
    own |= {key: getattr(settings, key) for key in ("record", "memory", "clip")}
    files = MemberFiles(given["members"], base=table.home, **own)
    files._paths(may_be_one=any("static" in keys for keys in settings.filters.values()))
    output = table.located(given.get("output", f"{path.stem}.nc"))
    checkpoint = table.located(given.get("checkpoint", f"{path.stem}.checkpoint"))
    with contextlib.ExitStack() as stack:
        background, grids, method = settings.open(stack)
        obs, start, times, counts = _observations(settings, given, background, method, grids)
        ahead = _Forecast.of(table, settings, grids, start) if "forecast" in given else None
        restarts = files._outputs(settings.members, start) if files.restarts else []
        outputs = [output, *restarts, *([ahead.output] if ahead else [])]
        protect_inputs(outputs, [*settings.inputs, path], settings.references)
        output.parent.mkdir(parents=True, exist_ok=True)
        options = settings.options | {key: given[key] for key in _PASSED_ON if key in given}
        options |= {"model": model, "ensemble": files, "observations": obs, "method": method}
        options |= {"times": times, "grid": grids, "checkpoint": checkpoint}
        options |= {"withhold": settings.observing.withheld(obs, check=True)}
        stack.enter_context(connect(arguments.scheduler, table["cluster"]))
        stack.enter_context(announce_compilation())
        try:
            run = run_on_files(assimilate, options | {"progress": sys.stderr.isatty()}, ahead)
        except (ValueError, OSError) as error:
            if getattr(error, "run", None) is None:
                raise
            raise ValueError(_stopped(error, output, checkpoint)) from error
    with dask.config.set(scheduler="threads", num_workers=thread_count(given.get("threads"))):
        save(run, output)
        print(describe_run(run, method, counts))
    print(f"Saved {output}")
    if restarts:
        restarts = files._outputs(settings.members, run["final_time"].values)
        print(f"Wrote the last analysis to {restarts[0]} ... {restarts[-1]}")


@dataclass(frozen=True)
class _Forecast:
    """[forecast]: the members are run on from the last analysis."""

    leads: list[Any]
    output: Path
    options: dict[str, Any]

    @classmethod
    def of(
        cls, table: Table, settings: Settings, grids: list[xr.Dataset], start: np.ndarray
    ) -> _Forecast:
        assert table.file is not None
        with table["forecast"].checked({"leads": list, "output": str}, ["leads"]) as given:
            lengths = [_interval("Each of leads", each, start)[1] for each in given["leads"]]
            if not lengths or (np.diff(lengths) <= 0).any():
                raise ValueError(f"leads must rise, but they are {given['leads']}.")
        output = table.located(given.get("output", f"{table.file.stem}.forecast.nc"))
        options = {key: settings.options.get(key) for key in ("geometry", "mask")}
        return cls(given["leads"], output, options | {"grid": grids})

    def __call__(self, model: Any, analysis: xr.Dataset) -> None:
        forecasts = forecast(model, analysis, self.leads, **self.options)
        self.output.parent.mkdir(parents=True, exist_ok=True)
        save(forecasts.drop_vars(KEY, errors="ignore"), self.output)
        print(f"Saved the forecast as {self.output}")


def _stopped(error: Exception, output: Path, checkpoint: Path) -> str:
    """What went wrong, and where the finished cycles are."""
    notes = getattr(error, "__notes__", [])
    named = [note for note in notes if note.startswith("The model failed")]
    told = [*(named or [str(error)]), *(note for note in notes if note not in named)]
    run, kept = error.run, f"the checkpoint {checkpoint}"  # type: ignore[attr-defined]
    # The output of an earlier, whole run is worth more than a part of this one.
    if run.sizes["time"] and not output.exists():
        save(run, output)
        kept = f"{output} and in {kept}"
    return " ".join(told).replace("this error's .run", kept)


def _observations(
    settings: Settings,
    given: dict[str, Any],
    background: Background,
    method: dict[str, Any],
    grids: list[xr.Dataset],
) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None, Counts]:
    """The observations, the members' time, and those of the analyses if they are stated."""
    observing, times = settings.observing, None
    obs, counts = observing.read_for(background, list(method), given.get("derived", {}))
    if "time" not in obs.coords:
        raise ValueError(
            f"{observing.files[0]} has no times. Name their column under [observations], with "
            'rename = { COLUMN = "time" }.'
        )
    obs, untimely = observing.timely(in_calendar_of(background.first, obs))
    if not obs.sizes["obs"]:
        raise ValueError(
            f"No observation is left by {' and '.join(observing.edges) or 'the reader'}."
        )
    like = as_times(obs["time"].values)
    start = start_of(background, like, given.get("start"))
    is_assumed = "start" not in given and told_time(background, like) is None
    if is_assumed and "after" in observing.edges and observing.edge("after", like) > start:
        warn(
            f"{background.paths[0]} does not tell its time, so the model starts at 0, though the "
            f"observations begin after {observing.edges['after']}. Give the members' time as start."
        )
    if "every" in given:
        obs, times = _at_intervals(obs, start, given["every"])
    elif "times" in given:
        times = np.array([moment_like("Each of times", each, like)[()] for each in given["times"]])
    if observing.thins:
        ensemble, where = settings.ensemble(background, method, obs)
        obs, fewer = observing.thinned(ensemble, obs, grid=grids, **where)
        counts |= fewer
    return obs, start, times, counts | untimely


def _interval(key: str, given: Any, start: np.ndarray) -> tuple[Any, float]:
    """A span between times like `start`, and its length as a number."""
    numeric = kind_of(start) == "numbers"
    try:
        has_unit = isinstance(given, str) and given.strip()[-1:].isalpha()
        step: Any = float(given) if numeric else pd.Timedelta(given if has_unit else "")
        length = step if numeric else step.total_seconds()
    except (ValueError, TypeError):
        length = math.nan
    if not 0 < length < math.inf:
        example = "a positive number" if numeric else 'a duration such as "6h"'
        raise ValueError(f"{key} must be {example}, not {given!r}.")
    return step, length


def _at_intervals(obs: xr.Dataset, start: np.ndarray, every: Any) -> tuple[xr.Dataset, np.ndarray]:
    """Analyses at equal intervals, and each observation moved to the nearest."""
    taken, numeric = as_times(obs["time"].values), kind_of(start) == "numbers"
    step, length = _interval("every", every, start)
    known = ~pd.isnull(taken)
    cycles = np.ceil(elapsed(taken[known], start) / length - 0.5)
    if cycles.max() > _MOST_CYCLES:
        raise ValueError(f"every = {every!r} would make {cycles.max():.3g} cycles. Check its unit.")
    if not numeric:
        step = (
            np.array(step.to_pytimedelta(), object)
            if start.dtype.kind == "O"
            else step.to_timedelta64()
        )
    nearest = start + cycles.astype(int) * step
    moved = taken.astype(nearest.dtype)
    moved[known] = nearest
    times = start + np.arange(0 if cycles.min() <= 0 else 1, int(cycles.max()) + 1) * step
    return obs.assign_coords(time=("obs", moved, obs["time"].attrs)), times
