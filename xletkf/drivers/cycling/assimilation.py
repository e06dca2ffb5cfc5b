"""`assimilate`."""

from __future__ import annotations

import collections
import contextlib
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Derived, Grids
from xletkf.analysis.ensemble import Fields, check_decoded
from xletkf.analysis.filters import Method
from xletkf.analysis.network import Operator
from xletkf.analysis.nonlocal_obs import CorrelatedErrors
from xletkf.analysis.problem import Problem
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.report import SenseChecks, warn_left_out
from xletkf.analysis.table import check_layout
from xletkf.core.errors import BlowUpError, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.times import as_times
from xletkf.drivers.cycling import runs
from xletkf.drivers.cycling.cycles import Cycles, Model, RunSettings
from xletkf.drivers.cycling.ensembles import Callback, EnsembleStore
from xletkf.drivers.cycling.files import are_files, run_on_files
from xletkf.drivers.cycling.loops import Loop
from xletkf.drivers.cycling.placing import Placement
from xletkf.drivers.cycling.resuming import open_run
from xletkf.drivers.cycling.schedule import make_schedule
from xletkf.drivers.cycling.truth import match_truth
from xletkf.drivers.cycling.watch import warn_if_lost
from xletkf.kernels.layout import Observed
from xletkf.models.members.failures import MAX_FAILED, warn_replaced
from xletkf.models.members.per_member import MemberModel
from xletkf.models.members.stacking import hide

_REMEDY = "Try a shorter model step, less inflation or a smaller radius."


def assimilate(
    model: Model,
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    method: Method,
    *,
    truth: xr.DataArray | xr.Dataset | None = None,
    times: Any = None,
    keep: str | Iterable[str] = (),
    geometry: Geometries = None,
    operator: Operator | None = None,
    member_dim: str | None = None,
    outlier_threshold: float | None = None,
    rotate: bool = False,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    on_failure: str = "raise",
    max_failed: float = MAX_FAILED,
    mask: Masks = None,
    grid: Grids = None,
    derived: Derived = None,
    log_pressure: bool = False,
    convert_units: bool = False,
    footprint: xr.DataArray | None = None,
    errors: CorrelatedErrors | None = None,
    lag: int | None = None,
    smooth: str | Iterable[str] | None = None,
    iterations: int | None = None,
    withhold: Any = None,
) -> xr.Dataset:
    """Forecast to each time of observation, analyse, and record the result.

    A cycle with no usable observation is a forecast alone, without inflation. The arguments that
    are not described here are those of `analyze`.

    Args:
        model: `model(ensemble, start, end)`, which returns the ensemble at `end`.
        ensemble: The first ensemble, at its scalar `time` or else at 0; or a run to continue.
            One in dask's chunks stays on the workers if the model is a `PerMember`. For a
            `Command`, it may be restart files: a pattern, or `MemberFiles`.
        observations: With a `time` for each.
        method: One `LETKF` for every variable, or a mapping from variables to theirs.
        truth: Of some or all of the variables, to score the run. Without `time` it is constant.
        times: The times of the analyses, if not those of the observations. An observation between
            two is compared with the forecast at its own time, and used at the next (4D-LETKF).
        keep: "ensembles" for every analysis of every member, as `v_ensemble`; "observations" for
            each observation's `innovation`, `residual` and `status`; "background" for the
            forecast's `v_background_mean` and `v_background_spread`, and `v_increment`.
        rotate: Mix the members after each analysis by a random rotation that keeps their mean
            and covariance.
        seed: Keys the rotation, `AdditiveNoise`, `Drift` and the replacement of members.
        progress: Show a progress bar.
        checkpoint: A folder that keeps each finished cycle, so that the same call goes on from
            there and gives the same bits, also with later observations added. The run's history
            then lies on disk, not in memory.
        on_failure: With "replace", a member that fails is drawn again from the others, and
            `replaced` marks it. Only `PerMember` and `Command` can raise for one member alone.
        max_failed: The share of the members that may be replaced in one cycle.
        lag: Let each analysis also revise this many before it, by the same transforms. The
            results are `v_smoothed_mean` and `v_smoothed_spread`.
        smooth: The variables to smooth, if not all. Each costs `lag` copies of its ensemble.
        iterations: Analyse the ensemble at the start of the last `lag` cycles, or of the last one,
            and run it again, at most this often. This iterative smoother helps where the model is
            strongly nonlinear between analyses. The model must add no noise. The run counts each
            cycle's `iterations` and `model_runs`.

    Returns:
        A Dataset over `time`. Each variable `v` has `v_mean`, `v_spread` and the last ensemble
        `v_final`; with a truth also `v_truth` and `v_rmse`. The innovations give
        `observation_count`, `forecast_error`, `innovation_ratio`, `innovation_trend` and `lost`.

    Raises:
        BlowUpError: If the ensemble stops being finite. Its `run` holds the cycles before that,
            as does that of any other exception from the cycles, and of Ctrl-C.

    Examples:
        >>> import xletkf as xl
        >>> given = xl.experiments.spatial(cycles=30).setup()
        >>> run = xl.assimilate(given.model, given.ensemble, given.observations, given.method)
        >>> run.forcing_mean.sizes
        Frozen({'time': 30, 'site': 40})
    """
    if are_files(ensemble):
        return run_on_files(assimilate, locals())
    return run_cycling(locals())


def run_cycling(arguments: Mapping[str, Any], callback: Callback | None = None) -> xr.Dataset:
    """`assimilate`, from its arguments by name. Those that are left out take their defaults."""
    settings, given = RunSettings.of(arguments), arguments["ensemble"]
    fields, start = first_fields(given, settings.member_dim, settings.model)
    placement = Placement.of(fields, settings)
    with placement.scheduling():
        return _run(arguments, settings, placement.prepared(fields), start, placement, callback)


