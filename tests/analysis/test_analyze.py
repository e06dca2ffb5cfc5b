"""`analyze` on ensembles and observations as users have them."""

import brute_force as brute
import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from brute_force import assert_close, observe, random_ensemble

import xletkf as xl

RING = {"site": np.arange(20)}
WINDOW = xl.LETKF(xl.Window(3))


@pytest.fixture
def data():
    u, v = (random_ensemble(RING, seed=seed).assign_attrs(units="m/s") for seed in (0, 1))
    return xr.Dataset({"u": u, "v": v, "depth": ("site", np.arange(20))}, attrs={"title": "mine"})


@pytest.fixture
def obs():
    return observe(site=[0.0, 2.5, 6, 11.25, 12, 19.5])


def near(obs, radius=3):
    return brute.gap(xr.Dataset(RING), obs, "site", 20) <= radius


def predict(field, obs):
    return brute.interpolated(field, obs, {"site": 20})


def expected(field, obs):
    return brute.analysis(field, predict(field, obs), obs, near(obs))


def test_the_result_is_described_as_the_input_which_is_untouched(data, obs):
    data = data.assign_coords(member=list("abcdef"), time=np.datetime64("2024-01-31"))
    data["label"], data["count"] = ("member", list("uvwxyz")), data.u.astype(int)
    data.u.encoding["zlib"] = True
    before = data.copy(deep=True), obs.copy(deep=True)
    for each in (data.u, data.v, obs.value, obs.error_variance, obs.site):
        each.values.flags.writeable = False
    found, _ = xl.analyze(data, obs, {"u": xl.LETKF(xl.Window(3), 1.3)}, return_report=True)
    xr.testing.assert_identical(data, before[0])
    xr.testing.assert_identical(obs, before[1])
    xr.testing.assert_identical(found.drop_vars("u"), data.drop_vars("u"))
    xr.testing.assert_identical(found.u.copy(data=data.u), data.u)
    assert list(found) == list(data)
    assert found.u.encoding == {"zlib": True}


@pytest.mark.parametrize("name", [None, "u"])
def test_a_dataarray_keeps_its_name(data, obs, name):
    field = data.u.copy()
    field.name = name
    found = xl.analyze(field, obs.drop_vars("variable"), WINDOW)
    assert found.name == name
    assert_close(found, expected(field, obs))


def test_extra_dimensions_are_looked_up_or_interpolated():
    days = pd.date_range("2024-01-01", periods=3).values
    field = random_ensemble({"species": ["no2", "o3"], "time": days, **RING})
    times = days[0] + np.array([12, 48, 0, 72, "NaT"], "m8[h]")
    obs = observe(site=[3, 9, 4, 5, 5], species=["o3", "no2", "co", "o3", "o3"], time=times)
    found, report = xl.analyze(field, obs, WINDOW, return_report=True)
    assert report.status.values.tolist() == ["used", "used", "outside", "outside", "no_position"]
    predicted = np.stack([field[:, 1, :2, 3].mean("time"), field[:, 0, 2, 9]], axis=1)
    obs = obs.isel(obs=[0, 1])
    assert_close(found, brute.analysis(field, predicted, obs, near(obs)))


def test_float32_is_analysed_in_double_precision_and_rounded_once(data, obs):
    field, obs = (data.u + 1e4).astype("f4"), obs.assign(value=obs.value + 1e4)
    found = xl.analyze(field, obs, WINDOW)
    assert found.dtype == "f4"
    np.testing.assert_array_equal(found, expected(field, obs).astype("f4"))


def test_packed_data_does_not_wrap_round_when_saved(data, obs, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "packed.nc", encoding={"u": packing})
    obs = obs.assign(value=obs.value + 50)
    with xr.open_dataset(tmp_path / "packed.nc") as packed:
        xl.analyze(packed, obs, WINDOW).to_netcdf(tmp_path / "analysis.nc")
        answer = expected(packed.u, obs)
    assert answer.max() > 32768e-4
    assert_close(xr.load_dataset(tmp_path / "analysis.nc").u, answer)
    with pytest.raises(ValueError, match="not decoded"):
        xl.analyze(xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=False), obs, WINDOW)


