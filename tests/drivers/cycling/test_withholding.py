"""`withhold=` in every verb, and `keep="background"`."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl

MODEL, ENSEMBLE, OBS, _, _ = xl.experiments.spatial(cycles=12, sites=16, observations=8).setup()
METHOD = xl.LETKF(xl.GaspariCohn(3), [xl.AdaptiveInflation(), xl.AdditiveNoise(0.01)])
HELD = OBS.site % 3 == 0


def spoilt(held):
    """Withheld values must not matter, however wrong they are."""
    return OBS.assign(value=OBS.value + 50 * held)


@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([{}, {"lag": 2, "rotate": True}, {"iterations": 3}]))
def test_a_run_is_that_without_them_and_still_compares_them(seed, options):
    random = np.random.default_rng(seed)
    held, order = random.random(OBS.sizes["obs"]) < 0.3, random.permutation(OBS.sizes["obs"])
    obs, held = spoilt(held).isel(obs=order), held[order]
    options = options | {"times": np.unique(OBS.time), "keep": ["observations", "background"]}
    run = xl.assimilate(MODEL, ENSEMBLE, obs, METHOD, withhold=held, **options)
    without = xl.assimilate(MODEL, ENSEMBLE, obs.isel(obs=~held), METHOD, **options)
    xr.testing.assert_allclose(run.isel(obs=~held), without, rtol=1e-9)
    assert set(run.status.values[held]) == {"withheld"}
    assert not run.used[held].any()
    background = xl.predict(run.state_background_mean.rename("state"), obs)
    np.testing.assert_allclose(run.innovation, obs.value - background, atol=1e-12)
    np.testing.assert_allclose(run.residual, obs.value - xl.predict(run, obs), atol=1e-12)


def test_the_background_is_the_forecast_and_the_increment_the_rest():
    run = xl.assimilate(MODEL, ENSEMBLE, OBS, METHOD, keep="background").isel(time=0)
    forecast = MODEL(ENSEMBLE, 0, run.time.item()).state
    np.testing.assert_allclose(run.state_background_mean, forecast.mean("member"))
    np.testing.assert_allclose(run.state_background_spread, forecast.std("member", ddof=1))
    np.testing.assert_allclose(run.state_increment, run.state_mean - forecast.mean("member"))


def analysed(obs, **options):
    return xl.analyze(ENSEMBLE, obs.drop_vars("time"), METHOD, **options)


def analysed_lazily(obs, **options):
    return xl.analyze(ENSEMBLE.chunk(site=8), obs.drop_vars("time"), METHOD, **options).compute()


def estimated(obs, **options):
    return xl.estimate(MODEL, ENSEMBLE, obs, parameters="forcing", **options).forcing_mean


def tuned(obs, **options):
    return xl.tune(MODEL, ENSEMBLE, obs, parameters="forcing", **options).scores


def calibrated(obs, **options):
    def forward(members):
        return members.forcing.values[:, obs.site.values] - 6

    prior = ENSEMBLE[["forcing"]]
    return xl.calibrate(forward, prior, obs.drop_vars("variable"), **options).forcing_final


@pytest.mark.parametrize("verb", [analysed, analysed_lazily, estimated, tuned, calibrated])
def test_no_other_verb_heeds_them(verb):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xl.XletkfWarning)  # The record is short.
        found, right = verb(spoilt(HELD), withhold=HELD), verb(OBS.isel(obs=~HELD))
    xr.testing.assert_allclose(found, right, rtol=1e-7)


@pytest.mark.parametrize("withhold", [HELD[1:], HELD.astype(int), [3, 4]])
def test_marks_that_do_not_fit_are_refused(withhold):
    with pytest.raises(ValueError, match="withhold"):
        xl.assimilate(MODEL, ENSEMBLE, OBS, METHOD, withhold=withhold)
