"""A user's own taper, scheme and geometry, in every verb."""

import math

import brute_force as brute
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xletkf as xl

FIELD = brute.random_ensemble({"site": np.arange(30.0)}, members=8)
OBS = brute.observe(site=[0, 2, 3, 7.25, 11.1, 12, 20.6, 29.5])
SHAPES = {
    "smooth": lambda d: np.exp(-d / 3),
    "kink": lambda d: np.maximum(1 - d / 4.3, 0),
    "closed step": lambda d: np.where(d <= 3, 1, 0.25),
    "open step": lambda d: np.where(d < 3, 1, 0.25),
    "cusp": lambda d: np.exp(-np.sqrt(d)),
    "of one number": lambda d: math.cos(d / 9) if d else 0.5,
}


class Shrink(xl.Scheme):
    def __call__(self, background, analysis):
        before, after = (each - each.mean("member") for each in (background, analysis))
        return (analysis + 0.4 * (before - after)).T


class Plane(xl.Geometry):
    coordinates = ("x", "y")

    def embed(self, x, y):
        return 0.6 * x - 0.8 * y, 0.8 * x + 0.6 * y


OWN = xl.LETKF(xl.Taper(np.ones_like, reach=3), Shrink())
BUILT_IN = xl.LETKF(xl.Window(3), xl.RelaxToPriorPerturbations(0.4))


@given(shape=st.sampled_from(list(SHAPES)), reach=st.sampled_from([5, 6, 7.3, 12]))
def test_a_taper_equals_its_function(shape, reach):
    distance = brute.gap(FIELD, OBS, "site", 30)
    weights = distance.copy(data=np.vectorize(SHAPES[shape], otypes=[float])(distance)) * (
        distance <= reach
    )
    found = xl.analyze(FIELD, OBS, xl.LETKF(xl.Taper(SHAPES[shape], reach)))
    brute.assert_close(
        found, brute.analysis(FIELD, brute.interpolated(FIELD, OBS, {"site": 30}), OBS, weights)
    )


def test_tapers_for_each_variable_and_axis_with_a_scale_for_each_point():
    field = brute.random_ensemble({"z": np.arange(4.0), "site": np.arange(30.0)})
    data, obs = xr.Dataset({"u": field, "v": field + 1}), OBS.assign_coords(z=1.5)
    scale, (smooth, kink) = 1 + field.site / 30, (SHAPES["smooth"], SHAPES["kink"])
    method = {
        "u": xl.LETKF(xl.Taper(smooth, 5, scale), vertical={"z": xl.Taper(kink, 5)}),
        "v": xl.LETKF(xl.Taper(kink, 5, scale), vertical={"z": xl.Taper(smooth, 5)}),
    }
    found = xl.analyze(data, obs, method)
    far, up = brute.gap(field, obs, "site", 30) / scale.variable, brute.gap(field, obs, "z")
    predicted = brute.interpolated(field, obs, {"site": 30})
    for name, weights in {"u": smooth(far) * kink(up), "v": kink(far) * smooth(up)}.items():
        brute.assert_close(
            found[name], brute.analysis(data[name], predicted, obs, weights * (far <= 5))
        )


def test_a_geometry_with_a_seam():
    class Polar(xl.Geometry):
        coordinates, periods = ("r", "angle"), {"angle": 360}

        def embed(self, r, angle):
            return r * np.cos(np.radians(angle)), r * np.sin(np.radians(angle))

    disc = brute.random_ensemble({"angle": np.arange(0, 360, 30.0), "r": np.arange(1.0, 6)})
    obs = brute.observe(r=[1.5, 4, 4.9], angle=[350, -100, 45])
    ours, theirs, turn = disc.r.variable, obs.r.variable, np.radians(brute.gap(disc, obs, "angle"))
    near = np.sqrt(ours**2 + theirs**2 - 2 * ours * theirs * np.cos(turn)) <= 2.2
    found = xl.analyze(disc, obs, xl.LETKF(xl.Window(2.2)), geometry=Polar())
    brute.assert_close(
        found, brute.analysis(disc, brute.interpolated(disc, obs, {"angle": 360}), obs, near)
    )


