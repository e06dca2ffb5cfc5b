"""The frame of every page. Text reaches the browser only through here, escaped."""

from __future__ import annotations

import functools
import html
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr
from bokeh import models

from xletkf.plots import hooks
from xletkf.plots.axes import label_text
from xletkf.plots.style import plain

SIDEBAR = 220
_PLOT_HEIGHT, _TALLEST_MAP, _MAP_MARGINS = 320, 400, 150
_MOST_COLUMNS = 400  # of a space-time diagram: one for each pixel
_WHOLE_ROW, _PART_OF_ROW = {"flex": "1 0 95%"}, {"flex": "1 1 480px", "min-width": "0"}
_LONGEST_TEXT = 600
_STYLE = """
h1 { font-size: 20px; margin: 4px 0 0; overflow-wrap: anywhere }
h2 { font-size: 16px; margin: 2px 0; overflow-wrap: anywhere }
p { margin: 2px 0; color: #444; font-size: 14px }
p.alert { color: #a33f00; font-weight: bold }
p.hint { font-size: 12px; color: #666; margin: -8px 0 0 }
summary { cursor: pointer; color: #444 }
th { text-align: left; vertical-align: top; padding-right: 14px; font-weight: 600 }
td { overflow-wrap: anywhere }
.rows { max-height: 270px; overflow: auto }
.rows table { border-collapse: collapse; width: 100%; font-size: 12px }
.rows th { position: sticky; top: 0; background: #eee; cursor: pointer }
.rows td { padding-right: 10px; white-space: nowrap; border-bottom: 1px solid #eee }
"""
# Bokeh's own table fails inside Panel's layouts, and Panel's needs the network in a notebook.
_SORT = """
const body = this.closest('table').tBodies[0], sign = this.sign = -(this.sign ?? 1);
const key = (row) => row.cells[this.cellIndex];
const number = (row) => parseFloat(key(row).dataset.number);
body.append(...[...body.rows].sort((a, b) => 'number' in key(a).dataset
    ? isNaN(number(a)) - isNaN(number(b)) || sign * (number(a) - number(b))
    : sign * key(a).textContent.localeCompare(key(b).textContent, 'en', {numeric: true})))
"""


