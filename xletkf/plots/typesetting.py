"""Ticks, labels, legends and colour bars that fit the matplotlib axes that they are on."""

from __future__ import annotations

import itertools
import math
import textwrap
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.transforms import Bbox

_SOFT_BREAK = " \n"  # so that a label can be wrapped again, and keep the user's own breaks
_CHARACTER, _GAP, _LINE = 0.64, 1.2, 1.25  # a digit, the space between labels, a line; in ems
_BAR_GAP, _BAR_WIDTH = 5, 7  # points


class _Spaced(ticker.Locator):
    """Another locator's ticks, less those whose labels would touch at the size that is drawn."""

    def __init__(self, base: ticker.Locator) -> None:
        self.base = base

    def set_axis(self, axis: Any) -> None:
        super().set_axis(axis)
        self.base.set_axis(axis)

    def nonsingular(self, v0: float, v1: float) -> Any:
        return self.base.nonsingular(v0, v1)

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        ticks, slack = np.asarray(self.base(), float), 1e-9 * (high - low)
        ticks = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
        if ticks.size < 2:
            return ticks
        across = axis.axis_name == "x"
        ends, places = (axis.get_transform().transform(each) for each in ([low, high], ticks))
        places = (places - ends[0]) / np.ptp(ends) * axis.axes.bbox.size[0 if across else 1]
        font = axis.majorTicks[0].label1.get_fontsize() * axis.axes.figure.dpi / 72
        for step in range(1, ticks.size):
            first = int(np.abs(ticks).argmin()) % step  # keeps zero
            labels = axis.get_major_formatter().format_ticks(ticks[first::step])
            sizes = font * np.array([_size(label, across) for label in labels])
            centres = places[first::step]
            if (np.diff(centres) >= (sizes[1:] + sizes[:-1]) / 2).all():
                if not across or axis.get_inverted():
                    return ticks[first::step]
                # The layout may have been made for fewer ticks, and left no room for the last.
                edges = axis.axes.bbox.x0 + centres + (sizes - _GAP * font) / 2
                return ticks[first::step][edges <= axis.axes.figure.figure.bbox.x1]
        return ticks[:1]


def _size(label: str, across: bool) -> float:
    lines = label.split("\n")
    return _CHARACTER * max(map(len, lines)) + _GAP if across else _LINE * len(lines) + 0.2


class _Numbers(ticker.ScalarFormatter):
    """Each tick says its whole value: a factor in the corner would lie under the title."""

    def __init__(self) -> None:
        super().__init__(useOffset=False, useMathText=False)
        self.set_powerlimits((-4, 7))

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().get_offset():
            return super().__call__(x, pos)
        x = 0 if abs(x) < 1e-9 * np.ptp(self.axis.get_view_interval()) else x  # type: ignore
        return self.fix_minus(
            np.format_float_scientific(x, 7, trim="-", exp_digits=1) if x else "0"
        )

    def get_offset(self) -> str:
        return ""


