"""A program's results, matched to the observations by name and time."""

from __future__ import annotations

import contextlib
import csv
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.times import as_numbers, as_times, kind_of, shown
from xletkf.obs import names
from xletkf.obs.columns import Columns, Style, name_columns
from xletkf.obs.decoding import read_text
from xletkf.obs.delimited import TextTable, split_table
from xletkf.obs.time_columns import find_time
from xletkf.obs.times import TimeStyle

TABLE_OPTIONS = (
    *("time", "time_units", "time_format", "dayfirst", "timezone"),
    *("value", "delimiter", "decimal", "encoding"),
)
_NAME_COLUMNS = ("name", "obsnme", "station", "station_id", "well", "site", "id")
_CLOCKS = re.compile(r"t|totim|(day|hour|minute|second|year)s?")
# Times are printed with few digits, so they match within this part of a step.
_SLACK = 1e-3
_WIDE = 5000  # characters in a header, which only a program writes

Key = tuple[str, str]  # a name, and a quantity or ""


def name_column(columns: Collection[Any], first: Collection[str] = ()) -> str | None:
    """The column that says whose each observation is."""
    found = (names.match(each, columns) for each in (*first, *_NAME_COLUMNS))
    return next(filter(None, found), None)


def plain(label: object) -> str:
    """One form for `W1` and `w1`, and for `007` and 7.0, as a spreadsheet may write it."""
    text = str(label).strip().lower()
    return str(int(found[1])) if (found := re.fullmatch(r"(\d{1,30})(\.0)?", text)) else text


class Simulated(NamedTuple):
    """What the program wrote under one name."""

    path: Path
    values: np.ndarray
    times: np.ndarray | None = None
    lines: np.ndarray | None = None


@dataclass(frozen=True)
class Wanted:
    """The rows of the observations. One with a time in `since` is the change since then."""

    labels: np.ndarray
    times: np.ndarray | None
    since: np.ndarray | None
    rows: dict[Key, np.ndarray]

    @classmethod
    def of(cls, observations: xr.Dataset, by: str | None) -> Wanted:
        def cells(name: str | None) -> Any:
            known = name in observations.variables
            return (
                observations[name].broadcast_like(observations["value"]).values if known else None
            )

        by = (
            names.find(by, observations.variables, "by")
            if by
            else name_column(observations.variables)
        )
        if by is None:
            raise ValueError(
                "Results are matched to the observations by name, so these need a column such as "
                f"'name' or 'station'. Choose one with by=, from {list(observations.coords)}."
            )
        labels, times, since, kinds = map(cells, (by, "time", "since", "variable"))
        if since is not None and (times is None or kind_of(as_times(since)) != kind_of(times)):
            raise ValueError("The column 'since' must hold times like those of the column 'time'.")
        keys = pd.DataFrame({"name": labels, "kind": "" if kinds is None else kinds}).map(plain)
        return cls(labels, times, since, dict(keys.groupby(["name", "kind"]).indices))  # type: ignore[arg-type]

    @property
    def names(self) -> set[str]:
        return {name for name, _ in self.rows}

    def require(self, known: Collection[Key], files: str) -> None:
        """Refuse the names that match nothing."""
        absent = [
            r[0] for (n, k), r in self.rows.items() if not ((n, k) in known or (n, "") in known)
        ]
        if absent:
            label, more = self.labels[min(absent)], len(absent) - 1
            raise ValueError(
                f"There is no result called {str(label)!r} in {files}"
                + (f", nor for {more} more names. " if more else ". ")
                + suggest(plain(label), [*dict.fromkeys(name for name, _ in known)][:200])
            )

    def require_one_time(self, key: Key, path: Path) -> None:
        rows = self.rows[key]
        if self.times is not None and len(set(self.times[rows][pd.notna(self.times[rows])])) > 1:
            raise ValueError(
                f"{path} gives {str(self.labels[rows[0]])!r} without a time, but it is observed at "
                "several. Give each a name of its own, or name the table's column of times, as in "
                f"tables={{{path.name!r}: {{'time': ...}}}}."
            )

    def pick(self, found: Mapping[Key, Simulated], files: str, interpolate: bool) -> np.ndarray:
        """The result for each row."""
        self.require(found, files)
        values = np.empty(len(self.labels))
        for key, rows in self.rows.items():
            series, label = found.get(key) or found[key[0], ""], str(self.labels[rows[0]])
            if series.times is None:
                self.require_one_time(key, series.path)
            times = None if self.times is None else self.times[rows]
            values[rows] = _at(series, times, label, interpolate)
            if self.since is not None and len(rows := rows[pd.notna(self.since[rows])]):
                if series.times is None:
                    raise ValueError(
                        f"{series.path} has no times, which 'since' needs for {label!r}"
                    )
                before = _at(series, as_times(self.since[rows]), label, interpolate)
                # Two codes for a dry cell must not cancel.
                values[rows] = np.where(abs(before) < 1e20, values[rows] - before, before)
        return values


