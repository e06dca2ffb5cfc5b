"""`predict` and `observe`: the observation operator by itself."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.domain import Derived, Grids
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.network import Network, Operator
from xletkf.analysis.nonlocal_obs import CorrelatedErrors
from xletkf.analysis.nonlocal_obs.preparing import whitener_of
from xletkf.analysis.operator.predict import call_operator, interpolate
from xletkf.analysis.plan import NEVER_APPLIED
from xletkf.analysis.problem import Problem
from xletkf.analysis.report import SenseChecks
from xletkf.analysis.table import column
from xletkf.core.errors import warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.quantities import is_category
from xletkf.core.randomness import generator
from xletkf.core.times import as_numbers, as_times, warn_of_other_times
from xletkf.core.units import is_difference
from xletkf.drivers.forecasting.states import (
    fields_of,
    find_times,
    is_forecast,
    recorded_masks,
    valid_times,
)
from xletkf.kernels import layout
from xletkf.obs import observations as build_observations
from xletkf.obs.conversion import in_units_of
from xletkf.obs.quantities import ErrorSpec
from xletkf.obs.tables import without_index

# Correlated errors are drawn from a dense matrix.
_LARGEST_CORRELATED = 5000
_UNTIMELY = "are at no time of the states"


@dataclass(frozen=True)
class Observer:
    """The arguments of `analyze` that say what an observation reads."""

    geometry: Geometries
    operator: Operator | None
    mask: Masks
    grid: Grids
    derived: Derived
    log_pressure: bool
    convert_units: bool
    footprint: xr.DataArray | None

    @property
    def is_own(self) -> bool:
        """Whether the user's operator or footprint takes the place of interpolation."""
        return self.operator is not None or self.footprint is not None

    def read(
        self, fields: Fields, has_members: bool, observations: xr.Dataset
    ) -> tuple[xr.DataArray, xr.Dataset]:
        """The predictions, always with members, and the observations in the states' units."""
        if self.convert_units:
            observations = _in_units_of(fields, observations)
        if not is_forecast(fields.dataset):
            values, reasons = self._read(fields, has_members, observations)
            _warn_unread(reasons, len(values))
            predicted = self._labelled(values.T, fields, observations, [fields.member_dim])
            return predicted, observations
        if "time" not in observations.variables:
            raise ValueError("The observations need a 'time' to be matched with forecasts.")
        dataset, valid, parts = fields.dataset, valid_times(fields.dataset), []
        unread = Counter[str]()
        for lead in range(dataset.sizes["lead"]):
            states = dataset.isel(lead=lead).drop_vars(["time", "valid_time"], errors="ignore")
            states = states.assign_coords(time=valid.isel(lead=lead)).swap_dims(init="time")
            states = states.drop_vars(["init", "lead"])
            values, reasons = self._read(
                replace(fields, dataset=states), has_members, observations, exactly=True
            )
            parts.append(values.T)
            unread |= Counter(reasons | {_UNTIMELY: 0})  # Most are for other forecasts.
        _warn_unread(unread, observations.sizes["obs"])
        predicted = self._labelled(
            np.stack(parts), fields, observations, ["lead", fields.member_dim]
        )
        return predicted, observations

    def series(self, fields: Fields, places: xr.Dataset) -> np.ndarray | None:
        """`[time, obs]` of a single state at fixed places, which are located only once.

        The times stand in for members. None where that might give another answer than `read`.
        """
        dataset, dim = fields.dataset, fields.member_dim
        timed = {name for name, each in dataset.variables.items() if "time" in each.dims}
        is_plain = not (self.is_own or self.derived or self.convert_units or self.grid is not None)
        is_fixed = isinstance(self.mask, xr.DataArray) and "time" not in self.mask.dims
        is_fixed |= self.mask is None or self.mask is False
        is_loaded = not any(dataset.variables[name].chunks for name in timed)
        if not (is_plain and is_fixed and is_loaded and timed == {"time", *fields.names}):
            return None
        states = dataset.drop_vars("time").isel({dim: 0}).rename_dims(time=dim)
        values, _ = self._read(replace(fields, dataset=states), False, places)
        return None if np.isnan(values).any() else values.T

    def _read(
        self, fields: Fields, has_members: bool, observations: xr.Dataset, exactly: bool = False
    ) -> tuple[Any, dict[str, int]]:
        """`[obs, member]`, and how many have no value for each reason."""
        timed = "time" in fields.dataset.dims
        wanted = np.ones(observations.sizes["obs"], bool)
        if timed:
            observations, wanted = _at_times_of(fields.dataset, observations, exactly)
        elif "time" in observations.variables and "time" in fields.dataset.coords:
            remedy = "Select those of its time, or give states along 'time'."
            warn_of_other_times(
                column(observations, "time"), fields.dataset["time"].values.flat[0], remedy
            )
        first = _at(fields, 0) if timed and self.is_own else fields
        network = self._network(first, has_members, observations, wanted)
        if not self.is_own:
            values = _interpolated(network, fields)
        elif timed:
            values = _operated_in_turn(network, fields, wanted)
        else:
            values = _operated(network, fields, slice(None))
        status = network.observed.status
        usable = np.isin(status, (layout.USED, layout.UNWANTED))[:, None]
        periods = network.periods[network.observed.kind][:, None]
        values = np.where(usable & np.isfinite(values), values, np.nan)
        if periods.any():
            values = np.where(periods > 0, values % np.where(periods > 0, periods, 1), values)
        on_land = status == layout.MASKED
        if isinstance(values, np.ndarray):
            on_land |= usable[:, 0] & np.isnan(values).all(axis=1)
        outside = status == layout.OUTSIDE
        findings = SenseChecks(network).warnings(network.observed, 1) if outside.any() else ()
        reasons = {
            _UNTIMELY: ~wanted,
            "have no valid position": status == layout.NO_POSITION,
            "lie outside the domain" + "".join(f" ({each})" for each in findings): outside,
            "lie on masked points or beyond the levels": on_land,
        }
        return values, {text: int(each.sum()) for text, each in reasons.items()}

    def _network(
        self, fields: Fields, has_members: bool, observations: xr.Dataset, wanted: np.ndarray
    ) -> Network:
        """An observation needs no value to be predicted, so one without gets a vague one."""
        value, variance = (_column_or_nan(observations, n) for n in ("value", "error_variance"))
        vague = ~(np.isfinite(value) & (variance > 0) & (variance < np.inf))
        attrs = observations.variables["value"].attrs if "value" in observations.variables else {}
        observations = observations.assign(
            value=("obs", np.where(wanted, np.where(vague, 0.0, value), np.nan), attrs),
            error_variance=("obs", np.where(vague, 1e200, variance)),
        )
        variables = fields.dataset.variables
        names = [n for n in fields.real_names if not is_category(n, variables[n].attrs)]
        network = Problem(
            *(fields, observations, dict.fromkeys(names[:1], NEVER_APPLIED)),
            geometry=self.geometry,
            operator=self.operator,
            mask=recorded_masks(fields, self.mask),
            grid=self.grid,
            derived=self.derived,
            log_pressure=self.log_pressure,
            footprint=self.footprint,
            lazily=True,
        ).network
        if has_members:
            return network
        # Land is guessed from where members agree, and one state agrees with itself everywhere.
        known = [
            replace(each, adjustment=each.adjustment | {"land_is_known": 1.0})
            for each in network.interpolators
        ]
        return replace(network, interpolators=known)

    def _labelled(
        self, values: Any, fields: Fields, observations: xr.Dataset, dims: list[str]
    ) -> xr.DataArray:
        ours = {dim: fields.dataset.variables[dim] for dim in dims if dim in fields.dataset.coords}
        theirs = {n: each for n, each in observations.coords.variables.items() if n not in dims}
        attrs = {"long_name": "predicted observation"}
        if units := _value_attrs(observations, fields, self.is_own).get("units"):
            attrs["units"] = units
        return xr.DataArray(values, theirs | ours, [*dims, "obs"], "predicted", attrs)


