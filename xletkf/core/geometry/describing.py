"""Say in words where a variable was found to lie."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import xarray as xr

from xletkf.core.geometry.grid import Grid
from xletkf.core.geometry.levels import SI_UNITS, find_levels
from xletkf.core.geometry.masks import Land, land_of
from xletkf.core.geometry.metadata import Metadata, describes_grid
from xletkf.core.geometry.positions import locate
from xletkf.core.labels import member_dim_if_any


def describe(grid: Grid | None, land: Land, levels: Iterable[str]) -> str:
    """One variable's positions, land and levels."""
    parts = [] if grid is None else [f"at {grid.origin}"]
    if land.origin:
        share = "" if land.dry is None else f", {land.dry.values.sum()} of {land.dry.size} points"
        parts.append(f"land by {land.origin}{share}")
    return "; ".join([*parts, *dict.fromkeys(filter(None, levels))])


def describe_variable(metadata: Metadata, name: Hashable) -> str:
    """What an analysis would find for a variable, or why it would refuse it."""
    try:
        grid = locate(metadata, name, None)
        found = (
            {k: find_levels(metadata, name, k, {}, grid.sizes) for k in SI_UNITS} if grid else {}
        )
        levels = [f"{kind} from {each.field.formula.text}" for kind, each in found.items() if each]
        return describe(grid, land_of(metadata, name, grid, None, False), levels) or "no position"
    except ValueError as error:
        return str(error)


def describe_dataset(data: xr.Dataset, grid: xr.Dataset | None = None) -> dict[Hashable, str]:
    """`describe_variable` for each field of a model's data."""
    metadata = Metadata(data, member_dim_if_any(data), [] if grid is None else [grid])
    fields = [n for n, each in data.data_vars.items() if each.ndim and each.dtype.kind in "iuf"]
    return {
        n: describe_variable(metadata, n)
        for n in fields
        if not describes_grid(n, data.variables[n])
    }
