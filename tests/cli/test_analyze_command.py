import errno
import os
import shlex
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xletkf as xl
from xletkf.cli import main
from xletkf.io.restarts.stored import StoredVariable

MEMBERS = 5
SITES = np.arange(12)
OBSERVED, VALUES = np.array([1, 4, 5, 11]), np.array([0.5, -0.25, 1.0, 0.0])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        found = main(["analyze", *shlex.split(line)])
        out, err = capsys.readouterr()
        assert found == status, err
        assert not list(tmp_path.rglob("*.partial"))
        if status:
            assert err.startswith("xletkf: error: ")
            assert err.count("\n") == 1
        return out, err

    return run


@pytest.fixture
def ring(run):
    """A background with a state, a parameter and a constant, and a table that observes `u`."""
    rng = np.random.default_rng(0)
    fields = {name: (("member", "site"), rng.normal(size=(MEMBERS, 12))) for name in "uf"}
    data = xr.Dataset(fields | {"depth": ("site", SITES * 1.5)}, {"site": SITES}, {"title": "mine"})
    data.u.attrs["units"] = "m/s"
    data.to_netcdf("all.nc")
    for member in range(MEMBERS):
        data.isel(member=member).to_netcdf(f"m{member + 8}.nc")
    pd.DataFrame({"site": OBSERVED, "u": VALUES, "error_std": 0.5}).to_csv("obs.csv", index=False)
    return data


def plain_letkf(background, predicted, values, variance, near):
    """`background[member, point]` after an update with the observations `near[point, obs]`."""
    count = len(background)
    mean, analysis = background.mean(0), np.empty_like(background)
    for point, chosen in enumerate(near):
        y = (predicted - predicted.mean(0))[:, chosen]
        d = (values - predicted.mean(0))[chosen]
        size, vectors = np.linalg.eigh((count - 1) * np.eye(count) + y @ y.T / variance)
        shift = (vectors / size) @ vectors.T @ y @ d / variance
        spread = (vectors * np.sqrt((count - 1) / size)) @ vectors.T
        analysis[:, point] = mean[point] + (background - mean)[:, point] @ (shift[:, None] + spread)
    return analysis


def inflate(values, factor):
    return values.mean(0) + np.sqrt(factor) * (values - values.mean(0))


def ring_answer(data, name, radius, factors=None):
    own, state = (inflate(data[each].values, (factors or {}).get(each, 1)) for each in (name, "u"))
    distance = np.abs((SITES[:, None] - OBSERVED + 6) % 12 - 6)
    return plain_letkf(own, state[:, OBSERVED], VALUES, 0.25, distance <= radius)


