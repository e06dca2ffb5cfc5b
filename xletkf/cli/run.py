"""`xletkf run`."""

from __future__ import annotations

import argparse
import dataclasses
import sys

import numpy as np
import xarray as xr

from xletkf.core.errors import BlowUpError
from xletkf.experiments.paper import BY_NAME
from xletkf.io.archive import save
from xletkf.io.atomic import writable_path
from xletkf.kernels.jit import announce_compilation


def configure(parser: argparse.ArgumentParser) -> None:
    experiments = parser.add_subparsers(dest="experiment", required=True, metavar="EXPERIMENT")
    for name, kind in BY_NAME.items():
        summary = str(kind.__doc__).splitlines()[0].replace("`", "")
        each = experiments.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        each.add_argument("-o", "--output", metavar="FILE", help="save the run as CF NetCDF")
        each.add_argument("--seed", type=int, default=0, help="keys all randomness (default: 0)")
        each.add_argument("--realization", type=int, default=0, help="which repeat (default: 0)")
        each.add_argument(
            "--keep",
            choices=("ensembles", "observations"),
            nargs="+",
            default=(),
            help="also save these",
        )
        settings = each.add_argument_group("settings")
        for field in dataclasses.fields(kind):
            choices = field.metadata.get("choices")
            default = "" if field.default is None else f" (default: {field.default})"
            settings.add_argument(
                f"--{field.name.replace('_', '-')}",
                type=str if choices else int if str(field.type).startswith("int") else float,
                default=field.default,
                choices=choices,
                metavar=None if choices else "N",
                help=field.metadata["help"] + default,
            )


def execute(args: argparse.Namespace) -> None:
    kind = BY_NAME[args.experiment]
    experiment = kind(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(kind)}
    )
    if args.output is not None:
        writable_path(args.output)
    try:
        with announce_compilation():
            run = experiment.run(
                args.seed, args.realization, keep=args.keep, progress=sys.stderr.isatty()
            )
    except BlowUpError as error:
        if error.run is None:
            raise
        kept = ""
        if args.output is not None:
            save(error.run, args.output)
            kept = f" The {error.run.sizes['time']} cycles before that are saved in {args.output}."
        raise ValueError(
            f"The ensemble blew up at time {error.time}. Try a smaller --dt.{kept}"
        ) from error
    print(_summary(run))
    if args.output is not None:
        save(run, args.output)
        print(f"Saved {args.output}")


def _summary(run: xr.Dataset) -> str:
    spin_up, cycles = run.attrs["spin_up"], run.sizes["time"]
    settled = run.isel(time=slice(spin_up, None))
    lines = [
        f"{run.attrs['experiment']}: means over cycles {spin_up + 1} to {cycles}",
        f"{'':8} {'RMSE':>7} {'spread':>7}",
    ]
    for name in ("state", "forcing"):
        variance = np.square(settled[f"{name}_spread"].values).reshape(cycles - spin_up, -1)
        spread = np.sqrt(variance.mean(axis=1)).mean()
        lines.append(f"{name:8} {settled[f'{name}_rmse'].values.mean():7.3f} {spread:7.3f}")
    if lost := int(settled["lost"].values.sum()):
        lines.append(f"The filter had lost the truth in {lost} of those cycles.")
    return "\n".join(lines)
