"""A method, checked against an ensemble: each variable's filter, grid, land and adjustment."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds
from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields, check_decoded, valid_range
from xletkf.analysis.filters import LETKF, Method
from xletkf.analysis.groups import Group, Vertical, group_of, join
from xletkf.analysis.inflation import drift_of
from xletkf.analysis.quality_control import InflationAndBounds
from xletkf.analysis.static import Static
from xletkf.core.errors import suggest, warn
from xletkf.core.geometry import Grid
from xletkf.core.geometry.angles import collapsed
from xletkf.core.geometry.masks import Land
from xletkf.core.geometry.metadata import describes_grid
from xletkf.core.labels import require_same_labels
from xletkf.core.quantities import is_category, period_of
from xletkf.kernels.layout import NO_ADJUSTMENT

GEOMETRY_HINT = (
    "Pass geometry=Ring(dim), Cartesian((x, y)) or Sphere(lat, lon), or a mapping with one for "
    "each variable."
)
# Beside the kernels' record, an adjustment says which values are data, and whether each analysis
# chooses how to keep the bounds. Bounds that differ between points are flat arrays over one member.
_PLAIN = {
    **NO_ADJUSTMENT,
    **{"period": 0.0, "valid_least": -np.inf, "valid_most": np.inf},
    **{"land_is_known": 0.0, "missing_is_land": 0.0, "chooses": 0.0},
}


@dataclass(frozen=True, eq=False)
class Plan:
    """A method, checked against an ensemble."""

    fields: Fields
    filters: dict[Hashable, LETKF]
    adjustments: dict[Hashable, InflationAndBounds]  # for each variable that has a filter
    grids: dict[Hashable, Grid | None]  # for those, and for those that are interpolated
    lands: dict[Hashable, Land]  # likewise
    groups: list[Group]
    vertical: Vertical
    # For unobserved variables with bounds, whether a member is on one: lazy, and not yet computed.
    on_bounds: dict[Hashable, xr.Variable]
    static: Static | None = None
    passive: int = 0  # how many of the members, the last ones, take the gain without forming it

    @property
    def ordinary(self) -> int:
        """How many members are not passive."""
        return self.fields.members - self.passive

    @property
    def has_roles(self) -> bool:
        return self.static is not None or self.passive > 0

    @property
    def choosing(self) -> list[Hashable]:
        """The variables that are clipped in an analysis in which a member is on a bound."""
        return [name for name, each in self.adjustments.items() if each["chooses"]]

    def side(self, name: Hashable, side: str) -> xr.Variable:
        """A variable's "lower" or "upper" bound, along its dimensions if it varies."""
        return _side(self.fields, name, self.adjustment(name)[side])

    def decided(self, on_bounds: Mapping[Hashable, Any]) -> Plan:
        """The plan, once it is known which variables have members on a bound."""
        found = {n: self.adjustments[n] | {"confined": float(on)} for n, on in on_bounds.items()}
        return replace(self, adjustments=self.adjustments | found, on_bounds={})

    def adjustment(self, name: Hashable) -> InflationAndBounds:
        return self.adjustments.get(name, _PLAIN)

    def adapts(self, name: Hashable) -> bool:
        return self.adjustment(name)["adaptive_std"] > 0

    def frozen(self, name: Hashable) -> xr.Variable | None:
        """The points of a variable that keep every bit: land, and those without a position."""
        return _frozen(self.lands[name], self.grids[name]) if name in self.lands else None


def _side(fields: Fields, name: Hashable, bound: Any) -> xr.Variable:
    sizes = fields.sizes_of(name) if np.ndim(bound) else {}
    return xr.Variable(tuple(sizes), np.reshape(bound, tuple(sizes.values())))


def _frozen(land: Land, grid: Grid | None) -> xr.Variable | None:
    if grid is None or grid.unplaced is None:
        return land.dry
    return grid.unplaced if land.dry is None else land.dry | grid.unplaced


