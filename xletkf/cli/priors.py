"""The tables [grid] and [prior.NAME] of `xletkf calibrate`."""

from __future__ import annotations

import fnmatch
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xletkf.cli.settings import NUMBER, TEXTS, Table, listed
from xletkf.core.errors import check_count, check_number, suggest
from xletkf.core.geometry import Geometry
from xletkf.core.labels import find_member_dim, member_dim_if_any
from xletkf.core.randomness import generator
from xletkf.io import netcdf
from xletkf.models.priors import independent_ensemble, smooth_ensemble
from xletkf.models.text.inputs import read_array
from xletkf.models.text.results import name_column, read_columns
from xletkf.obs import names

_AMOUNT, _ACTIVE = (str, *NUMBER), "active"
_SMOOTH = {
    **{"length_scale": (dict, *NUMBER), "correlation": str, "vertical": dict},
    **{"smoothness": NUMBER, "angle": NUMBER},
}
_DRAWN = {**dict.fromkeys(("mean", "std", "median", "log_std", "log10_std"), _AMOUNT), **_SMOOTH}
_PRIOR = {
    **{"bounds": list, "units": str, "dims": TEXTS, "names": list, "points": str},
    **{"file": TEXTS, "columns": str, **_DRAWN},
}
_MOST_VALUES = 10**9


def grid_of(table: Table) -> xr.Dataset:
    """Its axes, in the order of an array's indices, and which of its cells are `active`."""
    axes = [name for name in table.given if name != _ACTIVE]
    kinds: dict[str, Any] = {name: (list, dict) for name in axes if name not in table.above}
    coords = {}
    for name in (name for name in kinds if isinstance(table.given[name], dict)):
        with table[name].checked(
            {"start": NUMBER, "step": NUMBER, "count": int}, ["count"]
        ) as axis:
            check_number("count", axis["count"], minimum=1, maximum=10**7)
            coords[name] = axis.get("start", 1) + axis.get("step", 1) * np.arange(axis["count"])
    with table.checked(kinds | {_ACTIVE: str}) as given:
        grid = xr.Dataset(coords={name: coords.get(name, given[name]) for name in axes})
        if math.prod(grid.sizes.values()) > _MOST_VALUES:
            raise ValueError(f"A grid may have {_MOST_VALUES:.0e} cells, not {dict(grid.sizes)}.")
        if _ACTIVE in given:
            grid[_ACTIVE] = axes, read_array(table.located(given[_ACTIVE]), grid.sizes) > 0
    return grid


