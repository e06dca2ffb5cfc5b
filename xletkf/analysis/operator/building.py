"""Tie observations to the grid points around them."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.domain import Domain
from xletkf.analysis.operator.axes import (
    along_dim,
    along_levels,
    both_ranges,
    ranges_along,
    warn_of_sign,
)
from xletkf.analysis.operator.interpolation import Column, Interpolator
from xletkf.analysis.operator.placing import level_of, vertical_labels
from xletkf.analysis.plan import GEOMETRY_HINT, adjustment_of
from xletkf.analysis.table import column, lacking, numbers
from xletkf.core.errors import warn
from xletkf.core.geometry import Grid
from xletkf.core.geometry.corners import Corners, wet_only
from xletkf.core.geometry.levels import (
    Levels,
    contradicts_positive,
    earthly_range,
    faults_of_levels,
    kind_of_level,
)
from xletkf.kernels import layout
from xletkf.kernels.layout import Observed

_SURFACE_LAYER_M = 20.0


@dataclass(frozen=True, eq=False)
class OperatorBuilder:
    """Makes the interpolators of observations that are placed, and marks those that have none."""

    domain: Domain
    observations: xr.Dataset
    observed: Observed
    coordinates: list[np.ndarray]  # the geometry's own
    adjustments: dict[Hashable, dict[str, float]]
    log_pressure: bool

    def interpolators(self, name: Hashable, rows: np.ndarray) -> list[Interpolator]:
        """Interpolate in the geometry, and then along each further dimension."""
        grid, metadata = self.domain.grid(name), self.domain.metadata
        flat = Corners({}, np.ones((len(rows), 1)))
        if grid is not None:
            flat = grid.interpolate([each[rows] for each in self.coordinates])
        axes = {
            dim: along_dim(metadata, name, dim, self.observations, rows, self.log_pressure)
            for dim in metadata.sizes_of(name)
            if dim not in flat.index
        }
        if all(metadata.sizes_of(name)[dim] == 1 for dim in axes):
            self._warn_of_levels(name, rows)
        found = list(self._by_vertical_position(name, rows, flat, axes))
        outside = np.count_nonzero(self.observed.status[rows] == layout.OUTSIDE)
        if (
            2 * outside > len(rows)
            and (beyond := self._beyond(name, rows, flat, axes)) > found[0].beyond
        ):
            found[0] = replace(found[0], beyond=beyond)
        return found

    def _beyond(
        self, name: Hashable, rows: np.ndarray, flat: Corners, axes: dict[Hashable, Corners | None]
    ) -> tuple[int, str]:
        """The most rows that lie outside along the geometry or one axis, and both its ranges."""
        grid, found = self.domain.grid(name), [(0, "")]
        if grid is not None and (count := _count_outside(flat)):
            given, ours = (
                [each[rows] for each in self.coordinates],
                [c.values for c in grid.coordinates],
            )
            labels = grid.geometry._names
            if grid.geometry._sphere_radius:
                labels = ("latitude", "longitude")
            text = "; ".join(map(both_ranges, labels, given, ours))
            found.append((count, text + _swapped(grid, given)))
        for dim, corners in axes.items():
            if corners is not None and (count := _count_outside(corners)):
                found.append(
                    (count, ranges_along(self.domain.metadata, name, dim, self.observations, rows))
                )
        return max(found)

    def _by_vertical_position(
        self, name: Hashable, rows: np.ndarray, flat: Corners, axes: dict[Hashable, Corners | None]
    ) -> Iterator[Interpolator]:
        """Rows that the dimensions' own names do not place may have a pressure, height or depth."""
        unknown = [dim for dim, each in axes.items() if each is None]
        pending = np.full(len(rows), bool(unknown))
        for each in filter(None, axes.values()):
            pending |= np.isnan(each.weight[:, 0])
        direct, placeable = ~pending, not unknown
        for label in self._labels(name) if unknown or pending.any() else ():
            chosen = pending & ~np.isnan(numbers(self.observations, label)[rows])
            levels = self._levels(name, label, unknown) if chosen.any() or not placeable else None
            if levels is not None and set(unknown) <= {levels.dim}:
                others = [each[chosen] for d, each in axes.items() if each and d != levels.dim]
                yield self._on_levels(name, rows[chosen], flat[chosen], others, label, levels)
                pending, placeable = pending & ~chosen, True
        if not placeable:
            raise self._unplaceable(name, unknown[0])
        self.observed.status[rows[pending]] = layout.NO_POSITION
        if not unknown:
            part: Any = slice(None) if direct.all() else direct
            yield self._interpolator(
                name, rows[part], flat[part], [a[part] for a in axes.values() if a]
            )

    def _labels(self, name: Hashable) -> list[Any]:
        """The columns that may be a vertical position."""
        domain, variables = self.domain, self.observations.variables
        fields = {key for key, each in domain.metadata.beside(name).items() if each.ndim}
        shared = [
            key
            for key in self.observations.coords
            if key in domain.derived or key in fields or "counted_from" in variables[key].attrs
            if variables[key].dtype.kind in "iuf" and key != "time"
        ]
        return list(dict.fromkeys([*vertical_labels(self.observations), *shared]))

    def _levels(self, name: Hashable, label: Hashable, unknown: list[Hashable]) -> Levels | None:
        attrs = self.observations.variables[label].attrs
        if "counted_from" not in attrs:
            kind = kind_of_level(label, self.observations.variables[label])
            found = self.domain.levels(name, label)
            return found or (self.domain.levels(name, kind) if kind else None)
        if len(unknown) != 1:
            return None
        count = np.arange(self.domain.metadata.sizes_of(name)[unknown[0]]) + attrs["counted_from"]
        return Levels.fixed(xr.Variable(unknown[0], count), "their numbers")

    def _on_levels(
        self,
        name: Hashable,
        rows: np.ndarray,
        flat: Corners,
        others: list[Corners],
        label: Hashable,
        levels: Levels,
    ) -> Interpolator:
        targets = level_of(self.observations, label, levels.units)[rows]
        origin = f"{label} from {levels.field.formula.text}"
        source = levels.field.formula.text.removeprefix("-")
        derived = levels.field.formula in self.domain.derived.values()
        stored = None if derived else self.domain.metadata.beside(name).get(source)
        if levels.varies_along == {levels.dim}:
            nodes = levels.field(self.domain.fields.dataset).values.ravel().astype(float)
            if stored is not None and contradicts_positive(source, stored):
                if (targets > 0).any() or levels.kind != "depth":
                    warn_of_sign(source, stored)
                else:  # The observations follow the file's own sign.
                    targets = -targets
            for finding, _ in faults_of_levels(nodes[:, None], earthly_range(levels)):
                warn(f"{name!r} lies on levels ({origin}) {finding}")
            axis = along_levels(levels.dim, nodes, targets, levels.kind, self.log_pressure)
            beyond = _count_outside(axis), both_ranges(label, targets, nodes, levels.units)
            found = self._interpolator(name, rows, flat, [*others, axis])
            return replace(found, origin=origin, beyond=beyond)
        # CF's height is above the ground, and its altitude above the sea.
        above_ground = [
            each is not None and each.attrs.get("standard_name") == "height"
            for each in (self.observations.variables[label], stored)
        ] == [True, False]
        interpolator = self._interpolator(name, rows, flat, others, with_land=False)
        dry = self.domain.land(name).dry
        land = xr.Variable((), False) if dry is None else dry
        return replace(
            interpolator,
            fields=(*interpolator.fields, lambda _: land, levels.field, *levels.surfaces),
            column=Column(
                levels.dim,
                targets,
                self.log_pressure and levels.kind == "pressure",
                levels.units,
                earthly_range(levels),
                above_ground and levels.kind == "height" and bool(levels.surfaces),
            ),
            origin=origin,
        )

    def _interpolator(
        self,
        name: Hashable,
        rows: np.ndarray,
        flat: Corners,
        others: list[Corners],
        with_land: bool = True,
    ) -> Interpolator:
        corners, status = flat, self.observed.status
        for each in others:
            corners *= each
        total = corners.weight @ np.ones(corners.weight.shape[1])
        status[rows[total == 0]] = layout.OUTSIDE
        status[rows[np.isnan(total)]] = layout.NO_POSITION
        corners.weight[np.isnan(total)] = 0.0
        horizontal, dry = flat.weight.shape[1], self.domain.land(name).dry
        if with_land and dry is not None and len(rows):
            shape = (len(rows), horizontal, -1)
            on_land = dry.values[tuple(corners.index[dim] for dim in dry.dims)]
            weight = wet_only(corners.weight.reshape(shape), on_land.reshape(shape))
            status[rows[np.isnan(weight[:, 0, 0])]] = layout.MASKED
            corners = Corners(corners.index, np.nan_to_num(weight).reshape(len(rows), -1))
        adjustment = self.adjustments.get(name) or adjustment_of(self.domain, name)
        said = np.stack([self.observed.value[rows], np.sqrt(self.observed.variance[rows])], axis=1)
        return Interpolator(
            name, rows, corners, horizontal, (self.domain.field(name),), adjustment, said
        )

    def _unplaceable(self, name: Hashable, dim: Hashable) -> ValueError:
        if self.domain.grid(name) is None:
            return ValueError(
                f"The observations have no position {dim!r} on {name!r}. {GEOMETRY_HINT}"
            )
        labels = vertical_labels(self.observations)
        if not labels:
            levels = f"If {dim!r} counts levels, a pressure, a height or a depth serves too."
            return ValueError(f"{lacking(self.observations, dim)} {levels}")
        return ValueError(
            f"The observations have a {labels[0]!r}, but the ensemble does not say at what "
            f"{labels[0]} the levels {dim!r} of {name!r} lie. Give an expression or a function for "
            f"it with derived=, or give the observations a position {dim!r} in the ensemble's own "
            "terms, which for a bare dimension is the level number, from 0."
        )

    def _warn_of_levels(self, name: Hashable, rows: np.ndarray) -> None:
        """A variable with one level is compared with every observation, whatever its level."""
        observations, grid = self.observations, self.domain.grid(name)
        scalars = {
            key: each
            for key, each in self.domain.fields.dataset.coords.variables.items()
            if not each.ndim and each.dtype.kind in "iuf" and "time" not in str(key).lower()
        }
        for level, ours in scalars.items():
            if level in observations.variables and observations[level].dtype.kind in "iuf":
                given = column(observations, level)[rows]
                if others := np.count_nonzero(~np.isclose(given, ours.values) & ~np.isnan(given)):
                    warn(
                        f"{name!r} is at {level}={ours.values}, but {others} observations that are "
                        f"compared with it are not. Select those that are, or drop their {level!r}."
                    )
                return
        for label in vertical_labels(observations) if grid and grid.geometry._sphere_radius else ():
            given = numbers(observations, label)[rows]
            keys = [each[rows] for each in self.coordinates]
            keys += [column(observations, "time")[rows]] if "time" in observations.variables else []
            profiles = len(rows) and pd.Series(given).groupby(keys).nunique().max() > 2
            if profiles or (kind_of_level(label) == "depth" and (given > _SURFACE_LAYER_M).any()):
                warn(
                    f"{name!r} has no levels, but its observations lie at a {label!r} from "
                    f"{np.nanmin(given):g} to {np.nanmax(given):g}, and all are compared with it. "
                    f"Select those of its level, and drop their {label!r}."
                )
                return


def _count_outside(corners: Corners) -> int:
    return int(np.count_nonzero(corners.weight @ np.ones(corners.weight.shape[1]) == 0))


def _swapped(grid: Grid, given: list[np.ndarray]) -> str:
    """A hint, if a usual slip would put most positions inside."""
    slips = {"Are the two swapped?": given[::-1]} if len(given) == 2 else {}
    if grid.geometry._sphere_radius:
        slips["Do the longitudes count westward?"] = [given[0], -given[1]]
        slips["Are they in radians?"] = [np.degrees(each) for each in given]

    def within_box(positions: list[np.ndarray]) -> bool:
        inside = np.ones(len(given[0]), bool)
        for axis, (values, ours) in enumerate(zip(positions, grid.coordinates, strict=True)):
            beyond = values - ours.values.min()
            beyond = beyond % 360 if axis and grid.geometry._sphere_radius else beyond
            inside &= (beyond >= 0) & (beyond <= np.ptp(ours.values))
        return bool(inside.mean() > 0.5)

    if within_box(given):
        return ""
    return next((f". {hint}" for hint, positions in slips.items() if within_box(positions)), "")
