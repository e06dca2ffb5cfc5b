"""The filter's settings."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

from xletkf.analysis.inflation import Inflation, adjustment_of
from xletkf.analysis.localization import Localization, Window
from xletkf.core.errors import check_count, check_number


@dataclass(frozen=True, repr=False)
class LETKF:
    """The local ensemble transform Kalman filter, for one variable or for all.

    At each point, with k members, local predicted anomalies Y, innovations d, and precisions
    R^-1 multiplied by the localization weights:

        A = (k - 1) I + Y' R^-1 Y
        analysis = mean + anomalies (A^-1 Y' R^-1 d + sqrt(k - 1) A^(-1/2))

    Args:
        localization: A `Window`, a `GaspariCohn` or a `Taper`. Without one, this is the ETKF.
        inflation: A factor on the background covariance, a scheme, or a list of these.
        vertical: One coordinate's own localization, as `{"level": GaspariCohn(half_width=200)}`.
            Its weight multiplies the horizontal one. Without it, a column shares one transform.
        observed: Use only the observations of these variables.
        bounds: `(lower, upper)`, either of which may be None. A variable that is observed, or
            has members on a bound, is analysed as it is and then confined to them. Any other is
            analysed as a logarithm or a logit, and the settings of its schemes are in those units.
        radii: For the observations of some variables, a radius or half-width in place of the
            localization's, as `{"sst": 50}` for a dense network among sparse ones.
        coarse: Compute the transforms only this far apart, in the geometry's units, and
            interpolate them. About half the half-width is much quicker on a fine grid, and nearly
            as accurate. Runs, footprints and correlated errors do not use it.
        start_after: In a run, pass the variable through for this many cycles, as while the state
            spins up. A single analysis does not heed it.

    Examples:
        >>> import xletkf as xl
        >>> xl.LETKF(xl.Window(5), inflation=xl.SpreadFloor(0.1), bounds=(0, None))
        LETKF(Window(radius=5), inflation=SpreadFloor(spread=0.1), bounds=(0, None))
    """

    localization: Localization | None = None
    inflation: Inflation = 1.0
    _: KW_ONLY
    vertical: Mapping[str, Localization] | None = None
    observed: Sequence[str] | None = None
    bounds: tuple[float | None, float | None] | None = None
    start_after: int = 0
    radii: Mapping[str, float] | None = None
    coarse: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.localization, Localization | None):
            raise ValueError(
                f"localization must be a Window, a GaspariCohn, a Taper or None, not "
                f"{self.localization!r}. For a radius r, pass Window(r)."
            )
        if self.vertical is not None:
            entries = list(self.vertical.values()) if isinstance(self.vertical, Mapping) else []
            if len(entries) != 1 or not isinstance(entries[0], Localization):
                raise ValueError(
                    "vertical must map one coordinate to its localization, as in "
                    f"{{'level': Window(2)}}, but it is {self.vertical!r}."
                )
            object.__setattr__(self, "vertical", dict(self.vertical))
        if isinstance(self.observed, str):
            object.__setattr__(self, "observed", (self.observed,))
        for name in ("inflation", "observed", "bounds"):
            if isinstance(getattr(self, name), list | set):
                object.__setattr__(self, name, tuple(getattr(self, name)))
        check_count("start_after", self.start_after)
        self._check_radii()
        self._check_coarse()
        self._adjustment()

    def _with(self, **changes: Any) -> Self:
        """A copy with other settings. Unlike `replace`, it keeps what a subclass has added."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        LETKF.__post_init__(changed)
        return changed

    def _check_coarse(self) -> None:
        if self.coarse is None:
            return
        check_number("coarse", self.coarse, positive=True)
        length = getattr(self.localization, "_length", None)
        if self.vertical or not isinstance(length, int | float):
            raise ValueError("coarse needs a localization of one length, and no vertical one.")
        if self.coarse > length:
            raise ValueError(f"coarse={self.coarse} is wider than {self.localization} can bear.")

    def _check_radii(self) -> None:
        if self.radii is None:
            return
        if self.localization is None or not isinstance(self.radii, Mapping):
            raise ValueError(
                "radii maps observed variables to lengths of the filter's localization, as in "
                "LETKF(GaspariCohn(400), radii={'sst': 50})."
            )
        positive = not isinstance(self.localization, Window)
        for name, radius in self.radii.items():
            check_number(f"The radius for {name!r}", radius, minimum=0, positive=positive)
        object.__setattr__(self, "radii", dict(self.radii))

    def _adjustment(self) -> dict[str, float]:
        """The kernels' record of what is done before and after the transform."""
        adjustment = adjustment_of(self.inflation)
        if self.bounds is None:
            return adjustment
        if not isinstance(self.bounds, tuple) or len(self.bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), not {self.bounds!r}.")
        for side, bound in zip(("lower", "upper"), self.bounds, strict=True):
            if bound is not None and bound not in (-math.inf, math.inf):
                check_number(f"The {side} bound", bound)
            if bound is not None:
                adjustment[side] = float(bound)
        if adjustment["lower"] >= adjustment["upper"]:
            raise ValueError(
                f"The lower bound must be below the upper, but they are {self.bounds}."
            )
        return adjustment

    def __hash__(self) -> int:
        return hash((self.localization, self.inflation, self.observed, self.bounds))

    def __repr__(self) -> str:
        parts = [] if self.localization is None else [repr(self.localization)]
        for field in fields(self)[1:]:
            if getattr(self, field.name) != field.default:
                parts.append(f"{field.name}={getattr(self, field.name)!r}")
        return f"LETKF({', '.join(parts)})"


Method = LETKF | Mapping[str, LETKF]
