"""Make one time for each row from whichever columns a table keeps it in."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd
import xarray as xr

from xletkf.observing import names, numerals, times
from xletkf.observing.columns import Columns

_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")


def find_time(table: Columns, values: Collection[str]) -> tuple[xr.Variable | None, set[str]]:
    """The time of each row, if the table has any, and the columns that it was made from."""
    known = [name for name in table.cells if name not in values]
    column, date = names.find_role("time", known), names.match("date", known)
    parts = {part: found for part in _DATE_PARTS if (found := names.match(part, known))}
    clock = column if column != date else parts.get("hour")
    if date and clock and _is_clock(table, clock):
        return _joined(table, _dates(table, date), clock), {date, clock}
    if parts.keys() >= {"year", "month", "day"} and (not column or _is_clock(table, column)):
        days = _dates_from_parts(table, parts)
        if column:
            return _joined(table, days, column), {column}
        return _parsed(table, days.rename("time"), ""), set()
    if column is None:
        dated = [name for name in known if table.cells[name].dtype.kind == "M"]
        column = dated[0] if len(dated) == 1 else None
    return (None, set()) if column is None else (_single_time(table, column), {column})


def _strings(table: Columns, name: str) -> pd.Series:
    if name in table.filled:
        return table.filled[name]
    cells = table.cells[name].dropna()
    whole = cells.dtype.kind == "f" and (cells % 1 == 0).all()
    return (cells.astype(int) if whole else cells).astype(str).astype(object)


def _is_clock(table: Columns, name: str) -> bool:
    pattern = r"\d{1,6}Z?|\d{1,2}:\d\d.*"
    return bool(_strings(table, name).drop_duplicates().str.fullmatch(pattern).all())


def _dates(table: Columns, name: str) -> pd.Series:
    return _strings(table, name).str.replace(r"[T ]00:00(:00)?$", "", regex=True)


def _dates_from_parts(table: Columns, parts: dict[str, str]) -> pd.Series:
    text = {part: _strings(table, name).str.zfill(2) for part, name in parts.items()}
    dates = text["year"] + "-" + text["month"] + "-" + text["day"]
    for part, separator in (("hour", " "), ("minute", ":"), ("second", ":")):
        if part not in text:
            break
        dates = dates + separator + text[part]
    return dates.dropna()


def _joined(table: Columns, dates: pd.Series, clock: str) -> xr.Variable:
    clocks = _strings(table, clock)
    if clocks.str.isdigit().all() and len(clocks):  # 6 is an hour, but 30 beside 600 is 00:30.
        width = clocks.str.len().max()
        clocks = clocks.str.zfill(width + width % 2)
        if width <= 2 and (minute := names.match("minute", table.cells)):
            clocks = clocks + ":" + _strings(table, minute).str.zfill(2)
    return _parsed(table, (dates + " " + clocks).dropna().rename("time"), table.units[clock])


def _parsed(table: Columns, cells: pd.Series, declared: str) -> xr.Variable:
    if zone := names.find_role("timezone", table.text):
        zones = table.filled[zone].reindex(cells.index)
        cells = cells.where(zones.isna(), cells + " " + zones).rename(cells.name)
    parsed = times.to_times(cells.astype(object), table.style.dates, declared)
    return xr.Variable("obs", parsed.reindex(next(iter(table.cells.values())).index).to_numpy())


def _single_time(table: Columns, name: str) -> xr.Variable:
    declared = table.units[name]
    if name in table.filled and len(cells := table.filled[name]):
        sample = cells.iloc[:: max(len(cells) // 200, 1)]
        counted = sample.str.fullmatch(r"[-+]?[\d ]*([.,]\d*|(,\d{3})+\.\d*)?([eEdD][-+]?\d+)?")
        dated = not declared.count("since") and times.are_compact_dates(cells)
        if table.style.dates.time_format or dated or counted.mean() < 0.5:
            return _parsed(table, cells, declared)
    elif name not in table.numeric:
        moments = table.cells[name]
        if pd.api.types.infer_dtype(moments, skipna=True) in ("datetime", "date"):
            return xr.Variable("obs", pd.to_datetime(moments, utc=True).dt.tz_localize(None))
        return xr.Variable("obs", table.best_effort(name))
    if "date" in names.fold(name) and "since" not in declared and name in table.text:
        _refuse_counted_dates(table, name)
    counts = xr.Variable("obs", table.numbers(name), {"units": declared} if declared else {})
    return xr.decode_cf(xr.Dataset({"time": counts}), decode_timedelta=False)["time"].variable


def _refuse_counted_dates(table: Columns, name: str) -> None:
    if len(cells := table.filled[name]):
        raise ValueError(
            f"{numerals.where(cells, cells.index[0])}, a number and not a date. Write the "
            "dates out, or say in the header what is counted: for a spreadsheet's dates, "
            f"'{name} (days since 1899-12-30)'."
        )
