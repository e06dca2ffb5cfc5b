import re
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
from cf_checker import assert_strictly_cf
from paper_fixture import quick_paper  # noqa: F401

import xletkf as xl
from xletkf.cli import main
from xletkf.experiments.reproduction.claims import judge
from xletkf.experiments.reproduction.figures import figures
from xletkf.experiments.reproduction.studies import studies

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def archives(quick_paper):  # noqa: F811
    return {path.stem: xl.load(path) for path in quick_paper.glob("*.nc")}


@pytest.fixture
def folder(quick_paper, tmp_path):  # noqa: F811
    return shutil.copytree(quick_paper, tmp_path / "paper")


@pytest.mark.parametrize("name", ["figure3", "figure4", "figure7", "figure9_field", "cost"])
def test_each_kind_of_archive_is_cf(name, quick_paper):  # noqa: F811
    assert_strictly_cf(quick_paper / f"{name}.nc")


def test_the_archives_hold_the_experiments_own_results(archives):
    assert archives.keys() == studies().keys()
    run = xl.experiments.two_scale(cycles=240, parameter_radius=2, h=0.4).run(0, 1)
    point = archives["figure9"].sel(parameter_radius=2, h=0.4, realization=1)
    assert point.forcing_rmse == run.forcing_rmse.values[80:].mean()

    run = xl.experiments.drifting(cycles=240, parameter_radius=6).run(0, 2)
    point = archives["figure7"].sel(parameter_radius=6, realization=2)
    np.testing.assert_allclose(point.forcing_at_site_1, run.forcing_mean[:, 1], rtol=1e-6)
    dashed = figures(archives)[7].panels["series"].Curve.Truth.dimension_values(1)
    np.testing.assert_allclose(dashed, run.forcing_truth[:, 1])


def test_the_report_gives_the_verdicts_of_the_archives(archives, folder):
    report = (folder / "report.html").read_text(encoding="utf-8")
    verdicts = [claim.verdict for claim in judge(archives)]
    assert re.findall(r"<h3>Claim \d+: (.*)</h3>", report) == verdicts
    assert len(verdicts) == 10
    assert re.findall(r"<h2>Figure (\d+)", report) == [str(number) for number in range(2, 11)]
    assert "quick trial" in report
    assert not re.search(r"<(script|link)[^>]* (src|href)=.http", report)


def test_a_broken_off_command_resumes(archives, folder, monkeypatch):
    ran, run = [], xl.experiments.Experiment.run

    def counting(self, *args, **kwargs):
        ran.append(self)
        return run(self, *args, **kwargs)

    monkeypatch.setattr(xl.experiments.Experiment, "run", counting)
    chunk = min(folder.glob("stores/figure2/chunks/*.npz"))
    lost = np.load(chunk)["diverged"].size
    for path in (chunk, folder / "report.html"):
        path.unlink()
    (folder / "figure2.nc").rename(folder / "figure2.nc.0123456789ab.partial")
    assert main(["paper", "--quick", "-o", str(folder)]) == 0
    assert len(ran) == lost
    xr.testing.assert_equal(xl.load(folder / "figure2.nc"), archives["figure2"])
    assert (folder / "report.html").exists()
    assert not list(folder.glob("*.partial"))


def test_the_full_size_does_not_take_a_quick_folder_or_a_file(folder, capsys):
    with dask.config.set(scheduler=pytest.fail):
        assert main(["paper", "-o", str(folder)]) == 1
        assert "cycles is 240 there and 1500 here" in capsys.readouterr().err
        assert main(["paper", "-o", str(folder / "report.html")]) == 1
        assert "is a file" in capsys.readouterr().err