def _at(series: Simulated, times: np.ndarray | None, label: str, interpolate: bool) -> np.ndarray:
    path, values, own, lines = series
    if lines is None:
        return values
    if own is None or times is None or pd.isna(times).all():
        if len(values) > 1:
            lacks = "it has no column of times" if own is None else "the observation has no time"
            raise ValueError(
                f"{path} has {label!r} on lines {lines[0]} and {lines[1]}, and {lacks}"
            )
        left = right = np.zeros(1, int)
        part = np.zeros(1)
    else:
        left, right, part = _neighbours(series, times, label, interpolate)
    if len(gaps := [at for at in (*left, *right) if np.isnan(values[at])]):
        raise ValueError(f"{path}, line {lines[gaps[0]]}: there is no number for {label!r}")
    return values[left] + part * (values[right] - values[left])


def _neighbours(
    series: Simulated, times: np.ndarray, label: str, interpolate: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows before and after each time, and how far it lies between them."""
    path, values, own, lines = series
    assert own is not None
    assert lines is not None
    if kind_of(own) != kind_of(times):
        raise ValueError(
            f"The times in {path} are {kind_of(own)}, but the observations have {kind_of(times)}. "
            "Say what the table's count, as with time_units='days since 2020-01-01'"
        )
    every, asked = as_numbers(own), as_numbers(times)
    if np.isnan(every).any():
        raise ValueError(f"{path}, line {lines[np.isnan(every).argmax()]}: there is no time")
    known, order, twin = np.unique(every, return_index=True, return_inverse=True)
    steps = np.diff(known) if len(known) > 1 else np.abs(known) * _SLACK * (own.dtype.kind == "f")
    slack = _SLACK * steps.min()
    after = np.searchsorted(known, asked - slack).clip(max=len(known) - 1)
    exact = np.abs(known[after] - asked) <= slack
    inside = (asked > known[0]) & (asked < known[-1])
    if not (good := exact | (inside & interpolate)).all():
        at = int(good.argmin())
        ends = f"Its times go from {shown(own[order[0]])} to {shown(own[order[-1]])}"
        raise ValueError(
            f"{path} has no result for {label!r} at time {shown(times[at])}. "
            + ("Allow it with interpolate=True" if inside[at] else f"{ends}, on line {lines[-1]}")
        )
    before = np.where(exact, after, after - 1)
    unlike = (values != values[order][twin]) & np.isin(twin, [before, after])
    for at in np.flatnonzero(unlike & ~np.isnan(values))[:1]:
        raise ValueError(
            f"{path} gives {label!r} two values at one time, on lines {lines[order[twin[at]]]} "
            f"and {lines[at]}"
        )
    span = np.where(exact, np.inf, known[after] - known[before])
    return order[before], order[after], (asked - known[before]) / span


def read_columns(path: Path, options: Mapping[str, Any] | None = None) -> Columns:
    """A table as people save it, by the observations' reader."""
    get = (options or {}).get
    try:
        content = read_text(path, get("encoding"))
        split = _split_wide if content.find("\n") > _WIDE else split_table
        text = split(content, get("delimiter"), get("decimal"))
        if text.cells.empty:
            raise ValueError("The table has no rows.")
        style = Style(get("decimal"), delimiter=text.delimiter, mark=text.mark)
        return Columns(*name_columns(text.cells, {}), style)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _split_wide(content: str, delimiter: str | None, decimal: str | None) -> TextTable:
    """A table with thousands of columns, of which few need to be read as text."""
    lines = {n: line for n, line in enumerate(content.split("\n"), 1) if line.strip(" \t,;")}
    delimiter = delimiter or max(",;\t", key=lines[1].count)
    is_blank = delimiter == " " or delimiter not in lines[1]
    try:
        rows = csv.reader(lines.values(), delimiter=delimiter, skipinitialspace=True)
        header, *cells = map(str.split, lines.values()) if is_blank else rows
    except csv.Error as error:
        raise ValueError(f"The table is garbled: {error}.") from None
    index = pd.Index([*lines][1:], name="line")
    for number, row in zip(index, cells, strict=False):
        if len(row) != len(header):
            raise ValueError(f"Line {number} has {len(row)} cells, and the header {len(header)}.")
    columns: list[np.ndarray] = list(np.array(cells, object).reshape(-1, len(header)).T)
    for at, each in enumerate(columns if decimal != "," else ()):
        with contextlib.suppress(ValueError):
            columns[at] = each.astype(float)
    table = pd.DataFrame({n: pd.Series(each, index, each.dtype) for n, each in enumerate(columns)})
    return TextTable(table.set_axis(header, axis=1), delimiter, "")


def read_table(
    path: Path, wanted: Collection[str], options: Mapping[str, Any]
) -> dict[Key, Simulated]:
    """A table with a column for each name, or with a column of names."""
    table, get = read_columns(path, options), options.get
    cells, units = table.cells, table.units
    try:
        # What stands in brackets may be units, or a part of the name, as in h(1).
        whole = {n: f"{n}({units[n]})" if units[n] and "(" not in n else n for n in cells}
        keys = {n: {plain(n), plain(whole[n].replace(" (", "("))} for n in cells}
        asked = [name for name in cells if not keys[name].isdisjoint(wanted)]
        clock = get("time") or _clock([name for name in cells if name not in asked])
        table.style = replace(
            table.style,
            dates=TimeStyle(get("time_format"), get("dayfirst"), get("timezone")),
            time=[clock] if isinstance(clock, str) else clock or (),
        )
        if get("time_units") and isinstance(clock, str):
            units[names.find(clock, cells, "time")] = options["time_units"]
        time, timed = find_time(table, asked)
        table.set_aside(timed)
        times, lines = None if time is None else time.values, table.rows.to_numpy()
        rest = [name for name in cells if name not in timed]
        if asked or (column := _column_of_names(table, rest, wanted)) is None:
            # The other columns are only named, for a message that offers the nearest.
            values = {n: table.numbers(n) if n in asked else np.zeros(0) for n in rest}
            return {
                (k, ""): Simulated(path, values[n], times, lines) for n in rest for k in keys[n]
            }
        quantities = _quantities(table, [n for n in rest if n != column], get("value"))
    except ValueError as error:
        raise ValueError(f"{path}: {re.sub(r' Correct it, or.*', '', str(error))}") from None
    labels = pd.Series([plain(each) for each in cells[column]])
    return {
        (str(label), kind): Simulated(
            path, each[at], None if times is None else times[at], lines[at]
        )
        for label, at in labels.groupby(labels).indices.items()
        for kind, each in quantities.items()
    }


def _clock(known: list[str]) -> str | None:
    """The column of a model's own time. Dates are left to the observations' reader."""
    if names.match("date", known):
        return None
    found = [name for name in known if _CLOCKS.fullmatch(names.fold(name))]
    return names.find_role("time", known) or (found[0] if len(found) == 1 else None)


def _column_of_names(table: Columns, known: list[str], wanted: Collection[str]) -> str | None:
    labels = [n for n in known if n not in table.numeric or names.fold(n) in _NAME_COLUMNS]
    hits = {n: len({*map(plain, table.cells[n].unique())}.intersection(wanted)) for n in labels}
    return max(hits, key=hits.__getitem__, default=None)


def _quantities(table: Columns, known: list[str], value: str | None) -> dict[str, np.ndarray]:
    """The one column of values under "", or several under the observations' `variable`."""
    value = names.find(value, known, "value") if value else names.find_role("value", known)
    possible = [n for n in known if n in table.numeric and not names.is_known(n)]
    if value or len(possible) == 1:
        return {"": table.numbers(value or possible[0])}
    found = {}
    for name in possible:
        with contextlib.suppress(ValueError):
            found[plain(name)] = table.numbers(name)
    if not found:
        raise ValueError("No column holds the values.")
    return found
