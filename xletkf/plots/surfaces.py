"""Contours of a score over two settings."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from holoviews.operation import contours as trace
from holoviews.plotting.util import process_cmap
from matplotlib.ticker import LogLocator, MaxNLocator

from xletkf.core.errors import check_count
from xletkf.diagnostics import metrics
from xletkf.plots import axes, style

_SKILL_LEVELS = np.linspace(-1, 1, 21)
_SKILL_LABEL = "skill \N{GREEK SMALL LETTER GAMMA} (cut off at \N{MINUS SIGN}1)"
_SIDE_WIDTH = 110


def contours(
    data: xr.DataArray,
    x: str | None = None,
    *,
    levels: int = 10,
    log: bool = False,
    title: str = "",
) -> hv.Polygons:
    """Filled contours over two settings. Infinite values get the last colour, and NaN is grey.

    Args:
        data: Two dimensions with numeric labels, which may be uneven.
        x: The dimension that runs across. By default the first.
        levels: Roughly how many colours to use.
        log: Space the levels by ratios, as suits errors that span decades.
        title: Drawn above the plot.

    Examples:
        >>> contours(xr.DataArray([[1, 2], [3, 5]], dims=("radius", "inflation"), name="rmse"))
        :Polygons   [radius,inflation]   (rmse)
    """
    check_count("levels", levels, minimum=2)
    surface = _surface(data, x)
    edges = _log_levels(surface, levels) if log else _even_levels(surface, levels)
    return style.framed(_filled(surface, edges, style.SEQUENTIAL), title, **_extent(surface))


def skill(
    error: xr.DataArray,
    reference: Mapping[str, Any] | xr.DataArray,
    *,
    title: str = "",
) -> hv.Layout:
    """Contours of the skill gamma with a dashed zero line, and beside them RMSE_0.

    Blue is better than the reference and red is worse. Skill below -1, which includes runs that
    blew up, is drawn as -1. Where the reference itself blew up the plot is grey.

    Args:
        error: RMSE over two settings, already averaged over realizations.
        reference: As for `da.letkf.skill`: a label of the setting that runs across, or RMSE_0
            along the other one.
        title: Drawn above the contours.

    Examples:
        >>> rmse = xr.DataArray([[1, 1], [5, 2], [3, 4]], {"radius": [5, 15, 20], "alpha": [1, 2]})
        >>> gamma, side_panel = skill(rmse, reference={"radius": 20})
        >>> side_panel.Curve.I.dimension_values(0).tolist()
        [3.0, 4.0]
    """
    error = axes.with_dims(error, 2)
    baseline = metrics.reference_error(error, reference).compute()
    if baseline.ndim != 1:
        raise ValueError(
            f"The reference must leave one of {list(error.dims)} for the side panel, "
            f"but it has {list(baseline.dims)}."
        )
    gamma = metrics.skill(error, baseline).assign_attrs(long_name=_SKILL_LABEL)
    for dim, label in reference.items() if isinstance(reference, Mapping) else ():
        if label == np.inf:  # It has no place on the axis, and the side panel shows it.
            gamma = gamma.drop_sel({dim: label})
    surface = _surface(gamma, axes.other_dim(error, baseline.dims[0]))
    layers = [_filled(surface, _SKILL_LEVELS, style.DIVERGING), _zero_line(surface)]
    extent = _extent(surface)
    main = style.overlay(layers, title, show_legend=False, **extent)
    # Without a title of its own, bokeh pushes the side panel's axis label out of view.
    side = _side_panel(baseline, extent["ylim"], title=" " if title else "")
    return style.side_by_side([main, side], aspect_weight=1, hspace=0.4, fig_size=125)


def _surface(data: xr.DataArray, x: Hashable | None) -> xr.DataArray:
    """The data as (up, across), with ascending numeric labels."""
    data = axes.with_dims(data, 2)
    across = x or data.dims[0]
    data = axes.in_order(data.transpose(axes.other_dim(data, across), across), *data.dims)
    for dim in data.dims:
        if axes.positions(data, dim).dtype.kind not in "iuf" or data.sizes[dim] < 2:
            raise ValueError(
                f"Contours need at least two numeric labels along {dim!r}, and all finite. "
                "Use xl.plots.curves."
            )
    return data


def _extent(surface: xr.DataArray) -> dict[str, Any]:
    ylim, xlim = (axes.finite_range(surface[dim]) for dim in surface.dims)
    return {"xlim": xlim, "ylim": ylim, "bgcolor": style.MISSING}


def _even_levels(surface: xr.DataArray, count: int) -> np.ndarray:
    return np.asarray(MaxNLocator(count).tick_values(*axes.finite_range(surface)))


def _log_levels(surface: xr.DataArray, count: int) -> np.ndarray:
    """Round numbers in nearly equal ratios."""
    if (surface <= 0).any() or not np.isfinite(surface).any():
        raise ValueError("log=True needs positive, finite values; leave it out for these data.")
    low, high = axes.finite_range(surface)
    for steps in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
        ticks = np.asarray(LogLocator(subs=steps, numticks=999).tick_values(low / 10, high * 10))
        edges = ticks[np.searchsorted(ticks, low, "right") - 1 : np.searchsorted(ticks, high) + 1]
        if edges.size > 0.7 * count:
            return edges
    return _even_levels(surface, count)


def _traced(surface: xr.DataArray, levels: list[int], filled: bool) -> Any:
    up, across = (surface[dim] for dim in surface.dims)
    *plane, height = axes.dimensions(across, up, surface)
    labels = plane, [height]
    if surface.isnull().all():
        return (hv.Polygons if filled else hv.Contours)([], *labels)
    grid = (across.values.astype(float), up.values.astype(float), surface.values)
    return trace(hv.QuadMesh(grid, *labels), levels=levels, filled=filled)


def _filled(surface: xr.DataArray, edges: np.ndarray, cmap: str) -> hv.Polygons:
    """Bands between the edges. They are traced by their number, so uneven ones look even."""
    count = edges.size - 1
    # A band leaves out its lower edge, so the lowest values go just inside the first.
    numbers = np.interp(surface.values, edges, np.arange(count + 1)).clip(1e-9, None)
    numbered = surface.copy(data=numbers).assign_attrs(long_name=axes.caption(surface))
    bands = _traced(numbered.rename("band"), list(range(count + 1)), filled=True)
    bands = style.coloured(bands, process_cmap(cmap, count), (0, count), color_levels=count)
    step = -(-count // 10)  # at most about ten ticks
    ticks = [(i, f"{round(edges[i], 12) + 0:g}") for i in range(0, count + 1, step)]
    return style.styled(
        bands,
        {"line_alpha": 0, "cticks": ticks},
        {"edgecolor": "face", "linewidth": 0.3, "cbar_ticks": ticks, "cbar_extend": "neither"},
    )


def _zero_line(gamma: xr.DataArray) -> hv.Path:
    """Traced on the same clipped values as the bands, so it follows their border."""
    zero = _traced(gamma.clip(-1, 1), [0], filled=False)
    path = hv.Path(zero.split(datatype="array", dimensions=zero.kdims), zero.kdims)
    return style.line(path, style.INK, dashed=True, width=1.5)


def _side_panel(baseline: xr.DataArray, limits: tuple[float, float], title: str) -> hv.Overlay:
    baseline = axes.in_order(baseline, *baseline.dims).rename("reference")
    baseline = baseline.assign_attrs(long_name="RMSE\N{SUBSCRIPT ZERO}")
    setting = baseline[baseline.dims[0]]
    points = (axes.drawable(baseline), setting.values)
    labels = axes.dimensions(baseline, setting)
    layers = [
        style.line(hv.Curve(points, *labels), style.INK),
        style.dots(hv.Scatter(points, *labels), style.INK, size=4),
    ]
    largest = axes.finite_range(baseline)[1]
    return style.overlay(
        layers,
        title,
        _SIDE_WIDTH,
        xlim=(0, 1.1 * largest),
        ylim=limits,
        xticks=3,
        yaxis="right",
        show_grid=True,
    )
