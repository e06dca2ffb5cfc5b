"""`MemberFiles`: a run that starts from restart files, and leaves its members in files."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.analysis.operator.placing import vertical_labels
from xletkf.core.errors import check_count, suggest
from xletkf.core.expressions import parse
from xletkf.core.geometry.levels import inputs_of_levels
from xletkf.core.labels import HIDDEN
from xletkf.core.quantities import component_of, partner_of
from xletkf.core.threads import thread_count
from xletkf.core.times import as_times, kind_of
from xletkf.drivers.cycling.runs import final_ensemble
from xletkf.io.atomic import replacing
from xletkf.io.checkpoints import notes_of
from xletkf.io.restarts import (
    Background,
    files_of,
    labels_of,
    matching,
    open_background,
    output_paths,
    protect_inputs,
)
from xletkf.io.restarts.background import CHUNKS_PER_BUDGET
from xletkf.io.restarts.timing import note_time, start_of, time_note
from xletkf.models.members import Command
from xletkf.models.members.files import read_member, read_members, write_member
from xletkf.models.members.on_files import KEY, OnFiles, first_keys
from xletkf.models.members.programs import filled_time
from xletkf.models.members.stacking import split

_SHELF, _WRITTEN = "members", "restarts.json"
# A run in memory holds float32 members this often: the first, the matrix, and those of the model.
_COPIES_IN_MEMORY = 6
_PIECE_BYTES = 2**24

Forecast = Callable[[Any, xr.Dataset], None]


@dataclass(frozen=True)
class MemberFiles:
    """An ensemble that stays in a model's restart files, for a `Command` to advance.

    It goes where `assimilate` and `estimate` take an ensemble. The program, and any dask worker,
    gets paths. Its files are changed only where they are updated, and the first ones never.

    Args:
        members: A pattern or a list, with a file or a folder of files for each member.
        start: The members' time, if their files do not tell it. Numbers start at 0 by default.
        variables: Those that a single filter updates, or that an operator needs. By default all
            in which the members differ.
        record: The index of the time to use, in files that hold several.
        memory: In MiB. An ensemble above a sixth of this is analysed in bands.
        clip: Whether a value that a file's packing cannot hold becomes the nearest that it can.
        restarts: A folder, or a name with `{member}`, for the last analysis as files. With
            `{time}` in it, each cycle's analysis is written.
        keep_restarts: Write each cycle's analysis, but keep only those of this many cycles.
        base: The folder from which `members` and `restarts` start.
    """

    members: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
    _: KW_ONLY
    start: Any = None
    variables: Sequence[str] | None = None
    record: int | None = None
    memory: int = 2048
    clip: bool = False
    restarts: str | os.PathLike[str] | None = None
    keep_restarts: int | None = None
    base: str | os.PathLike[str] = "."

    def __post_init__(self) -> None:
        check_count("memory, in MiB,", self.memory, minimum=1)
        if isinstance(self.variables, str):
            object.__setattr__(self, "variables", [self.variables])
        if self.keep_restarts is not None:
            check_count("keep_restarts", self.keep_restarts, minimum=1)
            name = os.fspath(self.restarts or "")
            if not name or ("{member}" in name and "{time" not in name):
                raise ValueError("keep_restarts needs restarts: a folder, or a name with {time}.")

    def _paths(self, may_be_one: bool) -> list[Path]:
        given = self.members
        paths = matching(
            [given] if isinstance(given, str | os.PathLike) else given, Path(self.base)
        )
        if len(paths) < 2 - may_be_one:
            raise ValueError("members must name one file for each member, and at least two.")
        return paths

    @property
    def _each_cycle(self) -> bool:
        return self.keep_restarts is not None or "{time" in os.fspath(self.restarts or "")

    def _outputs(self, paths: Sequence[Path], time: Any) -> list[Path]:
        """The restart files of the analysis at a time."""
        name = os.fspath(self.restarts or "")
        name += "/{time}" * (self._each_cycle and "{time" not in name)
        name = filled_time(name, time) + "/" * ("{member}" not in name)
        return output_paths(name, paths, Path(self.base))


def are_files(ensemble: Any) -> bool:
    """Whether this argument names restart files."""
    first = ensemble[0] if isinstance(ensemble, list | tuple) and ensemble else ensemble
    return isinstance(first, MemberFiles | str | os.PathLike)


def helpers_of(
    background: Background, obs: xr.Dataset, method: Mapping[Any, Any], options: Mapping[str, Any]
) -> tuple[set[Any], set[Any]]:
    """What is read but not analysed: the inputs of predictions, and what places or masks."""
    variables, mask = dict(background.first.variables), options.get("mask")
    fields = {name: variables[name] for name in background.names}

    def inputs(texts: Iterable[Any]) -> set[Any]:
        texts = [text for text in texts if isinstance(text, str)]
        return {n for text in texts for n in ([text] if text in variables else parse(text).inputs)}

    levels = [*vertical_labels(obs), *(n for each in method.values() for n in each.vertical or ())]
    winds = [n for n in observed_names(obs) if n in fields and component_of(n, fields[n], True)]
    predicting = {*levels, *inputs_of_levels(variables, levels)}
    predicting |= inputs((options.get("derived") or {}).values())
    predicting |= {partner_of(name, fields) for name in winds}
    placing = inputs(mask.values() if isinstance(mask, Mapping) else [mask]) | set(obs.coords)
    geometry = options.get("geometry")
    for each in geometry.values() if isinstance(geometry, Mapping) else [geometry]:
        for value in getattr(each, "__dict__", {}).values():  # Its names of coordinates.
            words = value if isinstance(value, tuple | list) else [value]
            placing |= {word for word in words if isinstance(word, str)}
    return predicting, placing


def observed_names(obs: xr.Dataset) -> list[str]:
    names = obs["variable"].values.ravel() if "variable" in obs.variables else np.empty(0)
    return [str(name) for name in pd.unique(names)]


def run_on_files(
    verb: Callable[..., xr.Dataset], arguments: Mapping[str, Any], forecast: Forecast | None = None
) -> xr.Dataset:
    """Call `assimilate` or `estimate` with these arguments, whose ensemble `are_files`.

    `forecast` is given the model and the last analysis, while their files are open.
    """
    import dask

    arguments, files, command = dict(arguments), arguments["ensemble"], arguments["model"]
    files = files if isinstance(files, MemberFiles) else MemberFiles(files)
    _check(files, command, arguments)
    method, checkpoint = arguments.get("method"), arguments.get("checkpoint")
    filters = method.values() if isinstance(method, Mapping) else [method]
    paths = files._paths(may_be_one=any(getattr(each, "static_weight", 0) for each in filters))
    with contextlib.ExitStack() as stack:
        first = stack.enter_context(open_background(paths, None, files.record, may_be_one=True))
        if first.member_dim in first.first.dims:
            raise ValueError(f"{paths[0]} holds several members. Give one file for each.")
        start = start_of(first, as_times(arguments["observations"]["time"].values), files.start)
        if files.restarts is not None:
            protect_inputs(files._outputs(paths, start), paths)
        updated, names, helpers = _variables(files, first, arguments)
        labels = {"member": _labels(first), "time": start}
        if checkpoint is not None:
            shelf = Path(checkpoint).expanduser().resolve() / _SHELF
            if (notes_of(checkpoint) or {}).get("first_version") == 1:
                return _run_in_memory(verb, arguments, files, paths, names, labels, forecast)
        else:
            command._root().mkdir(parents=True, exist_ok=True)
            shelf = Path(tempfile.mkdtemp(prefix="restarts-", dir=command._root()))
            stack.callback(shutil.rmtree, shelf, ignore_errors=True)
        budget, threads = files.memory * 2**20, thread_count(arguments.get("threads"))
        ensemble = first.ensemble(
            names, helpers, budget, threads, _COPIES_IN_MEMORY, by_member=True
        )
        if forecast is not None and any(each.chunks for each in ensemble.variables.values()):
            raise ValueError(
                "A forecast is gathered in memory, which this ensemble does not fit. Allow more "
                "memory, or leave the forecast out and run the program from the restart files."
            )
        if method is None:  # `estimate` gives each variable a filter.
            updated = [str(name) for name, each in ensemble.items() if "member" in each.dims]
        ensemble = ensemble.assign_coords(labels)
        ensemble[KEY] = "member", first_keys(first), {HIDDEN: "true"}
        ensemble.attrs = {k: v for k, v in first.first.attrs.items() if k != "history"}
        history = 1 + (arguments.get("lag") or 1) * bool(arguments.get("iterations"))
        how: dict[str, Any] = {"record": files.record, "clip": files.clip, "history": history}
        model = OnFiles(command, first, shelf, updated, **how)
        stack.push(model.closing)
        restarts = _Restarts(files, model)
        model.after_cycle = restarts.write if files._each_cycle else None

        def whole(run: xr.Dataset) -> xr.Dataset:
            background = model.background(final_ensemble(run))
            run = run.drop_vars([f"{KEY}_final", f"{KEY}_ensemble"], errors="ignore")
            run = _with_the_rest(run, background, budget / threads)
            if any(each.chunks for each in run.variables.values()):  # It still reads the files.
                weakref.finalize(background, stack.pop_all().close)
            return run

        limits = {
            "num_workers": threads,
            "array.chunk-size": budget // threads // CHUNKS_PER_BUDGET,
        }
        try:
            with dask.config.set(limits):
                run = verb(**arguments | {"model": model, "ensemble": ensemble})
        except BaseException as error:
            if isinstance(error, ValueError):
                model.forget_unsaved()
            if getattr(error, "run", None) is not None:
                error.run = whole(error.run)  # type: ignore[attr-defined]
            raise
        if files.restarts is not None:
            restarts.write(final_ensemble(run), run["final_time"].values[()])
        if forecast is not None:
            stack.callback(model.forget_unsaved)  # A later cycle may have better forcing.
            forecast(model, final_ensemble(run))
        return whole(run)


def _check(files: MemberFiles, command: Any, arguments: Mapping[str, Any]) -> None:
    if not isinstance(command, Command):
        raise ValueError(
            "Only an xl.Command can advance members that are files. For another model, open them "
            "with xarray."
        )
    for name, given in {
        "format": command.format,
        "member_dim": arguments.get("member_dim"),
    }.items():
        if given not in (None, "member"):
            raise ValueError(f"{name} has no effect on members that are files. Leave it out.")
    if "method" not in arguments and files._each_cycle:
        raise ValueError(
            "estimate runs more members than it is given, so it writes only the last restarts. "
            "Leave out keep_restarts and {time}."
        )
    if "time" not in getattr(arguments["observations"], "variables", ()):
        raise ValueError("The observations have no 'time'. Give them one, or use analyze.")


def _variables(
    files: MemberFiles, first: Background, arguments: dict[str, Any]
) -> tuple[list[str], list[str], set[Any]]:
    """Those that are written, those that are read for each member, and the other helpers."""
    method, obs, command = arguments.get("method"), arguments["observations"], arguments["model"]
    observed = [n for n in observed_names(obs) if n not in (arguments.get("derived") or ())]
    if arguments.get("operator") is not None:  # Its observations may have any names.
        observed = [name for name in observed if name in first.names]
    listed, parameters = list(files.variables or ()), arguments.get("parameters") or []
    first.require_known("variables", listed)
    first.require_known("An observation", observed)
    for name in {*command.unchanged, *command.hidden} - first.parts.keys():
        raise ValueError(f"The members have no variable {name!r}. {suggest(name, first.parts)}")
    if isinstance(method, Mapping):
        updated = list(method)
    else:
        updated = listed or [n for n in (*first.to_update(), *observed) if n not in command.hidden]
        updated = list(dict.fromkeys([*updated, *np.atleast_1d(parameters).tolist()]))
        if method is not None:
            arguments["method"] = dict.fromkeys(updated, method)
    first.require_known("A filter", updated)
    filters = arguments.get("method") or {}
    base = arguments.get("base") or {}
    templates = base if isinstance(base, Mapping) else {None: base}
    predicting, placing = helpers_of(first, obs, filters or templates, arguments)
    # A filter's `observed` lets later days bring variables that the first did not observe.
    wanted = {
        *updated,
        *observed,
        *listed,
        *(n for f in filters.values() for n in f.observed or ()),
    }
    if filters:  # These may be equal at first, and part later.
        wanted |= predicting & set(first.first.data_vars)
    return updated, [name for name in first.names if name in wanted], predicting | placing


def _labels(first: Background) -> xr.Variable:
    """The files' own numbers, or else the parts in which their names differ."""
    own: list[Any] = [member.view.variables.get("member") for member in first.members]
    if all(each is not None and each.size == 1 for each in own):
        values = np.array([each.values.flat[0] for each in own])
        if len(set(values.tolist())) == len(values):
            return xr.Variable("member", values)
    parts = labels_of(first.paths) if len(own) > 1 else ["0"]
    numbered = all(part.isdecimal() for part in parts) and len(set(map(int, parts))) == len(parts)
    return xr.Variable("member", list(map(int, parts)) if numbered else parts)


