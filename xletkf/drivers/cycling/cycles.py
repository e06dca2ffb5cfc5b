"""All that a run knows apart from its ensemble: settings, times, observations and their fate."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.analysis.filters import Method, refuse_static
from xletkf.analysis.inflation import Drift, drift_of
from xletkf.analysis.innovations import Innovations, Neighbours, has_one_kernel
from xletkf.analysis.network import Network
from xletkf.analysis.plan import Plan
from xletkf.analysis.problem import Problem
from xletkf.core.errors import check_count, suggest, warn
from xletkf.core.randomness import analysis_keys
from xletkf.core.threads import thread_count
from xletkf.core.times import as_numbers
from xletkf.drivers.cycling.history import History
from xletkf.drivers.cycling.schedule import Schedule
from xletkf.io.checkpoints import Memory
from xletkf.kernels import layout
from xletkf.models.members.failures import MAX_FAILED, Tolerance

Model = Callable[[Any, Any, Any], Any]
KEEP = ("ensembles", "observations", "background")


@dataclass(frozen=True, eq=False)
class RunSettings:
    """The arguments of `assimilate` that are not the `Problem`'s, checked."""

    model: Model
    truth: xr.DataArray | xr.Dataset | None = None
    times: Any = None
    keep: Any = ()
    member_dim: str | None = None
    rotate: bool = False
    threads: int | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    on_failure: str = "raise"
    max_failed: float = MAX_FAILED
    lag: int | None = None
    smooth: str | Iterable[str] | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise ValueError(
                "The model, the first argument, must be a function of (ensemble, start, end)."
            )
        if not isinstance(self.keep, Iterable):
            raise ValueError(f"keep must be a list of any of {KEEP}, not {self.keep!r}.")
        kept = frozenset([self.keep] if isinstance(self.keep, str) else self.keep)
        for name in kept - set(KEEP):
            raise ValueError(f"A run cannot keep {name!r}. {suggest(name, KEEP)}")
        object.__setattr__(self, "keep", kept)
        Tolerance(self.on_failure, self.max_failed)
        if self.iterations is not None:
            check_count("iterations", self.iterations, minimum=1)
        if self.lag is not None:
            check_count("lag", self.lag)
        elif self.smooth is not None:
            raise ValueError("smooth= names the variables for the smoother, so it needs a lag=.")

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> RunSettings:
        own = (each.name for each in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in own if name in arguments})

    def identity(self, network: Network) -> dict[str, Any]:
        """Those that settle the result, as `Problem.identity`."""
        smoothing = {"lag": self.lag, "smooth": self.smoothed(network)}
        cycling = {"rotate": self.rotate, "iterations": self.iterations}
        return smoothing | cycling | {"keep": sorted(self.keep)}

    def smoothed(self, network: Network) -> list[Hashable]:
        """The variables that the user wants smoothed."""
        filtered, smooth = network.plan.adjustments, self.smooth
        if self.lag is None:
            return []
        if self.lag:
            refuse_static(network.plan.filters, "lag=")
        if network.nonlocal_obs is not None and network.nonlocal_obs.by_correlation:
            raise ValueError("The smoother needs a localization by distance, not ByCorrelation.")
        names = {smooth} if isinstance(smooth, str) else set(filtered if smooth is None else smooth)
        for name in names - set(filtered):
            raise ValueError(
                f"{name!r} has no filter, so it cannot be smoothed. {suggest(name, filtered)}"
            )
        return [name for name in filtered if name in names]


class Phase(NamedTuple):
    """Cycles in which the same filters are at work."""

    end: int  # the first cycle after it
    waiting: frozenset[Hashable]  # until its filter starts, a variable is treated as without one


