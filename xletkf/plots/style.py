"""One look for both plotting backends."""

from __future__ import annotations

import functools
import re
import sys
from typing import Any

import holoviews as hv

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
MISSING = "#d9d9d9"
SEQUENTIAL, DIVERGING = "viridis", "RdBu"
WIDTH, HEIGHT, MAP_HEIGHT = 400, 250, 360
ZERO_WIDTH = "\u200b"


def _load_backends() -> None:
    """Load both, and keep the one that the user chose. A notebook gets its scripts too."""
    chosen = hv.Store.current_backend if hv.Store.loaded_backends() else None
    import holoviews.plotting.bokeh
    import holoviews.plotting.mpl  # noqa: F401

    ipython = sys.modules.get("IPython")
    if chosen is None and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        hv.extension("bokeh", logo=False)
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


def line(element: Any, color: str, *, dashed: bool = False, width: float = 2) -> Any:
    """A curve or path in one colour."""
    pattern = "dashed" if dashed else "solid"
    # HoloViews makes matplotlib warn about any line style along a date axis.
    dated = element.dimension_values(0).dtype.kind == "M"
    return styled(
        element,
        {"line_dash": pattern, "line_width": width},
        {"linewidth": 0.8 * width} | ({} if dated else {"linestyle": pattern}),
        color=color,
    )


def bars(histogram: Any) -> Any:
    """Light bars, with white between them."""
    return styled(
        histogram,
        {"fill_color": SKY, "line_color": "white"},
        {"facecolor": SKY, "edgecolor": "white"},
    )


def dots(element: Any, color: str, size: float = 6) -> Any:
    """Markers in one colour."""
    return styled(element, {"size": size}, {"s": 0.6 * size**2}, color=color)


def markers(points: Any) -> Any:
    """Small dots that show on any colour."""
    return styled(
        points,
        {"size": 5, "fill_color": "white", "line_color": INK},
        {"s": 10, "facecolors": "white", "edgecolors": INK, "linewidth": 0.6},
    )


def band(element: Any, color: str) -> Any:
    """A translucent area."""
    return styled(
        element,
        {"fill_color": color, "line_alpha": 0},
        {"facecolor": color, "linewidth": 0, "show_legend": True},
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


def side_by_side(panels: list[Any], **matplotlib: Any) -> hv.Layout:
    """Panels in one row."""
    options = {"sublabel_format": "", "hspace": 0.5, "fig_size": 120} | matplotlib
    return styled(hv.Layout(panels).cols(len(panels)), {"toolbar": "right"}, options)
