"""`calibrate`."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Grids
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF, Method
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.nonlocal_obs import CorrelatedErrors
from xletkf.analysis.report import warn_left_out
from xletkf.core.errors import check_count, warn
from xletkf.core.geometry import Geometries
from xletkf.core.geometry.masks import Masks
from xletkf.core.randomness import generator
from xletkf.core.threads import thread_count
from xletkf.drivers.calibration.fits import make_fit
from xletkf.drivers.calibration.modes import Modes, suffice
from xletkf.drivers.calibration.problem import Problem
from xletkf.drivers.calibration.running import Forward, predict
from xletkf.drivers.calibration.steps import Progress, common_shift, misfit_of, noise_level
from xletkf.io.checkpoints import open_checkpoint
from xletkf.kernels.layout import Observed
from xletkf.models.members.failures import (
    MAX_FAILED,
    Redraw,
    Tolerance,
    member_labels,
    warn_replaced,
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
    mask: Masks = None,
    grid: Grids = None,
    member_dim: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    on_failure: str = "raise",
    max_failed: float = MAX_FAILED,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit constant parameters to all observations at once, rerunning the model from its start.

    An iteration runs every member once and updates them with a share of the observations' weight.
    If the misfit has grown, it takes back half of the last step instead. The arguments that are
    not described here are those of `analyze` and `assimilate`.

    Args:
        forward: `forward(ensemble)`, which returns the predictions `(member, obs)` in the order
            of the observations; or a `PerMember` or a `Command` that gives one member's.
        prior: Members of the parameters: fields, global numbers, or both.
        observations: Each may have a position, a footprint or neither.
        method: One `LETKF`, or a mapping from variables to theirs; `LETKF()` does not localize.
            By default each iteration chooses, by cross-validation among the members.
        iterations: How often the members are run and updated.
        bounds: `(lower, upper)`, or a mapping from variables to these. Either may be None.
        members: Run only this many, made of the leading modes of a larger prior. What those
            leave out is added back to the final members, which keeps their spread honest.
        stop_at_noise: Stop with the first ensemble that fits as well as the errors allow.
        run_final: Run the members once more, to measure the misfit after the last update too.

    Returns:
        A Dataset with `v_mean`, `v_spread` and the members `v_final` for each parameter `v`. Along
        `iteration`, where 0 is the prior, it has each run's `misfit`, in observation errors, and
        the `localization` of the update that followed.

    Examples:
        >>> import pandas as pd, xletkf as xl
        >>> rate = xr.DataArray(np.linspace(0.1, 1.0, 20), dims="member", name="rate")
        >>> table = pd.DataFrame({"age": [1.0, 2.0, 4.0], "value": [0.67, 0.45, 0.20]})
        >>> obs = xl.observations(table, value="value", error_std=0.01)
        >>> fit = xl.calibrate(lambda rate: np.exp(-rate * obs.age), rate, obs, bounds=(0, None))
        >>> round(float(fit.rate_mean), 2)
        0.4
    """
    if not callable(forward):
        raise ValueError("forward, the first argument, must be a function of the ensemble.")
    check_count("iterations", iterations, minimum=1)
    tolerance, fields = Tolerance(on_failure, max_failed), Fields.of(prior, member_dim)
    fields = replace(fields, dataset=fields.dataset.compute())
    domain_settings = {"mask": mask, "grid": grid}
    problem = Problem(
        fields, observations, method, bounds, geometry, footprint, errors, domain_settings
    )
    modes = _leading_modes(problem, members, seed)
    given = {"method": method, "iterations": iterations, "geometry": geometry, "errors": errors}
    given |= {"bounds": bounds, "members": members, "seed": seed}
    given |= {"stop_at_noise": stop_at_noise, "run_final": run_final}
    data = {"prior": fields.dataset, "observations": observations, **domain_settings}
    data["footprint"] = problem.footprint
    smoother = Smoother(
        forward, problem, tolerance, iterations, stop_at_noise, seed, thread_count(threads)
    )
    with open_checkpoint(checkpoint, given | data, {"model": forward}) as store:
        first = problem.parameters.prior() if modes is None else modes.members
        state = Progress(**store.state) if store.state else Progress(first)
        del first
        for iteration in _follow(range(len(state.rows), iterations + bool(run_final)), progress):
            if not state.is_over:
                smoother.iterate(state, iteration)
                store.save(vars(state))
    return _finish(problem, state, modes, given | {"model": forward})


def _leading_modes(problem: Problem, members: int | None, seed: int) -> Modes | None:
    if members is None:
        return None
    check_count("members", members, minimum=2)
    if members > problem.fields.members:
        raise ValueError(
            f"members={members} asks for more than the {problem.fields.members} of the prior. "
            "Draw a larger prior: only the chosen members are run."
        )
    if members == problem.fields.members:
        return None
    problem.take(members)
    return Modes.of(problem.parameters, members, generator(seed, 0, "leading modes"))