def contents(path):
    """All that a program could tell about a file, and apart from it the stored numbers."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        layout = [file.data_model, repr(file.__dict__), *map(repr, file.dimensions.values())]
        for name, each in file.variables.items():
            layout += [name, each.dtype, each.dimensions, repr(each.__dict__)]
            layout += [each.filters(), each.chunking()]
        return layout, {name: each[...] for name, each in file.variables.items()}


def assert_only_changed(before, after, names):
    (layout, old), (new_layout, new) = contents(before), contents(after)
    assert new_layout == layout
    assert {name for name in old if old[name].tobytes() != new[name].tobytes()} == set(names)


def test_transforms_are_spaced_between_levels_as_in_python(run, ring):
    deep = ring.u * xr.DataArray([1, -2, 3, 0.5], {"level": np.arange(4.0)})
    deep.rename("u").to_netcdf("deep.nc")
    table = pd.read_csv("obs.csv").assign(level=[0, 1, 3, 2])
    table.to_csv("obs.csv", index=False)
    run("deep.nc obs.csv -o new.nc --radius 3 --vertical level=2 --coarse 3,2")
    method = xl.LETKF(xl.Window(3), vertical={"level": xl.Window(2)}, coarse=(3, 2))
    expected = xl.analyze(deep.rename("u"), xl.read_observations("obs.csv"), method)
    np.testing.assert_allclose(xr.load_dataset("new.nc").u, expected, atol=1e-9)
    assert "vertical" in run("deep.nc obs.csv -o other.nc --radius 3 --coarse 3,2", status=1)[1]


def test_a_radius_and_an_inflation_for_each_variable(run, ring):
    before = Path("all.nc").read_bytes()
    out, err = run("all.nc obs.csv -o new.nc --radius 3 --radius f=1 --inflation u=1.2")
    new = xr.load_dataset("new.nc")
    np.testing.assert_allclose(new.u, ring_answer(ring, "u", 3, {"u": 1.2}), atol=1e-9)
    np.testing.assert_allclose(new.f, ring_answer(ring, "f", 1, {"u": 1.2}), atol=1e-9)
    assert_only_changed("all.nc", "new.nc", "uf")
    assert Path("all.nc").read_bytes() == before
    assert "Used 4 observations" in out
    assert err == ""


@pytest.mark.parametrize(
    ("output", "pattern"),
    [("new.nc", "new_{}.nc"), ("out/", "out/m{}.nc"), ("e{member}/r.nc", "e{}/r.nc")],
)
def test_each_member_keeps_its_number_in_any_order(run, ring, output, pattern):
    run(f"m10.nc m11.nc m12.nc m8.nc m9.nc obs.csv -o {output} --radius f=2")
    expected = ring_answer(ring, "f", 2)
    for member in range(MEMBERS):
        path = pattern.format(member + 8)
        np.testing.assert_allclose(xr.load_dataset(path).f, expected[member], atol=1e-9)
        assert_only_changed(f"m{member + 8}.nc", path, "f")


def test_the_other_filter_flags_reach_the_analysis(run, ring):
    flags = "--radius 2 --taper gaspari_cohn --inflation 1.1e+0+rtps:0.5 --bounds f=-9: --seed 3"
    run(f"all.nc obs.csv -o new.nc {flags} --inflation f=additive:0.1 --observed u -q")
    taper = xl.GaspariCohn(half_width=2)
    method = {
        "u": xl.LETKF(taper, [1.1, xl.RelaxToPriorSpread(0.5)]),
        "f": xl.LETKF(taper, xl.AdditiveNoise(0.1), bounds=(-9, None)),
    }
    expected = xl.analyze(ring, xl.read_observations("obs.csv", variable="u"), method, seed=3)
    xr.testing.assert_allclose(xr.load_dataset("new.nc"), expected, atol=1e-12)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC"])
def test_packed_masked_records_with_members_last(run, ring, format):
    data = ring.transpose().rename(member="ens").expand_dims(time=[0.0, 6.0]).copy(deep=True)
    data.f[1, 7] = np.nan
    packed = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": -32768}
    encoding = {"f": packed | {"zlib": format == "NETCDF4_CLASSIC"}, "u": {"dtype": "f4"}}
    data.to_netcdf("packed.nc", format=format, encoding=encoding, unlimited_dims=["time"])
    line = "packed.nc obs.csv -o new.nc --radius 2 --member-dim ens"
    assert "--record" in run(line, 1)[1]
    run(f"{line} --record -1")
    assert_only_changed("packed.nc", "new.nc", "uf")
    old, new = xr.load_dataset("packed.nc"), xr.load_dataset("new.nc")
    xr.testing.assert_identical(new.isel(time=0), old.isel(time=0))
    expected = ring_answer(old.isel(time=1).transpose().astype(float), "f", 2)
    np.testing.assert_allclose(new.f[1].T, expected, atol=0.501e-3)
    assert new.f[1, 7].isnull().all()


def test_values_beyond_the_packing_are_refused_or_clipped(run, ring):
    packed = {"dtype": "i1", "scale_factor": 0.025, "_FillValue": -128}
    ring.to_netcdf("packed.nc", encoding={"u": packed})
    Path("obs.csv").write_text("site,u\n3,50\n")
    Path("new.nc").write_text("the last analysis")
    line = "packed.nc obs.csv -o new.nc --radius u=0 --error-std 0.01 --report r.csv"
    assert "5 analysis values of 'u' do not fit" in run(line, 1)[1]
    assert Path("new.nc").read_text() == "the last analysis"
    assert not Path("r.csv").exists()
    assert "5 values of 'u' were clipped" in run(f"{line} --clip")[1]
    np.testing.assert_allclose(xr.load_dataset("new.nc").u[:, 3], 127 * 0.025)


def test_a_failed_write_leaves_no_member_behind(run, ring, monkeypatch):
    def fail(*_):
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr(StoredVariable, "__setitem__", fail)
    assert "could not be written" in run("m8.nc m9.nc obs.csv -o new.nc", 1)[1]
    assert not list(Path().glob("new*"))


@pytest.mark.parametrize(
    "line",
    [
        "all.nc obs.csv -o all.nc",
        "all.nc obs.csv -o obs.csv",
        "all.nc obs.csv -o .",
        "all.nc obs.csv -o soft.nc",
        "all.nc obs.csv -o hard.nc",
        "soft.nc obs.csv -o all.nc",
        "all.nc obs.csv -o here/all.nc",
        "all.nc obs.csv -o absent/../all.nc",
        "all.nc obs.csv -o new.nc --report obs.csv",
        "all.nc obs.csv -o new.nc --report new.nc",
        "m8.nc m9.nc obs.csv -o m{member}.nc",
    ],
)
def test_no_input_is_overwritten(run, ring, line):
    os.symlink("all.nc", "soft.nc")
    os.symlink(".", "here")
    os.link("all.nc", "hard.nc")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert "would overwrite" in run(line, 1)[1]
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("none.nc obs.csv", "no file none.nc"),
        ("all.nc none.csv", "No such observation file"),
        ("obs.csv all.nc", "not a NetCDF file"),
        ("cut.nc obs.csv", "cut short"),
        ("m8.nc obs.csv", "--member-dim"),
        ("m8.nc m8.nc obs.csv", "one file"),
        ("all.nc m8.nc obs.csv", "holds 5 members"),
        ("m8.nc shifted.nc obs.csv", "'site' differs"),
        ("m8.nc short.nc obs.csv", "11 points along 'site'"),
        ("m8.nc lacking.nc obs.csv", "lacks the variable 'f'"),
        ("m8.nc later.nc obs.csv", "at one time"),
        ("m8.nc twin.nc obs.csv", "No variable differs"),
        ("all.nc obs.csv --radius U=2", "Did you mean 'u'"),
        ("all.nc obs.csv --radius -2", "negative"),
        ("all.nc obs.csv --radius 2km", "needs a number"),
        ("all.nc obs.csv --radius 2 --radius 3", "twice"),
        ("all.nc obs.csv --radius u=2 --update u,f", "'f' has no radius"),
        ("all.nc obs.csv --radius u=2 --inflation f=1.1", "not updated"),
        ("all.nc obs.csv --inflation 1,05", "needs a number"),
        ("all.nc obs.csv --inflation rpts:1", "no scheme"),
        ("all.nc obs.csv --vertical level=1", "unknown 'level'"),
        ("all.nc obs.csv --period 3", "--ring"),
        ("all.nc obs.csv --units knots", "'knots'"),
        ("all.nc obs.csv --variable wind", "no such variable"),
        ("all.nc obs.csv --rename u=wind", "--variable"),
        ("all.nc obs.csv --start 3", "no time"),
        ("all.nc coded.csv --error-std 1", "--missing=-999"),
        ("all.nc coded.csv --missing=-999", "--error-variance or --error-std"),
    ],
)
def test_an_error_is_one_line_that_names_its_cause(run, ring, line, cause):
    one = ring.isel(member=1)
    others = {
        "shifted": one.assign_coords(site=SITES + 1),
        "short": one.isel(site=slice(11)),
        "lacking": one.drop_vars("f"),
        "later": one.assign_coords(time=6.0),
        "twin": ring.isel(member=0),
    }
    for name, data in others.items():
        data.to_netcdf(f"{name}.nc")
    Path("cut.nc").write_bytes(bytes(ring.to_netcdf(engine="scipy"))[:-50])
    Path("coded.csv").write_text("site,u\n1,-999\n2,1\n")
    assert cause in run(f"{line} -o new.nc", 1)[1]
    assert not list(Path().glob("new*"))


@pytest.mark.parametrize("report", ["report.csv", "report.nc"])
def test_the_report_and_the_summary_account_for_every_row(run, ring, report):
    Path("obs.csv").write_text(
        "time;name;site;wind\n1;=A1;1;0,5\n1;b;;1\n1;c;2;80\n1;d;3;M\n2;e;4;1\n1;=A1;1;0,5\n"
    )
    flags = "--variable u --error-std 0.5 --missing M --duplicates drop --end 1.5"
    out, _ = run(f"all.nc obs.csv -o new.nc {flags} --outlier-threshold 5 --report {report}")
    for reason in ("without a value", "duplicates", "at other times", "without a p", "outliers"):
        assert f"1 {reason}" in out
    rows = pd.read_csv(report) if report.endswith("csv") else xl.load(report).to_dataframe()
    assert rows.status.tolist() == ["used", "no_position", "outlier"]
    assert rows.name.iloc[0] == ("'=A1" if report.endswith("csv") else "=A1")
    assert rows.innovation.iloc[0] == pytest.approx(0.5 - ring.u[:, 1].mean())
    assert rows.residual.iloc[0] == pytest.approx(0.5 - xr.load_dataset("new.nc").u[:, 1].mean())


def test_a_cycle_without_observations_goes_through(run, ring):
    Path("obs.csv").write_text("site,u,error_std\n")
    assert "No observation was used" in run("all.nc obs.csv -o new.nc --radius 2")[1]
    assert_only_changed("all.nc", "new.nc", "")


def great_circle(lat, lon, other_lat, other_lon):
    a, b, turn = (
        np.radians(lat)[:, None],
        np.radians(other_lat),
        np.radians(lon[:, None] - other_lon),
    )
    return 6371 * np.arccos(
        np.clip(np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(turn), -1, 1)
    )


def write_wrf(path, seed):
    """A small file with the layout of WRF's `wrfinput`."""
    rng = np.random.default_rng(seed)
    sizes = {"bottom_top": 4, "south_north": 7, "west_east": 9}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"TITLE": " OUTPUT FROM A MODEL", "DX": np.float32(30000)})
        file.createDimension("Time", None)
        file.createDimension("DateStrLen", 19)
        for dim, size in sizes.items():
            file.createDimension(dim, size)
            file.createDimension(f"{dim}_stag", size + 1)
        times = file.createVariable("Times", "S1", ("Time", "DateStrLen"))
        times[0] = np.frombuffer(b"2024-01-31_06:00:00", "S1")

        def add(name, dims, values=None, dtype="f4", **attrs):
            variable = file.createVariable(name, dtype, ("Time", *dims))
            variable.setncatts(attrs)
            variable[0] = rng.normal(size=variable.shape[1:]) if values is None else values

        for ending, dx, dy in (("", 0, 0), ("_U", 1, 0), ("_V", 0, 1)):
            dims = ("south_north" + "_stag" * dy, "west_east" + "_stag" * dx)
            y, x = np.meshgrid(
                np.arange(7 + dy) - dy / 2, np.arange(9 + dx) - dx / 2, indexing="ij"
            )
            add(f"XLAT{ending}", dims, 45 + 0.3 * y + 0.02 * x, units="degree_north")
            add(f"XLONG{ending}", dims, -2 + 0.4 * x - 0.03 * y, units="degree_east")
            add(ending[1:] or "T", ("bottom_top", *dims), units="m s-1" if ending else "K")
        plane = ("south_north", "west_east")
        add("W", ("bottom_top_stag", *plane), coordinates="XLONG XLAT XTIME")
        add("MU", plane, units="Pa", coordinates="XLONG XLAT XTIME")
        add("HGT", plane, np.arange(63).reshape(7, 9) / 7)
        add("ZNU", ("bottom_top",), [0.9, 0.7, 0.4, 0.1])
        add("ISEED", (), seed, "i4")
        add("XTIME", (), 360, units="minutes since 2024-01-31 00:00:00")


