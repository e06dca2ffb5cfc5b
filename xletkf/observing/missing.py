"""Missing-value codes: those that are stated, and those that nobody stated."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xletkf.observing import names

Codes = float | str | Sequence[float | str]
MissingSpec = Codes | Mapping[str, Codes]

_NINES = [999, 9999, 99999, 999999, 9999999, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 99999.9]
_CUSTOMARY = np.array([*_NINES, *(-each for each in _NINES), -99, -888888, -32767, -32768])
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
    if isinstance(spec, Mapping):
        spec = next((each for key, each in spec.items() if names.match(key, [column])), None)
    given = [] if spec is None else np.ravel(np.array(spec, dtype=object)).tolist()
    numbers = [code for code in map(float, _STATEMENT.findall(preamble)) if _is_customary(code)]
    for code in given:
        if re.fullmatch(r"[-+]?\d+[.,]?\d*(e[-+]?\d+)?", str(code), re.I):
            numbers.append(float(str(code).replace(",", ".")))
    return Missing(tuple(numbers), tuple(code for code in given if isinstance(code, str)))


def _is_customary(values: np.ndarray | float) -> np.ndarray:
    customary = _CUSTOMARY.astype(np.result_type(values, np.float32))
    return np.isin(values, customary) | (np.abs(values) >= _HUGE)


def refuse_unstated_codes(column: str, values: np.ndarray) -> None:
    """Refuse a customary code, such as -999, that lies far from all the column's other numbers."""
    values = values[np.isfinite(values)]
    suspect = _is_customary(values)
    if not suspect.any():
        return
    others = values[~suspect].astype(np.float64)
    for code in np.unique(values[suspect]):
        if others.size:
            # 99.9 is a humidity as often as it is a code, and -99 a wind.
            factor = 2 if abs(code) > 100 else 4
            far = abs(code) > factor * np.abs(others).max() or (code <= -99 and others.min() >= 0)
            far = far and (abs(code) < _HUGE or abs(code) > 1e6 * np.abs(others).max())
        else:
            far = code <= -999 or abs(code) >= 1e30
        if far:
            raise ValueError(
                f"{column!r} has {code} in {np.count_nonzero(values == code)} of {values.size} "
                f"places, which looks like a missing-value code. Give missing={code} if it is one, "
                "or missing='' if it is a real number."
            )
