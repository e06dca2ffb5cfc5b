"""An ensemble that stays in the kernels' matrix for a whole run, which makes a cycle cheapest."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds, mix_members, narrow, on_bounds
from xletkf.analysis.ensemble import with_values
from xletkf.analysis.innovations import TILES_PER_THREAD, Innovations
from xletkf.analysis.operator.interpolation import Interpolator, screened, warn_of_suspects
from xletkf.analysis.operator.predict import limits_in, observe
from xletkf.analysis.quality_control import is_invalid
from xletkf.analysis.schemes import apply_schemes, own_schemes
from xletkf.analysis.state_vector import StateVector
from xletkf.analysis.tiles import without_rows
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.drifting import Walker, make_walk
from xletkf.drivers.cycling.ensembles import EnsembleStore
from xletkf.drivers.cycling.forecasts import (
    CompiledForecast,
    advance,
    are_plain,
    first_of_each,
    unusable,
)
from xletkf.drivers.cycling.model_interface import ModelInterface
from xletkf.drivers.cycling.smoother import Copies
from xletkf.kernels.cycle import Past, Records, record, remember, summarize
from xletkf.kernels.drift import Walk, drift
from xletkf.kernels.innovations import LinearOperator, interpolate
from xletkf.kernels.layout import Tiles
from xletkf.models.members.failures import LARGEST, Failure, Redraw

Waiting = frozenset[Hashable]


class InMatrix(EnsembleStore):
    """The compiled loop works on the same arrays.

    Attributes:
        compiled: The model as the kernels run it, if they can.
        copies: The smoother's last analyses.
    """

    def __init__(self, cycles: Cycles) -> None:
        super().__init__(cycles)
        plan, history, keep = cycles.plan, cycles.history, cycles.settings.keep
        fields, self._made, self._made_for = plan.fields, dict[Any, Any](), cycles.network
        self.state = state = StateVector(plan, fields.real_names)
        factors = {
            name: fields.adaptive_factors(name) for name in plan.filters if plan.adapts(name)
        }
        self.ensemble = ensemble = state.read(fields.dataset.variables, factors)
        self.values = values = ensemble.values
        quality = state.check(values)
        for name in plan.filters:
            quality[name].report_missing(name, fields.labels)
        states = plan.static.covering(plan.filters, {}) if plan.static else {}
        self.static = state.read_static(states, values)
        self.without_spread = [
            n for n in plan.filters if not (quality[n].has_spread or n in states)
        ]
        self.ordinary = values[: plan.ordinary]
        self.operator = linear_operator(cycles, state)
        self.own_schemes = [name for name in plan.filters if own_schemes(plan, name)]
        self._is_bounded = any(map(has_bounds, plan.adjustments.values()))
        self.walk(cycles.phases[-1].waiting)  # A Drift that does not fit is refused at once.
        self.compiled = CompiledForecast.of(
            cycles.settings.model, state, cycles.schedule, cycles.keys
        )
        self._departures = cycles.schedule.departures
        masked = np.isnan(values).any(axis=0) | ensemble.frozen

        # From here on, the arrays are as a checkpoint left them.
        kept, columns = "ensembles" in keep, (state.count,)
        self.records = Records(
            *(history.series("mean", columns), history.series("spread", columns), cycles.scores),
            history.series("ensembles", values.shape) if kept else np.empty((0, *values.shape)),
            masked,
            history.carry("values", values).copy(),
            history.carry("adaptive", ensemble.adaptive).copy(),
        )
        self._background = {
            key: history.series(key, columns)
            for key in ("background_mean", "background_spread")
            if "background" in keep
        }
        self.copies = copies = Copies(state, cycles.smoothed if cycles.lag else (), cycles.lag)
        moments = [np.empty((0, 0))] * 2
        if cycles.lag:
            history.carry("past", copies.ensemble.values)
            moments = [
                history.series(key, copies.source.shape, behind=cycles.lag)
                for key in ("smoothed_mean", "smoothed_spread")
            ]
        self.past = Past(
            copies.ensemble._replace(values=copies.ensemble.values[: plan.ordinary]),
            copies.source,
            cycles.lag,
            *moments,
        )
        self._past_has_changed = False  # by a cycle that is not finished
        self.interface = ModelInterface(plan)
        if history.done:
            self.interface.resume(history.store.state["carrier"])
        self._recorded_template = self.interface.template

    def _kept(self, key: Any, make: Callable[[], Any]) -> Any:
        """What follows from the method, and holds until that is revised."""
        if self._made_for is not self.cycles.network:
            self._made, self._made_for = {}, self.cycles.network
            self.state.plan = self.cycles.plan
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def tiles(self, waiting: Waiting = frozenset()) -> Tiles:
        if not waiting:
            return self._kept("tiles", lambda: self.state.tiles(self.cycles.network))
        active = [name not in waiting for name in self.cycles.plan.adjustments]
        return self._kept(("tiles", waiting), lambda: without_rows(self.tiles(), active))

    def past_tiles(self, waiting: Waiting) -> Tiles:
        return self._kept(("past", waiting), lambda: self.copies.tiles(self.tiles(waiting)))

    def walk(self, waiting: Waiting) -> Walk:
        def make() -> Walk:
            drifts = self.cycles.drifts(waiting).items()
            walkers = {name: Walker.of(self.cycles.plan, name, each) for name, each in drifts}
            return make_walk(self.state, walkers)

        return self._kept(("walk", waiting), make)

    def drift(self, cycle: int) -> None:
        if len((walk := self.walk(self.cycles.waiting(cycle))).column):
            drift(self.ordinary, walk, self.tiles().adjustments, self.cycles.keys[cycle])

    def forecast(self, stop: int) -> list[Failure]:
        cycles, values, masked = self.cycles, self.values, self.records.masked
        start, end = self._departures[stop], cycles.schedule.stops[stop]
        allowed, failures = cycles.tolerance.allowed(cycles.members), list[Failure]()
        model, dim = cycles.settings.model, cycles.plan.fields.member_dim
        if self.compiled is not None:
            columns = self.compiled.forecaster.state_columns
            advanced = self.compiled.integrate(values, stop)
            if (~(np.isfinite(advanced) | masked[columns]).all(axis=1)).sum() > allowed:
                # A tendency that raises leaves NaN in a kernel, and its error only when called so.
                advance(
                    model,
                    self.interface.from_matrix(self.state, values, start),
                    dim,
                    start,
                    end,
                    allowed,
                )
            values[:, columns] = advanced
        elif start != end:
            given = self.interface.from_matrix(self.state, values, start)
            advanced, failures = advance(model, given, dim, start, end, allowed)
            self.interface.into_matrix(self.state, advanced, values)
        is_plain = not (failures or self._is_bounded) and are_plain(values.min(), values.max())
        if is_plain or len(failures) > allowed:
            return failures
        return first_of_each(failures + unusable(self.state, values, masked, end))

    def on_bounds(self, name: Hashable) -> np.ndarray:
        state, span = self.state, self.state.spans[name]
        return on_bounds(self.values[:, span], state.adjustment(name), state.frozen[span])

    def read(self, name: Hashable, columns: np.ndarray) -> np.ndarray:
        return self.values[:, self.state.spans[name]][:, columns]

    def apply(
        self, name: Hashable, function: Callable[[np.ndarray, Any], Any], changes: bool = True
    ) -> Any:
        return function(self.values[:, self.state.spans[name]], slice(None))

    def replace(self, redraw: Redraw) -> None:
        redraw_members(self.state, self.values, redraw)
        self.interface.replace(redraw)
        self._past_has_changed = True
        self.copies.redraw(redraw)

    def predict(self, rows: slice, stop: int, out: np.ndarray, inflated: bool) -> None:
        cycles, values = self.cycles, self.values
        if cycles.network.linear:
            interpolate(values, self.operator, rows.start, rows.stop, out)
        elif not np.isnan(cycles.observed.value[rows]).all():
            values, waiting = values.copy(), cycles.waiting(cycles.history.done)
            self.state.plan = cycles.plan
            for name, adjustment in cycles.plan.adjustments.items():
                if inflated and adjustment["factor"] != 1 and name not in waiting:
                    self.state.mix(
                        values[: len(self.ordinary)], name, math.sqrt(adjustment["factor"])
                    )
            ensemble = self.interface.from_matrix(self.state, values, cycles.schedule.stops[stop])
            answer = observe(cycles.network, ensemble, rows, warns=inflated and not rows.start)
            out[: len(answer), : cycles.members] = answer

    def update(self, cycle: int, innovations: Innovations, rotation: np.ndarray | None) -> None:
        self.state.unwrap(values := self.values)
        if self._background:
            with np.errstate(all="ignore"):  # on land
                self._background["background_mean"][cycle] = self.ordinary.mean(axis=0)
                self._background["background_spread"][cycle] = self.ordinary.std(
                    axis=0, ddof=len(values) > 1
                )
        if innovations.used:
            self.analyse(cycle, innovations, rotation)

    def threads_for(self, tiles: Tiles) -> int:
        return max(min(self.cycles.threads, len(tiles.group) // TILES_PER_THREAD), 1)

    def analyse(self, cycle: int, innovations: Innovations, rotation: np.ndarray | None) -> None:
        """The update itself, where an observation is used."""
        cycles, state, values = self.cycles, self.state, self.values
        waiting = cycles.waiting(cycle)
        tiles, before = self.tiles(waiting), values.copy() if self.own_schemes else values
        threads = self.threads_for(tiles)
        innovations.update(self.ensemble, tiles, threads, self.static)
        for name in (n for n in self.own_schemes if n not in waiting and innovations.concern(n)):
            dims = cycles.plan.fields.dataset.variables[name].dims
            background, analysis = (state.view(each, name, dims) for each in (before, values))
            analysis[...] = apply_schemes(
                cycles.plan, name, xr.Variable(dims, background), analysis
            )
        if cycles.lag:
            self._past_has_changed = True
            innovations.update(
                self.copies.ensemble, self.copies.clipping(self.past_tiles(waiting)), threads
            )
        settle(state, values, self.copies, rotation)

    def not_finite(self) -> list[Hashable]:
        usable = (np.abs(self.values) < LARGEST).all(axis=0) | self.records.masked
        return [name for name, span in self.state.spans.items() if not usable[span].all()]

    def record(self, cycle: int) -> bool:
        records, passive = self.records, slice(len(self.ordinary), None)
        if self.cycles.plan.passive and self.not_finite():
            return False
        if not record(self.ensemble._replace(values=self.ordinary), records, cycle):
            return False
        if self.past.lag:
            remember(self.past, self.ordinary, cycle)
        if self.cycles.plan.passive:
            records.last_values[passive] = self.values[passive]
            records.ensembles[cycle : cycle + 1, passive] = self.values[passive]
            if self.past.lag:
                self.copies[cycle % self.past.lag][passive] = self.values[passive, self.past.source]
        self._past_has_changed, self._recorded_template = False, self.interface.template
        return True

    def save(self) -> dict[str, Any]:
        return {"carrier": self.interface.saved()}

    def roll_back(self) -> None:
        self.values[...] = self.records.last_values
        self.ensemble.adaptive[...] = self.records.last_adaptive
        self.interface.template = self._recorded_template

    def moments(self, name: Hashable) -> dict[str, Any]:
        records, past, done = self.records, self.past, self.cycles.history.done
        series = {"mean": records.mean, "spread": records.spread, **self._background}
        series |= {"ensemble": records.ensembles} if len(records.ensembles) else {}
        found = {key: self.state.part(each[:done], name) for key, each in series.items()}
        if name in self.copies.spans:
            # The last cycles have had fewer than `lag` after them.
            for cycle in range(max(done - past.lag, 0), done):
                if self._past_has_changed:
                    past.mean[cycle] = past.spread[cycle] = np.nan
                else:
                    summarize(past, cycle)
            for key, each in (("smoothed_mean", past.mean), ("smoothed_spread", past.spread)):
                found[key] = each[:done, self.copies.spans[name]].reshape(found["mean"].shape)
        return found

    def final(self) -> xr.Dataset:
        final, state = self.interface.dataset(self._recorded_template).copy(deep=False), self.state
        for name in state.spans:
            first = state.plan.fields.dataset.variables[name]
            values = state.restored(self.records.last_values, name, first.dims)
            final[name] = with_values(first, values)
        return final

    def adaptive_factors(self, name: Hashable) -> np.ndarray:
        return self.state.part(self.records.last_adaptive, name)


def redraw_members(state: StateVector, values: np.ndarray, redraw: Redraw) -> None:
    """Only what has a filter is mixed. The rest may be a count or a seed, so it is copied."""
    for name, span in state.spans.items():
        if name in state.plan.adjustments:
            adjustment, frozen = state.adjustment(name), state.frozen[span]
            mixer = functools.partial(mix_members, adjustment=adjustment, frozen=frozen)
            redraw.mix(values[:, span], mixer)
        else:
            redraw.copy(values[:, span])


def settle(
    state: StateVector, values: np.ndarray, copies: Copies, rotation: np.ndarray | None
) -> None:
    """After an analysis: rotate the members and their past, and round to each variable's type."""
    if rotation is not None:
        copies.rotate(rotation)
    for name, span in state.spans.items():
        if name in state.plan.adjustments:
            if rotation is not None:
                state.mix(values, name, rotation)
            if (dtype := state.dtypes[name]) != np.float64:
                with np.errstate(over="ignore"):  # It is reported as a blow-up.
                    values[:, span] = narrow(values[:, span], dtype, state.adjustment(name))
    state.unwrap(values)


