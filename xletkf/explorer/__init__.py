"""The interactive explorer, built on Panel."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    import panel as pn

    from xletkf.experiments import Experiment

__all__ = ["explore"]


def explore(source: Experiment | xr.Dataset | str | os.PathLike[str] | None = None) -> pn.Column:
    """Sliders for an experiment's settings, or a browser for a run, a fit or a sweep.

    Leave the result as the last line of a notebook cell. `xletkf explore` serves the same page.

    Args:
        source: An experiment to start from, a run, a fit, a sweep, or a file that `xl.save` wrote.
            By default the page offers all four of the paper's experiments.

    Examples:
        >>> import xletkf as xl
        >>> page = xl.explore(xl.experiments.spatial(cycles=100))
        >>> type(page).__name__
        'Column'
    """
    from xletkf.experiments import Experiment
    from xletkf.explorer import live, saved
    from xletkf.io.archive import load

    if isinstance(source, str | os.PathLike):
        source = load(source, chunks={})
    if isinstance(source, xr.Dataset):
        return saved.browser(source)
    if isinstance(source, type) and issubclass(source, Experiment):
        source = source()
    if source is None or isinstance(source, Experiment):
        return live.playground(source)
    raise ValueError(
        f"explore takes an experiment, a run, a sweep or a file, not a {type(source).__name__}."
    )
