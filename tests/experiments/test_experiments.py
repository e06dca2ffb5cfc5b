"""The four twin experiments, and `xletkf run`."""

import numpy as np
import oracle
import pytest
import xarray as xr
from cf_checker import assert_strictly_cf

import xletkf as xl
from xletkf.cli import main

NAMES = ["spatial", "drifting", "two_scale", "stochastic"]


def sine(sites, amplitude=2, wavenumber=1):
    return 8 + amplitude * np.sin(2 * np.pi * wavenumber * np.arange(sites) / sites)


def step(state, forcing):
    return oracle.runge_kutta(lambda x: oracle.lorenz96_rate(x, forcing), state, 0.05)


def test_the_spatial_truth_and_its_observations():
    given = xl.experiments.spatial(cycles=500, amplitude=3, wavenumber=2).setup()
    state, obs = given.truth.state, given.observations
    np.testing.assert_allclose(given.truth.forcing, sine(40, 3, 2))
    np.testing.assert_allclose(state[1:], step(state.values[:-1], sine(40, 3, 2)), 0, 1e-11)
    errors = obs.value - state.sel(time=obs.time, site=obs.site)
    assert float(errors.var()) == pytest.approx(0.05, rel=0.05)
    networks = {frozenset(sites) for sites in obs.site.values.reshape(500, 20)}
    assert (len(networks), {len(each) for each in networks}) == (500, {20})


def test_the_drifting_truth_feels_its_forcing_within_each_step():
    truth = xl.experiments.drifting(cycles=3, drift=4).setup().truth
    np.testing.assert_allclose(truth.forcing, sine(40) + 4 * truth.time.values[:, None])

    def rate(x):  # time is the last entry
        return np.append(oracle.lorenz96_rate(x[:-1], sine(40) + 4 * x[-1]), 1)

    after = oracle.runge_kutta(rate, np.append(truth.state[0], 0.05), 0.05)
    np.testing.assert_allclose(truth.state[1], after[:-1], 0, 1e-11)


def test_the_two_scale_forcing_includes_the_fast_term():
    truth = xl.experiments.two_scale(cycles=50, cycle_length=0.0005).setup().truth
    state, forcing = truth.state.values, truth.forcing.values
    rate = (state[2:] - state[:-2]) / 0.001
    np.testing.assert_allclose(rate, oracle.lorenz96_rate(state, forcing)[1:-1], atol=0.01)
    assert abs(forcing - sine(16)).mean() > 0.3


def test_the_stochastic_truth_is_kicked_by_sigma():
    state = xl.experiments.stochastic(sigma=0.3).setup().truth.state.values
    kicks = state[1:] - step(state[:-1], sine(16))
    assert kicks.std() == pytest.approx(0.3 * 0.05**0.5, rel=0.02)


@pytest.mark.parametrize("name", NAMES)
def test_every_filter_setting_meets_the_same_world(name):
    kind = getattr(xl.experiments, name)
    plain, other = kind(cycles=5), kind(cycles=5, members=7, parameter_radius=1, inflation=1.3)
    for part in ("truth", "observations"):
        xr.testing.assert_identical(*(getattr(each.setup(4, 2), part) for each in (plain, other)))
    assert not plain.setup(4, 2).truth.equals(plain.setup(4, 3).truth)
    assert not plain.setup(4, 2).truth.equals(plain.setup(5, 2).truth)


def test_the_papers_baseline_is_one_global_parameter():
    field = xl.experiments.spatial(cycles=50, parameter_radius=20).run()
    number = xl.experiments.spatial(cycles=50, first_forcing="global").run()
    np.testing.assert_allclose(field.forcing_mean.isel(site=7), number.forcing_mean, 0, 1e-9)


@pytest.mark.parametrize("name", NAMES)
def test_the_command_writes_strict_cf_that_repeats_the_run(name, tmp_path, capsys):
    path, flags = tmp_path / "run.nc", "--cycles 30 --seed 7 --parameter-radius 2"
    keep = ["--keep", "ensembles", "observations"] if name == "spatial" else []
    assert main(["run", name, *flags.split(), "-o", str(path), *keep]) == 0
    assert_strictly_cf(path)
    saved = xl.load(path)
    expected = getattr(xl.experiments, name)(cycles=30, parameter_radius=2).run(7, keep=keep[1:])
    xr.testing.assert_equal(saved, expected)
    xr.testing.assert_equal(xl.experiments.repeat(saved), expected)
    assert f"{expected.forcing_rmse[10:].mean():.3f}" in capsys.readouterr().out


def test_a_run_with_schemes_is_repeated_from_its_file(tmp_path):
    inflation = [1.02, xl.AdaptiveInflation(0.1)]
    run = xl.experiments.spatial(cycles=9, inflation=inflation, taper="gaspari_cohn").run(2, 1)
    xl.save(run, tmp_path / "run.nc")
    assert_strictly_cf(tmp_path / "run.nc")
    xr.testing.assert_equal(xl.experiments.repeat(xl.load(tmp_path / "run.nc")), run)


def test_the_command_keeps_the_cycles_before_a_blow_up(tmp_path, capsys):
    flags = ["--inflation", "50", "--observations", "1", "-o", str(tmp_path / "run.nc")]
    assert main(["run", "spatial", *flags]) == 1
    cycles = xl.load(tmp_path / "run.nc").sizes["time"]
    assert f"The {cycles} cycles before that are saved" in capsys.readouterr().err


def test_a_terminal_gets_a_progress_bar_and_the_version(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert main(["run", "spatial", "--cycles", "30"]) == 0
    assert "/30" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"xletkf {xl.__version__}\n"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"paramter_radius": 3}, "Did you mean 'parameter_radius'"),
        ({"members": 1}, "members must be at least 2"),
        ({"state_radius": -1}, "state_radius must not be negative"),
        ({"error_variance": 0}, "error_variance must be positive"),
        ({"observations": 41}, "more than sites"),
        ({"cycles": 2.5}, "whole number"),
        ({"taper": "gaspari-cohn"}, "Did you mean 'gaspari_cohn'"),
    ],
)
def test_a_bad_setting_names_its_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        xl.experiments.spatial(**settings)
