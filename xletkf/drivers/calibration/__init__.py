"""Constant parameters of a model that is rerun from its start."""

from xletkf.drivers.calibration.smoother import calibrate

__all__ = ["calibrate"]
