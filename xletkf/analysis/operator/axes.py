"""Interpolate along one dimension that is not the geometry's: levels, times or labels."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.operator.placing import level_of
from xletkf.analysis.table import column
from xletkf.core.errors import warn
from xletkf.core.geometry.angles import declared_role
from xletkf.core.geometry.conventions import FACE_ENDING
from xletkf.core.geometry.corners import Corners, along_axis
from xletkf.core.geometry.levels import (
    Levels,
    contradicts_positive,
    earthly_range,
    faults_of_levels,
    kind_of_level,
    measures,
)
from xletkf.core.geometry.metadata import Metadata
from xletkf.core.labels import match_name
from xletkf.core.times import as_numbers, as_times, decoded, kind_of, shown, time_dims


def along_dim(
    metadata: Metadata,
    name: Hashable,
    dim: Hashable,
    observations: xr.Dataset,
    rows: np.ndarray,
    log_pressure: bool,
) -> Corners | None:
    """By what the observations have under the name of the dimension or of a coordinate on it."""
    coords, size = metadata.dataset.coords.variables, metadata.sizes_of(name)[dim]
    is_time = dim in time_dims(metadata.dataset)
    label, theirs = _shared_label(metadata, dim, observations)
    bare = label not in metadata.beside(name)
    if size == 1 and (theirs is None or is_time or dim not in coords):
        return Corners({dim: np.zeros((len(rows), 1), np.int64)}, np.ones((len(rows), 1)))
    nodes = None if theirs is None else metadata.coordinate(name, label)
    if nodes is None or nodes.dims != (dim,):
        return None
    given = observations.variables[theirs]
    if nodes.dtype.kind in "iuf" and (not is_time or given.dtype.kind in "iuf"):
        kind = kind_of_level(theirs)
        numbered = bare or nodes.attrs.get("long_name") == "generalized_height"
        if numbered and kind and measures(given.attrs.get("units"), kind):
            return None  # 10 m is not level 10
        if bare and declared_role(theirs, given):
            return None  # nor are 10 degrees north row 10
        targets = level_of(observations, theirs, nodes.attrs.get("units"))[rows]
        targets = targets - (given.attrs.get("counted_from", 0) if bare else 0)
        values = nodes.values.astype(float)
        if kind == "depth" and (values <= 0).all() and not (targets < 0).any():
            values = -values
            if contradicts_positive(label, nodes):
                warn_of_sign(label, nodes)
        kind = None if bare else kind_of_level(label, nodes)
        levels = replace(Levels.fixed(nodes, label), kind=kind, units=nodes.attrs.get("units"))
        # An axis may have its labels in any order.
        for finding, _ in faults_of_levels(np.sort(nodes.values)[:, None], earthly_range(levels)):
            warn(f"{name!r} lies on levels ({label}) {finding}")
        return along_levels(dim, values, targets, kind, log_pressure)
    return _along_labels(dim, label, decoded(nodes), column(observations, theirs)[rows])


def _shared_label(metadata: Metadata, dim: Hashable, observations: xr.Dataset) -> tuple[Any, Any]:
    """What the ensemble and the observations call a position along a dimension."""
    coords = metadata.dataset.coords.variables
    labels = [dim, *(key for key, each in coords.items() if each.dims == (dim,) and key != dim)]
    labels.append(str(dim).removesuffix(FACE_ENDING))
    named = [(label, match_name(label, observations.variables)) for label in labels]
    if dim in time_dims(metadata.dataset) and "time" in observations.variables:
        named.append((dim, "time"))
    return next((each for each in named if each[1] is not None), (None, None))


def warn_of_sign(name: Hashable, levels: xr.Variable) -> None:
    warn(
        f"{name!r} says positive={levels.attrs['positive']!r}, but it runs from "
        f"{levels.values.min():g} to {levels.values.max():g}. Its sizes were taken as depths. "
        "Correct the attribute to confirm that."
    )


def ranges_along(
    metadata: Metadata, name: Hashable, dim: Hashable, observations: xr.Dataset, rows: np.ndarray
) -> str:
    """`both_ranges` for what `along_dim` compares."""
    label, theirs = _shared_label(metadata, dim, observations)
    nodes, given = metadata.coordinate(name, label), column(observations, theirs)[rows]
    assert nodes is not None
    if given.dtype.kind not in "iuf":
        return both_ranges(theirs, given, decoded(nodes))
    units = nodes.attrs.get("units")
    return both_ranges(theirs, level_of(observations, theirs, units)[rows], nodes.values, units)


def both_ranges(
    label: Hashable, given: np.ndarray, ours: np.ndarray | None, units: Any = None
) -> str:
    """In words, how far a coordinate runs in the observations and in the ensemble."""
    spans = []
    for values in (given,) if ours is None else (given, ours):
        known = values[~pd.isnull(values)]
        known = known.astype(object) if known.dtype.kind in "US" else known
        ends = (known.min(), known.max()) if known.size else (np.nan, np.nan)
        spans.append(" to ".join(f"{e:g}" if known.dtype.kind in "iuf" else shown(e) for e in ends))
    unit = f" {units}" if units else ""
    theirs = "beyond the members' levels" if ours is None else f"and the ensemble's from {spans[1]}"
    return f"their {label} runs from {spans[0]}{unit}, {theirs}"


def along_levels(
    dim: Hashable, nodes: np.ndarray, targets: np.ndarray, kind: str | None, log_pressure: bool
) -> Corners:
    """Between the surface and the centre of the first level, that level's value holds."""
    if kind == "pressure" and log_pressure:
        nodes, targets = (np.log(np.maximum(each, 1e-300)) for each in (nodes, targets))
    if kind in ("depth", "height") and len(nodes) > 1:
        first, second = nodes[np.argsort(np.abs(nodes))[:2]]
        if 0 < first / (second - first or 1) <= 1:  # or else the top levels were cut away
            targets = np.where((targets / first >= 0) & (targets / first < 1), first, targets)
    return along_axis(dim, nodes, targets)


def _along_labels(dim: Hashable, name: Hashable, nodes: np.ndarray, targets: np.ndarray) -> Corners:
    """Interpolate between times, and look up other labels. NaN marks no position."""
    if nodes.dtype.kind in "iufmM" or hasattr(nodes[0], "calendar"):
        times = as_times(targets)
        if len(times) and kind_of(times) != kind_of(nodes):
            raise ValueError(
                f"{name!r} holds {kind_of(nodes)} in the ensemble, "
                f"but {kind_of(times)} in the observations."
            )
        known, numbers = ~pd.isnull(times), np.full(len(times), np.nan)
        numbers[known] = as_numbers(times[known])
        return along_axis(dim, as_numbers(nodes), numbers)
    index = pd.Index(nodes).get_indexer(pd.Index(targets))[:, None]
    return Corners({dim: np.maximum(index, 0)}, (index >= 0).astype(float))