@pytest.fixture
def wrf(run):
    paths = [Path(f"mem{member:03}/wrfinput_d01") for member in range(MEMBERS)]
    for member, path in enumerate(paths):
        path.parent.mkdir()
        write_wrf(path, member)
    return paths


def stack(paths):
    members = [xr.load_dataset(path, decode_coords=False).isel(Time=0) for path in paths]
    return xr.concat(members, "member", data_vars="all").drop_vars(["Times", "XTIME"]).astype(float)


@pytest.mark.parametrize("vertical", [None, 1])
def test_wrf_members_with_staggered_variables(run, wrf, vertical):
    old = stack(wrf)
    k, j, i = np.array([[0, 2, 3], [1, 3, 5], [2, 6, 4]])
    lat, lon, values = old.XLAT.values[0, j, i], old.XLONG.values[0, j, i], VALUES[:3]
    table = {
        "time": "2024-01-31T06:10Z",
        "lat": lat,
        "lon": lon % 360,
        "bottom_top": k,
        "T": values,
    }
    pd.DataFrame(table).to_csv("obs.csv")
    flags = "--error-std 0.5 --radius 100" + f" --vertical bottom_top={vertical}" * bool(vertical)
    assert run(f"{' '.join(map(str, wrf))} obs.csv -o out/ {flags}")[1] == ""
    new = stack([Path("out", path) for path in wrf])
    for name, ending in {"T": "", "U": "_U", "V": "_V", "W": "", "MU": ""}.items():
        field = old[name]
        grid = [
            old[axis + ending].broadcast_like(field)[0].values.ravel() for axis in ("XLAT", "XLONG")
        ]
        near = great_circle(*grid, lat, lon) <= 100
        if vertical and name != "MU":
            level = np.indices(field.shape[1:])[0].ravel() - 0.5 * (name == "W")
            near &= np.abs(level[:, None] - k) <= vertical
        flat = field.values.reshape(MEMBERS, -1)
        expected = plain_letkf(flat, old["T"].values[:, k, j, i], values, 0.25, near)
        np.testing.assert_allclose(new[name].values.reshape(MEMBERS, -1), expected, atol=1e-6)
    for path in wrf:
        assert_only_changed(path, Path("out", path), ["T", "U", "V", "W", "MU"])


