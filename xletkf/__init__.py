"""Estimate state and parameter fields with the local ensemble transform Kalman filter."""

import contextlib
import importlib
from typing import Any

from xletkf._version import __version__
from xletkf.errors import BlowUpError, DivergenceWarning, XletkfWarning

with contextlib.suppress(ImportError):
    import xletkf.accessor  # noqa: F401

_HOMES = {
    "observing": "observations read_observations",
    "sweeps": "sweep",
    "archive": "save load",
    "analysis": "analyze",
    "cycling": "assimilate",
    "filters": "LETKF",
    "localization": "Window GaspariCohn",
    "geometry": "Ring Cartesian Sphere",
    "models": "Lorenz96 TwoScaleLorenz96 StochasticLorenz96 ODE",
    "inflation": "RelaxToPriorSpread RelaxToPriorPerturbations AdditiveNoise SpreadFloor "
    "AdaptiveInflation",
    "priors": "uniform_ensemble independent_ensemble smooth_ensemble",
    "tuning": "tune",
}
__all__ = ["BlowUpError", "DivergenceWarning", "XletkfWarning", "__version__"]


def __getattr__(name: str) -> Any:
    if name in ("plots", "experiments", "diagnostics"):
        return importlib.import_module(f"xletkf.{name}")
    if name == "explore":
        return importlib.import_module("xletkf.explorer").explore
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"xletkf.{home}"), name)
    raise AttributeError(name)
