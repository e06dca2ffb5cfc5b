"""What each pass after the first is spent on."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import BlowUpError
from xletkf.drivers.cycling.in_matrix import InMatrix
from xletkf.drivers.estimation.choices import Behaviour, Choices, Recipe
from xletkf.drivers.estimation.doubts import is_worse
from xletkf.drivers.estimation.evidence import Evidence, Watching
from xletkf.drivers.estimation.learning import FASTEST, PERSISTENT, Learner, least_step
from xletkf.drivers.estimation.persistence import SETTLED, burn_in, persistence, wanders

_FIRST_LAG, _LAGS = 6, (3, 30)


@dataclass(frozen=True, eq=False)
class Pass:
    """A run of the model from the first ensemble to the last observation."""

    choices: Choices
    run: xr.Dataset
    evidence: Evidence
    start: int  # the cycle in which the parameters were first analysed

    @property
    def scores(self) -> np.ndarray:
        return self.evidence.surprise[len(self.evidence.surprise) // 3 :]

    def settled(self, name: str) -> tuple[int, int]:
        return burn_in(self.evidence.traces[name], self.start)[0], len(self.evidence.surprise)

    def rates(self, name: str) -> tuple[float, float]:
        return self.evidence.traces[name].rates(*self.settled(name))

    def is_long(self, name: str) -> bool:
        """Whether the filter forgets its errors in a parameter many times over."""
        return burn_in(self.evidence.traces[name], self.start)[1] >= SETTLED

    def lags_behind(self, name: str) -> bool:
        """Whether a parameter's increments persist, long after it should have settled."""
        trace = self.evidence.traces[name]
        return self.is_long(name) and persistence(trace, *self.settled(name)).exceeds(PERSISTENT)

    def varies(self, name: str) -> bool:
        """Whether the pass took a parameter to vary, or has shown that it does."""
        trace, assumed = self.evidence.traces[name], self.choices.parameters[name].varies
        return assumed or wanders(trace, self.start) or self.lags_behind(name)


