"""Decide which variables of a Dataset are observed, of what, and with which error."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.core.errors import check_number, suggest
from xletkf.core.units import convertible, same_units
from xletkf.obs import names
from xletkf.obs.rows import ObservedField
from xletkf.obs.variables import error_of

ErrorSpec: TypeAlias = (
    float | str | xr.DataArray | xr.Dataset | np.ndarray | pd.Series | Mapping[str, Any]
)


class NoErrorGiven(ValueError):
    """Neither the arguments nor the data give an error."""


class SeveralValues(ValueError):
    """Any of the `candidates` could hold the values."""

    candidates: list[str]


@dataclass(frozen=True)
class Request:
    """The arguments that `observations` and `read_observations` share."""

    error_variance: ErrorSpec | None = None
    error_std: ErrorSpec | None = None
    variable: str | Mapping[str, str] | None = None
    value: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.error_variance is not None and self.error_std is not None:
            raise ValueError("Give error_variance or error_std, not both.")
        if not isinstance(self.variable, str | Mapping | None):
            raise ValueError(
                f"variable must be a name or a mapping of names, not {self.variable!r}. "
                "To observe several columns, list them in value=."
            )

    @property
    def has_error(self) -> bool:
        """Whether the arguments give one."""
        return self.error_variance is not None or self.error_std is not None

    def error(self, known: Sequence[str], declared: str | None = None) -> tuple[str, Any]:
        """The kind of error and how it is given, if at all.

        By default it is in a column named after its kind, or else in the `declared` one.
        """
        for kind in ("error_variance", "error_std"):
            if getattr(self, kind) is not None:
                return kind, getattr(self, kind)
        for kind in ("error_variance", "error_std"):
            if column := names.find_role(kind, known):
                return kind, column
        return "error_std", declared

    def error_columns(self, known: Sequence[str]) -> set[str]:
        """The columns that hold errors, whether or not they are used."""
        kind = "error_std" if self.error_variance is None else "error_variance"
        given = getattr(self, kind)
        specs = given.values() if isinstance(given, Mapping) else [given]
        named = {names.find(spec, known, kind) for spec in specs if isinstance(spec, str)}
        roles = {names.find_role(role, known) for role in ("error_variance", "error_std")}
        return named | {name for name in roles if name}

    def value_columns(self, known: Sequence[str]) -> list[str]:
        """The columns that the arguments, or the name `value`, point to. Maybe none."""
        if self.value is not None:
            wanted = self.value if isinstance(self.value, list | tuple) else [self.value]
            return list(dict.fromkeys(names.find(each, known, "value") for each in wanted))
        if column := names.find_role("value", known):
            return [column]
        if isinstance(self.variable, Mapping):
            return [names.find(each, known, "variable") for each in self.variable]
        if self.variable and (column := names.match(self.variable, known)):
            return [column]
        # What has an error is observed, even if it is called x.
        errors = self.error_variance if self.error_std is None else self.error_std
        listed = [names.match(key, known) for key in errors] if isinstance(errors, Mapping) else []
        found = [name for name in listed if name and "variable" not in known]
        return found if any(names.fold(name) in ("x", "y") for name in found) else []


def candidates(numeric: Sequence[str], errors: set[str]) -> list[str]:
    """The numeric columns whose names do not mark them as anything but values."""
    taken = names.POSITIONS | names.LABELS | set(names.ROLES["time"])
    return [name for name in numeric if name not in errors and names.fold(name) not in taken]


def only_candidate(found: Sequence[str], known: Sequence[str]) -> str:
    """The one column that can hold the values."""
    found = [name for name in found if not names.is_identifier(name)] or found
    found = [name for name in found if names.fold(name) not in names.MAYBE_POSITIONS] or found
    if len(found) == 1:
        return found[0]
    if found:
        error = SeveralValues(
            f"The value column is ambiguous: it could be {', '.join(map(repr, found[:20]))}. "
            "Name it with value=."
        )
        error.candidates = list(found)
        raise error
    raise ValueError(
        f"None of the columns {', '.join(map(repr, known[:20]))} looks like observed numbers. "
        "Name the right one with value=."
    )


def to_fields(
    data: xr.Dataset, columns: list[str], request: Request, named: bool
) -> list[ObservedField]:
    """One field for each value column; the other variables become its coordinates.

    With `named`, a column's name is that of the variable it observes, unless `request` says
    otherwise.
    """
    if isinstance(request.variable, str) and len(columns) > 1:
        raise ValueError(
            f"variable={request.variable!r} cannot stand for all of {', '.join(columns)}. Choose "
            "one with value=, or pass a mapping from these names to the ensemble's."
        )
    known = [str(name) for name in data.variables]
    specs = {column: request.error(known, error_of(data, column)) for column in columns}
    if all(spec is None for _, spec in specs.values()):
        raise NoErrorGiven(
            "The observations have no error. Give error_variance or error_std, as a number or "
            "as the name of a column."
        )
    hidden = {*columns, *request.error_columns(known)}
    if "format" in data.attrs:
        hidden |= set(map(str, data.data_vars)) - {"units"}
    labelled = data.set_coords([name for name in known if name not in hidden])
    fields = []
    for column, (kind, spec) in specs.items():
        values = _with_positions(labelled[column].drop_vars(hidden, errors="ignore"))
        if "format" in data.attrs and "frame" in values.attrs:
            values = values.assign_coords(frame=values.attrs["frame"])
        source_names = values.coords.get("variable")
        values, variable = _name_variable(values, request.variable, named or len(columns) > 1)
        errors = _errors(spec, kind, data, values, variable, source_names)
        fields.append(ObservedField(values, errors, kind, variable))
    observed = [field.variable for field in fields]
    if len(set(observed)) < len(observed) and None not in observed:  # A column for each station.
        label = "column" if names.match("station", known) else "station"
        fields = [replace(f, values=f.values.assign_coords({label: f.values.name})) for f in fields]
    return fields


def _with_positions(values: xr.DataArray) -> xr.DataArray:
    """Numbers with a coordinate on every dimension, and time as the slowest."""
    if values.dtype.kind not in "fiu":
        raise ValueError(f"{values.name!r} must hold real numbers, but it holds {values.dtype}.")
    if np.isinf(values.values).any():
        raise ValueError(f"{values.name!r} has infinite values. Set them to NaN to leave them out.")
    if values.sizes.get("member", 1) > 1:
        raise ValueError("Observations cannot have a member dimension. Select one, or average.")
    if "time" in values.dims and "time" not in values.coords:
        if values.sizes["time"] > 1:
            raise ValueError("The time dimension has no coordinate. Assign the times to it.")
        values = values.squeeze("time")
    bare = [dim for dim in values.dims if dim not in values.coords]
    values = values.assign_coords({dim: np.arange(values.sizes[dim]) for dim in bare})
    # A truth that was picked from an ensemble still carries its member's label.
    members = [
        name
        for name, coord in values.coords.items()
        if name == "member"
        or (coord.size == 1 and coord.attrs.get("standard_name") == "realization")
    ]
    stacked = [dim for dim in values.dims if isinstance(values.indexes.get(dim), pd.MultiIndex)]
    values = values.reset_index(stacked).drop_vars([*members, "obs"], errors="ignore")
    return values.transpose(*values["time"].dims, ...) if "time" in values.coords else values


def _name_variable(
    values: xr.DataArray, variable: str | Mapping[str, str] | None, named: bool
) -> tuple[xr.DataArray, str | None]:
    """The observed variable's name, or None where the rows carry their own or there is none."""
    column = str(values.name)
    if "variable" in values.coords:
        return _rename_rows(values, variable), None
    if isinstance(variable, Mapping):
        renamed = [new for old, new in variable.items() if names.match(old, [column])]
        return values, renamed[0] if renamed else column
    if variable is None and named and names.fold(column) != "value":
        return values, column
    return values, variable