def _with_the_rest(run: xr.Dataset, background: Background, budget: float) -> xr.Dataset:
    """Add the `v_final` of what only the files hold. What does not fit the budget is lazy."""
    added = {}
    for name, variable in background.first.data_vars.variables.items():
        if f"{name}_final" in run.variables or name in run.variables:
            continue
        whole = (each.view.variables[name] for each in background.members)
        pieces = [each.isel(background.fixed, missing_dims="ignore") for each in whole]
        is_shared = all(map(pieces[0].equals, pieces[1:]))
        is_large = variable.nbytes * (1 if is_shared else len(pieces)) > budget / _COPIES_IN_MEMORY
        if is_large and name in background.names and variable.dtype.kind == "f":
            stored = background.stored(str(name))
            values = stored.in_runs(_PIECE_BYTES)
            final = xr.Variable(stored.dims, values, stored.attrs)[0 if is_shared else ...]
        else:
            final = pieces[0].compute() if is_shared else xr.Variable.concat(pieces, "member")
            final.encoding, budget = {}, budget - final.nbytes
        final.attrs = final.attrs | ({HIDDEN: "true"} if "member" in final.dims else {})
        if all(dim not in run.variables or dim in run.dims for dim in final.dims):
            added[f"{name}_final"] = final
    return run.assign(added)


