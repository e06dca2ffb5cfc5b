"""Static and passive members, against the Kalman formula in plain NumPy."""

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.drivers.cycling.assimilation import run_cycling
from xletkf.drivers.cycling.ensembles import Callback

SITES = np.arange(12)
RING = {"site": SITES}


def covariance(members):
    return np.cov(members.T) if len(members) > 1 else np.zeros((members.shape[1],) * 2)


def gains(p, obs, half_width=None, errors=None):
    """Each site's Kalman gain and its reduced gain (Andrews 1968), with tapered precisions."""
    at, variance = obs.site.values, obs.error_variance.values
    distance = oracle.ring_distance(SITES, at, len(SITES))
    tapers = oracle.gaspari_cohn(distance, half_width or np.inf)
    values, vectors = np.linalg.eigh(np.eye(len(at)) if errors is None else errors)
    whiten = (vectors / np.sqrt(values)) @ vectors.T / np.sqrt(variance)
    full, reduced = np.zeros((2, len(p), len(at)))
    for row in range(len(p)):
        w = np.sqrt(tapers[row % len(SITES)])[:, None] * whiten
        s, u = np.linalg.eigh(np.eye(len(at)) + w @ p[np.ix_(at, at)] @ w.T)
        full[row], reduced[row] = (p[row, at] @ w.T @ (u / f) @ u.T @ w for f in (s, s + s**0.5))
    return full, reduced


def hybrid(members, static, weight, obs, **how):
    p = (1 - weight) * covariance(members) + weight * covariance(static)
    (full, reduced), mean, at = gains(p, obs, **how), members.mean(axis=0), obs.site.values
    return members + full @ (obs.value.values - mean[at]) - (members - mean)[:, at] @ reduced.T


def climate(count=9, seed=5, name="u"):
    return (3 * brute.random_ensemble(RING, count, seed, name) + 7).rename(member="time")


@settings(max_examples=25)
@given(
    members=st.integers(1, 10),
    states=st.integers(2, 20),
    count=st.integers(1, 40),
    weight=st.sampled_from([0.3, 1]),
    half_width=st.sampled_from([None, 2]),
    precision=st.sampled_from([1, 1e4]),
    seed=st.integers(0, 99),
)
def test_a_hybrid_is_the_kalman_formula(
    members, states, count, weight, half_width, precision, seed
):
    ensemble, static = brute.random_ensemble(RING, members, seed), climate(states)
    obs = brute.observe(site=np.random.default_rng(seed).integers(0, 12, count))
    obs["error_variance"] /= precision
    factor, taper = 1.2 if members > 1 else 1, half_width and xl.GaspariCohn(half_width)
    found = xl.analyze(ensemble, obs, xl.LETKF(taper, factor, static=static, static_weight=weight))
    background = oracle.inflate(ensemble.values, factor)
    exact = hybrid(background, static.values, weight, obs, half_width=half_width)
    np.testing.assert_allclose(found, exact, 0, 1e-9 * precision**0.75)


@pytest.mark.parametrize("way", ["eager", "lazy", "lazy states", "run", "operator", "correlated"])
def test_each_variable_has_its_own_weight(way):
    ensemble = xr.Dataset({n: brute.random_ensemble(RING, 5, s) for s, n in enumerate("uk")})
    static = xr.Dataset({"u": climate(), "k": climate(seed=6).T})
    obs, settings = brute.observe(site=[1, 2, 7]), {}
    both = [np.hstack([each.u, each.k.transpose(..., "site")]) for each in (ensemble, static)]
    correlation = 0.5 + 0.5 * np.eye(3) if way == "correlated" else None
    exact = [hybrid(*both, w, obs, half_width=2, errors=correlation) for w in (0, 0.6)]
    if way.startswith("lazy"):
        ensemble, static = ensemble.chunk(site=5), static.chunk(site=7) if way != "lazy" else static
    if way == "operator":
        settings = {"operator": lambda e, o: e.u.values[:, o.site.values]}
    if way == "correlated":
        std = np.sqrt(obs.error_variance.values)
        settings = {"errors": xl.CorrelatedErrors(correlation * np.outer(std, std))}
    taper = xl.GaspariCohn(2)
    method = {"u": xl.LETKF(taper), "k": xl.LETKF(taper, static=static, static_weight=0.6)}
    if way == "run":
        run = xl.assimilate(lambda e, *_: e, ensemble, obs.assign_coords(time=1), method)
        found = {name: run[f"{name}_final"] for name in "uk"}
    else:
        found = xl.analyze(ensemble, obs, method, **settings)
    np.testing.assert_allclose(found["u"], exact[0][:, :12], 0, 1e-9)
    np.testing.assert_allclose(found["k"], exact[1][:, 12:], 0, 1e-9)


def test_optimal_interpolation_cycles_one_member_and_resumes(tmp_path):
    state, static = brute.random_ensemble(RING, 1), climate()
    obs = brute.observe(site=[1, 5, 9, 2], time=[1, 1, 2, 3])

    def run(static):
        method = xl.LETKF(xl.GaspariCohn(2), static=static, static_weight=1)
        keep = ["observations", "background"]
        return xl.assimilate(
            lambda e, *_: 0.9 * e, state, obs, method, keep=keep, checkpoint=tmp_path / "run"
        )

    exact = state.values
    for _, now in obs.groupby("time"):
        exact = hybrid(0.9 * exact, static.values, 1, now, half_width=2)
    for found in (run(static), run(static.copy())):
        np.testing.assert_allclose(found.u_final, exact, 0, 1e-9)
        np.testing.assert_allclose(found.predicted_std, static.std("time", ddof=1)[obs.site.values])
        assert not found.u_spread.any()
    with pytest.raises(ValueError, match="method"):
        run(2 * static)


