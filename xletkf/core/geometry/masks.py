"""Which points of a variable are land."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core import expressions
from xletkf.core.geometry import conventions
from xletkf.core.geometry.grid import Grid
from xletkf.core.geometry.metadata import Metadata
from xletkf.core.geometry.positions import point_of
from xletkf.core.labels import require_same_labels

Mask = xr.DataArray | str | bool | None
Masks = Mask | Mapping[Any, Mask]

MISSING = "missing"  # as a mask: the land is where the values are missing
_CF_MASKS = {"sea_binary_mask": True, "land_binary_mask": False}  # whether 1 is water
_MASKS_FOR_POINT = {"t": "t", "u": "ut", "v": "vut", "f": "ft"}


@dataclass(frozen=True, eq=False)
class Land:
    """A variable's land, and where that knowledge comes from."""

    dry: xr.Variable | None = None
    origin: str = ""
    stated: bool = False  # by the user, so that nothing else is suspected of being land
    where_missing: bool = False


def land_of(
    metadata: Metadata, name: Hashable, grid: Grid | None, mask: Mask, must_fit: bool
) -> Land:
    """A variable's land: by the mask if that lies on its grid, and else by a usual one."""
    land = _stated(metadata, name, grid, mask)
    if isinstance(land, ValueError) and must_fit:
        raise land
    return land if isinstance(land, Land) else _usual(metadata, name, grid)


def _stated(
    metadata: Metadata, name: Hashable, grid: Grid | None, mask: Mask
) -> Land | ValueError | None:
    """The land that a user's mask gives, or why the mask is not this variable's."""
    if mask is None:
        return None
    if mask is False or (isinstance(mask, str) and mask == MISSING):
        return Land(None, "its missing values" if mask else "", True, bool(mask))
    if isinstance(mask, str):
        variables = metadata.beside(name)
        formula = expressions.Formula.stored(mask) if mask in variables else expressions.parse(mask)
        expressions.require_inputs(formula, variables)
        wet, origin = formula.evaluate(variables), mask
    elif isinstance(mask, xr.DataArray):
        mask = mask.squeeze([dim for dim in mask.dims if mask.sizes[dim] == 1], drop=True)
        for dim in set(mask.dims) - set(metadata.dataset.dims):
            raise ValueError(
                f"The mask lies along {dim!r}, which the ensemble lacks. Rename it to one of "
                f"{list(metadata.dataset.dims)}, or select along it."
            )
        require_same_labels(metadata.dataset, mask, "the ensemble and the mask")
        wet, origin = mask.variable, str(mask.name or "the given mask")
    else:
        raise ValueError(
            "A mask must be a DataArray that is true where the model computes, a variable's name, "
            f"an expression, {MISSING!r} or False, not a {type(mask).__name__}."
        )
    if wet.dtype.kind not in "biuf":
        raise ValueError(f"The mask {origin!r} must hold booleans or numbers, not {wet.dtype}.")
    if not _covers(metadata, name, grid, wet):
        return ValueError(
            f"The mask {origin!r} lies along {wet.dims}, which do not fit {name!r}, along "
            f"{tuple(metadata.sizes_of(name))}."
        )
    return _land(metadata, name, wet > 0, origin, stated=True)


def _covers(metadata: Metadata, name: Hashable, grid: Grid | None, wet: xr.Variable) -> bool:
    """A mask with levels also serves a surface field, but not one on staggered points."""
    sizes = grid.sizes if grid else metadata.sizes_of(name)
    horizontal = {dim for dim, size in sizes.items() if size > 1}
    return metadata.fits(wet, name) or (bool(horizontal) and horizontal <= set(wet.dims))


def _land(metadata: Metadata, name: Hashable, wet: xr.Variable, origin: str, stated: bool) -> Land:
    own = metadata.sizes_of(name)
    same = metadata.shared(wet)
    if same is None:  # land that comes and goes is left alone wherever a member has it
        same = wet.all(metadata.member_dim)
    dry = ~same.any([dim for dim in same.dims if dim not in own]).compute()
    if dry.all():
        raise ValueError(
            f"The mask {origin!r} leaves no point of {name!r}. It must be true where the model "
            "computes, and false on land."
        )
    return Land(dry if dry.any() else None, origin, stated)


def _usual(metadata: Metadata, name: Hashable, grid: Grid | None) -> Land:
    variable, sizes = metadata.variables[name], metadata.sizes_of(name)
    at_sea = str(variable.attrs.get("standard_name")).startswith("sea_")
    found: list[tuple[tuple[Any, ...], str]] = []
    variables = metadata.beside(name)
    for key, each in variables.items() if sizes else ():
        declared = at_sea and each.attrs.get("standard_name") in _CF_MASKS
        usual = conventions.MASK_NAMES.fullmatch(str(key)) or key in conventions.WET_LEVEL_COUNTS
        if not (declared or usual) or key == name or not _covers(metadata, name, grid, each):
            continue
        points = _MASKS_FOR_POINT[point_of(name, variable)]
        point = conventions.letter(conventions.POINT_OF_MASK, key) or "t"
        shared = len(set(each.dims) & set(sizes))
        if point in points and shared and each.dtype.kind in "biuf":
            found.append(((-points.index(point), shared, metadata.fits(each, name)), key))
    if not found:
        return Land()
    key = max(found, key=lambda each: each[0])[1]
    wet = variables[key].to_base_variable()
    if key in conventions.WET_LEVEL_COUNTS:
        dim = next((dim for dim in conventions.COUNTED_LEVEL_DIMS if dim in sizes), None)
        level = xr.Variable((dim,), np.arange(sizes[dim])) if dim else 0
        wet = wet - conventions.WET_LEVEL_COUNTS[key] - level
    # CROCO calls mask_rho a land_binary_mask, and yet has 1 for water, as ROMS does.
    by_name = conventions.MASK_NAMES.fullmatch(str(key))
    water = by_name or _CF_MASKS.get(variables[key].attrs.get("standard_name", ""), True)
    return _land(metadata, name, wet > 0 if water else wet == 0, key, stated=False)
