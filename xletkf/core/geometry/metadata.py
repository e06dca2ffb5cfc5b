"""An ensemble together with the files that describe its grid."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.geometry.angles import role_of
from xletkf.core.geometry.conventions import FACE_ENDING, MASK_NAMES, WET_LEVEL_COUNTS
from xletkf.core.labels import member_dim_if_any
from xletkf.core.times import time_dims

Variables = dict[Any, xr.Variable]


def describes_grid(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable holds positions, or a usual mask."""
    return bool(
        MASK_NAMES.fullmatch(str(name)) or name in WET_LEVEL_COUNTS or role_of(name, variable)
    )


class Metadata:
    """The variables that can say where an ensemble's values lie.

    Args:
        dataset: The ensemble.
        member_dim: Its dimension of members, if it has one.
        grids: Further Datasets. A dimension that the ensemble calls by another name is matched
            by its length, and their positions and masks replace those of the same name.
    """

    def __init__(
        self, dataset: xr.Dataset, member_dim: str | None, grids: Sequence[xr.Dataset] = ()
    ) -> None:
        self.dataset, self.member_dim = dataset, member_dim
        self.variables: Variables = dict(dataset.variables)
        self._grids = [_one_record(grid) for grid in grids]
        self._beside: dict[tuple[Hashable, ...], Variables] = {}
        self.cache: dict[Any, Any] = {}  # what variables with the same dimensions can share

    @classmethod
    def of(cls, data: xr.DataArray) -> tuple[Metadata, Hashable]:
        """The domain of a lone array, and the array's name in it."""
        name = "field" if data.name is None or data.name in data.coords else data.name
        return cls(data.to_dataset(name=name), member_dim_if_any(data)), name

    def sizes_of(self, name: Hashable) -> dict[Hashable, int]:
        """The shape of one member of a variable."""
        return {d: n for d, n in self.variables[name].sizes.items() if d != self.member_dim}

    def beside(self, name: Hashable | None = None) -> Variables:
        """Every variable, with the grid files' dimensions named as this variable's are."""
        if not self._grids:
            return self.variables
        sizes = {} if name is None else self.sizes_of(name)
        if tuple(sizes) not in self._beside:
            found = self._beside[tuple(sizes)] = dict(self.variables)
            for grid in self._grids:
                for key, variable in grid.variables.items():
                    self._offer(found, key, self._renamed(grid, key, variable, sizes))
        return self.variables | self._beside[tuple(sizes)]

    def fits(self, variable: xr.Variable, name: Hashable) -> bool:
        """Whether `variable` changes along no dimension that the named one lacks."""
        own = self.variables[name].dims
        return all(dim in own or size == 1 for dim, size in variable.sizes.items())

    def shared(self, variable: xr.Variable) -> xr.Variable | None:
        """A variable without its members, or None if they differ. Concatenation repeats grids."""
        variable = variable.to_base_variable()
        if self.member_dim not in variable.dims:
            return variable
        first = variable.isel({self.member_dim: 0})
        return first if first.broadcast_equals(variable) else None

    def coordinate(self, name: Hashable, label: Hashable) -> xr.Variable | None:
        """A variable's coordinate. A bare dimension counts from 0, and its faces from -0.5."""
        variables, sizes = self.beside(name), self.sizes_of(name)
        for key, first in ((label, 0), (f"{label}{FACE_ENDING}", -0.5)):
            if key in variables and key != name and self.fits(variables[key], name):
                return variables[key].to_base_variable()
            if key in sizes and (key == label or label not in variables):
                return xr.Variable((key,), np.arange(sizes[key]) + first)
        return None

    def _renamed(
        self, grid: xr.Dataset, key: Hashable, variable: xr.Variable, sizes: dict[Hashable, int]
    ) -> xr.Variable | None:
        if len(set(variable.dims)) < variable.ndim:
            return None
        dims, needed = [], describes_grid(key, variable)
        for dim, size in variable.sizes.items():
            alike = [d for d, n in sizes.items() if n == size > 1 and d not in grid.dims]
            if dim in self.dataset.dims:
                alike, ours = [dim], self.dataset.sizes[dim]
                if ours != size and not needed:
                    return None
                if ours != size:
                    raise ValueError(
                        f"The grid's {key!r} has {size} points along {dim!r}, but the ensemble "
                        f"has {ours}. Is it this model's grid?"
                    )
            elif len(alike) > 1 or (alike and alike[0] in dims):
                if not needed:
                    return None
                raise ValueError(
                    f"The grid's {key!r} lies along {variable.dims}, which cannot be matched with "
                    f"{tuple(sizes)} by their lengths. Give the dimensions the same names."
                )
            if alike and needed:
                _check_labels(self.variables.get(alike[0]), grid.variables.get(dim), alike[0], dim)
            dims.append(alike[0] if alike else dim)
        renamed = variable.to_base_variable().copy(deep=False)
        renamed.dims = tuple(dims)
        return renamed

    def _offer(self, found: Variables, key: Hashable, theirs: xr.Variable | None) -> None:
        if theirs is None or (key in found and not describes_grid(key, theirs)):
            return
        ours = self.shared(found[key]) if key in found and role_of(key, theirs) else None
        if ours is not None and ours.squeeze().dims == theirs.squeeze().dims:
            known = ours.squeeze().values
            gap = np.abs((known - theirs.squeeze().values + 180) % 360 - 180)
            if (gap > 0.01).mean() > 0.5 and (gap <= 0.01).mean() < 0.1 and np.ptp(known) > 0:
                raise ValueError(
                    f"{key!r} of the grid differs from the ensemble's. Is it this model's grid?"
                )
        found[key] = theirs


def _one_record(grid: xr.Dataset) -> xr.Dataset:
    if not isinstance(grid, xr.Dataset):
        raise ValueError(f"grid must be a Dataset, not a {type(grid).__name__}.")
    records = time_dims(grid)
    empty = [dim for dim in records if grid.sizes[dim] == 0]
    return grid.drop_dims(empty).isel({dim: 0 for dim in records if dim not in empty}, drop=True)


def _check_labels(
    ours: xr.Variable | None, theirs: xr.Variable | None, dim: Hashable, other: Hashable
) -> None:
    """A mask stored from north to south must not be laid on a field stored the other way."""
    if ours is None or theirs is None or not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
        return
    first, second = ours.values.astype(float), theirs.values.astype(float)
    if first.ndim != 1 or second.shape != first.shape or not np.ptp(second):
        return
    if role_of(dim, ours) and role_of(other, theirs):
        agree = np.allclose((first - second + 180) % 360, 180, rtol=0, atol=1e-3)
    else:
        agree = np.allclose(first, second) or not np.allclose(first, second[::-1])
    if not agree:
        raise ValueError(
            f"The labels of the grid's {other!r} are not those of the ensemble's {dim!r}. "
            "Select the same labels, in the same order."
        )
