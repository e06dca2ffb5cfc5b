"""The public way from files to observations."""

from __future__ import annotations

import dataclasses
import errno
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.errors import warn
from xletkf.observing import names
from xletkf.observing.columns import Style
from xletkf.observing.decoding import read_text
from xletkf.observing.delimited import split_table
from xletkf.observing.fields import ErrorSpec, Request, to_fields
from xletkf.observing.missing import MissingSpec, refuse_unstated_codes
from xletkf.observing.netcdf import is_netcdf, read_netcdf
from xletkf.observing.rows import to_rows
from xletkf.observing.tables import to_dataset
from xletkf.observing.times import TimeStyle


def read_observations(
    path: str | os.PathLike[str],
    *,
    error_variance: ErrorSpec | None = None,
    error_std: ErrorSpec | None = None,
    variable: str | Mapping[str, str] | None = None,
    value: str | Sequence[str] | None = None,
    units: str | Mapping[str, str] | None = None,
    rename: Mapping[str, str] | None = None,
    missing: MissingSpec | None = None,
    duplicates: Literal["warn", "keep", "drop"] = "warn",
    timezone: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Read observations from NetCDF or from delimited text.

    The encoding, delimiter, decimal mark, header row and form of the dates are found from the
    file. Whatever could be read in two ways is refused, with the argument that settles it.
    Text may take up to 256 MiB, and a NetCDF file may hold up to 100 million values.

    Args:
        path: The file. Text may be compressed with gzip.
        error_variance: As in `observations`.
        error_std: As in `observations`.
        variable: As in `observations`.
        value: As in `observations`. Letter case and units in the header do not matter.
        units: The values' units, or a mapping from columns to units. It replaces what the file
            declares, and converts nothing.
        rename: New names for columns, such as `{"Breite": "lat"}`. It is applied first.
        missing: A number or word that means "no value", a list of them, or a mapping from
            columns to either. Empty cells, `NA`, `NaN` and the like need no mention.
        duplicates: What to do with rows that repeat another in every column: keep them with a
            warning, `"keep"` them without one, or `"drop"` them.
        timezone: The zone of times that state none, such as `"Europe/Paris"` or `"+01:00"`.
            By default UTC.
        dayfirst: Whether 01/02/2024 is in February.
        time_format: A `strptime` pattern for the times.
        delimiter: One character; `" "` stands for any run of blanks.
        decimal: `"."` or `","`.
        encoding: The code page of text that is neither UTF-8 nor marked as UTF-16 or UTF-32.

    Returns:
        The same as `observations`, with times in UTC and the number of repeated rows in
        `attrs["duplicates"]`.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "stations.csv")
        ...     _ = path.write_text("Lat;Lon;T (K)\\n48,1;11,6;281,4\\n52,5;13,4;-999\\n")
        ...     obs = read_observations(path, error_std=0.5, missing=-999)
        >>> obs.lat.values, obs.value.values, obs.value.units, obs.dropped_missing
        (array([48.1]), array([281.4]), 'K', 1)
    """
    if duplicates not in ("warn", "keep", "drop"):
        raise ValueError(f"duplicates must be 'warn', 'keep' or 'drop', not {duplicates!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    request = Request(error_variance, error_std, variable, value)
    style = Style(decimal, missing=missing, dates=TimeStyle(time_format, dayfirst, timezone))
    source = _existing(path)
    try:
        if named := is_netcdf(source):
            data, columns = read_netcdf(source, request, style, rename or {})
        else:
            text = split_table(read_text(source, encoding), delimiter)
            style = dataclasses.replace(style, delimiter=text.delimiter, preamble=text.preamble)
            data, columns = to_dataset(text.cells, request, style, rename or {})
        _declare_units(data, columns, units)
        _check_numbers(data, columns, request, missing)
        rows = to_rows(to_fields(data, columns, request, named=named))
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    if not rows["value"].notnull().any():
        warn(f"{source} holds no observed value.")
    return _settle_duplicates(_with_plain_names(rows), _row_numbers(data), duplicates, source)


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(
            f"read_observations takes a file's path, not a {type(path).__name__}. For data in "
            "memory, use observations()."
        )
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(errno.ENOENT, "No such observation file", str(source))
    return source


def _declare_units(
    data: xr.Dataset, columns: list[str], units: str | Mapping[str, str] | None
) -> None:
    if units is None:
        return
    if not isinstance(units, Mapping):
        units = dict.fromkeys(columns, units)
        if "units" in data.variables:
            del data["units"]
    for column, unit in units.items():
        data[names.find(column, data.variables, "units")].attrs["units"] = unit


def _check_numbers(
    data: xr.Dataset, columns: list[str], request: Request, missing: MissingSpec | None
) -> None:
    """Refuse codes that would pass as numbers, and latitudes that cannot be."""
    known = [str(name) for name in data.variables]
    if isinstance(missing, Mapping):
        for column in missing:
            names.find(column, known, "missing")
    angles = [name for name in known if names.hemispheres(name) and data[name].dtype.kind in "fiu"]
    trusted = isinstance(missing, str | list | tuple) and list(missing) in ([], [""])
    for name in [] if trusted else [*columns, *request.error_columns(known)]:
        if data[name].dtype.kind in "fiu":
            refuse_unstated_codes(name, data[name].values)
    for name in angles:
        limit = 90 if names.hemispheres(name) == "NS" else 720
        values = data[name].values
        if (beyond := values[np.abs(values) > limit]).size:
            raise ValueError(
                f"{name!r} has {beyond[0]}, which lies outside -{limit} to {limit}. If it means "
                f"that there is no position, give missing={beyond[0]}; otherwise check that "
                "latitude and longitude are in degrees, and not swapped."
            )


def _with_plain_names(rows: xr.Dataset) -> xr.Dataset:
    """`LAT` and `Lat` give the same result as `lat`."""
    plain = {name: names.plain_position(str(name)) for name in rows.coords}
    taken = list(plain.values())
    return rows.rename({old: new for old, new in plain.items() if taken.count(new) == 1})


def _row_numbers(data: xr.Dataset) -> set[str]:
    """The coordinates that only count a list's rows, and so do not make two of them differ."""
    located = any(names.fold(name) in names.POSITIONS for name in data.variables)
    bare = {str(dim) for dim in data.dims if dim not in data.variables}
    return {"index"} | (bare - names.POSITIONS if located and len(data.dims) == 1 else set())


def _settle_duplicates(
    rows: xr.Dataset, ignored: set[str], policy: str, source: Path
) -> xr.Dataset:
    table = pd.DataFrame({n: each.values for n, each in rows.variables.items() if n not in ignored})
    repeated = table.duplicated().to_numpy()
    count = int(repeated.sum())
    if count and policy == "warn":
        warn(
            f"{source}: {count} of {repeated.size} rows are duplicates of an earlier row, so "
            "those observations count twice. Give duplicates='drop', or duplicates='keep' if they "
            "are separate measurements."
        )
    return (rows.isel(obs=~repeated) if policy == "drop" else rows).assign_attrs(duplicates=count)
