"""The states of a static covariance, checked against the ensemble and laid out like it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields, check_decoded
from xletkf.analysis.filters import LETKF
from xletkf.core.labels import DEFAULT_NAME, require_same_labels
from xletkf.core.units import same_units


@dataclass(frozen=True, eq=False)
class Static:
    """The static members of all filters, side by side.

    Attributes:
        fields: An ensemble of them. What they lack is the first member's, and has no spread.
        names: The variables that they have.
        weighed: Those of them whose filters have a static weight.
    """

    fields: Fields
    names: tuple[Hashable, ...]
    weighed: tuple[Hashable, ...]

    @classmethod
    def of(cls, fields: Fields, filters: Mapping[Hashable, LETKF]) -> Static | None:
        if not any(each.static_weight for each in filters.values()):
            return None
        given: dict[Hashable, xr.DataArray] = {}
        for owner, chosen in filters.items():
            alone = sum(each.static is chosen.static for each in filters.values()) == 1
            for name, array in _by_name(chosen.static, fields, owner if alone else None).items():
                known = given.setdefault(name, array).variable
                if known is not array.variable and not known.equals(array.variable):
                    raise ValueError(
                        f"Two filters have different static states of {name!r}. Give them one "
                        "Dataset, and each its own static_weight."
                    )
        for name in (n for n, each in filters.items() if each.static_weight and n not in given):
            raise ValueError(
                f"{name!r} has a static_weight, but the static states have only {list(given)}. "
                "Add it to them, or give it a filter without static=."
            )
        dim = fields.member_dim
        states = {name: _members_of(fields, name, each) for name, each in given.items()}
        counts = {name: each.sizes[dim] for name, each in states.items()}
        if len(set(counts.values())) > 1 or min(counts.values()) < 2:
            raise ValueError(
                f"static needs at least 2 states, and as many of each variable, but has {counts}."
            )
        dataset, count = fields.dataset, max(counts.values())
        varying = [name for name, each in dataset.variables.items() if dim in each.dims]
        like = dataset.drop_vars(varying)
        for name in (name for name in varying if name != dim):
            own = dataset.variables[name].to_base_variable()
            if name in states:
                made = xr.Variable(own.dims, states[name].data, own.attrs)
                made = made if fields.is_lazy else made.compute()
            else:
                made = own.isel({dim: 0}).set_dims(dict(own.sizes) | {dim: count})
            (like.coords if name in dataset.coords else like)[name] = made
        weighed = tuple(name for name, each in filters.items() if each.static_weight)
        return cls(replace(fields, dataset=like), tuple(states), weighed)

    def covering(self, names: Any, region: Mapping[Hashable, slice]) -> dict[Hashable, xr.Variable]:
        """Some variables in a region of their grid, in memory."""
        variables = self.fields.dataset.variables
        return {
            name: variables[name].isel(region, missing_dims="ignore").compute(scheduler="sync")
            for name in names
            if name in self.weighed
        }


def _by_name(static: Any, fields: Fields, owner: Hashable | None) -> dict[Hashable, xr.DataArray]:
    if static is None:
        return {}
    if isinstance(static, xr.Dataset):
        if fields.is_array and fields.names == [DEFAULT_NAME] and len(static.data_vars) == 1:
            return {DEFAULT_NAME: next(iter(static.values()))}
        return {name: static[name] for name in fields.real_names if name in static.data_vars}
    name = static.name if static.name in fields.names else owner
    if name is None:
        raise ValueError(
            f"static is one DataArray, but its filter serves several of {fields.names}. Pass a "
            "Dataset with each of them."
        )
    return {name: static}


def _members_of(fields: Fields, name: Hashable, states: xr.DataArray) -> xr.Variable:
    """One variable's states, along the ensemble's dimensions."""
    like, sizes, dim = fields.dataset[name], fields.sizes_of(name), fields.member_dim
    # A model's file often has a time of length one, along which the states were then joined.
    own = [d for d, n in states.sizes.items() if d not in sizes or sizes[d] == 1 != n]
    if lacking := [d for d, n in sizes.items() if d not in states.dims and n > 1]:
        raise ValueError(f"The static states of {name!r} lack the dimension {lacking[0]!r}.")
    if sum(states.sizes[d] > 1 for d in own if d not in (dim, "time")) > (dim not in own):
        raise ValueError(
            f"The static states of {name!r} lie along {own}, which the ensemble lacks. Stack "
            f"those that count the states into {dim!r}, and select along the others."
        )
    grid = [d for d, n in sizes.items() if n > 1]
    one = states.isel({d: 0 for d in states.dims if d not in grid and states.sizes[d]}, drop=True)
    require_same_labels(like, one, f"{name!r} and its static states")
    for label in (c for c in one.coords if c in like.coords and c not in one.dims):
        ours, theirs = like[label].variable, one[label].variable
        if ours.ndim and ours.dtype.kind == "f" and set(ours.dims) == set(theirs.dims):
            theirs = theirs.transpose(*ours.dims)
            if not np.allclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True):
                raise ValueError(f"The static states of {name!r} have another {label!r}.")
    units = like.attrs.get("units", ""), states.attrs.get("units", "")
    if all(units) and not same_units(*units):
        raise ValueError(f"{name!r} is in {units[0]!r}, but its static states are in {units[1]!r}.")
    variable = states.variable if states.dtype.kind == "f" else states.variable.astype(float)
    check_decoded(name, variable)
    data = variable.transpose(*own, ..., *grid).data
    data = data.reshape(math.prod(states.sizes[d] for d in own), *sizes.values())
    return xr.Variable((dim, *sizes), data).transpose(*like.dims)
