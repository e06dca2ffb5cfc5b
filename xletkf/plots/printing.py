"""Plots on paper: in a figure of a journal's width, or in the user's own matplotlib axes."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import holoviews as hv
import matplotlib as mpl
import numpy as np
from holoviews.plotting.mpl import MPLRenderer
from holoviews.plotting.mpl.element import ColorbarPlot
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotParams
from matplotlib.layout_engine import ConstrainedLayoutEngine

from xletkf.core.errors import check_number
from xletkf.io.atomic import replacing, writable_path
from xletkf.plots import style, typesetting

_ONE_COLUMN, _TWO_COLUMNS, _NARROWEST_PANEL, _INCH = 85, 175, 50, 25.4  # mm
_TYPE: Any = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.labelsize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
}


def draw(plot: Any, ax: Axes | Iterable[Axes] | None = None, *, width: float | None = None) -> Any:
    """Draw a plot with matplotlib, and return the figure.

    Args:
        plot: From `xl.plots`, also if it was composed with `*` and `+`.
        ax: Your own axes, one for each panel. They keep your fonts and sizes, and what they
            already hold. A figure with the default margins gets a constrained layout.
        width: Of a new figure, in mm. By default 85 for one column of panels, and else 175. Its
            type has 7 to 9 points, and panels that would be under 50 mm go to the next row.

    Examples:
        >>> import xletkf as xl
        >>> figure = draw(xl.plots.errors(xl.experiments.spatial(cycles=10).run()), width=127)
        >>> float(figure.get_figwidth())
        5.0
    """
    if not isinstance(plot, hv.Element | hv.Overlay | hv.NdOverlay | hv.Layout):
        raise ValueError(f"This draws a plot from xl.plots, not a {type(plot).__name__}.")
    panels = list(plot) if isinstance(plot, hv.Layout) else [plot]
    if ax is None:
        with mpl.rc_context(_TYPE):
            return _new_figure(plot, panels, width)
    if width is not None:
        raise ValueError("Your axes have their size already; pass either ax or width.")
    places: list[Any] = np.ravel(np.array(ax, object)).tolist()
    if len(places) != len(panels) or not all(isinstance(each, Axes) for each in places):
        raise ValueError(f"This plot has {len(panels)} panels, so ax must be as many Axes.")
    figure = places[0].figure.figure  # also of a subfigure
    if figure.get_layout_engine() is None and vars(figure.subplotpars) == vars(SubplotParams()):
        figure.set_layout_engine(ConstrainedLayoutEngine())
    legends = [
        _paint(panel, axes, shaped=False) for panel, axes in zip(panels, places, strict=True)
    ]
    _settle(figure, places, legends)
    return figure


def save(plot: Any, path: str | os.PathLike[str], *, width: float | None = None) -> None:
    """Write a plot that is ready to print: PNG at 300 dpi, or PDF with its fonts, or SVG.

    Args:
        plot: From `xl.plots`, also if it was composed with `*` and `+`.
        path: The file to write or replace. Its suffix sets the format.
        width: In mm, as for `draw`.
    """
    kind, known = Path(path).suffix[1:].lower(), FigureCanvasAgg.get_supported_filetypes()
    if kind not in known:
        raise ValueError(f"{path} must end in a format's name, such as .png, .pdf or .svg.")
    target, figure = writable_path(path), draw(plot, width=width)
    exact: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "savefig.bbox": "standard"}
    with replacing(target) as partial, mpl.rc_context(exact):
        figure.savefig(partial, format=kind, dpi=300)


def _new_figure(plot: Any, panels: list[Any], width: float | None) -> Figure:
    columns = plot.shape[1] if isinstance(plot, hv.Layout) else 1
    width = (_ONE_COLUMN if columns == 1 else _TWO_COLUMNS) if width is None else width
    check_number("width, in mm,", width, minimum=_NARROWEST_PANEL, maximum=2000)
    ratios = None
    if _option(plot, "aspect_weight") and len(panels) == columns:  # a plot and its side panel
        ratios = [_shape(panel) for panel in panels]
    elif columns > width // _NARROWEST_PANEL:
        rows = -(-len(panels) // int(width // _NARROWEST_PANEL))
        columns = -(-len(panels) // rows)
    rows = -(-len(panels) // columns)
    figure = Figure((width / _INCH, rows * (1.1 * width / columns + 30) / _INCH), dpi=150)
    FigureCanvasAgg(figure)
    grid = figure.add_gridspec(rows, columns, width_ratios=ratios)
    places = [figure.add_subplot(grid[index]) for index in range(len(panels))]
    legends = [_paint(panel, axes, shaped=True) for panel, axes in zip(panels, places, strict=True)]
    for index in range(len(places) - 1):
        if (index + 1) % columns:
            _share(*places[index : index + 2])
    if isinstance(plot, hv.Layout) and (title := _option(plot, "title")):
        figure.suptitle(title, wrap=True)
    figure.set_layout_engine(ConstrainedLayoutEngine(compress=True))
    _settle(figure, places, legends)
    for _ in range(2):  # The panels' shapes are fixed, so the height follows from the width.
        figure.set_figheight(figure.get_tightbbox().height + 0.1)
        _settle(figure, places, legends, times=1)
    return figure


def _option(plot: Any, name: str) -> Any:
    layers = plot.traverse() if isinstance(plot, hv.Overlay) else [plot]
    found = (hv.Store.lookup_options("matplotlib", each, "plot").kwargs for each in layers)
    return next((options[name] for options in found if name in options), None)


def _shape(panel: Any) -> float:
    aspect = _option(panel, "aspect")
    return aspect if isinstance(aspect, int | float) else style.WIDTH / style.HEIGHT


def _paint(panel: Any, axes: Any, shaped: bool) -> list[tuple[Any, str]]:
    """Let HoloViews draw into the axes. Returns all that their legend must show."""
    earlier = (axes.get_xlim(), axes.get_ylim()) if axes.has_data() else ()
    entries, title = _legend_entries(axes), axes.get_title()
    options: dict[str, Any] = {"fig": axes.figure, "axis": axes, "subplot": True}
    if isinstance(panel, hv.Overlay):  # A second run in these axes gets the next colours.
        options["group_counter"] = vars(axes).setdefault("_colours_used", Counter())
    with pyplot.ioff():  # HoloViews would leave it off
        kind = hv.Store.registry["matplotlib"][type(panel)]
        painted = kind(panel, renderer=MPLRenderer.instance(), **options)
        painted.initialize_plot()
    ColorbarPlot._colorbars.pop(id(axes), None)  # or it would keep the figure for ever
    if not painted.data_aspect:
        axes.set_aspect("auto")
        axes.set_box_aspect(1 / _shape(panel) if shaped else None)
    for axis, limits in zip((axes.xaxis, axes.yaxis), earlier, strict=False):
        both = (*limits, *axis.get_view_interval())
        wide = sorted((min(both), max(both)), reverse=bool(axis.get_inverted()))
        axes.set(**{f"{axis.axis_name}lim": wide})
    for each in axes, *axes.child_axes:
        typesetting.space_ticks(each.yaxis)
        if shaped:  # Later ticks would be made with the user's sizes.
            each.tick_params(labelsize=_TYPE["xtick.labelsize"], length=2.5, width=0.6)
    typesetting.space_ticks(axes.xaxis)
    axes.title.set_text(axes.get_title() or title)
    fresh = _legend_entries(axes)
    return fresh if fresh == entries else entries + fresh


def _legend_entries(axes: Any) -> list[tuple[Any, str]]:
    legend = axes.get_legend()
    if legend is None or not legend.get_visible():
        return []
    return list(zip(legend.legend_handles, (t.get_text() for t in legend.texts), strict=True))


def _share(left: Any, right: Any) -> None:
    """Of two maps side by side, drop the axis and the colour bar that would say the same."""
    if "auto" in (left.get_aspect(), right.get_aspect()) or left.get_ylim() != right.get_ylim():
        return
    if left.get_ylabel() == right.get_ylabel():
        right.yaxis.label.set_visible(False)
        right.tick_params(labelleft=False)
    bars = [
        (bar.get_ylabel(), bar.get_ylim(), bar._colorbar.cmap.name, bar._colorbar.extend)
        for bar in (*left.child_axes, *right.child_axes)
    ]
    if len(left.child_axes) == len(right.child_axes) == 1 and bars[0] == bars[1]:
        left.child_axes[0].remove()


def _settle(figure: Any, places: list[Any], legends: list[Any], times: int = 2) -> None:
    """Labels are cut to the axes, and the axes make room for the labels."""
    engine = figure.get_layout_engine()
    for turn in range(times + 1):
        if turn:
            for axes, entries in zip(places, legends, strict=True):
                typesetting.wrap_labels(axes)
                if entries:
                    typesetting.legend_above(axes, entries)
        elif times > 1:
            for axes in places:
                if axes.get_legend():
                    axes.get_legend().remove()
        if engine is not None:
            engine.execute(figure)
