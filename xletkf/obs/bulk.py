"""Read a long table at the speed of pandas, provided that nothing in it needs a closer look.

Its columns of text stay matrices of bytes, which spares it a Python string for each cell.
"""

from __future__ import annotations

import io
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from xletkf.obs import names, numerals

_PLAIN = names.FULL_WIDTH | {0x202F: " ", 0x2212: "-"}
_SAMPLE_ROWS = 200
_BLOCK = 2**17  # characters, which stay in the processor's cache
_REMARK = re.compile(r"\n(?:[ \t]*[#%!]|(?=.?.?.?(?:--|==))[-=+|: \t]+$)", re.M)
# Before 3.1, the default can be wrong in the last bit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACTLY: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


class _Rows(io.RawIOBase):
    """The lines of a text from `start` on, as a file. A copy would take a third of the time."""

    def __init__(self, text: str, start: int) -> None:
        self.text, self.start, self.at = text, start, start
        self.has_blanks = text.find(" ", start) >= 0 or text.find("\t", start) >= 0
        self.end = len(text) - len(text[-1000:]) + len(text[-1000:].rstrip("\n"))

    def read(self, size: int = -1) -> bytes:
        start, self.at = self.at, min(self.at + _BLOCK, self.end)
        return self.text[start : self.at].encode()

    def readable(self) -> bool:
        return True

    def table(self, delimiter: str, **options: Any) -> pd.DataFrame:
        self.at = self.start
        options |= {"header": None, "skip_blank_lines": False, "skipinitialspace": True}
        return pd.read_csv(self, sep=r"\s+" if delimiter == " " else delimiter, **options)

    def quality(self, delimiter: str) -> tuple[int, int]:
        """The number of lines, and of gaps between their cells."""
        lines = gaps = 0
        for at in range(self.start, self.end, _BLOCK):
            block = np.frombuffer(self.text[at - 1 : min(at + _BLOCK, self.end)].encode(), np.uint8)
            lines += int(np.count_nonzero(block[:-1] == 10))
            if delimiter == " ":
                gaps += int(np.count_nonzero((block[:-1] <= 32) & (block[1:] > 32)))
            else:
                gaps += int(np.count_nonzero(block[1:] == ord(delimiter)))
        return lines, gaps - lines if delimiter == " " else gaps


