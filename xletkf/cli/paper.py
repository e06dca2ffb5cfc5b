"""`xletkf paper`: run the paper's sweeps and write a report on them."""

from __future__ import annotations

import argparse
from pathlib import Path

from xletkf.cli.scheduling import add_scheduler_flag, connect


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the archives and report.html; the same command resumes there",
    )
    parser.add_argument(
        "--quick", action="store_true", help="few and short runs, to try the command out"
    )
    add_scheduler_flag(parser)


def execute(arguments: argparse.Namespace) -> None:
    from xletkf.experiments.reproduction.archives import run_studies
    from xletkf.experiments.reproduction.claims import judge
    from xletkf.experiments.reproduction.studies import studies

    folder = arguments.output.expanduser()
    with connect(arguments.scheduler):
        archives = run_studies(studies(arguments.quick), folder)
    claims = judge(archives)

    from xletkf.experiments.reproduction.report import (
        write_report,  # HoloViews takes seconds to import.
    )

    write_report(archives, claims, folder / "report.html")
    for number, claim in enumerate(claims, 1):
        print(f"Claim {number:2}: {claim.verdict} in {claim.confidence:.0%} of resamples")
    print(f"Wrote {folder / 'report.html'}")
