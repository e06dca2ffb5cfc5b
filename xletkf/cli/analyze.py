"""`xletkf analyze`: one update of a model that runs elsewhere."""

from __future__ import annotations

import argparse
import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import dask
import xarray as xr

from xletkf.analysis.analyzing import analyze_problem, compare, refuse_drift
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF
from xletkf.analysis.problem import Problem
from xletkf.analysis.report import make_report
from xletkf.cli import summary, with_notes
from xletkf.cli.flags import add_analyze_flags as configure
from xletkf.cli.flags import as_table
from xletkf.cli.observing import Counts
from xletkf.cli.settings import Settings, Table
from xletkf.core.errors import XletkfWarning
from xletkf.core.threads import thread_count
from xletkf.core.times import warn_of_other_times
from xletkf.io import restarts
from xletkf.io.restarts import Background

__all__ = ["configure", "execute"]

_ARGUMENTS = re.compile(
    r"\b(error_variance|error_std|variable|value|units|rename|missing|duplicates|timezone"
    r"|time_format|delimiter|decimal|encoding|member_dim|mask|grid|record|ring|cartesian|withhold"
    r"|static_weight|static|transform"
    r"|superob_correlation|superob|since|after|until|before)=(?=[-'\d .,;:]|$)"
)
_FLAGS = {"since": "start", "until": "end"}
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "Pass geometry=Ring(dim), Cartesian((x, y)) or Sphere(lat, lon), or a mapping with one for "
    "each variable.": "Give --grid, --sphere, --cartesian or --ring; or use --update.",
    "Name their positions as the ensemble's are named.": "Name it with --rename OLD=NEW.",
    "pass geometry=Sphere(lat, lon)": "give --sphere LAT,LON",
    "with geometry=Sphere(lat, lon)": "with --sphere LAT,LON",
    "or pass geometry=.": "or give --sphere or --cartesian.",
    "grid= or geometry=": "--grid or --cartesian",
    " Or pass footprint=, or localize with ByCorrelation().": "",
    "mask=False": "--mask none",
    "an expression or a function for it with derived=": "an expression for it with --derive",
    "clip=True": "--clip",
    "derived=": "--derive",
    "convert_units=True": "--convert-units",
    "them the coordinate frame='earth'; or confirm with 'grid'": "--winds earth; or confirm with "
    "--winds grid",
    "error_variance or error_std": "--error-variance or --error-std",
}


def execute(arguments: argparse.Namespace) -> None:
    """Read, analyse and write. Either all outputs appear, or none."""
    threads = thread_count(arguments.threads)
    with (
        _in_flags(),
        dask.config.set(scheduler="threads", num_workers=threads),
        contextlib.ExitStack() as stack,
    ):
        table, updated = as_table(arguments)
        settings, name = Settings.of(Table(table), updated), arguments.output
        outputs = restarts.output_paths(name, settings.members) if name else []
        reports = [arguments.report.expanduser()] if arguments.report else []
        restarts.protect_inputs([*outputs, *reports], settings.inputs, settings.references)
        background, grids, method = settings.open(stack, arguments.member_dim)
        problem, counts = _problem(settings, background, grids, method)
        if arguments.dry_run:
            lines = _dry_run(problem, counts, threads)
        else:
            lines = _update(settings, background, problem, counts, outputs, reports)
    if arguments.dry_run or not arguments.quiet:
        print("\n".join(lines))


def _problem(
    settings: Settings, background: Background, grids: list[xr.Dataset], method: dict[str, LETKF]
) -> tuple[Problem, Counts]:
    observing, member_dim = settings.observing, background.member_dim
    obs, counts = observing.read_for(background, list(method), settings.options["derived"])
    obs, untimely = observing.timely(obs.isel(obs=obs["value"].notnull().values))
    if not observing.edges and "time" in obs.coords:
        remedy = "Give --start and --end to choose, or to confirm."
        warn_of_other_times(obs["time"].values, background.time, remedy)
    ensemble, where = settings.ensemble(background, method, obs)
    where |= {"grid": grids}
    obs, fewer = observing.thinned(ensemble, obs, window="all", member_dim=member_dim, **where)
    given = {"observations": obs, "method": method, "withhold": observing.withheld(obs, check=True)}
    problem = Problem.of(Fields.of(ensemble, member_dim), settings.options | where | given)
    refuse_drift(problem.network.plan, "For one analysis, use additive.")
    for name in filter(problem.network.plan.adapts, method):
        raise ValueError(
            f"The adaptive inflation of {name!r} is learnt over many analyses, and the files "
            "cannot hold it. Use xletkf cycle."
        )
    return problem, counts | untimely | fewer


def _dry_run(problem: Problem, counts: Counts, threads: int) -> list[str]:
    network = problem.network
    report = make_report(network.dataset, compare(network, threads).observed, float("nan"))
    return [
        *summary.describe_observations(report, counts, dry=True),
        *summary.describe_variables(network, None),
        "Wrote nothing",
    ]


def _update(
    settings: Settings,
    background: Background,
    problem: Problem,
    counts: Counts,
    outputs: Sequence[Path],
    reports: Sequence[Path],
) -> list[str]:
    threads = thread_count(settings.options.get("threads"))
    analysis, report = analyze_problem(problem, threads, return_report=True)
    summary.warn_if_none_used(report)
    updated, residual = analysis[list(problem.network.plan.filters)], report["residual"]
    with restarts.replacing_members(background.paths, outputs, reports) as (copies, partials):
        clipped, values = restarts.update_copies(
            background, copies, updated, clip=settings.clip, also=residual.data
        )
        report = report.assign(residual=residual.copy(data=values))
        for path, partial in zip(reports, partials, strict=True):
            summary.write_report(report, partial, path.suffix)
    checked = [str(name) for name, each in updated.items() if "checksum" in each.attrs]
    written = str(outputs[0]) + (f" ... {outputs[-1]}" if len(outputs) > 1 else "")
    return [
        *summary.describe_observations(report, counts, dry=False),
        *summary.describe_variables(problem.network, clipped),
        *[f"Removed the checksums of {', '.join(checked)}, which no longer hold"] * bool(checked),
        f"Wrote {problem.fields.members} members to {written}",
    ]


@contextlib.contextmanager
def _in_flags() -> Iterator[None]:
    """Let messages name the command's flags where the library names its arguments."""
    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.simplefilter("default", XletkfWarning)
        warnings.showwarning = lambda message, *rest: show(_reworded(str(message)), *rest)  # type: ignore
        try:
            yield
        except ValueError as error:
            raise ValueError(_reworded(with_notes(error))) from None
        except MemoryError:
            raise ValueError("The memory ran out. Give a smaller --memory.") from None


def _reworded(message: str) -> str:
    for phrase, flag in _PHRASES.items():
        message = message.replace(phrase, flag)

    def flag_for(match: re.Match[str]) -> str:
        valued = re.match(r"[-'\d]", message[match.end() :])
        return f"--{_FLAGS.get(match[1], match[1]).replace('_', '-')}{'=' if valued else ''}"

    return _ARGUMENTS.sub(flag_for, message)
