"""Observations from tables."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.observing import names
from xletkf.observing.columns import Columns, Style, name_columns
from xletkf.observing.fields import Request, candidates, only_candidate, to_fields
from xletkf.observing.rows import to_rows
from xletkf.observing.time_columns import find_time


def from_table(table: pd.DataFrame, request: Request) -> xr.Dataset:
    """The observations in a DataFrame."""
    for given in (request.error_variance, request.error_std):
        if isinstance(given, pd.Series) and not given.index.equals(table.index):
            raise ValueError("The errors and the table have different indexes. Make them a column.")
    if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None:
        table = table.rename_axis("time")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    table = table.reset_index(levels).reset_index(drop=True)
    data, columns = to_dataset(table, request, Style(), {})
    return to_rows(to_fields(data, columns, request, named=False))


def to_dataset(
    table: pd.DataFrame, request: Request, style: Style, renames: Mapping[str, str]
) -> tuple[xr.Dataset, list[str]]:
    """The table with a type and units for each column, and the names of its value columns."""
    columns = Columns(*name_columns(table, renames), style)
    known = list(columns.cells)
    errors = request.error_columns(known)
    values = request.value_columns(known) or [
        only_candidate(candidates(columns.numeric, errors), known)
    ]
    time, consumed = find_time(columns, values)
    data = {} if time is None else {"time": time}
    for name in known:
        if name in consumed:
            continue
        # `location` is a number on a ring, but a town's name in a table of stations.
        position = names.fold(name) in names.POSITIONS and name in columns.numeric
        strict = name in values or name in errors or position or names.hemispheres(name)
        cells = columns.numbers(name) if strict else columns.best_effort(name)
        units = columns.units[name] or (names.units_in_name(name) if name in values else "")
        data[name] = _variable(name, cells, units)
    return xr.Dataset(data), values


def _variable(name: str, cells: np.ndarray, units: str) -> xr.Variable:
    if names.hemispheres(name):
        side = re.fullmatch(r"(?:°|deg(?:rees?)?)?[\s_]*(w|s)(?:est|outh)?", units, re.I)
        if side:  # Counted westward or southward.
            cells, units = -cells, "degrees_east" if side[1].lower() == "w" else "degrees_north"
    return xr.Variable("obs", cells, {"units": units} if units else {})
