import pytest
from notebook_pages import DATA, NOTEBOOKS, ROOT, as_page, execute, read

# What each story tells its reader, checked in the notebook's own namespace.
CLAIMS = {
    "1-hidden-forcing": "assert gamma > 0.75",
    "2-your-own-model": "assert error < first_error / 3",
    "3-sweep-on-a-cluster": "assert (gamma.sel(parameter_radius=5) > 0.5).all()",
    "4-no-truth": "assert guess.lost.any() and not run.lost[-100:].any() and error < 0.5",
    "5-britain": "assert errors['estimate'] < 1.16 < errors['one number']; "
    "assert scores.t_rmse.max() < 5",
    "6-between-boreholes": "assert max(list(misses.values())[1:]) < 1 < misses['prior']",
    "7-twin-experiment": "assert min(*scores.dye_skill, *checked.dye_skill) > 0.8",
}


def test_every_notebook_is_run_and_none_stores_outputs():
    assert {path.stem for path in NOTEBOOKS.glob("*.ipynb")} == set(CLAIMS)
    for name in CLAIMS:
        assert f"notebooks/{name}.md" in (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
        assert not any(
            cell.get("outputs") or cell.get("execution_count") for cell in read(name).cells
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", CLAIMS)
def test_it_runs_without_warnings_and_draws(name, tmp_path, request):
    if name in DATA:
        request.getfixturevalue("reference")
    notebook = execute(name, tmp_path, check=CLAIMS[name])
    outputs = [(cell, output) for cell in notebook.cells for output in cell.get("outputs", [])]
    warned = [out.text for cell, out in outputs if out.get("name") == "stderr"]
    # Dask logs a worker that is slow to end, as on a busy machine.
    assert [line for line in "".join(warned).splitlines() if " - distributed." not in line] == []
    assert any(
        "xl.plots." in cell.source
        and "application/vnd.holoviews_exec.v0+json" in out.get("data", {})
        for cell, out in outputs
    )
    text, pictures = as_page(name, notebook)
    assert pictures
    assert all(f"]({file})" in text and png[1:4] == b"PNG" for file, png in pictures.items())
