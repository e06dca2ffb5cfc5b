"""`estimate` against the Kalman filter, and with what users bring."""

import shutil

import numpy as np
import pandas as pd
import pytest
import stored_jobs as jobs
import xarray as xr

import xletkf as xl
from xletkf.drivers.cycling import run_so_far
from xletkf.drivers.tuning.choosing import doubt_choice

pytestmark = pytest.mark.filterwarnings("ignore::xletkf.EstimationWarning")
SITES, RING = 24, xl.Cartesian("x", period=24)
X = np.arange(float(SITES))
GAPS = SITES / np.pi * np.sin(np.pi * (X[:, None] - X) / SITES)
PRIOR = np.exp(-np.abs(GAPS) / 4)
CARRIED = 0.6 * np.eye(SITES) + 0.2 * np.roll(np.eye(SITES), 1, axis=0)


def river(members, start, end):
    return members.assign(
        dye=(("member", "x"), members.dye.values @ CARRIED.T + members.leak.values)
    )


def twin(seed=0, cycles=30, walk=0.0, noise=0.0, stated=1.0, members=15, units=1.0):
    """The ensemble and observations of a leak into a ring of water, and the true leak."""
    rng, root = np.random.default_rng(seed), np.linalg.cholesky(PRIOR)
    (dye, leak), seen, truth = rng.normal(size=(2, SITES)) @ root.T, [], []
    for _ in range(cycles):
        leak = leak + walk * root @ rng.normal(size=SITES)
        dye = CARRIED @ dye + leak + noise * root @ rng.normal(size=SITES)
        seen.append(dye[::2] + rng.normal(size=SITES // 2))
        truth.append(leak)
    seen = xr.DataArray(units * np.array(seen), {"time": np.arange(1.0, cycles + 1), "x": X[::2]})
    first = units * rng.normal(size=(2, members, SITES)) @ root.T
    ensemble = xr.Dataset({"dye": (("member", "x"), first[0]), "leak": (("member", "x"), first[1])})
    obs = xl.observations(seen, error_std=stated * units, variable="dye")
    return ensemble.assign_coords(x=X), obs, np.array(truth)


def estimate(ensemble, obs, *_, model=river, **options):
    return xl.estimate(model, ensemble, obs, **{"parameters": "leak", "geometry": RING} | options)


def held(run, truth):
    return float((abs(run.leak_smoothed_mean - truth) < 1.645 * run.leak_smoothed_spread).mean())


@pytest.fixture(scope="module")
def short():
    return twin(cycles=6, members=8)


def test_a_constant_comes_close_to_the_kalman_filter_with_honest_error_bars():
    errors, limits, shares = [], [], []
    for seed in range(3):
        ensemble, obs, truth = twin(seed, cycles=40, members=25)
        run, step = estimate(ensemble, obs), np.eye(2 * SITES)
        step[:SITES] = np.hstack([CARRIED, np.eye(SITES)])
        mean, covariance, seen = np.zeros(2 * SITES), np.kron(np.eye(2), PRIOR), slice(0, SITES, 2)
        for values in obs.value.values.reshape(40, -1):
            mean, covariance = step @ mean, step @ covariance @ step.T
            gain = covariance[:, seen] @ np.linalg.inv(covariance[seen, seen] + np.eye(len(values)))
            mean, covariance = (
                mean + gain @ (values - mean[seen]),
                covariance - gain @ covariance[seen],
            )
        assert run.leak_smoothed_mean.behaviour == "constant"
        errors.append(run.leak_smoothed_mean[-1] - truth[-1])
        limits.append(mean[SITES:] - truth[-1])
        shares.append(held(run, truth))
    assert np.linalg.norm(errors) < 1.3 * np.linalg.norm(limits)
    assert 0.78 < np.mean(shares) < 0.98


def test_understated_errors_are_found_and_do_not_hide_a_drift():
    ensemble, obs, truth = twin(cycles=60, walk=0.15, stated=0.5, members=25)
    with pytest.warns(xl.EstimationWarning, match="errors of the observations of 'dye' seem to be"):
        run = estimate(ensemble, obs, truth=xr.Dataset({"leak": (("time", "x"), truth)}))
    assert run.leak_smoothed_mean.behaviour == "varies"
    assert run.dye_error_scale == pytest.approx(2, rel=0.15)
    assert 0.07 < run.leak_noise < 0.3
    assert held(run, truth) > 0.7
    assert run.leak_smoothed_rmse.mean() < run.leak_rmse.mean()
    missed = np.sqrt(((run.leak_smoothed_mean - truth) ** 2).mean("x"))
    np.testing.assert_allclose(run.leak_smoothed_rmse, missed)


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_on_the_state_is_not_taken_for_a_drift(seed):
    ensemble, obs, truth = twin(cycles=60, noise=0.6, members=25)
    run = estimate(ensemble, obs, seed=seed)
    assert run.leak_smoothed_mean.behaviour == "constant"
    assert 0.3 < run.dye_noise < 1.2
    assert np.std(run.leak_smoothed_mean[-1] - truth[-1]) < 0.5
    assert held(run, truth) > 0.7


def test_the_user_may_say_what_the_data_cannot_tell():
    given = twin(1, cycles=20, walk=0.06)
    free, constant, varying = (
        estimate(*given, behaviour=n) for n in (None, "constant", {"leak": "varies"})
    )
    assert (constant.leak_noise_probability, varying.leak_noise_probability) == (0, 1)
    assert 0 < free.leak_noise_probability < 1
    assert (constant.leak_smoothed_mean == constant.leak_smoothed_mean[0]).all()
    assert varying.leak_smoothed_mean.behaviour == "varies"
    with pytest.warns(xl.EstimationWarning, match="cannot tell whether 'leak' varies"):
        estimate(*twin(cycles=3, members=8), passes=1)


def test_the_result_does_not_depend_on_the_units():
    ours, theirs = (estimate(*twin(cycles=12, noise=1, units=units)) for units in (1, 1e-3))
    for name in ("leak_smoothed_mean", "leak_smoothed_spread"):
        np.testing.assert_allclose(1e3 * theirs[name], ours[name], atol=1e-4)


def test_a_linear_regression_gets_its_exact_mean_and_spread():
    """Two global parameters of very different sizes, and a state that only shows them."""
    rng, cycles = np.random.default_rng(0), 6
    first, weights = rng.normal(size=(400, 2)) * [1, 1e3], rng.normal(size=(cycles, 2)) / [1, 1e3]
    values = weights @ [0.7, -400] + rng.normal(0, 0.5, cycles)
    run = xl.estimate(
        lambda members, _, end: members.assign(y=("member", members.k.values @ weights[end - 1])),
        xr.Dataset({"y": ("member", np.zeros(400)), "k": (("member", "term"), first)}),
        xl.observations(
            pd.DataFrame({"time": np.arange(1, cycles + 1), "value": values}),
            variable="y",
            error_std=0.5,
        ),
        parameters="k",
        passes=1,
    )
    precision = np.linalg.inv(np.cov(first.T))
    covariance = np.linalg.inv(precision + weights.T @ weights / 0.25)
    mean = covariance @ (precision @ first.mean(axis=0) + weights.T @ values / 0.25)
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((run.k_smoothed_mean - mean) / spread, 0, atol=0.1)
    np.testing.assert_allclose(run.k_smoothed_spread / spread, 1, rtol=0.15)


@pytest.mark.parametrize("passes", [1, 2, 4])
def test_the_model_and_the_result_have_the_users_members(short, passes):
    labels, calls = list("abcdefgh"), []
    ensemble = short[0].assign_coords(member=labels).assign(own=("member", np.arange(8)))

    def model(members, start, end):
        calls.append((members.member.values.tolist(), members.own.values.tolist()))
        return river(members, start, end)

    run = estimate(ensemble, short[1], model=model, passes=passes, keep="ensembles")
    assert calls == [(labels, list(range(8)))] * 6 * passes
    assert len(run.passes.splitlines()) == passes
    assert run.member.values.tolist() == labels
    assert run.leak_ensemble.shape == (6, 8, SITES)
    if passes > 1:
        np.testing.assert_allclose(run.leak_final.mean("member"), run.leak_mean[-1])


@pytest.mark.filterwarnings("ignore:.*failed member")
def test_members_keep_their_hidden_state_and_may_fail(short):
    failures = iter([True])

    def step(member, start, end):
        assert member.attrs.get("clock", 0) == start
        if start == 1 and member.member == 2 and next(failures, False):
            raise RuntimeError("It fell over.")
        dye = member.dye.copy(data=CARRIED @ member.dye.values + member.leak.values)
        return member.assign(dye=dye).assign_attrs(clock=end)

    obs = short[1].isel(obs=short[1].time < 4)
    run = estimate(short[0], obs, model=xl.PerMember(step), passes=2, on_failure="replace")
    assert np.argwhere(run.replaced.values).tolist() == [[1, 2]]
    assert np.isfinite(run.leak_smoothed_spread).all()


def test_bounds_and_land_are_kept_and_the_method_is_saved(short, tmp_path):
    ensemble, obs = short[0].assign(leak=np.exp(short[0].leak / 3).where(X > 2, 1)), short[1]
    stated, mask = obs.copy(deep=True), {"leak": xr.DataArray(X < 22, {"x": X})}

    def model(members, start, end):
        assert (members.leak > 0).all()
        xr.testing.assert_equal(members.leak[:, 22:], ensemble.leak[:, 22:])
        return river(members, start, end)

    base = {"leak": xl.LETKF(bounds=(0, None), observed=["dye"])}
    run = estimate(ensemble, obs, model=model, base=base, mask=mask, behaviour="varies")
    xr.testing.assert_identical(obs, stated)
    np.testing.assert_array_equal(run.leak_smoothed_mean[:, :3], 1)
    xl.save(run, tmp_path / "run.nc")
    method = xl.learnt_method(xl.load(tmp_path / "run.nc"))
    assert (method["leak"].bounds, repr(method)) == ((0, None), run.attrs["method"])
    again = xl.assimilate(model, ensemble, obs, method, geometry=RING, mask=mask)
    assert again.forecast_error[-1] < 2 * run.forecast_error[-1] * run.dye_error_scale


def test_a_parameter_that_the_model_ignores_keeps_its_prior_and_is_named():
    twin = xl.experiments.spatial(cycles=100).setup(seed=1)
    idle = xl.smooth_ensemble(twin.truth.forcing, members=20, mean=1, std=2, length_scale=3, seed=0)
    ensemble, names = twin.ensemble.assign(idle=idle), ["forcing", "idle"]
    with pytest.warns(xl.EstimationWarning, match="'idle' has learnt nothing:"):
        run = xl.estimate(twin.model, ensemble, twin.observations, parameters=names, passes=2)
    np.testing.assert_allclose(run.idle_smoothed_mean[0], idle.mean("member"))
    np.testing.assert_allclose(run.idle_smoothed_spread[-1], idle.std("member", ddof=1))
    assert run.idle_learnt.max() < 0.01 < 0.8 < run.forcing_learnt.min()
    with pytest.warns(xl.EstimationWarning, match="'idle' has learnt nothing:"):
        xl.tune(
            *(twin.model, ensemble, twin.observations),
            parameters=names,
            **{"state_radius": 6, "parameter_radius": 6, "parameter_inflation": 1.1},
        )


@pytest.mark.filterwarnings("ignore:The checkpoint .* another model")  # it counts its calls
def test_it_resumes_to_the_same_bits(tmp_path):
    given, calls = twin(cycles=14, noise=1, stated=0.5), iter(range(10**6))

    def model(members, start, end):
        if next(calls) in (7, 20):
            raise KeyboardInterrupt
        return river(members, start, end)

    options = {"model": model, "passes": 2, "checkpoint": tmp_path, "behaviour": "varies"}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt) as caught:
            estimate(*given, **options)
    assert caught.value.run.sizes["member"] == 15
    for _ in range(2):
        unbroken = estimate(*given, passes=2, behaviour="varies")
        xr.testing.assert_equal(estimate(*given, **options), unbroken)
    assert next(calls) == 31
    with pytest.raises(ValueError, match="another behaviour"):
        estimate(*given, **options | {"behaviour": None})


def test_the_passes_of_release_3be8455_are_left_as_they_are(tmp_path):
    folder = shutil.copytree(jobs.STORED / "estimate_finished", tmp_path / "old")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.warns(xl.XletkfWarning, match="passes of an earlier release"):
        run = jobs.estimate(folder, jobs.Calls())
    assert before == {path: path.read_bytes() for path in before}
    old = xl.load(jobs.STORED / "estimate.nc")
    xr.testing.assert_equal(run_so_far(folder).source_mean, run.source_mean)
    passes = [run_so_far(folder / f"pass{n}").source_mean for n in (1, 2, 3, 4)]
    assert any(np.array_equal(each, old.source_mean) for each in passes)
    xl.save(run, tmp_path / "new.nc")
    run = xl.load(tmp_path / "new.nc")
    assert old.attrs.keys() <= run.attrs.keys()
    for name, variable in old.variables.items():
        assert (run[name].dims, run[name].shape) == (variable.dims, variable.shape)
        assert variable.attrs.keys() <= run[name].attrs.keys()


def test_a_run_is_continued(short):
    early = short[1].time <= 3
    first = estimate(short[0], short[1].isel(obs=early), passes=2)
    second = estimate(first, short[1].isel(obs=~early), passes=2, lag=1, behaviour="varies")
    assert second.time.values.tolist() == [4, 5, 6]
    assert (second.total_cycles, second.sizes["member"], second.attrs["lag"]) == (6, 8, 1)


def test_flat_scores_and_a_choice_at_the_edge_are_doubted():
    noise = np.random.default_rng(0).normal(size=40)
    with pytest.warns(xl.EstimationWarning, match="flat in the radius"):
        doubt_choice("radius", [1, 2, 4], np.array([noise, noise[::-1], np.roll(noise, 3)]), 1)
    with pytest.warns(xl.EstimationWarning, match="radius, 4, lies at the edge"):
        doubt_choice("radius", [1, 2, 4], noise + np.array([[3], [2], [1]]), 2)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"parameters": "leek"}, ValueError, "Did you mean 'leak'"),
        ({"parameters": []}, ValueError, "at least one parameter"),
        ({"passes": 0}, ValueError, "at least 1"),
        ({"geometri": None}, TypeError, "Did you mean 'geometry'"),
        ({"parameters": "fixed"}, ValueError, "'fixed' has no spread"),
        ({"behaviour": "steady"}, ValueError, "'constant' or 'varies'"),
        ({"behaviour": {"dye": "varies"}}, ValueError, "'dye', not a parameter"),
    ],
)
def test_bad_input_is_refused_before_the_model_runs(short, options, error, cause):
    given = short[0].assign(fixed=0 * short[0].dye), short[1]
    with pytest.raises(error, match=cause):
        estimate(*given, model=lambda *_: pytest.fail("It ran."), **options)


def test_a_passive_member_that_is_lost_starts_again(short):
    def model(members, start, end):
        assert abs(members.dye).max() < 100
        members = river(members, start, end)
        members.dye[-1] += 1e6 * (end == 2)
        return members

    assert estimate(*short, model=model, passes=1).leak_smoothed_spread.max() < 5
