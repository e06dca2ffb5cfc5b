"""Write and read archive files."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.io import netcdf
from xletkf.io.archive import conventions
from xletkf.io.atomic import replacing, writable_path


def save(
    obj: xr.Dataset | xr.DataArray, path: str | os.PathLike[str], *, progress: bool = False
) -> None:
    """Write a run, a sweep or an ensemble as CF-1.11 NetCDF.

    Values are stored exactly, whatever packing their source had. The file appears under its name
    only once it is whole, so a failed write never harms an existing one. Lazy data is computed on
    the active dask scheduler and written chunk by chunk, by the calling thread alone.

    Args:
        obj: What to save. An unnamed DataArray is called `state`.
        path: The file to write or replace.
        progress: Show a progress bar while lazy data is computed.

    Examples:
        >>> import tempfile, xarray as xr, xletkf as xl
        >>> rmse = xr.DataArray([0.4, 0.2], {"time": [0.05, 0.1]}, name="state_rmse")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     xl.save(rmse, f"{folder}/run.nc")
        ...     xl.load(f"{folder}/run.nc").state_rmse.sel(time=0.1).item()
        0.2
    """
    from xletkf.io.archive.streaming import stream

    if isinstance(obj, xr.DataArray):
        obj = obj.to_dataset(name="state" if obj.name is None else obj.name)
    if not isinstance(obj, xr.Dataset):
        raise ValueError(
            f"save(obj, path) takes a Dataset or a DataArray first, not a {type(obj).__name__}."
        )
    target = writable_path(path)
    dataset = conventions.encode(obj)
    with replacing(target) as partial:
        netcdf.write_dataset(dataset, partial, stream=functools.partial(stream, progress=progress))


def load(path: str | os.PathLike[str], *, chunks: Any = None) -> xr.Dataset:
    """Read a file that `save` wrote, with its labels and attributes as they were.

    Plain `xarray.open_dataset` reads the same values. This, like `engine="xletkf"` there, also
    checks the format version and undoes what the format changed: model time and text labels index
    their dimensions again, dates have their former type, and attributes such as `None` or `True`
    are no longer text.

    Args:
        path: The file.
        chunks: None reads everything and closes the file. Anything else, such as `{}` or
            `"auto"`, goes to `xarray.open_dataset` and gives lazy data.

    Returns:
        A Dataset, also where a DataArray was saved.
    """
    if chunks is not None:
        return open_archive(path, chunks)
    with open_archive(path) as dataset:
        return dataset.load()


def open_archive(path: str | os.PathLike[str], chunks: Any = None, **options: Any) -> xr.Dataset:
    """An archive whose values are still on disk. `options` are those of `xarray.open_dataset`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"An archive is opened by its path, not from a {type(path).__name__}.")
    with netcdf.open_dataset(path, decode_cf=False) as raw:
        _check_version(raw.attrs.get(conventions.VERSION_ATTRIBUTE), path)
        decoders, dims = _time_decoders(raw), conventions.stored_dimensions(raw)
    if isinstance(chunks, Mapping):
        chunks = {dims.get(name, name): size for name, size in chunks.items()}
    # Asking for dates, which is the default, must not make them of numbers.
    asked = {key: each for key, each in options.items() if key not in decoders or each is not True}
    stored = netcdf.open_dataset(path, chunks=chunks, **decoders | asked)
    dataset = conventions.decode(stored)
    dataset.set_close(stored.close)
    return dataset


def _check_version(version: Any, path: object) -> None:
    if not isinstance(version, int | np.integer):
        raise ValueError(
            f"{path} has no xletkf format version, so xletkf.save did not write it. "
            "Open it with xarray.open_dataset."
        )
    if version > conventions.FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this xletkf reads up to "
            f"{conventions.FORMAT_VERSION}. Upgrade xletkf."
        )


def _time_decoders(raw: xr.Dataset) -> dict[str, Any]:
    """Decode as dates and durations the variables that were saved as such, and no others."""
    dates: dict[Any, Any] = dict.fromkeys(raw.variables, False)
    durations = dict(dates)
    for name, variable in raw.variables.items():
        kind = variable.attrs.get(conventions.TIME_MARK, "")
        unit: Any = kind.partition("[")[2].rstrip("]")
        if kind == "cftime":
            dates[name] = xr.coders.CFDatetimeCoder(use_cftime=True)
        elif kind.startswith("datetime64"):
            dates[name] = xr.coders.CFDatetimeCoder(time_unit=unit)
        elif kind.startswith("timedelta64"):
            durations[name] = xr.coders.CFTimedeltaCoder(time_unit=unit)
    return {"decode_times": dates, "decode_timedelta": durations}
