"""Observations by pressure, height and depth, against `numpy.interp` in each member's column."""

import brute_force as brute
import hypothesis
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

AREA = {"lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]}
FIELD = brute.random_ensemble({"k": np.arange(5), **AREA}).drop_vars("k")
GROUND = brute.random_ensemble(AREA, seed=2)
METHOD = {"u": xl.LETKF(xl.Window(120))}
SIGMA = xr.DataArray([0.2, 0.5, 0.7, 0.85, 0.97], dims="k")


def observe(label, values, units=None):
    obs = brute.observe(lat=41.0, lon=2.0, **{label: np.array(values, float)})
    obs[label].attrs = {"units": units} if units else {}
    return obs


def check(data, obs, levels, targets, axis=np.asarray, outside=0, **settings):
    found, report = xl.analyze(data, obs, METHOD, return_report=True, **settings)
    assert report.status.values.tolist() == ["used"] * len(targets) + ["outside"] * outside
    columns = (each.broadcast_like(FIELD).sel(lat=41, lon=2).values for each in (levels, FIELD))
    predicted = np.array(
        [
            np.interp(axis(targets), axis(np.sort(z)), u[np.argsort(z)])
            for z, u in zip(*columns, strict=True)
        ]
    )
    obs = obs.isel(obs=slice(len(targets)))
    near = brute.sphere_distance(FIELD, obs) <= 120
    np.testing.assert_allclose(found.u, brute.analysis(FIELD, predicted, obs, near), atol=1e-9)


def hybrid():
    terms = {"formula_terms": "ap: ap b: b ps: ps", "units": "hPa"}
    terms["standard_name"] = "atmosphere_hybrid_sigma_pressure_coordinate"
    ps = (980 + 5 * GROUND).assign_attrs(units="hPa")
    ap = (2000 * (1 - SIGMA)).assign_attrs(units="Pa")
    data = xr.Dataset(
        {"u": FIELD, "ps": ps, "ap": ap, "b": SIGMA}, {"k": ("k", 1e3 * SIGMA.data, terms)}
    )
    return data, ap + SIGMA * ps * 100


@given(
    log=st.booleans(), lazy=st.booleans(), hpa=st.lists(st.floats(250, 965), min_size=1, max_size=3)
)
@hypothesis.settings(max_examples=15)
def test_hybrid_levels_that_differ_between_members(log, lazy, hpa):
    data, pressure = hybrid()
    obs, data = (
        observe("pressure", [*hpa, 100, 1020], "hPa"),
        data.chunk(k=2, lon=2) if lazy else data,
    )
    check(
        data, obs, pressure, 100 * np.array(hpa), np.log if log else np.asarray, 2, log_pressure=log
    )


@pytest.mark.parametrize(
    "derived", ["b * ps * 100 + ap", lambda ensemble: ensemble.b * ensemble.ps * 100 + ensemble.ap]
)
def test_a_derived_coordinate(derived):
    data, pressure = hybrid()
    check(data.drop_vars("k"), observe("p", [6e4]), pressure, [6e4], derived={"p": derived})


def test_heights_on_faces_and_the_rule_near_the_ground():
    faces = 100 * GROUND[0].variable + xr.Variable("k_stag", [0, 60, 200, 500, 1000, 2000.0])
    centres = xr.DataArray(faces.rolling_window("k_stag", 2, "w").mean("w")[..., 1:]).rename(
        k_stag="k"
    )
    data = xr.Dataset({"u": FIELD, "zgrid": faces, "ter": faces[..., 0]})
    heights = float(faces[1, 2, 0]) + np.array([2, 400, -5, 1900])
    check(data, observe("height", heights), centres, heights[:2], outside=2)


def test_ocean_s_levels_by_cf():
    terms = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: k eta: eta depth: h",
    }
    floor = 50 + 10 * FIELD.lon + 0 * FIELD.lat
    data = xr.Dataset({"u": FIELD, "eta": GROUND / 5, "h": floor}, {"k": ("k", -SIGMA.data, terms)})
    depth = (floor + GROUND / 5) * SIGMA
    check(data, observe("depth", [0, 30, 69, 75]), depth, [0, 30, 69], outside=1)
    check(data, observe("height", [-30]), GROUND / 5 - depth, [-30])


