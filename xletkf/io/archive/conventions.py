"""Turn a Dataset into one that CF-1.11 and its checker allow, and back.

Whatever has to change leaves a mark on the variable itself, so the marks stay true when somebody
opens the file with plain xarray, takes a part and saves that.
"""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf._version import __version__
from xletkf.core.units import same_units

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "xletkf_format_version"
INDEX_MARK = "xletkf_index"
JSON_MARK = "xletkf_json_attributes"
TIME_MARK = "xletkf_time_type"

_LONG_NAMES = {"member": "ensemble member", "realization": "independent repeat"}
_DEGREES = {
    "lat": ("latitude", "degrees_north"),
    "latitude": ("latitude", "degrees_north"),
    "lon": ("longitude", "degrees_east"),
    "longitude": ("longitude", "degrees_east"),
}
_DEGREES |= {f"obs_{name}": each for name, each in _DEGREES.items()}
_TEMPERATURES = ("K", "degC", "degF")
_UNKNOWN_SCALE = "temperature: unknown"
# A reader that converted one of these from degC to K would otherwise add 273.15.
_DIFFERENCE = re.compile(
    r"(^|_)(spread|std|variance|rmse|crps|bias|innovation|residual|increment)(_series)?$"
)
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")
_LINKS = ("bounds", "grid_mapping")
_ELEMENTS_PER_DISK_CHUNK = 2**18


