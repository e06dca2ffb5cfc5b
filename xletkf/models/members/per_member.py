"""`PerMember`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import check_count
from xletkf.core.labels import member_dim_if_any
from xletkf.core.times import as_times
from xletkf.models.members.failures import Failure, Tolerance, member_labels
from xletkf.models.members.running import Finished, run_each
from xletkf.models.members.stacking import own_copy, split, stack


class MemberModel:
    """A model that runs each member by itself, so that one can fail alone."""

    hidden: Sequence[str] = ()
    _takes_bands = False  # Whether `_advance` takes a whole lazy ensemble.

    def __post_init__(self) -> None:
        hidden = (self.hidden,) if isinstance(self.hidden, str) else tuple(self.hidden)
        object.__setattr__(self, "hidden", hidden)

    def _begin(self, store: Any) -> None:
        """A run has opened its checkpoint, or the `Memory` that stands for none."""

    def _committed(self, analysis: Callable[[], Any], time: Any) -> None:
        """A run has saved a cycle. `analysis()` gives its labelled ensemble."""

    def _run(
        self,
        members: list[Any],
        member_dim: Hashable,
        arguments: Sequence[Any],
        allowed: int | None,
        finished: Finished | None = None,
    ) -> list[Any]:
        """Each member's result or `Failure`, as from `run_each`."""
        raise NotImplementedError

    def _advance(
        self, ensemble: Any, member_dim: Hashable, start: Any, end: Any, allowed: int
    ) -> tuple[Any, list[Failure]]:
        """The ensemble at `end`, in which the failed members mean nothing, and the failures."""
        members = split(ensemble, member_dim)
        results = self._run(members, member_dim, (start, end), allowed)
        return self._joined(ensemble, members, results, member_dim, end, allowed)

    def _joined(
        self,
        ensemble: Any,
        members: list[Any],
        results: list[Any],
        member_dim: Hashable,
        end: Any,
        allowed: int,
        apart: Collection[Hashable] = (),
    ) -> tuple[Any, list[Failure]]:
        """The rest of `_advance`, once the members have run. `apart` is as for `stack`."""
        failures = [each for each in results if isinstance(each, Failure)]
        if len(failures) > allowed:
            return ensemble, failures
        good = {n: each for n, each in enumerate(results) if not isinstance(each, Failure)}
        advanced = stack(ensemble, members, good, member_dim, apart)
        time = advanced.coords.variables.get("time")
        if time is not None and time.size == 1:
            clock = (time.dims, as_times(end).reshape(time.shape), time.attrs, time.encoding)
            advanced = advanced.assign_coords(time=clock)
        return advanced, failures

    def __call__(self, ensemble: Any, start: Any, end: Any) -> Any:
        """The ensemble, or a single state, advanced from `start` to `end`."""
        if not isinstance(ensemble, xr.DataArray | xr.Dataset):
            raise ValueError(f"A model takes a DataArray or a Dataset, not {type(ensemble)}.")
        member_dim = member_dim_if_any(ensemble)
        if member_dim is None:
            advanced = self(ensemble.expand_dims("member"), start, end)
            (alone,) = split(advanced, "member")
            return alone if "member" in ensemble.coords else alone.drop_vars("member")
        advanced, failures = self._advance(ensemble, member_dim, start, end, allowed=0)
        Tolerance().check(failures, member_labels(ensemble, member_dim), f"at time {end}")
        return advanced


@dataclass(frozen=True)
class PerMember(MemberModel):
    """A model from a function that advances one member.

    The members run in turn, or on the workers while a `distributed.Client` is open. Whatever the
    function adds to its member, as a variable or an attribute, is hidden state: it comes back
    with the same member at the next call, and is checkpointed but never analysed.

    Args:
        step: `step(member, start, end)`, which returns the member at `end`. It gets a copy of one
            member, whose label is the scalar coordinate `member`.
        hidden: Variables of the first ensemble that are hidden state too.
        threads: How many members run at once in this process. With 1, no process calls `step`
            from two threads, whatever threads the workers have.

    Examples:
        >>> def step(member, start, end):
        ...     return member.assign(depth=member.depth * member.kept ** (end - start))
        >>> ponds = xr.Dataset({"depth": ("member", [8.0, 9.0]), "kept": ("member", [0.5, 1.0])})
        >>> PerMember(step)(ponds, 0, 2).depth.values
        array([2., 9.])
    """

    step: Callable[..., Any]
    _: KW_ONLY
    hidden: Sequence[str] = ()
    threads: int = field(default=1, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.step):
            raise ValueError("step must be a function of (member, start, end).")
        check_count("threads", self.threads, minimum=1)

    @property
    def _identity(self) -> Any:
        """What a checkpoint compares."""
        return self.step

    def _run(
        self,
        members: list[Any],
        member_dim: Hashable,
        arguments: Sequence[Any],
        allowed: int | None,
        finished: Finished | None = None,
    ) -> list[Any]:
        calls = [(member, *arguments) for member in members]
        step = functools.partial(_on_a_copy, self.step)
        return run_each(
            step,
            calls,
            threads=self.threads,
            thread_safe=self.threads > 1,
            allowed=allowed,
            finished=finished,
        )


def _on_a_copy(step: Callable[..., Any], member: Any, *arguments: Any) -> Any:
    result = step(own_copy(member), *arguments)
    # A model that reuses its buffers would overwrite this member with the next.
    if isinstance(result, xr.DataArray | xr.Dataset):
        return own_copy(result)
    return result.copy() if isinstance(result, np.ndarray) else result
