"""`xletkf calibrate` and `TextCommand`, with a linear program whose posterior is known."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from calibration_problems import Valley, kalman

import xletkf as xl
from xletkf.cli import main
from xletkf.cli.priors import Priors, grid_of
from xletkf.cli.settings import Table

# The head at well i is k[i] * t + rate. The sum of the k is only in the listing.
PROGRAM = """
BEGIN { getline rate < "rate.in"; getline < "k.txt"; a = $1; getline < "k.txt"; b = $1
  print "time,A,B" > "heads.csv"
  for (t = 0; t < 5; t += 2) printf "%g,%.12g,%.12g\\n", t, a*t + rate, b*t + rate > "heads.csv"
  printf "BUDGET\\n total = %.12g\\n", a + b > "run.lst" }
"""
OPERATOR = np.array([[1, 0, 1], [3, 0, 1], [0, 2, 1], [1, 1, 0], [0, 4, 1]])
VALUES = np.array([1.1, 2.0, 0.3, 0.4])
SETTINGS = """
members = 4
iterations = 2
[prior.k]
names = ["a", "b"]
mean = 0
std = 1
[prior.rate]
mean = 0.5
std = 1
[filter]
[observations]
file = "obs.csv"
error_std = 0.5
[[forecasts]]
station = "b"
time = 4
[model]
command = "awk -f model.awk"
template = "model"
arrays = { "k.txt" = "k" }
templates = "rate.in.tpl"
tables = "heads.csv"
instructions = "run.lst.ins"
interpolate = true
"""


@pytest.fixture
def case(tmp_path):
    files = {"model.awk": PROGRAM, "rate.in.tpl": f"ptf ~\n~{'rate':^20}~\n"}
    files |= {"run.lst.ins": "pif @\n@total@ @=@ !total!\n", "heads.csv": "time,A,B\n0,9,9\n9,9,9"}
    (tmp_path / "model").mkdir()
    for name, text in files.items():
        (tmp_path / "model" / name).write_text(text)
    rows = "a,1,1.1\na,3,2.0\nb,1,\nb,2,0.3\ntotal,4,0.4\n"
    (tmp_path / "obs.csv").write_text("station,time,value\n" + rows)
    return tmp_path


def run(case, *changes, flags=(), name="fit"):
    text = SETTINGS
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (case / f"{name}.toml").write_text(text)
    return main(["calibrate", str(case / f"{name}.toml"), *flags])


def assert_posterior(fit):
    prior = np.linalg.lstsq(OPERATOR, fit.predicted[0].values.T)[0]
    np.testing.assert_allclose(prior.mean(axis=1), [0, 0, 0.5], atol=1e-9)
    given = OPERATOR[:4], VALUES, 0.25 * np.eye(4)
    mean, covariance = kalman(prior.mean(axis=1), np.cov(prior), *given)
    np.testing.assert_allclose([*fit.k_mean, fit.rate_mean], mean, atol=1e-8)
    assert fit.predicted_mean[-1] == pytest.approx(OPERATOR[4] @ mean)
    assert fit.predicted_std[-1] ** 2 == pytest.approx(OPERATOR[4] @ covariance @ OPERATOR[4])


def test_a_file_gives_the_posterior_a_forecast_and_a_scenario(case, capsys):
    assert run(case) == 0
    assert_posterior(fit := xl.load(case / "fit.nc"))
    assert f"b at 4: {fit.predicted_mean[-1]:.4g} (" in capsys.readouterr().out
    listing = pd.read_csv(case / "fit.predictions.csv")
    assert listing.station.tolist() == ["a", "a", "b", "total", "b"]
    np.testing.assert_allclose(listing.predicted_upper, fit.predicted_upper)
    assert run(case, ("iterations = 2", "iterations = 3")) == 0
    assert (case / "fit.members/member_0/log.txt").read_text().count("$ awk") == 5
    assert_posterior(fit := xl.load(case / "fit.nc"))
    doubled = '"k.txt" = "k"', '"k.txt" = "2 * k"'
    assert run(case, doubled, flags=["--scenario", str(case / "fit.nc")], name="wet") == 0
    total = xl.load(case / "wet.scenario.nc").predicted[:, 3]
    np.testing.assert_allclose(total, 2 * fit.k_final.sum("k_name"))


def test_members_are_run_elsewhere(case, capsys):
    change = "interpolate", "elsewhere = true\ninterpolate"
    for iteration in range(3):
        assert run(case, change) == 3
        assert "4 of the 4 members" in capsys.readouterr().out
        for folder in (case / f"fit.members/iteration_{iteration}").glob("member_*"):
            subprocess.run(["awk", "-f", "model.awk"], cwd=folder, check=True)
    assert run(case, change) == 0
    assert_posterior(xl.load(case / "fit.nc"))


def test_a_failed_run_is_tried_again_and_no_old_result_is_read(case, capsys):
    script = "test -e ../seen$1 || { touch ../seen$1; exit 0; }\nawk -f model.awk\n"
    (case / "model/flaky.sh").write_text(script)
    flaky = "awk -f model.awk", "sh flaky.sh {member}"
    assert run(case, flaky) == 1
    assert "member 0 failed: the program did not write" in capsys.readouterr().err
    assert run(case, flaky, ("interpolate", "retries = 1\ninterpolate")) == 0
    assert_posterior(xl.load(case / "fit.nc"))


@pytest.mark.parametrize(
    ("change", "cause", "has_run"),
    [
        (("prior.rate", "prior.rat"), "rate.in.tpl, line 2: no parameter is called 'rate'", False),
        (('= "k" }', '= "exp(kk)" }'), "needs the variable 'kk'", False),
        (('tables = "heads.csv"', ""), "no result called 'a' in", False),
        (('"k.txt" =', '"../k.txt" ='), "inside each member's folder", False),
        (("std = 1\n[filter]", "log_std = 1\n[filter]"), "In [prior.rate] of", False),
        (("error_std", "thin = 2\nerror_std"), "thin needs a model's state", False),
        (("[filter]", "[filter]\ndrift = 1"), "has a Drift", False),
        (("interpolate = true", "iterations = 3"), "Move iterations above", False),
        (('station = "b"', 'station = "bb"'), "no result called 'bb'", True),
        (("time = 4", "time = 5"), "heads.csv has no result for 'b' at time 5", True),
    ],
)
def test_bad_input_names_its_cause(case, capsys, change, cause, has_run):
    assert run(case, change) == 1
    said = capsys.readouterr().err
    assert cause in said
    assert (case / "fit.members").exists() == ("member 0" in said) == has_run


def drawn(folder, count=4000, grid=None, **tables):
    grid = grid_of(Table(grid or {}, folder / "fit.toml"))
    return Priors(Table(tables, folder / "fit.toml"), grid, xl.Cartesian("x"), 0).ensemble(count)


def test_priors_have_the_stated_distributions(tmp_path):
    (tmp_path / "active.txt").write_text("1 1 0\n")
    (tmp_path / "median.txt").write_text("1 100 -999\n")
    prior, bounds = drawn(
        tmp_path,
        grid={"x": {"start": 0, "count": 3}, "active": "active.txt"},
        k={"median": "median.txt", "log10_std": 0.5, "length_scale": 1},
        cut={"mean": 0, "std": 2, "bounds": [0, np.inf]},
        flat={"bounds": [1, 3]},
    )
    assert bounds == {"k": (0, np.inf), "cut": (0, np.inf), "flat": (1, 3)}
    logs = np.log10(prior.k.values)
    np.testing.assert_allclose(logs.mean(axis=0), [0, 2, np.nan], atol=1e-9)
    np.testing.assert_allclose(np.cov(logs.T[:2])[0], [0.25, 0.25 * np.exp(-0.5)], atol=0.02)
    assert prior.cut.mean() == pytest.approx(2 * np.sqrt(2 / np.pi), abs=0.05)
    np.testing.assert_allclose(prior.flat.quantile([0, 0.25, 1]), [1, 1.5, 3], atol=0.04)
    assert abs(xr.corr(prior.cut, prior.flat)) < 0.06


def test_members_come_from_tables_and_netcdf(tmp_path):
    (tmp_path / "par.csv").write_text("real_name;HK1;hk2;rch\n0;1,5;2;7\n1;3;4;8\nbase;5;6;9\n")
    (tmp_path / "points.csv").write_text("Name,X\nhk2,20\nhk1,10\n")
    xr.Dataset({"top_final": ("member", [4.0, 5, 6])}).to_netcdf(tmp_path / "old.nc")
    files = {"rch": {"file": "par.csv"}, "top": {"file": "old.nc"}, "s": {"bounds": [0, 1]}}
    hk = {"file": "par.csv", "columns": "hk*", "points": "points.csv"}
    prior, _ = drawn(tmp_path, None, hk=hk, **files)
    assert prior.hk.values.tolist() == [[1.5, 2], [3, 4], [5, 6]]
    assert (prior.x.values.tolist(), prior.rch.values.tolist()) == ([10, 20], [7, 8, 9])
    assert (prior.top.values.tolist(), prior.s.shape) == ([4, 5, 6], (3,))


@pytest.mark.skipif(not shutil.which("mf6"), reason="needs MODFLOW 6, which .ci/run installs")
def test_the_example_calibrates_modflow(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "examples/valley", tmp_path / "valley")
    text = (folder / "fit.toml").read_text().replace("iterations = 4", "iterations = 3")
    (folder / "fit.toml").write_text(text.replace("members = 30", "members = 20"))
    assert main(["calibrate", str(folder / "fit.toml")]) == 0
    fit = xl.load(folder / "fit.nc")
    members = fit.letkf.final_ensemble()
    replica = Valley.forward(members.assign(lnk=np.log(members.k)))
    np.testing.assert_allclose(fit.predicted[fit.posterior_iteration], replica, 1e-4, 1e-4)
    assert fit.misfit[-1] < 2 < 10 < fit.misfit[0]
    assert (abs(fit.predicted_mean[-2:] - Valley(0).future) < 3 * fit.predicted_std[-2:]).all()
