"""From files, folders, ensembles and forecasts to the Datasets that the pages show."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields
from xletkf.core.geometry import Sphere
from xletkf.core.labels import member_dim_if_any, require_same_labels
from xletkf.drivers.cycling import run_so_far
from xletkf.io import netcdf
from xletkf.io.archive import load
from xletkf.io.archive.conventions import VERSION_ATTRIBUTE
from xletkf.io.restarts import open_background, open_model_file
from xletkf.plots.maps import horizontal_names

_BUDGET = 2**29  # bytes of members in memory at once


def paths_of(source: Any) -> list[Path]:
    """The files that a source names. It names none if it is data."""
    named = source if isinstance(source, list | tuple) else [source]
    return [Path(each).expanduser() for each in named if isinstance(each, str | os.PathLike)]


def version_of(*sources: Any) -> list[Any]:
    """Changes when one of the sources is written again."""
    found = []
    for path in (path for source in sources for path in paths_of(source)):
        with contextlib.suppress(OSError):
            found.append((path.stat().st_mtime_ns, path.stat().st_ino))
    return found


def gathered(
    source: Any, background: Any, report: Any, grid: Any, record: int | None
) -> xr.Dataset:
    """All that was given, as one Dataset with the names of a run's variables."""
    data = _opened(source, grid, record)
    if not data.attrs.get("members"):
        extras = {
            "background": background,
            "report": report,
            "grid": grid or None,
            "record": record,
        }
        for name in (name for name, each in extras.items() if each is not None):
            raise ValueError(f"{name} goes with an analysis ensemble, which this is not.")
    if background is not None:
        before = _opened(background, grid, record)
        names = [str(name) for name in data if str(name).endswith("_mean") and name in before]
        if not names:
            raise ValueError("The background has no ensemble of any variable of the analysis.")
        for name in names:
            require_same_labels(data[name], before[name], "the analysis and the background")
            data[f"{name.removesuffix('_mean')}_increment"] = data[name] - before[name]
    rows = data if report is None else _opened(report, None, None)
    if "innovation" not in rows and report is not None:
        raise ValueError("This is not a report of an analysis: it has no `innovation`.")
    if "innovation" in rows and not any(str(name).startswith("obs_") for name in rows.coords):
        rows = rows.rename({name: f"obs_{name}" for name in rows.coords if name != "obs"})
        data = rows if report is None else data.merge(rows)
    return data


def _opened(source: Any, grid: Any, record: int | None) -> xr.Dataset:
    paths = paths_of(source)
    if len(paths) == 1 and paths[0].is_dir():
        if any((paths[0] / each / "checkpoint.json").exists() for each in ("", "passes")):
            return run_so_far(paths[0])
        paths = sorted(
            each for each in paths[0].iterdir() if each.is_file() and netcdf.is_netcdf(each)
        )
        if not paths:
            raise ValueError(f"{source} is neither a checkpoint nor a folder of members' files.")
    if len(paths) == 1 and paths[0].is_file() and not netcdf.is_netcdf(paths[0]):
        return _report(paths[0])
    with contextlib.ExitStack() as stack:
        grids = [stack.enter_context(open_model_file(path))[1] for path in paths_of(grid)] or grid
        if len(paths) > 1 or (paths and paths[0].is_file() and not _is_archive(paths[0])):
            files = stack.enter_context(open_background(paths, None, record))
            members = files.ensemble(files.uncertain(), (), _BUDGET, 1)
            return _moments(members, files.member_dim, grids).compute()
        data = load(paths[0], chunks={}) if paths else source
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name="state" if data.name is None else data.name)
        if not isinstance(data, xr.Dataset):
            raise ValueError(
                f"explore takes an experiment, a result or a file, not a {type(data).__name__}."
            )
        reduced = any(str(name).endswith(("_mean", "_rmse")) for name in data)
        swept = any("swept" in each.attrs for each in data.coords.values())
        member = None if reduced or swept else member_dim_if_any(data, None)
        return data if member is None else _moments(data, member, grids)


def _is_archive(path: Path) -> bool:
    with netcdf.open_dataset(path, decode_cf=False) as raw:
        return VERSION_ATTRIBUTE in raw.attrs


def _moments(ensemble: xr.Dataset, member: str, grids: Iterable[xr.Dataset] | None) -> xr.Dataset:
    """Means, spreads and land. A forecast's lead becomes the time, and its start a level."""
    if "lead" in ensemble.dims:
        ensemble = ensemble.drop_vars("time", errors="ignore").rename(lead="time")
        ensemble = ensemble.assign_coords(time=ensemble["time"].assign_attrs(long_name="lead"))
    if "init" in ensemble.dims:
        ensemble = ensemble.assign_coords(init=ensemble["init"].assign_attrs(axis="T"))
    once = ensemble.isel({"init": 0, "time": 0}, missing_dims="ignore", drop=True)
    domain = Domain(Fields.of(once, member), grid=grids or None)  # type: ignore[arg-type]
    found: dict[str, Any] = {}
    positions: dict[str, Any] = {}
    for name, each in ensemble.items():
        if member in each.dims and each.dtype.kind == "f":
            found[f"{name}_mean"] = each.mean(member, skipna=False, keep_attrs=True)
            found[f"{name}_spread"] = each.std(member, ddof=1, skipna=False, keep_attrs=True)
            if each.ndim > 1:
                positions |= _positions(domain, each)
            if each.ndim > 1 and (dry := domain.land(name).dry) is not None:
                found[f"{name}_mask"] = ~dry.compute()
    return xr.Dataset(found, positions, ensemble.attrs | {"members": ensemble.sizes[member]})


def _positions(domain: Domain, data: xr.DataArray) -> dict[str, xr.Variable]:
    """The latitudes and longitudes that an analysis finds for a variable, as in a grid file."""
    try:
        grid, own = domain.grid(data.name), horizontal_names(data)
    except ValueError:  # The analysis was told them; the plot takes what coordinates there are.
        return {}
    if grid is None or not isinstance(grid.geometry, Sphere):
        return {}
    if own is not None and data[own[0]].ndim >= grid.coordinates[0].ndim:  # and not just nominal
        return {}
    roles = {"latitude": "degrees_north", "longitude": "degrees_east"}
    return {
        f"{role}_of_{'_'.join(map(str, grid.sizes))}": xr.Variable(
            each.dims, each.values, {"standard_name": role, "long_name": role, "units": units}
        )
        for (role, units), each in zip(roles.items(), grid.coordinates, strict=True)
    }


def _report(path: Path) -> xr.Dataset:
    """The table that `xletkf analyze --report` writes, also once a spreadsheet has saved it."""
    try:
        options: Any = {"sep": None, "engine": "python", "skipinitialspace": True}
        table = pd.read_csv(path, encoding="utf-8-sig", **options)
    except Exception as error:
        raise ValueError(f"{path} is neither NetCDF nor the CSV of a report: {error}") from None
    table = table.dropna(how="all").rename(columns=lambda name: str(name).strip().lower())
    numbers = ["value", "error_variance", "innovation", "residual", "predicted_std"]
    for name in numbers:
        if name not in table or table[name].dtype.kind not in "iuf":
            raise ValueError(
                f"{path} is not a report as xletkf analyze --report writes it: it has no column "
                f"{name!r} of numbers."
            )
    if "status" in table and ("used" not in table or table["used"].dtype != bool):
        table["used"] = table["status"] == "used"
    rows = xr.Dataset({name: ("obs", column.to_numpy()) for name, column in table.items()})
    return rows.set_coords([name for name in rows if name not in (*numbers, "used", "status")])
