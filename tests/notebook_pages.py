"""Execute the notebooks and write them as pages of the manual: python tests/notebook_pages.py.

The tests execute them too, and keep the results in build/. Those serve while nothing has changed.
"""

import base64
import hashlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[1]
NOTEBOOKS, EXECUTED, PAGES = ROOT / "notebooks", ROOT / "build/notebooks", ROOT / "docs/notebooks"
# What a notebook reads, and where that is in the folder XLETKF_REFERENCE_DATA.
DATA = {"5-britain": "era5/uk_t2m.nc"}
# Each plot also leaves a still picture.
PICTURES = """
def _picture(plot):
    import io, xletkf
    wide = hasattr(plot, "cols") and plot.shape[1] > 1
    xletkf.plots.draw(plot, width=175 if wide else 115).savefig(png := io.BytesIO())
    return png.getvalue()

get_ipython().display_formatter.formatters["image/png"].for_type_by_name(
    "holoviews.core.dimension", "Dimensioned", _picture
);
"""


def read(name):
    return nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)


def kept(name):
    """Where the result of this notebook with this code belongs."""
    sources = [NOTEBOOKS / f"{name}.ipynb", *sorted(ROOT.glob("xletkf/**/*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return EXECUTED / f"{name}.{digest[:16]}.ipynb"


def execute(name, folder, check=""):
    """The notebook with its outputs. `check` is code that runs after its last cell."""
    notebook, target = read(name), kept(name)
    if name in DATA:
        data = Path(os.environ["XLETKF_REFERENCE_DATA"], DATA[name]).resolve()
        (folder / data.name).symlink_to(data)
    first, last = map(nbformat.v4.new_code_cell, (PICTURES, check))
    notebook.cells = [first, *notebook.cells, last]
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=folder)
    notebook.cells = notebook.cells[1:-1]
    EXECUTED.mkdir(parents=True, exist_ok=True)
    for stale in EXECUTED.glob(f"{name}.*"):
        stale.unlink()
    nbformat.write(notebook, target)
    return notebook


def as_page(name, notebook):
    """Its Markdown, and the pictures that this refers to by their files' names."""
    parts, pictures = [], {}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            parts.append(re.sub(r"\]\(\.\./docs/", "](../", cell.source))
            continue
        parts.append(f"```python\n{cell.source}\n```")
        for output in cell.outputs:
            data = output.get("data", {})
            if "image/png" in data:
                pictures[file := f"{name}-{len(pictures)}.png"] = base64.b64decode(
                    data["image/png"]
                )
                parts.append(f"![The plot that this code draws]({file})")
            elif output.get("name") == "stderr" or any("application/" in kind for kind in data):
                continue  # a library's log, or the scripts of a live page
            elif text := output.get("text") or data.get("text/plain"):
                parts.append(f"```text\n{text.rstrip()}\n```")
    return "\n\n".join(parts) + "\n", pictures


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    PAGES.mkdir()
    for name in sorted(path.stem for path in NOTEBOOKS.glob("*.ipynb")):
        if kept(name).exists():
            notebook = nbformat.read(kept(name), as_version=4)
        elif name in DATA and not os.environ.get("XLETKF_REFERENCE_DATA"):
            notebook = read(name)
            note = f"It is shown without results, since this build had no `{DATA[name]}`."
            notebook.cells.insert(1, nbformat.v4.new_markdown_cell(note))
        else:
            print(f"Executing {name}", flush=True)
            with tempfile.TemporaryDirectory() as folder:
                notebook = execute(name, Path(folder))
        text, pictures = as_page(name, notebook)
        (PAGES / f"{name}.md").write_text(text, encoding="utf-8")
        for file, picture in pictures.items():
            (PAGES / file).write_bytes(picture)


if __name__ == "__main__":
    main()
