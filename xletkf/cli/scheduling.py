"""The `--scheduler` flag, which the commands that run sweeps share."""

from __future__ import annotations

import argparse
import contextlib
from typing import Any


def add_scheduler_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a running dask scheduler, such as tcp://127.0.0.1:8786 (default: local threads)",
    )


def connect(address: str | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which dask computes on that scheduler. No cluster is ever started."""
    if address is None:
        return contextlib.nullcontext()
    if not address.strip():
        raise ValueError("--scheduler is empty. Give an address such as tcp://127.0.0.1:8786.")
    from distributed import Client

    try:
        return Client(address)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "or leave --scheduler out."
        ) from error
