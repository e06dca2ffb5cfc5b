"""Bounds on a variable that is observed, or has members on them."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

RING = {"site": np.arange(20)}
SHAPES = {
    "half dry": lambda z: (2 * z).clip(0),
    "log-normal": lambda z: np.exp(1.5 * z),
    "ice": lambda z: (0.5 + 0.7 * z).clip(0, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:.*observations of 'state'")
def test_it_is_as_accurate_as_no_bounds_and_as_clipping(shape, seed):
    grid = xr.DataArray(0.0, {"lat": np.arange(30.0, 60), "lon": np.arange(30.0)}, ("lat", "lon"))
    draws = SHAPES[shape](
        xl.smooth_ensemble(grid, members=31, mean=0, std=1, length_scale=300, seed=seed)
    )
    ensemble, truth, bounds = draws[1:], draws[0], (0, 1 if shape == "ice" else None)
    noise = np.random.default_rng(seed).normal(0, 0.2, (10, 10))
    obs = xl.observations(
        truth[::3, ::3].drop_vars("member", errors="ignore") + noise, error_std=0.2
    )
    free, bounded = (
        xl.analyze(ensemble, obs, xl.LETKF(xl.GaspariCohn(300), bounds=each))
        for each in (None, bounds)
    )
    errors = [float(each.letkf.rmse(truth)) for each in (bounded, free, free.clip(*bounds))]
    assert errors[0] <= 1.1 * min(errors[1:])


@given(
    shape=st.sampled_from(list(SHAPES)),
    value=st.floats(0, 30),
    variance=st.sampled_from([1e-10, 1e-2, 1e2]),
    faint=st.booleans(),
    dtype=st.sampled_from(["f4", "f8"]),
    seed=st.integers(0, 99),
)
def test_it_stays_within_the_bounds_and_near_the_data(shape, value, variance, faint, dtype, seed):
    ensemble = SHAPES[shape](brute.random_ensemble(RING, 12, seed)).astype(dtype)
    if faint:  # the only rain at the gauge is one member's drizzle
        ensemble[:, 5] = [1e-3] + [0] * 11
    obs = brute.observe(site=[5]).assign(value=("obs", [value]), error_variance=("obs", [variance]))
    upper = 1 if shape == "ice" else np.inf
    found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(4), bounds=(0, upper)))
    assert ((found >= 0) & (found <= upper)).all()
    assert (found.mean("member") <= 1.501 * np.maximum(ensemble.max("member"), value)).all()
    assert ((found > 0) | (ensemble == 0)).all()


@pytest.mark.parametrize("inflation", [1.0, 2.0])
def test_an_observation_of_the_mean_adds_no_rain(inflation):
    rain = SHAPES["half dry"](brute.random_ensemble(RING, 12))
    obs = brute.observe(site=[5]).assign(value=("obs", [rain[:, 5].mean()]))
    found = xl.analyze(rain, obs, xl.LETKF(xl.Window(4), inflation, bounds=(0, None)))
    assert found.min() >= 0
    assert (found != rain).any()
    brute.assert_close(found.mean("member"), rain.mean("member"))


def test_far_from_its_bounds_it_is_the_plain_filter():
    humidity, obs = 50 + brute.random_ensemble(RING, 12), brute.observe(site=[2, 5.5, 11])
    obs["value"] += 50
    found, plain = (
        xl.analyze(humidity, obs, xl.LETKF(xl.Window(4), bounds=b)) for b in ((0, 100), None)
    )
    brute.assert_close(found, plain)


@pytest.mark.parametrize("lazy", [False, True])
def test_unobserved_rain_with_dry_members_and_a_trace_below_zero(lazy):
    state = brute.random_ensemble(RING, 12)
    data = xr.Dataset({"u": state, "rain": state.clip(0).where(state > -1, -1e-12)})
    obs, method = (
        brute.observe(site=[2, 5.5, 11]),
        {"rain": xl.LETKF(xl.Window(4), bounds=(0, None))},
    )
    found = xl.analyze(data.chunk(site=7) if lazy else data, obs, method).rain
    free = xl.analyze(data, obs, {"rain": xl.LETKF(xl.Window(4))}).rain.mean("member")
    assert found.min() >= 0
    brute.assert_close(found.mean("member").compute().where(free > 0.01), free.where(free > 0.01))


def test_a_run_whose_model_dries_members_out():
    rain = SHAPES["half dry"](brute.random_ensemble(RING, 12))
    obs = brute.observe(site=np.arange(6.0) * 3, time=np.arange(6) + 1).assign(
        value=("obs", [0.5] * 6)
    )
    method = xl.LETKF(xl.Window(3), 1.1, bounds=(0, None))

    def model(ensemble, *_):
        return (ensemble - 0.05).clip(0)

    run = xl.assimilate(model, rain, obs, method)
    for row in range(6):
        rain = xl.analyze(model(rain), obs.isel(obs=[row]), method)
    np.testing.assert_allclose(run.u_final, rain, atol=1e-9)


def with_parameter(make):
    state = brute.random_ensemble(RING, 12)
    return xr.Dataset({"u": state, "k": make(state + 0.3 * state.roll(site=1))})


OBS = brute.observe(site=[2, 5.5, 11])


def parameter(data, **settings):
    return xl.analyze(data, OBS, {"k": xl.LETKF(xl.Window(4), **settings)}).k


@pytest.mark.parametrize(
    ("scale", "bounds"),
    [
        (1, (-1e30, 1e30)),
        (1, (-1e20, 1e30)),
        (1, (-1e15, None)),
        (1, (None, 1e15)),
        (1e-15, (-1, 2)),
        (1, (-np.finfo(float).max, np.finfo(float).max)),
    ],
)
def test_far_bounds_change_nothing(scale, bounds):
    data = with_parameter(lambda z: scale * (z + 3))
    brute.assert_close(parameter(data, bounds=bounds) / scale, parameter(data) / scale)


@pytest.mark.parametrize(
    ("scale", "bounds"),
    [(1, (0, 1e30)), (1e-15, (0, 1)), (-1, (-1e30, 0)), (1e-40, (0, None)), (1e40, (0, None))],
)
def test_beside_a_far_bound_the_near_one_gives_a_logarithm(scale, bounds):
    found = parameter(with_parameter(lambda z: scale * np.exp(z)), bounds=bounds)
    brute.assert_close(np.log(found / scale), parameter(with_parameter(lambda z: z)))


@pytest.mark.parametrize("way", ["eager", "lazy", "run"])
@pytest.mark.parametrize("transform", ["logit", "clip"])
def test_each_point_is_analysed_as_if_its_bounds_were_everywhere(way, transform):
    lower = xr.DataArray(np.where(np.arange(20) % 3, 1.0, 11.0), RING)
    share = with_parameter(lambda z: 1 / (1 + np.exp(-z))).expand_dims(layer=2, axis=2)
    share["u"] = share.u.isel(layer=0)
    data = share.assign(k=(lower + share.k).transpose("layer", "member", "site"))

    class Widen(xl.Scheme):
        def __call__(self, background, analysis):
            return analysis + 0.5 * (analysis - analysis.mean("member"))

    def analysed(data, bounds):
        schemes = [1.5, Widen(), *([xl.Drift(0.1)] if way == "run" else [])]
        method = {"k": xl.LETKF(xl.Window(4), schemes, bounds=bounds, transform=transform)}
        settings = {"operator": lambda e, o: e.u[:, :3].data[:, : o.sizes["obs"]]}
        if way != "run":
            return xl.analyze(
                data.chunk(site=7) if way == "lazy" else data, OBS, method, **settings
            ).k
        obs = OBS.assign_coords(time=("obs", [1, 2, 3]))
        run = xl.assimilate(lambda e, *_: e, data, obs, method, lag=2, **settings)
        return xr.concat(
            [run.k_final, run.k_smoothed_mean.rename(time="member").drop_vars("member")], "member"
        )

    found = analysed(data, (lower, lower + 1)) - lower
    share["k"] = share.k.transpose(*data.k.dims)
    brute.assert_close(found.compute(), analysed(share, (0, 1)).compute())


def test_points_without_a_bound_beside_points_with_one():
    data, lower = with_parameter(np.exp), xr.DataArray([0] * 5 + [np.nan] * 15, RING)
    found = parameter(data, bounds=(lower, None))
    brute.assert_close(found[:, :5], parameter(data, bounds=(0, None))[:, :5])
    brute.assert_close(found[:, 5:], parameter(data)[:, 5:])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": (np.zeros(20), None)}, "lower bound must be .* a DataArray"),
        ({"bounds": (xr.DataArray([0, 0], dims="zone"), None)}, "varies along"),
        ({"bounds": (xr.DataArray(np.zeros(20), {"site": np.arange(1, 21)}), None)}, "labels"),
        ({"bounds": (xr.DataArray(np.arange(20), RING), 17)}, "at 3 points it is not"),
        ({"bounds": (xr.DataArray(np.arange(20), RING), None)}, "at one point"),
        ({"bounds": (0, 1), "transform": "log"}, "'logit' two"),
        ({"transform": "clip"}, "does not suit bounds=None"),
        ({"bounds": (0, None), "transform": "lg"}, "Did you mean 'log'"),
        ({"bounds": (0, None), "transform": "log"}, "With transform='clip' they may lie on them"),
    ],
)
def test_bounds_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        parameter(with_parameter(lambda z: z.clip(0)), **settings)


def test_a_named_transform_overrules_the_choice():
    data = with_parameter(lambda z: z + 50)
    brute.assert_close(parameter(data, bounds=(0, None), transform="clip"), parameter(data))
    positive = np.exp(data.u)
    found = xl.analyze(positive, OBS, xl.LETKF(bounds=(0, None), transform="log"))
    predicted = brute.interpolated(positive, OBS)
    brute.assert_close(np.log(found), brute.analysis(data.u, predicted, OBS))


def test_rain_that_dries_out_and_returns_is_analysed_as_by_single_analyses(tmp_path):
    data = with_parameter(lambda z: z + 9)
    obs = brute.observe(site=np.arange(6.0) * 3, time=np.arange(6) + 1)
    method = {"u": xl.LETKF(xl.Window(4)), "k": xl.LETKF(xl.Window(4), 1.1, bounds=(0, None))}

    def model(ensemble, start, end):
        return ensemble.assign(k=(ensemble.u + (0 if end in (2, 3, 6) else 9)).clip(0))

    run = xl.assimilate(model, data, obs, method, lag=3)
    for row in range(6):
        data = xl.analyze(model(data, row, row + 1), obs.isel(obs=[row]), method)
        np.testing.assert_allclose(run.k_mean[row], data.k.mean("member"), atol=1e-9)
    # The last dry cycle of the spell is revised while the rain is back.
    assert (run.k_smoothed_mean[2] != run.k_mean[2])[6:12].all()


def test_a_size_whose_units_would_change_with_the_transform_draws_a_warning():
    method = {"k": xl.LETKF(inflation=xl.SpreadFloor(0.1), bounds=(0, None))}
    obs = OBS.assign_coords(time=1)
    with pytest.warns(xl.XletkfWarning, match="transform='clip'"):
        xl.assimilate(lambda e, *_: e.assign(k=e.u.clip(0)), with_parameter(np.exp), obs, method)