def _run(
    arguments: Mapping[str, Any],
    settings: RunSettings,
    fields: Fields,
    start: np.ndarray | None,
    placement: Placement,
    callback: Callback | None,
) -> xr.Dataset:
    given = arguments["ensemble"]
    continues = runs.is_run(given)
    trend, earlier = (runs.last_trend(given), runs.total_cycles(given)) if continues else (1.0, 0)
    check_layout(arguments["observations"])
    schedule = make_schedule(start, arguments["observations"], settings.times, continues)
    problem = Problem.of(fields, arguments, order=schedule.order)
    plan = problem.network.plan
    for name in fields.real_names:
        check_decoded(name, fields.dataset.variables[name])
    for name in set(fields.names) - set(plan.filters) if settings.rotate else ():
        raise ValueError(
            f"rotate=True mixes the members, but {name!r} has no filter and would stay behind. "
            "Give it one, or do not rotate."
        )
    truths = match_truth(settings.truth, fields, schedule.times)
    further: dict[str, Any] = {"watched": callback is not None, "earlier cycles": earlier}
    further |= {} if settings.checkpoint is None else placement.identity(fields, settings.model)
    with open_run(problem, settings, schedule, further, placement.notes) as checkpoint:
        if isinstance(settings.model, MemberModel):
            settings.model._begin(checkpoint)
        store = placement.store(Cycles(problem, settings, schedule, checkpoint, earlier))
        runs.keep_labels(store.cycles, trend)
        loop = Loop(store, callback)

        def finished() -> xr.Dataset:
            return runs.make_run(store, truths, trend)

        with _keeping_the_run(loop, finished):
            _follow(loop.run(), store.cycles)
        run = finished()
    _warn(store, run)
    return run


@contextlib.contextmanager
def _keeping_the_run(loop: Loop, finished: Callable[[], xr.Dataset]) -> Iterator[None]:
    """Whatever ends the cycles early leaves with the finished ones as its `run`."""
    try:
        yield
    except BaseException as error:
        loop.roll_back()
        run, done, times = finished(), loop.history.done, loop.cycles.times
        kept = f"The {done} cycles before that are in this error's .run."
        time = times[min(done, len(times) - 1)]
        where = f"at time {time}, in cycle {min(done + 1, len(times))}"
        if isinstance(error, FloatingPointError | OverflowError):
            causes = " ".join(getattr(error, "__notes__", [f"It raised {error!r}."]))
            message = f"The ensemble blew up {where}. {causes} {kept} {_REMEDY}"
            raise BlowUpError(message, time, run) from error
        if type(error) is BlowUpError and error.time is None:
            error.args, error.time = (f"{error} {kept} {_REMEDY}",), time
        else:
            error.add_note(f"The run stopped {where}. {kept}")
        with contextlib.suppress(AttributeError):  # An exception's class may forbid it.
            error.run = run  # type: ignore[attr-defined]
        raise


def _warn(store: EnsembleStore, run: xr.Dataset) -> None:
    cycles, schedule = store.cycles, store.cycles.schedule
    # Members that start equal may still part, through their parameters or a random model.
    for name in store.without_spread:
        final, dim = run.variables[f"{name}_final"], cycles.plan.fields.member_dim
        has_parted = (final.max(dim, skipna=False) > final.min(dim, skipna=False)).any()
        QualityControl(has_spread=bool(has_parted)).report_spread(name)
    for message in store.warnings():
        warn(message)
    warn_replaced(cycles.history.failures)
    observed = cycles.observed
    in_time = np.r_[: cycles.edges[-1], schedule.dated : len(observed.value)]
    late = len(in_time) < len(observed.value)
    counted = Observed(*(each[in_time] for each in observed)) if late else observed
    remedy = "Pass keep='observations'" if cycles.residual is None else None
    warn_left_out(counted, remedy, SenseChecks(cycles.problem.network))
    warn_if_lost(cycles.times, run.variables["innovation_trend"].values)


def first_fields(
    ensemble: Any, member_dim: str | None, model: Model | None = None
) -> tuple[Fields, np.ndarray | None]:
    """The ensemble that a run starts from, and its time if it has one."""
    if runs.is_run(ensemble):
        member_dim = member_dim or ensemble.attrs.get("member_dim")
        ensemble = runs.final_ensemble(ensemble)
    fields = Fields.of(ensemble, member_dim)
    if isinstance(model, MemberModel) and model.hidden:
        fields = replace(fields, dataset=hide(fields.dataset, model.hidden))
    if fields.dataset.sizes.get("time") == 1:
        fields = replace(fields, dataset=fields.dataset.squeeze("time"))
    time = fields.dataset.variables.get("time")
    if "time" in fields.dataset.dims or (time is not None and time.ndim):
        raise ValueError(
            "The ensemble has several times, but a run starts from one. Select it with "
            ".isel(time=0), and let the model look up what changes with time."
        )
    if "time" in fields.dataset.data_vars:
        fields = replace(fields, dataset=fields.dataset.set_coords("time"))
    return fields, None if time is None else as_times(time.values)


def _follow(steps: Generator[int], cycles: Cycles) -> None:
    """Run to the end."""
    with contextlib.closing(steps):
        if not cycles.settings.progress:
            collections.deque(steps, maxlen=0)
            return
        from tqdm import tqdm

        done = cycles.history.done
        with tqdm(total=cycles.count, initial=done, unit="cycle", leave=False) as bar:
            for done in steps:
                bar.update(done - bar.n)
