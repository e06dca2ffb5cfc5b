"""One look for both plotting backends."""

from __future__ import annotations

import functools
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import holoviews as hv
from holoviews.plotting.util import process_cmap

from xletkf.plots import hooks

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
INK = "#222222"
GREY, MISSING = "#8c8c8c", "#d9d9d9"
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
WIDTH, HEIGHT, MAP_HEIGHT = 400, 250, 360
ZERO_WIDTH = "\u200b"
# For each fate of an observation: its legend, its colour, and its marker in each backend.
OBSERVATIONS = {
    "observed": ("observations", "white", "circle", "o"),
    "withheld": ("withheld", ORANGE, "triangle", "^"),
    "left out": ("left out", GREY, "square", "s"),
    "conflict": ("in conflict with the prior", PURPLE, "hex", "h"),
    "far off": ("over 3 errors off", VERMILION, "diamond", "D"),
}


def _load_backends() -> None:
    """Load both, and keep the one that the user chose. A notebook gets its scripts too."""
    chosen = hv.Store.current_backend if hv.Store.loaded_backends() else None
    import holoviews.plotting.bokeh
    import holoviews.plotting.mpl  # noqa: F401

    ipython = sys.modules.get("IPython")
    if chosen is None and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        hv.extension("bokeh", logo=False, inline=True)  # A cluster may have no network.
    hv.Store.set_current_backend(chosen or "bokeh")


_load_backends()


def plain(text: object) -> str:
    """Text in which bokeh finds no TeX: an invisible space breaks each delimiter."""
    return re.sub(r"(\\|\$(?=\$))", rf"\1{ZERO_WIDTH}", str(text))


def plainer(text: object) -> str:
    """Text in which matplotlib finds no TeX either."""
    text = plain(text)
    return text.replace("$", r"\$") if text.count("$") > 1 else text


def styled(element: Any, bokeh: dict[str, Any], matplotlib: dict[str, Any], **both: Any) -> Any:
    """The element with further options for each backend."""
    element = element.opts(backend="bokeh", clone=True, **(both | bokeh))
    return element.opts(backend="matplotlib", clone=False, **(both | matplotlib))


def framed(element: Any, title: str, width: int = WIDTH, height: int = HEIGHT, **both: Any) -> Any:
    """The element with its size, labels and title. Overlays take them from their layers."""
    x, y = element.dimensions()[:2]
    title = title.replace("{", "{{").replace("}", "}}")  # HoloViews formats titles
    return styled(
        element,
        {
            "title": plain(title),
            "frame_width": width,
            "frame_height": height,
            "active_tools": ["pan"],  # so that the wheel scrolls the page
            "autohide_toolbar": True,
            "hooks": [hooks.bokeh_figure],
        },
        {
            "title": plainer(title),
            "xlabel": plainer(x.label),
            "ylabel": plainer(y.label),
            "fig_size": 140,
            "gridstyle": {"grid_color": "#e5e5e5"},
        }
        | _matplotlib_shape(width / height, log=both.get("logy", False)),
        **both,
    )


def _matplotlib_shape(aspect: float, log: bool) -> dict[str, Any]:
    if not log:
        return {"aspect": aspect, "hooks": [hooks.matplotlib_axes]}
    # HoloViews squashes a logarithmic axis that is given an aspect.
    box = functools.partial(hooks.matplotlib_box, aspect)
    return {"aspect": "auto", "hooks": [hooks.matplotlib_axes, box]}


def coloured(element: Any, cmap: Any, limits: tuple[float, float], **both: Any) -> Any:
    """The element with a colour bar for its values."""
    label = element.vdims[0].label
    return styled(
        element,
        {"clabel": label, "colorbar_opts": {"width": 12, "title_standoff": 6}},
        {"clabel": plainer(label)},
        cmap=cmap,
        clim=limits,
        colorbar=True,
        **both,
    )


def palette(count: int) -> Sequence[str]:
    """Colours that tell as many things apart."""
    return PALETTE if count <= len(PALETTE) else process_cmap(SEQUENTIAL, count + 1)


