"""Read written dates in bulk.

Cells that differ only in their digits have one shape. Each shape is matched once, and its numbers
are then cut out of all its cells together.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from xletkf.obs.bulk import as_letters, as_text, distinct_rows
from xletkf.obs.numerals import where

ZONE = r"(?:UTC|GMT)? ?[-+]\d[\d:]*|[A-Z][a-z]+/[\w/]+|z|utc|(?-i:(?![AP]M\b)[A-Z]{2,5})"
_NO_TIME = np.datetime64("NaT", "us")
_LONGEST = 80
_BLOCK = 2**14  # rows, which stay in the processor's cache
_MONTH_STARTS = np.arange("0000-01", "10000-02", dtype="datetime64[M]").astype("datetime64[D]")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<y>\d{4}|\d\d(?![\d:]))"
_GAP = r"(?:[-/.,' ]| of )"
_DATES = (
    r"(?P<a>\d{1,4})(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{1,4})(?!\d)",
    r"(?P<y>\d{4})(?P<gap> ?)(?P<m>\d\d)(?P=gap)(?P<d>\d\d)",
    rf"{_DAY}{_GAP}*{_NAME}{_GAP}*{_YEAR}",
    rf"{_NAME}{_GAP}*{_DAY}{_GAP}+{_YEAR}",
    rf"(?P<y>\d{{4}}){_GAP}*{_NAME}{_GAP}*{_DAY}(?!\d)",
)
_CLOCK = (
    r"(?P<H>\d\d?)(?:[:h]?(?P<M>\d\d)(?::?(?P<S>\d\d)(?:[.,](?P<f>\d{1,6})\d*)?)?)?"
    rf"(?: *(?P<half>[ap])\.?m\.?)?(?: *\(?(?P<zone>{ZONE})\)?(?: \([^)]*\))?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_LAYOUTS = (
    *(rf"{_WEEKDAY}{date}(?:(?:[T_:,\s]| at | - )*{_CLOCK})?" for date in _DATES),
    *(rf"{_CLOCK}[, ]+{_WEEKDAY}{date}" for date in _DATES[2:]),
    rf"{_WEEKDAY}{_NAME} +{_DAY} +{_CLOCK} +(?P<y>\d{{4}})",
)


def read_dates(cells: pd.Series, dayfirst: bool | None) -> tuple[np.ndarray, pd.Categorical]:
    """Clock times, with NaT if one cannot be read, and the zone that each states."""
    orders = {None: ("dmy", "mdy", "ymd"), True: ("dmy",), False: ("mdy",)}[dayfirst]
    readings = dict.fromkeys(orders, np.full(len(cells), _NO_TIME))  # One, until the orders differ.
    zones, zone_names = np.zeros(len(cells), np.int32), {"": 0}
    letters = as_letters(cells, _LONGEST)
    for rows in _alike(letters, but_for_digits=True):
        own = letters[rows]
        match = _layout(re.sub(r"\d", "0", _text(own[0])))
        if match is None:
            break
        found = _read_shape(own, match, orders)
        if isinstance(found, dict) and readings[orders[0]] is readings[orders[-1]]:
            readings = {order: times.copy() for order, times in readings.items()}
        for order in orders:
            readings[order][rows] = found[order] if isinstance(found, dict) else found
        if match["zone"]:
            stated = own[:, slice(*match.span("zone"))]
            codes = np.empty(len(own), np.intp)
            for same in _alike(stated):
                codes[same] = zone_names.setdefault(_text(stated[same][0]), len(zone_names))
            zones[rows] = codes
    return _only_reading(readings, cells), pd.Categorical.from_codes(zones, list(zone_names))


def are_dates(cells: pd.Series) -> bool:
    """Whether some order of day and month makes a date of every cell."""
    readings = (read_dates(cells, dayfirst)[0] for dayfirst in (True, False))
    return len(cells) > 0 and any(not np.isnat(each).any() for each in readings)


def from_parts(
    year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int, micros: np.ndarray | int = 0
) -> np.ndarray:
    """Times from whole numbers, with NaT where there is no such day."""
    months = year * 12 + month - 1
    days = _MONTH_STARTS.take(months, mode="clip") + (day - 1)
    real = (year > 0) & (year < 10_000) & (month >= 1) & (month <= 12) & (day >= 1)
    real &= days < _MONTH_STARTS.take(months + 1, mode="clip")
    return np.where(real, days + np.asarray(micros).astype("timedelta64[us]"), _NO_TIME)


def month_numbers(names: pd.Series) -> pd.Series:
    """1 for Jan or January, and so on; 0 for any other text."""
    numbers = {name: number for number, name in enumerate(_MONTHS, 1)}
    return names.str.extract(f"(?i)^{_NAME}$")["name"].str.lower().map(numbers).fillna(0)


def full_year(year: np.ndarray) -> np.ndarray:
    """Years of two digits lie in 1969 to 2068, as in POSIX."""
    return year + np.where(year >= 69, 1900, 2000)


def _text(letters: np.ndarray) -> str:
    return letters.tobytes().rstrip(b"\0").decode()


def _alike(letters: np.ndarray, but_for_digits: bool = False) -> Iterator[np.ndarray | slice]:
    """The rows that are equal, group by group, in the order of their first."""
    for start in range(0, len(letters), _BLOCK):
        block = letters[start : start + _BLOCK]
        if but_for_digits:
            block = block - (block - np.uint8(48)) * (block - np.uint8(48) < 10)
        if block.tobytes() == block[0].tobytes() * len(block):
            yield slice(start, start + _BLOCK)
            continue
        codes, _ = distinct_rows(block)
        order, ends = start + np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()
        yield from (order[begin:end] for begin, end in zip([0, *ends], ends, strict=False))


@functools.lru_cache(maxsize=1024)
def _layout(shape: str) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(each, shape, re.I) for each in _LAYOUTS)), None)


def _read_shape(
    letters: np.ndarray, match: re.Match[str], orders: tuple[str, ...]
) -> np.ndarray | dict[str, np.ndarray]:
    """The times of cells of one shape, for each order of day, month and year if it has one."""
    parts = {name: text for name, text in match.groupdict().items() if text}

    def number(name: str) -> np.ndarray:
        total = np.zeros(len(letters), np.int32)
        for place in range(*match.span(name)) if name in parts else ():
            total = total * 10 + (letters[:, place] - np.uint8(48))
        return total

    hour, minute, second = map(number, "HMS")
    real = (minute < 60) & (second < 61)
    if "half" in parts:
        real &= (hour >= 1) & (hour <= 12)
        hour = hour % 12 + 12 * (parts["half"].lower() == "p")
    micros = (hour * 3600 + minute * 60 + second).astype(np.int64) * 10**6
    micros += number("f") * 10 ** (6 - len(parts.get("f", "")))
    real &= micros <= 86400 * 10**6

    def read(y: str, m: str, d: str) -> np.ndarray:
        if len(parts[y]) not in (2, 4) or len(parts[d]) > 2 or len(parts.get(m, "")) > 2:
            return np.full(len(letters), _NO_TIME)
        year = number(y) if len(parts[y]) == 4 else full_year(number(y))
        month = _MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else number(m)
        # Eight digits are no date unless they begin like one.
        likely = (year >= 1700) & (year < 2200) if "m" in parts else True
        return np.where(real & likely, from_parts(year, month, number(d), micros), _NO_TIME)

    if "a" not in parts or len(parts["a"]) == 4:
        return read(*("abc" if "a" in parts else "ymd"))
    return {order: read(*("abc"[order.index(part)] for part in "ymd")) for order in orders}


def _only_reading(readings: dict[str, np.ndarray], cells: pd.Series) -> np.ndarray:
    """Dates such as 13/01/2024, provided that one order of day and month fits them all."""
    distinct = {id(each): each for each in readings.values()}.values()
    complete = [each for each in distinct if not np.isnat(each).any()]
    if not complete:
        return min(readings.values(), key=lambda each: np.isnat(each).sum())
    for other in complete[1:]:
        if (differ := other != complete[0]).any():
            at = int(differ.argmax())
            cell = as_text(cells.iloc[[at]])
            raise ValueError(
                f"{where(cell, cell.index[0])}, an ambiguous date: it could be "
                f"{complete[0][at].item():%d %B %Y} or {other[at].item():%d %B %Y}. Give "
                "dayfirst=True, dayfirst=False or time_format=."
            )
    return complete[0]
