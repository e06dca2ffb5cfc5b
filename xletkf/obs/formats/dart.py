"""DART's observation sequences, as text."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest, warn
from xletkf.obs import names
from xletkf.obs.quantities import Request

_MISSING = -888888
_WORST_USABLE = 3  # Of incoming flags by DART's default, and of its own flags by their meaning.
_DEEPEST_M = 11_000
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+(?P<kinds>\d+)\s+"
    r"(?P<types>(?:\d+ +\w+\s+)*)"
    r"num_copies: *(?P<copies>\d+)\s+num_qc: *(?P<flags>\d+)\s+num_obs: *(?P<count>\d+)\s+"
    r"max_num_obs: *\d+ *\n(?P<labels>(?:.*\n)*?) *first: *-?\d+\s+last: *-?\d+\s*"
)
_AXES = {
    "loc1d": ("location",),
    "loc2d": ("x", "y"),
    "loc3dxyz": ("x", "y", "z"),
    "loc2s": ("longitude", "latitude"),
    "loc3d": ("longitude", "latitude", "vertical", "vertical_kind"),
}
_VERTICALS = {
    -2: ("undefined", {}),
    -1: ("surface", {"units": "m"}),
    1: ("level", {"counted_from": 1}),
    2: ("pressure", {"units": "Pa"}),
    3: ("height", {"units": "m"}),
    4: ("scale_height", {}),
    5: ("depth", {"units": "m", "positive": "down"}),  # Ours: see _BELOW.
}
# The "height" of these types is a depth. POP's and CLM's are positive; ROMS's and Noah's negative.
_BELOW = re.compile(
    r"(ARGO|FLOAT|[XMD]BT|[TX]?CTD|STD|BOTTLE|MOORING|DRIFTER|GLIDER|APB|ADCP|FERRYBOX|OCEAN|BATS"
    r"|HFRADAR)_.*|.*(SALINITY|CURRENT_COMPONENT|_SS[THS]|SEA_SURFACE_.*|SOIL_.*)|LAYER_(ICE|LIQ.*)"
)


def recognises(text: str) -> bool:
    """Whether the text begins as a sequence does."""
    return re.match(r"\s*obs_sequence\s", text) is not None


def translate(text: str, request: Request) -> tuple[xr.Dataset, Request]:
    """The types that `request` asks for, and the request in terms of the translation."""
    head, *records = re.split(r"\n *OBS +[\d*]+ *(?=\n)", text)
    header = _HEADER.fullmatch(head)
    if header is None or len(header["types"].split()) != 2 * int(header["kinds"]):
        raise _damaged("its header")
    labels = [" ".join(line.split()) for line in header["labels"].splitlines()]
    copies = int(header["copies"])
    if len(labels) != copies + int(header["flags"]):
        raise _damaged("the names of its copies")
    if len(records) != int(header["count"]):
        raise _damaged(f"its length: it announces {header['count']} and has {len(records)} records")
    system = re.search(r"obdef\s+(\w+)", records[0]) if records else None
    axes = _AXES.get(system[1].lower() if system else "loc1d")
    if axes is None:
        raise ValueError(f"This DART sequence has none of the locations {', '.join(_AXES)}.")

    observed = _observed_copy(labels[:copies], request)
    # The members of an earlier run are most of the file, and nothing to do with the observations.
    kept = [observed, *(i for i, n in enumerate(labels) if i != observed and " member" not in n)]
    rows = [_record(each, i, len(labels), kept, len(axes)) for i, each in enumerate(records, 1)]
    table = np.array(rows).reshape(len(rows), len(kept) + len(axes) + 4)
    table[table == _MISSING] = np.nan
    *_, codes, seconds, days, variance = table.T
    types = _types(codes, header["types"])
    carried = {
        names.fold(labels[i]) or f"copy_{i + 1}": xr.Variable(
            "obs", cells, {"worst_usable": _WORST_USABLE} if i >= copies else {}
        )
        for i, cells in zip(kept[1:], table.T[1:], strict=False)
    }
    flags = " ".join(name for name, each in carried.items() if each.attrs)
    if (codes < 0).any():
        carried["state_index"] = xr.Variable("obs", np.where(codes < 0, -codes, np.nan))
    if (vectors := np.strings.endswith(types, "_COMPONENT")).any():
        vectors &= np.strings.find(types, "_U_") + np.strings.find(types, "_V_") > -2
        carried["frame"] = xr.Variable("obs", np.where(vectors, "earth", ""))
    data = xr.Dataset(
        {
            "value": ("obs", table[:, 0], {"ancillary_variables": flags}),
            "error_variance": ("obs", variance),
        },
        carried | {"variable": ("obs", types), "time": _time(seconds, days, "latitude" in axes)},
        {"format": "DART obs_seq", "observed": ["value"]},
    )
    data = data.assign_coords(
        _positions(dict(zip(axes, table.T[len(kept) :], strict=False)), types)
    )
    data, request = _chosen(data, request, labels[observed])
    if "scale_height" in data.coords and data["scale_height"].notnull().any():
        warn(
            "Some observations lie at a scale height, whose formula depends on DART's settings. "
            "Give them a pressure, or use rename={'scale_height': ...} to name the model's own."
        )
    return data, request


def _damaged(part: str) -> ValueError:
    return ValueError(f"This DART sequence is damaged or cut short in {part}. Copy it again.")


def _observed_copy(copies: list[str], request: Request) -> int:
    if isinstance(request.value, str) and (named := names.match(request.value, copies)):
        return copies.index(named)
    found = [i for i, name in enumerate(copies) if re.search(r"\bobs", name, re.I)]
    if len(found) == 1 or (len(copies) == 1 and copies[0].lower() != "truth"):
        return found[0] if found else 0
    if not copies:
        raise ValueError("This DART sequence has no values: it only says where to observe.")
    raise ValueError(
        f"Which copy of this DART sequence is observed? Give value= one of {copies[:10]}."
    )


def _record(text: str, number: int, width: int, kept: list[int], axes: int) -> list[float]:
    """The copies, the position, the type, the seconds and days, and the error variance."""
    before, _, definition = text.partition("obdef")
    place, _, after = definition.partition("kind")
    cells, position = before.replace(",", " ").split(), place.replace(",", " ").split()[1:]
    # Between the type and the time, a forward operator may keep anything.
    lines = after.strip().split("\n")
    moment = lines[-2].replace(",", " ").split() if len(lines) > 2 else []
    if (len(cells), len(position), len(moment)) == (width + 3, axes, 2):
        words = [*(cells[i] for i in kept), *position, lines[0], *moment, lines[-1]]
        try:
            numbers = [float(word) for word in " ".join(words).upper().replace("D", "E").split()]
            if len(numbers) == len(words) and int(moment[0]) >= 0 <= int(moment[1]) < 3_000_000:
                return numbers
        except ValueError:
            pass
    raise _damaged(f"observation {number}")


def _types(codes: np.ndarray, definitions: str) -> np.ndarray:
    defined = {int(code): name for code, name in re.findall(r"(\d+) +(\w+)", definitions)}
    distinct, index = np.unique(codes, return_inverse=True)
    if unknown := [code for code in distinct.tolist() if not (code < 0 or code in defined)]:
        raise _damaged(f"its table of types, which lacks {unknown[0]:g}")
    return np.array([defined.get(code, "IDENTITY") for code in distinct.tolist()], str)[index]


def _time(seconds: np.ndarray, days: np.ndarray, on_earth: bool) -> xr.Variable:
    if not on_earth and (days < 100_000).all():  # Small models have no calendar.
        return xr.Variable("obs", days + seconds / 86400, {"units": "days"})
    elapsed = (days * 86400 + seconds).astype("timedelta64[s]")
    return xr.Variable("obs", np.datetime64("1601-01-01") + elapsed)


def _positions(axes: dict[str, np.ndarray], types: np.ndarray) -> dict[str, xr.Variable]:
    vertical, codes = axes.pop("vertical", None), axes.pop("vertical_kind", None)
    found = {name: xr.Variable("obs", cells) for name, cells in axes.items()}
    for name, units in (("latitude", "degrees_north"), ("longitude", "degrees_east")):
        if name in axes:
            degrees = np.degrees(axes[name])
            pole = (name == "latitude") & (np.abs(np.abs(degrees) - 90) < 1e-4)
            found[name] = xr.Variable("obs", np.where(pole, degrees.clip(-90, 90), degrees))
            found[name].attrs["units"] = units
    if vertical is None or codes is None:
        return found
    if not np.isin(codes, [-2, -1, 1, 2, 3, 4]).all():
        raise _damaged("a kind of vertical position")
    present = set(np.unique(types).tolist())
    below = {name for name in present if _BELOW.fullmatch(name)}
    # The ocean and the upper air both have a plain TEMPERATURE.
    plain = vertical[(types == "TEMPERATURE") & (codes == 3)]
    if present - below == {"TEMPERATURE"} and (np.abs(plain) < _DEEPEST_M).all():
        below = present
    codes = np.where(np.isin(types, list(below)) & (codes == 3), 5, codes)
    vertical = np.where(codes == 5, np.abs(vertical), vertical)
    kinds = np.full(codes.size, "", "U12")
    for code, (kind, attrs) in _VERTICALS.items():
        kinds[codes == code] = kind
        if kind != "undefined" and (codes == code).any():
            name = "surface_elevation" if kind == "surface" else kind
            found[name] = xr.Variable("obs", np.where(codes == code, vertical, np.nan), attrs)
    return found | {"vertical_kind": xr.Variable("obs", kinds)}


def _chosen(data: xr.Dataset, request: Request, copy: str) -> tuple[xr.Dataset, Request]:
    """Types are chosen as the columns of a table are, by `value` or by `variable`."""
    present = np.unique(data["variable"].values).tolist()
    value, variable = request.value, request.variable
    wanted = [value] if isinstance(value, str) else list(value or [])
    wanted = [name for name in wanted if not names.match(name, [copy])]
    if isinstance(variable, Mapping):
        wanted = wanted or list(variable)
        variable = {names.match(old, present) or old: new for old, new in variable.items()}
    elif variable and not wanted and names.match(variable, present):
        wanted = [variable]
    if wanted:
        found = [each for name in wanted if (each := names.match(name, present))]
        if absent := [name for name in wanted if not names.match(name, present)]:
            message = f"This DART sequence has no {absent[0]!r}. {suggest(absent[0], present)}"
            if not found:
                raise ValueError(message)
            warn(message)
        rows = np.isin(data["variable"].values, found)
        data = data.isel(obs=rows).assign_attrs(dropped_other=int(np.count_nonzero(~rows)))
        empty = [
            name for name, _ in _VERTICALS.values() if name not in data.get("vertical_kind", ())
        ]
        data = data.drop_vars(empty, errors="ignore")
        variable = dict.fromkeys(found, variable) if isinstance(variable, str) else variable
    return data, dataclasses.replace(request, value="value", variable=variable)
