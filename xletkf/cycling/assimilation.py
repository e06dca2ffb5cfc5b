"""`assimilate`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.fields import Fields, adaptive_name, with_values
from xletkf.analysis.network import Network, Operator, check_layout, prepare
from xletkf.analysis.report import warn_left_out
from xletkf.cycling import runs
from xletkf.cycling.carrier import Carrier
from xletkf.cycling.loops import Model, Options, cycle_through
from xletkf.cycling.schedule import make_schedule
from xletkf.cycling.truth import match_truth
from xletkf.cycling.watch import warn_if_lost
from xletkf.cycling.workspace import Workspace
from xletkf.errors import BlowUpError, suggest
from xletkf.filters import Method
from xletkf.geometry import Geometries
from xletkf.kernels.layout import Observed
from xletkf.kernels.threads import thread_count
from xletkf.times import as_times

KEEP = ("ensembles", "observations")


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
        seed: Keys the rotation and `AdditiveNoise`.
        progress: Show a progress bar.

    Returns:
        A Dataset over `time`. Each variable `v` has `v_mean`, `v_spread` and the last ensemble
        `v_final`; with a truth also `v_truth` and `v_rmse`. The innovations give
        `observation_count`, `forecast_error`, `innovation_ratio`, `innovation_trend` and `lost`.

    Raises:
        BlowUpError: If the ensemble stops being finite. Its `run` holds the cycles before that.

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
    kept, earlier = _checked_keep(keep), runs.is_run(ensemble)
    trend = runs.last_trend(ensemble) if earlier else 1.0  # type: ignore[arg-type]
    fields, start = first_fields(ensemble, member_dim)
    check_layout(observations)
    schedule = make_schedule(start, observations, times, earlier)
    if schedule.order is not None:
        observations = observations.isel(obs=schedule.order)
    network = prepare(fields, observations, method, geometry, operator, outlier_threshold)
    if rotate:
        _check_rotation(network)
    work = Workspace(network, schedule, seed, kept)
    truths = match_truth(truth, work.columns, schedule.times)
    adapting = [adaptive_name(name) for name in fields.names if network.plan.adapts(name)]
    labels = fields.dataset.drop_vars(adapting, errors="ignore") if adapting else fields.dataset
    carrier = Carrier(work.columns, labels)
    steps = cycle_through(work, carrier, model, Options(operator, rotate, thread_count(threads)))
    done = _follow(steps, work.cycles, progress)

    given = {"model": model, "method": method, "geometry": geometry, "operator": operator}
    settings: dict[str, Any] = {
        name: _text(each) for name, each in given.items() if each is not None
    }
    settings |= {"seed": seed, "rotate": int(rotate), "member_dim": fields.member_dim}
    if outlier_threshold is not None:
        settings["outlier_threshold"] = outlier_threshold
    run = runs.make_run(work, _final(work, carrier), done, truths, trend, settings)
    if done < work.cycles:
        time = schedule.times[done]
        raise BlowUpError(
            f"The ensemble blew up at time {time}, in cycle {done + 1}: it is no longer finite. "
            f"The {done} cycles before that are in this error's .run. Try a shorter model step, "
            "less inflation or a smaller radius.",
            time,
            run,
        )
    if "observations" not in kept:
        in_time = np.r_[: schedule.edges[-1], schedule.dated : len(work.observed.value)]
        late = len(in_time) < len(work.observed.value)
        counted = Observed(*(each[in_time] for each in work.observed)) if late else work.observed
        warn_left_out(counted, "Pass keep='observations'")
    warn_if_lost(schedule.times, run.variables["innovation_trend"].values)
    return run


def _checked_keep(keep: str | Iterable[str]) -> frozenset[str]:
    if not isinstance(keep, Iterable):
        raise ValueError(f"keep must be a list of any of {KEEP}, not {keep!r}.")
    kept = frozenset([keep] if isinstance(keep, str) else keep)
    for name in kept - set(KEEP):
        raise ValueError(f"A run cannot keep {name!r}. {suggest(name, KEEP)}")
    return kept


def first_fields(ensemble: Any, member_dim: str | None) -> tuple[Fields, np.ndarray | None]:
    """The ensemble that a run starts from, and its time if it has one."""
    if runs.is_run(ensemble):
        member_dim = member_dim or ensemble.attrs.get("member_dim")
        ensemble = runs.final_ensemble(ensemble)
    fields = Fields.of(ensemble, member_dim)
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
    for name in set(network.plan.fields.names) - set(network.plan.treatments):
        raise ValueError(
            f"rotate=True mixes the members, but {name!r} has no filter and would stay behind. "
            "Give it one, or do not rotate."
        )


def _follow(steps: Iterator[int], cycles: int, progress: bool) -> int:
    """Run to the end, and count the cycles that succeeded."""
    if not progress:
        return max(steps, default=0)
    from tqdm import tqdm

    done = 0
    with tqdm(total=cycles, unit="cycle", leave=False) as bar:
        for done in steps:
            bar.update(done - bar.n)
    return done


def _final(work: Workspace, carrier: Carrier) -> xr.Dataset:
    """The last finite ensemble, laid out and described as the first one was."""
    final, columns = carrier.dataset(carrier.template).copy(deep=False), work.columns
    for name, dtype in columns.dtypes.items():
        first = work.plan.fields.dataset.variables[name]
        values = columns.view(work.history.last_values, name, first.dims).astype(dtype)
        final[name] = with_values(first, values)
    return final


def _text(setting: Any) -> str:
    """A description that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))
