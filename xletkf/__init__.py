"""Estimate state and parameter fields with the local ensemble transform Kalman filter."""

import importlib
from typing import TYPE_CHECKING, Any

import xletkf.accessor  # noqa: F401  (registers .letkf)
from xletkf import diagnostics, experiments
from xletkf._version import __version__
from xletkf.analysis import analyze, local_observations
from xletkf.analysis.sensing import ByCorrelation, CorrelatedErrors
from xletkf.analysis.thinning import superob, thin
from xletkf.archive import load, save
from xletkf.calibration import calibrate
from xletkf.cycling import assimilate
from xletkf.errors import BlowUpError, DivergenceWarning, XletkfWarning
from xletkf.estimation import EstimationWarning, estimate, learnt_method
from xletkf.filters import LETKF
from xletkf.geometry import Cartesian, Geometry, Ring, Sphere
from xletkf.inflation import (
    AdaptiveInflation,
    AdditiveNoise,
    Drift,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
    Scheme,
    SpreadFloor,
)
from xletkf.localization import GaspariCohn, Taper, Window
from xletkf.members import Command, PerMember
from xletkf.models import ODE, Lorenz96, StochasticLorenz96, TwoScaleLorenz96
from xletkf.observing import observations, read_observations
from xletkf.priors import independent_ensemble, smooth_ensemble, uniform_ensemble

if TYPE_CHECKING:
    from xletkf import plots
    from xletkf.explorer import explore
    from xletkf.sweeps import sweep
    from xletkf.tuning import tune

# These bring in dask, holoviews or panel, which take seconds, so they load at their first use.
_LAZY = {"sweep": "sweeps", "tune": "tuning", "plots": "plots", "explore": "explorer"}

__all__ = [
    "LETKF",
    "ODE",
    "AdaptiveInflation",
    "AdditiveNoise",
    "BlowUpError",
    "ByCorrelation",
    "Cartesian",
    "Command",
    "CorrelatedErrors",
    "DivergenceWarning",
    "Drift",
    "EstimationWarning",
    "GaspariCohn",
    "Geometry",
    "Lorenz96",
    "PerMember",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
    "Ring",
    "Scheme",
    "Sphere",
    "SpreadFloor",
    "StochasticLorenz96",
    "Taper",
    "TwoScaleLorenz96",
    "Window",
    "XletkfWarning",
    "__version__",
    "analyze",
    "assimilate",
    "calibrate",
    "diagnostics",
    "estimate",
    "experiments",
    "explore",
    "independent_ensemble",
    "learnt_method",
    "load",
    "local_observations",
    "observations",
    "plots",
    "read_observations",
    "save",
    "smooth_ensemble",
    "superob",
    "sweep",
    "thin",
    "tune",
    "uniform_ensemble",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'xletkf' has no attribute {name!r}")
    module = importlib.import_module(f"xletkf.{_LAZY[name]}")
    return module if name == _LAZY[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
