import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import xletkf as xl

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(name, folder):
    """What the script prints. It must draw no warning of ours; dask remarks on a busy machine."""
    done = subprocess.run(
        [sys.executable, EXAMPLES / name], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert not re.search("XletkfWarning|DivergenceWarning", done.stderr)
    return done.stdout


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


def is_colourful(picture):
    pixels = imread(picture)[..., :3]
    return (np.ptp(pixels, axis=-1) > 0.2).mean() > 0.1


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_a_spawned_worker_can_import_it_without_running_it(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert "main" in runpy.run_path(str(script), run_name="__mp_main__")
    assert capsys.readouterr().out == ""
    assert not list(tmp_path.iterdir())


def test_the_transport_model_equals_its_closed_form():
    model = runpy.run_path(str(EXAMPLES / "hidden_source.py"))
    grid, k = model["empty_grid"](), 2 * np.pi / model["SIDE"]
    fields = xr.Dataset({"concentration": grid + np.sin(k * grid.x), "source": grid + 3})
    after = model["transport"](fields, -1, 1)  # the wind blows along x around time 0
    lifetime = model["LIFETIME"]
    wave = np.sin(k * (grid.x - 2 * model["WIND_SPEED"]))
    wave = wave * np.exp(-2 * (model["DIFFUSIVITY"] * k**2 + 1 / lifetime))
    emitted = 3 * lifetime * (1 - np.exp(-2 / lifetime))
    np.testing.assert_allclose(after.concentration, grid + wave + emitted, atol=1e-12)


@pytest.mark.slow
def test_the_source_is_recovered_by_hand_and_by_the_recipe(tmp_path):
    first_guess, by_hand, tuned = numbers(run_example("hidden_source.py", tmp_path))
    assert by_hand < first_guess / 4
    assert tuned < first_guess / 4
    assert is_colourful(tmp_path / "hidden_source.png")


@pytest.mark.slow
def test_the_forcing_is_recovered(tmp_path):
    at_first, at_the_end = numbers(run_example("hidden_forcing.py", tmp_path))
    assert at_the_end < 0.3 < 1 < at_first
    assert is_colourful(tmp_path / "forcing.png")


@pytest.mark.slow
def test_the_cluster_sweep_is_saved_and_shows_skill(tmp_path):
    run_example("cluster_sweep.py", tmp_path)
    errors = xl.load(tmp_path / "sweep.nc").forcing_rmse.mean("realization")
    assert errors.letkf.skill({"parameter_radius": 20}).sel(parameter_radius=5, amplitude=2) > 0.75
    assert is_colourful(tmp_path / "skill.png")


def test_a_radius_that_follows_the_flow_keeps_to_the_truth():
    state_error = runpy.run_path(str(EXAMPLES / "flow_radius.py"))["state_error"]
    fixed, following = (state_error(2.5, power, cycles=30, seed=0) for power in (0, 1))
    assert fixed != following
    assert max(fixed, following) < 0.5


@pytest.mark.parametrize("name", ["stochastic_enkf.py", "serial_eakf.py"])
def test_a_short_filter_of_ones_own_follows_lorenz96(name):
    assert len((EXAMPLES / name).read_text().splitlines()) <= 40
    assert runpy.run_path(str(EXAMPLES / name))["main"](cycles=90) < 0.3
