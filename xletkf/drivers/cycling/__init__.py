"""Forecast and analysis, again and again."""

from xletkf.drivers.cycling.assimilation import assimilate
from xletkf.drivers.cycling.runs import final_ensemble, run_so_far

__all__ = ["assimilate", "final_ensemble", "run_so_far"]
