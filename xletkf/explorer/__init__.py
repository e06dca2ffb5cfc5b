"""The interactive explorer, built on Panel."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    import panel as pn

__all__ = ["explore"]


def explore(
    source: Any = None,
    *,
    background: Any = None,
    report: Any = None,
    grid: Any = None,
    record: int | None = None,
) -> pn.Column:
    """Sliders for an experiment's settings, or a browser for a result.

    Leave the page as the last line of a notebook cell. `xletkf explore` serves the same page.

    Args:
        source: An experiment to start from; by default all four of the paper's. Or a run, a fit, a
            sweep, forecasts, scores, an ensemble or a report, or a file of one. Or the files or the
            folder of an analysis. Or a run's checkpoint, which is only read, also while it runs.
        background: The ensemble before an analysis, or its files, for the increments.
        report: That of an analysis, or its file, for the innovations.
        grid: Files with the positions and the land of an ensemble.
        record: The index of the time to show, in members' files that hold several.

    Examples:
        >>> import xletkf as xl
        >>> page = xl.explore(xl.experiments.spatial(cycles=100))
        >>> type(page).__name__
        'Column'
    """
    from xletkf.experiments import Experiment
    from xletkf.explorer import live, sources

    if isinstance(source, type) and issubclass(source, Experiment):
        source = source()
    if source is None or isinstance(source, Experiment):
        if any(each is not None for each in (background, report, grid or None, record)):
            raise ValueError("background, report, grid and record go with an analysis ensemble.")
        return live.playground(source)
    return _rereading(
        lambda: _browser(sources.gathered(source, background, report, grid, record)),
        lambda: sources.version_of(source, background, report),
    )


def _browser(data: xr.Dataset) -> pn.Column:
    """The page that suits the data."""
    from xletkf.explorer import page, results, sweeps

    if sweeps.is_sweep(data):
        kind, (controls, body) = "A sweep", sweeps.browser(data)
    elif results.estimated(data) and data.sizes.get("time") != 0:
        view = results.FieldBrowser(data)
        kinds = {
            "A fit": view.is_fit,
            "Forecasts": "init" in data.coords,
            "A run": "time" in data.dims,
        }
        kind = next(filter(kinds.get, kinds), "An ensemble")
        controls, body = view.controls, view.body
    elif results.scored(data):
        kind, (controls, body) = "Scores", results.scores(data)
    elif "innovation" in data and "time" not in data.dims:
        kind, (controls, body) = "Innovations", results.report(data)
    else:
        raise ValueError(
            "These data are neither a run with at least one cycle, nor a fit, a sweep, an "
            "ensemble, scores or a report. Draw other fields with xl.plots."
        )
    return page.frame(data.attrs.get("title") or kind, controls, *body, page.attributes(data.attrs))


def _rereading(build: Callable[[], pn.Column], version: Callable[[], list[Any]]) -> pn.Column:
    """A page that says when its files have changed, and can read them again."""
    import panel as pn

    from xletkf.explorer import page

    seen, whole = version(), build()
    if not seen:
        return whole
    notice, again = page.markup(), pn.widgets.Button(label="Read again", align="center")

    def check() -> None:
        if version() != seen:
            notice.object = page.paragraph("There are newer data on disk than those shown.", True)

    def read(_: Any) -> None:
        nonlocal seen
        with whole.param.update(loading=True):
            try:
                now, (title, rest) = version(), build()
            except (ValueError, OSError) as error:
                notice.object = page.paragraph(f"These are the old data. {error}", True)
            else:
                seen, notice.object, top[0], whole[1] = now, "", title, rest

    again.on_click(read)
    whole[0] = top = pn.Row(whole[0], notice, again, sizing_mode="stretch_width")
    if pn.state.curdoc is not None and pn.state.curdoc.session_context is not None:
        pn.state.add_periodic_callback(check, 2000)
    return whole
