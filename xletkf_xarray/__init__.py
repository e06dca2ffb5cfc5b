"""`xarray.open_dataset(path, engine="xletkf")`.

xarray imports every installed backend when it opens any file. This one lies outside the package
so that a program that does not use xletkf does not wait for it and numba to load.
"""

from __future__ import annotations

from typing import Any

import xarray as xr


class ArchiveBackend(xr.backends.BackendEntrypoint):
    """Opens an archive lazily, as `xletkf.load` gives it. xarray never picks it unasked."""

    description = "Open the files of xletkf.save, with model time along `time`"
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "mask_and_scale", "concat_characters"),
        *("decode_times", "decode_timedelta", "decode_coords"),
    )

    def open_dataset(self, filename_or_obj: Any, **options: Any) -> xr.Dataset:
        from xletkf.io.archive.files import open_archive

        return open_archive(filename_or_obj, cache=False, **options)
