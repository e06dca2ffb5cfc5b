"""Footprints, localization by correlation and correlated errors, against plain NumPy."""

import tracemalloc

import brute_force as brute
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from calibration_problems import kalman
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import xletkf as xl

PLANE = xl.Cartesian(("x", "y"))
GRID = {"y": np.arange(9.0), "x": np.arange(11.0)}
CELLS = np.array([(x, y) for y in GRID["y"] for x in GRID["x"]])


def members(seed=0, count=10):
    values = np.random.default_rng(seed).normal(size=(count, 9, 11))
    return xr.DataArray(values, GRID, ("member", "y", "x"), name="v")


def flat(ensemble):
    return ensemble.transpose("member", ...).values.reshape(ensemble.sizes["member"], -1)


def table(count=14, seed=1, **columns):
    values = np.random.default_rng(seed).normal(size=count)
    frame = pd.DataFrame({"value": values, **columns})
    return xl.observations(frame, value="value", variable="v", error_std=0.5)


def footprints(count=14, seed=2):
    random = np.random.default_rng(seed)
    weights = random.uniform(0.5, 1, (count, 99)) * (random.random((count, 99)) < 0.03)
    weights[np.arange(count), random.integers(99, size=count)] = 1.0
    return xr.DataArray(weights.reshape(count, 9, 11), GRID, ("obs", "y", "x"))


def sums(rays):
    return lambda ensemble, _: xr.dot(ensemble, rays)


def distances_to(rays):
    sensed = rays.values.reshape(len(rays), -1) != 0
    return np.array([cdist(CELLS, CELLS[row]).min(axis=1) for row in sensed]).T


def reference_analysis(ensemble, rays, obs, weights):
    predicted = flat(ensemble) @ rays.values.reshape(len(rays), -1).T
    return oracle.local_analysis(flat(ensemble), predicted, obs.value.values, 0.25, weights)


def by_correlation(ensemble, rays, threshold):
    predicted = flat(ensemble) @ rays.values.reshape(len(rays), -1).T
    correlation = np.corrcoef(flat(ensemble).T, predicted.T)[:99, 99:]
    return (np.maximum(abs(correlation) - threshold, 0) / (1 - threshold)) ** 2


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(0.3, 6), st.integers(1, 30))
def test_a_footprint_is_as_far_as_its_nearest_cell(seed, half_width, count):
    ensemble, rays, obs = members(seed), footprints(count, seed), table(count)
    method = xl.LETKF(xl.GaspariCohn(half_width))
    analysis = xl.analyze(ensemble, obs, method, geometry=PLANE, footprint=rays)
    weights = oracle.gaspari_cohn(distances_to(rays), half_width)
    expected = reference_analysis(ensemble, rays, obs, weights)
    np.testing.assert_allclose(flat(analysis), expected, atol=1e-9)


@pytest.mark.parametrize("form", ["sparse", "lazy", "transposed", "nan", "boolean", "chunked"])
def test_every_form_of_a_footprint_gives_the_same(form):
    ensemble, rays, obs = members(), footprints(), table()
    common = {"method": xl.LETKF(xl.Window(1.5)), "geometry": PLANE}
    expected = xl.analyze(ensemble, obs, footprint=rays, **common)
    if form == "sparse":
        rays = rays.copy(data=pytest.importorskip("sparse").COO(rays.values))
    elif form == "boolean":
        rays, common = rays != 0, common | {"operator": sums(rays)}
    elif form == "chunked":
        ensemble = ensemble.chunk(x=4)
    else:
        rays = {"lazy": rays.chunk(obs=5), "transposed": rays.T, "nan": rays.where(rays > 0)}[form]
    xr.testing.assert_allclose(xl.analyze(ensemble, obs, footprint=rays, **common), expected)


def test_a_well_screen_reaches_only_the_levels_near_it():
    ensemble = members().expand_dims(depth=np.arange(6.0), axis=1) * np.arange(1, 7)[:, None, None]
    screen = xr.zeros_like(ensemble[0]).expand_dims("obs").copy()
    screen[0, 1:3, 4, 5] = 0.5
    method = xl.LETKF(xl.Window(1), vertical={"depth": xl.Window(1)})
    analysis = xl.analyze(ensemble, table(1), method, geometry=PLANE, footprint=screen)
    near = (np.hypot(ensemble.y - 4, ensemble.x - 5) <= 1) & (ensemble.depth <= 3)
    assert ((analysis != ensemble).any("member") == near).all()


@pytest.mark.parametrize("chunks", [None, {"x": 4}])
def test_correlations_localize_without_position_or_geometry(chunks):
    ensemble, rays, obs = members().drop_vars(["x", "y"]), footprints(), table()
    background = ensemble.chunk(chunks) if chunks else ensemble
    analysis = xl.analyze(background, obs, xl.LETKF(xl.ByCorrelation()), operator=sums(rays))
    expected = reference_analysis(ensemble, rays, obs, by_correlation(ensemble, rays, 10**-0.5))
    np.testing.assert_allclose(flat(analysis), expected, atol=1e-9)


