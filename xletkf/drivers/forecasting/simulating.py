"""`simulate` and `forecast`: the model by itself."""

from __future__ import annotations

import datetime
import functools
import operator
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.domain import Domain, Grids
from xletkf.analysis.ensemble import Fields, adaptive_name, with_values
from xletkf.analysis.plan import Plan
from xletkf.analysis.state_vector import StateVector
from xletkf.core.errors import BlowUpError, check_count, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.labels import HIDDEN
from xletkf.core.reducing import run_variables
from xletkf.core.signals import Pace
from xletkf.core.times import as_times, elapsed, kind_of, rounding
from xletkf.drivers.cycling import runs
from xletkf.drivers.cycling.assimilation import first_fields
from xletkf.drivers.cycling.cycles import Model, RunSettings
from xletkf.drivers.cycling.forecasts import CompiledForecast, advance
from xletkf.drivers.cycling.model_interface import ModelInterface
from xletkf.drivers.cycling.schedule import Schedule
from xletkf.drivers.forecasting.states import after, fields_of, last_analysis, recorded_masks
from xletkf.kernels.ode import trajectory
from xletkf.models import CompiledModel
from xletkf.models.members.failures import is_unusable, member_labels, not_finite
from xletkf.models.members.per_member import MemberModel, PerMember
from xletkf.models.members.programs import Program
from xletkf.models.members.running import alone

Arrays = dict[Hashable, Any]
Masked = dict[Hashable, xr.Variable]  # where the model computes, for the variables with land


def simulate(
    model: Model,
    start: xr.DataArray | xr.Dataset,
    times: Any,
    *,
    lazy: bool | None = None,
    member_dim: str | None = None,
    geometry: Geometries = None,
    mask: Masks = None,
    grid: Grids = None,
) -> Any:
    """Run a model without observations: a nature run, or a free run of an ensemble.

    The model is called as `assimilate` calls it, and gets a single state as an ensemble of one
    member. The keywords from `member_dim` on are those of `analyze`, and say where the land is.

    Args:
        model: `model(ensemble, start, end)`, which returns the ensemble at `end`.
        start: One state or an ensemble, at its scalar `time` or else at 0; or a run to go on from.
        times: At which to keep the state. They rise, from the start or later; repeats count once.
        lazy: Return dask arrays, with a chunk for each time, and for each member of a `PerMember`.
            The model runs whenever they are computed. By default, if `start` is lazy.

    Returns:
        The start's variables along `time`. A variable `v` with land has the coordinate `v_mask`.

    Raises:
        BlowUpError: If the state stops being finite.

    Examples:
        >>> halve = lambda ensemble, start, end: ensemble / 2 ** (end - start)
        >>> simulate(halve, xr.DataArray([8.0], dims="site"), [1, 3]).values.ravel()
        array([4., 1.])
    """
    fields, has_members = fields_of(last_analysis(start), _member_dim(start, member_dim))
    fields, first = _starting(fields, model)
    masks, fields = _masks(fields, geometry, mask, grid), _without_masks(fields)
    attrs = dict(getattr(times, "attrs", {}))
    times = np.atleast_1d(as_times(times))
    if times.ndim == 1 and times.size:
        times = times[np.append(True, times[1:] != times[:-1])]
    schedule = _schedule(first, times, "times")
    if _is_lazy(fields, lazy):
        (arrays,) = _lazily(model, [(fields, schedule)], masks)
    else:
        arrays = _Simulation(model, fields, masks).through(schedule)
    if first is not None:
        attrs = fields.dataset.variables["time"].attrs | attrs
    coords = {"time": xr.Variable("time", times, attrs)}
    return _labelled(fields, has_members, arrays, coords, masks)


