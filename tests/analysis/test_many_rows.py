"""Grids with many levels, whose transforms are written as matrices, in any memory layout."""

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

LINE = xl.Cartesian("x")


def problem(members, levels, count, variance=1.0):
    rng = np.random.default_rng([members, levels, count])
    values = rng.normal(size=(members, levels, 21))
    field = xr.DataArray(values, {"z": range(levels), "x": range(21)}, ("member", "z", "x"), "u")
    where, seen = rng.integers(12, size=count), rng.normal(size=count)
    table = xr.Dataset({"value": ("n", seen)}, {"x": ("n", where), "z": ("n", where % 3)})
    return field, xl.observations(table.to_dataframe(), error_variance=variance, value="value")


@given(
    st.integers(2, 26), st.integers(16, 23), st.integers(1, 90), st.sampled_from([1e-8, 1e-2, 9.0])
)
def test_it_equals_the_oracle_by_every_route(members, levels, count, variance):
    field, obs = problem(members, levels, count, variance)
    x, z = obs.x.values.astype(int), obs.z.values.astype(int)
    weights = oracle.gaspari_cohn(abs(field.x.values[:, None] - x), 2)
    given = field.values, field.values[:, z, x], obs.value.values, variance, weights
    found = xl.analyze(field, obs, xl.LETKF(xl.GaspariCohn(2)), geometry=LINE)
    expected = oracle.local_analysis(*given, oracle.svd_transforms)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 / min(variance, 1) ** 0.5)
    np.testing.assert_array_equal(found[..., 16:], field[..., 16:])


@pytest.mark.parametrize("count", [4, 60])
@pytest.mark.parametrize(
    "settings",
    [
        {"inflation": [1.2, xl.RelaxToPriorPerturbations(0.5), xl.AdditiveNoise(0.1)]},
        {"inflation": [xl.AdaptiveInflation(0.3), xl.SpreadFloor(0.9)]},
        {"bounds": (0, None)},
    ],
)
def test_schemes_bounds_and_gaps_are_as_with_few_levels(count, settings):
    field, obs = problem(9, 18, count)
    field = field.clip(0).where((field.z < 9) | (field.x > 4))
    # Noise is keyed in the order of the dimensions' names, so this gives both the same.
    field, obs = field.rename(z="level"), obs.rename(z="level")
    rest = obs, xl.LETKF(xl.GaspariCohn(3), **settings)
    options = {"geometry": LINE, "mask": field.x != 15, "seed": 1}
    many, few = (xl.analyze(field[:, :levels], *rest, **options) for levels in (18, 12))
    brute.assert_close(many.isel(level=slice(12)), few)


@pytest.mark.parametrize(
    "stored",
    [
        np.asfortranarray,
        lambda values: values[:, ::-1].copy()[:, ::-1],
        lambda values: np.repeat(values, 3, axis=2)[..., 1::3],
        lambda values: np.broadcast_to(values, values.shape),
        lambda values: values.astype(">f8"),
    ],
)
def test_the_layout_innovations_changes_no_bit(stored):
    field, obs = problem(5, 4, 9)
    rest = obs, xl.LETKF(xl.GaspariCohn(3))
    found = xl.analyze(field.copy(data=stored(field.values)), *rest, geometry=LINE)
    np.testing.assert_array_equal(found, xl.analyze(field, *rest, geometry=LINE))
