"""The iterations of a calibration: run the members, judge the run, and update them."""

from __future__ import annotations

import math
import re
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from xletkf.analysis.filters import LETKF
from xletkf.analysis.innovations import Innovations
from xletkf.core.randomness import generator
from xletkf.drivers.calibration import screening, steps
from xletkf.drivers.calibration.choosing import Choice, choose
from xletkf.drivers.calibration.modes import Modes, suffice
from xletkf.drivers.calibration.parameters import Values
from xletkf.drivers.calibration.running import Runner
from xletkf.drivers.calibration.steps import Progress
from xletkf.drivers.calibration.updating import Updater
from xletkf.drivers.cycling.watch import misfit_of, noise_level
from xletkf.kernels import layout
from xletkf.models.members.failures import Failure, Redraw, Tolerance, is_unusable, not_finite

# One update removes the bias that the fine modes bring to a nonlinear model, and one refits it.
_UPDATES_WITH_REST = 2


@dataclass(frozen=True)
class Iterations:
    """What stays the same in all of them. The settings are those of `calibrate`."""

    runner: Runner
    updater: Updater
    modes: Modes | None
    tolerance: Tolerance
    count: int
    stop_at_noise: bool
    conflicts: str
    max_misfit: float | None
    threads: int

    def go_on(self, state: Progress) -> None:
        """Take up a checkpoint, which may have been made for another number of iterations."""
        self.updater.status[:] = state.report["status"]
        if state.iterations in (None, self.count) or state.origin is None:
            return
        if state.done > self.count:
            raise ValueError(
                f"The checkpoint has made {state.done} iterations, so it cannot go "
                f"back to iterations={self.count}. Ask for at least that, or use another folder."
            )
        row = state.rows[state.origin]
        if row["localization"]:  # It did not stop there.
            state.take_back()
            state.report = self.updater.compare(row["predicted"]).observed._asdict()
            self._update(state, None, self.count - state.done + 1, self._random(state.origin))
        state.iterations = self.count

    def iterate(self, state: Progress) -> None:
        """Run the members, and then update them, shorten the last step, or stop."""
        iteration, updater = len(state.rows), self.updater
        left, random = 0 if state.is_over else self.count - state.done, self._random(iteration)
        values: Any
        values, adds_rest = state.values, self._adds_rest(state, left)
        if left and (not state.rows or state.rows[-1]["accepted"] or "final" in state.rows[-1]):
            values = updater.parameters.inflated(values)
        values, row = self._run(
            state, self.with_rest(state, values) if adds_rest else values, random
        )
        row |= {"weight": state.weight + state.inverse_alpha, "localization": "", "accepted": False}
        if not state.rows:
            self._screen(state, row["predicted"])
        state.rows.append(row := row if left else row | {"final": True})
        state.iterations, members = self.count, updater.problem.fields.members
        if values is not None:
            compared = updater.compare(row["predicted"])
            row["misfit"], noise = misfit_of(compared, members), noise_level(compared.used)
            has_secant = self._localizes(state) and left > 0
            row["accepted"] = adds_rest or not state.is_worse(row["misfit"], noise, has_secant)
            state.values = self.with_rest(state, values, -1) if adds_rest and not left else values
        if not row["accepted"]:
            state.shorten() if left > 1 else state.give_up()
            state.is_run = state.is_over and (self.modes is None or state.has_rest or not left)
            return
        state.report = compared.observed._asdict()
        if not left:
            state.is_over = state.is_run = True
            return
        earlier = None if adds_rest or state.origin is None else replace(state)
        state.accept(row["misfit"])
        state.has_rest |= adds_rest
        if self.stop_at_noise and state.misfit <= noise:
            state.is_over, state.is_run = True, self.modes is None or state.has_rest
            return
        if iteration == 0 and self.modes is not None:
            state.localizes = not suffice(compared.batch, members)
        del compared
        self._update(state, earlier, left, random)

    def _random(self, iteration: int) -> np.random.Generator:
        return generator(self.updater.problem.seed, iteration, "calibration")

    def _localizes(self, state: Progress) -> bool:
        """Whether a localization has been chosen for some parameter."""
        return any(Choice(*each).localization for each in (state.choices or {}).values())

    def _adds_rest(self, state: Progress, left: int) -> bool:
        """What the leading modes leave out must be run, and fitted if it is ours to choose."""
        is_due = left == 0 or (left <= _UPDATES_WITH_REST and self._localizes(state))
        return self.modes is not None and not state.has_rest and is_due

    def with_rest(self, state: Progress, values: Values, sign: int = 1) -> Values:
        if self.modes is None or state.has_rest:
            return values
        return {name: each + sign * self.modes.rest[name] for name, each in values.items()}

    def _run(
        self, state: Progress, values: Values, random: np.random.Generator
    ) -> tuple[Values | None, dict[str, Any]]:
        """The members, with those that failed drawn again, or None if the step broke too many."""
        iteration, fields = len(state.rows), self.updater.problem.fields
        ensemble = self.updater.parameters.ensemble(values, fields)
        allowed, when = self.tolerance.allowed(fields.members), f"in iteration {iteration}"
        predicted, failures = self.runner.run(ensemble, f"iteration_{iteration}", allowed)
        if len(failures) <= allowed:
            failures = self._unusable(predicted, failures, is_prior=not iteration)
        self.runner.forget(each.member for each in failures)
        if not iteration or self.tolerance.on_failure == "raise":
            self.tolerance.check(failures, fields.labels, when)
        failed = np.isin(np.arange(fields.members), [each.member for each in failures])
        row = {"misfit": math.nan, "predicted": predicted, "replaced": failed}
        if len(failures) > allowed:
            row["crash"] = f"{when}, {failures[0].describe(fields.labels)}"
            return None, row
        if failures:
            redraw, values = Redraw.draw(failed, random), {n: v.copy() for n, v in values.items()}
            for each in (predicted, *values.values()):
                redraw.mix(each)
            state.failures += [f"{when}, {each.describe(fields.labels)}" for each in failures]
        return values, row

    def _unusable(
        self, predicted: np.ndarray, failures: list[Failure], is_prior: bool
    ) -> list[Failure]:
        """All members that failed. Whatever is no prediction becomes NaN."""
        observed, bad = self.updater.problem.network.observed, is_unusable(predicted)
        used = self.updater.status == layout.USED
        # What no member of the prior predicts, such as a well on land, is the observation's fault.
        if is_prior and not (unknown := np.asarray(bad[:, : len(used)].all(axis=0)))[used].all():
            used &= ~unknown
        found = not_finite("obs", predicted[:, : len(used)], ~used) + failures
        predicted[bad] = np.nan
        if used.any():
            missed = self.updater.observed_part(predicted) - observed.value
            missed = missed[:, used] / np.sqrt(observed.variance[used])
            found = screening.absurd_members(missed, self.max_misfit) + found
        last = {each.member: each for each in found}
        return [last[member] for member in sorted(last)]

    def _screen(self, state: Progress, predicted: np.ndarray) -> None:
        """Settle, against the prior, which observations all iterations use."""
        updater, problem = self.updater, self.updater.problem
        predicted, stations = (
            updater.observed_part(predicted),
            screening.stations_of(problem.ordered),
        )
        observed = Innovations.of(problem.network, predicted.T, 0).observed
        used, state.conflicts = observed.status == layout.USED, np.zeros(len(observed.value), bool)
        if self.conflicts != "ignore" and used.any():
            missed = (predicted - observed.value)[:, used] / np.sqrt(observed.variance[used])
            own = None if stations is None else stations[used]
            state.conflicts[used] = screening.find_conflicts(missed, own)
            screening.warn_of_conflicts(state.conflicts, stations, self.conflicts == "drop")
        dropped = state.conflicts & (self.conflicts == "drop")
        # They are then compared with each run, as withheld ones are.
        updater.status[:] = np.where(dropped, layout.WITHHELD, observed.status)
        if not (updater.status == layout.USED).any():
            raise ValueError(
                "No observation can be used: each is NaN, lacks its position, is withheld, or was "
                "left out as an outlier or a conflict."
            )

    def _update(self, state: Progress, earlier: Progress | None, left: int, random: Any) -> None:
        """From the accepted ensemble. `earlier` is the state before it was accepted."""
        assert state.origin is not None
        updater, row, values = self.updater, state.rows[state.origin], state.values
        predicted, members = updater.observed_part(row["predicted"]), len(row["predicted"])
        compared, misfit, key = None, state.misfit, int(random.integers(2**62))
        if earlier is not None and earlier.accepted and self._localizes(state):
            before = updater.observed_part(state.rows[earlier.origin or 0]["predicted"])
            runs = updater.compare(before), updater.compare(predicted)
            mixing = steps.secant_step(*runs, members, earlier.inverse_alpha)
            del runs
            predicted += mixing @ (predicted - before)
            values = self._moved(values, mixing, earlier.accepted)
            misfit = misfit_of(compared := updater.compare(predicted), members)
        inverse_alpha, filters, shift = state.next_inverse_alpha(misfit, left), None, None
        if updater.chooses:
            compared = compared or updater.compare(predicted)
            filters = self._filters(state, compared, inverse_alpha, left, random)
            if self._localizes(state):
                shift = steps.common_shift(compared, members, inverse_alpha)
                predicted += shift @ predicted
        updated = updater.update(values, predicted, filters, inverse_alpha, key, self.threads)
        for name, each in updated.items() if shift is not None else ():
            with np.errstate(invalid="ignore", over="ignore"):  # on land
                each += np.where(updater.parameters.free[name], shift @ values[name], 0)
        state.step_to(updater.parameters.confined(updated, state.values), inverse_alpha)
        chosen = next(iter(filters.values())) if filters and len(filters) == 1 else filters
        row["localization"] = described(chosen or updater.problem.method)

    def _moved(self, values: Values, mixing: np.ndarray, starts: Values) -> Values:
        moved = {}
        for name, each in values.items():
            with np.errstate(invalid="ignore", over="ignore"):  # on land
                step = mixing.astype(each.dtype) @ (each - starts[name])
            step[:, ~self.updater.parameters.free[name]] = 0
            moved[name] = np.add(step, each, out=step)
        return moved

    def _filters(
        self, state: Progress, compared: Innovations, inverse_alpha: float, left: int, random: Any
    ) -> dict[Any, LETKF]:
        """Chosen on the prior, and again only once the members fit.

        Cross-validation among updated members favours a radius too small to mend a misfit.
        """
        if not state.localizes:
            return dict.fromkeys(state.values, LETKF())
        if state.choices is None or state.misfit <= 1:
            free = self.updater.parameters.free
            state.choices = {
                name: astuple(choose(compared, name, each, free[name], inverse_alpha, random))
                for name, each in state.values.items()
            }
        # After the last update nothing refits a relaxed ensemble. Modes have no sampling error.
        relaxes = left > 1 and (self.modes is None or state.has_rest) and self._localizes(state)
        return {name: Choice(*each).filter(relaxes) for name, each in state.choices.items()}


def described(setting: Any) -> str:
    """Text that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))
