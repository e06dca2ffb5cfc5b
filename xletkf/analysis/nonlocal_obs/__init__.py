"""Observations that are not at a point, and errors that are not independent."""

from xletkf.analysis.nonlocal_obs.correlation import ByCorrelation
from xletkf.analysis.nonlocal_obs.errors import CorrelatedErrors

__all__ = ["ByCorrelation", "CorrelatedErrors"]