SQUARE = brute.random_ensemble({"y": np.arange(6.0), "x": np.arange(7.0)}, members=8)
SURVEY = brute.observe(x=[1, 2.5, 5, 6], y=[0, 4.5, 2, 5], time=[1, 1, 2, 2])
WET = SQUARE.x + SQUARE.y != 3


def forward(ensemble):
    return ensemble.interp(x=SURVEY.x.variable, y=SURVEY.y.variable).drop_vars(["x", "y"])


VERBS = {
    "analyze": lambda m, g: xl.analyze(SQUARE, SURVEY.drop_vars("time"), m, geometry=g, mask=WET),
    "lazy": lambda m, g: xl.analyze(
        SQUARE.chunk(x=3), SURVEY.drop_vars("time"), m, geometry=g, mask=WET
    ).compute(),
    "assimilate": lambda m, g: (
        xl.assimilate(lambda e, *_: e, SQUARE, SURVEY, m, geometry=g, lag=1).u_final
    ),
    "calibrate": lambda m, g: (
        xl.calibrate(forward, SQUARE, SURVEY, method=m, iterations=2, geometry=g).u_final
    ),
    "prior": lambda _, g: xl.smooth_ensemble(
        SQUARE[0], members=3, mean=0, std=1, length_scale=1e9, seed=0, geometry=g
    ).std(["x", "y"]),
}


@pytest.mark.parametrize("verb", VERBS)
def test_in_every_verb_they_equal_their_built_in_twins(verb):
    found, expected = VERBS[verb](OWN, Plane()), VERBS[verb](BUILT_IN, xl.Cartesian(("x", "y")))
    brute.assert_close(found, expected, 1e-7)


def error(method, seed, realization):
    given = xl.experiments.spatial(cycles=10, members=8).setup(seed, realization)
    return xl.assimilate(*given[:3], method, truth=given.truth)


def test_in_a_sweep_of_a_compiled_model():
    found = xl.sweep(error, {"method": [OWN, BUILT_IN]}, realizations=1).compute()
    own, built_in = found.state_rmse.values.reshape(2, -1).mean(axis=1)
    assert own == pytest.approx(built_in, abs=1e-9)


@pytest.mark.filterwarnings("ignore::xletkf.XletkfWarning")
def test_tune_stretches_a_taper():
    given = xl.experiments.spatial(cycles=30, members=8).setup()
    scores = [
        xl.tune(
            *given[:3],
            parameters="forcing",
            localization=taper,
            state_radius=[3, 6],
            parameter_radius=4,
            inflation=scheme,
            parameter_inflation=1.0,
        )
        .method["state"]
        .localization._length
        for taper, scheme in ((OWN.localization, OWN.inflation), (xl.Window, BUILT_IN.inflation))
    ]
    assert scores[0] == pytest.approx(scores[1])


def scheme(function):
    return type("Mine", (xl.Scheme,), {"__call__": lambda _, *both: function(*both)})()


def test_a_scheme_cannot_leave_the_bounds_or_change_the_input():
    def wild(background, analysis):
        background *= 0
        return 10 * analysis - 9 * analysis.mean("member")

    rain = abs(FIELD)
    found = xl.analyze(rain, OBS, xl.LETKF(xl.Window(3), scheme(wild), bounds=(0, None)))
    assert found.min() > 0
    xr.testing.assert_identical(rain, abs(FIELD))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: xl.LETKF(xl.Taper(lambda d: 1 - d, 3)), "at the distance 1.* it gives -"),
        (lambda: xl.LETKF(xl.Taper(lambda d: np.sin(d) / d, 3)), "distance 0 it gives nan"),
        (lambda: xl.LETKF(xl.Taper(lambda d: d * 1e9 % 1, 3)), "too rough"),
        (lambda: xl.LETKF(xl.Taper(np.ones_like, 0)), "must be positive"),
        (lambda: xl.LETKF(None, xl.Scheme()), "needs __call__"),
        (lambda: xl.LETKF(None, scheme(lambda _, a: a.mean("member"))), "must return the analysis"),
        (
            lambda: xl.LETKF(None, scheme(lambda _, a: a / 0)),
            "Mine gave 'u' values that are not finite",
        ),
        (lambda: xl.LETKF(None, scheme(lambda _, a: a[:, ::-1])), "labels"),
    ],
)
def test_a_bad_extension_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        xl.analyze(FIELD, OBS, make())
