"""CF's ragged arrays, in which stations, profiles or trajectories share one long dimension."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.obs.variables import loaded


def links(data: xr.Dataset) -> dict[Hashable, tuple[Hashable, Hashable]]:
    """For each count or index variable, the dimension of the samples and that of their owners."""
    found: dict[Hashable, tuple[Hashable, Hashable]] = {}
    for name, each in data.variables.items():
        if each.ndim == 1 and "sample_dimension" in each.attrs:
            found[name] = (str(each.attrs["sample_dimension"]), each.dims[0])
        elif each.ndim == 1 and "instance_dimension" in each.attrs:
            found[name] = (each.dims[0], str(each.attrs["instance_dimension"]))
    return found


def expanded(data: xr.Dataset, dim: Hashable, seen: tuple[Hashable, ...] = ()) -> xr.Dataset:
    """The Dataset with what describes an owner repeated for each of its samples along `dim`."""
    for name, (samples, owners) in links(data).items():
        if samples != dim or name not in data.variables:
            continue
        if owners not in data.dims or owners in (dim, *seen):
            raise ValueError(f"{name!r} refers to {owners!r}, which cannot own {dim!r}.")
        # A profile has a station in its turn.
        data = expanded(data, owners, (dim, *seen))
        owner = _owners(str(name), data, data.sizes[dim], data.sizes[owners])
        described = {
            key: loaded(str(key), each)
            for key, each in data.variables.items()
            if each.dims == (owners,) and "sample_dimension" not in each.attrs
        }
        described.setdefault(owners, xr.Variable((owners,), np.arange(data.sizes[owners])))
        coords = [key for key in described if key in data.coords]
        link = loaded(str(name), data.variables[name]).copy(deep=False)
        data = data.drop_vars([name, *described], errors="ignore")
        if link.attrs.pop("instance_dimension", None):
            data[name] = link
        data = data.rename_dims({owners: f"{owners}_"}) if owners in data.dims else data
        for key, each in described.items():
            # A sample without an owner is room that was never written, or else has no position.
            cells = pd.api.extensions.take(each.values, owner, allow_fill=True)
            data[key] = ((dim,), cells, each.attrs)
        data = data.set_coords(coords)
    return data


def _owners(name: str, data: xr.Dataset, samples: int, owners: int) -> np.ndarray:
    """Each sample's owner, or -1."""
    numbers = loaded(name, data[name].variable).values
    if numbers.dtype.kind not in "fiu" or (numbers < 0).any():
        raise ValueError(f"{name!r} must hold counts or indexes, from zero up.")
    if "instance_dimension" in data[name].attrs:
        if (numbers >= owners).any():
            raise ValueError(
                f"{name!r} has the index {np.nanmax(numbers):g}, but CF counts its {owners} "
                "entries from zero."
            )
        return np.nan_to_num(numbers, nan=-1).astype(np.intp)
    counts = np.nan_to_num(numbers.astype(np.float64))
    if counts.sum() > samples:
        raise ValueError(f"{name!r} counts {counts.sum():g} samples, but the file has {samples}.")
    owner = np.repeat(np.arange(owners), counts.astype(np.intp))
    return np.pad(owner, (0, samples - owner.size), constant_values=-1)