@dataclass(frozen=True)
class Priors:
    """Draws or reads each parameter's members."""

    table: Table
    grid: xr.Dataset
    geometry: Geometry | None
    seed: int

    def ensemble(self, count: int | None) -> tuple[xr.Dataset, dict[str, Any]]:
        """The members and their bounds. There are as many as any file has, or else `count`."""
        with self.table.checked(dict.fromkeys(self.table.given, dict)) as given:
            if not given:
                raise ValueError("Add a table [prior.NAME] for each parameter.")
        members: dict[str, xr.DataArray] = {}
        bounds = {}
        for name in sorted(given, key=lambda name: "file" not in given[name]):
            with self.table[name].checked(_PRIOR) as own:
                bounds[name] = _bounds(own)
                if members:
                    count = next(iter(members.values())).sizes["member"]
                each = self._read(name, own) if "file" in own else self._drawn(name, own, count)
                if members and each.sizes["member"] != count:
                    raise ValueError(f"It has {each.sizes['member']} members, and another {count}.")
                members[name] = each.assign_attrs({key: own[key] for key in own.keys() & {"units"}})
        arrays = xr.align(*(members[name] for name in given), join="exact", copy=False)
        ensemble = xr.Dataset(dict(zip(given, arrays, strict=True)))
        return ensemble, {name: each for name, each in bounds.items() if np.isfinite(each).any()}

    def _read(self, name: str, given: dict[str, Any]) -> xr.DataArray:
        for key in given.keys() & {*_DRAWN, "dims", "names"}:
            raise ValueError(f"The members come from a file, so {key} has no use. Remove one.")
        files = self.table[name].files("file")
        if netcdf.is_netcdf(files[0]):
            for key in given.keys() & {"columns", "points"}:
                raise ValueError(f"{key} is for members in a table, and {files[0]} is NetCDF.")
            return xr.concat([_from_netcdf(path, name) for path in files], "member", join="exact")
        members = xr.concat(
            [_from_table(path, name, given) for path in files], "member", join="exact"
        )
        if "points" not in given or members.ndim == 1:
            return members
        points, dim = self._template(name, given), members.dims[1]
        labels = pd.Index(points[dim].values).str.lower()
        at = labels.get_indexer(pd.Index(members[dim].values).str.lower())
        if (at < 0).any():
            raise ValueError(f"{given['points']} lacks {str(members[dim].values[at < 0][0])!r}.")
        return members.assign_coords(points.isel({dim: at}).coords)

    def _template(self, name: str, given: dict[str, Any]) -> xr.DataArray:
        """One member's shape."""
        if len(given.keys() & {"dims", "names", "points"}) > 1:
            raise ValueError("Give one of dims, names and points.")
        dim = f"{name}_name"
        if "names" in given or "points" in given:
            coords: dict[str, Any] = {dim: listed(given.get("names", []))}
            if "points" in given:
                coords = _points(self.table.located(given["points"]), dim)
            if len({each.lower() for each in coords[dim]}) < max(len(coords[dim]), 1):
                raise ValueError("Each entry needs a name of its own.")
            return xr.DataArray(np.zeros(len(coords[dim])), coords, dim)
        is_field = "length_scale" in given or any(isinstance(given.get(k), str) for k in _DRAWN)
        dims = listed(given.get("dims", list(self.grid.sizes) if is_field else []))
        if is_field and not dims:
            raise ValueError("A field needs a [grid], or points.")
        for each in set(dims) - set(self.grid.sizes):
            raise ValueError(f"The grid has no axis {each!r}. {suggest(each, self.grid.sizes)}")
        coords = {str(n): c for n, c in self.grid.coords.items() if set(c.dims) <= set(dims)}
        return xr.DataArray(np.zeros([self.grid.sizes[each] for each in dims]), coords, dims)

    def _drawn(self, name: str, given: dict[str, Any], count: int | None) -> xr.DataArray:
        """Normal, lognormal or uniform. Bounds cut a distribution off, and keep its correlation."""
        from scipy import special, stats

        if count is None:
            raise ValueError("Say how many to draw, with members = 30 above the first [table].")
        check_count("members", count, minimum=2)
        template, (lower, upper) = self._template(name, given), _bounds(given)
        if count * template.size > _MOST_VALUES:
            raise ValueError(f"A prior may have {_MOST_VALUES:.0e} values. Ask for fewer members.")
        normal = self._normal(name, given, template, count)
        keys = sorted(given.keys() & _DRAWN.keys() - _SMOOTH.keys(), key=lambda key: "std" in key)
        if not keys and np.isfinite([lower, upper]).all():
            return lower + (upper - lower) * special.ndtr(normal)
        if keys not in (["mean", "std"], ["median", "log_std"], ["median", "log10_std"]):
            raise ValueError(
                "Give mean and std; or median and log_std or log10_std for a lognormal prior; or "
                "only two bounds for a uniform one."
            )
        active = normal.notnull().values[0]
        centre, width = (np.where(active, self._amount(given[k], template), np.nan) for k in keys)
        if (width[active] <= 0).any() or not np.isfinite([centre[active], width[active]]).all():
            raise ValueError(f"{keys[0]} must be finite, and {keys[1]} positive.")
        if ((centre < lower) | (centre > upper) | (("median" in given) & (centre <= 0))).any():
            raise ValueError(f"{keys[0]} must lie between the bounds {lower:g} and {upper:g}.")
        if "median" in given:
            with np.errstate(divide="ignore"):
                centre, (lower, upper) = np.log(centre), np.log([lower, upper])
            width = width * (math.log(10) if "log10_std" in given else 1)
        if np.isfinite([lower, upper]).any():
            edges = (lower - centre) / width, (upper - centre) / width
            normal = normal.copy(data=stats.truncnorm.ppf(special.ndtr(normal.values), *edges))
        values = centre + width * normal.values
        return normal.copy(data=np.exp(values) if "median" in given else values)

    def _normal(
        self, name: str, given: dict[str, Any], template: xr.DataArray, count: int
    ) -> xr.DataArray:
        """Standard normal members, centred: their mean would only add noise to the fit."""
        seed = int(generator(self.seed, 0, f"prior of {name}").integers(2**31))
        mask, smooth = self.grid.get(_ACTIVE), {k: given[k] for k in given.keys() & _SMOOTH.keys()}
        if mask is not None:
            others = [dim for dim in mask.dims if dim not in template.dims]
            mask = None if len(others) == mask.ndim else mask.any(others)
        plain: Any = {"members": count, "mean": 0, "std": 1, "seed": seed, "mask": mask}
        if "length_scale" in smooth:
            normal = smooth_ensemble(template, geometry=self.geometry, **plain, **smooth)
        elif smooth:
            raise ValueError(f"{next(iter(smooth))} needs a length_scale.")
        else:
            normal = independent_ensemble(template, **plain)
        return (normal - normal.mean("member")).transpose("member", *template.dims)

    def _amount(self, given: Any, template: xr.DataArray) -> Any:
        """A number, a variable of the grid's files, a column of the points, or an array's file."""
        if not isinstance(given, str):
            return given
        if given in template.coords or given in self.grid.variables:
            found = template[given] if given in template.coords else self.grid[given]
            return found.variable.set_dims(template.sizes).values
        return read_array(self.table.located(given), template.sizes)


