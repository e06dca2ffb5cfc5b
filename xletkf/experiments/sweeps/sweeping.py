"""The entry to a sweep."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xletkf.core.errors import check_count
from xletkf.core.graphs import active_client
from xletkf.experiments.sweeps import grid as grids
from xletkf.experiments.sweeps.description import describe
from xletkf.experiments.sweeps.graph import lazy_variables
from xletkf.experiments.sweeps.identity import Identity, note_swept
from xletkf.experiments.sweeps.inputs import watching_inputs
from xletkf.experiments.sweeps.results import Result
from xletkf.experiments.sweeps.resuming import check_store
from xletkf.experiments.sweeps.running import Point, Runs, Values, Workload, find_layout
from xletkf.experiments.sweeps.store import Store, create_store, open_store
from xletkf.experiments.sweeps.subjects import BuiltIn, as_subject

_DIMENSION_SET_BY = {"members": "member", "sites": "site", "cycles": "time", "cycle_length": "time"}


def sweep(
    experiment: Any,
    grid: Mapping[str, Iterable[Any]],
    *,
    realizations: int,
    seed: int = 0,
    store: str | os.PathLike[str] | None = None,
    keep: str | Iterable[str] = (),
    chunks: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """Run an experiment for every combination of settings, several times each.

    The result is lazy: `.compute()` or `xl.save` does the work, on the active dask scheduler.
    Chunks, scheduler and the number of realizations never change a run's result.

    Args:
        experiment: A class from `xl.experiments`; an instance of one, whose other settings stay
            fixed; or a function that takes the settings as keywords, and `seed` and
            `realization` if it names them. The function returns a run, an experiment, or a
            Dataset or dict of numbers. It is called once at the start, to learn what it returns.
        grid: The values of each swept setting. Unless all of a setting's values are numbers,
            they are labelled as text, by their repr.
        realizations: The number of independent repeats.
        seed: With the realization, the key to all randomness.
        store: A folder that keeps finished chunks, so that the same call resumes. It is refused
            once the settings, or the code and data that the experiment refers to, have changed.
        keep: Variables of the run to keep whole, such as `"forcing_mean"`; `"series"` for all
            that run over time; `"ensembles"` for every member at every time.
        chunks: The chunk size along some of the dimensions, such as `{"realization": 5}`.

    Returns:
        A Dataset with one dimension for each swept setting, and `realization`. For runs it holds
        `state_rmse`, `forcing_rmse` and `forecast_error` (means after spin-up),
        `time_to_divergence` (when the forcing's RMSE first exceeds 3, else infinite) and
        `diverged`. A run has diverged if it blew up, which makes its errors infinite, or if at
        any cycle after spin-up it was `lost` or, in a built-in experiment, had a forcing RMSE
        above 3. A function's own numbers have diverged if one of them is not finite.

    Examples:
        >>> import xletkf as xl
        >>> short = xl.experiments.spatial(cycles=300)
        >>> grid = xl.sweep(short, {"parameter_radius": [5, 20]}, realizations=2)
        >>> grid.forcing_rmse.dims
        ('parameter_radius', 'realization')
        >>> grid.forcing_rmse.mean("realization").idxmin().compute().item()
        5.0
    """
    check_count("realizations", realizations, minimum=1)
    check_count("seed", seed)
    axes = grids.checked_grid(grid, int(realizations))
    runs = Runs(as_subject(experiment, axes), axes, int(seed), _checked_keep(keep))
    coords = grids.coordinates(axes, realizations)
    sizes = {name: labels.size for name, labels in coords.items()}
    given_chunks = {} if chunks is None else chunks
    grids.check_chunks(given_chunks, sizes)

    has_run = note_swept(runs.subject.roots()[""])
    if store is None:
        plan, chunks = _fresh_plan(runs, sizes, given_chunks, _cluster_threads())
    else:
        plan, chunks = _stored_plan(runs, sizes, given_chunks, store, has_run)
    return xr.Dataset(
        lazy_variables(plan, sizes, chunks), {**coords, **plan.layout.coords}, _attributes(runs)
    )


def _checked_keep(keep: str | Iterable[str]) -> tuple[str, ...]:
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"keep must be a list of names, such as ['series'], not {keep!r}.")
    return tuple(sorted(set(names)))


def _cluster_threads() -> int:
    """A store's chunks outlive the cluster, so only a sweep without one is cut to fit it."""
    client = active_client()
    return sum(client.nthreads().values()) if client else 0


def _fresh_plan(
    runs: Runs, sizes: Mapping[str, int], given_chunks: Mapping[str, int], threads: int = 0
) -> tuple[Workload, Mapping[str, int]]:
    layout, known = find_layout(runs, sizes[grids.REALIZATION])
    _check_layout(layout, runs)
    nbytes = sum(variable.nbytes for variable in layout.variables.values())
    chunks = grids.choose_chunks(sizes, runs.subject.filter_settings, nbytes, given_chunks, threads)
    return Workload(runs, layout, known, None), chunks


def _stored_plan(
    runs: Runs,
    sizes: Mapping[str, int],
    given_chunks: Mapping[str, int],
    folder: str | os.PathLike[str],
    has_run: bool,
) -> tuple[Workload, Mapping[str, int]]:
    description, survey = runs.description(), runs.survey()
    store = open_store(folder)
    known: Mapping[Point, Values] = {}
    if store is None:
        path = Path(folder).expanduser().resolve()
        with watching_inputs(survey.texts, path) as files:
            plan, chunks = _fresh_plan(runs, sizes, given_chunks)
        identity = Identity.around_first_run(survey, runs.survey(), files)
        layout, known = plan.layout.to_dataset(), plan.known
        store = create_store(path, description, identity, chunks, layout)
    else:
        check_store(store, runs, description, survey, has_run)
    _check_same_chunks(store, given_chunks)
    return Workload(runs, Result.from_dataset(store.layout()), known, store), store.chunks


def _check_same_chunks(store: Store, given_chunks: Mapping[str, int]) -> None:
    for name, size in given_chunks.items():
        if size != store.chunks[name]:
            raise ValueError(
                f"The store {store.folder} has chunks of {store.chunks[name]} along {name!r}, "
                f"not {size}. Leave chunks= out, or use another folder."
            )


def _check_layout(layout: Result, runs: Runs) -> None:
    dims = {dim for variable in layout.variables.values() for dim in variable.dims}
    for name in (*runs.grid, grids.REALIZATION):
        if name in {*dims, *layout.variables, *layout.coords}:
            raise ValueError(
                f"{name!r} names both a dimension of the sweep and a part of each run's result. "
                "Rename one of them."
            )
    if not isinstance(runs.subject, BuiltIn):
        return
    for name, dim in _DIMENSION_SET_BY.items():
        if len(runs.grid.get(name, ())) > 1 and dim in dims:
            raise ValueError(
                f"Sweeping {name!r} changes the labels of {dim!r}, along which keep= keeps values. "
                f"Keep less, or make one sweep for each value of {name!r}."
            )


def _attributes(runs: Runs) -> dict[str, Any]:
    return {
        "title": f"Sweep of {runs.subject.name}",
        "experiment": runs.subject.name,
        "settings": json.dumps(runs.subject.settings()),
        "grid": json.dumps(describe(runs.grid)),
        "seed": runs.seed,
        "keep": json.dumps(runs.keep),
    }