def test_positions_footprints_and_neither_mix():
    ensemble, rays = members(), footprints(6)
    obs = table(6, x=[*[np.nan] * 4, 2, 7], y=[*[np.nan] * 4, 3, 8])
    known = rays.where(xr.DataArray(np.arange(6) < 2, dims="obs"), 0)
    common = {"geometry": PLANE, "operator": sums(rays), "footprint": known}
    method = xl.LETKF(xl.ByCorrelation(0.2, placed=xl.GaspariCohn(2)))
    weights = by_correlation(ensemble, rays, 0.2)
    weights[:, :2] = oracle.gaspari_cohn(distances_to(rays[:2]), 2)
    weights[:, 4:] = oracle.gaspari_cohn(cdist(CELLS, [(2, 3), (7, 8)]), 2)
    expected = reference_analysis(ensemble, rays, obs, weights)
    np.testing.assert_allclose(
        flat(xl.analyze(ensemble, obs, method, **common)), expected, atol=1e-9
    )
    with pytest.warns(xl.XletkfWarning, match="2 have no valid position"):
        xl.analyze(ensemble, obs, xl.LETKF(xl.GaspariCohn(2)), **common)


def test_correlations_need_no_array_of_points_by_observations():
    random = np.random.default_rng(0)
    ensemble = xr.DataArray(random.normal(size=(6, 12_000)), dims=("member", "cell"), name="v")
    settings = {"method": xl.LETKF(xl.ByCorrelation(0.95)), "threads": 1}
    xl.analyze(ensemble[:, :9], table(9), operator=lambda e, _: e.values, **settings)
    tracemalloc.start()
    xl.analyze(ensemble, table(2000), operator=lambda e, _: e.values[:, :2000], **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12_000 * 2000


PLACES = {
    "x": np.tile([1.0, 2, 4, 9], 3),
    "y": np.tile([1.0, 1, 5, 7], 3),
    "time": np.repeat([0.0, 1, 3], 4),
    "maker": list("aabb") * 3,
}
APART = cdist(*[np.c_[PLACES["x"], PLACES["y"]]] * 2)
LATER = cdist(*[PLACES["time"][:, None]] * 2)
ALIKE = np.equal.outer(PLACES["maker"], PLACES["maker"])
FULL = 0.7 * np.exp(-APART / 3 - LATER / 2) + 0.3 * np.eye(12)
BY_TIME = [FULL[:4, :4]] * 3


@pytest.mark.parametrize(
    ("errors", "shared"),
    [
        (xl.CorrelatedErrors(FULL / 4), FULL),
        (xl.CorrelatedErrors(scipy.sparse.csr_array(FULL * ALIKE / 4)), FULL * ALIKE),
        (xl.CorrelatedErrors([each / 4 for each in BY_TIME]), scipy.linalg.block_diag(*BY_TIME)),
        (xl.CorrelatedErrors(blocks="maker", correlation=0.6), 0.6 * ALIKE),
        (xl.CorrelatedErrors(length_scale=3), np.exp(-APART / 3) * (LATER == 0)),
        (xl.CorrelatedErrors(time_scale=2), np.exp(-LATER / 2) * (APART == 0)),
        (xl.CorrelatedErrors(length_scale=3, time_scale=2, correlation=0.7), FULL),
        (
            xl.CorrelatedErrors(blocks="maker", time_scale=2, correlation=0.5),
            0.5 * np.exp(-LATER / 2) * ALIKE,
        ),
    ],
)
@pytest.mark.parametrize("localization", [None, xl.Window(99)])
def test_correlated_errors_give_the_kalman_posterior(errors, shared, localization):
    ensemble, rays, obs = members(), footprints(12), table(12, **PLACES)
    obs["value"][5], kept = np.nan, np.arange(12) != 5
    with pytest.warns(xl.XletkfWarning, match="1 are NaN"):
        analysis = xl.analyze(
            ensemble,
            obs,
            xl.LETKF(localization),
            geometry=PLANE,
            operator=sums(rays),
            errors=errors,
        )
    covariance = np.where(np.eye(12), 1, shared)[np.ix_(kept, kept)] / 4
    prior = flat(ensemble).mean(axis=0), np.cov(flat(ensemble).T)
    operator = rays.values.reshape(12, -1)[kept]
    mean, spread = kalman(*prior, operator, obs.value.values[kept], covariance)
    np.testing.assert_allclose(flat(analysis).mean(axis=0), mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(flat(analysis).T), spread, atol=1e-9)


def test_whitened_observations_keep_their_places():
    ensemble, obs = members(), table(12, **PLACES).drop_vars("time")
    errors, method = xl.CorrelatedErrors(FULL), xl.LETKF(xl.GaspariCohn(1.5))
    analysis = xl.analyze(ensemble, obs, method, geometry=PLANE, errors=errors)
    root = np.linalg.inv(scipy.linalg.sqrtm(FULL))
    predicted = ensemble.sel(x=obs.x, y=obs.y).values @ root
    weights = oracle.gaspari_cohn(cdist(CELLS, np.c_[obs.x, obs.y]), 1.5)
    expected = oracle.local_analysis(flat(ensemble), predicted, root @ obs.value.values, 1, weights)
    np.testing.assert_allclose(flat(analysis), expected, atol=1e-9)


def test_many_errors_on_the_sphere_are_nearly_as_by_their_matrix():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(40, 60, 2100), random.uniform(170, 190, 2100)
    grid = xr.DataArray(np.zeros((5, 5)), {"lat": range(40, 61, 5), "lon": range(170, 191, 5)})
    ensemble = xl.smooth_ensemble(grid, members=8, mean=0, std=0.1, length_scale=500, seed=0)
    distance = brute.great_circle(lat[:, None], lon[:, None], lat, lon)
    covariance = (0.8 * np.exp(-distance / 100) + 0.2 * np.eye(2100)) / 4
    obs = table(2100, lat=lat, lon=lon)
    obs["value"][:] = np.linalg.cholesky(covariance) @ obs.value.values
    near, exact, independent = (
        xl.analyze(ensemble.rename("v"), obs, xl.LETKF(), errors=errors)
        for errors in (
            xl.CorrelatedErrors(length_scale=100, correlation=0.8),
            xl.CorrelatedErrors(covariance),
            None,
        )
    )
    assert abs(near - exact).max() < 0.05 * abs(independent - exact).max()


def test_a_time_scale_of_dates_has_a_unit():
    hours = table(12, **PLACES)
    dates = hours.assign_coords(time=np.datetime64("2020-01-01") + hours.time.astype("m8[h]"))

    def analysis(obs, scale):
        errors = xl.CorrelatedErrors(time_scale=scale)
        return xl.analyze(
            members(), obs, xl.LETKF(), operator=sums(footprints(12)), errors=errors, geometry=PLANE
        )

    xr.testing.assert_allclose(analysis(dates, "2h"), analysis(hours, 2))
    with pytest.raises(ValueError, match="needs a unit"):
        analysis(dates, 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"footprint": footprints().values}, "must be a DataArray"),
        ({"footprint": footprints(13)}, "14 entries against 13"),
        ({"footprint": footprints()[:, ::-1]}, "do not match along 'y'"),
        ({"footprint": footprints().rename(y="z")}, "no variable does"),
        ({"footprint": footprints() > 0}, "not what it reads"),
        ({"footprint": footprints() * 0}, "are empty"),
        ({"errors": np.eye(14)}, r"CorrelatedErrors\(R\)"),
        ({"errors": xl.CorrelatedErrors(np.eye(3))}, "there are 14 observations"),
        ({"errors": xl.CorrelatedErrors(np.ones((14, 14)))}, "add the independent errors"),
        ({"errors": xl.CorrelatedErrors(np.tri(14))}, "symmetric"),
        ({"errors": xl.CorrelatedErrors(blocks="wel", correlation=0.5)}, "no column 'wel'"),
        ({"errors": xl.CorrelatedErrors(length_scale=1)}, "with positions"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    good = {"geometry": PLANE, "footprint": footprints()}
    with pytest.raises(ValueError, match=cause):
        xl.analyze(members(), table(), xl.LETKF(xl.Window(2)), **good | change)


@pytest.mark.parametrize("localization", [xl.GaspariCohn(2), xl.ByCorrelation()])
def test_a_run_is_a_series_of_such_analyses(localization):
    times = np.tile([2.0, 1.0], 7)  # not in order
    rays, obs, ensemble = footprints(), table(time=times), members()
    covariance = 0.1 * np.eye(14) + np.equal.outer(times, times) * np.outer(
        *[np.arange(14) / 14] * 2
    )
    settings = {"method": xl.LETKF(localization), "geometry": PLANE}
    errors = xl.CorrelatedErrors(covariance)
    run = xl.assimilate(lambda e, *_: e, ensemble, obs, footprint=rays, errors=errors, **settings)
    for now in (times == 1, times == 2):
        given = {"footprint": rays[now], "errors": xl.CorrelatedErrors(covariance[now][:, now])}
        ensemble = xl.analyze(ensemble, obs.isel(obs=now), **given, **settings)
    np.testing.assert_allclose(run.v_final, ensemble, atol=1e-10)
    across = xl.CorrelatedErrors(time_scale=1, correlation=0.5)
    with pytest.warns(xl.XletkfWarning, match="different analyses"):
        xl.assimilate(lambda e, *_: e, ensemble, obs, footprint=rays, errors=across, **settings)
