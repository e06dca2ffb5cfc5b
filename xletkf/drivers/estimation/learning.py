"""The callback that fits the statistical model during the run, and steers the filter by it."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xletkf.analysis.filters import LETKF
from xletkf.analysis.inflation import AdaptiveInflation
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.localization import GaspariCohn
from xletkf.core.randomness import generator, word
from xletkf.drivers.cycling.cycles import Cycles
from xletkf.drivers.cycling.ensembles import Callback, EnsembleStore
from xletkf.drivers.estimation import constants
from xletkf.drivers.estimation.likelihood import Likelihood, NoiseModel, Source, fit, spectrum
from xletkf.drivers.estimation.members import Budget
from xletkf.drivers.estimation.prior import ROUGH, Texture
from xletkf.drivers.estimation.radius import best_radii, errors_left, octaves, widest_radius
from xletkf.drivers.estimation.variables import Followed, Step
from xletkf.kernels.layout import USED
from xletkf.models.members.failures import Redraw


def with_radii(method: Mapping[str, LETKF], radii: Mapping[str, float]) -> dict[str, LETKF]:
    """The filters, with these half-widths to three digits."""
    tapers = {name: GaspariCohn(float(f"{each:.3g}")) for name, each in radii.items()}
    return {n: f._with(localization=tapers.get(n, f.localization)) for n, f in method.items()}


def _copy(targets: np.ndarray, sources: np.ndarray, values: np.ndarray, _: Any) -> None:
    values[targets] = values[sources]


class Learner(Callback):
    """It draws all noise itself, by keys that do not depend on the observations' units.

    Args:
        method: The filters, whose radius it chooses.
        budget: The members' roles.
        behaviours: For each parameter, what the user knows of it, or None.
        textures: For each, that of its first members. Its drift is no finer.
        returns_probes: Whether the user gets every member back.

    Attributes:
        noise: The latest fit.
        notes: Plain values that a checkpoint keeps.
    """

    def __init__(
        self,
        method: dict[str, LETKF],
        budget: Budget,
        behaviours: dict[str, str | None],
        textures: dict[str, Texture],
        returns_probes: bool,
    ) -> None:
        self.method, self.budget, self.behaviours = method, budget, behaviours
        self.textures, self.returns_probes = textures, returns_probes

    def start(self, cycles: Cycles, store: EnsembleStore) -> None:
        self.cycles, self.store, history, budget = cycles, store, cycles.history, self.budget
        self.notes: dict[str, Any] = history.note("estimate")
        if not self.notes:  # A probe walks by its variable's first spread over the record.
            self.notes |= {
                "behaviours": self.behaviours,
                "step": cycles.count**-0.5,
                "review": 0,
                "search": 0,
            }
            self.notes |= {"radii": {}, "parted": 0, "widens": 0, "probability": {}, "moved": []}
        if self.notes["behaviours"] != self.behaviours:
            raise ValueError(
                f"The checkpoint was begun with other parameters or another behaviour: "
                f"{self.notes['behaviours']}. Use those, or another folder."
            )
        cycles.keys[:] = word(f"{cycles.problem.seed} estimate") + np.arange(cycles.count)
        self.kinds, state = (
            cycles.network.kinds,
            [n for n in self.method if n not in self.behaviours],
        )
        self.state = [name for name in state if name in self.kinds] or state
        self.followed = {
            name: Followed(
                store, name, budget, name in self.behaviours, self.textures.get(name, ROUGH)
            )
            for name in [*self.behaviours, *self.state]
        }
        known = {None: constants.ODDS_OF_DRIFT, "varies": math.inf, "constant": 0.0}
        self.odds = {name: known[each] for name, each in self.behaviours.items()}
        self.odds |= dict.fromkeys(self.state, constants.ODDS_OF_NOISE)
        self._assign_probes()
        values, kind = cycles.observed.value, cycles.observed.kind
        given = np.isfinite(values) & ~cycles.problem.withheld
        by_kind = (values[given & (kind == n)] for n in range(len(self.kinds)))
        self.climate = np.array([each.var() if len(each) else 0.0 for each in by_kind])
        widest = max((each.points for each in self.followed.values()), key=lambda p: p.widest)
        self.radii = octaves(widest.spacing, 2 * widest.widest) if widest.widest else np.empty(0)
        self.left = history.series("errors left", (len(self.followed), len(self.radii) or 1))
        self.innovations = history.series("innovations", (len(self.kinds), 3 + budget.passive))
        errors = history.carry("error scales", np.ones(len(self.kinds)))
        median, expected = history.carry("noise", np.zeros((2, len(self.sources))))
        self.noise = NoiseModel(errors, median, expected, self.notes["probability"])
        for name in self.state:
            self.noise.probability.setdefault(name, 0.0)
        self._settings: Any = {}, False
        self._revise()

    def _revise(self) -> None:
        """Fitted noise replaces the adaptive factor, which would inflate what is not observed."""
        is_noisy = any(self.noise.probability[name] > 0.5 for name in self.state)
        if (settings := (self.notes["radii"], is_noisy)) != self._settings:
            self._settings, method = settings, with_radii(self.method, self.notes["radii"])
            for name in method.keys() - self.behaviours.keys() if is_noisy else ():
                method[name] = method[name]._with(inflation=AdaptiveInflation(maximum=1.0))
            self.cycles.revise(method)

    def _assign_probes(self) -> None:
        """If they are too few for all lengths, each variable keeps its middle one."""
        noisy = {name: each.lengths for name, each in self.followed.items() if self.odds[name]}
        if sum(map(len, noisy.values())) > self.budget.probes:
            noisy = {name: [each[len(each) // 2]] for name, each in noisy.items()}
        sources = [Source(name, length) for name, each in noisy.items() for length in each]
        self.sources = sources[: self.budget.probes]
        own = np.arange(self.budget.probes)[:, None] % max(len(self.sources), 1)
        own = own == np.arange(len(self.sources))
        self.mix = own / own.sum(axis=0)

    def weights(self, variances: np.ndarray) -> np.ndarray:
        """Of the passive members' squared contrasts, in the variance of the error."""
        controls = self.budget.controls
        return np.append(np.full(controls, 1 / controls), self.mix @ variances)

    def _random(self, cycle: int, purpose: str) -> np.random.Generator:
        return generator(self.cycles.problem.seed, self.cycles.earlier + cycle, purpose)

    def before_forecast(self, cycle: int) -> None:
        if cycle == self.notes["parted"]:
            self._pair(np.ones(self.budget.probes, bool))
        if cycle == 0:
            return
        keys = self._random(cycle, "noise").integers(2**62, size=len(self.sources)).tolist()
        steps: dict[str, list[Step]] = {name: [] for name in self.followed}
        is_taken, nothing = self.noise.median > 1e-6, np.empty((0, 0))
        free = self._free_directions() if is_taken.any() else nothing
        for n, (name, length) in enumerate(self.sources):
            probes = self.budget.pairs[0][self.mix[:, n] > 0]
            mixing = free * math.sqrt(self.noise.median[n]) if is_taken[n] else nothing
            steps[name].append(Step(self.followed[name].knots(length), keys[n], probes, mixing))
        for name, each in self.followed.items():
            # Steps keep a spread up. Widening it too would feed what the observations cannot see.
            drifts = self.noise.probability.get(name, 0) > 0.5
            each.stir(steps[name], self.notes["step"], cycle == self.notes["widens"] and not drifts)

    def _free_directions(self) -> np.ndarray:
        """Mixtures of members that are orthogonal to the mean and to the leading anomalies.

        Noise along them has no chance correlation with what the ensemble has learnt (Pham 2001).
        """
        count = self.budget.ordinary
        scaled = np.hstack([each.latest[:count] / each.unit for each in self.followed.values()])
        scaled -= scaled.mean(axis=0)
        scaled /= np.linalg.norm(scaled, axis=0) + 1e-300
        # The constant puts the mean first, and the jitter orders what rounding would.
        product = scaled @ scaled.T + scaled.shape[1] + np.diag(np.linspace(0, 1e-6, count))
        free = count - 1 - min(int(constants.PROTECTED_SHARE * (count - 1)), scaled.shape[1])
        basis = np.linalg.eigh(product)[1][:, :free]
        return basis @ basis.T * math.sqrt((count - 1) / free)

    def _pair(self, which: np.ndarray) -> None:
        """Make some probes equal to their twins."""
        probes, twins = (each[which] for each in self.budget.pairs)
        for name in self.method if len(probes) else ():
            self.store.apply(name, functools.partial(_copy, probes, twins))

    def after_forecast(self, cycle: int, predicted: np.ndarray) -> None:
        cycles, budget, rows = self.cycles, self.budget, self.cycles.rows(cycle)
        (probes, twins), replaced = budget.pairs, cycles.replaced[cycle].copy()
        used = (cycles.observed.status[rows] == USED) & np.isfinite(predicted).all(axis=1)
        if used.any() and len(
            lost := self._lost(rows.start + np.flatnonzero(used), predicted[used])
        ):
            replaced[lost], donors = True, lost % budget.ordinary
            predicted[:, lost] = predicted[:, donors]
            for name in self.method:
                self.store.apply(name, functools.partial(_copy, lost, donors))
        if (parted := replaced[probes] | replaced[twins]).any():
            self._pair(parted)
            predicted[:, probes[parted]] = predicted[:, twins[parted]]
        self._stated = cycles.observed.variance[rows].copy()
        cycles.observed.variance[rows] *= self.noise.errors[cycles.observed.kind[rows]]
        # What is withheld or missing has no effect on the others' numbers.
        given = ~(cycles.problem.withheld[rows] | np.isnan(cycles.observed.value[rows]))
        draws = np.zeros((len(predicted), budget.controls))
        draws[given] = self._random(cycle, "errors").standard_normal((given.sum(), budget.controls))
        cycles.perturbations = np.hstack([draws, draws[:, : budget.probes]])
        self._read(cycle)
        self._reviews = used.any() and cycle >= self.notes["review"]
        self.left[cycle] = 0
        if used.any() and cycle >= self.notes["search"] and len(self.radii):
            self.notes["search"] = cycle + max(int(constants.RADIUS_GROWTH * cycle), 1)
            self._choose_radius(cycle, rows.start + np.flatnonzero(used), predicted[used])
        self._revise()

    def _lost(self, rows: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The passive members that chaos has carried beyond the gain's reach, to blow up."""
        observed, ordinary = self.cycles.observed, self.budget.ordinary
        own, kind = predicted[:, :ordinary], observed.kind[rows]
        expected = observed.variance[rows] * self.noise.errors[kind] + own.var(axis=1)
        limit = self.climate[kind] + constants.LOST**2 * expected
        misses = np.square(predicted[:, ordinary:] - own.mean(axis=1, keepdims=True))
        return ordinary + np.flatnonzero((misses / limit[:, None]).mean(axis=0) > 1)

    def _read(self, cycle: int) -> None:
        """Read the forecast, and note any parameter that the model has changed."""
        budget, moved = self.budget, self.notes["moved"]
        controls = slice(budget.ordinary, budget.ordinary + budget.controls)
        for name, each in self.followed.items():
            if cycle == 0:
                each.begin(self.final_weights, self._random(0, f"sample of {name}"))
            before, now = each.latest[controls].copy(), each.read()[controls]
            is_new = each.is_parameter and name not in moved
            if is_new and np.median(np.abs(now - before) / each.unit) > 1e-3:
                moved.append(name)

    def _choose_radius(self, cycle: int, rows: np.ndarray, predicted: np.ndarray) -> None:
        cycles, budget, wide = self.cycles, self.budget, self.cycles.network.nonlocal_obs
        places, root = cycles.observed.position[rows], np.sqrt(self.weights(self.noise.median))
        if wide is not None:  # A footprint stands at its middle cell.
            middle = wide.owner.searchsorted([rows, rows + 1]).sum(axis=0) // 2
            places = wide.position[middle.clip(max=len(wide.owner) - 1)]

        def split(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            contrasts = budget.contrasts(members)
            anomalies = (members[: budget.ordinary] - contrasts[0]) / math.sqrt(budget.ordinary - 1)
            return anomalies.T, contrasts[1:].T * root

        observed = split(predicted.T / np.sqrt(cycles.observed.variance[rows]))
        widest, most = math.inf, float(budget.ordinary)
        if any(each.vertical for each in self.method.values()):  # Then a profile counts once.
            axes = max(len(each.points.periods) for each in self.followed.values())
            most *= len(places) / len(np.unique(places[:, :axes], axis=0))
        for n, each in enumerate(self.followed.values()):
            if each.points.widest:
                tried = self._random(cycle, "tried").permutation(len(each.sample))[
                    : constants.TRIED
                ]
                gaps = np.nan_to_num(each.points.distances(each.places[tried], places))
                own = split(each.latest[:, tried] / each.unit[tried])
                widest = min(widest, widest_radius(self.radii, gaps, most))
                self.left[cycle, n] = errors_left(self.radii, gaps, most, *own, *observed)
        left = self.left[self._recent(cycle)].sum(axis=0)
        shared, *own_radii = best_radii(self.radii, left, len(self.behaviours))
        radii = dict(zip(self.behaviours, own_radii, strict=True))
        radii = {
            n: min(radii.get(n, shared), widest)
            for n, each in self.method.items()
            if each.localization
        }
        self.notes["radii"] = radii

    def _recent(self, cycle: int) -> slice:
        return slice(int(constants.FORGOTTEN * (cycle + 1)), cycle + 1)

    def before_analysis(self, cycle: int, innovations: Innovations) -> None:
        budget, departures = self.budget, innovations.departures
        assert departures is not None
        misses = departures.innovation[:, None] + self.cycles.perturbations - departures.passive
        misses[:, budget.controls :] -= misses[:, : budget.probes]
        kind, variance = departures.checked.kind, 1 + departures.ordinary.var(axis=1, ddof=1)
        squares = 1 / self.noise.errors[kind], departures.innovation**2, misses**2
        terms = np.column_stack([variance, *squares]) / variance[:, None]
        self.innovations[cycle] = (kind == np.arange(len(self.kinds))[:, None]) @ terms

    def after_analysis(self, cycle: int) -> None:
        cycles = self.cycles
        cycles.observed.variance[cycles.rows(cycle)] = self._stated
        for each in self.followed.values():
            each.record(cycle)
        if self._reviews or cycle == cycles.count - 1:
            self._review(cycle)
        if cycle == cycles.count - 1:
            for name in self.behaviours:
                self.followed[name].last[:] = self.followed[name].measured(self.final_weights)
            if self.returns_probes and self.budget.probes:
                probes = np.isin(np.arange(cycles.members), self.budget.pairs[0])
                self.store.replace(Redraw.draw(probes, self._random(cycle, "probes")))
                self.notes["parted"] = cycle + 1

    @property
    def final_weights(self) -> np.ndarray:
        """With Student's allowance for the few controls."""
        controls = self.budget.controls
        return self.weights(self.noise.expected) * controls / max(controls - 2, 1)

    def _review(self, cycle: int) -> None:
        notes, noise = self.notes, self.noise
        wait = min(constants.REVIEW_GROWTH * cycle, constants.REVIEW_SHARE * self.cycles.count)
        notes["review"] = cycle + max(int(wait), 1)
        recent = self._recent(cycle)
        spectra = [
            spectrum(each.increments[recent], each.smoothings, self.mix)
            for each in self.followed.values()
        ]
        likelihood = Likelihood(spectra, self.innovations[recent], self.mix, noise)
        found = fit(likelihood, self.sources, self.odds, self.state, noise)
        noise.errors[:], noise.median[:], noise.expected[:] = (
            found.errors,
            found.median,
            found.expected,
        )
        noise.probability.update(found.probability)
        notes["widens"] = cycle + 1
        for name in self.behaviours:
            self.followed[name].measure_drain(cycle, self.weights(noise.median))
