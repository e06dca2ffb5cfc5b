"""An ensemble as a checked Dataset, and the way back to the type that the user gave."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.labels import DEFAULT_NAME, HIDDEN, find_member_dim
from xletkf.io.netcdf import Packing

ADAPTIVE_ATTRS = {"long_name": "adaptive inflation factor", "units": "1"}
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def adaptive_name(name: Hashable) -> str:
    """The coordinate that carries a variable's adaptive inflation factors."""
    return f"{name}_inflation"


@dataclass(frozen=True)
class Fields:
    """An ensemble."""

    dataset: xr.Dataset
    member_dim: str
    is_array: bool
    array_name: Hashable | None

    @classmethod
    def of(cls, ensemble: xr.DataArray | xr.Dataset, member_dim: str | None) -> Fields:
        """Check what the user gave."""
        if not isinstance(ensemble, xr.DataArray | xr.Dataset):
            raise ValueError(
                f"The ensemble must be a DataArray or a Dataset, not {type(ensemble).__name__}."
            )
        member_dim = find_member_dim(ensemble, member_dim)
        if not ensemble.sizes[member_dim]:
            raise ValueError(f"The ensemble has no member along {member_dim!r}.")
        if isinstance(ensemble, xr.Dataset):
            return cls(ensemble, member_dim, False, None)
        name = DEFAULT_NAME if ensemble.name is None else ensemble.name
        return cls(ensemble.to_dataset(name=name), member_dim, True, ensemble.name)

    @property
    def members(self) -> int:
        return self.dataset.sizes[self.member_dim]

    @property
    def labels(self) -> np.ndarray:
        """The members' labels, or their positions if they have none."""
        return self.dataset[self.member_dim].values

    @property
    def names(self) -> list[Any]:
        """The variables that differ between members, but for the model's hidden state."""
        variables = self.dataset.variables
        return [
            name
            for name in self.dataset.data_vars
            if self.member_dim in variables[name].dims and HIDDEN not in variables[name].attrs
        ]

    @property
    def real_names(self) -> list[Any]:
        """Those of them that can hold an analysis."""
        return [name for name in self.names if self.dataset.variables[name].dtype.kind == "f"]

    @property
    def is_lazy(self) -> bool:
        return any(self.dataset.variables[name].chunks is not None for name in self.names)

    def sizes_of(self, name: Hashable) -> dict[Hashable, int]:
        """The shape of one member of a variable."""
        sizes = self.dataset.variables[name].sizes
        return {dim: size for dim, size in sizes.items() if dim != self.member_dim}

    def pick(self, name: Hashable, members: xr.Variable, columns: np.ndarray) -> np.ndarray:
        """`[member, column]` at flat indices into one member of a variable."""
        sizes = self.sizes_of(name)
        index = np.unravel_index(columns, tuple(sizes.values()) or (1,))
        at = {dim: xr.Variable("(column)", each) for dim, each in zip(sizes, index, strict=False)}
        picked = members.isel(at).set_dims(
            {self.member_dim: self.members, "(column)": len(columns)}
        )
        return picked.values.astype(float)

    def adaptive_factors(self, name: Hashable) -> xr.Variable:
        """The factors that an earlier analysis left, or ones."""
        factors = self.dataset.variables.get(adaptive_name(name), xr.Variable((), 1.0))
        if not set(factors.dims) <= set(self.sizes_of(name)):
            raise ValueError(
                f"{adaptive_name(name)!r} has a dimension that one member of {name!r} lacks."
            )
        return factors.set_dims(self.sizes_of(name))

    def restore(self, dataset: xr.Dataset) -> Any:
        """A Dataset like this one, as the type that the user gave."""
        if not self.is_array:
            return dataset
        array = dataset[DEFAULT_NAME if self.array_name is None else self.array_name]
        array.name = self.array_name
        return array


def check_decoded(name: Hashable, variable: xr.Variable) -> None:
    """Refuse a variable whose numbers are not its values, or cannot hold an analysis."""
    marks = [key for key in _PACKING if np.isfinite(variable.attrs.get(key, np.nan)).any()]
    if marks:
        raise ValueError(
            f"{name!r} still has the attribute {marks[0]}, so it is not decoded. "
            "Open it with mask_and_scale=True, or call xarray.decode_cf."
        )
    if variable.dtype.kind != "f":
        raise ValueError(
            f"{name!r} has type {variable.dtype}, which cannot hold an analysis. Convert it with "
            ".astype(float), or leave it out with a mapping from variables to filters."
        )


def with_values(variable: xr.Variable, values: Any) -> xr.Variable:
    """A variable with new values. Packing is dropped, as they may overflow it when saved."""
    result = variable.copy(deep=False, data=values)
    if np.dtype(result.encoding.get("dtype", float)).kind != "f":
        stale = (*_PACKING, "dtype", "_Unsigned")
        least, most = valid_range(variable)  # it counted in packed numbers
        result.attrs = {k: v for k, v in variable.attrs.items() if not str(k).startswith("valid_")}
        limits = {"valid_min": least, "valid_max": most}
        result.attrs |= {key: each for key, each in limits.items() if np.isfinite(each)}
        result.encoding = {key: each for key, each in result.encoding.items() if key not in stale}
    return result


def valid_range(variable: xr.Variable) -> tuple[float, float]:
    """The declared limits of a decoded variable, which xarray neither applies nor unpacks."""
    if not any(str(key).startswith("valid_") for key in variable.attrs):
        return -np.inf, np.inf
    stored = np.zeros((), variable.encoding.get("dtype", variable.dtype))
    packed = {
        key: each for key, each in variable.encoding.items() if key in (*_PACKING, "_Unsigned")
    }
    packing = Packing.of(xr.Variable((), stored, variable.attrs | packed))
    least, most = sorted(limit * packing.scale + packing.offset for limit in packing.valid)
    slack = 0 if packing.dtype.kind == "f" else abs(packing.scale) / 2
    return least - slack, most + slack
