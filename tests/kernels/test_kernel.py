"""The compiled analysis on a ring, against the plain NumPy oracle and closed forms."""

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.kernels import arranging, quadrature

# The drawn radii include ones that reach nothing.
pytestmark = pytest.mark.filterwarnings("ignore:No observation reaches")

seeds = st.integers(0, 2**32 - 1)


def problem(members, sites, count, seed, rank=None):
    """An ensemble and observations between its sites, some across the seam."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(members, sites))
    if rank is not None:
        values = rng.normal(size=(members, rank)) @ rng.normal(size=(rank, sites))
    ensemble = xr.DataArray(values + 3, {"site": np.arange(sites)}, ("member", "site"), name="u")
    return ensemble, brute.observe(seed=seed, site=rng.uniform(0, sites, count))


def expected(ensemble, obs, weigh, inflation=1.0, transforms=oracle.eigh_transforms):
    sites = np.arange(ensemble.sizes["site"])
    background = oracle.inflate(ensemble.values, inflation)
    predicted = np.array([np.interp(obs.site, sites, row, period=len(sites)) for row in background])
    weights = weigh(oracle.ring_distance(sites, obs.site.values, len(sites)))
    given = obs.value.values, obs.error_variance.values
    return oracle.local_analysis(background, predicted, *given, weights, transforms)


@settings(max_examples=150)
@given(
    members=st.integers(2, 100),
    sites=st.integers(4, 30),
    count=st.integers(1, 150),
    reach=st.sampled_from([0, 0.02, 0.1, 0.3, 0.5, 2]),
    tapered=st.booleans(),
    rank=st.sampled_from([None, 1, 3]),
    inflation=st.floats(0.8, 1.5),
    seed=seeds,
)
def test_it_equals_the_oracle(members, sites, count, reach, tapered, rank, inflation, seed):
    ensemble, obs = problem(members, sites, count, seed, rank)
    radius = reach * sites
    if tapered and radius:
        localization, weigh = xl.GaspariCohn(radius), lambda d: oracle.gaspari_cohn(d, radius)
    else:
        localization, weigh = xl.Window(radius), lambda d: d <= radius
    found = xl.analyze(ensemble, obs, xl.LETKF(localization, inflation))
    np.testing.assert_allclose(found, expected(ensemble, obs, weigh, inflation), 0, 1e-9)


@pytest.mark.parametrize("variance", [1e-8, 1e-6, 1e-4, 1e-2, 1, 1e4, 1e8])
@pytest.mark.parametrize(("members", "count"), [(2, 5), (10, 4), (10, 60), (40, 30), (60, 200)])
def test_it_stays_accurate_for_any_error_variance(variance, members, count):
    ensemble, obs = problem(members, 240, count, seed=members)
    obs["error_variance"] *= variance
    found = xl.analyze(ensemble, obs, xl.LETKF(xl.Window(90)))
    exact = expected(ensemble, obs, lambda d: d <= 90, transforms=oracle.svd_transforms)
    np.testing.assert_allclose(found, exact, 0, 1e-9)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize(
    ("members", "count", "variance", "rank"),
    [(150, 300, 30, None), (150, 300, 1, 5), (200, 120, 1, None), (60, 60, 0.1, None)],
    ids=["quickly", "breaking down", "slowly", "not in time"],
)
def test_so_does_one_row_of_many_members_by_iteration(members, count, variance, rank, scale):
    ensemble, obs = problem(members, 60, count, seed=members, rank=rank)
    obs["error_variance"] *= variance
    other = problem(members, 60, 1, seed=1)[0]
    other[:, 3], other[0, 5] = 2.0, np.nan
    both = xr.Dataset({"u": ensemble, "p": other * scale})
    with pytest.warns(UserWarning, match="missing in only some"):
        found = xl.analyze(both, obs, {"p": xl.LETKF(xl.GaspariCohn(20))}).p / scale
    predicted = brute.interpolated(ensemble, obs, {"site": 60})
    distance = brute.gap(ensemble, obs, "site", 60)
    weights = distance.copy(data=oracle.gaspari_cohn(distance.values, 20))
    exact = brute.analysis(other.fillna(0), predicted, obs, weights).where(other.site != 5, other)
    np.testing.assert_allclose(found, exact.transpose(*found.dims), 0, 1e-10)


@settings(max_examples=20)
@given(members=st.integers(5, 9), first=st.integers(0, 9), seed=seeds)
def test_extremes_are_numpys(members, first, seed):
    odd = np.random.default_rng(seed).choice([0, np.nan, np.inf, -np.inf], (members, 7000))
    values = np.random.default_rng(seed).normal(size=odd.shape)
    values = np.where(values > 1, odd, values)[:, first:]
    np.testing.assert_array_equal(arranging.extremes(values), [values.min(0), values.max(0)])


@given(members=st.integers(2, 60), sites=st.integers(4, 20), count=st.integers(1, 40), seed=seeds)
def test_without_localization_it_is_the_kalman_filter(members, sites, count, seed):
    ensemble, obs = problem(members, sites, count, seed)
    h = np.array([np.interp(obs.site, range(sites), e, period=sites) for e in np.eye(sites)]).T
    mean, prior = ensemble.values.mean(axis=0), 1.2 * np.cov(ensemble.values.T)
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + np.diag(obs.error_variance))
    found = xl.analyze(ensemble, obs, xl.LETKF(inflation=1.2)).values
    np.testing.assert_allclose(found.mean(0), mean + gain @ (obs.value.values - h @ mean), 0, 1e-9)
    np.testing.assert_allclose(np.cov(found.T), prior - gain @ h @ prior, 0, 1e-9)


@given(radius=st.integers(0, 12), seed=seeds)
def test_separate_estimation_at_equal_radii_is_simultaneous(radius, seed):
    state, obs = problem(8, 20, 12, seed)
    both = xr.Dataset({"u": state, "p": problem(8, 20, 1, seed // 2 + 1)[0]})
    one = xl.LETKF(xl.Window(radius), 1.1)
    separate = xl.analyze(both, obs, {"u": one, "p": xl.LETKF(xl.Window(radius), 1.1)})
    xr.testing.assert_identical(separate, xl.analyze(both, obs, one))


def test_each_variable_has_its_own_radius_and_one_left_out_passes_through():
    state, obs = problem(8, 20, 12, 0)
    both = xr.Dataset(
        {"u": state, "p": state**2, "kept": -state, "c": state[:, 0].drop_vars("site")}
    )
    method = {"u": xl.LETKF(xl.Window(6)), "p": xl.LETKF(xl.Window(2)), "c": xl.LETKF(xl.Window(2))}
    found = xl.analyze(both, obs, method)
    predicted, distance = (
        brute.interpolated(state, obs, {"site": 20}),
        brute.gap(state, obs, "site", 20),
    )
    brute.assert_close(found.u, brute.analysis(both.u, predicted, obs, distance <= 6))
    brute.assert_close(found.p, brute.analysis(both.p, predicted, obs, distance <= 2))
    brute.assert_close(found.c, brute.analysis(both.c, predicted, obs))
    xr.testing.assert_identical(found.kept, both.kept)


@pytest.mark.parametrize("sites", [9, 16, 40])
@pytest.mark.parametrize("localization", [xl.Window(20), xl.Window(1000), None])
def test_a_uniform_parameter_under_a_covering_window_stays_exactly_uniform(sites, localization):
    model, ensemble, obs, method, _ = xl.experiments.spatial(
        sites=sites, observations=sites // 2, cycles=100, amplitude=0
    ).setup()
    method["forcing"] = xl.LETKF(localization, 1.1)
    forcing = xl.assimilate(model, ensemble, obs, method).forcing_final
    assert (forcing == forcing.isel(site=0, drop=True)).all()
    assert not forcing.equals(ensemble.forcing)


@given(sites=st.integers(4, 21), radius=st.integers(0, 12), seen=st.integers(0, 3))
def test_the_filters_neighbourhoods_are_the_rolling_windows(sites, radius, seen):
    ensemble, _ = problem(5, sites, 1, 0)
    found = xl.analyze(ensemble, brute.observe(site=seen), xl.LETKF(xl.Window(radius)))
    windows = ensemble.site.letkf.rolling(radius)
    assert all(len(set(window)) == min(2 * radius + 1, sites) for window in windows.values)
    np.testing.assert_array_equal(
        (found != ensemble).any("member"), (windows == seen).any("window")
    )


def test_an_overflow_is_not_hidden():
    ensemble, obs = problem(5, 8, 6, 0)
    with pytest.raises(ValueError, match=r"finite|overflow"):
        xl.analyze(ensemble * 1e200, obs, xl.LETKF(xl.Window(2)))


@pytest.mark.parametrize("level", [1, 5, 20, 60, quadrature.LEVELS - 1])
def test_the_rational_inverse_root_is_accurate_on_its_whole_interval(level):
    a = np.geomspace(1, 2.0**level, 2000)
    count = quadrature.POLE_COUNTS[level]
    terms = quadrature.WEIGHTS[level, :count] / (a[:, None] + quadrature.POLES[level, :count])
    np.testing.assert_allclose(terms.sum(axis=1), a**-0.5, rtol=2 * quadrature.RELATIVE_ERROR)