def _column_or_nan(observations: xr.Dataset, name: str) -> np.ndarray:
    if name in observations.variables:
        return column(observations, name).astype(float)
    return np.full(observations.sizes["obs"], np.nan)


def _in_units_of(fields: Fields, observations: xr.Dataset) -> xr.Dataset:
    units = {name: fields.dataset.variables[name].attrs.get("units") for name in fields.names}
    if not {"value", "error_variance"} <= observations.variables.keys():
        return observations
    differences = [name for name in units if is_difference(fields.dataset.variables[name].attrs)]
    return in_units_of(observations, units, next(iter(units.values())), differences)


def _at(fields: Fields, row: int) -> Fields:
    return replace(fields, dataset=fields.dataset.isel(time=row))


def _at_times_of(
    states: xr.Dataset, observations: xr.Dataset, exactly: bool
) -> tuple[xr.Dataset, np.ndarray]:
    """The observations with rounding taken off their times, and which of them the states span."""
    if "time" not in observations.variables:
        raise ValueError(
            "The states lie along 'time', but the observations have none. Give them one, or "
            "select one state with .isel(time=...)."
        )
    taken, held = as_times(column(observations, "time")), as_times(states["time"].values)
    rows, between = find_times(taken, held, "the observations and the states")
    if between.any() and not exactly:
        warn(
            f"{between.sum()} observations fall between the states' times, the first at "
            f"{taken[between.argmax()]}, so the states were interpolated linearly in time."
        )
    times = np.where(between & (not exactly), taken, held[rows])
    snapped = xr.Variable("obs", times, observations.variables["time"].attrs)
    return observations.assign_coords(time=snapped), (rows >= 0) | (between & (not exactly))


