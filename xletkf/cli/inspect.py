"""`xletkf inspect`: say how a file of observations, a model's file or an archive is understood."""

from __future__ import annotations

import argparse
import contextlib
import warnings
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.cli.flags import add_reading_flags, reading_options
from xletkf.cli.observing import left_out
from xletkf.core.geometry.angles import role_of
from xletkf.core.geometry.describing import describe_dataset
from xletkf.core.labels import member_dim_if_any
from xletkf.core.times import clock_of, shown, time_dims
from xletkf.io import netcdf
from xletkf.io.archive.conventions import VERSION_ATTRIBUTE
from xletkf.io.archive.files import open_archive
from xletkf.io.restarts import open_model_file
from xletkf.obs import names, read_observations
from xletkf.obs.netcdf import holds_observations
from xletkf.obs.quantities import NoErrorGiven, SeveralValues

_VERTICALS = ("pressure", "height", "depth", "level", "scale_height")
_LONGEST_LIST = 12


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments."""
    parser.add_argument("file", type=Path, help="observations, a model's file or an archive")
    parser.add_argument(
        "--as",
        dest="kind",
        choices=("observations", "model"),
        help="how to take a NetCDF file (default: observations, if a flag for them is given or "
        "the file says that it holds some)",
    )
    parser.add_argument("--grid", type=Path, metavar="FILE", help="the model's grid file")
    add_reading_flags(parser.add_argument_group("observations").add_argument)


def execute(arguments: argparse.Namespace) -> None:
    """Print the description."""
    kind = arguments.kind or _kind_of(arguments)
    lines = {"observations": _observations, "model": _model, "archive": _archive}[kind](arguments)
    # A file's own text must not steer the terminal.
    print("\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines))


def _kind_of(arguments: argparse.Namespace) -> str:
    if not netcdf.is_netcdf(arguments.file):
        return "observations"
    if any(
        getattr(arguments, flag) for flag in ("value", "variable", "error_std", "error_variance")
    ):
        return "observations"
    with netcdf.open_file(arguments.file) as file:
        with netcdf.LOCK:
            if VERSION_ATTRIBUTE in file.ncattrs():
                return "archive"
        return "observations" if holds_observations(file) else "model"


def _observations(arguments: argparse.Namespace) -> Iterator[str]:
    obs, notes = _read(arguments.file, reading_options(arguments))
    present = obs.isel(obs=obs["value"].notnull().values)
    plain = "NetCDF" if netcdf.is_netcdf(arguments.file) else "a table"
    count = _counted(present.sizes["obs"], "observation")
    yield f"{arguments.file}: {count} in {obs.attrs.get('format', plain)}"
    overall = obs["value"].attrs
    labels = {"variable": overall.get("long_name", "value"), "units": overall.get("units", "")}
    labels |= {name: present[name].values for name in labels if name in obs.coords}
    table = pd.DataFrame(labels, range(present.sizes["obs"]))
    for (name, units), rows in table.groupby(list(labels), sort=False).indices.items():
        errors = _span(np.sqrt(present["error_variance"].values[rows]))
        yield (
            f"  {name} [{units or 'no units'}]: {_counted(len(rows), 'value')}, "
            f"{_span(present['value'].values[rows])}"
            + ("" if "Errors" in notes else f"; error {errors}")
        )
    places = [n for n in obs.coords if names.fold(n) in names.POSITIONS - {*_VERTICALS}]
    levels: list[Hashable] = [name for name in _VERTICALS if name in obs.coords]
    levels += [n for n in obs.coords if names.fold(n) in names.MAYBE_POSITIONS and n not in levels]
    for title, found in (
        ("Positions", places),
        ("Levels", levels),
        ("Times", {"time"} & {*obs.coords}),
    ):
        yield f"{title}: {'; '.join(_coordinate(n, present[n]) for n in found) or 'none'}"
    others = [n for n in obs.coords if n not in (*places, *levels, "time", *labels)]
    yield f"Also carried: {_listed(others)}"
    dropped = [
        f"{count} {reason}"
        for reason, count in left_out(obs, arguments.duplicates).items()
        if count
    ]
    yield f"Dropped: {', '.join(dropped) or 'nothing'}"
    if arguments.duplicates != "drop" and obs.attrs["duplicates"]:
        yield f"Duplicates: {obs.attrs['duplicates']}, kept"
    yield from (f"{title}: {note}" for title, note in notes.items())


def _read(path: Path, options: dict[str, Any]) -> tuple[xr.Dataset, dict[str, str]]:
    """Read as an analysis would, but go on where it would ask for an error or for the value."""
    notes: dict[str, str] = {}

    def attempt(value: Any) -> tuple[xr.Dataset, list[Any]]:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                return read_observations(path, **options | {"value": value}), said
            except NoErrorGiven:
                options["error_std"] = 1
                notes["Errors"] = "none in the file; an analysis needs --error-std"
        return attempt(value)

    try:
        obs, said = attempt(options["value"])
    except SeveralValues as several:
        notes["Values"] = "several columns could be observed; choose with --value"
        try:
            obs, said = attempt(several.candidates)
        except ValueError:  # One spoilt column must not hide the others.
            for name in several.candidates:
                try:
                    attempt(name)
                except ValueError as error:
                    notes[f"Refused, {name}"] = str(error).removeprefix(f"{path}: ")
            sound = [name for name in several.candidates if f"Refused, {name}" not in notes]
            obs, said = attempt(sound or several.candidates)
    for each in said:
        warnings.warn(each.message, stacklevel=1)
    return obs, notes


def _model(arguments: argparse.Namespace) -> Iterator[str]:
    with contextlib.ExitStack() as stack:
        data = stack.enter_context(open_model_file(arguments.file))[1]
        grid = stack.enter_context(open_model_file(arguments.grid))[1] if arguments.grid else None
        members = member_dim_if_any(data)
        count = f"{data.sizes[members]} members along {members}" if members else "one state"
        yield f"{arguments.file}: a model's file with {count}"
        yield f"Dimensions: {_sizes(data)}"
        yield f"Times: {_times(data)}"
        record = _record(data, 0)
        yield "Coordinates:"
        for name, each in record.variables.items():
            if each.ndim and (name in record.dims or role_of(name, each)):
                yield f"  {_coordinate(name, record[name])}"
        yield "Variables:"
        bounds = {each.attrs.get("bounds") for each in data.variables.values()}
        for name, place in describe_dataset(record, grid).items():
            if name not in bounds:
                yield f"  {_variable(name, data[name])}: {place}"
    yield "If the file holds observations, add --as observations."


def _times(data: xr.Dataset) -> str:
    clocks = [clock_of(_record(data, end), member_dim_if_any(data)) for end in (0, -1)]
    ends = dict.fromkeys(shown(clock.times.flat[0]) for clock in clocks if clock is not None)
    return " to ".join(ends) or "none"


def _record(data: xr.Dataset, index: int) -> xr.Dataset:
    return data.isel({dim: index for dim in time_dims(data) if data.sizes[dim]})


def _archive(arguments: argparse.Namespace) -> Iterator[str]:
    with netcdf.open_dataset(arguments.file, decode_cf=False) as raw:
        version = raw.attrs[VERSION_ATTRIBUTE]
    with open_archive(arguments.file) as data:
        yield f"{arguments.file}: an archive of format version {version}"
        yield f"Dimensions: {_sizes(data)}"
        yield "Coordinates:"
        yield from (f"  {_coordinate(name, each)}" for name, each in data.coords.items())
        yield "Variables:"
        yield from (f"  {_variable(name, each)}" for name, each in data.items())
        yield "Attributes:"
        yield from (f"  {key}: {str(each)[:200]}" for key, each in data.attrs.items())


def _sizes(data: xr.Dataset) -> str:
    return ", ".join(f"{dim} {size}" for dim, size in data.sizes.items()) or "none"


def _variable(name: Hashable, variable: xr.DataArray) -> str:
    units = variable.attrs.get("units") or "no units"
    return f"{name}({', '.join(map(str, variable.dims))}) [{units}]"


def _coordinate(name: Hashable, coordinate: xr.DataArray) -> str:
    cells = coordinate.values.ravel()
    known = cells[pd.notna(cells)]
    notes = [f"{len(pd.unique(known))} distinct"] if len(known) > 1 else []
    notes += [f"{len(cells) - len(known)} without"] if len(known) < len(cells) else []
    words = [name, _span(known), coordinate.attrs.get("units"), notes and f"({', '.join(notes)})"]
    return " ".join(map(str, filter(None, words)))


def _span(values: np.ndarray) -> str:
    if not values.size:
        return "none"
    if values.dtype.kind in "US" or isinstance(values[0], str):
        return _listed(list(pd.unique(values)))
    ends = values.min(), values.max()
    if values.dtype.kind == "M":
        ends = tuple(np.datetime_as_string(np.array(ends), "s"))
    return " to ".join(
        dict.fromkeys(f"{e:.6g}" if values.dtype.kind == "f" else str(e) for e in ends)
    )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _listed(entries: list[Any]) -> str:
    more = f" and {len(entries) - _LONGEST_LIST} more" if len(entries) > _LONGEST_LIST else ""
    return ", ".join(map(str, entries[:_LONGEST_LIST])) + more or "nothing"