def test_other_names_for_the_member_dimension(data, obs):
    answer, renamed = expected(data.u, obs).rename(member="ens"), data.u.rename(member="ens")
    assert_close(xl.analyze(renamed.T, obs, WINDOW, member_dim="ens"), answer.T)
    marked = {"ens": ("ens", np.arange(6), {"standard_name": "realization"})}
    assert_close(
        xl.analyze(renamed.assign_coords(marked), obs, WINDOW), answer.assign_coords(marked)
    )


def test_masked_points_stay_masked_and_do_not_spread(data):
    field = data.u.where(~data.site.isin([4, 5, 6]))
    obs = observe(site=[3, 3.5, 5, 7, 9.5])
    found, report = xl.analyze(field, obs, xl.LETKF(xl.Window(3), 1.5), return_report=True)
    assert report.status.values.tolist() == ["used", "masked", "masked", "used", "used"]
    obs = obs.isel(obs=report.used.values)
    answer = brute.analysis(data.u, oracle.inflate(predict(data.u, obs), 1.5), obs, near(obs), 1.5)
    assert_close(found, answer.where(field.notnull()))


def test_a_point_missing_in_some_members_is_masked_kept_and_reported(data):
    field, obs = data.u.copy(), observe(site=[4, 5, 9.5])
    field[2, 4] = field[:3, 10] = np.nan
    with pytest.warns(xl.XletkfWarning, match="2 points of 'u' are missing in only some members"):
        found, report = xl.analyze(field, obs, WINDOW, return_report=True)
    assert report.status.values.tolist() == ["masked", "used", "masked"]
    assert_close(found, field.where(field.site.isin([4, 10]), expected(data.u, obs.isel(obs=[1]))))


def test_each_filter_sees_its_own_variables_with_their_own_inflation(data):
    obs = observe(variable=list("uvvuv"), site=[1, 2.5, 8, 9.5, 15])
    method = {"u": xl.LETKF(xl.Window(3), 1.2), "v": xl.LETKF(xl.Window(5), 2.0, observed="u")}
    of_u = obs["variable"].variable == "u"
    both = oracle.inflate(predict(data.u, obs), 1.2), oracle.inflate(predict(data.v, obs), 2.0)
    found, predicted = xl.analyze(data, obs, method), np.where(of_u, *both)
    assert_close(found.u, brute.analysis(data.u, predicted, obs, near(obs), 1.2))
    assert_close(found.v, brute.analysis(data.v, predicted, obs, near(obs, 5) & of_u, 2.0))
    _, report = xl.analyze(data, obs, {"v": method["v"]}, return_report=True)
    assert report.status.values.tolist() == np.where(of_u, "used", "unwanted").tolist()


def speed(ensemble, obs):
    return np.hypot(ensemble.u, ensemble.v).sel(site=obs.site)


@pytest.mark.parametrize(
    "operator", [speed, lambda *given: speed(*given).T, lambda *given: speed(*given).values]
)
def test_a_nonlinear_operator_sees_the_inflated_background(data, operator):
    obs = observe(variable="speed", site=[1, 2, 8, 19])
    method = xl.LETKF(xl.Window(3), 1.4)
    found, report = xl.analyze(data, obs, method, operator=operator, return_report=True)
    predicted = np.hypot(*(oracle.inflate(data[n].values, 1.4) for n in "uv"))[:, obs.site]
    for name in "uv":
        assert_close(found[name], brute.analysis(data[name], predicted, obs, near(obs), 1.4))
    np.testing.assert_allclose(report.residual, obs.value - speed(found, obs).mean("member"))


def test_an_operator_leaves_out_what_it_cannot_predict(data, obs):
    def operator(ensemble, obs):
        return np.ma.masked_where(np.tile(obs.site > 10, (6, 1)), predict(ensemble, obs))

    with pytest.warns(xl.XletkfWarning, match="3 lie on masked points or are predicted as NaN"):
        found = xl.analyze(data.u, obs, WINDOW, operator=operator)
    assert_close(found, expected(data.u, obs.isel(obs=slice(3))))


