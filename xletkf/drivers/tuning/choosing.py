"""`tune`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import delayed

from xletkf.analysis.ensemble import Fields
from xletkf.analysis.filters import LETKF, Filter, Method
from xletkf.analysis.inflation import Inflation, Scheme, SpreadFloor
from xletkf.analysis.localization import GaspariCohn, Taper, Window
from xletkf.analysis.network import Operator
from xletkf.analysis.problem import Problem
from xletkf.analysis.table import check_layout
from xletkf.core.errors import BlowUpError, check_count, warn
from xletkf.core.geometry import Geometries
from xletkf.core.threads import in_a_worker, single_threaded
from xletkf.drivers.cycling import assimilate
from xletkf.drivers.cycling.assimilation import first_fields
from xletkf.drivers.cycling.cycles import Cycles, Model
from xletkf.drivers.cycling.ensembles import Callback, EnsembleStore
from xletkf.drivers.cycling.schedule import Schedule, make_schedule
from xletkf.drivers.cycling.watch import LOST_RATIO, announce, unannounced
from xletkf.drivers.estimation.arguments import (
    check_passed_on,
    domain_of,
    parameter_names,
    plan_of,
    templates_of,
)
from xletkf.drivers.estimation.members import Budget, run_enlarged
from xletkf.drivers.estimation.warnings import EstimationWarning, doubt_learning
from xletkf.drivers.tuning import candidates
from xletkf.drivers.tuning.search import Axis, Point, search
from xletkf.models import CompiledModel

# The scored cycles are cut into this many stretches, which show how noisy a score is.
_STRETCHES = 20
_READING = ("mask", "grid", "derived", "log_pressure", "convert_units", "footprint")


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` chose, and why.

    Attributes:
        method: A filter for each variable, to pass to `assimilate`.
        scores: Along `trial`, best first: each tried setting, its `forecast_error` (infinite if
            the run blew up), and whether it is the `chosen` one.
    """

    method: dict[str, LETKF]
    scores: xr.Dataset

    def __repr__(self) -> str:
        filters = "".join(f"\n  {name}: {each}" for name, each in self.method.items())
        error = self.scores["forecast_error"].values[self.scores["chosen"].values].item()
        trials = self.scores.sizes["trial"]
        return f"Tuning, forecast error {error:.4g}, from {trials} trials:{filters}"