def test_an_idealized_staggered_grid_by_its_indices(run, wrf):
    Path("obs.csv").write_text("time,west_east,south_north,MU\n2024-02-05,3,2,1.5\n")
    flags = "--value MU --error-std 1 --cartesian west_east,south_north --radius U=0.5"
    _, err = run(f"{' '.join(map(str, wrf))} obs.csv -o out/ {flags}")
    assert "from 2024-02-05 00:00:00" in err
    assert "background at 2024-01-31 06:00:00" in err
    changed = (stack([Path("out", path) for path in wrf]).U != stack(wrf).U).any(
        ["member", "bottom_top"]
    )
    assert np.argwhere(changed.values).tolist() == [[2, 3], [2, 4]]


def test_a_large_ensemble_is_read_in_chunks_with_the_same_result(run, monkeypatch):
    rng = np.random.default_rng(1)
    coords = {"lev": [1, 2], "lat": np.linspace(80, -80, 60), "lon": np.arange(0, 360, 4.0)}
    for member in range(MEMBERS):
        field = xr.DataArray(rng.normal(size=(2, 60, 90)), coords, name="t")
        field.to_netcdf(f"m{member}.nc", encoding={"t": {"zlib": True}})
    places = {"lat": rng.uniform(-80, 80, 50), "lon": rng.uniform(-180, 180, 50), "lev": 1.5}
    pd.DataFrame(places | {"t": rng.normal(size=50)}).to_csv("obs.csv")
    line = "m0.nc m1.nc m2.nc m3.nc m4.nc obs.csv --error-std 1 --radius t=1500 --inflation 1.1"
    whole, _ = run(f"{line} -o whole.nc")
    sizes, read = [], StoredVariable.__getitem__

    def recording(self, key):
        values = read(self, key)
        sizes.append(values.nbytes)
        return values

    monkeypatch.setattr(StoredVariable, "__getitem__", recording)
    chunked, _ = run(f"{line} -o chunked.nc --memory 1 --threads 2")
    assert max(sizes) <= 2**20 / 32
    assert chunked == whole.replace("whole", "chunked")
    for member in range(MEMBERS):
        results = (xr.load_dataset(f"{kind}_{member}.nc") for kind in ("whole", "chunked"))
        xr.testing.assert_allclose(*results, atol=1e-9)


