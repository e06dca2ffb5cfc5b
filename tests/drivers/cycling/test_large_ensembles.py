"""Wherever the ensemble lives, a run gives the numbers of the run in one matrix."""

import os
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xletkf as xl
from xletkf.drivers.cycling import by_member, on_dask, placing

pytestmark = pytest.mark.filterwarnings("ignore:.*failed member.*replaced")
PLANE = xl.Cartesian(("x", "y"))
SEA = xr.DataArray(np.arange(12 * 9).reshape(9, 12) % 17 > 0, dims=("y", "x"))


def first_ensemble(dtype="f8"):
    random, grid = np.random.default_rng(0), {"y": np.arange(9.0), "x": np.arange(12.0)}
    variables = {
        "heat": (("level", "member", "y", "x"), random.normal(size=(2, 6, 9, 12))),
        "source": (("member", "y", "x"), random.lognormal(0, 0.3, (6, 9, 12))),
        "drag": ("member", random.uniform(0.7, 0.9, 6)),
        "passenger": (("member", "x"), random.normal(size=(6, 12))),
    }
    return xr.Dataset(variables, grid | {"member": np.arange(10, 16)}).astype(dtype)


def gauges(days=3):
    random = np.random.default_rng(1)
    rows = [
        {"time": day, "x": random.uniform(0, 11), "y": random.uniform(0, 8), "level": n % 2}
        | {"value": random.normal()}
        for day in np.arange(1.0, days + 1)
        for n in range(8)
    ]
    return xl.observations(pd.DataFrame(rows), error_std=0.5, variable="heat")


def step(member, start, end):
    if (member.member, end) == (12, 2):
        raise RuntimeError("no convergence")
    soil = 0.5 * member.get("soil", 0 * member.source) + member.source
    heat = member.heat.roll(x=1) * member.drag + 0.1 * soil
    heat = heat.where((member.member != 14) | (end != 3)).transpose(*member.heat.dims)
    return member.assign(heat=heat.astype(member.heat.dtype), soil=soil).assign_attrs(day=end)


METHOD = {
    "heat": xl.LETKF(xl.GaspariCohn(3), [1.05, xl.AdaptiveInflation(0.3), xl.AdditiveNoise(0.01)]),
    "source": xl.LETKF(xl.Window(4), xl.Drift(0.05, 3), bounds=(0, None), start_after=1),
    "drag": xl.LETKF(),
}


def run(ensemble, model=None, days=3, **options):
    given = {"geometry": PLANE, "mask": SEA, "on_failure": "replace", "lag": 2, "seed": 2}
    given |= {"keep": ["ensembles", "observations", "background"]}
    given |= {"truth": first_ensemble().isel(member=0, drop=True)}
    method = options.pop("method", METHOD)
    return xl.assimilate(
        model or xl.PerMember(step), ensemble, gauges(days), method, **given | options
    )


def assert_same(found, expected, tolerance=1e-11):
    if "soil_final" in found and found.soil_final.chunks:  # Lazy hidden state has no history.
        expected = expected.drop_vars("soil_ensemble")
    found = found.compute()
    xr.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    assert {n: v.dtype for n, v in found.items()} == {n: v.dtype for n, v in expected.items()}
    assert found.attrs.get("failures") == expected.attrs.get("failures")


@pytest.fixture(scope="module")
def expected():
    with warnings.catch_warnings(action="ignore"):
        return run(first_ensemble())


@pytest.fixture
def large(monkeypatch):
    """Makes the small ensemble count as large, and cuts it into several blocks."""

    def enter():
        monkeypatch.setattr(placing, "LARGE", 0)
        monkeypatch.setattr(on_dask, "_SMALLEST_BYTES", 12_000)
        monkeypatch.setattr(by_member, "_SMALL_BYTES", 100)

    return enter


def whole(members, start, end):
    heat = members.heat.roll(x=1) * members.drag + 0.1 * members.source
    return members.assign(heat=heat.transpose("member", ...))


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("model", [None, whole])
def test_in_pieces_in_memory_it_has_the_same_bits(large, model, dtype):
    given = first_ensemble(dtype)
    in_matrix = run(given, model)
    large()
    # The matrix holds float32 members in float64, so a redrawn one and the past round later.
    assert_same(run(given, model), in_matrix, tolerance=0 if dtype == "f8" else 1e-5)
    xr.testing.assert_identical(given, first_ensemble(dtype))


def test_arrays_that_a_model_keeps_are_not_written_over(large):
    kept = []

    def keeping(members, start, end):
        kept.append((members, members.copy(deep=True)))
        return members

    large()
    run(first_ensemble(), keeping)
    for members, copy in kept:
        xr.testing.assert_identical(members, copy)


@pytest.mark.parametrize("chunks", [{"member": 1}, {"y": 5}])
def test_a_chunked_ensemble_stays_lazy_without_a_cluster(large, expected, chunks):
    large()
    found = run(first_ensemble().chunk(chunks))
    assert all(found[name].chunks for name in ("heat_mean", "heat_final", "soil_final"))
    assert_same(found, expected)


class Halving(xl.Scheme):
    def __call__(self, background, analysis):
        return (background + analysis) / 2


def squared(members, observations):
    at = {name: observations[name].round().astype(int) for name in ("x", "y", "level")}
    return members.heat.isel({name: each.variable for name, each in at.items()}) ** 2