class Passes:
    """Runs the passes.

    Attributes:
        log: A line for each pass so far.
    """

    def __init__(
        self,
        assimilate: Callable[..., xr.Dataset],
        recipe: Recipe,
        names: list[str],
        most: int,
        options: dict[str, Any],
    ) -> None:
        self.assimilate, self.recipe, self.names = assimilate, recipe, names
        self.most, self.options = most, options
        self.log: list[str] = []
        self._tried: dict[str, tuple[float, float]] = {}

    @property
    def left(self) -> int:
        return self.most - len(self.log)

    def _run(
        self, purpose: str, choices: Choices, watch: Callable[[InMatrix], Any], lag: int
    ) -> Any:
        options, watching = dict(self.options), Watching(watch)
        if options.get("lag") is None:
            options |= {"lag": lag, "smooth": self.names}
        if options.get("checkpoint") is not None:
            options["checkpoint"] = os.path.join(options["checkpoint"], f"pass{len(self.log) + 1}")

        self.log.append(f"{purpose}: blew up")
        run = self.assimilate(options | {"method": self.recipe.method(choices)}, watching)
        done = Pass(choices, run, watching.watcher, choices.spin_up)
        self.log[-1] = f"{purpose}: {np.nanmean(done.scores):.4f}"
        return done

    def learn(self) -> tuple[Pass, Learner]:
        """The first pass. If it blows up, it is tried again with half the radius."""
        blank = Choices(parameters=dict.fromkeys(self.names, Behaviour()))
        while True:
            try:
                first = self._run("learning", blank, self._learner, _FIRST_LAG)
                break
            except BlowUpError as error:
                if not self.left or error.run is None or not error.run.sizes["time"]:
                    raise
        learner = first.evidence
        choices = learner.choices
        for name in self.names:
            if wanders(learner.traces[name], learner.start):
                choices = choices.changed(name, varies=True)
        return replace(first, choices=choices, start=learner.start), learner

    def _learner(self, work: InMatrix) -> Learner:
        return Learner(work, self.names, self.recipe, 0.5 ** (len(self.log) - 1))

    def attempt(self, purpose: str, choices: Choices, before: Pass) -> Pass | None:
        """A pass with fixed settings; or None if it blew up, or lost what the other did not."""
        varying = [name for name in self.names if choices.parameters[name].varies]
        gain = max((before.rates(name)[0] for name in varying), default=math.inf)
        lag = int(np.clip(0.7 / max(gain, 1e-3), *_LAGS)) if varying else _FIRST_LAG
        try:
            done = self._run(purpose, choices, lambda work: Evidence(work, self.names), lag)
        except BlowUpError:
            return None
        return None if done.run["lost"].sum() > before.run["lost"].sum() else done

    def refine(self, first: Pass, learner: Learner) -> Pass:
        """Run with what was learnt, and then try one change in each pass that is left."""
        if not self.left:
            return first
        choices, learnt = first.choices, {}
        for name in self.names:
            settled = first.settled(name)
            step = learner.typical_step(name, settled[0])
            last, trace = choices.parameters[name], learner.traces[name]
            learnt[name] = replace(last, step=max(step, last.step), varies=True)
            if last.varies:
                # A drift that is too rough hardly shows in the increments, but does in their sum.
                smooth = min(trace.length_of_change(settled[0]), trace.points.widest / 2)
                length = smooth if smooth > max(last.length, trace.points.spacing) else last.length
                choices = choices.changed(name, step=learnt[name].step, length=length)
            else:
                length = learner.first_length(name, choices)
                if first.is_long(name):
                    length = min(length, last.length)
                step = least_step(trace, step, *settled)
                choices = choices.changed(name, step=step, length=length)
        best = self.attempt("as learnt", choices, first)
        if best is None:
            return first
        while self.left and (choices := self._retimed(best, learnt)) != best.choices:
            if (better := self.attempt("another drift", choices, best)) is None:
                break
            best = better
        for purpose, change in (("relaxed", self._relaxed), ("another radius", self._other_reach)):
            if self.left and (choices := change(best)) != best.choices:
                trial = self.attempt(purpose, choices, best)
                if trial is not None and is_worse(best.scores, trial.scores, errors=1.5):
                    best = trial
        # Settings that follow the spin-up as it goes can beat any fixed ones. But a record that
        # is smoothed or averaged needs the same settings throughout.
        if any(
            first.varies(name) or best.varies(name) or best.is_long(name) for name in self.names
        ):
            return best
        return first if is_worse(best.scores, first.scores) else best

    def _retimed(self, done: Pass, learnt: dict[str, Behaviour]) -> Choices:
        """Move each parameter's step toward the one that leaves its increments uncorrelated."""
        choices = done.choices
        for name, behaviour in done.choices.parameters.items():
            trace, step = done.evidence.traces[name], behaviour.step
            found = persistence(trace, *done.settled(name))
            least = least_step(trace, step, *done.settled(name))
            if not behaviour.varies:
                if done.lags_behind(name):
                    step = min(max(learnt[name].step, 2 * step), FASTEST)
                    behaviour = found.rescaled(replace(learnt[name], step=step), trace)
                elif wanders(trace, done.start):
                    behaviour = replace(behaviour, varies=True)
                elif least < step / 1.5 and done.is_long(name):
                    behaviour = replace(behaviour, step=least)
            elif abs(found.ratio - 1) > max(found.error, 0.02):
                excess = math.log(max(found.ratio, 0.01))
                other, other_excess = self._tried.get(name, (step, excess))
                self._tried[name] = step, excess
                if excess * other_excess < 0:
                    step *= (other / step) ** (excess / (excess - other_excess))
                else:
                    step *= 1.5 if excess > 0 else 1 / 1.5
                step = min(max(step, min(least, behaviour.step)), FASTEST)
                behaviour = replace(found.rescaled(behaviour, trace), step=step)
            choices = replace(choices, parameters={**choices.parameters, name: behaviour})
        return choices

    def _other_reach(self, done: Pass) -> Choices:
        """Narrower where chance removes more variance than knowledge does, and else wider."""
        choices = done.choices
        for name in self.recipe.placed.intersection(self.names):
            knowledge, chance = done.rates(str(name))
            choices = choices.changed(str(name), reach=0.5 if chance > knowledge else 1.4)
        return choices

    def _relaxed(self, done: Pass) -> Choices:
        return replace(done.choices, relaxes=len(self.recipe.templates) > len(self.names))
