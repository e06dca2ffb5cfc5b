"""Write the analysis into copies of the background files.

A copy keeps all that the model may rely on, down to the order of attributes, without any of it
having to be understood here.
"""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from xletkf.io import netcdf
from xletkf.io.restarts.background import Background
from xletkf.io.restarts.stored import StoredVariable


def write_analysis(
    background: Background,
    analysis: xr.Dataset,
    report: xr.Dataset,
    paths: Sequence[Path],
    *,
    clip: bool,
) -> tuple[dict[str, int], xr.Dataset]:
    """Write one file for each background file. Give the counts of clipped values, and the report.

    Args:
        background: The files to copy.
        analysis: The variables to replace in the copies.
        report: Its lazy residuals are computed on the way, so that no chunk is analysed twice.
        paths: Where to write. After an error, what is there is of no use.
        clip: Whether a value that the packing cannot hold becomes the nearest that it can.
            Otherwise it is an error.
    """
    with contextlib.ExitStack() as stack:
        files, targets, pending = [], {}, []
        for source, path in zip(background.paths, paths, strict=True):
            shutil.copyfile(source, path)
            files.append(stack.enter_context(netcdf.open_file(path, "r+")))
        for name, values in analysis.data_vars.items():
            layout = background.member_dim, background.fixed, background.paths
            target = StoredVariable(files, str(name), *layout)
            for file, path in zip(files, paths, strict=True):
                _drop_checksum(file, str(name), path)
            targets[str(name)] = target
            pending.append(_store(values.transpose(*target.dims).data, target))
        residual, _ = dask.compute(report["residual"].data, pending)
    for name, target in targets.items():
        if target.clipped and not clip:
            raise _does_not_fit(name, target)
    clipped = {name: target.clipped for name, target in targets.items()}
    return clipped, report.assign(residual=report["residual"].copy(data=residual))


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
    return values.store(target, lock=False, compute=False)


def _does_not_fit(name: str, target: StoredVariable) -> ValueError:
    low = max(packing.value_range[0] for packing in target.packings)
    high = min(packing.value_range[1] for packing in target.packings)
    return ValueError(
        f"{target.clipped} analysis values of {name!r} do not fit its packing or valid range "
        f"({low:.6g} to {high:.6g}), so nothing was written. Give --clip to store the nearest "
        f"value that fits, or store {name!r} with a wider range."
    )