def test_outliers_are_judged_by_their_expected_spread(data, obs):
    predicted = predict(data.u, obs)
    spread = np.sqrt(obs.error_variance.values + predicted.var(axis=0, ddof=1))
    obs["value"] = "obs", predicted.mean(axis=0) + spread * [2.99, 3.01, -2.99, -3.01, 0, 40]
    found, report = xl.analyze(data.u, obs, WINDOW, outlier_threshold=3, return_report=True)
    assert report.status.values.tolist() == ["used", "outlier"] * 3
    assert_close(found, expected(data.u, obs.isel(obs=[0, 2, 4])))
    assert xl.analyze(data.u, obs, WINDOW, return_report=True)[1].used.all()


def test_the_report_and_the_warning_account_for_every_observation():
    field = random_ensemble({"z": [0.0, 1], "x": np.arange(8.0)}).where(lambda u: u.x != 6)
    obs = observe(x=[1.5, 2, np.nan, 9, 6.5, 3, 4, 4], z=[0.5, 0, 0, 0, 0, 1, np.nan, 2])
    obs.value.values[[1, 5]] = np.nan, 99
    obs = obs.assign_coords(station=("obs", list("abcdefgh")))
    settings = {"geometry": xl.Cartesian("x"), "outlier_threshold": 5}
    found, report = xl.analyze(field, obs, WINDOW, return_report=True, **settings)
    statuses = "used missing no_position outside masked outlier no_position outside"
    assert report.status.values.tolist() == statuses.split()
    assert report.used.values.tolist() == [True] + [False] * 7
    xr.testing.assert_identical(report[list(obs)], obs)
    before, after = (brute.interpolated(each, obs) for each in (field, found))
    np.testing.assert_allclose(report.innovation, obs.value - before.mean(axis=0))
    np.testing.assert_allclose(report.residual, obs.value - after.mean(axis=0))
    np.testing.assert_allclose(report.predicted_std[0], before[:, 0].std(ddof=1))
    message = "7 of 8 .* 1 are NaN, 2 have no valid position, 2 lie outside .* 1 are outliers"
    with pytest.warns(xl.XletkfWarning, match=message):
        xr.testing.assert_identical(xl.analyze(field, obs, WINDOW, **settings), found)


def test_without_observations_nothing_changes(data, obs):
    found = xl.analyze(data, obs.isel(obs=slice(0)), xl.LETKF(xl.Window(3), 2.0))
    xr.testing.assert_identical(found, data)


def test_an_ensemble_without_spread_is_reported(data, obs):
    field = xr.ones_like(data.u) / 3
    with pytest.warns(xl.XletkfWarning, match="'u' has no spread"):
        xr.testing.assert_identical(xl.analyze(field, obs, WINDOW), field)


NOON = np.datetime64("2024-01-31T12:00")
HOURS = np.arange(6) * np.timedelta64(1, "h")
NO_LEAP = xr.date_range("2001-01-01", periods=6, calendar="noleap", use_cftime=True).values


@pytest.mark.parametrize(
    ("own", "taken", "warns"),
    [
        (None, 0.15, False),
        (None, [0.15] * 5 + [3 * 0.05], False),
        (None, [1, 1, 1, 2, 2, 2], True),
        (None, NOON + HOURS, False),
        (None, NOON + 6 * HOURS, True),
        (NOON, NOON - HOURS, False),
        (NOON, NOON - 48 * HOURS[1], True),
        (0.0, NOON + HOURS, False),
        (NO_LEAP[0], NO_LEAP[0], False),
        (None, NO_LEAP, True),
    ],
)
def test_observations_of_other_times_are_noticed(data, obs, own, taken, warns, recwarn):
    field = data.u if own is None else data.u.assign_coords(time=own)
    found = xl.analyze(field, obs.assign_coords(time=("obs", np.broadcast_to(taken, 6))), WINDOW)
    assert sum("use assimilate" in str(each.message) for each in recwarn) == warns
    assert_close(found, expected(field, obs))


