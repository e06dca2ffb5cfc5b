"""Give each column of a table its name, its units and its type."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from xletkf.observing import names, numerals, times
from xletkf.observing.missing import MissingSpec, codes_for


@dataclass(frozen=True)
class Style:
    """How a table writes its cells, as far as the user or the file has said."""

    decimal: str | None = None
    delimiter: str = ","
    preamble: str = ""
    missing: MissingSpec | None = None
    dates: times.TimeStyle = field(default_factory=times.TimeStyle)


def name_columns(
    table: pd.DataFrame, renames: Mapping[str, str]
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """The columns by their names without units, and the units by the same names."""
    headers = [str(header).strip() for header in table.columns]
    split = [names.split_header(header) for header in headers]
    repeated = Counter(name for name, _ in split)
    columns, units = {}, {}
    for i, (name, unit) in enumerate(split):
        cells = table.iloc[:, i]
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            if (cells.isna() | cells.eq("")).all():
                continue
            name = f"column_{i + 1}" if i else "index"
        elif repeated[name] > 1 and unit:
            name = f"{name} ({unit})"
        if name in columns:
            raise ValueError(f"Two columns are called {name!r}. Rename or remove one.")
        columns[name], units[name] = cells, unit
    new = {names.find(old, columns, "rename"): name for old, name in renames.items()}
    new = {old: new.get(old, "obs_" if old == "obs" else old) for old in columns}
    for role in ("variable", "units"):
        if found := names.find_role(role, new.values()):
            new = {old: role if name == found else name for old, name in new.items()}
    if len(set(new.values())) < len(new):
        raise ValueError(f"rename={dict(renames)} would give two columns one name. Rename both.")
    return (
        {new[old]: cells.rename(new[old]) for old, cells in columns.items()},
        {new[old]: unit for old, unit in units.items()},
    )


def _is_text(cells: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    return cells.dtype.kind in "OUT" and kind in ("string", "mixed-integer", "empty", "categorical")


def _as_text(cells: pd.Series) -> pd.Series:
    if cells.index.name == "line":  # Straight from a file.
        return cells
    text = ["" if pd.isna(cell) else str(cell).strip() for cell in cells]
    return pd.Series(text, cells.index, dtype=object, name=cells.name)


class Columns:
    """A table's columns, some of them still text, and their conversion."""

    def __init__(self, cells: dict[str, pd.Series], units: dict[str, str], style: Style) -> None:
        self.cells, self.units, self.style = dict(cells), dict(units), style
        for name, each in cells.items():
            if isinstance(each.dtype, pd.CategoricalDtype):
                self.cells[name] = each.astype(object).infer_objects()
        self.text = {name: _as_text(each) for name, each in self.cells.items() if _is_text(each)}
        self.codes = {name: codes_for(name, style.missing, style.preamble) for name in cells}
        self.filled = {
            name: numerals.present(each, self.codes[name].words) for name, each in self.text.items()
        }

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that are meant to hold numbers."""
        return [
            name
            for name, cells in self.cells.items()
            if name not in ("variable", "units") and self._is_numeric(name, cells)
        ]

    def _is_numeric(self, name: str, cells: pd.Series) -> bool:
        if name in self.filled:
            return numerals.looks_numeric(self.filled[name])
        kind = pd.api.types.infer_dtype(cells, skipna=True)
        return kind in ("floating", "integer", "mixed-integer-float", "decimal")

    @cached_property
    def _marks(self) -> dict[str, dict[str, object]]:
        wanted = [name for name in self.numeric if names.fold(name) not in names.LABELS]
        return {
            name: numerals.decimal_marks(self.filled[name]) for name in wanted if name in self.text
        }

    def _fallback_mark(self, cells: pd.Series) -> str | None:
        """The decimal mark of a column of cells like 1,234, from the rest of the table."""
        proven = {mark for marks in self._marks.values() for mark in marks}
        for name in self.filled.keys() & self._marks.keys():
            if names.fold(name) in names.LATITUDES | names.LONGITUDES:
                proven |= {mark for mark in ".," if mark in "".join(self.filled[name].iloc[:100])}
        if proven:
            return proven.pop() if len(proven) == 1 else None
        usual, other = ",." if self.style.delimiter == ";" else ".,"
        return None if other in "".join(cells.to_numpy()) else usual

    def numbers(self, name: str) -> np.ndarray:
        """A column that must hold numbers, with NaN where there is none."""
        if name not in self.text:
            cells = self.cells[name]
            if name not in self.numeric:
                raise ValueError(f"{name!r} must hold numbers, but it holds {cells.dtype}.")
            plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu"
            values = cells.to_numpy() if plain else cells.to_numpy(np.float64, na_value=np.nan)
            return self.codes[name].blank(values)
        cells = self.filled[name]
        if hemispheres := names.hemispheres(name):
            parsed = numerals.to_degrees(cells, hemispheres)
        elif self.style.decimal:
            parsed = numerals.to_numbers(cells, {}, self.style.decimal)
        else:
            own = self._marks[name] if name in self._marks else numerals.decimal_marks(cells)
            parsed = numerals.to_numbers(cells, own, None if own else self._fallback_mark(cells))
        return self.codes[name].blank(parsed.reindex(self.text[name].index).to_numpy())

    def best_effort(self, name: str) -> np.ndarray:
        """Any other column: numbers if every cell is one, and else as it stands."""
        cells = self.text.get(name, self.cells[name])
        # An identifier such as 007 or 1E5 is text, however it looks.
        label = name in self.text and names.fold(name) in names.IDENTIFIERS
        if name in self.numeric and not label:
            try:
                return self.numbers(name)
            except ValueError:
                pass
        if isinstance(cells.dtype, pd.DatetimeTZDtype):
            cells = cells.dt.tz_convert("UTC").dt.tz_localize(None)
        return cells.to_numpy()
