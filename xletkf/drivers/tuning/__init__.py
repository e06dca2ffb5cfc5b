"""Choosing a filter's settings from the observations alone."""

from xletkf.drivers.tuning.choosing import Tuning, tune

__all__ = ["Tuning", "tune"]
