"""The forecast of a chunked ensemble: a task for each member, whose large arrays stay out there."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xletkf.analysis.ensemble import Fields
from xletkf.core.graphs import constant
from xletkf.core.labels import DEFAULT_NAME
from xletkf.core.threads import single_threaded
from xletkf.drivers.cycling.parts import MEMBERS
from xletkf.io.checkpoints import digest_of
from xletkf.io.checkpoints.arrays import FileArray, Stacked
from xletkf.io.checkpoints.states import read_state, write_state
from xletkf.models.members.failures import Failure
from xletkf.models.members.per_member import MemberModel, PerMember
from xletkf.models.members.stacking import as_dataset, require_member, split
from xletkf.models.members.workers import KILLED, sendable, wait_for

if TYPE_CHECKING:
    from xletkf.drivers.cycling.on_dask import OnDask

# Of what a model adds to its member, anything larger stays with the workers.
_SMALL_BYTES = 2**12


@dataclass(frozen=True, eq=False)
class _MemberJob:
    """All that a worker needs besides one member's large arrays.

    Attributes:
        rest: The ensemble without those. For a DataArray, its attributes are the array's.
        large: Their dimensions, attributes and encodings, for one member.
        states: The types of those that are analysed.
        prefix: Of the files in which the results are left, if there is a folder.
        lasts: Whether a later call may come back for those.
    """

    model: MemberModel
    rest: xr.Dataset
    order: list[Hashable]
    large: Mapping[Hashable, tuple[Any, ...]]
    states: Mapping[Hashable, np.dtype]
    member_dim: str
    array_name: tuple[Hashable, ...]  # empty for a Dataset
    times: tuple[Any, Any]
    prefix: Path | None
    lasts: bool

    def as_given(self, member: xr.Dataset) -> Any:
        if not self.array_name:
            return member
        array = member[DEFAULT_NAME].rename(*self.array_name)
        array.attrs = member.attrs
        return array

    def file(self, member: int, number: int, like: Mapping[str, Any]) -> FileArray:
        return FileArray(Path(f"{self.prefix}-{member}-{number}"), like["shape"], like["dtype"])


def _run_member(job: _MemberJob, member: int, *blocks: np.ndarray) -> dict[Any, Any]:
    """Under None, the result's outline or the `Failure`; and its large arrays, if in no file."""
    note = Path(f"{job.prefix}-{member}.zip")
    if job.lasts and (outline := read_state(note)) is not None:
        return {None: outline}
    (rest,) = split(job.rest.isel({job.member_dim: [member]}), job.member_dim)
    own = {
        name: xr.Variable(dims, block[0, ...], *described)
        for (name, (dims, *described)), block in zip(job.large.items(), blocks, strict=True)
    }
    whole = rest.assign(own)
    given = job.as_given(
        whole.drop_vars(job.order).assign({n: whole.variables[n] for n in job.order})
    )
    with single_threaded():
        (result,) = job.model._run([given], job.member_dim, job.times, None)
    if isinstance(result, Failure):
        error = result.error and sendable(result.error)
        return {None: replace(result, member=member, error=error)}
    require_member(result, given, job.member_dim)
    before, after, arrays, large = as_dataset(given), as_dataset(result), {}, {}
    unchanged = [
        name
        for name, each in after.variables.items()
        if name not in job.states
        and name in before.variables
        and each.equals(before.variables[name])
    ]
    for name, each in after.drop_vars(unchanged).data_vars.variables.items():
        if (
            name in job.states
            or name in job.large
            or (each.nbytes > _SMALL_BYTES and each.dtype != "O")
        ):
            if name in job.states and each.sizes == before.variables[name].sizes:
                each = each.transpose(*before.variables[name].dims).astype(job.states[name])
            arrays[name] = each.values
            large[name] = {key: getattr(each, key) for key in ("dims", "shape", "dtype", "attrs")}
    rest = after.drop_vars([*unchanged, *large]).assign_attrs(result.attrs)
    outline = {"rest": rest, "large": large}
    if job.prefix is None:
        return {None: outline, **arrays}
    for number, (name, like) in enumerate(large.items()):
        job.file(member, number, like).create().write(arrays[name], sync=job.lasts)
    if job.lasts:
        with note.open("wb") as file:
            write_state(file, outline)
    return {None: outline}


