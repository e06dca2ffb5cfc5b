"""What a fit predicts, what it screens out, and which runs it never repeats."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from calibration_problems import Valley, kalman
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.drivers.calibration.screening import find_conflicts

RANDOM = np.random.default_rng(0)
OPERATOR, TRUTH = RANDOM.normal(size=(8, 3)), np.array([0.5, -0.5, 0.2])
PRIOR = xr.DataArray(RANDOM.normal(size=(20, 3)), dims=("member", "zone"), name="k")
TABLE = pd.DataFrame({"station": list("aabbccdd"), "value": OPERATOR @ TRUTH})
OBS = xl.observations(TABLE, error_std=0.5)


def linear(k):
    return k.values @ OPERATOR.T


def fitted(forward=linear, obs=OBS, prior=PRIOR, method=None, **keywords):
    return xl.calibrate(forward, prior, obs, method or xl.LETKF(), **keywords)


def assert_posterior(fit, rows, values=TABLE.value.values):
    given = OPERATOR[rows], values[rows], 0.25 * np.eye(8)[rows][:, rows]
    mean, covariance = kalman(PRIOR.values.mean(axis=0), np.cov(PRIOR.values.T), *given)
    np.testing.assert_allclose(fit.k_mean, mean, atol=1e-9)
    np.testing.assert_allclose(np.cov(fit.k_final.T), covariance, atol=1e-9)


def test_withheld_and_valueless_rows_ride_along():
    obs, later = OBS.isel(obs=slice(7)), pd.DataFrame({"name": ["later"]})
    obs = obs.assign(value=obs.value.where(np.arange(7) != 6))
    fit = fitted(obs=obs, withhold=obs.station == "a", forecasts=later, run_final=True)
    assert_posterior(fit, slice(2, 6))
    assert list(fit.status.values) == ["withheld"] * 2 + ["used"] * 4 + ["missing", "forecast"]
    assert fit.obs_station[-1] == "later"
    np.testing.assert_allclose(fit.predicted[[0, -1]], [linear(PRIOR), linear(fit.k_final)])
    last = np.sort(linear(fit.k_final), axis=0)  # 5% lies at rank 1.05 of 20
    np.testing.assert_allclose(fit.predicted_lower, 0.95 * last[0] + 0.05 * last[1])
    np.testing.assert_allclose(fit.predicted_upper, 0.95 * last[-1] + 0.05 * last[-2])
    np.testing.assert_allclose(fit.predicted_std, last.std(axis=0, ddof=1))
    squares = ((last[:, :6] - TABLE.value.values[:6]) / 0.5) ** 2
    np.testing.assert_allclose(fit.observation_misfit[:6] ** 2, squares.mean(axis=0))
    by_station = squares.reshape(20, 3, 2).mean(axis=(0, 2))
    np.testing.assert_allclose(fit.group_misfit[-1].sel(group=list("abc")) ** 2, by_station)
    doubled = xl.scenario(lambda k: 2 * linear(k), fit, TABLE[["station"]])
    np.testing.assert_allclose(doubled.predicted_upper, 2 * fit.predicted_upper)


def test_a_conflict_is_named_and_one_setting_leaves_it_out():
    wrong = OBS.assign(value=OBS.value + 40 * (OBS.station == "d"))
    with pytest.warns(xl.XletkfWarning, match="2 observations conflict .*: 'd'. .*are used"):
        fit = fitted(obs=wrong)
    assert_posterior(fit, slice(None), wrong.value.values)
    assert list(fit.status.values[5:]) == ["used", "conflict", "conflict"]
    with pytest.warns(xl.XletkfWarning, match="'d'. .*left out"):
        fit = fitted(obs=wrong, conflicts="drop")
    assert_posterior(fit, slice(6))
    assert fit.used.sum() == 6
    assert fit.group_misfit[-1].idxmax() == "d"
    with pytest.warns(xl.XletkfWarning, match="2 are outliers"):
        assert_posterior(fitted(obs=wrong, outlier_threshold=5), slice(6))


def test_a_poor_fit_names_its_worst_station():
    apart = OBS.assign(value=OBS.value + np.array([0, 0, 0, 0, 0, 0, 9, -9]))
    with pytest.warns(xl.XletkfWarning, match=r"miss the observations by .* most at 'd' \("):
        fitted(obs=apart, prior=10 * PRIOR[:5], run_final=True)


def test_other_stations_show_an_offset_that_the_spread_hides():
    def found(offset, seed, stations):
        random = np.random.default_rng(seed)
        heads = 20 * random.normal(size=(31, 1)) + random.normal(size=(31, 8))
        observed = heads[0] + random.normal(size=8) + offset * (np.arange(8) == 3)
        return np.flatnonzero(find_conflicts(heads[1:] - observed, stations)).tolist()

    names = np.array(list("abcdefgh"))
    assert sum(found(15, seed, names) == [3] for seed in range(40)) >= 38
    assert not any(found(15, seed, None) for seed in range(10))
    assert sum(bool(found(0, seed, names)) for seed in range(100)) <= 1


@pytest.mark.parametrize(("marker", "said"), [(-1e30, "has -1e.30"), (7777.0, "has the misfit")])
def test_a_fill_code_or_an_absurd_misfit_fails_its_member(marker, said):
    def run(value, **keywords):
        def forward(k):
            predicted = linear(k)
            predicted[k.values[:, 0] == PRIOR.values[4, 0], 1] = value
            return predicted

        return fitted(forward, **keywords)

    with pytest.raises(xl.BlowUpError, match=f"member 4 {said}"):
        run(marker)
    with pytest.warns(xl.XletkfWarning, match="1 failed member was replaced"):
        fit, plain = (run(each, on_failure="replace") for each in (marker, np.nan))
    xr.testing.assert_equal(fit, plain)
    assert fit.predicted[0, 4].isnull().all()


def test_observations_that_one_run_lacks_are_not_passed_over():
    runs = []

    def forward(k):
        runs.append(k)
        return linear(k) * np.where((len(runs) == 3) & (np.arange(8) > 3), np.nan, 1)

    with pytest.raises(xl.BlowUpError, match="iteration 2: member 0 has nan") as caught:
        fitted(forward)
    np.testing.assert_array_equal(caught.value.fit.k_final, runs[1])
    assert caught.value.fit.sizes["iteration"] == 2


def test_a_step_that_breaks_most_members_is_shortened():
    prior = xr.DataArray(np.linspace(-0.9, 0.9, 20), dims="member", name="k")
    obs = xl.observations(pd.DataFrame({"value": [np.exp(2.4)]}), error_std=0.1)
    keywords = {"on_failure": "replace", "iterations": 6, "max_failed": 0.2, "conflicts": "ignore"}
    with pytest.warns(xl.XletkfWarning) as said:
        fit = fitted(
            lambda k: np.where(k < 1.4, np.exp(2 * k), np.nan)[:, None], obs, prior, **keywords
        )
    assert "Too many members failed (in iteration" in str(said[0].message)
    assert fit.misfit[~fit.accepted].isnull().any()
    assert fit.k_mean == pytest.approx(1.2, abs=0.02)


class Counted:
    """A model of one member, which is interrupted in one of its runs."""

    def __init__(self, fatal=None):
        self.runs, self.fatal = 0, fatal

    def __call__(self, member):
        self.runs += 1
        if self.runs == self.fatal:
            raise KeyboardInterrupt
        return linear(member)


@pytest.mark.filterwarnings("ignore:.*begun with another model")
@settings(max_examples=3)
@given(st.integers(1, 40), st.booleans(), st.integers(3, 5))
def test_no_run_is_paid_for_twice(tmp_path_factory, fatal, run_final, more):
    folder, model = tmp_path_factory.mktemp("fit"), Counted(fatal)
    keywords = {"forward": xl.PerMember(model), "checkpoint": folder}
    with pytest.raises(KeyboardInterrupt):
        fitted(iterations=2, **keywords)
    assert fitted(iterations=2, **keywords).equals(fitted(xl.PerMember(Counted()), iterations=2))
    assert model.runs == 41
    fitted(iterations=2, run_final=run_final, **keywords)
    fit = fitted(iterations=more, run_final=True, **keywords)
    assert model.runs == 1 + 20 * (more + 1 + run_final)
    assert_posterior(fit, slice(None))
    assert not list(folder.glob("member*"))
    with pytest.raises(ValueError, match="cannot go back to iterations=1"):
        fitted(iterations=1, **keywords)


def test_kept_members_are_not_taken_for_other_observations(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fitted(xl.PerMember(Counted(3)), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs in observations"):
        fitted(xl.PerMember(Counted()), OBS.isel(obs=slice(None, None, -1)), checkpoint=tmp_path)


def test_runs_made_elsewhere_give_the_same_fit(tmp_path):
    forward, keywords = xl.Elsewhere(tmp_path), {"iterations": 2, "run_final": True}
    for iteration in range(3):
        with pytest.raises(xl.ResultsPending, match=f"iteration_{iteration}") as caught:
            fitted(forward, **keywords)
        members, folder = xr.load_dataset(caught.value.folder / "members.nc"), caught.value.folder
        xr.DataArray(linear(members.k), dims=("member", "obs")).to_netcdf(folder / "predicted.nc")
    xr.testing.assert_equal(fitted(forward, **keywords), fitted(**keywords))
    with pytest.raises(ValueError, match="holds other members"):
        fitted(forward, prior=PRIOR + 1)


def test_bounds_may_vary_be_far_or_clip():
    far = fitted(bounds=(-1e12, 1e12))
    np.testing.assert_allclose(far.k_final, fitted().k_final, atol=1e-6)
    upper = xr.DataArray([0.3, 9, 9], dims="zone")
    prior = PRIOR.clip(max=upper - 0.01 * np.arange(1, 21)[:, None] * xr.ones_like(PRIOR))
    assert 0.1 < fitted(prior=prior, bounds=(None, upper)).k_final[:, 0].max() < 0.3
    clipped = fitted(prior=prior, method=xl.LETKF(bounds=(None, upper), transform="clip"))
    assert 0.1 < clipped.k_final[:, 0].max() <= 0.3
    np.testing.assert_allclose(clipped.k_mean, fitted(prior=prior).k_mean, atol=0.15)


def test_labels_are_matched_and_what_needs_cycles_is_refused():
    obs = OBS.assign_coords(obs=list("stuvwxyz"))
    fit = fitted(lambda k: pd.DataFrame(linear(k), columns=list("stuvwxyz")).iloc[:, ::-1], obs)
    assert_posterior(fit, slice(None))
    with pytest.raises(ValueError, match="has a Drift"):
        fitted(method=xl.LETKF(inflation=xl.Drift(1.0)))
    with pytest.raises(ValueError, match="static="):
        fitted(method=xl.LETKF(static=PRIOR, static_weight=0.5))
    with pytest.warns(xl.XletkfWarning, match="start_after"):
        fitted(method=xl.LETKF(start_after=2))


@pytest.mark.parametrize(("draws", "members"), [(30, None), (200, 30)])
def test_the_valley_is_fitted_by_the_members_that_come_out(draws, members):
    twin = Valley(3)  # Its first update overshoots.
    fit = twin.calibrate(twin.draw(draws, 3), members=members, mask=twin.GRID)
    _, coverage, misfit, *_ = twin.scores(fit.letkf.final_ensemble())
    assert fit.misfit[-1] == pytest.approx(misfit)
    assert misfit < 2.5
    assert coverage > 0.7
    xr.testing.assert_equal(fit.lnk_mask.variable, twin.GRID.variable)
