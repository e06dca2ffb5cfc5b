"""The filter's settings, and the base of users' own filters."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from xletkf.analysis.inflation import Inflation, adjustment_of
from xletkf.analysis.localization import Localization, Window
from xletkf.core.errors import check_count, check_number, suggest

Bound = float | xr.DataArray | None
TRANSFORMS = ("log", "logit", "clip")
_NO_BOUND = 1e100  # People write the largest float for none, and no value's square can be so large.


@dataclass(frozen=True, eq=False, repr=False)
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
        bounds: `(lower, upper)`. Each is a number, None, or a DataArray with one for each point.
        radii: For the observations of some variables, a radius or half-width in place of the
            localization's, as `{"sst": 50}` for a dense network among sparse ones.
        coarse: Compute the transforms only this far apart, in the geometry's units, and
            interpolate them. About half the half-width is much quicker on a fine grid, and nearly
            as accurate. With `vertical` it is a pair, whose second spacing is in that coordinate's
            units. Footprints and correlated errors do not use it.
        start_after: In a run, pass the variable through for this many cycles, as while the state
            spins up. A single analysis warns that it does not heed it.
        transform: How the bounds are kept. With "log" (one bound) or "logit" (two), the variable
            is analysed as that, and the settings of its schemes are in those units. With "clip"
            it is analysed as it is, and then confined. By default each analysis clips a variable
            that is observed or has a member on a bound, and takes the logarithm or logit of others.
        static: States on the ensemble's grid, such as a climatology, along `member` or along a
            dimension of their own. They must include the variables that are observed.
        static_weight: The share of the covariance that is theirs, from 0 to 1. With 1, a single
            member will do, which is ensemble optimal interpolation.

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
    bounds: tuple[Bound, Bound] | None = None
    start_after: int = 0
    radii: Mapping[str, float] | None = None
    coarse: float | tuple[float, float] | None = None
    transform: str | None = None
    static: xr.DataArray | xr.Dataset | None = None
    static_weight: float | None = None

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
        for name in ("inflation", "observed", "bounds", "coarse"):
            if isinstance(getattr(self, name), list | set):
                object.__setattr__(self, name, tuple(getattr(self, name)))
        check_count("start_after", self.start_after)
        self._check_radii()
        self._check_coarse()
        self._check_static()
        self._check_bounds()
        adjustment_of(self.inflation)

    def _with(self, **changes: Any) -> Self:
        """A copy with other settings. Unlike `replace`, it keeps what a subclass has added."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        (Filter if isinstance(self, Filter) else LETKF).__post_init__(changed)
        return changed

    def _check_coarse(self) -> None:
        if self.coarse is None:
            return
        spacings = self.coarse if isinstance(self.coarse, tuple) else (self.coarse,)
        tapers = [self.localization, *(self.vertical or {}).values()]
        if len(spacings) != len(tapers):
            raise ValueError(
                "coarse must be one spacing or, with vertical=, a horizontal and a vertical one."
            )
        for spacing, taper in zip(spacings, tapers, strict=True):
            check_number("coarse", spacing, positive=True)
            if not isinstance(length := getattr(taper, "_length", None), int | float):
                raise ValueError("coarse needs a localization of one length.")
            if spacing > length:
                raise ValueError(f"coarse={self.coarse} is wider than {taper} can bear.")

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

    def _check_static(self) -> None:
        if self.static is None:
            if self.static_weight:
                raise ValueError("static_weight needs the states that it weighs. Pass static=.")
            return
        if not isinstance(self.static, xr.DataArray | xr.Dataset):
            raise ValueError(
                f"static must be a DataArray or a Dataset of states, not a "
                f"{type(self.static).__name__}. Open files with xarray first."
            )
        if self.static_weight is None:
            raise ValueError("static needs a static_weight, its share of the covariance (0 to 1).")
        check_number("static_weight", self.static_weight, minimum=0, maximum=1)
        if self.static_weight and self.coarse is not None:
            raise ValueError("coarse cannot be combined with a static covariance. Leave one out.")

    def _check_bounds(self) -> None:
        if self.bounds is not None and (
            not isinstance(self.bounds, tuple) or len(self.bounds) != 2
        ):
            raise ValueError(f"bounds must be a pair (lower, upper), not {self.bounds!r}.")
        lower, upper = sides = self._sides()
        if not any(isinstance(each, xr.DataArray) for each in sides) and lower >= upper:
            raise ValueError(
                f"The lower bound must be below the upper, but they are {self.bounds}."
            )
        if self.transform is None:
            return
        if self.transform not in TRANSFORMS:
            raise ValueError(
                f"transform cannot be {self.transform!r}. {suggest(self.transform, TRANSFORMS)}"
            )
        count = sum(bool(np.isfinite(each).any()) for each in sides)
        if not count or (self.transform != "clip" and self.transform != TRANSFORMS[count - 1]):
            raise ValueError(
                f"transform={self.transform!r} does not suit bounds={_shown(self.bounds)}: 'log' "
                "needs one bound, as in (0, None), 'logit' two, and 'clip' either."
            )

    def _sides(self) -> tuple[Any, Any]:
        """The bounds, as floats or DataArrays of them, which are infinite where there is none."""
        lower, upper = self.bounds or (None, None)
        return _side("lower", lower, -math.inf), _side("upper", upper, math.inf)

    def _adjustment(self) -> dict[str, Any]:
        """What is done before and after the transform. A plan lays out the points' own bounds."""
        lower, upper = self._sides()
        return adjustment_of(self.inflation) | {"lower": lower, "upper": upper}

    def _settings(self) -> dict[str, Any]:
        """Those that are not at their default, and whatever a subclass keeps."""
        given = {each.name: getattr(self, each.name) for each in fields(LETKF)} | vars(self)
        defaults = {each.name: each.default for each in fields(LETKF)}
        return {n: v for n, v in given.items() if n not in defaults or not _same(v, defaults[n])}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LETKF) or type(other) is not type(self):
            return NotImplemented
        ours, theirs = self._settings(), other._settings()
        return ours.keys() == theirs.keys() and all(_same(ours[n], theirs[n]) for n in ours)

    def __hash__(self) -> int:
        return hash((self.localization, self.inflation, self.observed))

    def __repr__(self) -> str:
        parts = [
            repr(value) if name == "localization" else f"{name}={_shown(value)}"
            for name, value in self._settings().items()
            if not name.startswith("_")
        ]
        return f"{type(self).__name__}({', '.join(parts)})"