def _rename_rows(values: xr.DataArray, variable: str | Mapping[str, str] | None) -> xr.DataArray:
    labels = values["variable"].variable
    codes, present = pd.factorize(labels.values.ravel(), use_na_sentinel=False)
    old = ["" if pd.isna(each) else str(each) for each in present]
    if isinstance(variable, str):
        if len(set(old) - {""}) > 1:
            raise ValueError(
                f"variable={variable!r} contradicts the variable column, which holds "
                f"{', '.join(old[:10])}. Leave it out, or pass a mapping from these names to the "
                "ensemble's."
            )
        variable = dict.fromkeys(old, variable)
    new = np.array([(variable or {}).get(each, each) for each in old], dtype=str)
    return values.assign_coords(variable=(labels.dims, new[codes].reshape(labels.shape)))


def _errors(
    spec: Any,
    kind: str,
    data: xr.Dataset,
    values: xr.DataArray,
    variable: str | None,
    source_names: xr.DataArray | None,
) -> xr.Variable:
    """The errors of `values`. A mapping may use the source's names or the ensemble's."""
    if not isinstance(spec, Mapping):
        return _one_error(spec, kind, data, values)
    if source_names is None:
        return _one_error(_entry(spec, kind, variable, values.name), kind, data, values)
    errors = xr.Variable((), np.nan)
    labels = values["variable"].variable
    sources = pd.Series(source_names.values.ravel(), dtype=object).drop_duplicates()
    for at, old in sources.items():
        new = str(labels.values.flat[at])
        error = _one_error(_entry(spec, kind, new, old), kind, data, values)
        errors = xr.where(source_names.variable == old, error, errors)
    return errors