def make_plan(domain: Domain, method: Method, kinds: Sequence[Any], interpolated: bool) -> Plan:
    """Resolve the user's settings. `kinds` names what is observed."""
    fields = domain.fields
    filters, read = _filters_by_name(domain, method), kinds if interpolated else []
    for name in read:
        _refuse_category(domain, name, "interpolated")
    localized = [name for name, each in filters.items() if each.localization is not None]
    smooth = [n for n, f in filters.items() if getattr(drift_of(f.inflation), "length_scale", 0)]
    grids = {
        name: domain.grid(name) if name in (*localized, *smooth, *read) else None
        for name in [*fields.names, *domain.derived]
        if name in filters or name in read
    }
    _check_one_space([grid for grid in grids.values() if grid is not None])
    for name in localized:
        if grids[name] is None:
            _check_global(fields, name, any(grids.values()) and isinstance(method, LETKF))
    lands = {name: domain.land(name) for name in grids}
    domain.check_mask_is_used(list(grids))
    groups: list[Group] = []
    vertical: Vertical = {}
    adjustments, on_bounds, static = {}, {}, Static.of(fields, filters)
    for name, each in filters.items():
        _check_placed(domain, name, grids[name])
        join(groups, group_of(domain, name, each, grids[name], vertical))
        adjustment = adjustments[name] = adjustment_of(domain, name) | each._adjustment()
        frozen = _frozen(lands[name], grids[name])
        adjustment |= _bounds_by_point(domain, name, adjustment, frozen)
        if name in kinds:
            adjustment["kind"] = kinds.index(name)
        if not has_bounds(adjustment):
            continue
        if each.transform is not None or name in kinds:
            adjustment["confined"] = float(each.transform in (None, "clip"))
        elif static and each.static_weight and _touches(static.fields, name, adjustment, frozen):
            adjustment["confined"] = 1.0
        else:
            adjustment["chooses"], on_bounds[name] = 1.0, _touches(fields, name, adjustment, frozen)
    _check_vertical(domain, filters, vertical)
    vertical = dict(sorted(vertical.items()))
    return Plan(fields, filters, adjustments, grids, lands, groups, vertical, on_bounds, static)


# The filter of a problem that is only asked for its predictions, which one state can give.
NEVER_APPLIED = LETKF()


def check_members(fields: Fields, filters: Mapping[Hashable, LETKF]) -> None:
    for name, each in filters.items() if fields.members < 2 else ():
        if not each.static_weight and each is not NEVER_APPLIED:
            raise ValueError(
                f"The ensemble has 1 member along {fields.member_dim!r}. A "
                f"covariance needs at least 2 members, or static= in the filter of {name!r}."
            )
        if each.inflation not in (1, ()):
            raise ValueError(
                f"One member has no spread for the inflation of {name!r} to act on. Leave it out, "
                "and widen the static states instead."
            )


def _bounds_by_point(
    domain: Domain, name: Hashable, adjustment: InflationAndBounds, frozen: xr.Variable | None
) -> InflationAndBounds:
    sizes, sides = domain.fields.sizes_of(name), {}
    given = {side: adjustment[side] for side in ("lower", "upper")}
    if not any(isinstance(bound, xr.DataArray) for bound in given.values()):
        return {}
    for side, bound in given.items():
        if isinstance(bound, xr.DataArray):
            bound = bound.squeeze([d for d, n in bound.sizes.items() if n == 1 and d not in sizes])
            if not set(bound.dims) <= set(sizes):
                raise ValueError(
                    f"The {side} bound of {name!r} varies along {bound.dims}, but a member has "
                    f"only {tuple(sizes)}."
                )
            require_same_labels(domain.fields.dataset[name], bound, f"{name!r} and its bounds")
        sides[side] = xr.Variable(getattr(bound, "dims", ()), np.asarray(bound)).set_dims(sizes)
    crossed = sides["lower"] >= sides["upper"]
    if count := int((crossed if frozen is None else crossed & ~frozen).sum()):
        raise ValueError(
            f"The lower bound of {name!r} must be below the upper, but at {count} points it is "
            "not. If those are land, or are to stay as they are, pass mask=."
        )
    return {side: each.values.ravel() for side, each in sides.items()}


def adjustment_of(domain: Domain, name: Hashable) -> InflationAndBounds:
    """That of a variable without a filter."""
    variable, land = domain.variable(name), domain.land(name)
    least, most = valid_range(variable)
    return _PLAIN | {
        "period": period_of(name, variable.attrs),
        "valid_least": least,
        "valid_most": most,
        "land_is_known": float(land.stated),
        "missing_is_land": float(land.where_missing),
    }


def _touches(
    fields: Fields, name: Hashable, adjustment: InflationAndBounds, frozen: xr.Variable | None
) -> xr.Variable:
    """Whether a member is on a bound."""
    variable = fields.dataset.variables[name]
    lower, upper = (_side(fields, name, adjustment[side]) for side in ("lower", "upper"))
    on_bound = (variable <= lower) | (variable >= upper)
    return (on_bound if frozen is None else on_bound & ~frozen).any()


