"""Plots as HoloViews objects: compose them with `*` and `+`, draw them with bokeh or matplotlib."""

from xletkf.plots.checks import innovations, misfit, rank_histogram, spread_error
from xletkf.plots.fields import field, space_time
from xletkf.plots.lines import curves
from xletkf.plots.runs import errors, estimate
from xletkf.plots.surfaces import contours, skill

__all__ = [
    "contours",
    "curves",
    "errors",
    "estimate",
    "field",
    "innovations",
    "misfit",
    "rank_histogram",
    "skill",
    "space_time",
    "spread_error",
]
