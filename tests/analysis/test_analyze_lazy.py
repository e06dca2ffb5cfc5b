"""A dask-backed ensemble gives the same analysis, later and a chunk at a time."""

import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from brute_force import assert_close, observe, random_ensemble

import xletkf as xl

GRID = {"p": [850.0, 500, 200], "lat": np.linspace(80, -80, 9), "lon": np.arange(0.0, 360, 24)}
METHOD = xl.LETKF(xl.GaspariCohn(half_width=2000), 1.1)


@pytest.fixture(scope="module")
def data():
    u = random_ensemble(GRID).where(lambda u: (u.lat != 20) | (u.lon > 50))
    k = random_ensemble(GRID, seed=1).isel(p=0, drop=True).astype("f4").T
    return xr.Dataset({"u": u, "k": k, "g": random_ensemble({}, seed=2)})


@pytest.fixture(scope="module")
def obs():
    rng = np.random.default_rng(3)
    spans = {"p": (200, 850), "lat": (-80, -1), "lon": (-180, 180)}
    places = {name: rng.uniform(*span, 40) for name, span in spans.items()}
    return observe(variable=["u", "k"] * 20, **places)


def refuse(*_, **__):
    raise AssertionError("dask computed early")


def check(lazy, obs, method=METHOD, **settings):
    with dask.config.set(scheduler=refuse):
        found = xl.analyze(lazy, obs, method, **settings)
    assert found.u.chunks is not None
    expected, found = xl.analyze(lazy.compute(), obs, method, **settings), found.compute()
    assert found.dtypes == expected.dtypes
    assert_close(found.drop_vars("k"), expected.drop_vars("k"))
    assert_close(found.k, expected.k, 1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: data.chunk(),
        lambda data: data.chunk(lat=4, lon=7, p=2),
        lambda data: data.chunk(member=1, lat=5),
        lambda data: data.chunk(lat=4).chunk(lat=3, lon=8),
        lambda data: data.chunk(lat=4).isel(lon=np.roll(np.arange(15), 4)),
        lambda data: (lazy := data.chunk(lat=4)) + lazy.mean("lon"),
        lambda data: data.chunk(lat=4).persist(),
        lambda data: data.assign(u=data.u.chunk(lon=5)),
    ],
)
def test_any_graph_gives_the_result_in_memory(data, obs, make):
    check(make(data), obs)


def test_one_file_for_each_member(data, obs, tmp_path):
    paths = [tmp_path / f"member{number}.nc" for number in range(6)]
    for number, path in enumerate(paths):
        data.isel(member=number).to_netcdf(path)
    with xr.open_mfdataset(paths, combine="nested", concat_dim="member", chunks={"lat": 5}) as lazy:
        check(lazy, obs)
        xl.analyze(lazy, obs, METHOD).to_netcdf(tmp_path / "analysis.nc")
    assert_close(xr.load_dataset(tmp_path / "analysis.nc").u, xl.analyze(data, obs, METHOD).u)


@pytest.mark.parametrize(
    "method",
    [
        xl.LETKF(),
        xl.LETKF(xl.Window(xr.DataArray(np.linspace(1e3, 6e3, 9), {"lat": GRID["lat"]}))),
        xl.LETKF(xl.Window(4000), vertical={"p": xl.Window(200)}, observed="u"),
        xl.LETKF(xl.Window(4000), [xl.AdditiveNoise(0.3), xl.RelaxToPriorSpread(0.5)]),
        xl.LETKF(xl.Window(4000), xl.AdaptiveInflation(0.3), bounds=(-9, None)),
    ],
)
def test_every_setting_is_blind_to_the_chunks(data, obs, method):
    check(data.chunk(p=2, lat=4, lon=7), obs, method, outlier_threshold=9, seed=4)


def squared(ensemble, obs):
    return (ensemble.u**2).sel(p=obs.p, lat=obs.lat, lon=obs.lon % 360, method="nearest")


def test_an_operator_stays_lazy(data, obs):
    check(data.chunk(member=2, lat=4), obs, operator=squared)


@pytest.mark.parametrize("operator", [None, squared])
def test_the_report(data, obs, operator):
    settings = {"operator": operator, "outlier_threshold": 1, "return_report": True}
    lazy = xl.analyze(
        data[["u", "g"]].chunk(lat=4), obs.isel(obs=slice(0, 40, 2)), METHOD, **settings
    )
    expected = xl.analyze(data[["u", "g"]], obs.isel(obs=slice(0, 40, 2)), METHOD, **settings)
    assert set(lazy[1].status.values) == {"used", "outlier"}
    for found, answer in zip(dask.compute(*lazy), expected, strict=True):
        assert_close(found, answer)


def test_what_is_left_out_is_reported_when_it_is_computed(data):
    lazy = xl.analyze(data.u.chunk(lat=4), observe(p=[500, 900], lat=0, lon=100), METHOD)
    with pytest.warns(xl.XletkfWarning, match="1 lie outside"):
        lazy.compute()


@pytest.mark.parametrize(
    ("threads", "use"),
    # An idle thread would read ahead for the increment's background, which is not ours to hold up.
    [(2, lambda analysis, _: analysis), (1, lambda analysis, background: analysis - background)],
)
def test_only_a_few_chunks_are_in_memory_at_once(threads, use):
    alive, counts, lock = weakref.WeakValueDictionary(), [], threading.Lock()

    def read(block_id):
        chunk = np.random.default_rng(block_id).normal(size=(1, 10))
        with lock:
            alive[len(counts)] = chunk
            counts.append(len(alive))
        return chunk

    members = da.map_blocks(read, chunks=((1,) * 4, (10,) * 50), meta=np.empty((0, 0)))
    lazy = xr.DataArray(members, dims=("member", "site"), name="u")
    with dask.config.set(num_workers=threads):
        analysis = xl.analyze(lazy, observe(site=np.arange(0, 500, 5)), xl.LETKF(xl.Window(8)))
        abs(use(analysis, lazy)).max().compute()
    assert max(counts) <= members.npartitions / 5


def test_members_in_files_of_their_own_are_read_side_by_side(tmp_path):
    for member in range(12):
        values = np.random.default_rng(member).normal(size=6000)
        xr.DataArray(values, dims="site", name="u").to_netcdf(tmp_path / f"{member}.nc")
    held = []

    def weigh(key, result, graph, state, worker):
        held.append(
            sum(each.nbytes for each in state["cache"].values() if type(each) is np.ndarray)
        )

    options = {"combine": "nested", "concat_dim": "member", "chunks": {"site": 100}}
    with xr.open_mfdataset(sorted(tmp_path.glob("*.nc")), **options) as ensemble:
        obs = observe(site=np.arange(0, 6000, 100))
        with dask.callbacks.Callback(posttask=weigh), dask.config.set(num_workers=2):
            xl.save(xl.analyze(ensemble, obs, xl.LETKF(xl.Window(8))), tmp_path / "analysis.nc")
    assert max(held) < ensemble.u.nbytes / 4


@pytest.mark.slow
def test_on_a_cluster(data, obs):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    expected, report = xl.analyze(data, obs, METHOD, return_report=True)
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        lazy = data.chunk(member=3, lat=4)
        assert_close(xl.analyze(lazy, obs, METHOD).u.compute(), expected.u)
        found = xl.analyze(data.chunk(lat=4).persist(), obs, METHOD)
        assert_close(found.u.compute(), expected.u)
        found = dask.compute(*xl.analyze(lazy.persist(), obs, METHOD, return_report=True))
    assert_close(found[0].u, expected.u)
    assert_close(found[1], report, 1e-6)
