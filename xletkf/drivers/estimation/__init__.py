"""Cycling with settings that are learnt from the observations."""

from xletkf.drivers.estimation.doubts import EstimationWarning
from xletkf.drivers.estimation.estimating import estimate
from xletkf.drivers.estimation.recording import learnt_method

__all__ = ["EstimationWarning", "estimate", "learnt_method"]
