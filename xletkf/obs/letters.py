"""Columns of text as matrices of bytes, which spares a long table a Python string for each cell."""

from __future__ import annotations

import numpy as np
import pandas as pd

from xletkf.obs.names import FULL_WIDTH

_PLAIN = FULL_WIDTH | {0x202F: " ", 0x2212: "-"}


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
