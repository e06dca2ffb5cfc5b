"""From labelled arrays to axes and the numbers on them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.reducing import as_field
from xletkf.plots.style import ZERO_WIDTH, plain, plainer

_SIGNS = {"°east": "°E", "°north": "°N", "°Celsius": "°C", "°C": "°C"}


def caption(data: xr.DataArray) -> str:
    """What an array is called: its long name, or else its name."""
    name = "value" if data.name is None else str(data.name).replace("_", " ")
    return str(data.attrs.get("long_name") or name)


def named(like: xr.DataArray, name: str) -> xr.DataArray:
    """An array that only names an axis, in the units of another."""
    return xr.DataArray(name=name, attrs={"units": like.attrs.get("units", "")})


def label_text(label: Any) -> str:
    """A number, a date or a duration without the digits that say nothing."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    if isinstance(label, np.timedelta64):
        hours = label / np.timedelta64(1, "h")
        return f"{hours:g} h" if hours % 24 or not hours else f"{hours / 24:g} d"
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def by_name(runs: Any) -> dict[str, Any]:
    """One run, or several that are compared, each with the words that begin its legends."""
    if not isinstance(runs, Mapping) or isinstance(runs, xr.Dataset):
        return {"": runs}
    if not runs:
        raise ValueError("There is no run to plot: the mapping is empty.")
    return {f"{plainer(name)}: ": run for name, run in runs.items()}


def dimensions(*arrays: xr.DataArray) -> list[hv.Dimension]:
    """The axes of one element, labelled with their units.

    HoloViews takes axes with one name or label for the same, so repeats get an invisible space.
    """
    found: list[hv.Dimension] = []
    for data in arrays:
        units = str(data.attrs.get("units", ""))
        units = _SIGNS.get(re.sub(r"^deg(rees?)?_?", "°", units), units)
        name = plain(data.name or "value")
        label = plain(caption(data) if units in ("", "1") else f"{caption(data)} ({units})")
        while any({name, label} & {each.name, each.label} for each in found):
            name, label = f"{name}_", label + ZERO_WIDTH
        found.append(hv.Dimension(name, label=label))
    return found


def with_dims(data: xr.DataArray, *counts: int) -> xr.DataArray:
    """The array in memory, once it has one of the given numbers of dimensions."""
    data = as_field("What is plotted", data)
    if data.ndim > max(counts):
        data = data.squeeze([dim for dim in data.dims if data.sizes[dim] == 1])
    if data.ndim not in counts:
        raise ValueError(
            f"This plot needs an array of {' or '.join(map(str, counts))} dimensions, but "
            f"{caption(data)!r} has {list(data.dims)}. Use .sel() or .mean() to remove spare ones."
        )
    if data.size == 0:
        raise ValueError(f"{caption(data)!r} is empty, so there is nothing to plot.")
    return data.compute()


def other_dim(data: xr.DataArray, dim: Hashable) -> Hashable | None:
    """The dimension beside `dim`, if there is one."""
    if dim not in data.dims:
        raise ValueError(f"There is no dimension {dim!r} to plot. {suggest(dim, data.dims)}")
    return next((other for other in data.dims if other != dim), None)


def positions(data: xr.DataArray, name: Hashable) -> xr.DataArray:
    """A coordinate as values that both backends can place."""
    if name not in data.coords and name not in data.dims:
        known = {*data.coords, *data.dims}
        raise ValueError(f"There is no coordinate {name!r} to plot. {suggest(name, known)}")
    coordinate = data[name]
    values = coordinate.values
    if values.size and hasattr(values.flat[0], "calendar"):  # other calendars have no axis type
        start = values.min()
        return _in_days(coordinate, values - start, f"days since {start}")
    if values.dtype.kind == "m":
        short = np.abs(values).max() <= np.timedelta64(3, "D")
        return _in_days(coordinate, values * (24 if short else 1), "hours" if short else "days")
    if values.dtype.kind == "f" and np.isinf(values).any():  # such as a radius: named, not placed
        return coordinate.copy(data=np.vectorize(label_text, otypes=[str])(values))
    if values.dtype.kind in "iufM":
        return coordinate
    return coordinate.copy(data=np.vectorize(plainer, otypes=[str])(values))


def _in_days(coordinate: xr.DataArray, spans: np.ndarray, units: str) -> xr.DataArray:
    days = np.asarray(spans, dtype="timedelta64[us]") / np.timedelta64(1, "D")
    attrs = coordinate.attrs | {"units": units}
    return xr.DataArray(days, dims=coordinate.dims, name=coordinate.name, attrs=attrs)


def is_text(data: xr.DataArray, name: Hashable) -> bool:
    """Whether a coordinate holds names and not places."""
    return data[name].dtype.kind != "f" and positions(data, name).dtype.kind == "U"


def in_order(data: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    """The array with ascending labels. Names stay in the order given."""
    for dim in dims:
        index = data.indexes.get(dim)
        if index is not None and not index.is_monotonic_increasing and not is_text(data, dim):
            data = data.sortby(dim)
    return data


def finite_range(*arrays: xr.DataArray) -> tuple[float, float]:
    """The limits of the finite values, never equal to each other."""
    values = np.concatenate([array.values.ravel() for array in arrays])
    values = values[np.isfinite(values)]
    if values.size == 0:
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    margin = 0.0 if low < high else 0.5 * (abs(low) or 1.0)
    return low - margin, high + margin


def log_range(*arrays: xr.DataArray) -> tuple[float, float]:
    """The least range of a logarithmic axis. Around a constant, bokeh would find none."""
    values = np.concatenate([array.values.ravel() for array in arrays])
    values = values[np.isfinite(values) & (values > 0)]
    middle = float(np.sqrt(values.min()) * np.sqrt(values.max())) if values.size else 1.0
    return middle / 1.15, middle * 1.15


def drawable(data: xr.DataArray, log: bool = False) -> np.ndarray:
    """The values, with a gap for each that the axis cannot show."""
    values = data.values
    return np.where(np.isfinite(values) & ((values > 0) | (not log)), values, np.nan)
