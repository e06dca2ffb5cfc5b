"""Inflation schemes and bounds, against their formulas."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

RING = {"site": np.arange(20)}
GRIDS = {
    "ring": (RING, None),
    "plane": ({"y": np.arange(4), "x": np.arange(5)}, xl.Cartesian(("x", "y"))),
    "sphere": ({"lat": np.arange(4) / 111, "lon": np.arange(5) / 111}, None),
}
STRONG = [
    xl.RelaxToPriorPerturbations(1),
    xl.RelaxToPriorSpread(1),
    xl.AdaptiveInflation(1, 10),
    xl.AdditiveNoise(0.5),
    xl.SpreadFloor(2),
]


@pytest.fixture(params=GRIDS)
def update(request):
    """An analysis with a given inflation, on each geometry. Observations reach every point."""
    coords, geometry = GRIDS[request.param]
    rng = np.random.default_rng(0)
    obs = brute.observe(**{name: rng.uniform(0, at[-1], 15) for name, at in coords.items()})

    def analyse(inflation=1.0, **options):
        method = xl.LETKF(xl.Window(6), inflation)
        return xl.analyze(analyse.background, obs, method, geometry=geometry, **options)

    analyse.background = brute.random_ensemble(coords, members=30)
    return analyse


def anomalies(ensemble):
    return ensemble - ensemble.mean("member")


def spread(ensemble):
    return ensemble.std("member", ddof=1)


def with_spread(ensemble, target):
    return ensemble.mean("member") + anomalies(ensemble) * target / spread(ensemble)


def assert_same_members(found, expected):
    np.testing.assert_allclose(found, expected.transpose(*found.dims), rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", [type(each) for each in STRONG])
def test_a_neutral_scheme_changes_no_bit(update, kind):
    np.testing.assert_array_equal(update(kind(0)), update())


def test_relaxing_to_prior_perturbations(update):
    plain = update()
    expected = plain + 0.3 * (anomalies(update.background) - anomalies(plain))
    assert_same_members(update(xl.RelaxToPriorPerturbations(0.3)), expected)


def test_relaxing_to_prior_spread(update):
    plain = update()
    target = 0.3 * spread(update.background) + 0.7 * spread(plain)
    assert_same_members(update(xl.RelaxToPriorSpread(0.3)), with_spread(plain, target))


def test_a_floor_lifts_only_what_is_below_it(update):
    plain = update()
    floor = float(spread(plain).median())
    expected = with_spread(plain, spread(plain).clip(min=floor))
    assert_same_members(update(xl.SpreadFloor(floor)), expected)


def test_noise_has_its_size_keeps_the_mean_and_follows_the_seed(update):
    noise = update(xl.AdditiveNoise(0.4)) - update()
    assert float((spread(noise) ** 2).mean()) ** 0.5 == pytest.approx(0.4, rel=0.1)
    assert abs(noise.mean("member")).max() < 1e-12
    xr.testing.assert_identical(update(xl.AdditiveNoise(0.4)) - update(), noise)
    assert not (update(xl.AdditiveNoise(0.4), seed=1) - update()).equals(noise)


def test_adaptive_inflation_takes_miyoshis_step():
    ensemble, obs = brute.random_ensemble(RING), brute.observe(site=np.arange(20.0))
    obs["value"] += np.where(obs.site < 10, 4, 0)
    near = (brute.gap(ensemble, obs, "site", 20) <= 2).transpose("site", "obs").values
    count = near.sum(axis=1)
    misfit = near @ ((obs.value - ensemble.values.mean(0)) ** 2 / obs.error_variance).values
    trace = near @ (ensemble.values.var(0, ddof=1) / obs.error_variance).values
    suggested, doubt = (misfit - count) / trace, 2 / count * ((trace + count) / trace) ** 2
    factor = np.clip(1 + 0.2**2 / (0.2**2 + doubt) * (suggested - 1), 1, 2)
    found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(2), xl.AdaptiveInflation(0.2)))
    np.testing.assert_allclose(found.u_inflation, factor)
    assert factor.min() == 1 < 1.3 < factor.max()
    plain = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(2)))
    assert_same_members(found, with_spread(plain, spread(plain) * np.sqrt(factor)))


@pytest.mark.parametrize("scheme", STRONG, ids=repr)
def test_spread_stays_bounded_where_nothing_is_observed(scheme):
    ensemble = brute.random_ensemble(RING)
    obs = brute.observe(site=0.0, time=np.arange(1, 501))
    method = xl.LETKF(xl.GaspariCohn(2), scheme)
    run = xl.assimilate(lambda members, *_: members, ensemble, obs, method)
    beyond = {"site": slice(4, 16)}
    limit = spread(ensemble).clip(min=getattr(scheme, "spread", 0))
    assert (run.u_spread.sel(beyond) <= limit.sel(beyond) + 1e-9).all()


@given(
    bounds=st.sampled_from([(0, None), (None, 1), (0, 1), (-5, 0.96)]),
    pull=st.floats(-1e6, 1e6),
    variance=st.sampled_from([1e-8, 1, 1e4]),
    inflation=st.sampled_from([1.0, 50, xl.AdditiveNoise(100), xl.SpreadFloor(1e4)]),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_no_member_ever_leaves_its_bounds(bounds, pull, variance, inflation, dtype):
    state = brute.random_ensemble(RING)
    ensemble = xr.Dataset({"u": state, "p": (0.5 + 0.45 * np.tanh(state)).astype(dtype)})
    obs = brute.observe(site=np.arange(8.0)).assign(value=("obs", [pull] * 8))
    obs["error_variance"][:] = variance
    found = xl.analyze(ensemble, obs, {"p": xl.LETKF(xl.Window(3), inflation, bounds=bounds)}).p
    lower, upper = (
        sign * np.inf if b is None else b for b, sign in zip(bounds, (-1, 1), strict=True)
    )
    assert ((lower < found) & (found < upper)).all()


@pytest.mark.parametrize(
    ("bounds", "inward"),
    [((2, None), lambda z: 2 + np.exp(z)), ((1, 4), lambda z: 1 + 3 / (1 + np.exp(-z)))],
)
def test_a_bounded_variable_is_analysed_as_its_logarithm_or_logit(bounds, inward):
    free = xr.Dataset({name: brute.random_ensemble(RING, seed=ord(name)) for name in "up"})
    obs = brute.observe(site=np.arange(0, 20, 1.5))
    method = {"p": xl.LETKF(xl.Window(3), 1.2, bounds=bounds)}
    found = xl.analyze(free.assign(p=inward(free.p)), obs, method)
    assert_same_members(
        found.p, inward(xl.analyze(free, obs, {"p": xl.LETKF(xl.Window(3), 1.2)}).p)
    )
    with pytest.raises(ValueError, match="bounds"):
        xl.analyze(free, obs, method)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: xl.Window(-1), "must not be negative"),
        (lambda: xl.GaspariCohn(0), "must be positive"),
        (lambda: xl.LETKF(5), r"pass Window\(r\)"),
        (lambda: xl.LETKF(inflation=0), "must be positive"),
        (lambda: xl.LETKF(inflation=[1.1, 1.2]), "two of the same kind"),
        (lambda: xl.LETKF(bounds=(1, 1)), "below the upper"),
        (lambda: xl.RelaxToPriorSpread(1.5), "at most 1"),
        (lambda: xl.SpreadFloor(np.nan), "finite"),
        (lambda: xl.AdaptiveInflation(maximum=0.5), "at least 1"),
    ],
)
def test_a_bad_setting_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