def tune(
    model: Model,
    ensemble: xr.DataArray | xr.Dataset,
    observations: xr.Dataset,
    *,
    parameters: str | Sequence[str] = (),
    state_radius: float | Iterable[float] | None = None,
    parameter_radius: float | Iterable[float] | None = None,
    inflation: float | Scheme | Iterable[Inflation] | None = None,
    parameter_inflation: float | Scheme | Iterable[Inflation] | None = None,
    localization: type[Window] | type[GaspariCohn] | Taper = GaspariCohn,
    base: Method | None = None,
    spin_up: int | None = None,
    times: Any = None,
    geometry: Geometries = None,
    operator: Operator | None = None,
    member_dim: str | None = None,
    outlier_threshold: float | None = None,
    seed: int = 0,
    parallel: bool | None = None,
    **options: Any,
) -> Tuning:
    """Choose radii and inflation by how well the forecasts predict the next observations.

    For parameters, `estimate` does better in far fewer runs. By default this tries Gaspari-Cohn
    tapers, adaptive inflation on the state, and a floor on each parameter's spread. One setting is
    changed at a time, in some 20 to 60 runs. Arguments not described here go to `assimilate`.

    Args:
        model: As in `assimilate`.
        ensemble: The first ensemble.
        observations: Over enough cycles for the filter to settle in the first third.
        parameters: The variables that are parameters. The others are the state.
        state_radius: The candidates, or one value to keep. By default from the geometry.
        parameter_radius: Likewise.
        inflation: The state's candidates. By default `AdaptiveInflation` at three speeds.
        parameter_inflation: By default a `SpreadFloor` at 1% to 100% of the first spread.
        localization: `Window` or `GaspariCohn`, to which a radius is passed; or a `Taper`, which
            is stretched until its reach is the radius.
        base: Filters from which to take `bounds`, `vertical` and `observed`.
        spin_up: How many cycles are not scored. By default a third.
        parallel: Run each step's trials at once, on the active dask scheduler. The model and the
            operator must then bear being called from several threads. By default only the
            compiled models are.

    Warns:
        EstimationWarning: As `estimate` does.

    Examples:
        >>> import xletkf as xl
        >>> model, ensemble, obs, *_ = xl.experiments.spatial(cycles=150).setup()
        >>> method = xl.tune(model, ensemble, obs, parameters="forcing").method
        >>> type(method["forcing"].inflation).__name__
        'SpreadFloor'
    """
    if not (isinstance(localization, Taper) or localization in (Window, GaspariCohn)):
        raise ValueError(
            f"localization must be the class Window or GaspariCohn, or a Taper, not {localization}."
        )
    check_passed_on(options)
    if options.get("checkpoint") is not None:
        raise ValueError("A checkpoint holds one run, but tune makes many. Leave it out.")
    fields, start = first_fields(ensemble, member_dim, model)
    templates = templates_of(fields, base)
    estimated = parameter_names(parameters, templates)
    check_layout(observations)
    schedule = make_schedule(start, observations, times, continuing=False)
    cycles = len(schedule.times)
    spin_up = cycles // 3 if spin_up is None else spin_up
    check_count("spin_up", spin_up)
    if schedule.edges[min(spin_up, cycles)] == schedule.edges[-1] or cycles < 2:
        raise ValueError(
            f"There is nothing to score in {cycles} cycles after a spin-up of {spin_up}."
        )

    def radii(given: Any, names: list[str]) -> Axis:
        if given is not None:
            return _given(given)
        anywhere: Any = {"localization": Window(1), "observed": None, "radii": None}
        interpolator = {name: templates[name]._with(**anywhere) for name in names}
        if not interpolator:
            return Axis([None], start=0)
        reading = {key: options[key] for key in _READING if key in options}
        # A footprint is given for all the observations, so they must stay together.
        some = observations if "footprint" in reading else _busiest_cycle(observations, schedule)
        network = Problem(
            fields, some, interpolator, geometry=geometry, operator=operator, **reading
        ).network
        return candidates.radii(network, names, support=2 if localization is GaspariCohn else 1)

    axes: dict[str, Axis] = {}
    if estimated and parameter_inflation is None:
        axes["spread_floor"] = candidates.FLOORS
    elif estimated:
        axes["parameter_inflation"] = _given(parameter_inflation)
    if state := [name for name in templates if name not in estimated]:
        axes["inflation"] = candidates.INFLATIONS if inflation is None else _given(inflation)
        axes["state_radius"] = radii(state_radius, state)
    if estimated:
        axes["parameter_radius"] = radii(parameter_radius, estimated)
    spreads = {name: candidates.first_spread(fields, name, templates[name]) for name in estimated}
    at_radius = localization._stretched if isinstance(localization, Taper) else localization
    space = _Space(axes, templates, spreads, at_radius)
    space.check()

    options |= {"times": times, "geometry": geometry, "operator": operator, "seed": seed}
    options |= {"member_dim": member_dim, "outlier_threshold": outlier_threshold}
    if parallel is None:
        parallel = operator is None and type(model).__call__ is CompiledModel.__call__
    run = functools.partial(assimilate, model, ensemble, observations, **options)
    trials = _Trials(run, space, spin_up, parallel)
    chosen, errors = search(list(axes.values()), trials.evaluate)
    if not np.isfinite(errors[chosen]).all():
        raise BlowUpError(
            f"The ensemble blew up in all {len(errors)} trials. Try a shorter model step, "
            "or a first ensemble with less spread."
        )
    if trials.lost[chosen]:
        announce(
            f"Even with the best settings, the squared innovations rose to over {LOST_RATIO:g} "
            "times what the filter expected. Check the error variance, or add members."
        )
    else:
        _doubt(space, errors, chosen)
        if estimated:
            given = {"model": model, "ensemble": ensemble, "observations": observations}
            _doubt_learning(fields, options | given | {"method": space.method(chosen)}, estimated)
    return Tuning(space.method(chosen), space.scores(errors, chosen))


