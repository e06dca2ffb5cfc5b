"""Give each column of a table its name, its units and its type."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from xletkf.core.errors import warn
from xletkf.obs import bulk, names, numerals, times
from xletkf.obs.missing import MissingSpec, codes_for


@dataclass(frozen=True)
class Style:
    """How a table writes its cells, as far as the user or the file has said."""

    decimal: str | None = None
    missing: MissingSpec | None = None
    dates: times.TimeStyle = field(default_factory=times.TimeStyle)
    time: Sequence[str] | Literal[False] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    wanted: Sequence[str] = ()  # Further variables that an argument names.
    from_file: bool = False
    delimiter: str = ","
    preamble: str = ""
    mark: str | None = None  # The decimal mark of the columns that are numbers already.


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
            if (cells.isna() | bulk.as_text(cells).eq("")).all():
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
    if cells.index.name == "line":  # Straight from a file.
        return cells.dtype.kind != "f"
    kind = pd.api.types.infer_dtype(cells, skipna=True)
    return cells.dtype.kind in "OUT" and kind in ("string", "mixed-integer", "empty", "categorical")


def _as_text(cells: pd.Series) -> pd.Series:
    if cells.index.name == "line":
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
        self.rows = next(iter(cells.values())).index if cells else pd.Index([])
        self._filled: dict[str, pd.Series] = {}
        self._aside = {"variable", "units"}
        for name, stated in style.units.items():
            if found := names.match(name, cells):
                self.units[found] = stated

    def filled(self, name: str) -> pd.Series:
        """The cells of a column of text that are not missing."""
        if name not in self._filled:
            cells = bulk.as_text(self.text[name])
            self._filled[name] = numerals.present(cells, self.codes[name].words)
        return self._filled[name]

    def strings(self, name: str, step: int = 1) -> pd.Series:
        """The same for a column of any type."""
        if name in self.text:
            return self.filled(name)
        cells = self.cells[name].iloc[::step].dropna()
        codes, distinct = pd.factorize(cells)
        whole = cells.dtype.kind == "f" and ((distinct % 1 == 0) & (abs(distinct) < 1e18)).all()
        text = (distinct.astype(np.int64) if whole else distinct).astype(str).to_numpy(object)
        return pd.Series(text[codes], cells.index, object, name)

    def sample(self, name: str) -> pd.Series:
        """Some of the cells that are present, from all over the column, as text."""
        if name not in self.text:
            return self.strings(name, len(self.rows) // 200 + 1)
        cells = bulk.as_text(self.text[name].iloc[:: len(self.rows) // 200 + 1])
        sample = numerals.present(cells, self.codes[name].words)
        return sample if len(sample) > 20 else self.filled(name).iloc[:200]

    def set_aside(self, dates: Collection[str]) -> None:
        """Dates begin like numbers, but they are no values, and 31.01.2024 has no decimal mark."""
        self._aside |= set(dates)
        self.__dict__.pop("_marks", None)

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that are meant to hold numbers."""
        return [
            name
            for name, cells in self.cells.items()
            if name not in ("variable", "units") and self._is_numeric(name, cells)
        ]

    def _is_numeric(self, name: str, cells: pd.Series) -> bool:
        if name in self.text:
            return numerals.looks_numeric(self.sample(name))
        kind = pd.api.types.infer_dtype(cells, skipna=True)
        return kind in ("floating", "integer", "mixed-integer-float", "decimal")

    @cached_property
    def _marks(self) -> dict[str, dict[str, object]]:
        wanted = [n for n in self.numeric if names.fold(n) not in names.LABELS and n in self.text]
        return {n: numerals.decimal_marks(self.filled(n)) for n in wanted if n not in self._aside}

    def _other_marks(self, name: str) -> set[str]:
        """The decimal marks that the rest of the table proves."""
        proven = {mark for other, marks in self._marks.items() if other != name for mark in marks}
        for other in filter(names.hemispheres, self._marks):
            proven |= {mark for mark in ".," if mark in "".join(self.filled(other).iloc[:100])}
        return proven | set(self.style.mark or "")

    def _parsed(self, name: str, needed: bool) -> pd.Series:
        cells = self.filled(name)
        if hemispheres := names.hemispheres(name):
            return numerals.to_degrees(cells, hemispheres)
        joined = "".join(cells.to_numpy())
        if self.style.decimal or (joined.isascii() and not ("." in joined or "," in joined)):
            return numerals.to_numbers(cells, {}, self.style.decimal or ".")
        own = self._marks[name] if name in self._marks else numerals.decimal_marks(cells)
        others = self._other_marks(name)
        if len(own) == 1 and others and others.isdisjoint(own):
            # NOAA's ISD writes tenths and then a flag, as in +0108,1.
            cell = numerals.where(cells, next(iter(own.values())))
            doubt = f"{cell}, but other columns have the decimal mark {others.pop()!r}"
            if cells.iloc[:200].str.match(r"[-+]?0\d+,").any():
                raise ValueError(f"{doubt}. If that is a number, give decimal=','; else split it.")
            if needed and "," in own:
                warn(f"{doubt}. It was read as one number; confirm with decimal=','.")
        usual, unusual = ",." if self.style.delimiter == ";" else ".,"
        if others:
            return numerals.to_numbers(cells, own, others.pop() if len(others) == 1 else None)
        return numerals.to_numbers(cells, own, None if unusual in joined else usual)

    def numbers(self, name: str, needed: bool = True) -> np.ndarray:
        """A column that must hold numbers, with NaN where there is none."""
        if name not in self.text:
            cells = self.cells[name]
            if name not in self.numeric:
                raise ValueError(f"{name!r} must hold numbers, but it holds {cells.dtype}.")
            plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu"
            values = cells.to_numpy() if plain else cells.to_numpy(np.float64, na_value=np.nan)
            return self.codes[name].blank(values)
        return self.codes[name].blank(self._parsed(name, needed).reindex(self.rows).to_numpy())

    def _is_written_date(self, name: str) -> bool:
        return (
            name in self._aside and name in self.text and not "".join(self.sample(name)).isdigit()
        )

    def best_effort(self, name: str) -> np.ndarray:
        """Any other column: numbers if every cell is one, and else as it stands."""
        cells = bulk.as_text(self.text.get(name, self.cells[name]))
        # An identifier such as 007 or 1E5 is text, however it looks.
        label = name in self.text and names.fold(name) in names.IDENTIFIERS
        if name in self.text and names.is_identifier(name):
            label |= bool(cells.iloc[:1000].str.match(r"0\d").any())
        if name in self.numeric and not label and not self._is_written_date(name):
            try:
                return self.numbers(name, needed=False)
            except ValueError as error:
                if self.style.from_file and names.fold(name) in names.MAYBE_POSITIONS:
                    warn(f"{error} As text, the column cannot place observations.")
        if isinstance(cells.dtype, pd.DatetimeTZDtype):
            cells = cells.dt.tz_convert("UTC").dt.tz_localize(None)
        return cells.to_numpy()
