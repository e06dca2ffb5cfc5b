"""Models that run in the compiled loop. Any other callable is a model too."""

from xletkf.models.base import CompiledModel
from xletkf.models.lorenz96 import Lorenz96, StochasticLorenz96, TwoScaleLorenz96
from xletkf.models.ode import ODE

__all__ = ["ODE", "CompiledModel", "Lorenz96", "StochasticLorenz96", "TwoScaleLorenz96"]
