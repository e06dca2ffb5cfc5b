"""The flags of `xletkf analyze` that reduce a dense network."""

from __future__ import annotations

import argparse
from typing import Any

import xarray as xr


def add_thinning_flags(group: Any) -> None:
    """Add the flags to a parser or to one of its groups."""
    add = group.add_mutually_exclusive_group().add_argument
    add("--thin", type=int, metavar="N", help="keep one observation in each box of N by N cells")
    add("--superob", type=int, metavar="N", help="average the observations in each such box")
    group.add_argument(
        "--superob-correlation",
        type=float,
        metavar="R",
        help="between the errors in one box (default: 0)",
    )


def thinned(
    arguments: argparse.Namespace, ensemble: xr.Dataset, obs: xr.Dataset, **options: Any
) -> tuple[xr.Dataset, dict[str, int]]:
    """The observations as the flags reduce them, and how many that takes away.

    `options` are those of `thin`.
    """
    from xletkf.analysis.thinning import superob, thin

    if arguments.superob is not None:
        options |= {"every": arguments.superob, "correlation": arguments.superob_correlation or 0.0}
        obs = superob(ensemble, obs, window="all", **options)
        return obs, {"merged into superobservations": obs.attrs["dropped_thinned"]}
    if arguments.superob_correlation is not None:
        raise ValueError("--superob-correlation needs --superob.")
    if arguments.thin is not None:
        obs = thin(ensemble, obs, window="all", every=arguments.thin, **options)
        return obs, {"thinned out": obs.attrs["dropped_thinned"]}
    return obs, {}
