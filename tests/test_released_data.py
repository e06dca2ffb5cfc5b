"""What release 3be8455 stored opens, goes on, and gives that release's numbers."""

import pickle
import shutil

import numpy as np
import pytest
import stored_jobs as jobs
import xarray as xr
from stored_jobs import STORED, Calls

import xletkf as xl
from xletkf.cli import main

# A function's digest holds its bytecode, which each version of Python spells in its own way.
pytestmark = pytest.mark.filterwarnings("ignore:.*begun with another model")


def assert_as_released(result, name):
    released = xl.load(STORED / f"{name}.nc")
    for key, variable in released.data_vars.items():
        if variable.dtype.kind == "f":
            np.testing.assert_allclose(result[key], variable, rtol=1e-10, atol=1e-12, err_msg=key)
        else:
            np.testing.assert_array_equal(result[key], variable, err_msg=key)


@pytest.mark.filterwarnings("ignore:.*holds no record of")
@pytest.mark.parametrize("stage", ["new", "half", "finished"])
@pytest.mark.parametrize(
    ("job", "runs"), [(jobs.assimilate, 6), (jobs.assimilate_footprints, 6), (jobs.calibrate, 4)]
)
def test_a_checkpoint_goes_on_where_it_stopped(job, runs, stage, tmp_path):
    folder, calls = tmp_path / "checkpoint", Calls()
    if stage != "new":
        shutil.copytree(STORED / f"{job.__name__}_{stage}", folder)
    assert_as_released(job(folder, calls), job.__name__)
    assert calls.count == {"new": runs, "half": runs // 2, "finished": 0}[stage]


@pytest.mark.parametrize("stage", ["half", "finished"])
def test_a_checkpoint_of_the_command_goes_on(stage, tmp_path):
    jobs.write_cycle_case(tmp_path)
    shutil.copytree(STORED / f"cycle_{stage}", tmp_path / "run.checkpoint")
    if stage == "finished":
        (tmp_path / "stop").touch()  # The program would fail if it were run.
    assert main(["cycle", str(tmp_path / "run.toml")]) == 0
    assert_as_released(xl.load(tmp_path / "run.nc"), "cycle")


def test_a_saved_estimate_gives_its_method():
    run = xl.load(STORED / "estimate.nc")
    method = xl.learnt_method(run)
    assert set(method) == {"stage", "source", "rate"}
    assert repr(method) == run.attrs["method"]
    assert run.letkf.final_ensemble().sizes == {"member": 6, "x": 8}


def test_a_sweep_store_is_read_and_left_as_it_is(tmp_path):
    store = shutil.copytree(STORED / "sweep_store", tmp_path / "store")
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*.npz")}
    assert_as_released(jobs.sweep(store).compute(), "sweep")
    assert before
    assert before == {path: path.stat().st_mtime_ns for path in store.rglob("*.npz")}


def test_released_import_paths_lead_to_the_same_objects():
    from xletkf.analysis.sensing.errors import CorrelatedErrors
    from xletkf.geometry.ring import Ring
    from xletkf.tuning import Tuning

    assert (CorrelatedErrors, Ring) == (xl.CorrelatedErrors, xl.Ring)
    assert xl.tuning.Tuning is Tuning
    assert xl.accessor.DatasetAccessor is xr.Dataset.letkf
    assert pickle.loads(b"cxletkf.filters\nLETKF\n.") is xl.LETKF
