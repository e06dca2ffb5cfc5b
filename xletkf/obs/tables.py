"""Observations from tables."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.obs import names
from xletkf.obs.columns import Columns, Style, name_columns
from xletkf.obs.quantities import Request, candidates, only_candidate, to_fields
from xletkf.obs.rows import column, to_rows
from xletkf.obs.stations import station_columns
from xletkf.obs.time_columns import find_time
from xletkf.obs.vertical import role_of


def from_table(table: pd.DataFrame, request: Request) -> xr.Dataset:
    """The observations in a DataFrame."""
    for given in (request.error_variance, request.error_std):
        if isinstance(given, pd.Series) and not given.index.equals(table.index):
            raise ValueError("The errors and the table have different indexes. Make them a column.")
    data, columns = to_dataset(without_index(table), request, Style(), {})
    return to_rows(to_fields(data, columns, request, named=False))


def without_index(table: pd.DataFrame) -> pd.DataFrame:
    """The table with what its index says as columns."""
    if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None:
        table = table.rename_axis("time")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(levels).reset_index(drop=True)


def to_dataset(
    table: pd.DataFrame,
    request: Request,
    style: Style,
    renames: Mapping[str, str],
    stations: xr.Dataset | None = None,
) -> tuple[xr.Dataset, list[str]]:
    """The table with a type and units for each column, and the names of its value columns."""
    columns = Columns(*name_columns(table, renames), style)
    known = list(columns.cells)
    errors = request.error_columns([*known, *map(str, () if stations is None else stations)])
    values = request.value_columns(known)
    time, timed = find_time(columns, values)
    columns.set_aside(timed)
    possible = candidates(columns.numeric, errors | set(timed))
    if not values and stations is not None and (values := station_columns(known, stations)):
        others = [name for name in possible if name not in values]
        if others:
            warn(f"stations= lacks {', '.join(others[:10])}, so those columns were not observed.")
    measured = [name for name in possible if not _is_vertical(name, columns.units[name])]
    values = values or [only_candidate(measured or possible, known)]
    data = {} if time is None else {"time": time}
    for name in known:
        if time is None or name not in timed or names.fold(name) not in names.ROLES["time"]:
            data["time_" if name == "time" else name] = _typed(columns, name, values, errors)
    if style.from_file and len(values) == 1 and not ("units" in data or data[values[0]].attrs):
        own = rf"((value|{re.escape(names.fold(values[0]))})_)?(units?|uom)(_of_measure(ment)?)?"
        if found := [name for name in known if re.fullmatch(own, names.fold(name))]:
            data["units"] = data[found[0]]
    return xr.Dataset(data), values


def to_stations(table: pd.DataFrame, style: Style, renames: Mapping[str, str]) -> xr.Dataset:
    """A table that describes stations."""
    headers = [names.split_header(str(header))[0] for header in table.columns]
    shared = {old: new for old, new in renames.items() if names.match(old, headers)}
    columns = Columns(*name_columns(table, shared), style)
    return xr.Dataset({name: _typed(columns, name) for name in columns.cells if name != "time"})


def _is_vertical(name: str, units: str) -> bool:
    """By more than its name, which `only_candidate` weighs."""
    plain = names.fold(name) in names.MAYBE_POSITIONS
    return not plain and role_of(name, xr.Variable((), 0.0, {"units": units})) is not None


def _typed(
    columns: Columns, name: str, values: Collection[str] = (), errors: Collection[str] = ()
) -> xr.Variable:
    # `location` is a number on a ring, but a town's name in a table of stations.
    position = names.fold(name) in names.POSITIONS and name in columns.numeric
    strict = name in values or name in errors or position or names.hemispheres(name)
    cells: np.ndarray = columns.numbers(name) if strict else columns.best_effort(name)
    units = columns.units[name] or (names.units_in_name(name) if name in values else "")
    if names.hemispheres(name):
        side = re.fullmatch(r"(?:°|deg(?:rees?)?)?[\s_]*(w|s)(?:est|outh)?", units, re.I)
        # Counted westward or southward; but the s of "degrees" is no side.
        if side and not re.fullmatch("(?i:degrees)|[dD]egs", units):
            cells, units = -cells, "degrees_east" if side[1].lower() == "w" else "degrees_north"
        elif units.lower() in ("x", "y"):
            units = ""
    return column(cells, {"units": units} if units else {})
