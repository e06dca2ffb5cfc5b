"""Observations: built from arrays and tables, or read from files."""

from xletkf.observing.build import observations
from xletkf.observing.read import read_observations

__all__ = ["observations", "read_observations"]