def test_era5_as_it_is(run, reference):
    path = reference / "era5" / "members.nc"
    old = xr.load_dataset(path)
    rng = np.random.default_rng(2)
    j, i = rng.integers(0, 61, 40), rng.integers(0, 120, 40)
    lat, lon = old.latitude.values[j], old.longitude.values[i]
    predicted = old.t.values[:, 0, j, i].astype(float)
    values = predicted[0] + rng.normal(0, 0.1, 40)
    table = {"Lat": lat, "Lon": lon - 360, "level (mb)": 850, "t (K)": values}
    pd.DataFrame(table).to_csv("obs.csv", index=False)
    run(f"{path} obs.csv -o new.nc --rename level=isobaricInhPa --error-std 0.1 --radius t=700")
    assert_only_changed(path, "new.nc", "t")
    grid = [each.values.ravel() for each in xr.broadcast(old.latitude, old.longitude)]
    upper = old.t.values[:, 1].reshape(10, -1).astype(float)
    expected = plain_letkf(upper, predicted, values, 0.01, great_circle(*grid, lat, lon) <= 700)
    np.testing.assert_allclose(
        xr.load_dataset("new.nc").t.values[:, 1].reshape(10, -1), expected, atol=2e-5
    )


def test_dart_as_it_is(run, reference):
    path, table = reference / "dart/filter_input.nc", reference / "dart/observations.csv"
    run(f"{path} {table} -o new.nc --ring location --period 1 --radius 0.2 --end 0.05")
    assert_only_changed(path, "new.nc", ["state"])
    rows = pd.read_csv(table).query("time == 0.05")
    state, places = contents(path)[1]["state"][0], np.arange(40) / 40
    predicted = np.array([np.interp(rows.location, places, each, period=1) for each in state])
    near = np.abs((places[:, None] - rows.location.values + 0.5) % 1 - 0.5) <= 0.2
    expected = plain_letkf(state, predicted, rows.value.values, 1, near)
    np.testing.assert_allclose(contents("new.nc")[1]["state"][0], expected, atol=1e-8)


