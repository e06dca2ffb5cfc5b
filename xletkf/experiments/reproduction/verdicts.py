"""What a claim is made of, and how its parts give a verdict."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr

VERDICTS = ("not reproduced", "partly reproduced", "reproduced")


@dataclasses.dataclass(frozen=True)
class Check:
    """One testable part of a claim.

    Attributes:
        criterion: What must be true.
        holds: Whether it is, for the realizations as they are and then for each resample.
        evidence: The measured numbers.
    """

    criterion: str
    holds: xr.DataArray
    evidence: str

    @property
    def passed(self) -> bool:
        return bool(self.holds[0])

    @property
    def support(self) -> float:
        """The share of resamples in which it holds."""
        return float(self.holds[1:].mean())


@dataclasses.dataclass(frozen=True)
class Claim:
    """Reproduced if all its checks hold, and partly if some do."""

    statement: str
    checks: Sequence[Check]

    @property
    def verdict(self) -> str:
        return VERDICTS[self._grades()[0]]

    @property
    def confidence(self) -> float:
        """The share of resamples that give the same verdict."""
        grades = self._grades()
        return float(np.mean(grades[1:] == grades[0]))

    def _grades(self) -> np.ndarray:
        holds = np.array([check.holds.values for check in self.checks])
        return holds.any(axis=0).astype(int) + holds.all(axis=0)
