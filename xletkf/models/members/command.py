"""`Command`."""

from __future__ import annotations

import os
import shutil
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest
from xletkf.core.labels import DEFAULT_NAME, HIDDEN
from xletkf.core.times import are_one_time, as_times, clock_of, kind_of, shown
from xletkf.io.identity.digests import file_digest
from xletkf.io.restarts.naming import files_of
from xletkf.models.members.failures import Failure
from xletkf.models.members.files import like_given, read_member, write_member
from xletkf.models.members.programs import Program
from xletkf.models.members.running import Finished

_FORMATS = (
    "NETCDF4",
    "NETCDF4_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF3_CLASSIC",
)


class Output(NamedTuple):
    """What a program made of a member, and whether it moved the clock, if its files have one."""

    result: Any
    moved: bool | None


@dataclass(frozen=True, kw_only=True)
class Command(Program):
    """A model that is a program, which reads one member's NetCDF file and writes the next.

    Each member has a folder, in which the program runs and whose `log.txt` gets all that it
    prints. What else the program puts in its file is hidden state, as in `PerMember`. A member
    fails if the program exits with a status other than 0, times out, or writes no whole file.

    Args:
        line: The program and its arguments, as text with a shell's quoting or as a list. No shell
            ever sees them. `{input}`, `{output}`, `{start}`, `{end}`, `{span}` and `{member}` are
            filled in, also with a format, as in `{end:%Y%m%d%H}`. Dates are ISO 8601, and their
            span is in seconds. Without `{output}`, the program rewrites its input.
        folder: Holds the members' folders. By default it is temporary, and kept after a failure.
        timeout: The seconds that one member may take.
        jobs: How many members run at once. While a `distributed.Client` is open, its workers
            run one on each of their threads instead.
        hidden: Variables of the first ensemble that are hidden state too.
        unchanged: Variables, such as parameters, that the program reads and does not write.
        format: Of the input files, as in `to_netcdf`. By default "NETCDF4".
        base: The folder in which the files that `line` names are looked for. By default the
            current one.
        retries: How often a member that fails is run again, before it counts as failed.
    """

    hidden: Sequence[str] = ()
    unchanged: Sequence[str] = ()
    format: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        unchanged = [self.unchanged] if isinstance(self.unchanged, str) else self.unchanged
        object.__setattr__(self, "unchanged", tuple(unchanged))
        if self.format not in (None, *_FORMATS):
            raise ValueError(
                f"There is no format {self.format!r}. {suggest(self.format, _FORMATS)}"
            )
        if not self._mentions("input"):
            raise ValueError("The command must pass the program its file, as {input}.")

    @property
    def _identity(self) -> Any:
        """What a checkpoint compares: the command, and the files that it names."""
        return self.line, self.unchanged, list(self._named_files().values())

    @property
    def _first_identity(self) -> Any:
        """What a checkpoint of the first format compares: only programs and Python scripts."""
        files = [Path(self.base, word) for word in map(str, self.line)]
        code = [each for each in files if each.suffix == ".py" or shutil.which(each)]
        return self.line, self.unchanged, [file_digest(str(each)) for each in code]

    def _run(
        self,
        members: list[Any],
        member_dim: Hashable,
        arguments: Sequence[Any],
        allowed: int | None,
        finished: Finished | None = None,
    ) -> list[Any]:
        labels = [member[member_dim].values[()] for member in members]
        jobs = [(member, member_dim, arguments[-1] if arguments else None) for member in members]
        for name in set(self.unchanged) - set(_as_dataset(members[0]).variables):
            known = _as_dataset(members[0])
            raise ValueError(f"unchanged names the unknown {name!r}. {suggest(name, known)}")
        tell = finished and (lambda position, output: finished(position, output.result))
        results = results_of(self._launch(jobs, labels, arguments, allowed, tell))
        return _without_partial(results, _as_dataset(members[0])) if arguments else results

    def _write(self, member: Any, folder: Path) -> None:
        paths = self._paths(folder)
        for stale in paths.values():
            stale.unlink(missing_ok=True)
        write_member(_as_dataset(member[0]), paths["input"], self.format)
        os.utime(paths["input"], (0, 0))  # So that it shows whether the program rewrote it.

    def _written(self, folder: Path) -> Path:
        """The program's output, if it has made one."""
        is_new = self._mentions("output")
        path = self._paths(folder)["output" if is_new else "input"]
        files = [each for each in files_of(path).values() if each.is_file()]
        if not any(is_new or each.stat().st_mtime for each in files):
            raise ChildProcessError(f"the program did not write {path.name}")
        return path

    def _read(self, member: Any, folder: Path) -> Any:
        state, member_dim, end = member
        given, path = _as_dataset(state), self._written(folder)
        result = read_member(path, member_dim, given.dims)
        moved = check_date(given, result, end)
        result = like_given(result.drop_vars([member_dim, "time"], errors="ignore"), given)
        result.attrs.pop("history", None)  # It tells the time of day, so no run would repeat.
        result = result.assign({name: given.variables[name] for name in self.unchanged})
        written = {n: v.sizes for n, v in given.items() if n in result and HIDDEN not in v.attrs}
        check_shapes(written if end is not None else {}, result, path)
        if isinstance(state, xr.DataArray) and list(result.data_vars) == list(given.data_vars):
            return Output(result[state.name or DEFAULT_NAME], moved)
        return Output(result, moved)