class _Dates(ticker.Formatter):
    """What changes from tick to tick, and beneath it the rest of the date wherever that is new."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{dates.num2date(x):%Y-%m-%d %H:%M:%S}"

    def format_ticks(self, values: Any) -> list[str]:
        times = dates.num2date(list(values))
        if any(time.second for time in times):
            upper, lower = "%H:%M:%S", "%d %b %Y"
        elif any(time.hour or time.minute for time in times):
            upper, lower = "%H:%M", "%d %b %Y"
        elif any(time.day > 1 for time in times):
            upper, lower = "%d %b", "%Y"
        else:
            upper, lower = ("%b", "%Y") if any(time.month > 1 for time in times) else ("%Y", "")
        rests = ["", *(time.strftime(lower) for time in times)]
        return [
            time.strftime(upper) + (f"\n{rest}" if rest != before else "")
            for time, (before, rest) in zip(times, itertools.pairwise(rests), strict=True)
        ]


def space_ticks(axis: Any) -> None:
    """Round ticks with short labels, as many as there is room for."""
    locator, formatter = axis.get_major_locator(), axis.get_major_formatter()
    base = locator.base if isinstance(locator, _Spaced) else locator
    if isinstance(base, dates.DateLocator):
        base = dates.AutoDateLocator(minticks=3, maxticks=9)
        axis.set_major_formatter(_Dates())
    elif axis.get_scale() == "log":
        span = abs(math.log10(np.divide(*axis.get_view_interval())))
        steps = (1,) if span > 3 else (1, 2, 5) if span > 0.8 else (1, 1.5, 2, 3, 4, 5, 6, 8)
        base = ticker.LogLocator(subs=steps) if span > 0.4 else ticker.MaxNLocator(4)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())
    elif isinstance(base, ticker.AutoLocator):
        base = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])  # no site or rank 2.5
    if type(formatter) is ticker.ScalarFormatter and axis.get_scale() != "log":
        axis.set_major_formatter(_Numbers())
    if isinstance(base, ticker.MaxNLocator | ticker.LogLocator | dates.DateLocator) or (
        isinstance(base, ticker.FixedLocator) and (axis.axis_name == "y" or _is_numeric(axis))
    ):
        axis.set_major_locator(_Spaced(base))


def _is_numeric(axis: Any) -> bool:
    return isinstance(axis.get_major_formatter(), _Numbers)


def attach_bar(axes: Axes, bar: Axes) -> None:
    """Make a colour bar part of its axes, so that it follows them and the layout makes room."""

    def beside(*_: Any) -> Bbox:
        box, point = axes.bbox, axes.figure.dpi / 72
        pixels = Bbox.from_bounds(box.x1 + _BAR_GAP * point, box.y0, _BAR_WIDTH * point, box.height)
        return pixels.transformed(axes.figure.transSubfigure.inverted())

    if bar not in axes.child_axes:
        axes.figure.delaxes(bar)
        axes.add_child_axes(bar)
    bar.set_in_layout(True)
    bar.set_axes_locator(beside)
    space_ticks(bar.yaxis)


def wrap_labels(axes: Axes) -> None:
    """Break each label so that it is no longer than the side that it lies along."""
    axes.apply_aspect()
    width, height = axes.bbox.size
    for text in axes.title, axes.xaxis.label:
        _wrap(text, width, side=0)
    more = 25 * axes.figure.dpi / 72  # A map may be flat, and has no dates that reach under it.
    _wrap(axes.yaxis.label, height + more * (axes.get_aspect() != "auto"), side=1)
    for bar in axes.child_axes:
        _wrap(bar.yaxis.label, height + more, side=1)
    if not isinstance(axes.xaxis.get_major_locator(), _Spaced) and _crowded(axes):
        names = axes.get_xticklabels()  # of which none may be left out
        for name in names:
            _wrap(name, 0.9 * width / len(names), side=0)
        axes.set_xticks(axes.get_xticks(), [name.get_text() for name in names])
        if _crowded(axes):
            axes.tick_params(axis="x", labelrotation=90)


def _crowded(axes: Axes) -> bool:
    boxes = [label.get_window_extent().padded(1) for label in axes.get_xticklabels()]
    return any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


def _wrap(text: Text, room: float, side: int) -> None:
    lines = text.get_text().replace(_SOFT_BREAK, " ").split("\n")
    text.set_text("\n".join(lines))
    columns = max(map(len, lines))
    while columns > 12 and text.get_visible() and text.get_window_extent().size[side] > room:
        columns = int(0.9 * columns)
        options: Any = {"break_long_words": False, "break_on_hyphens": False}
        text.set_text(
            "\n".join(_SOFT_BREAK.join(textwrap.wrap(line, columns, **options)) for line in lines)
        )


def legend_above(axes: Axes, entries: list[tuple[Any, str]]) -> None:
    """A legend between the frame and the title, where it hides nothing and takes no width."""
    point, room = axes.figure.dpi / 72, axes.bbox.width
    handles, labels = [each[0] for each in entries], [each[1] for each in entries]
    tight: Any = {"borderaxespad": 0.2, "borderpad": 0, "handlelength": 1.4, "handletextpad": 0.5}
    tight |= {"columnspacing": 1.0, "labelspacing": 0.3, "frameon": False}
    for columns in range(len(entries), 0, -1):
        legend = axes.legend(
            handles, labels, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1), **tight
        )
        if legend.get_window_extent().width <= room:
            break
    else:
        for text in legend.get_texts():
            _wrap(text, room - 2 * text.get_fontsize() * point, side=0)  # type: ignore[operator]
    pad = legend.get_window_extent().height / point + 7
    axes.set_title(axes.get_title(), pad=pad, fontproperties=axes.title.get_fontproperties())
