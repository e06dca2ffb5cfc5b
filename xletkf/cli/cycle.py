"""`xletkf cycle`: a whole run of a model that is a program."""

from __future__ import annotations

import argparse
import contextlib
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from xletkf.cli.cycle_inputs import read_inputs
from xletkf.cli.cycle_settings import Settings, read_settings
from xletkf.cli.scheduling import add_scheduler_flag, connect
from xletkf.drivers.cycling import assimilate, final_ensemble
from xletkf.io.archive import save
from xletkf.io.atomic import replacing_all
from xletkf.io.restarts import open_model_file, output_paths, protect_inputs
from xletkf.kernels.jit import announce_compilation
from xletkf.models.members.files import write_member
from xletkf.models.members.stacking import split


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The same command goes on from the checkpoint, however the last one ended."
    parser.add_argument("settings", type=Path, metavar="RUN.toml", help="describes the run")
    add_scheduler_flag(parser)


def execute(arguments: argparse.Namespace) -> None:
    settings = read_settings(arguments.settings)
    restarts = output_paths(settings.restarts, settings.members) if settings.restarts else []
    inputs = [arguments.settings, *settings.members, settings.observations]
    protect_inputs([settings.output, *restarts], inputs, settings.grids)
    for folder in {path.parent for path in (settings.output, *restarts)}:
        folder.mkdir(parents=True, exist_ok=True)
    ensemble, observations, times = read_inputs(settings)
    with connect(arguments.scheduler), announce_compilation(), contextlib.ExitStack() as stack:
        grids = [stack.enter_context(open_model_file(path))[1] for path in settings.grids]
        try:
            run = assimilate(
                settings.model,
                ensemble,
                observations,
                settings.method,
                times=times,
                grid=grids,
                progress=sys.stderr.isatty(),
                **settings.options,
            )
        except (ValueError, OSError) as error:
            if getattr(error, "run", None) is None:
                raise
            raise ValueError(_stopped(error, settings)) from error
    save(run, settings.output)
    print(_summary(run, settings))
    print(f"Saved {settings.output}")
    if restarts:
        _write_restarts(final_ensemble(run), ensemble, restarts)
        print(f"Wrote the last analysis to {restarts[0]} ... {restarts[-1]}")


def _stopped(error: Exception, settings: Settings) -> str:
    """What went wrong, and where the finished cycles are."""
    notes = getattr(error, "__notes__", [])
    named = [note for note in notes if note.startswith("The model failed")]
    told = [*(named or [str(error)]), *(note for note in notes if note not in named)]
    run, kept = error.run, f"the checkpoint {settings.options['checkpoint']}"  # type: ignore[attr-defined]
    # The output of an earlier, whole run is worth more than a part of this one.
    if run.sizes["time"] and not settings.output.exists():
        save(run, settings.output)
        kept = f"{settings.output} and in {kept}"
    return " ".join(told).replace("this error's .run", kept)


def _summary(run: xr.Dataset, settings: Settings) -> str:
    used, replaced = int(run["observation_count"].sum()), run.get("replaced")
    lines = [
        f"Ran {run.sizes['time']} cycles of {run.sizes['member']} members with {used} observations"
        + ("" if replaced is None else f"; {int(replaced.sum())} members were replaced")
    ]
    if used:
        ratio = float(run["innovation_ratio"].median())
        lines.append(f"  squared innovations over their expected value: {ratio:.3g} in the median")
    for name in settings.method:
        first, last = (np.sqrt(np.nanmean(run[f"{name}_spread"][n].values ** 2)) for n in (0, -1))
        lines.append(
            f"  {name}: spread {first:.4g} after the first cycle, {last:.4g} after the last"
        )
    return "\n".join(lines)


def _write_restarts(final: xr.Dataset, first: xr.Dataset, paths: list[Path]) -> None:
    """Files like the first ones, from which the model or another run can start."""
    final = final.drop_vars([f"{name}_inflation" for name in first], errors="ignore")
    if "time" in first.variables:
        final.variables["time"].attrs = first.variables["time"].attrs
        final.variables["time"].encoding = first.variables["time"].encoding
    with replacing_all([path.resolve() for path in paths]) as partials:
        for member, partial in zip(split(final, "member"), partials, strict=True):
            write_member(member, partial)
