"""Between the numbers that a file stores and the numbers that they stand for."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xletkf.io.netcdf.lock import LOCK

if TYPE_CHECKING:
    import netCDF4

_CODES = ("_FillValue", "missing_value")
_ATTRIBUTES = (
    *_CODES,
    *("_Unsigned", "scale_factor", "add_offset", "valid_range", "valid_min", "valid_max"),
)


@dataclass(frozen=True)
class Packing:
    """How one variable of one file is stored: value = stored * scale + offset.

    Attributes:
        dtype: The stored type; unsigned where `_Unsigned` says that a signed one is meant so.
        fills: The stored numbers that mean "missing", with what the library leaves unwritten.
        valid: The declared range, in stored numbers. What lies outside is missing (CF 2.5.1).
    """

    dtype: np.dtype
    scale: float
    offset: float
    fills: np.ndarray
    valid: tuple[float, float]

    @classmethod
    def of(cls, variable: netCDF4.Variable | xr.Variable | xr.DataArray) -> Packing:
        """What a variable of numbers declares. One of xarray must not be masked or scaled yet."""
        if isinstance(variable, xr.Variable | xr.DataArray):
            attrs = variable.attrs
        else:
            with LOCK:
                attrs = variable.__dict__
        declared = np.dtype(variable.dtype).newbyteorder("=")
        unsigned = declared.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{declared.itemsize}") if unsigned else declared
        scale = float(next(iter(_numbers(attrs, "scale_factor")), 1.0))
        offset = float(next(iter(_numbers(attrs, "add_offset")), 0.0))
        fills = _fills(attrs, declared, dtype)
        return cls(dtype, scale, offset, fills, _valid(attrs, dtype, scale, offset))

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number that can be stored and is not read as missing."""
        if self.dtype.kind == "f":
            largest = float(np.finfo(self.dtype).max)
            return max(self.valid[0], -largest), min(self.valid[1], largest)
        # Beyond 2**53 a float64 no longer tells whole numbers apart.
        low = max(self.valid[0], np.iinfo(self.dtype).min, -(2**53))
        high = min(self.valid[1], np.iinfo(self.dtype).max, 2**53)
        codes = set(self.fills.tolist())
        while low in codes:
            low += 1
        while high in codes:
            high -= 1
        return low, high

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

    def missing(self, stored: np.ndarray) -> np.ndarray:
        """Where the stored numbers are NaN, a fill value, or outside the valid range."""
        stored = stored.astype(self.dtype, copy=False)
        return np.isnan(stored) | np.isin(stored, self.fills) | self._outside(stored)

    def invalid(self, stored: np.ndarray) -> np.ndarray:
        """Where only the valid range makes them missing, which a user may not expect."""
        stored = stored.astype(self.dtype, copy=False)
        outside = self._outside(stored)
        return outside & ~np.isin(stored, self.fills) if outside.any() else outside

    def _outside(self, stored: np.ndarray) -> np.ndarray:
        if self.valid == (-math.inf, math.inf):
            return np.zeros(stored.shape, bool)
        return (stored < self.valid[0]) | (stored > self.valid[1])

    def _is_whole(self, stored: np.ndarray) -> bool:
        """Whether the extremes alone show that no number is missing or too large to store."""
        if not stored.size:
            return True
        least, most, (low, high) = stored.min(), stored.max(), self.limits
        spans_fill = ((least <= self.fills) & (self.fills <= most)).any()
        return bool(low <= least and most <= high and not spans_fill)

    def unpack(self, stored: np.ndarray) -> np.ndarray:
        """The values, with NaN where they are missing."""
        stored = stored.astype(self.dtype, copy=False)
        values = stored if self.is_plain else stored.astype(np.float64) * self.scale + self.offset
        if self._is_whole(stored):
            return values
        missing = self.missing(stored)
        return np.where(missing, np.nan, values) if missing.any() else values

    def pack(self, values: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, int]:
        """What to store for `values`, and how many of them had to be clipped to fit.

        A point that is missing, in `values` or in the stored numbers `before`, stays as it was.
        """
        old = before.astype(self.dtype, copy=False)
        is_stored_so = self.is_plain and values.dtype == self.dtype
        if is_stored_so and self._is_whole(values) and self._is_whole(old):
            return values.astype(before.dtype, copy=False), 0
        kept = np.isnan(values) | self.missing(old)
        exact = values if self.is_plain else (values.astype(np.float64) - self.offset) / self.scale
        rounded = exact if self.dtype.kind == "f" else np.rint(exact)
        kept |= rounded == old
        low, high = self.limits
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


def unpacked(variable: xr.Variable) -> xr.Variable:
    """The values of a variable that was opened with `mask_and_scale=False`, in memory.

    Whole numbers stay whole unless they are packed or some are missing. Text is left as it is.
    """
    stored = variable.values
    if stored.dtype.kind not in "fiu":
        return variable.copy(data=stored)
    packing = Packing.of(variable)
    as_stored = (packing.scale, packing.offset) == (1, 0) and not packing.missing(stored).any()
    values = stored.astype(packing.dtype, copy=False) if as_stored else packing.unpack(stored)
    attrs = {key: value for key, value in variable.attrs.items() if key not in _ATTRIBUTES}
    return xr.Variable(variable.dims, values, attrs)


def _numbers(attrs: Mapping[Any, Any], key: str) -> np.ndarray:
    """An attribute's numbers, also where they were written as text."""
    value = attrs.get(key, ())
    if isinstance(value, str):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return np.array([kind(word) for word in value.replace(",", " ").split()])
    numbers = np.ravel(value)
    return numbers if numbers.dtype.kind in "fiu" else np.empty(0)


def _fills(attrs: Mapping[Any, Any], declared: np.dtype, dtype: np.dtype) -> np.ndarray:
    from netCDF4 import default_fillvals

    codes = [code for key in _CODES for code in _numbers(attrs, key).tolist()]
    # Any byte may be data, and any whole number once another fill is declared; 1e37 never is.
    if dtype.kind == "f" or ("_FillValue" not in attrs and dtype.itemsize > 1):
        codes.append(default_fillvals[declared.str[1:]])
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.array(codes, dtype)
    # A code that the type cannot hold, such as 1e20, would be cast to some innocent number.
    low, high = np.iinfo(declared).min, np.iinfo(dtype).max
    held = [int(code) for code in codes if low <= code <= high and code == int(code)]
    return np.array([code % (high + 1) if dtype.kind == "u" else code for code in held], dtype)


def _valid(
    attrs: Mapping[Any, Any], dtype: np.dtype, scale: float, offset: float
) -> tuple[float, float]:
    declared = _numbers(attrs, "valid_range")
    sides = [_numbers(attrs, "valid_min"), _numbers(attrs, "valid_max")]
    valid = [-math.inf, math.inf]
    for side, given in enumerate(declared[:, None] if declared.size == 2 else sides):
        if given.size != 1 or not np.isfinite(given[0]):
            continue
        limit = given[0]
        if dtype.kind == "f":  # A float32 0.1 is within a limit of 0.1 in float64.
            with np.errstate(over="ignore"):
                limit = limit.astype(dtype)
        elif given.dtype.kind == "f":  # Given in unpacked units.
            side, limit = side ^ (scale < 0), np.rint((float(limit) - offset) / scale)
        elif dtype.kind == "u" and given.itemsize == dtype.itemsize:
            limit = limit.astype(dtype)
        valid[side] = limit.item()
    # A range that holds nothing is a slip, such as 0 to 255 written as signed bytes.
    return (valid[0], valid[1]) if valid[0] < valid[1] else (-math.inf, math.inf)
