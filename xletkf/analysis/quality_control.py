"""What is notable in a variable's values: gaps, fill values, bounds and lack of spread."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xletkf.core.errors import warn
from xletkf.kernels.arranging import extremes

InflationAndBounds = dict[str, Any]

_FILLS = np.array(
    [-999, -999.9, -9999, -9999.9, -99999, -999999, 9.969209968386869e36]
    + [sign * 10.0**power for sign in (-1, 1) for power in (15, 20, 30, 33, 34, 35, 36, 37, 38)],
    np.float32,
)
_HUGE = 1e15
# Advection leaves a tracer just beyond its bound: by this share of its range, or by rounding.
_SLACK, _ROUNDING = 1e-3, 1e-7
_MAY_CLIP = "With transform='clip' they may lie on them. "


def is_fill(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _FILLS)


def looks_like_land(values: np.ndarray) -> np.ndarray:
    """Whether these are numbers that models write where they compute nothing."""
    return (values == 0) | is_fill(values) | is_fill(-values) | (values == -99)


def is_invalid(
    values: np.ndarray, least: np.ndarray, most: np.ndarray, adjustment: InflationAndBounds
) -> np.ndarray:
    """Where a member of `values[member, ...]` is a fill value, or outside the valid range."""
    invalid = (least < adjustment["valid_least"]) | (most > adjustment["valid_most"])
    if (extreme := (least <= -999) | (most >= _HUGE)).any():
        sizes = np.abs(values[:, extreme].astype(float))
        # Number densities are huge too, but then in all members.
        stray = sizes.max(axis=0) > np.maximum(1e12 * np.median(sizes, axis=0), _HUGE)
        fills = is_fill(least[extreme]) | is_fill(most[extreme])
        invalid[extreme] |= (stray & (np.median(sizes, axis=0) > 0)) | fills
    return invalid & np.isfinite(least) & np.isfinite(most)


def count_gaps(least: np.ndarray, most: np.ndarray) -> int:
    """How many columns with these extremes are not finite in all members."""
    return least.size - int(np.count_nonzero(np.isfinite(least) & np.isfinite(most)))


@dataclass(frozen=True)
class QualityControl:
    """The findings for one variable, or for a piece of it."""

    partly_missing: int = 0
    has_spread: bool = False
    invalid: int = 0
    noisy_land: int = 0
    lacking: frozenset[int] = frozenset()  # the members that have the gaps
    not_finite: int = 0  # columns, frozen or not

    @classmethod
    def of(
        cls,
        name: Hashable,
        values: np.ndarray,
        adjustment: InflationAndBounds,
        frozen: np.ndarray | None = None,
    ) -> QualityControl:
        """Check `values[member, column]` but for the `frozen` columns, and freeze invalid ones."""
        least, most = extremes(values)
        not_finite = count_gaps(least, most)
        frozen = np.zeros(least.shape, bool) if frozen is None else frozen
        invalid = is_invalid(values, least, most, adjustment) & ~frozen
        frozen |= invalid
        holed = values[:, np.isnan(least) & ~frozen]
        gaps = np.isnan(holed)
        gaps = gaps[:, ~gaps.all(axis=0)]
        if frozen.any():
            least, most = np.where(frozen, np.nan, [least, most])
        _check_bounds(name, least, most, adjustment)
        suspect = adjustment["noise"] and not (
            adjustment["land_is_known"] or adjustment["confined"]
        )
        return cls(
            gaps.shape[1],
            bool((most > least).any() or (np.fmax.reduce(holed) > np.fmin.reduce(holed)).any()),
            0 if adjustment["missing_is_land"] else int(invalid.sum()),
            int(looks_like_land(least[least == most]).sum()) if suspect else 0,
            frozenset(np.flatnonzero(gaps.any(axis=1)).tolist()),
            not_finite,
        )

    def __add__(self, other: QualityControl) -> QualityControl:
        return QualityControl(
            self.partly_missing + other.partly_missing,
            self.has_spread or other.has_spread,
            self.invalid + other.invalid,
            self.noisy_land + other.noisy_land,
            self.lacking | other.lacking,
            self.not_finite + other.not_finite,
        )

    def report(self, name: Hashable, labels: np.ndarray | None = None) -> None:
        self.report_missing(name, labels)
        self.report_spread(name)

    def report_missing(self, name: Hashable, labels: np.ndarray | None = None) -> None:
        """`labels` are those of all the members."""
        if self.partly_missing:
            first = sorted(self.lacking)[:10]
            members = ", ".join(map(str, first if labels is None else labels[first]))
            if labels is None or np.array_equal(labels, np.arange(len(labels))):
                members = f"counted from 0: {members}"
            warn(
                f"{self.partly_missing} points of {name!r} are missing in only some members "
                f"({members}). They count as masked: the analysis leaves every "
                "member there as it is."
            )
        if self.invalid:
            warn(
                f"{self.invalid} points of {name!r} hold a fill value, or one outside its valid "
                "range. They count as masked: the analysis leaves every member there as it is."
            )
        if self.noisy_land and self.has_spread:
            warn(
                f"{self.noisy_land} points of {name!r} hold 0 or a fill value in all members, and "
                "get noise like the rest. If they are land, pass mask=; if not, mask=False."
            )

    def report_spread(self, name: Hashable) -> None:
        if not self.has_spread:
            warn(
                f"{name!r} has no spread: its members are equal, so observations cannot change it. "
                "Perturb the members."
            )


def _check_bounds(
    name: Hashable, least: np.ndarray, most: np.ndarray, adjustment: InflationAndBounds
) -> None:
    lower, upper = adjustment["lower"], adjustment["upper"]
    if not ((least <= lower).any() or (most >= upper).any()):
        return
    if np.isinf(least).any() or np.isinf(most).any():
        raise ValueError(f"{name!r} holds infinite values. Mark missing points with NaN.")
    low, high = np.nanmin(least), np.nanmax(most)
    if adjustment["confined"]:
        slack = max(_SLACK * (high - low), _ROUNDING * max(abs(low), abs(high), 1))
        outside = (least < lower - slack) | (most > upper + slack)
    else:
        outside = (least <= lower) | (most >= upper)
    if not outside.any():
        return
    where, at = "", outside.argmax()
    if np.ndim(lower):
        where, low, high, lower, upper = " at one point", least[at], most[at], lower[at], upper[at]
    may_clip = not adjustment["confined"] and lower <= low and high <= upper
    raise ValueError(
        f"{name!r} reaches from {low:g} to {high:g}{where}, but its members must lie "
        f"{'' if adjustment['confined'] else 'strictly '}between the bounds {lower:g} and "
        f"{upper:g}. {_MAY_CLIP if may_clip else ''}If those points are land, pass mask=."
    )
