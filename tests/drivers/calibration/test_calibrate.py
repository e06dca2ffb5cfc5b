"""`calibrate` against closed forms, and through failures and restarts."""

import sys
import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from calibration_problems import Boreholes, kalman
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.drivers.calibration.choosing import leave_one_out

LINE = xl.Cartesian("x")
X = xr.DataArray(np.zeros(120), {"x": np.arange(120.0)})
WELLS = np.arange(2, 120, 4)


def field(members, seed, **more):
    settings = {"mean": 0, "std": 1, "length_scale": 3, "geometry": LINE} | more
    return xl.smooth_ensemble(X, members=members, seed=seed, **settings).rename("k")


def observed(values, error=0.1, **columns):
    frame = pd.DataFrame({"value": np.ravel(values), **columns})
    return xl.observations(frame, value="value", error_std=error)


def at_wells(k):
    return np.sinh(np.asarray(k)[..., WELLS] / 2)


TRUTH = field(1, 99)[0]
OBS = observed(at_wells(TRUTH) + np.random.default_rng(0).normal(0, 0.1, 30), x=WELLS)


def fitted(forward=at_wells, prior=None, obs=OBS, **keywords):
    prior = field(15, 0) if prior is None else prior
    return xl.calibrate(forward, prior, obs, **{"geometry": LINE} | keywords)


def error(fit):
    return float(fit.k_mean.letkf.rmse(TRUTH))


def assert_kalman(final, prior, operator, values, errors):
    mean, covariance = kalman(prior.mean(axis=0), np.cov(prior.T), operator, values, errors)
    np.testing.assert_allclose(final.mean(axis=0), mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(final.T), covariance, atol=1e-8)


@settings(max_examples=15)
@given(st.integers(2, 20), st.integers(1, 25), st.integers(1, 6), st.floats(0.01, 10))
def test_a_linear_problem_gives_the_kalman_posterior(members, count, iterations, noise):
    random = np.random.default_rng(members * count)
    prior, operator = random.normal(size=(members, 7)), random.normal(size=(count, 7))
    obs = observed(random.normal(size=count), noise)
    ensemble = xr.Dataset(
        {"k": (("member", "cell"), prior[:, 1:]), "rate": ("member", prior[:, 0])}
    )
    fit = xl.calibrate(
        lambda e: np.c_[e.rate, e.k] @ operator.T, ensemble, obs, xl.LETKF(), iterations=iterations
    )
    final = np.c_[fit.rate_final, fit.k_final]
    assert_kalman(final, prior, operator, obs.value.values, noise**2 * np.eye(count))
    first = np.sqrt(np.mean((prior @ operator.T - obs.value.values) ** 2)) / noise
    assert fit.misfit.sizes == {"iteration": iterations}
    assert fit.misfit[0] == pytest.approx(first)


@pytest.fixture(scope="module")
def boreholes(reference):
    return Boreholes.read(reference / "arrenaes/AM13_data.mat")


def test_also_with_the_correlated_errors_of_the_boreholes(boreholes):
    prior, errors = boreholes.prior(30, 0), boreholes.shared_errors + 0.64 * np.eye(702)
    given = boreholes.forward, prior, boreholes.observations, xl.LETKF()
    fit = xl.calibrate(*given, errors=xl.CorrelatedErrors(errors))
    final, prior = (each.values.reshape(30, -1) for each in (fit.slowness_final, prior))
    assert_kalman(final, prior, boreholes.matrix, boreholes.times, errors)


@pytest.mark.parametrize(
    ("draws", "keywords", "limit"),
    [(30, {}, 0.49), (1000, {"members": 120, "iterations": 1}, 0.42)],
)
def test_it_predicts_rays_that_it_has_not_seen(boreholes, draws, keywords, limit):
    seen, unseen = boreholes.only(boreholes.fold != 0), boreholes.only(boreholes.fold == 0)
    given = seen.forward, seen.prior(draws, 0), seen.observations
    fit = xl.calibrate(*given, geometry=seen.PLANE, footprint=seen.rays, **keywords)
    assert unseen.rmse(fit.slowness_mean) < limit
    assert 0.75 < np.sqrt((fit.slowness_spread**2).mean()) / seen.exact()[1] < 1.25


def test_cross_validation_is_the_error_of_updating_without_each_member():
    random = np.random.default_rng(0)
    x, y, weights = random.normal(size=(7, 3)), random.normal(size=(7, 5)), random.random((3, 5))
    expected = np.zeros(3)
    for truth in range(7):
        others = np.delete(x, truth, 0), np.delete(y, truth, 0)
        # Six members divide by 5 where the seven divide by 6.
        found = [
            oracle.local_analysis(*others, y[truth] + noise, 6 / 5, weights).mean(axis=0)
            for noise in np.eye(6, 5, -1)
        ]
        expected += ((found[0] - x[truth]) ** 2 + ((found[1:] - found[0]) ** 2).sum(axis=0)) / 7
    score = leave_one_out((x - x.mean(axis=0)).T, (y - y.mean(axis=0)).T / 6**0.5, weights)
    np.testing.assert_allclose(score.error, expected)


