"""A budget of model runs as one large ensemble, and the way back to the user's members."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import with_values
from xletkf.analysis.plan import Plan
from xletkf.core.randomness import generator
from xletkf.drivers.cycling.assimilation import run_cycling
from xletkf.drivers.cycling.cycles import Model
from xletkf.drivers.cycling.ensembles import Callback
from xletkf.drivers.cycling.forecasts import is_compiled
from xletkf.drivers.cycling.runs import is_run
from xletkf.drivers.estimation import constants
from xletkf.drivers.estimation.growing import grow
from xletkf.models.members.failures import Failure
from xletkf.models.members.per_member import MemberModel, PerMember


@dataclass(frozen=True)
class Budget:
    """The ordinary members, and after them the passive ones: first controls, and then probes.

    A control has perturbed observations and no other noise, so it differs from the ordinary mean
    as the truth of a perfect model does. A probe is the twin of a control but for one source of
    noise, so their difference is the error that this source would cause.
    """

    ordinary: int
    controls: int
    probes: int

    @classmethod
    def of(cls, total: int, has_sources: bool = True) -> Budget:
        if total < 4:
            raise ValueError(f"passes times the members must be at least 4, but it is {total}.")
        passive = max(round(constants.PASSIVE_SHARE * total), 2)
        probes = max(min(passive // 2, passive - 4), 0) * has_sources
        return cls(total - passive, passive - probes, probes)

    @property
    def passive(self) -> int:
        return self.controls + self.probes

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The probes' positions in the ensemble, and their twins'."""
        twins = self.ordinary + np.arange(self.probes)
        return twins + self.controls, twins

    def contrasts(self, values: np.ndarray) -> np.ndarray:
        """From `[member, ...]`: the ordinary mean, the controls less it, the probes less twins."""
        mean, (probes, twins) = values[: self.ordinary].mean(axis=0), self.pairs
        controls = values[self.ordinary : self.ordinary + self.controls] - mean
        return np.concatenate([mean[None], controls, values[probes] - values[twins]])

    def donors(self, members: int) -> np.ndarray:
        """For each member, the user's whose label it has. Each serves equally often."""
        passes = (self.ordinary + self.passive) // members
        if passes == 1:
            return np.arange(members)
        controls = np.arange(self.controls) % members
        passive = np.append(controls, controls[: self.probes])
        left = passes - np.bincount(passive, minlength=members)
        return np.append(np.nonzero(np.arange(passes)[:, None] < left)[1], passive)


def run_enlarged(
    arguments: Mapping[str, Any],
    plan: Plan,
    budget: Budget,
    parameters: Collection[str],
    callback: Callback | None = None,
) -> xr.Dataset:
    """`assimilate` with the budget's members. Any run that an error carries has the user's."""
    fields, dim, given = plan.fields, plan.fields.member_dim, arguments["ensemble"]
    donors = budget.donors(fields.members)
    if len(donors) > fields.members:
        random = generator(arguments.get("seed", 0), 0, "growing")
        grown = grow(plan, donors, budget.ordinary, random, parameters)
        if isinstance(arguments["model"], MemberModel) and dim not in grown.coords:
            grown = grown.assign_coords({dim: donors})
        if is_run(given):
            finals = grown.drop_vars([n for n in grown.coords if dim not in grown[n].dims])
            finals = finals.rename_vars({name: f"{name}_final" for name in finals.data_vars})
            given = given.drop_dims(dim).assign(finals)
        else:
            given = fields.restore(grown)
    own = {"ensemble": given, "model": _in_turns(arguments["model"], plan, donors)}
    try:
        return run_cycling({**arguments, **own, "passive": budget.passive}, callback)
    except BaseException as error:
        if is_run(getattr(error, "run", None)):
            error.run = with_given_members(error.run, plan, budget)  # type: ignore[attr-defined]
        raise


def _in_turns(model: Model, plan: Plan, donors: np.ndarray) -> Model:
    """A model may count on the number of its members, or on their labels being distinct."""
    fields = plan.fields
    turns = np.argsort(donors, kind="stable").reshape(fields.members, -1).T
    if len(turns) == 1 or is_compiled(model):
        return model
    if type(model) is PerMember:
        return _PerMemberInTurns(**vars(model), turns=turns)
    return model if isinstance(model, MemberModel) else _InTurns(model, fields.member_dim, turns)