def linear_operator(cycles: Cycles, state: StateVector) -> LinearOperator:
    """A linear network's weights, without the land that the first ensemble shows."""
    network, suspects = cycles.network, Counter[Any]()
    interpolators = network.interpolators if network.linear else []
    widths = [each.corners.weight.shape[1] for each in interpolators]
    shape = (len(network.observed.value), max(widths, default=1))
    operator = LinearOperator(np.zeros(shape, np.int64), np.zeros(shape))
    for each in interpolators:
        corners, rows, flat = each.corners, each.rows, 0
        for dim, size in state.sizes[each.name].items():
            flat = flat * size + corners.index[dim]
        at = (slice(None) if len(rows) == shape[0] else rows, slice(corners.weight.shape[1]))
        operator.column[at] = flat + state.spans[each.name].start
        operator.weight[at] = _wet_weights(each, state, suspects)
    warn_of_suspects(suspects, functools.partial(limits_in, network, state.plan.fields.dataset))
    return operator


def _wet_weights(interpolator: Interpolator, state: StateVector, suspects: Counter) -> np.ndarray:
    fields = state.plan.fields
    variable = fields.dataset.variables[interpolator.name]
    field = interpolator.lay_out(variable, fields.member_dim).load()
    least, most = field.values.min(axis=0), field.values.max(axis=0)
    # A state without any spread is a model's common start, and tells nothing of land.
    plain = (most > least).all() or not (most > least).any()
    if not len(interpolator.rows) or (
        plain and not is_invalid(field.values, least, most, interpolator.adjustment).any()
    ):
        return interpolator.corners.weight
    parts = [interpolator[part] for part in interpolator.parts(fields.members, 1)]
    weight = np.concatenate([screened(one, one.pick(field), False, suspects)[0] for one in parts])
    return np.where(np.isinf(weight), np.nan, weight)
