"""`assimilate`."""

from __future__ import annotations

import collections
import contextlib
import os
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import wrapped
from xletkf.analysis.domain import Derived, Grids
from xletkf.analysis.ensemble import Fields, adaptive_name, with_values
from xletkf.analysis.filters import Method
from xletkf.analysis.network import Network, Operator
from xletkf.analysis.nonlocal_obs import CorrelatedErrors, prepare
from xletkf.analysis.report import warn_left_out
from xletkf.analysis.table import check_layout
from xletkf.core.errors import BlowUpError, suggest
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.threads import thread_count
from xletkf.core.times import as_times
from xletkf.drivers.cycling import runs
from xletkf.drivers.cycling.forecasts import Forecasts, Model
from xletkf.drivers.cycling.labelling import Carrier
from xletkf.drivers.cycling.loops import Loop, Options, Watched
from xletkf.drivers.cycling.schedule import make_schedule
from xletkf.drivers.cycling.smoother import smoothed_names
from xletkf.drivers.cycling.truth import match_truth
from xletkf.drivers.cycling.watch import warn_if_lost
from xletkf.drivers.cycling.workspace import Workspace
from xletkf.io.checkpoints import open_checkpoint
from xletkf.kernels.layout import Observed
from xletkf.models.members.failures import MAX_FAILED, Tolerance, warn_replaced
from xletkf.models.members.per_member import MemberModel
from xletkf.models.members.stacking import hide