class Cycles:
    """The cycles of one run. Its arrays are as a checkpoint left them.

    Attributes:
        earlier: How many cycles the run that this one continues has had.
        lag: How many analyses the smoother holds.
        keys: For each cycle, the seed of its noise.
        perturbations: `[obs, member]` for the passive members in the cycle under way, in units of
            the errors. A callback may set them; by default they are drawn.
        replaced: `[cycle, member]`, whether it failed and was drawn again.
        residual: For each observation, if they are kept.
    """

    network: Network

    def __init__(
        self,
        problem: Problem,
        settings: RunSettings,
        schedule: Schedule,
        store: Memory,
        earlier: int,
    ) -> None:
        self.problem, self.settings, self.schedule = problem, settings, schedule
        self.earlier, self.threads = earlier, thread_count(settings.threads)
        self.tolerance = Tolerance(settings.on_failure, settings.max_failed)
        self.observed = observed = problem.network.observed
        edges, self.times = schedule.edges, schedule.times
        self.edges: list[int] = edges.tolist()
        observed.status[schedule.dated :] = layout.NO_POSITION
        observed.status[edges[-1] : schedule.dated] = layout.OUTSIDE
        self.members, self.count = problem.fields.members, len(self.times)
        self.smoothed = settings.smoothed(problem.network)
        self.lag = min(settings.lag or 0, self.count) if self.smoothed else 0
        self.most_observations = int(np.diff(edges).max())
        self.batch = layout.new_batch(self.members, self.most_observations)
        self.keys = analysis_keys(problem.seed, as_numbers(self.times), problem.key_values(), edges)
        self.perturbations: np.ndarray | None = None
        if settings.rotate and self.members == 1:
            raise ValueError("rotate=True mixes the members, but there is only one.")
        self._use(problem.network, 0)
        self._first_status = observed.status.copy()

        self.history = history = History(store, edges)
        for name in ("status", "innovation", "predicted_std"):
            history.by_observation(name, getattr(observed, name))
        self.residual: np.ndarray | None = None
        if "observations" in settings.keep:
            self.residual = history.by_observation("residual", np.full(len(observed.value), np.nan))
        self.replaced = history.series("replaced", (self.members,), bool)
        self.scores = history.series("scores", (layout.SCORE_SIZE,))

    @property
    def plan(self) -> Plan:
        return self.network.plan

    def revise(self, method: Method) -> None:
        """Go on with other radii, inflation or drift, from the cycle that is under way."""
        network, first = self.problem.network_with(method), self.history.done
        network.set_factors(self.edges[first])
        clipped = {name: self.plan.adjustment(name)["confined"] for name in self.plan.choosing}
        self._use(network, first)
        self.clip({name: each for name, each in clipped.items() if name in self.plan.choosing})

    def clip(self, on_bounds: Mapping[Hashable, Any]) -> None:
        """Clip those of the `choosing` variables that are on a bound, and transform the others."""
        changed = [n for n, on in on_bounds.items() if self.plan.adjustment(n)["confined"] != on]
        for name in changed:
            if any(map(self.plan.adjustment(name).get, ("noise", "floor", "drifts"))):
                warn(
                    f"{name!r} is on a bound in some cycles only, so the size of its noise, floor "
                    "or Drift is now in its own units and now in those of a logarithm. Give its "
                    "filter transform='clip'."
                )
        if changed:
            self.network = dataclasses.replace(self.network, plan=self.plan.decided(on_bounds))

    def _use(self, network: Network, first: int) -> None:
        self.network, self.has_one_kernel = network, has_one_kernel(network.plan)
        self._neighbours: Neighbours | None = None
        starts = {n: each.start_after - self.earlier for n, each in network.plan.filters.items()}
        ends = sorted({self.count, *(each for each in starts.values() if 0 < each < self.count)})
        self.phases = []
        for begin, end in zip([0, *ends], ends, strict=False):
            waiting = frozenset(name for name, start in starts.items() if start > begin)
            self.phases.append(Phase(end, waiting))
            if waiting and end > first:
                self._wait(waiting, slice(self.edges[max(begin, first)], self.edges[end]))

    def _wait(self, waiting: frozenset[Hashable], rows: slice) -> None:
        """Do not inflate the predictions of waiting variables, nor use what only they want."""
        network, observed = self.network, self.observed
        for own in (each.rows for each in network.interpolators if each.name in waiting):
            observed.factor[own[(rows.start <= own) & (own < rows.stop)]] = 1.0
        at_work = [not waiting.issuperset(group.names) for group in network.plan.groups]
        wanted = (network.wanted[at_work] != layout.UNHEEDED).any(axis=0)[observed.kind[rows]]
        status = observed.status[rows]
        status[(status == layout.USED) & ~wanted] = layout.UNWANTED

    def waiting(self, cycle: int) -> frozenset[Hashable]:
        """The variables whose filters have yet to start."""
        for phase in self.phases:
            if cycle < phase.end:
                break
        return phase.waiting

    def drifts(self, waiting: frozenset[Hashable]) -> dict[Hashable, Drift]:
        found = {name: drift_of(each.inflation) for name, each in self.plan.filters.items()}
        return {n: each for n, each in found.items() if each is not None and n not in waiting}

    def rows(self, cycle: int) -> slice:
        """A cycle's observations."""
        return slice(self.edges[cycle], self.edges[cycle + 1])

    def innovations(self, cycle: int) -> Innovations:
        """Compare a cycle's observations with the predictions in the batch, and score them."""
        network, rows, near = self.network, self.rows(cycle), self._neighbours
        positions = self.observed.position[rows]
        # The search is repeated only when the network has changed.
        if network.nonlocal_obs is None and (near is None or not near.serves(positions)):
            near = self._neighbours = Neighbours(network, positions, self.most_observations, True)
        batch, scores, key = self.batch, self.scores[cycle], int(self.keys[cycle])
        return Innovations.in_place(
            network,
            self.observed,
            rows,
            batch,
            scores,
            key,
            near,
            self.has_one_kernel,
            noise=self.perturbations,
        )

    def roll_back(self) -> None:
        """Undo what an unfinished cycle has done to its observations."""
        if self.history.done < self.count:
            own = self.rows(self.history.done)
            self.observed.status[own] = self._first_status[own]
            self.observed.innovation[own] = self.observed.predicted_std[own] = np.nan
            if self.residual is not None:
                self.residual[own] = np.nan
