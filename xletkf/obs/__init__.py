"""Observations: built from arrays and tables, or read from files."""

from xletkf.obs.read import observations, read_observations

__all__ = ["observations", "read_observations"]