@pytest.mark.parametrize(
    "options",
    [
        {"operator": squared, "times": [1.0, 3.0]},
        {"method": xl.LETKF(xl.Window(3), Halving()), "rotate": True, "lag": None},
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no position")
def test_operators_windows_schemes_and_rotations_serve_blocks_too(large, options):
    given = first_ensemble().drop_vars("passenger")
    in_matrix = run(given, **options)
    large()
    assert_same(run(given, **options), in_matrix)
    assert_same(run(given.chunk(member=2), **options), in_matrix)


def test_a_data_array_in_blocks(large):
    def aging(member, start, end):
        return member.roll(x=1).assign_attrs(age=member.attrs.get("age", 0) + 1)

    given = first_ensemble().heat, xl.PerMember(aging)
    in_matrix = run(*given, method=METHOD["heat"])
    large()
    assert_same(run(*given, method=METHOD["heat"]), in_matrix)
    assert_same(run(given[0].chunk(member=1), given[1], method=METHOD["heat"]), in_matrix)


def estimate(ensemble):
    model = xl.PerMember(lambda one, *_: one.assign(heat=one.heat.roll(x=1) + one.source))
    return xl.estimate(model, ensemble, gauges(), parameters="source", geometry=PLANE, passes=2)


@pytest.mark.filterwarnings("ignore::xletkf.EstimationWarning")
def test_estimate_in_blocks(large):
    given = first_ensemble()[["heat", "source"]]
    in_matrix = estimate(given)
    large()
    assert_same(estimate(given), in_matrix, 1e-8)
    found = estimate(given.chunk(member=1))
    assert found.source_final.chunks
    assert_same(found, in_matrix, 1e-8)


def interrupted(member, start, end):
    with open(os.environ["CALLS"], "a") as calls:
        calls.write(f"{member.member.item()} {end}\n")
    if os.environ.get("STOP") == f"{member.member.item()} {end}":
        raise KeyboardInterrupt
    return step(member, start, end)


@pytest.mark.parametrize("lazy", [False, True])
def test_blocks_go_on_from_a_checkpoint_day_after_day(large, expected, lazy, tmp_path, monkeypatch):
    large()
    given = (
        first_ensemble().chunk(member=1) if lazy else first_ensemble(),
        xl.PerMember(interrupted),
    )
    options = {"checkpoint": tmp_path / "store", "threads": 1}
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    run(*given, days=1, **options)
    monkeypatch.setenv("STOP", "13 2.0")
    with pytest.raises(KeyboardInterrupt) as caught:
        run(*given, days=2, **options)
    first_day = caught.value.run
    np.testing.assert_allclose(
        first_day.heat_final, expected.heat_ensemble[0].transpose("level", ...)
    )
    monkeypatch.delenv("STOP")
    assert_same(run(*given, **options), expected)
    calls = (tmp_path / "calls").read_text().splitlines()
    again = {call for call in calls if calls.count(call) > 1}
    # A task's result is kept at once. In memory, the unfinished cycle is run again.
    assert again <= {"12 2.0", "13 2.0", *([] if lazy else ["10 2.0", "11 2.0"])}
    spoilt = max((tmp_path / "store/arrays").iterdir(), key=lambda path: path.stat().st_size)
    with spoilt.open("r+b") as file:
        file.write(b"spoilt")
    with pytest.raises(ValueError, match="damaged"):
        run(*given, **options)


def deadly(member, start, end):
    marker = member.attrs["marker"]
    if (member.member, end) == (11, 3) and not os.path.exists(marker):
        open(marker, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    with open(f"{marker}.calls", "a") as calls:
        calls.write(f"{end}\n")
    return step(member, start, end)


@pytest.mark.slow
def test_on_workers_and_through_the_death_of_one(large, expected, tmp_path):
    given = first_ensemble().chunk(member=1)
    large()
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        given = given.assign_attrs(marker=str(tmp_path / "died"))
        found = run(given, xl.PerMember(deadly), checkpoint=tmp_path / "store")
    assert_same(found, expected)
    calls = (tmp_path / "died.calls").read_text().split()
    assert (tmp_path / "died").exists()
    assert (calls.count("1.0"), calls.count("2.0")) == (6, 6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::xletkf.EstimationWarning")
def test_workers_that_share_no_folder_estimate_and_survive_a_death(large, expected, tmp_path):
    given = first_ensemble().assign_attrs(marker=str(tmp_path / "died"))
    in_matrix = estimate(given[["heat", "source"]])
    large()
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster.scheduler_address),
    ):
        assert_same(estimate(given[["heat", "source"]].chunk(member=1)), in_matrix, 1e-8)
        with pytest.warns(xl.XletkfWarning, match="worker has gone"):
            found = run(given.chunk(member=1), xl.PerMember(deadly))
        assert_same(found, expected)


def test_a_wait_with_no_worker_is_reported(monkeypatch):
    monkeypatch.setattr("xletkf.models.members.workers._SECONDS_WITHOUT_WORKER", 0.01)
    with Client(n_workers=0, host="127.0.0.1", dashboard_address=None):
        with pytest.raises(xl.XletkfWarning, match="has no worker"):
            run(first_ensemble())
        with pytest.raises(xl.XletkfWarning, match="has no worker"):
            run(first_ensemble().chunk(member=1))
