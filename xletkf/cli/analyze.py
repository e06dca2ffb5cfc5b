"""`xletkf analyze`: one update of a model that runs elsewhere."""

from __future__ import annotations

import argparse
import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xletkf.cli.analyze_flags import configure
from xletkf.core.errors import XletkfWarning

if TYPE_CHECKING:
    import xarray as xr

    from xletkf.analysis.network import Network
    from xletkf.analysis.problem import Problem
    from xletkf.io.restarts import Background

__all__ = ["configure", "execute"]

_ARGUMENTS = re.compile(
    r"\b(error_variance|error_std|variable|value|units|rename|missing|duplicates|timezone"
    r"|time_format|delimiter|decimal|encoding|member_dim|mask|grid)=(?=[-'\d .,;]|$)"
)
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
    "derived=": "--derive",
    "convert_units=True": "--convert-units",
    "them the coordinate frame='earth'; or confirm with 'grid'": "--winds earth; or confirm with "
    "--winds grid",
    "error_variance or error_std": "--error-variance or --error-std",
}


def execute(arguments: argparse.Namespace) -> None:
    """Read, analyse and write. Either all outputs appear, or none."""
    import dask

    from xletkf.core.threads import thread_count
    from xletkf.io.restarts import open_background, open_model_file, output_paths, protect_inputs

    outputs = output_paths(arguments.output, arguments.background) if arguments.output else []
    reports = [arguments.report] if arguments.report else []
    inputs = [*arguments.background, arguments.observations, *filter(None, [arguments.stations])]
    protect_inputs([*outputs, *reports], inputs, arguments.grid)
    threads = thread_count(arguments.threads)
    with (
        _in_flags(),
        dask.config.set(scheduler="threads", num_workers=threads),
        open_background(arguments.background, arguments.member_dim, arguments.record) as background,
        contextlib.ExitStack() as stack,
    ):
        grids = [stack.enter_context(open_model_file(path))[1] for path in arguments.grid]
        problem, notes = _prepare(arguments, background, grids, threads)
        if arguments.dry_run:
            summary = _dry_run(problem.network, notes, threads)
        else:
            summary = _update(arguments, background, problem, notes, outputs, threads)
    if arguments.dry_run or not arguments.quiet:
        print("\n".join(summary))


def _prepare(
    arguments: argparse.Namespace, background: Background, grids: list[xr.Dataset], threads: int
) -> tuple[Problem, dict[str, int]]:
    from xletkf.analysis.ensemble import Fields
    from xletkf.analysis.problem import Problem
    from xletkf.cli import analyze_method as method
    from xletkf.cli import analyze_observations as observing
    from xletkf.cli.thinning_flags import thinned

    filters, derived = method.filters(arguments, background), method.derived(arguments)
    obs, notes = observing.read(arguments, background, list(filters))
    observed = observing.observed_names(arguments, obs, background)
    names, helpers = [*filters, *observed], method.helpers(arguments, background, obs, observed)
    ensemble = background.ensemble(names, helpers, arguments.memory * 2**20, threads)
    masks = method.masks(arguments)
    method.require_known("--mask", set(filter(None, masks)) - set(derived), background)
    where: dict[str, Any] = {
        "mask": {name: each for name, each in masks.items() if name in (None, *names, *derived)},
        **{"grid": grids, "derived": derived, "log_pressure": arguments.log_pressure},
    }
    geometry, member_dim = method.geometry(arguments), background.member_dim
    obs, fewer = thinned(
        arguments, ensemble, obs, geometry=geometry, member_dim=member_dim, **where
    )
    problem = Problem(
        *(Fields.of(ensemble, member_dim), obs, filters),
        geometry=geometry,
        seed=arguments.seed,
        outlier_threshold=arguments.outlier_threshold,
        convert_units=arguments.convert_units,
        **where,
    )
    return problem, notes | fewer


def _dry_run(network: Network, notes: dict[str, int], threads: int) -> list[str]:
    from xletkf.analysis.analyzing import compare
    from xletkf.analysis.report import make_report
    from xletkf.cli import analyze_summary as summary

    report = make_report(network.dataset, compare(network, threads).observed, float("nan"))
    return [
        *summary.describe_observations(report, notes, dry=True),
        *summary.describe_variables(network, None),
        "Wrote nothing",
    ]


def _update(
    arguments: argparse.Namespace,
    background: Background,
    problem: Problem,
    notes: dict[str, int],
    outputs: Sequence[Path],
    threads: int,
) -> list[str]:
    from xletkf.analysis.analyzing import analyze_problem
    from xletkf.cli import analyze_summary as summary

    network = problem.network
    analysis, report = analyze_problem(problem, threads, return_report=True)
    summary.warn_if_none_used(report)
    updated = analysis[list(network.plan.filters)]
    clipped, report = _write(arguments, background, updated, report, outputs)
    checked = [str(name) for name, each in updated.items() if "checksum" in each.attrs]
    written = str(outputs[0]) + (f" ... {outputs[-1]}" if len(outputs) > 1 else "")
    return [
        *summary.describe_observations(report, notes, dry=False),
        *summary.describe_variables(network, clipped),
        *[f"Removed the checksums of {', '.join(checked)}, which no longer hold"] * bool(checked),
        f"Wrote {network.plan.fields.members} members to {written}",
    ]


def _write(
    arguments: argparse.Namespace,
    background: Background,
    analysis: xr.Dataset,
    report: xr.Dataset,
    outputs: Sequence[Path],
) -> tuple[dict[str, int], xr.Dataset]:
    from xletkf.cli.analyze_summary import write_report
    from xletkf.core.errors import warn
    from xletkf.io.atomic import replacing_all, writable_path
    from xletkf.io.restarts import write_analysis

    targets = [*outputs, *filter(None, [arguments.report])]
    for path in targets:
        path.expanduser().resolve().parent.mkdir(parents=True, exist_ok=True)
    with replacing_all([writable_path(path) for path in targets]) as partials:
        try:
            clipped, report = write_analysis(
                background, analysis, report, partials[: len(outputs)], clip=arguments.clip
            )
            if arguments.report:
                write_report(report, partials[-1], arguments.report.suffix)
        except RuntimeError as error:  # How the NetCDF library reports a full disk.
            raise OSError(f"The analysis could not be written: {error}") from None
    for name in filter(clipped.get, clipped):
        warn(f"{clipped[name]} values of {name!r} were clipped to fit its packing or valid range.")
    return clipped, report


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
            raise ValueError(_reworded(str(error))) from None
        except MemoryError:
            raise ValueError("The memory ran out. Give a smaller --memory.") from None


def _reworded(message: str) -> str:
    for phrase, flag in _PHRASES.items():
        message = message.replace(phrase, flag)

    def flag_for(match: re.Match[str]) -> str:
        valued = re.match(r"[-'\d]", message[match.end() :])
        return f"--{match[1].replace('_', '-')}{'=' if valued else ''}"

    return _ARGUMENTS.sub(flag_for, message)
