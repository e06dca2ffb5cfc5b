"""Write the analysis into copies of the background files.

A copy keeps all that the model may rely on, down to the order of attributes, without any of it
having to be understood here.
"""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Sequence
from pathlib import Path

import netCDF4
import xarray as xr

from xletkf.restarts.background import Background
from xletkf.restarts.stored import StoredVariable


def write_analysis(
    background: Background, analysis: xr.Dataset, paths: Sequence[Path], *, clip: bool
) -> dict[str, int]:
    """Write one file for each background file, and count the values that were clipped.

    Args:
        background: The files to copy.
        analysis: The variables to replace in the copies.
        paths: Where to write. After an error, what is there is of no use.
        clip: Whether a value that the packing cannot hold becomes the nearest that it can.
            Otherwise it is an error.
    """
    clipped = {}
    with contextlib.ExitStack() as stack:
        files = []
        for source, path in zip(background.paths, paths, strict=True):
            shutil.copyfile(source, path)
            files.append(stack.enter_context(netCDF4.Dataset(path, "r+")))
        for name, values in analysis.data_vars.items():
            target = StoredVariable(files, str(name), background.member_dim, background.fixed)
            _store(values.transpose(*target.dims), target)
            if target.clipped and not clip:
                raise _does_not_fit(str(name), target)
            clipped[str(name)] = target.clipped
    return clipped


def _store(values: xr.DataArray, target: StoredVariable) -> None:
    if values.chunks is None:
        target[(slice(None),) * target.ndim] = values.values
        return
    import dask.array

    dask.array.store(values.data, target, lock=False)


def _does_not_fit(name: str, target: StoredVariable) -> ValueError:
    low = max(packing.value_range[0] for packing in target.packings)
    high = min(packing.value_range[1] for packing in target.packings)
    return ValueError(
        f"{target.clipped} analysis values of {name!r} do not fit its packing or valid range "
        f"({low:.6g} to {high:.6g}), so nothing was written. Give --clip to store the nearest "
        f"value that fits, or store {name!r} with a wider range."
    )
