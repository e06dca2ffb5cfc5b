"""Place observations by a table of their stations, or by what stands above their own table."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import re
from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import warn
from xletkf.obs import names, numerals
from xletkf.obs.quantities import Request

_SIDE = r"\s*(?:deg\w*\s*)?[NSEW](?:orth|outh|ast|est)?\b"


def station_columns(headers: Collection[str], stations: xr.Dataset) -> list[str]:
    """The columns that are called like stations, unless one column names each row's station."""
    keys = _keys(stations)
    if any(names.match(key, headers) for key in keys):
        return []
    listed = [{_plain(each) for each in stations[key].values} for key in keys]
    return max(([h for h in headers if _plain(h) in ids] for ids in listed), key=len, default=[])


def side_by_side(
    data: xr.Dataset, columns: list[str], request: Request
) -> tuple[xr.Dataset, Request]:
    """A column for each station as one variable, with the columns' names along `station`."""
    units = [data[name].attrs.get("units", "") for name in columns]
    coords = {"station": np.array(columns, object), "units": ("station", units)}
    variable = request.variable
    if isinstance(variable, Mapping):
        renamed = {names.match(old, columns): new for old, new in variable.items()}
        coords["variable"], variable = ("station", [renamed.get(n, n) for n in columns]), None
    values = np.stack([data[name].values for name in columns], axis=1)
    data = data.drop_vars(columns).assign(value=(("obs", "station"), values))
    coords = {name: each for name, each in coords.items() if name not in data.variables}
    return data.assign_coords(coords), dataclasses.replace(request, value=None, variable=variable)


def joined(data: xr.Dataset, columns: list[str], stations: xr.Dataset) -> xr.Dataset:
    """The observations with all that the table says of their stations, where they do not say it."""
    ours, theirs = _key_pair(data.drop_vars(columns), stations)
    table = pd.DataFrame({name: each.values for name, each in stations.variables.items()})
    table = table.drop_duplicates()
    table.index = pd.Index([_plain(each) for each in table[theirs]])
    table = table[table.index != ""]
    if len(twice := table[table.index.duplicated()]):
        raise ValueError(
            f"stations= has {twice[theirs].iloc[0]!r} twice, with different entries. Keep one."
        )
    del table[theirs]
    codes, distinct = pd.factorize(data[ours].values.ravel(), use_na_sentinel=False)
    rows = table.index.get_indexer([_plain(each) for each in distinct])
    if (rows < 0).any():
        absent = ", ".join(map(repr, distinct[rows < 0][:5].tolist()))
        warn(f"stations= lacks {np.sum(rows < 0)} stations, which have no position: {absent}.")
    at = rows[codes].reshape(data[ours].shape)
    for name, cells in table.items():
        taken = pd.api.extensions.take(cells.to_numpy(), at.ravel(), allow_fill=True)
        added = xr.Variable(data[ours].dims, taken.reshape(at.shape), stations[name].attrs)
        if (own := _namesake(str(name), data)) is None:
            data = data.assign({name: added})
        elif own not in columns and data[own].dtype.kind == added.dtype.kind == "f":
            data = data.assign({own: data[own].variable.fillna(added)})
    return data


def _namesake(name: str, data: xr.Dataset) -> str | None:
    letters = names.hemispheres(name)
    same = (str(n) for n in data.variables if letters and names.hemispheres(str(n)) == letters)
    return next(same, None) or names.match(name, data.variables)


def _keys(data: xr.Dataset) -> list[Hashable]:
    """The variables that could name a station: text, identifiers, and a table's first column."""
    return [
        name
        for i, (name, each) in enumerate(data.variables.items())
        if each.dtype.kind in "OUS"
        or names.is_identifier(str(name))
        or names.fold(name) in ("site", "location")
        or (i == 0 and each.dtype.kind in "fiu" and not names.is_known(str(name)))
    ]


