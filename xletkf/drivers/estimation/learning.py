"""The first pass, which changes its settings as it goes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.drivers.cycling.in_matrix import InMatrix
from xletkf.drivers.cycling.points import Points
from xletkf.drivers.estimation.choices import Behaviour, Choices, Recipe, rounded
from xletkf.drivers.estimation.evidence import Evidence, Trace, Update
from xletkf.drivers.estimation.persistence import persistence
from xletkf.drivers.estimation.radii import HeldOut, ladder

FASTEST = 1.0
# Less persistence than this may come from a state filter that lacks physics.
PERSISTENT = 1.3
_REVIEWS, _LONGEST_SPIN_UP = 40, 100


def spin_up(surprise: np.ndarray) -> int:
    """The first cycle from which the scores are near those of the last third."""
    known = np.flatnonzero(np.isfinite(surprise))
    scores = surprise[known]
    if len(scores) < 3:
        return 0
    tail = len(scores) - max(len(scores) // 3, 2)
    level = scores[tail:].mean() + 0.03 + scores[tail:].std(ddof=1) / math.sqrt(len(scores) - tail)
    near = (n for n in range(tail) if scores[n : n + max(n // 2, 2)].mean() <= level)
    settled = next(near, tail)
    return int(known[settled]) if settled else 0


def least_step(trace: Trace, step: float, first: int, last: int) -> float:
    """The drift that even a constant needs, so that chance does not drain its spread.

    The noise of a whole pass is a quarter of the first variance, or less if chance takes little.
    Where the record is long enough to average the noise away, there is enough of it that the
    filter forgets its errors many times over.
    """
    cycles, (knowledge, chance) = len(trace.shift), trace.rates(first, last)
    budget = 0.5 / math.sqrt(cycles) * min(max(chance, 0) * cycles / 3, 1)
    if knowledge * cycles < 6:
        return budget
    wanted = min(45 / cycles, 0.04)
    return max(budget, min(step * min((wanted / knowledge) ** 1.4, 1.5), 0.3))


class Learner(Evidence):
    """Watches a pass, and changes the workspace's radii, drift and spin-up.

    Attributes:
        choices: As they stand.
        notes: What else it has found. A checkpoint keeps them, with the choices.
    """

    def __init__(self, work: InMatrix, names: Sequence[str], recipe: Recipe, caution: float):
        super().__init__(work, names)
        self.recipe, self.caution, self.held_out = recipe, caution, None
        dataset, member_dim = work.cycles.plan.fields.dataset, work.cycles.plan.fields.member_dim
        for name, trace in self.traces.items():
            one = dataset[name].isel({member_dim: 0}, drop=True)
            dry = work.state.part(work.state.frozen, name)
            spread: Any = trace.first_spread(one.variable.where(~dry))
            indexes = {dim: one[dim].values for dim in one.dims if dim in one.coords}
            is_field = isinstance(spread, xr.Variable)
            recipe.first_spreads[name] = xr.DataArray(spread, indexes) if is_field else spread
        placed = [name for name in recipe.templates if name in recipe.placed]
        for name in sorted(placed, key=self.traces.__contains__)[:1]:  # the state's, if it has any
            points = Points.of(work.state.sizes[name], work.cycles.plan.grids[name])
            group = next(n for n, each in enumerate(work.cycles.plan.groups) if name in each.names)
            if points.widest > 0:
                self.held_out = HeldOut(work, group, ladder(points.spacing / 2, points.widest))
        state = set(work.cycles.plan.adjustments) - set(names) - set(work.without_spread)
        self.notes: dict[str, Any] = work.cycles.history.note("learner")
        if not self.notes:
            held = (
                min(work.cycles.count // 3, _LONGEST_SPIN_UP)
                if state and not work.cycles.earlier
                else 0
            )
            choices = Choices(parameters=dict.fromkeys(names, Behaviour()))
            self.notes |= {"choices": asdict(choices), "guess": None, "start": held, "next": 0}
            self.notes |= {key: dict.fromkeys(names, 0) for key in ("since", "hastened")}
            self.notes["steps"] = {name: [] for name in names}
        saved = self.notes["choices"]
        behaviours = {name: Behaviour(**each) for name, each in saved["parameters"].items()}
        self.choices = Choices(**saved | {"parameters": behaviours})
        self._apply(self.choices)

    @property
    def start(self) -> int:
        """The cycle in which the parameters are first analysed."""
        return self.notes["start"]

    def _apply(self, choices: Choices) -> None:
        self.choices, self.notes["choices"] = choices, asdict(choices)
        self.work.cycles.revise(self.recipe.method(replace(choices, spin_up=self.start)))

    def look(self, cycle: int, update: Update | None) -> None:
        notes, choices, start = self.notes, self.choices, self.start
        reviews = cycle >= notes["next"] and update is not None
        if self.held_out is not None:
            self.held_out.score(cycle)
            if reviews:
                notes["guess"] = notes["guess"] or self.held_out.guess(cycle)
                radius = rounded(self.caution * self.held_out.best(cycle + 1, notes["guess"]))
                choices = replace(choices, radius=radius)
        if 0 < cycle <= start:
            # What is not observed settles later than the scores, and waiting costs little.
            wait = 2 * spin_up(self.surprise[:cycle])
            choices = replace(choices, spin_up=min(wait, cycle))
            if cycle >= max(12, wait):
                notes["start"] = cycle
        if reviews:
            notes["next"] = cycle + max(min(cycle // 2, self.work.cycles.count // _REVIEWS), 1)
            for name in self.traces if cycle > start else ():
                choices = choices.changed(name, **asdict(self._review(name, choices, cycle)))
        if choices != self.choices or start != self.start:
            self._apply(choices)
        super().look(cycle, update)

    def first_length(self, name: str, choices: Choices) -> float:
        """That of the first ensemble. If its members are nearly uniform, a short one.

        Errors on scales that the drift does not reach are never forgotten.
        """
        trace = self.traces[name]
        length = trace.first_length()
        return length if length <= trace.points.widest / 2 else choices.radius / 8

    def _review(self, name: str, choices: Choices, cycle: int) -> Behaviour:
        trace, notes, behaviour = self.traces[name], self.notes, choices.parameters[name]
        cycles, step = self.work.cycles.count, behaviour.step
        if not notes["steps"][name]:
            behaviour = replace(behaviour, length=self.first_length(name, choices))
        since = max(notes["since"][name], self.start, cycle // 4, cycle - cycles // 4)
        recent = max(self.start, min(since, cycle - 10))
        least, found = least_step(trace, step, recent, cycle), persistence(trace, since, cycle)
        if found.exceeds(1.0 if behaviour.varies else PERSISTENT):
            step = min(step * min(max(math.sqrt(found.ratio), 2), 4), FASTEST)
            knowledge, chance = trace.rates(since, cycle)
            notes["hastened"][name] += cycle > cycles / 6 and knowledge > chance
        elif found.ratio + found.error < (0.95 if behaviour.varies else 1.1):
            step /= 1.5
        step, rescaled = max(step, least), found.rescaled(behaviour, trace)
        if not math.isclose(step, behaviour.step, rel_tol=0.2) or rescaled != behaviour:
            behaviour, notes["since"][name] = rescaled, cycle
        notes["steps"][name].append([cycle, step])
        return replace(behaviour, step=step, varies=notes["hastened"][name] >= 2)

    def typical_step(self, name: str, first: int) -> float:
        """The RMS of the steps from a cycle on."""
        cycles, steps = np.array([[0, 0.0], *self.notes["steps"][name]]).T
        latest = np.searchsorted(cycles, np.arange(first, self.work.cycles.count), side="right") - 1
        return float(np.sqrt(np.mean(steps[latest] ** 2)))
