"""Grown members have the given mean, and a covariance that is nearer the truth than the given."""

import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.analysis.domain import Domain
from xletkf.analysis.ensemble import Fields
from xletkf.analysis.plan import make_plan
from xletkf.drivers.estimation.members import Budget
from xletkf.drivers.growing import grow

X = np.arange(60.0)
TRUE = np.exp(-np.abs(X[:, None] - X) / 3)


def grown(ensemble, count, apart=(), **settings):
    domain = Domain(Fields.of(ensemble, None), geometry=xl.Cartesian("x"))
    method = {name: xl.LETKF(xl.GaspariCohn(9), **settings) for name in ensemble.data_vars}
    plan = make_plan(domain, method, [], True)
    donors = np.arange(count) % ensemble.sizes["member"]
    return grow(plan.decided(plan.on_bounds), donors, np.random.default_rng(1), apart)


def fields(count):
    draws = np.random.default_rng(0).normal(size=(count, 15, 60)) @ np.linalg.cholesky(TRUE).T
    return [xr.DataArray(each, {"x": X}, ("member", "x")) for each in draws]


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
