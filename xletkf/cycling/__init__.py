"""Forecast and analysis, again and again."""

from xletkf.cycling.assimilation import assimilate
from xletkf.cycling.runs import final_ensemble

__all__ = ["assimilate", "final_ensemble"]
