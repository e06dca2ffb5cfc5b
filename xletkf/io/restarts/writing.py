"""Write the analysis into copies of the members' files.

A copy keeps all that the model may rely on, down to the order of attributes, without any of it
having to be understood here.
"""

from __future__ import annotations

import contextlib
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import warn
from xletkf.io import netcdf
from xletkf.io.atomic import replacing_all, writable_path
from xletkf.io.restarts.background import Background
from xletkf.io.restarts.editing import set_time
from xletkf.io.restarts.naming import files_of
from xletkf.io.restarts.stored import StoredVariable

Copies = Sequence[Mapping[str, Path]]  # For each member, as from `files_of`.


def copy_file(source: Path, target: Path) -> None:
    """A copy that can be updated."""
    (netcdf.copy_for_update if netcdf.is_netcdf(source) else shutil.copyfile)(source, target)


def copy_member(source: Path, target: Path) -> dict[str, Path]:
    """Copy a file or a folder, and give the new files."""
    copies = {name: target / name for name in files_of(source)}
    for name, path in copies.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        copy_file(source / name, path)
    return copies


@contextlib.contextmanager
def replacing_members(
    sources: Sequence[Path], outputs: Sequence[Path], others: Sequence[Path] = ()
) -> Iterator[tuple[Copies, list[Path]]]:
    """Give copies of the members, and names for `others`. All become the outputs, or none."""
    names = [list(files_of(source)) for source in sources]
    targets = [output / name for output, own in zip(outputs, names, strict=True) for name in own]
    for path in (*targets, *others):
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
    with replacing_all([writable_path(path) for path in (*targets, *others)]) as partials:
        left = iter(partials)
        copies = [{name: next(left) for name in own} for own in names]
        for source, own in zip(sources, copies, strict=True):
            for name, partial in own.items():
                copy_file(source / name, partial)
        yield copies, list(left)


def update_copies(
    background: Background,
    copies: Copies,
    analysis: xr.Dataset,
    *,
    clip: bool,
    time: Any = None,
    also: Any = None,
) -> tuple[dict[str, int], Any]:
    """Put the analysis in. Give the counts of clipped values, and `also` computed.

    Args:
        background: Shows how the files are laid out.
        copies: After an error, they are of no use.
        analysis: The variables to replace.
        clip: Whether a value that the packing cannot hold becomes the nearest that it can.
            Otherwise it is an error.
        time: What the variable `time` is to tell, if there is one.
        also: Lazy arrays to compute on the way, so that no chunk is analysed twice.
    """
    import dask

    for part in background.parts.get("time", ()) if time is not None else ():
        for member in copies:
            set_time(member[part], time, background.fixed, background.members[0].renamed[part])
    with contextlib.ExitStack() as stack:
        files: dict[str, list[Any]] = {}
        targets, pending = {}, []
        for name in map(str, analysis.data_vars):
            part = background.parts[name][0]
            paths = [member[part] for member in copies]
            if part not in files:
                files[part] = [stack.enter_context(netcdf.open_file(p, "r+")) for p in paths]
            for file, path in zip(files[part], paths, strict=True):
                _drop_checksum(file, name, path)
            targets[name] = background.stored(name, files[part])
        try:
            for name, target in targets.items():
                pending.append(
                    _store(analysis.variables[name].transpose(*target.dims).data, target)
                )
            also, _ = dask.compute(also, pending, scheduler="threads")
        except RuntimeError as error:  # How the NetCDF library reports a full disk.
            raise OSError(f"The analysis could not be written: {error}") from None
    for name, target in targets.items():
        if target.clipped and not clip:
            raise _does_not_fit(name, target)
    clipped = {name: target.clipped for name, target in targets.items()}
    for name in filter(clipped.get, clipped):
        warn(f"{clipped[name]} values of {name!r} were clipped to fit its packing or valid range.")
    return clipped, also


def _drop_checksum(file: Any, name: str, path: Path) -> None:
    """Models built on FMS stop at a stale checksum, and skip the check if there is none."""
    with netcdf.writing(path):
        if "checksum" in file[name].ncattrs():
            file[name].delncattr("checksum")


def _store(values: Any, target: StoredVariable) -> Any:
    """Write an array now, or give the task that writes a lazy one."""
    if isinstance(values, np.ndarray):
        target[(slice(None),) * target.ndim] = values
        return None
    target.limit_caches(math.prod(values.chunksize) * values.dtype.itemsize)
    return values.store(target, lock=False, compute=False)


def _does_not_fit(name: str, target: StoredVariable) -> ValueError:
    low = max(packing.value_range[0] for packing in target.packings)
    high = min(packing.value_range[1] for packing in target.packings)
    return ValueError(
        f"{target.clipped} analysis values of {name!r} do not fit its packing or valid range "
        f"({low:.6g} to {high:.6g}), so nothing was written. Give clip=True to store the nearest "
        f"value that fits, or store {name!r} with a wider range."
    )
