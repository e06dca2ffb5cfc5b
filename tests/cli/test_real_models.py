"""`xletkf analyze` on the files of six models, against distances and values read independently."""

import re
import shlex
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from brute_force import great_circle

import xletkf as xl
from xletkf.cli import main

MEMBERS = 5
pytestmark = pytest.mark.filterwarnings("ignore:Duplicate dimension")


class Model(NamedTuple):
    file: str
    positions: dict  # each updated variable's true latitude and longitude; the first is observed
    point: tuple  # of the observed variable, without its record
    radius: float
    level: dict
    grid: str | None = None
    record: int = 0


MODELS = {
    "nemo": Model(
        "nemo_grid_T.nc",
        {"toce": ("gphit", "glamt"), "soce": ("gphit", "glamt")},
        (0, 1, 9),
        350,
        {"depth": 0.5},
        "nemo_mesh_mask.nc",
    ),
    "roms": Model(
        "roms_his.nc",
        {"temp": ("lat_rho", "lon_rho"), "u": ("lat_u", "lon_u"), "v": ("lat_v", "lon_v")},
        (2, 4, 6),
        40,
        {"depth": 1.0},
        "roms_grid.nc",
        1,
    ),
    "wrf": Model(
        "wrfout.nc",
        {"T": ("XLAT", "XLONG"), "U": ("XLAT_U", "XLONG_U"), "V": ("XLAT_V", "XLONG_V")},
        (0, 20, 31),
        45,
        {"height": 10.0},
        record=2,
    ),
    "mpas": Model(
        "mpas_mesh.nc",
        {"meshDensity": ("latCell", "lonCell"), "dcEdge": ("latEdge", "lonEdge")}
        | {"areaTriangle": ("latVertex", "lonVertex")},
        (77,),
        2500,
        {},
    ),
    "geos": Model("geos_c12.nc", {"T": ("lats", "lons")}, (12, 2, 0, 7), 1500, {"pressure": 700}),
    "fesom": Model("fesom_sst.nc", {"sst": ("lat", "lon")}, (1500,), 900, {}, "fesom_mesh.nc"),
}


def read(path, name, record=0):
    """A variable's record by netCDF4 alone, with NaN for what is missing."""
    with netCDF4.Dataset(path) as file:
        timed = "time" in file[name].dimensions[0].lower()
        return np.ma.filled(file[name][record if timed else ...].astype(float), np.nan)


def make_members(source, names, spread=0.5):
    rng, paths = np.random.default_rng(0), [f"m{member}.nc" for member in range(MEMBERS)]
    for path in paths:
        shutil.copyfile(source, path)
        with netCDF4.Dataset(path, "r+") as file:
            for name in names:
                old = file[name][:]
                land = (old == 0) & ("nemo" in source.name)
                noise = rng.normal(0, spread, old.shape) * (old / 10 if name == "QVAPOR" else 1)
                file[name][:] = np.ma.where(land, old, old + noise)
    return paths


def stack(paths, name, record=0, folder=""):
    return np.array([read(Path(folder, path), name, record) for path in paths])