def _doubt(space: _Space, errors: Mapping[Point, np.ndarray], chosen: Point) -> None:
    """Look along each setting from the chosen point."""
    for number, (name, axis) in enumerate(space.axes.items()):
        line = [(*chosen[:number], i, *chosen[number + 1 :]) for i in range(len(axis.values))]
        tried = [i for i, point in enumerate(line) if point in errors]
        # The speed of adaptation hardly matters, and the lowest floor only means a constant.
        if axis is not candidates.INFLATIONS and not (axis.prefers_low and chosen[number] == 0):
            values, scores = [axis.values[i] for i in tried], [errors[line[i]] for i in tried]
            doubt_choice(name, values, np.array(scores), tried.index(chosen[number]))


def _is_worse(scores: np.ndarray, others: np.ndarray, errors: float = 2.0) -> bool:
    """Whether scores along time exceed the others by so many standard errors."""
    if not np.isfinite(scores).any() or np.isinf(scores).any():
        return bool(np.isinf(scores).any() and not np.isinf(others).any())
    excess = (scores - others)[np.isfinite(scores - others)]
    if len(excess) < 2:
        return False
    means = np.array([each.mean() for each in np.array_split(excess, min(len(excess), _STRETCHES))])
    return bool(means.mean() > errors * means.std(ddof=1) / math.sqrt(len(means)))


def doubt_choice(setting: str, values: Sequence[Any], scores: np.ndarray, chosen: int) -> None:
    """Warn if `scores[candidate, time]` are flat, or still fall at the end of the candidates."""
    if len(values) < 3:
        return
    span = f"from {values[0]} to {values[-1]}"
    if not any(_is_worse(each, scores[chosen]) for each in scores):
        warn(
            f"The scores are flat in the {setting}: all values {span} do equally well within the "
            f"noise, so {values[chosen]} is a guess.",
            EstimationWarning,
        )
    elif chosen in (0, len(values) - 1) and _is_worse(scores[abs(chosen - 1)], scores[chosen]):
        warn(
            f"The best {setting}, {values[chosen]}, lies at the edge of the range {span}. "
            "A value beyond it may do better.",
            EstimationWarning,
        )


def _doubt_learning(fields: Fields, arguments: Mapping[str, Any], names: list[str]) -> None:
    """Run the chosen method once more, with passive members, whose errors are the filter's."""
    method, dim = arguments["method"], fields.member_dim
    if any(isinstance(each, Filter) or each.coarse for each in method.values()):
        return  # They have no gain for passive members to take.
    plan = plan_of(domain_of(fields, arguments), method, arguments)
    budget, first = Budget(fields.members, fields.members, 0), _FirstErrors(names)
    with unannounced():
        run = run_enlarged(arguments, plan, budget, names, first)
    for name, before in first.members.items():
        passive = run.variables[f"{name}_final"].transpose(dim, ...)[fields.members :]
        live = np.ptp(before, axis=0) > 0
        before, after = (
            each[:, live] - each[:, live].mean(axis=0)
            for each in (before, passive.values.reshape(before.shape))
        )
        size = np.square(before).sum(axis=0)
        slope = (before * after).sum(axis=0) / size
        error = np.sqrt(np.square(after - slope * before).mean(axis=0) / size)
        # A passive member that is lost also adds variance, which the filter's own then lacks.
        is_wide = run.variables[f"{name}_spread"][-1].values.ravel()[live] > before.std(axis=0)
        kept = np.where(is_wide | (slope > 3 * error), np.square(after).sum(axis=0) / size, 0)
        doubt_learning(name, 1 - kept)


