"""A short text that changes when an argument does."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def fingerprint(value: Any) -> str:
    """The same in every process."""
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name="(values)")
    if isinstance(value, xr.Dataset):
        value = {name: (each.dims, each.values) for name, each in value.variables.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = type(value).__name__, [getattr(value, f.name) for f in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "OT":
            return hashlib.sha256(value.tobytes()).hexdigest()[:16]
        value = repr(value.tolist())
    if isinstance(value, list | tuple):
        value = [fingerprint(each) for each in value]
    return hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", repr(value)).encode()).hexdigest()[:16]
