import dataclasses
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from sweep_functions import calls, logged

import xletkf as xl

SHORT = xl.experiments.spatial(cycles=20)
EVERY_CALL = [(scale, realization) for scale in range(6) for realization in range(2)]


def logged_sweep(folder, realizations=2):
    """Six chunks, one for each scale."""
    return xl.sweep(
        functools.partial(logged, folder=str(folder)),
        {"scale": range(6)},
        realizations=realizations,
        store=folder / "store",
        chunks={"scale": 1, "realization": 2},
    )


def assert_unbroken(swept):
    expected = np.sin(np.add.outer(swept.scale.values, 10.0 * swept.realization.values))
    np.testing.assert_allclose(swept.value, expected, rtol=1e-15)


def test_the_same_call_again_runs_nothing(tmp_path):
    first = logged_sweep(tmp_path).compute()
    xr.testing.assert_identical(logged_sweep(tmp_path).compute(), first)
    assert calls(tmp_path) == EVERY_CALL


def test_more_realizations_run_only_the_new_ones(tmp_path):
    logged_sweep(tmp_path).compute()
    assert_unbroken(logged_sweep(tmp_path, realizations=3).compute())
    assert calls(tmp_path) == sorted(EVERY_CALL + [(scale, 2) for scale in range(6)])


def flip_a_value(content):
    at = content.index(np.sin(np.float64(3)).tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize("damage", [lambda whole: whole[:-30], lambda whole: b"", flip_a_value])
def test_a_damaged_chunk_is_recomputed(damage, tmp_path):
    first = logged_sweep(tmp_path).compute()
    chunk = tmp_path / "store/chunks/3-4_0-2.npz"
    chunk.write_bytes(damage(chunk.read_bytes()))
    xr.testing.assert_identical(logged_sweep(tmp_path).compute(), first)
    assert calls(tmp_path) == sorted([*EVERY_CALL, (3, 0), (3, 1)])
    assert np.load(chunk)["value"].shape == (1, 2)


def test_chunks_of_another_store_are_not_taken(tmp_path):
    def stored(seed):
        return xl.sweep(
            SHORT, {"members": [5]}, realizations=1, seed=seed, store=tmp_path / str(seed)
        )

    expected = stored(1).compute()
    stored(0).compute()
    shutil.copytree(tmp_path / "0/chunks", tmp_path / "1/chunks", dirs_exist_ok=True)
    xr.testing.assert_identical(stored(1).compute(), expected)


def test_a_resumed_sweep_keeps_its_labels_and_attributes(tmp_path):
    request = {"realizations": 1, "keep": "series", "store": tmp_path}
    first = xl.sweep(SHORT, {"taper": ["window"]}, **request).compute()
    xr.testing.assert_identical(xl.sweep(SHORT, {"taper": ["window"]}, **request).compute(), first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"experiment": dataclasses.replace(SHORT, cycles=21)}, "cycles is 20 there and 21 here"),
        ({"experiment": xl.experiments.drifting(cycles=20)}, "experiment is 'spatial' there"),
        ({"grid": {"members": [5, 7]}}, r"grid of members is \[5, 6\] there and \[5, 7\] here"),
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"keep": "series"}, r"keep is \[\] there"),
        ({"chunks": {"members": 2}}, "chunks of 1 along 'members'"),
    ],
)
def test_other_settings_are_refused_by_name(change, message, tmp_path):
    request = {
        "experiment": SHORT,
        "grid": {"members": [5, 6]},
        "realizations": 1,
        "store": tmp_path,
    }
    xl.sweep(**request)
    with pytest.raises(ValueError, match=message):
        xl.sweep(**request | change)


def test_a_function_with_other_code_or_data_is_refused(tmp_path):
    def closure(data, factor):
        def score(x):
            return {"score": float(factor * x * data.sum())}

        return score

    def score(x):
        return {"score": x}

    def stored(function):
        return xl.sweep(function, {"x": [1]}, realizations=1, store=tmp_path)

    stored(closure(xr.DataArray([1.0, 2.0]), 2)).compute()
    assert stored(closure(xr.DataArray([1.0, 2.0]), 2)).score == 6
    for function, message in [
        (closure(xr.DataArray([1.0, 2.5]), 2), "data is 'DataArray"),
        (closure(xr.DataArray([1.0, 2.0]), 3), "factor is 2 there and 3 here"),
        (score, "function code is"),
    ]:
        with pytest.raises(ValueError, match=message):
            stored(function)


def test_containers_and_helpers_count_but_the_functions_own_logs_do_not(tmp_path):
    def closure(weights, offset, setup):
        log, counts = [], {"calls": 0}

        def helper(x):
            return x + offset

        def score(x):
            log.append(x)
            counts["calls"] += 1
            return {"score": weights["a"][0] * helper(x) + setup.ensemble.state.sum().item()}

        return score

    def stored(function):
        return xl.sweep(function, {"x": [1, 2]}, realizations=1, store=tmp_path)

    first = closure({"a": [1]}, 0, SHORT.setup())
    expected = stored(first).compute()
    xr.testing.assert_identical(stored(first).compute(), expected)
    for function, name in [
        (closure({"a": [2]}, 0, SHORT.setup()), "weights"),
        (closure({"a": [1]}, 1, SHORT.setup()), "helper"),
        (closure({"a": [1]}, 0, SHORT.setup(seed=1)), "setup"),
    ]:
        with pytest.raises(ValueError, match=f"settings: {name} is"):
            stored(function)


def test_folders_that_are_no_store_are_left_alone(tmp_path):
    def stored(folder=tmp_path):
        return xl.sweep(SHORT, {}, realizations=1, store=folder)

    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(ValueError, match="holds other files"):
        stored()
    with pytest.raises(ValueError, match="is a file"):
        stored(tmp_path / "thesis.tex")
    (tmp_path / "sweep.json").write_text('{"xletkf_format_')
    with pytest.raises(ValueError, match="damaged"):
        stored()
    (tmp_path / "sweep.json").write_text(json.dumps({"xletkf_format_version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        stored()
    assert sorted(os.listdir(tmp_path)) == ["sweep.json", "thesis.tex"]


@pytest.mark.slow
def test_a_sweep_killed_outright_loses_only_the_chunk_in_flight(tmp_path):
    (tmp_path / "die-3").touch()
    script = (
        "import sys, pathlib; sys.path.append('experiments/sweeps'); import test_sweep_store as t\n"
        "t.logged_sweep(pathlib.Path(sys.argv[1])).compute(scheduler='synchronous')"
    )
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    finished = {int(path.name[0]) for path in tmp_path.glob("store/chunks/*.npz")}
    before = calls(tmp_path)
    # The first run is made ahead of its chunk, to learn what the function returns.
    assert {scale for scale, _ in before[1:]} - finished == {3}
    assert finished
    assert_unbroken(logged_sweep(tmp_path).compute())
    assert calls(tmp_path) == sorted(before + [c for c in EVERY_CALL if c[0] not in finished])