def _as_dataset(member: Any) -> xr.Dataset:
    is_array = isinstance(member, xr.DataArray)
    return member.to_dataset(name=member.name or DEFAULT_NAME) if is_array else member


def _without_partial(results: list[Any], given: xr.Dataset) -> list[Any]:
    """A member has failed if its output lacks a variable of the state that another's has."""
    whole = {n: each for n, each in enumerate(results) if isinstance(each, xr.Dataset)}
    state = [name for name, each in given.items() if HIDDEN not in each.attrs]
    written = [name for name in state if any(name in each for each in whole.values())]
    for member, result in whole.items():
        for name in (name for name in written if name not in result):
            results[member] = Failure.of(member, ValueError(f"The program left out {name!r}."))
    return results


def check_shapes(wanted: Mapping[Any, Mapping[Any, int]], output: xr.Dataset, path: Path) -> None:
    """A program that was cut short may leave a sound file that lacks a variable or a record."""
    for name, sizes in wanted.items():
        if name not in output.variables:
            raise ValueError(
                f"The program left out {name!r} in {path}. If it only reads that variable, list "
                "it as unchanged."
            )
        if dict(found := output.variables[name].sizes) != dict(sizes):
            raise ValueError(
                f"The program changed the shape of {name!r} from {dict(sizes)} to {dict(found)}, "
                f"in {path}."
            )


def check_date(given: xr.Dataset, result: xr.Dataset, end: Any) -> bool | None:
    """Whether the program moved its clock. If it did, and keeps dates, it must be at the end."""
    before, after, wanted = clock_of(given), clock_of(result), np.atleast_1d(as_times(end))
    if before is None or after is None or end is None:
        return None
    if are_one_time(after.times, before.times, after.slack):
        return False
    are_dates = all("dates" in kind_of(each) for each in (after.times, wanted))
    if are_dates and not are_one_time(after.times, wanted, after.slack):
        raise ChildProcessError(
            f"the program's output holds at {shown(after.times[0])}, not at the end"
        )
    return True


def results_of(outputs: Sequence[Output | Failure]) -> list[Any]:
    """A program that never sets its clock is believed, but not one member that alone stands."""
    any_moved = any(each.moved for each in outputs if isinstance(each, Output))
    results = []
    for member, each in enumerate(outputs):
        if isinstance(each, Output) and any_moved and each.moved is False:
            reason = "its output still holds at the start, though other members' have moved on"
            results.append(Failure(member, f"failed: {reason}", ChildProcessError(reason)))
        else:
            results.append(each.result if isinstance(each, Output) else each)
    return results