class _Restarts:
    """Writes analyses for the user, and removes those of earlier cycles that it wrote."""

    def __init__(self, files: MemberFiles, model: OnFiles) -> None:
        self.files, self.model = files, model
        self.last: Any = None

    def write(self, ensemble: xr.Dataset, time: Any) -> None:
        if self.last is not None and self.last == time:
            return
        paths, listing = self.model.first.paths, self.model.shelf / _WRITTEN
        outputs = self.files._outputs(paths, time)
        protect_inputs(outputs, paths)
        self.model.write(ensemble, time, outputs)
        note_time(outputs[0], time, self.model.first)
        self.last, home = time, Path(self.files.base)
        if (keep := self.files.keep_restarts) is None:
            return
        written = [time_note(outputs[0]), *(f for each in outputs for f in files_of(each).values())]
        names = [os.path.relpath(path, home) for path in written]
        cycles = json.loads(listing.read_text()) if listing.exists() else []
        cycles = [*(each for each in cycles if each[0] != names[0]), names]
        inputs = {file.resolve() for path in paths for file in files_of(path).values()}
        for path in (home / name for cycle in cycles[:-keep] for name in cycle):
            if path.resolve() not in inputs:
                path.unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # It stops at the first that is not empty.
                os.removedirs(path.parent)
        with replacing(listing) as partial:
            partial.write_text(json.dumps(cycles[-keep:]))


