"""The search for nearby observations loses none that trying them all would find."""

from unittest import mock

import brute_force as brute
import numpy as np
import pytest

import xletkf as xl
from xletkf.analysis import tiles

GRID = {"z": np.arange(6.0), "y": np.arange(20.0), "x": np.arange(24.0)}


@pytest.mark.parametrize("period", [None, 24])
@pytest.mark.parametrize(
    "settings",
    [
        {"localization": xl.Window(3)},
        {"localization": xl.Window(3), "vertical": {"z": xl.Window(1)}},
        {"localization": xl.GaspariCohn(1), "vertical": {"z": xl.GaspariCohn(1)}},
        {"localization": xl.Window(1), "radii": {"u": 5}},
        {"vertical": {"z": xl.Window(1)}},
    ],
)
def test_the_tree_and_its_boxes_change_no_bit(settings, period):
    # Observations on grid points lie exactly on the edges of the windows.
    rng, field = np.random.default_rng(0), brute.random_ensemble(GRID)
    obs = brute.observe(**{name: rng.choice(axis, 150) for name, axis in GRID.items()})
    found = []
    for searches in (True, False):
        with mock.patch.object(tiles, "needs_tree", return_value=searches):
            plane = xl.Cartesian(("x", "y"), period=period)
            found.append(xl.analyze(field, obs, xl.LETKF(**settings), geometry=plane))
    np.testing.assert_array_equal(*found)
    assert not found[0].equals(field)
