"""The examples with other people's models, which are an optional extra."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[3] / "examples/models"


@pytest.mark.slow
def test_three_cycles_of_landlab_improve_the_conductivity(tmp_path):
    pytest.importorskip("landlab")
    main = runpy.run_path(str(EXAMPLES / "landlab_groundwater.py"))["main"]
    assert main(str(tmp_path / "maps.png"), seed=1, cycles=3) < 0.9  # It starts at 0.99.
    assert (tmp_path / "maps.png").stat().st_size