def _interpolated(network: Network, fields: Fields) -> Any:
    if any(fields.dataset.variables[name].chunks for name in fields.names):
        from xletkf.analysis import lazy

        return lazy.interpolate(network, fields.dataset, alone=True)
    return interpolate(network, fields.dataset, slice(0, len(network.observed.value)), warns=True)


def _operated(network: Network, fields: Fields, rows: Any) -> Any:
    assert network.operator is not None
    ensemble, observations = fields.restore(fields.dataset), network.dataset.isel(obs=rows)
    return call_operator(network.operator, ensemble, observations, fields.member_dim)


def _operated_in_turn(network: Network, fields: Fields, wanted: np.ndarray) -> np.ndarray:
    """A user's operator sees one time at once, as it does in a run."""
    held, rows = as_numbers(as_times(fields.dataset["time"].values)), np.flatnonzero(wanted)
    order, taken = np.argsort(held), as_numbers(column(network.dataset, "time")[rows])
    place = np.interp(taken, held[order], np.arange(len(held)))
    values = np.zeros((len(wanted), fields.members))
    for index in np.unique([np.floor(place), np.ceil(place)]).astype(int):
        near = np.abs(place - index) < 1
        part = _operated(network, _at(fields, int(order[index])), rows[near])
        values[rows[near]] += (1 - np.abs(place[near, None] - index)) * np.asarray(part)
    return values


def _warn_unread(reasons: dict[str, int], count: int) -> None:
    if lost := sum(reasons.values()):
        causes = ", ".join(f"{number} {text}" for text, number in reasons.items() if number)
        warn(f"{lost} of {count} observations are predicted as NaN: {causes}.")