def encode(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy of `dataset` with CF's attributes and with nothing that CF forbids."""
    _check_storable(dataset)
    dataset = decode(dataset)
    boundaries = {_link(variable, "bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        # Packing and fill values inherited from an input file would round or clip new values.
        variable.encoding = {
            key: variable.encoding[key] for key in _LINKS if key in variable.encoding
        }
        if name in dataset.coords or name in boundaries:
            variable.encoding["_FillValue"] = None
        if name not in boundaries:
            _describe(str(name), variable)
        _drop_broken_links(variable, dataset)
        _mark_time_type(variable)
        variable.attrs = _encode_attributes(variable.attrs)
    dataset = _demote_indexes(dataset)
    dataset.attrs = _encode_attributes(_global_attributes(dataset.attrs))
    dataset.encoding = {}
    if "time" in dataset.dims:
        _make_time_unlimited(dataset)
    return dataset


def decode(dataset: xr.Dataset) -> xr.Dataset:
    """A shallow copy of `dataset` with the marked indexes and attributes as they once were."""
    dataset = dataset.copy()
    dataset.attrs = _decode_attributes(dataset.attrs)
    indexes = {dim: name for name, dim in stored_dimensions(dataset).items()}
    for variable in dataset.variables.values():
        variable.attrs = _decode_attributes(variable.attrs)
        variable.attrs.pop(TIME_MARK, None)
        variable.attrs.pop(INDEX_MARK, None)
    return dataset.swap_dims(indexes)


def stored_dimensions(dataset: xr.Dataset) -> dict[Hashable, Hashable]:
    """The dimension along which each marked index lies in a file, such as `cycle` for `time`."""
    return {
        name: variable.dims[0]
        for name, variable in dataset.variables.items()
        if variable.attrs.get(INDEX_MARK) and variable.ndim == 1
    }


def _check_storable(dataset: xr.Dataset) -> None:
    for name, index in dataset.indexes.items():
        if index.nlevels > 1:
            raise ValueError(
                f"NetCDF cannot hold the stacked index {name!r}. Call .reset_index({name!r}) or "
                ".unstack() first."
            )
    for name, variable in dataset.variables.items():
        if not isinstance(name, str) or not name or "/" in name:
            raise ValueError(f"NetCDF cannot hold a variable named {name!r}. Rename it first.")
        if variable.dtype.kind == "c":
            raise ValueError(f"NetCDF cannot hold the complex {name!r}. Save its two parts.")


def _link(variable: xr.Variable, key: str) -> Any:
    return variable.attrs.get(key, variable.encoding.get(key))


def _drop_broken_links(variable: xr.Variable, dataset: xr.Dataset) -> None:
    """A variable picked from a file may still name companions that were left behind."""
    for key in _LINKS:
        target = _link(variable, key)
        if isinstance(target, str) and target.isidentifier() and target not in dataset.variables:
            variable.attrs.pop(key, None)
            variable.encoding.pop(key, None)


def _calendar(variable: xr.Variable) -> str | None:
    """The calendar of a variable that holds dates."""
    if variable.dtype.kind == "M":
        return "proleptic_gregorian"
    if variable.dtype.kind == "O" and variable.size:
        return getattr(variable[(0,) * variable.ndim].values.item(), "calendar", None)
    return None


def _describe(name: str, variable: xr.Variable) -> None:
    attrs = variable.attrs
    attrs.setdefault("long_name", _LONG_NAMES.get(name, name.replace("_", " ")))
    calendar = _calendar(variable)
    if calendar:
        attrs.setdefault("standard_name", "time")
        if calendar in _REAL_CALENDARS:
            attrs.setdefault("units_metadata", "leap_seconds: none")
    elif name in _DEGREES and attrs.get("units", _DEGREES[name][1]) == _DEGREES[name][1]:
        attrs.setdefault("standard_name", _DEGREES[name][0])
        attrs.setdefault("units", _DEGREES[name][1])
    elif _involves_temperature(attrs.get("units")):
        stated = attrs.get("units_metadata", _UNKNOWN_SCALE)
        if _DIFFERENCE.search(name) and stated == _UNKNOWN_SCALE:
            attrs["units_metadata"] = "temperature: difference"
        elif "standard_name" in attrs:
            attrs["units_metadata"] = stated


def _involves_temperature(units: Any) -> bool:
    if not isinstance(units, str) or units == "1":
        return False
    is_factor = not set(re.findall(r"[^\W\d]+", units)).isdisjoint(_TEMPERATURES)
    return is_factor or any(same_units(units, each) for each in _TEMPERATURES)


def _mark_time_type(variable: xr.Variable) -> None:
    """Dates are stored as numbers, which do not tell datetime64 from cftime."""
    if variable.dtype.kind in "mM":
        variable.attrs[TIME_MARK] = str(variable.dtype)
    elif _calendar(variable):
        variable.attrs[TIME_MARK] = "cftime"


def _is_cf_coordinate(name: Hashable, dataset: xr.Dataset) -> bool:
    """CF wants numbers in strict order. Its checker also wants dates in any `time`."""
    variable, index = dataset.variables[name], dataset.indexes[name]
    if not _calendar(variable) and (name == "time" or variable.dtype.kind not in "iufm"):
        return False
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return bool(ordered and index.is_unique)


def _demote_indexes(dataset: xr.Dataset) -> xr.Dataset:
    """Keep each index that is refused as an auxiliary coordinate, on a dimension of its own."""
    for name in list(dataset.dims):
        if name in dataset.indexes and not _is_cf_coordinate(name, dataset):
            dimension = "cycle" if name == "time" else f"{name}_index"
            while dimension in dataset.dims or dimension in dataset.variables:
                dimension += "_"
            dataset = dataset.drop_indexes([name]).rename_dims({name: dimension})
            dataset.variables[name].attrs[INDEX_MARK] = "true"
    return dataset


def _make_time_unlimited(dataset: xr.Dataset) -> None:
    """A record dimension may come before `member` or `site`, and files join along it."""
    dataset.encoding["unlimited_dims"] = {"time"}
    for variable in dataset.variables.values():
        if "time" in variable.dims and variable.size and variable.dtype.kind in "biuf":
            shape = [max(sizes) for sizes in variable.chunks or [[n] for n in variable.shape]]
            for axis in range(len(shape)):
                room = _ELEMENTS_PER_DISK_CHUNK // math.prod(shape[axis + 1 :])
                shape[axis] = max(1, min(shape[axis], room))
            variable.encoding["chunksizes"] = tuple(shape)


def _global_attributes(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    lines = [attrs.get("history"), f"{now} saved by xletkf {__version__}"]
    return {
        **attrs,
        "Conventions": "CF-1.11",
        "title": attrs.get("title") or "Ensemble data assimilation with xletkf",
        "source": attrs.get("source") or f"xletkf {__version__}",
        "history": "\n".join(str(line) for line in lines if line),
        "xletkf_version": __version__,
        VERSION_ATTRIBUTE: FORMAT_VERSION,
    }


def _netcdf_holds(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return True
    if isinstance(value, list | tuple):
        # A list of one would come back as a bare number.
        numbers = all(_netcdf_holds(item) and np.isscalar(item) for item in value)
        return len(value) > 1 and numbers and np.asarray(value).dtype.kind in "iuf"
    if isinstance(value, int | float | np.generic | np.ndarray):
        return np.ndim(value) <= 1 and np.asarray(value).dtype.kind in "iuf"
    return False


def _plain(value: Any) -> Any:
    """What JSON should hold for an object that it does not know."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value.tolist()
    return str(value)


def _encode_attributes(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    encoded = {
        str(key): json.dumps(value, default=_plain)
        for key, value in attrs.items()
        if not _netcdf_holds(value)
    }
    mark = {JSON_MARK: json.dumps(list(encoded))} if encoded else {}
    return {**{str(key): value for key, value in attrs.items()}, **encoded, **mark}  # type: ignore[dict-item]


def _decode_attributes(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    decoded: dict[Hashable, Any] = {
        key: value.item() if isinstance(value, np.int64 | np.float64) else value
        for key, value in attrs.items()
    }
    for key in json.loads(decoded.pop(JSON_MARK, "[]")):
        try:
            decoded[key] = json.loads(decoded[key])
        except (KeyError, TypeError, ValueError):
            continue  # Removed or rewritten since it was saved.
    return decoded
