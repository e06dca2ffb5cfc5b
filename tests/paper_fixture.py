"""One run of `xletkf paper --quick`, shared by all test modules and pytest-xdist workers."""

import fcntl
import os
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def quick_paper(tmp_path_factory):
    """The output folder, which tests must not change."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "quick_paper"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "report.html").exists():
            start = "import sys, xletkf.cli; sys.exit(xletkf.cli.main())"
            done = subprocess.run(
                [sys.executable, "-c", start, "paper", "--quick", "-o", folder],
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stderr
            assert "warning" not in done.stderr.lower(), done.stderr
    return folder
