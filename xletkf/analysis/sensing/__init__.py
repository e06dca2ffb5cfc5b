"""Observations that are not at a point, and errors that are not independent."""

from xletkf.analysis.sensing.correlation import ByCorrelation
from xletkf.analysis.sensing.errors import CorrelatedErrors
from xletkf.analysis.sensing.preparing import prepare

__all__ = ["ByCorrelation", "CorrelatedErrors", "prepare"]