MEMBER_FILES = "m8.nc m9.nc m10.nc m11.nc m12.nc"


def test_a_dry_run_tells_and_writes_nothing(run, wrf):
    Path("obs.csv").write_text("lat,lon,MU\n46,-1,0.5\n20,0,1\n")
    before = set(Path().rglob("*"))
    out, _ = run(
        f"{' '.join(map(str, wrf))} obs.csv --error-std 1 --radius 90 --dry-run --report r.csv"
    )
    assert "Would use 1 observations; left out 1 outside the domain" in out
    assert "Would update U: Window(radius=90.0), inflation 1.0\n  at XLAT_U, XLONG_U" in out
    assert set(Path().rglob("*")) == before


def test_a_mask_for_one_variable(run, ring):
    run("all.nc obs.csv -o new.nc --radius 6 --inflation 1.3 --mask f=depth>=6")
    changed = (xr.load_dataset("new.nc") != ring).any("member")
    assert changed.u.all()
    assert changed.f.values.tolist() == (SITES >= 4).tolist()


@pytest.mark.parametrize("windows", [("--start", "--before"), ("--after", "--end")])
def test_back_to_back_windows_use_each_observation_once(run, ring, windows):
    hours = [f"2024-01-02T0{hour}:00" for hour in range(7)]
    pd.DataFrame({"site": range(7), "time": hours, "u": 1.0}).to_csv("obs.csv", index=False)
    used = []
    for first, last in ((0, 3), (3, 6)):
        edges = f"{windows[0]} {hours[first]} {windows[1]} {hours[last]} --timezone Asia/Tokyo"
        run(f"all.nc obs.csv -o new.nc --error-std 1 --report r.csv {edges}")
        used += pd.read_csv("r.csv").site.tolist()
    assert used == [site + (windows[0] == "--after") for site in range(6)]