def as_rows(network: Any, **request: Any) -> xr.Dataset:
    """Observations, or their places and times alone, as a Dataset along `obs`."""
    given = {name: each for name, each in request.items() if each is not None}
    if isinstance(network, xr.Dataset) and "obs" in network.dims:
        if not given:
            return network
        if {"error_std", "error_variance"} & given.keys():
            network = network.drop_vars("error_variance", errors="ignore")
        if "variable" in given:
            network = network.drop_vars("variable", errors="ignore")
        attrs = {name: each.attrs for name, each in network.coords.variables.items()}
        rows = as_rows(network.to_dataframe().reset_index(drop="obs" not in attrs), **given)
        for name in attrs.keys() & rows.coords.keys():
            rows.variables[name].attrs = dict(attrs[name])
        return rows
    if isinstance(network, pd.DataFrame):
        return build_observations(without_index(network).assign(value=0.0), value="value", **given)
    if isinstance(network, xr.Dataset):
        places = network.set_coords(list(network.data_vars)).coords
        network = xr.DataArray(np.zeros(tuple(network.sizes.values())), places, list(network.sizes))
    if isinstance(network, xr.DataArray):
        return build_observations(network, **given)
    raise ValueError(
        "The places must be observations, a DataFrame, or a Dataset of coordinates, not "
        f"{type(network).__name__}."
    )


def predict(
    states: xr.DataArray | xr.Dataset,
    observations: xr.Dataset | pd.DataFrame,
    *,
    geometry: Geometries = None,
    operator: Operator | None = None,
    member_dim: str | None = None,
    mask: Masks = None,
    grid: Grids = None,
    derived: Derived = None,
    log_pressure: bool = False,
    convert_units: bool = False,
    footprint: xr.DataArray | None = None,
) -> xr.DataArray:
    """What the observations would read in these states: the observation operator alone.

    The keywords are those of `analyze`. An `operator` gets one time at once, and a single state
    as an ensemble of one member. Land is not guessed from a single state, so give it a `mask`.

    Args:
        states: One state or an ensemble, with or without a dimension `time`; a run, of which the
            kept ensembles or else the means are read; or forecasts. Between two times they are
            interpolated, with a warning. A forecast is read only at its valid time.
        observations: Or a table of places and times. They need no values.

    Returns:
        The values along `obs`, and along `member` and `lead` if the states have them. What
        cannot be predicted is NaN. Lazy states give a lazy result with the default operator.

    Examples:
        >>> ring = xr.DataArray([0.0, 1.0, 2.0, 3.0], dims="site")
        >>> predict(ring, pd.DataFrame({"site": [0.5, 3.5]})).values
        array([0.5, 1.5])
    """
    fields, has_members = fields_of(states, member_dim)
    if not (isinstance(observations, xr.Dataset) and "obs" in observations.dims):
        observations = as_rows(observations, error_variance=1e200)
    observer = Observer(
        geometry, operator, mask, grid, derived, log_pressure, convert_units, footprint
    )
    predicted, _ = observer.read(fields, has_members, observations)
    return predicted if has_members else predicted.isel({fields.member_dim: 0})


