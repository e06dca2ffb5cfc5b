"""Cycling with settings that are learnt from the observations."""

from xletkf.estimation.doubts import EstimationWarning
from xletkf.estimation.estimating import estimate
from xletkf.estimation.recording import learnt_method

__all__ = ["EstimationWarning", "estimate", "learnt_method"]
