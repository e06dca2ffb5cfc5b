"""The settings that a sweep varies, their labels, and how they are cut into chunks."""

from __future__ import annotations

import collections
import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Set
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import check_count, suggest

REALIZATION = "realization"
MOST_RUNS = 10_000_000
_MOST_RUNS_PER_CHUNK = 64
_MOST_BYTES_PER_CHUNK = 2**24
_CHUNKS_WANTED, _CHUNKS_PER_THREAD = 64, 8

Grid = dict[str, tuple[Any, ...]]


def checked_grid(grid: Mapping[str, Any], realizations: int) -> Grid:
    """The grid with a tuple of distinct values for each setting."""
    if not isinstance(grid, Mapping):
        raise ValueError(
            "The grid must map each setting to its values, as in {'members': [10, 20]}, but it is "
            f"a {type(grid).__name__}."
        )
    for name, values in grid.items():
        _check_axis(name, values)
    # A range knows its length, so a mistyped limit is refused before it fills the memory.
    sized = {name: each if hasattr(each, "__len__") else list(each) for name, each in grid.items()}
    runs = realizations * math.prod(len(values) for values in sized.values())
    if runs > MOST_RUNS:
        raise ValueError(f"A sweep takes at most {MOST_RUNS:,} runs, not {runs:,}. Split it.")
    return {name: _distinct_values(name, values) for name, values in sized.items()}


def _check_axis(name: Any, values: Any) -> None:
    if not isinstance(name, str):
        raise ValueError(f"The name of a setting must be text, not {name!r}.")
    if name in ("seed", REALIZATION):
        raise ValueError(f"{name!r} is not a setting. Use realizations= for independent repeats.")
    unordered = isinstance(values, str | bytes | Mapping | Set)
    if unordered or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise ValueError(
            f"The grid needs a list of values for {name!r}, not {values!r}. A setting that does "
            "not vary belongs to the experiment."
        )


def _distinct_values(name: str, given: Any) -> tuple[Any, ...]:
    given = given.values if isinstance(given, xr.DataArray) else given
    values = tuple(
        each.item() if isinstance(each, np.number | np.bool_ | np.str_) else each for each in given
    )
    if not values:
        raise ValueError(f"The grid has no values for {name!r}. Give at least one.")
    label, count = collections.Counter(labels(values).tolist()).most_common(1)[0]
    if count > 1:
        raise ValueError(f"The grid has {name}={label} {count} times. Give each value once.")
    if any(isinstance(each, float) and math.isnan(each) for each in values):
        raise ValueError(f"The grid has NaN for {name!r}, which cannot be a label. Use None.")
    return values


def labels(values: tuple[Any, ...]) -> np.ndarray:
    """Numbers label themselves. If any value is no number, all labels are text."""
    if all(isinstance(each, numbers.Real) for each in values):
        as_numbers = np.array(values)
        if as_numbers.dtype.kind != "O":
            return as_numbers
    texts = [
        each if isinstance(each, str) else getattr(each, "__name__", None) or repr(each)
        for each in values
    ]
    return np.array(texts)


def coordinates(grid: Grid, realizations: int) -> dict[str, xr.Variable]:
    """One coordinate for each swept setting, and `realization`."""
    swept = {
        name: xr.Variable(
            name, labels(values), {"long_name": name.replace("_", " "), "swept": "setting"}
        )
        for name, values in grid.items()
    }
    attrs = {"long_name": "independent repeat", "units": "1"}
    return {**swept, REALIZATION: xr.Variable(REALIZATION, np.arange(realizations), attrs)}


def check_chunks(chunks: Any, dims: Collection[str]) -> None:
    """Refuse chunk sizes that are not whole numbers for the sweep's own dimensions."""
    if not isinstance(chunks, Mapping):
        raise ValueError(
            f"chunks must map dimensions to sizes, as in {{'realization': 5}}, not {chunks!r}."
        )
    for name, size in chunks.items():
        if name not in dims:
            raise ValueError(f"The sweep has no dimension {name!r} to chunk. {suggest(name, dims)}")
        check_count(f"The chunk size of {name!r}", size, minimum=1)


def choose_chunks(
    sizes: Mapping[str, int],
    first: Collection[str],
    bytes_per_run: int,
    given: Mapping[str, int],
    threads: int = 0,
) -> dict[str, int]:
    """Chunks large enough to hide dask's overhead, yet numerous and small in memory.

    The dimensions in `first` fill a chunk before the others, since their runs share one truth.
    `threads` are those of the cluster, where each task costs more, if they are known.
    """
    wanted = _CHUNKS_PER_THREAD * threads or _CHUNKS_WANTED
    room = min(
        _MOST_RUNS_PER_CHUNK,
        math.prod(sizes.values()) // wanted,
        _MOST_BYTES_PER_CHUNK // max(bytes_per_run, 1),
    )
    room //= math.prod(given.values())
    chunks = {name: int(size) for name, size in given.items()}
    for name in sorted(sizes, key=lambda name: (name not in first, name != REALIZATION)):
        if name not in chunks:
            pieces = math.ceil(sizes[name] / max(room, 1))
            chunks[name] = math.ceil(sizes[name] / pieces)
            room //= chunks[name]
    return {name: chunks[name] for name in sizes}
