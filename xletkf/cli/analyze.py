"""`xletkf analyze`: one update of a model that runs elsewhere."""

from __future__ import annotations

import argparse
import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from xletkf.cli.analyze_flags import configure
from xletkf.errors import XletkfWarning

if TYPE_CHECKING:
    import xarray as xr

    from xletkf.restarts import Background

__all__ = ["configure", "execute"]

_ARGUMENTS = re.compile(
    r"\b(error_variance|error_std|variable|value|units|rename|missing|duplicates|timezone"
    r"|time_format|delimiter|decimal|encoding|member_dim)=(?=[-'\d .,;]|$)"
)
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "Pass geometry=Ring(dim), Cartesian((x, y)) or Sphere(lat, lon), or a mapping with one for "
    "each variable.": "Give --sphere, --cartesian or --ring, or leave it out with --update.",
    "Name their positions as the ensemble's are named.": "Name it with --rename OLD=NEW.",
    "error_variance or error_std": "--error-variance or --error-std",
}


def execute(arguments: argparse.Namespace) -> None:
    """Read, analyse and write. Either all outputs appear, or none."""
    import dask

    from xletkf.cli.analyze_method import position_names
    from xletkf.kernels.threads import thread_count
    from xletkf.restarts import open_background, output_paths, protect_inputs

    outputs = output_paths(arguments.output, arguments.background)
    reports = [arguments.report] if arguments.report else []
    protect_inputs([*outputs, *reports], [*arguments.background, arguments.observations])
    layout = arguments.member_dim, arguments.record, position_names(arguments)
    threads = thread_count(arguments.threads)
    with (
        _in_flags(),
        dask.config.set(scheduler="threads", num_workers=threads),
        open_background(arguments.background, *layout) as background,
    ):
        summary = _update(arguments, background, outputs, threads)
    if not arguments.quiet:
        print("\n".join(summary))


def _update(
    arguments: argparse.Namespace, background: Background, outputs: Sequence[Path], threads: int
) -> list[str]:
    from xletkf.analysis import analyze
    from xletkf.cli import analyze_method as method
    from xletkf.cli import analyze_observations as observing

    filters = method.filters(arguments, background)
    obs, notes = observing.read(arguments, background, list(filters))
    names = dict.fromkeys([*filters, *observing.observed_names(obs, background)])
    ensemble = background.ensemble(names, arguments.memory * 2**20, threads)
    analysis, report = analyze(
        ensemble,
        observing.with_face_positions(obs, ensemble).drop_vars("time", errors="ignore"),
        filters,
        geometry=method.geometry(arguments, ensemble),
        member_dim=background.member_dim,
        outlier_threshold=arguments.outlier_threshold,
        seed=arguments.seed,
        threads=threads,
        return_report=True,
    )
    report = obs.assign(report.reset_coords(drop=True))
    observing.warn_if_none_used(report)
    clipped, report = _write(arguments, background, analysis[list(filters)], report, outputs)
    written = str(outputs[0]) + (f" ... {outputs[-1]}" if len(outputs) > 1 else "")
    return [
        *observing.describe(report, notes),
        *(method.describe(name, each, clipped[name]) for name, each in filters.items()),
        f"Wrote {ensemble.sizes[background.member_dim]} members to {written}",
    ]


def _write(
    arguments: argparse.Namespace,
    background: Background,
    analysis: xr.Dataset,
    report: xr.Dataset,
    outputs: Sequence[Path],
) -> tuple[dict[str, int], xr.Dataset]:
    from xletkf.archive.atomic import replacing, writable_path
    from xletkf.cli.analyze_observations import write_report
    from xletkf.errors import warn
    from xletkf.restarts import write_analysis

    with contextlib.ExitStack() as stack:

        def partial(path: Path) -> Path:
            path.expanduser().resolve().parent.mkdir(parents=True, exist_ok=True)
            return stack.enter_context(replacing(writable_path(path)))

        report_path = partial(arguments.report) if arguments.report else None
        partials = [partial(path) for path in outputs]
        try:
            clipped, report = write_analysis(
                background, analysis, report, partials, clip=arguments.clip
            )
            if report_path:
                write_report(report, report_path, arguments.report.suffix)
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
