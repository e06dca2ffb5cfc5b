"""`estimate`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.filters import LETKF, Method, refuse_static
from xletkf.analysis.inflation import AdaptiveInflation, Drift
from xletkf.analysis.localization import GaspariCohn
from xletkf.analysis.plan import Plan
from xletkf.analysis.table import check_layout
from xletkf.core.errors import check_count, warn
from xletkf.core.randomness import generator
from xletkf.drivers.cycling.assimilation import first_fields
from xletkf.drivers.cycling.cycles import Model
from xletkf.drivers.cycling.files import are_files, run_on_files
from xletkf.drivers.cycling.runs import PASSES
from xletkf.drivers.cycling.truth import rmse_over_time
from xletkf.drivers.estimation import arguments as checks
from xletkf.drivers.estimation import constants
from xletkf.drivers.estimation.concluding import Estimate, best_constant, best_path
from xletkf.drivers.estimation.learning import Learner, with_radii
from xletkf.drivers.estimation.members import Budget, run_enlarged, with_given_members
from xletkf.drivers.estimation.prior import is_free, texture_of
from xletkf.drivers.estimation.recording import record_method
from xletkf.drivers.estimation.warnings import (
    LEAST_LEARNT,
    doubt_behaviour,
    doubt_errors,
    doubt_learning,
)


def estimate(
    model: Model,
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    *,
    parameters: str | Sequence[str],
    passes: int = 4,
    base: Method | None = None,
    behaviour: str | Mapping[str, str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Estimate parameters, with error bars, and with settings learnt from the observations alone.

    More members are grown from the given ones, and all go through the record once. On the way it
    fits the observations' errors, noise on the state and each parameter's drift, and chooses the
    radius. Passive members measure the error. Other keywords are those of `assimilate`.

    Args:
        model: As in `assimilate`. It is called from one thread, with as many members as given.
        ensemble: The first ensemble. A parameter's spread says how uncertain it is.
        observations: With a `time` for each.
        parameters: The variables that are parameters. The others are the state.
        passes: The budget: the model runs through the record this many times for each member.
        base: Filters from which to take all but the localization and the inflation, such as
            `bounds`, `vertical` and `observed`.
        behaviour: "constant" or "varies", for all parameters or by name, if you know it.

    Returns:
        A run. Each parameter `v` also has `v_smoothed_mean` and `v_smoothed_spread`, its best
        estimate at every time, and `v_learnt`, the share of its variance that is gone. The fit is
        in `v_error_scale`, `v_noise`, `v_noise_length_scale` and `v_noise_probability`.

    Warns:
        EstimationWarning: Where a parameter has learnt nothing, where the data cannot tell whether
            it varies, and where the stated errors are far off.

    Examples:
        >>> import xletkf as xl
        >>> model, ensemble, obs, _, truth = xl.experiments.spatial(cycles=300).setup()
        >>> run = xl.estimate(model, ensemble, obs, parameters="forcing", behaviour="constant")
        >>> bool(abs(run.forcing_smoothed_mean - truth.forcing).mean() < 0.1)
        True
    """
    checks.check_passed_on(options)
    check_count("passes", passes, minimum=1)
    arguments = {"model": model, "ensemble": ensemble, "observations": observations, **options}
    if are_files(ensemble):
        own = {"parameters": parameters, "passes": passes, "base": base, "behaviour": behaviour}
        return run_on_files(estimate, arguments | own)
    fields, _ = first_fields(ensemble, options.get("member_dim"), model)
    templates = checks.templates_of(fields, base)
    refuse_static(templates, "estimate")
    if not (names := checks.parameter_names(parameters, templates)):
        raise ValueError("Name at least one parameter. For the state alone, use xletkf.tune.")
    behaviours = checks.behaviours_of(behaviour, names)
    check_layout(observations)
    domain, method = checks.domain_of(fields, arguments), {}
    if any(each.coarse for each in templates.values()):
        warn("coarse= has no effect in estimate, whose passive members need every point's gain.")
    for name, each in templates.items():
        inflation = 1.0 if name in names else AdaptiveInflation(constants.ADAPTATION)
        taper = GaspariCohn(1e12) if domain.grid(name) else None
        method[name] = each._with(localization=taper, inflation=inflation, coarse=None)
    plan = checks.plan_of(domain, method, arguments)
    for name in names:
        variable, dim = fields.dataset.variables[name], fields.member_dim
        differs = variable.max(dim, skipna=False) > variable.min(dim, skipna=False)
        if not (differs.values.ravel() & is_free(plan, name)).any():
            raise ValueError(f"{name!r} has no spread, so it cannot learn. Perturb its members.")
    if (smooth := options.get("smooth")) is not None:
        arguments["smooth"] = sorted({*names, *([smooth] if isinstance(smooth, str) else smooth)})
    if options.get("checkpoint") is not None:
        arguments["checkpoint"] = _own_folder(Path(options["checkpoint"]).expanduser())
    budget = Budget.of(passes * fields.members)
    random = generator(arguments.get("seed", 0), 0, "textures")
    textures = {name: texture_of(plan, name, random) for name in names}
    learner = Learner(method, budget, behaviours, textures, returns_probes=passes == 1)
    run = run_enlarged(arguments | {"method": method}, plan, budget, names, learner)
    run = with_given_members(run, plan, budget)

    lags = [_conclude(run, learner, plan, name) for name in names]
    _report_noise(run, learner)
    method = _learnt_method(learner, plan)
    roles = f"{budget.ordinary} ordinary and {budget.passive} passive"
    log = (f"{n + 1}: {fields.members} of the {roles} members" for n in range(passes))
    run.attrs = {"lag": max(lags), **run.attrs, "method": repr(method), "passes": "\n".join(log)}
    record_method(run, method)
    return run