def forecast(
    model: Model,
    run: xr.DataArray | xr.Dataset,
    leads: Any,
    *,
    every: int | None = None,
    lazy: bool | None = None,
    member_dim: str | None = None,
    geometry: Geometries = None,
    mask: Masks = None,
    grid: Grids = None,
) -> Any:
    """Ensemble forecasts from the analyses of a run. Parameters stay as they were analysed.

    The keywords from `lazy` on are those of `simulate`.

    Args:
        model: As for `assimilate`.
        run: With `keep="ensembles"` forecasts start from each analysis, and else from the last.
            An ensemble or a single state serves too, at one `time` or along it.
        leads: Rising lead times, from 0 on. With dates they are durations, or text such as "6h".
        every: Start only from the first analysis and from each one this many cycles later.

    Returns:
        The variables along `init`, `lead` and `member`, with the coordinate `valid_time`.

    Examples:
        >>> import xletkf as xl
        >>> run = xl.experiments.spatial(cycles=30).run(keep="ensembles")
        >>> forecast(xl.Lorenz96(), run, leads=[0.2, 1.0], every=10).state.sizes
        Frozen({'init': 3, 'lead': 2, 'member': 20, 'site': 40})
    """
    if every is not None:
        check_count("every", every, minimum=1)
    fields, has_members = fields_of(_analyses(model, run, every), _member_dim(run, member_dim))
    dataset, starts = fields.dataset, [fields]
    if "time" in dataset.dims:
        rows = range(0, dataset.sizes["time"], every or 1)
        starts = [replace(fields, dataset=dataset.isel(time=row)) for row in rows]
    if not starts:
        raise ValueError("There is no analysis to forecast from.")
    leads, jobs = _durations(leads), []
    masks = _masks(starts[0], geometry, mask, grid)
    for each in starts:
        each, init = _starting(_without_masks(each), model)
        init = np.zeros((), leads.dtype) if init is None else init
        jobs.append((each, _schedule(init, after(init, leads), "leads")))
    fields = jobs[0][0]
    if _is_lazy(fields, lazy):
        parts = _lazily(model, jobs, masks)
        arrays = {name: np.stack([each[name] for each in parts]) for name in parts[0]}
    else:
        arrays = {}
        for row, (each, schedule) in enumerate(jobs):
            for name, values in _Simulation(model, each, masks).through(schedule).items():
                if not row:
                    arrays[name] = np.empty((len(jobs), *values.shape), values.dtype)
                arrays[name][row] = values
    clock = dataset.variables["time"].attrs if "time" in dataset.variables else {}
    units = {"units": clock["units"]} if "units" in clock else {}
    inits = np.stack([schedule.start for _, schedule in jobs])
    valid = np.stack([schedule.stops for _, schedule in jobs])
    coords = {
        "init": xr.Variable("init", inits, {"long_name": "start of the forecast", **units}),
        "lead": xr.Variable("lead", leads, {"long_name": "lead time", **units}),
        "valid_time": xr.Variable(("init", "lead"), valid, {"long_name": "valid time", **units}),
    }
    return _labelled(fields, has_members, arrays, coords, masks)


def _starting(fields: Fields, model: Model) -> tuple[Fields, np.ndarray | None]:
    RunSettings(model)  # checks it
    return first_fields(fields.restore(fields.dataset), fields.member_dim, model)


def _member_dim(given: Any, member_dim: str | None) -> str | None:
    return member_dim or (given.attrs.get("member_dim") if runs.is_run(given) else None)


def _analyses(model: Model, run: Any, every: int | None) -> Any:
    """All that forecasts can start from."""
    if not runs.is_run(run):
        return run
    if not any(f"{name}_ensemble" in run for name in run_variables(run)):
        if every is not None:
            raise ValueError(
                "every= needs each analysis, but this run kept only its last. Pass "
                "keep='ensembles' to assimilate, or leave out every=."
            )
        return last_analysis(run)
    final = Fields.of(runs.final_ensemble(run), run.attrs.get("member_dim"))
    variables = final.dataset.variables
    own = [*_moving(final), *(n for n in final.dataset.coords if HIDDEN in variables[n].attrs)]
    lost = [name for name in own if f"{name}_ensemble" not in run]
    for name in lost:
        if name in getattr(model, "hidden", ()) or HIDDEN not in variables[name].attrs:
            raise ValueError(
                f"The run holds {name!r} only for its last analysis. Forecast from that one, "
                "run.letkf.final_ensemble()."
            )
    if lost:
        warn(f"The run kept the hidden {lost} only at its end, so the forecasts start without.")
    return run


def _durations(leads: Any) -> np.ndarray:
    leads = np.atleast_1d(as_times(leads))
    if leads.dtype.kind in "OU" and all(
        isinstance(x, str | datetime.timedelta) for x in leads.flat
    ):
        leads = pd.to_timedelta(leads.tolist()).to_numpy()
    if leads.dtype.kind not in "iufm":
        raise ValueError(f"leads must be numbers or durations, not {leads.dtype}.")
    return leads


