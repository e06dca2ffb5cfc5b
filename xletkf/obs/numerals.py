"""Read columns of numbers as people write them, and refuse those that could mean two things."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from xletkf.obs.names import FULL_WIDTH

_MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "missing", "#n/a"}
    | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "\\n"}
)
MISSING_CELLS = frozenset(
    "".join(letters)
    for word in _MISSING_WORDS
    for letters in itertools.product(*({letter, letter.upper()} for letter in word))
)
STARTS_AS_NUMBER = re.compile(r"""\s*[-+\N{MINUS SIGN}\N{EN DASH}'(<>~]?[.,]?\d""")

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_FORMS = {
    ".": re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, ']\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[. ']\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\u202f\u2009\u2019", "--  '") | FULL_WIDTH
_UNGROUP = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([-+A-Z]?)\s*{_PART}\s*(?:[°º]\s*(?:{_PART}\s*['\u2032]\s*(?:{_PART}\s*(?:[\"\u2033]|''))?)?)?"
    r"\s*([A-Z]?)"
)


def where(cells: pd.Series, label: object) -> str:
    """Words that lead to a cell: a line of a file, or a row of a DataFrame."""
    return f"{cells.name!r} has {cells[label]!r} on {cells.index.name or 'row'} {label}"


def present(cells: pd.Series, words: Collection[str] = ()) -> pd.Series:
    """The cells that are not a word for "missing"."""
    absent = cells.isin([*MISSING_CELLS, *words])
    return cells[~absent] if absent.any() else cells


def looks_numeric(cells: pd.Series) -> bool:
    """Whether a column is meant to hold numbers, even if some cells are spoilt."""
    sample = cells.iloc[:: max(len(cells) // 200, 1)]
    return 2 * sum(bool(STARTS_AS_NUMBER.match(cell)) for cell in sample) >= len(sample)


def decimal_marks(cells: pd.Series) -> dict[str, object]:
    """Each mark that some cell can only be read with, and the first such cell's label."""
    joined = "".join(cells.to_numpy())
    joined = joined if joined.isascii() else joined.translate(FULL_WIDTH)
    possible = {mark for mark in ".," if mark in joined}
    marks: dict[str, object] = {}
    for label, cell in cells.items():
        if len(marks) == len(possible):
            break
        fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(_tidy(cell))]
        if len(fitting) == 1:
            marks.setdefault(fitting[0], label)
    return marks


def to_numbers(cells: pd.Series, own: Mapping[str, object], fallback: str | None) -> pd.Series:
    """The numbers in cells that are all present.

    Args:
        cells: The column.
        own: The decimal marks that the column proves, from `decimal_marks`.
        fallback: The mark to use if it proves none; None where that would be a guess.
    """
    if len(own) > 1:
        raise ValueError(
            f"{where(cells, own['.'])} but {cells[own[',']]!r} on {cells.index.name or 'row'} "
            f"{own[',']}. Use one decimal mark throughout."
        )
    mark = next(iter(own), fallback)
    if mark == "." and "_" not in "".join(cells.to_numpy()):
        try:
            numbers = cells.to_numpy().astype(np.float64)
        except ValueError:
            pass
        else:
            if np.isfinite(numbers).all():
                return pd.Series(numbers, cells.index)
    distinct = cells.drop_duplicates()
    parsed = {cell: _number(cell, mark, cells, label) for label, cell in distinct.items()}
    return cells.map(parsed).astype(np.float64)


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = cell.translate(_PLAIN)
    return cell.removeprefix("'").replace("D", "e").replace("d", "e")  # Fortran writes 1.5D+03.


def _number(cell: str, mark: str | None, cells: pd.Series, label: object) -> float:
    text = _tidy(cell)
    readings = {
        float(text.translate(_UNGROUP[each]))
        for each in mark or ".,"
        if _FORMS[each].fullmatch(text)
    }
    if len(readings) > 1:
        raise ValueError(
            f"{where(cells, label)}, which could be {min(readings, key=abs):g} or "
            f"{max(readings, key=abs):g}. Give decimal='.' or decimal=','."
        )
    if not readings or not np.isfinite(number := readings.pop()):
        style = " with a decimal comma" if mark == "," else ""
        raise ValueError(
            f"{where(cells, label)}, which is not a finite number{style}. Correct it, or, if it "
            f"means that there is no value, give missing={cell!r}."
        )
    return number


def to_degrees(cells: pd.Series, hemispheres: str) -> pd.Series:
    """Latitudes ("NS") or longitudes ("EW"), also as `12.5 W` or `12°30'W`."""
    with contextlib.suppress(ValueError):
        numbers = cells.to_numpy().astype(np.float64)
        if np.isfinite(numbers).all() and "_" not in "".join(cells.to_numpy()):
            return pd.Series(numbers, cells.index)
    distinct = cells.drop_duplicates()
    angles = {cell: _angle(cell, hemispheres) for cell in distinct}
    for label, cell in distinct.items():
        if angles[cell] is None:
            raise ValueError(
                f"{where(cells, label)}, which is not an angle. Write it like -12.5 or "
                f"12.5{hemispheres[1]}, or, if it means that there is none, give missing={cell!r}."
            )
    return cells.map(angles).astype(np.float64)


def _angle(cell: str, hemispheres: str) -> float | None:
    text = cell.translate(_PLAIN).removeprefix("'").upper()
    if re.fullmatch(rf"[-+]?(?:\d+[.,]?\d*|[.,]\d+){_EXPONENT}", text):
        return float(text.replace(",", "."))  # No angle has thousands, so any mark is decimal.
    match = _ANGLE.fullmatch(text)
    if match is None:
        return None
    before, *parts, after = match.groups()
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in parts)
    sign = before + after
    if sign not in ("", "+", "-", *hemispheres) or max(minutes, seconds) >= 60:
        return None
    return (-1 if sign in ("-", hemispheres[1]) else 1) * (degrees + minutes / 60 + seconds / 3600)
