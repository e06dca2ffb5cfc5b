"""The public ways to observations: from arrays and tables, and from files."""

from __future__ import annotations

import dataclasses
import errno
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.io import netcdf
from xletkf.obs import checks, names
from xletkf.obs.columns import Style
from xletkf.obs.decoding import read_text
from xletkf.obs.delimited import split_table
from xletkf.obs.formats import dart, icartt, isd, ismn, workbooks
from xletkf.obs.gridded import from_array, from_dataset
from xletkf.obs.missing import MissingSpec, codes_for
from xletkf.obs.netcdf import from_cf, read_netcdf
from xletkf.obs.quality import (
    QualitySpec,
    check_quality,
    screened,
    warn_of_unused_flags,
    with_errors_only,
)
from xletkf.obs.quantities import ErrorSpec, NoErrorGiven, Request, SeveralValues, to_fields
from xletkf.obs.rows import to_rows
from xletkf.obs.stations import joined, placed_by_title, side_by_side, station_columns
from xletkf.obs.tables import from_table, to_dataset, to_stations, without_index
from xletkf.obs.times import TimeStyle
from xletkf.obs.vertical import with_vertical_names


def observations(
    data: xr.DataArray | xr.Dataset | pd.DataFrame,
    *,
    error_variance: ErrorSpec | None = None,
    error_std: ErrorSpec | None = None,
    variable: str | Mapping[str, str] | None = None,
    value: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Build observations from a gridded field, a Dataset of fields, or a table.

    Args:
        data: A DataArray in which NaN means "not observed", a Dataset of those, or a DataFrame
            with one row for each place and time. A dimension without a coordinate gives the
            positions 0, 1, 2, ...
        error_variance: A number, a DataArray on some of the data's dimensions, the name of a
            column, or a mapping from variable names to any of these. By default, a column
            called `error_variance` or `error_std`.
        error_std: The same, as a standard deviation. Give one of the two.
        variable: The ensemble variable that is observed, or a mapping from the data's names to
            the ensemble's. By default, a `variable` column, or the name of an xarray variable.
        value: The column with the observed values, or a list of several. By default, the one
            called `value`, the one called like `variable`, or the only one that it can be.

    Returns:
        A Dataset along `obs` with `value` and `error_variance`. Positions, `time`, `variable`
        and all other columns are its coordinates. NaN values are dropped and counted in
        `attrs["dropped_missing"]`; a time with no value at all keeps one NaN row, so that it
        stays a cycle.

    Examples:
        >>> measured = xr.DataArray([1.5, float("nan"), 0.5], dims="site")
        >>> obs = observations(measured, error_std=0.5, variable="state")
        >>> obs.site.values, obs.value.values, obs.error_variance.values
        (array([0, 2]), array([1.5, 0.5]), array([0.25, 0.25]))
    """
    request = Request(error_variance, error_std, variable, value)
    if isinstance(data, xr.DataArray):
        return from_array(data, request)
    if isinstance(data, xr.Dataset):
        return from_dataset(data, request)
    if isinstance(data, pd.DataFrame):
        return from_table(data, request)
    raise ValueError(
        f"Observations are built from a DataArray, a Dataset or a DataFrame, not from a "
        f"{type(data).__name__}. For a file, use read_observations."
    )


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
    time: str | Sequence[str] | Literal[False] | None = None,
    quality: QualitySpec = "good",
    stations: str | os.PathLike[str] | pd.DataFrame | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read observations from a table, NetCDF, DART's obs_seq, IODA, Argo, ISD, ISMN or ICARTT.

    The format is recognised from the content, and so are a table's encoding, delimiter, decimal
    mark, header and dates. What looks like a time, a vertical position, a unit or a missing-value
    code is either used, or named in a message with the argument that settles it. Text may take up
    to 256 MiB, and other files may hold up to 100 million values.

    Args:
        path: The file. Text may be compressed with gzip.
        error_variance: As in `observations`.
        error_std: As in `observations`. By default, the errors that the file carries.
        variable: As in `observations`.
        value: As in `observations`. Letter case and units in the header do not matter. DART,
            IODA and Argo files give all their variables, unless this or `variable` chooses some.
        units: The values' units, or a mapping from columns or variables to units. It replaces
            what the file declares, and converts nothing.
        rename: New names for columns, such as `{"Breite": "lat"}`. It is applied first.
        missing: A number or word that means "no value", a list of them, or a mapping from
            columns to either. Empty cells, `NA`, `NaN` and the like need no mention.
        duplicates: What to do with rows that repeat another in every column: keep them with a
            warning, `"keep"` them without one, or `"drop"` them.
        timezone: The zone of times that state none, such as `"Europe/Paris"` or `"+01:00"`.
            By default UTC.
        dayfirst: Whether 01/02/2024 is in February.
        time_format: A `strptime` pattern for the times, or `"excel"` or `"excel1904"` for a
            spreadsheet's day numbers.
        delimiter: One character; `" "` stands for any run of blanks.
        decimal: `"."` or `","`.
        encoding: The code page of text that is neither UTF-8 nor marked as UTF-16 or UTF-32.
        time: The column with the times; or several, from the year down or a date and a clock; or
            `False` for none.
        quality: `"good"` leaves out what the file's flags reject, and `"all"` nothing. Or the
            flags to accept, as a list or as a mapping from columns to lists.
        stations: A table of stations and their positions, as a file or a DataFrame. The
            observations name theirs in a column, or have a column for each.
        sheet: The sheet of a spreadsheet.

    Returns:
        The same as `observations`, with times in UTC and the number of repeated rows in
        `attrs["duplicates"]`. Where they apply, `dropped_quality` counts the rows that flags
        reject, `dropped_no_error` those without an error, and `dropped_other` those of DART's
        types that were not chosen.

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
    check_quality(quality)
    request = Request(error_variance, error_std, variable, value)
    style = Style(
        decimal,
        missing,
        TimeStyle(time_format, dayfirst, timezone),
        time=[time] if isinstance(time, str) else () if time is None else time,
        units=units if isinstance(units, Mapping) else {},
        wanted=[*_keys(units), *_keys(missing), *_keys(quality)],
        from_file=True,
    )
    source, renames = _existing(path), rename or {}
    places = None if stations is None else _read_stations(stations, renames, missing, encoding)
    try:
        is_table = False
        if netcdf.is_netcdf(source):
            data, columns = read_netcdf(source, request, style, renames)
        else:
            content, request, style = _translated(
                _load(source, encoding, sheet), source, delimiter, request, style
            )
            if isinstance(content, xr.Dataset):
                data, columns = from_cf(content, request, style, renames)
            else:
                data, columns = to_dataset(content, request, style, renames, places)
                data = data if places is not None else placed_by_title(data, style.preamble)
                is_table = True
        data = _with_units(data, columns, units)
        checks.check_numbers(data, columns, request, style, map(str, places or ()))
        if places is not None:
            if set(columns) <= set(station_columns(list(map(str, data.variables)), places)):
                (data, request), columns = side_by_side(data, columns, request), ["value"]
            data = joined(data, columns, places)
        rows = _to_rows(data, columns, request, style, quality, is_table)
    except ValueError as error:
        message = " ".join(str(error).split("\n"))
        message = message if str(source) in message else f"{source}: {message}"
        if isinstance(error, NoErrorGiven | SeveralValues):
            error.args = (message,)
            raise
        raise ValueError(message) from None
    if not rows["value"].notnull().any():
        warn(f"{source} holds no observed value.")
    if units is None:
        checks.warn_of_unused_units(rows, style.preamble)
    rows = checks.settle_duplicates(_with_plain_names(rows), data, duplicates, source)
    rows = with_vertical_names(rows)
    checks.warn_of_unused_heights(rows)
    return rows


def _keys(argument: object) -> list[str]:
    return list(argument) if isinstance(argument, Mapping) else []


def _load(source: Path, encoding: str | None, sheet: str | None) -> pd.DataFrame | str:
    kind = workbooks.kind_of(source)
    if kind == "Parquet":
        return without_index(workbooks.parquet_table(source))
    return workbooks.sheet_as_text(source, sheet) if kind else read_text(source, encoding)


def _translated(
    content: pd.DataFrame | str, source: Path, delimiter: str | None, request: Request, style: Style
) -> tuple[pd.DataFrame | xr.Dataset, Request, Style]:
    """A named format as a Dataset that follows CF, and any other as a table."""
    if isinstance(content, str):
        if dart.recognises(content):
            return *dart.translate(content, request), style
        if ismn.recognises(content):
            return ismn.translate(content, source.name, style.dates), request, style
        if icartt.recognises(content):
            table, place = icartt.translate(content)
            time = ["time"] if style.time == () else style.time
            return table, request, dataclasses.replace(style, preamble=place, time=time)
        if (records := isd.fixed_columns(content)) is not None:
            content = records
    table, style = _as_table(content, source, delimiter, style)
    return isd.translate(table, style.dates) if isd.recognises(table) else table, request, style


def _as_table(
    content: pd.DataFrame | str, source: Path, delimiter: str | None, style: Style
) -> tuple[pd.DataFrame, Style]:
    if not isinstance(content, str):
        return content, style
    words = () if isinstance(style.missing, Mapping) else codes_for("", style.missing).words
    text = split_table(
        content, "," if workbooks.kind_of(source) else delimiter, style.decimal, words
    )
    found = {"delimiter": text.delimiter, "preamble": text.preamble, "mark": text.mark}
    return text.cells, dataclasses.replace(style, **found)  # type: ignore[arg-type]


def _read_stations(
    stations: str | os.PathLike[str] | pd.DataFrame,
    renames: Mapping[str, str],
    missing: MissingSpec | None,
    encoding: str | None,
) -> xr.Dataset:
    style = Style(missing=None if isinstance(missing, Mapping) else missing)
    try:
        if isinstance(stations, pd.DataFrame):
            named = stations.index.name or stations.index.dtype.kind not in "OUT"
            table = without_index(stations if named else stations.rename_axis("station"))
        else:
            source = _existing(stations)
            table, style = _as_table(_load(source, encoding, None), source, None, style)
        places = to_stations(table, style, renames)
        checks.check_numbers(places, [], Request(), style)
    except ValueError as error:
        raise ValueError(f"In stations=: {error}") from None
    return places


def _to_rows(
    data: xr.Dataset,
    columns: list[str],
    request: Request,
    style: Style,
    quality: QualitySpec,
    is_table: bool,
) -> xr.Dataset:
    """The observations that pass, and the counts of the others."""
    fields = to_fields(data, columns, request, named=not is_table)
    fields, rejected = screened(fields, data, quality)
    if isinstance(quality, str) and quality == "good":
        warn_of_unused_flags(data, columns)
    checks.check_values(fields, style)
    counts = {} if rejected is None else {"dropped_quality": rejected}
    declared = "format" in data.attrs or request.error(list(map(str, data.variables)))[1] is None
    if declared and not request.has_error:
        fields, counts["dropped_no_error"] = with_errors_only(fields)
    # In the named formats nearly every observation has a time of its own, which is no cycle.
    rows = to_rows(fields, keep_times="format" not in data.attrs)
    rows.attrs["dropped_missing"] -= sum(counts.values())
    if "time" in rows.coords and rows["time"].dtype.kind == "O":
        undated = rows["time"].isnull().values
        if undated.any():  # A model's calendar has no way to say so.
            warn(f"{undated.sum()} observations have no time, and were left out.")
            rows = rows.isel(obs=~undated)
    return rows.assign_attrs(counts | {k: v for k, v in data.attrs.items() if k != "observed"})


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


def _with_units(
    data: xr.Dataset, columns: list[str], units: str | Mapping[str, str] | None
) -> xr.Dataset:
    """The readers have applied the units of columns; here are those of the values."""
    if isinstance(units, str):
        data = data.drop_vars("units", errors="ignore")
        for name in columns:
            data[name].attrs["units"] = units
    for name, unit in units.items() if isinstance(units, Mapping) else ():
        if names.match(name, data.variables) or names.looks_like_time(name):
            continue
        labels = data.variables.get("variable")
        present = [] if labels is None else pd.unique(labels.values.ravel()).tolist()
        label = names.find(name, [*present, *data.variables], "units")
        before = data.variables.get("units", data[columns[0]].attrs.pop("units", ""))
        data = data.assign_coords(units=xr.where(labels == label, unit, before))
    return data


def _with_plain_names(rows: xr.Dataset) -> xr.Dataset:
    """`LAT` and `Lat` give the same result as `lat`."""
    plain = {name: names.plain_position(str(name)) for name in rows.coords}
    taken = list(plain.values())
    return rows.rename({old: new for old, new in plain.items() if taken.count(new) == 1})
