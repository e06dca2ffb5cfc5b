"""One analysis of a labelled ensemble."""

from xletkf.analysis.analyzing import analyze
from xletkf.analysis.coverage import local_observations

__all__ = ["analyze", "local_observations"]
