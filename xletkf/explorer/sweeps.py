"""The page for a sweep."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from xletkf import plots
from xletkf.explorer import page
from xletkf.plots import axes, style

_NOTHING, _LIFETIME = "(nothing)", "time_to_divergence"


def is_sweep(data: xr.Dataset) -> bool:
    """Whether the data are scores over settings."""
    return bool(_settings(data) and _scores(data))


def _settings(sweep: xr.Dataset) -> list[Hashable]:
    return [dim for dim in sweep.dims if "swept" in sweep[dim].attrs]


def _scores(sweep: xr.Dataset) -> list[Hashable]:
    """The variables with one number for each run."""
    settings = set(_settings(sweep))
    return [
        name
        for name, values in sweep.items()
        if values.dtype.kind in "biuf" and set(values.dims) - {"realization"} == settings
    ]


def browser(sweep: xr.Dataset) -> tuple[list[Any], list[Any]]:
    """The controls and the plots."""
    scores = sweep[_scores(sweep)].compute()
    settings = _settings(sweep)
    names = list(scores)
    score = page.choice(
        "score", names, names.index("forcing_rmse") if "forcing_rmse" in names else 0
    )
    average = page.choice("over realizations", ["mean", "median"])
    across = page.choice("across", settings)
    against = page.choice("against", [*settings, _NOTHING], start=1)
    menus = {dim: page.position(dim, scores[dim].values) for dim in settings}
    average.visible, against.visible = "realization" in scores.dims, len(settings) > 1

    def draw() -> list[Any]:
        for dim, menu in menus.items():
            menu.visible = dim not in (across.value, against.value)
        slice_ = {dim: menu.value for dim, menu in menus.items() if menu.visible}
        values = scores[score.value].astype(float)
        if "realization" in values.dims:
            values = getattr(values, average.value)("realization", skipna=False, keep_attrs=True)
        said = [_verdict(values), _census(scores.isel(slice_), score.value, average.value)]
        text = page.markup("".join(page.paragraph(each) for each in said if each))
        return [text, *_plots(values.isel(slice_), across.value)]

    controls = [score, average, across, against, *menus.values()]
    return controls, [page.following(controls, draw)]


def _best(values: xr.DataArray) -> xr.DataArray | None:
    """The value with the best settings, unless all are alike."""
    known = values.values[~np.isnan(values.values)]
    if not known.size or (known == known[0]).all():
        return None
    higher = values.name == _LIFETIME or "skill" in str(values.name)
    index = (np.nanargmax if higher else np.nanargmin)(values.values)
    return values.isel(dict(zip(values.dims, np.unravel_index(index, values.shape), strict=True)))


def _verdict(values: xr.DataArray) -> str:
    best = _best(values)
    if best is None:
        return "No setting scores better than another."
    where = (f"{dim} = {axes.label_text(best[dim].values[()])}" for dim in values.dims)
    score = "never diverged" if np.isinf(best) and best.name == _LIFETIME else f"{best.item():.3g}"
    is_error = str(values.name).endswith(("rmse", "error", "crps", "diverged", _LIFETIME, "skill"))
    ties = int((values == best.item()).sum()) - 1
    text = f"{'Best' if is_error else 'Lowest'} of the sweep: {', '.join(where)}: {score}."
    return text + f" Other settings that score the same: {ties}." * (ties > 0)


def _census(scores: xr.Dataset, name: str, average: str) -> str:
    if name == _LIFETIME:
        never: Any = np.isinf(scores[name])
        text = f"{int(never.sum())} of these {never.size} runs never diverged."
        mixed = average == "mean" and "realization" in never.dims and not never.all()
        return text + " One such run makes a mean infinite, so see the median too." * mixed
    if "diverged" not in scores:
        return ""
    return f"{int(scores['diverged'].sum())} of these {scores['diverged'].size} runs diverged."


def _marked(values: xr.DataArray, across: str, log: bool) -> Any:
    lines, best = plots.curves(values, across, log=log), _best(values)
    if best is None or not np.isfinite(best):
        return lines
    places = axes.positions(values, across).values[values[across].values == best[across].values]
    star = hv.Scatter(
        (places, [best.item()]), *next(iter(lines)).dimensions()[:2], label="best here"
    )
    star = style.styled(star, {"marker": "star", "size": 18, "color": style.INK}, {})
    return style.overlay([*lines, star], "", logy=log, show_grid=True, padding=0.05)


def _plots(values: xr.DataArray, across: str) -> list[Any]:
    is_error = str(values.name).endswith("rmse")
    log = is_error and bool((values > 0).all())
    panes = page.attempt(_marked, values, across, log=log)
    if values.ndim != 2 or any(values[dim].dtype.kind not in "iuf" for dim in values.dims):
        return panes
    finite = values.isel({dim: np.isfinite(values[dim].values) for dim in values.dims})
    if min(finite.shape) < 2 or not np.isfinite(finite).any():
        return panes
    title = "" if finite.size == values.size else "Without the infinite setting"
    panes += page.attempt(plots.contours, finite, across, log=log, title=title)
    if is_error:
        largest = values[across].max().item()
        reference = values.sel({across: largest}, drop=True).sel(finite.drop_vars(across).indexes)
        title = f"Skill against {across.replace('_', ' ')} = {largest:g}"
        panes += page.attempt(plots.skill, finite, reference, title=title)
    return panes
