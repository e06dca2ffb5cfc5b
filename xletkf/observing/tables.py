"""Observations from tables."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from xletkf.observing.fields import Request, candidates, only_candidate, to_fields
from xletkf.observing.rows import to_rows


def from_table(table: pd.DataFrame, request: Request) -> xr.Dataset:
    """The observations in a table's value columns."""
    data = xr.Dataset({str(name): ("obs", table[name].to_numpy()) for name in table})
    known = [str(name) for name in data]
    numeric = [name for name in known if data[name].dtype.kind in "fiu"]
    columns = request.value_columns(known) or [
        only_candidate(candidates(numeric, request.error_columns(known)), known)
    ]
    return to_rows(to_fields(data, columns, request, named=False))
