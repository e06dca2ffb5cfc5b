"""The examples with other people's models, which are an optional extra."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples/models"


@pytest.mark.slow
def test_landlabs_conductivity_is_recovered(tmp_path):
    pytest.importorskip("landlab")
    main = runpy.run_path(str(EXAMPLES / "landlab_groundwater.py"))["main"]
    assert main(str(tmp_path / "maps.png"), cycles=4) < 0.75
    assert (tmp_path / "maps.png").stat().st_size
