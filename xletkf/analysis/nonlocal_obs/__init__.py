"""Observations that are not at a point, and errors that are not independent."""

from xletkf.analysis.nonlocal_obs.correlation import ByCorrelation
from xletkf.analysis.nonlocal_obs.errors import CorrelatedErrors
from xletkf.analysis.nonlocal_obs.preparing import prepare

__all__ = ["ByCorrelation", "CorrelatedErrors", "prepare"]
