"""One analysis of a labelled ensemble."""

from xletkf.analysis.once import analyze

__all__ = ["analyze"]