@dataclass(frozen=True, eq=False, repr=False)
class _InTurns:
    model: Model
    dim: str
    turns: np.ndarray  # [turn, member of the user's]

    def __call__(self, ensemble: Any, start: Any, end: Any) -> Any:
        one, parts, order = (
            ensemble.isel({self.dim: self.turns[0]}),
            [],
            self.turns.ravel().argsort(),
        )
        for turn in self.turns:
            part, whole = one.copy(deep=False), self._varying(ensemble)
            for name, each in self._varying(part).items():
                each.data = np.take(whole[name].data, turn, each.get_axis_num(self.dim))
            parts.append(part := self.model(part, start, end))
            if type(part) is not type(ensemble) or part.sizes.get(self.dim) != len(turn):
                return part  # The caller says what is wrong with it.
        joined, found = parts[0].isel({self.dim: order % len(turn)}), [*map(self._varying, parts)]
        for name, each in self._varying(joined).items():
            axis, pieces = each.get_axis_num(self.dim), [own[name] for own in found]
            pieces = [(v if v.dims == each.dims else v.transpose(*each.dims)).data for v in pieces]
            each.data = np.take(np.concatenate(pieces, axis), order, axis)
        return joined

    def _varying(self, ensemble: Any) -> dict[Hashable, xr.Variable]:
        """What differs between members. Joining them by `xarray.concat` would take much longer."""
        if isinstance(ensemble, xr.DataArray):
            variables = {None: ensemble.variable, **ensemble.coords.variables}
        else:
            variables = ensemble.variables
        return {n: v for n, v in variables.items() if self.dim in v.dims and type(v) is xr.Variable}

    def __repr__(self) -> str:
        return repr(self.model)

    @property
    def _identity(self) -> Any:
        return self.model


@dataclass(frozen=True, eq=False, repr=False)
class _PerMemberInTurns(PerMember):
    turns: Any = field(default=None, kw_only=True)

    def _run(
        self,
        members: list[Any],
        member_dim: Hashable,
        arguments: Sequence[Any],
        allowed: int | None,
        finished: Any = None,
    ) -> list[Any]:
        if len(members) != self.turns.size:
            return super()._run(members, member_dim, arguments, allowed, finished)
        results: list[Any] = list(members)
        for turn in self.turns.tolist():
            found = super()._run([members[n] for n in turn], member_dim, arguments, allowed)
            for n, each in zip(turn, found, strict=False):
                results[n] = replace(each, member=n) if isinstance(each, Failure) else each
            if allowed is not None and sum(isinstance(each, Failure) for each in results) > allowed:
                break
        return results

    def __repr__(self) -> str:
        return repr(PerMember(self.step, hidden=self.hidden))


def with_given_members(run: xr.Dataset, plan: Plan, budget: Budget) -> xr.Dataset:
    """The run with one member for each of the user's. The final ones have the filter's mean."""
    fields, dim = plan.fields, plan.fields.member_dim
    if len(donors := budget.donors(fields.members)) == fields.members:
        return run
    fewer = run.isel({dim: np.unique(donors, return_index=True)[1]})
    if "replaced" in run:
        turns = np.argsort(donors, kind="stable").reshape(fields.members, -1)
        fewer.variables["replaced"].data = run.variables["replaced"].values[:, turns].any(axis=2)
    for name, ending in itertools.product(plan.filters, ("final", "ensemble")):
        members, mean = fewer.variables.get(f"{name}_{ending}"), run.variables[f"{name}_mean"]
        if members is not None and len(mean) and not plan.adjustment(name)["period"]:
            moved = members + ((mean[-1] if ending == "final" else mean) - members.mean(dim))
            inside = (moved > plan.side(name, "lower")) & (moved < plan.side(name, "upper"))
            moved = moved.where(inside.all(dim) & (members.max(dim) > members.min(dim)), members)
            fewer[f"{name}_{ending}"] = with_values(members, moved.transpose(*members.dims).data)
    return fewer if dim in fields.dataset.coords else fewer.drop_vars(dim, errors="ignore")
