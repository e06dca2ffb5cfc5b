"""A user's `Filter`, held to the compiled LETKF by writing that as one."""

import dataclasses
import runpy
from pathlib import Path

import brute_force as brute
import numpy as np
import oracle
import pytest
import xarray as xr

import xletkf as xl

EXAMPLES = Path(__file__).parents[2] / "examples"
EnKF = runpy.run_path(str(EXAMPLES / "stochastic_enkf.py"))["StochasticEnKF"]
EAKF = runpy.run_path(str(EXAMPLES / "serial_eakf.py"))["SerialEAKF"]
GRID = {"level": [0.0, 1, 2], "site": np.arange(13)}
OBS = brute.observe(site=[1, 2.5, 7, 8], level=[0, 1, 0.5, 2])
RUN = OBS.assign_coords(time=("obs", [1, 1, 2, 3]))


class Transform(xl.Filter):
    def update(self, members, predicted, observed, random):
        weights = np.ones((1, len(observed)))
        return oracle.local_analysis(members[..., None], predicted, observed, 1, weights)[..., 0]


class Damped(Transform):
    def __init__(self, share, *settings, **named):
        super().__init__(*settings, **named)
        self.share = share

    def update(self, members, *others):
        return members + self.share * (super().update(members.copy(), *others) - members)


def ensemble():
    u = brute.random_ensemble(GRID, 7)
    return xr.Dataset({"u": u, "k": np.exp(u.roll(site=2)), "rain": u.roll(site=1).clip(0)})


def method_of(kind, localization, **settings):
    schemes = [1.1, xl.RelaxToPriorSpread(0.3), xl.AdaptiveInflation(), xl.AdditiveNoise(0.1)]
    bounded = kind(localization, 1.2, bounds=(0, None), **settings)
    return {"u": kind(localization, schemes, **settings), "k": bounded, "rain": bounded}


@pytest.mark.parametrize(
    ("localization", "settings", "arguments"),
    [
        (None, {}, {}),
        (xl.GaspariCohn(1.5), {}, {"mask": xr.DataArray(np.arange(13) != 4, dims="site")}),
        (xl.Window(2), {"vertical": {"level": xl.GaspariCohn(1)}}, {"outlier_threshold": 1}),
        (xl.Window(2), {}, {"errors": xl.CorrelatedErrors(length_scale=3)}),
        (xl.ByCorrelation(), {}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*left out")
def test_the_letkf_written_as_a_filter_is_the_letkf(localization, settings, arguments):
    own, built_in = (method_of(kind, localization, **settings) for kind in (Transform, xl.LETKF))
    expected = xl.analyze(ensemble(), OBS, built_in, **arguments)
    brute.assert_close(xl.analyze(ensemble(), OBS, own, **arguments), expected)
    lazy = xl.analyze(ensemble().chunk(site=7), OBS, own, **arguments)
    brute.assert_close(lazy.compute(), expected)


def test_it_is_that_in_a_smoothed_run_too():
    runs = [
        xl.assimilate(lambda e, *_: 0.9 * e, ensemble(), RUN, method_of(kind, xl.Window(3)), lag=2)
        for kind in (Transform, xl.LETKF)
    ]
    brute.assert_close(*runs)


def test_a_compiled_model_does_not_skip_it():
    first, obs = brute.random_ensemble({"site": np.arange(13)}), RUN.drop_vars("level")
    run = xl.assimilate(xl.Lorenz96(dt=0.1), first / 9, obs, Damped(0))
    np.testing.assert_allclose(run.u_final, xl.Lorenz96(dt=0.1)(first / 9, 0, 3), atol=1e-7)


def test_the_serial_eakf_has_the_moments_of_the_letkf():
    own, built_in = (xl.analyze(ensemble(), OBS, f(xl.GaspariCohn(2))) for f in (EAKF, xl.LETKF))
    brute.assert_close(own.mean("member"), built_in.mean("member"))
    brute.assert_close(own.std("member"), built_in.std("member"))


def test_perturbations_belong_to_the_observation_and_the_seed():
    whole = xl.analyze(ensemble(), OBS, EnKF())
    brute.assert_close(
        xl.analyze(ensemble().chunk(site=7), OBS, EnKF(xl.Window(9))).compute(), whole
    )
    assert not whole.equals(xl.analyze(ensemble(), OBS, EnKF(), seed=1))

    class Noise(xl.Filter):
        def update(self, members, predicted, observed, random):
            return 0 * members + random.perturbations()[:, [-1]] + random.normal()

    noise = xl.analyze(ensemble(), OBS, Noise(xl.Window(3))).u.values
    np.testing.assert_allclose(noise[:, 0, 5], noise[:, 2, 11])  # with three observations, and one


def test_a_checkpoint_knows_its_attributes_and_its_code(tmp_path):
    def run(method):
        return xl.assimilate(lambda e, *_: e, ensemble(), RUN, method, checkpoint=tmp_path / "run")

    brute.assert_close(run(Damped(0.5)), run(Damped(0.5)), 0)
    edited = type("Damped", (Damped,), {"update": lambda self, members, *_: members})
    for other in (Damped(0.6), edited(0.5), xl.LETKF()):
        with pytest.raises(ValueError, match="method"):
            run(other)


def test_its_own_settings_survive_and_show():
    @dataclasses.dataclass(frozen=True)
    class Tuned(Transform):
        share: float = 1.0

    assert Tuned(xl.Window(2), share=0.5)._with(inflation=2).share == 0.5
    assert repr(Damped(0.5, xl.Window(2))) == "Damped(Window(radius=2), share=0.5)"
    assert Damped(0.5) == Damped(0.5) != Damped(0.6)


@pytest.mark.parametrize(
    ("answer", "message"),
    [(lambda x: None, "not None"), (lambda x: x.T, "the shape"), (lambda x: x * np.nan, "finite")],
)
def test_a_wrong_answer_names_the_filter(answer, message):
    wrong = type("Wrong", (xl.Filter,), {"update": lambda self, members, *_: answer(members)})
    with pytest.raises(ValueError, match=rf"Wrong\.update .*{message}"):
        xl.analyze(ensemble(), OBS, wrong(xl.Window(2)))


def test_what_it_cannot_take_is_refused_by_name():
    with pytest.raises(ValueError, match="needs update"):
        xl.Filter()
    with pytest.raises(ValueError, match="cannot take coarse="):
        Transform(xl.Window(4), coarse=2)
    with pytest.raises(ValueError, match="cannot take static="):
        Transform(static=ensemble(), static_weight=0.5)
