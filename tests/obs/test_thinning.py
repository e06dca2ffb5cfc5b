import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xletkf as xl
from xletkf.analysis.thinning import superob, thin

PLANE = xl.Cartesian(("x", "y"))


def members(seed=0, **coords):
    shape = [4, *map(len, coords.values())]
    values = np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, coords, ["member", *coords], name="t")


def observed(**columns):
    return xl.observations(pd.DataFrame({"value": 1.0, "error_std": 1.0} | columns))


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 3), st.floats(0, 1))
def test_cells_agree_with_rounding_and_a_covariance_matrix(seed, every, correlation):
    rng = np.random.default_rng(seed)
    x, y, value, std = rng.uniform([0, 0, -1, 0.5], [5, 3, 1, 2], (40, 4)).T
    obs = observed(x=x, y=y, value=value, error_std=std)
    ensemble = members(x=range(6), y=range(4))
    cell = np.rint(x) // every * 10 + np.rint(y) // every
    kept = thin(ensemble, obs, every=every, geometry=PLANE)
    means = superob(ensemble, obs, every=every, correlation=correlation, geometry=PLANE)
    assert sorted(cell[np.isin(x, kept.x)]) == sorted(set(cell))
    assert kept.dropped_thinned == 40 - len(set(cell))
    for i, own in enumerate(cell[np.isin(x, kept.x)][:, None] == cell):
        weight = std[own] ** -2 / np.sum(std[own] ** -2)
        covariance = np.outer(std[own], std[own]) * np.where(np.eye(own.sum()), 1, correlation)
        found = [means[name][i] for name in ("x", "y", "value", "error_variance", "count")]
        expected = [*(weight @ each[own] for each in (x, y, value)), weight @ covariance @ weight]
        np.testing.assert_allclose(found, [*expected, own.sum()])


def test_superobservations_at_one_place_give_the_same_analysis():
    ensemble, method = members(site=range(8)), xl.LETKF(xl.GaspariCohn(2))
    obs = observed(site=[2.2, 2.2, 2.2, 6], value=[1, 2, 4, 0], error_std=[1, 2, 3, 1])
    means = superob(ensemble, obs)
    assert means.sizes["obs"] == 2
    xr.testing.assert_allclose(*(xl.analyze(ensemble, each, method) for each in (obs, means)))


def test_the_seam_levels_and_rows_that_cannot_be_placed():
    ensemble = members(depth=[0, 100], lat=[0, 10], lon=range(0, 360, 10))
    obs = observed(
        lon=[359, 3, 1, 1, 1, 1], lat=[1, 1, 1, 50, 50, np.nan], depth=[10, 20, 90, 0, 0, 0]
    )
    before = obs.copy(deep=True)
    means = superob(ensemble, obs)
    assert means["count"].values.tolist() == [2, 1, 1, 1, 1]
    assert (means.lon[0] % 360, means.depth[0]) == (1, 15)
    assert thin(ensemble, obs).lon[0] == 359
    xr.testing.assert_identical(obs, before)


def test_levels_that_follow_the_terrain():
    ensemble = members(x=[0, 1], y=[0, 1], k=[0, 1]).to_dataset().drop_vars("k")
    ensemble["z"] = (("x", "k"), [[0.0, 100.0], [1000.0, 1100.0]], {"units": "m"})
    obs = observed(x=[0, 0, 0, 1, 1], y=0, height=[10, 40, 60, 1010, 1090])
    means = superob(ensemble, obs, geometry=PLANE, derived={"height": "z"})
    assert means.height.values.tolist() == [25, 60, 1010, 1090]
    mixed = observed(x=0, y=0, height=[10, np.nan], depth=[np.nan, -20])
    assert (
        superob(ensemble, mixed, geometry=PLANE, derived={"height": "z", "depth": "-z"}).sizes[
            "obs"
        ]
        == 2
    )


def test_variables_and_times_stay_apart_and_directions_turn():
    ensemble = xr.Dataset({name: members(site=range(4)) for name in ("t", "wind")})
    ensemble["wind"].attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    times = pd.to_datetime(["2024-01-01 00:10", "2024-01-01 01:00", "2024-01-01 01:20"] * 2)
    obs = observed(
        site=1, time=times, variable=["t"] * 3 + ["wind"] * 3, value=[1, 2, 6, 350, 20, 5]
    )
    assert thin(ensemble, obs).sizes["obs"] == 6
    hourly = superob(ensemble, obs, window="1h")
    assert (hourly.value % 360).values.tolist() == [1.5, 6, 5, 5]
    assert hourly.time[0] == np.datetime64("2024-01-01T00:35")
    np.testing.assert_allclose(superob(ensemble, obs, window="all").value % 360, [3, 5])
    with pytest.raises(ValueError, match="duration"):
        thin(ensemble, obs, window=6)
    with pytest.warns(xl.XletkfWarning, match="window="):
        thin(ensemble["t"], observed(site=1, time=np.arange(30.0)))
