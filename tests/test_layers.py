"""Imports point down the floors of docs/architecture.md, and heavy libraries load late."""

import ast
import subprocess
import sys
from pathlib import Path

import xletkf as xl

PACKAGE = Path(xl.__file__).parent
FLOORS = [
    "_moved _version kernels",
    *("core", "io", "obs", "analysis", "models", "drivers", "diagnostics", "plots"),
    *("experiments", "explorer", "cli", "__init__"),
]
FLOOR_OF = {part: height for height, parts in enumerate(FLOORS) for part in parts.split()}


def imported(path):
    """Every dotted name that a file imports, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_no_module_imports_from_a_floor_above_it():
    for path in PACKAGE.rglob("*.py"):
        own = FLOOR_OF[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for top, part, *_ in (name for name in imported(path) if len(name) > 1):
            assert top != "xletkf" or FLOOR_OF[part] <= own, f"{path} imports {part}"


def test_the_kernels_know_no_labels():
    libraries = {name[0] for path in PACKAGE.glob("kernels/*.py") for name in imported(path)}
    assert "numba" in libraries
    assert not libraries & {"xarray", "pandas", "dask"}


def test_importing_the_package_loads_no_plotting_and_prints_nothing():
    code = (
        "import sys, xletkf; print(*{'holoviews', 'panel', 'bokeh', 'matplotlib'} & {*sys.modules})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("\n", "")