def _check_placed(domain: Domain, name: Hashable, grid: Grid | None) -> None:
    """Only land may lack a position."""
    if grid is not None and grid.unplaced is not None:
        variable, dim, dry = domain.variable(name), domain.fields.member_dim, domain.land(name).dry
        lost = grid.unplaced & (variable.max(dim, skipna=False) > variable.min(dim, skipna=False))
        if (lost if dry is None else lost & ~dry).any():
            raise ValueError(
                f"{name!r} has data without a place. {collapsed(grid.geometry._names)}"
            )


def _refuse_category(domain: Domain, name: Hashable, done: str) -> None:
    if is_category(name, domain.variable(name).attrs):
        raise ValueError(
            f"{name!r} holds flags or categories, which cannot be {done}. Leave it out, or use a "
            "continuous variable from which it follows."
        )


def _is_field(domain: Domain, name: Hashable) -> bool:
    """Whether one filter for all is meant for it. Concatenation gives members to grids too."""
    variable = domain.variable(name)
    if variable.dtype.kind not in "iuf" or is_category(name, variable.attrs):
        return False
    if describes_grid(name, variable) and domain.metadata.shared(variable) is not None:
        return False
    packed = {"scale_factor", "add_offset"} & variable.encoding.keys()
    if (
        np.dtype(variable.encoding.get("dtype", float)).kind in "iu"
        and variable.dtype.kind == "f"
        and not packed
    ):
        warn(
            f"{name!r} was stored as whole numbers, and its analysis is not whole. If it holds "
            "categories, leave it out with a mapping from variables to filters."
        )
    return True


def _filters_by_name(domain: Domain, method: Method) -> dict[Hashable, LETKF]:
    fields = domain.fields
    if isinstance(method, LETKF):
        method = {name: method for name in fields.names if _is_field(domain, name)}
    if not isinstance(method, Mapping) or not all(isinstance(f, LETKF) for f in method.values()):
        raise ValueError(
            f"The method must be an LETKF, or a mapping from variables to them, not {method!r}."
        )
    if not method:
        raise ValueError(
            "There is nothing to analyse: no variable with members has a filter. Flags and "
            "categories get none."
        )
    for name in method:
        if name not in fields.dataset.data_vars:
            raise ValueError(
                f"The method has a filter for the unknown variable {name!r}. "
                + suggest(name, fields.names)
            )
        if fields.member_dim not in domain.variable(name).dims:
            raise ValueError(
                f"{name!r} has a filter but no {fields.member_dim!r} dimension. "
                "To estimate it, give each member its own value."
            )
        if name not in fields.names:
            raise ValueError(f"{name!r} has a filter, but it is the model's hidden state.")
        _refuse_category(domain, name, "analysed")
        check_decoded(name, domain.variable(name))
    return {name: method[name] for name in fields.names if name in method}


def _check_one_space(grids: list[Grid]) -> None:
    for grid in grids[1:]:
        same_kind = grid.geometry._space == grids[0].geometry._space
        same_axes = len(grid.coordinates) == len(grids[0].coordinates)
        if not (same_kind and same_axes and np.allclose(grid.periods, grids[0].periods)):
            raise ValueError(
                f"{grids[0].geometry} and {grid.geometry} are not one space: grids may differ, "
                f"but not in kind or period (here {grids[0].periods} and {grid.periods})."
            )


def _check_global(fields: Fields, name: Hashable, may_be_global: bool) -> None:
    """A localized variable with no grid is a global parameter, or else a mistake."""
    dims = [dim for dim, size in fields.sizes_of(name).items() if size > 1]
    if dims and not may_be_global:
        raise ValueError(f"The geometry of {name!r}, along {dims}, is unknown. {GEOMETRY_HINT}")
    if dims:
        warn(
            f"{name!r}, along {dims}, has no position, so it sees every observation. "
            f"If that is meant, give it a filter with no localization. If not: {GEOMETRY_HINT}"
        )


def _check_vertical(domain: Domain, filters: dict[Hashable, LETKF], vertical: Vertical) -> None:
    known = {**dict.fromkeys(domain.fields.dataset.dims), **domain.metadata.beside()}
    for name in {name for each in filters.values() for name in each.vertical or ()} - set(vertical):
        if name not in known:
            raise ValueError(
                f"The vertical coordinate {name!r} is not a coordinate of the ensemble. "
                f"{suggest(name, sorted(map(str, known)))} Or give it with derived=."
            )
