"""Sweeps on two worker processes that listen on loopback."""

import cloudpickle
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from sweep_functions import calls
from test_sweep_store import EVERY_CALL, assert_unbroken, logged_sweep

import xletkf as xl
from xletkf.cli import main
from xletkf.io.archive import streaming

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cluster():
    xl.experiments.spatial(cycles=3).run()  # Compiled once here, and not once in each worker.
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


def small_sweep(**options):
    grid = {"parameter_radius": [2, 5, 20], "amplitude": [1, 2]}
    return xl.sweep(xl.experiments.spatial(cycles=40), grid, realizations=3, **options)


def test_a_cluster_gives_the_same_bits_as_one_thread(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_BYTES_PER_BATCH", 10_000)
    expected = small_sweep(keep="series").compute(scheduler="synchronous")
    with Client(cluster) as client:
        lazy = small_sweep(keep="series", chunks={"realization": 2})
        xr.testing.assert_identical(lazy.compute(), expected)
        xl.save(lazy, tmp_path / "sweep.nc")
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    xr.testing.assert_equal(xl.load(tmp_path / "sweep.nc"), expected)
    assert min(executed.values()) > 0


def test_the_graph_carries_no_results():
    lazy = small_sweep(keep="ensembles").state_ensemble
    assert len(cloudpickle.dumps(dict(lazy.data.dask))) < lazy[0, 0, 0].nbytes / 10


def test_a_closure_over_data_travels_to_the_workers(cluster):
    setup = xl.experiments.spatial(cycles=20).setup()

    def score(radius):
        method = xl.LETKF(xl.Window(radius), inflation=1.1)
        run = xl.assimilate(setup.model, setup.ensemble, setup.observations, method)
        return {"score": run.forecast_error.mean()}

    lazy = xl.sweep(score, {"radius": [2, 3, 4, 5]}, realizations=1)
    with Client(cluster):
        scores = lazy.score.values.ravel()
    assert scores.tolist() == [score(radius)["score"].item() for radius in (2, 3, 4, 5)]


def test_the_command_uses_the_scheduler_it_is_given(cluster, tmp_path):
    toml = tmp_path / "sweep.toml"
    toml.write_text(
        "experiment = 'spatial'\nrealizations = 3\n[settings]\ncycles = 40\n"
        "[grid]\nparameter_radius = [2, 5, 20]\namplitude = [1, 2]\n"
    )
    before = cluster.scheduler.n_tasks
    flags = ["-o", str(tmp_path / "sweep.nc"), "--scheduler", cluster.scheduler_address]
    assert main(["sweep", str(toml), *flags]) == 0
    assert cluster.scheduler.n_tasks > before
    xr.testing.assert_equal(xl.load(tmp_path / "sweep.nc"), small_sweep())


def test_a_killed_worker_loses_only_the_chunk_in_flight(cluster, tmp_path):
    (tmp_path / "die-3").touch()
    with Client(cluster):
        xl.save(logged_sweep(tmp_path), tmp_path / "sweep.nc")
    assert not (tmp_path / "die-3").exists()
    assert_unbroken(xl.load(tmp_path / "sweep.nc"))
    assert calls(tmp_path) == sorted([*EVERY_CALL, (3, 0), (3, 1)])