def _schedule(start: np.ndarray | None, times: np.ndarray, what: str) -> Schedule:
    """Stops without observations."""
    if times.ndim != 1 or not times.size:
        raise ValueError(f"{what} must be a list, and not an empty one.")
    if start is None and kind_of(times) in ("numbers", "durations"):
        start = np.zeros((), times.dtype)
    if start is None or kind_of(start) != kind_of(times):
        raise ValueError(
            f"{what} holds {kind_of(times)}, so the start needs a time of that kind. Give it one "
            "with .assign_coords(time=...)."
        )
    ends, slack = elapsed(times, start), max(rounding(times), rounding(start))
    if not (np.isfinite(ends).all() and ends[0] >= -slack and (np.diff(ends) > 0).all()):
        raise ValueError(f"{what} must rise, from the start (time {start}) or later.")
    if ends[0] < 0:
        start = times[:1].reshape(())
    count = len(times)
    return Schedule(start, times, np.arange(count + 1), np.zeros(count + 1, np.int64), None, 0)


def _masks(fields: Fields, geometry: Geometries, mask: Masks, grid: Grids) -> Masked:
    domain = Domain(fields, None, geometry, recorded_masks(fields, mask), grid)
    for name in fields.real_names if geometry is not None else ():
        domain.grid(name)
    domain.check_mask_is_used(fields.real_names)
    lands = {name: domain.land(name).dry for name in fields.real_names}
    return {name: ~dry for name, dry in lands.items() if dry is not None}


def _without_masks(fields: Fields) -> Fields:
    """The model never gave the masks that a run recorded, so it does not get them."""
    coords = fields.dataset.coords.variables
    ours = [f"{n}_mask" for n in fields.names if f"{n}_mask" in coords]
    ours = [key for key in ours if coords[key].attrs == runs.mask_attrs(key.removesuffix("_mask"))]
    return replace(fields, dataset=fields.dataset.drop_vars(ours)) if ours else fields


def _is_lazy(fields: Fields, lazy: bool | None) -> bool:
    variables = fields.dataset.variables
    return any(variables[name].chunks for name in fields.names) if lazy is None else lazy


def _moving(fields: Fields) -> list[Hashable]:
    """The variables of which each member has its own, with hidden state and counts."""
    variables = fields.dataset.variables
    return [name for name in fields.dataset.data_vars if fields.member_dim in variables[name].dims]


def _labelled(
    fields: Fields, has_members: bool, arrays: Arrays, coords: dict[str, Any], masks: Masked
) -> Any:
    dim, along = fields.member_dim, [name for name, each in coords.items() if each.ndim == 1]
    stale = ["time", *map(adaptive_name, fields.names)]
    dataset, series = fields.dataset.drop_vars(stale, errors="ignore"), {}
    for name, values in arrays.items():
        first = dataset.variables[name].transpose(dim, ...)
        attrs = with_values(first, first.data).attrs
        series[name] = xr.Variable((*along, *first.dims), values, attrs)
    for name, wet in masks.items():
        if f"{name}_mask" not in dataset.variables:
            coords = coords | {f"{name}_mask": (wet.dims, wet.values, runs.mask_attrs(name))}
    dataset = dataset.assign(series).assign_coords(coords)
    return fields.restore(dataset if has_members else dataset.isel({dim: 0}, drop=True))


