"""Schemes that keep an ensemble's spread honest.

A plain factor acts on the background. Schemes act on the analysis, in the order of this file,
whatever the order in which they are listed. `Drift` acts before the next forecast.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xletkf.core.errors import check_number
from xletkf.kernels.layout import NO_ADJUSTMENT


class Scheme:
    """The base of the inflation schemes, and of your own.

    Define `__call__(self, background, analysis)`. After the built-in schemes, it gets one
    variable's members as DataArrays, and returns the analysis. Land and bounds are then restored.

    Examples:
        >>> class Widen(Scheme):
        ...     def __call__(self, background, analysis):
        ...         return analysis + 0.05 * (analysis - analysis.mean("member"))
    """

    def _adjustment(self) -> dict[str, float]:
        """The fields of the kernels' adjustment record that this scheme sets."""
        if not callable(self):
            raise ValueError(f"{type(self).__name__} needs __call__(self, background, analysis).")
        return {}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={each!r}" for name, each in vars(self).items())
        return f"{type(self).__name__}({settings})"


Inflation = float | Scheme | Sequence[float | Scheme]


@dataclass(frozen=True)
class RelaxToPriorPerturbations(Scheme):
    """Blend the anomalies: `(1 - weight) * analysis + weight * background`.

    Args:
        weight: From 0, which changes nothing, to 1, which keeps the background's anomalies.
    """

    weight: float

    def __post_init__(self) -> None:
        check_number("The relaxation weight", self.weight, minimum=0, maximum=1)

    def _adjustment(self) -> dict[str, float]:
        return {"relax_perturbations": self.weight}


@dataclass(frozen=True)
class RelaxToPriorSpread(Scheme):
    """Scale the anomalies to the spread `(1 - weight) * analysis + weight * background`.

    Args:
        weight: From 0, which changes nothing, to 1, which keeps the background's spread.
    """

    weight: float

    def __post_init__(self) -> None:
        check_number("The relaxation weight", self.weight, minimum=0, maximum=1)

    def _adjustment(self) -> dict[str, float]:
        return {"relax_spread": self.weight}


@dataclass(frozen=True)
class AdaptiveInflation(Scheme):
    """Learn a covariance factor at each point from its innovations, after Miyoshi (2011).

    The factor starts at 1, rises while innovations are larger than the ensemble expects, and
    falls back otherwise. It never adds more than ten times the variance that the analysis
    removed, so it is idle where nothing is observed. The factors of a variable `v` travel with
    the analysis as the coordinate `v_inflation`.

    Args:
        std: The prior standard deviation of the factor. Larger adapts faster; 0 changes nothing.
        maximum: The largest factor.
    """

    std: float = 0.04
    maximum: float = 2.0

    def __post_init__(self) -> None:
        check_number("The std of AdaptiveInflation", self.std, minimum=0)
        check_number("The maximum of AdaptiveInflation", self.maximum, minimum=1)

    def _adjustment(self) -> dict[str, float]:
        return {"adaptive_std": self.std, "adaptive_maximum": self.maximum}


@dataclass(frozen=True)
class AdditiveNoise(Scheme):
    """Add independent noise, centred over the members, where observations reach.

    Where the localization weights sum to less than 1, the variance is scaled by that sum.

    Args:
        std: The standard deviation added at each analysis, in the variable's units.
    """

    std: float

    def __post_init__(self) -> None:
        check_number("The std of AdditiveNoise", self.std, minimum=0)

    def _adjustment(self) -> dict[str, float]:
        return {"noise": self.std}


@dataclass(frozen=True)
class SpreadFloor(Scheme):
    """Scale the anomalies up wherever the spread is below a floor, so a parameter keeps learning.

    Args:
        spread: The least standard deviation, in the variable's units.
    """

    spread: float

    def __post_init__(self) -> None:
        check_number("The spread of SpreadFloor", self.spread, minimum=0)

    def _adjustment(self) -> dict[str, float]:
        return {"floor": self.spread}


@dataclass(frozen=True, eq=False)
class Drift(Scheme):
    """Let a parameter walk at random: before each cycle's forecast, add noise to the members.

    The noise is centred over the members, and has the correlation
    `exp(-d**2 / (2 * length_scale**2))` at a distance d. Levels have noise of their own. The
    model feels it before the next analysis, which can then tell the members apart.

    Args:
        std: The standard deviation of one cycle's step: a number, or a field.
        length_scale: In the units of the geometry. With 0, each point walks alone.
        ceiling: The spread beyond which nothing is added, as where nothing is observed.
    """

    std: float | xr.DataArray
    length_scale: float = 0.0
    ceiling: float | xr.DataArray | None = None

    def __post_init__(self) -> None:
        check_number("The length scale of Drift", self.length_scale, minimum=0)
        for name in ("std",) if self.ceiling is None else ("std", "ceiling"):
            value = getattr(self, name)
            is_field = isinstance(value, xr.DataArray)
            for each in (float(value.min()), float(value.max())) if is_field else (value,):
                check_number(f"The {name} of Drift", each, minimum=0)

    def _adjustment(self) -> dict[str, float]:
        return {"drifts": 1.0}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Drift):
            return NotImplemented
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(
            ours.equals(theirs) if isinstance(ours, xr.DataArray) else np.array_equal(ours, theirs)
            for ours, theirs in pairs
        )

    def __hash__(self) -> int:
        return hash((float(np.max(self.std)), self.length_scale))

    def __repr__(self) -> str:
        shown = {
            name: f"<up to {float(each.max()):g} over {each.dims}>"
            if isinstance(each, xr.DataArray)
            else repr(each)
            for name, each in vars(self).items()
        }
        return f"Drift({', '.join(f'{name}={text}' for name, text in shown.items())})"


def drift_of(inflation: Inflation) -> Drift | None:
    """The `Drift` among a filter's schemes."""
    parts = inflation if isinstance(inflation, list | tuple) else [inflation]
    return next((part for part in parts if isinstance(part, Drift)), None)


def adjustment_of(inflation: Inflation) -> dict[str, float]:
    """Check an inflation setting, and turn it into the kernels' adjustment record."""
    chosen: dict[str, float] = {}
    for part in inflation if isinstance(inflation, list | tuple) else [inflation]:
        if isinstance(part, Scheme):
            fields = part._adjustment()
        else:
            check_number("An inflation that is not a scheme", part, positive=True)
            fields = {"factor": float(part)}  # type: ignore[arg-type]
        if fields.keys() & chosen.keys():
            raise ValueError(f"The inflation lists two of the same kind as {part!r}. Keep one.")
        chosen |= fields
    return NO_ADJUSTMENT | chosen