def regular_cells(
    text: str,
    start: int,
    header: list[str],
    delimiter: str,
    decimal: str | None,
    words: Collection[str],
) -> tuple[pd.DataFrame, str | None] | None:
    """The cells, as numbers or else as bytes, and the decimal mark of the numbers.

    The rows begin at `start`, and `words` mean that a number is missing. The result is None if some
    line is not simply a row: a remark, a repeated header, too short or too long.
    """
    marks = "#%!=|" if delimiter != " " else "#%!=|-"
    if any(text.find(mark, start) >= 0 for mark in marks) and _REMARK.search(text, start - 1):
        return None
    rows = _Rows(text, start)
    lines, gaps = rows.quality(delimiter)
    try:
        sample = rows.table(delimiter, dtype=object, na_filter=False, nrows=_SAMPLE_ROWS)
        mark = decimal or _proven_mark(sample) or (None if delimiter == ";" else ".")
        plain = [i for i, name in enumerate(header) if _is_plain(name, sample[i], mark, words)]
        widths = {i: max(len(cell.encode()) for cell in sample[i]) // 8 * 8 + 8 for i in sample}
        # A cell further down may be no number, which is named later, or longer.
        for _ in range(4):
            if lines * sum(widths.values()) > 16 * len(text):
                return None
            try:
                table = _typed(rows, delimiter, plain, widths, mark, words)
                break
            except OverflowError:
                widths = {i: 4 * width for i, width in widths.items()}
            except ValueError:
                if not plain:
                    raise
                plain = []
        else:
            return None
    except (ValueError, KeyError):
        return None
    for i in set(table) - set(plain) if '"' in text else ():
        gaps -= np.strings.count(table[i], delimiter.encode()).sum()
    if gaps != lines * (len(table) - 1) or len(table[0]) != lines:
        return None
    if not _are_all_rows(table, header, plain):
        return None
    used = mark and any(mark in "".join(sample[i]) for i in plain)
    columns = [pd.Series(table[i], dtype=table[i].dtype, copy=False) for i in range(len(header))]
    return pd.concat(columns, axis=1, keys=header), mark if used else None


def _proven_mark(sample: pd.DataFrame) -> str | None:
    numeric = [cells for _, cells in sample.items() if numerals.looks_numeric(cells)]
    marks = {mark for cells in numeric for mark in numerals.decimal_marks(cells.iloc[:50])}
    return marks.pop() if len(marks) == 1 else None


def _is_plain(header: str, cells: pd.Series, mark: str | None, words: Collection[str]) -> bool:
    """Whether nothing is lost by making numbers of a column, as zeros are from 007 and 0030."""
    name = names.split_header(header)[0]
    if mark is None or names.is_identifier(name):
        return False
    number = re.compile(rf" *[-+]?(?!0\d)(\d+\{mark}?\d*|\{mark}\d+)([eE][-+]?\d+)? *")
    filled = numerals.present(cells, words)
    return len(filled) > 0 and all(map(number.fullmatch, filled))


def _typed(
    rows: _Rows,
    delimiter: str,
    plain: list[int],
    widths: dict[int, int],
    mark: str | None,
    words: Collection[str],
) -> dict[int, np.ndarray]:
    table = rows.table(
        delimiter,
        dtype={i: np.float64 if i in plain else f"S{width}" for i, width in widths.items()},
        na_values={i: [*numerals.MISSING_CELLS, *words] for i in plain},
        keep_default_na=False,
        decimal=mark or ".",
        **_EXACTLY,
    )
    columns = {}
    for i, width in widths.items():
        if i in plain:
            columns[i] = table[i].to_numpy()
            if np.isinf(columns[i]).any():
                raise ValueError("An infinite number is refused, with its line, as text.")
            continue
        cells = np.ascontiguousarray(table[i].to_numpy(), f"S{width}")
        if cells.view(np.uint8)[width - 1 :: width].any():
            raise OverflowError("A cell may have been cut off.")
        columns[i] = np.strings.strip(cells) if rows.has_blanks and _is_padded(cells) else cells
    return columns


def _is_padded(cells: np.ndarray) -> bool:
    """Asking takes a fraction of the time of trimming."""
    letters = cells.view(np.uint8)
    if (letters[:: cells.itemsize] - np.uint8(1) < 32).any():
        return True
    blocks = (letters[at : at + _BLOCK + 1] for at in range(0, len(letters), _BLOCK))
    return any(((each[:-1] - np.uint8(1) < 32) & (each[1:] == 0)).any() for each in blocks)


def _are_all_rows(table: dict[int, np.ndarray], header: list[str], plain: list[int]) -> bool:
    """No cell lies beyond the header, and no row repeats it or has only its first cell."""
    empty = np.ones(len(table[0]), bool)
    for i in sorted(table, key=lambda i: i not in plain):
        if i >= len(header) and (table[i] != b"").any():
            return False
        if i in plain:
            empty &= np.isnan(table[i])
        elif i:
            empty[empty] = table[i][empty] == b""
    if empty.any():
        return False
    return (
        bool(plain) or not np.strings.startswith(table[1], header[1].split(" [")[0].encode()).any()
    )


def is_raw(cells: pd.Series) -> bool:
    """Whether a column is still bytes of one width."""
    return cells.dtype.kind == "S"


def as_letters(cells: pd.Series, longest: int) -> np.ndarray:
    """One row of ASCII codes for each cell, filled up with zeros and cut off after `longest`."""
    if not is_raw(cells) or _matrix(cells.to_numpy()).max(initial=0) > 127:
        text = as_text(cells).to_numpy(object)
        if not "".join(text).isascii():
            text = np.array([c.translate(_PLAIN).encode("ascii", "replace") for c in text], object)
        return _matrix(text.astype(f"S{min(max(map(len, text), default=0), longest) + 1}"))
    return _matrix(cells.to_numpy())[:, : longest + 1]


def as_text(cells: pd.Series) -> pd.Series:
    """The column with a string in each cell."""
    if not is_raw(cells):
        return cells
    codes, firsts = distinct_rows(_matrix(cells.to_numpy()))
    text = np.array([each.decode() for each in cells.to_numpy()[firsts].tolist()], object)
    return pd.Series(text[codes], cells.index, object, cells.name, copy=False)


def distinct_cells(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, for a column in either form."""
    if is_raw(cells):
        return distinct_rows(_matrix(cells.to_numpy()))
    return _with_firsts(pd.factorize(cells.to_numpy())[0])


def distinct_rows(letters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row that equal rows share, and the first row with each number."""
    if letters.shape[1] % 8 or not letters.flags.c_contiguous:
        letters = np.pad(letters, ((0, 0), (0, -letters.shape[1] % 8)))
    codes = np.zeros(len(letters), np.intp)
    for word in np.ascontiguousarray(letters).view(np.uint64).T:
        if (word != word[:1]).any():
            own = pd.factorize(word, size_hint=4096)[0]
            codes = pd.factorize(codes * len(own) + own, size_hint=4096)[0] if codes.any() else own
    return _with_firsts(codes)


def _with_firsts(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    highest = np.maximum.accumulate(codes)
    return codes, np.searchsorted(highest, np.arange(codes.max(initial=-1) + 1))


def _matrix(cells: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)
