"""Missing-value codes: those that are stated, and those that nobody stated."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xletkf.core.errors import warn
from xletkf.obs import names

Codes = float | str | Sequence[float | str]
MissingSpec = Codes | Mapping[str, Codes]

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 9) for part in range(4)]
_CUSTOMARY = np.array([*_NINES, *(-each for each in _NINES), -888888, -32767, -32768, 32767, 65535])
# These are as often measured.
_POSSIBLE = np.array([-9, -9.9, -9.99, 9.99, 9.999, -999.25, -6999, -7777, -7999, -8888])
_HUGE = 1e20
_STATEMENT = re.compile(
    r"(?:missing|fill|no.?data)[a-z_ ]{0,30}[:=,;\s\"']+([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", re.I
)


@dataclass(frozen=True)
class Missing:
    """The numbers and words that mean "no value" in one column."""

    numbers: tuple[float, ...] = ()
    words: tuple[str, ...] = ()

    def blank(self, values: np.ndarray) -> np.ndarray:
        """The values with NaN for each code, compared in the values' own precision."""
        if not self.numbers:
            return values
        with np.errstate(over="ignore"):
            codes = np.array(self.numbers, values.dtype if values.dtype.kind == "f" else float)
        found = np.isin(values, codes)
        return np.where(found, np.nan, values) if found.any() else values


def codes_for(column: str, spec: MissingSpec | None, preamble: str = "") -> Missing:
    """The codes of a column: the user's, and a customary one that the file's title rows state."""
    given = _given(column, spec) or []
    numbers = [code for code in map(float, _STATEMENT.findall(preamble)) if _is_customary(code)]
    for code in given:
        if re.fullmatch(r"[-+]?\d+[.,]?\d*(e[-+]?\d+)?", str(code), re.I):
            numbers.append(float(str(code).replace(",", ".")))
    return Missing(tuple(numbers), tuple(code for code in given if isinstance(code, str)))


def is_trusted(column: str, spec: MissingSpec | None) -> bool:
    """Whether the user has said that all the column's numbers are real."""
    return _given(column, spec) in ([], [""])


def _given(column: str, spec: MissingSpec | None) -> list[float | str] | None:
    if isinstance(spec, Mapping):
        spec = next((each for key, each in spec.items() if names.match(key, [column])), None)
    return None if spec is None else np.ravel(np.array(spec, dtype=object)).tolist()


def _is_customary(values: np.ndarray | float) -> np.ndarray:
    customary = _CUSTOMARY.astype(np.result_type(values, np.float32))
    return np.isin(values, customary) | (np.abs(values) >= _HUGE)


def check_codes(column: str, values: np.ndarray, preamble: str = "", strict: bool = True) -> None:
    """Name a customary code, such as -999, that lies apart from the column's other numbers.

    One that is far from them is refused, if `strict`; any other gets a warning.
    """
    finite = np.isfinite(values)
    values = values if finite.all() else values[finite]
    stated = [float(code) for code in _STATEMENT.findall(preamble)]
    codes: list[float] = []
    others = values.astype(np.float64, copy=False)
    while others.size and len(codes) < 8:  # A code is the least or the greatest.
        ends = np.array([others.min(), others.max()]).astype(values.dtype)
        possible = np.isin(ends, np.array([*_POSSIBLE, *stated], np.result_type(ends, np.float32)))
        if not (found := ends[_is_customary(ends) | possible]).size:
            break
        codes.append(found[0])
        others = others[others != found[0]]
    for code in codes:
        far, apart = _distance(float(code), others)
        if far or apart or code in stated:
            message = (
                f"{column!r} has {code} in {np.count_nonzero(values == code)} of {values.size} "
                f"places, which looks like a missing-value code. Give missing={code} if it is one, "
                "or missing='' if it is a real number."
            )
            if far and strict and _is_customary(code):
                raise ValueError(message)
            warn(message)


def _distance(code: float, others: np.ndarray) -> tuple[bool, bool]:
    """Whether a code lies far from the other numbers, and whether at least apart from them."""
    if not others.size:
        return code <= -999 or abs(code) >= 1e30, 98 < abs(code) < _HUGE
    low, high = others.min(), others.max()
    largest = max(-low, high)
    if abs(code) >= _HUGE:
        return abs(code) > 1e6 * largest, False
    # 99.9 is a humidity as often as it is a code, and -99 a wind.
    far = abs(code) > (2 if abs(code) > 100 else 4) * largest or (code <= -99 and low >= 0)
    gap = max(low - code, code - high)
    return far, others.size > 4 and gap > max(high - low, abs(code) / 2)
