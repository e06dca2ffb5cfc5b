"""The experiment around a filter: nature runs, synthetic observations and forecasts."""

from xletkf.drivers.forecasting.observing import observe, predict

__all__ = ["observe", "predict"]
