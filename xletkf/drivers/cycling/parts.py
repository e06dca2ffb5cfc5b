"""What a run does to one piece of a large ensemble. All of it can be sent to a worker."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.adjusting import has_bounds, narrow, on_bounds, wrapped
from xletkf.analysis.innovations import Innovations
from xletkf.analysis.network import Network
from xletkf.analysis.pieces import Piece, map_pieces
from xletkf.analysis.quality_control import QualityControl
from xletkf.analysis.state_vector import Region
from xletkf.analysis.tiles import adjustment_table, without_rows
from xletkf.drivers.cycling.drifting import Walker, make_walk
from xletkf.drivers.cycling.forecasts import unusable
from xletkf.drivers.cycling.in_matrix import redraw_members, settle
from xletkf.drivers.cycling.smoother import Copies
from xletkf.kernels import drift as drifting
from xletkf.kernels.cycle import Past, Records, record, summarize
from xletkf.models.members.failures import LARGEST, Failure, Redraw

# What an array holds, such as MEMBERS or "mean", and of which variable.
Key = tuple[str, Hashable]
Arrays = dict[Key, xr.Variable]
MEMBERS, FLAGS = "members", "flags"
# A point's flag: whether the first ensemble was missing there, or it keeps every bit besides.
_MASKED, _FROZEN = 1, 2


def past_kind(cycle: int) -> str:
    return f"analysis {cycle}"


@dataclass(frozen=True, eq=False)
class Job:
    """Applies a function to each piece of a block. `InBlocks._map` describes its fields."""

    function: Callable[[LoadedPiece], Any]
    group: int | None
    names: Sequence[Hashable]
    present: str
    past: Sequence[str]
    changes: Sequence[str]

    def __call__(self, network: Network, region: Region, arrays: Arrays, threads: int) -> list[Any]:
        plan, function = network.plan, self.function
        is_hybrid = plan.static is not None and self.group is not None
        static = plan.static.covering(self.names, region) if plan.static and is_hybrid else {}
        if isinstance(function, Analyse) and function.innovations is not None:
            function = replace(function, innovations=replace(function.innovations, network=network))

        def apply(piece: Piece) -> Any:
            part = LoadedPiece(self, piece, network, arrays, static)
            result = function(part)
            part.store()
            return result

        sets = [(name,) for name in self.names] if self.group is None else [self.names]
        how: dict[str, Any] = {"copies": 1 + len(self.past), "tiled_whole": True}
        found = (map_pieces(apply, plan, self.group, each, region, threads, **how) for each in sets)
        return [result for results in found for result in results]


class LoadedPiece:
    """A piece in the kernels' matrix, with its past."""

    def __init__(
        self, job: Job, piece: Piece, network: Network, arrays: Arrays, static: Any
    ) -> None:
        self.job, self.piece, self.network, self.arrays = job, piece, network, arrays
        self.state, self.static = piece.state, static
        state, self.flags = piece.state, np.full(piece.state.width, _MASKED, np.int8)
        for name, flags in self._of_kind(FLAGS).items():
            state.take(name, flags, self.flags)
        state.frozen |= self.flags == _FROZEN
        self.ensemble = state.read(self._of_kind(job.present), self._of_kind("adaptive"))
        self.values, self.masked = self.ensemble.values, self.flags > 0
        self.values[:, state.count :] = 0.0
        self.ordinary = self.values[: network.plan.ordinary]
        smoothed = self._of_kind(job.past[0]) if job.past else {}
        self.copies = Copies(state, smoothed, len(job.past))
        for name, variable, first in self._past():
            state.gather(name, variable, self.copies.ensemble.values, first)

    def _of_kind(self, kind: str) -> dict[Hashable, xr.Variable]:
        return {n: self.arrays[kind, n] for n in self.state.spans if (kind, n) in self.arrays}

    def _past(self) -> list[tuple[Hashable, xr.Variable, int]]:
        """Each copy of each smoothed variable, and its first column."""
        return [
            (name, self.arrays[kind, name], copy * len(self.copies.source) + span.start)
            for copy, kind in enumerate(self.job.past)
            for name, span in self.copies.spans.items()
        ]

    def unwrap(self) -> None:
        self.state.unwrap(self.values)
        self.copies.unwrap()

    def fill(self, kind: str, columns: np.ndarray) -> None:
        """Store a number for each column, in the variables that have such an array."""
        for name, variable in self._of_kind(kind).items():
            self.state.put(name, variable, columns)

    def store(self) -> None:
        """Put back what the job changes."""
        changes, job = self.job.changes, self.job
        for name, variable in self._of_kind(job.present).items() if job.present in changes else ():
            self.scatter(name, variable, self.values, self.state.spans[name].start)
        for name, variable, first in self._past() if set(job.past) & set(changes) else ():
            self.scatter(name, variable, self.copies.ensemble.values, first)
        for kind, columns in (("adaptive", self.ensemble.adaptive), (FLAGS, self.flags)):
            if kind in changes:
                self.fill(kind, columns)

    def scatter(self, name: Hashable, target: xr.Variable, values: np.ndarray, first: int) -> None:
        span, adjustment = self.state.spans[name], self.state.adjustment(name)
        part = values[:, first : first + span.stop - span.start]
        if adjustment["period"]:
            part[...] = np.where(self.state.frozen[span], part, wrapped(part, adjustment))
        if has_bounds(adjustment):
            part[...] = narrow(part, target.dtype, adjustment)
        self.state.scatter(name, target, values, first)


