"""The frame of every page. Text reaches the browser only through here, escaped."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn

from xletkf.plots.style import plain

SIDEBAR = 220
_PLOT_HEIGHT = 370
_WHOLE_ROW, _PART_OF_ROW = {"flex": "1 0 95%"}, {"flex": "1 1 480px", "min-width": "0"}
_LONGEST_TEXT = 600
_STYLE = """
h1 { font-size: 20px; margin: 4px 0 0; overflow-wrap: anywhere }
p { margin: 2px 0; color: #444; font-size: 14px }
p.alert { color: #a33f00; font-weight: bold }
summary { cursor: pointer; color: #444 }
th { text-align: left; vertical-align: top; padding-right: 14px; font-weight: 600 }
td { overflow-wrap: anywhere }
"""


def _escaped(text: object) -> str:
    text = str(text)
    return html.escape(text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…")


def markup(content: str = "") -> pn.pane.HTML:
    """A pane for what `paragraph` returns."""
    return pn.pane.HTML(
        content, disable_math=True, stylesheets=[_STYLE], sizing_mode="stretch_width"
    )


def paragraph(text: object, alert: bool = False) -> str:
    """Text as HTML."""
    return f"<p class='{'alert' if alert else ''}'>{_escaped(text)}</p>"


def attributes(attrs: Mapping[Any, Any]) -> pn.pane.HTML:
    """A folded table of a file's attributes."""
    rows = "".join(
        f"<tr><th>{_escaped(name)}</th><td>{_escaped(value)}</td></tr>"
        for name, value in attrs.items()
    )
    return markup(f"<details><summary>Attributes</summary><table>{rows}</table></details>")


def choice(label: object, options: Iterable[Any], start: int = 0) -> pn.widgets.Select:
    """A drop-down list."""
    values = list(options)
    return pn.widgets.Select(
        label=plain(label).replace("_", " "), options=values, value=values[start], width=SIDEBAR
    )


def label_text(label: Any) -> str:
    """A number or a date without the digits that say nothing."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto")).replace("T", " ")
    return f"{label:g}" if isinstance(label, float | np.floating) else str(label)


def position(label: object, labels: Iterable[Any], start: int = 0) -> pn.widgets.Select:
    """A drop-down list of a dimension's labels, whose value is the position along it."""
    options: dict[str, int] = {}
    for index, each in enumerate(labels):
        text = label_text(each)
        options[f"{text} ({index})" if text in options else text] = index
    name = plain(label).replace("_", " ")
    return pn.widgets.Select(label=name, options=options, value=start % len(options), width=SIDEBAR)


def plot_pane(plot: Any) -> pn.pane.HoloViews:
    """A plot whose axes are its own. A row of maps keeps its size, and any other fills its cell."""
    if isinstance(plot, hv.Layout):
        return pn.pane.HoloViews(plot, backend="bokeh", linked_axes=False, styles=_WHOLE_ROW)
    return pn.pane.HoloViews(
        plot if isinstance(plot, hv.DynamicMap) else stretched(plot),
        backend="bokeh",
        linked_axes=False,
        sizing_mode="stretch_width",
        height=_PLOT_HEIGHT,
        styles=_PART_OF_ROW,
    )


def stretched(plot: Any) -> Any:
    """The plot without a frame of fixed size."""
    free = {"frame_width": None, "frame_height": None, "responsive": True, "height": _PLOT_HEIGHT}

    def freed(each: Any) -> Any:
        return each.opts(backend="bokeh", clone=True, **free)

    layers = plot.map(freed, hv.Element)
    return freed(layers) if isinstance(plot, hv.Overlay) else layers


def grid(*panes: Any) -> pn.FlexBox:
    """As many plots in a row as fit the window."""
    return pn.FlexBox(*panes, sizing_mode="stretch_width")


def attempt(draw: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """A plot, or the reason why these data cannot be drawn so."""
    try:
        return plot_pane(draw(*arguments, **options))
    except ValueError as error:
        return markup(paragraph(error, alert=True))


def frame(title: object, controls: list[Any], *body: Any) -> pn.Column:
    """A heading, with the controls to the left of the body."""
    return pn.Column(
        markup(f"<h1>{_escaped(title)}</h1>"),
        pn.Row(
            pn.Column(*controls, width=SIDEBAR + 30),
            pn.Column(*body, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        ),
        sizing_mode="stretch_width",
    )
