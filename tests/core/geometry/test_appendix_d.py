"""CF's vertical formulas, written out here from Appendix D. The field holds its own true level."""

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from numpy import exp, sinh, tanh

import xletkf as xl

AREA = xr.DataArray(np.ones((2, 2)), {"lat": [50.0, 51], "lon": [0.0, 1]})
OFFSETS = xr.DataArray([-0.1, 0, 0.1], dims="member")
K = np.arange(1, 7)
UP, DOWN = np.linspace(0.1, 0.95, 6), -np.linspace(0.05, 0.95, 6)
SEA = {"eta": 0.8, "depth": 900.0}
STRETCHED = {"s": DOWN, "C": -(DOWN**2), **SEA, "depth_c": 20.0}
SIGMA_Z = {**SEA, "depth_c": 100.0, "sigma": DOWN * 1.5, "zlev": -60.0 * K}


def ocean_s(s, eta=0, depth=0, a=0, b=0, depth_c=0):
    c = (1 - b) * sinh(a * s) / sinh(a) + b * (tanh(a * (s + 0.5)) / (2 * tanh(0.5 * a)) - 0.5)
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * c


def g1(s, C, depth, eta=0, depth_c=0):
    S = depth_c * s + (depth - depth_c) * C
    return S + eta * (1 + S / depth)


def g2(s, C, depth, eta=0, depth_c=0):
    return eta + (eta + depth) * (depth_c * s + depth * C) / (depth_c + depth)


def sigma_z(sigma, zlev, depth, depth_c, eta=0, nsigma=3):
    return np.where(nsigma >= K, eta + sigma * (min(depth_c, depth) + eta), zlev)


def double_sigma(sigma, depth, z1, z2, a, href, k_c):
    f = 0.5 * (z1 + z2) + 0.5 * (z1 - z2) * tanh(2 * a / (z1 - z2) * (depth - href))
    return np.where(k_c >= K, sigma * f, f + (sigma - 1) * (depth - f))


# The standard name, the terms, those with units, those that may be omitted, and the formula.
APPENDIX_D = [
    ("atmosphere_ln_pressure", {"p0": 1e5, "lev": UP}, "p0", "", lambda p0, lev: p0 * exp(-lev)),
    (
        "atmosphere_sigma",
        {"sigma": UP, "ps": 98e3, "ptop": 5e3},
        "ps ptop",
        "ptop",
        lambda sigma, ps, ptop=0: ptop + sigma * (ps - ptop),
    ),
    (
        "atmosphere_hybrid_sigma_pressure",
        {"a": 0.1 * (1 - UP), "b": UP, "ps": 98e3, "p0": 1e5},
        "ps p0",
        "a",
        lambda b, ps, p0, a=0: a * p0 + b * ps,
    ),
    (
        "atmosphere_hybrid_sigma_pressure",
        {"ap": 1e4 * (1 - UP), "b": UP, "ps": 98e3},
        "ap ps",
        "ap",
        lambda b, ps, ap=0: ap + b * ps,
    ),
    (
        "atmosphere_hybrid_sigma_ln_pressure",
        {"eta": UP, "b": UP**2, "ps": 9e4, "p0": 1e5},
        "ps p0",
        "b",
        lambda eta, ps, p0, b=0: p0 * eta * (ps / p0) ** b,
    ),
    (
        "atmosphere_hybrid_height",
        {"a": 9e3 * UP, "b": 1 - UP, "orog": 700.0},
        "a orog",
        "orog",
        lambda a, b, orog=0: a + b * orog,
    ),
    (
        "atmosphere_sleve",
        {"a": UP, "b1": 1 - UP, "b2": (1 - UP) ** 3, "ztop": 2e4, "zsurf1": 800.0, "zsurf2": 90.0},
        "ztop zsurf1 zsurf2",
        "zsurf2",
        lambda a, b1, b2, ztop, zsurf1, zsurf2=0: a * ztop + b1 * zsurf1 + b2 * zsurf2,
    ),
    (
        "ocean_sigma",
        {"sigma": DOWN, **SEA},
        "eta depth",
        "eta",
        lambda sigma, depth, eta=0: eta + sigma * (depth + eta),
    ),
    (
        "ocean_s",
        {"s": DOWN, **SEA, "a": 3.0, "b": 0.9, "depth_c": 20.0},
        "eta depth depth_c",
        "eta b depth_c",
        ocean_s,
    ),
    ("ocean_s_coordinate_g1", STRETCHED, "eta depth depth_c", "eta depth_c", g1),
    ("ocean_s_coordinate_g2", STRETCHED, "eta depth depth_c", "eta depth_c", g2),
    ("ocean_sigma_z", SIGMA_Z | {"nsigma": 3}, "eta depth depth_c zlev", "eta", sigma_z),
    (
        "ocean_sigma_z",
        SIGMA_Z
        | {"sigma": np.where(K < 4, DOWN, np.nan), "zlev": np.where(K < 4, np.nan, -60 * K)},
        "eta depth depth_c zlev",
        "eta",
        sigma_z,
    ),
    (
        "ocean_double_sigma",
        {"sigma": K / 3.2, "depth": 900.0, "z1": 90.0, "z2": 30.0, "a": 0.1, "href": 700, "k_c": 3},
        "depth z1 z2 href",
        "",
        double_sigma,
    ),
]


