"""An ensemble that is too large for one matrix, of which only pieces are ever in the kernels."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds
from xletkf.analysis.ensemble import with_values
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.operator.predict import call_operator, comparable
from xletkf.analysis.pieces import together
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.schemes import apply_schemes, own_schemes
from xletkf.drivers.cycling import parts
from xletkf.drivers.cycling.blocks import Blocks, Layout, Work
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.drifting import Walker
from xletkf.drivers.cycling.ensembles import EnsembleStore
from xletkf.drivers.cycling.forecasts import first_of_each
from xletkf.drivers.cycling.model_interface import ModelInterface
from xletkf.drivers.cycling.parts import FLAGS, MEMBERS, Key, past_kind
from xletkf.models.members.failures import Failure, Redraw

_HIDDEN = "hidden"


class InBlocks(EnsembleStore):
    """The same steps as `InMatrix` takes, piece by piece, wherever `Blocks` keeps the arrays."""

    def __init__(self, cycles: Cycles, make_blocks: Callable[[Cycles, Any], Blocks]) -> None:
        super().__init__(cycles)
        plan, history, keep = cycles.plan, cycles.history, cycles.settings.keep
        fields, self.names = plan.fields, plan.fields.real_names
        arrays = {(MEMBERS, name): fields.dataset.variables[name] for name in self.names}
        arrays |= {
            ("adaptive", name): fields.adaptive_factors(name).astype(float)
            for name in self.names
            if plan.adapts(name)
        }
        self.blocks = blocks = make_blocks(cycles, arrays)
        self.interface = ModelInterface(plan)
        self._walkers: dict[Hashable, Walker] = {}
        self._walker_of(cycles.drifts(frozenset()))  # A Drift that does not fit is refused at once.
        kinds = ["mean", "spread", *["ensembles"] * ("ensembles" in keep)]
        kinds += ["background_mean", "background_spread"] * ("background" in keep)
        for kind in kinds:
            blocks.add_series(kind, self.names)
        for kind in ("smoothed_mean", "smoothed_spread") if cycles.lag else ():
            blocks.add_series(kind, cycles.smoothed, behind=cycles.lag)
        self._summarized: list[Hashable] | None = None  # the variables that were not finite then
        self._on_bounds: dict[Hashable, np.ndarray] = {}
        self._smoothed_until = -1
        if history.done:
            self._resume(history.store.state["blocks"])
        else:
            self._check_first()
        self._recorded_template = self.interface.template

    def _check_first(self) -> None:
        plan = self.cycles.plan
        for name, layout in self._layouts().items():
            self.blocks.begin((MEMBERS, name), layout)
            self.blocks.blank((FLAGS, name), plan.fields.sizes_of(name), np.int8(0))
        quality = dict.fromkeys(self.names, QualityControl())
        for found in self._map(parts.check_first, self.names, changes=[FLAGS]):
            quality |= {name: quality[name] + each for name, each in found.items()}
        for name in plan.filters:
            quality[name].report_missing(name, plan.fields.labels)
        static = plan.static.weighed if plan.static else ()
        self.without_spread = [
            name for name in plan.filters if not (quality[name].has_spread or name in static)
        ]

    def _sets(self) -> Iterator[tuple[Layout, int | None, Sequence[Hashable]]]:
        """The variables that are cut alike, with their group."""
        cycles, fields = self.cycles, self.cycles.plan.fields
        unfiltered = [(None, (name,)) for name in self.names if name not in cycles.plan.filters]
        for group, names in [*together(cycles.plan), *unfiltered]:
            cut = None if group is None else cycles.plan.groups[group].sizes
            copies = {name: 1 + cycles.lag * (name in cycles.smoothed) for name in names}
            size = sum(fields.dataset.variables[name].nbytes * n for name, n in copies.items())
            yield Layout(names[0], tuple(cut or fields.sizes_of(names[0])), size), group, names

    def _map(
        self,
        function: Callable[[parts.LoadedPiece], Any],
        names: Collection[Hashable],
        *,
        changes: Sequence[str] = (),
        past: Sequence[str] = (),
        rows: Mapping[str, int] | None = None,
        present: str = MEMBERS,
        by_group: bool = False,
    ) -> list[Any]:
        """Apply a function to each piece of some variables.

        Args:
            function: It must pickle, like its results.
            names: The variables.
            changes: The kinds of array that it changes, where a variable has them.
            past: The smoother's analyses that it needs.
            rows: The kinds of series that it fills, and in which cycle.
            present: The kind of array that stands for the ensemble.
            by_group: Whether it needs the pieces of an analysis.
        """
        results, blocks = [], self.blocks
        if MEMBERS in changes:
            self._summarized, self._on_bounds = None, {}

        def keys(kinds: Sequence[str], own: Sequence[Hashable]) -> list[Key]:
            return [(kind, name) for kind in kinds for name in own if (kind, name) in blocks.arrays]

        for layout, group, together_ in self._sets():
            if own := [name for name in together_ if name in names]:
                read = [present, FLAGS, *past, *["adaptive"] * by_group]
                job = parts.Job(function, group if by_group else None, own, present, past, changes)
                filled = {
                    (kind, name): cycle
                    for kind, cycle in (rows or {}).items()
                    for name in own
                    if blocks.has_series((kind, name))
                }
                work = Work(job, layout, keys(read, own), keys(changes, own), filled)
                results += blocks.apply(work)
        return results

    def _past(self) -> list[str]:
        """The smoother's analyses, the oldest first."""
        done = self.cycles.history.done
        return [past_kind(cycle) for cycle in range(max(done - self.cycles.lag, 0), done)]

    def _members(self) -> dict[Hashable, xr.Variable]:
        layouts, blocks = self._layouts(), self.blocks
        return {n: blocks.readable(blocks.arrays[MEMBERS, n], layouts[n]) for n in self.names}

    def _layouts(self) -> dict[Hashable, Layout]:
        return {name: layout for layout, _, names in self._sets() for name in names}

    def _walker_of(self, drifts: Mapping[Hashable, Any]) -> dict[Hashable, Walker]:
        for name, drift in drifts.items():
            if name not in self._walkers or self._walkers[name].drift is not drift:
                self._walkers[name] = Walker.of(self.cycles.plan, name, drift)
        return {name: self._walkers[name] for name in drifts}

    def drift(self, cycle: int) -> None:
        key = int(self.cycles.keys[cycle])
        for name, walker in self._walker_of(self.cycles.drifts(self.cycles.waiting(cycle))).items():
            self._map(functools.partial(parts.drift, walker, key), [name], changes=[MEMBERS])

    def forecast(self, stop: int) -> list[Failure]:
        cycles, failures = self.cycles, list[Failure]()
        start, end = cycles.schedule.departures[stop], cycles.schedule.stops[stop]
        allowed = cycles.tolerance.allowed(cycles.members)
        if start != end:
            self._summarized, self._on_bounds = None, {}
            failures = self.blocks.forecast(self.interface, self._layouts(), start, end)
        if len(failures) > allowed:
            return failures
        doubtful = [
            name
            for name in self.names
            if has_bounds(cycles.plan.adjustment(name)) or not self.blocks.is_plain((MEMBERS, name))
        ]
        found = self._map(functools.partial(parts.check_forecast, end), doubtful)
        return first_of_each(failures + [failure for each in found for failure in each])

    def on_bounds(self, name: Hashable) -> np.ndarray:
        if name not in self._on_bounds:
            self._on_bounds[name] = np.any(self._map(parts.members_on_bounds, [name]), axis=0)
        return self._on_bounds[name]

    def read(self, name: Hashable, columns: np.ndarray) -> np.ndarray:
        members = self.blocks.readable(self.blocks.arrays[MEMBERS, name], self._layouts()[name])
        return self.cycles.plan.fields.pick(name, members, columns)

    def apply(
        self, name: Hashable, function: Callable[[np.ndarray, Any], Any], changes: bool = True
    ) -> Any:
        found = self._map(
            functools.partial(parts.apply, function), [name], changes=[MEMBERS] * changes
        )
        columns, results = zip(*found, strict=True)
        if results[0] is None:
            return None
        return np.concatenate(results, axis=-1)[..., np.argsort(np.concatenate(columns))]

    def replace(self, redraw: Redraw) -> None:
        past, function = self._past(), functools.partial(parts.redraw, redraw)
        self._map(function, self.names, changes=[MEMBERS, *past], past=past)
        self.interface.replace(redraw)

    def predict(self, rows: slice, stop: int, out: np.ndarray, inflated: bool) -> None:
        cycles, network, blocks = self.cycles, self.cycles.network, self.blocks
        if np.isnan(cycles.observed.value[rows]).all():
            return
        waiting, members = cycles.waiting(cycles.history.done), self._members()
        for name, adjustment in cycles.plan.adjustments.items():
            if (
                inflated
                and not network.linear
                and adjustment["factor"] != 1
                and name not in waiting
            ):
                blocks.copy((MEMBERS, name), ("inflated", name))
                widen = functools.partial(parts.inflate, math.sqrt(adjustment["factor"]))
                self._map(widen, [name], changes=["inflated"], present="inflated")
                members[name] = blocks.arrays.pop(("inflated", name))
        ensemble = self.interface.labelled(members, cycles.schedule.stops[stop])
        if network.operator is None:
            warns = inflated and not rows.start
            found = blocks.interpolate(self.interface.dataset(ensemble), rows, warns)
        else:
            observations, dim = network.dataset.isel(obs=rows), cycles.plan.fields.member_dim
            ensemble = blocks.protected(ensemble)
            found = np.asarray(call_operator(network.operator, ensemble, observations, dim))
        out[: len(found), : cycles.members] = comparable(network, found, rows)

    def update(self, cycle: int, innovations: Innovations, rotation: np.ndarray | None) -> None:
        plan, blocks, past = self.cycles.plan, self.blocks, self._past()
        waiting = self.cycles.waiting(cycle)
        active = [name for name in plan.filters if innovations.used and name not in waiting]
        schemed = [n for n in active if own_schemes(plan, n) and innovations.concern(n)]
        for name in schemed:
            blocks.copy((MEMBERS, name), ("background", name))
        rows = dict.fromkeys(("background_mean", "background_spread"), cycle)
        last = parts.Finish(rotation if innovations.used else None, self._summary_rows(cycle))
        analyse = parts.Analyse(innovations.portable(), waiting, None if schemed else last)
        changed = [MEMBERS, "adaptive", *past] if innovations.used else []
        rows |= {} if schemed else last.rows
        others = [name for name in self.names if name not in plan.filters]
        found = self._map(
            analyse, plan.filters, changes=changed, past=past, rows=rows, by_group=True
        )
        found += self._map(replace(analyse, innovations=None), others, rows=rows)
        for name in schemed:
            before = blocks.readable(blocks.arrays.pop(("background", name)), self._layouts()[name])
            after = blocks.arrays[MEMBERS, name]
            blocks.put(
                (MEMBERS, name), after.copy(data=apply_schemes(plan, name, before, after.data))
            )
        if schemed:
            found = self._map(last, self.names, changes=[MEMBERS, *past], past=past, rows=last.rows)
        self._summarized = [name for name in self.names if any(name in each for each in found)]

    def _summary_rows(self, cycle: int) -> dict[str, int]:
        rows, lag = dict.fromkeys(("mean", "spread", "ensembles"), cycle), self.cycles.lag
        smoothed = ("smoothed_mean", "smoothed_spread") if 0 < lag <= cycle else ()
        return rows | dict.fromkeys(smoothed, cycle - lag)

    def not_finite(self) -> list[Hashable]:
        if self._summarized is None:  # A callback has changed the members since their update.
            last = parts.Finish(None, self._summary_rows(self.cycles.history.done))
            found = self._map(last, self.names, past=self._past(), rows=last.rows)
            self._summarized = [name for name in self.names if any(name in each for each in found)]
        return self._summarized

    def record(self, cycle: int) -> bool:
        blocks = self.blocks
        if self.not_finite():
            return False
        for name in self.cycles.smoothed if self.cycles.lag else ():
            blocks.arrays.pop((past_kind(cycle - self.cycles.lag), name), None)
            blocks.copy((MEMBERS, name), (past_kind(cycle), name))
        self.interface.template = self.interface.template.copy(deep=False)
        hidden = self.interface.lazily_carried()
        for name, variable in hidden.items():
            blocks.put((_HIDDEN, name), variable)
        blocks.record()
        for name, variable in hidden.items():
            variable.data = blocks.arrays[_HIDDEN, name].transpose(*variable.dims).data
        self._recorded_template = self.interface.template
        return True

    def save(self) -> dict[str, Any]:
        labels, hidden = self.interface.saved(), self.interface.lazily_carried()
        labels["variables"] |= {name: (v.dims, v.attrs, v.encoding) for name, v in hidden.items()}
        saved = {"arrays": self.blocks.saved(), "without_spread": self.without_spread}
        return {"blocks": saved | {"labels": labels, "hidden": list(hidden)}}

    def committed(self) -> None:
        self.blocks.tidy()

    def _resume(self, saved: Mapping[str, Any]) -> None:
        self.blocks.resume(saved["arrays"])
        self.without_spread, variables = saved["without_spread"], saved["labels"]["variables"]
        for name in saved["hidden"]:
            dims, *described = variables[name]
            data = self.blocks.arrays[_HIDDEN, name].transpose(*dims).data
            variables[name] = xr.Variable(dims, data, *described)
        self.interface.resume(saved["labels"])

    def roll_back(self) -> None:
        self.blocks.roll_back()
        self.interface.template = self._recorded_template
        self._summarized, self._on_bounds = None, {}

    def moments(self, name: Hashable) -> dict[str, Any]:
        done, lag = self.cycles.history.done, self.cycles.lag
        # The last cycles have had fewer than `lag` after them.
        for cycle in range(max(done - lag, 0), done) if self._smoothed_until < done else ():
            rows = dict.fromkeys(("smoothed_mean", "smoothed_spread"), cycle)
            smoothed, present = self.cycles.smoothed, past_kind(cycle)
            self._map(parts.summarize_past, smoothed, rows=rows, present=present)
        self._smoothed_until = done
        kinds = [kind for kind, own in self.blocks.series_keys() if own == name]
        return {k.removesuffix("s"): self.blocks.series((k, name), done) for k in kinds}

    def final(self) -> xr.Dataset:
        final = self.interface.dataset(self._recorded_template).copy(deep=False)
        for name, layout in self._layouts().items():
            first = self.cycles.plan.fields.dataset.variables[name]
            values = self.blocks.to_write(name, layout).transpose(*first.dims).data
            final[name] = with_values(first, values if self.cycles.history.done else values.copy())
        return final

    def adaptive_factors(self, name: Hashable) -> Any:
        dims = self.cycles.plan.fields.sizes_of(name)
        return self.blocks.arrays["adaptive", name].transpose(*dims).data.copy()
