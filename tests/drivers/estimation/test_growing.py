"""Grown members have the given mean, and a covariance that is nearer the truth than the given."""

import dask
import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.plan import make_plan
from xletkf.drivers.estimation.growing import grow
from xletkf.drivers.estimation.members import Budget

X = np.arange(60.0)
TRUE = np.exp(-np.abs(X[:, None] - X) / 3)


def grown(ensemble, count, apart=(), passive=0, **settings):
    domain = Domain(Fields.of(ensemble, None), geometry=xl.Cartesian("x"))
    method = {name: xl.LETKF(xl.GaspariCohn(9), **settings) for name in ensemble.data_vars}
    plan = make_plan(domain, method, [], True)
    donors = np.arange(count) % ensemble.sizes["member"]
    return grow(
        plan.decided(plan.on_bounds), donors, count - passive, np.random.default_rng(1), apart
    )


def fields(count):
    draws = np.random.default_rng(0).normal(size=(count, 15, 60)) @ np.linalg.cholesky(TRUE).T
    return [xr.DataArray(each, {"x": X}, ("member", "x")) for each in draws]


def split(ensemble, count):
    return ensemble.isel(member=slice(count)), ensemble.isel(member=slice(count, None))


def test_sampling_error_goes_and_balance_stays():
    level, other = fields(2)
    given = xr.Dataset({"level": level, "flow": 2 * level, "tied": -level, "other": other})
    new = grown(given, 600, apart=["tied", "other"])
    before, after = (np.linalg.norm(np.cov(each.level.T) - TRUE) for each in (given, new))
    assert after < 0.7 * before
    np.testing.assert_allclose(new.level.mean("member"), level.mean("member"), atol=0.05)
    np.testing.assert_allclose(new.flow, 2 * new.level, atol=1e-12)
    np.testing.assert_allclose(new.tied, -new.level, atol=1e-12)
    assert abs(xr.corr(new.level, new.other, "member")).max() < 0.2


def test_the_ordinary_members_have_no_chance_correlations_while_they_are_enough():
    given = xr.Dataset(dict(zip(("level", "drag"), fields(2), strict=True))).isel(x=slice(20))
    new = grown(given, 2100, apart=["drag"], passive=2050)
    ordinary, draws = (np.cov(np.hstack([part.level, part.drag]).T) for part in split(new, 50))
    # Only the clipping to the given range is left; 50 plain draws would be off by 0.4.
    assert abs(ordinary[:20, 20:]).max() < 0.06
    assert abs(ordinary - draws).max() < 0.15


def test_no_variance_is_lost_where_they_are_too_few():
    given = fields(1)[0].to_dataset(name="level")
    ordinary, draws = (
        part.level.var("member", ddof=1) for part in split(grown(given, 2020, passive=2000), 20)
    )
    assert abs(ordinary.mean() / draws.mean() - 1) < 0.08


def test_a_parameter_that_is_alike_everywhere_comes_closer_than_a_taper_does():
    given = fields(1)[0].to_dataset(name="drag")
    tapered, alike = (grown(given, 200, apart).drag for apart in ([], ["drag"]))
    errors = [np.linalg.norm(np.cov(each.T) - TRUE) for each in (tapered, alike)]
    assert errors[1] < 0.6 * errors[0]
    assert alike.mean("member").std() < 0.7 * given.drag.mean("member").std()


def test_zones_and_a_known_stretch_of_a_parameter_are_kept():
    zones = np.random.default_rng(0).normal(size=(25, 3)).repeat(20, axis=1) * np.where(
        X < 3, 0.01, 1
    )
    given = xr.DataArray(zones + X / 10, {"x": X}, ("member", "x")).to_dataset(name="drag")
    new = grown(given, 200, ["drag"]).drag
    found = np.corrcoef(new.T)
    assert abs(found[19, 20]) < 0.35 < 0.85 < found[20, 21]
    assert new[:, :3].std("member").max() < 0.02
    np.testing.assert_allclose(new.mean("member"), given.drag.mean("member"), atol=0.1)


def test_a_chunked_ensemble_grows_lazily_to_the_same_members():
    level, drag = fields(2)
    layers = xr.concat([level, level**2], "z").where(X > 4).astype("float32")
    given = xr.Dataset({"level": layers, "drag": drag.T, "rate": drag[:, 0].drop_vars("x") ** 3})
    with dask.config.set({"array.chunk-size": "8 kB"}):
        lazy = grown(given.chunk(member=1), 45, ["drag", "rate"], 10)
    assert lazy.level.data.npartitions > 2
    xr.testing.assert_allclose(lazy.compute(), grown(given, 45, ["drag", "rate"], 10), atol=1e-6)


def test_bounds_land_and_type_are_kept():
    share = (1 / (1 + np.exp(-3 * fields(1)[0]))).where(X > 4).where(X < 55, 0.5).astype("float32")
    new = grown(share.to_dataset(name="share"), 100, bounds=(0, 1)).share
    assert new.dtype == np.float32
    assert new[:, :5].isnull().all()
    assert (new[:, 55:] == 0.5).all()
    assert ((new[:, 5:] > 0) & (new[:, 5:] < 1)).all()


@settings(derandomize=True, deadline=None)
@given(st.integers(2, 60), st.integers(2, 20))
def test_every_member_is_a_donor_once_in_each_pass(members, passes):
    budget = Budget.of(members * passes)
    donors, (probes, twins) = budget.donors(members), budget.pairs
    assert np.bincount(donors).tolist() == [passes] * members
    assert np.array_equal(donors[probes], donors[twins])