def _own_folder(checkpoint: Path) -> Path:
    if (checkpoint / "pass1").exists() and not (checkpoint / PASSES).exists():
        warn(
            f"The checkpoint {checkpoint} holds the passes of an earlier release, which this one "
            "cannot go on with. They are left as they are, and new ones start beside them."
        )
    return checkpoint / PASSES


def _conclude(run: xr.Dataset, learner: Learner, plan: Plan, name: str) -> int:
    """Put a parameter's best estimate into the run. The result is the smoother's memory."""
    parameter, weights, noise = learner.followed[name], learner.final_weights, learner.noise
    filtered = run.variables[f"{name}_mean"], run.variables[f"{name}_spread"]
    means, spreads = (each.values.reshape(len(each), -1) for each in filtered)
    is_moved, known = name in learner.notes["moved"], learner.behaviours[name]
    if varies := is_moved or known == "varies" or noise.probability.get(name, 0) > 0.5:
        by_lag = f"{name}_smoothed_mean" in run
        best = best_path(parameter, means, spreads, weights, smooths=not (is_moved or by_lag))
        walked = noise.expected @ [each.name == name for each in learner.sources]
        learnt = parameter.learnt(parameter.last[2], walked)
        if by_lag:
            lagged = (run[f"{name}_smoothed_{key}"].values for key in ("mean", "spread"))
            path, spread = (each.reshape(means.shape) for each in lagged)
            narrowing = np.square(spread / np.where(spreads > 0, spreads, 1))
            best = best._replace(mean=path, variance=best.variance * narrowing)
    else:
        best = best_constant(parameter, means, weights)
        learnt = parameter.learnt(best.variance)
        if (
            np.nanmean(parameter.learnt(parameter.last[2])) <= 0
            and np.nanmean(learnt) < LEAST_LEARNT
        ):
            first, dim = plan.fields.dataset.variables[name], plan.fields.member_dim
            best = Estimate(first.mean(dim).values.ravel(), first.var(dim, ddof=1).values.ravel())
            learnt = 0 * learnt
    for key, values, kept in zip(
        ("mean", "spread"), (best.mean, np.sqrt(best.variance)), filtered, strict=True
    ):
        values = np.where(parameter.first_spread > 0, values, kept.values.reshape(means.shape))
        described = kept.attrs | {
            "long_name": kept.attrs["long_name"].replace("analysis", "smoothed")
        }
        values = values.astype(kept.dtype, copy=False).reshape(kept.shape)
        run[f"{name}_smoothed_{key}"] = kept.dims, values, described
    mean = run.variables[f"{name}_smoothed_mean"]
    mean.attrs |= {"behaviour": "varies" if varies else "constant", "length_scale": 0.0}
    if f"{name}_truth" in run:
        rmse, wet = run.variables[f"{name}_rmse"], run.variables.get(f"{name}_mask", True)
        errors = rmse_over_time(mean.where(wet), run.variables[f"{name}_truth"])
        described = rmse.attrs | {"long_name": f"smoothed {rmse.attrs['long_name']}"}
        run[f"{name}_smoothed_rmse"] = "time", errors, described
    described = {"long_name": f"share of the first variance of {name} that is gone", "units": "1"}
    run[f"{name}_learnt"] = mean.dims[1:], learnt.clip(0).reshape(mean.shape[1:]), described
    doubt_learning(name, learnt[np.isfinite(learnt)], f" The run's {name}_learnt shows where.")
    if known is None and not is_moved:
        doubt_behaviour(name, noise.probability.get(name))
    return best.lag