def test_a_hybrid_keeps_bounds_and_land():
    ensemble = xr.Dataset({"u": brute.random_ensemble(RING, 4)})
    ensemble["k"] = np.exp(ensemble.u.roll(site=1))
    static = xr.Dataset({"u": climate(), "k": np.exp(climate(seed=6) - 7)}).where(
        ensemble.site != 3
    )
    obs, sea = brute.observe(site=[1, 7]), ensemble.site != 3
    method = {"k": xl.LETKF(static=static, static_weight=0.5, bounds=(0, None))}
    found = xl.analyze(ensemble, obs, method, mask=sea).k
    both = [np.hstack([each.u, np.log(each.k)]) for each in (ensemble, static.fillna(1))]
    exact = np.where(sea, np.exp(hybrid(*both, 0.5, obs)[:, 12:]), ensemble.k)
    np.testing.assert_allclose(found, exact, 1e-9)
    with pytest.raises(ValueError, match="static states of 'k' are missing"):
        xl.analyze(ensemble, obs, method)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"static": climate(), "static_weight": None}, "needs a static_weight"),
        ({"static": None}, "Pass static="),
        ({"static_weight": 1.5}, "at most 1"),
        ({"static": climate().values}, "DataArray or a Dataset"),
        ({"static": climate(name="k")}, "'u' is observed, but the static states"),
        ({"static": climate()[:1]}, "at least 2 states"),
        ({"static": xr.Dataset({"u": climate()})}, "'k' has a static_weight"),
        ({"static": climate()[:, ::-1].rename("k")}, "labels .* do not match"),
        ({"static": climate(name="k").isel(site=0)}, "lack the dimension 'site'"),
        ({"localization": xl.Window(3), "coarse": 2}, "coarse cannot be combined"),
        ({"localization": xl.ByCorrelation()}, "not ByCorrelation"),
        ({"lag": 2}, "cannot be combined with lag="),
    ],
)
def test_what_a_hybrid_refuses(settings, message):
    ensemble = xr.Dataset({name: brute.random_ensemble(RING) for name in "uk"})
    static, obs = xr.Dataset({"u": climate(), "k": climate()}), brute.observe(site=[1], time=[1])
    settings = {"static": static, "static_weight": 0.5} | settings
    if "2 states" in message:
        settings["static"] = static.isel(time=[0])
    lag = settings.pop("lag", None)
    with pytest.raises(ValueError, match=message):
        xl.assimilate(lambda e, *_: e, ensemble, obs, {"k": xl.LETKF(**settings)}, lag=lag)


class Perturb(Callback):
    def __init__(self, noise):
        self.noise = noise

    def start(self, cycles, store):
        cycles.perturbations = self.noise


def with_passive(ensemble, obs, method, passive, callback=None, **more):
    given = {"model": lambda e, *_: e, "ensemble": ensemble, "observations": obs, "method": method}
    return run_cycling(given | {"passive": passive} | more, callback)


@pytest.mark.parametrize("count", [3, 30])
@pytest.mark.parametrize("weight", [0, 0.4])
def test_passive_members_take_the_gain_of_the_others(count, weight):
    ensemble, random = brute.random_ensemble(RING, 10), np.random.default_rng(0)
    obs = brute.observe(site=random.integers(0, 12, count), time=1)
    noise, static = random.normal(size=(count, 4)), climate()
    method = xl.LETKF(xl.GaspariCohn(2), 1.3, static=static, static_weight=weight)
    run = with_passive(ensemble, obs, method, 4, Perturb(noise))
    ordinary, passive = oracle.inflate(ensemble.values[:6], 1.3), ensemble.values[6:]
    p = (1 - weight) * covariance(ordinary) + weight * covariance(static.values)
    seen = obs.value.values + noise.T * np.sqrt(obs.error_variance.values)
    exact = passive + (seen - passive[:, obs.site.values]) @ gains(p, obs, 2)[0].T
    np.testing.assert_allclose(run.u_final[6:], exact, 0, 1e-9)
    exact = hybrid(ordinary, static.values, weight, obs, half_width=2)
    np.testing.assert_allclose(run.u_final[:6], exact, 0, 1e-9)


def test_passive_members_change_nothing_for_the_others():
    ensemble = xr.Dataset({"u": brute.random_ensemble(RING, 10)})
    ensemble["k"] = np.exp(ensemble.u.roll(site=1))
    obs = brute.observe(site=[1, 5, 9, 2], time=[1, 1, 2, 3])
    schemes = [1.1, xl.Drift(0.1, 2), xl.AdditiveNoise(0.1)]
    method = {
        "u": xl.LETKF(xl.Window(3), 1.1),
        "k": xl.LETKF(xl.Window(2), schemes, bounds=(0, 99)),
    }
    more = {"lag": 2, "rotate": True, "keep": ["observations", "ensembles", "background"]}
    beside = with_passive(ensemble, obs, method, 4, **more)
    alone = with_passive(ensemble.isel(member=slice(6)), obs, method, 0, **more)
    brute.assert_close(beside.isel(member=slice(6)), alone)
    assert (beside.k_final[6:] > 0).all()
    assert (beside.k_final[6:] != ensemble.k[6:]).any()


def test_the_spread_of_passive_members_is_the_error_of_a_poor_gain():
    ensemble, obs = brute.random_ensemble(RING, 2003), brute.observe(site=[1, 5], time=1)
    found = with_passive(ensemble, obs, xl.LETKF(), 2000).u_final[3:].var("member")
    gain, kept = gains(covariance(ensemble.values[:3]), obs)[0], np.eye(12)
    kept[:, [1, 5]] -= gain
    exact = np.square(kept).sum(axis=1) + np.square(gain) @ obs.error_variance.values
    np.testing.assert_allclose(found, exact, rtol=0.12)