def _bounds(given: dict[str, Any]) -> tuple[float, float]:
    least = 0.0 if "median" in given else -math.inf
    sides = given.get("bounds", [least, math.inf])
    if (
        len(sides) != 2
        or not all(type(each) in NUMBER for each in sides)
        or not sides[0] < sides[1]
    ):
        raise ValueError(f"bounds must be a lower and an upper number, as [0, inf], not {sides}.")
    return float(max(sides[0], least)), float(sides[1])


def _from_netcdf(path: Path, name: str) -> xr.DataArray:
    """The file may hold one member, many, or a fit."""
    with netcdf.open_dataset(path) as file:
        found = next((each for each in (name, f"{name}_final") if each in file.data_vars), None)
        if found is None:
            raise ValueError(f"{path} has no variable {name!r}. {suggest(name, file.data_vars)}")
        members = file[found].load().astype(float)
    if member_dim_if_any(members) is None:
        members = members.expand_dims("member")
    dim = find_member_dim(members)
    return members.drop_vars(dim, errors="ignore").rename(
        {dim: "member"} if dim != "member" else {}
    )


def _from_table(path: Path, name: str, given: dict[str, Any]) -> xr.DataArray:
    """A row for each member, as PEST++ writes them."""
    table = read_columns(path)
    labels = ("real_name", "member", "realization", "index")
    known = [each for each in table.cells if names.fold(each) not in labels]
    own = None if "columns" in given else names.match(name, known)
    pattern = given.get("columns", "*").lower()
    chosen = [own] if own else [each for each in known if fnmatch.fnmatch(each.lower(), pattern)]
    if not chosen:
        raise ValueError(f"No column of {path} matches {pattern!r}.")
    values = np.column_stack([_numbers(table, each, path) for each in chosen])
    members = xr.DataArray(values, {f"{name}_name": chosen}, ("member", f"{name}_name"))
    return members.isel({f"{name}_name": 0}, drop=True) if own else members


def _points(path: Path, dim: str) -> dict[str, Any]:
    table = read_columns(path)
    label = name_column(table.cells, ["parnme"])
    if label is None:
        raise ValueError(f"{path} needs a column called 'name'.")
    numeric = [each for each in table.numeric if each != label]
    coords = {names.plain_position(each): (dim, _numbers(table, each, path)) for each in numeric}
    return coords | {dim: [str(each) for each in table.cells[label]]}


def _numbers(table: Any, name: str, path: Path) -> np.ndarray:
    try:
        values = table.numbers(name)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).partition(' Correct it')[0]}") from None
    if np.isnan(values).any():
        raise ValueError(
            f"{path}, line {table.rows[np.isnan(values).argmax()]}: {name!r} is empty."
        )
    return values
