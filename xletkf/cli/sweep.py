"""`xletkf sweep`: run the sweep that a TOML file describes, and save it."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from xletkf.cli.scheduling import add_scheduler_flag, connect


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="SWEEP.toml", help="the experiment and its grid")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the NetCDF file to write"
    )
    parser.add_argument(
        "--store",
        type=Path,
        metavar="DIR",
        help="keep finished chunks here, so that the same command resumes",
    )
    add_scheduler_flag(parser)


def execute(arguments: argparse.Namespace) -> None:
    from xletkf.experiments.sweeps import sweep
    from xletkf.experiments.sweeps.config import read_sweep
    from xletkf.io.archive import load, save
    from xletkf.io.atomic import writable_path

    request = read_sweep(arguments.file)
    if writable_path(arguments.output) == arguments.file.resolve():
        raise ValueError(f"The output would replace {arguments.file}. Give -o another name.")
    if arguments.store is not None:
        request["store"] = arguments.store
    lazy = sweep(**request)
    with connect(arguments.scheduler):
        save(lazy, arguments.output, progress=sys.stderr.isatty())
    with load(arguments.output, chunks={}) as saved:
        diverged = saved.diverged.values
    print(
        f"Wrote {arguments.output}: {diverged.size:,} runs, of which {diverged.sum():,} diverged."
    )
