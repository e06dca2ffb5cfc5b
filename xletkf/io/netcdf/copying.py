"""Copy a NetCDF file so that the copy can be updated."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from typing import Any

from xletkf.io.netcdf.handles import opened, unshared
from xletkf.io.netcdf.lock import LOCK
from xletkf.io.netcdf.writing import closing, writing

_CANNOT_WRITE = -103  # NC_ECANTWRITE


def copy_for_update(source: str | os.PathLike[str], target: str | os.PathLike[str]) -> None:
    """Byte for byte if possible, and else variable by variable.

    The library reads, but will not update, what an HDF5 writer stored without its order of
    creation, as h5py and older h5netcdf do.
    """
    shutil.copyfile(source, target)
    try:
        with LOCK:
            opened(os.path.abspath(target), "r+").close()
    except OSError as error:
        if error.errno != _CANNOT_WRITE:
            return  # Whoever opens it next names the cause.
        os.remove(target)
        with writing(target):
            copy = opened(os.path.abspath(target), "w", format="NETCDF4")
        with closing(copy, target), writing(target), unshared(os.path.abspath(source)) as file:
            copy_group(file, copy)


def copy_group(group: Any, copy: Any, types: Mapping[str, Any] | None = None) -> None:
    """All that it holds, but with other `types` for some variables. Hold the lock."""
    copy.setncatts(group.__dict__)
    for name, dim in group.dimensions.items():
        copy.createDimension(name, None if dim.isunlimited() else len(dim))
    for name, variable in group.variables.items():
        copy_variable(variable, copy, (types or {}).get(name))
    for name, child in group.groups.items():
        copy_group(child, copy.createGroup(name))


def copy_variable(variable: Any, group: Any, dtype: Any = None) -> None:
    """Into a group that has its dimensions. Hold the lock."""
    attrs, filters, chunks = dict(variable.__dict__), variable.filters() or {}, variable.chunking()
    new = group.createVariable(
        variable.name,
        dtype or variable.dtype,
        variable.dimensions,
        fill_value=attrs.pop("_FillValue", None),
        chunksizes=None if chunks == "contiguous" else chunks,
        **{key: filters[key] for key in ("zlib", "complevel", "shuffle", "fletcher32") if filters},
    )
    new.setncatts(attrs)
    for each in (variable, new):
        each.set_auto_maskandscale(False)
        each.set_auto_chartostring(False)
    for index in range(len(variable)) if variable.ndim > 2 else [...]:
        new[index] = variable[index]