class Draws(np.random.Generator):
    """A NumPy generator that starts anew, and alike, at each place of one analysis."""

    _table: np.ndarray  # [obs, member]
    _local: np.ndarray

    def perturbations(self) -> np.ndarray:
        """Standard normal numbers `(member, obs)`, the same for an observation anywhere."""
        return self._table[self._local].T


class Filter(LETKF):
    """The base of your own filter. It takes the settings of `LETKF`, and goes wherever that goes.

    Define `update`. Localization, inflation, bounds and land are done around it.

    Examples:
        >>> class EnKF(Filter):
        ...     def update(self, members, predicted, observed, random):
        ...         x, y = members - members.mean(0), predicted - predicted.mean(0)
        ...         gain = np.linalg.solve(y.T @ y + (len(y) - 1) * np.eye(len(observed)), y.T @ x)
        ...         return members + (observed + random.perturbations() - predicted) @ gain
        >>> EnKF(Window(4), inflation=1.1)
        EnKF(Window(radius=4), inflation=1.1)
    """

    def update(
        self, members: np.ndarray, predicted: np.ndarray, observed: np.ndarray, random: Draws
    ) -> np.ndarray:
        """The analysis at one place, for which there is at least one observation.

        The rows of a place may come in several calls, and from several threads or workers. So
        treat each row by itself, and keep nothing between calls.

        Args:
            members: `(member, row)`, inflated. The rows are the levels and variables there, or
                all points if nothing is localized.
            predicted: `(member, obs)`, divided by the errors' standard deviations and multiplied
                by the root of the taper, so that R = I.
            observed: `(obs)`, scaled likewise.
            random: A NumPy generator that gives the same numbers at each place of one analysis.
                Its `perturbations()` are standard normal, `(member, obs)`, and the same for an
                observation at every place that it reaches.
        """
        raise NotImplementedError

    def __post_init__(self) -> None:
        name = type(self).__name__
        if type(self).update is Filter.update:
            raise ValueError(f"{name} needs update(self, members, predicted, observed, random).")
        for setting in ("coarse", "static"):
            if getattr(self, setting) is not None:
                raise ValueError(
                    f"{name} cannot take {setting}=, which needs the LETKF's own weights."
                )
        super().__post_init__()


def _side(side: str, bound: Any, none: float) -> Any:
    if bound is None:
        return none
    if isinstance(bound, xr.DataArray) and bound.dtype.kind in "iuf":
        bound = bound.compute().astype(float)
        if bound.ndim:
            return bound.where(np.sign(none) * bound < _NO_BOUND, none)
        bound = float(bound)
    if isinstance(bound, bool) or not isinstance(bound, numbers.Real) or math.isnan(bound):
        raise ValueError(
            f"The {side} bound must be a finite number, None, or a DataArray along the variable's "
            f"dimensions, not {bound!r}."
        )
    return float(bound) if np.sign(none) * float(bound) < _NO_BOUND else none


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if any(isinstance(each, xr.DataArray | xr.Dataset) for each in (first, second)):
        return type(first) is type(second) and first.equals(second)
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return bool(first == second)


def _shown(value: Any) -> str:
    if isinstance(value, tuple) and any(isinstance(each, xr.DataArray) for each in value):
        return f"({', '.join(map(_shown, value))})"
    if isinstance(value, xr.DataArray | xr.Dataset):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    return repr(value)


Method = LETKF | Mapping[str, LETKF]


def filters_of(method: Any) -> list[LETKF]:
    """The filters of a method, which need not have been checked."""
    given = method.values() if isinstance(method, Mapping) else [method]
    return [each for each in given if isinstance(each, LETKF)]


def refuse_static(method: Any, what: str) -> None:
    """Refuse a hybrid where the static members, which the model never runs, have no meaning."""
    if any(each.static_weight for each in filters_of(method)):
        raise ValueError(
            f"static= cannot be combined with {what}, because the model does not run the static "
            "members. Leave one of them out."
        )
