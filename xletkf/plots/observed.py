"""The observations of a run, a fit or a report: which belong in a picture, and where."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.geometry.angles import role_of, says_radians
from xletkf.core.geometry.levels import kind_of_level
from xletkf.core.labels import match_name
from xletkf.plots import style

FAR = 3  # errors
_MOST_DOTS = 3000
_NAMES = ("station", "name", "well", "site", "id", "group")


def table(source: xr.Dataset) -> xr.Dataset:
    """All that lies along `obs`, in memory and without the prefix `obs_`.

    Where there are innovations it adds `misfit`. That is in errors for a fit, whose members should
    match the values, and else in the size that the filter expected.
    """
    if not isinstance(source, xr.Dataset):
        raise ValueError("observations must be a Dataset, as xl.observations builds it.")
    columns = {n: each for n, each in source.variables.items() if each.dims == ("obs",)}
    rows = xr.Dataset(
        {str(n).removeprefix("obs_"): each for n, each in columns.items() if n != "obs"}
    )
    rows = rows.compute().assign_attrs(measured=source.attrs.get("measured", ""))
    if "innovation" in rows and "misfit" not in rows:
        fitted = "misfit" in source
        variance = rows["error_variance"] + (0 if fitted else rows.get("predicted_std", 0) ** 2)
        name = "residual, in errors" if fitted else "innovation over its expected size"
        rows["misfit"] = ("obs", (rows["innovation"] / variance**0.5).values, {"long_name": name})
    return rows


def with_misfits(source: xr.Dataset) -> xr.Dataset:
    """The table, or an error that says how to get one."""
    rows = table(source)
    if "misfit" not in rows:
        raise ValueError(
            'This needs a fit, a report of xl.analyze, or a run made with keep="observations".'
        )
    return rows


def of_last_cycle(run: xr.Dataset) -> xr.Dataset:
    """Those since the analysis before the last: with `times=`, they lie between the two."""
    rows = table(run)
    if "time" not in rows or "time" not in run.coords:
        return rows
    times, cycles = rows["time"].values, run["time"].values.ravel()
    chosen = times <= cycles[-1]
    if cycles.size > 1:
        chosen &= times > cycles[-2]
    if "observation_count" in run and "used" in rows:  # Cycles may have been selected away.
        count = int(run["observation_count"].values.ravel()[-1])
        used = np.sort(times[chosen & rows["used"].values])
        if used.size > count:
            chosen &= times > used[-count - 1]
            if cycles.size == 1:
                chosen &= times >= (used[-count] if count else cycles[-1])
    return rows.isel(obs=chosen)


def of_variable(rows: xr.Dataset, variable: str, run: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Those of a variable. If the run never observed it, the others, and what they measure."""
    if "variable" not in rows:
        return rows, ""
    names = rows["variable"].values.astype(str)
    ever = run["obs_variable"].values.astype(str) if "obs_variable" in run.variables else names
    if variable in ever:
        return rows.isel(obs=names == variable), ""
    return rows, ", ".join(np.unique(names)[:3])


def column_for(rows: xr.Dataset, coordinate: xr.DataArray) -> str | None:
    """The column that measures the same as a coordinate."""
    names, name = [str(each) for each in rows], coordinate.name
    for judge in (role_of, kind_of_level):
        if kind := judge(name, coordinate.variable):
            alike = (key for key in names if judge(key, rows[key].variable) == kind)
            if found := match_name(name, names) or next(alike, None):
                return str(found)
    return None if (found := match_name(name, names)) is None else str(found)


def near_level(rows: xr.Dataset, levels: xr.DataArray, index: int) -> xr.Dataset:
    """Those that are nearer to one level than to any other, if they say so in the same units."""
    key = column_for(rows, levels)
    if key is None:
        return rows
    own, units = rows[key].values, {each.attrs.get("units") for each in (rows[key], levels)}
    if len(units - {None}) > 1:
        return rows
    if own.dtype.kind in "iuf" and levels.dtype.kind in "iuf":
        nearest = np.abs(own[:, None] - levels.values.astype(float)).argmin(axis=1)
        chosen = (nearest == index) | np.isnan(own)
    else:
        chosen = own == levels.values[index]
    return rows.isel(obs=chosen).drop_vars(key)