def _entry(spec: Mapping[Any, Any], kind: str, variable: object, source: object) -> Any:
    for key in (variable, source):
        if key is not None and (found := names.match(key, spec)):
            return spec[found]
    wanted = variable or source
    raise ValueError(f"{kind} has no entry for {wanted!r}. {suggest(wanted, spec)}")


def _one_error(spec: Any, kind: str, data: xr.Dataset, values: xr.DataArray) -> xr.Variable:
    if spec is None:
        return xr.Variable((), np.nan)
    if isinstance(spec, str):
        spec = data[names.find(spec, data.variables, kind)]
    if isinstance(spec, xr.DataArray):
        _check_error_field(spec, kind, values)
        return spec.variable
    if isinstance(spec, numbers.Number) or np.ndim(spec) == 0:
        number = spec.item() if isinstance(spec, np.ndarray) else spec
        check_number(kind, number, positive=True)
        return xr.Variable((), float(number))  # type: ignore[arg-type]
    if values.ndim != 1 or np.shape(spec) != values.shape:
        raise ValueError(
            f"{kind} has shape {np.shape(spec)}, but the values have {dict(values.sizes)}. "
            "Pass a DataArray, so that its dimensions are named."
        )
    return xr.Variable(values.dims, np.asarray(spec, dtype=float))


def _check_error_field(errors: xr.DataArray, kind: str, values: xr.DataArray) -> None:
    if errors.dtype.kind not in "fiu":
        raise ValueError(f"{kind} must hold numbers, but it holds {errors.dtype}.")
    for dim in errors.dims:
        if dim not in values.dims:
            raise ValueError(f"{kind} has the dimension {dim!r}, which the values lack.")
        labelled = dim in errors.indexes and dim in values.indexes
        if errors.sizes[dim] != values.sizes[dim] or (
            labelled and not errors.indexes[dim].equals(values.indexes[dim])
        ):
            raise ValueError(
                f"{kind} and the values have different {dim!r} labels. Put both on the same points."
            )
    ours, theirs = values.attrs.get("units"), errors.attrs.get("units")
    if kind == "error_std" and ours and theirs and not same_units(ours, theirs, difference=True):
        raise ValueError(f"error_std is in {theirs!r}, but the values are in {ours!r}. Convert it.")
    # Many files give a variance the units of its values, so only a square's are checked.
    squared = f"({ours})2"
    scaled = ours and theirs and convertible(theirs, squared) and not same_units(theirs, squared)
    if kind == "error_variance" and scaled and not same_units(str(theirs), str(ours)):
        raise ValueError(
            f"error_variance is in {theirs!r}, but the values are in {ours!r}. Convert it."
        )
