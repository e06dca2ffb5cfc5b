"""Schemes that keep an ensemble's spread honest.

A plain factor acts on the background. Schemes act on the analysis, in the order of this file,
whatever the order in which they are listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from xletkf.errors import check_number
from xletkf.kernels.layout import NEUTRAL_TREATMENT


class Scheme:
    """The base of the inflation schemes."""

    def _treatment(self) -> dict[str, float]:
        """The fields of the kernels' treatment record that this scheme sets."""
        raise NotImplementedError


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

    def _treatment(self) -> dict[str, float]:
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

    def _treatment(self) -> dict[str, float]:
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

    def _treatment(self) -> dict[str, float]:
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

    def _treatment(self) -> dict[str, float]:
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

    def _treatment(self) -> dict[str, float]:
        return {"floor": self.spread}


def treatment_of(inflation: Inflation) -> dict[str, float]:
    """Check an inflation setting, and turn it into the kernels' treatment record."""
    chosen: dict[str, float] = {}
    for part in inflation if isinstance(inflation, list | tuple) else [inflation]:
        if isinstance(part, Scheme):
            fields = part._treatment()
        else:
            check_number("An inflation that is not a scheme", part, positive=True)
            fields = {"factor": float(part)}  # type: ignore[arg-type]
        if fields.keys() & chosen.keys():
            raise ValueError(f"The inflation lists two of the same kind as {part!r}. Keep one.")
        chosen |= fields
    return NEUTRAL_TREATMENT | chosen