def in_turn(colors: Iterable[str], each: int = 1) -> hv.Cycle:
    """Colours that move on from layer to layer of one kind, so that overlaid plots differ."""
    return hv.Cycle(values=[color for color in colors for _ in range(each)])


def line(element: Any, color: Any, *, dashed: bool = False, width: float = 2) -> Any:
    """A curve or path in one colour."""
    pattern = "dashed" if dashed else "solid"
    # HoloViews makes matplotlib warn about a line style along a date axis, unless it comes late.
    dated = element.dimension_values(0).dtype.kind == "M"
    late = {"backend_opts": {"artist.linestyle": pattern}}
    hover = {"tools": ["hover"]} if element.label else {}
    return styled(
        element,
        {"line_dash": pattern, "line_width": width} | hover,
        {"linewidth": 0.65 * width} | (late if dated else {"linestyle": pattern}),
        color=color,
    )


def bars(histogram: Any, color: Any = BLUE) -> Any:
    """Translucent bars, with white between them."""
    return styled(
        histogram,
        {"fill_color": color, "line_color": "white"},
        {"facecolor": color, "edgecolor": "white", "linewidth": 0.4, "show_legend": True},
        alpha=0.6,
    )


def dots(element: Any, color: Any, size: float = 6) -> Any:
    """Markers in one colour."""
    return styled(element, {"size": size}, {"s": 0.4 * size**2}, color=color)


def observations(points: Any, fate: str) -> Any:
    """Small dots that show on any colour."""
    _, color, *shapes = OBSERVATIONS[fate]
    size = {"observed": 6, "far off": 10, "conflict": 11}.get(fate, 7)
    return styled(
        points,
        {"size": size, "fill_color": color, "line_color": INK, "marker": shapes[0]}
        | {"tools": ["hover"]},
        {"s": 8 if fate == "observed" else 11, "marker": shapes[1], "linewidth": 0.5}
        | {"color": color, "edgecolors": INK},
        show_legend=True,
    )


def outlined(points: Any, size: Any) -> Any:
    """Coloured dots that show on white."""
    return styled(
        points,
        {"size": size, "line_color": INK},
        {"s": 0.4 * size**2, "edgecolors": INK, "linewidth": 0.5},
    )


def band(element: Any, color: Any) -> Any:
    """A translucent area."""
    return styled(
        element,
        {"fill_color": color, "line_alpha": 0},
        {"color": color, "facecolor": color, "linewidth": 0, "show_legend": True},
        alpha=0.25,
    )


def overlay(layers: list[Any], title: str, width: int = WIDTH, **both: Any) -> hv.Overlay:
    """Layers in one frame, with the legend beside it where it hides nothing."""
    stack = hv.Overlay([framed(layer, title, width, **both) for layer in layers])
    return styled(
        stack,
        {"legend_position": "right", "legend_opts": {"border_line_alpha": 0}},
        {"legend_opts": {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}}
        | _matplotlib_shape(width / HEIGHT, log=both.get("logy", False)),
    )


def legend_beneath(stack: hv.Overlay) -> hv.Overlay:
    """A map with its legend where it takes no width from it."""
    beneath = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "borderaxespad": 3.5,
        "frameon": False,
    }
    plain_row = {"border_line_alpha": 0, "padding": 0, "margin": 2, "orientation": "horizontal"}
    return styled(
        stack,
        {"legend_position": "bottom", "legend_opts": plain_row | {"ncols": 2}},
        {"legend_opts": beneath},
    )


def side_by_side(panels: list[Any], **matplotlib: Any) -> hv.Layout:
    """Panels in one row."""
    options = {"sublabel_format": "", "hspace": 0.5, "fig_size": 120} | matplotlib
    return styled(hv.Layout(panels).cols(len(panels)), {"toolbar": "right"}, options)


def panels(each: list[Any]) -> Any:
    """One panel by itself, or more in rows of up to three."""
    return each[0] if len(each) == 1 else side_by_side(each).cols(2 if len(each) in (2, 4) else 3)
