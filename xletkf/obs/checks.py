"""Name what a file may mean otherwise than it was read."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.core.units import is_unit
from xletkf.obs import names
from xletkf.obs.columns import Style
from xletkf.obs.missing import check_codes, is_trusted
from xletkf.obs.quantities import Request
from xletkf.obs.rows import ObservedField
from xletkf.obs.vertical import ROLES, looks_like_height, role_of

_BLOCK = 2**15  # rows, which stay in the processor's cache
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Any large odd number would do.
_OF_A_POSITION = re.compile(r"(°|deg[a-z]*)[ _]?(n(orth)?|s(outh)?|e(ast)?|w(est)?)", re.I)
_UNITS_IN_TITLE = re.compile(
    r"\bunits?\b[\s\"']*[:=,;\t][\s\"']*[^\s,;]+|\b(?:cubic )?\w+ per (?:second|hour|day|lit\w+)\b"
    r"|(?:°|\bdeg(?:rees?)?[ _]?)(?:[CFK]|celsius|fahrenheit)\b|\b(?:celsius|fahrenheit|kelvin)\b",
    re.I,
)


def check_numbers(
    data: xr.Dataset,
    columns: list[str],
    request: Request,
    style: Style,
    elsewhere: Iterable[str] = (),
) -> None:
    """Refuse codes that would pass as errors or positions, and latitudes that cannot be.

    The errors may be among the variables that are kept `elsewhere`.
    """
    known = [str(name) for name in data.variables]
    for column in style.missing if isinstance(style.missing, Mapping) else ():
        if not names.looks_like_time(column):
            names.find(column, known, "missing")
    errors = request.error_columns([*known, *elsewhere])
    for name in [name for name in known if data[name].dtype.kind in "fiu"]:
        values = data[name].values
        placed = name == "time" or names.fold(name) in names.POSITIONS | names.MAYBE_POSITIONS
        if hemispheres := names.hemispheres(name):
            _check_angles(name, values, 90 if hemispheres == "NS" else 720)
        elif name in columns or is_trusted(name, style.missing) or "format" in data.attrs:
            continue
        elif name in errors:
            check_codes(name, values.ravel(), style.preamble)
        elif (placed or role_of(name, data.variables[name])) and name not in data.dims:
            check_codes(name, values.ravel(), strict=False)


def check_values(fields: Sequence[ObservedField], style: Style) -> None:
    """The same for the observed values, once their flags have had their say."""
    for values in (field.values for field in fields):
        if not is_trusted(str(values.name), style.missing):
            check_codes(str(values.name), values.values.ravel(), style.preamble)


def _check_angles(name: str, values: np.ndarray, limit: float) -> None:
    if (beyond := values[np.abs(values) > limit]).size:
        raise ValueError(
            f"{name!r} has {beyond[0]}, which lies outside -{limit} to {limit}. If it means "
            f"that there is no position, give missing={beyond[0]}; otherwise check that "
            "latitude and longitude are in degrees, and not swapped."
        )


def warn_of_unused_units(rows: xr.Dataset, title: str) -> None:
    """Name units that stand above a table or in some column: nothing says whose they are."""
    if "units" in rows["value"].attrs or "units" in rows.coords:
        return
    said = [match[0] for match in _UNITS_IN_TITLE.finditer(title)]
    bracketed = re.findall(r"(?:[(\[]|\bin )([^()\[\],\n]{1,20}?)(?:[)\],]|\s*$)", title, re.M)
    in_name = re.findall(r"[(\[]([^()\[\]]+)[)\]]", rows["value"].attrs.get("long_name", ""))
    said += [each for each in in_name + bracketed if is_unit(each) and not each[0].isdigit()]
    said = [each for each in said if not _OF_A_POSITION.fullmatch(each)]
    said += [str(n) for n in rows.coords if {"unit", "units", "uom"} & {*names.fold(n).split("_")}]
    if said:
        warn(
            f"The values have no units, but the file mentions {said[0]!r}. Give units=, so that "
            "they can be checked against the ensemble's."
        )


def warn_of_unused_heights(rows: xr.Dataset) -> None:
    """Name what looks like the level of observations that have none."""
    if rows.coords.keys() & {*ROLES, "vertical_kind"}:
        return
    for name, each in rows.coords.variables.items():
        if looks_like_height(name, each) and pd.Series(each.values).nunique() > 1:
            warn(
                f"The observations have no vertical position, though {name!r} may hold it. If it "
                f"counts from sea level, give rename={{{name!r}: 'height'}}; if down from the "
                "surface, 'depth'; or give it the name of the model's own coordinate."
            )
            return


def settle_duplicates(rows: xr.Dataset, data: xr.Dataset, policy: str, source: Path) -> xr.Dataset:
    """Count the rows that repeat another, and keep or drop them."""
    ignored = _row_numbers(data)
    repeated = _repeated([each.values for n, each in rows.variables.items() if n not in ignored])
    count = int(repeated.sum())
    if count and policy == "warn":
        warn(
            f"{source}: {count} of {repeated.size} rows are duplicates of an earlier row, so "
            "those observations count twice. Give duplicates='drop', or duplicates='keep' if they "
            "are separate measurements."
        )
    return (rows.isel(obs=~repeated) if policy == "drop" else rows).assign_attrs(duplicates=count)


def _row_numbers(data: xr.Dataset) -> set[str]:
    """The coordinates that only count a list's rows, and so do not make two of them differ."""
    located = any(names.fold(name) in names.POSITIONS for name in data.variables)
    bare = {str(dim) for dim in data.dims if dim not in data.variables}
    return {"index"} | (bare - names.POSITIONS if located and len(data.dims) == 1 else set())


def _repeated(columns: list[np.ndarray]) -> np.ndarray:
    """A hash of the numbers rules out most rows, much faster than comparing them would."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    numeric = [cells for cells in columns if cells.dtype.kind in "fiuM"]
    for start, whole in itertools.product(range(0, len(hashes), _BLOCK), numeric):
        own, cells = hashes[start : start + _BLOCK], whole[start : start + _BLOCK]
        if cells.dtype.kind != "M":  # All zeros are equal, and so are all NaN.
            cells = cells.astype(np.float64) + 0.0
            cells[np.isnan(cells)] = 0
        own ^= (own >> 29) ^ cells.view(np.uint64)
        own *= _MIXER
    ordered = np.sort(hashes)
    shared = ordered[1:][ordered[1:] == ordered[:-1]]
    repeated = np.zeros(len(hashes), bool)
    if shared.size:
        suspects = np.flatnonzero(pd.Series(hashes).isin(shared))
        table = pd.DataFrame({i: cells[suspects] for i, cells in enumerate(columns)})
        repeated[suspects] = table.duplicated().to_numpy()
    return repeated