def advance_by_member(
    blocks: OnDask, ensemble: Any, fields: Fields, times: tuple[Any, Any], allowed: int
) -> tuple[Any, list[Failure], list[xr.Variable]]:
    """As `MemberModel._advance` for a lazy ensemble, but with the analysed variables apart."""
    model, dim = blocks.cycles.settings.model, fields.member_dim
    model = model if isinstance(model, MemberModel) else PerMember(model)
    dataset = as_dataset(ensemble)
    lazy = {
        name: each.transpose(dim, ...)
        for name, each in dataset.data_vars.variables.items()
        if each.chunks is not None and dim in each.dims
    }
    names = [DEFAULT_NAME] if fields.is_array else fields.real_names
    lazy |= {
        name: blocks.arrays[MEMBERS, own]
        for name, own in zip(names, fields.real_names, strict=True)
    }
    labels = {dim: fields.labels} if dim not in dataset.coords else {}
    rest = (
        dataset.drop_vars(list(lazy)).assign_coords(labels).assign_attrs(ensemble.attrs).compute()
    )
    states = {name: lazy[name].dtype for name in names}
    # The name tells all that the results follow from, so a later call finds the finished ones.
    lasts = blocks.checkpoint is not None
    given = times, rest, [blocks.content(each) for each in lazy.values()], model
    tag = digest_of([digest_of(each, hints=False) for each in given]) if lasts else uuid.uuid4().hex
    job = _MemberJob(
        model=model,
        rest=rest,
        order=list(dataset.data_vars),
        large={name: (each.dims[1:], each.attrs, each.encoding) for name, each in lazy.items()},
        states=states,
        member_dim=dim,
        array_name=(ensemble.name,) if fields.is_array else (),
        times=times,
        prefix=blocks.folder / f"forecast-{tag}" if blocks.folder else None,
        lasts=lasts,
    )
    inputs = [blocks.chunked(each, {dim: (1,) * fields.members}) for each in lazy.values()]
    tasks, outlines = _submit(job, inputs, range(fields.members), blocks)
    for member in (member for member, each in enumerate(outlines) if each is None):
        # Dask blames every member that a dying worker held. Alone, only the culprit fails.
        (tasks[member],), (outlines[member],) = _submit(job, inputs, [member], blocks)
        outlines[member] = outlines[member] or Failure.of(member, ChildProcessError(KILLED))
    good = [n for n, each in enumerate(outlines) if not isinstance(each, Failure)]
    sources: dict[Hashable, dict[int, Any]] = {name: {} for name in states}
    for n in good:
        variables = {}
        for number, (name, like) in enumerate(outlines[n]["large"].items()):
            if job.prefix is None:
                data = da.from_delayed(tasks[n][name], like["shape"], like["dtype"])
                sources.get(name, {})[n] = data
            else:
                file = replace(job.file(n, number, like), owner=blocks.temporary)
                sources.get(name, {})[n], data = file, blocks.read(file, file.path.name, -1)
            variables[name] = xr.Variable(like["dims"], data, like["attrs"])
        outlines[n] = job.as_given(outlines[n]["rest"].assign(variables))
    members = split(ensemble, dim)
    advanced, failures = model._joined(ensemble, members, outlines, dim, times[1], allowed, names)
    joined = []
    for name in names if len(failures) <= allowed else ():
        parts = [sources[name].get(n, sources[name][good[0]]) for n in range(len(members))]
        # From files, a block by place reads its own region, and waits for no whole member.
        data = blocks.read(Stacked(parts), tag, -1) if job.prefix else da.stack(parts)
        joined.append(xr.Variable(lazy[name].dims, data))
    return advanced, failures, joined


def _submit(
    job: _MemberJob, inputs: list[da.Array], members: Any, blocks: OnDask
) -> tuple[list[Any], list[Any]]:
    """Each member's task, and what it gave under None. None itself if it killed its workers."""
    shared, name, client = constant(job), f"forecast-{uuid.uuid4().hex}", blocks.client
    layer: dict[Any, Any] = {
        (name, n): Task(
            (name, n),
            _run_member,
            TaskRef(shared.key),
            n,
            *(TaskRef((each.name, n, *[0] * (each.ndim - 1))) for each in inputs),
        )
        for n in members
    }
    needs: list[Any] = [shared, *inputs]
    graph = HighLevelGraph.from_collections(name, layer, needs)
    tasks: list[Any] = [Delayed(key, graph, layer=name) for key in layer]
    if client is None:
        return tasks, list(blocks.compute(*(each[None] for each in tasks)))
    from distributed import KilledWorker

    tasks = client.persist(tasks, optimize_graph=False)
    wait_for(client, futures := client.compute([each[None] for each in tasks]))
    killed = [isinstance(each.exception(), KilledWorker) for each in futures]
    found = iter(client.gather([each for each, n in zip(futures, killed, strict=True) if not n]))
    return tasks, [None if each else next(found) for each in killed]
