"""Last touches that HoloViews has no option for. A hook runs again at every update."""

from __future__ import annotations

import textwrap
import warnings
from typing import Any

from bokeh.models import BasicTickFormatter, CustomJSTicker, CustomJSTickFormatter, LogScale
from bokeh.models.annotations.legends import ColorBar
from matplotlib.layout_engine import ConstrainedLayoutEngine

from xletkf.plots import typesetting

# Under two decades, bokeh's own ticks are evenly spaced and leave the lower half unlabelled.
_BOKEH_LOG_TICKS = """
const [low, high] = [cb_data.start, cb_data.end].map(Math.log10).sort((a, b) => a - b)
const span = high - low
if (!isFinite(span)) return []
if (span > 0 && span < 0.4) {
    const wanted = (10 ** high - 10 ** low) / 5, unit = 10 ** Math.floor(Math.log10(wanted))
    const step = unit * [1, 2, 5, 10].find((each) => each * unit >= wanted)
    return [0, 1, 2, 3, 4, 5].map((n) => (Math.ceil(10 ** low / step) + n) * step)
}
const steps = span > 3 ? [1] : span > 0.8 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 6, 8]
const ticks = []
for (let power = Math.floor(low); power <= high; power += Math.ceil((span + 0.01) / 7))
    ticks.push(...steps.map((step) => step * 10 ** power))
return ticks
"""
_BOKEH_PLAIN_NUMBER = """
return Math.abs(Math.log10(tick)) > 4.5 ? tick.toExponential(0) : `${+tick.toPrecision(3)}`
"""


def bokeh_figure(plot: Any, _: Any) -> None:
    figure = plot.state
    figure.output_backend = "canvas"  # WebGL is slow where there is no GPU
    if figure.sizing_mode == "fixed" and figure.width is None:
        figure.sizing_mode = None  # only the frame has a size, and bokeh would warn
    for axis in figure.axis:
        if type(axis.formatter) is BasicTickFormatter:
            axis.formatter.power_limit_high = 7  # UTM's metres are shorter written out
    columns = (figure.frame_height or 250) // 7
    for axis in figure.yaxis:
        axis.axis_label = textwrap.fill(axis.axis_label or "", max(columns, 24))
    for bar in figure.select(ColorBar):
        bar.title = textwrap.fill(bar.title or "", max(columns, 24))
    logarithmic = isinstance(figure.y_scale, LogScale)
    if logarithmic and not isinstance(figure.yaxis[0].ticker, CustomJSTicker):
        figure.yaxis.ticker = figure.ygrid.ticker = CustomJSTicker(major_code=_BOKEH_LOG_TICKS)
        figure.yaxis.formatter = CustomJSTickFormatter(code=_BOKEH_PLAIN_NUMBER)


def matplotlib_axes(plot: Any, _: Any) -> None:
    axes = plot.handles["axis"]
    for axis in axes.xaxis, axes.yaxis:
        if any(line.get_visible() for line in axis.get_gridlines()):
            axis.set_zorder(-1)  # the grid goes under the layers, which count from 0
        typesetting.space_ticks(axis)
    if "cax" in plot.handles:
        typesetting.attach_bar(axes, plot.handles["cax"])
        plot.colorbar = False  # or a layout would move it again
    if plot.layout_num:
        grid = axes.get_gridspec()
        grid.figure, grid.wspace, grid.hspace = axes.figure, None, None
        axes.figure.set_layout_engine(_Roomy(compress=True))
    elif not (plot.overlaid or plot.subplot):  # a figure of its own
        typesetting.wrap_labels(axes)


class _Roomy(ConstrainedLayoutEngine):
    """Panels as far apart as their labels need, once HoloViews has made them all."""

    _adjust_compatible = True  # HoloViews adjusts the margins

    def execute(self, fig: Any) -> None:
        if all(axes.get_subplotspec() for axes in fig.axes):
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # no room yet
                super().execute(fig)
                for axes in fig.axes:
                    typesetting.wrap_labels(axes)
                super().execute(fig)


def matplotlib_box(aspect: float, plot: Any, _: Any) -> None:
    plot.handles["axis"].set_box_aspect(1 / aspect)
