"""Spreadsheets and Parquet, which pandas reads with the help of an extra."""

from __future__ import annotations

import contextlib
import csv
import datetime
import importlib.util
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from xletkf.core.errors import suggest, warn
from xletkf.obs import decoding
from xletkf.obs.variables import check_size

_SIGNATURES = {b"PK\x03\x04": "spreadsheet", b"\xd0\xcf\x11\xe0": "spreadsheet", b"PAR1": "Parquet"}


def kind_of(path: Path) -> str | None:
    """Whether the file's first bytes are those of a "spreadsheet" or of "Parquet"."""
    if not path.is_file():  # A pipe can be read only once.
        return None
    with path.open("rb") as file:
        return _SIGNATURES.get(file.read(4))


def parquet_table(path: Path) -> pd.DataFrame:
    """The table, with its types."""
    _require("a Parquet file", "parquet", "pyarrow")
    from pyarrow import parquet

    with _reading("Parquet file"):
        shape = parquet.read_metadata(path)
    check_size(shape.num_rows * shape.num_columns)
    with _reading("Parquet file"):
        table = pd.read_parquet(path)
    for name, cells in table.select_dtypes(object, exclude="string").items():
        if pd.api.types.infer_dtype(cells) in ("mixed", "bytes"):  # Lists and geometries.
            table[name] = cells.map(str)
    return table


def sheet_as_text(path: Path, sheet: str | None) -> str:
    """One sheet as CSV, so that titles, units and dates are found as in any table."""
    _check_unpacked_size(path)
    engine = _require("a spreadsheet", "excel", "python_calamine", "openpyxl")
    with _reading("spreadsheet"):
        book = pd.ExcelFile(io.BytesIO(path.read_bytes()), engine=engine.removeprefix("python_"))
    with book:
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"There is no sheet {sheet!r}. {suggest(sheet, book.sheet_names)}")
        with _reading("spreadsheet"):
            wanted = book.sheet_names if sheet is None else [sheet]
            tables = pd.read_excel(book, wanted, header=None, dtype=object, na_filter=False)
    filled = [name for name, table in tables.items() if table.size]
    filled = [name for name in filled if _has_numbers(tables[name])] or filled
    if len(filled) > 1:
        warn(f"Of the sheets {', '.join(filled)}, the first was read. Choose with sheet=.")
    text = io.StringIO()
    rows = tables[filled[0]].to_numpy() if filled else []
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def _has_numbers(table: pd.DataFrame) -> bool:
    return table.shape[1] > 1 and any(isinstance(c, int | float) for c in table.to_numpy().flat)


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):  # Days in floating point miss the second by a little.
        return str(pd.Timestamp(cell).round("ms")).removesuffix(" 00:00:00")
    return "" if pd.isna(cell) else " ".join(str(cell).split())


def _check_unpacked_size(path: Path) -> None:
    """A small file can unpack to any size, or have one cell in the last row and column."""
    size = cells = 0
    with _reading("spreadsheet"):
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(each.file_size for each in archive.infolist())
                for name in [each for each in archive.namelist() if "worksheets/" in each]:
                    with archive.open(name) as part:
                        span = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
                    if span:
                        width = sum((c - 64) * 26**i for i, c in enumerate(span[1][::-1]))
                        cells += width * int(span[2])
    decoding.check_text_size(max(size, path.stat().st_size))
    check_size(cells)


def _require(what: str, extra: str, *modules: str) -> str:
    for module in modules:
        if importlib.util.find_spec(module):
            return module
    raise ValueError(f"This is {what}. To read it, run: pip install 'xletkf[{extra}]'")


@contextlib.contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each library has errors of its own.
        reason = " ".join(str(error).split())[:120]
        raise ValueError(
            f"This is not a whole {what} ({reason}). Copy it again or, if it is an archive, "
            "unpack it."
        ) from None
