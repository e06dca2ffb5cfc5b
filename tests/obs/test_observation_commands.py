"""`xletkf inspect`, and the field's formats through `xletkf analyze`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl
from xletkf.cli import main

pytestmark = pytest.mark.filterwarnings("default::xletkf.XletkfWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed.out

    return run


def layered(vertical, levels, units, profile, value_units):
    """A global ensemble whose mean depends on the level alone."""
    coords = {vertical: (vertical, levels, {"units": units})}
    coords["lat"] = ("lat", np.arange(-90.0, 91, 10), {"units": "degrees_north"})
    coords["lon"] = ("lon", np.arange(0.0, 360, 10), {"units": "degrees_east"})
    noise = np.random.default_rng(0).normal(size=(6, len(levels), 19, 36))
    values = noise - noise.mean(0) + profile(np.array(levels))[:, None, None]
    field = xr.DataArray(values, coords, ("member", *coords), "T", {"units": value_units})
    field.to_netcdf("background.nc")
    return field


def analyzed(run, path, *flags):
    run(
        "analyze",
        "background.nc",
        path,
        "-o",
        "out.nc",
        "--report",
        "r.csv",
        "--radius=1500",
        *flags,
    )
    report = pd.read_csv("r.csv")
    return report[report.status == "used"], xr.load_dataset("out.nc")["T"]


@pytest.mark.parametrize(
    ("name", "variable", "count"),
    [
        ("obs_seq.final.ascii.small", "ACARS_TEMPERATURE", 2),
        ("sfc_tv_obs_2018041500.nc4", "virtual_temperature", 36),
    ],
)
def test_pressures_find_their_levels(run, reference, name, variable, count):
    levels = [1050.0, 850, 700, 500, 250, 100, 10]
    before = layered("plev", levels, "hPa", lambda p: 200 + p / 10, "K")
    path = reference / "observations" / name
    used, after = analyzed(run, path, "--variable", f"{variable}=T", "--vertical", "plev=80")
    assert len(used) == count
    np.testing.assert_allclose(used.value - used.innovation, 200 + used.pressure / 1000)
    near = [(abs(used.pressure / 100 - level) <= 80).any() for level in levels]
    assert (after != before).any(["member", "lat", "lon"]).values.tolist() == near


def test_an_argo_profile_finds_its_depths_in_kelvin(run, reference, capsys):
    before = layered("depth", [0.0, 100, 1000, 2000, 4000], "m", lambda z: 286 - z / 200, "K")
    path = reference / "observations" / "D5900446_012.nc"
    flags = "--variable", "TEMP=T", "--error-std", "0.5", "--vertical", "depth=300"
    assert main(["analyze", "background.nc", str(path), "-o", "out.nc", *flags]) == 1
    assert "--convert-units" in capsys.readouterr().err
    used, after = analyzed(run, path, *flags, "--convert-units")
    assert len(used) == 56
    assert used.value[0] == pytest.approx(12.832 + 273.15)
    np.testing.assert_allclose(used.value - used.innovation, 286 - used.depth / 200)
    assert (after != before).any(["member", "lat", "lon"]).values.tolist() == [1, 1, 1, 1, 0]


def test_flags_for_stations_quality_and_superobservations(run, tmp_path):
    layered("depth", [0.0], "m", lambda z: z, "K")
    (tmp_path / "s.csv").write_text("id,lat,lon\nA,10,20\nB,11,21\nC,50,50\n")
    (tmp_path / "o.csv").write_text("id,depth,T,qc\nA,0,1,ok\nB,0,3,ok\nC,0,9,no\n")
    flags = "--stations=s.csv", "--quality=qc=ok", "--error-std=1"
    used, _ = analyzed(run, "o.csv", *flags, "--superob=1")
    assert used[["lat", "value", "error_variance"]].values.tolist() == [[10.5, 2, 0.5]]
    assert analyzed(run, "o.csv", *flags, "--thin=1")[0].value.tolist() == [1]


def test_inspect_a_table_without_any_flag(run, tmp_path):
    (tmp_path / "o.csv").write_text(
        "valid,lat,lon,depth (m),t (K),rh,wind,note\n"
        "2024-01-31 06:00,50,8,5,280,60,-999,a\x1b\n2024-01-31 07:00,52,9,50,,70,3,b\n"
    )
    printed = run("inspect", "o.csv")
    for part in (
        "3 observations in a table",
        "t [K]: 1 value, 280",
        "rh [no units]: 2 values, 60 to 70",
        "lat 50 to 52",
        "Levels: depth 5 to 50 m",
        "2024-01-31T06:00:00 to 2024-01-31T07:00:00",
        "Dropped: 1 without a value",
        "Refused, wind: 'wind' has -999",
        "--error-std",
    ):
        assert part in printed


def test_inspect_a_model_and_an_archive(run):
    field = layered("depth", [0.0, 100], "m", lambda z: z, "K")
    printed = run("inspect", "background.nc")
    assert "6 members along member" in printed
    assert "depth 0 to 100 m" in printed
    assert "T(member, depth, lat, lon) [K]: at lat, lon" in printed
    xl.save(field.mean("member").assign_attrs(units="K"), "run.nc")
    printed = run("inspect", "run.nc")
    assert "an archive of format version" in printed
    assert "T(depth, lat, lon) [K]" in printed


def test_inspect_a_named_format(run, reference):
    printed = run("inspect", reference / "observations" / "sfc_tv_obs_2018041500.nc4")
    assert "36 observations in IODA" in printed
    assert "Dropped: 3 rejected by their flags" in printed
