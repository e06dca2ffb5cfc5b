"""`calibrate` and `scenario`."""

from __future__ import annotations

import contextlib
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.domain import Grids
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import Method
from xletkf.analysis.nonlocal_obs import CorrelatedErrors
from xletkf.analysis.problem import Problem
from xletkf.core.errors import check_count, check_number, suggest, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.randomness import generator
from xletkf.core.threads import thread_count
from xletkf.drivers.calibration import fits
from xletkf.drivers.calibration.iterating import Iterations
from xletkf.drivers.calibration.modes import Modes
from xletkf.drivers.calibration.running import Forward, Runner, as_rows, with_forecasts
from xletkf.drivers.calibration.screening import CONFLICTS, stations_of, warn_of_conflicts
from xletkf.drivers.calibration.steps import Progress
from xletkf.drivers.calibration.updating import Updater, at_hand
from xletkf.drivers.cycling import final_ensemble
from xletkf.io.checkpoints import open_checkpoint
from xletkf.models.members.failures import MAX_FAILED, Tolerance, is_unusable, not_finite

_RECORDED = (
    *("method", "iterations", "geometry", "errors", "bounds", "members", "seed"),
    *("stop_at_noise", "run_final", "outlier_threshold", "conflicts", "max_misfit"),
)


def calibrate(
    forward: Forward,
    prior: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    method: Method | None = None,
    *,
    iterations: int = 4,
    geometry: Geometries = None,
    footprint: xr.DataArray | None = None,
    errors: CorrelatedErrors | None = None,
    bounds: Any = None,
    members: int | None = None,
    stop_at_noise: bool = False,
    run_final: bool = False,
    forecasts: pd.DataFrame | xr.Dataset | None = None,
    withhold: Any = None,
    conflicts: str = "warn",
    outlier_threshold: float | None = None,
    mask: Masks = None,
    grid: Grids = None,
    member_dim: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_failure: str = "raise",
    max_failed: float = MAX_FAILED,
    max_misfit: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit constant parameters to all observations at once, rerunning the model from its start.

    An iteration runs every member once and updates them with inflated errors, as in ES-MDA. If the
    misfit has grown, or too many members have failed, it takes back half of the last step instead.
    An error carries the fit so far, as `.fit`. The arguments that are not described here are those
    of `analyze` and `assimilate`.

    Args:
        forward: `forward(ensemble)`, which returns the predictions `(member, obs)` in the order
            of the observations; a `PerMember`, `Command` or `TextCommand` that gives one member's;
            or `Elsewhere`.
        prior: Members of the parameters: fields, global numbers, or both.
        observations: Each may have a position, a footprint or neither.
        method: One `LETKF`, or a mapping from variables to theirs; `LETKF()` does not localize.
            By default it is chosen by cross-validation among the prior's members.
        iterations: How often the members are run and updated. A checkpoint goes on with more.
        bounds: `(lower, upper)`, or a mapping from variables to these. Either may be None.
        members: Run only this many, made of the leading modes of a larger prior. What those
            leave out is added back for the last runs, which keeps the spread honest.
        stop_at_noise: Stop with the first ensemble that fits as well as the errors allow.
        run_final: Run the members once more, so that the misfit and the forecasts are theirs.
        forecasts: Further rows to predict, after the observations, such as a name and a time.
        conflicts: What to do with observations that the prior's predictions cannot explain:
            "warn" and use them, "drop" them with a warning, or "ignore" the matter.
        outlier_threshold: As in `analyze`, against the prior's predictions.
        max_misfit: A member that fits worse counts as failed. By default, one does whose misfit
            is 30 times that of the next better member.

    Returns:
        A Dataset with `v_mean`, `v_spread` and the members `v_final` for each parameter `v`. Along
        `iteration`, where 0 is the prior, it has each run's `predicted` and `misfit`. Along `obs`
        it has the `status`, and the last run's `predicted_mean` and 90% interval.

    Examples:
        >>> import pandas as pd, xletkf as xl
        >>> rate = xr.DataArray(np.linspace(0.1, 1.0, 20), dims="member", name="rate")
        >>> table = pd.DataFrame({"age": [1.0, 2.0, 4.0], "value": [0.67, 0.45, 0.20]})
        >>> obs = xl.observations(table, value="value", error_std=0.01)
        >>> fit = xl.calibrate(lambda rate: np.exp(-rate * obs.age), rate, obs, bounds=(0, None))
        >>> round(float(fit.rate_mean), 2)
        0.4
    """
    given = dict(locals())
    check_count("iterations", iterations, minimum=1)
    if conflicts not in CONFLICTS:
        raise ValueError(f"conflicts cannot be {conflicts!r}. {suggest(conflicts, CONFLICTS)}")
    if max_misfit not in (None, math.inf):
        check_number("max_misfit", max_misfit, positive=True)
    tolerance, fields = Tolerance(on_failure, max_failed), Fields.of(prior, member_dim)
    fields = replace(fields, dataset=fields.dataset.compute())
    problem, few = Problem.of(fields, given, operator=at_hand), _fewer(members, fields)
    updater, modes = Updater(problem, bounds, few), None
    if few is not None:
        modes = Modes.of(updater.parameters, few, generator(seed, 0, "leading modes"))
    rows = updater.problem.network.dataset
    if forecasts is not None:
        rows = with_forecasts(rows, forecasts := as_rows(forecasts, "forecasts"))
    runner, screens = Runner(forward, rows, fields), (conflicts, max_misfit)
    stepper = Iterations(
        *(runner, updater, modes, tolerance, iterations, stop_at_noise),
        *(*screens, thread_count(threads)),
    )
    settings = {name: given[name] for name in _RECORDED} | {"model": forward}
    with _checkpoint(problem, given | {"forecasts": forecasts}) as runner.store:
        if "values" not in runner.store.state:
            state = Progress(updater.parameters.prior() if modes is None else modes.members)
        else:
            stepper.go_on(state := Progress.of(runner.store.state))
            if state.conflicts is not None and conflicts != "ignore":
                warn_of_conflicts(state.conflicts, stations_of(observations), conflicts == "drop")
        try:
            with _bar(iterations + bool(run_final), state.done, progress) as bar:
                while _is_due(state, iterations, run_final):
                    stepper.iterate(state)
                    runner.store.save(vars(state))
                    runner.forget()
                    bar and bar.update()
        except (Exception, KeyboardInterrupt) as error:
            if state.accepted is not None:
                state.give_up()
                error.fit = error.run = fits.make_fit(stepper, state, settings)  # type: ignore[union-attr]
                error.add_note("The fit up to its last good run is in this error's .fit.")
            raise
    fits.warn_of_shortfalls(stepper, state)
    fit = fits.make_fit(stepper, state, settings)
    if run_final and conflicts != "ignore":
        fits.warn_of_poor_fit(fit)
    return fit


def _is_due(state: Progress, iterations: int, run_final: bool) -> bool:
    if state.done < iterations and not state.is_over:
        return True
    return run_final and not state.is_run


def _fewer(members: int | None, fields: Fields) -> int | None:
    if members is not None:
        check_count("members", members, minimum=2)
        if members > fields.members:
            raise ValueError(
                f"members={members} asks for more than the {fields.members} of the prior. "
                "Draw a larger prior: only the chosen members are run."
            )
    return None if members == fields.members else members


def _checkpoint(problem: Problem, given: dict[str, Any]) -> Any:
    """`iterations` and `run_final` may change between calls, as they could not in format 1."""
    if given["checkpoint"] is None:
        return open_checkpoint(None, {}, {})
    identity = problem.identity() | {"operator": None, "ensemble": None}
    identity |= {name: given[name] for name in ("bounds", "members", "stop_at_noise", "forecasts")}
    identity |= {"prior": problem.fields.dataset, "conflicts": given["conflicts"] == "drop"}
    then = {name: given[name] for name in ("iterations", "run_final")}
    if (matrix := identity["footprint"]) is not None:
        then["footprint"] = matrix.indptr, matrix.indices
    code = {"model": given["forward"]}
    return open_checkpoint(given["checkpoint"], identity, code, in_first_format=lambda _: then)


def _bar(total: int, done: int, progress: bool) -> Any:
    if not progress:
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit="iteration", leave=False)


def scenario(
    forward: Forward,
    ensemble: xr.DataArray | xr.Dataset,
    observations: pd.DataFrame | xr.Dataset,
    *,
    member_dim: str | None = None,
    on_failure: str = "raise",
    max_failed: float = MAX_FAILED,
) -> xr.Dataset:
    """Run a forward model once on an ensemble, with no update.

    Args:
        forward: As in `calibrate`: the model of the fit, or one with other pumps or weather.
        ensemble: Any members, or a fit, whose final members are taken.
        observations: The rows that `forward` predicts. They need no values.
        member_dim: As in `analyze`.
        on_failure: With "replace", members that fail are NaN, and the others give the interval.
        max_failed: As in `assimilate`.

    Returns:
        `predicted` along `member` and `obs`, with its mean, spread and 90% interval as in a fit.

    Examples:
        >>> rate = xr.DataArray([1.0, 2.0, 3.0], dims="member", name="rate")
        >>> ages = pd.DataFrame({"age": [1, 10]})
        >>> scenario(lambda rate: np.outer(rate, ages.age), rate, ages).predicted_mean.values
        array([ 2., 20.])
    """
    if isinstance(ensemble, xr.Dataset) and "started_from" in ensemble.attrs:
        member_dim, ensemble = ensemble.attrs.get("member_dim"), final_ensemble(ensemble)
    tolerance, fields = Tolerance(on_failure, max_failed), Fields.of(ensemble, member_dim)
    fields = replace(fields, dataset=fields.dataset.compute())
    rows, allowed = as_rows(observations, "observations"), max(tolerance.allowed(fields.members), 0)
    predicted, failures = Runner(forward, rows, fields).run(fields, "scenario", allowed)
    bad = is_unusable(predicted)
    if len(failures) <= allowed:
        unknown = bad.all(axis=0) & ~bad.all()
        found = {each.member: each for each in not_finite("obs", predicted, unknown) + failures}
        failures = [found[member] for member in sorted(found)]
    if failures:
        tolerance.check(failures, fields.labels, "in the scenario")
        warn(
            f"{len(failures)} members failed, and the others give the intervals. The first: "
            f"{failures[0].describe(fields.labels)}."
        )
    bad[[each.member for each in failures]] = True
    return fits.make_scenario(np.where(bad, np.nan, predicted), rows, fields)
