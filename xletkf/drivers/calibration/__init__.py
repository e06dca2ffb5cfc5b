"""Constant parameters of a model that is rerun from its start."""

from xletkf.drivers.calibration.calibrating import calibrate, scenario
from xletkf.drivers.calibration.elsewhere import Elsewhere, ResultsPending

__all__ = ["Elsewhere", "ResultsPending", "calibrate", "scenario"]