def check_first(part: LoadedPiece) -> dict[Hashable, QualityControl]:
    quality = part.state.check(part.values)
    part.flags[...] = np.where(part.state.frozen, _FROZEN, np.isnan(part.values).any(axis=0))
    return quality


def check_forecast(end: Any, part: LoadedPiece) -> list[Failure]:
    return unusable(part.state, part.values, part.masked, end)


def members_on_bounds(part: LoadedPiece) -> np.ndarray:
    ((name, span),) = part.state.spans.items()
    return on_bounds(part.values[:, span], part.state.adjustment(name), part.state.frozen[span])


def apply(function: Callable[[np.ndarray, Any], Any], part: LoadedPiece) -> tuple[Any, Any]:
    """The piece's flat indices into one member, and what the function makes of it."""
    ((name, span),), columns = part.state.spans.items(), np.zeros(part.state.count, np.int64)
    for dim, size in part.network.plan.fields.sizes_of(name).items():
        columns = columns * size + part.state.columns_of(name, xr.Variable((dim,), np.arange(size)))
    part.unwrap()
    result = function(part.values[:, span], columns)
    return (None, None) if result is None else (columns, np.array(result))


def drift(walker: Walker, key: int, part: LoadedPiece) -> None:
    part.unwrap()
    walk = make_walk(part.state, dict.fromkeys(part.state.spans, walker))
    drifting.drift(part.ordinary, walk, adjustment_table(part.network.plan), key)


def redraw(drawn: Redraw, part: LoadedPiece) -> None:
    redraw_members(part.state, part.values, drawn)
    part.copies.redraw(drawn)


def inflate(factor: float, part: LoadedPiece) -> None:
    (name,) = part.state.spans
    part.state.mix(part.ordinary, name, factor)


def summarize_past(part: LoadedPiece) -> None:
    part.unwrap()
    _fill_smoothed(part, part.ensemble, np.arange(part.state.width), np.arange(part.state.width))


def _fill_smoothed(
    part: LoadedPiece, ensemble: Any, source: np.ndarray, columns: np.ndarray
) -> None:
    """From the first copy in an ensemble, whose columns stand for those of the part."""
    ordinary = ensemble._replace(values=ensemble.values[: len(part.ordinary)])
    past = Past(ordinary, source, 1, np.empty((1, len(source))), np.empty((1, len(source))))
    summarize(past, 0)
    for kind, found in (("smoothed_mean", past.mean), ("smoothed_spread", past.spread)):
        whole = np.empty(part.state.width)
        whole[columns] = found[0]
        part.fill(kind, whole)


@dataclass(frozen=True, eq=False)
class Finish:
    """The end of a cycle: the rotation, the rounding and the moments. It names what blew up."""

    rotation: np.ndarray | None
    rows: Mapping[str, int]

    def __call__(self, part: LoadedPiece) -> list[Hashable]:
        state, values, ensemble = part.state, part.values, part.ensemble
        part.copies.unwrap()
        settle(state, values, part.copies, self.rotation)
        moments, nothing = np.empty((2, 1, state.width)), np.empty((0, *values.shape))
        # The kernel also keeps the members, here where they are.
        records = Records(
            moments[0], moments[1], moments[0], nothing, part.masked, values, ensemble.adaptive
        )
        is_finite = record(ensemble._replace(values=part.ordinary), records, 0)
        part.fill("mean", moments[0, 0])
        part.fill("spread", moments[1, 0])
        for name, variable in part._of_kind("ensembles").items():
            state.scatter(name, variable, values, state.spans[name].start)
        if "smoothed_mean" in self.rows and len(part.copies.source):
            _fill_smoothed(part, part.copies.ensemble, part.copies.source, part.copies.source)
        if is_finite and not part.network.plan.passive:
            return []
        usable = (np.abs(values) < LARGEST).all(axis=0) | part.masked
        return [name for name, span in state.spans.items() if not usable[span].all()]


@dataclass(frozen=True, eq=False)
class Analyse:
    """The update, and then the end of the cycle unless a user's scheme must come between."""

    innovations: Innovations | None
    waiting: frozenset[Hashable]
    finish: Finish | None

    def __call__(self, part: LoadedPiece) -> list[Hashable]:
        state, innovations = part.state, self.innovations
        part.unwrap()
        if part._of_kind("background_mean"):
            with np.errstate(all="ignore"):  # on land
                part.fill("background_mean", part.ordinary.mean(axis=0))
                part.fill("background_spread", part.ordinary.std(0, ddof=len(part.values) > 1))
        if innovations is not None and innovations.used and state.count:
            active = [name not in self.waiting for name in part.network.plan.adjustments]
            tiles = part.piece.tiles(part.network)
            tiles = tiles if all(active) else without_rows(tiles, active)
            static = state.read_static(part.static, part.values) if part.static else None
            innovations.update(part.ensemble, tiles, static=static)
            if len(part.copies.source):
                past = part.copies.clipping(part.copies.tiles(tiles))
                innovations.update(part.copies.ensemble, past)
        return self.finish(part) if self.finish else []
