"""A method as part of a run, so that it is saved with it."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xletkf.analysis import filters, inflation, localization
from xletkf.analysis.filters import LETKF

_ATTRIBUTE = "learnt_method"
_CLASSES = {
    name: each
    for module in (filters, inflation, localization)
    for name, each in vars(module).items()
    if isinstance(each, type) and dataclasses.is_dataclass(each)
}


def record_method(run: xr.Dataset, method: Mapping[str, LETKF]) -> None:
    """Put the settings in an attribute, as JSON. One that is a field becomes a variable."""

    def plain(value: Any, path: str) -> Any:
        if isinstance(value, xr.DataArray):
            run[path] = value.dims, value.values, {"long_name": "a setting of the learnt method"}
            return {"variable": path}
        if _CLASSES.get(type(value).__name__) is type(value):
            given = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
            return {"class": type(value).__name__, **plain(given, path)}
        if isinstance(value, Mapping):
            return {"items": {key: plain(each, f"{path}_{key}") for key, each in value.items()}}
        if isinstance(value, list | tuple):
            return [plain(each, path) for each in value]
        if isinstance(value, np.generic):
            return value.item()
        return value if isinstance(value, str | int | float | None) else {"lost": path}

    run.attrs[_ATTRIBUTE] = json.dumps({name: plain(each, name) for name, each in method.items()})


def learnt_method(run: xr.Dataset) -> dict[str, LETKF]:
    """The radius and the noise that `estimate` learnt, as filters to pass to `assimilate`.

    Args:
        run: A run of `estimate`, which may have been saved and loaded.

    Examples:
        >>> import xletkf as xl
        >>> model, ensemble, obs, *_ = xl.experiments.spatial(cycles=60).setup()
        >>> run = xl.estimate(model, ensemble, obs, parameters="forcing", behaviour="varies")
        >>> type(xl.learnt_method(run)["forcing"].inflation).__name__
        'Drift'
    """
    if _ATTRIBUTE not in getattr(run, "attrs", {}):
        raise ValueError("Only a run of xletkf.estimate has a learnt method.")

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(built, value))
        if not isinstance(value, dict):
            return value
        if "variable" in value:
            return run[value["variable"]].reset_coords(drop=True)
        if "lost" in value:
            raise ValueError(f"The setting {value['lost']} holds code, which a run cannot record.")
        items = {key: built(each) for key, each in value["items"].items()}
        return _CLASSES[value["class"]](**items) if "class" in value else items

    return {name: built(each) for name, each in json.loads(run.attrs[_ATTRIBUTE]).items()}
