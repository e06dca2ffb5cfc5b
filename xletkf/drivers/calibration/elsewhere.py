"""`Elsewhere`."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis.ensemble import Fields
from xletkf.io import netcdf
from xletkf.io.atomic import replacing
from xletkf.models.members.failures import Failure
from xletkf.models.members.programs import _folder_names
from xletkf.models.members.stacking import split
from xletkf.models.text import TextCommand

_MEMBERS, _PREDICTED, _FAILED = "members.nc", "predicted.nc", "failed"


class ResultsPending(Exception):
    """Members have been written for `Elsewhere`, and their results are not all there yet.

    Attributes:
        folder: Of the iteration that waits.
        fit: The fit so far, or None before the prior has been run.
    """

    def __init__(self, message: str, folder: Path | None = None) -> None:
        super().__init__(message)
        self.folder, self.fit = folder, None


@dataclass(frozen=True)
class Elsewhere:
    """A forward model that somebody else runs, as on another machine or in a queue.

    Each iteration writes its members to `iteration_N/members.nc` and raises `ResultsPending`. The
    same call goes on once `predicted.nc` lies beside that file, along `member` and `obs`.

    Args:
        folder: Holds the iterations' folders.
        program: With one, each member gets a folder that is ready to run, and its results are read
            from there. A file called `failed` in it marks a run that failed.
    """

    folder: str | os.PathLike[str]
    program: TextCommand | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.program, TextCommand | None):
            raise ValueError(f"program must be a TextCommand, not {self.program!r}.")

    @property
    def _identity(self) -> Any:
        return self.program and self.program._identity

    def _collect(self, fields: Fields, name: str) -> Any:
        """A Dataset of predictions, or with a program each member's result or `Failure`."""
        home, program = Path(self.folder, name).expanduser().absolute(), self.program
        members = split(fields.dataset, fields.member_dim)
        folders = [home / each for each in _folder_names(list(fields.labels))]
        if (home / _MEMBERS).exists():
            _require_same(home / _MEMBERS, fields)
        else:
            for member, folder in zip(members, folders, strict=True) if program else ():
                folder.mkdir(parents=True, exist_ok=True)
                program._write(member, folder)  # type: ignore[union-attr]
            home.mkdir(parents=True, exist_ok=True)
            with replacing(home / _MEMBERS) as partial:  # Last, since it marks the rest as whole.
                netcdf.write_dataset(fields.dataset.drop_encoding(), partial)
        if program is None:
            if not (home / _PREDICTED).exists():
                raise ResultsPending(
                    f"Run the members in {home / _MEMBERS}, write their predictions along "
                    f"({fields.member_dim}, obs) to {_PREDICTED} beside it, and call again.",
                    home,
                )
            with netcdf.open_dataset(home / _PREDICTED) as found:
                return found.load()
        if waiting := [each for each in folders if not _has_ended(program, each)]:
            raise ResultsPending(
                f"{len(waiting)} of the {len(folders)} members in {home} have no results yet, such "
                f"as {waiting[0].name}. Run {program.line[0]} in each, and call again when all "
                f"have ended. Mark a run that failed with a file called {_FAILED!r}.",
                home,
            )
        return [_result(program, number, each) for number, each in enumerate(folders)]


def _has_ended(program: TextCommand, folder: Path) -> bool:
    return (folder / _FAILED).exists() or all((folder / n).exists() for n in program._outputs)


def _result(program: TextCommand, number: int, folder: Path) -> Any:
    try:
        if (folder / _FAILED).exists():
            raise ChildProcessError(f"{folder / _FAILED} marks it")
        return program._read(None, folder)
    except (OSError, ValueError) as error:
        return Failure(number, f"failed: {error}", error)


def _require_same(path: Path, fields: Fields) -> None:
    """Up to the rounding in which two machines may differ."""
    with netcdf.open_dataset(path) as written:
        for name in fields.real_names:
            ours, theirs = fields.dataset[name].values, written.get(name, xr.DataArray()).values
            slack = 1e-6 * np.nanmax(np.abs(ours - ours[0]), initial=0)
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-6, slack, True):
                raise ValueError(
                    f"{path} holds other members than these: {name!r} differs. Repeat the call "
                    f"that wrote it, or move {path.parent} away."
                )
