"""Last touches that HoloViews has no option for. A hook runs again at every update."""

from __future__ import annotations

import math
from typing import Any

from bokeh.models import CustomJSTicker, CustomJSTickFormatter, LogScale
from matplotlib import ticker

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
    logarithmic = isinstance(figure.y_scale, LogScale)
    if logarithmic and not isinstance(figure.yaxis[0].ticker, CustomJSTicker):
        figure.yaxis.ticker = figure.ygrid.ticker = CustomJSTicker(major_code=_BOKEH_LOG_TICKS)
        figure.yaxis.formatter = CustomJSTickFormatter(code=_BOKEH_PLAIN_NUMBER)


def matplotlib_axes(plot: Any, _: Any) -> None:
    axes = plot.handles["axis"]
    for axis in axes.xaxis, axes.yaxis:
        if any(line.get_visible() for line in axis.get_gridlines()):
            axis.set_zorder(-1)  # the grid goes under the layers, which count from 0
        if isinstance(axis.get_major_locator(), ticker.AutoLocator):
            axis.get_major_locator().set_params(steps=[1, 2, 5, 10])  # no site or rank 2.5
    if axes.get_yscale() == "log":
        low, high = sorted(map(math.log10, axes.get_ylim()))
        span = high - low
        steps = (1,) if span > 3 else (1, 2, 5) if span > 0.8 else (1, 1.5, 2, 3, 4, 5, 6, 8)
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())


def matplotlib_box(aspect: float, plot: Any, _: Any) -> None:
    plot.handles["axis"].set_box_aspect(1 / aspect)