@pytest.fixture
def analyze(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def analyze(paths, table, flags):
        pd.DataFrame(table).to_csv("obs.csv", index=False)
        words = ["obs.csv", "-o", "new/", "--report", "report.csv", *shlex.split(flags)]
        status = main(["analyze", *paths, *words])
        out, err = capsys.readouterr()
        assert status == 0, err
        return pd.read_csv("report.csv"), out, err

    return analyze


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_an_observation_changes_the_wet_points_in_its_radius(analyze, reference, model):
    folder, observed = reference / "models", next(iter(model.positions))
    paths = make_members(folder / model.file, model.positions)
    old = {name: stack(paths, name, model.record) for name in model.positions}
    scale = np.degrees(1) if "mpas" in model.file else 1
    places = {
        name: [
            scale * read(folder / (model.grid or model.file), each, model.record * (not model.grid))
            for each in pair
        ]
        for name, pair in model.positions.items()
    }
    lat, lon = (each[model.point[-each.ndim :]] for each in places[observed])
    mean = old[observed].mean(axis=0)[model.point]
    table = {"lat": [lat], "lon": [lon], **model.level}
    flags = f"--variable {observed} --error-std 0.3 --radius {model.radius}"
    flags += f" --grid {folder / model.grid}" if model.grid else ""
    flags += f" --record {model.record}" * bool(model.record)

    _, out, err = analyze(paths, table | {"value": mean}, flags)
    assert not err
    for name, (true_lat, _) in model.positions.items():
        assert true_lat.replace("gphit", "nav_lat") in out
        new = stack(paths, name, model.record, "new")
        np.testing.assert_allclose(new.mean(axis=0), old[name].mean(axis=0), atol=1e-4)

    analyze(paths, table | {"value": mean + 2}, flags)
    members = [xr.load_dataset(path, drop_variables="anchor") for path in paths]
    ensemble = xr.concat(
        members, "member", data_vars=list(model.positions), coords="minimal", compat="override"
    )
    record = {dim: model.record for dim in ensemble[observed].dims if "time" in dim.lower()}
    library = xl.analyze(
        ensemble.isel(record),
        xl.read_observations("obs.csv", variable=observed, error_std=0.3),
        dict.fromkeys(model.positions, xl.LETKF(xl.Window(model.radius))),
        grid=xr.load_dataset(folder / model.grid) if model.grid else None,
    )
    for name in model.positions:
        new, wet = stack(paths, name, model.record, "new"), old[name].std(axis=0) > 0
        near = great_circle(*places[name], lat, lon) <= model.radius
        assert 3 < near.sum() < near.size / 2
        np.testing.assert_array_equal((np.abs(new - old[name]) > 0).any(axis=0), near & wet)
        np.testing.assert_array_equal(library[name], new)


@pytest.mark.parametrize("with_mesh", [True, False])
def test_nemo_at_the_coast_and_at_the_bottom(analyze, reference, with_mesh):
    folder = reference / "models"
    paths = make_members(folder / "nemo_grid_T.nc", ["toce"])
    old = stack(paths, "toce")
    # Between a wet point and the land beside it; and above the dry last level.
    lat, lon = (read(folder / "nemo_mesh_mask.nc", name) for name in ("gphit", "glamt"))
    table = {
        "lat": [0.4 * lat[1, 9] + 0.6 * lat[0, 9], lat[8, 8]],
        "lon": [0.4 * lon[1, 9] + 0.6 * lon[0, 9], lon[8, 8]],
        "depth": [0, 29],
        "toce": old.mean(axis=0)[[0, 2], [1, 8], [9, 8]],
    }
    flags = "--error-std 0.3 --radius 350" + f" --grid {folder}/nemo_mesh_mask.nc" * with_mesh
    report, _, err = analyze(paths, table, flags)
    assert report.used.all()
    assert ("taken for land" in err) != with_mesh
    np.testing.assert_allclose(stack(paths, "toce", 0, "new").mean(0), old.mean(0), atol=2e-3)
    if with_mesh:
        analyze(paths, table, f"{flags} --inflation 1.5+additive:1+floor:0.7")
        np.testing.assert_array_equal(stack(paths, "toce", 0, "new") == 0, old == 0)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("name", ["T", "U", "W"])
def test_wrf_at_850_and_500_hpa(analyze, reference, name, log):
    paths = make_members(reference / "models/wrfout.nc", [name, "P"], spread=30)
    values, pressure = stack(paths, name), stack(paths, "P") + stack(paths, "PB")
    if name == "U":
        values, pressure = values[..., 1:-1], (pressure[..., 1:] + pressure[..., :-1]) / 2
    if name == "W":
        values, pressure = values[:, 1:-1], (pressure[:, 1:] + pressure[:, :-1]) / 2
    ending = "_U" * (name == "U")
    lat, lon = (read(paths[0], axis + ending)[:, bool(ending) :] for axis in ("XLAT", "XLONG"))
    # The file's levels end below 500 hPa, but for those in the hurricane's eye.
    eye = np.argwhere((pressure[:, -1] < 5e4).all(axis=0))[:8].tolist()
    rows = [(850, j, i) for j, i in [(3, 40), (25, 25), *eye]] + [(500, j, i) for j, i in eye]
    hpa, j, i = np.array([*rows, (450 if name == "W" else 500, 1, 1)]).T
    table = {"lat": lat[j, i], "lon": lon[j, i], "pressure (hPa)": hpa, "value": 0.0}
    flags = (
        f"--variable {name} --error-std 1 --radius {name}=30 --record 0" + " --log-pressure" * log
    )
    report, out, _ = analyze(paths, table, flags)
    assert "pressure from P + PB" in out
    assert report.status.tolist() == ["used"] * len(rows) + ["outside"]
    assert eye or name == "W"
    axis = np.log if log else np.asarray
    expected = np.array(
        [
            [
                np.interp(-axis(100.0 * p), -axis(pressure[m, :, y, x]), values[m, :, y, x])
                for p, y, x in rows
            ]
            for m in range(MEMBERS)
        ]
    )
    np.testing.assert_allclose(-report.innovation[:-1], expected.mean(axis=0), atol=1e-3)
    np.testing.assert_allclose(report.predicted_std[:-1], expected.std(axis=0, ddof=1), atol=1e-3)


def test_wrf_temperature_from_its_potential_temperature(analyze, reference):
    paths = make_members(reference / "models/wrfout.nc", ["T", "P"])
    pressure = (stack(paths, "P") + stack(paths, "PB"))[:, 5, 10, 10]
    kelvin = (stack(paths, "T")[:, 5, 10, 10] + 300) * (pressure / 1e5) ** 0.2854
    table = {name: [read(paths[0], name)[10, 10]] for name in ("XLAT", "XLONG")}
    table |= {"pressure": pressure.mean(), "temperature": kelvin.mean() + 1}
    flags = "--derive 'temperature=(T + 300) * ((P + PB) / 1e5) ** 0.2854' --value temperature"
    flags += " --error-std 0.1 --radius T=50 --vertical pressure=3000 --record 0"
    report, _, _ = analyze(paths, table, flags)
    assert report.innovation[0] == pytest.approx(1, abs=1e-2)
    assert abs(report.residual[0]) < 0.2
    changed = (stack(paths, "T", 0, "new") != stack(paths, "T"))[:, :, 10, 10].any(axis=0)
    column = (stack(paths, "P") + stack(paths, "PB"))[:, :, 10, 10].mean(axis=0)
    np.testing.assert_array_equal(changed, np.abs(column - pressure.mean()) <= 3000)


def test_roms_by_depth_below_each_members_surface(analyze, reference):
    paths = make_members(reference / "models/roms_his.nc", ["temp", "zeta"])
    temp, zeta = stack(paths, "temp")[:, :, 3, 5], stack(paths, "zeta")[:, 3, 5]
    depths = -(100 + zeta[:, None]) * np.array([-0.975, -0.5, -0.025])
    table = {axis: read(paths[0], f"{axis}_rho")[3, 5] for axis in ("lat", "lon")}
    table |= {"depth": [0, 20, 75, 98.5, 120], "temp": 0.0}
    report, _, _ = analyze(paths, table, "--error-std 1 --radius 30 --record 0")
    assert report.status.tolist() == ["used"] * 4 + ["outside"]
    each = [np.interp(table["depth"], z[::-1], t[::-1]) for z, t in zip(depths, temp, strict=True)]
    np.testing.assert_allclose(-report.innovation[:4], np.mean(each, axis=0)[:4], atol=1e-6)


def test_fesom_is_not_interpolated_across_land(reference):
    mesh, sst = (xr.load_dataset(reference / f"models/fesom_{each}.nc") for each in ("mesh", "sst"))
    ensemble = (mesh.lat.drop_attrs() + xr.DataArray([-1.0, 1], dims="member")).rename("sst")
    # The Atlantic, the Pacific's date line, Madagascar's neighbour Tanzania, and Spain.
    table = pd.DataFrame({"lat": [30, -10, -6, 40], "lon": [-40, 180, 34, -4], "value": 0.0})
    obs, method = xl.observations(table, error_std=1), xl.LETKF(xl.Window(900))
    with warnings.catch_warnings(action="error"):
        _, report = xl.analyze(ensemble, obs, method, grid=mesh, return_report=True)
    assert sst.sizes["nod2"] == ensemble.sizes["nod2"]
    assert report.status.values.tolist() == ["used", "used", "outside", "outside"]
    np.testing.assert_allclose(-report.innovation[:2], [30, -10], atol=0.2)


PAGE = (Path(__file__).parents[2] / "docs/cycling.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"^### (\w+)[^#]*?```shell\nxletkf (.*?)```", PAGE, re.M | re.S))
# For each recipe: the variables to perturb, the observed one first; by how much; and a table.
STATIONS = {
    "WRF": ("T U V QVAPOR", 0.5, "lat,lon,pressure (hPa),temperature\n24.5,-91,850,292"),
    "NEMO": ("toce soce", 0.5, "lat,lon,depth,toce\n30,-68,12,22"),
    "ROMS": ("temp salt u v zeta", 0.3, "lat,lon,depth,value\n27.8,-95,30,19"),
    "MPAS": ("surface_pressure", 300, "lat,lon,value\n48,11,100300"),
    "GEOS": ("T", 1, "lat,lon,pressure (hPa),value\n10,-30,500,268"),
    "FESOM": ("sst", 0.5, "lat,lon,value\n30,-40,21"),
}


@pytest.mark.parametrize("family", STATIONS)
def test_the_manuals_recipe(reference, family, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (names, spread, table), model = STATIONS[family], MODELS[family.lower()]
    words, source = (
        shlex.split(RECIPES[family].replace("\\\n", "")),
        reference / "models" / model.file,
    )
    if "--grid" in words:
        shutil.copyfile(
            source.with_name(model.grid or model.file), words[words.index("--grid") + 1]
        )
    if family == "MPAS":  # the public file is a mesh alone
        state = xr.Dataset({names: (("Time", "nCells"), np.full((1, 162), 1e5))})
        state.to_netcdf(source := Path("state.nc"))
    paths = make_members(source, names.split(), spread)
    Path(words[2]).write_text(table)
    assert main(["analyze", *paths, *words[2:]]) == 0
    out, err = capsys.readouterr()
    assert (out.splitlines()[0], err) == ("Used 1 observations", "")
    for name in names.split():
        assert (np.abs(stack(paths, name, -1, "analysis") - stack(paths, name, -1)) > 0).any()
