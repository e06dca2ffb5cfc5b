"""Observations as plain arrays: checked, placed, and tied to the grid points around them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.fields import Fields, check_decoded
from xletkf.analysis.plan import GEOMETRY_HINT, Plan, make_plan
from xletkf.errors import check_number, suggest, warn
from xletkf.filters import Method
from xletkf.geometry import Geometries
from xletkf.geometry.corners import Corners, along_axis
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed
from xletkf.labels import coordinate_of, match_name
from xletkf.observing.units import same_units
from xletkf.times import as_numbers, as_times, kind_of

Operator = Callable[[Any, xr.Dataset], Any]


@dataclass(frozen=True, eq=False)
class Network:
    """Observations, checked against a plan."""

    plan: Plan
    dataset: xr.Dataset
    observed: Observed
    wanted: np.ndarray  # [group, kind]
    corners: dict[Hashable, tuple[np.ndarray, Corners]]  # by variable: its rows, and their corners
    outlier_threshold: float


def check_layout(observations: xr.Dataset) -> None:
    """Refuse what is not a Dataset of observations."""
    if not isinstance(observations, xr.Dataset) or "obs" not in observations.dims:
        raise ValueError(
            "The observations must be a Dataset along 'obs'. Build one with xletkf.observations."
        )
    for name in ("value", "error_variance"):
        if name not in observations.variables:
            raise ValueError(
                f"The observations lack {name!r}. Build them with xletkf.observations."
            )


def column(observations: xr.Dataset, name: Hashable) -> np.ndarray:
    """One value for each observation."""
    variable = observations.variables[name]
    if variable.dims not in ((), ("obs",)):
        raise ValueError(f"{name!r} of the observations must lie along 'obs', not {variable.dims}.")
    return np.broadcast_to(variable.values, (observations.sizes["obs"],))


def prepare(
    fields: Fields,
    observations: xr.Dataset,
    method: Method,
    geometry: Geometries,
    operator: Operator | None,
    outlier_threshold: float | None,
) -> Network:
    """Check the settings of an analysis against each other, and take the labels off."""
    check_layout(observations)
    if outlier_threshold is not None:
        check_number("outlier_threshold", outlier_threshold, positive=True)
    if operator is not None and not callable(operator):
        raise ValueError("operator must be a function of the ensemble and the observations.")
    kind, kinds = _kinds(observations, fields, interpolated=operator is None)
    plan = make_plan(fields, method, geometry, set(kinds if operator is None else ()))
    observed = _values(observations, kind)
    coordinates = _place(observations, plan, observed)
    corners = {}
    for index, name in enumerate(kinds if operator is None else ()):
        check_decoded(name, fields.dataset.variables[name])
        _check_value_units(observations, kind == index, name, fields.dataset.variables[name])
        rows = np.flatnonzero((kind == index) & (observed.status == layout.USED))
        found = _corners(observations, plan, name, rows, [each[rows] for each in coordinates])
        total = found.weight @ np.ones(found.weight.shape[1])
        observed.status[rows[total == 0]] = layout.OUTSIDE
        observed.status[rows[np.isnan(total)]] = layout.NO_POSITION
        found.weight[np.isnan(total)] = 0.0
        _warn_of_other_levels(observations, rows, name, fields)
        observed.factor[rows] = plan.treatment(name)["factor"]
        corners[name] = rows, found
    wanted = _wanted(plan, kinds)
    observed.status[(observed.status == layout.USED) & (wanted.sum(axis=0) == 0)[kind]] = (
        layout.UNWANTED
    )
    return Network(
        plan, observations, observed, wanted, corners, float(outlier_threshold or np.inf)
    )


def _kinds(
    observations: xr.Dataset, fields: Fields, interpolated: bool
) -> tuple[np.ndarray, list[Any]]:
    """What each observation measures, as an index into a list of names."""
    kind = np.zeros(observations.sizes["obs"], np.int64)
    if "variable" not in observations.variables:
        if interpolated and len(fields.names) != 1:
            raise ValueError(
                f"The observations do not say which of {fields.names} they measure. "
                "Pass variable= when you build them."
            )
        return kind, fields.names if len(fields.names) == 1 else [""]
    labels = column(observations, "variable")
    if len(labels) and (labels == labels[0]).all():
        kinds = [str(labels[0])]
    else:
        kind, found = pd.factorize(labels.astype(str))
        kinds = [str(name) for name in found]
    for name in kinds if interpolated else ():
        if name not in fields.names:
            raise ValueError(
                f"The observations measure {name!r}, which is not a variable of the ensemble. "
                f"{suggest(name, fields.names)} Or pass operator= to predict it."
            )
    return kind.astype(np.int64), kinds


def _numbers(observations: xr.Dataset, name: Hashable) -> np.ndarray:
    try:
        return column(observations, name).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name!r} of the observations must hold numbers: {error}") from error


def _values(observations: xr.Dataset, kind: np.ndarray) -> Observed:
    value, variance = _numbers(observations, "value"), _numbers(observations, "error_variance")
    present = ~np.isnan(value)
    for bad, rule in (
        (np.isinf(value), "value must be finite, or NaN if missing"),
        (
            present & ~((variance > 0) & (variance < np.inf)),
            "error variance must be positive and finite",
        ),
    ):
        if bad.any():
            at = int(bad.argmax())
            raise ValueError(
                f"An observation's {rule}, but {bad.sum()} are not. The first is number {at}, "
                f"with value {value[at]} and error_variance {variance[at]}."
            )
    count = len(value)
    status = np.where(present, layout.USED, layout.MISSING).astype(np.int8)
    position, unknown = np.zeros((count, layout.POSITION_SIZE)), np.full(count, np.nan)
    return Observed(
        value, variance, position, kind, np.ones(count), status, unknown, unknown.copy()
    )


def _check_units(what: str, theirs: Any, ours: Any) -> None:
    if theirs and ours and theirs != ours and not same_units(str(theirs), str(ours)):
        raise ValueError(
            f"The observations give {what} in {theirs!r}, but the ensemble has it in {ours!r}. "
            "Convert one of them, and set its units."
        )


def _check_value_units(
    observations: xr.Dataset, rows: np.ndarray, name: Hashable, variable: xr.Variable
) -> None:
    declared = {observations.variables["value"].attrs.get("units")}
    if "units" in observations.variables:
        declared = {
            str(each) for each in pd.Series(column(observations, "units")[rows]).dropna().unique()
        }
    for units in declared:
        _check_units(repr(name), units, variable.attrs.get("units"))


def _position(
    observations: xr.Dataset, spellings: list[Hashable], ours: xr.Variable | None
) -> np.ndarray | None:
    """One coordinate of the observations. Rows from different grids may spell it differently."""
    merged = None
    for name in dict.fromkeys(match_name(each, observations.variables) for each in spellings):
        if name is not None:
            if ours is not None:
                theirs = observations.variables[name].attrs.get("units")
                _check_units(repr(name), theirs, ours.attrs.get("units"))
            values = _numbers(observations, name)
            merged = values if merged is None else np.where(np.isnan(merged), values, merged)
    return merged


def _lacking(observations: xr.Dataset, name: Hashable) -> ValueError:
    return ValueError(
        f"The observations have no position {name!r}; they have {list(observations.variables)}. "
        "Name their positions as the ensemble's are named."
    )


def _place(observations: xr.Dataset, plan: Plan, observed: Observed) -> list[np.ndarray]:
    """Fill in the kernels' positions, and return the geometry's own coordinates."""
    grids = [grid for grid in plan.grids.values() if grid is not None]
    coordinates = []
    for axis, ours in enumerate(grids[0].coordinates if grids else ()):
        spellings = [name for grid in grids for name in grid.geometry._spellings(axis)]
        found = _position(
            observations, [*spellings], None if grids[0].geometry._sphere_radius else ours
        )
        if found is None:
            raise _lacking(observations, spellings[0])
        coordinates.append(np.where(np.isinf(found), np.nan, found))
    for axis, values in enumerate(grids[0].geometry._embed(coordinates) if grids else ()):
        observed.position[:, axis] = values
        observed.status[np.isnan(values) & (observed.status == layout.USED)] = layout.NO_POSITION
    if plan.vertical:
        observed.position[:, layout.VERTICAL] = _height(observations, plan)
    return coordinates


def _height(observations: xr.Dataset, plan: Plan) -> np.ndarray:
    """An observation has one height, under each name that staggered grids have for it."""
    variables = plan.fields.dataset.variables
    first, *others = (_position(observations, [n], variables.get(n)) for n in plan.vertical)
    if first is None and not others:
        raise _lacking(observations, plan.vertical[0])
    if first is None or any(
        each is None or not np.array_equal(each, first, equal_nan=True) for each in others
    ):
        raise ValueError(
            f"The filters localize along {plan.vertical}, so the observations need the same "
            "height under each of these names. If they are one scale, copy it with assign_coords; "
            "if not, use one vertical coordinate for all variables."
        )
    return first


def _corners(
    observations: xr.Dataset,
    plan: Plan,
    name: Hashable,
    rows: np.ndarray,
    targets: list[np.ndarray],
) -> Corners:
    """Interpolate in the geometry, and then along each further dimension."""
    grid, sizes = plan.grids[name], plan.fields.sizes_of(name)
    found = Corners({}, np.ones((len(rows), 1)))
    if grid is not None:
        found = grid.geometry._interpolate(grid, targets)
    data = plan.fields.dataset[name]
    for dim in (dim for dim in sizes if dim not in found.index):
        along = [n for n, c in data.coords.variables.items() if c.dims == (dim,) and n != dim]
        named = [n for n in (dim, *along) if match_name(n, observations.variables) is not None]
        if sizes[dim] == 1 and (not named or str(dim).lower() == "time" or dim not in data.coords):
            found *= Corners({dim: np.zeros((len(rows), 1), np.int64)}, np.ones((len(rows), 1)))
        elif named:
            found *= _along(observations, rows, dim, named[0], coordinate_of(data, named[0]))
        elif grid is None:
            raise ValueError(
                f"The observations have no position {dim!r} on {name!r}. {GEOMETRY_HINT}"
            )
        else:
            raise _lacking(observations, dim)
    return found


def _along(
    observations: xr.Dataset, rows: np.ndarray, dim: Hashable, name: Hashable, nodes: xr.Variable
) -> Corners:
    """Interpolate along numbers or times, and look up other labels. NaN marks no position."""
    if nodes.dtype.kind in "iuf":
        positions = _position(observations, [name], nodes)
        assert positions is not None
        return along_axis(dim, nodes.values.astype(float), positions[rows])
    targets = column(observations, match_name(name, observations.variables))[rows]
    if nodes.dtype.kind in "mM" or hasattr(nodes.values[0], "calendar"):
        times = as_times(targets)
        if len(times) and kind_of(times) != kind_of(nodes.values):
            raise ValueError(
                f"{name!r} holds {kind_of(nodes.values)} in the ensemble, "
                f"but {kind_of(times)} in the observations."
            )
        known, numbers = ~pd.isnull(times), np.full(len(times), np.nan)
        numbers[known] = as_numbers(times[known])
        return along_axis(dim, as_numbers(nodes.values), numbers)
    index = pd.Index(nodes.values).get_indexer(pd.Index(targets))[:, None]
    return Corners({dim: np.maximum(index, 0)}, (index >= 0).astype(float))


def _warn_of_other_levels(
    observations: xr.Dataset, rows: np.ndarray, name: Hashable, fields: Fields
) -> None:
    """A level that was selected from the ensemble is no longer a dimension to interpolate along."""
    for level, ours in fields.dataset.coords.variables.items():
        theirs = observations.variables.get(level)
        if theirs is None or ours.ndim or "time" in str(level).lower():
            continue
        if ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
            given = column(observations, level)[rows]
            if others := np.count_nonzero(~np.isclose(given, ours.values) & ~np.isnan(given)):
                warn(
                    f"{name!r} is at {level}={ours.values}, but {others} observations that are "
                    f"compared with it are not. Select those that are, or drop their {level!r}."
                )


def _wanted(plan: Plan, kinds: list[Any]) -> np.ndarray:
    known = [*kinds, *(name for name in plan.fields.names if name not in kinds)]
    wanted = np.ones((len(plan.groups), len(kinds)), bool)
    for index, group in enumerate(plan.groups):
        for name in set(group.observed or ()) - set(known):
            raise ValueError(
                f"The filter of {group.names[0]!r} asks for observations of {name!r}, which is "
                f"neither observed nor in the ensemble. {suggest(name, known)}"
            )
        if group.observed is not None:
            wanted[index] = [name in group.observed for name in kinds]
    return wanted
