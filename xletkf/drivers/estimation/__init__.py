"""Cycling with settings that are learnt from the observations."""

from xletkf.drivers.estimation.estimating import estimate
from xletkf.drivers.estimation.recording import learnt_method
from xletkf.drivers.estimation.warnings import EstimationWarning

__all__ = ["EstimationWarning", "estimate", "learnt_method"]
