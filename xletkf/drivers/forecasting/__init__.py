"""The experiment around a filter: nature runs, synthetic observations and forecasts."""

from xletkf.drivers.forecasting.observing import observe, predict
from xletkf.drivers.forecasting.simulating import forecast, simulate

__all__ = ["forecast", "observe", "predict", "simulate"]
