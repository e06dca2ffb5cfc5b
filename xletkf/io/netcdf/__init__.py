"""How a NetCDF file is opened, locked, unpacked and written. Nothing else opens one."""

from xletkf.io.netcdf.copying import copy_for_update
from xletkf.io.netcdf.lock import LOCK
from xletkf.io.netcdf.opening import (
    groups,
    is_netcdf,
    open_dataset,
    open_file,
    read_stored,
    variables,
    view,
)
from xletkf.io.netcdf.packing import Packing, unpacked
from xletkf.io.netcdf.writing import write_dataset, write_stored, writing

__all__ = [
    "LOCK",
    "Packing",
    "copy_for_update",
    "groups",
    "is_netcdf",
    "open_dataset",
    "open_file",
    "read_stored",
    "unpacked",
    "variables",
    "view",
    "write_dataset",
    "write_stored",
    "writing",
]