def test_it_picks_a_localization_nearly_as_good_as_the_best_and_names_it():
    prior = field(15, 0)
    before = prior.copy(deep=True)
    fit = fitted(prior=prior)
    by_hand = [error(fitted(method=xl.LETKF(xl.GaspariCohn(width)))) for width in (2, 4, 8, 16)]
    assert error(fit) < min(1.15 * min(by_hand), 0.5 * error(fitted(method=xl.LETKF())))
    assert "GaspariCohn(half_width=" in fit.attrs["method"]
    assert fit.identical(fitted(threads=1))
    assert prior.identical(before)


def test_without_positions_it_localizes_by_correlation():
    prior, obs = field(25, 0), OBS.drop_vars("x")
    fit = fitted(prior=prior, obs=obs, geometry=None)
    assert "ByCorrelation" in fit.attrs["method"]
    assert error(fit) < 0.8 * error(fitted(prior=prior, obs=obs, method=xl.LETKF()))


def test_fields_and_global_parameters_mix_within_bounds():
    gain = xr.DataArray(np.random.default_rng(1).uniform(0.5, 3, 40), dims="member")
    prior = xr.Dataset({"k": np.exp(field(40, 0)).astype("f4"), "gain": gain, "depth": X + 3})

    def forward(e):
        assert (e.k > 0).all() & (e.gain > 0.4).all() & (e.gain < 3.1).all()
        return np.c_[at_wells(np.log(e.k)) * e.gain.values[:, None] / 2, e.gain]

    obs = observed([*OBS.value.values, 2.0], x=[*WELLS, np.nan])
    fit = fitted(forward, prior, obs, bounds={"k": (0, None), "gain": (0.4, 3.1)}, run_final=True)
    assert abs(fit.gain_mean - 2) < 0.2
    assert np.log(fit.k_final).letkf.rmse(TRUTH) < 0.45
    assert fit.k_final.dtype == np.float32
    misfit = np.sqrt(np.mean((forward(fit.letkf.final_ensemble()) - obs.value.values) ** 2)) / 0.1
    assert fit.misfit[-1] == pytest.approx(misfit)


@pytest.mark.parametrize("keywords", [{}, {"bounds": (-9, 9)}, {"members": 8}])
def test_land_keeps_its_bits(keywords):
    prior = field(15, 0).where(X.x != 100).where(X.x != 101, -999.0)
    fit = fitted(prior=prior, mask=(X.x < 99) | (X.x > 105), **keywords)
    xr.testing.assert_equal(fit.k_final[:, 99:106], prior[: fit.sizes["member"], 99:106])
    assert np.isfinite(fit.k_mean[:99]).all()


def test_a_step_that_makes_the_misfit_grow_is_shortened():
    prior = xr.DataArray(np.linspace(-0.3, 0.3, 12), dims="member", name="rate")
    given = lambda rate: np.exp(rate.values[:, None]), prior, observed([20.0], 1e-5), xl.LETKF()
    with warnings.catch_warnings(action="ignore", category=xl.XletkfWarning):
        fit = xl.calibrate(*given, iterations=14)
    assert not fit.accepted[1]
    assert fit.rate_mean == pytest.approx(np.log(20), abs=0.01)
    with pytest.warns(xl.XletkfWarning, match="steps were shortened"):
        short = xl.calibrate(*given, iterations=2, conflicts="ignore")
    np.testing.assert_array_equal(short.rate_final, prior)


def test_it_stops_at_the_noise_level():
    fit = fitted(iterations=30, stop_at_noise=True, method=xl.LETKF(xl.GaspariCohn(6)))
    assert fit.sizes["iteration"] < 30
    assert fit.misfit[-1] <= np.sqrt(1 + 2 * np.sqrt(2 / 30)) < fit.misfit[-2]
    misfit = np.sqrt(np.mean((at_wells(fit.k_final) - OBS.value.values) ** 2)) / 0.1
    assert fit.misfit[-1] == pytest.approx(misfit)


def test_a_large_prior_gives_members_with_its_leading_modes():
    prior, seen = field(300, 0), []
    fitted(lambda k: seen.append(k.values) or at_wells(k), prior, members=12, iterations=1)
    power, modes = np.linalg.eigh(np.cov(prior.values.T))
    (members,) = seen
    leading = modes[:, -11:] * power[-11:] @ modes[:, -11:].T
    np.testing.assert_allclose(np.cov(members.T), leading, atol=1e-9)
    np.testing.assert_allclose(members.mean(axis=0), prior.mean("member"), atol=1e-12)


