"""Observations: built from arrays and tables, or read from files."""

from xletkf.obs.build import observations
from xletkf.obs.read import read_observations

__all__ = ["observations", "read_observations"]