def observe(
    truth: xr.DataArray | xr.Dataset,
    network: xr.Dataset | xr.DataArray | pd.DataFrame,
    *,
    error_variance: ErrorSpec | None = None,
    error_std: ErrorSpec | None = None,
    variable: str | None = None,
    errors: CorrelatedErrors | None = None,
    seed: int = 0,
    realization: int = 0,
    geometry: Geometries = None,
    operator: Operator | None = None,
    mask: Masks = None,
    grid: Grids = None,
    derived: Derived = None,
    log_pressure: bool = False,
    convert_units: bool = False,
    footprint: xr.DataArray | None = None,
) -> xr.Dataset:
    """Synthetic observations of a truth: what `predict` gives, plus Gaussian errors.

    The errors and `variable` are given as to `observations`, and the other keywords as to
    `analyze`.

    Args:
        truth: One state, or a nature run along `time`.
        network: Observations, whose values are replaced; or places and times, as a table or as a
            Dataset of coordinates. Places without a time are observed at each time of the truth,
            one time after the other.
        errors: A `CorrelatedErrors`, if they are not independent.
        seed: Keys the errors, together with `realization`.

    Returns:
        Observations in the network's order. One that cannot be predicted is NaN.

    Examples:
        >>> truth = xr.DataArray(np.ones((3, 8)), {"time": [1, 2, 3]}, ("time", "site"))
        >>> observe(truth, pd.DataFrame({"site": [0, 4]}), error_std=0.1).time.values
        array([1, 1, 2, 2, 3, 3])
    """
    fields, has_members = fields_of(truth, None)
    if has_members or is_forecast(fields.dataset):
        dim = fields.member_dim if has_members else "lead"
        raise ValueError(f"A truth is one state at each time, but this lies along {dim!r}.")
    if errors is not None and getattr(errors, "covariance", None) is not None:
        error_variance = 1.0 if error_variance is None and error_std is None else error_variance
    rows = as_rows(network, error_variance=error_variance, error_std=error_std, variable=variable)
    if "error_variance" not in rows.variables:
        rows = as_rows(rows.to_dataframe().reset_index(drop="obs" not in rows.coords))
    named = not fields.is_array or fields.array_name is not None
    if "variable" not in rows.variables and operator is None and named and len(fields.names) == 1:
        rows = rows.assign_coords(variable=("obs", np.full(rows.sizes["obs"], fields.names[0])))
    observer = Observer(
        geometry, operator, mask, grid, derived, log_pressure, convert_units, footprint
    )
    exact = None
    if "time" not in rows.variables and "time" in fields.dataset.coords:
        exact = observer.series(fields, rows)
        rows, footprint = _at_each_time(rows, footprint, fields.dataset.variables["time"])
    if exact is None:
        predicted, rows = replace(observer, footprint=footprint).read(fields, False, rows)
        exact = predicted.values
    noise = generator(seed, realization, "observation errors").standard_normal(rows.sizes["obs"])
    variance = _column_or_nan(rows, "error_variance")
    if errors is not None:
        valued = rows.assign(value=("obs", np.where(np.isnan(variance), np.nan, 0.0)))
        whitener = whitener_of(errors, fields, valued, geometry, grid)
        noise, variance = _correlated(noise, whitener), getattr(whitener, "variance", variance)
    value = exact.ravel() + np.sqrt(variance) * noise
    attrs = _value_attrs(rows, fields, observer.is_own)
    return rows.drop_vars(["value", "error_variance"], errors="ignore").assign(
        value=("obs", value, attrs),
        error_variance=("obs", variance, rows.variables["error_variance"].attrs),
    )


def _at_each_time(rows: xr.Dataset, footprint: Any, time: xr.Variable) -> tuple[xr.Dataset, Any]:
    count, times = rows.sizes["obs"], np.atleast_1d(time.values)
    again = np.tile(np.arange(count), len(times))
    rows = rows.isel(obs=again).drop_vars("obs", errors="ignore")
    if isinstance(footprint, xr.DataArray) and footprint.sizes.get("obs") == count:
        footprint = footprint.isel(obs=again).drop_vars("obs", errors="ignore")
    return rows.assign_coords(time=("obs", np.repeat(times, count), time.attrs)), footprint


def _correlated(noise: np.ndarray, whitener: Any) -> np.ndarray:
    """The errors that the analysis would whiten into this noise."""
    order = np.argsort(whitener.sets, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(whitener.sets[order])) + 1):
        if len(rows) > _LARGEST_CORRELATED:
            raise ValueError(
                f"errors ties {len(rows)} observations together, and observe draws at most "
                f"{_LARGEST_CORRELATED} at once. Split them into blocks."
            )
        if len(rows) > 1:
            noise[rows] = np.linalg.solve(whitener.root(rows)(np.eye(len(rows))), noise[rows])
    return noise


def _value_attrs(rows: xr.Dataset, fields: Fields, operated: bool) -> dict[Any, Any]:
    """Interpolated values of one variable are in its units."""
    attrs = dict(rows.variables["value"].attrs) if "value" in rows.variables else {}
    names = column(rows, "variable") if "variable" in rows.variables else np.array([])
    if "variable" not in rows.variables and len(fields.names) == 1:
        names = np.array(fields.names)
    if not operated and len(names) and (names == names[0]).all() and names[0] in fields.names:
        units = fields.dataset.variables[names[0]].attrs.get("units")
        return ({"units": units} if units else {}) | attrs
    return attrs
