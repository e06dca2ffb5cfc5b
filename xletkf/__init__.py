"""Estimate state and parameter fields with the local ensemble transform Kalman filter."""

import importlib
from typing import TYPE_CHECKING, Any

import xletkf.diagnostics.accessor  # noqa: F401  (registers .letkf)
from xletkf import _moved, diagnostics, experiments
from xletkf._version import __version__
from xletkf.analysis import analyze, local_observations
from xletkf.analysis.filters import LETKF, Filter
from xletkf.analysis.inflation import (
    AdaptiveInflation,
    AdditiveNoise,
    Drift,
    RelaxToPriorPerturbations,
    RelaxToPriorSpread,
    Scheme,
    SpreadFloor,
)
from xletkf.analysis.localization import GaspariCohn, Taper, Window
from xletkf.analysis.nonlocal_obs import ByCorrelation, CorrelatedErrors
from xletkf.analysis.thinning import superob, thin
from xletkf.core.errors import BlowUpError, DivergenceWarning, XletkfWarning
from xletkf.core.geometry import Cartesian, Geometry, Ring, Sphere
from xletkf.diagnostics.verification import verify
from xletkf.drivers.calibration import Elsewhere, ResultsPending, calibrate, scenario
from xletkf.drivers.cycling import assimilate
from xletkf.drivers.cycling.files import MemberFiles
from xletkf.drivers.estimation import EstimationWarning, estimate, learnt_method
from xletkf.drivers.forecasting import forecast, observe, predict, simulate
from xletkf.io.archive import load, save
from xletkf.models import ODE, Lorenz96, StochasticLorenz96, TwoScaleLorenz96
from xletkf.models.members import Command, PerMember
from xletkf.models.priors import independent_ensemble, smooth_ensemble, uniform_ensemble
from xletkf.models.text import TextCommand
from xletkf.obs import observations, read_observations

if TYPE_CHECKING:
    from xletkf import plots
    from xletkf.drivers.tuning import tune
    from xletkf.experiments.sweeps import sweep
    from xletkf.explorer import explore

# These bring in dask, holoviews or panel, which take seconds, so they load at their first use.
_LAZY = {
    "sweep": "experiments.sweeps",
    "tune": "drivers.tuning",
    "plots": "plots",
    "explore": "explorer",
}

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
    "Elsewhere",
    "EstimationWarning",
    "Filter",
    "GaspariCohn",
    "Geometry",
    "Lorenz96",
    "MemberFiles",
    "PerMember",
    "RelaxToPriorPerturbations",
    "RelaxToPriorSpread",
    "ResultsPending",
    "Ring",
    "Scheme",
    "Sphere",
    "SpreadFloor",
    "StochasticLorenz96",
    "Taper",
    "TextCommand",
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
    "forecast",
    "independent_ensemble",
    "learnt_method",
    "load",
    "local_observations",
    "observations",
    "observe",
    "plots",
    "predict",
    "read_observations",
    "save",
    "scenario",
    "simulate",
    "smooth_ensemble",
    "superob",
    "sweep",
    "thin",
    "tune",
    "uniform_ensemble",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in _moved.MODULES:
        return importlib.import_module(f"xletkf.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'xletkf' has no attribute {name!r}")
    module = importlib.import_module(f"xletkf.{_LAZY[name]}")
    return module if name == _LAZY[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