def _fitted(learner: Learner, name: str) -> tuple[float, float]:
    """A variable's step in each cycle, in first spreads, and its length scale."""
    variances = learner.noise.median * [each.name == name for each in learner.sources]
    if not variances.any():
        return 0.0, 0.0
    shortest = learner.followed[name].points.spacing / 4
    lengths = np.array([max(each.length, shortest, 1e-300) for each in learner.sources])
    length = math.exp(np.average(np.log(lengths), weights=variances))
    return learner.notes["step"] * math.sqrt(variances.sum()), length * (length > 2 * shortest > 0)


def _report_noise(run: xr.Dataset, learner: Learner) -> None:
    counts = learner.innovations[:, :, 0].sum(axis=0)
    for kind, variance, count in zip(learner.kinds, learner.noise.errors, counts, strict=True):
        if count:
            meaning = f"fitted error of the observations of {kind}, over the stated one"
            run[f"{kind}_error_scale"] = (
                (),
                math.sqrt(variance),
                {"long_name": meaning, "units": "1"},
            )
            doubt_errors(kind, math.sqrt(variance))
    for name, each in learner.followed.items():
        (step, length), live = _fitted(learner, name), each.first_spread[each.first_spread > 0]
        step *= math.sqrt(np.mean(live**2)) if len(live) else 0.0
        chance = learner.noise.probability.get(name, np.nan if learner.odds[name] else 0.0)
        for key, value, meaning in (
            ("", step, "RMS of each cycle's random step of {}, in the units of its analysis"),
            ("_length_scale", length, "length scale of the random steps of {}"),
            ("_probability", chance, "probability that {} takes random steps"),
        ):
            run[f"{name}_noise{key}"] = (), value, {"long_name": meaning.format(name)}


def _learnt_method(learner: Learner, plan: Plan) -> dict[str, LETKF]:
    """For the user's members, who are fewer, and have no passive ones to keep their spread up."""
    radii = {name: each / constants.WIDENING for name, each in learner.notes["radii"].items()}
    method = with_radii(learner.method, radii)
    for name, each in learner.followed.items():
        (step, length), sizes = _fitted(learner, name), plan.fields.sizes_of(name)

        def field(values: np.ndarray, name: str = name, sizes: Any = sizes) -> Any:
            """One number, unless the points differ by more than their sampling error explains."""
            free = values[is_free(plan, name)]
            if free.min() > 0 and np.log(free).std() < 2 / math.sqrt(2 * (plan.fields.members - 1)):
                return float(f"{np.sqrt(np.mean(free**2)):.3g}")
            labels = {
                dim: plan.fields.dataset[dim].values
                for dim in sizes
                if dim in plan.fields.dataset.coords
            }
            return xr.DataArray(values.reshape(tuple(sizes.values())), labels, tuple(sizes))

        if step:  # For a state it replaces the adaptive factor, which can grow what is unobserved.
            ceiling = field(constants.CEILING * each.first_spread) if each.is_parameter else None
            drift = Drift(field(step * each.first_spread), float(f"{length:.3g}"), ceiling)
        elif each.is_parameter:
            length = float(f"{each.lengths[len(each.lengths) // 2]:.3g}")
            drift = Drift(field(learner.notes["step"] * each.floor), length, field(each.floor))
        else:
            continue
        method[name] = method[name]._with(inflation=drift)
    return method
