"""One analysis of a labelled ensemble."""

from xletkf.analysis.coverage import local_observations
from xletkf.analysis.once import analyze

__all__ = ["analyze", "local_observations"]
