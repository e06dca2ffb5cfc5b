"""`estimate`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.domain import Domain
from xletkf.analysis.filters import Method
from xletkf.analysis.table import check_layout
from xletkf.core.errors import check_count, warn
from xletkf.drivers.cycling.assimilation import first_fields, run_cycling
from xletkf.drivers.cycling.cycles import Model
from xletkf.drivers.cycling.truth import rmse_over_time
from xletkf.drivers.cycling.watch import unannounced, warn_if_lost
from xletkf.drivers.estimation.choices import Recipe, check_passed_on, parameter_names, templates_of
from xletkf.drivers.estimation.constants import best_constant, in_own_units
from xletkf.drivers.estimation.doubts import EstimationWarning, doubt_choice, doubt_learning
from xletkf.drivers.estimation.evidence import Trace
from xletkf.drivers.estimation.learning import FASTEST, Learner
from xletkf.drivers.estimation.passes import Pass, Passes
from xletkf.drivers.estimation.recording import record_method


def estimate(
    model: Model,
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    *,
    parameters: str | Sequence[str],
    passes: int = 4,
    base: Method | None = None,
    **options: Any,
) -> xr.Dataset:
    """Estimate parameters, with settings that are learnt from the observations alone.

    The first pass learns as it goes: the radius, the state's inflation and spin-up, and how fast
    and how smoothly each parameter changes. The second runs with those settings from the start,
    and each further one tries a change. Other keywords are those of `assimilate`.

    Args:
        model: As in `assimilate`. It is called from one thread.
        ensemble: The first ensemble. A parameter's spread says how uncertain it is.
        observations: With a `time` for each.
        parameters: The variables that are parameters. The others are the state.
        passes: The most times that the model runs through the record.
        base: Filters from which to take all but the localization and the inflation, such as
            `bounds`, `vertical` and `observed`.

    Returns:
        The run of the best pass. Each parameter `v` also has `v_smoothed_mean` and
        `v_smoothed_spread`, its best estimate at every time, and `v_learnt`, the share of its
        first variance that is gone. `learnt_method(run)` gives the settings.

    Warns:
        EstimationWarning: Where a parameter has learnt nothing, where the scores are flat, and
            where a choice lies at the edge of its range.

    Examples:
        >>> import xletkf as xl
        >>> model, ensemble, obs, _, truth = xl.experiments.spatial(cycles=300).setup()
        >>> run = xl.estimate(model, ensemble, obs, parameters="forcing")
        >>> bool(abs(run.forcing_smoothed_mean - truth.forcing).mean() < 0.1)
        True
    """
    check_passed_on(options)
    check_count("passes", passes, minimum=1)
    fields, _ = first_fields(ensemble, options.get("member_dim"), model)
    templates = templates_of(fields, base)
    names = parameter_names(parameters, templates)
    if not names:
        raise ValueError("Name at least one parameter. For the state alone, use xletkf.tune.")
    if options.get("smooth") is not None:
        smooth = options["smooth"]
        options["smooth"] = sorted({*names, *([smooth] if isinstance(smooth, str) else smooth)})
    check_layout(observations)
    domain = Domain(
        fields, observations, *map(options.get, ("geometry", "mask", "grid", "derived"))
    )
    recipe = Recipe(templates, frozenset(filter(domain.grid, templates)), {})
    options |= {"model": model, "ensemble": ensemble, "observations": observations}
    runner = Passes(run_cycling, recipe, names, passes, options)
    with unannounced():
        first, learner = runner.learn()
        best = runner.refine(first, learner)

    run, method = best.run, recipe.method(best.choices)
    for name in names:
        _conclude(best, name)
    run.attrs |= {"method": repr(method), "passes": "\n".join(runner.log)}
    record_method(run, method)
    _doubt_settings(best, learner)
    warn_if_lost(run["time"].values, run["innovation_trend"].values)
    return run


def _conclude(best: Pass, name: str) -> None:
    """Put a parameter's best estimate into the run, and say where it has learnt nothing."""
    run, trace = best.run, best.evidence.traces[name]
    mean, spread = (run.variables[f"{name}_smoothed_{each}"] for each in ("mean", "spread"))
    varies = best.varies(name)
    learnt = np.full(len(trace.live), np.nan)
    if varies:
        learnt[trace.live] = trace.learnt()
        filtered = run.variables[f"{name}_spread"].values
        spread.data = _undrained(spread.values, filtered, trace, run.attrs["lag"])
    else:
        constant = best_constant(trace, best.start)
        learnt[trace.live] = np.maximum(1 - constant.variance / trace.first.var(axis=0, ddof=1), 0)
        for variable, values in zip((mean, spread), in_own_units(constant, trace), strict=True):
            field = np.array(variable[-1].values).ravel()
            field[trace.live] = values
            variable.data = np.repeat(field.reshape(1, *variable.shape[1:]), len(variable), axis=0)
        mean.attrs["length_scale"] = constant.width
        if f"{name}_truth" in run:
            errors = rmse_over_time(mean, run.variables[f"{name}_truth"])
            run.variables[f"{name}_smoothed_rmse"].data = errors
    mean.attrs["behaviour"] = "varies" if varies else "constant"
    described = {"long_name": f"share of the first variance of {name} that is gone", "units": "1"}
    run[f"{name}_learnt"] = mean.dims[1:], learnt.reshape(mean.shape[1:]), described
    doubt_learning(name, learnt[trace.live], f" The run's {name}_learnt shows where.")


def _undrained(smoothed: np.ndarray, filtered: np.ndarray, trace: Trace, lag: int) -> np.ndarray:
    """The smoother's spread, with what chance took from it in the later analyses given back."""
    lost = np.cumsum(trace.spurious, axis=0)
    later = lost[np.minimum(np.arange(len(lost)) + lag, len(lost) - 1)] - lost
    spread = smoothed.reshape(len(lost), -1).copy()
    spread[:, trace.live] *= np.exp(np.clip(later, 0, 10) / 2)
    return np.minimum(spread.reshape(smoothed.shape), np.maximum(filtered, smoothed))


def _doubt_settings(best: Pass, learner: Learner) -> None:
    if (held_out := learner.held_out) is not None:
        scores = held_out.settled(len(held_out.scores)).T
        nearest = np.abs(np.log(held_out.radii / learner.choices.radius)).argmin()
        doubt_choice("radius", held_out.radii.tolist(), scores, int(nearest))
    for name, behaviour in best.choices.parameters.items():
        if behaviour.step >= FASTEST:
            warn(
                f"The drift of {name!r} lies at the edge of its range: it moves by its whole first "
                "spread in each cycle. Give it more spread, or look for an error in the model.",
                EstimationWarning,
            )
