"""Plots as HoloViews objects: compose them with `*` and `+`, draw them with bokeh or matplotlib."""

from xletkf.plots.checks import innovations, misfit, rank_histogram, spread_error
from xletkf.plots.fields import field, space_time
from xletkf.plots.fits import histograms, residuals, series, simulated
from xletkf.plots.lines import curves
from xletkf.plots.printing import draw, save
from xletkf.plots.runs import errors, estimate
from xletkf.plots.surfaces import contours, skill

__all__ = [
    "contours",
    "curves",
    "draw",
    "errors",
    "estimate",
    "field",
    "histograms",
    "innovations",
    "misfit",
    "rank_histogram",
    "residuals",
    "save",
    "series",
    "simulated",
    "skill",
    "space_time",
    "spread_error",
]
