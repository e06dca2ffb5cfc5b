"""Files of every released format version open whole. Never write tests/data/format_* again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stored_sweep
import xarray as xr

import xletkf as xl

VERSION_1 = Path(__file__).parents[2] / "data/format_1"
SMALL = {"sites": 8, "members": 6, "observations": 4, "cycles": 6, "state_radius": 2}


def small_run():
    experiment = xl.experiments.spatial(
        **SMALL, parameter_radius=1, parameter_inflation=xl.AdaptiveInflation(0.2)
    )
    return experiment.run(seed=3, keep=["ensembles", "observations"])


def small_sweep(store=None, realizations=2):
    grid = {"parameter_radius": [1, 4], "taper": ["window", "gaspari_cohn"]}
    options = {
        "keep": "forcing_mean",
        "chunks": {"parameter_radius": 2, "taper": 2, "realization": 1},
    }
    experiment = xl.experiments.spatial(**SMALL)
    return xl.sweep(experiment, grid, realizations=realizations, seed=3, store=store, **options)


def assert_same(stored, fresh):
    """Another processor rounds otherwise, and the truth's ten units of settling amplify that."""
    xr.testing.assert_allclose(stored, fresh[list(stored)], rtol=1e-3, atol=1e-3)
    for name, variable in stored.variables.items():
        assert variable.dtype.kind == fresh[name].dtype.kind


def test_an_archive_opens_repeats_and_continues():
    run = xl.load(VERSION_1 / "run.nc")
    assert (run.xletkf_format_version, run.seed, len(run.variables)) == (1, 3, 31)
    assert_same(run, small_run())
    assert_same(run, xl.experiments.repeat(run))
    later = xl.observations(
        run.state_truth[-1:].assign_coords(time=[0.35]), error_variance=1, variable="state"
    )
    continued = xl.assimilate(xl.Lorenz96(), run, later, xl.LETKF(xl.Window(2)))
    assert np.isfinite(continued.forcing_mean.sel(time=0.35)).all()


def test_a_store_is_read_without_a_run_and_then_extended(tmp_path, monkeypatch):
    store = shutil.copytree(VERSION_1 / "store", tmp_path / "store")
    with monkeypatch.context() as patch:
        patch.setattr(xl.experiments.Experiment, "run", lambda *_, **__: pytest.fail("It ran."))
        stored = small_sweep(store).compute()
    assert_same(stored, small_sweep().compute())
    xr.testing.assert_identical(small_sweep(store, 3).isel(realization=[0, 1]).compute(), stored)


def own_sweep(function, name, tmp_path):
    """The stored values, from a copy in which no chunk can be computed again."""
    store = shutil.copytree(VERSION_1 / name, tmp_path / name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "xletkf.experiments.sweeps.running.Workload._compute", lambda *_: pytest.fail("It ran.")
        )
        return xl.sweep(function, {"a": [1, 2]}, realizations=1, store=store).y.values.ravel()


@pytest.mark.filterwarnings("ignore:.*numpy was")
@pytest.mark.parametrize("name", ["store_plain", "store_identity_plain"])
def test_a_functions_store_resumes_until_its_data_changes(name, tmp_path, monkeypatch):
    assert own_sweep(stored_sweep.plain, name, tmp_path).tolist() == [9, 12]
    monkeypatch.setattr(stored_sweep, "WEIGHTS", np.ones(3))
    with pytest.raises(ValueError, match="other settings: weighted is"):
        own_sweep(stored_sweep.plain, name, tmp_path / "again")


def test_a_store_without_an_identity_says_what_it_cannot_check(tmp_path):
    with pytest.warns(xl.XletkfWarning, match="no record of MODEL"):
        values = own_sweep(stored_sweep.with_a_model, "store_with_a_model", tmp_path)
    assert values.tolist() == [0.25, 0.5]


def small_fit(checkpoint, runs):
    """A calibration of three iterations whose model can be run only so many times."""
    allowed = iter(range(runs))

    def forward(rate):
        next(allowed)
        return rate.values[:, [0, 2]] ** 2

    prior = xr.DataArray(1 + np.arange(15.0).reshape(5, 3) % 4 / 4, dims=("member", "site"))
    obs = xl.observations(pd.DataFrame({"site": [0, 2], "value": [2.0, 1.5]}), error_std=0.5)
    return xl.calibrate(forward, prior, obs, xl.LETKF(), iterations=3, checkpoint=checkpoint)


@pytest.mark.filterwarnings("ignore:.*begun with another model")
def test_a_calibration_resumes_after_its_first_two_iterations(tmp_path):
    store = shutil.copytree(VERSION_1.with_name("checkpoint_1_calibration"), tmp_path / "store")
    resumed, whole = small_fit(store, runs=1), small_fit(None, runs=3)
    unrecorded = ["predicted", "group_misfit"]  # of the first two
    xr.testing.assert_allclose(resumed.drop_vars(unrecorded), whole.drop_vars(unrecorded))
    xr.testing.assert_allclose(resumed.isel(iteration=2), whole.isel(iteration=2))
    assert resumed.predicted[:2].isnull().all()


@pytest.mark.filterwarnings("ignore:.*begun with another model")
def test_a_calibration_of_format_2_has_kept_its_predictions(tmp_path):
    store = shutil.copytree(VERSION_1.with_name("checkpoint_2_calibration"), tmp_path / "store")
    xr.testing.assert_allclose(small_fit(store, runs=1), small_fit(None, runs=3))