def _key_pair(data: xr.Dataset, stations: xr.Dataset) -> tuple[Hashable, Hashable]:
    def ids(cells: Iterable[object]) -> set[str]:
        return set(map(_plain, cells)) - {""}

    listed = {key: ids(stations[key].values) for key in _keys(stations)}
    namesakes = [found for key in listed if (found := names.match(key, data.variables))]
    scores = {}
    for name in dict.fromkeys([*namesakes, *_keys(data)]):
        own = ids(pd.unique(data[name].values.ravel()))
        for key in listed:
            if shared := len(own & listed[key]):
                # A region's name matches too, but it tells fewer stations apart.
                scores[name, key] = (len(listed[key]), names.fold(name) == names.fold(key), shared)
    if not scores:
        raise ValueError(
            f"stations= has {', '.join(map(str, stations.variables))}, but none of its stations "
            "is named in a column or a header of the observations."
        )
    return max(scores, key=scores.__getitem__)


def _plain(label: object) -> str:
    """One form for `007`, `7` and 7.0, which a spreadsheet does not tell apart."""
    text = "" if pd.isna(label) else str(label).strip().casefold()
    with contextlib.suppress(ValueError):
        return str(int(text.removesuffix(".0")))
    return text


def placed_by_title(data: xr.Dataset, title: str) -> xr.Dataset:
    """A table without positions, with the one latitude and longitude that stand above it."""
    if any(names.fold(name) in names.POSITIONS - {"site", "location"} for name in data.variables):
        return data
    lines = [line for line in title.split("\n") if line.strip(" \t,;#")]
    found = {name: _angles_in(lines, name) for name in ("latitude", "longitude")}
    if all(len(each) == 1 for each in found.values()):
        rows = np.ones(data.sizes["obs"])
        return data.assign({name: ("obs", rows * each.pop()) for name, each in found.items()})
    if all(found.values()):
        warn(
            "The observations have no position: the lines above the table give several latitudes "
            "or longitudes. Give the right one with stations=, or assign it afterwards."
        )
    return data


def _angles_in(lines: list[str], name: str) -> set[float]:
    """Those after the name, as in `Lat: 52.1 N`, and those below it in a table of one row."""
    word, sides = rf"(?<![a-z]){name[:3]}(?:g|g?itude)?(?![a-z])", names.hemispheres(name)
    label = rf"{word}[_ ]*(?P<units>[(\[][^)\]]*[)\]]|deg\w*)?"
    cells = []
    for line, below in zip(lines, [*lines[1:], ""], strict=False):
        mark = max(";\t,", key=lambda each: line.count(each) * (1 if each == "," else 100))
        # Where commas part the cells, none is a decimal mark.
        number = r"\d+(?:\.\d+)?" if re.search(rf"{label}\W?,", line, re.I) else r"\d+(?:[.,]\d+)?"
        marked = rf"\s*[°º](?:\s*{number}\s*['\u2032](?:\s*{number}\s*\")?)?"
        spaced = rf"(?: +{number}){{1,2}}(?= *[{sides}]\b)"
        angle = rf"[-+\N{{MINUS SIGN}}]?{number}(?:{marked}|{spaced})?(?:{_SIDE})?"
        beside = list(re.finditer(rf"{label}[\s:=,;\"']*(?P<angle>{angle})", line, re.I))
        cells += [(each["angle"], each["units"] or "") for each in beside]
        headers, values = (
            next(csv.reader([each], delimiter=mark)) for each in (line, below or " ")
        )
        for header, value in zip(headers, values, strict=False) if not beside else ():
            named = re.fullmatch(rf"\W*{label}\W*", header, re.I)
            if named and re.fullmatch(angle.replace("\\.", "[.,]"), value.strip(), re.I):
                cells.append((value.strip(), named["units"] or ""))
    return {_degrees(cell, units, name) for cell, units in cells}


def _degrees(cell: str, units: str, name: str) -> float:
    cell = re.sub(r"(?i)deg[a-z]*|(?<=[NSEW])(orth|outh|ast|est)", "", cell)
    cell = re.sub(
        r"^(\d+) +([\d.]+)(?: +([\d.]+))?", lambda m: f"{m[1]}°{m[2]}'{m[3] or 0}\"", cell
    )
    degrees = numerals.to_degrees(
        pd.Series([cell], ["above the table"], name=name), names.hemispheres(name)
    ).iloc[0]
    backward = re.search(r"(?i)(?<![a-z/])(w|s)(est|outh)?[)\]]?$", units)
    return -abs(degrees) if backward else float(degrees)
