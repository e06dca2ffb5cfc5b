from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"

# What each story tells its reader, checked in the notebook's own namespace.
CLAIMS = {
    "1-hidden-forcing": "assert gamma > 0.75",
    "2-your-own-model": "assert error < first_error / 3",
    "3-sweep-on-a-cluster": "assert (gamma.sel(parameter_radius=5) > 0.5).all()",
    "4-no-truth": "assert guess.lost.any() and not run.lost[-100:].any() and error < 0.5",
    "5-britain": "assert errors['estimate'] < 1.16 < errors['one number']",
    "6-between-boreholes": "assert max(list(misses.values())[1:]) < 1 < misses['prior']",
}


def read(name):
    return nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)


def test_every_notebook_is_run_and_none_stores_outputs():
    assert {path.stem for path in NOTEBOOKS.glob("*.ipynb")} == set(CLAIMS)
    for name in CLAIMS:
        assert not any(
            cell.get("outputs") or cell.get("execution_count") for cell in read(name).cells
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_it_runs_without_warnings_and_draws(name, tmp_path, request):
    notebook = read(name)
    if name == "5-britain":
        (tmp_path / "uk_t2m.nc").symlink_to(request.getfixturevalue("reference") / "era5/uk_t2m.nc")
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    outputs = [(cell, output) for cell in notebook.cells for output in cell.get("outputs", [])]
    warned = [out.text for cell, out in outputs if out.get("name") == "stderr"]
    assert warned == []
    assert any(
        "xl.plots." in cell.source
        and "application/vnd.holoviews_exec.v0+json" in out.get("data", {})
        for cell, out in outputs
    )