class _Simulation:
    """An ensemble that only the model changes, run and checked as in a cycle."""

    def __init__(self, model: Model, fields: Fields, masks: Masked) -> None:
        self.model, self.fields = model, fields
        plan = Plan(fields, {}, {}, {}, {}, [], {}, {})
        self.state = state = StateVector(plan, fields.real_names)
        self.values = state.read(fields.dataset.variables, {}).values
        self.masked = np.asarray(is_unusable(self.values).any(axis=0))
        for name, wet in masks.items():
            self.masked[state.spans[name]] |= ~state.columns_of(name, wet)
        self.interface = ModelInterface(plan)

    def through(self, schedule: Schedule) -> Arrays:
        """Each variable as `[stop, member, ...]`."""
        state, count, departures = self.state, len(schedule.stops), schedule.departures
        variables, dim = self.fields.dataset.variables, self.fields.member_dim
        firsts = {name: variables[name].transpose(dim, ...) for name in _moving(self.fields)}
        arrays = {name: np.empty((count, *x.shape), x.dtype) for name, x in firsts.items()}
        compiled = CompiledForecast.of(self.model, state, schedule, np.zeros(count, np.int64))
        done = 0
        for history in () if compiled is None else self._trajectory(compiled):
            for name, array in arrays.items():
                own = state.part(history, name) if name in state.spans else firsts[name].values
                array[done : done + len(history)] = own
            done += len(history)
        for stop in range(done, count):
            self.step(departures[stop], schedule.stops[stop])
            carried = self.interface.dataset(self.interface.template).variables
            for name, array in arrays.items():
                if name in state.spans:
                    array[stop] = state.part(self.values, name)
                else:
                    array[stop] = carried[name].transpose(*firsts[name].dims).values
        return arrays

    def _trajectory(self, compiled: CompiledForecast) -> Iterator[np.ndarray]:
        """Stretches of `[stop, member, column]`, up to a failure, which only Python can name."""
        assert isinstance(self.model, CompiledModel)
        (system, columns, _), stops = compiled.forecaster, compiled.stops
        for first, last in Pace().stretches(0, len(stops.span)):
            states, kicks = (
                np.empty((last - first, system.flat.size)),
                self.model._kicks(first, last),
            )
            if last == first + 1 and not kicks.size:  # It may be long, and Ctrl-C must be heard.
                states[0] = compiled.integrate(self.values, first).ravel()
            else:
                trajectory(system, stops.start[first:last], stops.span[first:last], kicks, states)
            history = np.repeat(self.values[None], len(states), axis=0)
            history[..., columns] = states.reshape(len(states), *system.state.shape)
            is_sound = (~is_unusable(history) | self.masked).all(axis=(1, 2))
            history = history[: np.append(is_sound, False).argmin()]
            self.values[...] = history[-1] if len(history) else self.values
            yield history
            if not is_sound.all():
                return

    def step(self, start: Any, end: Any) -> None:
        if start == end:
            return
        given, dim = (
            self.interface.from_matrix(self.state, self.values, start),
            self.fields.member_dim,
        )
        advanced, failures = advance(self.model, given, dim, start, end, allowed=0)
        if not failures:
            self.interface.into_matrix(self.state, advanced, self.values)
            for name, span in self.state.spans.items():
                failures += not_finite(name, self.values[:, span], self.masked[span])
        for failure in failures:
            told = failure.describe(member_labels(self.fields.dataset, dim))
            if failure.error is None:
                raise BlowUpError(f"The model blew up between time {start} and {end}: {told}.", end)
            failure.error.add_note(f"The model failed between time {start} and {end}: {told}.")
            raise failure.error


def _lazily(model: Model, jobs: list[tuple[Fields, Schedule]], masks: Masked) -> list[Arrays]:
    """As `_Simulation.through` for each start, with a task for each step."""
    import dask.array as da
    from dask.delayed import delayed

    from xletkf.core.graphs import constant

    step, results, before = constant(functools.partial(_step, model, masks)), [], None
    for fields, schedule in jobs:
        dataset, dim = fields.dataset, fields.member_dim
        blocks = [dataset]
        if isinstance(model, PerMember):
            labelled = dataset.assign_coords({dim: dataset[dim]})
            blocks = [labelled.isel({dim: [member]}) for member in range(fields.members)]
        is_lazy = any(each.chunks for each in dataset.variables.values())
        states = [delayed(block) if is_lazy else constant(block) for block in blocks]
        likes = {name: blocks[0].variables[name].transpose(dim, ...) for name in _moving(fields)}
        series: Arrays = {name: [] for name in likes}
        # A program's members have one folder each, so its forecasts take turns.
        before = before if isinstance(model, Program) else None
        for span in zip(schedule.departures, schedule.stops, strict=True):
            job = constant((replace(fields, dataset=xr.Dataset()), *span))
            states = [delayed(operator.call)(step, job, state, before) for state in states]
            # Members keep in step, or the first one's whole history would wait for the others'.
            before = delayed(len)(states)
            for name, like in likes.items():
                parts = [delayed(_values)(state, name, like.dims) for state in states]
                parts = [da.from_delayed(part, like.shape, like.dtype) for part in parts]
                series[name].append(da.concatenate(parts))
        results.append({name: da.stack(each) for name, each in series.items()})
    return results


def _step(
    model: Model, masks: Masked, job: tuple[Fields, Any, Any], dataset: xr.Dataset, _: Any
) -> xr.Dataset:
    fields, start, end = job
    simulation = _Simulation(model, replace(fields, dataset=dataset), masks)
    if isinstance(model, MemberModel | CompiledModel):
        simulation.step(start, end)
    else:
        alone(simulation.step, start, end)
    interface = simulation.interface
    return interface.dataset(interface.from_matrix(simulation.state, simulation.values, end))


def _values(dataset: xr.Dataset, name: Hashable, dims: tuple[Hashable, ...]) -> np.ndarray:
    return dataset.variables[name].transpose(*dims).values