def placed(rows: xr.Dataset, coordinate: xr.DataArray) -> np.ndarray | None:
    """Each one's position along an axis. A longitude goes to the turn that is nearest the map."""
    key = column_for(rows, coordinate)
    if key is None or not {rows[key].dtype.kind, coordinate.dtype.kind} <= set("iuf"):
        return None
    values, role = rows[key].values.astype(float), role_of(coordinate.name, coordinate.variable)
    turn = 2 * np.pi if says_radians(coordinate.variable) else 360
    if role and not says_radians(rows[key].variable):
        values = values * (turn / 360)
    if role != "longitude":
        return values
    start = float(coordinate.min() + coordinate.max()) / 2 - turn / 2
    return values - turn * np.floor((values - start) / turn)


def kinds(rows: xr.Dataset) -> np.ndarray:
    """What became of each, as a key of `style.OBSERVATIONS`."""
    found = np.full(rows.sizes.get("obs", 0), "observed", object)
    if "misfit" in rows:
        found[np.abs(rows["misfit"].values) > FAR] = "far off"
    if "used" in rows:
        found[~rows["used"].values.astype(bool)] = "left out"
    if "status" in rows:
        for status in ("withheld", "conflict"):
            found[rows["status"].values == status] = status
    return found


def names(rows: xr.Dataset, by: str | None = None) -> np.ndarray:
    """Each one's station: a column that names it, or else its position."""
    if by is not None and by.removeprefix("obs_") not in rows:
        raise ValueError(f"The observations have no column {by!r}. {suggest(by, list(rows))}")
    known = (match_name(name, list(rows)) for name in _NAMES[:-1])
    key = by.removeprefix("obs_") if by else next(filter(None, known), None)
    keys = [key] if key else [*position_columns(rows)] or [n for n in _NAMES[-1:] if n in rows]
    if by is None and "variable" in rows and np.unique(rows["variable"].values).size > 1:
        keys.append("variable")
    parts = [
        [
            f"{n} = {value:g}" if rows[n].dtype.kind in "iuf" else str(value)
            for value in rows[n].values
        ]
        for n in keys
    ]
    return np.array(
        [", ".join(each) for each in zip(*parts, strict=True)] or [""] * rows.sizes["obs"]
    )


def position_columns(rows: xr.Dataset) -> list[Hashable]:
    """The none, one or two columns that place the observations, the one that runs across first."""
    roles = {role_of(name, each.variable): name for name, each in rows.items()}
    if {"longitude", "latitude"} <= set(roles):
        return [roles["longitude"], roles["latitude"]]
    found = (match_name(name, list(rows)) for name in ("x", "y", "site", "z", "depth"))
    return [name for name in found if name is not None and rows[name].dtype.kind in "iuf"][:2]


def markers(
    rows: xr.Dataset, points: np.ndarray, axes: list[Any], kind: Any = hv.Points, note: str = ""
) -> list[Any]:
    """One layer of dots for each fate. `points` is `[obs, 2]`, and `note` joins the legend."""
    fates, layers = kinds(rows), list[Any]()
    shown = np.isfinite(points).all(axis=1)
    if "value" in rows and "status" in rows:
        shown &= np.isfinite(rows["value"].values)
    for fate, (label, *_) in style.OBSERVATIONS.items():
        own = np.unique(points[shown & (fates == fate)], axis=0)
        if len(own):
            step = -(-len(own) // _MOST_DOTS)
            notes = [note] * bool(note and not layers) + [f"1 in {step}"] * (step > 1)
            label = style.plainer(f"{label} ({'; '.join(notes)})" if notes else label)
            dims = (axes,) if kind is hv.Points else axes
            layers.append(style.observations(kind(own[::step], *dims, label=label), fate))
    return layers


def on_map(
    rows: xr.Dataset, data: xr.DataArray, x: Hashable, y: Hashable, axes: list[Any]
) -> list[Any]:
    """The layers of dots for a map. The legend says what they are, if not the map's own."""
    places = [placed(rows, data[name]) for name in (x, y)]
    if places[0] is None or places[1] is None:
        return []
    sliced = [each for each in data.coords.values() if each.ndim == 0 and each.name != "time"]
    levels = {column_for(rows, each) for each in sliced} | {
        name for name, each in rows.items() if kind_of_level(name, each.variable)
    }
    levels -= {None, *(column_for(rows, data[name]) for name in (x, y))}
    deep = any(np.unique(rows[name].values).size > 1 for name in levels)
    note = ", ".join(filter(None, [rows.attrs.get("measured"), "all levels" * deep]))
    return markers(rows, np.transpose(np.array(places)), axes, note=note)