def fragile(member):
    if member.member == 3:
        raise RuntimeError("no convergence")
    return at_wells(member) * (np.nan if member.member == 5 else 1)


def test_failed_members_are_named_or_replaced():
    with pytest.raises(RuntimeError, match="no convergence") as caught:
        fitted(xl.PerMember(fragile))
    assert "in iteration 0: member 3" in caught.value.__notes__[0]
    with pytest.warns(xl.XletkfWarning, match="8 failed members were replaced"):
        fit = fitted(xl.PerMember(fragile), on_failure="replace")
    assert (fit.replaced == fit.member.isin([3, 5])).all()
    assert error(fit) < 1.3 * error(fitted())


def test_what_no_member_predicts_is_left_out():
    with pytest.warns(xl.XletkfWarning, match="1 lie on masked points"):
        fit = fitted(lambda k: at_wells(k) * np.where(WELLS == 2, np.nan, 1), iterations=1)
    assert fit.status.values.tolist() == ["masked", *["used"] * 29]


def test_a_killed_calibration_goes_on_with_the_same_bits(tmp_path):
    runs = []

    def forward(k):
        runs.append(None)
        if len(runs) == 3:
            raise KeyboardInterrupt
        return at_wells(k)

    with pytest.raises(KeyboardInterrupt):
        fitted(forward, checkpoint=tmp_path)
    with warnings.catch_warnings(action="ignore", category=xl.XletkfWarning):  # `runs` has changed
        resumed, again = (fitted(forward, checkpoint=tmp_path) for _ in range(2))
    assert len(runs) == 5
    assert resumed.equals(fitted())
    assert again.equals(resumed)
    with pytest.raises(ValueError, match="differs in observations"):
        fitted(forward, obs=OBS.assign(value=OBS.value + 1), checkpoint=tmp_path)


@pytest.mark.slow
def test_members_run_on_dask_workers():
    from distributed import Client, get_worker

    def simulate(member):
        return get_worker() and at_wells(member)

    with Client(processes=False, n_workers=1, dashboard_address=None):
        fit = fitted(xl.PerMember(simulate), iterations=2)
    assert fit.equals(fitted(iterations=2))


@pytest.mark.slow
def test_the_model_may_be_a_program(tmp_path):
    script = tmp_path / "model.py"
    script.write_text(
        "import sys, netCDF4\n"
        "with netCDF4.Dataset(sys.argv[1]) as given, netCDF4.Dataset(sys.argv[2], 'w') as out:\n"
        "    out.createDimension('obs', 1)\n"
        "    out.createVariable('flow', 'f8', 'obs')[:] = 2 * given['rate'][...]\n"
    )
    program = xl.Command([sys.executable, script, "{input}", "{output}"])
    prior = xr.DataArray([0.0, 1.0, 2.0], dims="member", name="rate")
    fit = xl.calibrate(program, prior, observed([4.0], 2.0), iterations=1)
    assert fit.rate_mean == pytest.approx(1.5)


def test_a_fit_is_saved_plotted_and_explored(tmp_path):
    import holoviews as hv

    prior = xr.Dataset({"k": field(15, 0), "offset": field(15, 1)[:, 0].drop_vars("x") / 9})
    fit = fitted(lambda e: at_wells(e.k + e.offset), prior, iterations=2, on_failure="replace")
    xl.save(fit, tmp_path / "fit.nc")
    loaded = xl.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(loaded, fit)
    np.testing.assert_array_equal(xl.plots.misfit(loaded).Curve.Members["misfit"], fit.misfit)
    assert xl.plots.estimate(loaded, "offset").Histogram.I["members"].sum() == 15
    bars = xl.plots.histograms(loaded, "offset").Histogram
    assert bars.Prior.range(0) == pytest.approx(tuple(np.sort(prior.offset)[[0, -1]]))
    assert bars.Posterior.range(0)[1] == pytest.approx(float(fit.offset_final.max()))
    hv.render(xl.plots.misfit(loaded), backend="matplotlib")
    import panel as pn

    assert len(xl.explore(tmp_path / "fit.nc").select(pn.pane.HoloViews)) == 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"forward": None}, "must be a function"),
        ({"forward": lambda k: at_wells(k).T}, "must return the shape"),
        ({"forward": lambda k: k}, "must return the dimensions"),
        ({"forward": lambda k: at_wells(k) * np.nan}, "blew up in iteration 0"),
        ({"iterations": 0}, "at least 1"),
        ({"members": 16}, "larger prior"),
        ({"bounds": (0, None)}, "between the bounds"),
        ({"bounds": {"kk": (0, 1)}}, "Did you mean 'k'"),
        ({"obs": OBS.assign(value=OBS.value * np.nan)}, "No observation can be used"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        fitted(**change)
