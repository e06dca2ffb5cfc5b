"""ICARTT and NASA Ames tables of one independent variable, whose format index is 1001."""

from __future__ import annotations

import datetime
import io
import re

import numpy as np
import pandas as pd

from xletkf.core.units import convertible
from xletkf.obs import names

_FIRST_LINE = re.compile(r"\s*(\d+)[,;\s]+([1-4]\d[01]\d)\b(?:[,;\s]+V\S*)?[,; \t]*\n")
_INDEXES = ("1001", "1010", "1020", "2010", "2110", "2160", "2310", "3010", "4010")
_CELL = re.compile(r"[^,;\s]+")
_LIMITS = re.compile(r"^\W*[LU]LOD_FLAG\s*:(.*)", re.M)  # for values beyond the limits of detection
_CLOCKS = re.compile(r"(time_)?(start|stop|end|mid)(_?(time|utc))?|utc_(start|stop|end|mid)")
_PLACE = re.compile(r"LOCATION|Station l(at|ong)itude")
_POSITIONS = re.compile(r"(?:gg|g_|gps_|ins_|fms_)?(lat|lon)(?:g|g?itude)?(?:_deg|_gps)?")


def recognises(text: str) -> bool:
    """Whether the first line gives the header's length and a format index."""
    return bool((found := _FIRST_LINE.match(text)) and found[2] in _INDEXES)


def translate(text: str) -> tuple[pd.DataFrame, str]:
    """The table, scaled and with units in its headers; and what the header says of its place."""
    length, index = _FIRST_LINE.match(text).groups()  # type: ignore[union-attr]
    if index != "1001":
        raise ValueError(f"This ICARTT or NASA Ames file has the format index {index}, not 1001.")
    *header, body = text.lstrip().split("\n", int(length))
    try:
        day = datetime.date(*map(int, _CELL.findall(header[6])[:3]))
        count = int(_CELL.findall(header[9])[0])
        scales, codes = (np.array(_CELL.findall(header[at]), float) for at in (10, 11))
        described = [header[8], *header[12 : 12 + count]]
        if not (len(header) == int(length) and len(scales) == len(codes) == len(described) - 1):
            raise ValueError
    except (ValueError, IndexError, TypeError):
        raise ValueError(
            "This ICARTT header is damaged or cut short. Copy the file again."
        ) from None
    numbers = _numbers(body, count + 1, int(length) + 1)
    limits = re.findall(r"-\d{3,}\.?\d*", " ".join(_LIMITS.findall("\n".join(header))))
    values = numbers.iloc[:, 1:]
    numbers.iloc[:, 1:] = (
        values.mask((values == codes) | values.isin([*map(float, limits)])) * scales
    )

    parts = [[cell.strip() for cell in re.split("[,;]", line)] + [""] for line in described]
    listed = _CELL.findall(header[-1])
    labels = listed if len(listed) == count + 1 else [each[0] for each in parts]
    step = "days" if re.search(r"\bdays\b", header[8], re.I) else "seconds"
    since = f"{step} since {day} 00:00 UTC"
    table = {f"time [{since}]": numbers[0]}
    for at, (label, (_, units, *_)) in enumerate(zip(labels, parts, strict=True)):
        if not at or _CLOCKS.fullmatch(names.fold(label)):
            units = since
        elif (position := _POSITIONS.fullmatch(names.fold(label))) and not convertible(units, "m"):
            taken = any(
                names.hemispheres(each) == names.hemispheres(position[1]) for each in labels
            )
            label = label if taken else position[1]
        if names.fold(label) != "time":
            table[f"{label} [{units}]" if units and units != "N/A" else label] = numbers[at]
    return pd.DataFrame(table), "\n".join(line for line in header if _PLACE.match(line))


def _numbers(body: str, width: int, first: int) -> pd.DataFrame:
    blanks = body.replace(",", " ").replace(";", " ")
    lines = {
        n: len(line.split()) for n, line in enumerate(blanks.split("\n"), first) if line.strip()
    }
    if wrong := [number for number, cells in lines.items() if cells != width]:
        raise ValueError(
            f"Line {wrong[0]} has {lines[wrong[0]]} numbers, but the header announces {width}."
        )
    rows = np.loadtxt(io.StringIO(blanks), ndmin=2) if lines else np.empty((0, width))
    return pd.DataFrame(rows, pd.Index(lines, name="row"))