@pytest.mark.parametrize(("sign", "positive"), [(1, "down"), (-1, "up")])
def test_fixed_depths_under_the_models_own_name(sign, positive):
    depth = xr.DataArray([500.0, 1500, 3000, 6000, 9000], dims="k")
    data = FIELD.assign_coords(k=(sign * depth).assign_attrs(units="cm", positive=positive))
    check(data.to_dataset(), observe("depth", [0, 20, 95, -1], "m"), depth, [0, 2000], outside=2)
    deep = xl.analyze(data[:, 3:], observe("depth", [10], "m"), METHOD, return_report=True)
    assert deep[1].status == "outside"


def test_pressure_levels_in_their_logarithm():
    levels = xr.DataArray([1000.0, 850, 500, 200, 50], dims="k", attrs={"units": "hPa"})
    data, obs = FIELD.assign_coords(k=levels).to_dataset(), observe("pressure", [3e4, 101e3], "Pa")
    check(data, obs, levels, [300], np.log, 1, log_pressure=True)


def test_each_row_by_the_position_that_it_has():
    data, pressure = hybrid()
    data["height"] = -8000 * np.log(pressure / 1e5)
    obs = observe("pressure", [6e4, np.nan, np.nan]).assign_coords(
        height=("obs", [1, 3000, np.nan])
    )
    _, report = xl.analyze(data, obs, METHOD, return_report=True)
    assert report.status.values.tolist() == ["used", "used", "no_position"]
    for row, other in enumerate(["height", "pressure"]):
        _, alone = xl.analyze(
            data, obs.isel(obs=[row]).drop_vars(other), METHOD, return_report=True
        )
        assert alone.innovation.item() == report.innovation[row]


def test_a_run_follows_the_levels_as_they_move():
    (data, _), obs = hybrid(), observe("pressure", [6e4, 8e4]).assign_coords(time=("obs", [1, 2]))
    method = xl.LETKF(xl.Window(120), 1.2)

    def model(ensemble, *_):
        return ensemble.assign(ps=ensemble.ps.copy(data=ensemble.ps.values - 20))

    run = xl.assimilate(model, data, obs, method)
    for row in range(2):
        data = xl.analyze(model(data), obs.isel(obs=[row]), method)
    np.testing.assert_allclose(run.u_final, data.u, atol=1e-9)


def test_a_height_is_no_level_number():
    with pytest.raises(ValueError, match=r"does not say at what height .* derived="):
        xl.analyze(FIELD, observe("height", [2]), METHOD)
    with pytest.raises(ValueError, match="does not say at what height"):
        xl.analyze(FIELD.rename(k="height"), observe("height", [2], "m"), METHOD)


def test_a_profile_is_not_taken_for_the_surface_in_silence():
    with pytest.warns(xl.XletkfWarning, match="no levels, but .* 'depth' from 5 to 900"):
        xl.analyze(GROUND, observe("depth", [5, 100, 900]), METHOD)


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("ps +", "not an expression"),
        ("pS * b", "'pS', which is absent"),
        ("__import__('os').getcwd()", "cannot be part of"),
        ("ps.values", "cannot be part of"),
        ("sqrt(ps, b)", "takes 1 arguments"),
        ("ps + " * 200 + "b", "500 characters"),
        (3, "expression or a function"),
    ],
)
def test_a_bad_expression_names_its_cause(expression, cause):
    with pytest.raises(ValueError, match=cause):
        xl.analyze(
            hybrid()[0], observe("pressure", [6e4]), METHOD, derived={"pressure": expression}
        )