KEEP = ("ensembles", "observations")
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
) -> xr.Dataset:
    """Forecast to each time of observation, analyse, and record the result.

    A cycle with no usable observation is a forecast alone, without inflation. The arguments that
    are not described here are those of `analyze`.

    Args:
        model: `model(ensemble, start, end)`, which returns the ensemble at `end`.
        ensemble: The first ensemble, at its scalar `time` or else at 0; or a run to continue.
        observations: With a `time` for each.
        method: One `LETKF` for every variable, or a mapping from variables to theirs.
        truth: Of some or all of the variables, to score the run. Without `time` it is constant.
        times: The times of the analyses, if not those of the observations. An observation between
            two is compared with the forecast at its own time, and used at the next (4D-LETKF).
        keep: "ensembles" for every analysis of every member, as `v_ensemble`; "observations" for
            each observation's `innovation`, `residual` and `status`.
        rotate: Mix the members after each analysis by a random rotation that keeps their mean
            and covariance.
        seed: Keys the rotation, `AdditiveNoise`, `Drift` and the replacement of members.
        progress: Show a progress bar.
        checkpoint: A folder that keeps each finished cycle, so that the same call goes on from
            there and gives the same bits. The run's history then lies on disk, not in memory.
        on_failure: With "replace", a member that fails is drawn again from the others, and
            `replaced` marks it. Only `PerMember` and `Command` can raise for one member alone.
        max_failed: The share of the members that may be replaced in one cycle.
        lag: Let each analysis also revise this many before it, by the same transforms. The
            results are `v_smoothed_mean` and `v_smoothed_spread`.
        smooth: The variables to smooth, if not all. Each costs `lag` copies of its ensemble.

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
    if not callable(model):
        raise ValueError(
            "The model, the first argument, must be a function of (ensemble, start, end)."
        )
    method, watch = method if isinstance(method, Watched) else (method, None)
    kept, earlier = _checked_keep(keep), runs.is_run(ensemble)
    tolerance = Tolerance(on_failure, max_failed)
    trend = runs.last_trend(ensemble) if earlier else 1.0  # type: ignore[arg-type]
    cycles_before = runs.total_cycles(ensemble) if earlier else 0  # type: ignore[arg-type]
    fields, start = first_fields(ensemble, member_dim, model)
    check_layout(observations)
    schedule = make_schedule(start, observations, times, earlier)
    if schedule.order is not None:
        observations = observations.isel(obs=schedule.order)
    reading: dict[str, Any] = {"mask": mask, "grid": grid, "derived": derived}
    reading |= {"log_pressure": log_pressure, "convert_units": convert_units}
    sensed: Any = {"footprint": footprint, "errors": errors, "order": schedule.order}
    network = prepare(
        fields, observations, method, geometry, operator, outlier_threshold, **reading, **sensed
    )
    nonlocal_obs = network.nonlocal_obs
    if rotate:
        _check_rotation(network)
    smoothed = smoothed_names(network, lag, smooth)
    given = {"model": model, "method": method, "geometry": geometry, "operator": operator}
    settings: dict[str, Any] = {
        name: _text(each) for name, each in given.items() if each is not None
    }
    settings |= {"seed": seed, "rotate": int(rotate), "member_dim": fields.member_dim}
    if outlier_threshold is not None:
        settings["outlier_threshold"] = outlier_threshold
    if lag is not None:
        settings["lag"] = lag
    problem = {
        **{"lag": lag, "smooth": smoothed, "watched": watch is not None},
        **{"ensemble": fields.dataset, "observations": observations, "method": method},
        **{"times": schedule.times, "keep": sorted(kept), "geometry": geometry, "seed": seed},
        **{"outlier_threshold": outlier_threshold, "rotate": rotate},
        **reading,
        **{
            "errors": errors,
            "footprint": nonlocal_obs and (nonlocal_obs.owner, nonlocal_obs.position),
        },
        "earlier cycles": cycles_before,
    }
    with open_checkpoint(checkpoint, problem, {"model": model, "operator": operator}) as store:
        work = Workspace(network, schedule, seed, kept, store, cycles_before, smoothed, lag or 0)
        truths = match_truth(truth, work.columns, schedule.times)
        adapting = [adaptive_name(name) for name in fields.names if network.plan.adapts(name)]
        labels = fields.dataset.drop_vars(adapting, errors="ignore") if adapting else fields.dataset
        carrier = Carrier(work.columns, labels)
        forecasts = Forecasts(work, carrier, model, tolerance, seed)
        loop = Loop(forecasts, Options(rotate, thread_count(threads), watch and watch(work)))

        def finished() -> xr.Dataset:
            final, replacing = _final(work, carrier), on_failure == "replace"
            return runs.make_run(work, final, truths, trend, settings, replacing)

        with _keeping_the_run(loop, finished):
            _follow(loop.run(), work, progress)
        run = finished()
    _warn(work, run)
    return run


@contextlib.contextmanager
def _keeping_the_run(loop: Loop, finished: Callable[[], xr.Dataset]) -> Iterator[None]:
    """Whatever ends the cycles early leaves with the finished ones as its `run`."""
    try:
        yield
    except BaseException as error:
        loop.roll_back()
        run, done, times = finished(), loop.work.history.done, loop.work.schedule.times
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


def _warn(work: Workspace, run: xr.Dataset) -> None:
    schedule = work.schedule
    # Members that start equal may still part, through their parameters or a random model.
    for name in work.without_spread:
        work.quality(name).report_spread(name)
    warn_replaced(work.history.failures)
    if work.residual is None:
        in_time = np.r_[: schedule.edges[-1], schedule.dated : len(work.observed.value)]
        late = len(in_time) < len(work.observed.value)
        counted = Observed(*(each[in_time] for each in work.observed)) if late else work.observed
        warn_left_out(counted, "Pass keep='observations'")
    warn_if_lost(schedule.times, run.variables["innovation_trend"].values)


def _checked_keep(keep: str | Iterable[str]) -> frozenset[str]:
    if not isinstance(keep, Iterable):
        raise ValueError(f"keep must be a list of any of {KEEP}, not {keep!r}.")
    kept = frozenset([keep] if isinstance(keep, str) else keep)
    for name in kept - set(KEEP):
        raise ValueError(f"A run cannot keep {name!r}. {suggest(name, KEEP)}")
    return kept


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


def _check_rotation(network: Network) -> None:
    for name in set(network.plan.fields.names) - set(network.plan.adjustments):
        raise ValueError(
            f"rotate=True mixes the members, but {name!r} has no filter and would stay behind. "
            "Give it one, or do not rotate."
        )


def _follow(steps: Generator[int], work: Workspace, progress: bool) -> None:
    """Run to the end."""
    with contextlib.closing(steps):
        if not progress:
            collections.deque(steps, maxlen=0)
            return
        from tqdm import tqdm

        with tqdm(total=work.cycles, initial=work.history.done, unit="cycle", leave=False) as bar:
            for done in steps:
                bar.update(done - bar.n)


def _final(work: Workspace, carrier: Carrier) -> xr.Dataset:
    """The last finite ensemble, laid out and described as the first one was."""
    final, columns = carrier.dataset(carrier.template).copy(deep=False), work.columns
    for name, dtype in columns.dtypes.items():
        first = work.plan.fields.dataset.variables[name]
        values = columns.view(work.records.last_values, name, first.dims)
        final[name] = with_values(first, wrapped(values, work.plan.adjustment(name)).astype(dtype))
    return final


def _text(setting: Any) -> str:
    """A description that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))
