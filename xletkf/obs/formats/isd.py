"""NOAA's Integrated Surface Database: its CSV, and the fixed columns from which that is made."""

from __future__ import annotations

import re

import pandas as pd
import xarray as xr

from xletkf.obs import names, numerals, times
from xletkf.obs.bulk import as_text

# A cell packs numbers and their flags. For each variable: its column, the form of the cell with
# the number and the flag in groups, the number that means none, its divisor, and its units.
_TENTHS = r"([-+]\d{4}),(\w)"
_VARIABLES = {
    "TMP": ("TMP", _TENTHS, 9999, 10, "degC"),
    "DEW": ("DEW", _TENTHS, 9999, 10, "degC"),
    "SLP": ("SLP", r"(\d{5}),(\w)", 99999, 10, "hPa"),
    "VIS": ("VIS", r"(\d{6}),(\w),\w,\w", 999999, 1, "m"),
    "wind_direction": ("WND", r"(\d{3}),(\w),\w,\d{4},\w", 999, 1, "degrees"),
    "wind_speed": ("WND", r"\d{3},\w,\w,(\d{4}),(\w)", 9999, 10, "m s-1"),
}
_FLAGS = {"flag_values": [2, 3, 6, 7], "flag_meanings": "suspect erroneous suspect erroneous"}
_RECORD = re.compile(
    r"^\d{4}(\w{6}\d{5})(\d{12}).([-+]\d{5})([-+]\d{6})(.{5})([-+]\d{4}).{9}"
    r"(\d{3})(\w)(\w)(\d{4})(\w).{8}(\d{6})(\w)(\w)(\w)([-+]\d{4})(\w)([-+]\d{4})(\w)(\d{5})(\w)",
    re.M,
)
_PACKED = {"WND": (6, 11), "VIS": (11, 15), "TMP": (15, 17), "DEW": (17, 19), "SLP": (19, 21)}


def fixed_columns(text: str) -> pd.DataFrame | None:
    """The records as the CSV has them, or None if the text is not made of records."""
    if not _RECORD.match(text.lstrip()):
        return None
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    records = {number: _RECORD.match(line.lstrip()) for number, line in lines.items()}
    if damaged := [number for number, record in records.items() if record is None]:
        raise ValueError(f"Line {damaged[0]} is no whole ISD record. Copy the file again.")
    parts = pd.DataFrame([r.groups() for r in records.values() if r], pd.Index(lines, name="line"))
    table = pd.DataFrame(
        {"STATION": parts[0], "DATE": parts[1], "REPORT_TYPE": parts[4].str.strip()}
    )
    for name, at, divisor in (("LATITUDE", 2, 1000), ("LONGITUDE", 3, 1000)):
        table[name] = (parts[at].astype(float) / divisor).mask(parts[at].str.fullmatch(r"\+9+"))
    for name, (first, last) in _PACKED.items():
        table[name] = parts[first].str.cat(parts.iloc[:, first + 1 : last], ",")
    return table


def recognises(table: pd.DataFrame) -> bool:
    """Whether a table has a date, a position, and a temperature that is packed with its flag."""
    found = [names.match(name, table.columns) for name in ("TMP", "DATE", "LATITUDE", "LONGITUDE")]
    if None in found or not table.columns.is_unique or table[found[0]].dtype.kind in "fiu":
        return False
    return bool(_cells(table.iloc[:20], "TMP").str.fullmatch(_TENTHS).any())


def _cells(table: pd.DataFrame, name: str) -> pd.Series:
    return numerals.present(as_text(table[names.match(name, table.columns)]).dropna().astype(str))


def translate(table: pd.DataFrame, style: times.TimeStyle) -> xr.Dataset:
    """The quantities of the mandatory section, in their units. Times are UTC."""
    data, rows = xr.Dataset(), table.index
    for name, (column, form, none, divisor, units) in _VARIABLES.items():
        if names.match(column, table.columns):
            cells = _cells(table, column)
            parts = cells.str.extract(f"^{form}$")
            if (damaged := parts[0].isna()).any():
                raise ValueError(
                    f"{numerals.where(cells, damaged.idxmax())}, which is not as ISD packs it. "
                    "Did a spreadsheet change it? Use the file as NOAA gives it."
                )
            numbers = parts[0].astype(float).reindex(rows)
            attrs = {"units": units, "ancillary_variables": f"{name}_qc"}
            data[name] = ("index", (numbers.mask(numbers == none) / divisor).to_numpy(), attrs)
            data[f"{name}_qc"] = ("index", parts[1].reindex(rows).to_numpy(object), _FLAGS)
    dates = times.to_times(_cells(table, "DATE"), style)
    data.coords["time"] = ("index", dates.reindex(rows).to_numpy())
    for name, hemispheres in (("latitude", "NS"), ("longitude", "EW")):
        degrees = numerals.to_degrees(_cells(table, name), hemispheres)
        data.coords[name] = ("index", degrees.reindex(rows).to_numpy())
    for name in ("station", "name", "report_type"):
        if names.match(name, table.columns):
            data.coords[name] = ("index", _cells(table, name).reindex(rows).to_numpy(object))
    observed = [name for name in _VARIABLES if name in data]
    return data.assign_attrs(format="ISD", observed=observed)
