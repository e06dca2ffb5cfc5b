"""What the user says of the ensemble's world, and the answers for each variable."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.core.errors import suggest
from xletkf.core.expressions import Formula, Lookup, parse, require_inputs
from xletkf.core.geometry import Geometries, Geometry, Grid
from xletkf.core.geometry.angles import role_of
from xletkf.core.geometry.levels import Field, Levels, find_levels
from xletkf.core.geometry.masks import Land, Masks, land_of
from xletkf.core.geometry.metadata import Metadata
from xletkf.core.geometry.positions import locate, require_names
from xletkf.core.labels import declared, match_name, require_same_labels

Derived = Mapping[str, str | Callable[[Any], xr.DataArray]] | None
Grids = xr.Dataset | Sequence[xr.Dataset] | None


class Domain:
    """Finds a variable's grid, land and levels when they are first asked for."""

    def __init__(
        self,
        fields: Fields,
        observations: xr.Dataset | None = None,
        geometry: Geometries = None,
        mask: Masks = None,
        grid: Grids = None,
        derived: Derived = None,
    ) -> None:
        grids: Any = [] if grid is None else grid if isinstance(grid, list | tuple) else [grid]
        self.fields, self.metadata = fields, Metadata(fields.dataset, fields.member_dim, grids)
        self.derived = _formulas(fields, derived)
        self._said = {} if observations is None else observations.variables
        self._geometries, self._masks = (
            self._by_variable(what, given)
            for what, given in (("geometry", geometry), ("mask", mask))
        )
        for each in self._geometries.values():
            if isinstance(each, Geometry):
                require_names(self.metadata, each)
        self._like: dict[Hashable, Hashable] = {}
        self._grids: dict[Hashable, Grid | None] = {}
        self._lands: dict[Hashable, Land] = {}

    def _by_variable(self, what: str, given: Any) -> dict[Hashable, Any]:
        """The setting for all variables has the name None."""
        if not isinstance(given, Mapping):
            return {None: given}
        known = [*self.fields.names, *self.derived]
        for name in given.keys() - {None, *known}:
            raise ValueError(
                f"There is a {what} for the unknown variable {name!r}. {suggest(name, known)}"
            )
        return dict(given.items())

    def _key(self, settings: Mapping[Hashable, Any], name: Hashable) -> Hashable:
        self.variable(name)
        return next((key for key in (name, self._like.get(name)) if key in settings), None)

    def variable(self, name: Any) -> xr.Variable:
        """A variable of the ensemble, or a derived one, which is placed as its inputs are."""
        variables = self.metadata.variables
        if name in self.derived and name not in self._like:
            values = self.field(name)(self.fields.dataset)
            inputs = [key for key in self.derived[name].inputs if key in self.fields.names]
            like = next((key for key in inputs if {*variables[key].dims} == {*values.dims}), name)
            model = variables.get(like, values)
            attrs = {key: declared(model, key) for key in ("coordinates", "grid_mapping")}
            variables[name] = xr.Variable(values.dims, values.data, attrs)
            self._like[name] = like
        return variables[name]

    def field(self, name: Any) -> Field:
        """How a variable's values follow from an ensemble."""
        formula = self.derived.get(name) or Formula.stored(name)
        known = [key for key in formula.inputs if key in self.fields.names]
        variables = self.metadata.beside(known[0] if known else None)
        require_inputs(formula, variables)
        constants = {
            k: variables[k] for k in formula.inputs if k not in self.fields.dataset.variables
        }
        return Field(formula, constants, {}, dict(self.fields.dataset.sizes))

    def grid(self, name: Hashable) -> Grid | None:
        if name not in self._grids:
            geometry = self._geometries.get(self._key(self._geometries, name))
            self._grids[name] = locate(self.metadata, name, geometry, self._is_geographic(name))
        return self._grids[name]

    def _is_geographic(self, name: Hashable) -> bool:
        """Observations without a latitude may give their place along the variable's dimensions."""
        along = any(match_name(dim, self._said) for dim in self.metadata.sizes_of(name))
        return not along or any(role_of(key, each) for key, each in self._said.items())

    def land(self, name: Hashable, must_fit: bool = False) -> Land:
        if must_fit or name not in self._lands:
            key = self._key(self._masks, name)
            mask, grid = self._masks.get(key), self._grids.get(name)
            self._lands[name] = land_of(
                self.metadata, name, grid, mask, must_fit or key is not None
            )
        return self._lands[name]

    def check_mask_is_used(self, names: Sequence[Hashable]) -> None:
        """One mask for all need not fit a staggered variable, but it must fit some."""
        others = [
            name for name in names if name not in self._masks and self.metadata.sizes_of(name)
        ]
        given = self._masks.get(None) is not None
        if others and given and not any(self.land(name).stated for name in others):
            self.land(others[0], must_fit=True)

    def levels(self, name: Hashable, label: Hashable) -> Levels | None:
        grid = self.grid(name)
        return find_levels(self.metadata, name, label, self.derived, grid.sizes if grid else ())


def _formulas(fields: Fields, derived: Derived) -> dict[str, Formula]:
    if not isinstance(derived, Mapping | None):
        raise ValueError("derived must map names to expressions or functions, as {'p': 'P + PB'}.")
    formulas: dict[str, Formula] = {}
    for name, given in (derived or {}).items():
        if name in fields.dataset.variables:
            raise ValueError(f"The ensemble has {name!r} already. Give the derived one a new name.")
        if not (isinstance(given, str) or callable(given)):
            raise ValueError(f"{name!r} must be derived by an expression or a function.")
        formulas[name] = (
            parse(given, formulas) if isinstance(given, str) else _called(fields, name, given)
        )
    return formulas


def _called(fields: Fields, name: str, function: Callable[[Any], xr.DataArray]) -> Formula:
    first = fields.dataset

    def evaluate(variables: Lookup) -> xr.Variable:
        data = {key: variables[key] for key in first.data_vars}
        coords = {key: variables[key] for key in first.coords if key in variables}
        ensemble = xr.Dataset(data, coords, first.attrs)
        answer = function(fields.restore(ensemble))
        if not isinstance(answer, xr.DataArray):
            raise ValueError(f"The function for {name!r} must return a DataArray.")
        require_same_labels(ensemble, answer, f"the ensemble and the derived {name!r}")
        return answer.variable

    return Formula(f"the function for {name}", tuple(first.data_vars), evaluate)
