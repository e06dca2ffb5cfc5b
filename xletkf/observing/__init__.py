"""Observations: built from arrays and tables, or read from files."""

from xletkf.observing.build import observations

__all__ = ["observations"]