def ensemble(name, terms, true, units=None):
    def stored(term, value):
        flat = term in ("ps", "orog", "depth", "zsurf1", "zsurf2")
        array = xr.DataArray(value, dims="k") if np.ndim(value) else xr.DataArray(value)
        array = array * AREA if flat else array
        unit, size = (units or {}).get(term, (None, 1))
        return (array / size).assign_attrs({"units": unit} if unit else {})

    attrs = {
        "standard_name": name if "_coordinate" in name else f"{name}_coordinate",
        "formula_terms": " ".join(f"{term}: the_{term}" for term in terms),
    }
    field = OFFSETS + xr.DataArray(true, dims="k") * AREA
    others = {f"the_{term}": stored(term, value) for term, value in terms.items()}
    return xr.Dataset({"u": field, **others}, {"k": ("k", K, attrs)})


def misses(data, label, targets, values=None, **attrs):
    obs = brute.observe(lat=50.5, lon=0.5, **{label: np.asarray(targets, float)})
    obs = obs.assign(value=("obs", np.asarray(targets if values is None else values, float)))
    obs[label].attrs = attrs
    return xl.analyze(data, obs, {"u": xl.LETKF()}, return_report=True)[1].innovation.values


@pytest.mark.parametrize(
    ("name", "terms", "measured", "optional", "formula"), APPENDIX_D, ids=[r[0] for r in APPENDIX_D]
)
def test_each_formula_in_any_units_and_with_omitted_terms(name, terms, measured, optional, formula):
    kind = "pressure" if "pressure" in name or name == "atmosphere_sigma" else "height"
    others = [("hPa", 100), ("kPa", 1e3)] if kind == "pressure" else [("km", 1e3), ("cm", 0.01)]
    mixed = {term: others[i % 2] for i, term in enumerate(measured.split())}
    fewer = {term: value for term, value in terms.items() if term not in optional.split()}
    for given, units in ((terms, None), (terms, mixed), (fewer, mixed)):
        true = formula(**given)
        data, between = ensemble(name, given, true, units), (true[1:] + true[:-1]) / 2
        np.testing.assert_allclose(misses(data, kind, between), 0, atol=1e-7)
    if name.startswith("ocean"):
        depths = np.abs(given.get("eta", 0) - between)
        np.testing.assert_allclose(misses(data, "depth", depths, between), 0, atol=1e-7)


def hybrid(units, a=1e4 * (1 - UP)):
    terms = {"a": a, "b": UP, "ps": 98e3, "p0": 1e5}
    return ensemble("atmosphere_hybrid_sigma_pressure", terms, a + UP * 98e3, units)


def test_a_coefficient_with_the_units_of_a_pressure_is_one():
    declared = hybrid({"a": ("hPa", 100), "p0": ("hPa", 100)})
    implied = declared.drop_vars("k").rename(the_a="hyam", the_b="hybm", the_ps="PS", the_p0="P0")
    for data in (declared, implied):
        assert misses(data, "pressure", [581e2]) == pytest.approx(0, abs=1e-7)


def test_a_misspelt_term_is_not_an_omitted_one():
    data = ensemble("ocean_sigma", {"sigma": DOWN, "bedlevel": 50.0}, DOWN)
    with pytest.raises(ValueError, match="'bedlevel' is no term of ocean_sigma_coordinate"):
        misses(data, "depth", [10])


def test_a_height_above_the_ground_is_no_altitude():
    name, terms, *_, formula = APPENDIX_D[5]
    data = ensemble(name, terms, formula(**terms))
    assert misses(data, "height", [3000], [3700], standard_name="height") == pytest.approx(0)


@pytest.mark.parametrize(
    ("data", "label", "finding"),
    [
        (hybrid({}, np.array([0.02, 70, 163, 170, 37, 2])), "pressure", "not monotonic"),
        (hybrid({"a": (None, 1e5), "ps": ("hPa", 1)}), "pressure", "as none on Earth do"),
        (ensemble("ocean_sigma", {"sigma": UP, **SEA}, UP), "depth", "their sign right"),
    ],
)
def test_levels_that_cannot_be_are_named(data, label, finding):
    with pytest.warns(xl.XletkfWarning, match=f"levels .*the_.*{finding}|formula_terms.*{finding}"):
        misses(data, label, [500])


def fixed(name, values, **attrs):
    levels = xr.DataArray(np.abs(values), {name: (name, values, attrs)})
    return (OFFSETS + levels * AREA).to_dataset(name="u")


def test_fixed_levels_that_cannot_be_are_named():
    for name in ("z_t", "depth"):
        with pytest.warns(xl.XletkfWarning, match="as none on Earth do"):
            misses(fixed(name, [500.0, 5e4, 5e5], units="m", positive="down"), "depth", [900])
    with pytest.warns(xl.XletkfWarning, match="not monotonic"):
        misses(fixed("z_t", [5.0, 50, 20], units="m", positive="down"), "depth", [10])


@pytest.mark.parametrize(
    ("name", "sign", "positive"), [("Z", -1, "down"), ("depth", -1, "down"), ("Z", 1, "up")]
)
def test_the_signs_of_depths_overrule_positive(name, sign, positive):
    attrs = {"standard_name": "depth", "units": "m", "positive": positive}
    data = fixed(name, sign * np.array([25.0, 85, 170]), **attrs)
    with pytest.warns(xl.XletkfWarning, match=f"'{name}' says positive='{positive}'"):
        np.testing.assert_allclose(misses(data, "depth", [30, 100]), 0, atol=1e-9)


@pytest.mark.parametrize("name", ["Z", "depth"])
def test_negative_depths_are_localized_where_they_are(name):
    data = fixed(name, np.array([-25.0, -85, -170]), standard_name="depth", units="m")
    method = xl.LETKF(xl.Window(500), vertical={name: xl.Window(20)})
    obs = brute.observe(lat=50.5, lon=0.5, depth=[90.0]).assign(value=("obs", [91.0]))
    changed = (abs(xl.analyze(data, obs, method) - data).u > 1e-9).any(["member", "lat", "lon"])
    assert changed.values.tolist() == [False, True, False]