def _run_in_memory(
    verb: Callable[..., xr.Dataset],
    arguments: dict[str, Any],
    files: MemberFiles,
    paths: list[Path],
    names: list[str],
    labels: dict[str, Any],
    forecast: Forecast | None,
) -> xr.Dataset:
    """Go on from a checkpoint that holds the members whole, as the first release wrote it."""
    if files._each_cycle:
        raise ValueError(
            f"The checkpoint {arguments['checkpoint']} holds no member files, so it cannot write "
            "each cycle's. Leave out keep_restarts and {time}, or start anew from its last ones."
        )
    ensemble = read_members(paths, names).drop_vars("time", errors="ignore").assign_coords(labels)
    time = ensemble.variables["time"]
    if (clock := read_member(paths[0]).variables.get("time")) is not None:
        coded = ("units", "calendar") if kind_of(time.values) != "numbers" else ()
        time.attrs = {
            key: each for key, each in clock.attrs.items() if key not in (*coded, "_FillValue")
        }
        time.encoding = clock.encoding | {
            key: clock.attrs[key] for key in coded if key in clock.attrs
        }
    run = verb(**arguments | {"ensemble": ensemble})
    if files.restarts is not None:
        final = final_ensemble(run).drop_vars([f"{n}_inflation" for n in names], errors="ignore")
        final.variables["time"].attrs, final.variables["time"].encoding = time.attrs, time.encoding
        for member, path in zip(split(final, "member"), files._outputs(paths, 0), strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path.resolve()) as partial:
                write_member(member, partial)
    if forecast is not None:
        forecast(arguments["model"], final_ensemble(run))
    return run
