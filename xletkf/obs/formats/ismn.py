"""The International Soil Moisture Network's .stm files: a header and values, or CEOP's rows."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.obs import times

_WHEN = r"\d{4}/\d\d/\d\d\s+\d\d:\d\d"
_NUMBER = r"[-+]?\d+(?:\.\d*)?"
# Two networks and the station; then latitude, longitude, elevation, and the two ends of the depth.
_SITE = r"\S+\s+\S+\s+(?P<station>\S+)" + "".join(
    rf"\s+(?P<{name}>{_NUMBER})" for name in ("latitude", "longitude", "elevation", "top", "bottom")
)
_VALUE = rf"\s+(?P<value>{_NUMBER}|NaN|nan)\s+(?P<flag>[A-Z][A-Z\d,]*)(?:\s.*)?"
_HEADER = re.compile(rf"\s*{_SITE}[^\n]*\n(?=\s*{_WHEN}\s)")
_SHORT_ROW = rf"^\s*(?P<time>{_WHEN}){_VALUE}$"
_LONG_ROW = rf"^\s*(?P<time>{_WHEN})\s+{_WHEN}\s+{_SITE}{_VALUE}$"
# Only the file's name says what was measured. Its units are the network's for all providers.
_VARIABLES = {
    "sm": ("soil_moisture", "m3 m-3"),
    "ts": ("soil_temperature", "degC"),
    "su": ("soil_suction", "kPa"),
    "ta": ("air_temperature", "degC"),
    "tsf": ("surface_temperature", "degC"),
    "p": ("precipitation", "mm"),
    "sd": ("snow_depth", "mm"),
    "sweq": ("snow_water_equivalent", "mm"),
}
# A flag's letter: C is beyond the plausible range, D dubious, M missing, G good and U unchecked.
_FLAGS = {
    "flag_values": "C D M G U",
    "flag_meanings": "out_of_range dubious missing good unchecked",
}


def recognises(text: str) -> bool:
    """Whether the text begins in one of the two layouts."""
    start = text[:1000].lstrip()
    return bool(_HEADER.match(start) or re.match(_LONG_ROW, start.split("\n")[0]))


def translate(text: str, file_name: str, style: times.TimeStyle) -> xr.Dataset:
    """One sensor's series. Its depth is the middle of the layer that it sees, and times are UTC."""
    header = _HEADER.match(text)
    first = text.count("\n", 0, header.end()) + 1 if header else 1
    lines = pd.Series(text[header.end() if header else 0 :].split("\n"), dtype=object)
    lines = lines.set_axis(pd.RangeIndex(first, first + len(lines), name="line"))
    table = lines[lines.str.strip() != ""].str.extract(_SHORT_ROW if header else _LONG_ROW)
    if (damaged := table["time"].isna()).any():
        raise ValueError(f"Line {damaged.idxmax()} is no whole ISMN row. Copy the file again.")
    table = table.assign(**header.groupdict()) if header else table
    code = re.search(rf"_({'|'.join(_VARIABLES)})_{_NUMBER}_{_NUMBER}_", file_name)
    name, units = _VARIABLES[code[1]] if code else ("value", "")

    def numbers(column: str) -> np.ndarray:
        return table[column].to_numpy(object).astype(float)

    coords = {
        "time": ("index", times.to_times(table["time"].astype(object), style).to_numpy()),
        "station": ("index", table["station"].to_numpy(object)),
        "latitude": ("index", numbers("latitude"), {"units": "degrees_north"}),
        "longitude": ("index", numbers("longitude"), {"units": "degrees_east"}),
    }
    depth = (numbers("top") + numbers("bottom")) / 2
    if name.startswith("soil") or (not code and (depth >= 0).all()):  # Others stand above ground.
        coords["depth"] = ("index", depth, {"units": "m", "positive": "down"})
    variables = {
        name: ("index", numbers("value"), {"units": units, "ancillary_variables": "flag"}),
        "flag": ("index", table["flag"].str[0].to_numpy(object), _FLAGS),
    }
    return xr.Dataset(variables, coords, {"format": "ISMN", "observed": [name]})