def _escaped(text: object) -> str:
    text = str(text)
    return html.escape(text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…")


def markup(content: str = "") -> pn.pane.HTML:
    """A pane for what `paragraph` returns."""
    options: Any = {"stylesheets": [_STYLE], "sizing_mode": "stretch_width"}
    return pn.pane.HTML(content, disable_math=True, **options)


def heading(text: object) -> str:
    """A heading as HTML."""
    return f"<h2>{_escaped(text)}</h2>"


def hint(text: object) -> pn.pane.HTML:
    """A line beneath a control."""
    return markup(f"<p class='hint'>{_escaped(text)}</p>")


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


def position(label: object, labels: Iterable[Any], start: int = 0) -> pn.widgets.Select:
    """A drop-down list of a dimension's labels, whose value is the position along it."""
    options: dict[str, int] = {}
    for index, each in enumerate(labels):
        text = label_text(each)
        options[f"{text} ({index})" if text in options else text] = index
    name = plain(label).replace("_", " ")
    return pn.widgets.Select(label=name, options=options, value=start % len(options), width=SIDEBAR)


def table(columns: Mapping[str, Any], note: str) -> pn.Column:
    """A table that sorts by the heading that is clicked."""
    head = "".join(f'<th onclick="{_SORT}">{_escaped(name)}</th>' for name in columns)
    cells = zip(*([_cell(value) for value in values] for values in columns.values()), strict=True)
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
    rows = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    content = markup(f"{paragraph(note)}<div class='rows'>{rows}</div>")
    return pn.Column(content, sizing_mode="stretch_width", styles=_PART_OF_ROW)


def _cell(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return f"<td>{_escaped(label_text(value))}</td>"
    return f"<td data-number='{value}'>{'' if np.isnan(value) else f'{value:.5g}'}</td>"


def thinned(data: xr.DataArray | xr.Dataset) -> Any:
    """No more times than a picture has pixels."""
    return data.isel(time=slice(None, None, -(-data.sizes["time"] // _MOST_COLUMNS)))


def plot_panes(plot: Any) -> list[pn.pane.HoloViews]:
    """Each panel fills a cell of the page, and has axes of its own. A map stays to scale."""
    options: Any = {"backend": "bokeh", "linked_axes": False}
    if isinstance(plot, hv.Layout):
        if _options(plot, "matplotlib").get("aspect_weight"):  # a plot and its side panel
            return [pn.pane.HoloViews(plot, styles=_WHOLE_ROW, **options)]
        return [pane for panel in plot for pane in plot_panes(panel)]
    options |= {"sizing_mode": "stretch_width", "styles": _PART_OF_ROW}
    if isinstance(plot, hv.DynamicMap):
        return [pn.pane.HoloViews(plot, height=_PLOT_HEIGHT, **options)]
    ground = plot.traverse(specs=[hv.Element])[0]
    if not _options(ground, "matplotlib").get("data_aspect"):
        return [pn.pane.HoloViews(stretched(plot), height=_PLOT_HEIGHT, **options)]
    size = _options(ground, "bokeh")
    ratio = size["frame_width"] / size["frame_height"]
    widest = round(min(_TALLEST_MAP * ratio, 900)) + _MAP_MARGINS
    basis = min(widest, 330 if ratio < 0.8 else 480 if ratio < 2.4 else 800)  # 3, 2 or 1 a row
    options["styles"] = {"flex": f"1 1 {basis}px", "max-width": f"{widest}px", "min-width": "0"}
    shape = {"height": None, "frame_height": round((basis - _MAP_MARGINS) / ratio)}
    scaling = [hooks.bokeh_figure, functools.partial(_keep_scale, ratio)]
    return [pn.pane.HoloViews(stretched(plot, hooks=scaling, **shape), **options)]


def _options(plot: Any, backend: str) -> dict[str, Any]:
    return hv.Store.lookup_options(backend, plot, "plot").kwargs


def _keep_scale(ratio: float, plot: Any, _: Any) -> None:
    """Only the browser knows how wide the frame is."""
    plot.state.toolbar_inner = True  # It hides itself, and so needs no margin.
    if "change:inner_width" not in plot.state.js_property_callbacks:
        code = "cb_obj.frame_height = Math.round(cb_obj.inner_width / ratio)"
        plot.state.js_on_change("inner_width", models.CustomJS(args={"ratio": ratio}, code=code))


def stretched(plot: Any, **more: Any) -> Any:
    """The plot without a frame of fixed size."""
    free = {"frame_width": None, "frame_height": None, "responsive": True, "height": _PLOT_HEIGHT}

    def freed(each: Any) -> Any:
        return each.opts(backend="bokeh", clone=True, **free | more)

    layers = plot.map(freed, hv.Element)
    return freed(layers) if isinstance(plot, hv.Overlay) else layers


def grid(*panes: Any) -> pn.FlexBox:
    """As many plots in a row as fit the window. Text has a row to itself."""
    return pn.FlexBox(*map(_placed, panes), sizing_mode="stretch_width")


def _placed(pane: Any) -> Any:
    if isinstance(pane, pn.pane.HTML):
        pane.styles = _WHOLE_ROW
    return pane


def following(widgets: list[Any], draw: Callable[[], list[Any]]) -> pn.FlexBox:
    """A box that is filled anew when a widget changes, and shows that it is busy meanwhile."""

    def fill(_: Any) -> None:
        with box.param.update(loading=True):
            try:
                box.objects = [*map(_placed, draw())]
            except Exception as error:  # The old picture would stand under the new labels.
                box.objects = [_placed(markup(paragraph(f"This cannot be shown: {error}", True)))]

    box = grid(*draw())
    for widget in widgets:
        widget.param.watch(
            fill, "value_throttled" if "value_throttled" in widget.param else "value"
        )
    return box


def attempt(draw: Callable[..., Any], *arguments: Any, **options: Any) -> list[Any]:
    """A plot's panes, or the reason why these data cannot be drawn so."""
    try:
        return plot_panes(draw(*arguments, **options))
    except ValueError as error:
        return [markup(paragraph(error, alert=True))]


def frame(title: object, controls: list[Any], *body: Any) -> pn.Column:
    """A heading, with the controls to the left of the body."""
    return pn.Column(
        markup(f"<h1>{_escaped(title)}</h1>"),
        pn.Row(
            pn.Column(*controls, width=SIDEBAR + 30, styles={"position": "sticky", "top": "0"}),
            pn.Column(*body, sizing_mode="stretch_width"),
            sizing_mode="stretch_width",
        ),
        sizing_mode="stretch_width",
    )


_ON_LOSS = """
const notice = document.createElement("div")
notice.textContent = "The server has stopped, so this page no longer follows its controls. " +
    "Start xletkf explore again."
notice.setAttribute("role", "alert")
notice.style.cssText = "position: fixed; inset: 0; z-index: 99999; padding: 30vh 20vw; " +
    "background: #ffffffe0; color: #a33f00; font: bold 20px sans-serif; text-align: center"
notice.id = "xletkf-stopped"
if (!document.getElementById(notice.id)) document.body.append(notice)
"""


def say_when_cut_off(document: Any) -> None:
    """Cover the page with a notice once its server is gone."""
    document.js_on_event("connection_lost", models.CustomJS(code=_ON_LOSS))