@pytest.mark.parametrize("name", ["time", "valid_time", "time_counter"])
def test_a_stale_member_is_named_in_any_calendar(run, ring, name):
    def write(member, days, calendar):
        attrs = {"units": "days since 0001-01-01", "calendar": calendar}
        one = ring.isel(member=member).expand_dims(name)
        one.assign_coords({name: (name, [days], attrs)}).to_netcdf(f"t{member}.nc")

    write(0, 3.0, "noleap")
    write(1, 3.0, "gregorian")
    assert run("t0.nc t1.nc obs.csv -o out/")[1] == ""
    write(1, 2.75, "noleap")
    assert "t1.nc holds at 0001-01-03 18:00:00" in run("t0.nc t1.nc obs.csv -o out/", 1)[1]


def test_a_failed_member_is_named(run, ring):
    (ring.isel(member=2) * np.nan).assign(depth=ring.depth).assign(
        u=lambda d: d.u.assign_attrs(ring.u.attrs)
    ).to_netcdf("m10.nc")
    assert "no valid value in m10.nc" in run(f"{MEMBER_FILES} obs.csv -o out/", 1)[1]
    ring.where(ring.member != 3).assign(depth=ring.depth).to_netcdf("all.nc")
    assert "member 3 of all.nc" in run("all.nc obs.csv -o out/", 1)[1]
    assert not Path("out").exists()


def test_a_disk_that_fills_at_the_last_file_leaves_the_last_cycle_whole(run, ring, monkeypatch):
    run(f"{MEMBER_FILES} obs.csv -o out/ --radius 1")
    before, calls = {path: path.read_bytes() for path in Path("out").iterdir()}, []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == MEMBERS:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    run(f"{MEMBER_FILES} obs.csv -o out/ --radius 3", 1)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_checksums_groups_and_invalid_values_are_told(run, ring):
    for number, path in enumerate(MEMBER_FILES.split()):
        with netCDF4.Dataset(path, "r+") as file:
            file["u"].setncatts({"checksum": "ABC", "valid_range": [-9.0, 9.0]})
            file["u"][2] = -50
            file.createGroup("ice").createVariable("h", "f8", "site")[:] = number
    out, err = run(f"{MEMBER_FILES} obs.csv -o out/ --radius 3")
    assert "ice/h differ between the members, but lie in groups" in err
    assert "outside its valid range" in err
    assert "Removed the checksums of u" in out
    new = xr.load_dataset("out/m8.nc").u
    assert (new[2], "checksum" in new.attrs) == (-50, False)


def test_no_cell_of_the_report_starts_a_formula(run, ring):
    names = ["+A1", "-2+3", "a;=1+1", " @x", "St. John's", "a-b"]
    pd.DataFrame({"site": range(6), "u": -1.5, "name": names}).to_csv("obs.csv", index=False)
    run("all.nc obs.csv -o new.nc --error-std 1 --report r.csv")
    report = pd.read_csv("r.csv")
    assert report.name.tolist() == ["'+A1", "'-2+3", "a;'=1+1", "'@x", "St. John's", "a-b"]
    assert (report.value == -1.5).all()
