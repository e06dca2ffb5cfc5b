"""The compiled code is cached, also for a read-only install that several workers start at once."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xletkf as xl

pytestmark = pytest.mark.slow


def test_workers_that_start_together_fill_the_users_cache(tmp_path):
    package = tmp_path / "site/xletkf"
    shutil.copytree(Path(xl.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()  # a file in its place stops even root from writing
    environment = {**os.environ, "PYTHONPATH": str(package.parent), "HOME": str(tmp_path)}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    environment.pop("NUMBA_CACHE_DIR", None)
    code = "from xletkf.cli import main; raise SystemExit(main('run spatial --cycles 9'.split()))"

    def start():
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [sys.executable, "-c", code], cwd=tmp_path, env=environment, **pipes
        )

    (first, said), (second, _) = (each.communicate(timeout=600) for each in [start(), start()])
    assert said == "Compiling the kernels. This happens once.\n"
    assert "forcing" in first
    assert start().communicate(timeout=600) == (first, "") == (second, "")