def test_observations_of_another_level_than_the_selected_one_are_noticed(data, obs):
    obs = obs.assign_coords(level=("obs", [850, 850, 500, 500, 850, np.nan]))
    with pytest.warns(xl.XletkfWarning, match="at level=850, but 2 observations"):
        xl.analyze(data.u.assign_coords(level=850), obs, WINDOW)


def test_units_must_agree(data, obs):
    obs.value.attrs["units"] = "m s-1"
    assert_close(xl.analyze(data.u, obs, WINDOW), expected(data.u, obs))
    obs.value.attrs["units"] = "knots"
    with pytest.raises(ValueError, match=r"'knots'.*'m/s'"):
        xl.analyze(data.u, obs, WINDOW)


def radius(sites):
    return xl.LETKF(xl.Window(xr.DataArray(np.ones(len(sites)), {"site": sites})))


@pytest.mark.parametrize(
    ("argument", "change", "cause"),
    [
        ("ensemble", lambda e: e.isel(member=[0]), "at least 2 members"),
        ("ensemble", lambda e: e.isel(member=0), "no 'member' dimension"),
        ("ensemble", lambda e: e.u.values, "DataArray or a Dataset"),
        ("ensemble", lambda e: e.astype(int), "astype"),
        ("ensemble", lambda e: e.where(e.site != 15, np.inf), "infinite"),
        ("ensemble", lambda e: e.isel(site=[0, 1, 5]), "period="),
        ("member_dim", lambda _: "members", "Did you mean 'member'"),
        ("observations", lambda o: o.to_dataframe(), "xletkf.observations"),
        ("observations", lambda o: o.drop_vars("error_variance"), "lack 'error_variance'"),
        ("observations", lambda o: o.assign(error_variance=0.0), "must be positive"),
        ("observations", lambda o: o.assign(error_variance=-o.error_variance), "must be positive"),
        ("observations", lambda o: o.assign(error_variance=np.nan), "must be positive"),
        ("observations", lambda o: o.assign(value=o.value * np.inf), "must be finite"),
        ("observations", lambda o: o.drop_vars("variable"), "variable="),
        ("observations", lambda o: o.assign_coords(variable="w"), "'w', which is not a variable"),
        ("observations", lambda o: o.drop_vars("site"), "no position 'site'"),
        ("observations", lambda o: o.assign_coords(site=("obs", list("abcdef"))), "hold numbers"),
        ("method", lambda _: xl.Window(3), "must be an LETKF"),
        ("method", lambda _: {}, "nothing to analyse"),
        ("method", lambda m: {"uu": m}, "unknown variable 'uu'. Did you mean 'u'"),
        ("method", lambda m: {"depth": m}, "no 'member' dimension"),
        ("method", lambda _: xl.LETKF(xl.Window(-1)), "negative"),
        ("method", lambda _: xl.LETKF(observed="w"), "neither observed nor"),
        ("method", lambda _: xl.LETKF(vertical={"z": xl.Window(1)}), "vertical coordinate 'z'"),
        ("method", lambda _: radius(np.arange(1, 21)), "labels .* do not match"),
        ("method", lambda _: radius(np.arange(19)), "labels .* do not match"),
        ("operator", lambda _: "linear", "must be a function"),
        ("operator", lambda _: lambda e, o: e.u.values, r"shape \(member, obs\)"),
        ("operator", lambda _: lambda e, o: e.u, "must return the dimensions"),
        ("outlier_threshold", lambda _: 0, "positive"),
        ("threads", lambda _: 0, "at least 1"),
    ],
)
def test_bad_input_names_its_cause(data, obs, argument, change, cause):
    given = {"ensemble": data, "observations": obs, "method": WINDOW}
    with pytest.raises(ValueError, match=cause):
        xl.analyze(**given | {argument: change(given.get(argument))})