def _follow(iterations: range, progress: bool) -> Any:
    if not progress:
        return iterations
    from tqdm import tqdm

    return tqdm(iterations, unit="iteration", leave=False)


@dataclass(frozen=True)
class Smoother:
    """What stays the same in every iteration."""

    forward: Forward
    problem: Problem
    tolerance: Tolerance
    iterations: int
    stops_at_noise: bool
    seed: int
    threads: int

    def iterate(self, state: Progress, iteration: int) -> None:
        """Run the members, and then update them, shorten the last step, or stop."""
        problem, left = self.problem, self.iterations - iteration
        random = generator(self.seed, iteration, "calibration")
        if left and (not state.rows or state.rows[-1]["accepted"]):
            state.values = problem.parameters.inflated(state.values)
        predicted, replaced = self._run(state, iteration, random)
        compared = problem.compare(predicted)
        if not compared.used:
            raise ValueError("No observation can be used: each is NaN, or lacks its position.")
        misfit, noise = misfit_of(compared, len(predicted)), noise_level(compared.used)
        row = {"misfit": misfit, "weight": state.weight + state.share, "localization": ""}
        row["accepted"] = not state.is_worse(misfit, noise)
        state.rows.append(row | replaced)
        if not row["accepted"]:
            state.shorten() if left > 1 else state.give_up()
            return
        state.accept(misfit)
        state.report = compared.observed._asdict()
        state.is_over = not left or (self.stops_at_noise and misfit <= noise)
        if iteration == 0 and problem.has_modes:
            state.localizes = not suffice(compared.batch, len(predicted))
        if not state.is_over:
            self._update(state, predicted, compared, left, random)

    def _update(
        self, state: Progress, predicted: np.ndarray, compared: Innovations, left: int, random: Any
    ) -> None:
        problem, values, share = self.problem, state.values, state.next_share(left)
        filters, shift, key = None, None, int(random.integers(2**62))
        if problem.chooses and not state.localizes:
            filters = dict.fromkeys(values, LETKF())
        elif problem.chooses:
            filters = problem.chosen(values, compared, share, left == 1, random)
            if any(each.localization for each in filters.values()):
                shift = common_shift(compared, len(predicted), share)
                predicted += shift @ predicted
        updated = problem.update(values, predicted, filters, share, key, self.threads)
        for name, each in updated.items() if shift is not None else ():
            with np.errstate(invalid="ignore", over="ignore"):  # on land
                each += np.where(problem.parameters.free[name], shift @ values[name], 0)
        state.step_to(updated, share)
        chosen = next(iter(filters.values())) if filters and len(filters) == 1 else filters
        state.rows[-1]["localization"] = described(chosen or problem.method)

    def _run(
        self, state: Progress, iteration: int, random: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The predictions, with those of failed members drawn again like their parameters."""
        problem, when = self.problem, f"in iteration {iteration}"
        ensemble = problem.parameters.ensemble(state.values, problem.fields)
        allowed = self.tolerance.allowed(ensemble.members)
        predicted, failures = predict(self.forward, ensemble, problem.observations, allowed)
        labels = member_labels(ensemble.dataset, ensemble.member_dim)
        self.tolerance.check(failures, labels, when)
        failed = np.isin(np.arange(len(labels)), [each.member for each in failures])
        if failures:
            redraw = Redraw.draw(failed, random)
            state.values = {name: each.copy() for name, each in state.values.items()}
            for each in (predicted, *state.values.values()):
                redraw.mix(each)
            state.failures += [f"{when}, {each.describe(labels)}" for each in failures]
        return predicted, {"replaced": failed} if self.tolerance.on_failure == "replace" else {}


def _finish(
    problem: Problem, state: Progress, modes: Modes | None, given: dict[str, Any]
) -> xr.Dataset:
    values, weight = state.values, state.weight + state.share
    settings: dict[str, Any] = {
        name: described(each) for name, each in given.items() if each is not None
    }
    settings |= {name: int(each) for name, each in given.items() if isinstance(each, int)}
    used = [row["localization"] for row in state.rows if row["localization"]]
    settings |= {"method": used[-1]} if used else {}
    if modes is not None:
        values = {name: each + modes.rest[name] for name, each in values.items()}
        settings["variance_in_modes"] = modes.share
    if not all(row["accepted"] for row in state.rows) and weight < 0.99:
        warn(
            f"The misfit grew, so steps were shortened, and the fit has taken up only {weight:.0%} "
            "of the observations' weight. Allow more iterations, or narrow the prior."
        )
    warn_replaced(state.failures)
    warn_left_out(Observed(**state.report), "Look at the result's `status`")
    final = problem.parameters.ensemble(values, problem.fields)
    settings["weight_taken"] = weight
    return make_fit(final, problem.parameters.names, state, problem.network.dataset, settings)


def described(setting: Any) -> str:
    """Text that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))