class _FirstErrors(Callback):
    """Keeps some variables' passive members as they are at first."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def start(self, cycles: Cycles, store: EnsembleStore) -> None:
        passive = slice(cycles.plan.ordinary, None)
        self.members = {n: store.apply(n, lambda x, _: x[passive].copy()) for n in self.names}


def _given(values: Any) -> Axis:
    listed = list(values) if isinstance(values, Iterable) else [values]
    if not listed:
        raise ValueError("A list of candidates is empty. Give at least one, or leave it out.")
    return Axis(listed, start=(len(listed) - 1) // 2)


def _busiest_cycle(observations: xr.Dataset, schedule: Schedule) -> xr.Dataset:
    cycle = np.diff(schedule.edges).argmax()
    rows = np.arange(*schedule.edges[cycle : cycle + 2])
    return observations.isel(obs=rows if schedule.order is None else schedule.order[rows])


@dataclass(frozen=True)
class _Space:
    """The methods that the search can reach."""

    axes: dict[str, Axis]
    templates: dict[str, LETKF]
    spreads: dict[str, float]  # of the parameters
    localization: Callable[[float], Any]

    def settings(self, point: Point) -> dict[str, Any]:
        return {
            name: axis.values[i] for (name, axis), i in zip(self.axes.items(), point, strict=True)
        }

    def method(self, point: Point) -> dict[str, LETKF]:
        settings, method = self.settings(point), {}
        for name, template in self.templates.items():
            if name not in self.spreads:
                radius, inflation = settings["state_radius"], settings["inflation"]
            elif "spread_floor" in settings:
                floor = float(f"{settings['spread_floor'] * self.spreads[name]:.3g}")
                radius, inflation = settings["parameter_radius"], SpreadFloor(floor)
            else:
                radius, inflation = settings["parameter_radius"], settings["parameter_inflation"]
            taper = None if radius is None else self.localization(radius)
            method[name] = template._with(localization=taper, inflation=inflation)
        return method

    def check(self) -> None:
        """Refuse a bad candidate before any run."""
        sizes = [len(axis.values) for axis in self.axes.values()]
        for index in range(max(sizes)):
            self.method(tuple(min(index, size - 1) for size in sizes))

    def scores(self, errors: Mapping[Point, np.ndarray], chosen: Point) -> xr.Dataset:
        points = sorted(errors, key=lambda point: errors[point].mean())
        coords = {}
        for name in self.axes:
            values = [self.settings(point)[name] for point in points]
            values = [np.inf if each is None else each for each in values]
            is_number = all(np.isscalar(each) for each in values)
            coords[name] = ("trial", np.array(values, float) if is_number else [*map(repr, values)])
        described = {"long_name": "RMS innovation over observation error", "units": "1"}
        variables = {
            "forecast_error": ("trial", [errors[point].mean() for point in points], described),
            "chosen": ("trial", [point == chosen for point in points]),
        }
        return xr.Dataset(variables, coords)


class _Trials:
    """Runs candidates, in turn or on dask."""

    def __init__(
        self, run: Callable[..., xr.Dataset], space: _Space, spin_up: int, parallel: bool
    ) -> None:
        self._run, self._space, self._spin_up, self._parallel = run, space, spin_up, parallel
        self.lost: dict[Point, bool] = {}

    def evaluate(self, points: list[Point]) -> list[np.ndarray]:
        run, spin_up, methods = self._run, self._spin_up, [*map(self._space.method, points)]

        def score(trial: int) -> tuple[np.ndarray, bool]:
            try:
                with unannounced():
                    result = run(methods[trial]).isel(time=slice(spin_up, None))
            except BlowUpError:
                return np.full(_STRETCHES, np.inf), True
            series = result["forecast_error"].dropna("time").values
            if not len(series):
                raise ValueError(
                    "No observation after the spin-up can be used, so there is no score."
                )
            stretches = np.array_split(np.repeat(series, _STRETCHES), _STRETCHES)
            return np.mean(stretches, axis=1), bool(result["lost"].values.any())

        def on_a_worker(trial: int) -> tuple[np.ndarray, bool]:
            with single_threaded():
                return score(trial)

        # A worker that waited for its own scheduler could wait for ever.
        if self._parallel and not in_a_worker():
            done = dask.compute(*(delayed(on_a_worker)(trial) for trial in range(len(points))))
        else:
            done = tuple(map(score, range(len(points))))
        self.lost.update((point, lost) for point, (_, lost) in zip(points, done, strict=True))
        return [errors for errors, _ in done]
