"""Between the numbers that a file stores and the numbers that they stand for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np


@dataclass(frozen=True)
class Packing:
    """How one variable of one file is stored: value = stored * scale + offset.

    Attributes:
        dtype: The stored type; unsigned where `_Unsigned` says that a signed one is meant so.
        fills: The stored numbers that mean "missing".
        limits: The least and the greatest stored number that a reader takes as valid.
    """

    dtype: np.dtype
    scale: float
    offset: float
    fills: np.ndarray
    limits: tuple[float, float]

    @classmethod
    def of(cls, variable: netCDF4.Variable) -> Packing:
        """The packing that a variable's attributes declare."""
        attrs: dict[str, Any] = variable.__dict__
        declared = np.dtype(variable.dtype).newbyteorder("=")
        unsigned = declared.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{declared.itemsize}") if unsigned else declared
        codes = [np.ravel(attrs[key]) for key in ("_FillValue", "missing_value") if key in attrs]
        if "_FillValue" not in attrs and declared.itemsize > 1:
            codes.append(np.ravel(netCDF4.default_fillvals[declared.str[1:]]))
        with np.errstate(all="ignore"):
            numeric = [each.astype(declared) for each in codes if each.dtype.kind in "fiu"]
        fills = np.concatenate([np.empty(0, declared), *numeric]).view(dtype)
        scale = float(np.ravel(attrs.get("scale_factor", 1.0))[0])
        offset = float(np.ravel(attrs.get("add_offset", 0.0))[0])
        return cls(dtype, scale, offset, fills, _limits(attrs, dtype, fills, scale, offset))

    @property
    def is_plain(self) -> bool:
        """Whether the stored numbers are the values."""
        return self.dtype.kind == "f" and (self.scale, self.offset) == (1, 0)

    @property
    def value_dtype(self) -> np.dtype:
        """A type in which unpacking and packing again changes nothing."""
        return self.dtype if self.is_plain else np.dtype(np.float64)

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest value that can be stored."""
        low, high = sorted(limit * self.scale + self.offset for limit in self.limits)
        return low, high

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """The values, with NaN where they are missing."""
        stored = stored.astype(self.dtype, copy=False)
        values = stored if self.is_plain else stored.astype(np.float64) * self.scale + self.offset
        missing = np.isin(stored, self.fills)
        return np.where(missing, np.nan, values) if missing.any() else values

    def pack(self, values: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, int]:
        """What to store for `values`, and how many of them had to be clipped to fit.

        A point that is missing, in `values` or in the stored numbers `before`, stays as it was.
        """
        old = before.astype(self.dtype, copy=False)
        kept = np.isnan(values) | np.isnan(old) | np.isin(old, self.fills)
        exact = values if self.is_plain else (values.astype(np.float64) - self.offset) / self.scale
        rounded = exact if self.dtype.kind == "f" else np.rint(exact)
        kept |= rounded == old
        # Where the model itself went past a declared range, the analysis may go as far.
        low, high = np.fmin(self.limits[0], old), np.fmax(self.limits[1], old)
        clipped = np.count_nonzero(~kept & ((rounded < low) | (rounded > high)))
        new = np.where(kept, 0, np.clip(rounded, low, high)).astype(self.dtype)
        new = np.where(kept, old, self._off_fills(new, exact))
        return new.astype(before.dtype, copy=False), int(clipped)

    def _off_fills(self, new: np.ndarray, exact: np.ndarray) -> np.ndarray:
        """Move a value that fell on a missing-value code to the nearest number beside it."""
        hit = np.isin(new, self.fills)
        upward = exact >= new
        while hit.any():
            if self.dtype.kind == "f":
                step = np.nextafter(new, np.where(upward, np.inf, -np.inf).astype(self.dtype))
            else:
                step = np.where(upward, new + 1, new - 1)
            new = np.where(hit, step, new)
            hit = np.isin(new, self.fills)
        return new


def _limits(
    attrs: dict[str, Any], dtype: np.dtype, fills: np.ndarray, scale: float, offset: float
) -> tuple[float, float]:
    if dtype.kind == "f":
        low, high = float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    else:  # Beyond 2**53 a float64 no longer tells whole numbers apart.
        low, high = max(np.iinfo(dtype).min, -(2**53)), min(np.iinfo(dtype).max, 2**53)
    declared = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for side, limit in enumerate(declared if np.size(declared) == 2 else ()):
        if not isinstance(limit, np.number):
            continue
        if dtype.kind != "f" and isinstance(limit, np.floating):  # Given in unpacked units.
            side, limit = side ^ (scale < 0), np.rint((limit - offset) / scale)
        elif dtype.kind == "u":
            limit = limit.astype(dtype)
        low, high = (low, min(high, float(limit))) if side else (max(low, float(limit)), high)
    if dtype.kind != "f":
        codes = set(fills.tolist())
        while low in codes:
            low += 1
        while high in codes:
            high -= 1
    return low, high
